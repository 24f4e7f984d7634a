"""Write a die as GDS, with KLayout. These functions run in a child process.

KLayout reads the DEF through the layer map, and each cell is then replaced by its own GDS. A map sends the shapes of
ports and of cells' pins to layers that only mark them, so the ports and the pads are drawn once more as metal.
"""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path

import klayout.db as kdb

from or3d.design.fold.layout import Layout, Shape
from or3d.errors import InputError, some
from or3d.signoff.tapeout.density import MetalFill
from or3d.signoff.tapeout.drawing import Conductor, Drawing
from or3d.signoff.tapeout.masks import Masks
from or3d.signoff.tapeout.metal import find_cell, read_def

#: Every database unit is a whole number of these parts of a µm.
_PARTS = 10**7
#: In the DEF that tries a layer map, the distance between two shapes in µm.
_APART = 10


def _options(layer_map: Path) -> kdb.LoadLayoutOptions:
    options = kdb.LoadLayoutOptions()
    if layer_map.suffix.lower() == ".lyt":
        technology = kdb.Technology()
        try:
            technology.load(str(layer_map))
        except RuntimeError as error:
            raise InputError(f"{layer_map} is not a technology file of KLayout's: {error}") from None
        options = technology.load_layout_options.dup()
        if named := options.lefdef_config.map_file:
            options.lefdef_config.map_file = str(layer_map.parent / named)
    else:
        options.lefdef_config.map_file = str(layer_map)
    config = options.lefdef_config
    config.create_other_layers = False  # they would get numbers that mean something else
    config.net_property_name = config.instance_property_name = config.pin_property_name = None
    return options


def drawn_layers(layer_map: Path, layers: Sequence[Conductor]) -> dict[str, list[tuple[int, int]]]:
    """The GDS layers that draw each of these. They are found by reading a via and two wires on each through the map."""
    with tempfile.TemporaryDirectory(prefix="or3d-") as folder:
        options, trial = _options(layer_map), _trial(layers, Path(folder))
        options.lefdef_config.dbu = 1 / trial.units_per_micron
        layout = read_def(trial, options, f"the layer map {layer_map}")
    found: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for index in (index for index in layout.layer_indexes() if not layout.get_info(index).is_named()):
        info = layout.get_info(index)
        for polygon in kdb.Region(layout.top_cell().begin_shapes_rec(index)).each():
            centre = polygon.bbox().center().to_dtype(layout.dbu)
            found.setdefault((round(centre.x / _APART), round(centre.y / _APART)), []).append(
                (info.layer, info.datatype)
            )
    kinds = {
        layer.name: [(number, row) for row in range(1 if layer.is_cut else 3)] for number, layer in enumerate(layers)
    }
    if missing := [name for name, places in kinds.items() if not found.keys() >= set(places)]:
        raise InputError(f"{layer_map} has no GDS layer for {some(missing)}: give this technology's with --layer-map")
    return {name: found[places[0]] for name, places in kinds.items()}


def _trial(layers: Sequence[Conductor], folder: Path) -> Drawing:
    """A column for each layer. Its rows have a via, a supply's wire and a signal's."""
    units, lef, vias, special, signal = 1000, "", "", "", ""
    step = _APART * units
    for number, (name, is_cut) in enumerate(layers):
        lef += f"LAYER {name} TYPE {'CUT' if is_cut else 'ROUTING'} ; WIDTH 1 ; END {name}\n"
        vias += f"- v{number} + RECT {name} ( -100 -100 ) ( 100 100 ) ;\n"
        special += f"- v{number} + VIA v{number} ( {number * step} 0 ) ;\n"
        if not is_cut:
            special += f"- s{number} + ROUTED {name} 100 ( {number * step} {step} ) ( * {step + 100} ) ;\n"
            signal += f"- n{number} + ROUTED {name} ( {number * step} {2 * step} ) ( * {2 * step + 100} ) ;\n"
    parts = {"VIAS": vias, "SPECIALNETS": special, "NETS": signal}
    body = "".join(f"{part} {text.count(';')} ;\n{text}END {part}\n" for part, text in parts.items())
    (folder / "trial.lef").write_text(f"{lef}END LIBRARY\n")
    (folder / "trial.def").write_text(f"DESIGN trial ;\nUNITS DISTANCE MICRONS {units} ;\n{body}END DESIGN\n")
    return Drawing(folder / "trial.def", [folder / "trial.lef"], layers, units, {})


def _read_cells(files: Sequence[Path]) -> list[kdb.Layout]:
    layouts = [kdb.Layout() for _ in files]
    for layout, path in zip(layouts, files, strict=True):
        try:
            layout.read(str(path))
        except RuntimeError as error:
            raise InputError(f"cannot read {path} as GDS or OASIS: {error}") from None
    return layouts


def _source(layouts: Sequence[kdb.Layout], name: str) -> kdb.Cell | None:
    """The first cell of that name that has a shape."""
    return next((cell for layout in layouts if (cell := find_cell(layout, name)) and not cell.bbox().empty()), None)


def _undefined(cell: kdb.Cell) -> list[kdb.Cell]:
    """The cells below it that its file uses and does not hold."""
    return [part for index in cell.called_cells() if (part := cell.layout().cell(index)).is_ghost_cell()]


def _join_files(layouts: Sequence[kdb.Layout]) -> None:
    """A macro's file may take its parts from another file."""
    for layout in layouts:
        for part in [cell for cell in layout.each_cell() if cell.is_ghost_cell()]:
            if source := _source(layouts, part.name):
                part.copy_tree(source)
                part.ghost_cell = False


def lacks(files: Sequence[Path], masters: Sequence[str]) -> dict[str, list[str]]:
    """For each master that the files do not hold whole, the missing cells: itself, or its parts."""
    _join_files(layouts := _read_cells(files))
    sources = {name: _source(layouts, name) for name in masters}
    missing = {name: [part.name for part in _undefined(cell)] if cell else [name] for name, cell in sources.items()}
    return {name: parts for name, parts in missing.items() if parts}


def write(die: Layout, drawing: Drawing, fill: MetalFill, masks: Masks, is_mirrored: bool, path: Path) -> None:
    """A cell that no file has stays empty. The pad gets what a file has under its name, besides its metal."""
    _join_files(libraries := _read_cells(masks.files))
    options, units = _options(masks.layer_map), [1 / drawing.units_per_micron, *(each.dbu for each in libraries)]
    options.lefdef_config.dbu = math.gcd(*(round(unit * _PARTS) for unit in units)) / _PARTS
    layout = read_def(drawing, options, drawing.text.name)
    top, scale = layout.top_cell(), round(units[0] / layout.dbu)
    for master in die.masters:
        if cell := find_cell(layout, master.name):
            cell.clear()
            if source := _source(libraries, master.name):
                cell.copy_tree(source)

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
