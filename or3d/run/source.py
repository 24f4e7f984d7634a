"""A design that comes through OpenDB, from reading it to writing its two dies. OpenROAD works in child processes."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from or3d.design.fold import outline, taps
from or3d.design.fold.assemble import Assembler
from or3d.design.fold.layout import PAD_MASTERS, SUPPLY_USES, Layout, Library
from or3d.design.fold.metal.array import with_dummies
from or3d.design.fold.metal.bonding import LEAST_SHARE, site_share
from or3d.design.fold.metal.faces import check_stripes
from or3d.design.fold.metal.landing import dummy_masters, pad_masters
from or3d.design.fold.metal.pads import lost_pitch
from or3d.design.fold.metal.power import pdn_script
from or3d.design.fold.steps.choices import Choices
from or3d.design.fold.steps.folding import fold_design
from or3d.design.fold.technology import with_settings
from or3d.design.fold.way_in.pads import with_ports_on_pads
from or3d.design.opendb import files
from or3d.design.opendb.die import DieWriter
from or3d.design.opendb.read import InputDesign
from or3d.errors import InputError, InternalError
from or3d.formats.platform import PLACED_FILE, Platform, load_platform, platform_text
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.stage.journal import Journal
from or3d.run.supply_demand import sites_are_scarce, supply_pairs
from or3d.runtime import resources
from or3d.runtime.child import Child
from or3d.runtime.disk import scratch_folder
from or3d.runtime.remote import Host, Remote, die_hosts
from or3d.settings import Settings
from or3d.signoff import global_routes
from or3d.signoff.handoff.stack import check_and_hand_off
from or3d.signoff.verify import reference
from or3d.signoff.verify.result import HBT_LEF, verify
from or3d.timing.placement import PlacementTimer

if TYPE_CHECKING:
    from or3d.timing.weights import Timing

#: What `OpenDbSource.write` makes.
FILES = (
    *(f"{side}.{suffix}" for side in TIER_NAMES for suffix in ("odb", "def", "pdn.tcl")),
    *(HBT_LEF, reference.FILE, PLACED_FILE),
)


class OpenDbSource:
    """Reading starts at once and goes on in the background until the first call of `problem`."""

    def __init__(self, path: Path, settings: Settings, journal: Journal) -> None:
        files.kind_of(path)
        self.path, self.settings, self.journal = path, settings, journal
        # A faulty platform is refused before OpenROAD starts.
        self._named = load_platform(settings.platform) if settings.platform else None
        for die, side in zip(self._named.dies, TIER_NAMES, strict=True) if self._named else ():
            if die.platform and not die.tech_lef and not (settings.one_die and side == "top"):
                raise InputError(
                    f"the LEF files of platform {die.platform}, for the {side} die, are not found: set FLOW_HOME to "
                    f"an ORFS checkout that has them, or name them in {side}.lef"
                )
        self._units: int | None = None  # the input's, once it is read
        self._layer_rc: dict[int, dict[str, tuple[float, float]]] = {}  # by tier, of a die with LEF files of its own
        self.outline_is_fixed = settings.fixes_outline
        self._children = ExitStack()
        self._writers: list[Remote[DieWriter]] = []  # by tier
        self._writing = self._children.enter_context(ExitStack())
        self._assembler: Assembler | None = None
        self._supply_pairs: int | None = None  # found when it is first needed
        self._reader = self._children.enter_context(Child(f"reading {path}", InputError))
        self._design = Remote(self._reader, InputDesign, path, settings)
        self._reading = self._design.submit(InputDesign.read)
        try:
            self._timing = self._children.enter_context(PlacementTimer(path, settings, lambda: self.platform, journal))
        except BaseException:
            self._children.close()
            raise

    def __enter__(self) -> "OpenDbSource":
        return self

    def __exit__(self, *_: object) -> None:
        self._children.close()

    @cached_property
    def platform(self) -> Platform:
        """It may depend on the design's technology, so this waits for the reading."""
        return with_settings(self._input[2], self.settings)

    def platform_with_taps(self) -> Platform:
        """With the taps that the input shows."""
        layout, library, platform = self._input
        site = outline.row_site(layout.floorplan, library)
        return taps.with_taps_of(platform, taps.survey(layout, site).cells, library, site)

    def problem(self, grow: float = 1.0, channels: bool = True) -> Problem:
        """The folded design, with `grow` times half the 2D core's area. Later calls refer to the last one made."""
        stack = fold_design(self._choices, grow, channels)
        if not self.settings.one_die:
            grids, pads = [plan.power for plan in stack.plans], [each.layers.pad for each in stack.bonding.landings]
            check_stripes(grids, stack.problem.cores, pads, self.platform.name, stack.plans[BOTTOM].library.units(1))
        if sites_are_scarce(stack):
            if self._supply_pairs is None:
                self._supply_pairs = supply_pairs(self.path, self.settings, self.platform, stack)
            if 2 * self._supply_pairs > len(stack.bonding.supply_sites):
                stack = fold_design(self._choices, grow, channels, self._supply_pairs)
        is_first_stack = not (self._assembler or self.settings.one_die)
        if is_first_stack and LEAST_SHARE <= site_share(stack.problem.bond) < 1:  # less gets a warning
            self.journal.info(lost_pitch(stack.problem.bond, stack.plans[BOTTOM].library.units_per_micron))
        self._assembler = Assembler(stack)
        return stack.problem

    def timing(self) -> "Timing | None":
        return self._timing.timing(self._assembling.stack, self._choices.cells, self._layer_rc)

    @property
    def growth(self) -> float:
        return self._assembling.stack.growth

    @property
    def fill(self) -> float:
        return self._assembling.stack.fill

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._assembling.stack.warnings

    def conform(self, placement: Placement) -> Placement:
        return placement if self.settings.cell_padding else self._assembling.without_gaps(placement)

    def write(self, placement: Placement, folder: Path) -> list[str]:
        """Write `FILES`, and return what OpenROAD's check_placement finds wrong."""
        stack, handles = self._assembling.stack, []
        if not self._writers:
            self._start_dies(stack.problem.netlist.cells)
        for tier, (writer, layout) in enumerate(zip(self._writers, self._assembling.dies(placement), strict=True)):
            plan, side, landings = stack.plans[tier], TIER_NAMES[tier], stack.bonding.landings
            # The other die's pad may be on layers that this technology lacks.
            own = pad_masters(landings)[tier], dummy_masters(landings)[tier]
            pads = own if any(die.tech_lef for die in self.platform.dies) else PAD_MASTERS
            writer = writer.saying(f"writing the {side} die")
            layout = with_dummies(layout, stack.problem.bond, stack.problem.outline)
            handles.append(writer.submit(DieWriter.write, layout, stack.hbt_lef, folder.absolute() / side, pads))
            if plan.power.rails or plan.power.stripes:
                rules = plan.library, stack.problem.cores[tier], landings[tier].layers.pad, stack.bonding.supply_sites
                (folder / f"{side}.pdn.tcl").write_text(pdn_script(plan.power, layout, *rules), encoding="utf-8")
        del layout
        resources.release()
        (folder / HBT_LEF).write_text(stack.hbt_lef)
        if self._named:
            (folder / PLACED_FILE).write_text(platform_text(self._named), encoding="utf-8")
        reference.save(stack, stack.hbt_lef, folder / reference.FILE)
        failures = [
            f"check_placement fails on the {side} die: {fault}"
            for side, handle in zip(TIER_NAMES, handles, strict=True)
            for fault in handle.result()
        ]
        if spacing := next((failure for failure in failures if "CELLEDGESPACINGTABLE" in failure), None):
            unread = files.kind_of(self.path) == "odb" and not self.settings.lef
            remedy = "an .odb does not tell its edge-spacing rules, so give its LEF files with --lef too"
            raise InputError(f"{spacing}: {remedy if unread else 'give a wider --macro-halo or --cell-padding'}")
        return failures

    def overflow(self, placement: Placement) -> int:
        """Of both dies, by the global router."""
        with scratch_folder() as folder:
            self.write(self.conform(placement), folder)
            dies = [folder / f"{side}.odb" for side in TIER_NAMES]
            routed = global_routes.route(dies, self.platform, None, resources.cores(self.settings.threads))
        return sum(each.total.overflow for each in routed)

    def hand_off(self, folder: Path) -> list[str]:
        """Do what `or3d check` does to what `write` made, and return the violations. If none, write the hand-off."""
        try:
            if self.settings.no_handoff:
                return verify(folder, self.hosts).violations
            return check_and_hand_off(folder, self.platform, self.journal, verify, self.hosts)
        finally:
            self._writing.close()
            self._writers = []

    @property
    def hosts(self) -> list[Host]:
        return [writer.host for writer in self._writers]

    @property
    def _assembling(self) -> Assembler:
        if self._assembler is None:
            raise InternalError("a placement was given before the design was folded")
        return self._assembler

    @cached_property
    def _choices(self) -> Choices:
        layout, library = self._read()
        self._units = library.units_per_micron
        self._start_dies(len(layout.instances.names))
        libraries = [library, library]
        for tier in (TOP, BOTTOM):
            if self.platform.dies[tier].is_own:
                writer = self._writers[tier].saying(f"reading the {TIER_NAMES[tier]} die's library", InputError)
                reading = writer.submit(DieWriter.library)
                try:
                    libraries[tier], self._layer_rc[tier] = reading.result()
                except InputError as error:
                    raise InputError(files.explained(str(error), reading.log(), self.path)) from None
        return Choices(layout, library, libraries, self.platform, self.settings, self.journal)

    @cached_property
    def _input(self) -> tuple[Layout, Library, Platform]:
        try:
            found: tuple[Layout, Library, Platform] = self._reading.result()
        except InputError as error:
            raise InputError(files.explained(str(error), self._reader.log(), self.path)) from None
        del self._reading  # it holds the design once more, pickled
        return found

    def _read(self) -> tuple[Layout, Library]:
        with self._reader:
            (layout, library, _), platform = self._input, self.platform
            if platform.folders and not self.settings.platform:
                self.journal.info(f"the technology is that of platform {platform.name}")
            for warning in layout.warnings:
                self.journal.warn(warning)
            layout = with_ports_on_pads(layout, library)
            if unplaced := sum(not (port.shapes or port.use in SUPPLY_USES) for port in layout.ports):
                self.journal.info(f"{unplaced:,} IO pins have no place, so OpenROAD places them near their cells")
                try:
                    found = zip(layout.ports, self._design.call(InputDesign.placed_ports), strict=True)
                    layout = replace(layout, ports=[own if own.shapes else new for own, new in found])
                except InputError:
                    self.journal.info("OpenROAD cannot place the IO pins, so they are spread round the edge")
        del self._input  # the folded design takes its place
        return layout, library

    def _start_dies(self, instances: int) -> None:
        """Each die's process loads its library while the stages run."""
        hosts = self._writing.enter_context(die_hosts("writing a die", instances))
        self._writers = [
            Remote(host, DieWriter, self.path, self.settings, own, self._units)
            for host, own in zip(hosts, self.platform.dies, strict=True)
        ]
        for writer in self._writers:
            writer.submit(DieWriter.ready)
