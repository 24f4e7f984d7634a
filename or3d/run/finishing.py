"""The job behind `or3d finish`: from a placed result to a finished one, in another folder."""

import json
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from or3d.design.fold.layout import Layout
from or3d.design.fold.unlike.joined import marked
from or3d.design.opendb.read import read_block
from or3d.errors import InputError
from or3d.finish import pipeline, writing
from or3d.finish.circuit.chip import Chip, flat_of, load_chip, stack_of
from or3d.finish.closing import close
from or3d.finish.estimate import estimate
from or3d.finish.inputs.gather import FinishInputs, gather
from or3d.finish.inputs.placed import check_result
from or3d.finish.inputs.placed_platform import check_platform
from or3d.finish.inputs.request import Request, find_files
from or3d.finish.inputs.twins import PlacedTwins
from or3d.finish.pipeline import FinishJob
from or3d.finish.routing.room import Unroutable
from or3d.finish.steps import Steps
from or3d.formats.liberty import Liberty
from or3d.formats.platform import Platform, platform_text
from or3d.formats.results import record as records
from or3d.formats.results import store
from or3d.formats.results.designs import FLAT, ONE_DIE, SHORT_NAMES, STACK
from or3d.formats.results.record import Metrics
from or3d.model.netlist import BOTTOM, FREE, TIER_NAMES, TOP
from or3d.model.placement import without_padding
from or3d.model.rows import table as row_table
from or3d.model.stage.journal import Journal
from or3d.report.finished import write_report
from or3d.report.text import table
from or3d.run import job
from or3d.run.flat2d import write_2d
from or3d.runtime.child import Child
from or3d.runtime.disk import noticing_full_disk, scratch_folder
from or3d.runtime.remote import die_hosts
from or3d.settings import Settings
from or3d.signoff.measure import CornerTimers, variation_findings
from or3d.signoff.verify import reference
from or3d.signoff.verify.result import verify
from or3d.timing.session import TimingSession
from or3d.timing.sta.opensta import TimingInputs
from or3d.timing.sta.stack import TimedDie
from or3d.timing.sta.untimed import warn_of_constraints

#: The step that holds the control as it is placed.
PLACED = "placed"
T = TypeVar("T")


def finish(placed: Path, folder: Path, overrides: dict[str, Any], request: Request, journal: Journal) -> Metrics:
    """Under the placed result's settings but for `overrides`. One with faults is written too: see `require_clean`."""
    metrics = _placed_metrics(placed, folder)
    settings, design = job.settings_of(placed, metrics, overrides), (placed / metrics["input"]).absolute()
    compared = job.compared_input(placed, metrics, request.compare_2d, request.compare_one_die)
    with job.engine_of(placed, metrics, journal, *compared), job.many_children(), ExitStack() as cleanup:
        with journal.stage("read"):
            platform = job.result_platform(placed, settings)
            if settings.platform:
                check_platform(placed, job.settings_of(placed, metrics, {}), platform, journal)
            files = find_files(placed, settings, platform, request)
            read = [*(placed / name for name in metrics["files"]), *files.timing_files, *files.rcx_rules, design]
            read += [*request.cdl, *request.gds.files, *filter(None, [request.gds.layer_map, request.gds.fill_rules])]
            cleanup.enter_context(store.locked(folder))
            store.refuse_clashes(folder, writing.file_names(request), read)
            if request.estimate and (earlier := records.find_metrics(folder)) and records.is_routed(earlier):
                raise InputError(f"an estimate would replace the routed result in {folder}: give another folder")
            chip, dies, twins = _read(placed, metrics, platform)
            die, libraries = placed.absolute() / "bottom.odb", [plan.library for plan in chip.empty_dies.plans]
            foreign = [*map(marked, libraries[TOP].masters.values())] if chip.empty_dies.has_joined_library else []
            foreign += twins.input_masters if platform.has_unlike_dies else []
            session = cleanup.enter_context(TimingSession(die, files.timing, foreign))
            inputs = gather(files, placed, dies, chip.folded.bonding, libraries, platform, request, settings, journal)
            del dies
            for warning in request.not_obeyed:
                journal.warn(warning)
            if request.estimate and request.gds.files:
                journal.info("an estimate has no wires, so no GDS is written")
            if platform.has_unlike_dies:
                twins.prove(Liberty(files.timing.liberty), [own.described for own in inputs.dies], journal)
            of_input = session.bind(twins.as_in_input(chip.layout) if platform.has_unlike_dies else chip.layout)
            inputs = _bound(inputs, of_input, twins, journal)
            on_one_die = _bound(inputs.on_one_die(), of_input, twins.on_bottom(), Journal())
            if request.compare_2d and platform.bottom.is_own:
                raise InputError(
                    "--compare-2d needs the input's library on the bottom die: give --compare-one-die in its place"
                )
            if inputs.timing.corners:
                with CornerTimers([TimedDie(die), TimedDie(die.with_name("top.odb"))], inputs.timing) as timers:
                    timers.try_all()
            warn_of_constraints(inputs.constraints.warnings, inputs.timing.sdc, journal)

        def describe(chip: Chip) -> dict[str, Any]:
            repaired = without_padding(chip.folded.problem, chip.placement)
            return {"metrics": records.measure(design, settings, *repaired, Journal(), False)}

        sources = [*(placed / f"{side}.odb" for side in TIER_NAMES), *files.timing_files]
        steps = Steps(
            folder, sources, [records.or3d_version(), platform_text(platform), *inputs.dont_use, *_words(inputs)]
        )
        cleanup.callback(steps.remove_if_none)
        journal.keep_times_in(steps.times)
        if inputs.common.masks and steps.has(pipeline.POWERED):  # the earlier run may have had no GDS to keep to
            for tier, layout in load_chip(chip, steps[pipeline.POWERED]).dies().items():
                if masks := inputs.dies[tier].masks:
                    masks.require(master.name for master in layout.masters)
        sides = {tier: TIER_NAMES[tier] for tier in (BOTTOM, TOP) if tier in chip.empty_dies.tiers}
        finishing = [own := FinishJob(STACK, sides, lambda: chip, steps, describe, inputs, session)]
        if request.compare_one_die:
            control = job.control_settings(placed, metrics, settings)
            with noticing_full_disk(steps.begin("probe")):
                finishing.append(_control_job(design, control, metrics, own._replace(inputs=on_one_die), journal))
            if inputs.has_joined_library:
                journal.info("the design on one die has the bottom die's technology")
        if request.compare_2d:
            flat = partial(_flat_chip, design, replace(settings, density=metrics["density"]), chip, on_one_die, journal)
            own_steps = Steps(steps[FLAT], [design, *filter(Path.is_file, settings.lef)], [])
            in_place = replace(on_one_die, keep_placement=True)  # it stands for the 2D flow, without or3d's placer
            finishing.append(FinishJob(FLAT, {BOTTOM: FLAT}, flat, own_steps, lambda _: {}, in_place, session))
        with noticing_full_disk(steps.begin("probe")):
            repaired = _each_routable(finishing, lambda each: pipeline.powered(each, journal), journal)
            if not request.estimate:
                _each_routable(finishing, lambda each: pipeline.route(each, repaired[each.name], journal), journal)
            repaired = {each.name: repaired[each.name] for each in finishing}
        with store.staged(folder, read) as new:
            maps = {}
            if request.estimate:
                found = {each.name: estimate(each, repaired[each.name], new, journal) for each in finishing}
                result = writing.write_estimate(placed, new, own, found, repaired, journal)
                timing = found[STACK].timing
                maps = {side: die.congestion for each in found.values() for side, die in each.dies.items()}
            else:
                closed = {each.name: close(each, repaired[each.name], new, journal) for each in finishing}
                result = writing.write_finished(placed, new, own, closed, journal)
                timing = closed[STACK].signed.timing
            result["settings"] = settings.absolute().values()
            result["finish"] |= {
                "placed": str(placed.absolute()),
                "rcx_rules": str(inputs.common.rcx_rules),
                "dont_use": inputs.dont_use,
                "keep_placement": inputs.keep_placement,
                "margins_ps": inputs.margins._asdict(),
                "bond": {"resistance_ohm": platform.bond.resistance, "capacitance_ff": platform.bond.capacitance},
                "corner_files": {name: list(map(str, own)) for name, own in inputs.timing.corners.items()},
                **variation_findings(timing, inputs.timing),
            }
            write_report(new, result, maps)
            result["files"] = sorted([records.FILE, *(path.name for path in new.iterdir())])
            records.write_metrics(new, result)
        if not request.estimate:  # a full run goes on from an estimate's steps
            steps.remove()
    return result


def _bound(inputs: FinishInputs, of_input: TimingInputs, twins: PlacedTwins, journal: Journal) -> FinishInputs:
    """With the constraints, which were bound to the input's own cells."""
    assert of_input.bound
    is_same = not any(die.is_own or die.has_map for die in inputs.platform.dies)
    return replace(
        inputs, timing=of_input if is_same else of_input._replace(bound=twins.constraints(of_input.bound, journal))
    )


def _each_routable(jobs: list[FinishJob], step: Callable[[FinishJob], T], journal: Journal) -> dict[str, T]:
    """What the step gives for each design. A compared one that cannot be routed is taken out of `jobs`."""
    done = {}
    for each in list(jobs):
        try:
            done[each.name] = step(each)
        except Unroutable as error:
            if each.name == STACK:
                raise
            journal.warn(f"the comparison with {SHORT_NAMES[each.name]} is left out, as {error.reason}")
            jobs.remove(each)
    return done


def _words(inputs: FinishInputs) -> list[str]:
    """What else the steps before the sign-off depend on."""
    corners = [f"{name} {len(own)}" for name, own in inputs.timing.corners.items()]
    ties = [f"{tie.master.name}/{tie.output}" for die in inputs.dies for tie in die.ties.values()]
    return [
        *(platform_text(inputs.platform.of_die(tier)) for tier, die in enumerate(inputs.platform.dies) if die.platform),
        *corners,
        *inputs.timing.mixed,
        *([f"mismatch={inputs.timing.mismatch}"] if inputs.timing.mismatch else []),
        *(die.diode or "" for die in inputs.dies),
        *ties,
        f"keep_placement={inputs.keep_placement}",
        repr(inputs.constraints),
        repr(inputs.margins),
        *pipeline.NOTES,  # an older or3d's record lacks some
    ]


def summary(metrics: Metrics) -> str:
    return table(metrics["finish"])


def require_clean(metrics: Metrics, folder: Path) -> None:
    if faults := metrics["finish"]["faults"]:
        figures = metrics["finish"][STACK]
        is_crowded = records.is_routed(metrics) and (
            figures["violations"] or figures["open_nets"] or (figures["hold_slack_ps"] or 0) < 0
        )
        advice = ". More area, or a lower --density, may help" if is_crowded else ""
        raise InputError(f"{'; '.join(faults)}. The files are in {folder}{advice}")


def _placed_metrics(placed: Path, folder: Path) -> Metrics:
    metrics = records.read_whole(placed)
    if metrics["kind"] == records.CONTEST:
        raise InputError(f"{placed} is the result of a contest case, which has no layers to route")
    if records.is_finished(metrics):
        state = "finished already" if records.is_routed(metrics) else "an estimate"
        raise InputError(f"{placed} is {state}: give the folder that `or3d place` wrote")
    if os.path.realpath(placed) == os.path.realpath(folder):
        raise InputError(f"finishing never changes the placed result in {placed}: give another folder for the output")
    return metrics


def _read(placed: Path, metrics: Metrics, platform: Platform) -> tuple[Chip, Sequence[Layout], PlacedTwins]:
    settings = job.settings_of(placed, metrics, {})
    expected, paths = (
        reference.load(placed / reference.FILE),
        [placed.absolute() / f"{side}.odb" for side in TIER_NAMES],
    )
    check_result(placed, expected, platform, settings.one_die)
    with die_hosts(f"reading {placed}", records.instances(metrics)) as hosts:
        if found := verify(placed, hosts).violations:
            raise InputError(f"{placed} is not legal: {found[0]}")
        handles = [host.submit(read_block, path, blame=InputError) for host, path in zip(hosts, paths, strict=True)]
        dies, libraries = zip(*(handle.result() for handle in handles), strict=True)
    new_tier = BOTTOM if settings.pins_every_cell else FREE
    chip = stack_of(expected, dies, libraries, platform, metrics["density"], settings.cell_padding, new_tier)
    return _without_top(chip) if settings.one_die else chip, dies, PlacedTwins(expected, chip.placement.tier)


def _without_top(chip: Chip) -> Chip:
    """As in placing, the empty die offers the placer no rows."""
    top, bottom = chip.empty_dies.plans
    empty_dies = replace(
        chip.empty_dies, plans=(replace(top, rows=row_table([])), bottom), tiers=(BOTTOM,), has_joined_library=False
    )
    return replace(chip, empty_dies=empty_dies).with_layout(chip.layout)


def _control_job(
    design: Path, settings: Settings, stacked: Metrics, stack_job: FinishJob, journal: Journal
) -> FinishJob:
    """It is placed at once, so that a refusal comes before any routing."""
    own = Steps(
        stack_job.steps[ONE_DIE], [design, *settings.files()], [json.dumps(replace(settings, threads=0).values())]
    )
    if not own.has(PLACED):
        with own.making(PLACED) as folder:
            job.place_control(design, folder, settings, stacked, journal)

    def start() -> Chip:
        with journal.stage("read one die"):
            return _read(own[PLACED], records.read_whole(own[PLACED]), stack_job.inputs.platform)[0]

    inputs = replace(stack_job.inputs, settings=stack_job.inputs.settings.for_one_die())
    return FinishJob(ONE_DIE, {BOTTOM: ONE_DIE}, start, own, lambda _: {}, inputs, stack_job.session)


def _flat_chip(design: Path, settings: Settings, stacked: Chip, inputs: FinishInputs, journal: Journal) -> Chip:
    """The input as it stands if it is placed, and else as OpenROAD places it."""
    with journal.stage("place 2D"), scratch_folder() as scratch:
        write_2d(design, path := scratch / "2d.odb", settings, journal)
        with Child(f"reading {design}", InputError) as child:
            return flat_of(child.call(read_block, path)[0], inputs.common.library, inputs.platform, stacked.empty_dies)
