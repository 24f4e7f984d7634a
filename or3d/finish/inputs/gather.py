"""Everything that finishing needs besides the dies, gathered and checked before any work."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from or3d.design.fold.layout import Layout, Library
from or3d.design.fold.metal.bonding import Bonding
from or3d.design.fold.metal.power import PowerGrid, power_grid
from or3d.errors import InputError, some
from or3d.finish.inputs.cells import choose_cells, matching
from or3d.finish.inputs.masks import find_masks
from or3d.finish.inputs.placed import bond_faults
from or3d.finish.inputs.request import Files, Margins, Request
from or3d.finish.inputs.supplies import supply_voltage
from or3d.finish.inputs.survey import survey
from or3d.finish.inputs.technology import DieTechnology
from or3d.formats.liberty import CellLogic, Liberty
from or3d.formats.liberty.delay_cells import with_delay_cells
from or3d.formats.platform import Platform
from or3d.formats.text import read_text
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.stage.journal import Journal
from or3d.runtime.child import Child
from or3d.settings import Settings
from or3d.timing.sdc.binding import BoundConstraints
from or3d.timing.sta.opensta import TimingInputs


@dataclass(frozen=True)
class FinishInputs:
    timing: TimingInputs
    platform: Platform
    dies: tuple[DieTechnology, DieTechnology]  # by tier
    dont_use: list[str]  # patterns
    settings: Settings  # those of the placed result, as overridden
    keep_placement: bool  # cells move only to make room
    margins: Margins
    faults: list[str]  # those that are known before any work. The result is written all the same.

    @property
    def common(self) -> DieTechnology:
        """For the steps that see both dies as one circuit. They are why the dies must have one library."""
        return self.dies[BOTTOM]

    @property
    def constraints(self) -> BoundConstraints:
        """Once the timing session has bound them."""
        assert self.timing.bound
        return self.timing.bound

    @property
    def grids(self) -> dict[int, PowerGrid]:
        """By tier, as the platform has them."""
        return {tier: die.grid for tier, die in enumerate(self.dies)}

    @property
    def threads(self) -> int:
        return self.settings.threads

    @cached_property
    def not_for_repairs(self) -> list[str]:
        """The names of the cells that no repair may bring in, besides those of Liberty's and the SDC's dont-use."""
        die = self.common
        special = (name for name, own in die.logic.items() if own.special)
        without_gds = die.masks.lacking if die.masks else ()
        return sorted({*matching(die.library, self.dont_use), *special, *without_gds} & die.logic.keys())


def gather(
    files: Files,
    database: Path,
    dies: Sequence[Layout],
    bonding: Bonding,
    library: Library,
    platform: Platform,
    request: Request,
    settings: Settings,
    journal: Journal,
) -> FinishInputs:
    """`database` is the .odb of one of the `dies`."""
    check_rules(files.rcx_rules, library, platform)
    liberty = Liberty(files.timing.liberty)
    logic = with_delay_cells(liberty.logic(library.masters.keys()), liberty)
    wired = {die.masters[master].name for die in dies for master in set(die.instances.master[die.wired()].tolist())}
    if missing := sorted(name for name in wired - logic.keys() if not library.masters[name].is_diode):
        raise InputError(f"no Liberty file has {some(missing)}: give each file with --lib")
    voltage = supply_voltage(dies, library, liberty, journal)
    for name, own in files.timing.corners.items():
        check_corner(name, Liberty(own), logic, wired, journal)
    patterns = [*platform.library.dont_use, *request.dont_use]
    taps = {master.name for die in dies for master in die.masters} - wired
    for pattern in (each for each in request.dont_use if not matching(library, [each])):
        journal.warn(f"--dont-use {pattern} matches no cell of the library")
    with Child(f"reading {database}", InputError) as child:
        found = child.call(survey, database, ["density_fill"] if request.gds.fill_rules else [])
    cells = choose_cells(library, logic, request.cells, platform.library, patterns, taps, found.implants.of_master)
    diode = next((name for name in cells.diodes if name in found.diodes), None)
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
    top, bottom = (
        DieTechnology(
            database=database,
            library=library,
            logic=logic,
            ties=cells.ties,
            fillers=fillers,
            diode=diode,
            implants=found.implants,
            routing=platform.routing,
            lef_rc=found.lef_rc,
            grid=power_grid(platform, tier, library, journal),
            voltage=voltage,
            rcx_rules=files.rcx_rules,
            masks=masks,
        )
        for tier in (TOP, BOTTOM)
    )
    faults = bond_faults(bonding, library, platform, journal)
    return FinishInputs(
        files.timing, platform, (top, bottom), patterns, settings, request.keep_placement, request.margins, faults
    )


def check_corner(name: str, own: Liberty, logic: Mapping[str, CellLogic], used: set[str], journal: Journal) -> None:
    for warning in own.warnings():
        journal.warn(f"in corner {name}, {warning}")
    if not used & own.names():
        raise InputError(f"corner {name} has none of the design's cells: {some([str(path) for path in own.paths])}")
    if lacking := sorted((used & logic.keys()) - own.names()):
        journal.warn(f"corner {name} has no {some(lacking)}, so those are timed there as --lib has them")


def check_rules(path: Path, library: Library, platform: Platform) -> None:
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
