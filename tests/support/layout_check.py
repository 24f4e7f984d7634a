"""LVS cell by cell, with none of or3d's code: KLayout finds the nets of a die's GDS, and netgen compares."""

import re
import shutil
import subprocess
from itertools import count, pairwise

import klayout.db as kdb
import pytest


def lef_pins(path):
    """By macro and then by pin, each rectangle with its layer, in µm."""
    cells = {}
    for name, body in re.findall(r"(?ms)^MACRO (\S+)(.*?)^END \1$", path.read_text()):
        cells[name] = {
            pin: [
                (layer, kdb.DBox(*map(float, corners.split())))
                for layer, shapes in re.findall(r"(?s)LAYER (\S+) ;(.*?)(?=LAYER|\Z)", text)
                for corners in re.findall(r"RECT ([-\d. ]+);", shapes)
            ]
            for pin, text in re.findall(r"(?s)PIN (\S+)(.*?)END \1\s", body)
        }
    return cells


def extract(gds, lef, stack):
    """The top cell's name, the labels of each net that has any, and each instance's cell and its nets by pin.

    `stack` gives, from the lowest up, each metal's and each cut's GDS layer by its name. Metal has the datatype 0, and
    labels have any. A cell is its GDS metal and the pins that the LEF gives it.
    """
    layout, cells = kdb.Layout(), lef_pins(lef)
    layout.read(str(gds))
    top = layout.top_cell()
    placed = [each for each in top.each_inst() if each.cell.name in cells and not each.cell.name.startswith("OR3D_")]
    for cell in {each.cell.name: each.cell for each in placed}.values():
        for layer, box in (shape for shapes in cells[cell.name].values() for shape in shapes if shape[0] in stack):
            cell.shapes(layout.layer(stack[layer], 0)).insert(box)
    layers, alone = {name: layout.layer(number, 0) for name, number in stack.items()}, count(-1, -1)
    tracer, metal = kdb.LayoutToNetlist(kdb.RecursiveShapeIterator(layout, top, [])), {}
    for name, index in layers.items():
        metal[name] = tracer.make_polygon_layer(index, name)
        tracer.connect(metal[name])
    for below, above in pairwise(metal.values()):
        tracer.connect(below, above)
    tracer.extract_netlist()

    def net_at(layer, point):
        net = tracer.probe_net(metal[layer], point)
        return net.cluster_id if net.circuit().name == top.name else next(alone)

    labels, names = {}, {number: name for name, number in stack.items()}
    for index in (each for each in layout.layer_indexes() if layout.get_info(each).layer in names):
        for text in top.shapes(index).each(kdb.Shapes.STexts):
            net = net_at(names[layout.get_info(index).layer], text.text_dpos.to_p())
            labels.setdefault(net, set()).add(text.text_string)
    instances = []
    for each in placed:
        firsts = {pin: shapes[0] for pin, shapes in cells[each.cell.name].items()}
        nets = {pin: net_at(layer, each.dcplx_trans * box.center()) for pin, (layer, box) in firsts.items()}
        instances.append((each.cell.name, nets))
    return top.name, labels, instances


def write_extracted(path, extracted, cdl=(), pins=()):
    """As SPICE, with the cells of the `cdl` files that have transistors, or else with all cells as black boxes.

    A net with several labels gets the one that is among `pins`.
    """
    name, labels, instances = extracted
    text = "\n".join(each.read_text() for each in cdl).replace("\n+", " ")
    order = {
        cell: [pin.replace("<", "[").replace(">", "]") for pin in head.split()]
        for cell, head, body in re.findall(r"(?ims)^\.subckt (\S+)(.*?)$(.*?)^\.ends", text)
        if re.search(r"(?m)^\w", body)
    }
    lines = ["* extracted", *(f".include {each}" for each in cdl)]
    if not cdl:
        order = {cell: list(nets) for cell, nets in instances}
        lines += [f".subckt {cell} {' '.join(own)}\n.ends" for cell, own in order.items()]
    ports = {net: min(own, key=lambda label: (label not in pins, label)) for net, own in labels.items()}
    numbers = count()
    lines.append(f".subckt {name} {' '.join(ports.values())}")
    for cell, nets in (each for each in instances if each[0] in order):
        own = (ports.get(nets[pin], f"net{nets[pin]}") for pin in order[cell])
        lines.append(f"X{next(numbers)} {' '.join(own)} {cell}")
    path.write_text("\n".join([*lines, ".ends", ""]))
    return path


def spice_pins(path):
    """Those of the file's last subcircuit."""
    return re.findall(r"(?m)^\.SUBCKT \S+(.*)", path.read_text().replace("\n+", " "))[-1].split()


def with_short(gds, path, layer):
    """A copy with a bar on this GDS layer from one of the top cell's wires to the next."""
    layout = kdb.Layout()
    layout.read(str(gds))
    shapes = layout.top_cell().shapes(layout.layer(layer, 0))
    first, *others = (each.bbox() for each in kdb.Region(shapes).merged().each())
    shapes.insert(first + min(others, key=lambda box: (first + box).area()))
    layout.write(str(path))
    return path


def netgen(folder, script):
    """What it prints."""
    if not (program := shutil.which("netgen-lvs")):
        pytest.skip("needs Debian's netgen-lvs on the PATH")
    (folder / "run.tcl").write_text(f"{script}\nquit\n")
    command = [program, "-batch", "source", "run.tcl"]
    ran = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, timeout=60, check=True)
    return (ran.stdout + ran.stderr).decode(errors="replace")


def compare(folder, one, other):
    """Whether two circuits match, with their pins, and netgen's report. Each is a file and a cell's name."""
    sides = (f"[list [readnet {'verilog' if p.suffix == '.v' else 'spice'} {{{p}}}] {{{n}}}]" for p, n in (one, other))
    said = netgen(folder, f"lvs {' '.join(sides)} nosetup report.txt -blackbox")
    report = said + (folder / "report.txt").read_text(errors="replace")
    faults = r"(?i)do not match|mismatch|no matching|failed|error|improper|badly|black-box\.|altered"
    return "Circuits match uniquely" in said and not re.search(faults, report), report
