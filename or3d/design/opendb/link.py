"""Make a block of a gate-level netlist. OpenROAD's own linker silently drops instances and cuts nets."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from or3d.design.fold.layout import bus_order_key
from or3d.design.opendb.hierarchy import set_hierarchy
from or3d.errors import InputError
from or3d.runtime import engine, resources


def link_verilog(design: Any, path: Path, top: str | None, liberty: Sequence[Path] = ()) -> list[str]:
    """Returns warnings. `liberty` gives the order of the bits of cells' buses."""
    from or3d.formats.netlist.cells import CellPins
    from or3d.formats.netlist.flatten import flatten  # only Verilog input needs slang loaded

    _, odb = engine.load()
    database = design.getDb()
    libraries = database.getLibs()[::-1]  # where two have the same name in them, OpenROAD takes the first
    masters = {master.getName(): master for library in libraries for master in library.getMasters()}
    terms = {name: master.getMTerms() for name, master in masters.items()}
    pins = {name: [term.getName() for term in own] for name, own in terms.items()}
    cells = CellPins(pins, liberty, lambda cell: [term.getIoType() for term in terms[cell]])
    netlist = flatten(path, cells, top)
    resources.release()
    names = [instance.name for instance in netlist.instances] + [port.name for port in netlist.ports]
    for name in (netlist.name, *netlist.nets, *names):
        if not name.isprintable():
            raise InputError(f"{path} has the name {name!a}, which a DEF file in UTF-8 cannot hold: rename it")

    block = odb.dbBlock_create(odb.dbChip_create(database, database.getTech(), netlist.name), netlist.name)
    block.setDefUnits(database.getTech().getLefUnits())
    block.setBusDelimiters("[", "]")
    nets = [odb.dbNet_create(block, name) for name in netlist.nets]
    for net, use in netlist.uses.items():
        nets[net].setSigType(use)
    for instance in netlist.instances:
        inst, own = odb.dbInst_create(block, masters[instance.cell], instance.name), terms[instance.cell]
        for pin, net in zip(instance.pins, instance.nets, strict=True):
            inst.getITerm(own[pin]).connect(nets[net])
        if instance.dont_touch:
            inst.setDoNotTouch(True)
    for port in netlist.ports:
        odb.dbBTerm_create(nets[port.net], port.name).setIoType(port.direction)
    for net in netlist.dont_touch_nets:
        nets[net].setDoNotTouch(net not in netlist.uses)  # a constant will get a tie cell
    for bus, msb_first in netlist.msb_first.items():
        odb.dbBoolProperty_create(block, bus_order_key(bus, netlist.name), msb_first)
    for cell, bus in sorted(cells.ascending):
        odb.dbBoolProperty_create(block, bus_order_key(bus, cell), False)
    if netlist.modules:
        set_hierarchy(block, netlist.modules.text())
    database.triggerPostReadDb()  # so that OpenROAD's tools see the block
    return netlist.warnings
