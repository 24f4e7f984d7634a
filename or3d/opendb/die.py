"""One die in OpenROAD. These run in that die's child process, and share its database between calls."""

import gc
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from or3d.fold.layout import HBT_MASTER, PLACED, Layout, Library
from or3d.formats.lef import Lef, edge_rules
from or3d.formats.platform import Platform
from or3d.model.arrays import Ints
from or3d.opendb import files
from or3d.opendb.build import Block
from or3d.opendb.extract import extract_library, extract_positions
from or3d.opendb.read import lef_files, open_library
from or3d.runtime import engine, memory, tcl
from or3d.settings import Settings

#: improve_placement takes a seed from 1 to this.
_MOST_SEED = 2**31 - 1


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


def improve(settings: Settings) -> tuple[Ints, Ints]:
    """Run OpenROAD's detailed placer, and return the corner and the orientation of every instance."""
    memory.release()
    instances = _state.block.instances
    movable = np.flatnonzero(instances.status == PLACED)
    if len(movable):
        _set_padding(settings.cell_padding)
        tcl.run(_state.design, "detailed_placement")
        tcl.run(_state.design, "improve_placement", "-random_seed", settings.seed % _MOST_SEED + 1)
        tcl.run(_state.design, "optimize_mirroring")
        _set_padding(0)  # or check_placement would hold it against fixed cells that the user has put side by side
    instances.xy[movable], instances.orient[movable] = extract_positions(_state.block.insts(movable))
    return instances.xy, instances.orient


def _set_padding(sites: int) -> None:
    tcl.run(_state.design, "set_placement_padding", "-global", "-left", sites, "-right", sites)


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


def move(xy: Ints, orient: Ints) -> None:
    _state.block.move(xy, orient)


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
