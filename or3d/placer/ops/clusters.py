"""Clusters of tightly wired nodes, and the nets between them, for the flat placement and the partitioner."""

import numpy as np

from or3d.model.arrays import Floats, Ints
from or3d.placer.ops.nets import Hypergraph
from or3d.runtime.kernels.threads import kernel

#: Clusters grow by this factor from level to level.
GROWTH = 3.0
#: The largest may be this much over its level's size.
LEEWAY = 1.5
#: Nets larger than this say little about which cells belong together.
MOST_TELLING_PINS = 16


def merged_nets(pin_net: Ints, pin_node: Ints, offset: Floats, weight: Floats, most_pins: float = np.inf) -> Hypergraph:
    """Nets with one pin for each node that they touch, at the mean of that node's pins."""
    nodes = int(pin_node.max(initial=0)) + 1
    pairs, pin = np.unique(pin_net.astype(np.int64) * nodes + pin_node, return_inverse=True)
    mean = np.stack([np.bincount(pin, along) for along in offset.T], axis=1) / np.bincount(pin)[:, None]
    return Hypergraph.from_pins(pairs // nodes, pairs % nodes, mean, weight, most_pins)


def first_choice(
    nets: Hypergraph, xy: Floats, size: Floats, limit: float, fading: float, random: np.random.Generator
) -> tuple[Ints, Ints]:
    """Cluster the first len(size) nodes, up to a size of about `limit`. Ties weaken by `fading` a unit of length.

    Returns one node of each cluster, and each node's cluster.
    """
    by_node = np.argsort(nets.pin_node, kind="stable")
    start = np.searchsorted(nets.pin_node[by_node], np.arange(len(size) + 1))
    wiring = start, nets.pin_net[by_node], nets.start, nets.pin_node
    leaders, parent = np.unique(
        _join(random.permutation(len(size)), *wiring, xy, size, limit * LEEWAY, fading), return_inverse=True
    )
    return leaders, parent


@kernel
def _join(
    order: Ints,
    start: Ints,
    node_nets: Ints,
    net_start: Ints,
    pin_node: Ints,
    xy: Floats,
    size: Floats,
    limit: float,
    per_length: float,
) -> Ints:
    """First-choice clustering: each node that is still alone joins the cluster it is most tied to for its size."""
    count = len(order)
    leader, joined, size = np.arange(count), np.zeros(count, np.bool_), size.copy()
    ties, seen = np.zeros(count), np.empty(count + 1, np.int64)
    for node in order:
        found = 0
        for net in node_nets[start[node] : start[node if joined[node] else node + 1]]:
            degree = net_start[net + 1] - net_start[net]
            for other in pin_node[net_start[net] : net_start[net] + degree * (degree <= MOST_TELLING_PINS)]:
                if other < count and other != node:
                    seen[found], found = leader[other], found + (ties[leader[other]] == 0)
                    apart = abs(xy[node, 0] - xy[other, 0]) + abs(xy[node, 1] - xy[other, 1])
                    ties[leader[other]] += 1 / ((degree - 1) * (1 + per_length * apart))
        best, most = node, 0.0
        for other in seen[:found]:
            if size[node] + size[other] <= limit and ties[other] > most * np.sqrt(size[other]):
                best, most = other, ties[other] / np.sqrt(size[other])
            ties[other] = 0
        if best != node:
            leader[node], joined[best], size[best] = best, True, size[best] + size[node]
    return leader
