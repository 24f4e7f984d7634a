"""Sign a routed design off. If its extracted wires make it miss what new sizes can mend, mend that and route again."""

import json
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.errors import InputError
from or3d.evaluate.joined import StackTimer, TimedDie
from or3d.finish import pipeline, routed_changes, routers, signoff
from or3d.finish.chip import Chip, load_chip
from or3d.finish.inputs import FinishInputs
from or3d.finish.pipeline import POWERED, FinishJob
from or3d.finish.repair.rounds import Repair
from or3d.finish.routed_changes import CellChange
from or3d.finish.signoff import Figures, SignOff
from or3d.finish.steps import Steps
from or3d.finish.synthesis.touch_up import WORTH_ROUTING, touched_up
from or3d.fold.layout import Layout
from or3d.model.arrays import Floats
from or3d.model.orientation import NAMES
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.runtime.remote import Remote
from or3d.stage.journal import Journal
from or3d.timing.pins import names_of, terminals

#: The step under which the second routing has its own steps.
AGAIN = "again"


class Closed(NamedTuple):
    steps: Steps  # those that hold the circuit that was signed off
    record: dict[str, Any]
    signed: SignOff


def close(job: FinishJob, record: dict[str, Any], folder: Path, inputs: FinishInputs, journal: Journal) -> Closed:
    """The better of the two routings ends up in `folder`."""
    sides = list(job.sides.values())
    with journal.stage(f"sign-off{job.label}"):
        first = Closed(job.steps, record, signoff.sign_off(sides, job.steps, folder, inputs))
    if (
        inputs.keep_placement
        or first.signed.faults
        or first.signed.figures["overflow"]
        or not any(_misses(first.signed.figures))
    ):
        return first
    steps = Steps(job.steps[AGAIN], [], [])
    try:
        if not steps.has(POWERED):
            placed = job.start()
            with journal.stage(f"repair routed{job.label}"):
                if not _touch_up(job, placed, steps, record, folder, inputs, journal):
                    return first
        changed = [side for side in sides if not steps.has(routers.routed(side))]
        sources = {side: steps[routers.guided(side)] / routers.DATABASE for side in changed}
        routers.route(sources, steps, inputs.diode, inputs.threads, job.label, journal)
        with journal.stage(f"sign-off{job.label}"):
            signed = signoff.sign_off(sides, steps, files := steps.begin("files"), inputs)
    except InputError as error:
        journal.warn(f"the routed design could not be repaired, and stays as it was: {error}")
        return first
    if signed.faults or not _is_better(signed.figures, first.signed.figures):
        journal.info("the repair of the routed design gained nothing, and is dropped")
        return first
    before, after = (each.figures["worst_slack_ps"] for each in (first.signed, signed))
    journal.info(f"the repair of the routed design is kept: its setup slack is {after} ps, and was {before} ps")
    for path in files.iterdir():
        shutil.move(path, folder / path.name)
    return Closed(steps, json.loads((steps[POWERED] / pipeline.RECORD).read_text()), signed)


def _is_better(new: Figures, old: Figures) -> bool:
    """More pins over a limit are the price only of meeting the clock, or of a large step towards it."""
    (late, over), (was_late, was_over) = _misses(new), _misses(old)
    if over > was_over:
        return late < was_late and (not late or was_late - late > WORTH_ROUTING * (old["period_ps"] or 0))
    return (late, over) < (was_late, was_over)


def _misses(figures: Figures) -> tuple[float, int]:
    """By how much the clock is missed, and how many pins are over a limit."""
    return -min(figures["worst_slack_ps"] or 0, 0), figures["slew_violations"] + figures["capacitance_violations"]


def _touch_up(
    job: FinishJob,
    placed: Chip,
    steps: Steps,
    record: dict[str, Any],
    folder: Path,
    inputs: FinishInputs,
    journal: Journal,
) -> bool:
    """Make the `steps` up to the detailed route. Returns whether a change is worth that route."""
    chip, routed = (
        load_chip(placed, job.steps[POWERED]),
        {t: job.steps[routers.routed(s)] for t, s in job.sides.items()},
    )
    with Repair(chip, inputs, journal.aside()) as repair:
        repair.open()
        draft = repair.draft()
    with Child("reading the routed dies", InputError, slowness=SLOW) as child:
        diodes = {
            tier: child.call(routed_changes.diode_boxes, path / routers.DATABASE, inputs.diode)
            for tier, path in routed.items()
        }
    if (new := touched_up(draft, *_extracted(job, chip, folder, inputs), diodes)) is None:
        return False
    for tier, side in job.sides.items():
        changes = _changes(chip, new, tier)
        journal.info(f"cells that are sized or moved for their routed wires, on the {side} die: {len(changes):,}")
        for step in (routers.guided(side), routers.routed(side)):
            shutil.rmtree(steps[step], ignore_errors=True)
        if not changes:
            shutil.copytree(routed[tier], steps[routers.routed(side)])
        with (
            steps.making(routers.guided(side)) as guided,
            Child(f"changing the {side} die", InputError, slowness=SLOW) as child,
        ):
            shutil.copyfile(job.steps[routers.guided(side)] / routers.LOG, guided / routers.LOG)
            child.call(routed_changes.change_cells, routed[tier] / routers.DATABASE, changes, guided / routers.DATABASE)
    with steps.making(POWERED) as own:
        pipeline.save_repaired(job, placed, new, record["figures"].get("supply_hbts", 0), own, inputs, journal)
    return True


def _extracted(job: FinishJob, chip: Chip, folder: Path, inputs: FinishInputs) -> tuple[Floats, Floats]:
    """With the wires that the sign-off extracted: each pin's slack by edge, and its net's load."""
    sides, pins = job.sides.values(), terminals(*names_of(chip.layout, chip.folded.problem.netlist))
    with Child("timing the design", InputError, slowness=SLOW) as child:
        timer = Remote(child, StackTimer, [TimedDie(folder / f"{side}.odb") for side in sides], inputs.timing)
        timer.call(StackTimer.propagate_clocks)
        timer.call(
            StackTimer.wire, [job.steps.draft(signoff.STEP) / f"{side}.spef" for side in sides], inputs.platform.bond
        )
        return timer.call(StackTimer.slacks_and_loads, pins)


def _changes(old: Chip, new: Chip, tier: int) -> list[CellChange]:
    before, after = _cells(old.layout), _cells(new.layout)
    here = np.flatnonzero(new.placement.tier[: len(after)] == tier).tolist()
    return [after[cell] for cell in here if after[cell] != before[cell]]


def _cells(layout: Layout) -> list[CellChange]:
    instances, nets = layout.instances, [dict[str, str]() for _ in layout.instances.names]
    for net, cell, term in zip(
        *(column[~layout.nets.is_supply[layout.pins.net]].tolist() for column in layout.pins), strict=True
    ):
        nets[cell][layout.masters[instances.master[cell]].terms[term].name] = layout.nets.names[net]
    columns = instances.names, instances.master.tolist(), instances.xy.tolist(), instances.orient.tolist(), nets
    return [
        CellChange(name, layout.masters[master].name, x, y, NAMES[orient], own)
        for name, master, (x, y), orient, own in zip(*columns, strict=True)
    ]
