"""The job behind `or3d finish`: from a placed result to a finished one, in another folder."""

import json
import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from or3d.design.fold.layout import Layout
from or3d.design.opendb.read import read_block
from or3d.errors import InputError, InternalError
from or3d.finish import pipeline, signoff
from or3d.finish.circuit.chip import Chip, flat_of, stack_of
from or3d.finish.closing import Closed, close
from or3d.finish.inputs.gather import FinishInputs, gather
from or3d.finish.inputs.placed import check_result
from or3d.finish.inputs.placed_platform import check_platform
from or3d.finish.inputs.request import Request, find_files
from or3d.finish.pipeline import FinishJob
from or3d.finish.signoff import SignOff
from or3d.finish.steps import Steps
from or3d.formats import spef
from or3d.formats.platform import Platform, platform_text
from or3d.formats.results import record as records
from or3d.formats.results import store
from or3d.formats.results.designs import FLAT, ONE_DIE, STACK
from or3d.formats.results.maps import stored_maps
from or3d.formats.results.record import Metrics
from or3d.model.netlist import BOTTOM, FREE, TIER_NAMES, TOP
from or3d.model.placement import without_padding
from or3d.model.rows import table as row_table
from or3d.model.stage.journal import Journal
from or3d.report.finished import write_report
from or3d.report.text import table
from or3d.run import job
from or3d.run.flat2d import write_2d
from or3d.runtime import choice, engine
from or3d.runtime.child import Child
from or3d.runtime.disk import noticing_full_disk, scratch_folder, sha256
from or3d.runtime.remote import die_hosts
from or3d.settings import Settings
from or3d.signoff.handoff import stack
from or3d.signoff.heat.temperature import assumptions
from or3d.signoff.ir_drop.budget import feed_assumptions
from or3d.signoff.measure import CornerTimers, timing_findings
from or3d.signoff.tapeout import check
from or3d.signoff.tapeout import files as tapeout
from or3d.signoff.tapeout.constraints import JOINED_SDC
from or3d.signoff.verdict import timing_warnings
from or3d.signoff.verify import finished, reference
from or3d.signoff.verify.result import HBT_LEF, verify
from or3d.timing.session import TimingSession
from or3d.timing.sta.stack import TimedDie
from or3d.timing.sta.untimed import tell, warn_of_constraints

#: The step that holds the control as it is placed.
PLACED = "placed"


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
            read = [*(placed / name for name in metrics["files"]), *files.timing_files, files.rcx_rules, design]
            read += [*request.gds.files, *filter(None, [request.gds.layer_map, request.gds.fill_rules])]
            cleanup.enter_context(store.locked(folder))
            store.refuse_clashes(folder, _file_names(request), read)
            chip, dies = _read(placed, metrics, platform)
            die, library = placed.absolute() / "bottom.odb", chip.empty_dies.plans[BOTTOM].library
            session = cleanup.enter_context(TimingSession(die, files.timing))
            inputs = gather(files, die, dies, chip.folded.bonding, library, platform, request, settings, journal)
            del dies
            for warning in request.not_obeyed:
                journal.warn(warning)
            inputs = replace(inputs, timing=session.bind(chip.layout))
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
            layout = reference.load(steps[pipeline.POWERED] / reference.FILE).circuit.layout
            inputs.common.masks.require(layout.masters[index].name for index in set(layout.instances.master.tolist()))
        sides = {tier: TIER_NAMES[tier] for tier in (BOTTOM, TOP) if tier in chip.empty_dies.tiers}
        finishing = [own := FinishJob(STACK, sides, lambda: chip, steps, describe, inputs, session)]
        if request.compare_one_die:
            control = job.control_settings(placed, metrics, settings)
            with noticing_full_disk(steps.begin("probe")):
                finishing.append(_control_job(design, control, metrics, own, journal))
        if request.compare_2d:
            flat = partial(_flat_chip, design, replace(settings, density=metrics["density"]), chip, inputs, journal)
            own_steps = Steps(steps[FLAT], [design, *filter(Path.is_file, settings.lef)], [])
            in_place = replace(inputs, keep_placement=True)  # it stands for the 2D flow, without or3d's placer
            finishing.append(FinishJob(FLAT, {BOTTOM: FLAT}, flat, own_steps, lambda _: {}, in_place, session))
        with noticing_full_disk(steps.begin("probe")):
            repaired = [pipeline.up_to_routes(each, journal) for each in finishing]
        with store.staged(folder, read) as new:
            closed = {
                each.name: close(each, record, new, journal) for each, record in zip(finishing, repaired, strict=True)
            }
            result = _write(placed, new, own, closed, inputs, journal)
            result["settings"] = settings.absolute().values()
            result["finish"] |= {
                "placed": str(placed.absolute()),
                "rcx_rules": str(inputs.common.rcx_rules),
                "dont_use": inputs.dont_use,
                "keep_placement": inputs.keep_placement,
                "margins_ps": inputs.margins._asdict(),
                "bond": {"resistance_ohm": platform.bond.resistance, "capacitance_ff": platform.bond.capacitance},
                "corner_files": {name: list(map(str, own)) for name, own in inputs.timing.corners.items()},
            }
            write_report(new, result)
            result["files"] = sorted([records.FILE, *(path.name for path in new.iterdir())])
            records.write_metrics(new, result)
        steps.remove()
    return result


def _words(inputs: FinishInputs) -> list[str]:
    """What else the steps before the sign-off depend on."""
    corners = [f"{name} {len(own)}" for name, own in inputs.timing.corners.items()]
    ties = [f"{tie.master.name}/{tie.output}" for tie in inputs.common.ties.values()]
    return [
        *corners,
        inputs.common.diode or "",
        *ties,
        f"keep_placement={inputs.keep_placement}",
        repr(inputs.constraints),
        repr(inputs.margins),
    ]


def summary(metrics: Metrics) -> str:
    return table(metrics["finish"])


def require_clean(metrics: Metrics, folder: Path) -> None:
    if faults := metrics["finish"]["faults"]:
        figures = metrics["finish"][STACK]
        is_crowded = figures["violations"] or figures["open_nets"] or (figures["hold_slack_ps"] or 0) < 0
        advice = ". More area, or a lower --density, may help" if is_crowded else ""
        raise InputError(f"{'; '.join(faults)}. The files are in {folder}{advice}")


def _placed_metrics(placed: Path, folder: Path) -> Metrics:
    metrics = records.read_whole(placed)
    if metrics["kind"] == records.CONTEST:
        raise InputError(f"{placed} is the result of a contest case, which has no layers to route")
    if records.is_finished(metrics):
        raise InputError(f"{placed} is finished already: give the folder that `or3d place` wrote")
    if os.path.realpath(placed) == os.path.realpath(folder):
        raise InputError(f"finishing never changes the placed result in {placed}: give another folder for the output")
    return metrics


def _file_names(request: Request) -> list[str]:
    compared = {FLAT: request.compare_2d, ONE_DIE: request.compare_one_die}
    sides = [*TIER_NAMES, *(name for name, is_wanted in compared.items() if is_wanted)]
    own = [store.REPORT, HBT_LEF, reference.FILE, finished.ORIGINAL, finished.LOGIC, *check.NEW_FILES, JOINED_SDC]
    own += tapeout.GDS_FILES if request.gds.files else ()
    return [*(f"{side}{suffix}" for side in sides for suffix in signoff.SUFFIXES), *own, *stack.FILES]


def _read(placed: Path, metrics: Metrics, platform: Platform) -> tuple[Chip, Sequence[Layout]]:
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
        dies, (_, library) = zip(*(handle.result() for handle in handles), strict=True)
    new_tier = BOTTOM if settings.pins_every_cell else FREE
    chip = stack_of(expected, dies, library, metrics["density"], settings.cell_padding, new_tier)
    return _without_top(chip) if settings.one_die else chip, dies


def _without_top(chip: Chip) -> Chip:
    """As in placing, the empty die offers the placer no rows."""
    top, bottom = chip.empty_dies.plans
    empty_dies = replace(chip.empty_dies, plans=(replace(top, rows=row_table([])), bottom), tiers=(BOTTOM,))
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


def _write(
    placed: Path,
    new: Path,
    own: FinishJob,
    closed: Mapping[str, Closed],
    inputs: FinishInputs,
    journal: Journal,
) -> Metrics:
    """Every file but the dies' own, the report and the metrics."""
    signed = {name: each.signed for name, each in closed.items()}
    figures = {name: each.signed.record() | each.record["figures"] for name, each in closed.items()}
    steps, repaired = closed[STACK].steps, closed[STACK].record["metrics"]
    if TOP not in own.sides:
        _add_empty_top(placed, new, figures[STACK], steps.begin("empty"))
    _warn(signed, figures[STACK]["hbts"], repaired["settings"]["max_hbts"], inputs, journal)
    if ONE_DIE in closed and closed[ONE_DIE].record["optimiser"] != closed[STACK].record["optimiser"]:
        journal.warn("only one of the stack and one die had physical synthesis, so they differ in more than stacking")
    with journal.stage("write"):
        shutil.copyfile(placed / HBT_LEF, new / HBT_LEF)
        shutil.copyfile(placed / reference.FILE, new / finished.ORIGINAL)
        if (original := own.placed()) is not own.start():  # the SDC has taken dont-touch marks off
            reference.save(original.folded, original.folded.hbt_lef, new / finished.ORIGINAL)
        shutil.copyfile(steps[pipeline.POWERED] / reference.FILE, new / reference.FILE)
        finished.write_logic(inputs.common.logic, new / finished.LOGIC)
        instances = records.instances(repaired)
        with die_hosts("handing off", instances) as hosts:
            wrong = stack.check_and_hand_off(new, inputs.platform, journal, finished.verify_finished, hosts, True)
        if wrong:
            raise InternalError(f"the finished dies are not legal, so nothing was written: {wrong[0]}")
        in_metal = tapeout.complete(
            new, instances, inputs.common.rcx_rules, inputs.platform.bond, inputs.common.masks, inputs.constraints
        )
    faults = [*inputs.faults, *signed[STACK].faults, *in_metal]
    findings: dict[str, Any] = {"dies": len(own.sides)}
    findings |= timing_findings({name: each.timing for name, each in signed.items()}, figures)
    findings["optimisers"] = {name: each.record["optimiser"] for name, each in closed.items()}
    findings["heat"] = assumptions(inputs.platform)
    findings["supply"] = feed_assumptions(inputs.platform)
    findings["maps"] = stored_maps({name: each.maps for name, each in signed.items()})
    if inputs.timing.corners:
        findings["corners"] = {name: each.record() for name, each in signed[STACK].timing.by_corner.items()}
    findings["clocks"] = {
        name: {clock: list(own.latency_ps) for clock, own in each.timing.slowest.clocks.items() if own.latency_ps}
        for name, each in signed.items()
    }
    return {
        **repaired,
        **records.costs(journal),
        "format_version": records.FINISHED_VERSION,
        "command": records.FINISH,
        "legal": not faults,
        "engine": choice.record(engine.chosen() or choice.choose()),
        "finish": {**findings, "faults": faults},
        "sha256": {path.name: sha256(path) for path in sorted(new.iterdir())},
    }


def _add_empty_top(placed: Path, new: Path, figures: dict[str, Any], scratch: Path) -> None:
    """A result on one die has the files and the figures of a stack."""
    for suffix in signoff.SUFFIXES:
        (new / f"top{suffix}").touch()
    for name in ("top.odb", "top.def"):
        shutil.copyfile(placed / name, new / name)
    (scratch / "top.spef").write_text(spef.HEADER)
    spef.write_unaliased(scratch / "top.spef", new / "top.spef", ())
    counts = {name: 0 if isinstance(value, int) else None for name, value in figures["bottom"].items()}
    figures |= {"top": counts, "hbts": 0, "supply_hbts": 0}


def _warn(
    signed: Mapping[str, SignOff], hbts: int, max_hbts: int | None, inputs: FinishInputs, journal: Journal
) -> None:
    own = signed[STACK]
    if max_hbts is not None and hbts > max_hbts:
        journal.warn(
            f"with its clock tree and repairs the stack has {hbts:,} HBTs, over the placement's --max-hbts {max_hbts:,}"
        )
    tell(own.timing.slowest.untimed, journal)
    for warning in timing_warnings(own.timing, *inputs.margins):
        journal.warn(warning)
    if count := own.empty_sites:
        journal.warn(f"{count:,} sites of the rows stay empty, as no filler is narrow enough: name one with --filler")
    for warning in own.drop.warnings:
        journal.warn(warning)
    if own.drop.figures["ir_drop_mv"] is None and not own.total.power_faults:
        journal.warn(
            "there is no IR drop, as a layer has no resistance: give routing.layer_rc and routing.via_resistance"
        )
    for name, each in signed.items():
        for fault in each.faults if name != STACK else ():
            journal.warn(f"the compared design {name} is not clean: {fault}")
