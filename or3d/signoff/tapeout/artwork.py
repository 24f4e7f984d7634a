"""Find each master's GDS in the user's files, and lay it on the master's LEF. These functions run in a child process.

LEF's FOREIGN names the GDS cell, with a point and an orientation. By the LEF manual the point is the master's
lower-left corner as seen from the GDS cell's origin, but some libraries mean the shift of the GDS cell by it. So each
reading is tried, and the one that puts metal under the master's pins is taken.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import klayout.db as kdb

from or3d.design.fold.layout import Abstract, Library
from or3d.errors import InputError
from or3d.signoff.tapeout.masks import GdsLayer, Part
from or3d.signoff.tapeout.metal import find_cell

#: KLayout's names for LEF's orientations.
_TURNS = {"N": "R0", "W": "R90", "S": "R180", "E": "R270", "FS": "M0", "FW": "M45", "FN": "M90", "FE": "M135"}
#: A master's GDS is in its place if at least this share of its pins lie on its metal.
_ENOUGH_PINS = 0.5


class Artwork(NamedTuple):
    parts: dict[str, list[Part]]  # by master
    lacks: dict[str, list[str]]  # for each master that the files do not hold whole, the missing cells
    misplaced: list[str]  # the masters whose GDS lies beside their LEF


class _Fit(NamedTuple):
    """The greater, the better."""

    pins: float  # the share that lie on metal
    overlap: float  # of the two outlines: their common area over the area that they span
    is_nested: bool  # one outline holds the other


class CellFiles:
    def __init__(self, files: Sequence[Path]) -> None:
        self.layouts = [kdb.Layout() for _ in files]
        for layout, path in zip(self.layouts, files, strict=True):
            try:
                layout.read(str(path))
            except RuntimeError as error:
                raise InputError(f"cannot read {path} as GDS or OASIS: {error}") from None
        for layout in self.layouts:  # a macro's file may take its parts from another file
            for part in [cell for cell in layout.each_cell() if cell.is_ghost_cell()]:
                if source := self.find(part.name):
                    part.copy_tree(source)
                    part.ghost_cell = False

    def find(self, name: str) -> kdb.Cell | None:
        """The first cell of that name that has a shape."""
        return next(
            (cell for each in self.layouts if (cell := find_cell(each, name)) and not cell.bbox().empty()), None
        )

    def placed(self, parts: Sequence[Part]) -> list[tuple[kdb.Cell, kdb.DTrans]]:
        """Those of the parts that the files have."""
        return [(cell, kdb.DTrans(*part[1:])) for part in parts if (cell := self.find(part.cell))]

    def draw(self, parts: Sequence[Part], target: kdb.Cell) -> None:
        for source, move in self.placed(parts):
            # The target may hold a part already, which must not move. So it is moved back first.
            target.transform(move.inverted())
            target.copy_tree(source)
            target.transform(move)


def find_artwork(files: Sequence[Path], library: Library, metal: Mapping[str, Sequence[GdsLayer]]) -> Artwork:
    """`metal` has the GDS layers of each routing layer."""
    cells, found, unit = CellFiles(files), Artwork({}, {}, []), 1 / library.units_per_micron
    for name, abstract in library.abstracts.items():
        readings = list(dict.fromkeys(_readings(name, abstract, unit)))
        if not (held := [parts for parts in readings if len(cells.placed(parts)) == len(parts)]):
            found.lacks[name] = [part.cell for part in readings[0] if not cells.find(part.cell)]
            continue
        fits = {parts: _fit(cells.placed(parts), abstract, unit, metal) for parts in held}
        best = max(fits, key=fits.__getitem__)
        found.parts[name] = list(best)
        if ghosts := [ghost for cell, _ in cells.placed(best) for ghost in _undefined(cell)]:
            found.lacks[name] = ghosts
        elif fits[best].pins < _ENOUGH_PINS and not fits[best].is_nested:
            found.misplaced.append(name)
    return found


def _readings(master: str, abstract: Abstract, unit: float) -> Iterator[tuple[Part, ...]]:
    """The ways in which a master's GDS may be meant. Of two that fit alike, the earlier is taken."""
    corner = kdb.DTrans(abstract.frame[0] * unit, abstract.frame[1] * unit)

    def part(cell: str, move: kdb.DTrans) -> Part:
        return Part(cell, move.angle, move.is_mirror(), move.disp.x, move.disp.y)

    for is_renamed in (False, True):  # a LEF that was copied from another may still name the other's cell
        each_cells_readings = []
        for cell, x, y, orient in abstract.foreign:
            turn, shift = getattr(kdb.DTrans, _TURNS[orient]), kdb.DTrans(x, y)
            back = shift.inverted()
            moves = corner * back * turn, corner * turn * back, shift * turn, corner * shift * turn
            each_cells_readings.append([part(master if is_renamed else cell, move) for move in moves])
        if not is_renamed or len(abstract.foreign) == 1:
            yield from zip(*each_cells_readings, strict=True)
    yield (part(master, kdb.DTrans()),)
    yield (part(master, corner),)


def _fit(
    parts: Sequence[tuple[kdb.Cell, kdb.DTrans]],
    abstract: Abstract,
    unit: float,
    metal: Mapping[str, Sequence[GdsLayer]],
) -> _Fit:
    frame, outline = kdb.DBox(*abstract.frame) * unit, kdb.DBox()
    for cell, move in parts:
        outline += move * cell.dbbox()
    pins = [(metal[layer], kdb.DBox(*box) * unit) for layer, box in abstract.pins if layer in metal]
    hits = sum(any(_covers(cell, layers, move.inverted() * box) for cell, move in parts) for layers, box in pins)
    # With one unit of room, so that rounding does not count.
    is_nested = frame.inside(outline.enlarged(unit, unit)) or outline.inside(frame.enlarged(unit, unit))
    overlap = (frame & outline).area() / ((frame + outline).area() or 1)
    return _Fit(hits / len(pins) if pins else 1, round(overlap, 6), is_nested)


def _covers(cell: kdb.Cell, layers: Sequence[GdsLayer], pin: kdb.DBox) -> bool:
    """Any datatype counts, as some libraries draw a pin only on the one that marks pins."""
    layout, numbers = cell.layout(), {number for number, _ in layers}
    bare = kdb.Region(box := pin.to_itype(layout.dbu))
    for index in layout.layer_indexes():
        if layout.get_info(index).layer in numbers:
            bare -= kdb.Region(cell.begin_shapes_rec_overlapping(index, box))
    return bare.is_empty()


def _undefined(cell: kdb.Cell) -> list[str]:
    """The cells below it that its file uses and does not hold."""
    return [part.name for index in cell.called_cells() if (part := cell.layout().cell(index)).is_ghost_cell()]
