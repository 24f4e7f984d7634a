"""OpenSTA on one design. Placing, evaluating, repairing and signing off all load their timer here.

Once it is loaded, commands take ps, fF, kΩ and µm.
"""

import math
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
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

_FANOUT_LOAD = re.compile(rb'default_fanout_load\s*:\s*"?(\d+\.?\d*)')


class TimingInputs(NamedTuple):
    liberty: Sequence[Path]
    sdc: Path
    #: By name, each corner's own files. `liberty` then gives the SDC's units, and the cells that a corner lacks.
    corners: Mapping[str, Sequence[Path]] = {}
    #: What the SDC said of the circuit before it was repaired. A timer that has this does not read the SDC.
    bound: BoundConstraints | None = None

    def libraries(self) -> list[Liberty]:
        """Of each corner, or of the one that `liberty` is."""
        return [Liberty([*own, *self.liberty]) for own in self.corners.values() or [()]]

    def in_corner(self, name: str) -> "TimingInputs":
        return self._replace(corners={name: self.corners[name]})


class Slacks(NamedTuple):
    """In ps."""

    worst: float  # infinite if no path is constrained
    total: float  # of the negative ones


class OpenSta(StaShell):
    def __init__(
        self, design: Any, inputs: TimingInputs, prefixed: Mapping[str, Sequence[Path]] = {}, records: bool = False
    ) -> None:
        """`prefixed` has more Liberty files, each under the prefix that its cells' names get."""
        self._read_libraries(design, inputs, prefixed)
        self._constrain(inputs, records)

    def _read_libraries(self, design: Any, inputs: TimingInputs, prefixed: Mapping[str, Sequence[Path]]) -> None:
        """The design needs no block yet."""
        self.design, self.liberty = design, Liberty(inputs.liberty)
        #: The options that name each corner. Its own name is the user's, and may be any text.
        self.corners = [["-corner", f"c{k}"] for k in range(len(inputs.corners))] if len(inputs.corners) > 1 else [[]]
        if len(self.corners) > 1:
            self.run("define_corners", *(name for _, name in self.corners))
        libraries = inputs.libraries() if inputs.corners else [self.liberty]
        for corner, library in zip(self.corners, libraries, strict=True):
            for prefix, each in {"": library, **{key: Liberty(own) for key, own in prefixed.items()}}.items():
                for path, content in each.texts(prefix):
                    self._read(path, _counting_fanout(content), partial(self.run, "read_liberty", *corner))
        for kind, scale in self.liberty.units().items() if inputs.corners else ():
            self.run("sta::set_cmd_unit_scale", kind, scale)
        for name in ("sdc/binding", "sdc/sdc", "sdc/activities", "sta/queries", "sta/checks"):
            self.script((Path(__file__).parents[1] / f"{name}.tcl").read_text(encoding="utf-8"))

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
