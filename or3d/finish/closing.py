"""Sign a routed design off. If its extracted wires make it miss what new sizes can mend, mend that and route again."""

import json
import shutil
from pathlib import Path
from typing import Any, NamedTuple

from or3d.errors import InputError
from or3d.finish import pipeline, signoff
from or3d.finish.circuit.chip import Chip, load_chip
from or3d.finish.pipeline import POWERED, FinishJob
from or3d.finish.routing import changes, routers
from or3d.finish.signoff import SignOff
from or3d.finish.steps import Steps
from or3d.finish.synthesis.plan import first_draft
from or3d.finish.synthesis.touch_up import is_worth_routing, touched_up
from or3d.finish.timer import ChipTimer
from or3d.model.arrays import Floats
from or3d.model.stage.journal import Journal
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.runtime.remote import Remote
from or3d.timing.sta.figures import TimingFigures
from or3d.timing.sta.pins import names_of, terminals
from or3d.timing.sta.stack import StackTimer, TimedDie

#: The step under which the second routing has its own steps.
AGAIN = "again"


class Closed(NamedTuple):
    steps: Steps  # those that hold the circuit that was signed off
    record: dict[str, Any]
    signed: SignOff


def close(job: FinishJob, record: dict[str, Any], folder: Path, journal: Journal) -> Closed:
    """The better of the two routings ends up in `folder`."""
    with journal.stage(f"sign-off{job.label}"):
        first = Closed(job.steps, record, signoff.sign_off(job.sides, job.steps, folder, job.inputs))
    before = first.signed.timing.worst
    if job.inputs.keep_placement or first.signed.faults or first.signed.total.overflow or not any(_misses(before)):
        return first
    steps = Steps(job.steps[AGAIN], [], [])
    try:
        if not steps.has(POWERED):
            placed = job.start()
            with journal.stage(f"repair routed{job.label}"):
                if not _touch_up(job, placed, steps, record, folder, journal):
                    return first
        changed = [side for side in job.sides.values() if not steps.has(routers.routed(side))]
        job.route({side: steps[routers.guided(side)] / routers.DATABASE for side in changed}, steps, journal)
        with journal.stage(f"sign-off{job.label}"):
            signed = signoff.sign_off(job.sides, steps, files := steps.begin("files"), job.inputs)
    except InputError as error:
        journal.warn(f"the routed design could not be repaired, and stays as it was: {error}")
        return first
    if signed.faults or not _is_better(after := signed.timing.worst, before):
        journal.info("the repair of the routed design gained nothing, and is dropped")
        return first
    journal.info(
        f"the repair of the routed design is kept: its setup slack is {after.worst_slack_ps} ps, "
        f"and was {before.worst_slack_ps} ps"
    )
    for path in files.iterdir():
        shutil.move(path, folder / path.name)
    return Closed(steps, json.loads((steps[POWERED] / pipeline.RECORD).read_text()), signed)


def _is_better(new: TimingFigures, old: TimingFigures) -> bool:
    """The slack counts first, and then the number of pins over a limit.

    A result with more such pins is better only if it meets the clock, or comes much nearer to it.
    """
    (late, over), (was_late, was_over) = _misses(new), _misses(old)
    if over > was_over:
        return is_worth_routing(-was_late, -late, old.period_ps or 0)
    return (late, over) < (was_late, was_over)


def _misses(figures: TimingFigures) -> tuple[float, int]:
    """By how much the clock is missed, and how many pins are over a limit."""
    return -min(figures.worst_slack_ps or 0, 0), figures.slew_violations + figures.capacitance_violations


def _touch_up(
    job: FinishJob, placed: Chip, steps: Steps, record: dict[str, Any], folder: Path, journal: Journal
) -> bool:
    """Make the `steps` up to the detailed route. Returns whether a change is worth that route."""
    chip = load_chip(placed, job.steps[POWERED])
    routed = {tier: job.steps[routers.routed(side)] for tier, side in job.sides.items()}
    draft = first_draft(chip, ChipTimer(job.session, chip, job.inputs, journal))
    job.session.unload()
    with Child("reading the routed dies", InputError, slowness=SLOW) as child:
        diodes = {
            tier: child.call(changes.diode_boxes, path / routers.DATABASE, job.inputs.dies[tier].diode)
            for tier, path in routed.items()
        }
    if (new := touched_up(draft, *_extracted(job, chip, folder), diodes)) is None:
        return False
    old_dies, new_dies = chip.dies(), new.dies()
    for tier, side in job.sides.items():
        count = len(changes.changed_cells(old_dies[tier], new_dies[tier]))
        journal.info(f"cells that are sized or moved for their routed wires, on the {side} die: {count:,}")
        for step in (routers.guided(side), routers.routed(side)):
            shutil.rmtree(steps[step], ignore_errors=True)
        if not count:
            shutil.copytree(routed[tier], steps[routers.routed(side)])
        with (
            steps.making(routers.guided(side)) as guided,
            Child(f"changing the {side} die", InputError, slowness=SLOW) as child,
        ):
            shutil.copyfile(job.steps[routers.guided(side)] / routers.LOG, guided / routers.LOG)
            source, target = routed[tier] / routers.DATABASE, guided / routers.DATABASE
            child.call(changes.follow_edit, source, old_dies[tier], new_dies[tier], target)
    with steps.making(POWERED) as own:
        pipeline.save_repaired(job, placed, new, record["figures"].get("supply_hbts", 0), own, journal)
    return True


def _extracted(job: FinishJob, chip: Chip, folder: Path) -> tuple[Floats, Floats]:
    """With the wires that the sign-off extracted: each pin's slack by edge, and its net's load."""
    sides, pins = job.sides.values(), terminals(*names_of(chip.layout, chip.netlist))
    spefs = [job.steps.draft(signoff.STEP) / f"{side}.spef" for side in sides]
    with Child("timing the design", InputError, slowness=SLOW) as child:
        timer = Remote(child, StackTimer, [TimedDie(folder / f"{side}.odb") for side in sides], job.inputs.timing)
        timer.call(StackTimer.propagate_clocks)
        timer.call(StackTimer.wire, spefs, job.inputs.platform.bond)
        return timer.call(StackTimer.slacks_and_loads, pins)
