"""Place one design with many seeds, settings and clocks, estimate each if asked to, and keep the best."""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from or3d.errors import InputError, InternalError, some
from or3d.finish.inputs.request import Request
from or3d.formats.results import store
from or3d.model.stage.journal import Journal
from or3d.run.sweep import clocks, runners, showing
from or3d.run.sweep.bond import bond_faults
from or3d.run.sweep.folder import (
    BEST,
    ESTIMATE,
    PLOT,
    SCRATCH,
    TRIALS,
    Record,
    move_in,
    refuse_foreign_estimate,
    resume,
    save,
)
from or3d.run.sweep.inputs import estimate_fingerprint, fingerprint
from or3d.run.sweep.plan import Values, plan, settings_for
from or3d.run.sweep.preflight import checked_clocks
from or3d.run.sweep.ranking import HPWL, PERIOD, POWER, Entry, doubts_of, estimate_of
from or3d.run.sweep.trial import Outcomes
from or3d.run.sweep.work import Trial
from or3d.settings import Settings


def sweep(
    design: Path,
    folder: Path,
    settings: Settings,
    journal: Journal,
    *,
    seeds: Sequence[int] = (),
    hbt_costs: Sequence[float] = (),
    pitches: Sequence[float] = (),
    densities: Sequence[float] = (),
    periods: Sequence[float] = (),
    request: Request | None = None,
    rank: str | None = None,
    jobs: int = 0,
    scheduler: str | None = None,
) -> Record:
    """Run every combination that `folder` does not hold yet, and return the content of sweep.json.

    An empty sequence keeps the value in `settings`. Of a pitch, half is the HBT and half is its spacing. Periods are in
    ps. Each trial is estimated if the `request` asks for anything, or if the `periods` or the `rank` need that.
    """
    if jobs < 0 or (jobs and scheduler):
        raise InputError("--jobs takes a number of local processes, and cannot be given with --scheduler")
    design, folder, request = design.absolute(), folder.absolute(), request or Request()
    settings = replace(settings.absolute(), threads=settings.threads or 1)
    axes = {"period": periods, "hbt_cost": hbt_costs, "pitch": pitches, "density": densities, "seed": seeds}
    planned = plan(settings, axes, request.compare_one_die)
    asked = _for_a_trial(request) if periods or rank in (PERIOD, POWER) or request != Request() else None
    inputs = fingerprint(design, settings), estimate_fingerprint(asked) if asked else None
    with store.locked(folder):
        record = resume(folder, design, *inputs)
        if record["format_version"] == 1:
            _find_bond_faults(folder, record, settings, journal)
        is_ranked_again = rank is not None and record.get("best") is not None and rank != record.get("rank", HPWL)
        record |= {"rank": rank or (PERIOD if asked else HPWL), "by_estimate": asked is not None}
        entries = record["trials"]
        due = {name: each for name, each in planned.items() if _is_due(entries.get(name), bool(asked), is_ranked_again)}
        if len(due) < len(planned):
            journal.info(f"{len(planned) - len(due)} of {len(planned)} trials are already done")
        trials = _trials(design, folder, settings, asked, due, entries, journal)
        save(folder, record)
        (folder / SCRATCH).mkdir(exist_ok=True)
        try:
            local = runners.locally(trials, jobs, settings.threads)
            ended = runners.on_dask(trials, scheduler, journal) if scheduler else local
            with journal.stage("sweep"), closing(ended):
                for done, (name, outcomes) in enumerate(ended, 1):
                    earlier = entries[name] if trials[name].is_placed else due[name]
                    record["trials"][name] = _keep(folder, name, earlier, outcomes, journal)
                    save(folder, record)
                    journal.step(done / len(due))
        finally:
            shutil.rmtree(folder / SCRATCH, ignore_errors=True)
        if any(entry["legal"] for entry in record["trials"].values()):
            showing.plot(folder / PLOT, record)
    _conclude(folder, record, list(planned), journal)
    return record


def _for_a_trial(request: Request) -> Request:
    """Its files are found from any working directory. A control is a trial of its own."""
    corners = {name: [path.absolute() for path in own] for name, own in request.corners.items()}
    rules = request.rcx_rules and request.rcx_rules.absolute()
    return replace(request, estimate=True, compare_one_die=False, corners=corners, rcx_rules=rules)


def _find_bond_faults(folder: Path, record: Record, settings: Settings, journal: Journal) -> None:
    """A record of version 1 does not tell them."""
    for name, entry in record["trials"].items():
        try:
            if entry["legal"] and (faults := bond_faults(folder / TRIALS / name, settings)):
                entry["bond_faults"] = faults
        except InputError as error:
            journal.warn(f"the bond of {name} was not held against its layer's rules: {error}")


def _is_due(entry: Entry | None, needs_estimate: bool, is_ranked_again: bool) -> bool:
    """What has failed is tried again, except by a command that ranks the trials in another way."""
    if entry is None or (entry["legal"] and needs_estimate and "estimate" not in entry):
        return True
    return not is_ranked_again and (not entry["legal"] or (needs_estimate and not estimate_of(entry)))


def _trials(
    design: Path,
    folder: Path,
    settings: Settings,
    request: Request | None,
    due: Mapping[str, Values],
    entries: Mapping[str, Entry],
    journal: Journal,
) -> dict[str, Trial]:
    """With a `request`, this checks the inputs and writes the constraints of each period."""
    given: clocks.Clocks = {}
    constraints: dict[float, Path] = {}
    if request and due:
        with journal.stage("read"):
            given = checked_clocks(design, settings, request)
        assert settings.sdc
        periods = sorted({values["period"] for values in due.values() if "period" in values})
        clocks.check_periods(periods, given, settings.sdc)
        constraints = {period: clocks.write_constraints(folder, settings.sdc, given, period) for period in periods}
    trials = {}
    for name, values in due.items():
        own, scale = settings_for(settings, values), 1.0
        if period := values.get("period"):
            own, scale = replace(own, sdc=constraints[period]), period / min(given.values())
        if is_placed := entries.get(name, {}).get("legal", False):
            refuse_foreign_estimate(folder, name)
        scaled = {clock: scale * each for clock, each in given.items()}
        trials[name] = Trial(design, folder / SCRATCH, folder / TRIALS / name, own, is_placed, request, scaled)
    return trials


def _keep(folder: Path, name: str, entry: Entry, outcomes: Outcomes, journal: Journal) -> Entry:
    """Move a trial's results in, and give its new entry. The journal passes each warning on once."""
    (placed, estimated), home, warnings = outcomes, folder / TRIALS / name, []
    if placed is not None:
        if "message" in placed:
            journal.warn(f"{name} failed: {placed['message']}")
            return entry | {"legal": False} | placed
        move_in(folder, placed.pop("attempt"), home)
        warnings += placed.pop("warnings")
        entry = entry | {"legal": True} | placed
    if estimated is not None:
        if "message" in estimated:
            warnings.append(f"the estimate of {name} failed: {estimated['message']}")
        else:
            move_in(folder, estimated.pop("attempt"), home / ESTIMATE)
            said = *journal.warnings, *warnings
            new = (text for text in estimated.pop("warnings") if not any(each.endswith(text) for each in said))
            warnings += [f"{name}: {text}" for text in new]
        entry = entry | {"estimate": estimated}
    journal.info(f"{name}: {showing.describe(entry)}")
    for warning in warnings:
        journal.warn(warning)
    return entry


def _conclude(folder: Path, record: Record, planned: Sequence[str], journal: Journal) -> None:
    trials, best = record["trials"], record["best"]
    if record["by_estimate"] and any(map(estimate_of, trials.values())):
        journal.info(showing.table(record))
    if best is None:
        raise _why_none(folder, trials, planned)
    broken = {name: entry["bond_faults"][0] for name, entry in trials.items() if "bond_faults" in entry}
    for fault in dict.fromkeys(broken.values()):
        journal.warn(f"{some([name for name in broken if broken[name] == fault])} cannot be the best, as {fault}")
    if record["by_estimate"] and (doubt := next(filter(None, doubts_of(trials[best], record["rank"])), None)):
        journal.warn(f"no trial is better than {best}, though {doubt}")
    by = f" by {record['rank']}" if record["by_estimate"] else ""
    journal.info(f"best{by}: {best}, {showing.describe(trials[best])}, in {folder / BEST}")


def _why_none(folder: Path, trials: Mapping[str, Entry], planned: Sequence[str]) -> Exception:
    """It speaks of the first stack that came furthest."""
    stacks = [name for name in planned if not trials[name].get("one_die")]
    name = min(stacks, key=lambda name: (not trials[name]["legal"], "bond_faults" in trials[name]))
    entry = trials[name]
    if "bond_faults" in entry:
        return InputError(
            f"no trial can be the best; {name}: {entry['excluded']}. The trials are in {folder / TRIALS}. Add a "
            "coarser pitch, or if this bond is meant, sweep again with a platform whose bond.finest allows it"
        )
    kind = InternalError if entry.get("estimate", entry).get("fault") else InputError
    if entry["legal"]:
        return kind(f"no trial can be the best; {name}: {entry['excluded']}")
    return kind(f"no trial gave a legal result; {name}: {entry['message']}")
