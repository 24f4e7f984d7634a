"""The projected block: the whole circuit in one OpenROAD, each cell at its place whatever its die.

OpenSTA, the resizer and TritonCTS work on it as on any design, under the user's own constraints. Times are in ps.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InputError, InternalError
from or3d.fold.layout import Layout
from or3d.model.arrays import Floats, Ints
from or3d.model.orientation import NAMES
from or3d.opendb import files, wire_rc
from or3d.opendb.build import Block
from or3d.opendb.extract import extract
from or3d.runtime import tcl
from or3d.sta.clocks import clock_trees
from or3d.sta.obstacles import obstacles
from or3d.sta.opensta import PICO, Slacks, TimingInputs
from or3d.sta.untimed import Untimed, find_untimed
from or3d.timing.pins import CellPinNames, NetNames, NumberedSta, RcTrees, networks, terminals

#: A path from port to port, with no wires yet, takes no time at all.
LEAST_PERIOD = 1.0
_VIOLATION_COUNTS = (
    "sta::max_slew_violation_count",
    "sta::max_capacitance_violation_count",
    "sta::max_fanout_violation_count",
)


class RepairFigures(NamedTuple):
    setup: Slacks
    hold: Slacks
    period: float  # the shortest; with no clock, the delay of the worst path
    latency: float  # the longest


def write_block(library: Path, layout: Layout, path: Path) -> None:
    """With the library of an .odb."""
    design = files.open_database(library)
    files.drop_chip(design)
    Block(design.getDb(), layout)
    files.write_odb(design, path)


class Projected(NumberedSta):
    def __init__(self, database: Path, inputs: TimingInputs, dont_use: Sequence[str]) -> None:
        super().__init__(files.open_database(database), inputs)
        self._sdc = inputs.sdc
        for pattern in dont_use:
            if cells := self.run("get_lib_cells", "-quiet", pattern):
                self.run("set_dont_use", cells)

    def require_finishable(self) -> Untimed:
        """Refuse what no repair can work with. Returns what the constraints leave out."""
        untimed = find_untimed(self)
        if obstacle := next(obstacles(self, self._sdc, untimed), None):
            raise InputError(obstacle)
        return untimed

    def layer_rc(self) -> dict[str, tuple[float, float]]:
        return wire_rc.layer_rc(self.design)

    def set_wire_rc(self, kilohms: float, femtofarads: float) -> None:
        """For each µm of a net that a repair changes."""
        self.run("set_wire_rc", "-resistance", kilohms, "-capacitance", femtofarads)

    def wire(self, xy: Ints, orient: Ints, trees: RcTrees, names: NetNames, library: CellPinNames) -> RepairFigures:
        """Move the cells, and give the nets their 3D wires. A net keeps those until a repair changes it."""
        for name, (x, y), turn in zip(names.cells, xy.tolist(), orient.tolist(), strict=False):
            if not (inst := self.block.findInst(name)).isFixed():
                inst.setOrient(NAMES[turn])
                inst.setLocation(x, y)
                inst.setPlacementStatus("PLACED")
        self.run("estimate_parasitics", "-placement")  # or the resizer would not follow its own changes
        if complaints := self.annotate(networks(trees, names, terminals(names, library))):
            raise InternalError(f"OpenSTA did not take all the wires: {complaints[0]}")
        return RepairFigures(self.slacks("max"), self.slacks("min"), self.period(), clock_trees(self).latency or 0.0)

    def period(self) -> float:
        periods = self.script("lmap clock [all_clocks] { $clock period }")
        periods = periods or self.script("lmap end [or3d::worst_ends 1] { $end data_arrival_time }")
        return max(min(map(float, periods.split())) / PICO, LEAST_PERIOD)

    def most_fanout(self) -> float:
        return float(self.run("set", "::or3d::most(fanout)"))

    def idealise_clocks(self) -> None:
        """With no latency, whatever the SDC has made up for the trees that are to come."""
        self.script("""foreach clock [all_clocks] {
            if {![$clock is_virtual]} { unset_propagated_clock $clock; unset_clock_latency $clock }
        }""")

    def named(self) -> dict[str, set[str]]:
        """The cells, nets and masters that the constraints name."""
        rows = self.rows("or3d::named_objects")
        return {kind: {name for own, name in rows if own == kind} for kind in ("cell", "net", "master")}

    def untouchable(self) -> tuple[set[str], set[str]]:
        """The instances and the nets that are dont-touch."""
        cells, nets = self.block.getInsts(), self.block.getNets()
        return {each.getName() for each in cells if each.isDoNotTouch()}, {
            each.getName() for each in nets if each.isDoNotTouch()
        }

    def slacks_of_pins(self, trees: RcTrees, names: NetNames, library: CellPinNames) -> tuple[Floats, Floats]:
        """For setup and for hold."""
        self.bind(names, library)
        if (setup := self.pin_slacks(trees)) is None:
            raise InternalError("OpenSTA did not take all the wires")
        return setup, self.hold_slacks()

    def is_over_limits(self) -> bool:
        return any(int(self.run(count)) for count in _VIOLATION_COUNTS)

    def layout(self) -> Layout:
        return extract(self.block)

    def repair_limits(self, margin: float) -> None:
        """Of slew, load and fanout. `margin` is a share of each limit."""
        self.run("repair_design", "-slew_margin", 100 * margin, "-cap_margin", 100 * margin)

    def rebuffer(self) -> None:
        """Every net's buffers anew, for its present wires. On a design far from its clock, this is a quick start."""
        self.run("rsz::fully_rebuffer", "NULL")

    def repair_setup(self, margin: float) -> None:
        # These moves take a net off its pin, and ask neither whether it is dont-touch nor what constraints say.
        is_held = any(net.isDoNotTouch() for net in self.block.getNets())
        needs_pins = is_held or self.run("set", "::or3d::sdc::names_gate_pins") == "1"
        moves = ["-skip_pin_swap", "-skip_gate_cloning", "-skip_last_gasp"] if needs_pins else []
        self.run("repair_timing", "-setup", "-setup_margin", margin, "-repair_tns", 100, *moves)

    def repair_hold(self, margin: float, most_buffers: int) -> None:
        """A chip with a hold violation works at no speed, so this may cost setup slack."""
        known = {inst.getName() for inst in self.block.getInsts()}
        options = "-hold_margin", margin, "-allow_setup_violations", "-max_buffer_percent", 100
        try:
            self.run("repair_timing", "-hold", *options)
        except tcl.TclError as error:
            if "RSZ-0060" not in str(error):  # it has added as many buffers as it may
                raise
        # It serves the worst paths first, and numbers its buffers as it goes. Its own limit is never below a hundred.
        added = sorted((len(name), name, cell) for cell, name in self.rows("or3d::buffers") if name not in known)
        if surplus := [cell for *_, cell in added[most_buffers:]]:
            self.run("remove_buffers", *surplus)
