"""report.html of a placed result. It has no script."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from or3d.model.arrays import Floats
from or3d.model.netlist import MACRO, STANDARD, TIER_NAMES
from or3d.model.placement import Placement, used_in_cores
from or3d.model.problem import Problem
from or3d.model.stage.journal import Journal
from or3d.report import charts, frame, pictures
from or3d.report.evaluation import replaceable
from or3d.report.markup import Markup, as_text, figure, label, number, section, table, tag
from or3d.report.sections import timing, verdict
from or3d.settings import flag

SNAPSHOTS_SHOWN = 6


def write_report(
    folder: Path, problem: Problem, placement: Placement, journal: Journal, metrics: Mapping[str, Any]
) -> None:
    hbt_xy = placement.hbt_xy[placement.cut(problem.netlist)]
    legality = "legal" if metrics["legal"] else "illegal"
    frame.write_page(
        folder,
        problem.name,
        (legality, legality),
        replaceable("verdict", _verdict(problem, journal, metrics)),
        _summary(problem, journal, metrics),
        frame.messages("Violations", metrics.get("violations", [])),
        frame.messages("Warnings", journal.warnings),
        frame.messages("Way in", [metrics["block"]] if "block" in metrics else []),
        _layers(problem, placement, hbt_xy),
        replaceable("evaluation"),
        timing.estimated(metrics.get("estimated_timing")),
        frame.untimed(journal.untimed),
        _probabilities(problem, journal),
        tag("div", _lengths(problem, journal), frame.times(journal.stage_seconds), class_="row", style="--least:520px"),
        _convergence(problem, placement, journal),
        _settings(metrics.get("settings", {})),
    )


def _verdict(problem: Problem, journal: Journal, metrics: Mapping[str, Any]) -> Markup:
    """A contest case has neither a clock nor a 2D design."""
    if not problem.units_per_micron:
        return Markup()
    estimate = metrics.get("estimated_timing")
    cards = verdict.of_placement(estimate, journal.untimed)
    if not metrics["settings"].get("one_die"):
        how = "Run `or3d evaluate` on this folder with `--compare-one-die`, or `or3d finish` with the same flag."
        if estimate and estimate.get("lacks_buffers"):
            how = "Run `or3d finish --estimate --compare-one-die` on this folder."
        cards.append(verdict.Card("plain", "Gain of stacking not measured", how))
    return verdict.show(cards)


def _length(problem: Problem, value: float) -> str:
    return number(value / (problem.units_per_micron or 1))


def _unit(problem: Problem) -> str:
    return " µm" if problem.units_per_micron else ""


def _summary(problem: Problem, journal: Journal, metrics: Mapping[str, Any]) -> Markup:
    netlist, unit = problem.netlist, _unit(problem)
    top, bottom = (
        f"{_length(problem, x1 - x0)} × {_length(problem, y1 - y0)}{unit}" for x0, y0, x1, y1 in problem.outlines
    )
    figures = {
        "D2D HPWL": number(metrics["hpwl"]) + unit,
        "flat projection": number(metrics["flat_hpwl"]) + unit,
        f"HBTs, of at most {problem.hbt_limit:,}": f"{metrics['hbts']:,}",
        **({"score": number(metrics["score"])} if problem.bond.score_cost else {}),
        "cells": f"{np.isin(netlist.kind, (STANDARD, MACRO)).sum():,}",
        "nets": f"{netlist.nets:,}",
        **({"each die": bottom} if top == bottom else {"bottom die": bottom, "top die": top}),
        "to read and place": f"{sum(journal.stage_seconds.values()):,.1f} s",
    }
    return frame.tiles(figures)


def _layers(problem: Problem, placement: Placement, hbt_xy: Floats) -> Markup:
    used, figures = used_in_cores(problem, placement), []
    for tier, name in enumerate(TIER_NAMES):
        x0, y0, x1, y1 = problem.cores[tier]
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


def _convergence(problem: Problem, placement: Placement, journal: Journal) -> Markup:
    is_weighted = placement.net_pressure is not None or bool((problem.netlist.net_weight != 1).any())
    length = ("weighted HPWL" if is_weighted else "HPWL") + (f",{_unit(problem)}" if _unit(problem) else "")
    figures = []
    for stage, curves in journal.curves.items():
        for name, values in curves.items():
            scale, title = (problem.units_per_micron or 1, length) if name == "hpwl" else (1, label(name))
            figures.append(figure(f"{stage}: {title}", charts.curve([value / scale for value in values])))
    note = (
        "In a weighted HPWL each net counts by its weight, so it is not the wires' length: “HPWL by stage” has that. "
        "Timing changes the weights during a stage, so the curve can rise while the wires get shorter."
    )
    notes = [tag("p", note)] if is_weighted else []
    return section("Convergence", *notes, tag("div", *figures, class_="row")) if figures else Markup()


def _settings(values: Mapping[str, Any]) -> Markup:
    rows = [(flag(name), as_text(value)) for name, value in values.items()]
    half = (len(rows) + 1) // 2
    tables = (table((), part, style="words") for part in (rows[:half], rows[half:]))
    return section("Settings", tag("div", *tables, class_="row", style="--least:520px"))
