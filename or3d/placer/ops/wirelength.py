"""Weighted-average wirelength, the smooth HPWL of global placement.

W = Σ_nets w · Σ_{v in (x, y, -x, -y)}  Σ_i v_i·exp(γ·v_i) / Σ_i exp(γ·v_i)
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from or3d.model.arrays import Floats, Ints
from or3d.placer.ops.nets import Hypergraph, like
from or3d.placer.ops.term import Term
from or3d.runtime.kernels.lanes import exp, load4, maximum, pack, store, sum4
from or3d.runtime.kernels.threads import kernel, run_all


class Wirelength(Term):
    def __init__(self, nets: Hypergraph) -> None:
        self.nets = nets
        self.by_pin = np.empty_like(nets.pin_offset)

    def plain(self, xy: Tensor, gamma: float) -> Tensor:
        pins = self.nets.pin_xy(xy)
        v = torch.cat([pins, -pins], 1)
        exps, _ = self.nets.shifted_exp(gamma * v)
        return like(self.nets.weight, xy) @ (self.nets.sum(v * exps) / self.nets.sum(exps)).sum(1)

    def fused(self, xy: Floats, gamma: float) -> tuple[float, Floats]:
        value = sum(smooth for smooth, _ in run_all(self.tasks(xy, gamma)))
        return value, self.gradient(len(xy))

    def tasks(self, xy: Floats, gamma: float) -> list[Callable[[], tuple[float, float]]]:
        """Each fills its share of `by_pin` with the gradient, and returns its smooth and exact lengths."""
        return self.nets.tasks(_piece, self.nets.pin_offset, self.nets.weight, xy, np.float32(gamma), self.by_pin)

    def gradient(self, nodes: int) -> Floats:
        return self.nets.onto_nodes(self.by_pin, nodes)

    def stiffness(self, nodes: int) -> Floats:
        nets = self.nets
        return nets.onto_nodes((2 * nets.weight / nets.degree).astype(np.float32)[nets.pin_net], nodes)

    @property
    def mean_weight(self) -> float:
        return self.nets.mean_weight

    def reweight(self, weight: Floats) -> None:
        """`weight` is by the numbers that the nets had in `Hypergraph.from_pins`."""
        self.nets.weight[:] = weight[self.nets.source]


@kernel
def _piece(
    first: int,
    last: int,
    start: Ints,
    node: Ints,
    offset: Floats,
    weight: Floats,
    xy: Floats,
    gamma: float,
    by_pin: Floats,
) -> tuple[float, float]:
    smooth = exact = 0.0
    longest = start[last] - start[last - 1] if last > first else 0
    coords, exps = np.empty((longest, 4), np.float32), np.empty((longest, 4), np.float32)
    for net in range(first, last):
        base, degree = np.uint64(start[net]), np.uint64(start[net + 1] - start[net])
        most = pack((-np.inf, -np.inf, -np.inf, -np.inf))
        for k in range(degree):
            cell = np.uint32(node[base + k])
            x, y = xy[cell, 0] + offset[base + k, 0], xy[cell, 1] + offset[base + k, 1]
            v = pack((x, y, -x, -y))
            store(coords, 4 * k, v)
            most = maximum(most, v)
        total = moment = pack((0.0, 0.0, 0.0, 0.0))
        for k in range(degree):
            below = load4(coords, 4 * k) - most
            e = exp(below * gamma)
            store(exps, 4 * k, e)
            total, moment = total + e, moment + e * below
        share = 1.0 / total
        mean = moment * share
        for k in range(degree):
            slope = load4(exps, 4 * k) * share * (1.0 + (load4(coords, 4 * k) - most - mean) * gamma) * weight[net]
            by_pin[base + k, 0], by_pin[base + k, 1] = slope[0] - slope[2], slope[1] - slope[3]
        length = (most[0] + most[2]) + (most[1] + most[3])
        exact += weight[net] * length
        smooth += weight[net] * (length + sum4(mean))
    return smooth, exact
