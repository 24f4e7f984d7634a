"""The cards that open a report: whether the result is clean, and meets its clock and its budget for IR drop."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from or3d.formats.results.designs import STACK, Findings
from or3d.report import unbuffered
from or3d.report.markup import Markup, number, prose, tag
from or3d.report.sections import technologies, variation

Level = Literal["good", "plain", "doubtful", "bad"]
Untimed = Mapping[str, Mapping[str, Any]]


class Card(NamedTuple):
    level: Level
    heading: str
    detail: str
    miss: str = ""  # what is wrong, in the few words that the badge takes


_NO_BUFFERS = Card("plain", "Speed not known yet", unbuffered.WHY)


def show(cards: Iterable[Card], *more: Markup) -> Markup:
    boxes = [
        tag("div", tag("b", each.heading), tag("small", prose(each.detail)), class_=f"card {each.level}")
        for each in cards
    ]
    return tag("div", tag("div", *boxes, class_="cards"), *more, id="verdict")


def badge(is_clean: bool, cards: Sequence[Card]) -> tuple[str, Level]:
    """Of a finished result. It is green only if no card has anything against it."""
    if not is_clean:
        return "faults left", "bad"
    if misses := [card.miss for card in cards if card.miss]:
        return f"clean, but {' and '.join(misses)}", "doubtful"
    return "clean, clock met", "good"


def of_placement(estimate: Mapping[str, Any] | None, untimed: Untimed) -> list[Card]:
    if estimate is None:
        return [
            Card(
                "plain", "Not timed", "With `--lib` and `--sdc`, `or3d place` places for the clock and shows the slack."
            )
        ]
    if estimate.get("lacks_buffers"):
        return [_NO_BUFFERS]
    return [_clock(estimate, untimed, "An estimate from the placed cells, before any repair or clock tree.")]


def of_evaluation(findings: Findings) -> list[Card]:
    figures = findings.get(STACK, {})
    source = "An estimate from the global routes, before any repair or clock tree."
    clock = _NO_BUFFERS if findings.get("lacks_buffers") else _clock(figures, findings.get("untimed", {}), source)
    return [*_routes(figures), clock, *_heat(findings)]


def of_estimate(findings: Findings, untimed: Untimed) -> list[Card]:
    """No card is green, since nothing is signed off."""
    figures, faults, supply = findings[STACK], findings["faults"], _supply(findings[STACK])
    cards = [
        Card(
            "doubtful", "An estimate", "The wires are global routes. No design rule is checked, and nothing is proved."
        ),
        *([Card("bad", "Cannot be finished", faults[0])] if faults else _routes(figures)),
        _clock(figures, untimed, "An estimate from the global routes, with the buffers and the clock tree."),
        *_variation(findings),
        *_limits(figures),
        supply._replace(heading=f"{supply.heading}, so far"),
        *_heat(findings),
    ]
    return [card._replace(level="plain") if card.level == "good" else card for card in cards]


def _routes(figures: Mapping[str, Any]) -> Iterator[Card]:
    if overflow := figures.get("overflow"):
        yield Card("doubtful", f"Routes overflow by {overflow:,}", "Finishing may leave violations.")
    elif overflow == 0:
        yield Card("good", "Routes fit", "The global router has no overflow.")


def of_finished(findings: Findings, untimed: Untimed) -> list[Card]:
    figures = findings[STACK]
    return [
        _faults(findings["faults"]),
        _clock(figures, untimed),
        *_variation(findings),
        *_limits(figures),
        _supply(figures),
        *_heat(findings),
    ]


def _faults(faults: Sequence[str]) -> Card:
    if not faults:
        return Card("good", "Clean", "No design rule or antenna violation, no open or short, and no hold violation.")
    return Card("bad", "Not clean", faults[0] + (f"; and {len(faults) - 1:,} more" if len(faults) > 1 else ""))


def _clock(figures: Mapping[str, Any], untimed: Untimed, estimate: str = "") -> Card:
    """`estimate` is a sentence on what a figure that is not final was made from."""
    if (slack := figures.get("worst_slack_ps")) is None:
        return Card("plain", "Not timed", "No constraints were given, or they time no path.", "not timed")
    notes = [estimate] if estimate else []
    if (period := figures.get("period_ps")) is not None:
        notes.append(f"The shortest period is {number(period)} ps.")
    unclocked, open_ends = (
        untimed.get(kind, {}).get("count", 0) for kind in ("unclocked_registers", "unconstrained_endpoints")
    )
    counts = {"Registers with no clock": unclocked, "Endpoints with no constraint": open_ends}
    detail = " ".join([*notes, *(f"{kind}: {count:,}." for kind, count in counts.items() if count)])
    so_far = ", so far" if estimate else ""
    if slack < 0:
        heading = f"Clock missed by {number(-slack)} ps{so_far}"
        return Card("doubtful" if estimate else "bad", heading, detail, "clock missed")
    if figures.get("pulse_width_violations") or figures.get("min_period_violations"):
        return Card("doubtful", f"Setup met by {number(slack)} ps{so_far}, but not the clock", detail)
    heading = f"Clock met by {number(slack)} ps{so_far}"
    return Card("doubtful", heading, detail, "partly untimed") if unclocked else Card("good", heading, detail)


def _variation(findings: Findings) -> Iterator[Card]:
    if said := technologies.sentences(findings):
        yield Card("plain", technologies.HEADING, " ".join(said))
    if said := variation.sentences(findings):
        yield Card("plain", variation.heading(findings), " ".join(said))


def _limits(figures: Mapping[str, Any]) -> Iterator[Card]:
    over = {kind: figures.get(f"{kind}_violations") or 0 for kind in ("slew", "capacitance", "fanout", "clock_slew")}
    if any(over.values()):
        shown = {kind: count for kind, count in over.items() if count or kind in ("slew", "capacitance")}
        detail = "".join(f"{kind.replace('_', ' ').capitalize()}: {count:,}. " for kind, count in shown.items())
        detail += "Their delays may lie outside the library's tables."
        yield Card("doubtful", "Pins over their limits", detail, "pins over their limits")
    pulses, periods = (figures.get(f"{kind}_violations") or 0 for kind in ("pulse_width", "min_period"))
    if pulses or periods:
        detail = f"Pins whose pulses are too short: {pulses:,}. Pins whose period is too short: {periods:,}."
        yield Card("bad", "Clock too fast for its cells", detail, "clock too fast for its cells")
    current, limit = figures.get("bond_current_ma"), figures.get("bond_limit_ma")
    if current and limit and current > limit:
        detail = f"A supply HBT carries {number(current)} mA, and may carry {number(limit)} mA."
        yield Card("bad", "Bond current over its limit", detail, "a bond overloaded")


def _supply(figures: Mapping[str, Any]) -> Card:
    drop, budget = figures.get("ir_drop_mv"), figures.get("ir_budget_mv")
    if drop is None:
        return Card("doubtful", "IR drop not known", "The faults or the warnings say why.", "IR drop not known")
    if budget is None:
        return Card("plain", f"IR drop {number(drop)} mV", "This result has no budget for it.")
    detail = f"It is {number(drop)} mV, and the budget is {number(budget)} mV."
    if drop > budget:
        return Card("bad", "IR drop over budget", detail, "IR drop over budget")
    return Card("good", "IR drop within budget", detail)


def _heat(findings: Findings) -> Iterator[Card]:
    if (peak := findings.get(STACK, {}).get("temperature_c")) is not None:
        detail = f"At an ambient of {number(findings['heat']['ambient'])} °C, in the package that was assumed."
        yield Card("plain", f"Peak {number(peak)} °C", detail)
