"""A written die as a netlist: its ports, its HBTs and its instances. These functions run in a child process."""

import re
from collections.abc import Container, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from or3d.design.fold.layout import Layout, Master
from or3d.design.opendb.extract import extract
from or3d.formats.verilog import Instance, Interface, Module, ModulePort, split_bit

#: The level of a signal pin that is on a supply net, which is how OpenDB keeps 1'b0 and 1'b1.
LEVELS = {"GROUND": 0, "POWER": 1}
DIRECTIONS = {"INPUT": "input", "OUTPUT": "output"}
BUMP = "COVER_BUMP"
#: What or3d names its taps and endcaps, whose class need not say what they are.
_TAP = re.compile(r"(or3d_)*tap_(top|bottom)_\d+")


def design_name(block_name: str) -> str:
    """The design of which a block is one die."""
    return block_name.rpartition("_")[0]


def hbts(block: Any) -> dict[str, tuple[Any, Any]]:
    """The name of each HBT -> its bump and its port, which both have that name."""
    pairs = ((block.findInst(port.getName()), port) for port in block.getBTerms())
    return {port.getName(): (bump, port) for bump, port in pairs if bump and bump.getMaster().getType() == BUMP}


def read_module(block: Any, bumps: Container[str]) -> Module:
    return module_of(extract(block), bumps)


def module_of(die: Layout, bumps: Container[str], with_supplies: bool = False) -> Module:
    """The netlist without `bumps`. `with_supplies` adds supply pins, taps, fillers and a port for each supply."""
    left_out = () if with_supplies else LEVELS
    cells, names = [_cell(master, die.ascending, left_out) for master in die.masters], die.nets.names
    # One list holds the nets on all signal pins of all instances, in order.
    signals = [[term.use not in left_out for term in master.terms] for master in die.masters]
    place = np.array(
        [sum_ - 1 if flag else -1 for each in signals for flag, sum_ in zip(each, np.cumsum(each), strict=True)],
        np.int32,
    )
    start = np.concatenate([[0], np.cumsum(np.array([sum(each) for each in signals], np.int64)[die.instances.master])])
    slot, on_pin = place[die.pin_terms()], np.full(start[-1], None, object)
    on_pin[(start[die.pins.instance] + slot)[slot >= 0]] = np.array(names, object)[die.pins.net[slot >= 0]]
    nets = on_pin.tolist()
    inert = [not (with_supplies or master.has_signals) for master in die.masters]
    rows = zip(die.instances.names, die.instances.master.tolist(), pairwise(start.tolist()), strict=True)
    instances = [
        Instance(name, cell, nets[first:end])
        for name, master, (first, end) in rows
        if (cell := cells[master]) and name not in bumps and not (inert[master] and _TAP.fullmatch(name))
    ]
    constants = {name: LEVELS[use] for name, use in zip(names, die.nets.uses, strict=True) if use in left_out}
    ports = [port for port in die.ports if not port.is_supply]
    if with_supplies:
        supplies = {port.net: port._replace(name=names[port.net]) for port in die.ports if port.is_supply}
        ports += [port._replace(direction="INOUT") for port in supplies.values()]
    interface = Interface(die.name, [_port(port.name, port.direction, die.msb_first) for port in ports])
    return Module(interface, [names[port.net] for port in ports], instances, constants)


def _port(name: str, direction: str, msb_first: Mapping[str, bool]) -> ModulePort:
    base, bit = split_bit(name)
    return ModulePort(name, DIRECTIONS.get(direction, "inout"), bit is not None and not msb_first.get(base, True))


def _cell(master: Master, ascending: Container[tuple[str, str]], left_out: Container[str]) -> Interface | None:
    msb_first = {bus: (master.name, bus) not in ascending for bus in master.buses}
    pins = [_port(term.name, term.direction, msb_first) for term in master.terms if term.use not in left_out]
    is_inert = master.is_cover or (not pins and (master.is_physical or master.is_spacer))
    return None if is_inert else Interface(master.name, pins)
