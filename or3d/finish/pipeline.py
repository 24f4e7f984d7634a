"""The steps of finishing, in order. A stack and the designs that it is compared with all go through these."""

import json
from collections.abc import Callable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.design.fold.layout import Layout
from or3d.errors import InternalError
from or3d.finish.circuit.chip import Chip, save_chip
from or3d.finish.circuit.constants import warn_of_crossing_constants, with_local_ties
from or3d.finish.circuit.naming import with_safe_names
from or3d.finish.circuit.refit import refit
from or3d.finish.circuit.ties import with_tie_cells
from or3d.finish.circuit.tracks import tracked
from or3d.finish.inputs.gather import FinishInputs
from or3d.finish.optimiser import NotApplicable, Optimiser
from or3d.finish.power.dies import check_grids, write_powered
from or3d.finish.repair.resizer import Resizer
from or3d.finish.routing import routers
from or3d.finish.routing.room import HOPELESS, HOPELESS_AS_PLACED, RoutingRoom
from or3d.finish.steps import Steps
from or3d.finish.synthesis.plan import PhysicalSynthesis, first_draft
from or3d.finish.synthesis.thresholds import with_wide_islands
from or3d.finish.timer import ChipTimer
from or3d.formats.results.designs import SHORT_NAMES, STACK
from or3d.model.check import violations
from or3d.model.netlist import TOP
from or3d.model.stage.journal import Journal
from or3d.placer.tracks.picture import Picture, more_area, picture
from or3d.settings import Settings
from or3d.signoff.verify.equivalence import differences
from or3d.signoff.verify.protected import with_protected
from or3d.timing.session import TimingSession
from or3d.timing.sta.untimed import tell

POWERED, RECORD = "powered", "record.json"
#: What the record of a repaired chip holds that a repair after routing does not change.
NOTES = "supply_hbts", "optimiser", "room", "fullest_cut"


class FinishJob(NamedTuple):
    """One design to be finished."""

    name: str  # 3d, 2d or one_die
    sides: Mapping[int, str]  # by tier, the die with the ports first
    start: Callable[[], Chip]  # not called if an earlier run has repaired the chip
    steps: Steps
    describe: Callable[[Chip], dict[str, Any]]  # what to keep of the repaired chip, besides its figures
    inputs: FinishInputs
    session: TimingSession

    @property
    def label(self) -> str:
        """What follows the name of each of its stages."""
        return "" if self.name == STACK else f" {SHORT_NAMES[self.name]}"

    def placed(self) -> Chip:
        """What `start` gives, without the dont-touch marks that the SDC takes off."""
        chip = self.start()
        before, after = chip.layout, self.inputs.constraints.released(chip.layout)
        marks = [
            np.count_nonzero(each.instances.dont_touch) + np.count_nonzero(each.nets.dont_touch)
            for each in (before, after)
        ]
        return chip if marks[0] == marks[1] else chip.with_layout(after)

    def route(self, sources: Mapping[str, Path], steps: Steps, record: Mapping[str, Any], journal: Journal) -> None:
        """`sources` are the dies' databases, by side."""
        diodes = {side: self.inputs.dies[tier].diode for tier, side in self.sides.items()}
        routers.route(sources, steps, diodes, self.inputs.threads, room_of(record), self.label, journal)


def room_of(record: Mapping[str, Any]) -> RoutingRoom:
    return RoutingRoom(*record["room"])


def powered(job: FinishJob, journal: Journal) -> dict[str, Any]:
    """Do the steps that are left before routing. Returns the record of the repaired chip."""
    steps = job.steps
    if steps.has(POWERED):
        journal.info(f"going on from an earlier run, which has clocked, repaired and powered the{job.label} design")
    else:
        with steps.making(POWERED) as folder:
            _up_to_power(job, folder, journal)
    record: dict[str, Any] = json.loads((steps[POWERED] / RECORD).read_text())
    for warning in record["warnings"]:
        journal.warn(warning)
    room_of(record).require_cut(record["fullest_cut"], HOPELESS)
    return record


def route(job: FinishJob, record: Mapping[str, Any], journal: Journal) -> None:
    job.route({side: job.steps[POWERED] / f"{side}.odb" for side in job.sides.values()}, job.steps, record, journal)


def _room(chip: Chip, tracks: Picture, settings: Settings) -> RoutingRoom:
    (x0, y0, x1, y1), micron = chip.problem.outline, chip.problem.units_per_micron or 1
    left, lower, right, upper = chip.problem.outlines[TOP]
    return RoutingRoom(
        top_share=(right - left) * (upper - lower) / ((x1 - x0) * (y1 - y0)),
        width_um=(x1 - x0) / micron,
        height_um=(y1 - y0) / micron,
        dies=len(chip.empty_dies.tiers),
        density=chip.problem.density,
        growth=more_area(tracks.need),
        was_least=settings.finds_area,
        refuses="congestion" not in settings.skip,
    )


def _up_to_power(job: FinishJob, folder: Path, journal: Journal) -> None:
    placed, inputs = job.placed(), job.inputs
    with journal.stage(f"repair{job.label}"):
        chip = refit(placed, with_tie_cells(with_protected(placed.layout, inputs.common.logic), inputs.common.ties))
        chip = with_local_ties(chip, inputs)
        timer = ChipTimer(job.session, placed, inputs, journal)
        tell(timer.require_finishable(chip), journal)
        tracks = picture(tracked(chip, inputs.grids), chip.placement).pooled()
        _room(chip, tracks, inputs.settings).require_cut(tracks.across, HOPELESS_AS_PLACED)
        check_grids(chip, inputs, journal)
        timer.expect_neighbours(float(tracks.mean.max()))
    chip, optimiser = _optimised(chip, timer, job.label, journal)
    with journal.stage(f"hold{job.label}"):
        chip = with_local_ties(Resizer(timer, journal).with_hold_met(chip), inputs)
        if inputs.common.implants.has_rules:
            chip = with_wide_islands(first_draft(chip, timer), inputs.common.implants).chip.tidied()
        chip = named_safely(job, placed, chip)
        warn_of_crossing_constants(chip, inputs.common.logic, journal)
        demand = timer.demand(chip)
        timer.require_constraints(chip)
        if job.name == STACK and not inputs.platform.has_unlike_dies and not job.session.binds_alike(chip.layout):
            journal.warn(
                f"in joined.v, {inputs.timing.sdc.name} would find other cells or nets than it does in the input. "
                "The sign-off keeps to the input's: time joined.v with joined.sdc"
            )
        timer.release()
    with journal.stage(f"power{job.label}"):
        paths = {tier: folder / f"{side}.odb" for tier, side in job.sides.items()}
        supply_hbts, tracks = write_powered(chip, paths, demand, inputs, journal)
        notes = dict(
            zip(NOTES, (supply_hbts, optimiser, _room(chip, tracks, inputs.settings), tracks.across), strict=True)
        )
        save_repaired(job, placed, chip, notes, folder, journal)


def _optimised(chip: Chip, timer: ChipTimer, label: str, journal: Journal) -> tuple[Chip, str]:
    """By physical synthesis, or by OpenROAD's optimiser if the placement is to be kept or synthesis cannot be done.

    Also returns the name of the one that did it.
    """
    resizer = Resizer(timer, journal, label)
    optimiser: Optimiser = resizer if timer.inputs.keep_placement else PhysicalSynthesis(timer, journal, label)
    try:
        chip = optimiser.optimise(chip)
    except NotApplicable as reason:
        journal.warn(str(reason))
        chip = (optimiser := resizer).optimise(chip)
    if optimiser is not resizer:
        with journal.stage(f"timing{label}"):
            chip = resizer.within_limits(with_local_ties(chip, timer.inputs))
    return chip, optimiser.name


def named_safely(job: FinishJob, known: Chip, chip: Chip) -> Chip:
    """No cell or net that the `known` chip lacks has a name that a pattern of the SDC finds."""
    return with_safe_names(chip, known.layout, job.inputs.constraints.patterns)


def save_repaired(
    job: FinishJob, placed: Chip, chip: Chip, notes: Mapping[str, Any], folder: Path, journal: Journal
) -> None:
    """Prove the repaired chip, and write it and its record. `notes` has the NOTES."""
    technology = job.inputs.common
    faults = chain(violations(chip.problem, chip.placement), differences(placed.layout, chip.layout, technology.logic))
    if fault := next(faults, None):
        raise InternalError(f"the repair went wrong, so nothing was written: {fault}")
    save_chip(chip, folder)
    figures = _changes(placed.layout, chip.layout, technology.library.units_per_micron)
    figures["silicon_um2"] = room_of(notes).silicon_um2
    if len(job.sides) > 1:
        figures |= {"hbts": int(chip.placement.cut(chip.netlist).sum()), "supply_hbts": notes["supply_hbts"]}
    (folder / RECORD).write_text(
        json.dumps({**notes, "figures": figures, "warnings": journal.warnings, **job.describe(chip)})
    )


def _changes(before: Layout, after: Layout, units_per_micron: int) -> dict[str, float]:
    old, new = (
        {
            name: each.masters[master].name
            for name, master in zip(each.instances.names, each.instances.master.tolist(), strict=True)
        }
        for each in (before, after)
    )
    areas = np.array([master.width * master.height for master in after.masters])[after.instances.master]
    return {
        "cells_added": len(new.keys() - old.keys()),
        "cells_removed": len(old.keys() - new.keys()),
        "cells_resized": sum(old.get(name, master) != master for name, master in new.items()),
        "cell_area_um2": round(float(areas[after.wired()].sum()) / units_per_micron**2, 2),
    }
