"""The one position vector of global placement, and the terms that pull on it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from or3d.model.arrays import Floats
from or3d.placer.ops.nets import Hypergraph
from or3d.placer.ops.wirelength import Wirelength
from or3d.placer.place.field import Field


class WireTerm(Protocol):
    """A smooth length over the position vector. `ops.wirelength.Wirelength` is one."""

    @property
    def mean_weight(self) -> float: ...

    def tasks(self, xy: Floats, gamma: float) -> list[Callable[[], tuple[float, float]]]:
        """Work for the threads. Each task returns its share of the smooth length and of the exact one."""

    def gradient(self, nodes: int) -> Floats:
        """(nodes, 2), once the tasks have run"""

    def stiffness(self, nodes: int) -> Floats:
        """(nodes,) the Hessian's diagonal, over γ / 2"""


class Nodes:
    """The vector holds each field's nodes and then its fillers, and last the nodes that are fixed."""

    def __init__(self, fields: Sequence[Field], fixed: Floats, extent: Floats) -> None:
        self.fields, self.fixed, self.extent = fields, fixed, extent
        ends = np.cumsum([len(field.start) for field in fields])
        self.parts = [slice(end - len(field.start), end) for field, end in zip(fields, ends, strict=True)]
        self._moving = np.concatenate([p.start + np.arange(f.count) for f, p in zip(fields, self.parts, strict=True)])
        self._index = np.concatenate([self._moving, ends[-1] + np.arange(len(fixed))]).astype(np.int32)

    def wirelength(self, nets: Hypergraph) -> Wirelength:
        """The term for nets that number the fields' nodes and then the fixed ones, with no regard to fillers."""
        return Wirelength(replace(nets, pin_node=self._index[nets.pin_node]))

    def centres(self, xy: Floats) -> Floats:
        """The fields' nodes in a position vector."""
        return xy[self._moving].astype(np.float64)
