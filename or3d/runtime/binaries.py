"""The `openroad` executables of this machine, and what each can do for or3d."""

import os
import re
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InputError

#: An OpenROAD reads the databases of its own schema, and older ones.
Schema = tuple[int, int]
#: An .odb starts with two magic words and its schema's major and minor number.
ODB_HEADER, _ODB_MAGIC = struct.Struct("<8sII"), b"EHTABDAN"
LAUNCHER_MARK = "# Written by `or3d setup`: OpenROAD's command line, on the PyPI wheel."
QUIET = ("-no_init", "-no_splash", "-exit")
#: Seconds. Starting takes less than one, but a binary of 100 MB may lie on a slow network disk.
_PATIENCE = 300


class Binary(NamedTuple):
    path: str
    version: str
    schema: Schema


def schema_in(header: bytes) -> Schema | None:
    """None unless these are the first bytes of a database."""
    if len(header) < ODB_HEADER.size or not header.startswith(_ODB_MAGIC):
        return None
    _, major, minor = ODB_HEADER.unpack_from(header)
    return major, minor


def is_launcher(path: str | Path) -> bool:
    with suppress(OSError), Path(path).open("rb") as file:
        return LAUNCHER_MARK.encode() in file.read(256)
    return False


def on_path(*first: str) -> Iterator[str]:
    """Each `openroad` in these folders and on the PATH, but not or3d's launcher."""
    found = (shutil.which("openroad", path=folder) for folder in (*first, *os.get_exec_path()))
    return (path for path in found if path and not is_launcher(path))


@cache
def examine(name: str) -> Binary:
    """Ask an executable for its version and its schema. InputError if it is not an OpenROAD that runs."""
    path = str(Path(shutil.which(name) or name).absolute())
    with tempfile.TemporaryDirectory(prefix="or3d-") as folder:
        Path(folder, "ask.tcl").write_text('puts "or3d: [ord::openroad_version]"\nwrite_db empty.odb\n')
        said, database = _output(path, "ask.tcl", cwd=folder), Path(folder, "empty.odb")
        schema = schema_in(database.read_bytes()) if database.is_file() else None
    version = re.search(r"^or3d: (.*)", said, re.MULTILINE)
    if not schema or not version:
        last = said.strip().rpartition("\n")[2][:200] or "it printed nothing"
        raise InputError(f"{path} does not run as OpenROAD does ({last})")
    return Binary(path, version[1].strip(), schema)


@cache
def unfit(binary: Binary) -> str | None:
    """Why or3d's code cannot run inside it, to follow its name; None if it can."""
    code = "import sys, openroad, odb; print('or3d: %d.%d' % sys.version_info[:2])"
    theirs = re.search(r"^or3d: (\S+)", _output(binary.path, "-python", "-c", code, cwd="/"), re.MULTILINE)
    ours = "{}.{}".format(*sys.version_info)
    if not theirs:
        return "has no Python"
    return None if theirs[1] == ours else f"has Python {theirs[1]}, not or3d's {ours}"


def _output(path: str, *words: str, cwd: str) -> str:
    try:
        return subprocess.run(
            [path, *QUIET, *words],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            cwd=cwd,
            timeout=_PATIENCE,
        ).stdout.decode(errors="replace")
    except OSError as error:
        raise InputError(f"cannot start OpenROAD as {path}: {error.strerror}") from None
    except subprocess.TimeoutExpired:
        raise InputError(f"{path} did not start in {_PATIENCE} s") from None
