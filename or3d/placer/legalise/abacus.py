"""Abacus: from left to right, each cell joins the row where it and the neighbours that it pushes move least."""

import numpy as np

from or3d.model.arrays import Floats, Ints, Records
from or3d.model.room import Segments
from or3d.runtime.kernels.threads import inlined, kernel

#: A cluster of abutting cells is known by its first cell. `moment` sums where each cell would like it to start.
_CLUSTER = np.dtype([("before", "i8"), ("cells", "f8"), ("moment", "f8"), ("width", "i8"), ("x", "i8")])


def abacus(segments: Segments, xy: Floats, width: Ints, segment: Ints) -> Ints:
    """Return each cell's x. Cells whose `segment` is -1 choose one, which stays -1 where none has room."""
    order, x = np.argsort(xy[:, 0] + width / 2, kind="stable"), np.zeros(len(xy), np.int64)
    _place(segments, order, xy, width, segment, np.zeros(len(xy), _CLUSTER), x)
    return x


@inlined
def _append(
    segments: Segments, index: int, last: int, clusters: Records, cell: int, want: float, width: int
) -> tuple[int, int, float, float, int, int, float]:
    """The cluster that a cell would end: its first cell, the cluster before, its cells, moment, width and x.

    Last comes what that adds to the sum of the cells' squared displacements.
    """
    x0, x1, site = segments.x0[index], segments.x1[index], segments.site_width
    first, cells, moment, cost = cell, 1.0, want, 0.0
    while True:
        x = min(max(x0 + int(np.floor((moment / cells - x0) / site + 0.5)) * site, x0), x1 - width)
        if last < 0 or clusters[last].x + clusters[last].width <= x:
            return first, last, cells, moment, width, x, cost + cells * (x - moment / cells) ** 2
        other = clusters[last]
        liked = other.moment / other.cells
        overlap = liked + other.width - moment / cells
        cost += overlap**2 * cells * other.cells / (cells + other.cells) - other.cells * (other.x - liked) ** 2
        moment, cells, width = other.moment + moment - cells * other.width, cells + other.cells, width + other.width
        first, last = last, other.before


@kernel
def _place(segments: Segments, order: Ints, xy: Floats, width: Ints, segment: Ints, clusters: Records, x: Ints) -> None:
    room, last = segments.x1 - segments.x0, np.full(len(segments.x0), -1)
    following, tail = np.full(len(x), -1), np.full(len(room), -1)
    levels, height = len(segments.start) - 1, segments.row_height
    for cell in order:
        want, least, chosen = xy[cell, 0], np.inf, segment[cell]
        level = min(max((xy[cell, 1] - segments.y0) / height, 0.0), levels - 1.0)
        for away in range(2 * levels if chosen < 0 else 0):
            row = int(level + 0.5) + (away + 1) // 2 * (1 if away % 2 else -1)
            if ((away + 1) // 2 - 0.5) * height > np.sqrt(least):
                break
            if not 0 <= row < levels:
                continue
            rise = ((row - level) * height) ** 2
            for index in range(segments.start[row], segments.start[row + 1]):
                outside = max(segments.x0[index] - want, want + width[cell] - segments.x1[index], 0.0)
                if room[index] >= width[cell] and rise + outside**2 < least:
                    cost = rise + _append(segments, index, last[index], clusters, cell, want, width[cell])[-1]
                    if cost < least:
                        least, chosen = cost, index
        if chosen >= 0:
            first, before, cells, moment, span, left, _ = _append(
                segments, chosen, last[chosen], clusters, cell, want, width[cell]
            )
            joined = clusters[first]
            joined.before, joined.cells, joined.moment, joined.width, joined.x = before, cells, moment, span, left
            if tail[chosen] >= 0:
                following[tail[chosen]] = cell
            last[chosen], tail[chosen], segment[cell] = first, cell, chosen
            room[chosen] -= width[cell]
    for first in last:
        while first >= 0:
            cell, left = first, clusters[first].x
            for _ in range(int(clusters[first].cells)):
                x[cell], left, cell = left, left + width[cell], following[cell]
            first = clusters[first].before
