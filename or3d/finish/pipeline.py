"""The steps of finishing, in order. A stack and the designs that it is compared with all go through these."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.errors import InternalError, NeedsRoom
from or3d.finish import routers
from or3d.finish.chip import Chip, save_chip
from or3d.finish.inputs import FinishInputs
from or3d.finish.power.dies import check_grids, write_powered
from or3d.finish.repair.rounds import Repair
from or3d.finish.steps import Steps
from or3d.fold.layout import Layout
from or3d.model.check import violations
from or3d.stage.journal import Journal
from or3d.verify.equivalence import differences

POWERED, RECORD = "powered", "record.json"


class FinishJob(NamedTuple):
    """One design to be finished."""

    name: str  # 3d, 2d or one_die
    sides: Mapping[int, str]  # by tier, the die with the ports first
    start: Callable[[], Chip]  # not called if an earlier run has repaired the chip
    steps: Steps
    describe: Callable[[Chip], dict[str, Any]]  # what to keep of the repaired chip, besides its figures

    @property
    def label(self) -> str:
        return {"2d": " 2D", "one_die": " one die"}.get(self.name, "")


def up_to_routes(job: FinishJob, inputs: FinishInputs, journal: Journal) -> dict[str, Any]:
    """Do the steps that are left before the sign-off. Returns the record of the repaired chip."""
    steps = job.steps
    if steps.has(POWERED):
        journal.info(f"going on from an earlier run, which has clocked, repaired and powered the{job.label} design")
    else:
        with steps.making(POWERED) as folder:
            _up_to_power(job, folder, inputs, journal)
    record: dict[str, Any] = json.loads((steps[POWERED] / RECORD).read_text())
    for warning in record["warnings"]:
        journal.warn(warning)
    sources = {side: steps[POWERED] / f"{side}.odb" for side in job.sides.values()}
    routers.route(sources, steps, inputs.diode, inputs.threads, job.label, journal)
    return record


def _up_to_power(job: FinishJob, folder: Path, inputs: FinishInputs, journal: Journal) -> None:
    placed = job.start()
    with Repair(placed, inputs, journal) as repair:
        with journal.stage(f"repair{job.label}"):
            repair.begin()
            check_grids(repair.chip, inputs, journal)
        if inputs.keep_placement or not _synthesise(repair, job.label, journal):
            _repair_in_place(repair, job.label, journal)
        with journal.stage(f"hold{job.label}"):
            repair.hold()
            watts, volts = repair.demand()
            repair.require_constraints()
    with journal.stage(f"power{job.label}"):
        paths = {tier: folder / f"{side}.odb" for tier, side in job.sides.items()}
        supply_hbts = write_powered(repair.chip, paths, watts, replace(inputs, voltage=volts), journal)
        save_repaired(job, placed, repair.chip, supply_hbts, folder, inputs, journal)


def save_repaired(
    job: FinishJob, placed: Chip, chip: Chip, supply_hbts: int, folder: Path, inputs: FinishInputs, journal: Journal
) -> None:
    """Prove the repaired chip, and write it and its record."""
    faults = chain(
        violations(chip.folded.problem, chip.placement), differences(placed.layout, chip.layout, inputs.logic)
    )
    if fault := next(faults, None):
        raise InternalError(f"the repair went wrong, so nothing was written: {fault}")
    save_chip(chip, folder)
    figures = _changes(placed.layout, chip.layout, inputs.library.units_per_micron)
    if len(job.sides) > 1:
        figures |= {"hbts": int(chip.placement.cut(chip.folded.problem.netlist).sum()), "supply_hbts": supply_hbts}
    (folder / RECORD).write_text(json.dumps({"figures": figures, "warnings": journal.warnings, **job.describe(chip)}))


def _synthesise(repair: Repair, label: str, journal: Journal) -> bool:
    """Whether it could be done."""
    try:
        with journal.stage(f"synthesis{label}"):
            if (draft := repair.draft()).obstacle:
                journal.warn(f"physical synthesis needs {draft.obstacle}, so the placement is kept")
                return False
            synthesis = repair.synthesis(draft)
            synthesis.with_ideal_clocks()
        with journal.stage(f"clock{label}"):
            synthesis.build_clock_trees()
        with journal.stage(f"timing{label}"):
            repair.adopt(synthesis.with_real_clocks())
    except NeedsRoom:
        journal.warn("the dies are too full for physical synthesis, so the placement is kept: give them more area")
        return False
    return True


def _repair_in_place(repair: Repair, label: str, journal: Journal) -> None:
    with journal.stage(f"repair{label}"):
        repair.limits()
    with journal.stage(f"clock{label}"):
        repair.clock()
    with journal.stage(f"timing{label}"):
        repair.setup()
        repair.power()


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
