"""What a trial's process does: place the design, and estimate a placement. Each gives its part of the record."""

import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from or3d.formats.results import record as records
from or3d.formats.results.designs import STACK
from or3d.model.stage.journal import Journal
from or3d.run.status import FAULT, explain
from or3d.settings import LATER_SETTINGS, Settings

if TYPE_CHECKING:
    from or3d.finish.inputs.request import Request

#: The figures of an estimate that the record takes as they are.
FIGURES = "worst_slack_ps", "power_mw", "silicon_um2", "overflow", "hbts"
#: One step's figures, its `warnings` and the name of the `attempt`'s folder. Or else a `message`, and `fault` if the
#: failure is or3d's own.
Outcome = dict[str, Any]


class Trial(NamedTuple):
    design: Path
    scratch: Path  # each attempt writes its result to a new folder in here
    home: Path  # where the placed result is in the end
    settings: Settings
    is_placed: bool  # by an earlier run, so that only the estimate is left
    request: "Request | None"  # None if there is to be no estimate
    clocks: Mapping[str, float]  # by name, the periods in the trial's constraints, in ps


def attempt(step: Callable[..., Outcome], trial: Trial, *arguments: Path) -> Outcome:
    name = uuid.uuid4().hex
    try:
        return step(trial, trial.scratch / name, *arguments) | {"attempt": name}
    except Exception as error:
        status, message = explain(error)
        for folder in arguments:  # a placement that is about to leave the scratch folder
            message = message.replace(str(folder), str(trial.home))
        return {"message": message} | ({"fault": True} if status == FAULT else {})


def place(trial: Trial, folder: Path) -> Outcome:
    from or3d.run import job
    from or3d.run.sweep.bond import bond_faults

    metrics = job.run(trial.design, folder, trial.settings, Journal())  # it raises if the result is not legal
    figures = {"hpwl": metrics["hpwl"], "hbts": metrics["hbts"], "score": metrics.get("score") or metrics["hpwl"]}
    faults = bond_faults(folder, trial.settings)
    return figures | ({"bond_faults": faults} if faults else {}) | {"warnings": metrics["warnings"]}


def estimate(trial: Trial, folder: Path, placed: Path) -> Outcome:
    from or3d.run import finishing

    assert trial.request
    # The inputs may have moved since an earlier run placed the design.
    settings = {name: value for name in LATER_SETTINGS if (value := getattr(trial.settings, name))}
    metrics = finishing.finish(placed, folder, settings, trial.request, Journal())
    findings = metrics["finish"]
    findings["placed"] = str(trial.home)
    records.write_metrics(folder, metrics)
    figures, shortest = findings[STACK], min(trial.clocks.values())
    # Another clock may limit each trial. All are told by the shortest, so that their periods can be compared.
    period = figures["period_ps"] and round(figures["period_ps"] * shortest / trial.clocks[findings["period_clock"]], 2)
    is_too_fast = figures["pulse_width_violations"] or figures["min_period_violations"]
    return {
        "clock_ps": round(shortest, 2),
        "meets_clock": (figures["worst_slack_ps"] or 0) >= 0 and not is_too_fast,
        "period_ps": period,
        **{name: figures[name] for name in FIGURES},
        "faults": findings["faults"],
        "warnings": metrics["warnings"],
    }
