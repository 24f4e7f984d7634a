"""What `or3d evaluate` adds to a placed result's report."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from or3d.formats.results.designs import DIE_NAMES, SHORT_NAMES, Findings, is_one_die, short_name
from or3d.formats.results.store import REPORT
from or3d.model.arrays import Floats
from or3d.model.netlist import TIER_NAMES
from or3d.report import frame, pictures, unbuffered
from or3d.report.markup import Markup, as_text, figure, join, label, number, section, table, tag
from or3d.report.sections import costs, timing, verdict
from or3d.report.sections.comparison import compare

#: By die: its outline in µm, and the share of the tracks that are taken in each tile.
Maps: TypeAlias = Mapping[str, tuple[pictures.Outline, Floats]]


def replaceable(name: str, *content: Markup) -> Markup:
    """A part of the page that an evaluation replaces. No name can imitate its marks, as every "<" of one is escaped."""
    return Markup(f"<!-- {name} -->{join(content)}<!-- end of {name} -->")


def add_evaluation(folder: Path, findings: Findings, maps: Maps | None = None) -> None:
    """Put the findings of `or3d evaluate` into the page, in place of earlier ones. Without a page, do nothing."""
    path, maps = folder / REPORT, maps or {}
    page = path.read_text(encoding="utf-8", errors="replace") if path.is_file() else ""
    if "<!-- end of evaluation -->" not in page:
        return
    if "<!-- verdict -->" not in page:  # an earlier release wrote it
        page = page.replace("</h1>", f"</h1>{replaceable('verdict')}", 1)
    if findings.get("lacks_buffers"):  # the page of an earlier release has the placement's slacks
        page = _with_first(page, section(timing.ESTIMATED, Markup(".*?")), "")
    findings = unbuffered.shown(findings)
    outlines = {die: outline for die, (outline, _) in maps.items()}
    compared = compare(findings, outlines, "evaluate")
    parts = {
        "verdict": verdict.show(verdict.of_evaluation(findings), compared),
        "evaluation": _evaluation(findings, maps, outlines),
    }
    page = _with_first(page, "<style>.*?</style>", frame.style())
    for name, content in parts.items():
        page = _with_first(page, replaceable(name, Markup(".*?")), replaceable(name, content))
    draft = path.with_name(f".{REPORT}.part")
    try:
        draft.write_text(page, encoding="utf-8", errors="backslashreplace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _with_first(page: str, pattern: str, replacement: str) -> str:
    return re.sub(pattern, lambda _: replacement, page, count=1, flags=re.DOTALL)


def _evaluation(findings: Findings, maps: Maps, outlines: Mapping[str, pictures.Outline]) -> Markup:
    routed = section(
        "Routing and timing",
        figures_and_slacks(findings),
        *(tag("p", warning) for warning in findings.get("warnings", [])[: frame.MESSAGES_SHOWN]),
        tag("div", *congestion_maps(maps), class_="row"),
    )
    untimed = frame.untimed(findings.get("untimed", {}))
    return join([routed, timing.worst_paths(findings, outlines), costs.maps(findings), untimed])


def figures_and_slacks(findings: Findings) -> Markup:
    return tag("div", _figures(findings), *timing.histogram(findings), class_="row", style="--least:520px")


def _figures(findings: Findings) -> Markup:
    """A column for each design that was measured, and for each die of the stack."""
    columns: dict[str, dict[str, Any]] = {}
    for design in filter(findings.__contains__, SHORT_NAMES):
        found = findings[design]
        if not is_one_die(findings):
            columns |= {die: found[die] for die in TIER_NAMES if die in found}
        columns[short_name(design, findings)] = {name: found[name] for name in found if name not in TIER_NAMES}
    names = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [
        (label(name), *(as_text(each[name]) if name in each else "" for each in columns.values())) for name in names
    ]
    return tag("div", table(("", *columns), rows), class_="wide")


def congestion_maps(maps: Maps) -> Iterator[Markup]:
    longest = max((pictures.longer_side(outline) for outline, _ in maps.values()), default=0.0)
    for die in filter(maps.__contains__, DIE_NAMES):
        (outline, shares), colours = maps[die], pictures.CONGESTION_COLOURS
        key = pictures.colour_key("0", colours, f"all tracks; at most {number(100 * shares.max())}%")
        picture = pictures.to_scale(pictures.tile_map(outline, shares, colours), outline, longest)
        yield figure(f"Congestion, {DIE_NAMES[die]}", picture, key)
