"""What OpenSTA says of a design whose wires it has been given."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from or3d.sta.clocks import edge_distance, shortest_period
from or3d.sta.opensta import PICO, OpenSta

PATHS_SHOWN = 5
HISTOGRAM_BINS = 30

#: From an instance ("" for a port) and a pin to its die, its cell, where it is, and where its net's HBT is, in µm.
Locate = Callable[[str, str], dict[str, Any]]


class Timed(NamedTuple):
    figures: dict[str, Any]  # the times are None if no path is constrained
    paths: list[dict[str, Any]]  # the worst first
    slacks: list[float]  # of every endpoint
    untimed: Mapping[str, list[str]] = {}
    hold_paths: Sequence[dict[str, Any]] = ()


def measure(sta: OpenSta, locate: Locate) -> Timed:
    paths, setup = _paths(sta, locate, "max"), sta.slacks("max")
    times = {"worst_slack_ps": setup.worst, "wns_ps": min(setup.worst, 0.0), "tns_ps": setup.total}
    figures = {
        "period_ps": None,
        **{name: _rounded(time) if math.isfinite(setup.worst) else None for name, time in times.items()},
        "hold_slack_ps": _rounded(sta.slacks("min").worst),
        "slew_violations": int(sta.run("sta::max_slew_violation_count")),
        "capacitance_violations": int(sta.run("sta::max_capacitance_violation_count")),
        **power(sta),
    }
    slacks = [float(each) / PICO for each in sta.run("or3d::endpoint_slacks").split()]
    hold_paths = _paths(sta, locate, "min")
    if (period := shortest_period(sta)) is not None:
        figures["period_ps"] = _rounded(period)
    return Timed(figures, paths, slacks, hold_paths=hold_paths)


def slack_histogram(slacks: Mapping[str, Sequence[float]]) -> dict[str, list[float]]:
    """Of each design's endpoints. It covers the worse nine tenths of them, and its last bin takes the rest."""
    every = np.concatenate(list(slacks.values()))
    edges = np.linspace(every.min(), max(np.quantile(every, 0.9), every.min() + 1), HISTOGRAM_BINS + 1)
    counts = {name: np.histogram(np.minimum(own, edges[-1]), edges)[0].tolist() for name, own in slacks.items()}
    return {"edges_ps": edges.round(2).tolist(), **counts}


def _rounded(picoseconds: float) -> float | None:
    return round(picoseconds, 2) if math.isfinite(picoseconds) else None


def _picoseconds(seconds: str | float) -> float | None:
    return _rounded(float(seconds) / PICO)


def _paths(sta: OpenSta, locate: Locate, check: str) -> list[dict[str, Any]]:
    """`check` is max for setup, and min for hold."""
    paths: list[dict[str, Any]] = []
    for kind, *fields in sta.rows("or3d::worst_paths", PATHS_SHOWN, check):
        if kind == "path":
            end, slack, period, clock = fields
            distance = 0.0 if period == "none" else edge_distance(sta.path_report(end))
            own_period = float(period) * (1 - float(slack) / PICO / distance) if distance > 0 else math.inf
            figures = {"slack_ps": _picoseconds(slack), "period_ps": _picoseconds(own_period)}
            paths.append({"clock": clock or None, **figures, "crossings": 0, "pins": []})
            continue
        time, first, second = fields
        pins, place = paths[-1]["pins"], locate(first, second)
        hbt = place.pop("hbt_um", None)
        pin = {"pin": f"{first}/{second}" if first else second, "arrival_ps": _picoseconds(time), **place}
        if pins and pins[-1]["die"] != pin["die"]:
            pin["hbt_um"], paths[-1]["crossings"] = hbt, paths[-1]["crossings"] + 1
        pins.append(pin)
    return paths


def power(sta: OpenSta) -> dict[str, float]:
    """In the first corner. The last row of the report has the internal, switching, leakage and total watts."""
    sta.run("or3d::activity::settle")
    report = sta.report("report_power", "-digits", 6, *sta.corners[0])
    row = next(line.split() for line in report.splitlines() if line.startswith("Total "))
    internal, switching, leakage, total = map(float, row[1:5])
    watts = {"power": total, "internal_power": internal, "switching_power": switching, "leakage_power": leakage}
    return {f"{name}_mw": float(f"{value * 1e3:.6g}") for name, value in watts.items()}
