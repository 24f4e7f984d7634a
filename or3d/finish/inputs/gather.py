"""Everything that finishing needs besides the dies, gathered and checked before any work."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from or3d.design.fold.layout import Layout, Library
from or3d.design.fold.metal.bonding import Bonding
from or3d.design.fold.metal.power import PowerGrid, power_grid
from or3d.design.fold.unlike.joined import marked
from or3d.design.fold.unlike.libraries import unshifted
from or3d.design.fold.unlike.twins import DescribedLibrary
from or3d.errors import InputError, some
from or3d.finish.inputs.cells import Tie, choose_cells, matching
from or3d.finish.inputs.masks import find_masks, gds_of_die
from or3d.finish.inputs.placed import bond_faults
from or3d.finish.inputs.request import Files, Margins, Request
from or3d.finish.inputs.supplies import check_supply_nets, supply_voltage
from or3d.finish.inputs.survey import survey
from or3d.finish.inputs.technology import DieTechnology, joined
from or3d.formats.liberty import Liberty
from or3d.formats.platform import Platform
from or3d.formats.text import read_text
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.model.stage.journal import Journal
from or3d.runtime.child import Child
from or3d.settings import Settings
from or3d.signoff.tapeout.exports.cdl import find_cdl
from or3d.timing.sdc.binding import BoundConstraints
from or3d.timing.sta.corners.libraries import StackCorner, needing_aliases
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
    def has_joined_library(self) -> bool:
        """Whether the circuit is of the joined library."""
        return self.platform.has_unlike_dies and not self.settings.one_die

    @cached_property
    def common(self) -> DieTechnology:
        """For the steps that see both dies as one circuit."""
        return joined(*self.dies) if self.has_joined_library else self.dies[BOTTOM]

    def ties_on(self, tier: int) -> dict[str, Tie]:
        ties = self.dies[tier].ties
        if tier == BOTTOM or not self.has_joined_library:
            return ties
        return {use: tie._replace(master=marked(tie.master)) for use, tie in ties.items()}

    def volts(self, of_corner: float | None) -> list[float]:
        """By tier. A corner has one voltage, so it counts only if the dies have one supply."""
        return [(self.platform.bond.level_shift is None and of_corner) or die.voltage for die in self.dies]

    def on_one_die(self) -> "FinishInputs":
        """For a design that has only the bottom die's technology."""
        if not self.has_joined_library:
            return self
        settings, below = self.settings.for_one_die(), self.dies[BOTTOM]
        return replace(self, platform=self.platform.on_one_die(), dies=(below, below), settings=settings)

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
        """By the names that their own libraries give them."""
        return sorted({name for die in self.dies for name in die.barred})


def gather(
    files: Files,
    placed: Path,
    dies: Sequence[Layout],
    bonding: Bonding,
    libraries: Sequence[Library],
    platform: Platform,
    request: Request,
    settings: Settings,
    journal: Journal,
) -> FinishInputs:
    """`dies` and `libraries` are by tier, and are those of the result in `placed`."""
    for pattern in (each for each in request.dont_use if not any(matching(own, [each]) for own in libraries)):
        journal.warn(f"--dont-use {pattern} matches no cell of the library")
    gathering = _Gathering(files, placed, libraries, platform, request, journal)
    if platform.has_unlike_dies and not settings.one_die:
        top, bottom = (gathering.technology(tier, [dies[tier]]) for tier in (TOP, BOTTOM))
        if fault := unshifted(platform, [top.voltage, bottom.voltage]):
            raise InputError(fault)
    else:
        bottom = gathering.technology(BOTTOM, dies)
        top = replace(bottom, grid=power_grid(platform.of_die(TOP), TOP, bottom.library, journal))
    check_supply_nets(dies)
    check_corners(files.timing, _wired(dies), journal)
    faults = bond_faults(bonding, libraries[BOTTOM], platform.of_die(BOTTOM), journal)
    patterns = [*platform.library.dont_use, *request.dont_use]
    return FinishInputs(
        files.timing, platform, (top, bottom), patterns, settings, request.keep_placement, request.margins, faults
    )


class _Gathering(NamedTuple):
    files: Files
    placed: Path
    libraries: Sequence[Library]
    platform: Platform
    request: Request
    journal: Journal

    def technology(self, tier: int, dies: Sequence[Layout]) -> DieTechnology:
        """The technology of one tier. It is checked for the cells of `dies`, which are both if they are alike."""
        request, journal, library, table = self.request, self.journal, self.libraries[tier], self.platform.dies[tier]
        platform, database = self.platform.of_die(tier), self.placed.absolute() / f"{TIER_NAMES[tier]}.odb"
        check_rules(self.files.rcx_rules[tier], library, platform)
        if table.tech_lef and not table.rcx_rules:
            journal.warn(
                f"the {TIER_NAMES[tier]} die has its own technology, but is extracted with the input's rules: "
                f"name its own in the platform's {TIER_NAMES[tier]}.rcx_rules"
            )
        patterns = [*platform.library.dont_use, *request.dont_use]
        described = DescribedLibrary(library, liberty := Liberty([*table.lib, *self.files.timing.liberty]), patterns)
        logic, wired = described.logic, _wired(dies)
        if missing := sorted(name for name in wired - logic.keys() if not library.masters[name].is_diode):
            where = f"in the platform's {TIER_NAMES[tier]}.lib" if table.is_own else "with --lib"
            raise InputError(f"no Liberty file has {some(missing)}: give each file {where}")
        voltage = supply_voltage(dies, library, liberty, journal)
        taps = {master.name for die in dies for master in die.masters} - wired
        if platform.taps.distance and not any(library.masters[name].in_rows for name in taps & library.masters.keys()):
            journal.warn(_without_taps(platform, TIER_NAMES[tier] if len(dies) == 1 else None))
        masks_wanted = gds_of_die(request.gds, platform, table, TIER_NAMES[tier], journal)
        with Child(f"reading {database}", InputError) as child:
            found = child.call(survey, database, ["density_fill"] if masks_wanted.fill_rules else [])
        named = request.cells.without_those_of(self.libraries[1 - tier], library)
        cells = choose_cells(library, logic, named, platform.library, patterns, taps, found.implants.of_master)
        diode = next((name for name in cells.diodes if name in found.diodes), None)
        if named.diode and not diode:
            raise InputError(f"--diode {named.diode}: its LEF gives it no ANTENNADIFFAREA, so it drains no charge")
        fillers = cells.fillers
        if masks := find_masks(masks_wanted, platform, library):
            fillers = [name for name in fillers if name not in masks.lacking]
            narrowest = sorted(cells.fillers, key=lambda name: (library.masters[name].width, name not in fillers))[:1]
            added = [*narrowest, *(tie.master.name for tie in cells.ties.values()), *filter(None, [diode])]
            masks.require([*(master.name for die in dies for master in die.masters), *added])
        if not fillers:
            journal.warn("the library seems to have no filler, so the rows are not filled: name one with --filler")
        special = (name for name, own in logic.items() if own.special)
        barred = {*matching(library, patterns), *special, *(masks.lacking if masks else ())} & logic.keys()
        own_cdl = [*table.cdl, *(() if table.platform else request.cdl)]  # the option is for the input's technology
        return DieTechnology(
            database=database,
            library=library,
            described=described,
            logic=logic,
            barred=frozenset(barred),
            ties=cells.ties,
            fillers=fillers,
            diode=diode,
            implants=found.implants,
            routing=platform.routing,
            lef_rc=found.lef_rc,
            grid=power_grid(platform, tier, library, journal),
            voltage=voltage,
            rcx_rules=self.files.rcx_rules[tier],
            masks=masks,
            cdl=find_cdl(own_cdl, platform.cdl(), [library.masters[name] for name in sorted(wired)]),
        )


def _without_taps(platform: Platform, side: str | None) -> str:
    """`side` is None for both dies."""
    keys = f"{side}.tap" if side else "top.tap and bottom.tap"
    return (
        f"{f'the {side} die has' if side else 'the rows have'} no well taps, though platform {platform.name} has one "
        f"every {platform.taps.distance:g} µm. Before a tape-out, place the design again from an input that has taps, "
        f"or with their cell named in the platform's {keys}"
    )


def _wired(dies: Sequence[Layout]) -> set[str]:
    return {die.masters[master].name for die in dies for master in set(die.instances.master[die.wired()].tolist())}


def check_corners(timing: TimingInputs, used: set[str], journal: Journal) -> None:
    """`used` are the design's cells, by the names that their own libraries give them."""
    if not timing.corners:
        return
    nominal = timing.by_die.before(StackCorner(timing.liberty, timing.liberty)).libraries()
    shared, timed = needing_aliases([nominal]), used & nominal[0].names()
    for name, paths in timing.corners.items():
        own = Liberty(paths)
        if found := sorted(shared & own.names()):  # a corner's files serve both dies
            raise InputError(
                f"corner {name} has {some(found)}, and each die has a cell of its own by that name: leave out "
                "--corner, or give one die's cells other names"
            )
        for warning in own.warnings():
            journal.warn(f"in corner {name}, {warning}")
        if not used & own.names():
            raise InputError(f"corner {name} has none of the design's cells: {some([str(path) for path in paths])}")
        if lacking := sorted(timed - own.names()):
            whose = "--lib or the die's own files have" if any(timing.by_die) else "--lib has"
            journal.warn(f"corner {name} has no {some(lacking)}, so those are timed there as {whose} them")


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
