"""A signal's activity and name, and what both formats' readers need."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InputError
from or3d.formats import text

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}
_TIMESCALE = re.compile(r"([1-9]\d{0,8}(?:\.\d*)?)([munpf]?s)")
#: Verilog's longest unit of time, in seconds.
LONGEST_UNIT = 100
#: Simulators keep times and counts in 64 bits.
MOST_COUNT = 2**64
#: Switches in a second: ten in each ps, which no gate comes near.
MOST_DENSITY = 1e13


class Activity(NamedTuple):
    density: float  # switches in a second
    duty: float  # the share of the time at 1


def signal_name(path: str) -> str:
    """With no escapes, and a slash between levels: synthesis tools flatten `u1/q` to `u1.q` too."""
    return path.replace("\\", "").replace(".", "/")


def seconds(timescale: str, path: Path) -> float:
    found = _TIMESCALE.fullmatch(timescale.lower())
    if not found or (unit := float(found[1]) * _SECONDS[found[2]]) > LONGEST_UNIT:
        raise InputError(f"{path}: {text.shown(timescale)} is no timescale from 1fs to {LONGEST_UNIT}s, such as 1ps")
    return unit


def require_time(span: float, path: Path) -> None:
    """`span` is the simulated time in seconds."""
    if span < min(_SECONDS.values()):
        raise InputError(f"{path} covers no time, so it gives no activity: simulate for longer")


def plausible(activities: dict[str, Activity], path: Path) -> dict[str, Activity]:
    """The same, unless a signal switches faster than any circuit can."""
    for name, activity in activities.items():
        if activity.density > MOST_DENSITY:
            raise InputError(
                f"{path}: {text.shown(name)} switches {activity.density * _SECONDS['ps']:.3g} times in each ps, "
                "which no circuit does: see its count and the file's timescale"
            )
    return activities


def pieces(path: Path) -> Iterator[str]:
    """The text in whole lines, many at a time."""
    return (each.decode(errors="surrogateescape") for each in text.plain_bytes(path))
