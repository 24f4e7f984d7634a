"""The shape of a signal's tree, before it has buffers: a binary tree of wires from the driver to the sinks.

It is a timing-driven Steiner tree that grows as in Prim's method. Sinks join one by one, the critical and the near
ones first. Each joins at the point where the sum of three costs is least: its wire, its own delay, and the delay that
its branch adds to other sinks. So sinks with slack gather on branches of their own, behind one small buffer.

For few sinks, each step tries all of them and all edges. For many, a k-d tree of the pins bounds both searches.
"""

import math
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Ints, Records
from or3d.runtime.kernels.records import record_type
from or3d.runtime.kernels.threads import inlined

#: A node of the tree. The root is node 0, and the sinks follow. `weight` is the sum of those of the paths through it.
#: `inverted` is 1 if it carries, or needs, the inverse of the signal. `delay` is a rough estimate from the root.
#: `gap` is the distance from a sink that has not joined yet to the nearest pin that has.
#: Only a search among many sinks uses the fields after that, on the root's and the sinks' nodes:
#: - `halves` and `whole` are the pin's children and its parent in the k-d tree. A junction's `whole` is the sink that
#:   made it, and that sink's `fork` is the junction. A pin's edges are its own and its fork's.
#: - Of a pin that has joined, `wanted` is the sink that was most urgent from there, and `offer` is that urgency.
#: - The rest sum up its part of the k-d tree: the box of the pins and their edges, the greatest `_pull` of a waiting
#:   sink, the greatest offer, and the least time by which an edge starts later than on a straight wire from the root.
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
    halves="2i8",
    whole="i8",
    fork="i8",
    wanted="i8",
    offer="f8",
    box="4f8",
    most_pull="f8",
    best_offer="f8",
    least_lag="f8",
)
NONE = -1
#: With more sinks than this, the k-d tree is used. It finds the same tree, except that it may break a tie otherwise.
FEW_SINKS = 3000
#: Steps of this share of the sinks visit them in a scattered order, which keeps the k-d tree shallow.
GOLDEN_SHARE = (math.sqrt(5) - 1) / 2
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
def grow_tree(nodes: Records, sinks: int, scratch: Ints, rates: ShapeRates) -> int:
    """Returns the number of nodes. `scratch` has room for one more than the sinks."""
    if sinks > FEW_SINKS:
        return grow_by_bounds(nodes, sinks, scratch, rates)
    return grow_by_trying_all(nodes, sinks, scratch, rates)


@inlined
def grow_by_trying_all(nodes: Records, sinks: int, waiting: Ints, rates: ShapeRates) -> int:
    root, count = nodes[0], sinks + 1
    for k in range(count):
        node = nodes[k]
        node.parent = node.children[0] = node.children[1] = NONE
        node.delay, node.gap, waiting[k] = 0.0, apart(node, root), k + 1
    for left in range(sinks, 0, -1):
        first, most = 0, -1.0
        for k in range(left):
            node = nodes[waiting[k]]
            urgency = _pull(node, rates) / (node.gap + LEAST_GAP * rates.step)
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
def _pull(sink: Records, rates: ShapeRates) -> float:
    """Its urgency is this over its gap."""
    return (rates.by_length + sink.weight * rates.delay_by_length) ** 2


@inlined
def _nearest_on(one: Records, other: Records, sink: Records) -> tuple[float, float]:
    x = min(max(sink.x, min(one.x, other.x)), max(one.x, other.x))
    return x, min(max(sink.y, min(one.y, other.y)), max(one.y, other.y))


@inlined
def _best_edge(nodes: Records, count: int, index: int, rates: ShapeRates) -> int:
    """The edge on which this sink joins most cheaply. An edge is named by the node at its lower end."""
    sink, best, least = nodes[index], NONE, np.inf
    for k in range(1, count):
        if nodes[k].parent != NONE:
            cost = _joining_cost(nodes, k, sink, rates)
            if cost < least:
                best, least = k, cost
    return best


@inlined
def _joining_cost(nodes: Records, edge: int, sink: Records, rates: ShapeRates) -> float:
    below = nodes[edge]
    above = nodes[below.parent]
    x, y = _nearest_on(above, below, sink)
    length = abs(x - sink.x) + abs(y - sink.y)
    delay = above.delay + rates.delay_by_length * (abs(x - above.x) + abs(y - above.y) + length)
    cost = rates.by_length * length + sink.weight * delay + below.weight * rates.delay_by_branch
    cost += rates.by_change * (sink.tier != above.tier and sink.tier != below.tier)
    cost += rates.by_change * (sink.inverted != above.inverted and sink.inverted != below.inverted)
    return cost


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
def grow_by_bounds(nodes: Records, sinks: int, stack: Ints, rates: ShapeRates) -> int:
    """An offer only falls as sinks join. So it is renewed only when it is the best one and its sink is gone."""
    count = sinks + 1
    _plant_index(nodes, count, rates)
    _renew_offer(nodes, 0, stack, rates)
    for joined in range(sinks):
        pin = _best_bidder(nodes)
        while nodes[nodes[pin].wanted].parent != NONE:
            _renew_offer(nodes, pin, stack, rates)
            pin = _best_bidder(nodes)
        sink = nodes[pin].wanted
        if joined:
            edge = _best_edge_by_bounds(nodes, sink, stack, rates)
            _join(nodes, count, edge, sink, rates)
            nodes[sink].fork, nodes[count].whole = count, sink
            _sum_up(nodes, edge if edge <= sinks else nodes[edge].whole, rates)
            count += 1
        else:
            _hang(nodes, 0, 0, sink, rates)
        if apart(nodes[sink], nodes[pin]):
            _renew_offer(nodes, sink, stack, rates)
        else:  # its offers would be those of that pin
            _sum_up(nodes, sink, rates)
    return count


@inlined
def _plant_index(nodes: Records, pins: int, rates: ShapeRates) -> None:
    """The root is its top. Each level splits along the other axis, and pins on one line are split by their numbers."""
    for node in nodes[:pins]:
        node.parent = node.children[0] = node.children[1] = NONE
        node.whole = node.halves[0] = node.halves[1] = node.fork = NONE
        node.delay, node.offer = 0.0, -1.0
    stride = int(GOLDEN_SHARE * pins)
    while math.gcd(stride, pins) != 1:
        stride += 1
    for k in range(1, pins):
        new = k * stride % pins
        node, below, by_x, side = nodes[new], 0, True, 0
        while below != NONE:
            node.whole = below
            ahead = node.x - nodes[below].x if by_x else node.y - nodes[below].y
            side = int(ahead > 0 or (ahead == 0 and new > below))
            below, by_x = nodes[below].halves[side], not by_x
        nodes[node.whole].halves[side] = new
    for k in range(pins - 1, -1, -1):
        _sum_part(nodes, k * stride % pins, rates)


@inlined
def _sum_part(nodes: Records, pin: int, rates: ShapeRates) -> None:
    """A node's delay only grows while the tree does, so a `least_lag` that is not renewed is still a bound."""
    node = nodes[pin]
    x0, y0, x1, y1, offer, lag = node.x, node.y, node.x, node.y, node.offer, np.inf
    pull = _pull(node, rates) if pin and node.parent == NONE else -1.0
    for edge in (pin, node.fork):
        if edge != NONE and nodes[edge].parent != NONE:
            below, above = nodes[edge], nodes[nodes[edge].parent]
            x0, y0 = min(x0, below.x, above.x), min(y0, below.y, above.y)
            x1, y1 = max(x1, below.x, above.x), max(y1, below.y, above.y)
            lag = min(lag, above.delay - rates.delay_by_length * apart(above, nodes[0]))
    for side in range(2):
        if node.halves[side] != NONE:
            half = nodes[node.halves[side]]
            x0, y0, x1, y1 = min(x0, half.box[0]), min(y0, half.box[1]), max(x1, half.box[2]), max(y1, half.box[3])
            pull, offer, lag = max(pull, half.most_pull), max(offer, half.best_offer), min(lag, half.least_lag)
    node.box[0], node.box[1], node.box[2], node.box[3] = x0, y0, x1, y1
    node.most_pull, node.best_offer, node.least_lag = pull, offer, lag


@inlined
def _sum_up(nodes: Records, pin: int, rates: ShapeRates) -> None:
    while pin != NONE:
        _sum_part(nodes, pin, rates)
        pin = nodes[pin].whole


@inlined
def _to_box(node: Records, part: Records) -> float:
    box = part.box
    return max(box[0] - node.x, node.x - box[2], 0.0) + max(box[1] - node.y, node.y - box[3], 0.0)


@inlined
def _push_halves(nodes: Records, part: Records, node: Records, stack: Ints, height: int) -> int:
    """The half that is nearer to `node` goes on top. Returns the stack's height."""
    far, near = part.halves[0], part.halves[1]
    if far != NONE and near != NONE and _to_box(node, nodes[far]) < _to_box(node, nodes[near]):
        far, near = near, far
    for half in (far, near):
        if half != NONE:
            stack[height] = half
            height += 1
    return height


@inlined
def _renew_offer(nodes: Records, pin: int, stack: Ints, rates: ShapeRates) -> None:
    node, least_gap = nodes[pin], LEAST_GAP * rates.step
    node.wanted, node.offer, stack[0], height = NONE, -1.0, 0, 1
    while height:
        height -= 1
        other = stack[height]
        part = nodes[other]
        if part.most_pull >= 0 and part.most_pull / (_to_box(node, part) + least_gap) > node.offer:
            urgency = _pull(part, rates) / (apart(node, part) + least_gap)
            if other and part.parent == NONE and urgency > node.offer:
                node.wanted, node.offer = other, urgency
            height = _push_halves(nodes, part, node, stack, height)
    _sum_up(nodes, pin, rates)


@inlined
def _best_bidder(nodes: Records) -> int:
    pin, best = 0, nodes[0].best_offer
    while nodes[pin].offer < best:
        first = nodes[pin].halves[0]
        pin = first if first != NONE and nodes[first].best_offer == best else nodes[pin].halves[1]
    return pin


@inlined
def _best_edge_by_bounds(nodes: Records, index: int, stack: Ints, rates: ShapeRates) -> int:
    """No edge of a part is nearer than its box, or reaches the sink sooner than by the shortest way through that."""
    sink, root, best, least = nodes[index], nodes[0], NONE, np.inf
    stack[0], height = 0, 1
    while height:
        height -= 1
        pin = stack[height]
        part = nodes[pin]
        if part.least_lag == np.inf:
            continue
        box = part.box
        detour = max(box[0] - max(sink.x, root.x), min(sink.x, root.x) - box[2], 0.0)
        detour += max(box[1] - max(sink.y, root.y), min(sink.y, root.y) - box[3], 0.0)
        delay = part.least_lag + rates.delay_by_length * (apart(sink, root) + 2 * detour)
        if rates.by_length * _to_box(sink, part) + sink.weight * delay < least:
            for edge in (pin, part.fork):
                if edge != NONE and nodes[edge].parent != NONE:
                    cost = _joining_cost(nodes, edge, sink, rates)
                    if cost < least or (cost == least and edge < best):
                        best, least = edge, cost
            height = _push_halves(nodes, part, sink, stack, height)
    return best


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
