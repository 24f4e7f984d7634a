"""Read a design and its constraints once, so that what every estimate would refuse is refused before any trial."""

from pathlib import Path
from typing import Any

from or3d.design.fold.layout import SUPPLY_USES
from or3d.design.opendb import files
from or3d.design.opendb.read import InputDesign
from or3d.errors import InputError, some
from or3d.finish.inputs.cells import choose_cells
from or3d.finish.inputs.gather import check_corner, check_rules
from or3d.finish.inputs.request import Request, find_files
from or3d.formats.liberty import Liberty
from or3d.model.stage.journal import Journal
from or3d.run import job, prepare
from or3d.run.sweep.clocks import Clocks
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.settings import Settings
from or3d.timing.sdc.shell import PICO
from or3d.timing.sta.corners.libraries import StackCorner
from or3d.timing.sta.obstacles import obstacles
from or3d.timing.sta.opensta import OpenSta
from or3d.timing.sta.untimed import find_untimed


def checked_clocks(design: Path, settings: Settings, request: Request) -> Clocks:
    """There is at least one."""
    if prepare.is_contest(design):
        raise InputError(f"{design} is a contest case, which has no clock and no layers to route: it has no estimate")
    with job.engine_for([design], Journal()), Child(f"reading {design}", InputError, slowness=SLOW) as child:
        try:
            return child.call(_checked_clocks, design, settings, request)
        except InputError as error:
            raise InputError(files.explained(str(error), child.log(), design)) from None


def _checked_clocks(design: Path, settings: Settings, request: Request) -> Clocks:
    source = InputDesign(design, settings)
    library, platform = source.library, source.platform
    found = find_files(design, settings, platform, request)
    if not all((die.power or platform.power).stripes for die in platform.dies):
        raise InputError(f"an estimate needs a power grid: give platform {platform.name} a [power] table with stripes")
    for rules, die in zip(found.rcx_rules, platform.dies, strict=True):
        if not die.tech_lef:
            check_rules(rules, library, platform)
    logic = Liberty(found.timing.liberty).logic(library.masters.keys())
    cells = source.design.getBlock().getInsts()
    wired = {cell.getMaster().getName() for cell in cells if any(map(_has_signal, cell.getITerms()))}
    if missing := sorted(name for name in wired - logic.keys() if not library.masters[name].is_diode):
        raise InputError(f"no Liberty file has {some(missing)}: give each file with --lib")
    for name, own in found.timing.corners.items():
        check_corner(name, Liberty(own), logic, wired, Journal())
    choose_cells(library, logic, request.cells, platform.library, request.dont_use, ())
    sta, sdc = (
        OpenSta(source.design, found.timing._replace(corners={}, mixed={}, by_die=StackCorner())),
        found.timing.sdc,
    )
    if obstacle := next(obstacles(sta, sdc, find_untimed(sta)), None):
        raise InputError(obstacle)
    # OpenSTA keeps times in single precision.
    periods = {name: float(f"{float(period) / PICO:.7g}") for name, _, period in sta.rows("or3d::clock_families")}
    if not (clocks := {name: period for name, period in periods.items() if period > 0}):
        raise InputError(f"{sdc} defines no clock, so there is no period to estimate: give each clock a create_clock")
    return clocks


def _has_signal(pin: Any) -> bool:
    return bool(pin.getNet()) and pin.getNet().getSigType() not in SUPPLY_USES
