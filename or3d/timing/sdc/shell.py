"""OpenSTA's Tcl shell: run its commands, and have it read files. It answers in seconds and farads."""

import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from or3d.design.fold.layout import SUPPLY_USES
from or3d.errors import InputError
from or3d.runtime import tcl

PICO, FEMTO = 1e-12, 1e-15
#: OpenSTA's slack where no path is constrained is 1e30 s.
UNCONSTRAINED = 1e20
#: An error too, if the SDC has told OpenSTA to go on after one.
_WARNING = re.compile(r"^(?:\[WARNING [^\]]*\]|Warning[^:\n]*:|Error:) *(.*)", re.MULTILINE)
_ERROR = re.compile(r"^\[ERROR [^\]]*\] *(.*)", re.MULTILINE)


class StaShell:
    def __init__(self, design: Any) -> None:
        self.design = design

    @property
    def block(self) -> Any:
        return self.design.getBlock()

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

    def signal_nets(self, least_pins: int = 2) -> dict[str, int]:
        """By default those that need a wire, each with the number of its pins and ports."""
        nets = (net for net in self.block.getNets() if net.getSigType() not in SUPPLY_USES)
        return {
            net.getName(): pins for net in nets if (pins := net.getITermCount() + net.getBTermCount()) >= least_pins
        }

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
