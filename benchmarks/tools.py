"""Yosys, OpenROAD and make as programs of their own. Each run leaves its script and its log."""

import os
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

from or3d.runtime import tcl
from or3d.runtime.install.setup import write_launcher

_YOSYS = "import sys; from pyosys import libyosys as y; y.run_pass('script ' + sys.argv[1], y.Design())"
_writing = threading.Lock()


class ToolError(Exception):
    """A program ended in an error."""


def run(command: Sequence[object], log: Path) -> str:
    """Run a command in the folder of its log, and return that log."""
    # ORFS's scripts call `python3`, and need PyYAML there.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    with log.open("wb") as file:
        done = subprocess.run(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=subprocess.STDOUT,
            cwd=log.parent,
            env=os.environ | {"PATH": path},
        )
    said = log.read_text(errors="replace")
    if done.returncode:
        lines = said.strip().splitlines() or [f"status {done.returncode}"]
        raise ToolError(f"{next((line for line in lines if 'ERROR' in line), lines[-1]).strip()} (see {log})")
    return said


def yosys(commands: Sequence[str], script: Path) -> str:
    script.write_text("\n".join(commands) + "\n")
    return run([sys.executable, "-c", _YOSYS, script.name], script.with_suffix(".log"))


def openroad(program: Path, source: Path, variables: Mapping[str, object], folder: Path) -> str:
    """Source a Tcl file with these variables set. A list or a tuple becomes a Tcl list."""
    lines = []
    for name, value in variables.items():
        is_list = isinstance(value, list | tuple)
        words = " ".join(tcl.quote(str(each)) for each in (value if isinstance(value, list | tuple) else [value]))
        lines.append(f"set {name} [list {words}]" if is_list else f"set {name} {words}")
    script = folder / source.name
    script.write_text("\n".join([*lines, source.read_text()]))
    return run([program, "-no_init", "-no_splash", "-exit", script], script.with_suffix(".log"))


@cache
def openroad_program(folder: Path) -> Path:
    """The binary in OPENROAD_EXE, as in ORFS. Failing that, a launcher of the wheel, which is written in `folder`."""
    if given := os.environ.get("OPENROAD_EXE"):
        return Path(given).absolute() if os.sep in given else Path(given)
    with _writing:
        folder.mkdir(parents=True, exist_ok=True)
        write_launcher(folder / "openroad")
    return folder / "openroad"
