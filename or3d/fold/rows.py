"""Rows as (n, 4) arrays of x0, x1, y, flipped: making them, cutting them, and the tap cells in them."""

from typing import NamedTuple

import numpy as np

from or3d.fold.layout import Master, Site
from or3d.model.arrays import Bools, Box, Ints
from or3d.model.rows import cut_rows, table


class TapCells(NamedTuple):
    """The masters that one die's rows get. Either may be None."""

    tap: Master | None = None
    endcap: Master | None = None
    distance: int = 0


class Taps(NamedTuple):
    spans: Ints  # (n, 4), as rows
    is_endcap: Bools

    def take(self, kept: Bools) -> "Taps":
        return Taps(self.spans[kept], self.is_endcap[kept])


def full_rows(core: Box, site: Site, first_flipped: bool) -> Ints:
    x0, y0, x1, y1 = core
    x1 -= (x1 - x0) % site.width
    levels = range((y1 - y0) // site.height if x1 > x0 else 0)
    return table([(x0, x1, y0 + k * site.height, (k + first_flipped) % 2) for k in levels])


def joined(rows: Ints) -> Ints:
    """Sorted by y and x, with rows that touch or overlap made one."""
    result: list[list[int]] = []
    for row in rows[np.lexsort((rows[:, 0], rows[:, 2]))].tolist():
        if result and result[-1][2] == row[2] and row[0] <= result[-1][1]:
            result[-1][1] = max(result[-1][1], row[1])
        else:
            result.append(row)
    return table(result)


def boxes_of(rows: Ints, site: Site) -> Ints:
    return np.column_stack([rows[:, 0], rows[:, 2], rows[:, 1], rows[:, 2] + site.height])


def cut(rows: Ints, boxes: Ints, site: Site) -> Ints:
    return cut_rows(rows, boxes, site.width, site.height)


def holds(rows: Ints, spans: Ints) -> Bools:
    """Which spans (x0, x1, y, ...) lie wholly in one of the sorted rows."""
    if not len(rows):
        return np.zeros(len(spans), bool)
    row = row_at(rows, spans[:, 0], spans[:, 2])
    return (row[:, 2] == spans[:, 2]) & (row[:, 0] <= spans[:, 0]) & (spans[:, 1] <= row[:, 1])


def row_at(rows: Ints, x: Ints, y: Ints) -> Ints:
    """The last of the sorted rows that starts at or before each point, in the order of y and then x."""
    return rows[np.maximum(np.searchsorted(rows[:, 2] + 1j * rows[:, 0], y + 1j * x, "right") - 1, 0)]


def stacked(rows: Ints, y: int, count: int, site: Site) -> Ints:
    """The parts of the rows at `y` that have rows over them, `count` high in all."""
    base = rows[rows[:, 2] == y]
    for level in range(y + site.height, y + count * site.height, site.height):
        gaps = cut(base, boxes_of(rows[rows[:, 2] == level] - np.array([0, 0, level - y, 0]), site), site)
        base = cut(base, boxes_of(gaps, site), site)
    return base


def make_taps(rows: Ints, cells: TapCells, site: Site) -> Taps:
    """An endcap at each end of a row, and taps in a chequerboard: `distance` from those in the rows beside it."""
    cap, spans, is_endcap = whole_sites(cells.endcap, site), [], []
    width = whole_sites(cells.tap, site)
    step = max(cells.distance // site.width * site.width, width)
    left, lowest, highest = (rows[:, 0].min(), rows[0, 2], rows[-1, 2]) if len(rows) else (0, 0, 0)
    for x0, x1, y, flipped in rows.tolist():
        if cap and x1 - x0 >= 2 * cap:
            spans += [(x0, x0 + cap, y, flipped), (x1 - cap, x1, y, flipped)]
            is_endcap += [True, True]
        if width and cells.distance:
            # A well is shared by two rows, but the outermost rows have a neighbour on one side only.
            pitch = step if y in (lowest, highest) else 2 * step
            first = left + (2 * step if pitch > step and (y - lowest) // site.height % 2 else step)
            inner = [(x, x + width, y, flipped) for x in range(first, x1 - cap - width + 1, pitch) if x >= x0 + cap]
            spans += inner
            is_endcap += [False] * len(inner)
    return Taps(table(spans), np.array(is_endcap, bool))


def around_macros(
    rows: Ints, taps: Taps, macros: Ints, halo: int, gaps: Ints, cells: TapCells, site: Site
) -> tuple[Ints, Taps]:
    """Rows cut around macros, their halos and the `gaps` that they close, and the taps that are left.

    The new row ends get their endcaps inside the halo, where the placer has put no cell, if it is wide enough.
    """
    clear = cut(rows, np.vstack([macros + np.array([-1, -1, 1, 1]) * halo, gaps]), site)
    taps, cap = taps.take(holds(clear, taps.spans)), whole_sites(cells.endcap, site)
    if not cap or halo < cap:
        return clear, taps
    x0, x1, y, flipped = clear.T
    caps = np.vstack([np.column_stack([x0 - cap, x0, y, flipped]), np.column_stack([x1, x1 + cap, y, flipped])])
    caps = caps[holds(cut(rows, np.vstack([macros, boxes_of(clear, site)]), site), caps)]
    caps = caps[np.lexsort((caps[:, 0], caps[:, 2]))]
    caps = caps[
        np.append(True, (caps[1:, 2] != caps[:-1, 2]) | (caps[1:, 0] >= caps[:-1, 1]))[: len(caps)]
    ]  # none on another
    ends = Taps(np.vstack([taps.spans, caps]), np.concatenate([taps.is_endcap, np.ones(len(caps), bool)]))
    return joined(np.vstack([clear, caps])), ends


def whole_sites(master: Master | None, site: Site) -> int:
    """The length of row that a master takes up."""
    return -(-master.width // site.width) * site.width if master else 0
