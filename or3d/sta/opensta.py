"""OpenSTA on one design. Placing, evaluating, repairing and signing off all load their timer here.

Once it is loaded, commands take ps, fF, kΩ and µm. OpenSTA answers in seconds and farads.
"""

import math
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from or3d.errors import InputError
from or3d.fold.layout import SUPPLY_USES
from or3d.formats import spef, text
from or3d.formats.liberty import Liberty
from or3d.opendb.wire_rc import aliased
from or3d.runtime import engine, tcl
from or3d.sta.activities import Activities, take_activities
from or3d.sta.names import SdcNames

PICO, FEMTO = 1e-12, 1e-15
#: OpenSTA's slack where no path is constrained is 1e30 s.
UNCONSTRAINED = 1e20
#: An error too, if the SDC has told OpenSTA to go on after one.
_WARNING = re.compile(r"^(?:\[WARNING [^\]]*\]|Warning[^:\n]*:|Error:) *(.*)", re.MULTILINE)
_ERROR = re.compile(r"^\[ERROR [^\]]*\] *(.*)", re.MULTILINE)


class TimingInputs(NamedTuple):
    liberty: Sequence[Path]
    sdc: Path
    #: By name, each corner's own files. `liberty` then gives the SDC's units, and the cells that a corner lacks.
    corners: Mapping[str, Sequence[Path]] = {}
    #: Those of the SDC, if they were found in the circuit before it was repaired.
    activities: Activities | None = None

    def in_corner(self, name: str) -> "TimingInputs":
        return self._replace(corners={name: self.corners[name]})


class Slacks(NamedTuple):
    """In ps."""

    worst: float  # infinite if no path is constrained
    total: float  # of the negative ones


class OpenSta:
    def __init__(self, design: Any, inputs: TimingInputs, prefixed: Mapping[str, Sequence[Path]] = {}) -> None:
        """`prefixed` has more Liberty files, each under the prefix that its cells' names get."""
        self.design, self.block, self.liberty = design, design.getBlock(), Liberty(inputs.liberty)
        #: The options that name each corner. Its own name is the user's, and may be any text.
        self.corners = [["-corner", f"c{k}"] for k in range(len(inputs.corners))] if len(inputs.corners) > 1 else [[]]
        if len(self.corners) > 1:
            self.run("define_corners", *(name for _, name in self.corners))
        libraries = [Liberty([*own, *inputs.liberty]) for own in inputs.corners.values()] or [self.liberty]
        for corner, library in zip(self.corners, libraries, strict=True):
            for prefix, each in {"": library, **{key: Liberty(own) for key, own in prefixed.items()}}.items():
                for path, content in each.texts(prefix):
                    self._read(path, content, partial(self.run, "read_liberty", *corner))
        for kind, scale in self.liberty.units().items() if inputs.corners else ():
            self.run("sta::set_cmd_unit_scale", kind, scale)
        for name in ("sdc.tcl", "queries.tcl", "activities.tcl"):
            self.script(Path(__file__).with_name(name).read_text(encoding="utf-8"))
        self.activities, warnings = take_activities(self, self._read_sdc(inputs.sdc), inputs.activities)
        self.warnings = [*self.liberty.warnings(), *warnings]
        self.script("set_cmd_units -time ps -resistance kohm -capacitance fF -distance um")
        self.script("or3d::trust_clock_gates; or3d::find_root_clocks")
        self.timing = engine.load()[0].Timing(design)

    def run(self, *words: object) -> str:
        return tcl.run(self.design, *words)

    def script(self, text: str) -> str:
        return tcl.script(self.design, text)

    def rows(self, *words: object) -> list[list[str]]:
        """The answer of a procedure of queries.tcl: lines, with tabs between their fields."""
        return [line.split("\t") for line in self.run(*words).split("\n") if line]

    def report(self, *words: object) -> str:
        """What a command prints."""
        log, failure = tcl.captured(self.design, *words)
        if failure is not None:
            raise tcl.TclError(failure)
        return log

    def constraint_warnings(self) -> list[str]:
        return self.warnings

    def given_activities(self) -> Activities:
        return self.activities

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
            readers = [partial(self.run, "read_spef", *corner) for corner in self.corners]
            return [text for read in readers for text in self._read_copy(Path("the wires"), file.name, read)]

    def signal_nets(self, least_pins: int = 2) -> dict[str, int]:
        """By default those that need a wire, each with the number of its pins and ports."""
        nets = (net for net in self.block.getNets() if net.getSigType() not in SUPPLY_USES)
        return {
            net.getName(): pins for net in nets if (pins := net.getITermCount() + net.getBTermCount()) >= least_pins
        }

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
        self.script("foreach clock [all_clocks] { if {![$clock is_virtual]} { set_propagated_clock $clock } }")

    def _read_sdc(self, path: Path) -> list[str]:
        """The file sees its own path in `[info script]`, and our working directory."""
        content = b"".join(text.plain_bytes(path)) if path.stat().st_size else b""  # no constraints are constraints too
        on_line_one = f"info script {tcl.quote(path.absolute())}; ".encode()  # so that lines keep their numbers
        if names := SdcNames(self.block):
            self.run("or3d::sdc::take_own_names", " ".join(map(tcl.quote, names.awkward_ports)))

        def read(copy: str) -> None:
            question = self.run("coroutine", "::or3d::reader", "or3d::sdc::read", copy)
            while question:
                question = self.run("::or3d::reader", names.answer(question))

        return self._read(path, on_line_one + content, read)

    def _read(self, path: Path, content: bytes, read: Callable[[str], object]) -> list[str]:
        with tempfile.TemporaryDirectory(prefix="or3d-sdc-") as folder:
            copy = Path(folder, re.sub(r"(\.gz)+$", "", path.name) or "file")  # OpenSTA's messages give the last name
            copy.write_bytes(content)
            return self._read_copy(path, str(copy), read)

    def _read_copy(self, path: Path, copy: str, read: Callable[[str], object]) -> list[str]:
        """Returns OpenSTA's warnings. Messages name `path`, and not its copy."""
        log, failure = tcl.logged(self.design, partial(read, copy))
        if failure is None:
            return _WARNING.findall(log.replace(copy, str(path)))
        # Tcl's text has the line, but only the code of an error of OpenROAD's. The log has its words.
        cause = failure.removeprefix("Error: ")
        if logged := _ERROR.findall(log):
            cause = re.sub(r"\b[A-Z]{3}-\d{4}$", lambda _: logged[-1], cause)
        cause = re.sub(rf"^(?:{re.escape(copy)}|{re.escape(Path(copy).name)})(?: line|,) (\d+),?", r"line \1:", cause)
        hint = "; is the file truncated?" if "incomplete command" in cause else ""
        if missing := [text for text in _WARNING.findall(log)[-1:] if "not found" in text and "empty" in cause]:
            hint = f", after: {missing[0].rstrip('.')}"
        cause = " ".join(cause.replace(copy, str(path)).split()).rstrip(".")
        raise InputError(f"cannot read {path}: {cause[:400]}{hint}")
