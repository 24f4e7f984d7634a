"""What a user asks of the GDS, and the files from which it is written."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from or3d.errors import InputError, some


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
    lacking: frozenset[str]  # the library's cells that have no GDS, and may not be left empty
    fill_rules: Path | None

    def require(self, cells: Iterable[str]) -> None:
        if missing := sorted(self.lacking.intersection(cells)):
            raise InputError(
                f"no GDS file has {some(missing, 10)}: give each file with --gds, "
                "or name the cells that may stay empty with --gds-allow-empty"
            )
