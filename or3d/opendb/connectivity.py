"""A written die as a netlist: its ports, its HBTs and its instances. These functions run in a child process."""

import gc
from pathlib import Path
from typing import Any

from or3d.formats.verilog import Instance, Interface, Module, Port, split_bit
from or3d.opendb import files
from or3d.runtime import engine

#: The level of a signal pin that is on a supply net, which is how OpenDB keeps 1'b0 and 1'b1.
LEVELS = {"GROUND": 0, "POWER": 1}
DIRECTIONS = {"INPUT": "input", "OUTPUT": "output"}
#: Masters of these classes are no part of a netlist, unless they have a signal pin.
PHYSICAL = ("CORE_WELLTAP", "CORE_SPACER", "ENDCAP")


def open_database(path: Path) -> Any:
    gc.disable()  # it would walk the wrappers of OpenDB's objects again and again
    design = engine.new_design()
    files.read_odb(design, path)
    return design


def design_name(block: Any) -> str:
    """The design of which a block is one die."""
    return str(block.getName()).rpartition("_")[0]


def hbts(block: Any) -> dict[str, tuple[Any, Any]]:
    """The name of each HBT -> its bump and its port, which both have that name."""
    pairs = ((block.findInst(port.getName()), port) for port in block.getBTerms())
    return {port.getName(): (bump, port) for bump, port in pairs if bump and bump.getMaster().getType() == "COVER_BUMP"}


def read_ports(block: Any) -> tuple[Interface, list[str]]:
    """The signal ports, and the net of each."""
    _, odb = engine.load()
    ports, nets, design = [], [], design_name(block)
    for port in block.getBTerms():
        net = port.getNet()
        if port.getSigType() in LEVELS and port.getIoType() != "OUTPUT":  # an output is one tied to a constant
            continue
        base, bit = split_bit(port.getName())
        order = None if bit is None else odb.dbBoolProperty.find(block, f"bus_msb_first {base} {design}")
        ports.append(Port(port.getName(), _direction(port), bool(order) and not order.getValue()))  # type: ignore[union-attr]
        nets.append(net.getName())
    return Interface(block.getName(), ports), nets


def read_module(block: Any) -> Module:
    """The netlist, without supply pins, taps and bumps."""
    cells: dict[str, tuple[Interface, list[Any]] | None] = {}
    bumps, instances = hbts(block), []
    for instance in block.getInsts():
        master, name = instance.getMaster(), instance.getName()
        if (master_name := master.getName()) not in cells:
            cells[master_name] = _cell(master)
        if (cell := cells[master_name]) and name not in bumps:
            nets = [instance.getITerm(pin).getNet() for pin in cell[1]]
            instances.append(Instance(name, cell[0], [net and net.getName() for net in nets]))
    constants = {net.getName(): LEVELS[kind] for net in block.getNets() if (kind := net.getSigType()) in LEVELS}
    return Module(*read_ports(block), instances, constants)


def _cell(master: Any) -> tuple[Interface, list[Any]] | None:
    pins = [pin for pin in master.getMTerms() if pin.getSigType() not in LEVELS]
    if not pins and master.getType().startswith(PHYSICAL):
        return None
    return Interface(master.getName(), [Port(pin.getName(), _direction(pin)) for pin in pins]), pins


def _direction(terminal: Any) -> str:
    return DIRECTIONS.get(terminal.getIoType(), "inout")
