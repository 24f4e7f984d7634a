"""What a user asks of the GDS, and the files from which it is written."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InputError, some

#: A layer and a datatype.
GdsLayer = tuple[int, int]
#: GDS has 16 bits for each of those.
LARGEST_NUMBER = 65535


class Part(NamedTuple):
    """A GDS cell that draws a master. It is mirrored about the x axis, turned and shifted, in that order."""

    cell: str
    quarter_turns: int = 0
    is_mirrored: bool = False
    x_um: float = 0.0
    y_um: float = 0.0


@dataclass(frozen=True)
class GdsRequest:
    files: Sequence[Path] = ()  # none: no GDS is written
    layer_map: Path | None = None
    allow_empty: Sequence[str] = ()  # patterns; one that starts with ^ is a regular expression
    fill_rules: Path | None = None  # none: no metal fill

    def allows(self, cell: str) -> bool:
        return any(re.match(each, cell) if each[:1] == "^" else fnmatchcase(cell, each) for each in self.allow_empty)


@dataclass(frozen=True)
class Masks:
    files: list[Path]
    layer_map: Path
    lacking: frozenset[str]  # the library's cells that have no GDS that serves, and may not be left empty
    fill_rules: Path | None
    parts: Mapping[str, Sequence[Part]]  # by master
    misplaced: frozenset[str]  # those of `lacking` that have GDS, but beside their LEF
    moved_fill: Mapping[str, GdsLayer] = field(default_factory=dict)  # by layer, in place of the fill rules' own

    def require(self, cells: Iterable[str]) -> None:
        unfit = self.lacking.intersection(cells)
        if missing := sorted(unfit - self.misplaced):
            raise InputError(
                f"no GDS file has {some(missing, 10)}: give each file with --gds, "
                "or name the cells that may stay empty with --gds-allow-empty"
            )
        if unfit:
            raise InputError(
                f"the GDS of {some(sorted(unfit), 10)} lies beside the outline and the pins of its LEF: shift it, or "
                "place again with a LEF whose FOREIGN says how it lies (for an .odb, which has none, add it with --lef)"
            )
