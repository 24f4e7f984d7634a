"""The paper's cut loss. The weights w carry the HBTs' price and crowding.

C = Σ_nets w · (1 - LSEmin_i z_i) · LSEmax_i z_i = Σ_nets w · LSE_i(1 - z_i) · LSE_i(z_i)
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from or3d.model.arrays import Floats, Ints
from or3d.placer.ops.nets import Hypergraph, like
from or3d.placer.ops.term import Term
from or3d.runtime.kernels.threads import hot_kernel

#: The kernel shifts every exponent by γ/2, and not by its net's largest. Up to this γ they stay within float32.
SHARPEST = 100.0


class SoftCut(Term):
    def __init__(self, nets: Hypergraph) -> None:
        self.nets = nets

    def __call__(self, *inputs: Tensor, **constants: Any) -> Tensor:
        if constants["gamma"] > SHARPEST:
            return self.plain(inputs[0], **constants)
        return super().__call__(*inputs, **constants)

    def plain(self, z: Tensor, weight: Floats, gamma: float) -> Tensor:
        top = self.nets.at_pins(z)
        maxima = self.nets.soft_max(torch.stack([top, 1 - top], 1), gamma)
        return like(weight, z) @ (maxima[:, 0] * maxima[:, 1])

    def fused(self, z: Floats, weight: Floats, gamma: float) -> tuple[float, Floats]:
        """With one shift for all nets, an exponential is needed for each node, and not for each pin."""
        nets, sharpness = self.nets, np.float32(gamma)
        top = np.exp((z - np.float32(0.5)) * sharpness)
        bottom, sums, gradient = 1 / top, np.empty((2, len(nets)), np.float32), np.zeros_like(z)
        _sum(nets.start, nets.pin_node, top, bottom, sums)
        maxima = np.log(sums) / sharpness + np.float32(0.5)
        _slope(nets.start, nets.pin_node, top, bottom, maxima[::-1] * weight / sums, gradient)
        return float((weight * maxima[0] * maxima[1]).sum()), gradient


@hot_kernel
def _sum(start: Ints, node: Ints, top: Floats, bottom: Floats, sums: Floats) -> None:
    for net in range(len(start) - 1):
        on_top = on_bottom = np.float32(0)
        for pin in range(np.uint32(start[net]), np.uint32(start[net + 1])):
            own = np.uint32(node[pin])
            on_top, on_bottom = on_top + top[own], on_bottom + bottom[own]
        sums[0, net], sums[1, net] = on_top, on_bottom


@hot_kernel
def _slope(start: Ints, node: Ints, top: Floats, bottom: Floats, by_sum: Floats, gradient: Floats) -> None:
    for net in range(len(start) - 1):
        up, down = by_sum[0, net], by_sum[1, net]
        for pin in range(np.uint32(start[net]), np.uint32(start[net + 1])):
            own = np.uint32(node[pin])
            gradient[own] += up * top[own] - down * bottom[own]
