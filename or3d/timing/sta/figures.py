"""What OpenSTA says of a design whose wires it has been given."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from or3d.timing.sdc.shell import PICO
from or3d.timing.sta.checks import Violators, violators
from or3d.timing.sta.clocks import ClockTrees, clock_trees
from or3d.timing.sta.opensta import Crossing, OpenSta
from or3d.timing.sta.periods import Periods, edge_distance, find_periods
from or3d.timing.sta.power import Power

PATHS_SHOWN = 5
HISTOGRAM_BINS = 30

#: From an instance ("" for a port) and a pin to its die, its cell, where it is, and where its net's HBT is, in µm.
Locate = Callable[[str, str], dict[str, Any]]


class ClockFigures(NamedTuple):
    """Of the paths that one clock captures. A slack is None if it has no such path."""

    period_ps: float | None  # None if nothing limits it, or if no period is long enough
    worst_slack_ps: float | None
    hold_slack_ps: float | None
    #: The least and the greatest time from its edge to a register. None if it is ideal, or reaches no register.
    latency_ps: tuple[float, float] | None


class TimingFigures(NamedTuple):
    """Of one corner, or the worst of several. A time is None if no path is constrained."""

    period_ps: float | None
    worst_slack_ps: float | None
    wns_ps: float | None
    tns_ps: float | None
    hold_slack_ps: float | None
    violations: dict[str, int]  # by the fields of `Violators`
    power: Power
    trees: ClockTrees | None  # None with ideal clocks

    def record(self) -> dict[str, float | None]:
        """As `evaluation.json` and `metrics.json` hold them."""
        own = {name: value for name, value in self._asdict().items() if name.endswith("_ps")}
        own |= {f"{kind}_violations": count for kind, count in self.violations.items()}
        trees = {"clock_latency_ps": self.trees.latency_ps, "clock_skew_ps": self.trees.skew_ps} if self.trees else {}
        return own | self.power._asdict() | trees


class Timed(NamedTuple):
    """One corner."""

    figures: TimingFigures
    clocks: dict[str, ClockFigures]
    paths: list[dict[str, Any]]  # the worst first
    hold_paths: list[dict[str, Any]]
    slacks: list[float]  # of every endpoint
    violators: Violators
    periods: Periods
    untimed: Mapping[str, list[str]] = {}
    crossings: Sequence[Crossing] = ()  # between two voltages


def measure(sta: OpenSta, locate: Locate, power: Power, has_trees: bool = False) -> Timed:
    paths, hold_paths, setup = _paths(sta, locate, "max"), _paths(sta, locate, "min"), sta.slacks("max")
    is_timed, (latencies, trees) = math.isfinite(setup.worst), clock_trees(sta) if has_trees else ({}, None)
    hold, over = sta.slacks("min"), violators(sta)
    slacks = [float(each) / PICO for each in sta.run("or3d::endpoint_slacks").split()]
    by_clock = sta.rows("or3d::clock_slacks")
    periods = find_periods(sta)  # this comes last, as it changes the clocks for a while

    def period_of(clock: str | None) -> float | None:
        return _rounded(periods.scales[clock] * periods.given[clock]) if clock and clock in periods.scales else None

    figures = TimingFigures(
        period_ps=period_of(periods.limiting),
        worst_slack_ps=_rounded(setup.worst),
        wns_ps=_rounded(min(setup.worst, 0.0)) if is_timed else None,
        tns_ps=_rounded(setup.total) if is_timed else None,
        hold_slack_ps=_rounded(hold.worst),
        violations={kind: len(pins) for kind, pins in over._asdict().items()},
        power=power,
        trees=trees,
    )
    clocks = {
        name: ClockFigures(period_of(name), _picoseconds(late), _picoseconds(early), latencies.get(name))
        for name, late, early in by_clock
    }
    return Timed(figures, clocks, paths, hold_paths, slacks, over, periods)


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
