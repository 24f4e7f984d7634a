"""Make a large design from copies of a small one, in OpenDB.

The copies form a chain: half of each copy's outputs drive inputs of the next. Every other port stays a port, so
each copy has its own clock and reset. The floorplan keeps the original's utilisation, margins and tracks.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from or3d.runtime import engine, tcl
from or3d.runtime.child import Child

#: Ports keep this many tracks from each other, as `place_pins` does by default.
PORT_TRACKS = 2


def replicate(lefs: Sequence[Path], floorplan: Path, copies: int, target: Path) -> None:
    """Write `target`, a DEF whose instances are unplaced. It appears only when whole."""
    draft = target.with_name(f"draft-{target.name}")
    with Child(f"making {copies} copies of {floorplan.name}") as child:
        child.call(_replicate, lefs, floorplan, copies, draft)
    draft.replace(target)


def _replicate(lefs: Sequence[Path], floorplan: Path, copies: int, target: Path) -> None:
    _, odb = engine.load()
    source, design = engine.new_design(), engine.new_design()
    for lef in lefs:
        for reader in (source, design):
            tcl.run(reader, "read_lef", lef)
    tcl.run(source, "read_def", floorplan)
    original = source.getBlock()
    empty = target.with_suffix(".floorplan")
    empty.write_text(_empty_floorplan(original, copies))
    tcl.run(design, "read_def", empty)
    empty.unlink()
    block = design.getBlock()
    ports = _copy_netlist(odb, original, block, copies)
    _place_ports(odb, original, block, ports, copies)
    tcl.run(design, "write_def", target)


def _empty_floorplan(original: Any, copies: int) -> str:
    """A DEF of rows and tracks, with `copies` times the original's core area."""
    die, core, rows = original.getDieArea(), original.getCoreArea(), original.getRows()
    site = rows[0].getSite()
    count = round(len(rows) * math.sqrt(copies))
    sites = round(sum(row.getSiteCount() for row in rows) * copies / count)
    x1 = die.xMax() + sites * site.getWidth() - core.dx()
    y1 = die.yMax() + count * site.getHeight() - core.dy()
    lines = [
        'VERSION 5.8 ;\nDIVIDERCHAR "/" ;',
        f"DESIGN {original.getName()}_x{copies} ;",
        f"UNITS DISTANCE MICRONS {original.getDbUnitsPerMicron()} ;",
        f"DIEAREA ( {die.xMin()} {die.yMin()} ) ( {x1} {y1} ) ;",
    ]
    for row in range(count):
        origin = f"{core.xMin()} {core.yMin() + row * site.getHeight()} {'FS' if row % 2 else 'N'}"
        lines.append(f"ROW ROW_{row} {site.getName()} {origin} DO {sites} BY 1 STEP {site.getWidth()} 0 ;")
    for grid in original.getTrackGrids():
        for axis, growth in (("X", x1 - die.xMax()), ("Y", y1 - die.yMax())):
            for pattern in range(getattr(grid, f"getNumGridPatterns{axis}")()):
                start, tracks, step = getattr(grid, f"getGridPattern{axis}")(pattern)
                layer = grid.getTechLayer().getName()
                lines.append(f"TRACKS {axis} {start} DO {tracks + growth // step} STEP {step} LAYER {layer} ;")
    return "\n".join([*lines, "END DESIGN\n"])


def _links(original: Any) -> list[tuple[Any, Any]]:
    """(output, input) ports to join. The inputs of least fan-out are data, not a clock or a reset."""
    wired = [port for port in original.getBTerms() if port.getNet().getITerms() and len(port.getNet().getBTerms()) == 1]
    outputs = [port for port in wired if port.getIoType() == "OUTPUT"]
    inputs = sorted((port for port in wired if port.getIoType() == "INPUT"), key=lambda p: len(p.getNet().getITerms()))
    count = min(len(outputs), len(inputs)) // 2
    return list(zip(outputs[:count], inputs[:count], strict=True))


def _copy_netlist(odb: Any, original: Any, block: Any, copies: int) -> list[tuple[int, Any, Any]]:
    """Returns (copy, the original's port, the new port) for each port that remains."""
    database, links = block.getDataBase(), _links(original)
    driver = {sink.getNet().getName(): output.getNet().getName() for output, sink in links}
    cells = []
    for cell in original.getInsts():
        master = database.findMaster(cell.getMaster().getName())
        pins = [(master.findMTerm(pin.getMTerm().getName()), pin.getNet()) for pin in cell.getITerms()]
        cells.append((cell.getName(), master, [(pin, net.getName()) for pin, net in pins if net]))
    names = [net.getName() for net in original.getNets()]
    ports = []
    nets: dict[str, Any] = {}
    for copy in range(copies):
        joined = {sink: nets[output] for sink, output in driver.items()} if copy else {}
        nets = {name: joined.get(name) or odb.dbNet_create(block, f"c{copy}_{name}") for name in names}
        for name, master, pins in cells:
            cell = odb.dbInst_create(block, master, f"c{copy}_{name}")
            for pin, net in pins:
                cell.getITerm(pin).connect(nets[net])
        inside = {*joined, *(driver.values() if copy < copies - 1 else ())}
        for port in original.getBTerms():
            if (net := port.getNet().getName()) not in inside:
                new = odb.dbBTerm_create(nets[net], f"c{copy}_{port.getName()}")
                new.setIoType(port.getIoType())
                ports.append((copy, port, new))
    return ports


def _place_ports(odb: Any, original: Any, block: Any, ports: list[tuple[int, Any, Any]], copies: int) -> None:
    """Give each copy a stretch of the die's edge, along which its ports keep the order and spacing that they had."""
    die = original.getDieArea()
    shapes = [port.getBPins()[0].getBoxes()[0] for _, port, _ in ports]
    centre = np.array([[box.xMin() + box.xMax(), box.yMin() + box.yMax()] for box in shapes]) / 2
    wanted = (np.array([copy for copy, _, _ in ports]) + _turn(die, centre)) / copies
    slots = _port_slots(block, shapes)
    turn = _turn(block.getDieArea(), np.array([box for _, box in slots]).reshape(-1, 2, 2).mean(axis=1))
    along, order, rank = np.argsort(turn), np.argsort(wanted, kind="stable"), np.arange(len(ports))
    # The nearest slot, or the next free one.
    first = np.maximum.accumulate(np.searchsorted(turn[along], wanted[order]) - rank)
    for index, slot in zip(order, along[np.minimum(first, len(slots) - len(ports)) + rank], strict=True):
        pin = odb.dbBPin_create(ports[index][2])
        odb.dbBox_create(pin, slots[slot][0], *slots[slot][1])
        pin.setPlacementStatus("PLACED")


def _turn(die: Any, xy: np.ndarray) -> np.ndarray:
    """Where points are round the die's centre, from 0 to 1."""
    return np.arctan2(xy[:, 1] - die.yCenter(), xy[:, 0] - die.xCenter()) / (2 * np.pi) + 0.5


def _port_slots(block: Any, shapes: list[Any]) -> list[tuple[Any, tuple[int, int, int, int]]]:
    """(layer, box) of every place for a port: on the tracks of the layers that the original's ports use."""
    die, core, slots = block.getDieArea(), block.getCoreArea(), []
    for name, shape in {shape.getTechLayer().getName(): shape for shape in shapes}.items():
        layer, width, height = block.getTech().findLayer(name), shape.getDX(), shape.getDY()
        grid = block.findTrackGrid(layer)
        if layer.getDirection() == "HORIZONTAL":
            along = [y - height // 2 for y in grid.getGridY()[::PORT_TRACKS] if core.yMin() < y < core.yMax()]
            corners = [(x, y) for x in (die.xMin(), die.xMax() - width) for y in along]
        else:
            along = [x - width // 2 for x in grid.getGridX()[::PORT_TRACKS] if core.xMin() < x < core.xMax()]
            corners = [(x, y) for y in (die.yMin(), die.yMax() - height) for x in along]
        slots += [(layer, (x, y, x + width, y + height)) for x, y in corners]
    return slots
