"""Rows as (n, 4) arrays of x0, x1, y, flipped: making them, cutting them, and the tap cells in them."""

from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import Master, Site
from or3d.model.arrays import Bools, Box, Ints
from or3d.model.rows import cut_rows, table


class TapCells(NamedTuple):
    """The masters that one die's rows get. Either may be None."""

    tap: Master | None = None
    endcap: Master | None = None
    distance: int = 0  # between the taps of a well
    staggered: bool = True  # if not, every row has them in the same columns
    column: int | None = None  # the x of one such column; None centres them
    right_endcap: Master | None = None  # if it is another cell than the left one
    mirrored: tuple[bool, bool] = (False, False)  # those two
    padding: int = 0  # kept free beside each

    @property
    def masters(self) -> list[Master]:
        return [master for master in (self.tap, self.endcap, self.right_endcap) if master]

    @property
    def beside_macros(self) -> "TapCells":
        """Where there are no endcaps, taps end the rows that a macro cuts, since it may cover their only others."""
        return self if self.endcap or not self.distance else self._replace(endcap=self.tap)

    def cap_widths(self, site: Site) -> tuple[int, int]:
        return whole_sites(self.endcap, site), whole_sites(self.right_endcap or self.endcap, site)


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


def widened(boxes: Ints, padding: Ints | int) -> Ints:
    return boxes + np.multiply.outer(padding, [-1, 0, 1, 0])


def make_taps(rows: Ints, cells: TapCells, site: Site) -> Taps:
    """An endcap at each end of a row, and taps `distance` apart along each well, in columns or a chequerboard."""
    (cap, right_cap), spans, is_endcap = cells.cap_widths(site), [], []
    width = whole_sites(cells.tap, site)
    step = max(cells.distance // site.width * site.width, width, 1)
    left, right, lowest, highest = (rows[:, 0].min(), rows[:, 1].max(), *rows[[0, -1], 2]) if len(rows) else [0] * 4
    if cells.column is not None and not cells.staggered:
        first = left + (cells.column - left) % step // site.width * site.width
    elif cells.endcap == cells.tap or (cells.staggered and left + step + width + right_cap <= right):
        first = left + step
    else:  # centred, so that even a core that is narrower than the distance has taps
        first = left + (right - left - width) % step // (2 * site.width) * site.width
    for x0, x1, y, flipped in rows.tolist():
        if cap and x1 - x0 >= cap + right_cap:
            spans += [(x0, x0 + cap, y, flipped), (x1 - right_cap, x1, y, flipped)]
            is_endcap += [True, True]
        if width and cells.distance:
            # A well is shared by two rows, but the outermost rows have a neighbour on one side only.
            pitch = 2 * step if cells.staggered and y not in (lowest, highest) else step
            start = first + (step if pitch > step and (y - lowest) // site.height % 2 else 0)
            inner = [x for x in range(start, x1 - right_cap - width + 1, pitch) if x >= x0 + cap]
            if not inner and cells.endcap != cells.tap and x1 - x0 < step and x1 - x0 >= cap + right_cap + width:
                inner = (
                    [x0 + cap] if x1 - x0 < right - left else []
                )  # a short row between obstacles has wells of its own
            spans += [(x, x + width, y, flipped) for x in inner]
            is_endcap += [False] * len(inner)
    return Taps(table(spans), np.array(is_endcap, bool))


def around_macros(
    rows: Ints, taps: Taps, macros: Ints, halo: Ints | int, gaps: Ints, cells: TapCells, site: Site
) -> tuple[Ints, Taps]:
    """Rows cut around macros, their halos and the `gaps` that they close, and the taps that are left.

    The new row ends get their endcaps inside the halo, where the placer has put no cell, if it is wide enough.
    """
    clear = cut(rows, np.vstack([macros + np.multiply.outer(halo, [-1, -1, 1, 1]), gaps]), site)
    taps, pad = taps.take(holds(clear, taps.spans)), cells.padding
    cap, right_cap = cells.beside_macros.cap_widths(site)
    if not cap or np.any(halo < max(cap, right_cap) + pad):
        return clear, taps
    x0, x1, y, flipped = clear.T
    # Each with its padding, which lies towards the row.
    lefts, rights = (x0 - cap - pad, x0, y, flipped), (x1, x1 + right_cap + pad, y, flipped)
    caps = np.vstack([np.column_stack(lefts), np.column_stack(rights)])
    on_right = np.repeat([False, True], len(clear))
    kept = np.flatnonzero(holds(cut(rows, np.vstack([macros, boxes_of(clear, site)]), site), caps))
    kept = kept[np.lexsort((caps[kept, 0], caps[kept, 2]))]
    apart = (caps[kept[1:], 2] != caps[kept[:-1], 2]) | (caps[kept[1:], 0] >= caps[kept[:-1], 1])
    kept = kept[np.append(True, apart)[: len(kept)]]
    spans = caps[kept] + np.where(on_right[kept, None], [pad, 0, 0, 0], [0, -pad, 0, 0])
    ends = Taps(
        np.vstack([taps.spans, spans]), np.concatenate([taps.is_endcap, np.full(len(kept), cells.endcap is not None)])
    )
    return joined(np.vstack([clear, caps[kept]])), ends


def footholds(rows: Ints, macros: Ints, core: Box, site: Site) -> Ints:
    """Rows of one site, each hidden under a macro that has no row beside its lower edge.

    OpenROAD's check_placement takes a macro to start on the nearest row, however far up that is, and would then find
    it over the cells there.
    """
    if not len(rows):
        return table([])
    edges, hidden = np.unique([rows[:, 2], rows[:, 2] + site.height]), []
    for x0, y0, x1, y1 in macros[np.argsort(-macros[:, 1], kind="stable")].tolist():
        level, nearest = y0 + (core[1] - y0) % site.height, edges[::-1][np.abs(edges[::-1] - y0).argmin()]
        seen = (rows[:, 0] < x1) & (rows[:, 1] > x0) & (rows[:, 2] >= nearest) & (rows[:, 2] < nearest + y1 - y0)
        if nearest > level and seen.any():
            x = core[0] + max((x0 + x1) // 2 - core[0], 0) // site.width * site.width
            flipped = (rows[0, 3] + (level - rows[0, 2]) // site.height) % 2
            hidden.append((x, x + site.width, level, flipped))
            edges = np.union1d(edges, [level, level + site.height])
    return table(hidden)


def whole_sites(master: Master | None, site: Site) -> int:
    """The length of row that a master takes up."""
    return -(-master.width // site.width) * site.width if master else 0
