"""`or3d evaluate` of a finished result: time its extracted wires and its clock trees again, under other conditions."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from or3d.design.fold.unlike.joined import tiers_of, unmarked
from or3d.design.opendb import files
from or3d.design.opendb.hierarchy import hierarchy_of
from or3d.errors import InputError, some
from or3d.finish.inputs.corners import Variation, parse_variation
from or3d.finish.inputs.gather import check_corners
from or3d.finish.inputs.moved_pins import moved_pins
from or3d.finish.inputs.request import timing_inputs, with_dies
from or3d.finish.inputs.twins import PlacedTwins
from or3d.formats.platform import Platform
from or3d.formats.results import record as records
from or3d.formats.results import store
from or3d.formats.results.designs import FLAT, ONE_DIE, SHORT_NAMES, STACK, Findings, own_dies
from or3d.formats.results.record import Metrics
from or3d.model.netlist import BOTTOM, TIER_NAMES
from or3d.model.stage.journal import Journal
from or3d.run import job
from or3d.run.evaluating import FORMAT_VERSION
from or3d.runtime.child import Child
from or3d.runtime.disk import sha256
from or3d.settings import Settings
from or3d.signoff.measure import CornerTimers, timing_findings, variation_findings
from or3d.signoff.verdict import is_timing_fault, timing_faults, timing_warnings
from or3d.signoff.verify import finished, reference
from or3d.timing.session import TimingSession
from or3d.timing.sta.opensta import TimingInputs
from or3d.timing.sta.stack import TimedDie
from or3d.timing.sta.untimed import tell, warn_of_constraints


class Conditions(NamedTuple):
    """As the user gave them. What is left out is as it was in the sign-off."""

    corners: Mapping[str, Sequence[Path]] = {}
    mixed_corners: Sequence[str] = ()
    die_mismatch: float | str | None = None


def evaluate(
    folder: Path,
    overrides: dict[str, Any],
    conditions: Conditions,
    journal: Journal,
    compare_2d: bool = False,
    compare_one_die: bool = False,
) -> Findings:
    """Of a placed or a finished result. Findings with faults are written too: see `require_no_faults`."""
    variation = parse_variation(conditions.mixed_corners, conditions.die_mismatch)
    if not records.is_routed(metrics := records.read_metrics(folder)):
        if conditions.corners or variation != Variation():
            raise InputError(
                f"{folder} has no extracted wires to time again: give --corner, --mixed-corner and --die-mismatch to "
                "`or3d finish --estimate`, or evaluate a finished result"
            )
        return job.evaluate(folder, overrides, journal, compare_2d, compare_one_die)
    designs = {STACK: sorted(own_dies(metrics["finish"]), key=lambda side: side != TIER_NAMES[BOTTOM])}
    for name in (name for name, is_wanted in ((ONE_DIE, compare_one_die), (FLAT, compare_2d)) if is_wanted):
        if name not in metrics["finish"]:
            flag = f"--compare-{name.replace('_', '-')}"
            raise InputError(f"{folder} was finished without {flag}, so it has no such design to time")
        designs[name] = [name]
    with store.locked(folder), job.engine_of(folder, metrics, journal), job.many_children():
        _require_as_signed_off(folder, [side for sides in designs.values() for side in sides])
        store.refuse_foreign_evaluation(folder)
        settings = job.settings_of(folder, metrics, overrides)
        platform = _platform(job.result_platform(folder, settings), metrics["finish"], "platform" in overrides)
        if "lib" in overrides and not conditions.corners and metrics["finish"].get("corner_files"):
            raise InputError(f"{folder} was signed off in corners, where --lib times nothing: give --corner NAME=FILE")
        with journal.stage("read"):
            inputs, flat = _bound(folder.absolute(), _inputs(folder, metrics, settings, platform, conditions), journal)
        findings = _timed(folder.absolute(), metrics, designs, inputs, flat, platform, journal)
        with store.replacing(folder / store.EVALUATION, [inputs.sdc]) as draft:
            draft.write_text(json.dumps(findings, indent=2, allow_nan=False) + "\n")
    return findings


def _platform(platform: Platform, signed: Findings, is_given: bool) -> Platform:
    """Unless the user gives one, it has the sign-off's bond: its file or its defaults may have changed since."""
    shift = signed.get("level_shift_ps")
    if not is_given and (bond := signed.get("bond")):
        values = {"resistance": bond["resistance_ohm"], "capacitance": bond["capacitance_ff"], "level_shift": shift}
        platform = replace(platform, bond=replace(platform.bond, **values))
    lacks_shift = shift is not None and platform.bond.level_shift is None
    if lacks_shift or ("technologies" in signed and not platform.has_unlike_dies):
        raise InputError(
            f"platform {platform.name} lacks the dies' own libraries or the bond.level_shift with which the result was "
            "signed off: leave out --platform, or give one that has them"
        )
    return platform


def require_no_faults(findings: Findings, folder: Path) -> None:
    if faults := findings.get("faults"):
        raise InputError(f"{'; '.join(faults)}. The findings are in {folder / store.EVALUATION}")


def _require_as_signed_off(folder: Path, sides: Sequence[str]) -> None:
    digests = records.read_whole(folder)["sha256"]
    for name in (finished.ORIGINAL, reference.FILE, *(side + suffix for side in sides for suffix in (".odb", ".spef"))):
        if name not in digests or sha256(folder / name) != digests[name]:
            raise InputError(f"{folder / name} has changed since it was signed off: finish the placed result again")


def _inputs(folder: Path, metrics: Metrics, settings: Settings, platform: Platform, given: Conditions) -> TimingInputs:
    signed, liberty = metrics["finish"], platform.libs(settings.lib)
    if not (liberty and settings.sdc):
        raise InputError(f"to time {folder}, give Liberty (--lib) and constraints (--sdc)")
    corners = given.corners or {name: [*map(Path, own)] for name, own in signed.get("corner_files", {}).items()}
    mixed = given.mixed_corners or (() if given.corners else signed.get("mixed_corners", ()))
    share = signed.get("die_mismatch") if given.die_mismatch is None else given.die_mismatch
    return with_dies(timing_inputs(liberty, settings.sdc, corners, parse_variation(mixed, share)), platform)


def _bound(folder: Path, inputs: TimingInputs, journal: Journal) -> tuple[TimingInputs, TimingInputs]:
    """Bind the SDC. Returns the timing inputs for the stack, and those for a design on one die.

    As in finishing, the SDC speaks of the input's circuit: its patterns must not find the cells that were added.
    """
    die = folder / f"{TIER_NAMES[BOTTOM]}.odb"
    original, repaired = (reference.load(folder / name).circuit.layout for name in (finished.ORIGINAL, reference.FILE))
    unfolded = folder / finished.UNFOLDED
    twins = PlacedTwins(reference.load(unfolded), tiers_of(original)) if unfolded.is_file() else None
    with TimingSession(die, inputs, twins.input_masters if twins else ()) as session:
        masters = set(repaired.instances.master[repaired.wired()].tolist())
        used = {unmarked(repaired.masters[master]).name for master in masters}
        check_corners(inputs, used, journal)
        with Child(f"reading {die}", InputError) as child:
            circuit = replace(original, hierarchy=child.call(_hierarchy, die))
        inputs = session.bind(twins.as_in_input(circuit) if twins else circuit)
    assert inputs.bound
    flat = inputs._replace(bound=twins.on_bottom().constraints(inputs.bound, Journal())) if twins else inputs
    bound = twins.constraints(inputs.bound, journal) if twins else inputs.bound
    pin = moved_pins(original, repaired, finished.read_logic(folder / finished.LOGIC))
    inputs = inputs._replace(bound=bound.with_pins(pin))
    assert inputs.bound
    warn_of_constraints(inputs.bound.warnings, inputs.sdc, journal)
    if lost := inputs.bound.lost_in(repaired):
        journal.warn(f"{inputs.sdc} names what finishing has removed, so that is not obeyed: {some(lost)}")
    return inputs, flat


def _hierarchy(database: Path) -> str:
    return hierarchy_of(files.open_database(database).getBlock()).text


def _timed(
    folder: Path,
    metrics: Metrics,
    designs: Mapping[str, Sequence[str]],
    inputs: TimingInputs,
    flat: TimingInputs,
    platform: Platform,
    journal: Journal,
) -> Findings:
    """`designs` has the dies of each, the one with the ports first."""
    measured, signed = {}, metrics["finish"]
    for name, sides in designs.items():
        dies = [TimedDie(folder / f"{side}.odb") for side in sides]
        with (
            journal.stage(f"time {SHORT_NAMES[name]}"),
            CornerTimers(dies, inputs if name == STACK else flat) as timers,
        ):
            spefs = [folder / f"{side}.spef" for side in sides]
            measured[name] = timers.measure(spefs, platform.bond, has_trees=True, has_true_names=True)
    timing = measured[STACK]
    if timing.worst.worst_slack_ps is None:
        journal.warn(f"{inputs.sdc} constrains no path, so there is no slack to report")
    tell(timing.slowest.untimed, journal)
    for warning in timing_warnings(timing, 0, 0):
        journal.warn(warning)
    lasting = [fault for fault in signed["faults"] if not is_timing_fault(fault)]
    figures = {
        name: {"routed_length_um": signed[name]["routed_length_um"], **each.record()} for name, each in measured.items()
    }
    return {
        "format_version": FORMAT_VERSION,
        "dies": len(designs[STACK]),
        **timing_findings(measured, figures),
        **variation_findings(timing, inputs),
        "corner_files": {name: list(map(str, own)) for name, own in inputs.corners.items()},
        **(
            {"technologies": signed["technologies"], "level_shift_ps": platform.bond.level_shift}
            if "technologies" in signed
            else {}
        ),
        "faults": [*lasting, *timing_faults(timing)],
        "untimed": journal.untimed,
        "warnings": list(journal.warnings),
        "inputs": [str(path) for path in (inputs.sdc, *inputs.liberty)],
    }
