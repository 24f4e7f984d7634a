"""Electrostatic density: nodes are charged boxes, and the penalty is the field's energy.

    ρ(bin) = background + Σ_i q_i · s_i(bin) / bin area      -∇²φ = ρ - mean ρ, with no flux through the edge
    D = ½ · Σ_bins ρ·φ · bin area

s_i is the mean over box i of the bin's tent function, which is 1 at the bin's centre and 0 at its neighbours'.
Tents make D smooth in the positions, so its gradient is exact, and costs one transform less than ePlace's field.
"""

from functools import partial

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from or3d.model.arrays import Floats, Number
from or3d.placer.ops.nets import like
from or3d.placer.ops.term import Term
from or3d.runtime.kernels.lanes import Lanes, load4, maximum, minimum, pack, store, sum4
from or3d.runtime.kernels.threads import hot_kernel, inlined, run_all

#: Bins added on each side of the kernels' maps: one that the tents reach, and three for the last vector.
LOW_PAD, HIGH_PAD = 1, 4
#: Nodes in one task of the gradient.
PIECE_NODES = 12_000


class Density(Term):
    """Over the region from (0, 0) to `extent`, which must hold every box."""

    def __init__(self, size: Floats, charge: Floats, extent: Floats, background: Floats) -> None:
        self.background = background.astype(np.float32)
        self.bin = np.asarray(extent, np.float64) / background.shape
        self.per_x, self.per_y = (1 / self.bin).astype(np.float32)
        self.half = np.ascontiguousarray(size / 2 / self.bin, np.float32)
        self.height = (charge / self.bin.prod() / (4 * self.half.prod(axis=1))).astype(np.float32)
        waves = [(np.pi * np.arange(count) / span) ** 2 for count, span in zip(background.shape, extent, strict=True)]
        squared = waves[0][:, None] + waves[1]
        squared[0, 0] = np.inf
        self.green = (1 / squared).astype(np.float32)

    def plain(self, xy: Tensor) -> Tensor:
        shape = self.background.shape
        centre, half = xy / like(self.bin, xy) - 0.5, like(self.half, xy)
        rho = like(self.background, xy).flatten()
        reach = np.ceil(np.log2(np.ceil(2 * self.half) + 2)).astype(int)  # boxes of a like size share a stencil
        for stencil in np.unique(reach, axis=0):
            some = torch.as_tensor(np.flatnonzero((reach == stencil).all(axis=1)), device=xy.device)
            low, high = (centre - half)[some], (centre + half)[some]
            bins = [low[:, [k]].detach().floor() + like(np.arange(2 ** stencil[k]), xy) for k in range(2)]
            sx, sy = (_tent_area(high[:, [k]] - bins[k]) - _tent_area(low[:, [k]] - bins[k]) for k in range(2))
            bx, by = (bins[k].clamp(0, shape[k] - 1).long() for k in range(2))
            load = (like(self.height, xy)[some, None] * sx)[:, :, None] * sy[:, None, :]
            rho = rho.index_add(0, (bx[:, :, None] * shape[1] + by[:, None, :]).flatten(), load.flatten())
        cx, cy = (like(scipy.fft.dct(np.eye(count), norm="ortho", axis=0), xy) for count in shape)
        return 0.5 * self.bin.prod() * ((cx @ rho.view(shape) @ cy.T) ** 2 * like(self.green, xy)).sum()

    def fused(self, xy: Floats) -> tuple[float, Floats]:
        half = len(xy) // 2
        loads = run_all([lambda: self.load(xy, 0, half), lambda: self.load(xy, half, len(xy))], half < PIECE_NODES)
        rho = self.background + loads[0] + loads[1]
        potential, gradient = self.potential(rho), np.empty_like(xy)
        self.gradient(xy, potential, gradient)
        return 0.5 * self.bin.prod() * float((rho * potential).sum(dtype=np.float64)), gradient

    def load(self, xy: Floats, first: int, last: int) -> Floats:
        """The density that nodes first to last - 1 add to each bin."""
        padded = np.zeros([count + LOW_PAD + HIGH_PAD for count in self.background.shape], np.float32)
        _deposit(first, last, xy, self.half, self.height, self.per_x, self.per_y, padded)
        return padded[LOW_PAD:-HIGH_PAD, LOW_PAD:-HIGH_PAD]

    def potential(self, rho: Floats) -> Floats:
        spectrum = scipy.fft.dctn(rho)
        spectrum *= self.green
        return scipy.fft.idctn(spectrum, overwrite_x=True)

    def gradient(self, xy: Floats, potential: Floats, out: Floats) -> None:
        padded = np.empty([count + LOW_PAD + HIGH_PAD for count in potential.shape], np.float32)
        _pad(potential, padded)
        args = (xy, self.half, self.height, self.per_x, self.per_y, padded, out)
        pieces = range(0, len(xy), PIECE_NODES)
        run_all([partial(_gather, first, min(first + PIECE_NODES, len(xy)), *args) for first in pieces])


def _tent_area(t: Tensor) -> Tensor:
    t = t.clamp(-1, 1)
    return t - t * t.abs() / 2


@inlined
def _tents(low: float, high: float, first: int) -> tuple[Lanes, Lanes]:
    """For four bins from `first`: the area of each tent between low and high, and its slope as both move."""
    bins = pack((0.0, 1.0, 2.0, 3.0)) + first
    a, b = minimum(maximum(low - bins, -1.0), 1.0), minimum(maximum(high - bins, -1.0), 1.0)
    size_a, size_b = maximum(a, 0.0 - a), maximum(b, 0.0 - b)
    return (b - a) + (a * size_a - b * size_b) * 0.5, size_a - size_b


@inlined
def _reach(centre: float, half: float, bins: int) -> tuple[Number, Number, Number, Number]:
    """A box's ends in the padded map, and the first and last bins whose tents it touches."""
    low, high = centre + np.float32(LOW_PAD - 0.5) - half, centre + np.float32(LOW_PAD - 0.5) + half
    return low, high, max(np.int32(low), 0), min(np.int32(high) + 1, bins - HIGH_PAD)


@hot_kernel
def _deposit(
    first: int, last: int, xy: Floats, half: Floats, height: Floats, per_x: float, per_y: float, rho: Floats
) -> None:
    columns, rows = rho.shape
    for node in range(np.uint64(first), np.uint64(last)):
        x0, x1, i0, i1 = _reach(xy[node, 0] * per_x, half[node, 0], columns)
        y0, y1, j0, j1 = _reach(xy[node, 1] * per_y, half[node, 1], rows)
        for j in range(j0, j1 + 1, 4):
            sy = _tents(y0, y1, j)[0] * height[node]
            for i in range(i0, i1 + 1, 4):
                sx = _tents(x0, x1, i)[0]
                for k in range(4):
                    at = (i + k) * rows + j
                    store(rho, at, load4(rho, at) + sy * sx[k])
    for j in range(rows):  # what fell beyond the edge belongs to the edge
        rho[LOW_PAD, j] += rho[0, j]
        rho[columns - HIGH_PAD - 1, j] += rho[columns - HIGH_PAD, j]
    for i in range(columns):
        rho[i, LOW_PAD] += rho[i, 0]
        rho[i, rows - HIGH_PAD - 1] += rho[i, rows - HIGH_PAD]


@hot_kernel
def _pad(potential: Floats, padded: Floats) -> None:
    columns, rows = potential.shape
    for i in range(padded.shape[0]):
        for j in range(padded.shape[1]):
            padded[i, j] = potential[min(max(i - LOW_PAD, 0), columns - 1), min(max(j - LOW_PAD, 0), rows - 1)]


@hot_kernel
def _gather(
    first: int,
    last: int,
    xy: Floats,
    half: Floats,
    height: Floats,
    per_x: float,
    per_y: float,
    phi: Floats,
    out: Floats,
) -> None:
    columns, rows = phi.shape
    for node in range(np.uint64(first), np.uint64(last)):
        x0, x1, i0, i1 = _reach(xy[node, 0] * per_x, half[node, 0], columns)
        y0, y1, j0, j1 = _reach(xy[node, 1] * per_y, half[node, 1], rows)
        along_x = along_y = pack((0.0, 0.0, 0.0, 0.0))
        level = phi[i0, j0]  # the slopes sum to zero, so this changes nothing but the rounding
        for j in range(j0, j1 + 1, 4):
            sy, slope_y = _tents(y0, y1, j)
            for i in range(i0, i1 + 1, 4):
                sx, slope_x = _tents(x0, x1, i)
                for k in range(4):
                    column = load4(phi, (i + k) * rows + j) - level
                    along_x, along_y = along_x + column * sy * slope_x[k], along_y + column * slope_y * sx[k]
        out[node, 0], out[node, 1] = sum4(along_x) * height[node] / per_y, sum4(along_y) * height[node] / per_x
