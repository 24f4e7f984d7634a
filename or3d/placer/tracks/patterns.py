"""A pattern router on a coarse grid of both dies.

Each edge of a net's tree takes the cheapest of a few L and Z shapes within its box. A bin charges a toll for each unit
of wire, and the toll rises steeply as the bin's tracks fill. So wires spread over their boxes as a global router's do.
"""

from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Floats, Ints, Records
from or3d.runtime.kernels.records import record_type
from or3d.runtime.kernels.threads import hot_kernel, inlined
from or3d.timing.fast.wires import WireRules, wire_net

#: Where wires take this share of a bin's tracks, a further wire costs twice its length.
DOUBLED = 0.8
#: A Z bends at one of so many even steps along its box. The two ends of that range are the two Ls.
BENDS = 4
#: An even shape starts along x, and an odd one along y. Half its number says where it bends, so 0 and 1 are the Ls.
SHAPES = 2 * BENDS
L_SHAPES = 2
#: A bin for one die and one direction. `per_length` is the share of its tracks that a unit of wire takes.
BIN = record_type(use="f4", toll="f4", per_length="f4")
#: Only the geometry of a tree matters here.
_NO_RULES = WireRules(0.0, 0.0, 0.0, 0.0, 1.0, 0.0)


class TollGrid(NamedTuple):
    bins: Records  # BIN: (tier, axis, across the axis, along it). A wire so runs through neighbours in memory.
    origin: tuple[float, float]
    side: tuple[float, float]
    surcharge: Floats  # (tier,) what each unit of wire on a die pays besides the bins' tolls


class Routes(NamedTuple):
    net_start: Ints
    xy: Floats  # (pins, 2)
    tier: Ints  # (pins,)
    hbt_xy: Floats  # (nets, 2); not a number where the HBT is taken to be at its best place
    nodes: Records  # as in `Wires`
    shape: Ints  # (nodes,) of the edge to the node's parent
    size: Ints  # (nets,) the nodes of each tree


@inlined
def toll(use: float) -> float:
    """The eighth power: steep enough that the fullest bins decide, and smooth enough to settle."""
    square = (use / DOUBLED) ** 2
    return (square * square) ** 2


@inlined
def _run(grid: TollGrid, tier: int, axis: int, start: float, end: float, at: float, weight: float) -> float:
    """The tolls of a straight wire. With a `weight` it is also added to the bins, so many times."""
    bins, side = grid.bins[tier, axis], grid.side[axis]
    low, high = (min(start, end) - grid.origin[axis]) / side, (max(start, end) - grid.origin[axis]) / side
    line = bins[min(max(int((at - grid.origin[1 - axis]) / grid.side[1 - axis]), 0), len(bins) - 1)]
    total = grid.surcharge[tier] * abs(end - start)
    for k in range(max(int(low), 0), min(int(high) + 1, len(line))):
        own, length = line[k], side * max(min(high, k + 1) - max(low, k), 0)
        total += length * own.toll
        if weight:
            own.use += weight * length * own.per_length
            own.toll = toll(own.use)
    return total


@inlined
def _edge(grid: TollGrid, node: Records, parent: Records, shape: int, sign: int) -> float:
    """The tolls of the wire between two nodes. A `sign` of 1 lays it, and one of -1 rips it up."""
    apart = abs(node.x - parent.x) + abs(node.y - parent.y)
    if not apart:
        return 0.0
    axis, share = shape % 2, node.length / apart  # a Steiner tree is shorter than its spanning tree
    one, other = (node.y, parent.y) if axis else (node.x, parent.x)
    start, end = (node.x, parent.x) if axis else (node.y, parent.y)
    bend = one + (other - one) * (shape // 2) / BENDS
    total = _run(grid, node.tier, 1 - axis, start, end, bend, sign * share)
    total += _run(grid, node.tier, axis, bend, other, end, sign * share)
    if shape >= L_SHAPES:
        total += _run(grid, node.tier, axis, one, bend, start, sign * share)
    return share * total


@inlined
def _first(routes: Routes, net: int) -> int:
    return routes.net_start[net] + 2 * net


@inlined
def grow(routes: Routes, net: int, x: float, y: float) -> float:
    """Make the net's tree, through an HBT at (x, y) if it is cut. Returns its length. The net must not be laid."""
    first, pins = routes.net_start[net], routes.net_start[net + 1] - routes.net_start[net]
    nodes = routes.nodes[_first(routes, net) :][: pins + 2]
    for k in range(pins):
        nodes[k].x, nodes[k].y, nodes[k].tier = routes.xy[first + k, 0], routes.xy[first + k, 1], routes.tier[first + k]
    length = wire_net(nodes, pins, 0, (x, y), _NO_RULES)[0]
    routes.size[net] = pins + 2 * (nodes[pins + 1].resistance > 0)
    return length


@inlined
def route(grid: TollGrid, routes: Routes, net: int, shapes: int, sign: int) -> float:
    """The tolls of the net's tree, each edge in the cheapest of the first so many shapes. A `sign` of 1 lays it too."""
    first, total = _first(routes, net), 0.0
    for k in range(first + 1, first + routes.size[net]):
        node = routes.nodes[k]
        parent, best, least = routes.nodes[first + node.parent], 0, np.inf
        is_straight = abs(node.x - parent.x) < grid.side[0] / 2 or abs(node.y - parent.y) < grid.side[1] / 2
        for shape in range(L_SHAPES if is_straight else shapes):
            cost = _edge(grid, node, parent, shape, 0)
            if cost < least:
                best, least = shape, cost
        total += least
        if sign:
            routes.shape[k] = best
            _edge(grid, node, parent, best, sign)
    return total


@inlined
def rip_up(grid: TollGrid, routes: Routes, net: int) -> None:
    first = _first(routes, net)
    for k in range(first + 1, first + routes.size[net]):
        node = routes.nodes[k]
        _edge(grid, node, routes.nodes[first + node.parent], routes.shape[k], -1)


@hot_kernel
def route_all(grid: TollGrid, routes: Routes, nets: Ints, passes: int) -> None:
    """Lay the nets in an empty grid, and then each of them again while all others stay."""
    for turn in range(passes):
        for net in nets:
            if turn:
                rip_up(grid, routes, net)
            else:
                grow(routes, net, routes.hbt_xy[net, 0], routes.hbt_xy[net, 1])
            route(grid, routes, net, SHAPES, 1)
