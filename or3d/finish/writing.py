"""The files and the metrics of a finished result, and of an estimate. The dies' own files are there already."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from or3d.errors import InternalError
from or3d.finish import estimate, pipeline, signoff
from or3d.finish.closing import Closed
from or3d.finish.estimate import Estimate
from or3d.finish.inputs.gather import FinishInputs
from or3d.finish.inputs.request import Request
from or3d.finish.pipeline import FinishJob
from or3d.finish.signoff import SignOff
from or3d.formats import spef
from or3d.formats.results import record as records
from or3d.formats.results import store
from or3d.formats.results.designs import FLAT, ONE_DIE, STACK
from or3d.formats.results.maps import stored_maps
from or3d.formats.results.record import Metrics
from or3d.model.netlist import TIER_NAMES, TOP
from or3d.model.stage.journal import Journal
from or3d.runtime import choice, engine
from or3d.runtime.disk import sha256
from or3d.runtime.remote import die_hosts
from or3d.signoff.handoff import stack
from or3d.signoff.heat.temperature import assumptions
from or3d.signoff.ir_drop.budget import feed_assumptions
from or3d.signoff.measure import timing_findings
from or3d.signoff.tapeout import check
from or3d.signoff.tapeout import files as tapeout
from or3d.signoff.tapeout.constraints import JOINED_SDC
from or3d.signoff.tapeout.exports.sdf import JOINED_SDF, SdfSource
from or3d.signoff.tapeout.exports.spice import SPICE_FILES
from or3d.signoff.verdict import timing_faults, timing_warnings
from or3d.signoff.verify import finished, reference
from or3d.signoff.verify.result import HBT_LEF
from or3d.timing.sta.stack import TimedDie
from or3d.timing.sta.untimed import tell

#: By design, the record of its repaired chip.
Records = Mapping[str, Mapping[str, Any]]


def file_names(request: Request) -> list[str]:
    compared = {FLAT: request.compare_2d, ONE_DIE: request.compare_one_die}
    sides = [*TIER_NAMES, *(name for name, is_wanted in compared.items() if is_wanted)]
    if request.estimate:
        return [*(f"{side}{suffix}" for side in sides for suffix in estimate.SUFFIXES), store.REPORT, HBT_LEF]
    own = [store.REPORT, HBT_LEF, reference.FILE, finished.ORIGINAL, finished.LOGIC, *check.NEW_FILES, JOINED_SDC]
    own += [JOINED_SDF, *SPICE_FILES, check.TOP_RULES, finished.UNFOLDED]
    own += tapeout.GDS_FILES if request.gds.files else ()
    return [*(f"{side}{suffix}" for side in sides for suffix in signoff.SUFFIXES), *own, *stack.FILES]


def write_finished(placed: Path, new: Path, own: FinishJob, closed: Mapping[str, Closed], journal: Journal) -> Metrics:
    """Every file but the report and the metrics. The result is proved from those files."""
    signed, inputs, steps = {name: each.signed for name, each in closed.items()}, own.inputs, closed[STACK].steps
    repaired = {name: each.record for name, each in closed.items()}
    findings = _findings(placed, new, own, signed, repaired, journal)
    if count := signed[STACK].empty_sites:
        journal.warn(f"{count:,} sites of the rows stay empty, as no filler is narrow enough: name one with --filler")
    if TOP not in own.sides:
        _add_empty_routes(new, steps.begin("empty"))
    with journal.stage("write"):
        shutil.copyfile(placed / reference.FILE, new / finished.ORIGINAL)
        if inputs.platform.has_unlike_dies:
            shutil.copyfile(placed / reference.FILE, new / finished.UNFOLDED)
        # The SDC may have taken dont-touch marks off.
        if (original := own.placed()) is not own.start() or inputs.platform.has_unlike_dies:
            reference.save(original.folded, original.folded.hbt_lef, new / finished.ORIGINAL)
        shutil.copyfile(steps[pipeline.POWERED] / reference.FILE, new / reference.FILE)
        finished.write_logic(inputs.common.logic, new / finished.LOGIC)
        instances = records.instances(repaired[STACK]["metrics"])
        with die_hosts("handing off", instances) as hosts:
            wrong = stack.check_and_hand_off(new, inputs.platform, journal, finished.verify_finished, hosts, True)
        if wrong:
            raise InternalError(f"the finished dies are not legal, so nothing was written: {wrong[0]}")
        timed = _sdf_source(new, own, closed[STACK])
        cdl = [die.cdl for die in inputs.dies]
        if timed.corner is not None:
            journal.info(f"{JOINED_SDF} has the delays of the corner {timed.corner}")
            findings["sdf_corner"] = timed.corner
        rules, masks = [die.rcx_rules for die in inputs.dies], [die.masks for die in inputs.dies]
        crossings = signed[STACK].timing.slowest.crossings
        in_metal = tapeout.complete(
            new, instances, rules, inputs.platform.bond, masks, inputs.constraints, crossings, timed, cdl, journal
        )
    faults = [*inputs.faults, *signed[STACK].faults, *in_metal]
    return _metrics(new, repaired, findings | {"estimate": False, "faults": faults}, journal)


def _sdf_source(new: Path, own: FinishJob, closed: Closed) -> SdfSource:
    """In the one of the user's corners that has the least setup slack."""
    sides, timing, figures = own.sides.values(), own.inputs.timing, closed.signed.timing.by_corner
    return SdfSource(
        dies=[TimedDie(new.absolute() / f"{side}.odb") for side in sides],
        spefs=[closed.steps.draft(signoff.STEP) / f"{side}.spef" for side in sides],
        timing=timing,
        corner=min(timing.corners, key=lambda name: figures[name].worst_slack_ps or 0, default=None),
    )


def write_estimate(
    placed: Path, new: Path, own: FinishJob, estimates: Mapping[str, Estimate], repaired: Records, journal: Journal
) -> Metrics:
    """What the timing shows is no fault yet, since the real wires differ and are repaired once more."""
    findings = _findings(placed, new, own, estimates, repaired, journal)
    for fault in timing_faults(estimates[STACK].timing):
        journal.warn(f"by the estimate, {fault}")
    faults = [*own.inputs.faults, *estimates[STACK].faults]
    return _metrics(new, repaired, findings | {"estimate": True, "faults": faults}, journal)


def _findings(
    placed: Path,
    new: Path,
    own: FinishJob,
    measured: Mapping[str, SignOff | Estimate],
    repaired: Records,
    journal: Journal,
) -> dict[str, Any]:
    """All but the faults. It also gives the warnings, and copies what the placed result has of the files."""
    inputs, figures = own.inputs, {name: each.record() | repaired[name]["figures"] for name, each in measured.items()}
    shutil.copyfile(placed / HBT_LEF, new / HBT_LEF)
    if TOP not in own.sides:  # a result on one die has the files and the figures of a stack
        for name in ("top.odb", "top.def"):
            shutil.copyfile(placed / name, new / name)
        counts = {name: 0 if isinstance(value, int) else None for name, value in figures[STACK]["bottom"].items()}
        figures[STACK] |= {"top": counts, "hbts": 0, "supply_hbts": 0}
    _warn(measured, figures[STACK], repaired, inputs, journal)
    findings: dict[str, Any] = {"dies": len(own.sides)}
    findings |= timing_findings({name: each.timing for name, each in measured.items()}, figures)
    findings["optimisers"] = {name: record["optimiser"] for name, record in repaired.items()}
    if inputs.platform.has_unlike_dies and TOP in own.sides:
        findings["technologies"] = _technologies(inputs, repaired[STACK]["metrics"])
        findings["level_shift_ps"] = inputs.platform.bond.level_shift
    findings["heat"] = assumptions(inputs.platform)
    findings["supply"] = feed_assumptions(inputs.platform)
    findings["maps"] = stored_maps(
        {
            name: {side: each.heat.maps.get(side, {}) | each.drop.maps.get(side, {}) for side in each.dies}
            for name, each in measured.items()
        }
    )
    findings["clocks"] = {
        name: {clock: list(own.latency_ps) for clock, own in each.timing.slowest.clocks.items() if own.latency_ps}
        for name, each in measured.items()
    }
    return findings


def _technologies(inputs: FinishInputs, metrics: Metrics) -> dict[str, Any]:
    """By die. One that has only cells of its own is named by their first file, and the input's has no name."""
    found = {}
    for tier, (side, die) in enumerate(zip(TIER_NAMES, inputs.platform.dies, strict=True)):
        files = () if die.platform else (*die.lef, *die.lib)
        name = files[0].name if files else inputs.platform.of_die(tier).name if die.platform else None
        found[side] = {"library": name, "volts": inputs.dies[tier].voltage, "instances": metrics["instances"][side]}
    return found


def _metrics(new: Path, repaired: Records, findings: dict[str, Any], journal: Journal) -> Metrics:
    """An estimate is never `legal`, so that no program takes it for a chip that is signed off."""
    return {
        **repaired[STACK]["metrics"],
        **records.costs(journal),
        "format_version": records.FINISHED_VERSION,
        "command": records.FINISH,
        "legal": not (findings["faults"] or findings["estimate"]),
        "engine": choice.record(engine.chosen() or choice.choose()),
        "finish": findings,
        "sha256": {path.name: sha256(path) for path in sorted(new.iterdir())},
    }


def _add_empty_routes(new: Path, scratch: Path) -> None:
    for suffix in signoff.SUFFIXES:
        (new / f"top{suffix}").touch()
    (scratch / "top.spef").write_text(spef.HEADER)
    spef.write_unaliased(scratch / "top.spef", new / "top.spef", ())


def _warn(
    measured: Mapping[str, SignOff | Estimate],
    figures: Mapping[str, Any],
    repaired: Records,
    inputs: FinishInputs,
    journal: Journal,
) -> None:
    own, hbts, max_hbts = measured[STACK], figures["hbts"], repaired[STACK]["metrics"]["settings"]["max_hbts"]
    if max_hbts is not None and hbts > max_hbts:
        journal.warn(
            f"with its clock tree and repairs the stack has {hbts:,} HBTs, over the placement's --max-hbts {max_hbts:,}"
        )
    tell(own.timing.slowest.untimed, journal)
    for warning in (*timing_warnings(own.timing, *inputs.margins), *own.drop.warnings):
        journal.warn(warning)
    if own.drop.figures["ir_drop_mv"] is None and not figures.get("power_faults"):
        journal.warn(
            "there is no IR drop, as a layer has no resistance: give routing.layer_rc and routing.via_resistance"
        )
    for name, each in measured.items():
        for fault in each.faults if name != STACK else ():
            journal.warn(f"the compared design {name} is not clean: {fault}")
    if ONE_DIE in repaired and repaired[ONE_DIE]["optimiser"] != repaired[STACK]["optimiser"]:
        journal.warn("only one of the stack and one die had physical synthesis, so they differ in more than stacking")
