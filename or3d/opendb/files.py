"""Hand users' files to OpenROAD's readers, which want plain text and take some damaged files for whole ones."""

import codecs
import gc
import mmap
import os
import re
import shutil
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from or3d.errors import InputError
from or3d.formats import text
from or3d.formats.text import suffix
from or3d.model import limits
from or3d.runtime import engine, tcl

#: How OpenROAD's messages name an unpacked copy. A design's is in memory, so that even a kill leaves nothing behind.
COPY = re.compile(r"/proc/self/fd/\d+|/\S*/or3d-lef-\w+/[\w-]+\.lef")
#: An .odb starts with two magic words and its schema's major and minor number.
_ODB_HEADER, _ODB_MAGIC = struct.Struct("<8sII"), b"EHTABDAN"
_DEF_COUNT = re.compile(rb"\n[ \t]*(COMPONENTS|NETS)\s+(\d{1,18})\s*;")
#: The log says which file is being read, because after a crash it is all that is left.
_READING, _LEF_MARK = "or3d: reading ", " (LEF)"
_DEF_CAUSE = re.compile(r"\[WARNING ODB-\d+\] error: (.{0,300})")
_LEF_CAUSE = re.compile(r"\[WARNING ODB-\d+\] (?!ERROR)(.{0,300})")
_END_DESIGN = re.compile(rb"(?im)^[^#\n]*\bEND\s+DESIGN\b")
#: `END DESIGN` is within this many bytes of the end, unless long comments follow it.
_TAIL = 4096


def kind_of(path: Path) -> str:
    """ "odb", "def" or "v" """
    kind = suffix(path)[1:]
    if kind not in ("odb", "def", "v"):
        raise InputError(f"{path} is not a design for OpenDB: its name must end in .odb, .def or .v, or that and .gz")
    return kind


def read_lef(design: Any, path: Path) -> None:
    # A file, not a copy in memory, because OpenROAD names the library after it.
    with tempfile.TemporaryDirectory(prefix="or3d-lef-") as folder:
        database, stem = design.getDb(), re.sub(r"[^\w-]", "_", path.name.partition(".")[0], flags=re.ASCII) or "cells"
        copy = Path(folder, f"{stem}_{len(database.getLibs())}.lef" if database.findLib(stem) else f"{stem}.lef")
        with copy.open("wb") as stream:
            _unpack(path, stream, is_text=True)
        print(f"{_READING}{path}{_LEF_MARK}", flush=True)
        design.getTech().readLef(str(copy))
        print(f"{_READING}the design", flush=True)


def read_odb(design: Any, path: Path) -> None:
    with plain(path, is_text=False) as (name, content):
        if len(content) < _ODB_HEADER.size or content[:8] != _ODB_MAGIC:
            raise InputError(f"{path} is not an OpenDB database: write it with OpenROAD's write_db")
        try:
            design.readDb(name)
        except RuntimeError as error:
            if "schema" not in str(error):
                raise InputError(f"{path} is damaged or truncated: write it again") from None
            _, major, minor = _ODB_HEADER.unpack(content[: _ODB_HEADER.size])
            raise InputError(
                f"{path} has OpenDB schema {major}.{minor}, which the OpenROAD in use does not read. If it is from a "
                "newer OpenROAD, give or3d LEF and DEF from there, or run or3d inside it"
            ) from None


def open_database(path: Path) -> Any:
    gc.disable()  # it would walk the wrappers of OpenDB's objects again and again
    design = engine.new_design()
    read_odb(design, path)
    return design


def drop_chip(design: Any) -> None:
    """Leave only the library of what was read."""
    # Through Tcl: the wheel has two copies of the C++ runtime, and what one has read the other cannot free.
    tcl.script(design, "odb::dbChip_destroy [[ord::get_db] getChip]")


def read_def(design: Any, path: Path) -> None:
    with plain(path, is_text=True) as (name, content):
        if not (_END_DESIGN.search(content[-_TAIL:]) or _END_DESIGN.search(content)):
            raise InputError(f"{path} has no END DESIGN: it is truncated, or not a DEF file")
        counts = {section.decode(): int(count) for section, count in _DEF_COUNT.findall(content)}
        limits.check_size(path, cells=counts.get("COMPONENTS", 0), nets=counts.get("NETS", 0))
        design.readDef(name)
    block = design.getBlock()
    if block is None:
        raise InputError(f"{path} has no DESIGN statement")
    # The block's nets include the special ones, so only a shortfall of those tells of a fault.
    found = {"COMPONENTS": len(block.getInsts()), "NETS": min(len(block.getNets()), counts.get("NETS", 0))}
    for section, count in counts.items():
        if found[section] != count:
            raise InputError(f"{path} says {section} {count}, but lists {found[section]}: mend the list or the count")


def write_odb(design: Any, path: Path) -> None:
    """By way of memory, because OpenROAD's writer does not tell of a full disk."""
    with os.fdopen(os.memfd_create("or3d"), "rb") as copy, path.open("wb") as stream:
        engine.load()[1].write_db(design.getDb(), f"/proc/self/fd/{copy.fileno()}")
        shutil.copyfileobj(copy, stream)


def explained(message: str, log: str, path: Path) -> str:
    """A failure to read `path`, with a cause that OpenROAD gave only as a warning, and the file's true name."""
    log, culprit = log.rpartition(_READING)[2], str(path)
    if message.startswith("OpenROAD"):
        if is_lef := (lef := log.partition("\n")[0]).endswith(_LEF_MARK):
            culprit = lef.removesuffix(_LEF_MARK)
            message = message.replace(f"reading {path}", f"reading {culprit}")
        if (cause := (_LEF_CAUSE if is_lef else _DEF_CAUSE).search(log)) and cause[1] not in message:
            message += f" The cause: {cause[1]}"
        if re.search("unknown library cell|undefined site|undefined layer", message):
            message += " Give the LEF file that defines it with --lef."
    return COPY.sub(lambda _: culprit, message)


@contextmanager
def plain(path: Path, *, is_text: bool) -> Iterator[tuple[str, mmap.mmap]]:
    """The name and the bytes of a plain copy, which may be changed in place."""
    with os.fdopen(os.memfd_create("or3d"), "w+b") as copy:
        _unpack(path, copy, is_text=is_text)
        with mmap.mmap(copy.fileno(), 0) as content:
            yield f"/proc/self/fd/{copy.fileno()}", content


def _unpack(path: Path, copy: IO[bytes], *, is_text: bool) -> None:
    with text.open_bytes(path) as stream:
        head = stream.read(4)
        if not head:
            raise InputError(f"{path} is empty")
        if is_text and (0 in head or head.startswith(codecs.BOM_UTF8)):  # UTF-16 has a zero by then
            copy.writelines(chunk.encode() for chunk in text.chunks(path))
        else:  # bytes as they are: vendors' comments are not always UTF-8
            copy.write(head)
            shutil.copyfileobj(stream, copy)
    copy.flush()
