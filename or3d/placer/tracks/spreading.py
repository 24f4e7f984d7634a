"""Where a die's wires would need more tracks than it has, its cells are given more room."""

from dataclasses import replace

import numpy as np

from or3d.model.arrays import Floats
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import free_segments, movable
from or3d.placer.tracks.picture import Picture

#: The global router gets round a bin whose wires need up to this share of its tracks.
TOLERATED = 1.1
#: Beyond that, cells are spread until their bins need no more than this.
AIM = 0.95
#: Spreading is not tried unless it gives the cells this share more room.
LEAST_ROOM = 0.002
#: In one round, a cell's room grows by at most this factor.
MOST_GROWTH = 3.0
#: The cells of a die may claim this share of all the room that the density leaves them.
FULLEST = 0.97


def use_at_cells(problem: Problem, placement: Placement, picture: Picture) -> Floats:
    """(cells,) the share of the tracks that wires need at each cell that can move."""
    return np.where(movable(problem), picture.at(placement, placement.centre(problem.netlist)), 0)


def excess(use: Floats) -> float:
    return float(np.maximum(use - AIM, 0).sum())


def with_more_room(problem: Problem, placement: Placement, use: Floats) -> Placement | None:
    """The same placement, in which the cells of crowded bins claim more room. None if their dies have no more."""
    netlist, cells = problem.netlist, movable(problem)
    before = np.ones(netlist.cells) if placement.bloat is None else placement.bloat
    # Wire per area falls only with the root of the room, since the wires grow too.
    extra = before * np.clip((use / AIM) ** 2, 1, MOST_GROWTH) - 1
    for tier in range(2):
        own = cells & (placement.tier == tier)
        area = netlist.area[tier, own]
        spare = FULLEST * problem.density * free_segments(problem, placement, tier).area - area.sum()
        extra[own] *= np.clip(spare / max(float(extra[own] @ area), 1e-9), 0, 1)
    gained = np.abs(1 + extra - before)[cells].mean() if cells.any() else 0.0
    return replace(placement, bloat=1 + extra) if gained >= LEAST_ROOM else None
