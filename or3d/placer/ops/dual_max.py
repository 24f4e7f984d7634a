"""The paper's Dual-Max wirelength. With z the probability of the top die, and c the die's extent on each axis:

    W = Σ_nets w · Σ_{α in (z, 1 - z)} Σ_axes [ LSE_i(α_i·x_i) + LSE_i(α_i·(c - x_i)) - c ]
    LSE_i(v_i) = log Σ_i exp(γ·v_i) / γ

A die with none of a net's pins scores -c on each axis, not 0. So this is a loss, and never a wirelength.
"""

import numpy as np
import torch
from torch import Tensor

from or3d.model.arrays import Floats, Ints
from or3d.placer.ops.nets import Hypergraph, like
from or3d.placer.ops.term import Term
from or3d.runtime.kernels.lanes import exp, load8, maximum, pack, store
from or3d.runtime.kernels.threads import kernel


class DualMax(Term):
    def __init__(self, nets: Hypergraph, extent: Floats) -> None:
        self.nets, self.extent = nets, np.asarray(extent, np.float32)

    def plain(self, xy: Tensor, z: Tensor, gamma: float) -> Tensor:
        pins, top, c = self.nets.pin_xy(xy), self.nets.at_pins(z)[:, None], like(self.extent, xy)
        mirrored = torch.cat([pins, c - pins], 1)
        maxima = self.nets.soft_max(torch.cat([top * mirrored, (1 - top) * mirrored], 1), gamma)
        return like(self.nets.weight, xy) @ (maxima.sum(1) - 2 * c.sum())

    def fused(self, xy: Floats, z: Floats, gamma: float) -> tuple[float, Floats, Floats]:
        nets = self.nets
        by_xy, by_z = np.empty_like(nets.pin_offset), np.empty(len(nets.pin_node), np.float32)
        value = nets.run(_piece, nets.pin_offset, nets.weight, xy, z, self.extent, np.float32(gamma), by_xy, by_z)
        return value, nets.onto_nodes(by_xy, len(z)), nets.onto_nodes(by_z, len(z))


@kernel
def _piece(
    first: int,
    last: int,
    start: Ints,
    node: Ints,
    offset: Floats,
    weight: Floats,
    xy: Floats,
    z: Floats,
    c: Floats,
    gamma: float,
    by_xy: Floats,
    by_z: Floats,
) -> float:
    value = 0.0
    longest = start[last] - start[last - 1] if last > first else 0
    mirrored, alpha, terms = np.empty((3, longest, 8), np.float32)
    for net in range(first, last):
        base, degree = np.uint64(start[net]), np.uint64(start[net + 1] - start[net])
        most = pack((0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)) - np.inf
        for k in range(degree):
            cell = np.uint32(node[base + k])
            x, y = xy[cell, 0] + offset[base + k, 0], xy[cell, 1] + offset[base + k, 1]
            top, bottom = z[cell], np.float32(1) - z[cell]
            m = pack((x, y, c[0] - x, c[1] - y, x, y, c[0] - x, c[1] - y))
            a = pack((top, top, top, top, bottom, bottom, bottom, bottom))
            store(mirrored, 8 * k, m)
            store(alpha, 8 * k, a)
            store(terms, 8 * k, m * a)
            most = maximum(most, m * a)
        total = most * 0.0
        for k in range(degree):
            e = exp((load8(terms, 8 * k) - most) * gamma)
            store(terms, 8 * k, e)
            total = total + e
        share = weight[net] / total
        for k in range(degree):
            softmax = load8(terms, 8 * k) * share
            d, dz = softmax * load8(alpha, 8 * k), softmax * load8(mirrored, 8 * k)
            by_xy[base + k, 0], by_xy[base + k, 1] = (d[0] - d[2]) + (d[4] - d[6]), (d[1] - d[3]) + (d[5] - d[7])
            by_z[base + k] = ((dz[0] - dz[4]) + (dz[1] - dz[5])) + ((dz[2] - dz[6]) + (dz[3] - dz[7]))
        maxima, product = -2.0 * (c[0] + c[1]), 1.0
        for lane in range(8):
            maxima, product = maxima + most[lane], product * total[lane]
        value += weight[net] * (maxima + np.log(product) / gamma)
    return value
