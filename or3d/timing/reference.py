"""OpenSTA on the unsplit design, with the user's constraints. These functions run in one child process, in order.

Times are ps and loads fF. Pins and nets are numbered as in the Netlist.
"""

import gc
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.fold.layout import Layout
from or3d.formats import spef
from or3d.formats.liberty import LibertyCell, read_cells
from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import Netlist
from or3d.opendb import constraints, read
from or3d.runtime import engine, tcl
from or3d.settings import Settings

#: OpenSTA's slack where no path is constrained is 1e30 s.
UNCONSTRAINED = 1e20
PICO, FEMTO = 1e-12, 1e-15
#: Notes the design's limits as the SDC sets them. OpenSTA has no way to ask, and `write_sdc` crashes on some ports.
_WATCH_LIMITS = """
foreach {name command} {slew sta::set_slew_limit_cell load sta::set_cell_capacitance_limit} {
    set ::or3d_most($name) inf
    trace add execution $command enter [list apply {{name call _} {
        if {[lindex $call end-1] eq "max"} { set ::or3d_most($name) [lindex $call end] }
    }} $name]
}
unset name command"""


class CellPinNames(NamedTuple):
    """What a Netlist's pins are called in the library."""

    masters: list[str]
    terms: list[list[str]]  # of each master
    master: Ints  # (instances,)
    pin_term: Ints  # (pins,) into its master's terms, or -1 for a port


class NetNames(NamedTuple):
    cells: Sequence[str]
    nets: Sequence[str]
    net_start: Ints
    pin_cell: Ints


class Environment(NamedTuple):
    """What the constraints say besides slacks."""

    is_clock: Bools  # (nets,)
    is_endpoint: Bools  # (pins,)
    port_slew: Floats  # (pins,)
    port_load: Floats  # (pins,)
    most_slew: float
    most_load: float


class RcTrees(NamedTuple):
    """As `wires.NODE` has them."""

    nodes: Ints  # (nets,) how many each has
    parent: Ints  # -1 at the driver
    resistance: Floats  # Ω to the parent
    capacitance: Floats


class Libraries(NamedTuple):
    cells: dict[str, LibertyCell]
    warnings: list[str]  # about the constraints
    #: By name: a routing layer's Ω/µm and fF/µm, or a cut layer's Ω and 0, as the LEF has them.
    layer_rc: dict[str, tuple[float, float]]


@dataclass
class _State:
    design: Any = None
    timing: Any = None
    names: Any = None  # NetNames
    pins: list[Any] = field(default_factory=list)  # OpenDB's terminal for each
    terminals: list[tuple[str | None, str, str]] = field(default_factory=list)


_state = _State()


def load(path: Path, settings: Settings, liberty: Sequence[Path], sdc: Path) -> Libraries:
    gc.disable()
    design = _state.design = read.open_design(path, settings)
    for each in liberty:
        constraints.read_liberty(design, each)
    tcl.script(design, _WATCH_LIMITS)
    warnings = constraints.read_sdc(design, sdc)
    _state.timing = engine.load()[0].Timing(design)
    tcl.run(design, "sta::worst_slack_cmd", "max")  # while the design is being folded
    used = {inst.getMaster().getName() for inst in design.getBlock().getInsts()}
    cells: dict[str, LibertyCell] = {}
    for each in liberty:  # of two cells with one name, OpenSTA takes the first
        cells |= read_cells(each, used - cells.keys())
    return Libraries(cells, warnings, layer_rc(design))


def layer_rc(design: Any) -> dict[str, tuple[float, float]]:
    return {layer.getName(): _layer_rc(layer) for layer in design.getDb().getTech().getLayers()}


def _layer_rc(layer: Any) -> tuple[float, float]:
    if not layer.getRoutingLevel():
        return layer.getResistance(), 0.0
    width = layer.getWidth() / layer.getTech().getDbUnitsPerMicron()
    return layer.getResistance() / (width or math.inf), 1e3 * (
        layer.getCapacitance() * width + 2 * layer.getEdgeCapacitance()
    )


def bind(names: NetNames, library: CellPinNames) -> Environment:
    block, timing, count = _state.design.getBlock(), _state.timing, len(library.master)
    insts = [block.findInst(name) for name in names.cells[:count]]
    terms = [library.terms[master] for master in library.master.tolist()]
    _state.names, _state.terminals = names, terminals(names, library)
    pins = _state.pins = [
        insts[cell].findITerm(terms[cell][term]) if term >= 0 else block.findBTerm(names.cells[cell])
        for cell, term in zip(names.pin_cell.tolist(), library.pin_term.tolist(), strict=True)
    ]
    port_slew, port_load = np.zeros((2, len(pins)))
    corner = timing.cmdCorner()
    for index in np.flatnonzero(library.pin_term < 0).tolist():
        port, net = pins[index], pins[index].getNet()
        port_slew[index] = max(timing.getPinSlew(port), 0) / PICO
        if port.getIoType() != "INPUT":
            cells = sum(timing.getPortCap(pin, corner, timing.Max) for pin in net.getITerms() if pin.isInputSignal())
            port_load[index] = max(timing.getNetCap(net, corner, timing.Max) - cells, 0) / FEMTO / len(net.getBTerms())
    clocks = set(tcl.script(_state.design, r"join [lmap net [sta::find_all_clk_nets] {$net getName}] \n").splitlines())
    return Environment(
        np.array([name in clocks for name in names.nets], bool),
        np.array([timing.isEndpoint(pin) for pin in pins], bool),
        port_slew,
        port_load,
        *_design_limits(),
    )


def _design_limits() -> tuple[float, float]:
    """The SDC's limits on the slew and the load of the whole design."""
    slew, load = (float(tcl.run(_state.design, "set", f"::or3d_most({name})")) for name in ("slew", "load"))
    return slew / PICO, load / FEMTO


def slacks(trees: RcTrees | None) -> Floats | None:
    """(pins, edge), infinite where there is none. None if OpenSTA did not take all the wires."""
    if trees is not None and constraints.annotate(_state.design, networks(trees, _state.names, _state.terminals)):
        return None
    timing = _state.timing
    slack, setup = timing.getPinSlack, timing.Max
    found = np.array([[slack(pin, edge, setup) for pin in _state.pins] for edge in (timing.Rise, timing.Fall)]).T
    return np.where(np.abs(found) < UNCONSTRAINED, found / PICO, np.inf).copy()


def terminals(names: NetNames, library: CellPinNames) -> list[tuple[str | None, str, str]]:
    """Each pin, as a `spef.Network` has it."""
    terms = [library.terms[master] for master in library.master.tolist()]
    return [
        (names.cells[cell], terms[cell][term], "B") if term >= 0 else (None, names.cells[cell], "B")
        for cell, term in zip(names.pin_cell.tolist(), library.pin_term.tolist(), strict=True)
    ]


def networks(
    trees: RcTrees, names: NetNames, pins: list[tuple[str | None, str, str]]
) -> Iterator[tuple[str, spef.Network]]:
    parent, resistance, capacitance = (each.tolist() for each in trees[1:])
    for net, (first, end, count) in enumerate(
        zip(names.net_start[:-1].tolist(), names.net_start[1:].tolist(), trees.nodes.tolist(), strict=True)
    ):
        if count:
            base, own = first + 2 * net, dict(enumerate(pins[first:end]))
            resistors = [(parent[base + k], k, resistance[base + k]) for k in range(count) if parent[base + k] >= 0]
            yield names.nets[net], spef.Network(capacitance[base : base + count], resistors, own)


def names_of(layout: Layout, netlist: Netlist) -> tuple[NetNames, CellPinNames]:
    assert netlist.pin_term is not None
    terms = [[term.name for term in master.terms] for master in layout.masters]
    return (
        NetNames(netlist.cell_names, netlist.net_names, netlist.net_start, netlist.pin_cell),
        CellPinNames([master.name for master in layout.masters], terms, layout.instances.master, netlist.pin_term),
    )
