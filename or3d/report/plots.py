"""Plots that are files of their own, for sweeps and benchmarks."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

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


def hpwl_against_hbts(
    path: Path, title: str, groups: Mapping[str, Sequence[tuple[int, float]]], best: tuple[int, float]
) -> None:
    """Each group's (HBTs, HPWL) points in one colour, and a ring round the best."""
    with axes(path, title=title, xlabel="HBTs", ylabel="D2D HPWL") as drawing:
        for label, points in groups.items():
            drawing.scatter(*zip(*points, strict=True), label=label)
        drawing.scatter(*best, s=160, facecolors="none", edgecolors="black", label="best")
        drawing.xaxis.get_major_locator().set_params(integer=True)
