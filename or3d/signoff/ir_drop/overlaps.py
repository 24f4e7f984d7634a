"""Which rectangles of metal touch."""

import math

import numpy as np

from or3d.model.arrays import Ints, repeated

#: The plane is cut into about this many tiles for each rectangle.
TILES_EACH = 4


def overlaps(these: Ints, those: Ints) -> Ints:
    """(pairs, 2): indices into both. A row is a layer and a box, and two meet if they share a point of one layer."""
    if not (len(these) and len(those)):
        return np.zeros((0, 2), np.int64)
    every = np.vstack([these, those])
    low, side = every[:, 1:3].min(axis=0), math.isqrt(TILES_EACH * len(every))
    step = (every[:, 3:].max(axis=0) - low) // side + 1

    def key(layer: Ints, tile: Ints) -> Ints:
        return (layer * side + tile[:, 0]) * side + tile[:, 1]

    def covered(rows: Ints) -> tuple[Ints, Ints]:
        first = (rows[:, 1:3] - low) // step
        spans = (rows[:, 3:] - low) // step - first + 1
        row, number = repeated(spans.prod(axis=1))
        return row, key(rows[row, 0], first[row] + np.column_stack(np.divmod(number, spans[row, 1])))

    (one, one_key), (other, other_key) = covered(these), covered(those)
    order = np.argsort(other_key, kind="stable")
    start, end = (np.searchsorted(other_key[order], one_key, edge) for edge in ("left", "right"))
    entry, number = repeated(end - start)
    one, other = one[entry], other[order[start[entry] + number]]
    corner = np.maximum(these[one, 1:3], those[other, 1:3])
    meets = (corner <= np.minimum(these[one, 3:], those[other, 3:])).all(axis=1)
    # Two rectangles may share several tiles. To count them once, only the tile that holds the lower left corner of
    # their overlap reports them.
    is_first = key(these[one, 0], (corner - low) // step) == one_key[entry]
    return np.column_stack([one, other])[meets & is_first]


def nearer_than(these: Ints, those: Ints, space: int) -> Ints:
    """(pairs, 2) of boxes on one layer that are less than `space` apart both in x and in y. With 0, they overlap."""
    margin = np.array([-1, -1, 1, 1]) * max(space, 0)
    pairs = overlaps(*(np.pad(each, ((0, 0), (1, 0))) for each in (these, those + margin)))
    one, other = these[pairs[:, 0]], those[pairs[:, 1]]
    gaps = np.maximum(one[:, :2] - other[:, 2:], other[:, :2] - one[:, 2:]).max(axis=1)
    return np.asarray(pairs[gaps < space])
