"""OpenROAD's own 2D placement: the baseline that a stack is compared with."""

import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from or3d.design.opendb import files, wire_rc
from or3d.design.opendb.read import InputDesign, open_design
from or3d.errors import InputError
from or3d.formats.platform import Platform
from or3d.model.stage.journal import Journal
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.settings import Settings
from or3d.timing.sta.opensta import OpenSta, TimingInputs

DENSITY = 0.75
MACRO_HALO = 1  # µm
#: A design too full for its target density gets this much more than the least that it allows.
DENSITY_SLACK = 0.02
#: The timing-driven placer buffers the design to find its slacks. With these options, it takes the buffers out again.
TIMING_DRIVEN = "-timing_driven", "-keep_resize_below_overflow", 0


def write_2d(design: Path, output: Path, settings: Settings, journal: Journal) -> bool:
    """Write the design as it stands and return True if it is placed. Otherwise write it as OpenROAD places it."""
    if keep_placed(design, output, settings):
        return True
    try:
        place_2d(design, output, settings)
    except InputError as error:
        if not _is_timed(settings):
            raise
        place_2d(design, output, replace(settings, no_timing_driven=True))
        journal.warn(f"the 2D placement minimises wirelength alone, as OpenROAD's timing-driven one failed: {error}")
    return False


def place_2d(design: Path, output: Path, settings: Settings) -> float:
    """Place a design on one die, in its own floorplan, and write it as a DEF or, if `output` is so named, an .odb.

    The density, the threads and the libraries come from `settings`, and their constraints make it timing-driven.
    Returns the seconds that placing took, without reading and writing.
    """
    with Child(f"placing {design.name} in 2D", InputError, slowness=SLOW) as child:
        return child.call(_place, design, output, settings)


def keep_placed(design: Path, output: Path, settings: Settings) -> bool:
    """If every cell and port of a design is placed, write it as an .odb without its routes, and return True."""
    with Child(f"reading {design}", InputError) as child:
        return child.call(_keep, design, output, settings)


def _keep(path: Path, output: Path, settings: Settings) -> bool:
    design = open_design(path, settings)
    block = design.getBlock()
    ports = (port for port in block.getBTerms() if not port.getSigType().startswith(("POWER", "GROUND")))
    if not (all(each.isPlaced() for each in block.getInsts()) and all(p.getFirstPinLocation()[0] for p in ports)):
        return False
    _remove_routes(block)
    files.write_odb(design, output)
    return True


def _remove_routes(block: Any) -> None:
    for net in block.getNets():
        if wire := net.getWire():
            engine.load()[1].dbWire_destroy(wire)


def _strip(design: Any) -> None:
    """Remove what the dies lack too: the power grid, routed wires and fillers."""
    _remove_routes(design.getBlock())
    for net in design.getBlock().getNets():
        for wire in net.getSWires():
            engine.load()[1].dbSWire_destroy(wire)
    tcl.run(design, "remove_fillers")


def _halo(block: Any, macros: Sequence[Any]) -> tuple[float, float]:
    """In µm. There is none along an axis on which a macro would not fit in the core with it."""
    core, needed = block.getCoreArea(), 2 * MACRO_HALO * block.getDbUnitsPerMicron()
    masters = [macro.getMaster() for macro in macros if not macro.isFixed()]
    return (
        MACRO_HALO * all(master.getWidth() + needed <= core.dx() for master in masters),
        MACRO_HALO * all(master.getHeight() + needed <= core.dy() for master in masters),
    )


def _is_timed(settings: Settings) -> bool:
    return settings.sdc is not None and not settings.no_timing_driven


def _load_timing(design: Any, platform: Platform, settings: Settings) -> bool:
    """Whether there is any. Wires are those of the second signal layer, as in most of ORFS's platforms."""
    if not (settings.sdc and _is_timed(settings) and (liberty := platform.libs(settings.lib))):
        return False
    OpenSta(design, TimingInputs(liberty, settings.sdc))
    layers = [layer.getName() for layer in design.getDb().getTech().getLayers() if layer.getRoutingLevel()]
    name = layers[layers.index(platform.routing.min_layer) :][:2][-1]
    ohms, femtofarads = platform.routing.layer_rc.get(name) or wire_rc.layer_rc(design)[name]
    tcl.run(design, "set_wire_rc", "-resistance", ohms / 1e3, "-capacitance", femtofarads)
    return True


def _place(path: Path, output: Path, settings: Settings) -> float:
    opened = InputDesign(path, settings)
    opened.placed_ports()
    design = opened.design
    tcl.run(design, "set_thread_count", settings.threads or "max")
    _strip(design)
    macros = [instance for instance in design.getBlock().getInsts() if instance.isBlock()]
    timing = TIMING_DRIVEN if _load_timing(design, opened.platform, settings) else ()
    start = time.perf_counter()
    if not all(macro.isFixed() for macro in macros):
        with tempfile.TemporaryDirectory() as reports:  # or they go to the working directory
            width, height = _halo(design.getBlock(), macros)
            halo = "-halo_width", width, "-halo_height", height
            tcl.run(design, "rtl_macro_placer", *halo, "-report_directory", reports)
    if macros:
        tcl.run(design, "cut_rows")
    try:
        tcl.run(design, "global_placement", "-density", settings.density or DENSITY, *timing)
    except tcl.TclError as error:
        if "GPL-0302" not in str(error):
            raise
        least = float(tcl.run(design, "gpl::get_global_placement_uniform_density"))
        tcl.run(design, "global_placement", "-density", min(least + DENSITY_SLACK, 1), *timing)
    tcl.script(design, "detailed_placement; improve_placement; optimize_mirroring")
    seconds = time.perf_counter() - start
    tcl.run(design, "write_db" if output.suffix == ".odb" else "write_def", output.absolute())
    return seconds
