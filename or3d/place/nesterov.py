"""Electrostatic global placement: minimise W + Σ_k λ_k·D_k over one position vector, raising each λ_k in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from or3d.journal import Journal
from or3d.model.arrays import Floats, Number
from or3d.ops.nets import Nets
from or3d.ops.wirelength import Wirelength
from or3d.parallel import hot_kernel, run_all
from or3d.place.layer import Layer

#: The wirelength's smoothing, in pitches: at weight 1, and at least. It shrinks with the clumps of cells that
#: still overlap. At most it is a share of the core, where wires act as springs and untangle the design.
SMOOTHING, LEAST_SMOOTHING, MOST_SMOOTHING = 0.6, 0.3, 1 / 3
#: Past this weight the coarse structure is settled, and the weight may grow this much faster (as a power).
SETTLED_WEIGHT, HASTE = 1e-3, 1.5
#: The step is this share of its estimate, grows by at most this factor an iteration, and has this bound.
CAUTION, RATE_GROWTH, MOST_RATE = 0.85, 1.5, 4.0
#: With no bound on Nesterov's momentum, the cells swing about the moving optimum.
MOST_INERTIA = 0.97
#: Below this many nodes, an iteration is shorter than the hand-over to another thread.
FEW_NODES = 4000
#: Spreading usually ends at a weight under 10. At this one the overflow has stalled, and the best state is taken.
MOST_WEIGHT = 300.0
#: Fillers need a few iterations to settle before the overflow means anything.
LEAST_ITERATIONS, MOST_ITERATIONS = 20, 6000


@dataclass(frozen=True)
class Schedule:
    weight: float  # the first λ, in units of a typical node's wire force over its charge and pitch
    growth: float  # of λ in each iteration
    overflow: float  # where to stop


def cold_weight(cells: int) -> float:
    """Too low to pull a design apart. Its coarse structure forms near cells^(-3/2), and must not be rushed."""
    return 0.1 / max(cells, 1) ** 1.5


def spread(
    layers: Sequence[Layer], fixed: Floats, nets: Nets, extent: Floats, schedule: Schedule, journal: Journal
) -> tuple[list[Floats], float, float]:
    """Each layer's centres, the HPWL and the overflow. `nets` numbers the layers' nodes, then the fixed ones."""
    ends = np.cumsum([len(layer.start) for layer in layers])
    parts = [slice(end - len(layer.start), end) for layer, end in zip(layers, ends, strict=True)]
    number = [np.arange(part.start, part.start + layer.count) for layer, part in zip(layers, parts, strict=True)]
    number.append(ends[-1] + np.arange(len(fixed)))
    wirelength = Wirelength(replace(nets, pin_node=np.concatenate(number)[nets.pin_node].astype(np.int32)))
    half = (np.vstack([layer.size for layer in layers]) / 2).astype(np.float32)
    bounds = np.hstack([half, (extent - half).astype(np.float32)])
    charge = np.concatenate([layer.charge for layer in layers]).astype(np.float32)
    ahead = np.vstack([*(layer.start for layer in layers), fixed]).astype(np.float32)
    ahead[: ends[-1]] = np.clip(ahead[: ends[-1]], bounds[:, :2], bounds[:, 2:])
    stiffness = wirelength.nets.onto_nodes((2 * nets.weight / nets.degree).astype(np.float32)[nets.pin_net], len(ahead))
    position, best = ahead[: ends[-1]].copy(), ahead.copy()
    before, step_before, push, step_now = position.copy(), *(np.zeros_like(position) for _ in range(3))

    pitch = layers[0].pitch
    force = nets.mean_weight
    unit = np.array([force / layer.pitch**3 for layer in layers])
    weight = np.full(len(layers), schedule.weight)
    overflow, least = np.ones(len(layers)), np.inf
    rate, momentum, hpwl, best_hpwl = 0.1, 1.0, 0.0, 0.0
    for iteration in range(MOST_ITERATIONS):
        lead = float(weight.max())  # a sparse layer is done early, and its weight stays low
        smoothing = pitch * max(SMOOTHING / float(np.sqrt(lead)), LEAST_SMOOTHING)
        gamma = 1 / min(smoothing, MOST_SMOOTHING * float(extent.max()))
        fields = [partial(layer.push, ahead[part], push[part]) for layer, part in zip(layers, parts, strict=True)]
        results = run_all([*fields, *wirelength.tasks(ahead, gamma)], small=len(ahead) < FEW_NODES)
        overflow, hpwl = np.array(results[: len(layers)]), sum(exact for _, exact in results[len(layers) :])
        if not np.isfinite(hpwl + overflow.sum()):
            journal.warn("global placement diverged; going on from its best state")
            break
        if overflow.max() < 0.99 * least or overflow.max() <= schedule.overflow:
            least, best_hpwl, best[:] = overflow.max(), hpwl, ahead
        done = np.log(lead / schedule.weight) / np.log(max(1 / schedule.weight, 2))
        journal.step(min(done, 0.99), hpwl=hpwl, overflow=overflow.max())
        if overflow.max() <= schedule.overflow and iteration >= LEAST_ITERATIONS:
            break
        if lead > MOST_WEIGHT:
            break

        pull = wirelength.nets.onto_nodes(wirelength.by_pin, len(ahead))
        moved = turned = 0.0
        for part, strength in zip(parts, (weight * unit).astype(np.float32), strict=True):
            sums = _precondition(
                pull[part],
                push[part],
                stiffness[part],
                charge[part],
                np.float32(gamma / 2),
                strength,
                ahead[part],
                before[part],
                step_before[part],
                step_now[part],
            )
            moved, turned = moved + sums[0], turned + sums[1]
        if iteration and turned > 0:  # the inverse of the Lipschitz constant, as the last step saw it
            rate = min(CAUTION * float(np.sqrt(moved / turned)), RATE_GROWTH * rate, MOST_RATE)
        next_momentum = (1 + np.sqrt(4 * momentum**2 + 1)) / 2
        inertia = min((momentum - 1) / next_momentum, MOST_INERTIA)
        _advance(position, ahead, before, step_now, bounds, np.float32(rate), np.float32(inertia))
        momentum, step_now, step_before = next_momentum, step_before, step_now
        growth = schedule.growth ** (HASTE if lead > SETTLED_WEIGHT else 1.0)
        weight *= np.where(overflow > schedule.overflow * 0.9, growth, 1.0)  # a layer that is done waits for the others
    return (
        [best[part][: layer.count].astype(np.float64) for layer, part in zip(layers, parts, strict=True)],
        best_hpwl,
        least,
    )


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
