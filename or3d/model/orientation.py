"""The eight orientations, as three bits: transpose first, then mirror x, then mirror y."""

from typing import TypeVar

import numpy as np

from or3d.model.arrays import Floats, Ints

Pairs = TypeVar("Pairs", Ints, Floats)
MIRROR_X, MIRROR_Y, TRANSPOSE = 1, 2, 4
#: OpenDB's name for each code. The contest formats use the four that start with R.
NAMES = ("R0", "MY", "MX", "R180", "MXR90", "R90", "R270", "MYR90")


def mask_of(*names: str) -> int:
    """The `Netlist.orientations` value that allows just these orientations."""
    return sum(1 << NAMES.index(name) for name in set(names))


def turned_size(size: Pairs, orient: Ints) -> Pairs:
    """Sizes (n, 2) after turning."""
    if not (orient & TRANSPOSE).any():
        return size
    return np.where((orient & TRANSPOSE)[:, None] != 0, size[:, ::-1], size)


def turned_offset(offset: Floats, size: Ints, orient: Ints) -> Floats:
    """Offsets (n, 2) from the lower-left corner, after turning cells whose upright sizes are `size`."""
    moved = turned_size(offset, orient)  # transposed as a size is
    mirrored = (orient[:, None] & np.array([MIRROR_X, MIRROR_Y], np.int8)) != 0
    return np.where(mirrored, turned_size(size, orient) - moved, moved)


def turned_margins(margins: Pairs, orient: Ints) -> Pairs:
    """Values (n, 4) for the left, lower, right and upper side, after turning."""
    low, high = turned_size(margins[:, :2], orient), turned_size(margins[:, 2:], orient)
    mirrored = (orient[:, None] & np.array([MIRROR_X, MIRROR_Y], np.int8)) != 0
    return np.hstack([np.where(mirrored, high, low), np.where(mirrored, low, high)])
