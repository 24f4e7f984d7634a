"""The options that say how the two dies may differ: --mixed-corner and --die-mismatch."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import permutations
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InputError, some
from or3d.settings import Option
from or3d.timing.sta.corners.libraries import StackCorner
from or3d.timing.sta.corners.slowing import MOST_MISMATCH

ALL = "all"


class Variation(NamedTuple):
    mixed_corners: Sequence[str] = ()  # each is BOTTOM/TOP, or ALL
    die_mismatch: float = 0.0


def parse_variation(mixed_corners: Iterable[str], die_mismatch: float | str | None) -> Variation:
    """The share is a number or text. None stands for 0."""
    share = Option(float, "", low=0, high=MOST_MISMATCH, name="die_mismatch", default=0).parse(die_mismatch)
    return Variation(tuple(map(str, mixed_corners)), float(share))


def mixed_corners(words: Iterable[str], corners: Mapping[str, Sequence[Path]]) -> dict[str, StackCorner]:
    """By the name BOTTOM/TOP. `corners` are those of --corner."""
    mixed = dict[str, StackCorner]()
    for word in words:
        if word == ALL and len(corners) < 2:
            raise InputError(f"--mixed-corner {ALL} needs two corners to mix: give each with --corner NAME=A.lib,B.lib")
        for bottom, top in permutations(corners, 2) if word == ALL else [_halves(word, corners)]:
            own = StackCorner(corners[bottom], corners[top])
            if (name := f"{bottom}/{top}") in corners or mixed.setdefault(name, own) != own:
                raise InputError(
                    f"--mixed-corner {word}: two corners would be named {name}. Take the / out of --corner"
                )
    return mixed


def _halves(word: str, corners: Mapping[str, Sequence[Path]]) -> tuple[str, str]:
    for bottom in corners:
        if word.startswith(f"{bottom}/") and (top := word[len(bottom) + 1 :]) in corners:
            return bottom, top
    known = f"which has {some(list(corners))}" if corners else "which is not given"
    raise InputError(f"--mixed-corner {word}: give `{ALL}`, or BOTTOM/TOP with two names of --corner, {known}")
