"""Everything that finishing needs besides the dies, gathered and checked before any work."""

import glob
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from or3d.errors import InputError, some
from or3d.finish.cells import NamedCells, Tie, choose_cells
from or3d.finish.survey import survey
from or3d.fold.layout import SUPPLY_USES, Layout, Library
from or3d.fold.metal.power import supply_net
from or3d.formats.liberty import CellLogic, Liberty
from or3d.formats.platform import Platform
from or3d.formats.text import open_bytes, read_text
from or3d.model.netlist import BOTTOM, TOP
from or3d.runtime.child import Child
from or3d.settings import Settings
from or3d.sta.opensta import TimingInputs
from or3d.stage.journal import Journal
from or3d.tapeout.masks import GdsRequest, Masks, find_masks
from or3d.verify.reference import Reference

#: The fields of a `Request` that are on or off.
FLAGS = "keep_placement", "compare_2d", "compare_one_die"


@dataclass(frozen=True)
class Request:
    """What `finish` takes besides the settings."""

    rcx_rules: Path | None = None
    dont_use: Sequence[str] = ()
    compare_2d: bool = False
    corners: Mapping[str, Sequence[Path]] = field(default_factory=dict)
    cells: NamedCells = field(default_factory=NamedCells)
    gds: GdsRequest = field(default_factory=GdsRequest)
    keep_placement: bool = False
    compare_one_die: bool = False


@dataclass(frozen=True)
class Files:
    timing: TimingInputs
    rcx_rules: Path

    @property
    def timing_files(self) -> list[Path]:
        return [*self.timing.liberty, self.timing.sdc, *(path for own in self.timing.corners.values() for path in own)]


@dataclass(frozen=True)
class FinishInputs(Files):
    die: Path  # an .odb with the library and the HBT's master
    library: Library
    platform: Platform
    dont_use: list[str]
    logic: dict[str, CellLogic]  # of the library's cells that Liberty has
    voltage: float
    ties: dict[str, Tie]  # by the use of the supply that each stands for
    fillers: list[str]
    diode: str | None
    masks: Masks | None  # if GDS is to be written
    settings: Settings  # those of the placed result, as overridden
    keep_placement: bool  # cells move only to make room

    @property
    def threads(self) -> int:
        return self.settings.threads

    @property
    def not_for_repairs(self) -> list[str]:
        return [*self.dont_use, *sorted(self.masks.lacking & self.logic.keys() if self.masks else ())]


def parse_corners(words: Iterable[str]) -> dict[str, list[Path]]:
    """From words such as `fast=a.lib,b.lib`. A file's name may be a pattern."""
    corners: dict[str, list[Path]] = {}
    for word in words:
        name, _, names = word.partition("=")
        if not (name and names.strip(",")):
            raise InputError(f"--corner {word}: give a name and its Liberty files, as in fast=a.lib,b.lib")
        if name in corners:
            raise InputError(f"--corner {name} is given twice: give all its files at once, with commas between them")
        patterns = [names] if os.path.lexists(names) else filter(None, names.split(","))
        corners[name] = [Path(path) for each in patterns for path in sorted(glob.glob(each)) or [each]]  # noqa: PTH207
    return corners


def find_files(folder: Path, settings: Settings, platform: Platform, request: Request) -> Files:
    """One message names all that is missing."""
    liberty, rules = platform.libs(settings.lib), request.rcx_rules or platform.rcx_rules()
    if not (liberty and settings.sdc and rules):
        needs = {
            "Liberty (--lib)": liberty,
            "constraints (--sdc)": settings.sdc,
            "OpenRCX's rules (--rcx-rules)": rules,
        }
        raise InputError(f"to finish {folder}, give {' and '.join(name for name, found in needs.items() if not found)}")
    if empty := [name for name, own in request.corners.items() if not own]:
        raise InputError(f"corner {empty[0]} has no Liberty file")
    named = [*(("--lib", path) for path in liberty), ("--sdc", settings.sdc), ("--rcx-rules", rules)]
    for flag, path in (*named, *(("--corner", path) for own in request.corners.values() for path in own)):
        try:
            with open_bytes(path):
                pass
        except InputError as error:
            raise InputError(f"{error}: give it with {flag}") from None
    corners = {name: [path.absolute() for path in own] for name, own in request.corners.items()}
    return Files(
        TimingInputs([path.absolute() for path in liberty], settings.sdc.absolute(), corners), rules.absolute()
    )


def check_result(folder: Path, reference: Reference, platform: Platform, is_one_die: bool) -> None:
    if not reference.landings:
        raise InputError(f"{folder} is of format 1, whose HBTs no router can reach: place the design again")
    if reference.circuit.masters[TOP] != reference.circuit.masters[BOTTOM] or any(die.is_own for die in platform.dies):
        raise InputError(
            f"the dies of {folder} have libraries of their own, and or3d finishes only two dies of one library"
        )
    if not all((die.power or platform.power).stripes for die in platform.dies):
        raise InputError(f"{folder} has no power grid: place it again, with a platform whose [power] table has stripes")
    if not (reference.supply_sites or is_one_die):
        raise InputError(
            f"the dies of {folder} are too small for a power grid with supply HBTs: place the design again with more "
            "area (--die-area, or a lower --utilization), or with a platform whose [power] table has closer stripes"
        )


def gather(
    files: Files,
    die: Path,
    dies: Sequence[Layout],
    library: Library,
    platform: Platform,
    request: Request,
    settings: Settings,
    journal: Journal,
) -> FinishInputs:
    _check_supplies(dies)
    _check_rules(files.rcx_rules, library, platform)
    liberty = Liberty(files.timing.liberty)
    logic = liberty.logic(library.masters.keys())
    wired = {die.masters[master].name for die in dies for master in set(die.instances.master[die.wired()].tolist())}
    if missing := sorted(name for name in wired - logic.keys() if not library.masters[name].is_diode):
        raise InputError(f"no Liberty file has {some(missing)}: give each file with --lib")
    if not (voltage := liberty.voltage()):
        raise InputError(f"no Liberty file has a nom_voltage, which the IR drop needs: add it to {liberty.paths[0]}")
    for name, own in files.timing.corners.items():
        _check_corner(name, Liberty(own), logic, wired, journal)
    patterns = [*platform.library.dont_use, *request.dont_use]
    taps = {master.name for die in dies for master in die.masters} - wired
    cells = choose_cells(library, logic, request.cells, platform.library, patterns, taps)
    with Child(f"reading {die}", InputError) as child:
        diode = child.call(survey, die, cells.diodes, ["density_fill"] if request.gds.fill_rules else [])
    if request.cells.diode and not diode:
        raise InputError(f"--diode {request.cells.diode}: its LEF gives it no ANTENNADIFFAREA, so it drains no charge")
    fillers = cells.fillers
    if masks := find_masks(request.gds, platform, library):
        fillers = [name for name in fillers if name not in masks.lacking]
        narrowest = sorted(cells.fillers, key=lambda name: (library.masters[name].width, name not in fillers))[:1]
        added = [*narrowest, *(tie.master.name for tie in cells.ties.values()), *filter(None, [diode])]
        masks.require([*(master.name for die in dies for master in die.masters), *added])
    if not fillers:
        journal.warn("the library seems to have no filler, so the rows are not filled: name one with --filler")
    return FinishInputs(
        **vars(files),
        die=die,
        library=library,
        platform=platform,
        dont_use=patterns,
        logic=logic,
        voltage=voltage,
        ties=cells.ties,
        fillers=fillers,
        diode=diode,
        masks=masks,
        settings=settings,
        keep_placement=request.keep_placement,
    )


def _check_corner(name: str, own: Liberty, logic: Mapping[str, CellLogic], used: set[str], journal: Journal) -> None:
    for warning in own.warnings():
        journal.warn(f"in corner {name}, {warning}")
    if not used & own.names():
        raise InputError(f"corner {name} has none of the design's cells: {some([str(path) for path in own.paths])}")
    if lacking := sorted((used & logic.keys()) - own.names()):
        journal.warn(f"corner {name} has no {some(lacking)}, so those are timed there as --lib has them")


def _check_supplies(dies: Sequence[Layout]) -> None:
    for use in SUPPLY_USES:
        top, bottom = (supply_net(die, use) for die in dies)
        if top != bottom and all(die.wired().any() for die in dies):
            raise InputError(
                f"the top die runs on {top} and the bottom die on {bottom}, and or3d "
                "can feed the top die only the bottom die's supply"
            )


def _check_rules(path: Path, library: Library, platform: Platform) -> None:
    """OpenRCX reads them only after the hours of routing, and crashes on bad ones."""
    text = read_text(path)
    layers = re.search(r"(?m)^LayerCount (\d+)", text)
    if not (layers and re.search(r"(?m)^END DensityModel", text)):
        raise InputError(
            f"{path} is not a whole file of OpenRCX's rules: give the platform's rcx_patterns.rules with --rcx-rules"
        )
    highest = library.layers.get(platform.routing.max_layer)
    if highest and int(layers[1]) < highest.level:
        raise InputError(
            f"{path} has {layers[1]} layers, and wires go up to {highest.name}: "
            "give this technology's rules with --rcx-rules"
        )
