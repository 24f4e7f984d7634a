"""The levels that the partitioner anneals in turn: clusters of near, tightly wired cells, down to single cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.placer.ops.clusters import GROWTH, first_choice, merged_nets
from or3d.placer.ops.nets import Hypergraph

#: A tie weakens by this much for each cluster width between its ends.
FADING = 0.3
#: The paper's authors leave out larger nets: they are cut whatever is done.
MOST_PINS = 100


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


def coarsen(finest: Level, largest: float, random: np.random.Generator) -> list[Level]:
    """Levels from the coarsest, whose clusters have up to `largest` average cells' area, to `finest`."""
    levels, unit = [finest], finest.area.mean()
    while (limit := min(largest, GROWTH ** len(levels))) >= 2:
        level = levels[-1]
        size = np.where(level.allowed.all(axis=0), level.area.mean(axis=1) / unit, np.inf)
        leaders, parent = first_choice(level.nets, level.xy, size, limit, FADING / np.sqrt(limit), random)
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
    merged = merged_nets(nets.pin_net, node, offset, nets.weight, MOST_PINS)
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
