"""or3d's placer on a draft. Macros stay, and cells are free to change die."""

from dataclasses import replace

import numpy as np

from or3d import flow
from or3d.detail.anneal import anneal
from or3d.finish.inputs import FinishInputs
from or3d.finish.synthesis.buffering import FreeRoom
from or3d.finish.synthesis.draft import Draft
from or3d.fold.capacity import track_supply
from or3d.fold.metal.power import power_grid
from or3d.model.arrays import Bools
from or3d.model.netlist import BOTTOM, FREE, MACRO, TOP
from or3d.model.placement import Placement
from or3d.model.problem import Die, Problem
from or3d.model.room import core_frame, free_segments, free_share, movable
from or3d.place import coplace
from or3d.stage.context import stage
from or3d.stage.journal import Journal
from or3d.timing.weights import CLOCK_WEIGHT, Steering, Timing

#: The side of the bins that say where a new cell may stand, in rows; and the most of them across the core.
ROOM_ROWS, MOST_BINS = 3, 512
#: Such a bin has at least this share of the free rows that the best one has.
ROOMY = 0.4
#: The density is raised to this much above what the cells need, so that they can still move.
LEEWAY = 1.03
#: This share of the HBT sites stays free for what is added later.
SPARE_SITES = 0.08
#: The net of a cluster of registers weighs this much. It switches far more often than any other.
CLUSTER_WEIGHT = 6.0
#: A last annealing has this share of the usual sweeps, and no heat.
POLISH_SHARE = 0.15


def free_room(draft: Draft) -> FreeRoom:
    problem, allowed = draft.chip.folded.problem, draft.chip.empty_dies.new_tier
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

    def spread(self, draft: Draft) -> Placement:
        """A warm global placement, with tiers free. It is not legal."""
        problem, placement = self._problem(draft), replace(draft.chip.placement, bloat=None, net_pressure=None)
        steering, tools = Steering(timing := _timing(draft), problem, placement), (self.settings, self.journal, timing)
        with stage("co-place", problem, self.settings, self.journal) as run:
            assert steering.renew
            weighted = steering.renew(placement)
            placement = coplace.co_place(weighted, placement, run.effort, run.random, self.journal, steering.renew)
        placement = flow.refine_tiers(problem, steering.carried(placement), *tools)
        return flow.relieve_congestion(problem, placement, *tools)

    def anneal(self, draft: Draft, share: float, is_hot: bool = True, held: Bools | None = None) -> Placement:
        """With this share of the usual sweeps. The cells that are `held` must be on legal places, and stay there."""
        problem, placement = self._problem(draft, held), replace(draft.chip.placement, net_pressure=None)
        steering = Steering(timing := _timing(draft), problem, placement)
        assert steering.renew
        if is_hot:
            steering.renew(placement)
            placement = flow.legalise(problem, steering.carried(placement), self.settings, self.journal, timing)
        with stage("detailed", problem, self.settings, self.journal) as run:
            sweeps = max(int(share * run.effort.sweeps(problem, True)), 1)
            heat = run.effort.first_heat(problem.netlist.cells, sweeps) * (placement.bloat is None) if is_hot else 0.0
            return anneal(steering.problem, placement, sweeps, heat, run.random, self.journal, steering.renew_in_rounds)

    def _problem(self, draft: Draft, held: Bools | None = None) -> Problem:
        problem, placement, netlist = draft.chip.folded.problem, draft.chip.placement, draft.netlist
        cells, cuts = movable(problem), int(placement.cut(netlist).sum())
        need = np.array([netlist.area[tier, cells & (placement.tier == tier)].sum() for tier in range(2)])
        room = np.array([free_segments(problem, placement, tier).area for tier in range(2)])
        density = min(max(problem.density, LEEWAY * float((need / np.maximum(room, 1)).max())), 1.0)
        top, bottom = (self._die(draft, tier, max(density * room[tier], need[tier])) for tier in (TOP, BOTTOM))
        most = min(self.settings.max_hbts or np.inf, (1 - SPARE_SITES) * problem.hbt_limit)
        bond = replace(problem.bond, max_hbts=min(max(int(most), cuts), problem.hbt_limit))
        # A tree's own nets are real wires, unlike one that still waits for its tree.
        ours = np.array([name.startswith(draft.setting.prefix) for name in netlist.net_names], bool)
        netlist = replace(
            netlist, net_weight=netlist.net_weight * np.where(ours & draft.is_clock, CLUSTER_WEIGHT / CLOCK_WEIGHT, 1)
        )
        if held is not None:
            fixed = netlist.fixed | held
            pinned = np.where(fixed, placement.tier, netlist.pinned_tier).astype(np.int8)
            netlist = replace(
                netlist, fixed=fixed, fixed_xy=placement.xy, fixed_orient=placement.orient, pinned_tier=pinned
            )
        return replace(problem, netlist=netlist, dies=(top, bottom), density=density, bond=bond)

    def _die(self, draft: Draft, tier: int, cell_area: float) -> Die:
        """With its tracks, and with room for so much area of movable cells."""
        netlist, plan, die = draft.netlist, draft.chip.empty_dies.plans[tier], draft.chip.folded.problem.dies[tier]
        fixed = netlist.area[tier, netlist.fixed & (draft.chip.placement.tier == tier)].sum()
        die = replace(die, max_area=int(np.ceil(cell_area + fixed)))
        if not (routing := plan.floorplan.routing):
            return die
        grid = power_grid(self.inputs.platform, tier, plan.library, self.journal)

        def tracks(level: int) -> tuple[float, float]:
            x, y = track_supply(routing, plan.library, grid, plan.site, level).tolist()
            return x, y

        names, levels = draft.names, plan.library.top_levels
        macros = np.flatnonzero(netlist.kind == MACRO).tolist()
        over = {cell: tracks(levels.get(names.masters[names.master[cell]], 0)) for cell in macros}
        return replace(die, tracks=tracks(0) if all(tracks(0)) else None, tracks_over=over)


def _timing(draft: Draft) -> Timing:
    graph, calibration = draft.with_clock(draft.graph)
    toggles = draft.toggles * ~draft.is_clock
    return Timing(graph, draft.environment, toggles, draft.setting.rules, calibration, lambda _: lambda: None)
