"""GDS of the demo library's cells, and a layer map for it."""

import json
import re

import klayout.db as kdb

#: The GDS layers of a cell's outline, and of a mark in its lower-left corner that shows how it was turned.
OUTLINE, MARK = (100, 0), (101, 0)
#: By the name of a LEF layer.
NUMBERS = {f"{kind}{level}": 2 * level + (kind == "V") for level in range(1, 10) for kind in "MV"}


def write_cells(lef, path, without=()):
    """Its unit is finer than the LEF's."""
    layout = kdb.Layout()
    layout.dbu = 0.0005
    for name, width, height in re.findall(r"(?s)MACRO (\S+).*?SIZE (\S+) BY (\S+)", lef.read_text()):
        if name not in without:
            cell = layout.create_cell(name)
            cell.shapes(layout.layer(*OUTLINE)).insert(kdb.DBox(0, 0, float(width), float(height)))
            cell.shapes(layout.layer(*MARK)).insert(kdb.DBox(0, 0, 0.01, 0.01))
    layout.write(str(path))
    return path


def write_map(path, without=()):
    """Ports and pins are only marked, on datatype 2, as in most technologies."""
    lines = [f"{name} NET,SPNET,VIA {number} 0\n{name} PIN,LEFPIN {number} 2\n" for name, number in NUMBERS.items()]
    path.write_text("".join(line for line in lines if line.split()[0] not in without))
    return path


def shapes(path, layer):
    """On a layer, through all cells, in nm."""
    layout = kdb.Layout()
    layout.read(str(path))
    region = kdb.Region(layout.top_cell().begin_shapes_rec(layout.layer(*layer)))
    return region.transformed(kdb.ICplxTrans(layout.dbu / 0.001))


def boxes(region):
    return [polygon.bbox() for polygon in region.each()]


FILL = 22


def write_fill_rules(path, layers):
    """Squares of 0.2 µm, 0.1 µm from wires, on the datatype FILL."""
    shapes = {"datatype": FILL, "width": [0.2], "height": [0.2], "space_to_fill": 0.05, "space_to_non_fill": 0.1}
    rules = {name: {"name": name, "layer": NUMBERS[name], "space_to_outline": 0, "non-opc": shapes} for name in layers}
    path.write_text(json.dumps({"layers": rules}))
    return path
