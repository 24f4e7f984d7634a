"""Write a die as GDS, with KLayout. These functions run in a child process.

KLayout reads the DEF through the layer map, and each cell is then replaced by its own GDS. A map sends the shapes of
ports and of cells' pins to layers that only mark them, so the ports and the pads are drawn once more as metal.
"""

import math
from collections.abc import Sequence
from pathlib import Path

import klayout.db as kdb

from or3d.design.fold.layout import DUMMY_MASTERS, HBT_MASTERS, Layout, Shape
from or3d.errors import InputError
from or3d.signoff.tapeout.artwork import CellFiles
from or3d.signoff.tapeout.density import MetalFill
from or3d.signoff.tapeout.drawing import Drawing
from or3d.signoff.tapeout.layer_map import drawn_layers, reader_options
from or3d.signoff.tapeout.masks import Masks, Part
from or3d.signoff.tapeout.metal import find_cell, read_def

#: Every database unit is a whole number of these parts of a µm.
_PARTS = 10**7


def write(die: Layout, drawing: Drawing, fill: MetalFill, masks: Masks, is_mirrored: bool, path: Path) -> None:
    """A cell that no file has stays empty. The pad gets what a file has under its name, besides its metal."""
    cells = CellFiles(masks.files)
    units = [1 / drawing.units_per_micron, *(each.dbu for each in cells.layouts)]
    with reader_options(masks.layer_map) as options:
        options.lefdef_config.dbu = math.gcd(*(round(unit * _PARTS) for unit in units)) / _PARTS
        layout = read_def(drawing, options, drawing.text.name)
    top, scale = layout.top_cell(), round(units[0] / layout.dbu)
    for master in die.masters:
        if cell := find_cell(layout, master.name):
            cell.clear()
            cells.draw(masks.parts.get(master.name, [Part(master.name)]), cell)

    ports = [shape for port in die.ports for shape in port.shapes]
    used = {shape.layer for shapes in (ports, *drawing.pads.values()) for shape in shapes}
    numbers = drawn_layers(masks.layer_map, [layer for layer in drawing.layers if layer.name in used])

    def draw(cell: kdb.Cell, shapes: Sequence[Shape]) -> None:
        for name, box in shapes:
            for layer, datatype in numbers[name]:
                cell.shapes(layout.layer(layer, datatype)).insert(kdb.Box(*(scale * edge for edge in box)))

    draw(top, ports)
    for name, shapes in drawing.pads.items():
        if pad := layout.cell(name):
            if name in DUMMY_MASTERS:  # it is not among the die's masters
                pad.clear()
                # With no cell of its own it gets the HBT's, which may have the process's bond opening.
                cells.draw([Part(name if cells.find(name) else HBT_MASTERS[DUMMY_MASTERS.index(name)])], pad)
            draw(pad, shapes)
    for (layer, datatype), boxes in fill.items():
        for box in boxes:
            top.shapes(layout.layer(layer, datatype)).insert(kdb.Box(*(scale * edge for edge in box)))
    _name_supplies(top, {port.name: die.nets.names[port.net] for port in die.ports if port.is_supply})
    if is_mirrored:
        x0, _, x1, _ = die.floorplan.outline
        top.transform(kdb.Trans(kdb.Trans.M90, scale * (x0 + x1), 0))
    saving = kdb.SaveLayoutOptions()
    saving.format, saving.gds2_write_timestamps, saving.write_context_info = "GDS2", False, False
    try:
        layout.write(str(path), saving)
    except RuntimeError as error:
        raise InputError(f"cannot write {path.name}: {error}") from None


def _name_supplies(top: kdb.Cell, nets: dict[str, str]) -> None:
    """A supply's ports are labelled with their net, as lvs.v has one port for each supply."""
    for index in top.layout().layer_indexes():
        for label in list(top.shapes(index).each(kdb.Shapes.STexts)):
            label.text_string = nets.get(label.text_string, label.text_string)
