"""The stack beside the 2D flow and or3d on one die. Only what it gains over one die is credited to stacking."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from or3d.formats.results.designs import CONTROLS, FLAT, ONE_DIE, STACK, Findings, is_one_die
from or3d.model.netlist import BOTTOM, TIER_NAMES
from or3d.report.markup import Markup, as_text, number, prose, section, table, tag
from or3d.report.pictures import Outline

#: A smaller difference is called none: one run of each design cannot tell it from chance.
NOISE = 0.01
COLUMNS = {FLAT: "2D flow", ONE_DIE: "or3d on one die", STACK: "stack"}
CHANGES = {ONE_DIE: "against one die", FLAT: "against 2D"}

OPTIMISERS = {"synthesis": "or3d's physical synthesis", "openroad": "OpenROAD's optimiser"}


class _Row(NamedTuple):
    """A figure of which less is better."""

    name: str
    unit: str
    values: Mapping[str, float | None]  # by design

    def change(self, control: str) -> float | None:
        """From the control to the stack, as a share."""
        own, other = self.values.get(STACK), self.values.get(control)
        return None if own is None or not other else own / other - 1


def compare(findings: Findings, outlines: Mapping[str, Outline], command: str) -> Markup:
    """`outlines` is by die. `command` is the one that made the findings."""
    columns = {FLAT: COLUMNS[FLAT], STACK: COLUMNS[ONE_DIE]} if is_one_die(findings) else COLUMNS
    rows = list(_rows(findings, outlines))
    controls = [name for name in CONTROLS if name in findings and name in columns]
    lines = [
        (
            f"{row.name}, {row.unit}",
            *(as_text(row.values[name]) if name in row.values else "not run" for name in columns),
            *(_coloured(row.change(name)) for name in controls),
        )
        for row in rows
    ]
    figures = table(("", *columns.values(), *(CHANGES[name] for name in controls)), lines)
    if is_one_die(findings):
        words = [
            tag("p", "This result is on one die, so nothing in it is a gain of stacking."),
            *_cautions(findings, controls),
        ]
    else:
        words = [*_answer(rows, findings, command), *_against_2d(rows, findings), *_cautions(findings, controls)]
    both = tag("div", figures, class_="wide"), tag("div", *words)
    return section("Does stacking pay?", tag("div", *both, class_="beside"))


def _rows(findings: Findings, outlines: Mapping[str, Outline]) -> Iterator[_Row]:
    designs = {name: findings[name] for name in COLUMNS if name in findings}

    def of(key: str, zero: float = 0.0) -> dict[str, float | None]:
        return {name: None if own.get(key) is None else own[key] - zero for name, own in designs.items()}

    boxes = {name: outlines.get(TIER_NAMES[BOTTOM] if name == STACK else name) for name in designs}
    areas = {name: box and (box[2] - box[0]) * (box[3] - box[1]) for name, box in boxes.items()}
    silicon = dict(areas)
    if (area := areas.get(STACK)) and not is_one_die(findings):
        silicon[STACK] = designs[STACK].get("silicon_um2") or 2 * area  # older results lack the key
    periods = findings.get("periods", {})
    clocks = [clock for clock, period in periods.get(STACK, {}).items() if period is not None]
    by_clock = [_Row(f"period of {c}", "ps", {name: own.get(c) for name, own in periods.items()}) for c in clocks]
    rows = [
        _Row("period", "ps", of("period_ps")),
        _Row("power", "mW", of("power_mw")),
        _Row("wire length", "µm", of("routed_length_um")),
        _Row("footprint", "µm²", areas),
        _Row("silicon", "µm²", silicon),
        _Row("IR drop", "mV", of("ir_drop_mv")),
        _Row("temperature rise", "K", of("temperature_c", findings["heat"]["ambient"] if "heat" in findings else 0.0)),
        *(by_clock if len(clocks) > 1 else ()),
    ]
    return (row for row in rows if row.values.get(STACK) is not None)


def _signed(change: float) -> str:
    return f"×{1 + change:,.1f}" if change >= 1 else f"{change:+.1%}".replace("-", "−")


def _coloured(change: float | None) -> str:
    if change is None:
        return as_text(None)
    level = "plain" if abs(change) < NOISE else "good" if change < 0 else "bad"
    return tag("span", _signed(change), class_=f"change {level}")


def _answer(rows: Sequence[_Row], findings: Findings, command: str) -> Iterator[Markup]:
    if findings.get("lacks_buffers"):
        how = "The netlist lacks its buffers, so speed and power cannot be compared yet. "
        yield tag("p", tag("b", "Not known. "), prose(how + "Run `or3d finish --estimate --compare-one-die`."))
        return
    if ONE_DIE not in findings:
        flags = " ".join(f"--compare-{name.replace('_', '-')}" for name in CONTROLS if name not in findings)
        how = f"The stack was not compared with or3d on one die. Run `or3d {command}` again with `{flags}`."
        yield tag("p", tag("b", "Not known. "), prose(how))
        return
    changes = {row.name: change for row in rows if (change := row.change(ONE_DIE)) is not None}
    groups = {
        "Against one die, stacking gains": [
            f"{name} {_signed(change)}" for name, change in changes.items() if change <= -NOISE
        ],
        "It costs": [f"{name} {_signed(change)}" for name, change in changes.items() if change >= NOISE],
    }
    for heading, items in groups.items():
        yield tag("p", tag("b", f"{heading}: "), f"{', '.join(items) or 'nothing that was measured'}.")
    if same := [name for name, change in changes.items() if abs(change) < NOISE]:
        yield tag("p", tag("b", f"Within {NOISE:.0%}: "), f"{', '.join(same)}.")


def _against_2d(rows: Sequence[_Row], findings: Findings) -> Iterator[Markup]:
    if FLAT not in findings:
        return
    losses = [f"{row.name} {_signed(change)}" for row in rows if (change := row.change(FLAT) or 0) >= NOISE]
    if losses:
        yield tag("p", tag("b", "Worse than the 2D flow: "), f"{', '.join(losses)}.")
    yield tag("p", "A gain against 2D includes any that or3d's placer has on one die too.")


def _cautions(findings: Findings, controls: Sequence[str]) -> Iterator[Markup]:
    if findings.get("estimate") and controls:
        yield tag("p", "All these figures are estimates from global routes. A small difference may not last.")
    slacks = [findings.get(name, {}).get("worst_slack_ps") for name in (STACK, ONE_DIE)]
    if "faults" in findings and all(slack is not None and slack >= 0 for slack in slacks):
        yield tag("p", "Both meet the clock, and repair stops there. To compare their speeds, give a shorter period.")
    optimisers = findings.get("optimisers", {})
    for name in controls:
        own = findings[name]
        if name in optimisers and optimisers[name] != optimisers[STACK]:
            theirs, ours = (OPTIMISERS[optimisers[each]] for each in (name, STACK))
            words = f"The column “{COLUMNS[name]}” had {theirs}, and this result had {ours}."
            yield tag("p", f"{words} Some of the difference comes from that.")
        if any(own.get(kind) for kind in ("violations", "antenna_violations", "open_nets", "power_faults")):
            yield tag("p", f"The column “{COLUMNS[name]}” is of a design that is not clean: see the warnings.")
        elif (hold := own.get("hold_slack_ps") or 0) < 0 and "faults" in findings:
            yield tag("p", f"The column “{COLUMNS[name]}” is of a design that misses hold by {number(-hold)} ps.")
