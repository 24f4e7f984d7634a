"""A sweep's folder: read its record to go on from it, and move each result in.

DIR/sweep.json              what was swept, and each trial's outcome; rewritten as each trial ends
DIR/sweep.svg               the plot
DIR/clocks/period-P.sdc     the constraints for each period
DIR/trials/NAME/            a legal trial's placed result
DIR/trials/NAME/estimate/   its estimate
DIR/best                    a link to the best trial
"""

import json
import os
import uuid
from pathlib import Path
from typing import Any

from or3d.errors import InputError
from or3d.formats.results import record as records
from or3d.run.sweep import ranking
from or3d.run.sweep.ranking import Entry, estimate_of

#: Version 1 has no estimates and no controls, and does not tell which bonds break their rules.
FORMAT_VERSION = 2
RECORD, PLOT, TRIALS, BEST, ESTIMATE = "sweep.json", "sweep.svg", "trials", "best", "estimate"
#: Trials are written here, each attempt under a name of its own, and move to TRIALS once they are known to be legal.
#: So a worker that was given up for dead can never write into a result.
SCRATCH = ".or3d-attempts"
#: The first release recorded a bundled platform that the user's file extends by its content, not by its name.
BUNDLED_DIGESTS = {"sha256:396f633f87c8c350ea19e403e328f6e90b988425de19c0beb2fd07724daf1b4c": "asap7"}

Record = dict[str, Any]


def resume(folder: Path, design: Path, inputs: dict[str, Any], estimate_inputs: dict[str, Any] | None) -> Record:
    """The record so far, still with its own `format_version`. `estimate_inputs` is None if this run makes none."""
    record = _read(folder)
    trials = record["trials"].values()
    if other := _difference(inputs, record["inputs"]):
        if any(entry["legal"] for entry in trials):
            raise InputError(f"{folder} holds a sweep with another {other}: choose another folder")
        record |= {"design": design.name, "inputs": inputs, "trials": {}}  # nothing is lost: the user mended a fault
    if estimate_inputs is not None:
        if (other := _difference(estimate_inputs, record.get("estimate_inputs", {}))) and any(map(estimate_of, trials)):
            raise InputError(f"{folder} holds estimates with another --{other}: give the same, or another folder")
        record["estimate_inputs"] = estimate_inputs
    return record


def _difference(one: dict[str, Any], other: dict[str, Any]) -> str | None:
    return next((name.replace("_", "-") for name in sorted({*one, *other}) if one.get(name) != other.get(name)), None)


def _read(folder: Path) -> Record:
    path = folder / RECORD
    if not path.exists():
        for name in (PLOT, TRIALS, BEST):
            if os.path.lexists(folder / name):
                raise InputError(f"{folder / name} is not from a sweep: move it, or choose another folder")
        return {"format_version": FORMAT_VERSION, "design": None, "inputs": {}, "best": None, "trials": {}}
    try:
        record: Record = json.loads(path.read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} is from a newer or3d: upgrade, or choose another folder")
        if behind := record["inputs"].get("platform_library"):
            record["inputs"]["platform_library"] = [BUNDLED_DIGESTS.get(digest, digest) for digest in behind]
        if "estimate_inputs" in record:
            record["estimate_inputs"] = dict(record["estimate_inputs"])
        record["trials"] = {name: entry for name, entry in record["trials"].items() if _is_kept(folder, name, entry)}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not the record of a sweep: choose another folder") from None
    return record


def _is_kept(folder: Path, name: str, entry: Entry) -> bool:
    """A result that the user has deleted is made again, and so is an estimate. A damaged entry raises."""
    if not entry["legal"]:
        return "message" in entry
    figures = [entry[key] for key in ("hpwl", "hbts", "score")]
    if found := estimate_of(entry):
        figures += [found["period_ps"] or 0, *(found[key] for key in ("clock_ps", "power_mw", "silicon_um2"))]
        ranking.doubts_of(entry, ranking.POWER)
        if not (folder / TRIALS / name / ESTIMATE / records.FILE).is_file():
            del entry["estimate"]
    if not all(isinstance(figure, int | float) for figure in figures):
        raise ValueError(name)
    return (folder / TRIALS / name / records.FILE).is_file()


def refuse_foreign_estimate(folder: Path, name: str) -> None:
    """Before a trial that was placed earlier gets its estimate."""
    path = folder / TRIALS / name / ESTIMATE
    if os.path.lexists(path) and not records.is_estimate(records.find_metrics(path) or {}):
        raise InputError(f"{path} is in the way, and is no estimate: move or remove it")


def move_in(folder: Path, attempt: str, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    if target.exists():  # a sweep was killed between moving this result and recording it
        target.rename(folder / SCRATCH / uuid.uuid4().hex)
    (folder / SCRATCH / attempt).rename(target)


def save(folder: Path, record: Record) -> None:
    """Choose the best, and write the record and the link."""
    record["trials"] = dict(sorted(record.pop("trials").items()))
    record["format_version"] = FORMAT_VERSION
    ranking.judge(record)
    draft = folder / f".{RECORD}.part"
    draft.unlink(missing_ok=True)
    draft.write_text(json.dumps(record, indent=2) + "\n")
    draft.replace(folder / RECORD)
    if record["best"]:
        draft.symlink_to(Path(TRIALS, record["best"]))
        draft.replace(folder / BEST)
    else:
        (folder / BEST).unlink(missing_ok=True)
