"""Write one die with OpenROAD, in that die's child process."""

import re
import tempfile
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from or3d.design.fold.layout import PAD_MASTERS, SUPPLY_USES, Layout, Library
from or3d.design.opendb import files, wire_rc
from or3d.design.opendb.build import Block
from or3d.design.opendb.extract import extract_library
from or3d.design.opendb.read import lef_files, open_library
from or3d.formats.lef import Lef, edge_rules
from or3d.formats.platform import DieLibrary
from or3d.runtime import engine, resources, tcl
from or3d.settings import Settings

_CHECK_FAILURE = re.compile(r"\[(?:WARNING|ERROR) DPL-\d+\] (.*)(?:\n (.*))?")


class DieWriter:
    """It has the die's technology and cells."""

    def __init__(self, path: Path, settings: Settings, own: DieLibrary, units: int | None = None) -> None:
        self.design = open_library(path, settings, own, units)
        self._lefs = [*own.lef, *([own.tech_lef] if own.tech_lef else lef_files(path, settings))]
        resources.release()  # the library of an .odb came with its whole block

    def ready(self) -> None:
        """Calling this gets the library read."""

    def library(self) -> tuple[Library, dict[str, tuple[float, float]]]:
        """And its layers' R and C."""
        edges = edge_rules([Lef(lef) for lef in self._lefs])
        return replace(extract_library(self.design.getDb()), edges=edges), wire_rc.layer_rc(self.design)

    def write(self, layout: Layout, hbt_lef: str, stem: Path, pads: Collection[str] = PAD_MASTERS) -> list[str]:
        """Write `stem`.odb and `stem`.def, with only these masters of `hbt_lef`. Returns `placement_faults`."""
        database = self.design.getDb()
        for stale in filter(None, map(database.findMaster, PAD_MASTERS)):  # from the hbt.lef of an earlier result
            engine.load()[1].dbMaster_destroy(stale)
        with tempfile.TemporaryDirectory(prefix="or3d-") as folder:
            (path := Path(folder, "hbt.lef")).write_text(hbt_lef)
            files.read_lef(self.design, path)
        for other in filter(None, (database.findMaster(name) for name in PAD_MASTERS if name not in pads)):
            engine.load()[1].dbMaster_destroy(other)
        block = Block(database, layout)
        resources.release()
        files.write_odb(self.design, stem.with_suffix(".odb"))
        self.design.writeDef(str(stem.with_suffix(".def")))
        faults = placement_faults(self.design)
        block.destroy()
        resources.release()
        return faults


def placement_faults(design: Any) -> list[str]:
    """What OpenROAD's check_placement finds wrong."""
    if not design.getBlock().getRows():  # macros can cover them all, and then it has nothing to check
        return []
    log, failure = tcl.captured(design, "check_placement", "-verbose")
    if failure is None:
        return []
    return [" ".join(each).strip() for each in _CHECK_FAILURE.findall(log)] or ["no reason given"]


def _is_of_ring(pin: Any) -> bool:
    return not (pin.getInst().isCore() or pin.getInst().isBlock())


def power_faults(design: Any) -> list[str]:
    """The supplies that do not reach all their pins from a port. Those that stay within a pad ring have no grid."""
    found = []
    for net in design.getBlock().getNets():
        if net.getSigType() in SUPPLY_USES and not all(map(_is_of_ring, net.getITerms())):
            try:
                tcl.run(design, "check_power_grid", "-net", net.getName())
            except tcl.TclError:
                found.append(net.getName())
    return found
