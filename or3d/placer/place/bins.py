"""How much standard-cell area each die should take, in all and in each part of the outline."""

from dataclasses import dataclass

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import core_frame, fill_limits, free_segments, free_share, movable
from or3d.placer.place.field import BINS_PER_NODE, LEAST_BINS


@dataclass(frozen=True, eq=False)
class Grid:
    """Bins over the movable standard cells."""

    cell_bin: Ints  # (movable cells,)
    top_share: Floats  # (bins,) the top die's share of the room in the bin

    def imbalance(self, load: Floats) -> Floats:
        """The area too much on top, from the (bins, tier) areas. It is zero when both dies are equally full."""
        return (1 - self.top_share) * load[:, 0] - self.top_share * load[:, 1]

    def balance_step(self, area: Floats) -> Floats:
        """How much each cell, of (cells, tier) areas, adds to its bin's imbalance by going to the top die."""
        share = self.top_share[self.cell_bin]
        return (1 - share) * area[:, 0] + share * area[:, 1]

    def load(self, area: Floats, on_top: Floats | Bools) -> Floats:
        shares = (area[:, 0] * on_top, area[:, 1] * (1.0 - on_top))
        return np.stack([np.bincount(self.cell_bin, share, len(self.top_share)) for share in shares], axis=1)


def make_grid(problem: Problem, placement: Placement, side: float, shift: float = 0.0) -> Grid:
    """Bins of about this side, moved down and left by a share of a bin."""
    corner, extent = core_frame(problem)
    # The maps of free room are dense, so a nearly empty die gets larger bins than were asked for.
    most = BINS_PER_NODE * problem.netlist.cells + LEAST_BINS
    counts = np.clip(np.round(extent / max(side, np.sqrt(extent.prod() / most))), 1, most).astype(int)
    step = extent / counts
    low, shape = corner - shift * step, counts + (shift > 0)
    index = np.clip((placement.centre(problem.netlist)[movable(problem)] - low) // step, 0, shape - 1).astype(int)
    segments = [free_segments(problem, placement, tier) for tier in range(2)]
    fill = fill_limits(problem, placement, segments)
    grid = (int(shape[0]), int(shape[1]))
    top, bottom = (fill[t] * free_share(segments[t], low, low + step * shape, grid).ravel() + 1e-6 for t in range(2))
    used, cell_bin = np.unique(index[:, 0] * shape[1] + index[:, 1], return_inverse=True)
    return Grid(cell_bin, (top / (top + bottom))[used])


def unevenness(problem: Problem, placement: Placement, side: float) -> float:
    """0 where both dies are equally full in every bin of this side, and about 1 where each bin uses one die."""
    cells, grid = movable(problem), make_grid(problem, placement, side)
    area = problem.netlist.area[:, cells].T.astype(float)
    return float(
        2
        * np.abs(grid.imbalance(grid.load(area, placement.tier[cells] == 0))).sum()
        / max(grid.balance_step(area).sum(), 1)
    )


def round_by_rank(grid: Grid, area: Floats, logits: Floats, free: Bools, tolerance: float) -> Bools:
    """Threshold the logits at 0, then flip each bin's least certain free cells until it is balanced to a tolerance."""
    on_top, balance_step = logits > 0, grid.balance_step(area)
    imbalance = grid.imbalance(grid.load(area, on_top))
    excess = np.abs(imbalance) - tolerance * np.bincount(grid.cell_bin, balance_step)
    ranked = np.flatnonzero(free & (on_top == (imbalance > 0)[grid.cell_bin]))
    ranked = ranked[np.lexsort((np.abs(logits[ranked]), grid.cell_bin[ranked]))]
    bins, before = grid.cell_bin[ranked], np.cumsum(balance_step[ranked]) - balance_step[ranked]
    before -= before[np.searchsorted(bins, bins)]
    on_top[ranked[before + balance_step[ranked] / 2 < excess[bins]]] ^= True
    return on_top
