"""The expected D2D wirelength and cut, when each cell is on top with probability z, independently.

With a net's pins sorted along an axis, and mixed(S) = 1 - Π_S z - Π_S (1 - z):

    E[length] = Σ_k (x_{k+1} - x_k) · (1 + mixed(pins 1..k) · mixed(pins k+1..n))
    P(cut)    = mixed(all pins)
    L = Σ_nets [ w · Σ_axes E[length] + price · P(cut) ]

A gap between pins is wired on both dies just when each side of it has pins on both. This is exact, with the HBT at
its best place, if no cell has two pins on one net.
"""

import numpy as np
from torch import Tensor

from or3d.model.arrays import Floats, Ints
from or3d.placer.ops.nets import Hypergraph, like
from or3d.placer.ops.term import Term
from or3d.runtime.kernels.threads import inlined, kernel

#: Probabilities are kept this far from 0 and 1 in products, which float64 then holds without denormals.
TINY = 1e-30


class ExpectedD2D(Term):
    def __init__(self, nets: Hypergraph) -> None:
        self.nets = nets
        # The kernel sorts by insertion from the order of its last call, which is nearly right.
        self._order = np.tile(np.arange(len(nets.pin_node), dtype=np.int32), (2, 1))

    def plain(self, xy: Tensor, z: Tensor, price: Floats) -> Tensor:
        nets, total = self.nets, xy.new_zeros(())
        pins, top = nets.pin_xy(xy), nets.at_pins(z)
        for degree, first, count in zip(*np.unique(nets.degree, return_index=True, return_counts=True), strict=True):
            these, their = slice(first, first + count), slice(nets.start[first], nets.start[first + count])
            along, order = pins[their].view(count, degree, 2).sort(dim=1, stable=True)
            p = top[their].view(count, degree, 1).expand(-1, -1, 2).gather(1, order)
            left, right = _mixed(p), _mixed(p.flip(1)).flip(1)
            length = (along.diff(dim=1) * (1 + left[:, :-1] * right[:, 1:])).sum((1, 2))
            total = total + like(nets.weight[these], z) @ length + like(price[these], z) @ left[:, -1, 0]
        return total

    def fused(self, xy: Floats, z: Floats, price: Floats) -> tuple[float, Floats, Floats]:
        nets = self.nets
        by_xy, by_z = np.empty_like(nets.pin_offset), np.empty(len(nets.pin_node), np.float32)
        value = nets.run(_piece, nets.pin_offset, nets.weight, price, xy, z, self._order, by_xy, by_z)
        return value, nets.onto_nodes(by_xy, len(z)), nets.onto_nodes(by_z, len(z))


def _mixed(p: Tensor) -> Tensor:
    return 1 - p.cumprod(1) - (1 - p).cumprod(1)


@inlined
def _sort(order: Ints, along: Floats, base: int, degree: int) -> None:
    for k in range(base + 1, base + degree):
        pin = order[k]
        while k > base and along[order[k - 1] - base] > along[pin - base]:
            order[k] = order[k - 1]
            k -= 1
        order[k] = pin


@inlined
def _axis(
    order: Ints,
    along: Floats,
    top: Floats,
    base: int,
    degree: int,
    weight: float,
    price: float,
    work: Floats,
    by_x: Floats,
    by_z: Floats,
) -> float:
    """One axis of one net. A sweep from the right leaves in `work` what the sweep from the left needs."""
    all_top = all_bottom = 1.0
    for k in range(degree):
        work[k, 0], work[k, 1] = all_top, all_bottom  # products over the pins before k
        p = top[order[base + k] - base]
        all_top, all_bottom = max(all_top * p, TINY), max(all_bottom * (1 - p), TINY)
    value = price * (1 - all_top - all_bottom)
    all_top = all_bottom = 1.0
    pull_top = pull_bottom = price  # -∂L/∂(product up to k), with everything to the right of k folded in
    wires_after = 0.0
    for k in range(degree - 1, -1, -1):
        pin = order[base + k]
        p = top[pin - base]
        by_z[pin] += pull_bottom * work[k, 1] - pull_top * work[k, 0]
        work[k, 2], work[k, 3] = all_top, all_bottom  # products over the pins after k
        all_top, all_bottom = max(all_top * p, TINY), max(all_bottom * (1 - p), TINY)
        gap = weight * (along[pin - base] - along[order[base + max(k - 1, 0)] - base])
        left, right = 1 - work[k, 0] - work[k, 1], 1 - all_top - all_bottom
        wires = 1 + left * right if k else 0.0
        value += gap * wires
        by_x[pin], wires_after = weight * (wires - wires_after), wires
        work[k, 4] = gap * left
        pull_top, pull_bottom = pull_top * p + gap * right, pull_bottom * (1 - p) + gap * right
    pull_top = pull_bottom = 0.0
    for k in range(degree):
        pin = order[base + k]
        pull_top, pull_bottom = pull_top + work[k, 4], pull_bottom + work[k, 4]
        by_z[pin] += pull_bottom * work[k, 3] - pull_top * work[k, 2]
        pull_top, pull_bottom = pull_top * top[pin - base], pull_bottom * (1 - top[pin - base])
    return value


@inlined
def _small(
    along: Floats, top: Floats, base: int, degree: int, weight: float, price: float, by_xy: Floats, by_z: Floats
) -> float:
    """A net of two or three pins, whose length does not depend on the tiers. Two pins count the last one twice."""
    last, value = degree - 1, 0.0
    for axis in range(2):
        a, b, c = along[axis, 0], along[axis, 1], along[axis, last]
        value += weight * (max(a, b, c) - min(a, b, c))
        highest = 0 if a > max(b, c) else 1 if b > c else last
        lowest = 0 if a <= min(b, c) else 1 if b <= c else last
        for k in range(degree):
            by_xy[base + k, axis] = weight * (np.float32(k == highest) - np.float32(k == lowest))
    # For three pins, mixed = a + b + c - ab - bc - ca.
    if degree == 2:
        by_z[base], by_z[base + 1] = price * (1 - 2 * top[1]), price * (1 - 2 * top[0])
        return value + price * (top[0] + top[1] - 2 * top[0] * top[1])
    a, b, c = top[0], top[1], top[2]
    by_z[base], by_z[base + 1], by_z[base + 2] = price * (1 - b - c), price * (1 - a - c), price * (1 - a - b)
    return value + price * (a + b + c - a * b - b * c - c * a)


@kernel
def _piece(
    first: int,
    last: int,
    start: Ints,
    node: Ints,
    offset: Floats,
    weight: Floats,
    price: Floats,
    xy: Floats,
    z: Floats,
    order: Ints,
    by_xy: Floats,
    by_z: Floats,
) -> float:
    longest = start[last] - start[last - 1] if last > first else 0
    scratch = np.empty((2, longest), np.float32), np.empty(longest), np.empty((longest, 5))
    return _nets(first, last, start, node, offset, weight, price, xy, z, order, by_xy, by_z, *scratch)


@inlined
def _nets(
    first: int,
    last: int,
    start: Ints,
    node: Ints,
    offset: Floats,
    weight: Floats,
    price: Floats,
    xy: Floats,
    z: Floats,
    order: Ints,
    by_xy: Floats,
    by_z: Floats,
    along: Floats,
    top: Floats,
    work: Floats,
) -> float:
    value = 0.0
    for net in range(first, last):
        base, degree = start[net], start[net + 1] - start[net]
        for k in range(degree):
            pin = np.uint32(base + k)
            cell = np.uint32(node[pin])
            along[0, k], along[1, k] = xy[cell, 0] + offset[pin, 0], xy[cell, 1] + offset[pin, 1]
            top[k], by_z[pin] = z[cell], 0
        if degree < 4:
            value += _small(along, top, base, degree, weight[net], price[net], by_xy, by_z)
            continue
        for axis in range(2):
            _sort(order[axis], along[axis], base, degree)
            value += _axis(
                order[axis], along[axis], top, base, degree, weight[net], price[net] / 2, work, by_xy[:, axis], by_z
            )
    return value
