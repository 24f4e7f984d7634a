"""From plain values to OpenDB: the one pass over the pins on the way out."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from or3d.design.fold.layout import (
    FIXED,
    SUPPLY_USES,
    Floorplan,
    Instances,
    Layout,
    Port,
    RoutingLayers,
    Track,
    bus_order_key,
)
from or3d.design.opendb.extract import dummy_master
from or3d.design.opendb.files import def_units
from or3d.design.opendb.hierarchy import set_hierarchy
from or3d.model.arrays import Ints
from or3d.model.orientation import NAMES
from or3d.runtime import engine


class Block:
    """A block made from a Layout, in a database that has its library and no chip.

    It keeps neither the Layout nor wrappers of OpenDB's objects, which together take as much memory as the block.
    """

    def __init__(self, database: Any, layout: Layout) -> None:
        _, odb = engine.load()
        self.chip = odb.dbChip_create(database, database.getTech(), layout.name)
        self.block = odb.dbBlock_create(self.chip, layout.name)
        self.block.setDefUnits(def_units(database.getTech()))
        self.block.setBusDelimiters("[", "]")
        _add_floorplan(database, self.block, layout.floorplan)
        masters = [database.findMaster(master.name) for master in layout.masters]
        _set_sites(database, masters, layout)
        instances, nets = layout.instances, layout.nets
        pairs = zip(instances.master.tolist(), instances.names, strict=True)
        insts = [odb.dbInst_create(self.block, masters[master], name) for master, name in pairs]
        _place(insts, instances)
        add_dummies(self.block, layout.dummies)
        made = [odb.dbNet_create(self.block, name) for name in nets.names]
        _connect(layout, insts, made, masters)
        for port in layout.ports:
            bterm = odb.dbBTerm_create(made[port.net], port.name)
            bterm.setIoType(port.direction)
            bterm.setSigType(port.use)
            self._shape(bterm, port)
        for net in filter(None, map(self.block.findNet, layout.unrouted)):
            net.setSpecial()
        for bus, msb_first in layout.msb_first.items():
            odb.dbBoolProperty_create(self.block, bus_order_key(bus, layout.name), msb_first)
        for cell, bus in sorted(layout.ascending):
            odb.dbBoolProperty_create(self.block, bus_order_key(bus, cell), False)
        set_hierarchy(self.block, layout.hierarchy)
        for rule in layout.supply_rules:
            odb.dbGlobalConnect_create(self.block.findNet(rule.net), None, rule.instances, rule.pins)
        for net in np.flatnonzero(nets.weight != 1).tolist():
            made[net].setWeight(int(nets.weight[net]))
        # Last, because OpenDB connects nothing to what must not be touched.
        for objects, marked in ((made, nets.dont_touch), (insts, instances.dont_touch)):
            for index in np.flatnonzero(marked).tolist():
                objects[index].setDoNotTouch(True)

    def destroy(self) -> None:
        engine.load()[1].dbChip_destroy(self.chip)

    def _shape(self, bterm: Any, port: Port) -> None:
        _, odb = engine.load()
        pin = None
        for layer, box in port.shapes:
            # The router refuses a signal's port that has several pins.
            pin = pin if pin and not port.is_supply else odb.dbBPin_create(bterm)
            odb.dbBox_create(pin, self.block.getTech().findLayer(layer), *box)
            pin.setPlacementStatus("FIRM")


def add_dummies(block: Any, corners: Ints) -> None:
    """The dummy pads of an array, with the same names on both dies."""
    create, master = engine.load()[1].dbInst_create, dummy_master(block)
    for number, (x, y) in enumerate(corners.tolist()):
        name = f"or3d_dummy_{number}"
        while not (pad := create(block, master, name)):  # the design has a cell of that name
            name = f"or3d_{name}"
        pad.setOrigin(x, y)
        pad.setPlacementStatus("FIRM")


def _sites(database: Any) -> dict[str, Any]:
    return {site.getName(): site for library in database.getLibs()[::-1] for site in library.getSites()}


def _set_sites(database: Any, masters: list[Any], layout: Layout) -> None:
    """A cell whose own site can have no rows has been given the rows' site, or OpenROAD would find it in none."""
    sites = _sites(database)
    for made, master in zip(masters, layout.masters, strict=True):
        if master.in_rows and master.site in sites and (made.getSite() and made.getSite().getName()) != master.site:
            made.setSite(sites[master.site])


def _connect(layout: Layout, insts: list[Any], nets: list[Any], masters: list[Any]) -> None:
    pins = layout.pins
    for net, use in zip(nets, layout.nets.uses, strict=True):
        if use != "SIGNAL":
            net.setSigType(use)
        if use in SUPPLY_USES:
            net.setSpecial()
    mterms = [
        made.findMTerm(t.name) for made, master in zip(masters, layout.masters, strict=True) for t in master.terms
    ]
    term = layout.pin_terms()
    is_supply = layout.nets.is_supply[pins.net]
    # Memory views yield Python integers one at a time, where lists of them would take 30 bytes a pin each.
    columns = (np.ascontiguousarray(column).data for column in (pins.net, pins.instance, term, is_supply))
    for net, instance, mterm, special in zip(*columns, strict=True):
        iterm = insts[instance].getITerm(mterms[mterm])
        iterm.connect(nets[net])
        if special:
            iterm.setSpecial()


def _place(insts: Iterable[Any], instances: Instances) -> None:
    columns = *instances.xy.T, instances.orient, instances.status
    for inst, x, y, orient, status in zip(insts, *(column.tolist() for column in columns), strict=True):
        inst.setOrient(NAMES[orient])
        inst.setLocation(x, y)
        inst.setPlacementStatus("FIRM" if status == FIXED else "PLACED")


def add_tracks(block: Any, tracks: list[Track]) -> None:
    _, odb = engine.load()
    for track in tracks:
        layer = block.getTech().findLayer(track.layer)
        grid = block.findTrackGrid(layer) or odb.dbTrackGrid_create(block, layer)
        (grid.addGridPatternY if track.axis else grid.addGridPatternX)(track.start, track.number, track.step)


def _add_floorplan(database: Any, block: Any, floorplan: Floorplan) -> None:
    _, odb = engine.load()
    block.setDieArea(odb.Rect(*floorplan.outline))
    sites = _sites(database)
    for number, row in enumerate(floorplan.rows):
        site, orient = sites[row.site], "MX" if row.flipped else "R0"
        step = site.getWidth()
        odb.dbRow_create(
            block, f"ROW_{number}", site, row.x0, row.y, orient, "HORIZONTAL", (row.x1 - row.x0) // step, step
        )
    if hasattr(block, "setCoreArea"):  # a newer OpenROAD stores the core; an older one derives it from the rows
        block.setCoreArea(block.computeCoreArea())
    add_tracks(block, floorplan.tracks)
    for box in floorplan.blockages:
        odb.dbBlockage_create(block, *box)
    for box, most_density in floorplan.soft_blockages:
        if not most_density:  # OpenROAD's detailed placer would take a partial one for hard
            odb.dbBlockage_create(block, *box).setSoft()
    for_fill = Counter(floorplan.fill_keep_outs)  # counted, as a plain obstruction may have the very same shape
    for shape in floorplan.obstructions:
        obstruction = odb.dbObstruction_create(block, block.getTech().findLayer(shape.layer), *shape.box)
        if for_fill[shape]:
            for_fill[shape] -= 1
            obstruction.setFillObstruction()
    if floorplan.routing:
        set_routing(block, floorplan.routing)


def set_routing(block: Any, routing: RoutingLayers) -> None:
    """What `set_routing_layers` and `set_global_routing_layer_adjustment` would store."""
    tech = block.getTech()
    lowest, highest = (tech.findLayer(name).getRoutingLevel() for name in (routing.lowest, routing.highest))
    block.setMinRoutingLayer(lowest)
    block.setMaxRoutingLayer(highest)
    if routing.lowest_clock:
        block.setMinLayerForClock(tech.findLayer(routing.lowest_clock).getRoutingLevel())
        block.setMaxLayerForClock(highest)
    for level, adjustment in enumerate(routing.adjustments, lowest):
        tech.findRoutingLayer(level).setLayerAdjustment(adjustment)


@contextmanager
def touchable(objects: Iterable[Any]) -> Iterator[None]:
    """Lift dont-touch from these nets or instances for a while. OpenDB connects nothing to one that has it."""
    marked = [each for each in objects if each.isDoNotTouch()]
    for each in marked:
        each.setDoNotTouch(False)
    yield
    for each in marked:
        each.setDoNotTouch(True)
