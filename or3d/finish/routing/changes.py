"""Bring a routed die in line with an edit of its circuit. The die may gain and lose cells and nets, but no HBT.

A net that changes loses its wires, and keeps global routes that reach all its pins. The detailed router does the rest.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from or3d.design.fold.layout import Layout
from or3d.design.opendb import files
from or3d.design.opendb.build import touchable
from or3d.design.opendb.extract import box_of
from or3d.errors import InternalError
from or3d.model.arrays import Box, Ints
from or3d.model.orientation import NAMES
from or3d.model.rows import table
from or3d.runtime import engine

#: As `DieRouter` names them.
DIODE_NAME = re.compile(r"diode_\w+_\d+")


class _Cell(NamedTuple):
    master: str
    x: int
    y: int
    orient: str
    signals: dict[str, str]  # the net on each pin
    supplies: dict[str, str]


class _Guide(NamedTuple):
    layer: Any
    via_layer: Any
    box: Box


def diode_boxes(source: Path, diode: str | None) -> Ints:
    """In a child: the boxes of the diodes that routing has added."""
    design = files.open_database(source)
    cells = design.getBlock().getInsts()
    added = (each for each in cells if each.getMaster().getName() == diode and DIODE_NAME.fullmatch(each.getName()))
    return table([box_of(each.getBBox()) for each in added])


def changed_cells(before: Layout, after: Layout) -> list[str]:
    """The names of those that are new, gone, moved, resized or on other nets."""
    old, new = _cells(before), _cells(after)
    return [name for name in new | old if old.get(name) != new.get(name)]


def follow_edit(source: Path, before: Layout, after: Layout, target: Path) -> None:
    """In a child: `source` is the die `before`, routed. Write it as the die `after`."""
    design = files.open_database(source)
    block, odb, old, new = design.getBlock(), engine.load()[1], _cells(before), _cells(after)
    changed, had = changed_cells(before, after), set(before.nets.names)
    related = _related_nets(
        [own[name] for name in changed for own, other in ((old, new), (new, old)) if name in own and name not in other]
    )
    places = {name: box_of(block.findInst(name).getBBox()) for name in changed if name in old}
    guides = {net: _guides(block.findNet(net)) for net in had & set(related)}
    pins = {net: _pin_boxes(block.findNet(net)) for net in guides}
    _rename_hbts(block, before, after)
    with touchable(block.getNets()):
        for name, use in zip(after.nets.names, after.nets.uses, strict=True):
            if name not in had:
                odb.dbNet.create(block, name).setSigType(use)
        for port in after.ports:
            if (own := block.findBTerm(port.name)) and own.getNet().getName() != after.nets.names[port.net]:
                own.connect(block.findNet(after.nets.names[port.net]))
        for name in changed:
            _replace(design, name, new.get(name))
        for group in related.subsets():
            for net in sorted(group & set(after.nets.names)):
                for guide in (guide for other in sorted(group & had - {net}) for guide in guides[other]):
                    _add_guide(block.findNet(net), guide)
        for name in (name for name in changed if name in new):
            box = box_of(block.findInst(name).getBBox())
            near = (
                []
                if name in old
                else [
                    each
                    for net in sorted(related.subset(next(iter(new[name].signals.values()))) & had)
                    for each in pins[net]
                ]
            )
            _reach(block, new[name].signals.values(), box, places.get(name) or _nearest(box, near))
        for net in {net for name in changed for own in (old, new) if name in own for net in own[name].signals.values()}:
            if wire := block.findNet(net).getWire():
                odb.dbWire.destroy(wire)
        for net in sorted(had - set(after.nets.names)):
            for pin in block.findNet(net).getITerms():  # only diodes are left on it
                odb.dbInst.destroy(pin.getInst())
            odb.dbNet.destroy(block.findNet(net))
    files.write_odb(design, target)


def _cells(die: Layout) -> dict[str, _Cell]:
    instances, is_supply = die.instances, die.nets.is_supply.tolist()
    columns = instances.master.tolist(), instances.xy.tolist(), instances.orient.tolist()
    cells = [
        _Cell(die.masters[master].name, x, y, NAMES[turn], {}, {})
        for master, (x, y), turn in zip(*columns, strict=True)
    ]
    for net, cell, term in zip(*(column.tolist() for column in die.pins), strict=True):
        pins = cells[cell].supplies if is_supply[net] else cells[cell].signals
        pins[die.masters[instances.master[cell]].terms[term].name] = die.nets.names[net]
    return {name: cell for name, cell, is_pad in zip(instances.names, cells, die.is_bump(), strict=True) if not is_pad}


def _rename_hbts(block: Any, before: Layout, after: Layout) -> None:
    """An HBT is named after its net's number, which an edit can change. So HBTs are matched by place, and renamed."""
    old, new = (
        {tuple(die.instances.xy[k]): die.instances.names[k] for k in np.flatnonzero(die.is_bump())}
        for die in (before, after)
    )
    if old.keys() != new.keys():
        raise InternalError("an edit of a routed die has moved an HBT")
    renamed = [
        (own, new[at])
        for at, name in old.items()
        if name != new[at]
        for own in (block.findInst(name), block.findBTerm(name))
    ]
    for suffix in (" for now", ""):  # two may swap their names
        for own, name in renamed:
            own.rename(name + suffix)


def _related_nets(repeaters: Iterable[_Cell]) -> DisjointSet:
    """The nets that these new and removed cells join. Each group carries one signal, and shares its global routes."""
    related = DisjointSet()
    for first, *others in (cell.signals.values() for cell in repeaters if cell.signals):
        related.add(first)
        for net in others:
            related.add(net)
            related.merge(first, net)
    return related


def _replace(design: Any, name: str, cell: _Cell | None) -> None:
    """The instance is made anew, as `swapMaster` crashes with no Liberty loaded."""
    block, odb, was_untouchable = design.getBlock(), engine.load()[1], False
    if inst := block.findInst(name):
        was_untouchable = inst.isDoNotTouch()
        inst.setDoNotTouch(False)
        odb.dbInst.destroy(inst)
    if cell is None:
        return
    inst = odb.dbInst.create(block, design.getDb().findMaster(cell.master), name)
    inst.setOrient(cell.orient)
    inst.setLocation(cell.x, cell.y)
    inst.setPlacementStatus("PLACED")
    for pin, net in (cell.supplies | cell.signals).items():
        inst.findITerm(pin).connect(block.findNet(net))
        if pin in cell.supplies:
            inst.findITerm(pin).setSpecial()
    inst.setDoNotTouch(was_untouchable)


def _guides(net: Any) -> list[_Guide]:
    return [
        _Guide(each.getLayer(), each.getViaLayer() or each.getLayer(), box_of(each.getBox()))
        for each in net.getGuides()
    ]


def _add_guide(net: Any, guide: _Guide) -> None:
    """OpenDB crashes on a guide with no via layer."""
    odb = engine.load()[1]
    odb.dbGuide.create(net, guide.layer, guide.via_layer, odb.Rect(*guide.box), False)


def _pin_boxes(net: Any) -> list[Box]:
    return [box_of(each.getBBox()) for each in (*(pin.getInst() for pin in net.getITerms()), *net.getBTerms())]


def _nearest(box: Box, others: list[Box]) -> Box:
    return min(others, key=lambda other: abs(other[0] - box[0]) + abs(other[1] - box[1]), default=box)


def _reach(block: Any, nets: Iterable[str], box: Box, known: Box) -> None:
    """Extend the nets' guides, on the lowest layers, from a place that they cover to a cell's box."""
    tiles = _tiles_round(block, table([known, box]))
    layers = [block.getTech().findRoutingLayer(level + 1) for level in range(block.getMinRoutingLayer() + 1)]
    for net in map(block.findNet, set(nets)):
        for layer in layers if net.getITermCount() + net.getBTermCount() > 1 else ():
            _add_guide(net, _Guide(layer, layer, tiles))


def _tiles_round(block: Any, boxes: Ints) -> Box:
    """The least box of the global router's tiles that holds these."""
    grid, area = block.getGCellGrid(), box_of(block.getDieArea())
    x, y = np.append(grid.getGridX(), area[2]), np.append(grid.getGridY(), area[3])
    low, high = boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)
    return int(x[x <= low[0]][-1]), int(y[y <= low[1]][-1]), int(x[x >= high[0]][0]), int(y[y >= high[1]][0])
