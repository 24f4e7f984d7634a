"""The two objectives of the partitioner: their wirelength and cut terms, and how each anneals the logits.

Lengths are in cell pitches. `progress` runs from 0 to 1 on each level.
"""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from or3d.model.arrays import Floats
from or3d.ops.cut import SoftCut
from or3d.ops.dual_max import DualMax
from or3d.ops.expected_d2d import ExpectedD2D
from or3d.ops.nets import like
from or3d.partition.clusters import Level


def _between(first: float, last: float, progress: float) -> float:
    return float(first * (last / first) ** progress)


class Objective(Protocol):
    momentum: float

    def temperature(self, cut_price: float, progress: float) -> Floats:
        """For each node, the change of loss that is worth one logit. The balance terms are weighted against it."""

    def probability(self, logits: Tensor, progress: float) -> Tensor:
        """z"""

    def loss(self, xy: Tensor, z: Tensor, price: Floats, progress: float) -> Tensor:
        """W + λc·C, where `price` is each net's λc·w."""

    def step(self, logits: Tensor, by_logit: Tensor, by_z: Tensor, temperature: Tensor, progress: float) -> Tensor:
        """What to take off the logits, given the whole loss's gradients."""


class ExpectedD2DObjective:
    """Mean-field annealing: natural-gradient descent on the loss less temperature times entropy."""

    def __init__(self, level: Level, coarsest: bool, finest: bool) -> None:
        self.term, self.momentum = ExpectedD2D(level.nets), 0.6
        self.weight, self.coupling = level.nets.mean_weight, level.coupling ** np.float32(1.0)
        self.range = 1.0 if coarsest else 0.5, 0.08 if finest else 0.2

    def temperature(self, cut_price: float, progress: float) -> Floats:
        return self.coupling * np.float32((1.0 * self.weight + cut_price) * _between(*self.range, progress))

    def probability(self, logits: Tensor, progress: float) -> Tensor:
        return logits.sigmoid()

    def loss(self, xy: Tensor, z: Tensor, price: Floats, progress: float) -> Tensor:
        return self.term(xy, z, price=price)

    def step(self, logits: Tensor, by_logit: Tensor, by_z: Tensor, temperature: Tensor, progress: float) -> Tensor:
        return 0.3 * (by_z / temperature + logits)


class DualMaxObjective:
    """Algorithm 1 of the paper: exploration with a scaled-down gradient, then Gumbel-Softmax convergence."""

    #: The paper's Ts / T, its range of γ, and its first τ.
    EXPLORATION, GAMMA, TAU = 0.25, (5.0, 50.0), 1.0

    def __init__(self, level: Level, extent: Floats, random: torch.Generator) -> None:
        self.wirelength, self.cut, self.random = DualMax(level.nets, extent), SoftCut(level.nets), random
        self.momentum, self.span = 0.9, float(extent.sum())
        # Dual-Max charges every cut net the die's half perimeter, so that is the scale of all its gradients.
        self.scale = level.coupling * np.float32(self.span * level.nets.mean_weight * 0.3)

    def temperature(self, cut_price: float, progress: float) -> Floats:
        return self.scale

    def probability(self, logits: Tensor, progress: float) -> Tensor:
        if progress < self.EXPLORATION:
            return logits.sigmoid()
        # Over two classes, the difference of the Gumbel samples is logistic noise.
        noise = like(torch.rand(logits.shape, generator=self.random).logit(1e-6), logits)
        tau = _between(self.TAU, 0.3, (progress - self.EXPLORATION) / (1 - self.EXPLORATION))
        return ((logits + noise) / tau).sigmoid()

    def loss(self, xy: Tensor, z: Tensor, price: Floats, progress: float) -> Tensor:
        gamma = _between(*self.GAMMA, progress)
        cut = self.cut(z, weight=price * np.float32(0.2 * self.span), gamma=gamma)
        return self.wirelength(xy, z, gamma=gamma * 1.0 / self.span) + cut

    def step(self, logits: Tensor, by_logit: Tensor, by_z: Tensor, temperature: Tensor, progress: float) -> Tensor:
        scaled = 0.1 if progress < self.EXPLORATION else 1.0
        return 0.3 * scaled * by_logit / temperature
