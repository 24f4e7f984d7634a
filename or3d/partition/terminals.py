"""What an HBT costs, where each would lie, and which of them crowd one another."""

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.problem import Problem
from or3d.ops.nets import Nets
from or3d.parallel import hot_kernel, kernel
from or3d.place.room import cell_pitch


def stated_price(problem: Problem) -> float:
    """What an HBT costs besides the detour to it, which the later stages measure exactly."""
    bond = problem.bond
    if bond.cost is not None:
        return bond.score_cost + bond.cost
    # The contests' score says what an HBT is worth. Elsewhere a token price removes those that gain nothing.
    return bond.score_cost if problem.units_per_micron is None else 0.05 * min(bond.pitch)


def planning_price(problem: Problem) -> float:
    """The price while HBTs have no places yet: it adds the detour to be expected from the pitch."""
    return stated_price(problem) + 0.3 * max(problem.bond.pitch) + 0.2 * cell_pitch(problem)


def estimate_hbts(nets: Nets, xy: Floats, z: Floats) -> tuple[Bools, Floats]:
    """The nets that rounding z would cut, and for each the centre of the overlap of its two dies' boxes."""
    cut, centre = np.empty(len(nets), np.bool_), np.empty((len(nets), 2))
    nets.run(_estimate, nets.pin_offset, xy, z, cut, centre)
    return cut, centre[cut]


@hot_kernel
def _estimate(
    first: int, last: int, start: Ints, node: Ints, offset: Floats, xy: Floats, z: Floats, cut: Bools, centre: Floats
) -> float:
    for net in range(first, last):
        on_top = 0
        for pin in range(start[net], start[net + 1]):
            on_top += z[node[pin]] >= 0.5
        cut[net] = 0 < on_top < start[net + 1] - start[net]
        for axis in range(2 * cut[net]):
            top_low = bottom_low = np.inf
            top_high = bottom_high = -np.inf
            for pin in range(start[net], start[net + 1]):
                along = xy[node[pin], axis] + offset[pin, axis]
                if z[node[pin]] >= 0.5:
                    top_low, top_high = min(top_low, along), max(top_high, along)
                else:
                    bottom_low, bottom_high = min(bottom_low, along), max(bottom_high, along)
            centre[net, axis] = (max(top_low, bottom_low) + min(top_high, bottom_high)) / 2
    return 0.0


@kernel
def overlapping(points: Floats, distance: float) -> Bools:
    """Which points have another nearer than `distance`, by a spatial hash with cells of that side."""
    buckets = 2 * len(points) + 1
    head, following = np.full(buckets, -1), np.empty(len(points), np.int64)
    cells = np.floor(points / distance).astype(np.int64)
    for point in range(len(points)):
        bucket = (cells[point, 0] * 92821 + cells[point, 1]) % buckets
        following[point], head[bucket] = head[bucket], point
    crowded = np.zeros(len(points), np.bool_)
    for point in range(len(points)):
        for near in range(9):
            other = head[((cells[point, 0] + near // 3 - 1) * 92821 + cells[point, 1] + near % 3 - 1) % buckets]
            while other >= 0 and not crowded[point]:
                dx, dy = points[point, 0] - points[other, 0], points[point, 1] - points[other, 1]
                crowded[point] = other != point and dx * dx + dy * dy < distance * distance
                other = following[other]
    return crowded
