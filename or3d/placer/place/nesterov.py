"""Electrostatic global placement: minimise Σ terms + Σ_k λ_k·D_k over one position vector, raising each λ_k in turn."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Floats, Number
from or3d.model.stage.journal import Journal
from or3d.placer.place.nodes import Nodes, WireTerm
from or3d.runtime.kernels.threads import hot_kernel, run_all

#: The wirelength's smoothing at a density weight of 1, in cell sides. It shrinks with the clumps that still overlap.
SMOOTHING = 0.6
LEAST_SMOOTHING = 0.3
#: As a share of the core. With this much smoothing, wires act as springs and untangle the design.
MOST_SMOOTHING = 1 / 3
#: Past this density weight the coarse structure is settled...
SETTLED_WEIGHT = 1e-3
#: ...and the weight's growth is raised to this power.
SETTLED_GROWTH_POWER = 1.5
#: The step is this share of the inverse Lipschitz constant, which is only an estimate.
STEP_SHARE = 0.85
#: The step grows by at most this factor an iteration.
MOST_STEP_GROWTH = 1.5
MOST_STEP = 4.0
#: With no bound on Nesterov's momentum, the cells oscillate about the moving optimum.
MOST_INERTIA = 0.97
#: Below this many nodes, an iteration is shorter than the hand-over to another thread.
FEW_NODES = 4000
#: Spreading usually ends at a weight under 10. At this one the overflow has stalled, and the best state is taken.
MOST_WEIGHT = 300.0
#: Fillers need a few iterations to settle before the overflow means anything.
LEAST_ITERATIONS = 20
MOST_ITERATIONS = 6000
#: Weights that change do so below this overflow, and after this many iterations, in which the cells can answer.
RENEW_OVERFLOW = 0.8
RENEW_EVERY = 8

#: Called before each step with the position vector and the overflow. It may give the terms new weights, and returns
#: whether it did.
Reweight = Callable[[Floats, float], bool]


@dataclass(frozen=True)
class Schedule:
    weight: float  # the first λ, in units of a typical node's wire force over its charge and side
    growth: float  # of λ in each iteration
    overflow: float  # where to stop


class Spread(NamedTuple):
    centres: Floats  # of the nodes that move, field by field
    hpwl: float  # weighted, summed over the terms
    overflow: float


def cold_weight(cells: int) -> float:
    """Too low to pull a design apart. Its coarse structure forms near cells^(-3/2), and must not be rushed."""
    return 0.1 / max(cells, 1) ** 1.5


def now_and_then(renew: Callable[[Floats], object]) -> Reweight:
    """Renews the weights every few iterations, once the cells have spread enough for their wires to mean something."""
    turns = itertools.count(1)

    def reweight(xy: Floats, overflow: float) -> bool:
        if due := overflow < RENEW_OVERFLOW and next(turns) % RENEW_EVERY == 0:
            renew(xy)
        return due

    return reweight


def spread(
    nodes: Nodes, terms: Sequence[WireTerm], schedule: Schedule, journal: Journal, reweight: Reweight | None = None
) -> Spread:
    """The first term sets the scale of the density weights."""
    fields, descent = nodes.fields, _Nesterov(nodes, terms)
    unit = np.array([terms[0].mean_weight / field.cell_side**3 for field in fields])
    weight = np.full(len(fields), schedule.weight)
    best, best_hpwl, least = descent.ahead.copy(), 0.0, np.inf
    for iteration in range(MOST_ITERATIONS):
        lead = float(weight.max())  # a sparse field is done early, and its weight stays low
        smoothing = fields[0].cell_side * max(SMOOTHING / float(np.sqrt(lead)), LEAST_SMOOTHING)
        gamma = 1 / min(smoothing, MOST_SMOOTHING * float(nodes.extent.max()))
        hpwl, overflow = descent.evaluate(gamma)
        if not np.isfinite(hpwl + overflow.sum()):
            journal.warn("global placement diverged; going on from its best state")
            break
        if overflow.max() < 0.99 * least or overflow.max() <= schedule.overflow:
            least, best_hpwl, best[:] = overflow.max(), hpwl, descent.ahead
        done = np.log(lead / schedule.weight) / np.log(max(1 / schedule.weight, 2))
        journal.step(min(done, 0.99), hpwl=hpwl, overflow=overflow.max())
        if (overflow.max() <= schedule.overflow and iteration >= LEAST_ITERATIONS) or lead > MOST_WEIGHT:
            break
        if reweight and reweight(descent.ahead, float(overflow.max())):
            descent.renew_stiffness()
            descent.evaluate(gamma)
        descent.step(gamma, weight * unit)
        growth = schedule.growth ** (SETTLED_GROWTH_POWER if lead > SETTLED_WEIGHT else 1.0)
        weight *= np.where(overflow > schedule.overflow * 0.9, growth, 1.0)  # a field that is done waits for the others
    return Spread(nodes.centres(best), best_hpwl, least)


class _Nesterov:
    """Preconditioned Nesterov descent. Gradients are taken at `ahead`, which leads `position` by the momentum."""

    def __init__(self, nodes: Nodes, terms: Sequence[WireTerm]) -> None:
        self.nodes, self.terms = nodes, terms
        half = (np.vstack([field.size for field in nodes.fields]) / 2).astype(np.float32)
        self.bounds = np.hstack([half, (nodes.extent - half).astype(np.float32)])
        self.charge = np.concatenate([field.charge for field in nodes.fields]).astype(np.float32)
        self.ahead = np.vstack([*(field.start for field in nodes.fields), nodes.fixed]).astype(np.float32)
        self.position = np.clip(self.ahead[: len(half)], self.bounds[:, :2], self.bounds[:, 2:])
        self.ahead[: len(half)] = self.position
        self.before = self.position.copy()
        self.push, self.direction, self.direction_before = (np.zeros_like(self.position) for _ in range(3))
        self.rate, self.momentum = 0.1, 1.0
        self.renew_stiffness()

    def renew_stiffness(self) -> None:
        self.stiffness = reduce(np.add, (term.stiffness(len(self.ahead)) for term in self.terms))

    def evaluate(self, gamma: float) -> tuple[float, Floats]:
        """Fill in every gradient. Returns the weighted HPWL, and each field's overflow."""
        pairs = zip(self.nodes.fields, self.nodes.parts, strict=True)
        pushes = [partial(field.push, self.ahead[part], self.push[part]) for field, part in pairs]
        pulls = [task for term in self.terms for task in term.tasks(self.ahead, gamma)]
        results = run_all([*pushes, *pulls], small=len(self.ahead) < FEW_NODES)
        return sum(exact for _, exact in results[len(pushes) :]), np.array(results[: len(pushes)])

    def step(self, gamma: float, density_weight: Floats) -> None:
        pull = reduce(np.add, (term.gradient(len(self.ahead)) for term in self.terms))
        moved = turned = 0.0
        for part, strength in zip(self.nodes.parts, density_weight.astype(np.float32), strict=True):
            forces = pull[part], self.push[part], self.stiffness[part], self.charge[part]
            history = self.ahead[part], self.before[part], self.direction_before[part], self.direction[part]
            sums = _precondition(*forces, np.float32(gamma / 2), strength, *history)
            moved, turned = moved + sums[0], turned + sums[1]
        if self.momentum > 1 and turned > 0:  # the inverse of the Lipschitz constant, as the last step saw it
            self.rate = min(STEP_SHARE * float(np.sqrt(moved / turned)), MOST_STEP_GROWTH * self.rate, MOST_STEP)
        momentum = (1 + np.sqrt(4 * self.momentum**2 + 1)) / 2
        inertia = np.float32(min((self.momentum - 1) / momentum, MOST_INERTIA))
        _advance(self.position, self.ahead, self.before, self.direction, self.bounds, np.float32(self.rate), inertia)
        self.momentum, self.direction, self.direction_before = momentum, self.direction_before, self.direction


@hot_kernel
def _precondition(
    pull: Floats,
    push: Floats,
    stiffness: Floats,
    charge: Floats,
    gamma: Number,
    strength: float,
    ahead: Floats,
    before: Floats,
    step_before: Floats,
    step: Floats,
) -> tuple[float, float]:
    """Divide the gradient by the Hessian's diagonal. Return how far the nodes and their steps have changed, squared."""
    moved = turned = 0.0
    for node in range(len(step)):
        curvature = stiffness[node] * gamma + strength * charge[node]
        for axis in range(2):
            step[node, axis] = (pull[node, axis] + strength * push[node, axis]) / curvature
        dx, dy = ahead[node, 0] - before[node, 0], ahead[node, 1] - before[node, 1]
        gx, gy = step[node, 0] - step_before[node, 0], step[node, 1] - step_before[node, 1]
        moved += curvature * (dx * dx + dy * dy)
        turned += curvature * (gx * gx + gy * gy)
    return moved, turned


@hot_kernel
def _advance(
    position: Floats, ahead: Floats, before: Floats, step: Floats, bounds: Floats, rate: Number, inertia: Number
) -> None:
    for node in range(len(step)):
        for axis in range(2):
            low, high = bounds[node, axis], bounds[node, axis + 2]
            before[node, axis] = ahead[node, axis]
            new = min(max(ahead[node, axis] - rate * step[node, axis], low), high)
            ahead[node, axis] = min(max(new + inertia * (new - position[node, axis]), low), high)
            position[node, axis] = new
