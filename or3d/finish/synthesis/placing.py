"""or3d's placer on a draft. Macros stay, and cells are free to change die."""

from dataclasses import replace

import numpy as np

from or3d.finish.circuit.tracks import tracked
from or3d.finish.inputs.gather import FinishInputs
from or3d.finish.synthesis.buffering import FreeRoom
from or3d.finish.synthesis.clocks.short_paths import crossing_prices
from or3d.finish.synthesis.draft import Draft
from or3d.finish.synthesis.twins import Crossable
from or3d.model.arrays import Bools
from or3d.model.netlist import BOTTOM, FREE
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import core_frame, free_segments, free_share, movable
from or3d.model.stage.context import stage
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.detail.anneal import anneal
from or3d.placer.place import coplace
from or3d.placer.tracks.picture import CROWDED, picture
from or3d.timing.weights import CLOCK_WEIGHT, Steering, Timing

#: A grid of bins says where a new cell may stand. A bin is this many rows high.
ROOM_ROWS = 3
#: In a large core the bins are larger, so that at most this many lie along a side.
MOST_BINS = 512
#: A bin has room if its free rows come to this share of those of the emptiest bin.
ROOMY = 0.4
#: The density is raised to this much above what the cells need, so that they can still move.
LEEWAY = 1.03
#: This share of the HBT sites stays free for what is added later.
SPARE_SITES = 0.08
#: The net of a cluster of registers weighs this much. It switches far more often than any other.
CLUSTER_WEIGHT = 6.0
#: A last annealing has this share of the normal sweeps, and takes only moves that gain.
POLISH_SHARE = 0.15


def free_room(draft: Draft) -> FreeRoom:
    problem, allowed = draft.chip.problem, draft.chip.empty_dies.new_tier
    corner, extent = core_frame(problem)
    side = max(ROOM_ROWS * problem.dies[BOTTOM].row_height, float(extent.max()) / MOST_BINS)
    columns, rows = np.ceil(extent / side).astype(int).tolist()
    far = corner + side * np.array([columns, rows])
    shares = [
        free_share(free_segments(problem, draft.chip.placement, t), corner, far, (columns, rows)) for t in range(2)
    ]
    is_free = np.array(
        [(share > ROOMY * np.max(shares)) & (allowed in (FREE, tier)) for tier, share in enumerate(shares)]
    )
    return FreeRoom(is_free, (float(corner[0]), float(corner[1])), float(side))


class Placer:
    def __init__(self, inputs: FinishInputs, journal: Journal) -> None:
        self.inputs, self.settings, self.journal = inputs, inputs.settings, journal.aside()

    def spread(self, draft: Draft) -> Draft:
        """A global placement that starts from the present one, and lets cells change die. It is not legal."""
        if not self.inputs.has_joined_library:
            return draft.keeping_graph(self._spread(draft, _timing(draft)))
        crossable, timing = Crossable(draft, self.inputs), _timing(draft)
        return crossable.placed(self._spread(crossable.draft, timing and replace(timing, dies=crossable.dies)))

    def _spread(self, draft: Draft, timing: Timing | None) -> Placement:
        problem = self._problem(draft)
        placement = replace(draft.chip.placement, bloat=None, net_pressure=None)
        steering = _steering(timing, problem, placement)
        with stage("co-place", problem, self.settings, self.journal) as run:
            tools = run.effort, run.random, self.journal, steering.renew
            placement = steering.carried(coplace.co_place(steering.problem, placement, *tools))
        placement = flow.refine_tiers(problem, placement, self.settings, self.journal, timing)
        return flow.relieve_congestion(problem, placement, self.settings, self.journal, timing)

    def anneal(self, draft: Draft) -> Placement:
        """From places that need not be legal."""
        problem, timing = self._problem(draft), _timing(draft)
        placement = _steering(timing, problem, draft.chip.placement).carried(draft.chip.placement)
        placement = flow.legalise(problem, placement, self.settings, self.journal, timing)
        return self._annealed(problem, placement, timing, 1.0, placement.bloat is None)

    def polish(self, draft: Draft) -> Placement:
        """From legal places. The clock's cells stay, and so do buffers that stand in soft blockages."""
        problem = self._problem(draft, _settled_cells(draft))
        return self._annealed(problem, draft.chip.placement, _timing(draft), POLISH_SHARE, False)

    def balance(self, draft: Draft) -> Placement:
        """From legal places, share the wires out between the dies. The same cells stay, and the clock's HBTs."""
        placement = draft.chip.placement
        if self.need(draft, placed_hbts=True) < CROWDED:
            return placement
        problem, timing = self._problem(draft, _settled_cells(draft)), _timing(draft)
        placement = _steering(timing, problem, placement).carried(placement)
        return flow.balance_tracks(problem, placement, self.settings, self.journal, timing, draft.is_clock)

    def need(self, draft: Draft, placed_hbts: bool) -> float:
        """Of the tracks. While the HBTs have no places, the wires count as shared out between the dies."""
        if "congestion" in self.settings.skip:
            return 0.0
        found = picture(tracked(draft.chip, self.inputs.grids), draft.chip.placement, placed_hbts)
        return (found if placed_hbts else found.pooled()).need

    def _annealed(
        self, problem: Problem, placement: Placement, timing: Timing | None, share: float, is_hot: bool
    ) -> Placement:
        """With this share of the normal sweeps. It must not be hot after cells were spread for congestion."""
        steering = Steering(timing, problem, placement)
        with stage("detailed", problem, self.settings, self.journal) as run:
            sweeps = max(int(share * run.effort.sweeps(problem, True)), 1)
            heat = run.effort.first_heat(problem.netlist.cells, sweeps) if is_hot else 0.0
            tools = run.random, self.journal, steering.renew_in_rounds
            annealed = anneal(steering.problem, placement, sweeps, heat, *tools)
            return flow.unless_crowded(problem, placement, annealed, self.settings)

    def _problem(self, draft: Draft, held: Bools | None = None) -> Problem:
        problem, placement, netlist = tracked(draft.chip, self.inputs.grids), draft.chip.placement, draft.netlist
        # The placer nearly ignores clock nets, as a tree will replace them. A tree's own nets are real wires.
        ours = np.array([name.startswith(draft.context.prefix) for name in netlist.net_names], bool) & draft.is_clock
        netlist = replace(netlist, net_weight=netlist.net_weight * np.where(ours, CLUSTER_WEIGHT / CLOCK_WEIGHT, 1))
        cells = movable(problem)
        need = np.array([netlist.area[tier, cells & (placement.tier == tier)].sum() for tier in range(2)])
        top, bottom = (
            replace(die, blockages=np.vstack([die.blockages, closed]))
            for die, closed in zip(problem.dies, draft.chip.empty_dies.closed_to_placer, strict=True)
        )
        room = np.array([free_segments(replace(problem, dies=(top, bottom)), placement, t).area for t in range(2)])
        density = min(max(problem.density, LEEWAY * float((need / np.maximum(room, 1)).max())), 1.0)
        stay = [netlist.area[tier, netlist.fixed & (placement.tier == tier)].sum() for tier in range(2)]
        # Of two technologies, each keeps about the share of the cells that placing gave it.
        most = np.maximum(np.minimum(density * room, LEEWAY * need if self.inputs.has_joined_library else np.inf), need)
        top, bottom = (replace(die, max_area=int(np.ceil(most[k] + stay[k]))) for k, die in enumerate((top, bottom)))
        if held is not None:
            fixed = netlist.fixed | held
            pinned = np.where(fixed, placement.tier, netlist.pinned_tier).astype(np.int8)
            netlist = replace(
                netlist, fixed=fixed, fixed_xy=placement.xy, fixed_orient=placement.orient, pinned_tier=pinned
            )
        sites = max(problem.hbt_limit, 1)
        hbts = max(min(draft.context.most_hbts, (1 - SPARE_SITES) * sites), placement.cut(netlist).sum())
        spare = max(1 - float(hbts) / sites, 0.0)
        return replace(problem, netlist=netlist, dies=(top, bottom), density=density, spare_sites=spare)


def _settled_cells(draft: Draft) -> Bools:
    netlist, placement = draft.netlist, draft.chip.placement
    held = np.bincount(netlist.pin_cell, draft.is_clock[netlist.pin_net], netlist.cells) > 0
    low, high = placement.xy, placement.xy + placement.size(netlist)
    for tier, boxes in enumerate(draft.chip.empty_dies.closed_to_placer):
        for box in boxes:
            held |= (placement.tier == tier) & ((low < box[2:]) & (high > box[:2])).all(axis=1)
    return np.asarray(held)


def _timing(draft: Draft) -> Timing | None:
    graph, calibration = draft.with_clock(draft.graph)
    if not np.isfinite(calibration.required).any():
        return None
    toggles = draft.toggles * ~draft.is_clock
    timing = Timing(graph, draft.environment, toggles, draft.context.rules, calibration, lambda _: lambda: None)
    return replace(timing, crossing_prices=crossing_prices(draft))


def _steering(timing: Timing | None, problem: Problem, placement: Placement) -> Steering:
    """With the weights of this placement."""
    steering = Steering(timing, problem, placement)
    if steering.renew:
        steering.renew(placement)
    return steering
