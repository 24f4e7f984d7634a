"""Compile the kernels of finishing, by estimating the smallest demo as a user would.

A kernel is compiled for the types of its arguments, and only a real run is sure to have those of a real run.
"""

import os
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numba
from llvmlite.binding import get_host_cpu_name

from or3d.runtime import paths


def compile_finishing(say: Callable[[str], None]) -> None:
    """It does nothing if it has been done for this code. A failure is only reported, since placing may still work."""
    # The note lies in Numba's cache, wherever that is, so that it goes when the cache does.
    cache = str(numba.njit(cache=True)(_state).stats.cache_path)
    note = Path(cache, f"finishing.{sys.implementation.cache_tag}.txt")
    with suppress(OSError):
        if note.read_text() == _state():
            return
    demo = paths.bundled("examples", "demo")
    library = "--lef", demo / "demo.lef", "--lib", demo / "demo.lib", "--sdc", demo / "pwm.sdc"
    commands = (
        ["place", demo / "pwm.v", *library, "--utilization=0.5", "--effort=fast", "--no-handoff", "-o", "placed"],
        ["finish", "placed", "--estimate", "--rcx-rules", demo / "demo.rules", "-o", "estimate"],
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(Path(each).absolute()) for each in sys.path if each)}
    with tempfile.TemporaryDirectory(prefix="or3d-") as folder:
        for words in commands:
            command = [sys.executable, "-m", "or3d", *map(str, words), "--threads=1"]
            done = subprocess.run(
                command, cwd=folder, env=environment, capture_output=True, text=True, errors="replace"
            )
            if done.returncode:
                reason = (done.stderr.strip().splitlines() or [f"status {done.returncode}"])[-1]
                say(f"The first `or3d finish` will compile its own kernels, since a trial run failed ({reason})")
                return
    with suppress(OSError):
        note.write_text(_state())


def _state() -> str:
    """What Numba's cache is valid for: the times and sizes of the sources, its own version, and the processor."""
    files = [(path, path.stat().st_mtime, path.stat().st_size) for path in sorted(paths.PACKAGE.rglob("*.py"))]
    return f"{zlib.crc32(repr(files).encode()):08x} {numba.__version__} {get_host_cpu_name()}\n"
