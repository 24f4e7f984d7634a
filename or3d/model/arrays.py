"""Names for the array types, and small helpers. Shapes are given where the arrays are declared."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Box = tuple[int, int, int, int]  # x0, y0, x1, y1
#: A structured array, or one element of it, whose fields kernels read as attributes.
Records = Any
#: A number in a kernel, whose width is chosen for speed.
Number = Any


def repeated(counts: Ints) -> tuple[Ints, Ints]:
    """Each index i, counts[i] times, and the number of each repeat."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
