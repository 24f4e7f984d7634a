"""Gaps beside macros. One too narrow for a power stripe is closed to cells, since nothing would feed their rows."""

from functools import lru_cache

import numpy as np

from or3d.model.arrays import Bools, Box, Ints
from or3d.model.netlist import MACRO
from or3d.model.orientation import turned_size
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.rows import table

_FREE, _WALL, _MACRO = range(3)


def closed_gaps(problem: Problem, placement: Placement, tier: int) -> Ints:
    """(n, 4) boxes. They leave each free point in a run of at least `problem.channel`, both along x and along y.

    A run that ends at no movable macro is the user's own, and stays open however short.
    """
    netlist = problem.netlist
    macros = np.flatnonzero((netlist.kind == MACRO) & (placement.tier == tier)) if problem.channel else np.zeros(0, int)
    fixed = netlist.fixed[macros]
    if fixed.all():
        return table([])
    corner = np.rint(placement.xy[macros]).astype(np.int64)
    boxes = np.hstack([corner, corner + turned_size(netlist.size[tier, macros], placement.orient[macros])])
    boxes += np.outer(problem.halos[macros], [-1, -1, 1, 1])
    halos, walls = boxes[~fixed], np.vstack([boxes[fixed], problem.dies[tier].blockages])
    return _closed(tuple(halos.ravel().tolist()), tuple(walls.ravel().tolist()), problem.core, problem.channel)


@lru_cache(maxsize=16)  # every stage asks again and again for the same floorplan
def _closed(halos: tuple[int, ...], walls: tuple[int, ...], core: Box, channel: int) -> Ints:
    """On the grid that the boxes' edges make, with a wall round the core."""
    boxes = np.clip(table(walls + halos), core[:2] * 2, core[2:] * 2)
    x, y = (np.unique([core[k] - 1, *core[k::2], core[k + 2] + 1, *boxes[:, k::2].ravel()]) for k in range(2))
    state = np.pad(np.full((len(x) - 3, len(y) - 3), _FREE, np.int8), 1, constant_values=_WALL)
    for index, (x0, y0, x1, y1) in enumerate(boxes):
        columns, rows = slice(*np.searchsorted(x, [x0, x1])), slice(*np.searchsorted(y, [y0, y1]))
        state[columns, rows] = _WALL if index < len(walls) // 4 else _MACRO
    before = state.copy()
    while (narrow := _in_short_run(state, x, channel) | _in_short_run(state.T, y, channel).T).any():
        state[narrow] = _MACRO
    edges = np.diff((state != before).astype(np.int8), axis=0)
    (row, first), (_, last) = np.nonzero(edges.T > 0), np.nonzero(edges.T < 0)
    return np.column_stack([x[first + 1], y[row], x[last + 1], y[row + 1]])


def _in_short_run(state: Ints, edges: Ints, channel: int) -> Bools:
    """The free squares whose run along the first axis is shorter than `channel`, and ends at a macro."""
    index, free = np.arange(len(state))[:, None], state == _FREE
    low = np.maximum.accumulate(np.where(free, 0, index))
    high = np.minimum.accumulate(np.where(free, len(state), index)[::-1])[::-1]
    at_macro = (np.take_along_axis(state, low, 0) == _MACRO) | (np.take_along_axis(state, high, 0) == _MACRO)
    return free & at_macro & (edges[high] - edges[low + 1] < channel)
