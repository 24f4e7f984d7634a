"""The nets as the terms see them, and the sums over them that every term shares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from or3d.model.arrays import Floats, Ints
from or3d.runtime.kernels.threads import hot_kernel, run_all

#: Pins in one task: enough to outweigh handing it to a thread, few enough to share the work evenly.
PIECE_PINS = 24_000
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Hypergraph:
    """Nets of two pins or more, over nodes that are points: a pin lies at its node's centre plus its offset."""

    start: Ints  # (nets + 1,) int32
    pin_node: Ints  # (pins,) int32
    pin_offset: Floats  # (pins, 2) float32
    weight: Floats  # (nets,) float32
    source: Ints  # (nets,) the number that each had in `from_pins`

    @staticmethod
    def from_pins(
        pin_net: Ints, pin_node: Ints, offset: Floats, weight: Floats, most_pins: float = np.inf
    ) -> "Hypergraph":
        """Nets come out sorted by degree, which makes the kernels' loops predictable to the processor."""
        degree = np.bincount(pin_net, minlength=len(weight))
        source = np.flatnonzero((degree >= 2) & (degree <= most_pins))
        source = source[np.argsort(degree[source], kind="stable")]
        rank = np.full(len(weight), len(source))
        rank[source] = np.arange(len(source))
        start = np.concatenate([[0], np.cumsum(degree[source])]).astype(np.int32)
        pins = np.argsort(rank[pin_net], kind="stable")[: start[-1]]
        offset = np.ascontiguousarray(offset[pins], np.float32)
        return Hypergraph(start, pin_node[pins].astype(np.int32), offset, weight[source].astype(np.float32), source)

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def mean_weight(self) -> float:
        return float(self.weight.mean()) if self.weight.any() else 1.0

    @cached_property
    def degree(self) -> Ints:
        return np.diff(self.start)

    @cached_property
    def pin_net(self) -> Ints:
        return np.repeat(np.arange(len(self)), self.degree)

    @cached_property
    def pieces(self) -> list[tuple[int, int]]:
        """Ranges of nets with about the same number of pins."""
        count = max(2 * round(int(self.start[-1]) / (2 * PIECE_PINS)), 1)
        cuts = np.searchsorted(self.start, np.linspace(0, self.start[-1], count + 1))
        return [(int(first), int(last)) for first, last in pairwise(cuts)]

    def tasks(self, piece_kernel: Callable[..., Result], *args: Any) -> list[Callable[[], Result]]:
        return [partial(piece_kernel, first, last, self.start, self.pin_node, *args) for first, last in self.pieces]

    def run(self, piece_kernel: Callable[..., float], *args: Any) -> float:
        """Sum piece_kernel(first net, last net, start, pin_node, *args) over the pieces."""
        return float(sum(run_all(self.tasks(piece_kernel, *args))))

    def onto_nodes(self, by_pin: Floats, nodes: int) -> Floats:
        """Sum an array of shape (pins,) or (pins, 2) over each node's pins."""
        total = np.zeros((nodes, *by_pin.shape[1:]), np.float32)
        kind = np.float32 if by_pin.ndim == 1 else np.complex64  # a pair is summed in one step
        _scatter(self.pin_node, by_pin.view(kind).reshape(-1), total.view(kind).reshape(-1))
        return total

    def at_pins(self, by_node: Tensor) -> Tensor:
        return by_node.index_select(0, torch.as_tensor(self.pin_node, device=by_node.device).long())

    def pin_xy(self, xy: Tensor) -> Tensor:
        return self.at_pins(xy) + like(self.pin_offset, xy)

    def sum(self, by_pin: Tensor) -> Tensor:
        """(pins, k) to (nets, k)"""
        total = by_pin.new_zeros(len(self), by_pin.shape[1])
        return total.index_add(0, torch.as_tensor(self.pin_net, device=by_pin.device), by_pin)

    def shifted_exp(self, by_pin: Tensor) -> tuple[Tensor, Tensor]:
        """(exp(v - m) for each pin, m for each net), where m is the largest v on the net."""
        net = torch.as_tensor(self.pin_net, device=by_pin.device)
        most = by_pin.new_full((len(self), by_pin.shape[1]), -torch.inf)
        most = most.scatter_reduce(0, net[:, None].expand_as(by_pin), by_pin.detach(), "amax")
        return (by_pin - most.index_select(0, net)).exp(), most

    def soft_max(self, by_pin: Tensor, gamma: float) -> Tensor:
        """(pins, k) to (nets, k): log Σ exp(γ·v) / γ"""
        exps, most = self.shifted_exp(gamma * by_pin)
        return (self.sum(exps).log() + most) / gamma


def like(array: Any, tensor: Tensor) -> Tensor:
    return torch.as_tensor(array, dtype=tensor.dtype, device=tensor.device)


@hot_kernel
def _scatter(pin_node: Ints, by_pin: np.ndarray, total: np.ndarray) -> None:
    for pin in range(len(pin_node)):
        total[np.uint32(pin_node[pin])] += by_pin[pin]
