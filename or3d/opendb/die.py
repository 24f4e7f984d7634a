"""One die in OpenROAD. These run in that die's child process, and share its database between calls."""

import gc
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from or3d.fold.layout import HBT_MASTER, Layout, Library
from or3d.formats.lef import Lef, edge_rules
from or3d.formats.platform import Platform
from or3d.opendb import files
from or3d.opendb.build import Block
from or3d.opendb.extract import extract_library
from or3d.opendb.read import lef_files, open_library
from or3d.runtime import engine, memory, tcl
from or3d.settings import Settings


@dataclass
class _State:
    design: Any = None
    has_hbt: bool = False
    block: Any = None  # the Block last loaded


_state = _State()


def start(path: Path, settings: Settings, platform: Platform, tier: int) -> None:
    gc.disable()
    _state.design = open_library(path, settings, platform.dies[tier])
    memory.release()  # the library of an .odb came with its whole block


def library(path: Path, settings: Settings, platform: Platform, tier: int) -> Library:
    die = platform.dies[tier]
    lefs = [*die.lef, *([die.tech_lef] if die.tech_lef else lef_files(path, settings))]
    return replace(extract_library(_state.design.getDb()), edges=edge_rules([Lef(lef) for lef in lefs]))


def write(stem: Path) -> bool:
    """Write `stem`.odb and `stem`.def, and return whether OpenROAD's check_placement passes."""
    memory.release()
    files.write_odb(_state.design, stem.with_suffix(".odb"))
    _state.design.writeDef(str(stem.with_suffix(".def")))
    try:
        if _state.block.has_rows:  # macros can cover them all, and then OpenROAD has nothing to check
            tcl.run(_state.design, "check_placement", "-verbose")
    except tcl.TclError:
        return False
    return True


def unload() -> None:
    _state.block.destroy()
    _state.block = None
    memory.release()


def load(layout: Layout, hbt_lef: str) -> None:
    database = _state.design.getDb()
    if not _state.has_hbt:
        if (stale := database.findMaster(HBT_MASTER)) is not None:  # from the hbt.lef of an earlier result
            engine.load()[1].dbMaster_destroy(stale)
        with tempfile.TemporaryDirectory(prefix="or3d-") as folder:
            (path := Path(folder, "hbt.lef")).write_text(hbt_lef)
            files.read_lef(_state.design, path)
        _state.has_hbt = True
    if _state.block is not None:
        unload()
    _state.block = Block(database, layout)
