"""OpenSTA on one design. Placing, evaluating, repairing and signing off all load their timer here.

Once it is loaded, commands take ps, fF, kΩ and µm.
"""

import json
import math
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from or3d.design.opendb.wire_rc import aliased
from or3d.formats import spef, text
from or3d.formats.liberty import Liberty
from or3d.runtime import engine, tcl
from or3d.timing.sdc.activities import take_activities
from or3d.timing.sdc.binding import BoundConstraints, recorded
from or3d.timing.sdc.names import SdcNames
from or3d.timing.sdc.shell import PICO, UNCONSTRAINED, StaShell
from or3d.timing.sta.corners.libraries import ALIAS, StackCorner, needing_aliases
from or3d.timing.sta.corners.slowing import Slowing, each_die

#: The name of the one corner of a run that names none.
UNNAMED = ""
_SCRIPTS = (
    *("sdc/binding", "sdc/sdc", "sdc/activities", "sta/queries", "sta/checks"),
    *("sta/corners/slowing", "sta/corners/shifting"),
)
_FANOUT_LOAD = re.compile(rb'default_fanout_load\s*:\s*"?(\d+\.?\d*)')


class TimingInputs(NamedTuple):
    liberty: Sequence[Path]
    sdc: Path
    #: By name, each corner's own files. `liberty` then gives the SDC's units, and the cells that a corner lacks.
    corners: Mapping[str, Sequence[Path]] = {}
    #: What the SDC said of the circuit before it was repaired. A timer that has this does not read the SDC.
    bound: BoundConstraints | None = None
    #: By name, further corners, in which each die has files of its own.
    mixed: Mapping[str, StackCorner] = {}
    #: Each die's own files in every corner. They come after the corner's, and before `liberty`.
    by_die: StackCorner = StackCorner()
    #: In every corner, each die in turn is also timed slower by this share.
    mismatch: float = 0.0
    level_shift: float = 0.0  # ps, for each signal that crosses the bond

    @property
    def dies_differ(self) -> bool:
        """Whether the timing of a cell can depend on its die."""
        corners = self.stack_corners().values()
        return bool(self.mismatch or self.level_shift) or any(list(own.bottom) != list(own.top) for own in corners)

    def stack_corners(self) -> dict[str, StackCorner]:
        """Every corner by name, with all the files of each die."""
        named = {**{name: StackCorner(own, own) for name, own in self.corners.items()}, **self.mixed}
        common = self.by_die.before(StackCorner(self.liberty, self.liberty))
        return {name: own.before(common) for name, own in named.items()} or {UNNAMED: common}

    def libraries(self) -> list[Liberty]:
        """Each different one that a die has in some corner."""
        every = (library for corner in self.stack_corners().values() for library in corner.libraries())
        return list({library.paths: library for library in every}.values())

    def in_corner(self, name: str) -> "TimingInputs":
        return self._replace(
            corners={key: own for key, own in self.corners.items() if key == name},
            mixed={key: own for key, own in self.mixed.items() if key == name},
        )

    def voltage(self, name: str) -> float | None:
        """The higher of the dies' supplies in a corner. None if its own files give none."""
        lists = self.mixed.get(name) or [self.corners.get(name, ())]
        return max(filter(None, (Liberty(own).voltage() for own in lists)), default=None)


class CornerLibraries:
    """What a timer reads."""

    def __init__(self, inputs: TimingInputs) -> None:
        self.common = Liberty(inputs.liberty)
        #: For each corner, the bottom die's and the top die's.
        self.by_corner = [
            (self.common, self.common) if own.bottom == own.top == list(inputs.liberty) else own.libraries()
            for own in inputs.stack_corners().values()
        ]
        self.aliases = needing_aliases(self.by_corner)


class Crossing(NamedTuple):
    """A wire from a pin on one die to a pin on the other. A port has an empty name for its instance."""

    driver: str
    output: str
    sink: str
    input: str
    delays: list[float]  # in ps, with the level shift: the least and the most of a rise, and then of a fall


class Slacks(NamedTuple):
    """In ps."""

    worst: float  # infinite if no path is constrained
    total: float  # of the negative ones


class OpenSta(StaShell):
    def __init__(self, design: Any, inputs: TimingInputs, records: bool = False) -> None:
        self._read_libraries(design, CornerLibraries(inputs))
        self._constrain(inputs, records)

    def _read_libraries(self, design: Any, libraries: CornerLibraries) -> None:
        """The design needs no block yet. Its instances on the top die must have the aliases for their masters."""
        self.design, self.liberty, self.aliases, count = (
            design,
            libraries.common,
            libraries.aliases,
            len(libraries.by_corner),
        )
        #: The options that name each corner. Its own name is the user's, and may be any text.
        self.corners = [["-corner", f"c{k}"] for k in range(count)] if count > 1 else [[]]
        if len(self.corners) > 1:
            self.run("define_corners", *(name for _, name in self.corners))
        for corner, (bottom, top) in zip(self.corners, libraries.by_corner, strict=True):
            for path, content in chain(bottom.texts(), top.texts(ALIAS, self.aliases)):
                self._read(path, _counting_fanout(content), partial(self.run, "read_liberty", *corner))
        if self.liberty.paths and libraries.by_corner[0][0] is not self.liberty:  # another file was read first
            for kind, scale in self.liberty.units().items():
                self.run("sta::set_cmd_unit_scale", kind, scale)
        for name in _SCRIPTS:
            self.script((Path(__file__).parents[1] / f"{name}.tcl").read_text(encoding="utf-8"))
        self.run("set", "or3d::binding::alias", ALIAS if self.aliases else "")
        self._slowing = Slowing()
        #: The slowings in which each kind of check is timed. max is for setup, and min for hold.
        self.slowings = {"max": [Slowing()], "min": [Slowing()]}

    def _constrain(self, inputs: TimingInputs, records: bool = False) -> None:
        self.run("set", "or3d::binding::is_recording", int(records))
        if bound := inputs.bound:
            self._read(inputs.sdc, bound.script(self.block).encode(), self._run_sdc)
            self.activities, self.warnings = take_activities(self, [], bound.activities)[0], bound.warnings
        else:
            self.activities, warnings = take_activities(self, self._read_sdc(inputs.sdc), None)
            self.warnings = [*self.liberty.warnings(), *warnings]
        self.script("set_cmd_units -time ps -resistance kohm -capacitance fF -distance um")
        self._trusted_gates = [name for (name,) in self.rows("or3d::trust_clock_gates")]
        self.run("or3d::find_root_clocks")
        self.timing = engine.load()[0].Timing(self.design)

    def take_dies(self, bottom: Sequence[str], top: Sequence[str]) -> None:
        """Learn each die's instances, so that it can be slowed."""
        self.run("or3d::slowing::take_dies", *(" ".join(map(tcl.quote, names)) for names in (bottom, top)))

    def shift_levels(self, delay: float, nets: Sequence[str], on_top: Sequence[str]) -> list[Crossing]:
        """Delay these nets' signals by so many ps where they cross the bond. Call it once they have their wires."""
        lists = (" ".join(map(tcl.quote, names)) for names in (nets, on_top))
        rows = json.loads(self.run("or3d::shift_levels", delay * PICO, *lists), strict=False)
        return [Crossing._make([*row[:4], [float(each) / PICO for each in row[4:]]]) for row in rows]

    def expect_mismatch(self, share: float, dies: int, in_setup: bool) -> None:
        """From now on, `slowed` also goes through each die in turn: for hold, and if so asked for setup."""
        every = [*each_die(share, dies), Slowing()]
        self.slowings = {"max": every if in_setup else [Slowing()], "min": every}

    def slow(self, slowing: Slowing) -> None:
        """Slow the dies in all corners. It replaces any earlier slowing."""
        for die, share, before in zip(Slowing._fields, slowing, self._slowing, strict=True):
            if share != before:
                self.run("or3d::slowing::slow", die, 1 + share)
        self._slowing = slowing

    def slowed(self, kind: str) -> Iterator[Slowing]:
        """Go through the slowings that count for this kind of check. The last one slows nothing."""
        for slowing in self.slowings[kind]:
            self.slow(slowing)
            yield slowing

    def constraint_warnings(self) -> list[str]:
        return self.warnings

    def bound_constraints(self) -> BoundConstraints:
        """For a timer that `records`."""
        return BoundConstraints(
            *recorded(self), self._trusted_gates, self.liberty.units(), self.activities, self.warnings
        )

    def path_report(self, end: str) -> str:
        """Of a path's end that OpenSTA has just found."""
        self.script("sta::set_report_path_format full; sta::set_report_path_digits 4; sta::set_report_path_no_split 1")
        return self.report("sta::report_path_end", end)

    def annotate(self, networks: Iterator[tuple[str, spef.Network]]) -> list[str]:
        """Give the nets these wires, in every corner, and return OpenSTA's complaints."""
        with tempfile.NamedTemporaryFile(prefix="or3d-", suffix=".spef") as file, aliased(self.block):
            spef.write_spef(networks, Path(file.name))
            if Path(file.name).stat().st_size == len(spef.HEADER):  # OpenSTA refuses a file with no net
                return []
            # Only a read for all corners clears an earlier estimate, which would win over the wires.
            options = [[], *self.corners] if len(self.corners) > 1 else self.corners
            readers = [partial(self.run, "read_spef", *each) for each in options]
            return [text for read in readers for text in self._read_copy(Path("the wires"), file.name, read)]

    def slacks(self, kind: str) -> Slacks:
        """`kind` is max for setup, and min for hold."""
        worst = float(self.run("sta::worst_slack_cmd", kind))
        total = float(self.run("sta::total_negative_slack_cmd", kind))
        return Slacks(worst / PICO if worst < UNCONSTRAINED else math.inf, total / PICO)

    def banned(self) -> list[str]:
        """The cells that no repair may bring in."""
        return self.report("report_dont_use").split()

    def clock_nets(self) -> list[str]:
        return sorted(name for (name,) in self.rows("or3d::clock_nets"))

    def propagate_clocks(self) -> None:
        """Time the trees as they are built, in place of all that the SDC has estimated of them."""
        self.run("or3d::checks::drop_network_latencies")
        self.script("foreach clock [all_clocks] { if {![$clock is_virtual]} { set_propagated_clock $clock } }")

    def _read_sdc(self, path: Path) -> list[str]:
        """The file sees its own path in `[info script]`, and our working directory."""
        content = b"".join(text.plain_bytes(path)) if path.stat().st_size else b""  # no constraints are constraints too
        on_line_one = f"info script {tcl.quote(path.absolute())}; ".encode()  # so that lines keep their numbers
        if names := SdcNames(self.block):
            self.run("or3d::sdc::take_own_names", " ".join(map(tcl.quote, names.awkward_ports)))
        return self._read(path, on_line_one + content, partial(self._run_sdc, names=names))

    def _run_sdc(self, path: str, names: SdcNames | None = None) -> None:
        question = self.run("coroutine", "::or3d::reader", "or3d::sdc::read", path)
        while question and names:
            question = self.run("::or3d::reader", names.answer(question))


def _counting_fanout(liberty: bytes) -> bytes:
    """A library with no `default_fanout_load` gets one of 1. OpenSTA would count no load, and find no limit missed."""
    if not (given := _FANOUT_LOAD.search(liberty)):
        return liberty.replace(b"{", b"{ default_fanout_load : 1;", 1)
    return liberty if float(given[1]) else b"1".join([liberty[: given.start(1)], liberty[given.end(1) :]])
