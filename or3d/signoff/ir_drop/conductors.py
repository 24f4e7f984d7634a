"""A die's supplies as conductors and loads, from OpenDB to plain values. This runs in that die's child process."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES
from or3d.design.opendb import files
from or3d.design.opendb.abutment import pin_shapes
from or3d.design.opendb.connectivity import hbts
from or3d.design.opendb.extract import box_of
from or3d.formats.platform import RoutingRules
from or3d.model.arrays import Box, Floats, Ints
from or3d.model.orientation import NAMES, turned_offset
from or3d.runtime import engine
from or3d.signoff.ir_drop.network import Conductors
from or3d.signoff.ir_drop.overlaps import overlaps

#: The cuts of a via array are lumped in squares of this many tracks, each into one resistor.
#: One resistor for the whole array would be wrong where it runs along a whole rail.
ARRAY_TRACKS = 10

#: The property of the top die's own power net on the bottom die, which only passes it on.
PASSING = "or3d_passing"

Row = tuple[int, int, int, int, int]  # a layer's level and a box


class DieSupplies(NamedTuple):
    outline: Box
    units_per_micron: int
    #: By use, POWER or GROUND, and under PASSING that net. A resistance that the technology does not give is NaN.
    metal: dict[str, Conductors]
    cell_xy: Floats  # (cells, 2) the centres of the instances that take power
    watts: Floats
    hbts: dict[str, Ints]  # by use: (n, 5) the landings, in the order of their names
    sheet_ohms: dict[int, float]  # by level
    via_ohms: dict[int, float]  # of one cut, by the level below it


def read_supplies(database: Path, watts: Mapping[str, float], rules: RoutingRules) -> DieSupplies:
    return die_supplies(files.open_database(database).getBlock(), watts, rules)


def die_supplies(block: Any, watts: Mapping[str, float], rules: RoutingRules) -> DieSupplies:
    """`watts` is by instance, and may have those of other dies too."""
    sheet_ohms, via_ohms = resistances(block.getTech(), rules)
    cells = [(inst, own) for inst in block.getInsts() if (own := watts.get(inst.getName())) and not inst.isPad()]
    places, landings = _Places([inst for inst, _ in cells]), hbts(block)
    wired = [net for net in block.getNets() if net.getSigType() in SUPPLY_USES and net.getSWires()]
    metal, bonds = {}, {}
    uses = [PASSING if engine.load()[1].dbBoolProperty_find(net, PASSING) else net.getSigType() for net in wired]
    for use in (*SUPPLY_USES, *({PASSING} & set(uses))):
        nets = [net for net, own in zip(wired, uses, strict=True) if own == use]
        wires, vias, cuts = _special_wires(nets)
        pins, pin_cell, of_macro = places.pins(use, set(wires[:, 0].tolist()))
        ports = sorted((port.getName(), _port_shapes(port)) for net in nets for port in net.getBTerms())
        feeds = _table([row for name, rows in ports if name not in landings for row in rows])
        feeds = np.vstack([feeds, _ring_rails(nets, feeds)])
        bonds["POWER" if use == PASSING else use] = _table([rows[0] for name, rows in ports if name in landings])
        wires = np.vstack([wires, pins[of_macro]])
        ohms = _looked_up(sheet_ohms, wires), _looked_up(via_ohms, vias) / cuts
        metal[use] = Conductors(wires, ohms[0], vias, ohms[1], pins, pin_cell, feeds)
    centres = (places.boxes[:, :2] + places.boxes[:, 2:]) / 2
    units, own_watts = block.getDbUnitsPerMicron(), np.array([own for _, own in cells], float)
    return DieSupplies(box_of(block.getDieArea()), units, metal, centres, own_watts, bonds, sheet_ohms, via_ohms)


def _ring_rails(nets: Sequence[Any], ports: Ints) -> Ints:
    """If a port lies on a pad, the pads' pins on its supply count as ports too. A ring's rails are wide."""
    pins = [pin for net in nets for pin in net.getITerms() if pin.getInst().isPad()]
    levels = {
        layer.getName(): layer.getRoutingLevel() for net in nets[:1] for layer in net.getBlock().getTech().getLayers()
    }
    rails = _table([(levels[layer], *box) for pin in pins for layer, box in pin_shapes(pin) if levels[layer]])
    return rails if len(rails) and len(ports) and len(overlaps(ports, rails)) else rails[:0]


def resistances(tech: Any, rules: RoutingRules) -> tuple[dict[int, float], dict[int, float]]:
    """Returns the Ω of a square of each metal, and of one cut above it, both by the metal's level.

    The platform's values override the LEF's. A layer for which neither has one is left out.
    """
    sheets, cuts = {}, {}
    for layer in (layer for layer in tech.getLayers() if layer.getRoutingLevel()):
        level, microns = layer.getRoutingLevel(), layer.getWidth() / tech.getDbUnitsPerMicron()
        if ohms := rules.layer_rc.get(layer.getName(), (0, 0))[0] * microns or layer.getResistance():
            sheets[level] = ohms
        if (cut := layer.getUpperLayer()) and (ohms := rules.via_resistance.get(cut.getName()) or cut.getResistance()):
            cuts[level] = ohms
    return sheets, cuts


def _table(rows: Sequence[Sequence[int]]) -> Ints:
    return np.array(rows, np.int64).reshape(-1, 5)


def _looked_up(ohms: Mapping[int, float], rows: Ints) -> Floats:
    return np.array([ohms.get(level, math.nan) for level in range(rows[:, 0].max(initial=0) + 1)])[rows[:, 0]]


def _on_metal(boxes: Sequence[Any]) -> list[Row]:
    levels = ((box, layer.getRoutingLevel()) for box in boxes if not box.isVia() and (layer := box.getTechLayer()))
    return [(level, *box_of(box)) for box, level in levels if level]


def _special_wires(nets: Sequence[Any]) -> tuple[Ints, Ints, Ints]:
    """Returns the rectangles of metal, with the vias' own; the vias, as points; and each via's number of cuts."""
    plain, places, kinds = [], defaultdict(list), {}
    for box in (box for net in nets for wire in net.getSWires() for box in wire.getWires()):
        if box.isVia():
            via = box.getTechVia() or box.getBlockVia()
            kinds[name := via.getName()] = via
            places[name].append((0, *box.getViaXY() * 2))
        else:
            plain.append(box)
    wires, vias, cuts = [_table(_on_metal(plain))], [_table([])], [np.zeros(0, np.int64)]
    for name, via in kinds.items():
        shifts, (groups, counts) = _table(places[name])[:, None], _cut_groups(via)
        wires.append((shifts + _table(_on_metal(via.getBoxes()))).reshape(-1, 5))
        vias.append((shifts + groups).reshape(-1, 5))
        cuts.append(np.tile(counts, len(shifts)))
    return np.vstack(wires), np.vstack(vias), np.concatenate(cuts)


def _cut_groups(via: Any) -> tuple[Ints, Ints]:
    """A via's cuts, lumped by ARRAY_TRACKS. Returns the middle of each group, and its number of cuts."""
    below = via.getBottomLayer()
    boxes = np.array([box_of(box) for box in via.getBoxes() if not box.getTechLayer().getRoutingLevel()])
    centres, reach = (boxes[:, :2] + boxes[:, 2:]) // 2, ARRAY_TRACKS * (below.getPitch() or 2 * below.getWidth())
    tiles = (centres - centres.min(axis=0)) // reach
    _, group, counts = np.unique(tiles @ (tiles[:, 1].max() + 1, 1), return_inverse=True, return_counts=True)
    x, y = (np.bincount(group, own).astype(np.int64) // counts for own in centres.T)
    worth = _cuts_worth(below.getUpperLayer(), sorted((boxes[0, 2:] - boxes[0, :2]).tolist()))
    return np.column_stack([np.full(len(x), below.getRoutingLevel()), x, y, x, y]), counts * worth


def _cuts_worth(layer: Any, sides: list[int]) -> int:
    """How many plain cuts one with these sides counts as. It is 1 unless a cut class of the LEF says more."""
    for rule in layer.getTechLayerCutClassRules():
        length = rule.getLength() if rule.isLengthValid() else rule.getWidth()
        if rule.isCutsValid() and sorted((rule.getWidth(), length)) == sides:
            return int(rule.getNumCuts())
    return 1


class _Places:
    """Where instances and their supply pins lie."""

    def __init__(self, insts: Sequence[Any]) -> None:
        self.boxes = np.array([box_of(inst.getBBox()) for inst in insts], np.int64).reshape(-1, 4)
        self.orient = np.array([NAMES.index(inst.getOrient()) for inst in insts], np.int8)
        self.members: dict[str, list[int]] = defaultdict(list)
        for index, inst in enumerate(insts):
            self.members[inst.getMaster().getName()].append(index)
        self.masters = {name: insts[own[0]].getMaster() for name, own in self.members.items()}

    def pins(self, use: str, levels: set[int]) -> tuple[Ints, Ints, Ints]:
        """Returns one supply's pin shapes on these levels, each one's instance, and the indices of the macros'."""
        pins, cells, of_macro = [_table([])], [np.zeros(0, np.int64)], [np.zeros(0, bool)]
        for name, master in self.masters.items():
            shapes, own = _table([row for row in _pin_shapes(master, use) if row[0] in levels]), self.members[name]
            if master.isCore():  # only the rails count, which are a standard cell's widest shapes
                widths = shapes[:, 3] - shapes[:, 1]
                shapes = shapes[widths == widths.max(initial=0)]
            cell, shapes = np.repeat(own, len(shapes)), np.tile(shapes, (len(own), 1))
            corners = (shapes[:, 1:].reshape(-1, 2) - box_of(master.getPlacementBoundary())[:2]).astype(float)
            size = np.tile([master.getWidth(), master.getHeight()], (len(corners), 1))
            turned = turned_offset(corners, size, np.repeat(self.orient[cell], 2)).astype(np.int64).reshape(-1, 2, 2)
            boxes = np.sort(turned + self.boxes[cell, None, :2], axis=1).reshape(-1, 4)
            pins.append(np.column_stack([shapes[:, 0], boxes]))
            cells.append(cell)
            of_macro.append(np.full(len(cell), not master.isCore()))
        return np.vstack(pins), np.concatenate(cells), np.flatnonzero(np.concatenate(of_macro))


def _port_shapes(port: Any) -> list[Row]:
    return _on_metal([box for pin in port.getBPins() for box in pin.getBoxes()])


def _pin_shapes(master: Any, use: str) -> list[Row]:
    pins = [pin for term in master.getMTerms() if term.getSigType() == use for pin in term.getMPins()]
    return _on_metal([box for pin in pins for box in pin.getGeometry()])
