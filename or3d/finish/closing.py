"""Sign a routed design off. If it misses hold, or what new sizes can mend, edit it and route the changes."""

import json
import shutil
from pathlib import Path
from typing import Any, NamedTuple

from or3d.errors import InputError
from or3d.finish import pipeline, signoff
from or3d.finish.circuit.chip import Chip, load_chip
from or3d.finish.circuit.variation import is_within_reach
from or3d.finish.inputs.gather import FinishInputs
from or3d.finish.pipeline import POWERED, FinishJob
from or3d.finish.routing import changes, routers
from or3d.finish.signoff import SignOff
from or3d.finish.steps import Steps
from or3d.finish.synthesis.draft import Draft
from or3d.finish.synthesis.plan import first_draft
from or3d.finish.synthesis.routed.hold import with_hold_buffers
from or3d.finish.synthesis.routed.legal import legal_on_routes
from or3d.finish.synthesis.routed.touch_up import is_worth_routing, touched_up
from or3d.finish.synthesis.thresholds import with_wide_islands
from or3d.finish.synthesis.twins import corner_tables
from or3d.finish.timer import ChipTimer
from or3d.model.arrays import Floats
from or3d.model.stage.journal import Journal
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.runtime.remote import Remote
from or3d.timing.sta.figures import TimingFigures
from or3d.timing.sta.pins import names_of, terminals
from or3d.timing.sta.stack import StackTimer, TimedDie

#: The step under which each further routing has its own steps.
AGAIN = "again"
#: Hold is repaired at most this many times, since new wires can make other paths faster.
HOLD_ROUNDS = 3


class Closed(NamedTuple):
    steps: Steps  # those that hold the circuit that was signed off
    record: dict[str, Any]
    signed: SignOff


class _Extracted(NamedTuple):
    """(pins,) with the wires that the sign-off extracted, in the worst corner."""

    slack: Floats  # by edge too
    hold_slack: Floats
    load: Floats  # of the pin's net


class _HoldRepair:
    check, slows_setup = "hold", False

    def __init__(self, inputs: FinishInputs) -> None:
        self._inputs, self._margin = inputs, max(inputs.margins.hold, 0)

    def slack(self, signed: SignOff) -> float | None:
        return signed.timing.worst.hold_slack_ps

    def lack(self, signed: SignOff) -> float:
        slack = self.slack(signed)
        return 0 if slack is None else max(self._margin - slack, 0)

    def edit(self, draft: Draft, timing: _Extracted) -> Draft | None:
        return with_hold_buffers(draft, self._margin - timing.hold_slack, corner_tables(self._inputs))

    def is_better(self, new: SignOff, old: SignOff) -> bool:
        return self.lack(new) < self.lack(old)


class _SetupRepair:
    check = "setup"

    def __init__(self, hold: _HoldRepair, signed: SignOff) -> None:
        self._hold, worst = hold, signed.timing.worst
        # With no period, no slower clock mends the miss, so it must be repaired.
        self.slows_setup = worst.period_ps is None or is_within_reach(worst.worst_slack_ps or 0, worst.period_ps)

    def figures(self, signed: SignOff) -> TimingFigures:
        return (signed.timing if self.slows_setup else signed.timing.unslowed).worst

    def slack(self, signed: SignOff) -> float | None:
        return self.figures(signed).worst_slack_ps

    def edit(self, draft: Draft, timing: _Extracted) -> Draft | None:
        return touched_up(draft, timing.slack, timing.load)

    def is_better(self, new: SignOff, old: SignOff) -> bool:
        return not self._hold.lack(new) and _is_better(self.figures(new), self.figures(old))


_Repair = _HoldRepair | _SetupRepair


def close(job: FinishJob, record: dict[str, Any], folder: Path, journal: Journal) -> Closed:
    """The best of the routings ends up in `folder`."""
    with journal.stage(f"sign-off{job.label}"):
        best = Closed(job.steps, record, signoff.sign_off(job.sides, job.steps, folder, job.inputs))
    # If the global route overflowed, the detailed router refuses the saved guides, so nothing can be routed again.
    if best.signed.die_faults or best.signed.total.overflow:
        return best
    hold = _HoldRepair(job.inputs)
    for _ in range(HOLD_ROUNDS):
        if not (hold.lack(best.signed) and (better := _repaired(job, best, hold, folder, journal))):
            break
        best = better
    setup = _SetupRepair(hold, best.signed)
    if not job.inputs.keep_placement and not hold.lack(best.signed) and any(_misses(setup.figures(best.signed))):
        return _repaired(job, best, setup, folder, journal) or best
    return best


def _repaired(job: FinishJob, old: Closed, repair: _Repair, folder: Path, journal: Journal) -> Closed | None:
    """Edit the routed design, route the changes and sign it off. If it is better, it replaces the one in `folder`."""
    steps = Steps(old.steps[AGAIN], [], [repair.check])
    try:
        if not steps.has(POWERED):
            placed = job.placed()
            with journal.stage(f"repair routed{job.label}"):
                if not _edit(job, placed, old, repair, steps, folder, journal):
                    return None
        changed = [side for side in job.sides.values() if not steps.has(routers.routed(side))]
        job.route(
            {side: steps[routers.guided(side)] / routers.DATABASE for side in changed}, steps, old.record, journal
        )
        with journal.stage(f"sign-off{job.label}"):
            signed = signoff.sign_off(job.sides, steps, files := steps.begin("files"), job.inputs)
    except InputError as error:
        journal.warn(f"the routed design could not be repaired, and stays as it was: {error}")
        return None
    new = Closed(steps, json.loads((steps[POWERED] / pipeline.RECORD).read_text()), signed)
    if signed.die_faults or len(signed.faults) > len(old.signed.faults) or not repair.is_better(signed, old.signed):
        journal.info("the repair of the routed design gained nothing, and is dropped")
        return None
    check, after, before = repair.check, repair.slack(signed), repair.slack(old.signed)
    journal.info(f"the repair of the routed design is kept: its {check} slack is {after} ps, and was {before} ps")
    for path in files.iterdir():
        shutil.move(path, folder / path.name)
    return new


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
    return -min(figures.worst_slack_ps or 0, 0), figures.violations["slew"] + figures.violations["capacitance"]


def _edit(
    job: FinishJob, placed: Chip, old: Closed, repair: _Repair, steps: Steps, folder: Path, journal: Journal
) -> bool:
    """Make the `steps` up to the detailed route. Returns whether there is a change that is worth that route."""
    chip = load_chip(placed, old.steps[POWERED])
    routed = {tier: old.steps[routers.routed(side)] for tier, side in job.sides.items()}
    draft = first_draft(chip, ChipTimer(job.session, chip, job.inputs, journal))
    job.session.unload()
    with Child("reading the routed dies", InputError, slowness=SLOW) as child:
        diodes = {
            tier: child.call(changes.diode_boxes, path / routers.DATABASE, job.inputs.dies[tier].diode)
            for tier, path in routed.items()
        }
    if (edited := repair.edit(draft, _extracted(job, chip, old.steps, folder, repair.slows_setup))) is None:
        return False
    if (implants := job.inputs.common.implants).has_rules and (legal := legal_on_routes(edited.chip, diodes)):
        edited = with_wide_islands(edited.keeping_graph(legal.placement), implants)
    if (new := legal_on_routes(edited.chip, diodes)) is None:
        return False
    new = pipeline.named_safely(job, chip, new)
    old_dies, new_dies = chip.dies(), new.dies()
    for tier, side in job.sides.items():
        count = len(changes.changed_cells(old_dies[tier], new_dies[tier]))
        journal.info(f"cells that are added, sized or moved for their routed wires, on the {side} die: {count:,}")
        for step in (routers.guided(side), routers.routed(side)):
            shutil.rmtree(steps[step], ignore_errors=True)
        with (
            steps.making(routers.guided(side)) as guided,
            Child(f"changing the {side} die", InputError, slowness=SLOW) as child,
        ):
            shutil.copyfile(old.steps[routers.guided(side)] / routers.LOG, guided / routers.LOG)
            source, target = routed[tier] / routers.DATABASE, guided / routers.DATABASE
            child.call(changes.follow_edit, source, old_dies[tier], new_dies[tier], target)
        if not count:  # it needs no new route, though its HBTs may have new names
            with steps.making(routers.routed(side)) as same:
                shutil.copytree(routed[tier], same, dirs_exist_ok=True)
                shutil.copyfile(steps[routers.guided(side)] / routers.DATABASE, same / routers.DATABASE)
    with steps.making(POWERED) as own:
        pipeline.save_repaired(job, placed, new, {key: old.record[key] for key in pipeline.NOTES}, own, journal)
    return True


def _extracted(job: FinishJob, chip: Chip, steps: Steps, folder: Path, slows_setup: bool) -> _Extracted:
    sides, pins = job.sides.values(), terminals(*names_of(chip.layout, chip.netlist))
    spefs = [steps.draft(signoff.STEP) / f"{side}.spef" for side in sides]
    with Child("timing the design", InputError, slowness=SLOW) as child:
        timer = Remote(child, StackTimer, [TimedDie(folder / f"{side}.odb") for side in sides], job.inputs.timing)
        timer.call(StackTimer.propagate_clocks)
        timer.call(StackTimer.expect_mismatch, job.inputs.timing.mismatch, len(sides), slows_setup)
        timer.call(StackTimer.wire, spefs, job.inputs.platform.bond)
        return _Extracted(*timer.call(StackTimer.slacks_and_loads, pins))
