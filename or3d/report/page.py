"""report.html: one page with no script and no outside file, for judging a run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from or3d.model.arrays import Floats
from or3d.model.netlist import MACRO, STANDARD, TIER_NAMES
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.report import charts, pictures
from or3d.report.markup import Markup, as_text, figure, label, number, section, table, tag
from or3d.results.store import REPORT
from or3d.settings import flag
from or3d.stage.journal import Journal

SNAPSHOTS_SHOWN = 6
MESSAGES_SHOWN = 50
#: `add_evaluation` replaces what is between these. No name can imitate them, as every "<" of a name is escaped.
EVALUATION_START, EVALUATION_END = Markup("<!-- evaluation -->"), Markup("<!-- end of evaluation -->")

HEAD = Markup("""<meta charset="utf-8"><meta name="viewport" content="width=device-width,initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body{font:14px/1.45 system-ui,sans-serif;color:#1b1f24;background:#fff;max-width:1240px;margin:auto;padding:16px 24px}
h1{font-size:24px;margin:0 0 12px}h2{font-size:17px;margin:28px 0 8px;border-bottom:1px solid #d8dce2}
h3{font-size:13px;margin:0 0 4px}
.words td:first-child{white-space:nowrap;width:9em}
h1,h3,td,li,p{overflow-wrap:anywhere}figure{margin:0}p{margin:4px 0 8px}
figcaption,small,p{color:#59616c;font-size:12px}
.verdict{font-size:13px;color:#fff;border-radius:4px;padding:3px 9px;margin-left:12px;vertical-align:middle}
.legal{background:#1d7a3e}.illegal{background:#b42318}
.tiles{display:flex;flex-wrap:wrap;gap:8px 36px}.tiles b{display:block;font-size:20px}
.row{display:grid;align-items:start;gap:16px;grid-template-columns:repeat(auto-fill,minmax(min(var(--least,260px),100%),1fr))}
.map{width:100%;max-height:70vh;display:block;outline:1px solid #b6bcc6;margin-bottom:4px;overflow:visible}
.map rect{fill-opacity:.3}.map rect:hover{fill-opacity:.6}.bins image{image-rendering:pixelated}
.key i{display:inline-block;width:80px;height:9px;margin:0 5px;outline:1px solid #d8dce2}
.curve{width:100%}.curve text{font-size:10px;fill:#59616c}.grid{stroke:#e3e6ea}
.bar{fill:#2468b4;fill-opacity:.75}.bar.other{fill:#8a919c;fill-opacity:.55}
.line{fill:none;stroke:#2468b4;stroke-width:1.5;stroke-linecap:round;stroke-linejoin:round}
table{border-collapse:collapse}td,th{padding:3px 16px 3px 0;text-align:left;border-bottom:1px solid #eceef1}
.figures td+td,.figures th+th{text-align:right;font-variant-numeric:tabular-nums;white-space:nowrap}
.bars{width:min(14vw,170px)}.bars b{display:block;height:7px;background:#2468b4}.bars b+b{background:#b6bcc6}
</style>""")


def write_report(
    folder: Path, problem: Problem, placement: Placement, journal: Journal, metrics: Mapping[str, Any]
) -> None:
    hbt_xy = placement.hbt_xy[placement.cut(problem.netlist)]
    verdict = "legal" if metrics["legal"] else "illegal"
    write_page(
        folder,
        problem.name,
        (verdict, verdict),
        _summary(problem, journal, metrics),
        messages("Violations", metrics.get("violations", [])),
        messages("Warnings", journal.warnings),
        untimed(journal.untimed),
        _layers(problem, placement, hbt_xy),
        _probabilities(problem, journal),
        tag("div", _lengths(problem, journal), times(journal.stage_seconds), class_="row", style="--least:520px"),
        EVALUATION_START,
        EVALUATION_END,
        _convergence(problem, journal),
        _settings(metrics.get("settings", {})),
    )


def write_page(folder: Path, design: str, verdict: tuple[str, str], *parts: Markup) -> None:
    """`verdict` is the words beside the design's name, and their style: legal or illegal."""
    body = tag("body", tag("h1", design, tag("span", verdict[0], class_=f"verdict {verdict[1]}")), *parts)
    head = tag("head", HEAD, tag("title", f"{design}: or3d report"))
    # A file name that is not valid Unicode must not cost the user a finished run.
    text = f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"
    (folder / REPORT).write_text(text, encoding="utf-8", errors="backslashreplace")


def _length(problem: Problem, value: float) -> str:
    return number(value / (problem.units_per_micron or 1))


def _unit(problem: Problem) -> str:
    return " µm" if problem.units_per_micron else ""


def _summary(problem: Problem, journal: Journal, metrics: Mapping[str, Any]) -> Markup:
    netlist, unit = problem.netlist, _unit(problem)
    x0, y0, x1, y1 = problem.outline
    figures = {
        "D2D HPWL": number(metrics["hpwl"]) + unit,
        "flat projection": number(metrics["flat_hpwl"]) + unit,
        f"HBTs, of at most {problem.hbt_limit:,}": f"{metrics['hbts']:,}",
        **({"score": number(metrics["score"])} if problem.bond.score_cost else {}),
        "cells": f"{np.isin(netlist.kind, (STANDARD, MACRO)).sum():,}",
        "nets": f"{netlist.nets:,}",
        "each die": f"{_length(problem, x1 - x0)} × {_length(problem, y1 - y0)}{unit}",
        "to read and place": f"{sum(journal.stage_seconds.values()):,.1f} s",
    }
    return tiles(figures)


def tiles(figures: Mapping[str, str]) -> Markup:
    return tag(
        "div", *(tag("div", tag("b", value), tag("small", name)) for name, value in figures.items()), class_="tiles"
    )


def messages(title: str, texts: list[str]) -> Markup:
    if not texts:
        return Markup()
    more = [f"and {len(texts) - MESSAGES_SHOWN:,} more"] if len(texts) > MESSAGES_SHOWN else []
    return section(title, tag("ul", *(tag("li", text) for text in [*texts[:MESSAGES_SHOWN], *more])))


def untimed(kinds: Mapping[str, Mapping[str, Any]]) -> Markup:
    """From the record of that name in metrics.json."""
    rows = [
        (label(kind), f"{each['count']:,}", ", ".join(each["names"][:MESSAGES_SHOWN])) for kind, each in kinds.items()
    ]
    return section("Not timed", table(("", "count", "first names"), rows, style="words")) if rows else Markup()


def _layers(problem: Problem, placement: Placement, hbt_xy: Floats) -> Markup:
    x0, y0, x1, y1 = problem.core
    used, figures = placement.used_area(problem.netlist), []
    for tier, name in enumerate(TIER_NAMES):
        kinds = problem.netlist.kind[placement.tier == tier]
        macros = f", {(kinds == MACRO).sum():,} macros" if (kinds == MACRO).any() else ""
        caption = f"{(kinds == STANDARD).sum():,} cells{macros}: {used[tier] / ((x1 - x0) * (y1 - y0)):.1%} of the core"
        figures.append(figure(f"{name.capitalize()} die", pictures.die(problem, placement, tier), caption))
    pitch = " × ".join(_length(problem, side) for side in problem.bond.pitch) + _unit(problem)
    shares = pictures.crowding(problem, hbt_xy)
    key = pictures.colour_key("0", pictures.CROWDING_COLOURS, f"{shares.max():.1%} of a bin's sites")
    figures += [
        figure("HBT layer", pictures.hbt_layer(problem, hbt_xy), f"{len(hbt_xy):,} HBTs, pitch {pitch}"),
        figure("HBT crowding", pictures.crowding_map(problem, shares), key),
    ]
    return section("Placement", tag("div", *figures, class_="row"))


def _probabilities(problem: Problem, journal: Journal) -> Markup:
    if not journal.snapshots:
        return Markup()
    chosen = np.unique(np.linspace(0, len(journal.snapshots) - 1, SNAPSHOTS_SHOWN).round().astype(int))
    figures = [
        figure(f"Step {snapshot.step:,}", pictures.tier_probabilities(problem, snapshot))
        for snapshot in (journal.snapshots[index] for index in chosen)
    ]
    key = tag("p", pictures.colour_key("bottom", pictures.PROBABILITY_COLOURS, "top"))
    return section("Tier probabilities", key, tag("div", *figures, class_="row", style="--least:165px"))


def _lengths(problem: Problem, journal: Journal) -> Markup:
    longest = max((milestone.d2d_hpwl for milestone in journal.milestones), default=0.0)
    rows = [
        (stage, _length(problem, d2d), _length(problem, flat), f"{hbts:,}", charts.bars((d2d, flat), longest))
        for stage, d2d, flat, hbts in journal.milestones
    ]
    note = tag("p", "Blue is D2D HPWL. Grey is the HPWL of both dies projected on one plane, which it cannot go below.")
    return section("HPWL by stage", table(("after", f"D2D{_unit(problem)}", "flat", "HBTs", ""), rows), note)


def times(seconds: Mapping[str, float]) -> Markup:
    longest = max(seconds.values(), default=0.0)
    rows = [(stage, f"{time:,.2f}", charts.bars((time,), longest)) for stage, time in seconds.items()]
    return section("Time by stage", table(("stage", "seconds", ""), rows))


def _convergence(problem: Problem, journal: Journal) -> Markup:
    figures = []
    for stage, curves in journal.curves.items():
        for name, values in curves.items():
            scale, unit = (problem.units_per_micron or 1, _unit(problem)) if name == "hpwl" else (1, "")
            figures.append(figure(f"{stage}: {label(name)}{unit}", charts.curve([value / scale for value in values])))
    return section("Convergence", tag("div", *figures, class_="row")) if figures else Markup()


def _settings(values: Mapping[str, Any]) -> Markup:
    rows = [(flag(name), as_text(value)) for name, value in values.items()]
    half = (len(rows) + 1) // 2
    tables = (table((), part, style="words") for part in (rows[:half], rows[half:]))
    return section("Settings", tag("div", *tables, class_="row", style="--least:520px"))
