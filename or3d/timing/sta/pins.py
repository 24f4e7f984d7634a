"""OpenSTA on the unsplit design, by the numbers that the Netlist gives to pins and nets. Times are ps, loads fF."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.design.fold.layout import Layout
from or3d.design.opendb import read, wire_rc
from or3d.formats import spef
from or3d.formats.liberty import LibertyCell
from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import Netlist
from or3d.runtime import tcl
from or3d.settings import Settings
from or3d.timing.sdc.activities import GivenToggles, given_toggles
from or3d.timing.sdc.shell import FEMTO, PICO, UNCONSTRAINED
from or3d.timing.sta.obstacles import obstacles
from or3d.timing.sta.opensta import OpenSta, TimingInputs
from or3d.timing.sta.untimed import Untimed, find_untimed

#: Of an ideal wire. OpenSTA takes one of no capacitance for no wire.
IDEAL_OHMS, IDEAL_FEMTOFARADS = 1e-3, 1e-6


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
    given: GivenToggles | None = None


class RcTrees(NamedTuple):
    """As `wires.NODE` has them."""

    nodes: Ints  # (nets,) how many each has
    parent: Ints  # -1 at the driver
    resistance: Floats  # Ω to the parent
    capacitance: Floats


class Libraries(NamedTuple):
    cells: dict[str, LibertyCell]
    warnings: list[str]  # about the constraints
    layer_rc: dict[str, tuple[float, float]]
    untimed: Untimed
    obstacles: list[str]  # to finishing


class NumberedSta(OpenSta):
    """After `number_pins` or `bind`, it answers for pins by their numbers."""

    def number_pins(self, names: NetNames, library: CellPinNames) -> None:
        self._names = names
        self._take(terminals(names, library))

    def bind(self, names: NetNames, library: CellPinNames) -> Environment:
        """Number the pins, and find what the constraints say of them. That takes a pass of the timer."""
        timing = self.timing
        self.number_pins(names, library)
        if ideal := list(self._ideal_wires(names, library)):
            self.annotate(iter(ideal))
        port_slew, port_load = np.zeros((2, len(self._pins)))
        for index in np.flatnonzero(library.pin_term < 0).tolist():
            port_slew[index] = max(timing.getPinSlew(self._pins[index]), 0) / PICO
            if self._pins[index].getIoType() != "INPUT":
                port_load[index] = self._outer_load(self._pins[index].getNet())
        clocks = set(self.clock_nets())
        return Environment(
            np.array([name in clocks for name in names.nets], bool),
            np.array([timing.isEndpoint(pin) for pin in self._pins], bool),
            port_slew,
            port_load,
            float(self.run("set", "::or3d::most(slew)")) / PICO,
            float(self.run("set", "::or3d::most(load)")) / FEMTO,
            given=given_toggles(self, self.activities, self._terminals),
        )

    def pin_slacks(self, trees: RcTrees | None) -> Floats | None:
        """(pins, edge), infinite where there is none. None if OpenSTA did not take all the wires."""
        if trees is not None and self.annotate(networks(trees, self._names, self._terminals)):
            return None
        return self._slacks("max")

    def slacks_and_loads(self, pins: Sequence[tuple[str | None, str, str]]) -> tuple[Floats, Floats, Floats]:
        """Of these pins, with the wires as they are: the setup slack by edge, the hold slack, and the net's load."""
        self._take(pins)
        timing, corner = self.timing, self.timing.cmdCorner()
        nets = [pin.getNet().getName() for pin in self._pins]
        # Once for each net, because OpenSTA goes through all of its pins.
        one_pin = dict(zip(nets, self._pins, strict=True))
        loads = {net: timing.getNetCap(pin.getNet(), corner, timing.Max) for net, pin in one_pin.items()}
        return self._slacks("max"), self.hold_slacks(), np.array([loads[net] for net in nets]) / FEMTO

    def hold_slacks(self) -> Floats:
        """(pins,) with the wires as they are"""
        return np.asarray(self._slacks("min").min(axis=1))

    def _take(self, pins: Sequence[spef.Terminal]) -> None:
        self._terminals = list(pins)
        vars(self).pop("_pins", None)

    @cached_property
    def _pins(self) -> list[Any]:
        pins = self._terminals
        insts = {name: self.block.findInst(name) for name in {inst for inst, _, _ in pins} if name is not None}
        return [self.block.findBTerm(pin) if inst is None else insts[inst].findITerm(pin) for inst, pin, _ in pins]

    def _slacks(self, kind: str) -> Floats:
        """`kind` is max for setup, and min for hold.

        Before each answer about a pin, the wheel's OpenSTA looks over all its groups of tags. With a propagated clock
        there are about half as many of those as cells, so the slacks are then read from the paths.
        """
        has_trees = self.run("or3d::has_propagated_clock") == "1"
        seconds = self._seconds_of_paths if has_trees else self._seconds_of_pins
        found = np.min([seconds(kind) for _ in self.slowed(kind)], axis=0)
        return np.where(np.abs(found) < UNCONSTRAINED, found / PICO, np.inf).copy()

    def _seconds_of_pins(self, kind: str) -> Floats:
        slack, edges = self.timing.getPinSlack, (self.timing.Rise, self.timing.Fall)
        check = self.timing.Max if kind == "max" else self.timing.Min
        return np.array([[slack(pin, edge, check) for pin in self._pins] for edge in edges]).T

    def _seconds_of_paths(self, kind: str) -> Floats:
        cells, names = dict[str, int](), dict[str, int]()
        numbers = ",".join(
            f"{-1 if cell is None else cells.setdefault(cell, len(cells))},{names.setdefault(name, len(names))}"
            for cell, name, _ in self._terminals
        )
        lists = (" ".join(map(tcl.quote, each)) for each in (cells, names))
        return np.array(self.run("or3d::path_slacks", kind, *lists, numbers).split(), float).reshape(-1, 2)

    def _ideal_wires(self, names: NetNames, library: CellPinNames) -> Iterator[tuple[str, spef.Network]]:
        """For the nets between cells whose libraries measure slews at different thresholds, as SRAMs' often do.

        On a net with no wires at all, OpenSTA converts the slew again for each such load. Thirty loads make it µs.
        """
        thresholds, numbers = self.liberty.thresholds(), dict[object, int]()
        kinds = np.array([numbers.setdefault(thresholds.get(name), len(numbers)) for name in library.masters])
        on_cell = np.flatnonzero(library.pin_term >= 0)
        kind = kinds[library.master[names.pin_cell[on_cell]]]
        is_odd = kind != np.bincount(kind, minlength=1).argmax()
        for net in np.unique(np.searchsorted(names.net_start, on_cell[is_odd], "right") - 1).tolist():
            pins = dict(enumerate(self._terminals[names.net_start[net] : names.net_start[net + 1]]))
            if len(pins) > 2:
                yield (
                    names.nets[net],
                    spef.Network(
                        [IDEAL_FEMTOFARADS] * len(pins), [(0, k, IDEAL_OHMS) for k in range(1, len(pins))], pins
                    ),
                )

    def _outer_load(self, net: Any) -> float:
        """On each of the net's ports."""
        timing, corner = self.timing, self.timing.cmdCorner()
        pins = [(pin.getInst().getMaster().getName(), pin) for pin in net.getITerms() if pin.isInputSignal()]
        # OpenROAD crashes if it is asked about a pin that has no Liberty.
        timed = {name for name in dict(pins) if self.run("sta::find_liberty_cell", name) != "NULL"}
        cells = sum(timing.getPortCap(pin, corner, timing.Max) for name, pin in pins if name in timed)
        return float(max(timing.getNetCap(net, corner, timing.Max) - cells, 0)) / FEMTO / len(net.getBTerms())


class PinTimer(NumberedSta):
    def __init__(self, path: Path, settings: Settings, inputs: TimingInputs) -> None:
        super().__init__(read.open_design(path, settings), inputs)
        self._sdc = inputs.sdc

    def libraries(self) -> Libraries:
        """This runs while the design is being folded."""
        used = {inst.getMaster().getName() for inst in self.block.getInsts()}
        cells, rc, untimed = self.liberty.cells(used), wire_rc.layer_rc(self.design), find_untimed(self)
        return Libraries(cells, self.warnings, rc, untimed, list(obstacles(self, self._sdc, untimed)))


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
