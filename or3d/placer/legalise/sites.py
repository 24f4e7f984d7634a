"""What standard cells take of the rows, and what the rows leave to them."""

import numpy as np

from or3d.errors import NeedsRoom
from or3d.model.arrays import Bools, Ints
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import Segments, free_segments, movable
from or3d.placer.partition.feasible import NO_ROOM_FOR_CELLS, allowed_tiers


class NoRoom(NeedsRoom):
    """The cells do not fit the rows, with the macros where they are."""

    def __init__(self, name: str) -> None:
        message = f"no row has room left for {name}: the dies are too full. Enlarge them, or pin fewer cells"
        super().__init__(message, NO_ROOM_FOR_CELLS)


def site_widths(problem: Problem) -> Ints:
    """(tier, cells) widths in whole sites' worth of units."""
    site = np.array([[die.site_width] for die in problem.dies])
    return np.maximum(-(-problem.netlist.size[..., 0] // site), 1) * site


def one_row(problem: Problem) -> Bools:
    """(tier, cells): whether a movable standard cell may go to that die, and would take a single row there."""
    heights = np.array([[die.row_height] for die in problem.dies])
    return movable(problem) & allowed_tiers(problem) & (problem.netlist.size[..., 1] <= heights)


def row_segments(problem: Problem, placement: Placement) -> tuple[Bools, list[Segments]]:
    """The cells that take one row where they are, and each die's segments that the other cells leave to them."""
    cells = one_row(problem)[placement.tier, np.arange(problem.netlist.cells)]
    return cells, [free_segments(problem, placement, tier, ~cells) for tier in range(2)]
