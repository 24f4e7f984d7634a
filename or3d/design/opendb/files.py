"""Hand users' files to OpenROAD's readers, which want plain text and take some damaged files for whole ones."""

import math
import mmap
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from or3d.design.opendb.convert import converted
from or3d.design.opendb.hierarchy import hierarchy_of, set_hierarchy
from or3d.design.opendb.masters import keep_foreign, keep_origins
from or3d.design.opendb.modules import from_listing, modules_of
from or3d.errors import InputError
from or3d.formats import def_lists, text
from or3d.formats.lef import Lef, in_units, lef_units, without_origins
from or3d.formats.text import VERILOG_SUFFIXES, suffix
from or3d.model import limits
from or3d.runtime import binaries, engine, tcl

#: How OpenROAD's messages name an unpacked copy. A design's is in memory, so that even a kill leaves nothing behind.
COPY = re.compile(r"/proc/self/fd/\d+|/\S*/or3d-lef-\w+/[\w-]+\.lef")
#: The log says which file is being read, because after a crash it is all that is left.
_READING, _LEF_MARK = "or3d: reading ", " (LEF)"
_DEF_CAUSE = re.compile(r"\[WARNING ODB-\d+\] error: (.{0,300})")
#: Not the parser's mere warnings, such as of an obsolete statement.
_LEF_CAUSE = re.compile(r"\[WARNING ODB-\d+\] (?!WARNING)(?:Error: )?(.{0,300})")
_BEFORE_QUOTE = re.compile(r": \[(?:ERROR|WARNING|CRITICAL) ")
_END_DESIGN = re.compile(rb"(?im)^[^#\n]*\bEND\s+DESIGN\b")
#: `END DESIGN` is within this many bytes of the end, unless long comments follow it.
_TAIL = 4096
#: The property of a technology that was read in other units than its own.
_DEF_UNITS = "or3d_def_units"


def kind_of(path: Path) -> str:
    """ "odb", "def" or "v" """
    kind = "v" if suffix(path) in VERILOG_SUFFIXES else suffix(path)[1:]
    if kind not in ("odb", "def", "v"):
        endings = ", ".join((".odb", ".def", *VERILOG_SUFFIXES))
        raise InputError(f"{path} is not a design for OpenDB: its name must end in one of {endings}, or that and .gz")
    return kind


def read_lef(design: Any, path: Path, units: int | None = None) -> None:
    """With `units`, it is read at so many database units a micron, whatever it has itself."""
    # A file, not a copy in memory, because OpenROAD names the library after it.
    with tempfile.TemporaryDirectory(prefix="or3d-lef-") as folder:
        database, stem = design.getDb(), re.sub(r"[^\w-]", "_", path.name.partition(".")[0], flags=re.ASCII) or "cells"
        copy = Path(folder, f"{stem}_{len(database.getLibs())}.lef" if database.findLib(stem) else f"{stem}.lef")
        with copy.open("wb") as stream:
            _unpack(path, stream, is_text=True)
        (lef := Lef(path)).check_numbers()
        plain_text, origins = without_origins(copy.read_text("utf-8", "surrogateescape"))
        own_units = lef_units(plain_text) if units else None
        if units and own_units:
            plain_text = in_units(plain_text, units, path)
        if origins or own_units:
            copy.write_text(plain_text, "utf-8", "surrogateescape")
        is_first = not database.getTech()
        known = len(database.getLibs())
        print(f"{_READING}{path}{_LEF_MARK}", flush=True)
        design.getTech().readLef(str(copy))
        print(f"{_READING}the design", flush=True)
        for library in database.getLibs()[known:]:
            keep_foreign(lef, library.findMaster)
            keep_origins(origins, library)
        if units and own_units and is_first and own_units != units:
            engine.load()[1].dbIntProperty_create(database.getTech(), _DEF_UNITS, math.gcd(units, own_units))


def def_units(tech: Any) -> int:
    """Those in which a die's DEF is written, so that it can be read with the technology's own LEF files too."""
    found = engine.load()[1].dbIntProperty_find(tech, _DEF_UNITS)
    return int(found.getValue() if found else tech.getDbUnitsPerMicron())


def schema_of(path: Path) -> binaries.Schema | None:
    """None unless it is a database that can be opened. Its reader says what else it is."""
    with suppress(InputError), text.open_bytes(path) as stream:
        return binaries.schema_in(stream.read(binaries.ODB_HEADER.size))
    return None


def read_odb(design: Any, path: Path, *, with_modules: bool = False) -> None:
    """`with_modules` is for a design that may be hierarchical, and of which `hierarchy_of` will be asked."""
    with plain(path, is_text=False) as (name, content):
        shared = name.replace("self", str(os.getpid()))  # for another process
        schema, chosen = binaries.schema_in(content[: binaries.ODB_HEADER.size]), engine.chosen()
        if schema is None:
            raise InputError(f"{path} is not an OpenDB database: write it with OpenROAD's write_db")
        if chosen and chosen.converter and engine.WHEEL_SCHEMA < schema <= chosen.converter.schema:
            read_converted(design, chosen.converter.path, shared, path)
            return
        try:
            design.readDb(name)
        except RuntimeError as error:
            if "schema" not in str(error):
                raise InputError(f"{path} is damaged or truncated: write it again") from None
            raise InputError(
                f"{path} has OpenDB schema {schema[0]}.{schema[1]}, which no OpenROAD that or3d found can read. If it "
                f"is from a newer OpenROAD, put that `openroad` on the PATH, or name it in {engine.NATIVE_VARIABLE}"
            ) from None
        chip = design.getDb().getChip()
        if with_modules and (block := chip and chip.getBlock()) and not hierarchy_of(block):
            set_hierarchy(block, modules_of(block, shared))


def read_converted(design: Any, executable: str, database: str, path: Path) -> None:
    """Read `database`, a plain copy of `path`, as another OpenROAD writes it out in text."""
    with converted(executable, database, path) as parts:
        for lef in parts.lefs:
            read_lef(design, lef)
        if parts.layout:
            read_def(design, parts.layout, lambda _: None)
        tcl.script(design, parts.rest.read_text(encoding="utf-8"))
        if parts.modules:
            set_hierarchy(design.getBlock(), from_listing(parts.modules.read_text("utf-8", "surrogateescape")))


def open_database(path: Path) -> Any:
    design = engine.new_design()
    read_odb(design, path)
    return design


def drop_chip(design: Any) -> None:
    """Leave only the library of what was read."""
    # Through Tcl: the wheel has two copies of the C++ runtime, and what one has read the other cannot free.
    tcl.script(design, "odb::dbChip_destroy [[ord::get_db] getChip]")
    if hasattr(design.getDb(), "setHierarchy"):  # or the next block is taken for hierarchical too, with no modules
        design.getDb().setHierarchy(False)


def read_def(design: Any, path: Path, warn: Callable[[str], None] | None = None) -> None:
    """Without `warn`, what deserves a warning is refused, as befits a file that or3d wrote."""
    with plain(path, is_text=True) as (name, content):
        if not (_END_DESIGN.search(content[-_TAIL:]) or _END_DESIGN.search(content)):
            raise InputError(f"{path} has no END DESIGN: it is truncated, or not a DEF file")
        counts = def_lists.declared_counts(content[:])
        limits.check_size(path, cells=counts.get("COMPONENTS", 0), nets=counts.get("NETS", 0))
        def_lists.check_arrays(path, content[:])
        block = load_def(design, path, name, content)
        found = def_lists.check_lists(path, content[:])
    for warning in found.warnings:
        if warn is None:
            raise InputError(warning)
        warn(warning)
    for port, net in found.port_nets.items():
        block.findBTerm(port).connect(block.findNet(net))


def load_def(design: Any, path: Path, name: str, content: mmap.mmap, chip: Any = None) -> Any:
    """Make a block of what `plain` gives, in `chip` if it is not the design's own.

    OpenROAD's reader takes only ASCII, so other names pass through it in disguise. A block cannot be renamed after.
    """
    with ExitStack() as stack:
        if is_disguised := not content[:].isascii():
            copy = stack.enter_context(os.fdopen(os.memfd_create("or3d"), "wb"))
            copy.write(text.disguised(content[:]))
            copy.flush()
            name = f"/proc/self/fd/{copy.fileno()}"
        if chip is None:
            design.readDef(name)
        else:
            tcl.run(design, "read_def", "-chip", chip.getName(), name)
    if (block := (chip or design).getBlock()) is None:
        raise InputError(f"{path} has no DESIGN statement")
    if is_disguised:
        for item in (*block.getInsts(), *block.getNets(), *block.getBTerms()):
            if (true := text.undisguised(item.getName())) != item.getName():
                if text.NOT_TEXT.search(true):
                    raise InputError(f"{path} has the name {true!a}, which is not UTF-8: save the file as UTF-8")
                item.rename(true)
    return block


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
        causes = _LEF_CAUSE.findall(log) if is_lef else _DEF_CAUSE.findall(log)
        # The first error, or else the last complaint before the parser gave up.
        cause = next((cause for cause in causes if not is_lef or "ERROR" in cause), causes[-1] if causes else "")
        if cause and " ".join(cause.split()) not in message:
            if is_lef or "in callback" in message or "DEFPARS" not in message:  # all but the cause is noise
                message = f"{_BEFORE_QUOTE.split(message)[0]}: {cause.rstrip('. ')}."
            else:
                message += f" The cause: {cause}"
        if is_lef and _is_cut(Path(culprit)):
            message += " The file ends inside a definition: it is truncated."
        elif re.search("unknown library cell|undefined site|undefined layer", message):
            message += " Give the LEF file that defines it with --lef."
    return COPY.sub(lambda _: culprit, text.undisguised(message))


def _is_cut(lef: Path) -> bool:
    words = re.sub(rb"#.*", b"", b"".join(text.plain_bytes(lef))).upper().split()
    if b"END" not in words[-2:-1]:
        return words[-1:] != [b"ENDEXT"]
    last = next((words[k + 1] for k in reversed(range(len(words) - 1)) if words[k] == b"MACRO"), None)
    return last is not None and words[-1] not in (last, b"LIBRARY", b"PROPERTYDEFINITIONS")


@contextmanager
def plain(path: Path, *, is_text: bool) -> Iterator[tuple[str, mmap.mmap]]:
    """The name and the bytes of a plain copy, which may be changed in place."""
    with os.fdopen(os.memfd_create("or3d"), "w+b") as copy:
        _unpack(path, copy, is_text=is_text)
        with mmap.mmap(copy.fileno(), 0) as content:
            yield f"/proc/self/fd/{copy.fileno()}", content


def _unpack(path: Path, copy: IO[bytes], *, is_text: bool) -> None:
    if is_text:
        copy.writelines(text.plain_bytes(path))
    else:
        with text.open_bytes(path) as stream:
            shutil.copyfileobj(stream, copy)
    if not copy.tell():
        raise InputError(f"{path} is empty")
    copy.flush()
