"""A written die as a netlist: its ports, its HBTs and its instances. These functions run in a child process."""

import gc
from collections.abc import Container
from pathlib import Path
from typing import Any

from or3d.formats.verilog import Instance, Interface, Module, Port, split_bit
from or3d.opendb import files
from or3d.opendb.layout import bus_order_key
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


def design_name(block_name: str) -> str:
    """The design of which a block is one die."""
    return block_name.rpartition("_")[0]


def hbts(block: Any) -> dict[str, tuple[Any, Any]]:
    """The name of each HBT -> its bump and its port, which both have that name."""
    pairs = ((block.findInst(port.getName()), port) for port in block.getBTerms())
    return {port.getName(): (bump, port) for bump, port in pairs if bump and bump.getMaster().getType() == "COVER_BUMP"}


def read_module(block: Any, bumps: Container[str]) -> Module:
    """The netlist, without supply pins, taps and `bumps`."""
    cells: dict[str, tuple[Interface, list[Any]] | None] = {}
    instances = []
    for instance in block.getInsts():
        if (name := instance.getName()) in bumps:
            continue
        master = instance.getMaster()
        if (master_name := master.getName()) not in cells:
            cells[master_name] = _cell(master)
        if cell := cells[master_name]:
            nets = [instance.getITerm(pin).getNet() for pin in cell[1]]
            instances.append(Instance(name, cell[0], [net and net.getName() for net in nets]))
    constants = {net.getName(): LEVELS[kind] for net in block.getNets() if (kind := net.getSigType()) in LEVELS}
    # An output of a supply's type is one that is tied to a constant.
    ports = [port for port in block.getBTerms() if port.getSigType() not in LEVELS or port.getIoType() == "OUTPUT"]
    interface = Interface(block.getName(), [_port(port, block) for port in ports])
    return Module(interface, [port.getNet().getName() for port in ports], instances, constants)


def _port(port: Any, block: Any) -> Port:
    base, bit = split_bit(name := port.getName())
    msb_first = bit is not None and engine.load()[1].dbBoolProperty.find(block, bus_order_key(base, block.getName()))
    return Port(name, _direction(port), not msb_first.getValue() if msb_first else False)


def _cell(master: Any) -> tuple[Interface, list[Any]] | None:
    pins = [pin for pin in master.getMTerms() if pin.getSigType() not in LEVELS]
    if not pins and master.getType().startswith(PHYSICAL):
        return None
    return Interface(master.getName(), [Port(pin.getName(), _direction(pin)) for pin in pins]), pins


def _direction(terminal: Any) -> str:
    return DIRECTIONS.get(terminal.getIoType(), "inout")
