"""Whole jobs, from the user's files to checked files. Every entry point comes through here."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from or3d.errors import InputError, InternalError
from or3d.formats import contest, contest_export, contest_score, hgr
from or3d.formats.partition_file import write_partition
from or3d.formats.results import record as records
from or3d.formats.results import store
from or3d.formats.results.record import Metrics
from or3d.formats.results.store import PARTITION, REPORT
from or3d.formats.text import suffix
from or3d.model.check import Verdict, violations
from or3d.model.netlist import TIER_NAMES
from or3d.model.placement import Placement, without_padding
from or3d.model.problem import Problem
from or3d.model.stage.journal import Journal
from or3d.run import prepare
from or3d.run.fitting import Fitting, fitted
from or3d.run.prepare import ContestSource, Source
from or3d.runtime import choice, engine, patience, starting
from or3d.runtime.child import Child
from or3d.runtime.disk import scratch_folder
from or3d.runtime.remote import die_hosts
from or3d.settings import Settings

if TYPE_CHECKING:
    from or3d.formats.platform import Platform
    from or3d.run.source import OpenDbSource
    from or3d.timing.weights import Timing

SOLUTION = "solution.txt"
#: The case is kept beside its solution, so that the folder can be checked wherever it goes.
CASE = "input_case.txt.gz"
#: The constraints that were loaded with a design, in its scratch folder and in its result.
CONSTRAINTS = "input.sdc"
#: The settings that change what is legal for a contest case.
CASE_RULES = ("hbt_size", "hbt_spacing", "max_hbts", "macro_halo")
EXPORTS = {prepare.CONTEST_SUFFIX: contest_export.write_case, ".hgr": hgr.write_hgr}


def run(
    design: Path,
    folder: Path,
    settings: Settings,
    journal: Journal,
    *,
    partition_only: bool = False,
    keep_input: bool = False,
    writer: str | None = None,
) -> Metrics:
    """Place a design, and replace the result in `folder` if and only if the new one is legal.

    `keep_input` is for a design in a scratch file: the result gets a copy, for `evaluate` to compare with.
    `writer` is the OpenROAD binary that wrote it.
    """
    prepare.check_files(design, settings)
    with store.locked(folder), engine_for([design], journal, writer), ExitStack() as children:
        names = *_file_names(design, settings), *(_input_copies(design, settings) if keep_input else ())
        store.refuse_clashes(folder, names, [design, *settings.files()])
        with journal.stage("read"):
            source = children.enter_context(prepare.opened(design, settings, journal))
            prepare.check_tools(settings)
            if not isinstance(source, ContestSource):
                import_module("or3d.placer.flow")  # torch loads while OpenROAD reads
            fitting = Fitting(source, settings)
            tiers = prepare.given_tiers(fitting.problem, settings)
            timing = source.timing()
            from or3d.placer import flow
            from or3d.run.least_area import FinalCheck, find_least_area

        find_least_area(fitting, journal, tiers, timing)
        final = FinalCheck(fitting, journal, timing)

        def place(problem: Problem) -> Placement:
            if partition_only:
                return flow.partition(problem, settings, journal, tiers, timing)
            final.require_routable(placed := flow.place(problem, settings, journal, tiers, timing))
            return placed

        placement = fitting.solve(place, journal)
        problem = fitting.problem
        state = design, source, problem, placement
        return save(
            *state, folder, settings, journal, partition_only, keep_input, children.close, timing, settings.finds_area
        )


def save(
    design: Path,
    source: Source,
    problem: Problem,
    placement: Placement,
    folder: Path,
    settings: Settings,
    journal: Journal,
    partition_only: bool = False,
    keep_input: bool = False,
    release: Callable[[], None] = lambda: None,
    timing: "Timing | None" = None,
    is_known_to_route: bool = False,
) -> Metrics:
    """Check a placement and make it the result in `folder`, which the caller has `store.locked`.

    `release` ends the source's child processes, whose peak memory is known only then.
    """
    from or3d.placer.flow import warn_of_tracks  # these load Numba
    from or3d.placer.partition.diagnosis import in_name_only

    with store.staged(folder, [design, *settings.files()]) as new:
        with journal.stage("write"):
            _require_legal(violations(problem, placement))
            if not isinstance(source, ContestSource):
                if not settings.one_die and (warning := in_name_only(problem, placement)):
                    journal.warn(warning)
                if not (partition_only or is_known_to_route):
                    warn_of_tracks(problem, placement, settings, journal, timing)
                placement = source.conform(placement)
            recorded = _keep_input(design, settings, new, folder) if keep_input else (design.absolute(), settings)
            metrics = records.measure(*recorded, *without_padding(problem, placement), journal, partition_only)
            if not isinstance(source, ContestSource):
                metrics["engine"] = choice.record(engine.chosen() or choice.choose())
            _write(source, problem, placement, new, journal, metrics, timing)
            release()
        metrics |= records.costs(journal)
        metrics["files"] = sorted([records.FILE, *(path.name for path in new.iterdir())])
        records.write_metrics(new, metrics)
    return metrics


@contextmanager
def engine_for(designs: Sequence[Path], journal: Journal, writer: str | None = None) -> Iterator[None]:
    """Within this, child processes have an OpenROAD that can read these designs, and time limits that suit them."""
    if all(map(prepare.is_contest, designs)):
        yield
        return
    from or3d.design.opendb.files import schema_of

    schemas = (schema_of(path) for path in designs if suffix(path) == ".odb")
    chosen = choice.choose(max(filter(None, schemas), default=choice.ANY_SCHEMA), writer)
    with engine.using(chosen), patience.for_files(designs):
        journal.info(choice.describe(chosen))
        yield


def engine_of(folder: Path, metrics: Metrics, journal: Journal, *more: Path) -> AbstractContextManager[None]:
    """The same, for the dies of a result."""
    dies = [folder / f"{side}.odb" for side in TIER_NAMES]
    return engine_for([*dies, *more], journal, choice.recorded_binary(metrics.get("engine")))


def many_children() -> AbstractContextManager[None]:
    """For a job that starts many. They then share one import of what they run, which holds neither torch nor numba."""
    modules = (
        *("design.opendb.read", "design.opendb.die", "formats.netlist.flatten", "timing.session", "timing.placement"),
        *("signoff.verify.result", "signoff.handoff.stack", "signoff.global_routes", "signoff.measure", "run.flat2d"),
        *("finish.repair.commands", "finish.power.grid", "finish.signoff"),
    )
    return starting.forking(*(f"or3d.{name}" for name in modules))


def _file_names(design: Path, settings: Settings) -> tuple[str, ...]:
    if prepare.is_contest(design):
        return PARTITION, REPORT, SOLUTION, CASE
    from or3d.run import source
    from or3d.signoff.handoff import stack

    return PARTITION, REPORT, *source.FILES, *(() if settings.no_handoff else stack.FILES)


def _input_copies(design: Path, settings: Settings) -> dict[str, Path]:
    """By their names in a result: the design, and the constraints if they were saved with it."""
    saved = design.with_name(CONSTRAINTS)
    return {f"input{suffix(design)}": design} | ({CONSTRAINTS: saved} if settings.sdc == saved else {})


def _keep_input(design: Path, settings: Settings, new: Path, folder: Path) -> tuple[Path, Settings]:
    """Copy the input into `new`, which becomes `folder`. Give the design and the settings that name the copies."""
    copies = _input_copies(design, settings)
    for name, path in copies.items():
        shutil.copyfile(path, new / name)
    return Path(next(iter(copies))), replace(settings, sdc=folder / CONSTRAINTS) if CONSTRAINTS in copies else settings


def _require_legal(found: list[str]) -> None:
    if found:
        more = f", and {len(found) - 1} more violations" if len(found) > 1 else ""
        raise InternalError(f"the placement is not legal, so nothing was written: {found[0]}{more}")


def _write(
    source: Source,
    problem: Problem,
    placement: Placement,
    folder: Path,
    journal: Journal,
    metrics: Metrics,
    timing: "Timing | None",
) -> None:
    """Write every file but the metrics, and check the result again as the files have it."""
    write_partition(problem.netlist, placement.tier, folder / PARTITION)
    # Threads suffice: while the report is drawn here, OpenROAD's share of the work is done in child processes.
    with ThreadPoolExecutor(1) as pool:
        report = pool.submit(_time_and_report, folder, problem, placement, journal, metrics, timing)
        if isinstance(source, ContestSource):
            contest.write_solution(problem, placement, folder / SOLUTION)
            (folder / CASE).write_bytes(source.packed)
            _require_legal(contest_score.judge(source.case, folder / SOLUTION, folder / PARTITION).violations)
        else:
            _require_legal(source.write(placement, folder))
            _hand_off(source, folder, journal)
        report.result()


def _hand_off(source: "OpenDbSource", folder: Path, journal: Journal) -> None:
    from or3d.formats.blox import ASSEMBLY
    from or3d.signoff.handoff.stack import DATABASE
    from or3d.signoff.verify.result import Unreadable

    try:
        _require_legal(source.hand_off(folder))
    except Unreadable as error:  # or3d has just written those files
        raise InternalError(f"nothing was written, as {error}") from None
    if (folder / DATABASE).exists() and not engine.native_executable():
        journal.info(f"only the wheel can read this {DATABASE}: in any other OpenROAD, use `read_3dbx {ASSEMBLY}`")


def _time_and_report(
    folder: Path, problem: Problem, placement: Placement, journal: Journal, metrics: Metrics, timing: "Timing | None"
) -> None:
    """With `timing`, the metrics gain the placement's slacks."""
    from or3d.report.page import write_report

    if timing:
        from or3d.timing.estimate import estimate_timing

        if found := estimate_timing(timing, problem, placement):
            metrics["estimated_timing"] = found
    write_report(folder, *without_padding(problem, placement), journal, metrics)


def check(folder: Path) -> Verdict:
    """Check a result from its files alone."""
    metrics = records.read_whole(folder)
    if metrics["kind"] == records.CONTEST:
        rules = Settings.from_values({name: metrics["settings"].get(name) for name in CASE_RULES})
        return contest_score.judge(contest.read_case(folder / CASE, rules), folder / SOLUTION, folder / PARTITION)
    if records.is_estimate(metrics):
        raise InputError(f"{folder} is an estimate, which has no routes to check: finish it without --estimate")
    from or3d.signoff.tapeout.check import check_finished
    from or3d.signoff.verify.result import verify

    with engine_of(folder, metrics, Journal()):
        if records.is_finished(metrics):
            verdict = check_finished(folder, metrics)
        else:
            with die_hosts("checking a result", records.instances(metrics)) as hosts:
                verdict = verify(folder, hosts)
    return verdict._replace(score=verdict.hpwl)


def check_solution(case: Path, solution: Path) -> Verdict:
    return contest_score.judge(contest.read_case(case, Settings()), solution)


def settings_of(folder: Path, metrics: Metrics, overrides: dict[str, Any]) -> Settings:
    """For later work on a result, on a machine that need not be the one that placed."""
    anew: dict[str, Any] = {"threads": None, "device": None}
    if CONSTRAINTS in metrics["files"]:  # wherever the folder has gone
        anew["sdc"] = folder / CONSTRAINTS
    return Settings.from_values(metrics["settings"] | anew | overrides)


def result_platform(folder: Path, settings: Settings) -> "Platform":
    """The one that is named, or else the one that the run found, since the dies have the input's technology."""
    from or3d.design.fold.technology import with_settings
    from or3d.design.opendb.read import platform_of
    from or3d.formats.platform import load_platform

    if settings.platform:
        return with_settings(load_platform(settings.platform), settings)
    if not (die := folder / "bottom.odb").is_file():
        raise InputError(f"there is no file {die}")
    with Child(f"reading {die}", InputError) as child:
        return with_settings(child.call(platform_of, die), settings)


def compared_input(folder: Path, metrics: Metrics, compare_2d: bool, compare_one_die: bool) -> list[Path]:
    """The result's input, if a comparison is to read it again."""
    if compare_one_die and metrics["settings"].get("one_die"):
        raise InputError(f"{folder} is on one die already: leave out --compare-one-die, or give a stack")
    if not (compare_2d or compare_one_die):
        return []
    if not (design := (folder / metrics["input"]).absolute()).is_file():
        flag = "--compare-2d" if compare_2d else "--compare-one-die"
        raise InputError(f"{flag} reads the result's input again, but {design} is gone: put it back")
    return [design]


def control_settings(placed: Path, metrics: Metrics, later: Settings) -> Settings:
    """Those that placed the stack, for one die. The `later` ones stand in if a file of those has gone."""
    own = settings_of(placed, metrics, {}).for_one_die()
    if not all(path.is_file() for path in own.files()):
        own = replace(later.for_one_die(), no_timing_driven=own.no_timing_driven or own.sdc is None)
    return replace(own, threads=later.threads, no_handoff=True)


def place_control(design: Path, folder: Path, settings: Settings, stack: Metrics, journal: Journal) -> None:
    """Place the control into `folder`, as one stage. What the `stack` was warned of is not said again."""
    with journal.stage("place one die"):
        try:
            warnings = run(design, folder, settings, Journal())["warnings"]
        except InputError as error:
            raise InputError(f"--compare-one-die cannot place the design on one die: {error}") from None
        for warning in warnings:
            if warning not in stack.get("warnings", ()):
                journal.warn(f"on one die, {warning}")


def evaluate(
    folder: Path, overrides: dict[str, Any], journal: Journal, compare_2d: bool = False, compare_one_die: bool = False
) -> dict[str, Any]:
    """Route and time a result, under the settings of its own run but for `overrides`."""
    metrics = records.read_metrics(folder)
    if metrics["kind"] == records.CONTEST:
        raise InputError(f"{folder} is the result of a contest case, which has no layers to route: use `or3d check`")
    if records.is_finished(metrics):
        state = "routed and timed" if records.is_routed(metrics) else "estimated"
        raise InputError(f"{folder} is {state} already: see its {REPORT}, or evaluate the placed result")
    settings = settings_of(folder, metrics, overrides)
    inherited = (
        []
        if "sdc" in overrides or settings.sdc is None
        else [settings.sdc, *(() if "lib" in overrides else settings.lib)]
    )
    if gone := [path for path in inherited if not path.is_file()]:
        journal.warn(f"the run's {gone[0]} is not there, so the stack is not timed: give --sdc and --lib")
        settings = replace(settings, sdc=None, lib=())
    from or3d.run import evaluating

    def place_one_die(path: Path) -> None:
        with scratch_folder() as scratch:
            place_control(compared[0], scratch, control_settings(folder, metrics, settings), metrics, journal)
            shutil.move(scratch / "bottom.odb", path)

    compared = compared_input(folder, metrics, compare_2d, compare_one_die)
    with store.locked(folder), engine_of(folder, metrics, journal, *compared), many_children():
        platform, control = result_platform(folder, settings), place_one_die if compare_one_die else None
        return evaluating.evaluate(folder, settings, platform, journal, compare_2d, control)


def export(design: Path, path: Path, settings: Settings, journal: Journal) -> None:
    """Write the folded design as a contest case or an hMETIS hypergraph, as the suffix of `path` says."""
    write: Callable[[Problem, Path], None] | None = EXPORTS.get(path.suffix.lower())
    if write is None:
        raise InputError(f"cannot tell what to write to {path}: name it .txt for a contest case, or .hgr for hMETIS")
    inputs = [design, *settings.files()]
    prepare.check_files(design, settings)
    store.refuse_inputs([path], inputs)
    if settings.finds_area:
        raise InputError("--utilization auto takes a placement, and an export makes none: give a number, or --die-area")
    settings = replace(settings, no_timing_driven=True)
    with engine_for([design], journal), journal.stage("read"), prepare.opened(design, settings, journal) as source:
        problem = fitted(source, settings, journal)
    with journal.stage("write"), store.replacing(path, inputs) as scratch:
        write(problem, scratch)
