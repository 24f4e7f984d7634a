"""One die's power grid in OpenROAD: pdngen, the supply HBTs and the IR drop. These run in that die's child process."""

import csv
import math
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from or3d.finish.power.sites import Stripe, SupplyHbt
from or3d.fold.layout import HBT_MASTER, SUPPLY_USES, Layer, Layout, Library
from or3d.fold.metal.landing import Landing
from or3d.fold.metal.power import supply_net
from or3d.formats.platform import RoutingRules
from or3d.model.arrays import Box
from or3d.opendb import constraints, files
from or3d.opendb.build import Block
from or3d.runtime import engine, tcl


class Drop(NamedTuple):
    volts: float  # from the die's ports to a cell: the worst in power, plus the worst in ground
    amperes: float


class PoweredDie:
    """In a child: one die's block, made with the library of an .odb."""

    def __init__(self, library: Path) -> None:
        self.design = files.open_database(library)
        files.drop_chip(self.design)

    def build(self, layout: Layout, script: str) -> list[Stripe]:
        """Make the block, and the grid that the script defines."""
        block = Block(self.design.getDb(), layout).block
        tcl.script(self.design, script)
        tcl.run(self.design, "pdngen")
        self.nets = {use: block.findNet(supply_net(layout, use)) for use in SUPPLY_USES}
        wires = [(use, box) for use, net in self.nets.items() for wire in net.getSWires() for box in wire.getWires()]
        wires = [(use, box) for use, box in wires if not box.isVia()]
        layers = (box.getTechLayer() for _, box in wires)
        highest: Any = max(layers, key=lambda layer: layer.getRoutingLevel()) if wires else None
        self.layer = highest
        return sorted(
            Stripe(use, (box.xMin(), box.yMin(), box.xMax(), box.yMax()))
            for use, box in wires
            if box.getTechLayer().getName() == highest.getName()
        )

    def remove_supply_pins(self) -> None:
        """The package does not reach the top die."""
        for port in [port for net in self.nets.values() for port in net.getBTerms()]:
            engine.load()[1].dbBTerm_destroy(port)

    def add_hbts(self, sites: Sequence[SupplyHbt], prefix: str, landing: Landing, library: Library) -> None:
        """Each is a landing and a pad, as a signal's is, and vias from the landing to its stripe."""
        _, odb = engine.load()
        block, tech = self.design.getBlock(), self.design.getDb().getTech()
        bump, layer = self.design.getDb().findMaster(HBT_MASTER), tech.findLayer(landing.layers.landing.name)
        low, high = sorted((layer.getRoutingLevel(), self.layer.getRoutingLevel()))
        vias = sorted((via for via in tech.getVias() if via.getBottomLayer()), key=lambda via: not via.isDefault())
        stack = [
            next(via for via in vias if via.getBottomLayer().getRoutingLevel() == level) for level in range(low, high)
        ]
        between = [each for each in library.layers.values() if low < each.level < high]
        wires = {use: odb.dbSWire_create(net, "ROUTED") for use, net in self.nets.items()}
        for number, (use, x, y) in enumerate(sites):
            name, box = f"{prefix}{number}", landing.port(x, y).box
            _add_port(self.nets[use], name, layer, box)
            odb.dbSBox_create(wires[use], layer, *box, "STRIPE")
            for via in stack:
                odb.dbSBox_create(wires[use], via, x, y, "STRIPE")
            for each in between:
                odb.dbSBox_create(wires[use], tech.findLayer(each.name), *_patch(each, x, y, library.grid), "STRIPE")
            pad = odb.dbInst_create(block, bump, name)
            pad.setLocation(x - bump.getWidth() // 2, y - bump.getHeight() // 2)
            pad.setPlacementStatus("FIRM")

    def write(self, path: Path) -> list[str]:
        """Returns `faults`."""
        files.write_odb(self.design, path)
        return faults(self.design)


def _patch(layer: Layer, x: int, y: int, grid: int) -> Box:
    """The least metal that a layer allows."""
    length, width = (
        math.ceil(side / 2 / grid) * grid for side in (max(layer.min_area / layer.width, layer.width), layer.width)
    )
    dx, dy = (length, width) if layer.horizontal else (width, length)
    return x - dx, y - dy, x + dx, y + dy


def _add_port(net: Any, name: str, layer: Any, box: Box) -> None:
    _, odb = engine.load()
    port = odb.dbBTerm_create(net, name)
    port.setIoType("INOUT")
    port.setSigType(net.getSigType())
    port.setSpecial()
    pin = odb.dbBPin_create(port)
    odb.dbBox_create(pin, layer, *box)
    pin.setPlacementStatus("FIRM")


def _supplies(design: Any) -> list[Any]:
    return [net for net in design.getBlock().getNets() if net.getSigType() in SUPPLY_USES and net.getITerms()]


def faults(design: Any) -> list[str]:
    """The supplies that do not reach all their pins from a port."""
    found = []
    for net in _supplies(design):
        try:
            tcl.run(design, "check_power_grid", "-net", net.getName())
        except tcl.TclError:
            found.append(net.getName())
    return found


def ir_drop(database: Path, watts: Mapping[str, float], volts: float, rules: RoutingRules) -> Drop | None:
    """None if the grid is not connected, or the technology gives no resistance for it."""
    design = files.open_database(database)
    if faults(design):
        return None
    constraints.set_rc(design, rules)
    tcl.script(design, "set_cmd_units -power W -voltage V")
    names = [inst.getName() for inst in design.getBlock().getInsts()]
    pairs = " ".join(f"{tcl.quote(name)} {watts[name]}" for name in names if watts.get(name))
    set_power = "psm::set_inst_power [[ord::get_db_block] findInst $name] [sta::cmd_corner] $watts"
    tcl.script(design, f"foreach {{name watts}} [list {pairs}] {{ {set_power} }}")
    nets = {net.getName(): net.getSigType() for net in _supplies(design)}
    drops = dict.fromkeys(SUPPLY_USES, 0.0)
    for name, use in nets.items():
        tcl.run(design, "set_pdnsim_net_voltage", "-net", name, "-voltage", volts * (use == "POWER"))
    for name, use in nets.items():
        with tempfile.NamedTemporaryFile("r", prefix="or3d-", errors="replace") as file:
            try:
                tcl.run(design, "analyze_power_grid", "-net", name, "-voltage_file", file.name)
            except tcl.TclError as error:
                if "PSM-0021" in str(error):
                    return None
                raise
            found = (abs(float(row[-1]) - volts * (use == "POWER")) for row in list(csv.reader(file))[1:])
            drops[use] = max([drops[use], *found])
    return Drop(sum(drops.values()), sum(watts.get(name, 0.0) for name in names) / volts)
