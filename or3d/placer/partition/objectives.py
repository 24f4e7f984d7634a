"""The two objectives of the partitioner: their wirelength and cut terms, and how each anneals the logits.

Lengths are in cell sides. `progress` runs from 0 to 1 on each level.
"""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from or3d.model.arrays import Floats
from or3d.placer.ops.cut import SoftCut
from or3d.placer.ops.dual_max import DualMax
from or3d.placer.ops.expected_d2d import ExpectedD2D
from or3d.placer.ops.nets import like
from or3d.placer.partition.clusters import Level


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

    #: Temperatures, in a node's couplings; tiers form at about 0.5. The coarsest level starts at this one.
    HOT = 1.0
    #: The finer levels start here, which keeps the coarser one's partition.
    WARM = 0.5
    #: The coarser levels end here, with room to change.
    COOL = 0.2
    #: The finest level ends here.
    COLD = 0.08
    RATE = 0.3
    momentum = 0.6

    def __init__(self, level: Level, coarsest: bool, finest: bool) -> None:
        self.term = ExpectedD2D(level.nets)
        self.weight, self.coupling = level.nets.mean_weight, level.coupling
        self.range = self.HOT if coarsest else self.WARM, self.COLD if finest else self.COOL

    def temperature(self, cut_price: float, progress: float) -> Floats:
        return self.coupling * np.float32((self.weight + cut_price) * _between(*self.range, progress))

    def probability(self, logits: Tensor, progress: float) -> Tensor:
        return logits.sigmoid()

    def loss(self, xy: Tensor, z: Tensor, price: Floats, progress: float) -> Tensor:
        return self.term(xy, z, price=price)

    def step(self, logits: Tensor, by_logit: Tensor, by_z: Tensor, temperature: Tensor, progress: float) -> Tensor:
        return self.RATE * (by_z / temperature + logits)


class DualMaxObjective:
    """Algorithm 1 of the paper: exploration with a scaled-down gradient, then Gumbel-Softmax convergence."""

    #: Ts / T: the share of the steps that explore.
    EXPLORATION = 0.25
    #: The first and last γ, for coordinates in half perimeters of the die.
    GAMMA = 5.0, 50.0
    #: The first and last τ of the Gumbel-Softmax.
    TAU = 1.0, 0.3
    #: s, which scales the gradient during exploration.
    EXPLORATION_SCALE = 0.1
    #: λc for a price of one cell side, in half perimeters.
    CUT_WEIGHT = 0.2
    #: The change of loss that is worth one logit, in half perimeters.
    LOGIT = 0.3
    RATE = 0.3
    momentum = 0.9

    def __init__(self, level: Level, extent: Floats, random: torch.Generator) -> None:
        self.wirelength, self.cut, self.random = DualMax(level.nets, extent), SoftCut(level.nets), random
        self.span = float(extent.sum())
        # Dual-Max charges every cut net the die's half perimeter, so that is the scale of all its gradients.
        self.scale = level.coupling * np.float32(self.span * level.nets.mean_weight * self.LOGIT)

    def temperature(self, cut_price: float, progress: float) -> Floats:
        return self.scale

    def probability(self, logits: Tensor, progress: float) -> Tensor:
        if progress < self.EXPLORATION:
            return logits.sigmoid()
        # Over two classes, the difference of the Gumbel samples is logistic noise.
        noise = like(torch.rand(logits.shape, generator=self.random).logit(1e-6), logits)
        tau = _between(*self.TAU, (progress - self.EXPLORATION) / (1 - self.EXPLORATION))
        return ((logits + noise) / tau).sigmoid()

    def loss(self, xy: Tensor, z: Tensor, price: Floats, progress: float) -> Tensor:
        gamma = _between(*self.GAMMA, progress)
        cut = self.cut(z, weight=price * np.float32(self.CUT_WEIGHT * self.span), gamma=gamma)
        return self.wirelength(xy, z, gamma=gamma / self.span) + cut

    def step(self, logits: Tensor, by_logit: Tensor, by_z: Tensor, temperature: Tensor, progress: float) -> Tensor:
        scaled = self.EXPLORATION_SCALE if progress < self.EXPLORATION else 1.0
        return self.RATE * scaled * by_logit / temperature
