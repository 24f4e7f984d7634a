"""The levels that the partitioner anneals in turn: clusters of near, tightly wired cells, down to single cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from or3d.kernels.threads import kernel
from or3d.model.arrays import Bools, Floats, Ints
from or3d.ops.nets import Hypergraph

#: Clusters grow by this factor from level to level.
GROWTH = 3.0
#: The largest may be this much over its level's size.
LEEWAY = 1.5
#: A tie weakens by this much for each cluster width between its ends.
FADING = 0.3
#: The paper's authors leave out larger nets: they are cut whatever is done.
MOST_PINS = 100
#: Nets larger than this say little about which cells belong together.
MOST_TELLING_PINS = 16


@dataclass(frozen=True, eq=False)
class Level:
    """Its nodes are `count` clusters of movable standard cells, then every other cell. Lengths are in cell sides."""

    nets: Hypergraph
    xy: Floats  # (nodes, 2)
    area: Floats  # (count, tier)
    allowed: Bools  # (tier, count)
    member: Ints  # (count,) one of the cluster's cells, numbered among the movable ones
    surcharge: Floats  # (nets,) what each pays for an HBT beyond the common price
    stiffness: Floats  # (nets,) its weight and price, over those of a plain net
    parent: Ints | None = None  # for each cluster of the level below, its cluster here

    @property
    def count(self) -> int:
        return len(self.area)

    @cached_property
    def coupling(self) -> Floats:
        """(count,) how strongly each cluster is tied to the rest, in nets of two or three pins."""
        nets = self.nets
        ties = nets.onto_nodes(
            (np.minimum(1, 3 / nets.degree) * self.stiffness).astype(np.float32)[nets.pin_net], len(self.xy)
        )
        return np.maximum(ties[: self.count], 1)


def merged_nets(pin_net: Ints, pin_node: Ints, offset: Floats, weight: Floats, nodes: int) -> Hypergraph:
    """Nets with one pin for each node that they touch, at the mean of that node's pins."""
    pairs, pin = np.unique(pin_net.astype(np.int64) * nodes + pin_node, return_inverse=True)
    mean = np.stack([np.bincount(pin, along) for along in offset.T], axis=1) / np.bincount(pin)[:, None]
    return Hypergraph.from_pins(pairs // nodes, pairs % nodes, mean, weight, MOST_PINS)


def coarsen(finest: Level, largest: float, random: np.random.Generator) -> list[Level]:
    """Levels from the coarsest, whose clusters have up to `largest` average cells' area, to `finest`."""
    levels, unit = [finest], finest.area.mean()
    while (limit := min(largest, GROWTH ** len(levels))) >= 2:
        level, nets = levels[-1], levels[-1].nets
        by_node = np.argsort(nets.pin_node, kind="stable")
        start = np.searchsorted(nets.pin_node[by_node], np.arange(level.count + 1))
        size = np.where(level.allowed.all(axis=0), level.area.mean(axis=1) / unit, np.inf)
        leader = _join(
            random.permutation(level.count),
            start,
            nets.pin_net[by_node],
            nets.start,
            nets.pin_node,
            level.xy,
            size,
            limit * LEEWAY,
            FADING / np.sqrt(limit),
        )
        leaders, parent = np.unique(leader, return_inverse=True)
        if len(leaders) > 0.85 * level.count:
            break
        levels.append(_contract(level, leaders, parent))
    return levels[::-1]


def _contract(level: Level, leaders: Ints, parent: Ints) -> Level:
    def summed(values: Floats) -> Floats:
        return np.stack([np.bincount(parent, column) for column in values.T], axis=1)

    nets, others = level.nets, level.xy[level.count :]
    xy = np.vstack([summed(level.xy[: level.count]) / np.bincount(parent)[:, None], others])
    node = np.concatenate([parent, len(leaders) + np.arange(len(others))])[nets.pin_node]
    offset = level.xy[nets.pin_node] + nets.pin_offset - xy[node]
    merged = merged_nets(nets.pin_net, node, offset, nets.weight, len(xy))
    return Level(
        merged,
        xy,
        summed(level.area),
        level.allowed[:, leaders],
        level.member[leaders],
        level.surcharge[merged.source],
        level.stiffness[merged.source],
        parent,
    )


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
