"""From OpenDB to plain values: the one pass over the pins on the way in."""

from array import array
from collections.abc import Iterable
from sys import intern
from typing import Any

import numpy as np

from or3d.design.fold.layout import (
    DUMMY_MASTERS,
    FIXED,
    HBT_PIN,
    PAD_MASTERS,
    PLACED,
    SUPPLY_USES,
    UNPLACED,
    Abstract,
    Floorplan,
    Instances,
    Layer,
    Layout,
    Library,
    Master,
    MasterPin,
    Nets,
    Pins,
    Port,
    Rails,
    Region,
    RoutingLayers,
    Row,
    Shape,
    Site,
    SoftBlockage,
    SupplyRule,
    Track,
    bus_order_key,
)
from or3d.design.opendb.hierarchy import hierarchy_of
from or3d.design.opendb.masters import added_origin, foreign_of
from or3d.errors import InputError
from or3d.formats.text import undisguised
from or3d.model import limits
from or3d.model.arrays import Box
from or3d.model.orientation import MIRROR_Y, NAMES
from or3d.runtime import engine

_ORIENTS = {name: code for code, name in enumerate(NAMES)}
_STATUSES = {"NONE": UNPLACED, "UNPLACED": UNPLACED, "SUGGESTED": PLACED, "PLACED": PLACED}
#: A layer's spacing is asked for at these multiples of its width, for shapes that run side by side for _LONG widths.
_WIDTHS = (1, 2, 4, 8, 16, 32, 64)
_LONG = 1000
#: OpenDB keeps an adjustment in single precision.
_FLOAT_DIGITS = 6
_DOMAINS = ("VOLTAGE_DOMAIN", "POWER_DOMAIN")


def extract_library(database: Any) -> Library:
    tech = database.getTech()
    units = tech.getDbUnitsPerMicron()
    vias = sorted(tech.getVias(), key=lambda via: not via.isDefault())
    layers = [_layer(layer, units, vias) for layer in tech.getLayers() if layer.getRoutingLevel()]
    libraries = database.getLibs()[::-1]  # where two have the same name in them, OpenROAD takes the first
    sites = [site for library in libraries for site in library.getSites() if site.getClass() != "PAD"]
    masters = [master for library in libraries for master in library.getMasters()]
    return Library(
        units,
        max(tech.getManufacturingGrid(), 1),
        {layer.name: layer for layer in layers},
        {site.getName(): Site(site.getName(), site.getWidth(), site.getHeight()) for site in sites},
        {master.getName(): extract_master(master) for master in masters},
        {master.getName(): _top_level(master) for master in masters if not master.isCore()},
        {master.getName(): _signal_pins(master) for master in masters if master.isBlock()},
        {master.getName(): rails for master in masters if master.isCore() and (rails := _rails(master))},
        macro_supplies={master.getName(): _supply_pins(master) for master in masters if master.isBlock()},
        abstracts={master.getName(): _abstract(master) for master in masters if master.getName() not in PAD_MASTERS},
        pad_pins={
            master.getName(): {term.getName(): _pin_shapes(term) for term in master.getMTerms()}
            for master in masters
            if master.getType().startswith(("PAD", "ENDCAP")) or master.getType() == "COVER"
        },
    )


def extract(block: Any) -> Layout:
    (insts, dummies), nets = _without_dummies(block), block.getNets()
    limits.check_size(f"design {block.getName()}", cells=len(insts), nets=len(nets))
    used: dict[str, int] = {}
    master = np.array([used.setdefault(inst.getMaster().getName(), len(used)) for inst in insts], np.int32)
    masters = [extract_master(insts[first].getMaster()) for first in np.unique(master, return_index=True)[1].tolist()]
    instances = Instances(
        [inst.getName() for inst in insts],
        master,
        *_positions(insts),
        np.array([_STATUSES.get(inst.getPlacementStatus(), FIXED) for inst in insts], np.int8),
        np.array([inst.isDoNotTouch() for inst in insts], bool),
    )
    table = Nets(
        [net.getName() for net in nets],
        [intern(net.getSigType()) for net in nets],
        np.array([net.getWeight() for net in nets], np.int64),
        np.array([net.isDoNotTouch() for net in nets], bool),
    )
    supplies = [net for net, use in zip(nets, table.uses, strict=True) if use in SUPPLY_USES]
    ports = extract_ports(block, table.names)
    unrouted = frozenset(
        name for net, name, use in zip(nets, *table[:2], strict=True) if net.isSpecial() and use not in SUPPLY_USES
    )
    left_behind = {
        "power grid": any(net.getSWires() for net in supplies),
        "routed wires": any(net.getWire() for net in nets),
        "special wires of signal nets": unrouted,
        "pad rows": any(row.getSite().getClass() == "PAD" for row in block.getRows()),
        "groups": block.getGroups(),
        "module boundaries (instances keep their full names)": block.getModInsts(),
    }
    macros = [insts[k] for k in np.flatnonzero(np.array([not m.in_rows for m in masters], bool)[master])]
    rules = [rule for rule in block.getGlobalConnects() if rule.getRegion() is None]
    return Layout(
        undisguised(block.getName()),  # see files.load_def
        extract_floorplan(block),
        masters,
        instances,
        table,
        _pins(nets, instances, masters),
        ports,
        [SupplyRule(rule.getNet().getName(), rule.getInstPattern(), rule.getPinPattern()) for rule in rules],
        [what for what, present in left_behind.items() if present],
        _bus_orders(block, ports),
        regions=_regions(block),
        lost_intent=["non-default routing rules"] if block.getNonDefaultRules() else [],
        halos={macro.getName(): max(box_of(halo)) for macro in macros if (halo := macro.getHalo())},
        ascending=_ascending(block, masters),
        hierarchy=hierarchy_of(block).text,
        unrouted=unrouted,
        dummies=dummies,
    )


def _without_dummies(block: Any) -> tuple[list[Any], Any]:
    """The other instances, and the dummy pads' corners. A dummy that has been put on a net counts as an instance."""
    insts, corners = block.getInsts(), array("q")
    if (master := dummy_master(block)) and (term := master.findMTerm(HBT_PIN)):
        every, insts = insts, []
        for inst in every:
            if inst.getMaster().getName() in DUMMY_MASTERS and inst.isFixed() and not inst.getITerm(term).getNet():
                corners.extend(inst.getLocation())
            else:
                insts.append(inst)
    return insts, np.array(corners, np.int64).reshape(-1, 2)


def _positions(insts: Iterable[Any]) -> tuple[Any, Any]:
    """Lower-left corners (n, 2) and orientations (n,)"""
    xy, orient = array("q"), array("b")
    for inst in insts:
        xy.extend(inst.getLocation())
        orient.append(_ORIENTS[inst.getOrient()])
    return np.array(xy, np.int64).reshape(-1, 2), np.array(orient, np.int8)


def extract_master(master: Any) -> Master:
    width, height = master.getWidth(), master.getHeight()
    frame = master.getPlacementBoundary()

    def term(mterm: Any) -> MasterPin:
        x0, y0, x1, y1 = box_of(mterm.getBBox())
        x, y = ((x0 + x1) / 2 - frame.xMin(), (y0 + y1) / 2 - frame.yMin()) if x0 <= x1 else (width / 2, height / 2)
        return MasterPin(mterm.getName(), x, y, mterm.getIoType(), mterm.getSigType())

    symmetries = {"X": master.getSymmetryX(), "Y": master.getSymmetryY(), "R90": master.getSymmetryR90()}
    site = master.getSite()
    return Master(
        master.getName(),
        master.getType().replace(" ", "_"),
        width,
        height,
        " ".join(name for name, present in symmetries.items() if present),
        site and site.getName(),
        tuple(map(term, master.getMTerms())),
    )


def extract_ports(block: Any, net_names: list[str]) -> list[Port]:
    number = {name: index for index, name in enumerate(net_names)}

    def port(bterm: Any, net: int) -> Port:
        placed = [pin for pin in bterm.getBPins() if _STATUSES.get(pin.getPlacementStatus()) != UNPLACED]
        shapes = sorted(shape_of(box) for pin in placed for box in pin.getBoxes() if not box.isVia())
        return Port(bterm.getName(), net, intern(bterm.getIoType()), intern(bterm.getSigType()), tuple(shapes))

    return [port(bterm, number[net.getName()]) for bterm in block.getBTerms() if (net := bterm.getNet()) is not None]


def extract_floorplan(block: Any) -> Floorplan:
    rows = [row for row in block.getRows() if row.getSite().getClass() != "PAD"]
    limits.check_size(f"design {block.getName()}", rows=len(rows))
    tracks = []
    for grid in block.getTrackGrids():
        layer = grid.getTechLayer().getName()
        tracks += [Track(layer, 0, *grid.getGridPatternX(k)[:3]) for k in range(grid.getNumGridPatternsX())]
        tracks += [Track(layer, 1, *grid.getGridPatternY(k)[:3]) for k in range(grid.getNumGridPatternsY())]
    outline = box_of(block.getDieArea())
    return Floorplan(
        outline,
        [_row(row) for row in rows],
        list(dict.fromkeys(tracks)),
        [box_of(blockage.getBBox()) for blockage in block.getBlockages() if _is_hard(blockage)],
        [shape_of(obstruction.getBBox()) for obstruction in block.getObstructions()],
        outline[0] == outline[2] or block.getDieAreaPolygon().isRect(),
        extract_routing(block),
        [
            SoftBlockage(box_of(blockage.getBBox()), blockage.getMaxDensity() / 100)
            for blockage in block.getBlockages()
            if not _is_hard(blockage)
        ],
        [shape_of(each.getBBox()) for each in block.getObstructions() if each.isFillObstruction()],
    )


def extract_routing(block: Any) -> RoutingLayers | None:
    """None if the block has not been told its layers, as one from a DEF has not."""
    tech, lowest, highest = block.getTech(), block.getMinRoutingLayer(), block.getMaxRoutingLayer()
    if not 0 < lowest <= highest <= tech.getRoutingLayerCount():
        return None
    layers = {level: tech.findRoutingLayer(level) for level in range(lowest, highest + 1)}
    adjustments = tuple(round(layer.getLayerAdjustment(), _FLOAT_DIGITS) for layer in layers.values())
    clock = layers.get(block.getMinLayerForClock())
    return RoutingLayers(layers[lowest].getName(), layers[highest].getName(), adjustments, clock and clock.getName())


def _bus_orders(block: Any, ports: list[Port]) -> dict[str, bool]:
    _, odb = engine.load()
    buses = dict.fromkeys(port.name.rpartition("[")[0] for port in ports if port.name.endswith("]"))
    found = {bus: odb.dbBoolProperty_find(block, bus_order_key(bus, block.getName())) for bus in buses}
    return {bus: order.getValue() for bus, order in found.items() if order is not None}


def _ascending(block: Any, masters: list[Master]) -> frozenset[tuple[str, str]]:
    _, odb = engine.load()
    buses = [(master.name, bus) for master in masters for bus in master.buses]
    orders = (odb.dbBoolProperty_find(block, bus_order_key(bus, cell)) for cell, bus in buses)
    return frozenset(bus for bus, order in zip(buses, orders, strict=True) if order and not order.getValue())


def _regions(block: Any) -> list[Region]:
    def members(group: Any) -> list[str]:
        modules = [each.getMaster() for each in group.getModInsts()]
        insts = [*group.getInsts(), *(inst for module in modules for inst in module.getLeafInsts())]
        return [inst.getName() for inst in insts] + [name for inner in group.getGroups() for name in members(inner)]

    domains = [Region(each.getName(), True, members(each)) for each in block.getGroups() if each.getType() in _DOMAINS]
    return domains + [
        Region(
            region.getName(),
            False,
            [inst.getName() for inst in region.getRegionInsts()]
            + [name for group in region.getGroups() for name in members(group)],
        )
        for region in block.getRegions()
    ]


def _rails(master: Any) -> Rails | None:
    left, lower, right, upper = box_of(master.getPlacementBoundary())
    crossing = [
        (layer.getRoutingLevel(), layer.getName(), term.getName(), term.getSigType(), box.yMin(), box.yMax())
        for term in master.getMTerms()
        if term.getSigType() in SUPPLY_USES
        for pin in term.getMPins()
        for box in pin.getGeometry()
        if box.xMin() <= left and box.xMax() >= right and (layer := box.getTechLayer()) and layer.getRoutingLevel()
    ]
    below, above = (max((each for each in crossing if each[4] <= y <= each[5]), default=None) for y in (lower, upper))
    if not (below and above):
        return None
    _, name, _, use, y0, y1 = below
    # A cell of two rows has its other rail in the middle.
    inner = [each[2] for each in crossing if each[3] != use == above[3] and each[4] <= (lower + upper) / 2 <= each[5]]
    return Rails(use, above[3], name, y1 - y0, (below[2], above[2], *inner[:1]))


def _abstract(master: Any) -> Abstract:
    firsts = (
        next((box for pin in term.getMPins() for box in pin.getGeometry() if not box.isVia()), None)
        for term in master.getMTerms()
    )
    x, y = added_origin(master)

    def as_in_lef(box: Any) -> Box:
        return box.xMin() - x, box.yMin() - y, box.xMax() - x, box.yMax() - y

    pins = tuple(Shape(box.getTechLayer().getName(), as_in_lef(box)) for box in firsts if box)
    return Abstract(as_in_lef(master.getPlacementBoundary()), pins, foreign_of(master))


def _is_hard(blockage: Any) -> bool:
    return not blockage.isSoft() and blockage.getMaxDensity() == 0


def _top_level(master: Any) -> int:
    pins = [pin for term in master.getMTerms() for pin in term.getMPins()]
    boxes = [*master.getObstructions(), *(box for pin in pins for box in pin.getGeometry())]
    return max((layer.getRoutingLevel() for box in boxes if (layer := box.getTechLayer())), default=0)


def _signal_pins(master: Any) -> list[list[Shape]]:
    return [_pin_shapes(term) for term in master.getMTerms() if term.getSigType() not in SUPPLY_USES]


def _supply_pins(master: Any) -> dict[str, list[Shape]]:
    return {term.getName(): _pin_shapes(term) for term in master.getMTerms() if term.getSigType() in SUPPLY_USES}


def _pin_shapes(term: Any) -> list[Shape]:
    x, y, _, _ = box_of(term.getMaster().getPlacementBoundary())
    found = [shape_of(box) for pin in term.getMPins() for box in pin.getGeometry() if not box.isVia()]
    return [Shape(layer, (x0 - x, y0 - y, x1 - x, y1 - y)) for layer, (x0, y0, x1, y1) in found]


def box_of(box: Any) -> Box:
    return box.xMin(), box.yMin(), box.xMax(), box.yMax()


def shape_of(box: Any) -> Shape:
    return Shape(intern(box.getTechLayer().getName()), box_of(box))


def _row(row: Any) -> Row:
    if row.getDirection() != "HORIZONTAL" and row.getSiteCount() > 1:
        raise InputError(f"row {row.getName()} is vertical: or3d places cells in horizontal rows only")
    x0, y0, x1, _ = box_of(row.getBBox())
    return Row(row.getSite().getName(), x0, x1, y0, bool(_ORIENTS[row.getOrient()] & MIRROR_Y))


def _layer(layer: Any, units: int, vias: list[Any]) -> Layer:
    width, level = layer.getWidth(), layer.getRoutingLevel()
    via = next((via for via in vias if via.getBottomLayer() and via.getBottomLayer().getRoutingLevel() == level), None)
    return Layer(
        layer.getName(),
        layer.getRoutingLevel(),
        layer.getDirection() == "HORIZONTAL",
        width,
        layer.getSpacing(width, width) or width,
        (layer.getPitchX() or 2 * width, layer.getPitchY() or 2 * width),
        (layer.getOffsetX(), layer.getOffsetY()),
        round(layer.getArea() * units**2) if isinstance(layer.getArea(), float) else layer.getArea(),
        tuple((width * k, layer.getSpacing(width * k, width * _LONG) or width) for k in _WIDTHS),
        layer.isRectOnly(),
        tuple(map(shape_of, via.getBoxes())) if via else (),
        cut.getSpacing() if (cut := layer.getUpperLayer()) else 0,
        _has_end_rules(layer),
    )


def _has_end_rules(layer: Any) -> bool:
    rules = layer.getTechLayerSpacingEolRules, layer.getTechLayerEolKeepOutRules, layer.getTechLayerCornerSpacingRules
    # Python cannot ask a plain SPACING rule whether it is for a wire's end, but such a one is a second with no range.
    return any(each() for each in rules) or sum(not rule.hasRange() for rule in layer.getV54SpacingRules()) > 1


def _pins(nets: list[Any], instances: Instances, masters: list[Master]) -> Pins:
    number = {name: index for index, name in enumerate(instances.names)}
    by_master = [{term.name: index for index, term in enumerate(master.terms)} for master in masters]
    terms = [by_master[master] for master in instances.master.tolist()]
    # "instance/pin" takes one call where asking for both takes four, but is ambiguous if a pin's name has a slash.
    joined = not any("/" in name for names in by_master for name in names)
    degree, instance, term = [], array("i"), array("i")
    for net in nets:
        iterms = net.getITerms()
        degree.append(len(iterms))
        for iterm in iterms:
            if joined:
                owner, _, name = iterm.getName().rpartition("/")
            else:
                owner, name = iterm.getInst().getName(), iterm.getMTerm().getName()
            instance.append(index := number[owner])
            term.append(terms[index][name])
    limits.check_size("the design", pins=len(term))
    pin_net = np.repeat(np.arange(len(nets), dtype=np.int32), np.array(degree, np.int64))
    pin_instance, pin_term = np.array(instance, np.int32), np.array(term, np.int32)
    # OpenDB's order within a net is that of connecting, which differs between a DEF and the .odb made from it.
    order = np.lexsort((pin_term, pin_instance, pin_net))
    return Pins(pin_net, pin_instance[order], pin_term[order])


def dummy_master(block: Any) -> Any:
    """None unless the die has a pad array."""
    return next(filter(None, map(block.getDataBase().findMaster, DUMMY_MASTERS)), None)
