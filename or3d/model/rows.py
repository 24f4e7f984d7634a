"""Rows as (n, 4) arrays of x0, x1, y and flipped, and what boxes leave of them."""

import numpy as np

from or3d.model.arrays import Ints, repeated

#: Further than any coordinate is from another. Each level of rows gets this much of one long line.
_LEVEL_SPAN = 2**40


def table(items: object) -> Ints:
    """Boxes or rows as an (n, 4) array, also when there are none."""
    return np.array(items, np.int64).reshape(-1, 4)


def with_headroom(macros: Ints, level: int, row_height: int) -> Ints:
    """Macros' boxes, each higher by as much as its lower edge lies under a row's. One row starts at `level`.

    OpenROAD's check_placement takes a macro to start on a row, and so finds it over cells that stand there.
    """
    taller = macros.copy()
    taller[:, 3] += (level - macros[:, 1]) % row_height
    return taller


def cut_rows(rows: Ints, boxes: Ints, site_width: int, row_height: int) -> Ints:
    """The whole sites of the rows that no box overlaps, in the rows' order."""
    levels, row_level = np.unique(rows[:, 2], return_inverse=True)
    first = np.searchsorted(levels, boxes[:, 1] - row_height, "right")
    box, step = repeated(np.maximum(np.searchsorted(levels, boxes[:, 3]) - first, 0))
    blocked = boxes[box][:, [0, 2]] + (_LEVEL_SPAN * (first[box] + step))[:, None]
    blocked = blocked[np.argsort(blocked[:, 0], kind="stable")]
    gap_start = np.append(-_LEVEL_SPAN, np.maximum.accumulate(blocked[:, 1]))
    gap_end = np.append(blocked[:, 0], _LEVEL_SPAN * len(levels))

    shift = _LEVEL_SPAN * row_level
    start, end = rows[:, 0] + shift, rows[:, 1] + shift
    first_gap = np.searchsorted(gap_end, start, "right")
    row, step = repeated(np.maximum(np.searchsorted(gap_start, end) - first_gap, 0))
    gap, origin = first_gap[row] + step, start[row]
    x0 = origin - (origin - np.maximum(gap_start[gap], origin)) // site_width * site_width
    x1 = origin + (np.minimum(gap_end[gap], end[row]) - origin) // site_width * site_width
    return np.column_stack([x0 - shift[row], x1 - shift[row], rows[row, 2:]])[x0 < x1]
