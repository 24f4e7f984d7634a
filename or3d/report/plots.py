"""Plots that are files of their own, for sweeps and benchmarks."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

#: Text stays text, "$" starts no formula, and the same figures give the same bytes.
STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "or3d",
    "text.parse_math": False,
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e3e6ea",
}
#: More entries than this would hide the points.
LEGEND_ENTRIES = 20
#: Red is kept for the cross on a trial that cannot be used.
STACK_COLOURS = "#2468b4", "#e08214", "#1d7a3e", "#8456b8", "#17a2b8", "#8c564b", "#d86fb5", "#a3a31c"
CONTROL_COLOURS = "#1b1f24", "#6b727c", "#a9afb8"


@contextmanager
def axes(path: Path, **labels: str) -> Iterator[Any]:
    """Axes to draw on, which are then saved as SVG."""
    with rc_context(STYLE):
        figure = Figure(figsize=(7, 3.8), layout="constrained")
        drawing = figure.add_subplot(**labels)
        yield drawing
        if 0 < len(drawing.get_legend_handles_labels()[1]) <= LEGEND_ENTRIES:
            figure.legend(loc="outside right upper", frameon=False)
        figure.savefig(path, format="svg", metadata={"Date": None, "Creator": None})


class SweepPoint(NamedTuple):
    """One trial of a sweep."""

    x: float
    y: float
    is_best: bool
    is_unusable: bool  # its bond breaks the rules, or its routes do not fit
    is_control: bool
    misses_clock: bool
    clock_ps: float | None


def hpwl_against_hbts(path: Path, title: str, groups: Mapping[str, Sequence[SweepPoint]]) -> None:
    """Each group in one colour, and a ring round the best."""
    with axes(path, title=title, xlabel="HBTs", ylabel="D2D HPWL") as drawing:
        for label, points in groups.items():
            drawing.scatter(*_places(points), label=label)
        _mark(drawing, groups, "bond breaks its rules", "best")
        drawing.xaxis.get_major_locator().set_params(integer=True)


def power_against_period(path: Path, title: str, groups: Mapping[str, Sequence[SweepPoint]], rank: str) -> None:
    """Stacks are coloured circles, and their controls grey squares. A line joins a group's trials by their clocks."""
    labels = {"xlabel": "shortest period, ps", "ylabel": "power at the trial's clock, mW"}
    with axes(path, title=f"{title}: estimates from global routes", **labels) as drawing:
        colours, greys = cycle(STACK_COLOURS), cycle(CONTROL_COLOURS)
        for label, points in sorted(groups.items(), key=lambda item: item[1][0].is_control):
            colour, shape = (next(greys), "s") if points[0].is_control else (next(colours), "o")
            faces = ["white" if each.misses_clock else colour for each in points]
            drawing.scatter(*_places(points), marker=shape, facecolors=faces, edgecolors=colour, zorder=3)
            drawing.scatter([], [], marker=shape, color=colour, label=label)
            clocks = sorted({each.clock_ps or 0 for each in points})
            means = [np.mean(_places([each for each in points if each.clock_ps == own]), axis=1) for own in clocks]
            drawing.plot(
                *zip(*means, strict=True), color=colour, linewidth=0.8, linestyle="-" if shape == "o" else "--"
            )
        every = [each for points in groups.values() for each in points]
        # Trials of one clock lie together, and the highest of them names it.
        for clock, top in {each.clock_ps: each for each in sorted(every, key=lambda each: each.y)}.items():
            place = {"xytext": (4, 8), "textcoords": "offset points", "size": 8, "color": "#59616c"}
            drawing.annotate(f"at {clock:,g} ps", (top.x, top.y), **place)
        if any(each.misses_clock for each in every):
            drawing.scatter([], [], facecolors="white", edgecolors="black", label="hollow: misses its clock")
        _mark(drawing, groups, "bad bond, fault or overflow", f"best by {rank}")
        drawing.margins(0.2, 0.12)


def _places(points: Sequence[SweepPoint]) -> tuple[list[float], list[float]]:
    return [each.x for each in points], [each.y for each in points]


def _mark(drawing: Any, groups: Mapping[str, Sequence[SweepPoint]], unusable: str, best: str) -> None:
    """`unusable` and `best` are the words for the legend."""
    every = [each for points in groups.values() for each in points]
    if crossed := [each for each in every if each.is_unusable]:
        drawing.scatter(*_places(crossed), s=90, marker="x", color="#b42318", linewidths=1, zorder=4, label=unusable)
    if ringed := [each for each in every if each.is_best]:
        drawing.scatter(*_places(ringed), s=160, facecolors="none", edgecolors="black", zorder=4, label=best)
