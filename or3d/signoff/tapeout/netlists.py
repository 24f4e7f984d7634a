"""The stack for other tools: one flat netlist with its wires for a timer, and a netlist with supplies for LVS."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from or3d.design.fold.layout import Layout
from or3d.design.opendb.connectivity import design_name, module_of
from or3d.formats import spef
from or3d.formats.verilog import Identifiers, Interface, Module, linked_name, redirect_netgen, write_verilog
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.signoff.handoff.stack import stack_module
from or3d.signoff.tapeout.exports import netgen
from or3d.signoff.tapeout.parasitics import names_of

JOINED_VERILOG, JOINED_SPEF, LVS_VERILOG = "joined.v", "joined.spef", "lvs.v"


def write_netlists(dies: Sequence[Layout], folder: Path, for_netgen: bool = False) -> None:
    """`dies` is by tier. With `for_netgen`, as since format 7, the folder must have the dies' own Verilog already."""
    write_verilog([joined_module(dies)], folder / JOINED_VERILOG, for_spef=True)
    top, bottom = (module_of(die, _pads(die), with_supplies=True) for die in dies)
    if for_netgen:
        top, bottom = netgen.readable(top), netgen.readable(bottom)
        for name in (JOINED_VERILOG, *(f"{side}.v" for side in TIER_NAMES)):
            redirect_netgen(folder / name, LVS_VERILOG)
    modules = bottom, top, stack_module(bottom, top, _pads(dies[TOP]))
    write_verilog(modules, folder / LVS_VERILOG, for_netgen=for_netgen)


def write_wires(dies: Sequence[Layout], source: Path, folder: Path, ohms: float, femtofarads: float) -> None:
    """From the dies' SPEF in `source`, with an HBT of these values on each cut net."""
    module, top = joined_module(dies), dies[TOP]
    names, pads = Identifiers(module, for_spef=True), _pads(top)
    hbts = {top.nets.names[port.net]: port.name for port in top.ports if port.name in pads}
    instances = {instance.name: text for instance, text in zip(module.instances, names.instances, strict=True)}
    ports = {port.name: linked_name(names.ports[index]) for index, port in enumerate(module.interface.ports)}
    spelling = spef.Spelling(
        lambda net: spef.escaped(linked_name(names.own[net])),
        lambda instance: spef.escaped(linked_name(instances[instance])),
        lambda port: spef.escaped(ports[port]),
        spef.escaped,
        spef.delimiter_for(ports.values()),
        module.interface.name,
    )
    paths = [source / f"{TIER_NAMES[tier]}.spef" for tier in (BOTTOM, TOP)]
    spef.write_spef(spef.stacked(paths, hbts, ohms, femtofarads, names_of(dies)), folder / JOINED_SPEF, spelling)


def _pads(die: Layout) -> set[str]:
    return {die.instances.names[index] for index in np.flatnonzero(die.is_bump())}


def joined_module(dies: Sequence[Layout]) -> Module:
    """A cut net has one name on both dies."""
    top, bottom = (module_of(die, _pads(die)) for die in dies)
    pads = _pads(dies[BOTTOM])
    ports = {
        port: net for port, net in zip(bottom.interface.ports, bottom.port_nets, strict=True) if port.name not in pads
    }
    return Module(
        Interface(design_name(bottom.interface.name), list(ports)),
        list(ports.values()),
        [*bottom.instances, *top.instances],
        {**top.constants, **bottom.constants},
    )
