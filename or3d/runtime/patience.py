"""How long a call of OpenROAD's may take before it counts as hung, as it can on a damaged file."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from or3d.errors import InputError

#: Seconds for any design, and for each byte of its files: a hundred times what reading gzipped DEF takes.
LEAST_SECONDS, SECONDS_PER_BYTE = 600, 1e-4
#: Multiples of that, for calls that optimise, and for the detailed router.
SLOW, VERY_SLOW = 30, 300
#: Multiplies every limit. 0 lifts them.
VARIABLE = "OR3D_PATIENCE"

_seconds: list[float] = []


@contextmanager
def for_files(paths: Sequence[Path]) -> Iterator[None]:
    """Within this, calls have the limit that suits a design in these files. Outside, they have none."""
    text = os.environ.get(VARIABLE) or "1"
    try:
        factor = float(text)
    except ValueError:
        factor = math.nan
    if not factor >= 0:
        raise InputError(f"{VARIABLE} is {text}: give a number to multiply the time limits by, or 0 for none")
    size = sum(path.stat().st_size for path in paths if path.is_file())
    _seconds.append(own := (factor or math.inf) * (LEAST_SECONDS + SECONDS_PER_BYTE * size))
    try:
        yield
    finally:
        _seconds.remove(own)


def seconds() -> float:
    return _seconds[-1] if _seconds else math.inf
