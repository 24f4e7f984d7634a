"""The differentiable partitioner: Nesterov descent on W + λc·C + λb·B + λd·D over tier logits, x and y."""

from dataclasses import replace

import numpy as np
import torch

from or3d.journal import Journal
from or3d.model.arrays import Floats
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.ops.balance import Balance
from or3d.ops.density import Density
from or3d.ops.nets import Nets, like
from or3d.partition.feasible import allowed_tiers, fit_areas, with_tiers
from or3d.partition.objectives import DualMaxObjective, ExpectedD2DObjective, Objective
from or3d.partition.shares import make_grid, round_by_rank
from or3d.partition.terminals import estimate_hbts, overlapping, planning_price
from or3d.place.flat import flat_layer, flat_offsets
from or3d.place.room import area_budget, cell_pitch, core_frame, movable
from or3d.settings import Settings

#: From the paper: the spread of the first logits, their clamp, K, w_overlap, and the largest net that counts.
FIRST_SPREAD, LOGIT_LIMIT, HASH_EVERY, OVERLAP_WEIGHT, MOST_PINS = 0.01, 10.0, 10, 2.0, 100
SNAPSHOTS = 6


def partition_nets(problem: Problem, placement: Placement, pitch: float) -> Nets:
    """Nets over the movable standard cells and then the rest, with one pin for each cell, at the mean of its pins."""
    netlist, cells = problem.netlist, movable(problem)
    node = np.argsort(np.argsort(~cells, kind="stable"))
    pairs, pin = np.unique(
        netlist.pin_net.astype(np.int64) * netlist.cells + node[netlist.pin_cell], return_inverse=True
    )
    sums = [np.bincount(pin, along) for along in flat_offsets(problem, placement, ~cells).T]
    offset = np.stack(sums, axis=1) / np.bincount(pin)[:, None] / pitch
    return Nets.from_pins(pairs // netlist.cells, pairs % netlist.cells, offset, netlist.net_weight, MOST_PINS)


class CutPrices:
    """λc·w for each net. λc rises while more nets are cut than the bond has room for above the cells."""

    def __init__(self, problem: Problem, nets: Nets, pitch: float, overlap_weight: float) -> None:
        self.nets, self.overlap_weight = nets, overlap_weight
        self.least = self.level = planning_price(problem) / pitch
        self.distance = max(problem.bond.pitch) / pitch
        self.target = hbt_target(problem) - (int((problem.netlist.degree >= 2).sum()) - len(nets))
        self.crowding, self.cuts = np.ones(len(nets), np.float32), 0

    def update(self, xy: Floats, z: Floats, decided: bool) -> None:
        cut, hbts = estimate_hbts(self.nets, xy, z)
        self.cuts = len(hbts)
        self.crowding[:] = 1
        self.crowding[np.flatnonzero(cut)[overlapping(hbts, self.distance)]] = self.overlap_weight
        if decided:
            change = np.clip(self.cuts / max(self.target, 1), 0.9, 1.25)
            self.level = float(np.clip(self.level * change, self.least, 100 * self.least))

    @property
    def price(self) -> Floats:
        return np.float32(self.level) * self.crowding


def hbt_target(problem: Problem) -> float:
    """The HBTs that fit over the cells without long detours."""
    covered = movable(problem).sum() * cell_pitch(problem) ** 2 / 2
    return float(min(0.6 * covered / np.prod(problem.bond.pitch), 0.9 * problem.hbt_limit))


def bin_side(problem: Problem) -> float:
    """The side of the bins that are kept in balance. Balancing a bin takes cuts, so scarce HBTs make it larger."""
    cells_per_hbt = movable(problem).sum() / max(hbt_target(problem), 1)
    return cell_pitch(problem) * float(np.sqrt(max(30, 12 * cells_per_hbt) / 2))


class Multipliers:
    """The price μ of area in each bin of two staggered grids, kept where both dies are equally full."""

    def __init__(self, problem: Problem, placement: Placement, pitch: float, local: bool) -> None:
        cells, side = movable(problem), bin_side(problem) if local else np.inf
        self.grids = [make_grid(problem, placement, side, shift) for shift in ((0.0, 0.5) if local else (0.0,))]
        self.area = problem.netlist.area[:, cells].T / (pitch**2 * problem.density)
        self.swing = [grid.swing(self.area).astype(np.float32) for grid in self.grids]
        self.level = [np.zeros(len(grid.top_share)) for grid in self.grids]
        capacity = []
        for grid in self.grids:
            share = np.stack([grid.top_share, 1 - grid.top_share], axis=1)
            load = grid.load(self.area, grid.top_share[grid.cell_bin])
            capacity.append(share * load.sum(axis=1, keepdims=True) * (1 + 0.1) + self.area.mean())
        budget = area_budget(problem, placement)[None] / (pitch**2 * problem.density)
        first = np.cumsum([0] + [len(each) for each in capacity])
        bins = [grid.cell_bin + base for grid, base in zip(self.grids, first, strict=False)]
        self.term = Balance(
            np.stack([*bins, np.full_like(bins[0], first[-1])], 1), self.area, np.vstack([*capacity, budget])
        )

    def price(self, pressure: float) -> Floats:
        local = [
            level[:, None] * np.stack([1 - grid.top_share, -grid.top_share], axis=1)
            for grid, level in zip(self.grids, self.level, strict=True)
        ]
        return np.vstack([*local, [[pressure, pressure]]])

    def correction(self, turn: int, z: Floats, temperature: float) -> Floats:
        """One Newton step on one grid's prices. Returns what it takes off each logit."""
        index = turn % len(self.grids)
        grid, swing = self.grids[index], self.swing[index]
        response = np.bincount(grid.cell_bin, swing * swing * (z * (1 - z) + np.float32(0.02)))
        shift = 0.7 * grid.imbalance(grid.load(self.area, z)) / np.maximum(response, 1e-9)
        shift = np.clip(shift, -0.5, 0.5)
        self.level[index] += shift * temperature
        self.level[index] *= 1 - 0.0
        return shift.astype(np.float32)[grid.cell_bin] * swing


def partition(
    problem: Problem, placement: Placement, settings: Settings, steps: int, random: np.random.Generator,
    journal: Journal,
) -> Placement:  # fmt: skip
    """Give the standard cells of a flat placement their tiers. Macros and fixed cells keep theirs."""
    netlist, cells, pitch = problem.netlist, movable(problem), cell_pitch(problem)
    count, (corner, extent) = int(cells.sum()), core_frame(problem)
    if not count:
        return fit_areas(problem, placement, np.zeros(netlist.cells))
    nets, centre = partition_nets(problem, placement, pitch), (placement.centre(netlist) - corner) / pitch
    prices = CutPrices(problem, nets, pitch, 1.0 if "overlap-weight" in settings.skip else OVERLAP_WEIGHT)
    balance = Multipliers(problem, placement, pitch, "local-balance" not in settings.skip)
    noise = torch.Generator().manual_seed(int(random.integers(2**62)))
    objective: Objective
    if settings.partitioner == "dual-max":
        objective = DualMaxObjective(nets, extent / pitch, count, noise)
    else:
        objective = ExpectedD2DObjective(nets, prices.least)

    frame = torch.zeros((), device=settings.device)
    allowed = allowed_tiers(problem)[:, cells]
    free = allowed.all(axis=0)
    lowest = like(np.where(allowed[BOTTOM], -LOGIT_LIMIT, LOGIT_LIMIT), frame)
    highest = like(np.where(allowed[TOP], LOGIT_LIMIT, -LOGIT_LIMIT), frame)
    logits = like(random.normal(0, FIRST_SPREAD, count), frame).clamp(lowest, highest)
    other_z = like(placement.tier[~cells] == TOP, frame)
    xy = like(np.vstack([centre[cells], centre[~cells]]), frame)
    field = Field(problem, placement, nets, pitch, xy, random)
    velocity = torch.zeros_like(logits)
    # Wires shorten with the root of the area, so each cell is charged for the area that it takes on its die.
    pressure = 0.5 * field.length / max(float(balance.area.mean(axis=1).sum()), 1e-9)

    for step in range(steps):
        progress = step / max(steps - 1, 1)
        temperature, moving = objective.temperature(progress), step % 5 == 0
        soft = logits.sigmoid().cpu().numpy()
        if step % HASH_EVERY == 0:
            undecided = float((4 * soft * (1 - soft)).mean())
            everyone = np.concatenate([soft, other_z.cpu().numpy()])
            prices.update(xy.detach().cpu().numpy(), everyone, undecided < 0.8)
            journal.step(progress, hbts=prices.cuts, undecided=undecided)
            if 0:
                print(
                    step,
                    round(temperature, 3),
                    prices.cuts,
                    round(undecided, 3),
                    round(prices.level, 2),
                    int(prices.target),
                )
        if step * SNAPSHOTS // steps != (step - 1) * SNAPSHOTS // steps or step == steps - 1:
            journal.snapshot(step, xy[:count].detach().cpu().numpy() * pitch + corner, soft)
        logits = logits - like(balance.correction(step, soft, temperature), frame)

        logits, xy = logits.clamp(lowest, highest).requires_grad_(), xy.detach().requires_grad_(moving)
        z = objective.probability(logits, progress)
        loss = objective.loss(xy, torch.cat([z, other_z]), prices.price, progress)
        loss = loss + balance.term(z, weight=0.1 * temperature, price=balance.price(pressure))
        if moving:
            loss = loss + field.loss(xy)
        by_logit, by_z, *by_xy = torch.autograd.grad(loss, [logits, z, xy][: 2 + moving])
        with torch.no_grad():
            change = objective.step(logits, by_logit, by_z, progress)
            velocity = objective.momentum * velocity + change
            logits = (logits - change - objective.momentum * velocity).clamp(lowest, highest)
            velocity *= (logits > lowest) & (logits < highest)
            if moving:
                xy = field.advance(xy, by_xy[0])

    final, tier, moved = logits.cpu().numpy(), placement.tier.copy(), placement.xy.copy()
    tier[cells] = np.where(round_by_rank(balance.grids[0], balance.area, final, free, 0.15), TOP, BOTTOM)
    moved[cells] += (xy[:count].detach().cpu().numpy() - centre[cells]) * pitch
    reluctance = np.zeros(netlist.cells)
    reluctance[cells] = np.abs(final) + random.random(count)
    return fit_areas(problem, with_tiers(problem, replace(placement, xy=moved), tier), reluctance)


class Field:
    """λd·D, and the steps of x and y. The flat placement's fillers stay where they are, as background charge."""

    def __init__(self, problem, placement, nets, pitch, xy, random) -> None:
        layer, extent = flat_layer(problem, placement, False, random), core_frame(problem)[1]
        self.count = layer.count
        size, charge = layer.size[: self.count] / pitch, layer.charge[: self.count] / pitch**2
        load = layer.density.load(layer.start.astype(np.float32), 0, self.count)
        self.density = Density(size, charge, extent / pitch, -load)
        self.low, self.high = like(size / 2, xy), like(extent / pitch - size / 2, xy)
        self.weight = 3.0 * float(nets.weight.mean())
        pull = nets.onto_nodes(nets.weight[nets.pin_net], len(xy))[: self.count]
        self.rate = like(0.05 / (pull + self.weight * charge), xy)[:, None]
        self.velocity = torch.zeros_like(self.low)
        pins = nets.pin_xy(xy).cpu().numpy()
        spans = np.maximum.reduceat(pins, nets.start[:-1]) - np.minimum.reduceat(pins, nets.start[:-1])
        self.length = float(nets.weight @ spans.sum(axis=1))

    def loss(self, xy):
        return self.weight * self.density(xy[: self.count])

    def advance(self, xy, gradient):
        change = self.rate * gradient[: self.count]
        self.velocity = 0.5 * self.velocity + change
        moved = (xy[: self.count] - change - 0.5 * self.velocity).clamp(self.low, self.high)
        return torch.cat([moved, xy[self.count :]])
