"""A signal's activity and name, and what both formats' readers need."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InputError
from or3d.formats import text

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}
_TIMESCALE = re.compile(r"([1-9]\d{0,8}(?:\.\d*)?)([munpf]?s)")


class Activity(NamedTuple):
    density: float  # switches in a second
    duty: float  # the share of the time at 1


def signal_name(path: str) -> str:
    """With no escapes, and a slash between levels: synthesis tools flatten `u1/q` to `u1.q` too."""
    return path.replace("\\", "").replace(".", "/")


def seconds(timescale: str, path: Path) -> float:
    if not (found := _TIMESCALE.fullmatch(timescale.lower())):
        raise InputError(f"{path}: {text.shown(timescale)} is no timescale, such as 1ps")
    return float(found[1]) * _SECONDS[found[2]]


def pieces(path: Path) -> Iterator[str]:
    """The text in whole lines, many at a time."""
    return (each.decode(errors="surrogateescape") for each in text.plain_bytes(path))
