"""`or3d evaluate`: route both dies and time the stack, and do the same for the design on one die and in 2D."""

import json
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from or3d.errors import InputError
from or3d.evaluate.flat2d import write_2d
from or3d.evaluate.joined import StackTimer, TimedDie
from or3d.evaluate.platform import result_platform
from or3d.evaluate.routing import GlobalRoute, RouterMap, route
from or3d.formats.platform import Platform
from or3d.heat.temperature import Temperatures, assumptions, temperatures
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.results import store
from or3d.results.maps import stored_maps
from or3d.results.record import read_metrics
from or3d.runtime.child import Child
from or3d.runtime.remote import Remote
from or3d.settings import Settings, cores
from or3d.sta.figures import Timed, slack_histogram
from or3d.sta.opensta import TimingInputs
from or3d.sta.untimed import tell
from or3d.stage.journal import Journal
from or3d.timing.session import warn_of_constraints

FORMAT_VERSION = 1
Findings = dict[str, Any]
#: The designs that findings may have, by their keys, in the order of a table's columns.
DESIGNS = {"3d": "3D", "one_die": "one die", "2d": "2D"}


class _Measured(NamedTuple):
    figures: Findings
    maps: dict[str, RouterMap]  # by die
    timed: Timed | None
    heat: Temperatures | None


def evaluate(
    folder: Path,
    settings: Settings,
    journal: Journal,
    compare_2d: bool = False,
    place_one_die: Callable[[Path], None] | None = None,
) -> Findings:
    """Add the findings to a result, which the caller has `store.locked`, and to its report.

    `place_one_die` writes the control's .odb, if the stack is to be compared with that.
    """
    metrics, platform = read_metrics(folder), result_platform(folder, settings)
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
    with tempfile.TemporaryDirectory(prefix="or3d-") as name:
        scratch = Path(name)
        measured = {"3d": _measure("3D", dies, platform, settings, journal, scratch)}
        if place_one_die:
            place_one_die(control := scratch / "one_die.odb")
            alone = TimedDie(control, platform.dies[BOTTOM].lib)
            measured["one_die"] = _measure("one die", [alone], platform, settings, journal, scratch)
        if compare_2d:
            with journal.stage("place 2D"):
                flat, own = scratch / "2d.odb", replace(settings, density=metrics["density"])
                is_placed = write_2d(design, flat, own, journal)
            findings["2d_placed_by"] = "input" if is_placed else "openroad"
            measured["2d"] = _measure("2D", [TimedDie(flat)], platform, settings, journal, scratch)
    findings |= {name: each.figures for name, each in measured.items()}
    findings["3d"]["hbts"] = metrics["hbts"]
    findings |= timing_findings({name: each.timed for name, each in measured.items() if each.timed})
    if timed := measured["3d"].timed:
        tell(timed.untimed, journal)
        findings["untimed"] = journal.untimed
        findings["heat"] = assumptions(platform)
        findings["maps"] = stored_maps({name: each.heat.maps for name, each in measured.items() if each.heat})
    findings["warnings"] = list(journal.warnings)
    findings["inputs"] = [str(path.absolute()) for path in constraints]

    from or3d.report.evaluation import add_evaluation

    with store.replacing(folder / store.EVALUATION) as draft:
        draft.write_text(json.dumps(findings, indent=2, allow_nan=False) + "\n")
        add_evaluation(folder, findings, {die: found for each in measured.values() for die, found in each.maps.items()})
    return findings


def _measure(
    label: str, dies: Sequence[TimedDie], platform: Platform, settings: Settings, journal: Journal, scratch: Path
) -> _Measured:
    """The one way in which a stack and a single die are both measured."""
    databases = [die.database for die in dies]
    spefs = [scratch / f"{path.stem}.spef" for path in databases]
    with ExitStack() as stack:
        timer = timed = heat = None
        if settings.sdc:
            with journal.stage(f"read {label}"):
                child = stack.enter_context(Child("timing the design"))
                timer = Remote(child, StackTimer, dies, TimingInputs(platform.libs(settings.lib), settings.sdc))
                reading = timer.saying(f"reading {settings.sdc} and the Liberty files", InputError)
                warn_of_constraints(reading.call(StackTimer.constraint_warnings), settings.sdc, journal)
        with journal.stage(f"route {label}"):
            at_once = cores(settings.threads)
            routings = route(databases, platform, spefs if timer else None, at_once)
        findings = _routing_findings(routings)
        for warning in (warning for routing in routings for warning in routing.warnings):
            journal.warn(warning)
        if findings["overflow"]:
            journal.warn(f"the {label} placement routes with an overflow of {findings['overflow']:,}")
        if timer:
            with journal.stage(f"time {label}"):
                timed = timer.call(StackTimer.measure, spefs, platform.bond)
                heat = temperatures(timer.call(StackTimer.powers)[1], platform)
            findings |= timed.figures | heat.figure()
            if findings["wns_ps"] is None:
                journal.warn(f"{settings.sdc} constrains no path, so there is no slack to report")
    if len(dies) > 1:
        for path, each in zip(databases, routings, strict=True):
            findings[path.stem] = _routing_findings([each]) | (heat.figure(path.stem) if heat else {})
    maps = {path.stem: each.congestion for path, each in zip(databases, routings, strict=True)}
    return _Measured(findings, maps, timed, heat)


def timing_findings(timed: Mapping[str, Timed]) -> Findings:
    slacks = {name: each.slacks for name, each in timed.items() if each.slacks}
    if not slacks:
        return {}
    return {
        "worst_paths": {name: each.paths for name, each in timed.items()},
        "worst_hold_paths": {name: list(each.hold_paths) for name, each in timed.items()},
        "slack_histogram": slack_histogram(slacks),
    }


def _routing_findings(routings: Sequence[GlobalRoute]) -> Findings:
    layers = [layer for routing in routings for layer in routing.layers.values()]
    capacity, demand = sum(layer.capacity for layer in layers), sum(layer.demand for layer in layers)
    return {
        "routed_length_um": sum(routing.length for routing in routings),
        "vias": sum(routing.vias for routing in routings),
        "overflow": sum(layer.overflow for layer in layers),
        "usage_percent": _percent(demand, capacity),
        "busiest_layer_percent": max((_percent(layer.demand, layer.capacity) for layer in layers), default=0.0),
    }


def _percent(part: int, whole: int) -> float:
    return round(100 * part / max(whole, 1), 1)


def table(findings: Findings) -> str:
    """The findings as text, with a column for the stack, for each of its dies and for what it is compared with."""
    stack = findings["3d"]
    if findings.get("dies") == 1:
        columns = {DESIGNS["one_die"]: stack}
    else:
        columns = {**{name: stack[name] for name in stack if name in TIER_NAMES}, DESIGNS["3d"]: stack}
    columns |= {label: findings[name] for name, label in DESIGNS.items() if name != "3d" and name in findings}
    corners = findings.get("corners", {})
    lines = _aligned([name for name in stack if name not in TIER_NAMES], columns)
    if corners:
        lines += ["", *_aligned(list(next(iter(corners.values()))), corners)]
    return "\n".join([*lines, *_path_lines(findings.get("worst_paths", {}).get("3d", []))])


def _aligned(names: Sequence[str], columns: Mapping[str, Findings]) -> list[str]:
    rows = [("", *columns), *_rows(names, columns)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (row[0].ljust(widths[0]) + "".join(map(str.rjust, row[1:], (w + 3 for w in widths[1:]))) for row in rows)
    return [line.rstrip() for line in lines]


def _path_lines(paths: Sequence[Findings]) -> Iterator[str]:
    if paths:
        yield "\nslack, ps   crossings   worst paths"
    for path in paths:
        ends = f"{path['pins'][0]['pin']} -> {path['pins'][-1]['pin']}"
        yield f"{path['slack_ps']:9,.1f}   {path['crossings']:9}   {ends}"


def _rows(names: Sequence[str], columns: Mapping[str, Findings]) -> Iterator[tuple[str, ...]]:
    for name in names:
        values = (column.get(name) for column in columns.values())
        yield name, *("" if value is None else f"{value:,}" for value in values)
