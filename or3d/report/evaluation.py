"""The report's section for the findings of `or3d evaluate`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from or3d.model.arrays import Floats
from or3d.model.netlist import TIER_NAMES
from or3d.report import charts, pictures
from or3d.report.markup import Markup, as_text, figure, label, number, section, table, tag
from or3d.report.page import EVALUATION_END, EVALUATION_START, MESSAGES_SHOWN, untimed
from or3d.results.store import REPORT

#: By die: its outline in µm, and the share of the tracks that are taken in each tile.
Maps: TypeAlias = Mapping[str, tuple[pictures.Outline, Floats]]
PLACEMENTS = "3d", "2d"


def add_evaluation(folder: Path, findings: Mapping[str, Any], maps: Maps | None = None) -> None:
    """Put the findings of `or3d evaluate` into the page, in place of earlier ones. Without a page, do nothing."""
    path = folder / REPORT
    page = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
    before, _, rest = page.partition(EVALUATION_START)
    _, found, after = rest.partition(EVALUATION_END)
    if not found:
        return
    draft = path.with_name(f".{REPORT}.part")
    try:
        text = before + EVALUATION_START + _evaluation(findings, maps or {}) + EVALUATION_END + after
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _evaluation(findings: Mapping[str, Any], maps: Maps) -> Markup:
    return section(
        "Routing and timing",
        figures_and_slacks(findings),
        *(tag("p", warning) for warning in findings.get("warnings", [])[:MESSAGES_SHOWN]),
        untimed(findings.get("untimed", {})),
        *worst_paths(findings, {die: outline for die, (outline, _) in maps.items()}),
        tag("div", *_congestion(maps), class_="row"),
    )


def figures_and_slacks(findings: Mapping[str, Any]) -> Markup:
    return tag("div", _figures(findings), *_histogram(findings), class_="row", style="--least:520px")


def _figures(findings: Mapping[str, Any]) -> Markup:
    """A column for each placement that was evaluated, and for each die of the stack."""
    columns: dict[str, dict[str, Any]] = {}
    for placement in filter(findings.__contains__, PLACEMENTS):
        found = findings[placement]
        dies = {die: found[die] for die in TIER_NAMES if die in found}
        columns |= dies | {placement.upper(): {name: found[name] for name in found if name not in dies}}
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [
        (label(name), *(as_text(each[name]) if name in each else "" for each in columns.values())) for name in names
    ]
    return table(("", *columns), rows)


def _histogram(findings: Mapping[str, Any]) -> Iterator[Markup]:
    if found := findings.get("slack_histogram"):
        picture = charts.histogram(found["edges_ps"], found.get("3d", []), found.get("2d", []))
        colours = "Blue is 3D, and grey 2D. " if "2d" in found else ""
        key = f"{colours}The last bar also counts every endpoint that has more slack than the axis shows."
        yield figure("Endpoints by setup slack, ps", picture, key)


def worst_paths(findings: Mapping[str, Any], outlines: Mapping[str, pictures.Outline]) -> Iterator[Markup]:
    if not (paths := findings.get("worst_paths", {}).get("3d", [])):
        return
    rows = [
        (
            f"{path['pins'][0]['pin']} → {path['pins'][-1]['pin']}",
            *(as_text(path[name]) for name in ("clock", "slack_ps", "crossings")),
        )
        for path in paths
    ]
    yield tag("div", table(("worst paths", "clock", "slack, ps", "die crossings"), rows), style="margin:16px 0")
    key = "Grey is on the other die, and rings are HBTs."
    figures = [
        figure(f"Critical path, {die} die", pictures.timing_path(outlines[die], paths[0]["pins"], tier), key)
        for tier, die in enumerate(TIER_NAMES)
        if die in outlines
    ]
    yield tag("div", *figures, class_="row")


def _congestion(maps: Maps) -> Iterator[Markup]:
    for die, (outline, shares) in maps.items():
        key = pictures.colour_key(
            "0", pictures.CONGESTION_COLOURS, f"all tracks; at most {number(100 * shares.max())}%"
        )
        name = f"{die} die" if die in TIER_NAMES else die.upper()
        yield figure(f"Congestion, {name}", pictures.congestion_map(outline, shares), key)
