"""Bin-based Fiduccia-Mattheyses refinement of the tiers, on gain = ΔD2D HPWL + price · ΔHBTs.

Cells keep their centres, and each HBT counts as lying in its optimal region.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints, Number
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.objective import hbt_target, net_prices, require_sites
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import cell_budget, movable
from or3d.placer.partition.feasible import allowed_tiers, fit_areas, with_tiers
from or3d.placer.partition.hbts import bin_side
from or3d.placer.place.bins import make_grid
from or3d.placer.place.flat import flat_offsets
from or3d.runtime.kernels.boxes import REACH, ideal_length, pin_lanes
from or3d.runtime.kernels.lanes import load8, maximum, store
from or3d.runtime.kernels.threads import hot_kernel, inlined

#: The imbalance that a bin may be left with, as a share of its cells.
TOLERANCE = 0.05
MOST_PASSES = 4
#: The passes end when one gains less than this share of the cost.
LEAST_GAIN = 1e-3
#: A longer net counts with its HBT alone: one cell hardly moves its boxes, and would cost a scan of every pin.
MOST_PINS = 100
#: A bin's pass ends after this many moves that found no better prefix.
PATIENCE = 12


class Graph(NamedTuple):
    net_start: Ints
    pin_cell: Ints
    pin_net: Ints
    cell_start: Ints
    cell_pins: Ints
    weight: Floats  # for each unit of `pin_xy`
    price: Floats  # (nets,) of an HBT
    top_price: Floats  # (cells,)
    pin_xy: Ints  # (tier, pins, 2): where the pin would be on each die
    area: Ints  # (tier, cells)
    tier: Ints
    lanes: Ints  # (pins, 8)
    below: Ints  # (nets,) pins on the bottom die
    cost: Floats  # (nets,)
    spare: Ints  # area left on the top die and on the bottom die, then HBTs left


def _frame(problem: Problem) -> tuple[Floats, float]:
    """An origin and a unit in which the whole outline is well within the kernels' reach."""
    corners = np.array(problem.outline, np.float64)
    return corners[:2], float(np.ceil(2 * (corners[2:] - corners[:2]).max() / REACH))


def make_graph(problem: Problem, placement: Placement, price: float) -> Graph:
    netlist, (origin, unit) = problem.netlist, _frame(problem)
    centre, cells = placement.centre(netlist)[netlist.pin_cell] - origin, np.ones(netlist.cells, bool)
    sides = [replace(placement, tier=np.full_like(placement.tier, tier)) for tier in range(2)]
    pin_xy = np.array([np.round((centre + flat_offsets(problem, side, cells)) / unit) for side in sides], np.int32)
    used = [netlist.area[tier, movable(problem) & (placement.tier == tier)].sum() for tier in range(2)]
    # Beyond the target, HBTs would not lie in their optimal regions as the gains assume.
    more_hbts = max(int(hbt_target(problem)) - int(placement.cut(netlist).sum()), 0)
    graph = Graph(
        netlist.net_start,
        netlist.pin_cell,
        netlist.pin_net,
        *netlist.cell_pins,
        netlist.net_weight * unit,
        net_prices(problem, price),
        np.zeros(netlist.cells) if netlist.top_price is None else netlist.top_price,
        pin_xy,
        netlist.area,
        placement.tier.copy(),
        np.empty((len(centre), 8), np.int32),
        np.zeros(netlist.nets, np.int32),
        np.zeros(netlist.nets),
        np.array([*(cell_budget(problem, placement) - used), more_hbts], np.int64),
    )
    _begin(graph)
    return graph


def reduce_cuts(problem: Problem, placement: Placement) -> Placement:
    """Bring the cut within the bond's limit: by FM on the cut alone, in ever larger and looser bins."""
    netlist, extent = problem.netlist, max(problem.core[2] - problem.core[0], problem.core[3] - problem.core[1])

    def fits(placement: Placement) -> bool:
        return bool(placement.cut(netlist).sum() <= problem.hbt_limit)

    scale = 1.0
    while not fits(placement) and scale * bin_side(problem) < 8 * extent:
        placement, scale = refine(problem, placement, float(extent), scale), 2 * scale
    if not fits(placement):
        placement = refine(problem, placement, float(extent), np.inf)
    for tier in (BOTTOM, TOP):  # with hardly any HBTs, as much as fits goes on one die, and one side on the other
        if not fits(placement):
            one_die = with_tiers(problem, placement, np.where(movable(problem), tier, placement.tier))
            one_die = fit_areas(problem, one_die, placement.centre(netlist)[:, 0])
            one_die = refine(problem, one_die, float(extent), np.inf)
            placement = min(placement, one_die, key=lambda each: each.cut(netlist).sum())
    require_sites(problem, placement)
    return placement


def refine(problem: Problem, placement: Placement, price: float, scale: float = 1.0) -> Placement:
    """Passes over staggered bins until one gains next to nothing. `scale` makes the bins larger and looser."""
    side, tolerance = scale * bin_side(problem), min(scale * TOLERANCE, 1.0)
    cells = np.flatnonzero(movable(problem))
    if not len(cells):
        return placement
    graph, free = make_graph(problem, placement, price), np.logical_and(*allowed_tiers(problem))
    area = problem.netlist.area[:, cells].T.astype(np.float64)
    grids = [make_grid(problem, placement, side, shift) for shift in (0.0, 0.5)]
    for turn in range(MOST_PASSES):
        grid, balance_step = grids[turn % 2], np.zeros(problem.netlist.cells)
        balance_step[cells] = grid.balance_step(area)
        imbalance = grid.imbalance(grid.load(area, graph.tier[cells] == 0))
        allowed = np.maximum(np.abs(imbalance), tolerance * np.bincount(grid.cell_bin, balance_step[cells]))
        order = np.argsort(grid.cell_bin, kind="stable")
        start = np.searchsorted(grid.cell_bin[order], np.arange(len(allowed) + 1))
        gain, state = np.zeros(len(free)), np.zeros(len(free), np.int8)
        moves, candidates = np.empty((2, len(cells)), np.int64)
        gained = _pass(
            graph, cells[order], start, free, balance_step, imbalance, allowed, gain, state, moves, candidates
        )
        if gained <= LEAST_GAIN * graph.cost.sum():
            break
    return with_tiers(problem, placement, graph.tier)


@inlined
def _net_cost(graph: Graph, net: int) -> float:
    first, last = graph.net_start[net], graph.net_start[net + 1]
    cost = graph.price[net] * (0 < graph.below[net] < last - first)
    if not 2 <= last - first <= MOST_PINS:
        return cost
    boxes = load8(graph.lanes, 8 * first)
    for pin in range(first + 1, last):
        boxes = maximum(boxes, load8(graph.lanes, 8 * pin))
    return cost + graph.weight[net] * ideal_length(boxes)


@inlined
def _put(graph: Graph, pin: int, tier: Number) -> None:
    store(graph.lanes, 8 * pin, pin_lanes(graph.pin_xy[tier, pin, 0], graph.pin_xy[tier, pin, 1], tier))


@hot_kernel
def _begin(graph: Graph) -> None:
    for pin in range(len(graph.pin_cell)):
        _put(graph, pin, graph.tier[graph.pin_cell[pin]])
        graph.below[graph.pin_net[pin]] += graph.tier[graph.pin_cell[pin]]
    for net in range(len(graph.cost)):
        graph.cost[net] = _net_cost(graph, net)


@hot_kernel
def flip(graph: Graph, cell: int, keep: bool) -> float:
    """Return the gain of moving a cell to the other die, and make the move if `keep`."""
    old = graph.tier[cell]
    gain = graph.top_price[cell] if old == TOP else -graph.top_price[cell]
    for tier in (1 - old, np.int64(old)):
        graph.tier[cell] = tier
        graph.spare[tier] -= graph.area[tier, cell]
        graph.spare[1 - tier] += graph.area[1 - tier, cell]
        for k in range(graph.cell_start[cell], graph.cell_start[cell + 1]):
            pin = graph.cell_pins[k]
            net = graph.pin_net[pin]
            degree = graph.net_start[net + 1] - graph.net_start[net]
            _put(graph, pin, tier)
            graph.spare[2] += 0 < graph.below[net] < degree
            graph.below[net] += 2 * tier - 1
            graph.spare[2] -= 0 < graph.below[net] < degree
        if tier == old:
            break
        last = -1
        for k in range(graph.cell_start[cell], graph.cell_start[cell + 1]):
            net = graph.pin_net[graph.cell_pins[k]]
            if net != last:
                cost, last = _net_cost(graph, net), net
                gain += graph.cost[net] - cost
                if keep:
                    graph.cost[net] = cost
        if keep:
            break
    return gain


@inlined
def _on_cut_net(graph: Graph, cell: int) -> bool:
    for k in range(graph.cell_start[cell], graph.cell_start[cell + 1]):
        net = graph.pin_net[graph.cell_pins[k]]
        if 0 < graph.below[net] < graph.net_start[net + 1] - graph.net_start[net]:
            return True
    return False


#: A cell is locked or in another bin; on no cut net; a candidate with a known gain; or one whose gain is out of date.
_OUTSIDE, _IDLE, _FRESH, _STALE = range(4)


@hot_kernel
def _pass(
    graph: Graph,
    cells: Ints,
    start: Ints,
    free: Bools,
    balance_step: Floats,
    imbalance: Floats,
    allowed: Floats,
    gain: Floats,
    state: Ints,
    moves: Ints,
    candidates: Ints,
) -> float:
    """One FM pass in each bin. Its candidates are few, so a scan for the best serves as the priority queue."""
    gained = 0.0
    for index in range(len(allowed)):
        members, excess = cells[start[index] : start[index + 1]], imbalance[index]
        count = 0
        for cell in members:
            state[cell], candidates[count], count = _STALE * free[cell], cell, count + 1
        made = kept = 0
        total = best = 0.0
        while made - kept < PATIENCE:
            chosen, listed, count = -1, candidates[:count], 0
            for cell in listed:
                if state[cell] == _STALE:
                    state[cell] = _FRESH if _on_cut_net(graph, cell) else _IDLE
                    gain[cell] = flip(graph, cell, False) if state[cell] == _FRESH else 0.0
                if state[cell] != _FRESH:
                    continue
                candidates[count], count = cell, count + 1
                if chosen >= 0 and gain[cell] <= gain[chosen]:
                    continue
                to = 1 - graph.tier[cell]
                # A move may unbalance a balanced bin too far, so long as a later one brings it back.
                if graph.area[to, cell] <= graph.spare[to] and excess * (1 - 2 * to) <= allowed[index]:
                    chosen = cell
            if chosen < 0:
                break
            total += flip(graph, chosen, True)
            excess += balance_step[chosen] * (1 - 2 * graph.tier[chosen])
            state[chosen], moves[made], made = _OUTSIDE, chosen, made + 1
            if total > best + 1e-6 and abs(excess) <= allowed[index] and graph.spare[2] >= 0:
                best, kept = total, made
            for k in range(graph.cell_start[chosen], graph.cell_start[chosen + 1]):
                net = graph.pin_net[graph.cell_pins[k]]
                if graph.net_start[net + 1] - graph.net_start[net] <= MOST_PINS:
                    for pin in range(graph.net_start[net], graph.net_start[net + 1]):
                        near = graph.pin_cell[pin]
                        if state[near] == _IDLE:
                            candidates[count], count = near, count + 1
                        state[near] = _STALE * (state[near] != _OUTSIDE)
        for move in range(made - 1, kept - 1, -1):
            flip(graph, moves[move], True)
        for cell in members:
            state[cell] = _OUTSIDE
        gained += best
    return gained
