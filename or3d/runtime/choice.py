"""Which OpenROAD does a job: the wheel, a native binary, or the wheel on a design that a binary converts."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from or3d.errors import InputError
from or3d.runtime import binaries, engine
from or3d.runtime.binaries import Binary, Schema
from or3d.runtime.engine import Engine

#: What a design in a text form asks of its reader.
ANY_SCHEMA = (0, 0)
#: ORFS's name for its binary.
_ORFS_VARIABLE = "OPENROAD_EXE"


def choose(schema: Schema = ANY_SCHEMA, writer: str | None = None) -> Engine:
    """For databases of this schema, which the binary `writer` wrote, if that is known.

    If nothing here reads them, the choice is as for a text form, and its reader refuses the file by name.
    """
    if fixed := engine.chosen():
        return fixed
    asked = [binaries.examine(name) for name in filter(None, [engine.native_executable()])]
    if asked and asked[0].schema >= schema and not binaries.unfit(asked[0]):
        return Engine(native=asked[0])
    has_wheel = engine.wheel_folder() is not None
    if has_wheel and schema <= engine.WHEEL_SCHEMA:
        return Engine(passed_over=asked[0] if asked else None)
    reader = next((binary for binary in _candidates(asked, writer) if binary.schema >= schema), None)
    if reader is None:
        return Engine() if schema == ANY_SCHEMA else choose()
    return Engine(converter=reader) if binaries.unfit(reader) else Engine(native=reader)


def own() -> Engine:
    """The OpenROAD of this very process, which can therefore open the result."""
    return Engine(native=binaries.examine(engine.own_executable()) if engine.is_native() else None)


def _candidates(asked: list[Binary], writer: str | None) -> Iterator[Binary]:
    yield from asked
    for name in filter(None, (writer, os.environ.get(_ORFS_VARIABLE), *binaries.on_path())):
        with suppress(InputError):  # the user did not ask for this one
            yield binaries.examine(name)


def describe(chosen: Engine) -> str:
    """A line for the log."""
    if chosen.native:
        return f"OpenROAD: {chosen.native.path}, version {chosen.native.version}"
    line = f"OpenROAD: the PyPI wheel {engine.WHEEL_VERSION}"
    if binary := chosen.converter:
        return f"{line}; {binary.path} {binaries.unfit(binary)}, so it only converts the design, by Tcl"
    if binary := chosen.passed_over:
        return f"{line}; {binary.path} {binaries.unfit(binary) or 'is older than the design'}"
    return line


def record(chosen: Engine) -> dict[str, Any]:
    """For metrics.json."""

    def entry(binary: Binary) -> dict[str, str | None]:
        return {"version": binary.version, "executable": binary.path, "file_id": _file_id(binary.path)}

    if chosen.native:
        return {"kind": "native", **entry(chosen.native)}
    converter = {"converter": entry(chosen.converter)} if chosen.converter else {}
    return {"kind": "wheel", "version": engine.WHEEL_VERSION, **converter}


def recorded_binary(recorded: Any) -> str | None:
    """The binary that a `record` names, if it is still that very file.

    A result may come from anyone, and its word alone must not start a program.
    """
    entry = recorded.get("converter", recorded) if isinstance(recorded, dict) else None
    if not isinstance(entry, dict) or not isinstance(path := entry.get("executable"), str):
        return None
    return path if entry.get("file_id") and entry["file_id"] == _file_id(path) else None


def _file_id(path: str) -> str | None:
    """What no copy or archive can bring along."""
    with suppress(OSError, ValueError):
        status = Path(path).stat()
        return f"{status.st_ino}-{status.st_ctime_ns}"
    return None
