"""What only OpenROAD can tell of whether a stack can be finished. This runs in a child process, before any work."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from or3d.design.implants import Implants, read_implants
from or3d.design.opendb import files, wire_rc
from or3d.errors import InputError, some
from or3d.runtime import engine, tcl

#: OpenROAD's own commands that finishing runs. A build may leave out whole tools.
COMMANDS = (
    *("read_liberty", "read_sdc", "read_spef", "check_setup", "report_power", "find_timing_paths", "define_corners"),
    "ord::design_created",
    *("estimate_parasitics", "set_wire_rc", "set_layer_rc", "set_dont_use", "report_dont_use"),
    *("repair_design", "repair_timing", "remove_buffers", "clock_tree_synthesis"),
    *("pdngen", "define_pdn_grid", "check_power_grid"),
    *("pin_access", "global_route", "detailed_route", "check_antennas", "repair_antennas"),
    *("check_placement", "define_process_corner", "extract_parasitics", "write_spef"),
)


def missing_commands(design: Any, commands: Sequence[str]) -> list[str]:
    return [name for name in commands if not tcl.run(design, "namespace", "which", f"::{name}")]


class Survey(NamedTuple):
    diodes: set[str]  # the cells that drain an antenna's charge
    lef_rc: dict[str, tuple[float, float]]  # by layer
    implants: Implants


def survey(library: Path, more: Sequence[str]) -> Survey:
    """Refuse an OpenROAD that lacks one of COMMANDS or of `more`."""
    design = files.open_database(library)
    if missing := missing_commands(
        design, [*COMMANDS, *more, *(each for each in tcl.PRIVATE if not each.startswith("gpl"))]
    ):
        raise InputError(
            f"this OpenROAD lacks {some(missing, 5)}, which finishing needs: name a whole build in "
            f"{engine.NATIVE_VARIABLE}, or place the design again from a DEF, so that the PyPI wheel can read its dies"
        )
    diodes = {name for each in design.getDb().getLibs() for name in _with_diffusion(each)}
    return Survey(diodes, wire_rc.layer_rc(design), read_implants(design.getDb()))


def _with_diffusion(library: Any) -> Iterator[str]:
    """OpenDB's bindings cannot tell which masters have a diffusion area, but the text of their LEF does."""
    with tempfile.NamedTemporaryFile("r", prefix="or3d-", errors="replace") as file:
        engine.load()[1].write_macro_lef(library, file.name)
        for text in re.split(r"(?m)^MACRO ", file.read())[1:]:
            if any(map(float, re.findall(r"ANTENNADIFFAREA\s+([\d.eE+-]+)", text))):
                yield text.partition("\n")[0]
