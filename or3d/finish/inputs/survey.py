"""What only OpenROAD can tell of whether a stack can be finished. This runs in a child process, before any work."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from or3d.design.opendb import files, wire_rc
from or3d.errors import InputError, some
from or3d.runtime import engine, tcl

#: OpenROAD's own commands that finishing runs. A build may leave out whole tools.
COMMANDS = (
    *("read_liberty", "read_sdc", "read_spef", "check_setup", "report_power", "find_timing_paths", "define_corners"),
    *("estimate_parasitics", "set_wire_rc", "set_layer_rc", "set_dont_use", "report_dont_use"),
    *("repair_design", "repair_timing", "remove_buffers", "clock_tree_synthesis"),
    *("pdngen", "define_pdn_grid", "check_power_grid"),
    *("pin_access", "global_route", "detailed_route", "check_antennas", "repair_antennas"),
    *("filler_placement", "check_placement", "define_process_corner", "extract_parasitics", "write_spef"),
)


def missing_commands(design: Any, commands: Sequence[str]) -> list[str]:
    return [name for name in commands if not tcl.run(design, "namespace", "which", f"::{name}")]


def survey(
    library: Path, diodes: Sequence[str], more: Sequence[str]
) -> tuple[str | None, dict[str, tuple[float, float]]]:
    """Refuse an OpenROAD that lacks one of COMMANDS or of `more`.

    Returns the first of the diodes that drains charge, and the R and C that the LEF gives each layer.
    """
    design = files.open_database(library)
    if missing := missing_commands(
        design, [*COMMANDS, *more, *(each for each in tcl.PRIVATE if not each.startswith("gpl"))]
    ):
        raise InputError(
            f"this OpenROAD lacks {some(missing, 5)}, which finishing needs: name a whole build in "
            f"{engine.NATIVE_VARIABLE}, or place the design again from a DEF, so that the PyPI wheel can read its dies"
        )
    return next((name for name in diodes if _has_diffusion(design, name)), None), wire_rc.layer_rc(design)


def _has_diffusion(design: Any, diode: str) -> bool:
    """OpenDB's bindings cannot tell, but the text of its LEF does."""
    with tempfile.NamedTemporaryFile("r", prefix="or3d-", errors="replace") as file:
        engine.load()[1].write_macro_lef(design.getDb().findMaster(diode).getLib(), file.name)
        text = file.read().partition(f"MACRO {diode}\n")[2].partition(f"END {diode}\n")[0]
    return any(map(float, re.findall(r"ANTENNADIFFAREA\s+([\d.eE+-]+)", text)))
