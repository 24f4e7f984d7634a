"""report.html of a finished result: its figures beside the 2D design's, and pictures of the routed dies."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from or3d.model.netlist import TIER_NAMES
from or3d.report import evaluation, page, pictures
from or3d.report.markup import Markup, as_text, figure, label, section, table, tag
from or3d.report.wires import DrawnWires, read_wires

#: The findings that head the page, by their captions.
HEADLINES = {
    "violations": "violations",
    "ps period": "period_ps",
    "ps hold slack": "hold_slack_ps",
    "ps clock skew": "clock_skew_ps",
    "mW": "power_mw",
    "mV IR drop": "ir_drop_mv",
    "µm of wire": "routed_length_um",
}


def write_report(folder: Path, metrics: Mapping[str, Any]) -> None:
    """From the metrics, and from the dies' DEFs in the folder."""
    findings = metrics["finish"]
    dies = {die: read_wires(folder / f"{die}.def") for die in (*TIER_NAMES, "2d") if die != "2d" or die in findings}
    outlines = {die: wires.outline for die, wires in dies.items()}
    page.write_page(
        folder,
        metrics["design"],
        ("finished", "legal") if metrics["legal"] else ("faults left", "illegal"),
        page.tiles({caption: as_text(findings["3d"][name]) for caption, name in HEADLINES.items()}),
        page.messages("Faults", findings["faults"]),
        page.messages("Warnings", metrics["warnings"]),
        page.untimed(metrics.get("untimed", {})),
        _corners(findings.get("corners", {})),
        section("Routed dies", *_pictures(dies)),
        section("Sign-off", evaluation.figures_and_slacks(findings), *evaluation.worst_paths(findings, outlines)),
        tag(
            "div",
            _clocks(findings["clocks"]),
            page.times(metrics["stage_seconds"]),
            class_="row",
            style="--least:520px",
        ),
    )


def _pictures(dies: Mapping[str, DrawnWires]) -> Iterator[Markup]:
    """All are to one scale."""
    widest = max(wires.outline[2] - wires.outline[0] for wires in dies.values())
    wiring, clocks = [], []
    for (die, wires), colour in zip(dies.items(), (*pictures.TIER_COLOURS, pictures.FLAT_COLOUR), strict=False):
        x0, y0, x1, y1 = wires.outline
        name, width = f"{die} die" if die in TIER_NAMES else "2D design", f"width:{100 * (x1 - x0) / widest:.1f}%"
        picture = tag("div", pictures.wiring(wires, colour), style=width)
        wiring.append(figure(f"Wires, {name}", picture, f"{x1 - x0:,.1f} × {y1 - y0:,.1f} µm"))
        picture = tag("div", pictures.clock_tree(wires, colour), style=width)
        clocks.append(figure(f"Clock tree, {name}", picture, "The power grid is grey."))
    yield from (tag("div", *figures, class_="row", style="--least:360px") for figures in (wiring, clocks))


def _corners(corners: Mapping[str, Mapping[str, Any]]) -> Markup:
    names = next(iter(corners.values()), {})
    rows = [(label(name), *(as_text(figures[name]) for figures in corners.values())) for name in names]
    return section("Corners", table(("", *corners), rows)) if rows else Markup()


def _clocks(clocks: Mapping[str, Mapping[str, list[float]]]) -> Markup:
    rows = [
        (f"{clock}, {name.upper()}", *map(as_text, (least, most, most - least)))
        for name, own in clocks.items()
        for clock, (least, most) in own.items()
    ]
    return section("Clocks", table(("clock", "least latency, ps", "greatest, ps", "skew, ps"), rows))
