"""Latency, skew and the shortest period, in ps."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

from or3d.timing.sta.opensta import OpenSta
from or3d.timing.sta.shell import PICO

#: The search for the period ends when it, or the slack, is known to this many ps.
TOLERANCE = 0.004
MOST_TRIES = 30
#: The clocks are never run more than this many times as fast as they are in the constraints.
MOST_SPEED_UP = 1e4
_EDGE_TIME = re.compile(r"(?m)^ *\S+ +(\S+) +clock .* \((?:rise|fall) edge\)$")


class ClockTrees(NamedTuple):
    """Both are None if no clock reaches a register."""

    latency_ps: float | None  # the greatest time from a clock's edge to a register
    skew_ps: float | None  # the widest spread of those times, within a clock and those that are generated from it


def clock_trees(sta: OpenSta) -> tuple[dict[str, tuple[float, float]], ClockTrees]:
    """The least and the greatest latency of each clock that reaches a register, and the figures over all."""
    latencies, families = {}, defaultdict[str, list[float]](list)
    for clock, root, least, most in sta.rows("or3d::clock_latencies"):
        latencies[clock] = round(float(least) / PICO, 2), round(float(most) / PICO, 2)
        families[root] += latencies[clock]
    skew = max((round(max(own) - min(own), 2) for own in families.values()), default=None)
    return latencies, ClockTrees(max((most for _, most in latencies.values()), default=None), skew)


def edge_distance(report: str) -> float:
    """From a path's report: the time from the edge that launches it to the one that captures it. 0 if it lacks one."""
    times = _EDGE_TIME.findall(report)
    return float(times[-1]) - float(times[0]) if len(times) > 1 else 0.0


def shortest_period(sta: OpenSta) -> float | None:
    """At which every clocked path meets its setup check, when all clocks speed up or slow down together.

    It is the period of the clock that then captures the worst path, or of the one from which that is generated.
    A path's slack grows as the distance between its two edges does, but which path is worst can change on the way.
    So this is Newton's method on the clocks' scale, with OpenSTA timing each try.
    """
    if (found := _limiting_path(sta)) is None:
        return None
    scale, failing, passing, (slack, distance, period) = 1.0, 0.0, math.inf, found
    try:
        for _ in range(MOST_TRIES):
            failing, passing = (scale, passing) if slack < 0 else (failing, scale)
            if min(abs(slack), (passing - failing) * period / scale) < TOLERANCE or passing * MOST_SPEED_UP < 1:
                break
            before, scale = scale, scale * (1 - slack / distance)
            if not failing < scale < passing:
                scale = (failing + passing) / 2
            sta.run("or3d::scale_clocks", scale)
            # If there is no such path now, each ends in a latch that has time to lend.
            slack, distance, period = _limiting_path(sta) or (math.inf, 1.0, period * scale / before)
    finally:
        sta.run("or3d::scale_clocks", 1)
    return period


def _limiting_path(sta: OpenSta) -> tuple[float, float, float] | None:
    """The slack, the edges' distance and the period of the worst path whose slack depends on the clocks' speed."""
    for count in (1, 2**30):
        for end, slack, period, is_latch in sta.rows("or3d::clocked_ends", count):
            if period == "none" and count == 1:  # it may hide others of its group
                break
            if period != "none":
                # A latch that fails has borrowed up to its closing edge.
                borrowed = float(period) / PICO / 2 if int(is_latch) and float(slack) < 0 else 0.0
                if (distance := edge_distance(sta.path_report(end)) + borrowed) > TOLERANCE:
                    return float(slack) / PICO, distance, float(period) / PICO
                if count == 1:
                    break
    return None
