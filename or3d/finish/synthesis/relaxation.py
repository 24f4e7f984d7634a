"""The loop of Lagrangian relaxation: time the draft, renew the paths' weights, and size or buffer for least cost."""

import math

import numpy as np

from or3d.finish.synthesis import prices
from or3d.finish.synthesis.buffering import FreeRoom
from or3d.finish.synthesis.clocks.skew import Skewable, skewed
from or3d.finish.synthesis.draft import Draft
from or3d.finish.synthesis.edits import edited
from or3d.finish.synthesis.prices import DraftTiming
from or3d.finish.synthesis.sizing import Sizes, resized
from or3d.finish.synthesis.trees import rebuffered
from or3d.model.arrays import Floats
from or3d.model.objective import COMFORTABLE_FILL
from or3d.model.room import cell_budget
from or3d.placer.tracks.picture import SAFE_NEED
from or3d.timing.fast.timer import Sensitivity

#: A routed path differs from its estimate by about this share of the period. So the optimiser aims at a smooth minimum
#: of the slacks, which is lower if many endpoints lie within this share of the worst.
SOFTNESS = 0.006
#: It aims for that minimum to be this share of the period.
MARGIN = 0.015
#: One update changes the paths' total weight by at most this factor.
WEIGHT_STEP = 1.35
#: The total stays above this share of its greatest value, so that slack is not given away for nothing.
LEAST_WEIGHT = 0.02
#: Cells may take this share of the rows, or what they took at first. The rest is for clocks, hold and legal places.
FULLEST = 0.8
#: While they take more, the price of area grows by this factor in each update.
AREA_STEP = 1.3
#: Beyond a comfortable share of the sites, an HBT's price grows by this many percent for each percent more.
SCARCITY = 12.0
#: For each percent of need above SAFE_NEED, a pass over the trees makes wire so many percent dearer, up to this factor.
TOLL_STEP, MOST_TOLL = 15.0, 20.0
#: When states are compared, area beyond what the cells may take costs this many times the normal price more.
OVERFULL = 100


class Relaxation:
    def __init__(self, draft: Draft, room: FreeRoom, random: np.random.Generator) -> None:
        self.draft, self.room, self.random = draft, room, random
        self.placed_hbts = False  # whether wires are estimated through the HBTs' real sites, or through ideal ones
        self.softness, self.margin = SOFTNESS, MARGIN
        self._weight, self._crowding, self._mean_slack = 0.5, 1.0, draft.pins.mean_slack
        self._toll = 1.0  # the factor on the price of wire
        netlist, budget = draft.netlist, cell_budget(draft.chip.problem, draft.chip.placement)
        area, tiers = netlist.area[0], list(draft.chip.empty_dies.tiers)
        # Cells of the joined library cannot make room by changing die, so each die has a limit of its own.
        self._pool = np.maximum(draft.context.catalogue.tier, 0)  # (masters,)
        pools, rooms = (
            (draft.chip.placement.tier, budget)
            if self._pool.any()
            else (np.zeros(netlist.cells, int), [budget[tiers].sum(), 0])
        )
        fixed, movable = (np.bincount(pools, area * each, 2) for each in (netlist.fixed, ~netlist.fixed))
        self._most_area = fixed + np.maximum(FULLEST * np.array(rooms), movable)
        self.rates = prices.rates_of(draft, prices.time_draft(draft, draft.graph, False, 1.0))

    def renew_rates(self) -> None:
        self.rates = prices.rates_of(self.draft, self.timed())

    def timed(self, sizes: Sizes | None = None) -> DraftTiming:
        draft = self.draft
        return prices.time_draft(draft, sizes.graph if sizes else draft.graph, self.placed_hbts, self.rates.softness)

    def size(self, sweeps: int, registers: Skewable | None = None) -> None:
        """Size the gates, and move the clocks of these `registers`. The best state on the way is kept."""
        sizes = Sizes.of(self.draft)
        self._mean_slack, best = self.draft.pins.mean_slack, (math.inf, sizes, self.draft)
        for sweep in range(sweeps + 1):
            draft, timed = self.draft, self.timed(sizes)
            if not sweep:
                self.rates = prices.with_failures(self.rates, draft, timed)
            weights, rates = self._weigh(timed, sizes)
            best = min(best, (self._cost(timed, sizes), sizes, draft), key=lambda each: each[0])
            if sweep == sweeps:
                break
            if registers and sweep % 2:
                pins = draft.pins
                skew = skewed(draft, registers, pins.skew, timed, weights, rates, self.random)
                self.draft = draft.keeping_graph(skew=skew, clock_time=pins.clock_time + skew - pins.skew)
            else:
                sizes = resized(draft, sizes, timed, weights, rates)
        _, sizes, draft = best
        self.draft = edited(draft.keeping_graph(mean_slack=self._mean_slack), sizes.edit(draft))

    def rebuffer(self, need: float = 0.0) -> None:
        """`need` is that of the tracks. While it is high, wire gets dearer, so that the trees take less of it."""
        draft, timed, self._mean_slack = self.draft, self.timed(), self.draft.pins.mean_slack
        self.rates = prices.with_failures(self.rates, draft, timed)
        weights, rates = self._weigh(timed, Sizes.of(draft))
        fill = min(draft.chip.placement.cut(draft.netlist).sum() / max(draft.context.most_hbts, 1), 1.0)
        rates = rates._replace(by_hbt=rates.by_hbt * math.exp(SCARCITY * max(fill - COMFORTABLE_FILL, 0)))
        self._toll = min(max(self._toll * math.exp(TOLL_STEP * (need / SAFE_NEED - 1)), 1.0), MOST_TOLL)
        rates = rates._replace(by_length=rates.by_length * self._toll)
        edit = rebuffered(draft, timed, weights, rates, self.room, self.random)
        self.draft = edited(draft.keeping_graph(mean_slack=self._mean_slack), edit)

    @property
    def _aim(self) -> float:
        """The slack to reach, in ps."""
        return self.margin * self.draft.context.period + self.draft.context.setup_margin

    def _weigh(self, timed: DraftTiming, sizes: Sizes) -> tuple[Sensitivity, prices.Rates]:
        draft, margin = self.draft, self._aim
        softness = self.softness * prices.reached_period(draft, timed)
        self.rates = self.rates._replace(softness=softness, critical_slack=min(timed.soft_worst, margin))
        lack = min(max((margin - timed.soft_worst) / softness, -1.0), 1.0)
        self._weight = min(max(self._weight * WEIGHT_STEP**lack, LEAST_WEIGHT), 1.0)
        is_full = (self._area(sizes) > self._most_area).any()
        self._crowding = min(max(self._crowding * AREA_STEP ** (1 if is_full else -0.25), 1.0), 1e4)
        rates = self.rates._replace(by_area=self.rates.by_area * self._crowding)
        self._mean_slack = prices.mean_slacks(self._mean_slack, timed, softness)
        total = self._weight * rates.most_weight
        return prices.path_weights(draft, timed, self._mean_slack, sizes.terms, total, rates), rates

    def _area(self, sizes: Sizes) -> Floats:
        """(2,) in each pool"""
        masters = sizes.masters(self.draft)
        return np.bincount(self._pool[masters], self.draft.context.catalogue.costs.area[masters], 2).astype(float)

    def _cost(self, timed: DraftTiming, sizes: Sizes) -> float:
        draft, rates, area = self.draft, self.rates, self._area(sizes)
        cost = prices.power(draft, timed, sizes.masters(draft), sizes.terms) + prices.excess(timed, rates)
        cost += rates.by_change * np.count_nonzero(sizes.option != Sizes.of(draft).option)
        cost += rates.by_area * float((area + OVERFULL * np.maximum(area - self._most_area, 0)).sum())
        cost += rates.by_failing * float(prices.failures(draft, timed).sum())
        lack = self._aim - timed.soft_worst
        return cost + rates.most_weight * max(lack, LEAST_WEIGHT * lack)
