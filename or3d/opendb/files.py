"""Hand users' files to OpenROAD's readers, which want plain text and take some damaged files for whole ones."""

import errno
import mmap
import os
import re
import shutil
import struct
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from or3d.errors import InputError
from or3d.formats import text
from or3d.model import limits
from or3d.runtime import engine, tcl

#: How OpenROAD's messages name an unpacked copy, which lives in memory so that even a kill leaves nothing behind.
COPY = re.compile(r"/proc/self/fd/\d+")
#: An .odb starts with two magic words and its schema's major and minor number.
_ODB_HEADER, _ODB_MAGIC = struct.Struct("<8sII"), b"EHTABDAN"
_DEF_COUNT = re.compile(rb"\n[ \t]*(COMPONENTS|NETS)\s+(\d{1,18})\s*;")
_VERILOG_COMMENT = re.compile(rb"(?s)(\\\S+)|//[^\n]*|/\*.*?\*/")
_VERILOG_MODULE = re.compile(rb"\bmodule\s+(\\\S+|[\w$]+)")
#: The log says which file is being read, because after a crash it is all that is left.
_READING, _LEF_MARK = "or3d: reading ", " (LEF)"
_CAUSE = re.compile(r"^\[WARNING ODB-\d+\] (error: .{0,300})", re.MULTILINE)
_END_DESIGN = re.compile(rb"(?im)^[^#\n]*\bEND\s+DESIGN\b")
#: `END DESIGN` is within this many bytes of the end, unless long comments follow it.
_TAIL = 4096


def kind_of(path: Path) -> str:
    """ "odb", "def" or "v" """
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix[1:]
    if suffix not in ("odb", "def", "v"):
        raise InputError(f"{path} is not a design for OpenDB: its name must end in .odb, .def or .v, or that and .gz")
    return suffix


def read_lef(design: Any, path: Path) -> None:
    # A file, not a copy in memory, because OpenROAD names the library after it.
    with tempfile.TemporaryDirectory(prefix="or3d-") as folder:
        database, stem = design.getDb(), re.sub(r"[^\w-]", "_", path.name.partition(".")[0], flags=re.ASCII) or "cells"
        copy = Path(folder, f"{stem}_{len(database.getLibs())}.lef" if database.findLib(stem) else f"{stem}.lef")
        with copy.open("wb") as stream:
            _unpack(path, stream, is_text=True)
        print(f"{_READING}{path}{_LEF_MARK}", flush=True)
        design.getTech().readLef(str(copy))
        print(f"{_READING}the design", flush=True)


def read_odb(design: Any, path: Path) -> None:
    with _plain(path, is_text=False) as (name, content):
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


def drop_chip(design: Any) -> None:
    """Leave only the library of what was read."""
    # Through Tcl: the wheel has two copies of the C++ runtime, and what one has read the other cannot free.
    tcl.script(design, "odb::dbChip_destroy [[ord::get_db] getChip]")


def read_def(design: Any, path: Path) -> None:
    with _plain(path, is_text=True) as (name, content):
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


def read_verilog(design: Any, path: Path, top: str | None) -> None:
    with _plain(path, is_text=True) as (name, content):
        design.readVerilog(name)
        top = top or _top_module(path, _VERILOG_COMMENT.sub(rb"\1 ", content))
    design.link(top)


def write_odb(design: Any, path: Path) -> None:
    """By way of memory, because OpenROAD's writer does not tell of a full disk."""
    with os.fdopen(os.memfd_create("or3d"), "rb") as copy, path.open("wb") as stream:
        engine.load()[1].write_db(design.getDb(), f"/proc/self/fd/{copy.fileno()}")
        shutil.copyfileobj(copy, stream)


def write_def(design: Any, path: Path) -> None:
    """OpenROAD's writer leaves a short file on a full disk, so look at its end."""
    with suppress(RuntimeError):
        design.writeDef(str(path))
    with path.open("a+b") as stream:
        stream.seek(max(stream.tell() - _TAIL, 0))
        if not _END_DESIGN.search(stream.read()):
            stream.write(bytes(_TAIL))  # for the system's own error, if it lasts
            stream.flush()
            raise OSError(errno.EIO, "OpenROAD could not write all of it", str(path))


def explained(message: str, log: str, path: Path) -> str:
    """A failure to read `path`, with a cause that OpenROAD gave only as a warning, and the file's true name."""
    log = log.rpartition(_READING)[2]
    if message.startswith("OpenROAD"):
        if (lef := log.partition("\n")[0]).endswith(_LEF_MARK):
            message = message.replace(f"reading {path}", f"reading {lef.removesuffix(_LEF_MARK)}")
        if (cause := _CAUSE.search(log)) and cause[1] not in message:
            message += f" The cause: {cause[1]}"
        if re.search("unknown library cell|master .* not found|undefined site|undefined layer", message):
            message += " Give the LEF file that defines it with --lef."
    return COPY.sub(lambda _: str(path), message)


def _top_module(path: Path, code: bytes) -> str:
    modules = list(dict.fromkeys(_VERILOG_MODULE.findall(code)))
    if len(modules) > 1:
        instantiated = set(re.findall(rb"(?<!module)[\s;](\\\S+|[\w$]+)\s+(?:#|(?:\\\S+\s+|[\w$]+\s*)\()", code))
        modules = [module for module in modules if module not in instantiated]
    names = [module.decode(errors="replace").removeprefix("\\") for module in modules]
    if len(names) != 1:
        found = f"several top modules ({', '.join(names[:5])}): choose one with --top" if names else "no top module"
        raise InputError(f"{path} has {found}")
    return names[0]


@contextmanager
def _plain(path: Path, *, is_text: bool) -> Iterator[tuple[str, mmap.mmap]]:
    """The name and the bytes of a plain copy."""
    with os.fdopen(os.memfd_create("or3d"), "w+b") as copy:
        _unpack(path, copy, is_text=is_text)
        with mmap.mmap(copy.fileno(), 0, access=mmap.ACCESS_READ) as content:
            yield f"/proc/self/fd/{copy.fileno()}", content


def _unpack(path: Path, copy: IO[bytes], *, is_text: bool) -> None:
    with text.open_bytes(path) as stream:
        head = stream.read(4)
        if not head:
            raise InputError(f"{path} is empty")
        if is_text and not (head.isascii() and all(head)):
            copy.writelines(chunk.encode() for chunk in text.chunks(path))
        else:  # bytes as they are: vendors' comments are not always UTF-8
            copy.write(head)
            shutil.copyfileobj(stream, copy)
    copy.flush()
