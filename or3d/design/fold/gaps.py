"""Close gaps of one site between cells, which check_placement forbids in a library with no filler that narrow."""

from itertools import groupby

import numpy as np

from or3d.design.fold import rows as row_tools
from or3d.design.fold.layout import PLACED, Layout, Site
from or3d.model.arrays import Ints
from or3d.model.rows import table


def gap_shifts(die: Layout, site: Site) -> Ints:
    """(instances,) how far to move each along its row. Multi-row cells stay, like fixed ones."""
    boxes = die.boxes()
    movable = (die.instances.status == PLACED) & (boxes[:, 3] - boxes[:, 1] == site.height)
    standing = boxes[~movable & ~die.is_bump()]
    rows = table([row[1:] for row in die.floorplan.rows if row.site == site.name])
    free = row_tools.cut(rows, np.vstack([standing, table(die.floorplan.blockages)]), site)
    cells = np.flatnonzero(movable)
    cells = cells[np.lexsort((boxes[cells, 0], boxes[cells, 1]))]
    shifts = np.zeros(len(boxes), np.int64)
    segments = row_tools.row_at(free, boxes[cells, 0], boxes[cells, 1]).tolist()
    for (x0, x1, _, _), members in groupby(zip(segments, cells.tolist(), strict=True), lambda pair: pair[0]):
        own = [cell for _, cell in members]
        gaps = (np.append(boxes[own, 0], x1) - np.append(x0, boxes[own, 2])) // site.width
        shifts[own] = np.cumsum(_without_ones(gaps.tolist()) - gaps)[:-1] * site.width
    return shifts


def _without_ones(gaps: list[int]) -> Ints:
    """The same sum, each gap of one having joined the next gap that is open, or at the end the last such."""
    spare = 0
    for k, gap in enumerate(gaps):
        if gap:
            gaps[k], spare = (0, 1) if gap + spare == 1 else (gap + spare, 0)
    gaps[max((k for k, gap in enumerate(gaps) if gap), default=-1)] += spare
    return np.array(gaps)
