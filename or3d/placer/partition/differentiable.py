"""The differentiable partitioner: Nesterov descent on W + λc·C + λb·B + λd·D over tier logits, x and y."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from or3d.model.arrays import Floats, Ints
from or3d.model.lengths import flat_hpwl, net_lengths
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.objective import net_prices, planning_price, scarcity
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import cell_side, core_frame, movable
from or3d.model.stage.journal import Journal
from or3d.placer.ops.clusters import merged_nets
from or3d.placer.ops.nets import Hypergraph, like
from or3d.placer.ops.spanning import spanning
from or3d.placer.partition.clusters import MOST_PINS, Level, coarsen
from or3d.placer.partition.feasible import allowed_tiers, fit_areas, with_tiers
from or3d.placer.partition.hbts import bin_side
from or3d.placer.partition.objectives import DualMaxObjective, ExpectedD2DObjective, Objective
from or3d.placer.partition.positions import Positions
from or3d.placer.partition.weights import AreaPrices, CutPrices
from or3d.placer.place.bins import round_by_rank
from or3d.placer.place.flat import flat_offsets, node_numbers
from or3d.settings import Settings

OBJECTIVES = ("expected-d2d", "dual-max")
#: From the paper: the standard deviation of the first logits.
FIRST_SPREAD = 0.01
#: The paper's clamp on the logits.
LOGIT_LIMIT = 10.0
#: The paper's K: steps between two estimates of the HBTs.
HASH_EVERY = 10
#: The paper's w_overlap: what a crowded HBT costs, over one that is not.
OVERLAP_WEIGHT = 2.0
#: The coarsest level leaves each balanced bin at least this many clusters.
CLUSTERS_PER_BIN = 14
#: A finer level starts from a good partition, and takes this share of the coarsest level's steps.
FINER_STEPS = 0.4
#: x and y move in one step of so many, since the density term costs more than all the others.
MOVE_EVERY = 5
#: The cut can be counted once the mean of 4·z·(1 - z) is below this.
DECIDED = 0.8
#: λb, in logits for an average node.
BALANCE_WEIGHT = 0.1
#: The imbalance of a bin that rounding leaves alone.
ROUNDING_TOLERANCE = 0.15
SNAPSHOTS = 5
#: A net of more pins is drawn onto one die as a whole...
LARGE_PINS = 16
#: ...if it spans at least this many cell sides for each pin. With less, the cuts around its cells would cost more.
LEAST_SPAN = 0.05
#: That span then counts as this times its root, so that the longest nets do not win every cell...
SPAN_WEIGHT = 1.5
#: ...and as at most this, for a stronger pull would override the balance of the bins.
MOST_SPAN = 1.1


def finest_level(problem: Problem, placement: Placement) -> Level:
    netlist, cells, unit = problem.netlist, movable(problem), cell_side(problem)
    node = node_numbers(cells)
    offset = flat_offsets(problem, placement, ~cells) / unit
    nets = merged_nets(netlist.pin_net, node[netlist.pin_cell], offset, netlist.net_weight, MOST_PINS)
    surcharge = (net_prices(problem, 0)[nets.source] / unit).astype(np.float32)
    return Level(
        nets,
        (placement.centre(netlist)[np.argsort(node)] - core_frame(problem)[0]) / unit,
        np.maximum(netlist.area[:, cells].T, 1) / (unit**2 * problem.density),
        allowed_tiers(problem)[:, cells],
        np.arange(int(cells.sum())),
        surcharge,
        1 + surcharge / (nets.mean_weight + planning_price(problem) / unit),
    )


def large_nets(problem: Problem, placement: Placement) -> Hypergraph:
    """Over the finest level's nodes: those that gain enough from one die to pay for bringing each pin there."""
    netlist = problem.netlist
    flat = net_lengths(netlist, replace(placement, tier=np.zeros_like(placement.tier)))
    span = np.maximum(flat, 0) / cell_side(problem) / np.maximum(netlist.degree, 1)
    chosen = ((netlist.degree > LARGE_PINS) & (span > LEAST_SPAN))[netlist.pin_net]
    node = node_numbers(movable(problem))[netlist.pin_cell[chosen]]
    pull = np.minimum(SPAN_WEIGHT * np.sqrt(span), MOST_SPAN) / np.sqrt(scarcity(problem))
    weight = netlist.net_weight * netlist.degree * pull
    return Hypergraph.from_pins(netlist.pin_net[chosen], node, np.zeros((len(node), 2)), weight)


def partition(
    problem: Problem,
    placement: Placement,
    settings: Settings,
    steps: int,
    random: np.random.Generator,
    journal: Journal,
    bin_scale: float = 1.0,
) -> Placement:
    """Give the standard cells of a flat placement their tiers. Macros and fixed cells keep theirs."""
    cells, unit = movable(problem), cell_side(problem)
    if not cells.any():
        return fit_areas(problem, placement)
    finest = finest_level(problem, placement)
    side = np.inf if "local-balance" in settings.skip else bin_scale * bin_side(problem)
    if "positions" in settings.skip:
        finest = replace(finest, nets=replace(finest.nets, pin_offset=np.zeros_like(finest.nets.pin_offset)))
    descent = _Descent(problem, placement, settings, finest, side, random, journal)
    if settings.partitioner == "dual-max":
        noise = torch.Generator().manual_seed(int(random.integers(2**62)))
        levels = [finest]
        objectives: list[Objective] = [DualMaxObjective(finest, core_frame(problem)[1] / unit, noise)]
    else:
        levels = coarsen(finest, min(2 * (side / unit) ** 2, finest.count / 10) / CLUSTERS_PER_BIN, random)
        objectives = [ExpectedD2DObjective(level, level is levels[0], level is finest) for level in levels]
    logits = descent.run(levels, objectives, steps)

    tier, xy, move_cost = placement.tier.copy(), placement.xy.copy(), np.zeros(len(cells))
    on_top = round_by_rank(
        descent.areas.grids[0], finest.area, logits, np.logical_and(*finest.allowed), ROUNDING_TOLERANCE
    )
    tier[cells], move_cost[cells] = np.where(on_top, TOP, BOTTOM), np.abs(logits) + random.random(finest.count)
    xy[cells] += (descent.positions.xy.cpu().numpy() - finest.xy)[: finest.count] * unit
    return fit_areas(problem, with_tiers(problem, replace(placement, xy=xy), tier), move_cost)


class _Descent:
    def __init__(
        self,
        problem: Problem,
        placement: Placement,
        settings: Settings,
        finest: Level,
        side: float,
        random: np.random.Generator,
        journal: Journal,
    ) -> None:
        self.problem, self.finest, self.random, self.journal = problem, finest, random, journal
        self.frame = torch.zeros((), device=settings.device)
        overlap_weight = 1.0 if "overlap-weight" in settings.skip else OVERLAP_WEIGHT
        self.cuts = CutPrices(problem, overlap_weight, foresee=settings.partitioner != "dual-max")
        self.areas = AreaPrices(problem, placement, side, finest)
        self.positions = Positions(problem, placement, finest, self.frame, random)
        self.other_z = like(placement.tier[~movable(problem)] == TOP, self.frame)
        # Wires shorten with the root of the area, so each cell is charged for the area that it takes on its die.
        length = flat_hpwl(problem.netlist, placement) * finest.nets.mean_weight / cell_side(problem)
        self.pressure = length / 2 / float(finest.area.mean(axis=1).sum())
        self.taken = self.total = 0
        sees_spans = settings.partitioner != "dual-max" and "positions" not in settings.skip
        self.large = large_nets(problem, placement) if sees_spans else None
        self.cut_share = np.float32("cut-loss" not in settings.skip)
        #: Where the wirelength term takes every node to be, if it is not to see their positions.
        middle = like(core_frame(problem)[1] / 2 / cell_side(problem), self.frame)
        self.erased_xy = middle if "positions" in settings.skip else None

    def run(self, levels: list[Level], objectives: list[Objective], steps: int) -> Floats:
        """Anneal each level from where the one before it ended, and return the cells' logits."""
        counts = [steps if level is levels[0] else int(steps * FINER_STEPS) for level in levels]
        self.total, logits = sum(counts), like(self.random.normal(0, FIRST_SPREAD, levels[0].count), self.frame)
        for index, (level, objective) in enumerate(zip(levels, objectives, strict=True)):
            node_of = np.arange(self.finest.count)
            for above in levels[index:-1][::-1]:
                node_of = np.asarray(above.parent)[node_of]
            logits = self._anneal(level, objective, logits, counts[index], node_of)
            if level.parent is not None:
                logits = logits[torch.as_tensor(level.parent)]
        return logits.cpu().numpy()

    def _anneal(self, level: Level, objective: Objective, logits: Tensor, steps: int, node_of: Ints) -> Tensor:
        lowest = like(np.where(level.allowed[BOTTOM], -LOGIT_LIMIT, LOGIT_LIMIT), self.frame)
        highest = like(np.where(level.allowed[TOP], LOGIT_LIMIT, -LOGIT_LIMIT), self.frame)
        logits, velocity, xy = logits.clamp(lowest, highest), torch.zeros_like(logits), like(level.xy, self.frame)
        self.areas.enter(level)
        nodes = np.concatenate([node_of, level.count + np.arange(len(self.other_z))])
        large = self.large and replace(self.large, pin_node=nodes[self.large.pin_node])
        prices = self.problem.netlist.top_price
        if prices is not None:
            prices = np.bincount(node_of, prices[movable(self.problem)], level.count) / cell_side(self.problem)
        for step in range(steps):
            progress, soft = step / max(steps - 1, 1), logits.sigmoid().cpu().numpy()
            moving = level is self.finest and step % MOVE_EVERY == 0
            if step % HASH_EVERY == 0:
                undecided = float((4 * soft * (1 - soft)).mean())
                everyone = np.concatenate([soft, self.other_z.cpu().numpy()])
                price = self.cuts.update(level.nets, xy.cpu().numpy(), everyone, undecided < DECIDED)
                self.journal.step(self.taken / self.total, hbts=self.cuts.cuts, undecided=undecided)
            self._record(soft, node_of)
            temperature = objective.temperature(self.cuts.level, progress)
            for turn in range(1 if level is self.finest else 2):
                soft = logits.sigmoid().cpu().numpy() if turn else soft
                logits = logits - like(self.areas.correct(step + turn, soft, temperature), self.frame)

            logits, free_xy = logits.clamp(lowest, highest).requires_grad_(), xy.detach().requires_grad_(moving)
            z = objective.probability(logits, progress)
            seen_xy = free_xy if self.erased_xy is None else self.erased_xy.expand_as(xy)
            every_z = torch.cat([z, self.other_z])
            loss = objective.loss(seen_xy, every_z, (price + level.surcharge) * self.cut_share, progress)
            if large:
                loss = loss + spanning(large, every_z)
            if prices is not None:
                loss = loss + z @ like(prices, self.frame)
            balance_weight = BALANCE_WEIGHT * float(temperature.mean() / level.area.mean())
            loss = loss + self.areas.term(z, weight=balance_weight, price=self.areas.by_tier(self.pressure))
            if moving:
                loss = loss + self.positions.loss(free_xy)
            by_logit, by_z, *by_xy = torch.autograd.grad(loss, [logits, z, free_xy][: 2 + moving])

            logits = logits.detach()
            change = objective.step(logits, by_logit, by_z, like(temperature, self.frame), progress)
            velocity = objective.momentum * velocity + change
            logits = (logits - change - objective.momentum * velocity).clamp(lowest, highest)
            velocity *= (logits > lowest) & (logits < highest)
            if moving:
                xy = self.positions.advance(by_xy[0])
        return logits

    def _record(self, soft: Floats, node_of: Ints) -> None:
        if self.taken in np.linspace(0, self.total - 1, SNAPSHOTS + 1).astype(int):
            centre = self.positions.xy[: self.finest.count].cpu().numpy() * cell_side(self.problem)
            self.journal.snapshot(self.taken, centre + core_frame(self.problem)[0], soft[node_of])
        self.taken += 1
