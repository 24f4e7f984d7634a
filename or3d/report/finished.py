"""report.html of a finished result: its verdict, its figures beside the other designs', and the routed dies."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from or3d.formats.results.designs import CONTROLS, DIE_NAMES, Findings, own_dies, short_name
from or3d.model.netlist import TIER_NAMES
from or3d.report import evaluation, frame, pictures, zoom
from or3d.report.drawing import DrawnDie, read_drawing, read_library
from or3d.report.markup import Markup, as_text, figure, label, section, table, tag
from or3d.report.sections import costs, timing, verdict
from or3d.report.sections.comparison import compare

DIE_COLOURS = dict(zip(TIER_NAMES, pictures.TIER_COLOURS, strict=True))


def write_report(folder: Path, metrics: Mapping[str, Any], congestion: evaluation.Maps | None = None) -> None:
    """From the metrics, and from the DEFs and LEFs in the folder. An estimate shows `congestion`, not wires."""
    if congestion:
        _write_estimate(folder, metrics, congestion)
        return
    findings, untimed, library = metrics["finish"], metrics.get("untimed", {}), read_library(folder)
    names = *own_dies(findings), *filter(findings.__contains__, CONTROLS)
    dies = {die: read_drawing(folder / f"{die}.def", library) for die in names}
    outlines = {die: drawing.outline for die, drawing in dies.items()}
    longest = max(map(pictures.longer_side, outlines.values()))
    cards = verdict.of_finished(findings, untimed)
    frame.write_page(
        folder,
        metrics["design"],
        verdict.badge(metrics["legal"], cards),
        verdict.show(cards, compare(findings, outlines, "finish")),
        frame.messages("Faults", findings["faults"]),
        frame.messages("Warnings", metrics["warnings"]),
        frame.messages("Way in", [metrics["block"]] if "block" in metrics else []),
        section(
            "Routed dies",
            tag("div", class_="layers"),
            tag("div", *_layouts(dies, longest), class_="row", style="--least:440px"),
            tag("p", "All are seen from above, to one scale. Cells are grey. Vias, fillers and taps are not drawn."),
        ),
        timing.worst_paths(findings, outlines),
        costs.maps(findings),
        section("Clock trees", tag("div", *_clock_trees(dies, longest), class_="row"), _clocks(findings)),
        section("Sign-off", evaluation.figures_and_slacks(findings)),
        _corners(findings.get("corners", {})),
        frame.untimed(untimed),
        frame.times(metrics["stage_seconds"]),
        script=zoom.SCRIPT,
    )


def _write_estimate(folder: Path, metrics: Mapping[str, Any], congestion: evaluation.Maps) -> None:
    findings, untimed = metrics["finish"], metrics.get("untimed", {})
    outlines = {die: outline for die, (outline, _) in congestion.items()}
    frame.write_page(
        folder,
        metrics["design"],
        ("estimate, with faults", "bad") if findings["faults"] else ("estimate, not signed off", "doubtful"),
        verdict.show(verdict.of_estimate(findings, untimed), compare(findings, outlines, "finish --estimate")),
        frame.messages("Faults", findings["faults"]),
        frame.messages("Warnings", metrics["warnings"]),
        frame.messages("Way in", [metrics["block"]] if "block" in metrics else []),
        section("Global routes", tag("div", *evaluation.congestion_maps(congestion), class_="row")),
        timing.worst_paths(findings, outlines),
        costs.maps(findings),
        section("Estimated figures", evaluation.figures_and_slacks(findings), _clocks(findings)),
        _corners(findings.get("corners", {})),
        frame.untimed(untimed),
        frame.times(metrics["stage_seconds"]),
    )


def _layouts(dies: Mapping[str, DrawnDie], longest: float) -> Iterator[Markup]:
    for die, drawing in dies.items():
        x0, y0, x1, y1 = drawing.outline
        caption, attributes = f"{x1 - x0:,.1f} × {y1 - y0:,.1f} µm", {}
        if packed := zoom.packed(drawing):
            attributes = {"data_drawing": packed, "data_view": "stack" if die in TIER_NAMES else die}
        else:
            caption += f". It has too many shapes to zoom into here: open {die}.odb in OpenROAD."
        picture = pictures.layout(drawing, DIE_COLOURS.get(die, pictures.FLAT_COLOUR))
        yield figure(
            f"Wires, {DIE_NAMES[die]}", pictures.to_scale(picture, drawing.outline, longest, **attributes), caption
        )


def _clock_trees(dies: Mapping[str, DrawnDie], longest: float) -> Iterator[Markup]:
    for die, drawing in dies.items():
        picture = pictures.clock_tree(drawing, DIE_COLOURS.get(die, pictures.FLAT_COLOUR))
        scaled = pictures.to_scale(picture, drawing.outline, longest)
        yield figure(f"Clock tree, {DIE_NAMES[die]}", scaled, "The power grid is grey.")


def _corners(corners: Mapping[str, Mapping[str, Any]]) -> Markup:
    names = next(iter(corners.values()), {})
    rows = [(label(name), *(as_text(figures[name]) for figures in corners.values())) for name in names]
    return section("Corners", tag("div", table(("", *corners), rows), class_="wide")) if rows else Markup()


def _clocks(findings: Findings) -> Markup:
    rows = [
        (f"{clock}, {short_name(design, findings)}", *map(as_text, (least, most, most - least)))
        for design, own in findings["clocks"].items()
        for clock, (least, most) in own.items()
    ]
    return table(("clock", "least latency, ps", "greatest, ps", "skew, ps"), rows)
