"""The latency and the skew of the clock trees, in ps."""

from collections import defaultdict
from typing import NamedTuple

from or3d.timing.sdc.shell import PICO
from or3d.timing.sta.opensta import OpenSta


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
