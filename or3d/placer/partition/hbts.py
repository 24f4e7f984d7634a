"""HBTs before they have places: the bins that their number allows, where each would lie, and which are crowded."""

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.objective import scarcity, stated_price
from or3d.model.problem import Problem
from or3d.model.room import cell_side
from or3d.placer.ops.nets import Hypergraph
from or3d.runtime.kernels.threads import hot_kernel, kernel

#: Cells in a balanced bin, where HBTs are plenty.
BIN_CELLS = 24
#: Bins grow with this power of their scarcity. By Rent's rule, the cut that balancing a bin takes falls for each cell
#: about as the root of the bin's size, which gives 2. A little more leaves HBTs for the nets that gain most.
BIN_POWER = 2.4
#: A balanced bin is at least this many HBT prices wide. In a smaller one, the cuts cost more than the balance saves.
BIN_PRICES = 6


def bin_side(problem: Problem) -> float:
    """The side of the bins that are kept in balance. Balancing a bin takes cuts, so scarce or dear HBTs widen it."""
    sides = float(np.sqrt(BIN_CELLS * scarcity(problem) ** BIN_POWER / 2))
    return max(sides * cell_side(problem), BIN_PRICES * stated_price(problem))


def estimate_hbts(nets: Hypergraph, xy: Floats, z: Floats) -> tuple[Bools, Floats]:
    """The nets that rounding z would cut, and for each net the centre of the overlap of its two dies' boxes.

    For a net on one die, that is the centre of its box.
    """
    cut, centre = np.empty(len(nets), np.bool_), np.empty((len(nets), 2))
    nets.run(_estimate, nets.pin_offset, xy, z, cut, centre)
    return cut, centre


@hot_kernel
def _estimate(
    first: int, last: int, start: Ints, node: Ints, offset: Floats, xy: Floats, z: Floats, cut: Bools, centre: Floats
) -> float:
    for net in range(first, last):
        on_top = 0
        for pin in range(start[net], start[net + 1]):
            on_top += z[node[pin]] >= 0.5
        cut[net] = 0 < on_top < start[net + 1] - start[net]
        for axis in range(2):
            top_low = bottom_low = np.inf
            top_high = bottom_high = -np.inf
            for pin in range(start[net], start[net + 1]):
                along = xy[node[pin], axis] + offset[pin, axis]
                if z[node[pin]] >= 0.5:
                    top_low, top_high = min(top_low, along), max(top_high, along)
                else:
                    bottom_low, bottom_high = min(bottom_low, along), max(bottom_high, along)
            if cut[net]:
                centre[net, axis] = (max(top_low, bottom_low) + min(top_high, bottom_high)) / 2
            else:
                centre[net, axis] = (min(top_low, bottom_low) + max(top_high, bottom_high)) / 2
    return 0.0


@kernel
def overlapping(points: Floats, present: Bools, asked: Bools, distance: float) -> Bools:
    """Which `asked` points have another, `present` one nearer than `distance`. The hash's cells have that side."""
    buckets = 2 * len(points) + 1
    head, following = np.full(buckets, -1), np.empty(len(points), np.int64)
    cells = np.floor(points / distance).astype(np.int64)
    for point in np.flatnonzero(present):
        bucket = (cells[point, 0] * 92821 + cells[point, 1]) % buckets
        following[point], head[bucket] = head[bucket], point
    crowded = np.zeros(len(points), np.bool_)
    for point in np.flatnonzero(asked):
        for near in range(9):
            other = head[((cells[point, 0] + near // 3 - 1) * 92821 + cells[point, 1] + near % 3 - 1) % buckets]
            while other >= 0 and not crowded[point]:
                dx, dy = points[point, 0] - points[other, 0], points[point, 1] - points[other, 1]
                crowded[point] = other != point and dx * dx + dy * dy < distance * distance
                other = following[other]
    return crowded
