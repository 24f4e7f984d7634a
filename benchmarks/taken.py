"""Take the result folders of earlier `or3d` commands as runs. The folders are linked, and never changed."""

import hashlib
import re
import shutil
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from benchmarks import measure
from benchmarks.designs.data import Data, time_unit_ps
from benchmarks.runs import OF_PLACED, Kind, Record, Run, Store, with_faults
from or3d.errors import InputError
from or3d.formats.results import record as records
from or3d.formats.text import read_text
from or3d.settings import Settings, flag

#: The settings that name files, or that change no figure.
FREE = "lef", "lib", "sdc", "top", "platform", "partition", "threads", "no_handoff"
_PERIOD = re.compile(r"(?<=-period )[\d.]+")


def placing(run: Run, data: Data) -> dict[str, Any]:
    """The settings of the run's `or3d place`, but for its files."""
    values: dict[str, Any] = {key: getattr(run, key) for key in ("partitioner", "seed", "effort", "hbt_cost", "skip")}
    values["one_die"] = run.is_one_die
    if run.design in data.suite.decoders:
        values["utilization"] = "auto"
    elif not data.case(run.design):
        values["density"] = data.density(run.design) if run.kind in OF_PLACED else data.suite.density
    if run.pitch:
        values |= {"hbt_size": run.pitch / 2, "hbt_spacing": run.pitch / 2}
    return values


def input_of(run: Run, design: Path, sdc: Path | None, data: Data) -> Record:
    """What a record keeps of its input. A decoder is the same design at every clock."""
    constraints = read_text(sdc) if sdc else ""
    if run.design in data.suite.decoders:
        constraints = _PERIOD.sub("", constraints)
    digest = hashlib.sha256(f"{read_text(design)}{constraints}".encode(errors="replace")).hexdigest()
    return {"sha256": digest, "has_sdc": bool(sdc), "is_own": data.is_own(design)}


def take(folders: Sequence[Path], commit: str, wanted: Collection[Run], data: Data, store: Store) -> dict[Run, Path]:
    """Make each folder the run that it is a result of. If one is refused, none is taken."""
    known, found = {*wanted, *(run.needs for run in wanted)}, dict[Run, tuple[Path, Record]]()
    for run, folder, record in chain.from_iterable(_runs_in(each, data) for each in folders):
        if run not in known and record.get("is_control"):
            continue
        if run not in known:
            raise InputError(f"{folder} is the run {run.name}, which no table of this suite has")
        if found.setdefault(run, (folder, record))[0] != folder:
            raise InputError(f"{found[run][0]} and {folder} are both the run {run.name}")
        result = store.folder(run) / "result"
        if result.exists() and not result.is_symlink():
            raise InputError(f"{run.name} has been run here already: remove {result.parent}, or do not take {folder}")
    store.require_one_input({run: record["input"] for run, (_, record) in found.items()})
    usual = {"commit": commit, "machine": measure.machine(), "alone": False, "other_cores": 0}
    for run, (folder, record) in found.items():
        shutil.rmtree(store.folder(run), ignore_errors=True)
        store.folder(run).mkdir(parents=True)
        (store.folder(run) / "result").symlink_to(folder)
        store.save(run, usual | record)
    return {run: folder for run, (folder, _) in found.items()}


def _runs_in(folder: Path, data: Data) -> Iterator[tuple[Run, Path, Record]]:
    """A finished folder brings the placement that it came from, and its control if it had `--compare-one-die`."""
    metrics = records.read_whole(folder)
    design, sdc = folder / metrics["input"], metrics["settings"].get("sdc")
    if not design.is_file() or (sdc and not Path(sdc).is_file()):
        raise InputError(f"{folder} cannot be checked, as its input {sdc if design.is_file() else design} is gone")
    run = _run_of(folder, metrics, data)
    if other := next(_differences(run, metrics, data), None):
        raise InputError(f"{folder} was made with {other}, unlike the run {run.name}")
    record = {"input": input_of(run, design, sdc and Path(sdc), data), "result": with_faults(metrics)}
    yield run, folder, record
    if not (findings := metrics.get("finish")):
        return
    if "one_die" in findings:
        control = {"result": {"finish": findings | {"3d": findings["one_die"]}}, "is_control": True}
        yield replace(run, kind=_on_one_die(run.kind)), folder, record | control
    placed = Path(findings["placed"]).resolve()
    if (earlier := records.find_metrics(placed)) and earlier["outline"] == metrics["outline"]:
        yield from _runs_in(placed, data)


def _run_of(folder: Path, metrics: Record, data: Data) -> Run:
    """The design's name is that of its input file."""
    settings = Settings.from_values(metrics["settings"])
    name = Path(metrics["input"]).name.partition(".")[0]
    kind: Kind = "chip" if settings.sdc else "place"
    if records.is_finished(metrics):
        kind = "estimate" if records.is_estimate(metrics) else "finish"
    run = Run(name, _on_one_die(kind) if settings.one_die else kind, settings.partitioner, settings.seed)
    run = replace(run, effort=settings.effort, hbt_cost=settings.hbt_cost, skip=next(iter(settings.skip), None))
    if settings.hbt_size and settings.hbt_spacing:
        run = replace(run, pitch=settings.hbt_size + settings.hbt_spacing)
    if name in data.suite.decoders and settings.sdc:
        if not (period := _PERIOD.search(read_text(settings.sdc))):
            raise InputError(f"{folder}: {settings.sdc} does not give the decoder's clock as a number")
        clock = round(float(period[0]) * time_unit_ps([*settings.lib] or data.libs(name)), 3)
        run = replace(run, clock=None if clock == data.suite.decoders[name].clocks[0] else clock)
    return run


def _on_one_die(kind: Kind) -> Kind:
    return "one-die" if kind == "place" else f"{kind}-one-die"  # type: ignore[return-value]


def _differences(run: Run, metrics: Record, data: Data) -> Iterator[str]:
    """The options with which the run would not have been made."""
    expected, used = (Settings.from_values(each).values() for each in (placing(run, data), metrics["settings"]))
    yield from (f"{flag(name)} {used[name]}" for name in expected if name not in FREE and used[name] != expected[name])
    findings = metrics.get("finish", {})
    options = {
        "--corner": findings.get("corner_files"),
        "--keep-placement": findings.get("keep_placement"),
        "a setup or hold margin": any(findings.get("margins_ps", {}).values()),
    }
    yield from (name for name, is_given in options.items() if is_given)
