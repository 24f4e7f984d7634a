"""The shape of a signal's tree, before it has buffers: a binary tree of wires from the driver to the sinks.

It is a timing-driven Steiner tree that grows as in Prim's method. Sinks join one by one, the critical and the near
ones first. Each joins at the point where the sum of three costs is least: its wire, its own delay, and the delay that
its branch adds to other sinks. So sinks with slack gather on branches of their own, behind one small buffer.
"""

from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Ints, Records
from or3d.runtime.kernels.records import record_type
from or3d.runtime.kernels.threads import inlined

#: A node of the tree. The root is node 0, and the sinks follow. `weight` is the sum of those of the paths through it.
#: `inverted` is 1 if it carries, or needs, the inverse of the signal. `delay` is a rough estimate from the root.
#: `gap` is the distance from a sink that has not joined yet to the nearest pin that has.
BRANCH = record_type(
    x="f8",
    y="f8",
    tier="i8",
    inverted="i8",
    weight="f8",
    parent="i8",
    children="2i8",
    delay="f8",
    gap="f8",
)
NONE = -1
#: This share of a step is added to each gap, so that a sink which lies on the tree is not infinitely urgent.
LEAST_GAP = 1 / 16
#: An edge that is shorter than this share of a step gets no place for a buffer, unless it leaves the root.
LEAST_EDGE = 1 / 8


class ShapeRates(NamedTuple):
    by_length: float  # mW
    delay_by_length: float  # ps, of a wire with buffers
    delay_by_branch: float  # ps, that a side branch takes from the main one
    by_change: float  # mW, for joining an edge that is on the other die, or has the other polarity
    step: float  # the longest wire with no place for a buffer


@inlined
def apart(one: Records, other: Records) -> float:
    return abs(one.x - other.x) + abs(one.y - other.y)


@inlined
def grow_tree(nodes: Records, sinks: int, waiting: Ints, rates: ShapeRates) -> int:
    """Returns the number of nodes."""
    root, count = nodes[0], sinks + 1
    for k in range(count):
        node = nodes[k]
        node.parent = node.children[0] = node.children[1] = NONE
        node.delay, node.gap, waiting[k] = 0.0, apart(node, root), k + 1
    for left in range(sinks, 0, -1):
        first, most = 0, -1.0
        for k in range(left):
            node = nodes[waiting[k]]
            urgency = (rates.by_length + node.weight * rates.delay_by_length) ** 2 / (node.gap + LEAST_GAP * rates.step)
            if urgency > most:
                first, most = k, urgency
        sink, waiting[first] = waiting[first], waiting[left - 1]
        if left == sinks:
            _hang(nodes, 0, 0, sink, rates)
        else:
            _join(nodes, count, _best_edge(nodes, count, sink, rates), sink, rates)
            count += 1
        for k in range(left - 1):
            node = nodes[waiting[k]]
            node.gap = min(node.gap, apart(node, nodes[sink]))
    return count


@inlined
def _nearest_on(one: Records, other: Records, sink: Records) -> tuple[float, float]:
    x = min(max(sink.x, min(one.x, other.x)), max(one.x, other.x))
    return x, min(max(sink.y, min(one.y, other.y)), max(one.y, other.y))


@inlined
def _best_edge(nodes: Records, count: int, index: int, rates: ShapeRates) -> int:
    """The edge on which this sink joins most cheaply. An edge is named by the node at its lower end."""
    sink, best, least = nodes[index], NONE, np.inf
    for k in range(1, count):
        below = nodes[k]
        if below.parent != NONE:
            above = nodes[below.parent]
            x, y = _nearest_on(above, below, sink)
            length = abs(x - sink.x) + abs(y - sink.y)
            delay = above.delay + rates.delay_by_length * (abs(x - above.x) + abs(y - above.y) + length)
            cost = rates.by_length * length + sink.weight * delay + below.weight * rates.delay_by_branch
            cost += rates.by_change * (sink.tier != above.tier and sink.tier != below.tier)
            cost += rates.by_change * (sink.inverted != above.inverted and sink.inverted != below.inverted)
            if cost < least:
                best, least = k, cost
    return best


@inlined
def _hang(nodes: Records, parent: int, side: int, child: int, rates: ShapeRates) -> None:
    above, below = nodes[parent], nodes[child]
    above.children[side], below.parent = child, parent
    below.delay = above.delay + rates.delay_by_length * apart(above, below) + rates.delay_by_branch


@inlined
def _split(nodes: Records, new: int, edge: int, x: float, y: float, rates: ShapeRates) -> None:
    node, below = nodes[new], nodes[edge]
    node.x, node.y, node.weight, node.children[1] = x, y, below.weight, NONE
    node.tier, node.inverted = below.tier, below.inverted
    _hang(nodes, below.parent, int(nodes[below.parent].children[0] != edge), new, rates)
    _hang(nodes, new, 0, edge, rates)


@inlined
def _join(nodes: Records, new: int, edge: int, index: int, rates: ShapeRates) -> None:
    node, sink, above = nodes[new], nodes[index], nodes[nodes[edge].parent]
    x, y = _nearest_on(above, nodes[edge], sink)
    _split(nodes, new, edge, x, y, rates)
    _hang(nodes, new, 1, index, rates)
    if node.tier != sink.tier:
        node.tier = above.tier
    if node.inverted != sink.inverted:
        node.inverted = above.inverted
    while new > 0:
        nodes[new].weight += sink.weight
        new = nodes[new].parent


@inlined
def add_stops(nodes: Records, count: int, rates: ShapeRates) -> int:
    """Add nodes at which a buffer may stand: at the start of each edge, and along it. Returns the number of nodes."""
    for edge in range(1, count):
        below = nodes[edge]
        above = nodes[below.parent]
        x, y, length, is_first = above.x, above.y, apart(above, below), below.parent == 0
        stops = int(length / rates.step) + int(is_first or length > LEAST_EDGE * rates.step)
        for stop in range(min(stops, len(nodes) - count)):
            share = stop / stops
            _split(nodes, count, edge, x + share * (below.x - x), y + share * (below.y - y), rates)
            if stop == 0:
                nodes[count].tier = above.tier
            count += 1
    return count
