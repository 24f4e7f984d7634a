"""OpenROAD in this process: the native binary's own modules, or those of the PyPI wheel."""

import ctypes
import importlib
import importlib.util
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from or3d.errors import InputError
from or3d.runtime import paths, tcl
from or3d.runtime.binaries import Binary

WHEEL_VERSION = "0.0.1"
WHEEL_SCHEMA = (0, 118)
#: The private copy of the wheel, below a prefix. It has `src` and `library` at top level, so not in site-packages.
WHEEL_FOLDER = Path(f"lib/or3d/openroad-{WHEEL_VERSION}")
WHEEL_BINARY = "_openroadpy.so"
#: Names the native `openroad` to use, whatever wrote the design.
NATIVE_VARIABLE = "OR3D_OPENROAD"
_MISSING = "OpenROAD is not installed for this Python: run `or3d setup`"

#: OpenROAD keeps raw pointers to each Tech and Design, and their destructors free state that the others share.
_alive: list[Any] = []
_designs: list[int] = []  # the addresses of those made in the wheel, by anyone
_spare: list[Any] = []


class Engine(NamedTuple):
    """What child processes run: the binary `native`, or else the wheel. choice.py chooses."""

    native: Binary | None = None
    converter: Binary | None = None  # reads, for the wheel, the databases that are too new for it
    passed_over: Binary | None = None  # was asked for, and cannot serve


_in_use: list[Engine] = []


@contextmanager
def using(choice: Engine) -> Iterator[Engine]:
    _in_use.append(choice)
    try:
        yield choice
    finally:
        _in_use.remove(choice)  # two `Stages` need not end in the order in which they began


def chosen() -> Engine | None:
    return _in_use[-1] if _in_use else None


def is_native() -> bool:
    """Whether this Python is the one inside `openroad -python`."""
    return "_ord_py" in sys.builtin_module_names


def own_executable() -> str:
    return str(Path("/proc/self/exe").resolve())


def native_executable() -> str | None:
    """The binary for child processes. Before a choice is made, it is the one that runs or3d, or that the user names."""
    if choice := chosen():
        return choice.native.path if choice.native else None
    return own_executable() if is_native() else os.environ.get(NATIVE_VARIABLE) or None


def wheel_folder() -> Path | None:
    """The folder that holds the wheel's files: or3d's private copy, or one on the import path."""
    for prefix in paths.prefixes():
        if (prefix / WHEEL_FOLDER / WHEEL_BINARY).is_file():
            return prefix / WHEEL_FOLDER
    spec = importlib.util.find_spec("_openroadpy")
    return Path(spec.origin).parent if spec and spec.origin else None


def require() -> None:
    """Refuse unless a child process can have OpenROAD. Loads nothing."""
    if native_executable() is None and wheel_folder() is None:
        raise InputError(_MISSING)


@cache
def load() -> tuple[Any, Any]:
    """The modules `openroad` and `odb`."""
    if is_native():
        return importlib.import_module("openroad"), importlib.import_module("odb")
    folder = wheel_folder()
    if folder is None:
        raise InputError(_MISSING)
    try:
        openroad, odb = _import_wheel(folder)
    except ImportError as error:
        raise InputError(f"OpenROAD in {folder} does not load ({error}): run `or3d setup`") from None
    _complete_wheel(openroad, folder)
    return openroad, odb


def new_design(log: str | None = None) -> Any:
    """An empty `openroad.Design` with a database and a Tcl interpreter of its own. It lives as long as the process."""
    if _spare and not log:
        return _spare.pop()
    openroad, _ = load()
    tech = openroad.Tech(None, log) if log else openroad.Tech()
    design = openroad.Design(tech)
    for owner in (tech, design):
        owner.thisown = False
        _alive.append(owner)
    tcl.run(design, "encoding", "system", "utf-8")  # OpenROAD's C++ takes file names as UTF-8, so Tcl must too
    return design


def make_spare_design() -> None:
    """Make now what `new_design` gives next, here and in each fork of this process."""
    _spare.append(new_design())


def detached_database() -> Any:
    """A database that leaves the caller's design the current one. It needs a design, for its logger."""
    openroad, _ = load()
    if not (is_native() or _designs):
        new_design()
    return openroad.Design.createDetachedDb()


@cache
def wheel_library() -> ctypes.CDLL:
    """The wheel's C symbols, which include the whole of Tcl."""
    return ctypes.CDLL(sys.modules["_openroadpy"].__file__)


def interpreter(design: Any) -> ctypes.c_void_p:
    """The Tcl_Interp of a design in the wheel: the first field of ord::OpenRoad."""
    return ctypes.c_void_p(ctypes.c_void_p.from_address(int(design.getOpenRoad())).value)


def _import_wheel(folder: Path) -> tuple[Any, Any]:
    """Import the wheel without letting its top-level `src` meet a package of that name in the user's project."""

    def take_src() -> dict[str, ModuleType]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == "src"}

    theirs = take_src()
    sys.modules["src"] = ModuleType("src")
    sys.modules["src"].__path__ = [str(folder / "src")]
    sys.path.insert(0, str(folder))
    try:
        openroad = importlib.import_module("openroad")
        for name in ("odb", "utl"):  # top-level modules in a native OpenROAD, and scripts expect that
            sys.modules.setdefault(name, importlib.import_module(f"openroad.{name}"))
        return openroad, openroad.odb
    finally:
        sys.path.remove(str(folder))
        take_src()
        sys.modules.update(theirs)


def _complete_wheel(openroad: Any, folder: Path) -> None:
    """Do for each interpreter what a native binary's main() does."""
    library = wheel_library()
    # In place of TCL_LIBRARY, which would reach any other Tcl program that a script starts, and break it.
    _alive.append(script := ctypes.create_string_buffer(_pre_init_script(folder)))
    library.TclSetPreInitScript(script)
    construct = openroad.Design.__init__

    def construct_and_associate(design: Any, tech: Any) -> None:
        construct(design, tech)
        _designs.append(int(design.this))
        # Without this, initialize_floorplan and make_tracks follow a null pointer.
        library.Tcl_SetAssocData(interpreter(design), b"design", None, ctypes.c_void_p(int(design.this)))

    openroad.Design.__init__ = construct_and_associate


def _pre_init_script(folder: Path) -> bytes:
    """Runs first in each interpreter. tcl/or3d.tcl tells the wheel from a native binary by `or3d_wheel`."""
    return f"encoding system utf-8; set tcl_library {tcl.quote(folder / 'library')}; set or3d_wheel 1".encode()
