"""The paper's cut loss. The weights w carry the HBTs' price and crowding.

C = Σ_nets w · (1 - LSEmin_i z_i) · LSEmax_i z_i = Σ_nets w · LSE_i(1 - z_i) · LSE_i(z_i)
"""

import numpy as np
import torch
from torch import Tensor

from or3d.lanes import exp, load4, maximum, pack, store
from or3d.model.arrays import Floats, Ints, Number
from or3d.ops.nets import Nets, like
from or3d.ops.term import Term
from or3d.parallel import inlined, kernel


class SoftCut(Term):
    def __init__(self, nets: Nets) -> None:
        self.nets = nets

    def plain(self, z: Tensor, weight: Floats, gamma: float) -> Tensor:
        top = self.nets.at_pins(z)
        maxima = self.nets.soft_max(torch.stack([top, 1 - top], 1), gamma)
        return like(weight, z) @ (maxima[:, 0] * maxima[:, 1])

    def fused(self, z: Floats, weight: Floats, gamma: float) -> tuple[float, Floats]:
        by_pin = np.empty(len(self.nets.pin_node), np.float32)
        value = self.nets.run(_piece, weight, z, np.float32(gamma), by_pin)
        return value, self.nets.onto_nodes(by_pin, len(z))


@inlined
def _pair(pin: Number, node: Ints, weight: float, z: Floats, gamma: float, by_pin: Floats) -> float:
    """Most nets have two pins. Their two soft maxima then share one exponential and one logarithm."""
    one, other = np.float32(1), pin + np.uint64(1)
    a, b = z[np.uint32(node[pin])], z[np.uint32(node[other])]
    e = exp(pack((-gamma * abs(a - b),)))[0]
    smoothing = np.log(one + e) / gamma
    some_top, some_bottom = max(a, b) + smoothing, one - min(a, b) + smoothing
    higher, lower = (some_bottom - e * some_top) * weight / (one + e), (e * some_bottom - some_top) * weight / (one + e)
    by_pin[pin], by_pin[other] = (higher, lower) if a > b else (lower, higher)
    return weight * some_top * some_bottom


@kernel
def _piece(
    first: int, last: int, start: Ints, node: Ints, weight: Floats, z: Floats, gamma: float, by_pin: Floats
) -> float:
    value = 0.0
    terms = np.empty((start[last] - start[last - 1] if last > first else 0, 4), np.float32)
    while first < last and start[first + 1] - start[first] == 2:
        value += _pair(np.uint64(start[first]), node, weight[first], z, gamma, by_pin)
        first += 1
    for net in range(first, last):
        base, degree = np.uint64(start[net]), np.uint64(start[net + 1] - start[net])
        most = total = pack((0.0, 0.0, 0.0, 0.0))
        for k in range(degree):
            top = z[np.uint32(node[base + k])]
            both = pack((top, np.float32(1) - top, 0.0, 0.0))
            store(terms, 4 * k, both)
            most = maximum(most, both)
        for k in range(degree):
            e = exp((load4(terms, 4 * k) - most) * gamma)
            store(terms, 4 * k, e)
            total = total + e
        some_top, some_bottom = most[0] + np.log(total[0]) / gamma, most[1] + np.log(total[1]) / gamma
        value += weight[net] * some_top * some_bottom
        share = pack((some_bottom, some_top, 0.0, 0.0)) * weight[net] / total
        for k in range(degree):
            slope = load4(terms, 4 * k) * share
            by_pin[base + k] = slope[0] - slope[1]
    return value
