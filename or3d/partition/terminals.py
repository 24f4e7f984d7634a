"""What an HBT costs, where each would lie, and which of them crowd one another."""

import numpy as np

from or3d.errors import InputError
from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.metrics import net_lengths
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.ops.nets import Nets
from or3d.parallel import hot_kernel, kernel
from or3d.place.room import cell_pitch, movable

#: Outside the contests an HBT costs this many cell pitches by default, which removes those that gain little.
TOKEN_PRICE = 0.25
#: The detour to be expected from the bond's pitch, as a share of it.
DETOUR = 0.3
#: Detours grow quickly once HBTs take more than this share of the sites above the cells.
COMFORTABLE_FILL = 0.6
#: Cells in a balanced bin: at least, and for one cell per HBT. By Rent's rule, the cut that balancing a bin takes falls
#: for each cell about as the root of the bin's size, so bins grow with the square of the cells per HBT.
LEAST_BIN_CELLS, BIN_CELLS = 24, 6
#: A balanced bin is at least this many HBT prices wide. In a smaller one, the cuts cost more than the balance saves.
BIN_PRICES = 6


def stated_price(problem: Problem) -> float:
    """What an HBT costs besides the detour to it, which the later stages measure exactly."""
    bond = problem.bond
    if bond.cost is not None:
        return bond.score_cost + bond.cost
    return bond.score_cost if problem.units_per_micron is None else TOKEN_PRICE * cell_pitch(problem)


def planning_price(problem: Problem) -> float:
    """The price while HBTs have no places yet: it adds the detour to be expected from the pitch."""
    return stated_price(problem) + DETOUR * max(problem.bond.pitch)


def cost(problem: Problem, placement: Placement, price: float | None = None) -> float:
    """What the flow minimises: the weighted D2D HPWL, plus each HBT's price, by default the stated one."""
    netlist, price = problem.netlist, stated_price(problem) if price is None else price
    return float((netlist.net_weight * net_lengths(netlist, placement)).sum() + price * placement.cut(netlist).sum())


def require_sites(problem: Problem, placement: Placement) -> None:
    if (cuts := int(placement.cut(problem.netlist).sum())) > problem.hbt_limit:
        raise InputError(
            f"{cuts:,} nets cross between the dies, but only {problem.hbt_limit:,} HBTs fit or are allowed. "
            "Use a finer bond, a larger outline or a higher --max-hbts"
        )


def hbt_target(problem: Problem) -> float:
    """The HBTs that fit over the cells without long detours."""
    covered = movable(problem).sum() * cell_pitch(problem) ** 2 / 2
    return float(min(COMFORTABLE_FILL * covered / np.prod(problem.bond.pitch), 0.9 * problem.hbt_limit))


def bin_side(problem: Problem) -> float:
    """The side of the bins that are kept in balance. Balancing a bin takes cuts, so scarce or dear HBTs widen it."""
    cells_per_hbt = movable(problem).sum() / max(hbt_target(problem), 1)
    pitches = float(np.sqrt(max(LEAST_BIN_CELLS, BIN_CELLS * cells_per_hbt**2) / 2))
    return max(pitches * cell_pitch(problem), BIN_PRICES * stated_price(problem))


def estimate_hbts(nets: Nets, xy: Floats, z: Floats) -> tuple[Bools, Floats]:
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
