"""Where standard cells may go on a die, once macros, fixed cells and blockages have taken their share."""

from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.channels import closed_gaps
from or3d.model.netlist import BOTTOM, FREE, MACRO, STANDARD
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.rows import cut_rows, with_headroom
from or3d.runtime.kernels.threads import kernel


class Segments(NamedTuple):
    """The free stretches of one die's rows. Level k is the k-th row height above `y0`, with or without rows."""

    y0: int
    row_height: int
    site_width: int
    start: Ints  # (levels + 1,): level k has segments start[k] to start[k + 1] - 1, from left to right
    x0: Ints  # both ends are on sites
    x1: Ints
    flipped: Ints  # (segments,)

    @property
    def y(self) -> Ints:
        return self.y0 + self.row_height * np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))

    @property
    def area(self) -> int:
        return int((self.x1 - self.x0).sum()) * self.row_height


def movable(problem: Problem, kind: int = STANDARD) -> Bools:
    return (problem.netlist.kind == kind) & ~problem.netlist.fixed


def core_frame(problem: Problem) -> tuple[Floats, Floats]:
    """The core's corner and extent. Global placement counts from that corner, to keep float32 precise."""
    corners = np.array(problem.core, np.float64)
    return corners[:2], corners[2:] - corners[:2]


def start(problem: Problem) -> Placement:
    """Fixed and pinned cells where they must be; the rest on the bottom die, at the core's corner."""
    netlist = problem.netlist
    tier = np.where(netlist.pinned_tier == FREE, BOTTOM, netlist.pinned_tier).astype(np.int8)
    xy = np.where(netlist.fixed[:, None], netlist.fixed_xy, core_frame(problem)[0])
    return Placement(tier, xy, netlist.fixed_orient.astype(np.int8), np.zeros((netlist.nets, 2)))


def cell_side(problem: Problem) -> float:
    """The side of the square that an average standard cell has to itself: the flow's unit of length."""
    area = problem.netlist.area[:, movable(problem)]
    return float(np.sqrt(max(area.mean(), 1) / problem.density)) if area.size else float(problem.dies[0].row_height)


def die_weights(problem: Problem) -> Floats:
    """(tier,) each die's share of the standard cells that both hold in one place. The denser technology holds more."""
    need = np.maximum(problem.netlist.area[:, movable(problem)].sum(axis=1), 1)
    return need[::-1] / need.sum()


def area_budget(problem: Problem, placement: Placement, others: Bools | None = None) -> Ints:
    """(tier,) what the utilisation limit leaves beside `others`: by default, for the movable standard cells."""
    area, others = problem.netlist.area, ~movable(problem) if others is None else others
    return np.array(
        [die.max_area - area[t, others & (placement.tier == t)].sum() for t, die in enumerate(problem.dies)]
    )


def cell_budget(problem: Problem, placement: Placement) -> Ints:
    """(tier,) the most area of movable standard cells that both the utilisation limit and the free rows allow."""
    return np.minimum(area_budget(problem, placement), [free_segments(problem, placement, t).area for t in range(2)])


def fill_limits(problem: Problem, placement: Placement, segments: list[Segments]) -> Floats:
    """(tier,) how full to make each die beside the other: 1, or less on a die that would pass its limit."""
    need = np.maximum(problem.netlist.area[:, movable(problem)].sum(axis=1), 1)
    room = np.maximum([each.area for each in segments], 1) / need  # the share of the cells that each die could hold
    most = np.clip(area_budget(problem, placement) / need, 1e-6, None)
    share = room / room.sum()
    if most.sum() <= 1:
        share = most / most.sum()
    elif (share > most).any():
        share = np.where(share > most, most, 1 - most[::-1])
    return share / room / (share / room).max()


def obstacles(problem: Problem, placement: Placement, tier: int, settled: Bools | None = None) -> Ints:
    """(n, 4) boxes on a die: blockages, fixed cells, and `settled` cells (by default the macros).

    Macros come with their halos and with the gaps that they close.
    """
    netlist, macros = problem.netlist, movable(problem, MACRO)
    cells = (netlist.fixed | (macros if settled is None else settled)) & (placement.tier == tier)
    cells &= netlist.area[tier] > 0
    halo = problem.halos[cells, None]
    low, high = placement.xy[cells] - halo, placement.xy[cells] + placement.size(netlist)[cells] + halo
    boxes = np.hstack([np.floor(low), np.ceil(high)]).astype(np.int64)
    gaps = [closed_beside_macros(problem, placement, tier)] if (cells & macros).any() else []
    return np.vstack([boxes, problem.dies[tier].blockages, *gaps]).astype(np.int64)


def closed_beside_macros(problem: Problem, placement: Placement, tier: int) -> Ints:
    """(n, 4) boxes that movable macros close to cells apart from their halos: narrow gaps, and their headroom."""
    gaps, macros = closed_gaps(problem, placement, tier), movable(problem, MACRO) & (placement.tier == tier)
    if problem.units_per_micron is None or not macros.any():
        return gaps
    corner = np.rint(placement.xy[macros]).astype(np.int64)
    bodies = np.hstack([corner, corner + placement.size(problem.netlist)[macros]])
    return np.vstack([gaps, with_headroom(bodies, problem.core[1], problem.dies[tier].row_height)])


def free_segments(problem: Problem, placement: Placement, tier: int, settled: Bools | None = None) -> Segments:
    die, boxes = problem.dies[tier], obstacles(problem, placement, tier, settled)
    rows = die.rows[np.lexsort((die.rows[:, 0], die.rows[:, 2]))].astype(np.int64)
    rows = rows[rows[:, 3] == rows[np.searchsorted(rows[:, 2], rows[:, 2]), 3]]  # one level has one orientation
    y0 = int(rows[0, 2]) if len(rows) else 0
    pieces = cut_rows(rows, boxes, die.site_width, die.row_height)
    levels = (int(rows[-1, 2]) - y0) // die.row_height + 1 if len(rows) else 0
    start = np.searchsorted((pieces[:, 2] - y0) // die.row_height, np.arange(levels + 1))
    x0, x1, _, flipped = (np.ascontiguousarray(column) for column in pieces.T)
    return Segments(y0, int(die.row_height), int(die.site_width), start, x0, x1, flipped)


def free_share(segments: Segments, low: Floats, high: Floats, shape: tuple[int, int]) -> Floats:
    """The share of each bin of a grid from `low` to `high` that the segments cover."""
    y = segments.y
    return covered_share(np.stack([segments.x0, y, segments.x1, y + segments.row_height], axis=1), low, high, shape)


def covered_share(
    boxes: Ints | Floats, low: Floats, high: Floats, shape: tuple[int, int], weight: Floats | float = 1.0
) -> Floats:
    """The same for any boxes. Where they overlap, each counts, by its weight."""
    share = np.zeros(shape)
    _cover((boxes - np.tile(low, 2)) * np.tile(np.array(shape) / (high - low), 2), np.ones(len(boxes)) * weight, share)
    return share


def joint_share(problem: Problem, placement: Placement, shape: tuple[int, int], settled: Bools | None = None) -> Floats:
    """The share of both dies' room for cells that is free, in each bin of the core."""
    corner, extent = core_frame(problem)
    top, bottom = (
        free_share(free_segments(problem, placement, t, settled), corner, corner + extent, shape) for t in range(2)
    )
    weight = die_weights(problem)
    return weight[0] * top + weight[1] * bottom


@kernel
def _cover(boxes: Floats, weight: Floats, share: Floats) -> None:
    for box, (x0, y0, x1, y1) in enumerate(boxes):
        for i in range(max(int(x0), 0), min(int(x1) + 1, share.shape[0])):
            for j in range(max(int(y0), 0), min(int(y1) + 1, share.shape[1])):
                share[i, j] += weight[box] * max(min(x1, i + 1) - max(x0, i), 0) * max(min(y1, j + 1) - max(y0, j), 0)
