"""The weights that adapt while the partitioner runs: each net's cut price, and each bin's price of area."""

from dataclasses import replace

import numpy as np

from or3d.model.arrays import Floats
from or3d.model.objective import hbt_target, planning_price
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import area_budget, cell_side, core_frame
from or3d.placer.ops.balance import Balance
from or3d.placer.ops.nets import Hypergraph
from or3d.placer.partition.clusters import MOST_PINS, Level
from or3d.placer.partition.hbts import estimate_hbts, overlapping
from or3d.placer.place.bins import make_grid

#: The least and the most factor by which λc changes in one update.
PRICE_CHANGE = 0.9, 1.15
#: The bound on λc, as a multiple of its first value.
MOST_PRICE = 20
#: θ lies this far above a bin's fair share, and one cell more.
TOLERANCE = 0.1
#: The share of the Newton step that is taken.
DAMPING = 0.7
#: Its bound, in logits.
MOST_SHIFT = 5.0
#: The slope dz/dlogit that even a decided cell is taken to have.
LEAST_RESPONSE = 0.02
#: The share of each step that μ keeps. With full memory, all logits oscillate from die to die together.
MEMORY = 0.2
#: The share of μ that is forgotten in each step.
LEAK = 0.02


class CutPrices:
    """λc·w for each net. λc rises while more nets are cut than the bond has room for above the cells."""

    def __init__(self, problem: Problem, overlap_weight: float, foresee: bool) -> None:
        """With `foresee`, an uncut net pays for crowding too, where its HBT would be. The paper's do not."""
        self.overlap_weight, self.foresee = overlap_weight, foresee
        self.least = self.level = planning_price(problem) / cell_side(problem)
        self.distance = max(problem.bond.pitch) / cell_side(problem)
        self.target = max(hbt_target(problem) - int((problem.netlist.degree > MOST_PINS).sum()), 1)
        self.cuts = 0

    def update(self, nets: Hypergraph, xy: Floats, z: Floats, decided: bool) -> Floats:
        cut, hbts = estimate_hbts(nets, xy, z)
        self.cuts = int(cut.sum())
        if decided:
            change = np.clip(self.cuts / self.target, *PRICE_CHANGE)
            self.level = float(np.clip(self.level * change, self.least, MOST_PRICE * self.least))
        crowded = overlapping(hbts, cut, cut | self.foresee, self.distance)
        return (self.level * np.where(crowded, self.overlap_weight, 1.0)).astype(np.float32)


class AreaPrices:
    """μ for each bin of two staggered grids of this side, kept where both dies are equally full."""

    term: Balance

    def __init__(self, problem: Problem, placement: Placement, side: float, finest: Level) -> None:
        shifts = (0.0, 0.5) if side < max(core_frame(problem)[1]) else (0.0,)
        self.grids = self.cell_grids = [make_grid(problem, placement, side, shift) for shift in shifts]
        self.price = [np.zeros(len(grid.top_share)) for grid in self.grids]
        self.capacity = []
        for grid in self.grids:
            load = grid.load(finest.area, grid.top_share[grid.cell_bin])
            self.capacity.append(load * (1 + TOLERANCE) + finest.area.mean())
        self.capacity.append(area_budget(problem, placement)[None] / (cell_side(problem) ** 2 * problem.density))

    def enter(self, level: Level) -> None:
        self.area = level.area
        self.grids = [replace(grid, cell_bin=grid.cell_bin[level.member]) for grid in self.cell_grids]
        self.balance_steps = [grid.balance_step(self.area).astype(np.float32) for grid in self.grids]
        first = np.cumsum([0] + [len(each) for each in self.capacity])
        bins = [*(grid.cell_bin for grid in self.grids), np.zeros(level.count, int)]
        self.term = Balance(np.stack(bins, axis=1) + first[:-1], self.area, np.vstack(self.capacity))

    def by_tier(self, pressure: float) -> Floats:
        """(bins, tier), ending with the global bin, where area costs `pressure` on either die."""
        shares = [np.stack([1 - grid.top_share, -grid.top_share], axis=1) for grid in self.grids]
        return np.vstack(
            [*(price[:, None] * share for price, share in zip(self.price, shares, strict=True)), [pressure] * 2]
        )

    def correct(self, turn: int, z: Floats, temperature: Floats) -> Floats:
        """One damped Newton step on one grid's prices. Returns what it takes off each logit."""
        index = turn % len(self.grids)
        grid, balance_step = self.grids[index], self.balance_steps[index]
        by_price, bins = balance_step / temperature, len(grid.top_share)
        response = np.bincount(
            grid.cell_bin, balance_step * by_price * (z * (1 - z) + np.float32(LEAST_RESPONSE)), bins
        )
        change = DAMPING * grid.imbalance(grid.load(self.area, z)) / np.maximum(response, 1e-9)
        most = MOST_SHIFT / float(by_price.mean())
        change = np.clip(change, -most, most)
        self.price[index] = (self.price[index] + MEMORY * change) * (1 - LEAK)
        return change.astype(np.float32)[grid.cell_bin] * by_price
