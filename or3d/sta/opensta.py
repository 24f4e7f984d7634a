"""OpenSTA on one design. Placing, evaluating, repairing and signing off all load their timer here.

Once it is loaded, commands take ps, fF, kΩ and µm. OpenSTA answers in seconds and farads.
"""

import math
import re
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from or3d.errors import InputError
from or3d.formats import spef, text
from or3d.formats.liberty import Liberty
from or3d.opendb.constraints import aliased
from or3d.runtime import engine, tcl

PICO, FEMTO = 1e-12, 1e-15
#: OpenSTA's slack where no path is constrained is 1e30 s.
UNCONSTRAINED = 1e20
_WARNING = re.compile(r"^(?:\[WARNING [^\]]*\]|Warning[^:\n]*:) *(.*)", re.MULTILINE)
_ERROR = re.compile(r"^\[ERROR [^\]]*\] *(.*)", re.MULTILINE)


class TimingInputs(NamedTuple):
    liberty: Sequence[Path]
    sdc: Path


class Slacks(NamedTuple):
    """In ps."""

    worst: float  # infinite if no path is constrained
    total: float  # of the negative ones


class OpenSta:
    def __init__(self, design: Any, inputs: TimingInputs, prefixed: Mapping[str, Sequence[Path]] = {}) -> None:
        """`prefixed` has more Liberty files, each under the prefix that its cells' names get."""
        self.design, self.block, self.liberty = design, design.getBlock(), Liberty(inputs.liberty)
        for prefix, library in {"": self.liberty, **{key: Liberty(paths) for key, paths in prefixed.items()}}.items():
            for path, content in library.texts(prefix):
                self._read("read_liberty", content, path)
        self.script(Path(__file__).with_name("queries.tcl").read_text(encoding="utf-8"))
        #: About the constraints.
        self.warnings = self._read_sdc(inputs.sdc)
        self.script("set_cmd_units -time ps -resistance kohm -capacitance fF -distance um")
        self.timing = engine.load()[0].Timing(design)

    def run(self, *words: object) -> str:
        return tcl.run(self.design, *words)

    def script(self, text: str) -> str:
        return tcl.script(self.design, text)

    def rows(self, *words: object) -> list[list[str]]:
        """The answer of a procedure of queries.tcl: lines, with tabs between their fields."""
        return [line.split("\t") for line in self.run(*words).split("\n") if line]

    def report(self, command: str) -> str:
        return self.script(f"with_output_to_variable ::or3d_report {{{command}}}; set ::or3d_report")

    def constraint_warnings(self) -> list[str]:
        return self.warnings

    def annotate(self, networks: Iterator[tuple[str, spef.Network]]) -> list[str]:
        """Give the nets these wires, and return OpenSTA's complaints."""
        with tempfile.NamedTemporaryFile(prefix="or3d-", suffix=".spef") as file, aliased(self.block):
            spef.write_spef(networks, Path(file.name))
            if Path(file.name).stat().st_size == len(spef.HEADER):  # OpenSTA refuses a file with no net
                return []
            return self._read_copy(["read_spef"], file.name, Path("the wires"))

    def slacks(self, kind: str) -> Slacks:
        """`kind` is max for setup, and min for hold."""
        worst = float(self.run("sta::worst_slack_cmd", kind))
        total = float(self.run("sta::total_negative_slack_cmd", kind))
        return Slacks(worst / PICO if worst < UNCONSTRAINED else math.inf, total / PICO)

    def clock_nets(self) -> list[str]:
        return sorted(name for (name,) in self.rows("or3d::clock_nets"))

    def propagate_clocks(self) -> None:
        self.script("foreach clock [all_clocks] { if {![$clock is_virtual]} { set_propagated_clock $clock } }")

    def _read_sdc(self, path: Path) -> list[str]:
        """The file sees its own path in `[info script]`, and our working directory."""
        content = b"".join(text.plain_bytes(path)) if path.stat().st_size else b""  # no constraints are constraints too
        on_line_one = f"info script {tcl.quote(path.absolute())}; ".encode()  # so that lines keep their numbers
        return self._read("read_sdc", on_line_one + content, path)

    def _read(self, command: str, content: bytes, path: Path) -> list[str]:
        with tempfile.TemporaryDirectory(prefix="or3d-sdc-") as folder:
            copy = Path(folder, re.sub(r"(\.gz)+$", "", path.name) or "file")  # OpenSTA's messages give the last name
            copy.write_bytes(content)
            return self._read_copy([command], str(copy), path)

    def _read_copy(self, command: Sequence[str], copy: str, path: Path) -> list[str]:
        """Returns OpenSTA's warnings. Messages name `path`, and not its copy."""
        log, failure = tcl.captured(self.design, *command, copy)
        if failure is None:
            return _WARNING.findall(log.replace(copy, str(path)))
        # Tcl's text has the line, but only the code of an error of OpenROAD's. The log has its words.
        cause = failure.removeprefix("Error: ")
        if logged := _ERROR.findall(log):
            cause = re.sub(r"\b[A-Z]{3}-\d{4}$", lambda _: logged[-1], cause)
        cause = re.sub(rf"^(?:{re.escape(copy)}|{re.escape(Path(copy).name)})(?: line|,) (\d+),?", r"line \1:", cause)
        hint = "; is the file truncated?" if "incomplete command" in cause else ""
        cause = " ".join(cause.replace(copy, str(path)).split()).rstrip(".")
        raise InputError(f"cannot read {path}: {cause[:400]}{hint}")
