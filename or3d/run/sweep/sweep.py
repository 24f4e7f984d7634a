"""Place one design with many seeds and settings, and keep the best legal result.

DIR/sweep.json      what was swept, and each trial's outcome; rewritten as each trial ends
DIR/sweep.svg       HPWL against HBT count
DIR/trials/NAME/    a legal trial's result folder
DIR/best            a link to the best of them
"""

import itertools
import json
import math
import os
import shutil
import uuid
from asyncio import CancelledError
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from or3d.errors import InputError, InternalError
from or3d.formats.platform import files_behind
from or3d.formats.results import store
from or3d.model.stage.journal import Journal
from or3d.run.prepare import is_contest
from or3d.run.sweep import trial
from or3d.run.sweep.trial import Outcome, Trial
from or3d.runtime import paths
from or3d.runtime.disk import sha256
from or3d.runtime.resources import cores
from or3d.settings import Settings

FORMAT_VERSION = 1
RECORD, PLOT, TRIALS, BEST = "sweep.json", "sweep.svg", "trials", "best"
#: Trials are written here, each attempt under a name of its own, and move to TRIALS once they are known to be legal.
#: So a worker that was given up for dead can never write into a result.
SCRATCH = ".or3d-attempts"
#: Far more than a farm would be asked for: a larger product is a slip of the hand.
MAX_TRIALS = 10_000
CONNECT_SECONDS = 20
#: The first release recorded a bundled platform that the user's file extends by its content, not by its name.
BUNDLED_DIGESTS = {"sha256:396f633f87c8c350ea19e403e328f6e90b988425de19c0beb2fd07724daf1b4c": "asap7"}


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
    jobs: int = 0,
    scheduler: str | None = None,
) -> dict[str, Any]:
    """Run every combination that `folder` does not hold yet, and return the content of sweep.json.

    An empty sequence keeps the value in `settings`. Of a pitch, half is the HBT and half is its spacing.
    """
    if jobs < 0 or (jobs and scheduler):
        raise InputError("--jobs takes a number of local processes, and cannot be given with --scheduler")
    design, folder = design.absolute(), folder.absolute()
    settings = replace(settings.absolute(), threads=settings.threads or 1)
    planned = _plan(settings, {"hbt_cost": hbt_costs, "pitch": pitches, "density": densities, "seed": seeds})
    inputs = _fingerprint(design, settings)
    with store.locked(folder):
        record = _resume(folder, design, inputs)
        due = {name: changes for name, changes in planned.items() if not record["trials"].get(name, {}).get("legal")}
        if len(due) < len(planned):
            journal.info(f"{len(planned) - len(due)} of {len(planned)} trials are already done")
        trials = {name: Trial(design, folder / SCRATCH, _apply(settings, changes)) for name, changes in due.items()}
        _save(folder, record)
        (folder / SCRATCH).mkdir(exist_ok=True)
        try:
            outcomes = _on_dask(trials, scheduler, journal) if scheduler else _locally(trials, jobs, settings.threads)
            with journal.stage("sweep"), closing(outcomes):
                for done, (name, outcome) in enumerate(outcomes, 1):
                    _keep(folder, name, outcome, journal)
                    record["trials"][name] = due[name] | outcome
                    _save(folder, record)
                    journal.step(done / len(due))
        finally:
            shutil.rmtree(folder / SCRATCH, ignore_errors=True)
        if record["best"] is None:
            name = next(iter(planned))
            kind = InternalError if record["trials"][name].get("fault") else InputError
            raise kind(f"no trial gave a legal result; {name}: {record['trials'][name]['message']}")
        _plot(folder, record)
    journal.info(f"best: {record['best']}, {_describe(record['trials'][record['best']])}, in {folder / BEST}")
    return record


def _plan(settings: Settings, axes: dict[str, Sequence[float]]) -> dict[str, dict[str, float]]:
    """name -> the values of that trial"""
    axes = {name: values for name, values in (axes | {"seed": axes["seed"] or [settings.seed]}).items() if values}
    if math.prod(map(len, axes.values())) > MAX_TRIALS:
        raise InputError(f"a sweep has at most {MAX_TRIALS:,} trials: give fewer values")
    planned = {}
    for values in itertools.product(*axes.values()):
        changes = {name: float(value) for name, value in zip(axes, values, strict=True)}
        # This also refuses a nonsense value before anything is written.
        changes["seed"] = _apply(settings, changes).seed
        planned[_name(changes)] = changes
    return planned


def _name(changes: dict[str, float]) -> str:
    return "_".join(f"{key.replace('_', '-')}-{value:.12g}" for key, value in changes.items())


def _apply(settings: Settings, changes: dict[str, float]) -> Settings:
    values: dict[str, Any] = dict(changes)
    if (pitch := values.pop("pitch", None)) is not None:
        if not 0 < pitch < math.inf:
            raise InputError(f"--pitches {pitch}: give lengths above 0")
        values |= {"hbt_size": pitch / 2, "hbt_spacing": pitch / 2}
    return replace(settings, **values)


def _fingerprint(design: Path, settings: Settings) -> dict[str, Any]:
    """What all trials of one folder share.

    The user's files count by their content, so they may move. Bundled platforms count by name, so or3d may be upgraded.
    """
    digests = {}
    behind = [] if is_contest(design) else files_behind(settings.platform)
    for path in (design, *settings.files(), *behind):
        try:
            digests[str(path)] = "sha256:" + sha256(path)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
    digests |= {str(file.resolve()): name for name, file in paths.bundled_platforms().items()}

    def content(value: Any) -> Any:
        return list(map(content, value)) if isinstance(value, list) else digests.get(value, value)

    changed = {option.name for option in settings.changed()} - {"seed", "threads"}
    if settings.platform == paths.RESERVED_PLATFORM:  # records never list it, named or not
        changed.remove("platform")
    values = {"design": str(design)} | {name: value for name, value in settings.values().items() if name in changed}
    values |= {"platform_library": list(map(str, behind))} if behind else {}
    return {name: content(value) for name, value in values.items()}


def _resume(folder: Path, design: Path, inputs: dict[str, Any]) -> dict[str, Any]:
    path = folder / RECORD
    if not path.exists():
        for name in (PLOT, TRIALS, BEST):
            if os.path.lexists(folder / name):
                raise InputError(f"{folder / name} is not from a sweep: move it, or choose another folder")
        return {"format_version": FORMAT_VERSION, "design": design.name, "inputs": inputs, "best": None, "trials": {}}
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} is from a newer or3d: upgrade, or choose another folder")
        if behind := record["inputs"].get("platform_library"):
            record["inputs"]["platform_library"] = [BUNDLED_DIGESTS.get(digest, digest) for digest in behind]
        other = [
            name for name in sorted({*inputs, *record["inputs"]}) if inputs.get(name) != record["inputs"].get(name)
        ]
        # A result that the user has deleted is made again.
        record["trials"] = {
            name: outcome
            for name, outcome in record["trials"].items()
            if not outcome["legal"] or (_describe(outcome) and (folder / TRIALS / name / "metrics.json").is_file())
        }
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is not the record of a sweep: choose another folder") from None
    if not other:
        return record
    if any(outcome["legal"] for outcome in record["trials"].values()):
        raise InputError(f"{folder} holds a sweep with another {other[0].replace('_', '-')}: choose another folder")
    return record | {"design": design.name, "inputs": inputs, "trials": {}}  # nothing is lost: the user mended a fault


def _locally(trials: dict[str, Trial], jobs: int, threads: int) -> Generator[tuple[str, Outcome], None, None]:
    token = uuid.uuid4().hex
    pool = ThreadPoolExecutor(jobs or max(cores() // threads, 1))
    try:
        names = {pool.submit(trial.run, token, each): name for name, each in trials.items()}
        for future in as_completed(names):
            yield names[future], future.result()
    finally:
        trial.stop(token)
        pool.shutdown(cancel_futures=True)


def _on_dask(trials: dict[str, Trial], address: str, journal: Journal) -> Generator[tuple[str, Outcome], None, None]:
    """Dask itself gives the trials of a dead worker to another."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs the dask extra: run `pip install 'dask[distributed]'`") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {address}: no Dask scheduler answers there ({error})") from None
    token = uuid.uuid4().hex
    with client:
        try:
            if trials and not client.nthreads():
                journal.info("waiting for the cluster's first worker")
            names = {
                client.submit(trial.run, token, each, key=f"{name}-{token}"): name for name, each in trials.items()
            }
            for future in distributed.as_completed(names, loop=client.loop):
                try:
                    outcome = future.result()
                except (Exception, CancelledError) as error:
                    outcome = trial.failure(f"Dask could not run it: {type(error).__name__}: {error}")
                yield names[future], outcome
        finally:
            if client.status == "running":
                with suppress(Exception):  # a worker's processes end with it in any case
                    client.run(trial.stop, token, on_error="ignore")


def _keep(folder: Path, name: str, outcome: Outcome, journal: Journal) -> None:
    if not outcome["legal"]:
        journal.warn(f"{name} failed: {outcome['message']}")
        return
    target = folder / TRIALS / name
    target.parent.mkdir(exist_ok=True)
    if target.exists():  # a sweep was killed between moving this result and recording it
        target.rename(folder / SCRATCH / uuid.uuid4().hex)
    (folder / SCRATCH / outcome.pop("attempt")).rename(target)
    journal.info(f"{name}: {_describe(outcome)}")
    for warning in outcome.pop("warnings"):  # the journal passes each on once
        journal.warn(warning)


def _describe(outcome: Outcome) -> str:
    score = f", score {outcome['score']:,.1f}" if outcome["score"] != outcome["hpwl"] else ""
    return f"HPWL {outcome['hpwl']:,.1f}, {outcome['hbts']:,} HBTs{score}"


def _save(folder: Path, record: dict[str, Any]) -> None:
    """Choose the best, and write the record and the link. Neither depends on the order in which trials ended."""
    trials = record["trials"] = dict(sorted(record["trials"].items()))
    legal = [name for name, outcome in trials.items() if outcome["legal"]]
    record["best"] = min(legal, key=lambda name: (trials[name]["score"], trials[name]["hbts"]), default=None)
    draft = folder / f".{RECORD}.part"
    draft.unlink(missing_ok=True)
    draft.write_text(json.dumps(record, indent=2) + "\n")
    draft.replace(folder / RECORD)
    if record["best"]:
        draft.symlink_to(Path(TRIALS, record["best"]))
        draft.replace(folder / BEST)
    else:
        (folder / BEST).unlink(missing_ok=True)


def _plot(folder: Path, record: dict[str, Any]) -> None:
    from or3d.report.plots import hpwl_against_hbts

    groups: dict[str, list[tuple[int, float]]] = {}
    for name, outcome in record["trials"].items():
        if outcome["legal"]:
            label = name.rpartition("seed-")[0].replace("_", " ").strip() or "seeds"
            groups.setdefault(label, []).append((outcome["hbts"], outcome["hpwl"]))
    best = record["trials"][record["best"]]
    hpwl_against_hbts(folder / PLOT, record["design"], groups, (best["hbts"], best["hpwl"]))
