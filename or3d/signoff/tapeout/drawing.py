"""A die's shapes as text, in which they go from OpenROAD's process to KLayout's."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from or3d.design.fold.layout import HBT_PIN, PAD_MASTERS, Shape
from or3d.design.opendb.extract import shape_of
from or3d.runtime.disk import sha256
from or3d.signoff.handoff import stack_library


class Conductor(NamedTuple):
    name: str
    is_cut: bool


class Drawing(NamedTuple):
    text: Path  # its DEF
    lefs: Sequence[Path]  # the technology, and then the cells
    layers: Sequence[Conductor]  # from the lowest up
    units_per_micron: int
    pads: Mapping[str, Sequence[Shape]]  # by the master of the HBTs' pads, and of the dummy pads

    @property
    def face(self) -> int | None:
        """The pads' layer, which touches the other die, as an index into `layers`."""
        names = {shape.layer for shapes in self.pads.values() for shape in shapes}
        return max((index for index, layer in enumerate(self.layers) if layer.name in names), default=None)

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
    masters = filter(None, map(design.getDb().findMaster, PAD_MASTERS))
    pads = {master.getName(): _pad_shapes(master) for master in masters}
    return Drawing(text, [technology, cells], layers, tech.getDbUnitsPerMicron(), pads)


def _pad_shapes(master: Any) -> list[Shape]:
    boxes = [box for pin in master.findMTerm(HBT_PIN).getMPins() for box in pin.getGeometry()]
    return [shape_of(box) for box in boxes]
