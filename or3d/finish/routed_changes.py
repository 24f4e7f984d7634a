"""Change cells on a die that is routed already. Each function runs in a child process."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.finish.routed_die import touchable
from or3d.fold.layout import SUPPLY_USES
from or3d.model.arrays import Box, Ints
from or3d.model.rows import table
from or3d.opendb import files
from or3d.opendb.extract import box_of
from or3d.runtime import engine

#: As `DieRouter` names them.
DIODE_NAME = re.compile(r"diode_\w+_\d+")


class CellChange(NamedTuple):
    """What a cell is to be."""

    name: str
    master: str
    x: int
    y: int
    orient: str
    nets: dict[str, str]  # by signal pin


def diode_boxes(source: Path, diode: str | None) -> Ints:
    """Of those that routing has added."""
    design = files.open_database(source)
    cells = design.getBlock().getInsts()
    added = (each for each in cells if each.getMaster().getName() == diode and DIODE_NAME.fullmatch(each.getName()))
    return table([box_of(each.getBBox()) for each in added])


def change_cells(source: Path, changes: Sequence[CellChange], target: Path) -> None:
    """On a routed die. The cells' nets lose their wires, and their guides grow to the cells' new places."""
    design = files.open_database(source)
    block, odb = design.getBlock(), engine.load()[1]
    layers = [block.getTech().findRoutingLayer(level + 1) for level in range(block.getMinRoutingLayer() + 1)]
    with touchable(block):
        for change in changes:
            old = box_of(block.findInst(change.name).getBBox())
            new = box_of(_made_anew(design, change).getBBox())
            tiles = odb.Rect(*_tiles_round(block, table([old, new])))
            for net in map(block.findNet, set(change.nets.values())):
                if wire := net.getWire():
                    odb.dbWire.destroy(wire)
                for layer in layers if net.getGuides() else ():
                    odb.dbGuide.create(net, layer, layer, tiles, False)  # it crashes with no via layer
    files.write_odb(design, target)


def _made_anew(design: Any, change: CellChange) -> Any:
    """`swapMaster` crashes with no Liberty loaded."""
    block, odb = design.getBlock(), engine.load()[1]
    cell = block.findInst(change.name)
    wired = {pin.getMTerm().getName(): pin.getNet().getName() for pin in cell.getITerms() if pin.getNet()}
    was_untouchable = cell.isDoNotTouch()
    cell.setDoNotTouch(False)
    odb.dbInst.destroy(cell)
    cell = odb.dbInst.create(block, design.getDb().findMaster(change.master), change.name)
    cell.setOrient(change.orient)
    cell.setLocation(change.x, change.y)
    cell.setPlacementStatus("PLACED")
    supplies = {pin: name for pin, name in wired.items() if block.findNet(name).getSigType() in SUPPLY_USES}
    for pin, name in (supplies | change.nets).items():
        cell.findITerm(pin).connect(block.findNet(name))
        if pin in supplies:
            cell.findITerm(pin).setSpecial()
    cell.setDoNotTouch(was_untouchable)
    return cell


def _tiles_round(block: Any, boxes: Ints) -> Box:
    """The least box of the global router's tiles that holds these."""
    grid, area = block.getGCellGrid(), box_of(block.getDieArea())
    x, y = np.append(grid.getGridX(), area[2]), np.append(grid.getGridY(), area[3])
    low, high = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    return int(x[x <= low[0]][-1]), int(y[y <= low[1]][-1]), int(x[x >= high[0]][0]), int(y[y >= high[1]][0])
