"""The report's timing: the endpoints' slacks, and the worst setup and hold paths pin by pin."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from or3d.formats.results.designs import DIE_NAMES, FLAT, ONE_DIE, STACK, Findings
from or3d.model.netlist import TIER_NAMES
from or3d.report import charts, pictures
from or3d.report.markup import Markup, figure, join, prose, section, table, tag

#: By check, the key of its paths in the findings.
CHECKS = {"setup": "worst_paths", "hold": "worst_hold_paths"}
#: The colour of each control's line in the histogram, and its name.
LINES = {ONE_DIE: (pictures.PORT_COLOUR, "black"), FLAT: (pictures.FLAT_COLOUR, "green")}
ESTIMATED = "Estimated timing"


def estimated(estimate: Mapping[str, Any] | None) -> Markup:
    """From `estimated_timing` in a placed result's metrics."""
    if estimate is None or estimate.get("lacks_buffers"):
        return Markup()
    counts = f"{estimate['failing_endpoints']:,} of {estimate['endpoints']:,} endpoints miss their setup time"
    if estimate["failing_endpoints"]:
        counts += f", by {-estimate['tns_ps']:,.1f} ps in all"
    counts += (
        ". This is OpenSTA on the placer's estimate of the wires, with ideal clocks. "
        "`or3d evaluate` routes the wires and shows the paths."
    )
    rows = [(end["name"], _ps(end["slack_ps"])) for end in estimate["worst_endpoints"]]
    worst = tag("div", tag("p", prose(counts)), table(("worst endpoints", "slack, ps"), rows))
    return section(ESTIMATED, tag("div", worst, *histogram(estimate), class_="row", style="--least:520px"))


def histogram(findings: Findings) -> Iterator[Markup]:
    if found := findings.get("slack_histogram"):
        lines = {name: style for name, style in LINES.items() if name in found}
        others = {colour: found[name] for name, (colour, _) in lines.items()}
        notes = [
            "Heights go with the square root of the count, so that a few endpoints can be seen.",
            "The last bar also counts every endpoint that has more slack than the axis shows.",
            "A red bar is wholly below zero slack.",
            *(
                f"The {word} line is for {'the ' if name == FLAT else ''}{DIE_NAMES[name]}."
                for name, (_, word) in lines.items()
            ),
        ]
        picture = charts.histogram(found["edges_ps"], found.get(STACK, []), others)
        yield figure("Endpoints by setup slack", picture, " ".join(notes))


def worst_paths(findings: Findings, outlines: Mapping[str, pictures.Outline]) -> Markup:
    found = {check: findings.get(key, {}).get(STACK) for check, key in CHECKS.items()}
    return join(_paths(check, paths, outlines) for check, paths in found.items() if paths)


def _paths(check: str, paths: Sequence[Mapping[str, Any]], outlines: Mapping[str, pictures.Outline]) -> Markup:
    note = (
        "A cell's output has the cell's delay, and an input the wire's. The first arrival includes the clock's "
        "latency and the register's own delay, or a port's input delay."
    )
    lists = tag("div", *(_path(check, path, is_open=path is paths[0]) for path in paths), tag("p", note))
    title = "Critical path" if check == "setup" else "Worst hold path"
    key = "Grey is on the other die, and rings are HBTs."
    figures = [
        figure(f"{title}, {die} die", pictures.timing_path(outlines[die], paths[0]["pins"], tier), key)
        for tier, die in enumerate(TIER_NAMES)
        if die in outlines
    ]
    both = lists, tag("div", *figures, class_="row", style="--least:240px")
    return section(f"Worst {check} paths", tag("div", *both, class_="row", style="--least:560px"))


def _path(check: str, path: Mapping[str, Any], is_open: bool) -> Markup:
    pins, slack = path["pins"], path["slack_ps"]
    arrivals = [pin["arrival_ps"] for pin in pins]
    delays = [now - before for before, now in zip(arrivals[:1] + arrivals, arrivals, strict=False)]
    longest = max(delays)
    rows: list[Sequence[str]] = [
        (
            pin["pin"],
            pin.get("cell", ""),
            f"HBT to {pin['die']}" if "hbt_um" in pin else pin["die"],
            "" if pin is pins[0] else _ps(delay),
            charts.bars((delay,), longest),
            _ps(pin["arrival_ps"]),
        )
        for pin, delay in zip(pins, delays, strict=True)
    ]
    required = arrivals[-1] + slack if check == "setup" else arrivals[-1] - slack
    rows += [(tag("b", name), "", "", "", "", _ps(time)) for name, time in (("required", required), ("slack", slack))]
    heading = tag(
        "summary",
        tag("b", f"{_ps(slack)} ps "),
        f"{pins[0]['pin']} → {pins[-1]['pin']} ",
        tag("small", f"pins: {len(pins)}; clock: {path['clock'] or 'none'}; die crossings: {path['crossings']}"),
    )
    listed = tag("div", table(("pin", "cell", "die", "delay, ps", "", "arrival, ps"), rows), class_="pins")
    return tag("details", heading, listed, **({"open": ""} if is_open else {}))


def _ps(time: float) -> str:
    return f"{time:,.2f}"
