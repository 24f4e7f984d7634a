"""`or3d evaluate`: route both dies and time the stack, and do the same for the design on one die and in 2D."""

import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from or3d.errors import InputError
from or3d.formats.platform import Platform
from or3d.formats.results import store
from or3d.formats.results.designs import FLAT, ONE_DIE, SHORT_NAMES, STACK
from or3d.formats.results.maps import stored_maps
from or3d.formats.results.record import read_metrics
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.model.stage.journal import Journal
from or3d.run.flat2d import write_2d
from or3d.runtime.disk import scratch_folder
from or3d.runtime.resources import cores
from or3d.settings import Settings
from or3d.signoff.global_routes import RouterMap, figures, route
from or3d.signoff.heat.temperature import Temperatures, assumptions, temperatures
from or3d.signoff.measure import CornerTimers, Measurement, timing_findings
from or3d.timing.overload import stack_lacks_buffers
from or3d.timing.sta.opensta import TimingInputs
from or3d.timing.sta.stack import TimedDie
from or3d.timing.sta.untimed import tell, warn_of_constraints

FORMAT_VERSION = 1
Findings = dict[str, Any]


class _Measured(NamedTuple):
    figures: Findings
    maps: dict[str, RouterMap]  # by die
    timing: Measurement | None
    heat: Temperatures | None


def evaluate(
    folder: Path,
    settings: Settings,
    platform: Platform,
    journal: Journal,
    compare_2d: bool = False,
    place_one_die: Callable[[Path], None] | None = None,
) -> Findings:
    """Add the findings to a result, which the caller has `store.locked`, and to its report.

    `place_one_die` writes the control's .odb, if the stack is to be compared with that.
    """
    metrics = read_metrics(folder)
    store.refuse_foreign_evaluation(folder)
    design = folder / metrics["input"]
    dies = [TimedDie(folder / f"{TIER_NAMES[tier]}.odb", platform.dies[tier].lib) for tier in (BOTTOM, TOP)]
    constraints = [settings.sdc, *platform.libs(settings.lib)] if settings.sdc else []
    for path in [*(die.database for die in dies), *constraints]:
        if not path.is_file():
            raise InputError(f"there is no file {path}")
    if settings.sdc is None:
        (journal.warn if settings.lib else journal.info)("without --sdc and --lib, the stack is routed but not timed")

    findings: Findings = {"format_version": FORMAT_VERSION, "dies": 1 if settings.one_die else 2}
    with scratch_folder() as scratch:
        measured = {STACK: _measure(STACK, dies, platform, settings, journal, scratch)}
        if place_one_die:
            place_one_die(control := scratch / "one_die.odb")
            alone = TimedDie(control, platform.dies[BOTTOM].lib)
            measured[ONE_DIE] = _measure(ONE_DIE, [alone], platform, settings, journal, scratch)
        if compare_2d:
            with journal.stage("place 2D"):
                flat, own = scratch / "2d.odb", replace(settings, density=metrics["density"])
                is_placed = write_2d(design, flat, own, journal)
            findings["2d_placed_by"] = "input" if is_placed else "openroad"
            measured[FLAT] = _measure(FLAT, [TimedDie(flat)], platform, settings, journal, scratch)
    timings = {name: each.timing for name, each in measured.items() if each.timing}
    findings |= timing_findings(timings, {name: each.figures for name, each in measured.items()})
    findings[STACK]["hbts"] = metrics["hbts"]
    if timing := measured[STACK].timing:
        tell(timing.slowest.untimed, journal)
        findings["untimed"] = journal.untimed
        findings["heat"] = assumptions(platform)
        findings["maps"] = stored_maps({name: each.heat.maps for name, each in measured.items() if each.heat})
        findings["lacks_buffers"] = _lacks_buffers(timing, dies, platform, settings)
    findings["warnings"] = list(journal.warnings)
    findings["inputs"] = [str(path.absolute()) for path in constraints]

    from or3d.report.evaluation import add_evaluation

    with store.replacing(folder / store.EVALUATION) as draft:
        draft.write_text(json.dumps(findings, indent=2, allow_nan=False) + "\n")
        add_evaluation(folder, findings, {die: found for each in measured.values() for die, found in each.maps.items()})
    return findings


def _lacks_buffers(timing: Measurement, dies: Sequence[TimedDie], platform: Platform, settings: Settings) -> bool:
    """It takes another timer, so it is asked only if some driver is over its limit with the wires."""
    assert settings.sdc
    inputs = TimingInputs(platform.libs(settings.lib), settings.sdc)
    return timing.worst.violations["capacitance"] > 0 and stack_lacks_buffers(dies, inputs)


def _measure(
    design: str, dies: Sequence[TimedDie], platform: Platform, settings: Settings, journal: Journal, scratch: Path
) -> _Measured:
    """The one way in which a stack and a single die are both measured."""
    label, databases = SHORT_NAMES[design], [die.database for die in dies]
    spefs = [scratch / f"{path.stem}.spef" for path in databases]
    with ExitStack() as stack:
        timer = timing = heat = None
        if settings.sdc:
            with journal.stage(f"read {label}"):
                timer = stack.enter_context(CornerTimers(dies, TimingInputs(platform.libs(settings.lib), settings.sdc)))
                warn_of_constraints(timer.constraint_warnings(), settings.sdc, journal)
        with journal.stage(f"route {label}"):
            at_once = cores(settings.threads)
            routings = route(databases, platform, spefs if timer else None, at_once)
        findings = dict[str, Any](figures(routings))
        outlines = [each.congestion.outline for each in routings[: 1 if settings.one_die else None]]
        findings["silicon_um2"] = round(sum((x1 - x0) * (y1 - y0) for x0, y0, x1, y1 in outlines), 1)
        for warning in (warning for routing in routings for warning in routing.warnings):
            journal.warn(warning)
        if findings["overflow"]:
            journal.warn(f"the {label} placement routes with an overflow of {findings['overflow']:,}")
        if timer:
            with journal.stage(f"time {label}"):
                timing = timer.measure(spefs, platform.bond, has_trees=False)
                heat = temperatures(timing.hottest.powers, platform)
            findings |= timing.worst.record() | heat.figure()
            if findings["wns_ps"] is None:
                journal.warn(f"{settings.sdc} constrains no path, so there is no slack to report")
    if len(dies) > 1:
        for path, each in zip(databases, routings, strict=True):
            findings[path.stem] = figures([each]) | (heat.figure(path.stem) if heat else {})
    maps = {path.stem: each.congestion for path, each in zip(databases, routings, strict=True)}
    return _Measured(findings, maps, timing, heat)
