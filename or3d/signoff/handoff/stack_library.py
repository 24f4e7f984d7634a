"""The two dies' libraries as one, for stack.odb and 3Dblox. This is text that OpenROAD wrote, not a user's LEF or DEF.

OpenROAD finds a master by its name alone, so where the top die means something else by a name, it gets another.
"""

import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from or3d.design.opendb.masters import lef_statements
from or3d.runtime import engine

_HEAD = b'VERSION 5.8 ;\nBUSBITCHARS "[]" ;\nDIVIDERCHAR "/" ;'
#: Where a LEF names a site or a master, and where a DEF does.
_LEF_NAME = re.compile(rb"(?m)^(MACRO |END | *SITE )(\S+)")
_DEF_NAME = re.compile(rb"(?m)^(ROW \S+ |    - \S+ )(\S+)")
_SUFFIX = b"_top"


class Lefs(NamedTuple):
    technology: bytes
    statements: dict[bytes, bytes]  # each SITE and MACRO, by its name


def export(database: Any) -> Lefs:
    _, odb = engine.load()
    statements: dict[bytes, bytes] = {}
    with tempfile.NamedTemporaryFile(prefix="or3d-") as file:
        path = Path(file.name)
        for library in database.getLibs()[::-1]:  # of two masters with one name, OpenDB takes the first
            statements |= lef_statements(library)
        odb.write_tech_lef(database.getTech(), file.name)
        technology = path.read_bytes()
    if b"END UNITS" not in technology:  # OpenROAD writes the header only with a library
        units = b"UNITS\n    DATABASE MICRONS %d ;\nEND UNITS" % database.getTech().getDbUnitsPerMicron()
        head = _HEAD.replace(b"5.8", b"5.6") if b"\nSPACING\n" in technology else _HEAD  # the last with that section
        technology = b"\n".join([head, units, technology.partition(b"END LIBRARY")[0], b"END LIBRARY\n"])
    return Lefs(technology, statements)


def write_cells(statements: Iterable[bytes], path: Path) -> None:
    sites_first = sorted(statements, key=lambda text: not text.startswith(b"SITE"))
    path.write_bytes(b"\n\n".join([_HEAD, *sites_first, b"END LIBRARY\n"]))


def set_apart(top: Lefs, bottom: Lefs) -> tuple[list[bytes], dict[bytes, bytes]]:
    """The statements that the top die needs beside the bottom die's, and the new names among them."""
    alike = top.technology == bottom.technology
    own = {name: text for name, text in top.statements.items() if not alike or bottom.statements.get(name) != text}
    taken, names = {*top.statements, *bottom.statements}, {}
    for name in (name for name in own if name in bottom.statements):
        new = name
        while new in taken:
            new += _SUFFIX
        names[name] = new
        taken.add(new)
    return [_renamed(_LEF_NAME, text, names) for text in own.values()], names


def renamed_def(text: bytes, names: Mapping[bytes, bytes]) -> bytes:
    placed, end, rest = text.partition(b"\nEND COMPONENTS")
    return _renamed(_DEF_NAME, placed, names) + end + rest


def _renamed(pattern: re.Pattern[bytes], text: bytes, names: Mapping[bytes, bytes]) -> bytes:
    return pattern.sub(lambda match: match[1] + names.get(match[2], match[2]), text)
