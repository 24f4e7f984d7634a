"""The two objectives of the partitioner: their wirelength and cut terms, and how each anneals the logits.

Lengths are in cell pitches. `progress` runs from 0 to 1.
"""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from or3d.model.arrays import Floats
from or3d.ops.cut import SoftCut
from or3d.ops.dual_max import DualMax
from or3d.ops.expected_d2d import ExpectedD2D
from or3d.ops.nets import Nets, like


def _between(first: float, last: float, progress: float) -> float:
    return float(first * (last / first) ** min(max(progress, 0), 1))


class Objective(Protocol):
    momentum: float

    def temperature(self, progress: float) -> float:
        """The change of loss that is worth one logit. The balance terms are weighted against it."""

    def probability(self, logits: Tensor, progress: float) -> Tensor:
        """z"""

    def loss(self, xy: Tensor, z: Tensor, price: Floats, progress: float) -> Tensor:
        """W + λc·C, where `price` is each net's λc·w."""

    def step(self, logits: Tensor, by_logit: Tensor, by_z: Tensor, progress: float) -> Tensor:
        """What to take off the logits, given the whole loss's gradients."""


class ExpectedD2DObjective:
    """Mean-field annealing: natural-gradient descent on the loss less temperature times entropy."""

    def __init__(self, nets: Nets, price: float) -> None:
        self.term = ExpectedD2D(nets)
        self.momentum = 0.6
        self.scale = float(nets.weight.mean()) * 1.0 + price

    def temperature(self, progress: float) -> float:
        return self.scale * _between(1.0, 0.1, progress)

    def probability(self, logits: Tensor, progress: float) -> Tensor:
        return logits.sigmoid()

    def loss(self, xy: Tensor, z: Tensor, price: Floats, progress: float) -> Tensor:
        return self.term(xy, z, price=price)

    def step(self, logits: Tensor, by_logit: Tensor, by_z: Tensor, progress: float) -> Tensor:
        return 0.3 * (by_z / self.temperature(progress) + logits)


class DualMaxObjective:
    """Algorithm 1 of the paper: exploration with a scaled-down gradient, then Gumbel-Softmax convergence."""

    #: The paper's Ts / T, its range of γ, and its first τ.
    EXPLORATION, GAMMA, TAU = 0.25, (5.0, 50.0), 1.0

    def __init__(self, nets: Nets, extent: Floats, cells: int, random: torch.Generator) -> None:
        self.wirelength, self.cut, self.random = DualMax(nets, extent), SoftCut(nets), random
        self.momentum = 0.9
        # Dual-Max charges every cut net the die's half perimeter, so that is the scale of all its gradients.
        self.scale = float(extent.sum() * nets.weight.mean())
        self.span = float(extent.sum())
        self.pins = np.maximum(np.bincount(nets.pin_node, minlength=cells), 1).astype(np.float32)

    def temperature(self, progress: float) -> float:
        return self.scale * 0.1

    def probability(self, logits: Tensor, progress: float) -> Tensor:
        if progress < self.EXPLORATION:
            return logits.sigmoid()
        # Over two classes, the difference of the Gumbel samples is logistic noise.
        noise = torch.rand(logits.shape, generator=self.random).logit(1e-6).to(logits.device)
        tau = _between(self.TAU, 0.3, (progress - self.EXPLORATION) / (1 - self.EXPLORATION))
        return ((logits + noise) / tau).sigmoid()

    def loss(self, xy: Tensor, z: Tensor, price: Floats, progress: float) -> Tensor:
        gamma = _between(*self.GAMMA, progress)
        cut = self.cut(z, weight=price * np.float32(1.0 * self.span), gamma=gamma)
        return self.wirelength(xy, z, gamma=gamma * 1.0 / self.span) + cut

    def step(self, logits: Tensor, by_logit: Tensor, by_z: Tensor, progress: float) -> Tensor:
        scaled = 0.1 if progress < self.EXPLORATION else 1.0
        return 2.0 * scaled * by_logit / (self.scale * like(self.pins, logits))
