"""The projected block: the whole circuit in one OpenROAD, each cell at its place whatever its die.

OpenSTA, the resizer and TritonCTS work on it as on any design, under the user's own constraints. Times are in ps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.design.fold.layout import Layout, Master
from or3d.design.fold.unlike.joined import ON_TOP, tier_of, unmarked
from or3d.design.opendb import files
from or3d.design.opendb.build import Block
from or3d.design.opendb.extract import extract
from or3d.errors import InputError, InternalError
from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import TOP
from or3d.model.orientation import NAMES
from or3d.timing.sdc.binding import BoundConstraints, SdcObject, objects_of, recorded
from or3d.timing.sdc.shell import PICO
from or3d.timing.sta.clocks import clock_trees
from or3d.timing.sta.corners.aliases import with_alias_masters, with_aliases, without_aliases
from or3d.timing.sta.corners.libraries import ALIAS
from or3d.timing.sta.obstacles import obstacles
from or3d.timing.sta.opensta import CornerLibraries, Slacks, TimingInputs
from or3d.timing.sta.pins import CellPinNames, NetNames, NumberedSta, RcTrees, networks, terminals
from or3d.timing.sta.untimed import Untimed, find_untimed

#: A path from port to port, with no wires yet, takes no time at all.
LEAST_PERIOD = 1.0


class QuickFigures(NamedTuple):
    """What an optimiser looks at after each change."""

    setup: Slacks
    hold: Slacks
    period: float  # the shortest; with no clock, the delay of the worst path
    latency: float  # the longest


class Projected(NumberedSta):
    """It starts with the libraries alone, and takes one circuit."""

    def __init__(self, library: Path, inputs: TimingInputs, foreign: Sequence[Master] = ()) -> None:
        """`library` is any .odb of the bottom die's technology. The circuits may have the `foreign` masters too.

        The top die's masters of a joined library always get aliases here.
        """
        design, libraries = files.open_database(library), CornerLibraries(inputs)
        self._has_joined_library = any(tier_of(master) == TOP for master in foreign)
        libraries.aliases |= {unmarked(master).name for master in foreign if tier_of(master) == TOP}
        #: The cells of another technology, which repairs must not choose.
        self._foreign = [each.name for each in map(unmarked, foreign) if not design.getDb().findMaster(each.name)]
        if libraries.aliases or foreign:
            design = with_alias_masters(design, libraries.aliases, [_as_alias(master) for master in foreign])
        files.drop_chip(design)
        self._read_libraries(design, libraries)
        self._dies: list[list[str]] = []
        self._sdc, self._level_shift, self._on_top = inputs.sdc, inputs.level_shift, np.zeros(0, bool)

    def load(
        self, layout: Layout, on_top: Bools, inputs: TimingInputs, dont_use: Sequence[str], slows_setup: bool
    ) -> None:
        """`on_top` is by instance. A mismatch always counts for hold, and for setup if it `slows_setup`."""
        if self._has_joined_library:
            ascending = frozenset((cell.replace(ON_TOP, ALIAS, 1), bus) for cell, bus in layout.ascending)
            layout = replace(layout, masters=list(map(_as_alias, layout.masters)), ascending=ascending)
        self._build(
            with_aliases(layout, on_top, self.aliases) if self.aliases and not self._has_joined_library else layout
        )
        self._on_top = on_top
        self._constrain(inputs)
        if inputs.mismatch:
            self._dies = [list(compress(layout.instances.names, own)) for own in (~on_top, on_top)]
            self.take_dies(*self._dies)
            self.expect_mismatch(inputs.mismatch, 1 + bool(on_top.any()), slows_setup)
        # The SDC's `unset_dont_touch` is in the layout's marks already. It must not free what is marked since.
        for find, marked in ((self.block.findInst, layout.instances), (self.block.findNet, layout.nets)):
            for name in compress(marked.names, marked.dont_touch):
                find(name).setDoNotTouch(True)
        for name in dont_use:
            if cells := self.run("or3d::binding::object", "lib_cell", "*", name):
                self.run("set_dont_use", cells)

    def bind_constraints(self, layout: Layout, inputs: TimingInputs) -> BoundConstraints:
        """In place of `load`: run the SDC on this circuit, and return what it says of it."""
        self._build(layout)
        self._constrain(inputs, records=True)
        return self.bound_constraints()

    def objects_found(self, layout: Layout, inputs: TimingInputs) -> set[SdcObject] | None:
        """In place of `load`: those that the SDC names in this circuit. None if it fails there."""
        self._build(layout)
        self.run("set", "or3d::binding::is_recording", 1)
        try:
            self._read_sdc(inputs.sdc)
        except InputError:
            return None
        return objects_of(recorded(self)[0])

    def _build(self, layout: Layout) -> None:
        Block(self.design.getDb(), layout)
        self.run("ord::design_created")

    def require_finishable(self) -> Untimed:
        """Refuse what no repair can work with. Returns what the constraints leave out."""
        untimed = find_untimed(self)
        if obstacle := next(obstacles(self, self._sdc, untimed), None):
            raise InputError(obstacle)
        return untimed

    def set_wire_rc(self, kilohms: float, femtofarads: float) -> None:
        """For each µm of a net that a repair changes."""
        self.run("set_wire_rc", "-resistance", kilohms, "-capacitance", femtofarads)
        if self.aliases:  # a new cell has no die yet, and is timed as on the bottom one
            self.script(f"set_dont_use [get_lib_cells */{ALIAS}*]")
        for name in self._foreign:
            if cells := self.run("or3d::binding::object", "lib_cell", "*", name):
                self.run("set_dont_use", cells)

    def banned(self) -> list[str]:
        return [name.removeprefix(ALIAS) for name in super().banned()]

    def _shift(self, names: NetNames) -> None:
        """Once the nets have their wires."""
        if self._level_shift and self._on_top.any():
            on_top = np.pad(self._on_top, (0, len(names.cells) - len(self._on_top)))
            above = np.diff(np.append(0, np.cumsum(on_top[names.pin_cell]))[names.net_start])
            is_cut = (above > 0) & (above < np.diff(names.net_start))
            self.shift_levels(self._level_shift, [*compress(names.nets, is_cut)], [*compress(names.cells, on_top)])

    def wire(self, xy: Ints, orient: Ints, trees: RcTrees, names: NetNames, library: CellPinNames) -> QuickFigures:
        """Move the cells, and give the nets their 3D wires. A net keeps those until a repair changes it."""
        for name, (x, y), turn in zip(names.cells, xy.tolist(), orient.tolist(), strict=False):
            if not (inst := self.block.findInst(name)).isFixed():
                inst.setOrient(NAMES[turn])
                inst.setLocation(x, y)
                inst.setPlacementStatus("PLACED")
        self.run("estimate_parasitics", "-placement")  # or the resizer would not follow its own changes
        if complaints := self.annotate(networks(trees, names, terminals(names, library))):
            raise InternalError(f"OpenSTA did not take all the wires: {complaints[0]}")
        self._shift(names)
        setup, hold = self._worst("max"), self._worst("min")
        return QuickFigures(setup, hold, self.period(), clock_trees(self)[1].latency_ps or 0.0)

    def _worst(self, kind: str) -> Slacks:
        """Over all slowings."""
        worst, total = zip(*(self.slacks(kind) for _ in self.slowed(kind)), strict=True)
        return Slacks(min(worst), sum(total))

    def in_each_slowing(self, kind: str, change: Callable[..., None], *arguments: Any) -> None:
        """Run a repair of this kind of check. OpenROAD's optimiser sees all corners at once, but only one slowing."""
        for slowing in self.slowed(kind):
            change(self, *arguments)
            if any(slowing):  # the repair may have removed instances
                self.take_dies(*self._dies)

    def period(self) -> float:
        periods = self.script("lmap clock [all_clocks] { $clock period }")
        periods = periods or self.script("lmap end [or3d::worst_ends 1] { $end data_arrival_time }")
        return max(min(map(float, periods.split())) / PICO, LEAST_PERIOD)

    def tree_limits(self) -> tuple[float, float]:
        """The design's limit on fanout, and the tightest limit that any clock has on its own slew."""
        slews = [float(limit) / PICO for _, _, limit in self.rows("or3d::checks::clock_slew_limits")]
        return float(self.run("set", "::or3d::most(fanout)")), min(slews, default=math.inf)

    def idealise_clocks(self) -> None:
        """With no latency, whatever the SDC has made up for the trees that are to come."""
        self.script("""or3d::checks::drop_network_latencies; foreach clock [all_clocks] {
            if {![$clock is_virtual]} { unset_propagated_clock $clock; unset_clock_latency $clock }
        }""")

    def untouchable(self) -> tuple[set[str], set[str]]:
        """The instances and the nets that are dont-touch."""
        cells, nets = self.block.getInsts(), self.block.getNets()
        return {each.getName() for each in cells if each.isDoNotTouch()}, {
            each.getName() for each in nets if each.isDoNotTouch()
        }

    def slacks_of_pins(self, trees: RcTrees, names: NetNames, library: CellPinNames) -> Floats:
        """For setup. `hold_slacks` then answers for the same pins and wires."""
        self.number_pins(names, library)
        if self.annotate(networks(trees, names, terminals(names, library))):
            raise InternalError("OpenSTA did not take all the wires")
        self._shift(names)
        return self._slacks("max")

    def layout(self) -> Layout:
        layout = extract(self.block)
        if not self._has_joined_library:
            return without_aliases(layout) if self.aliases else layout
        masters = [each._replace(name=each.name.replace(ALIAS, ON_TOP, 1)) for each in layout.masters]
        ascending = frozenset((cell.replace(ALIAS, ON_TOP, 1), bus) for cell, bus in layout.ascending)
        return replace(layout, masters=masters, ascending=ascending)


def _as_alias(master: Master) -> Master:
    return master._replace(name=master.name.replace(ON_TOP, ALIAS, 1))
