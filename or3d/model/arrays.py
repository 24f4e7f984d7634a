"""Names for the array types. Shapes are given where the arrays are declared."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
#: A structured array, or one element of it, whose fields kernels read as attributes.
Records = Any
#: A number in a kernel, whose width is chosen for speed.
Number = Any
