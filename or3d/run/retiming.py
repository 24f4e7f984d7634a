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
from or3d.finish.inputs.gather import check_corner
from or3d.finish.inputs.request import timing_inputs, with_dies
from or3d.finish.inputs.twins import PlacedTwins, moved_pins
from or3d.formats.liberty import Liberty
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
from or3d.signoff.verdict import timing_faults, timing_warnings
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
        platform = job.result_platform(folder, settings)
        if "platform" not in overrides and (bond := metrics["finish"].get("bond")):  # its defaults may have changed
            signed = replace(platform.bond, resistance=bond["resistance_ohm"], capacitance=bond["capacitance_ff"])
            platform = replace(platform, bond=signed)
        with journal.stage("read"):
            inputs = _bound(folder.absolute(), _inputs(folder, metrics, settings, platform, conditions), journal)
        findings = _timed(folder.absolute(), metrics, designs, inputs, platform, journal)
        with store.replacing(folder / store.EVALUATION, [inputs.sdc]) as draft:
            draft.write_text(json.dumps(findings, indent=2, allow_nan=False) + "\n")
    return findings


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


def _bound(folder: Path, inputs: TimingInputs, journal: Journal) -> TimingInputs:
    """As in finishing, the SDC speaks of the input's circuit: its patterns must not find the cells that were added."""
    die = folder / f"{TIER_NAMES[BOTTOM]}.odb"
    original, repaired = (reference.load(folder / name).circuit.layout for name in (finished.ORIGINAL, reference.FILE))
    unfolded = folder / finished.UNFOLDED
    twins = PlacedTwins(reference.load(unfolded), tiers_of(original)) if unfolded.is_file() else None
    with TimingSession(die, inputs, twins.input_masters if twins else ()) as session:
        masters = set(repaired.instances.master[repaired.wired()].tolist())
        used = {unmarked(repaired.masters[master]).name for master in masters}
        for name, own in inputs.corners.items():
            check_corner(name, Liberty(own), Liberty(inputs.liberty).logic(used), used, journal)
        with Child(f"reading {die}", InputError) as child:
            circuit = replace(original, hierarchy=child.call(_hierarchy, die))
        inputs = session.bind(twins.as_in_input(circuit) if twins else circuit)
    assert inputs.bound
    if twins:
        pin = moved_pins(original, repaired, finished.read_logic(folder / finished.LOGIC))
        inputs = inputs._replace(bound=twins.constraints(inputs.bound, journal).with_pins(pin))
    assert inputs.bound
    warn_of_constraints(inputs.bound.warnings, inputs.sdc, journal)
    if lost := inputs.bound.lost_in(repaired):
        journal.warn(f"{inputs.sdc} names what finishing has removed, so that is not obeyed: {some(lost)}")
    return inputs


def _hierarchy(database: Path) -> str:
    return hierarchy_of(files.open_database(database).getBlock()).text


def _timed(
    folder: Path,
    metrics: Metrics,
    designs: Mapping[str, Sequence[str]],
    inputs: TimingInputs,
    platform: Platform,
    journal: Journal,
) -> Findings:
    """`designs` has the dies of each, the one with the ports first."""
    measured, signed = {}, metrics["finish"]
    for name, sides in designs.items():
        dies = [TimedDie(folder / f"{side}.odb") for side in sides]
        with journal.stage(f"time {SHORT_NAMES[name]}"), CornerTimers(dies, inputs) as timers:
            spefs = [folder / f"{side}.spef" for side in sides]
            measured[name] = timers.measure(spefs, platform.bond, has_trees=True, has_true_names=True)
    timing = measured[STACK]
    if timing.worst.worst_slack_ps is None:
        journal.warn(f"{inputs.sdc} constrains no path, so there is no slack to report")
    tell(timing.slowest.untimed, journal)
    for warning in timing_warnings(timing, 0, 0):
        journal.warn(warning)
    if faults := signed["faults"]:
        journal.warn(f"the sign-off of {folder.name} was not clean: {faults[0]}")
    figures = {
        name: {"routed_length_um": signed[name]["routed_length_um"], **each.record()} for name, each in measured.items()
    }
    return {
        "format_version": FORMAT_VERSION,
        "dies": len(designs[STACK]),
        **timing_findings(measured, figures),
        **variation_findings(timing, inputs),
        "corner_files": {name: list(map(str, own)) for name, own in inputs.corners.items()},
        "faults": timing_faults(timing),
        "untimed": journal.untimed,
        "warnings": list(journal.warnings),
        "inputs": [str(path) for path in (inputs.sdc, *inputs.liberty)],
    }
