"""Make a tier assignment fit the utilisation limits, with few changes."""

from dataclasses import replace

import numpy as np

from or3d.errors import InputError, NeedsRoom
from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import FREE
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import cell_budget, movable

#: The integer programs here and in row legalisation give up after this many branches, at any speed of machine.
MOST_BRANCHES = 2000
NO_ROOM_FOR_CELLS = "no room for the cells"


def allowed_tiers(problem: Problem) -> Bools:
    """(tier, cells): whether the cell is not pinned elsewhere, and no larger than that die's rows."""
    netlist, allowed = problem.netlist, []
    for tier, die in enumerate(problem.dies):
        room = [(die.rows[:, 1] - die.rows[:, 0]).max(initial=0), len(np.unique(die.rows[:, 2])) * die.row_height]
        fits = (netlist.size[tier] <= room).all(axis=1)
        allowed.append((fits | ~movable(problem)) & np.isin(netlist.pinned_tier, (FREE, tier)))
    return np.array(allowed)


def with_tiers(problem: Problem, placement: Placement, tier: Ints) -> Placement:
    """The placement with other tiers, and every cell's centre where it was."""
    moved = replace(placement, tier=tier.astype(np.int8))
    return replace(moved, xy=placement.xy + (placement.size(problem.netlist) - moved.size(problem.netlist)) / 2)


def fit_areas(problem: Problem, placement: Placement, move_cost: Floats | None = None) -> Placement:
    """Move standard cells off a die that is too full, those of least `move_cost` (cells,) first."""
    netlist, allowed, cells = problem.netlist, allowed_tiers(problem), movable(problem)
    move_cost = np.zeros(netlist.cells) if move_cost is None else move_cost
    if len(nowhere := np.flatnonzero(~allowed.any(axis=0))):
        raise InputError(f"{netlist.cell_names[nowhere[0]]} is too large for the rows of any die that it may go to")
    tier = np.where(allowed[placement.tier, np.arange(netlist.cells)], placement.tier, 1 - placement.tier)
    budget = cell_budget(problem, placement)
    free = cells & allowed.all(axis=0)

    def spare() -> Ints:
        return budget - [netlist.area[t, cells & (tier == t)].sum() for t in range(2)]

    full = int(spare().argmin())
    if spare()[full] < 0:
        ranked = np.flatnonzero(free & (tier == full))
        ranked = ranked[np.argsort(move_cost[ranked], kind="stable")]
        tier[ranked[: np.searchsorted(np.cumsum(netlist.area[full, ranked]), -spare()[full]) + 1]] = 1 - full
    if spare().min() < 0 and not _exchange(netlist.area, free, move_cost, spare(), tier):
        need = netlist.area[:, cells].sum(axis=1)
        raise NeedsRoom(
            f"the cells do not fit: they cover {need[0]:,} square units on the top die or {need[1]:,} on the bottom "
            f"die, and these have room for {max(budget[0], 0):,} and {max(budget[1], 0):,}. "
            "Enlarge the dies, raise their utilisation limits, or pin fewer cells",
            NO_ROOM_FOR_CELLS,
        )
    return with_tiers(problem, placement, tier)


def _exchange(area: Ints, free: Bools, move_cost: Floats, spare: Ints, tier: Ints) -> bool:
    """Move cells both ways: an integer program over how many of each size leave each die."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    cells = np.flatnonzero(free)
    if not len(cells):
        return False
    cells = cells[np.argsort(move_cost[cells], kind="stable")]
    kinds, kind, counts = np.unique(
        np.vstack([area[:, cells], tier[cells]]).T, axis=0, return_inverse=True, return_counts=True
    )
    change = (kinds[:, :2] * np.where(kinds[:, [2]] == np.arange(2), -1, 1)).T
    found = milp(
        np.ones(len(kinds)),
        integrality=np.ones(len(kinds)),
        bounds=Bounds(0, counts),
        constraints=LinearConstraint(change, ub=spare),
        options={"node_limit": MOST_BRANCHES, "mip_rel_gap": 0.2},
    )
    if found.x is None or (change @ np.round(found.x).astype(np.int64) > spare).any():
        return False
    for index, count in enumerate(np.round(found.x).astype(int)):
        tier[cells[kind == index][:count]] ^= 1
    return True
