"""A die's shapes as text, in which they go from OpenROAD's process to KLayout's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from or3d.handoff import stack_library
from or3d.runtime.disk import sha256


class Conductor(NamedTuple):
    name: str
    is_cut: bool


class Drawing(NamedTuple):
    text: Path  # its DEF
    lefs: Sequence[Path]  # the technology, and then the cells
    layers: Sequence[Conductor]  # from the lowest up
    units_per_micron: int

    def digests(self) -> list[str | None]:
        return [sha256(path) if path.is_file() else None for path in (self.text, *self.lefs)]


def draw(design: Any, folder: Path) -> Drawing:
    """In a child: write a die's DEF and LEFs into a new folder."""
    folder.mkdir()
    text, technology, cells = folder / "die.def", folder / "tech.lef", folder / "cells.lef"
    design.writeDef(str(text))
    lefs, tech = stack_library.export(design.getDb()), design.getDb().getTech()
    technology.write_bytes(lefs.technology)
    stack_library.write_cells(lefs.statements.values(), cells)
    kinds = {layer.getName(): layer.getType() for layer in tech.getLayers()}
    layers = [Conductor(name, kind == "CUT") for name, kind in kinds.items() if kind in ("ROUTING", "CUT")]
    return Drawing(text, [technology, cells], layers, tech.getDbUnitsPerMicron())
