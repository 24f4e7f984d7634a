"""From the timer to the objective: each net's weight, and what it pays for an HBT.

The flow minimises  length / L + TIMING · delay / T + POWER · wire power / P,  times L, where L, T and P are the
present totals. The length is that of the nets' trees, and the delay a weighted mean over the worst paths.
Its slopes are averaged over the updates, so a path
that has been shortened is not let go at once, and the weights settle where the worst paths are level.

If the dies have unlike cells, each cell also gets a price for the top die, from its delay and its power on either.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Floats
from or3d.model.netlist import BOTTOM, FREE, TOP
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import cell_side, movable
from or3d.timing.fast.buffered import Buffered, as_if_buffered
from or3d.timing.fast.dies import ByDie, top_costs
from or3d.timing.fast.graph import TimingGraph
from or3d.timing.fast.timer import (
    Arrivals,
    Calibration,
    Sensitivity,
    at_endpoints,
    calibrate,
    pin_slews,
    propagate,
    sensitivity,
)
from or3d.timing.fast.wires import ELMORE_SHARE, WireRules, Wires, estimate_wires
from or3d.timing.sta.pins import Environment

#: One percent of the clock period is worth this many percent of wirelength.
TIMING = 3.0
#: One percent of the power that goes into wires is worth this many.
POWER = 0.5
#: A path with this share of the period more slack than the worst has 1/e of its weight. The estimate of a routed
#: path's delay is no better than that.
SOFTNESS = 0.012
#: This share of the weight is spread over paths that are WIDE times as far from the worst. They are next in line, and
#: it keeps one path that nothing can mend from taking all.
WIDE_SHARE = 0.3
WIDE = 4.0
#: The share of its slopes that an update keeps.
MEMORY = 0.85
#: A heavier net would be no shorter, and would make global placement stiff.
MOST_WEIGHT = 40.0
#: A slew or a load starts to count from this share of its limit.
NEAR_LIMIT = 0.85
#: The wires of a net that is at a limit weigh this much more.
LIMIT_WEIGHT = 8.0
#: A clock tree will replace the net. It keeps this weight, for its HBT to lie near its pins.
CLOCK_WEIGHT = 0.02
#: One percent of the whole power is worth this many percent of wirelength, where a cell's die decides it.
CELL_POWER = 1.5
#: A faster die changes a path by much more than its wires do. So for the choice of dies, a path with this share of the
#: period more slack than the worst has 1/e of its weight.
DIE_SOFTNESS = 0.08
#: No cell's price for a die is more than a wire of so many cell sides.
MOST_DIE_PRICE = 30.0
#: The annealer's progress at which OpenSTA's second pass starts, and at which the fast timer is calibrated on it.
REFERENCE_PASS = 0.3, 0.6

#: Starts a pass of OpenSTA with these wires. What it returns waits for the pins' slacks, or gives None.
Reference = Callable[[Wires], Callable[[], Floats | None]]


class Slopes(NamedTuple):
    """(nets,) of the mean delay of the worst paths, over the period"""

    by_length: Floats
    by_hbt: Floats


@dataclass(frozen=True, eq=False)
class Timing:
    """A design's timing, as far as it does not depend on the placement."""

    graph: TimingGraph
    environment: Environment
    toggles: Floats  # (nets,)
    rules: WireRules
    calibration: Calibration
    reference: Reference
    lacks_buffers: bool = False
    dies: ByDie | None = None  # if a cell that changes die becomes another
    crossing_prices: Floats | None = None  # (nets,) what each pays for an HBT besides, as a length

    def wires(self, problem: Problem, placement: Placement, placed_hbts: bool) -> Wires:
        nets = np.flatnonzero(~self.environment.is_clock)
        loads = self.on_dies(problem, placement).pin_load
        return estimate_wires(problem.netlist, placement, nets, loads, self.rules, placed_hbts)

    def on_dies(self, problem: Problem, placement: Placement) -> TimingGraph:
        return self.dies.graph(self.graph, problem.netlist, placement.tier) if self.dies else self.graph


class Steering:
    """The objective during one stage. It starts from what the placement carries, and without timing never changes."""

    def __init__(self, timing: Timing | None, problem: Problem, placement: Placement) -> None:
        self._plain = problem
        self._weights = own = _TimingWeights(timing, problem, placement.net_pressure) if timing else None
        self.renew = own.renew if own else None
        self.renew_in_rounds = own.renew_in_rounds if own else None

    @property
    def problem(self) -> Problem:
        """With the weights as they now are."""
        return self._weights.problem if self._weights else self._plain

    def carried(self, placement: Placement) -> Placement:
        return replace(placement, net_pressure=self._weights.state) if self._weights else placement


class _TimingWeights:
    def __init__(self, timing: Timing, problem: Problem, state: Floats | None) -> None:
        self.timing, self.plain, self.state, self.calibration = timing, problem, state, timing.calibration
        # OpenSTA has the input's cells, so it cannot time a placement in which they have become others.
        self._passes = [] if timing.lacks_buffers or timing.dies else list(REFERENCE_PASS)
        self._under_way: tuple[Wires, Callable[[], Floats | None]] | None = None

    @property
    def problem(self) -> Problem:
        netlist, environment = self.plain.netlist, self.timing.environment
        state = np.zeros((netlist.nets, 2)) if self.state is None else self.state
        weight = np.where(environment.is_clock, CLOCK_WEIGHT, np.minimum(1 + state[:, 0], MOST_WEIGHT))
        surcharge = state[:, 1] + (0 if self.timing.crossing_prices is None else self.timing.crossing_prices)
        return self.plain.with_weights(netlist.net_weight * weight, surcharge, self._top_prices(state))

    def _top_prices(self, state: Floats) -> Floats | None:
        """The dies' shares of the area are set otherwise. So a price only tells a cell from the median one."""
        netlist = self.plain.netlist
        is_free = movable(self.plain) & (netlist.pinned_tier == FREE)
        if state.shape[1] < 3 or not is_free.any():
            return None
        prices = np.bincount(netlist.pin_cell[netlist.driver], state[:, 2], netlist.cells)
        area, most = np.maximum(netlist.area[BOTTOM], 1), MOST_DIE_PRICE * cell_side(self.plain)
        return np.asarray(np.clip(prices - area * np.median((prices / area)[is_free]), -most, most) * is_free)

    def renew(self, placement: Placement) -> Problem:
        return self._renew(placement, self.timing.wires(self.plain, placement, placed_hbts=False))

    def renew_in_rounds(self, placement: Placement, progress: float) -> Problem:
        """For the annealer. On its way, OpenSTA times the wires once, while the rounds go on."""
        timing, wires = self.timing, self.timing.wires(self.plain, placement, placed_hbts=True)
        if self._passes and progress >= self._passes[0]:
            del self._passes[0]
            if self._under_way is None:
                self._under_way = wires, timing.reference(wires)
            elif (slack := self._under_way[1]()) is not None:
                self.calibration = calibrate(timing.graph, self._under_way[0], slack, timing.environment.is_endpoint)
        return self._renew(placement, wires)

    def _renew(self, placement: Placement, wires: Wires) -> Problem:
        timing, toggles, graph = self.timing, self.timing.toggles, self.timing.on_dies(self.plain, placement)
        felt = as_if_buffered(graph, wires) if timing.lacks_buffers else Buffered(graph, wires, 1.0)
        arrivals = propagate(felt.graph, felt.wires, self.calibration.extra_delay)
        resistance, capacitance = self._wire_rc(placement)
        slopes, length = self._delay_slopes(felt, arrivals, resistance, capacitance), wires.span.sum()
        by_load = POWER * length * toggles / max((toggles * wires.length * capacitance).sum(), 1e-30)
        if not timing.lacks_buffers:
            by_load += LIMIT_WEIGHT / capacitance * self._nearness_to_limits(wires, arrivals)
        weight = TIMING * length * slopes.by_length + (1 + by_load * capacitance) * self._tree_share(wires) - 1
        new = np.column_stack([weight, TIMING * length * slopes.by_hbt + by_load * timing.rules.hbt_capacitance])
        if timing.dies:
            new = np.column_stack([new, length * self._top_slopes(timing.dies, placement, felt, arrivals)])
        self.state = new if self.state is None else MEMORY * self.state + (1 - MEMORY) * new
        return self.problem

    def _wire_rc(self, placement: Placement) -> tuple[Floats, Floats]:
        """(nets,) for each unit of length, by the share of its pins that each die has."""
        netlist, rules = self.plain.netlist, self.timing.rules
        pins = np.bincount(netlist.pin_net, placement.tier[netlist.pin_cell] == TOP, netlist.nets)
        on_top = pins / np.maximum(netlist.degree, 1)
        return (
            rules.resistance * (1 + (rules.top_resistance - 1) * on_top),
            rules.capacitance * (1 + (rules.top_capacitance - 1) * on_top),
        )

    def _top_slopes(self, dies: ByDie, placement: Placement, felt: Buffered, arrivals: Arrivals) -> Floats:
        """(nets,) the share of the objective that each one's driver adds on the top die."""
        netlist, timing = self.plain.netlist, self.timing
        weights, period = self._path_weights(felt, arrivals, [(1.0, DIE_SOFTNESS)])
        timed = felt.graph, felt.wires, timing.rules, arrivals, weights
        more = top_costs(dies, netlist, placement.tier, *timed, timing.toggles, period)
        of_cells = TIMING * more.delay / period + CELL_POWER * more.energy / max(more.total_energy, 1e-30)
        driver, is_driven = netlist.pin_cell[netlist.driver], netlist.driver >= 0
        return np.asarray((of_cells / np.maximum(np.bincount(driver, is_driven, netlist.cells), 1))[driver] * is_driven)

    def _tree_share(self, wires: Wires) -> Floats:
        """(nets,) the wire that each unit of a net's HPWL stands for."""
        least = cell_side(self.plain)
        return (wires.length + least) / (wires.span + least)

    def _path_weights(
        self, felt: Buffered, arrivals: Arrivals, widths: Sequence[tuple[float, float]]
    ) -> tuple[Sensitivity, float]:
        """Each of the `widths` is a share of the weight, and its softness. Also returns the period."""
        graph, wires, ends = felt.graph, felt.wires, self.timing.environment.is_endpoint
        arrival = at_endpoints(graph, wires, arrivals, ends)
        slack = self.calibration.required[ends] - arrival
        period = max(float(arrival.flat[slack.argmin()]), float(arrival.max()) / 2, 1e-3)
        by_arrival = np.zeros_like(self.calibration.required)
        for share, width in widths:
            odds = np.exp((slack.min() - slack) / (width * period))
            by_arrival[ends] += share * odds / odds.sum()
        return sensitivity(graph, wires, arrivals, by_arrival, widths[0][1] * period), period

    def _delay_slopes(self, felt: Buffered, arrivals: Arrivals, resistance: Floats, capacitance: Floats) -> Slopes:
        (graph, wires, slope), rules = felt, self.timing.rules
        found, period = self._path_weights(felt, arrivals, [(1 - WIDE_SHARE, SOFTNESS), (WIDE_SHARE, WIDE * SOFTNESS)])

        def by_net(values: Floats) -> Floats:
            return np.bincount(graph.pin_net, values, len(wires.span)).astype(float)

        load, by_delay, least = np.maximum(*arrivals.load.T), by_net(found.by_delay), cell_side(self.plain)
        # A wire or an HBT on the way to one sink of several carries about half of the net's load.
        behind = load * np.where(self.plain.netlist.degree > 2, 0.5, 1.0)
        # Stretching a net raises its Elmore delays through the wires' resistance, and again through their capacitance.
        stretch = by_net(found.by_delay * wires.wire_delay) * (1 + wires.capacitance / np.maximum(load, 1e-9))
        by_resistance = (stretch + by_delay * resistance * least * behind) / (wires.span + least)
        by_length = found.by_load * slope * capacitance * self._tree_share(wires) + by_resistance
        by_hbt = found.by_load * slope * rules.hbt_capacitance + by_delay * rules.hbt_resistance * behind
        by_hbt += by_delay * rules.hbt_delay / ELMORE_SHARE
        return Slopes(np.maximum(by_length, 0) / period, np.maximum(by_hbt, 0) / period)

    def _nearness_to_limits(self, wires: Wires, arrivals: Arrivals) -> Floats:
        """(nets,) 0 up to NEAR_LIMIT, and 1 from the limit on. A net that its pins alone overload is past help."""
        graph, load = self.timing.graph, np.maximum(*arrivals.load.T)
        used = load / np.maximum(graph.most_load, 1e-9)  # a limit may be 0
        np.maximum.at(used, graph.pin_net, pin_slews(graph, wires, arrivals) / np.maximum(graph.most_slew, 1e-9))
        without_wires = used * (1 - wires.capacitance / np.maximum(load, 1e-9))
        return np.clip((used - NEAR_LIMIT) / (1 - NEAR_LIMIT), 0, 1) * (without_wires < 1)
