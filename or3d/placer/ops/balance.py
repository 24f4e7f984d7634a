"""The paper's balance penalty, with a multiplier on each bin's area:

    A_top(g) = Σ_{i in g} a_top,i · z_i        A_bottom(g) = Σ_{i in g} a_bottom,i · (1 - z_i)
    B = Σ_g Σ_tiers [ λ · ReLU(A(g) - θ(g)) + μ(g) · A(g) ]

A cell lies in one bin of each of several grids. The global balance term is the grid with a single bin.
"""

import numpy as np
import torch
from torch import Tensor

from or3d.model.arrays import Floats, Ints
from or3d.placer.ops.nets import like
from or3d.placer.ops.term import Term
from or3d.runtime.kernels.threads import hot_kernel


class Balance(Term):
    def __init__(self, bins: Ints, area: Floats, capacity: Floats) -> None:
        """bins: (cells, grids). area: (cells, tier). capacity, which is θ: (bins, tier)."""
        self.bins = np.ascontiguousarray(bins, np.uint32)
        self.area, self.capacity = np.ascontiguousarray(area, np.float32), capacity.astype(np.float32)

    def plain(self, z: Tensor, weight: float, price: Floats) -> Tensor:
        share = like(self.area, z) * torch.stack([z, 1 - z], 1)
        load = z.new_zeros(self.capacity.shape)
        for grid in torch.as_tensor(self.bins.T.astype(np.int64), device=z.device):
            load = load.index_add(0, grid, share)
        return (weight * torch.relu(load - like(self.capacity, z)) + like(price, z) * load).sum()

    def fused(self, z: Floats, weight: float, price: Floats) -> tuple[float, Floats]:
        load, gradient = self.load(z), np.empty_like(z)
        excess = np.maximum(load - self.capacity, 0)
        _gather(self.bins, self.area, (weight * (excess > 0) + price).astype(np.float32), gradient)
        return float((weight * excess + price * load).sum()), gradient

    def load(self, z: Floats) -> Floats:
        """A: (bins, tier)"""
        load = np.zeros(self.capacity.shape)
        _deposit(self.bins, self.area, z, load)
        return load


@hot_kernel
def _deposit(bins: Ints, area: Floats, z: Floats, load: Floats) -> None:
    for cell in range(len(z)):
        top, bottom = area[cell, 0] * z[cell], area[cell, 1] * (np.float32(1) - z[cell])
        for grid in range(bins.shape[1]):
            load[bins[cell, grid], 0] += top
            load[bins[cell, grid], 1] += bottom


@hot_kernel
def _gather(bins: Ints, area: Floats, slope: Floats, gradient: Floats) -> None:
    for cell in range(len(gradient)):
        top = bottom = np.float32(0)
        for grid in range(bins.shape[1]):
            top, bottom = top + slope[bins[cell, grid], 0], bottom + slope[bins[cell, grid], 1]
        gradient[cell] = area[cell, 0] * top - area[cell, 1] * bottom
