"""A master's ORIGIN and FOREIGN in OpenDB, and its way back to LEF. These functions run in a child process.

OpenDB drops FOREIGN, and OpenROAD's router cannot reach the pins of a standard cell that has an ORIGIN. So a master is
read with its ORIGIN added to its shapes, and both statements are kept as its properties, which an .odb file holds.
"""

import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from or3d.formats.lef import Foreign, Lef, shifted
from or3d.runtime import engine

#: The properties. convert.tcl has their names too.
_FOREIGN, _ORIGIN = "or3d_foreign", "or3d_origin"
_STATEMENT = re.compile(rb"(?ms)^(?:SITE|MACRO) (\S+)$.*?^END \1$")
#: The writer gives an end cap its class from LEF58, which no reader takes in that place.
_EDGE_CAP = re.compile(rb"(CLASS ENDCAP)(?! (?:PRE|POST|(?:TOP|BOTTOM)(?:LEFT|RIGHT)) ;)[^;]*;")
_MACRO_HEAD, _NO_ORIGIN = re.compile(r"MACRO .*\n(?: *CLASS .*\n)?"), re.compile(r"(?m)^ *ORIGIN 0 0 ;\n")


def keep_foreign(lef: Lef, find_master: Callable[[str], Any]) -> None:
    for name, statements in lef.foreign().items():
        _keep(find_master(name), _FOREIGN, "\n".join(map(str, statements)))


def keep_origins(origins: Mapping[str, tuple[float, float]], library: Any) -> None:
    """They are in µm, and have been added to the masters' shapes."""
    units = library.getTech().getDbUnitsPerMicron()
    for name, (x, y) in origins.items():
        _keep(library.findMaster(name), _ORIGIN, f"{round(x * units)} {round(y * units)}")


def foreign_of(master: Any) -> tuple[Foreign, ...]:
    return tuple(map(Foreign.parse, _kept(master, _FOREIGN).splitlines()))


def added_origin(master: Any) -> tuple[int, int]:
    """How far its shapes in OpenDB are from where its LEF has them."""
    x, y = map(int, _kept(master, _ORIGIN).split() or ("0", "0"))
    return x, y


def _keep(master: Any, key: str, value: str) -> None:
    if master and not _kept(master, key):
        engine.load()[1].dbStringProperty_create(master, key, value)


def _kept(master: Any, key: str) -> str:
    found = engine.load()[1].dbStringProperty_find(master, key)
    return found.getValue() if found else ""


def lef_statements(library: Any) -> dict[bytes, bytes]:
    """Each SITE and MACRO by its name, with the shapes, the ORIGIN and the FOREIGN that it was read with."""
    origins = [(master, master.getOrigin()) for master in library.getMasters()]
    with tempfile.NamedTemporaryFile(prefix="or3d-") as file:
        try:
            for master, _ in origins:  # the writer would take it off some of the shapes, and still write it
                master.setOrigin(0, 0)
            engine.load()[1].write_macro_lef(library, file.name)
        finally:
            for master, origin in origins:
                master.setOrigin(*origin)
        text = _EDGE_CAP.sub(rb"\1 PRE ;", Path(file.name).read_bytes())
    statements = {match[1]: match[0] for match in _STATEMENT.finditer(text)}
    for master, _ in origins:
        if (name := master.getName().encode(errors="surrogateescape")) in statements:
            macro = _as_read(master, statements[name].decode(errors="surrogateescape"))
            statements[name] = macro.encode(errors="surrogateescape")
    return statements


def _as_read(master: Any, macro: str) -> str:
    units, (dx, dy) = master.getLib().getTech().getDbUnitsPerMicron(), added_origin(master)
    x, y = (own + added for own, added in zip(master.getOrigin(), (dx, dy), strict=True))
    lines = [f"FOREIGN {each}" for each in foreign_of(master)]
    if x or y:
        lines.append(f"ORIGIN {x / units:.10g} {y / units:.10g}")
        macro = shifted(_NO_ORIGIN.sub("", macro), -dx / units, -dy / units)
    return _MACRO_HEAD.sub(lambda head: head[0] + "".join(f"    {line} ;\n" for line in lines), macro, count=1)
