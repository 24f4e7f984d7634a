"""The shortest period of each clock, in ps, and the misses that no period mends.

All clocks are scaled together, so that their edges keep their order, and OpenSTA times each try. A clock and those that
are generated from it form a *family*, which has one scale.
"""

import math
import re
from typing import NamedTuple

from or3d.timing.sdc.shell import PICO
from or3d.timing.sta.checks import waveform_slack
from or3d.timing.sta.opensta import OpenSta

#: A search ends when the period, or the slack, is known to this many ps.
TOLERANCE = 0.004
MOST_TRIES = 60
#: The clocks are never run more than this many times as fast as they are in the constraints.
MOST_SPEED_UP = 1e4
#: To see whether a slower clock mends a miss, the clocks are slowed this many times more than its size suggests.
FAR = 50.0
_EDGE_TIME = re.compile(r"(?m)^ *\S+ +(\S+) +clock .* \((?:rise|fall) edge\)$")


class Miss(NamedTuple):
    endpoint: str
    slack_ps: float
    root: str  # the first clock of the family that captures it. Empty under set_max_delay, where no clock counts.


class Periods(NamedTuple):
    #: By clock: the least factor on its period in the constraints at which its family's checks pass. It is infinite if
    #: they pass at none, and missing if nothing limits the clock's speed.
    scales: dict[str, float]
    given: dict[str, float]  # by clock, the period in the constraints
    limiting: str | None  # the first clock of the family with the greatest scale
    unmendable: list[Miss]  # setup misses that no slower clock mends, the worst first

    @property
    def scale(self) -> float | None:
        """At which the whole design works."""
        return self.scales[self.limiting] if self.limiting else None


def edge_distance(report: str) -> float:
    """From a path's report: the time from the edge that launches it to the one that captures it. 0 if it lacks one."""
    times = _EDGE_TIME.findall(report)
    return float(times[-1]) - float(times[0]) if len(times) > 1 else 0.0


def find_periods(sta: OpenSta) -> Periods:
    rows = sta.rows("or3d::clock_families")
    roots, given = {name: root for name, root, _ in rows}, {name: float(period) / PICO for name, _, period in rows}
    families, scales = list(dict.fromkeys(roots.values())), dict[str, float]()
    try:
        unmendable = _unmendable(sta, min((each for each in given.values() if each > 0), default=math.inf))
        has_waveform_checks = math.isfinite(waveform_slack(sta))
        for root in families:
            if any(miss.root == root for miss in unmendable):
                scales[root] = math.inf
                continue
            scale = _scale_for_paths(sta, root if len(families) > 1 else "", given[root])
            if has_waveform_checks and scale != math.inf:
                scale = _scale_for_waveforms(sta, root, given[root], scale)
            if scale is not None:
                scales[root] = scale
        if limiting := max(scales, key=scales.__getitem__, default=None):
            scales[limiting] = _scale_for_hold(sta, scales[limiting], given[limiting])
    finally:
        sta.run("or3d::scale_clocks", 1)
    return Periods({name: scales[root] for name, root in roots.items() if root in scales}, given, limiting, unmendable)


def _unmendable(sta: OpenSta, shortest: float) -> list[Miss]:
    def misses() -> dict[str, Miss]:
        found = (Miss(pin, float(slack) / PICO, root) for pin, slack, root in sta.rows("or3d::failing_ends"))
        return {miss.endpoint: miss for miss in reversed(list(found)) if miss.slack_ps < -TOLERANCE}

    first = left = misses()
    scale = 1 - min((miss.slack_ps for miss in first.values()), default=0) / shortest
    for _ in range(2):  # a path between two edges that are very close needs the second
        if not any(miss.root for miss in left.values()):
            break
        sta.run("or3d::scale_clocks", scale := scale * FAR)
        before, left = left, {name: miss for name, miss in misses().items() if name in left}
        if all(miss.slack_ps < before[name].slack_ps + 1 for name, miss in left.items()):
            break
    return sorted((first[name] for name in left), key=lambda miss: miss.slack_ps)


def _scale_for_paths(sta: OpenSta, root: str, period: float) -> float | None:
    """At which each path that the family captures meets its setup check. An empty `root` stands for the only family.

    A path's slack grows as the distance between its two edges does, but which path is worst can change on the way.
    So this is Newton's method. Behind a latch that has borrowed all it can, the slack stays flat for a while. Where
    a step has not helped, or the next would leave the range that is still in question, that range is halved instead.
    """
    sta.run("or3d::scale_clocks", 1)
    if (found := _limiting_path(sta, root)) is None:
        return None
    scale, failing, passing, before, (slack, distance) = 1.0, 0.0, math.inf, math.inf, found
    for _ in range(MOST_TRIES):
        failing, passing = (scale, passing) if slack < 0 else (failing, scale)
        if min(abs(slack), (passing - failing) * period) < TOLERANCE or passing * MOST_SPEED_UP < 1:
            return scale if abs(slack) < TOLERANCE else passing
        scale, is_flat, before = scale * (1 - slack / distance), abs(slack - before) < abs(slack) / 4, slack
        if is_flat or not failing < scale < passing:
            scale = min((failing + passing) / 2, 2 * failing or math.inf)
        sta.run("or3d::scale_clocks", scale)
        # If there is no such path now, each ends in a latch that has time to lend.
        slack, distance = _limiting_path(sta, root) or (math.inf, 1.0)
    return passing


def _limiting_path(sta: OpenSta, root: str) -> tuple[float, float] | None:
    """The slack and the edges' distance of the family's worst path whose slack depends on the clocks' speed."""
    for count in (1, 2**30):
        for end, slack, period, is_latch in sta.rows("or3d::clocked_ends", count, root):
            if period == "none" and count == 1:  # it may hide others of its group
                break
            if period != "none":
                # A latch that fails has borrowed up to its closing edge.
                borrowed = float(period) / PICO / 2 if int(is_latch) and float(slack) < 0 else 0.0
                if (distance := edge_distance(sta.path_report(end)) + borrowed) > TOLERANCE:
                    return float(slack) / PICO, distance
                if count == 1:
                    break
    return None


def _scale_for_waveforms(sta: OpenSta, root: str, period: float, least: float | None) -> float | None:
    """The `least` scale, or a greater one if the family's pulses or its period would be too short there.

    These checks involve one clock each, so the other families are slowed out of the way. The slack is a concave
    function of the scale, so the secant method comes up to its zero from below.
    """

    def slack_at(scale: float) -> float:
        sta.run("or3d::scale_clocks", MOST_SPEED_UP, root, scale)
        return waveform_slack(sta)

    scale = least or 1 / MOST_SPEED_UP
    if (slack := slack_at(scale)) > -TOLERANCE:
        return least
    slope = period  # a first guess
    for _ in range(MOST_TRIES):
        step = -slack / slope
        scale, before, slack = scale + step, slack, slack_at(scale + step)
        if abs(slack) < TOLERANCE or not (slope := (slack - before) / step) > 0:
            break
    return scale if slack > -TOLERANCE else math.inf


def _scale_for_hold(sta: OpenSta, least: float, period: float) -> float:
    """The `least` scale, if hold is met there too. A hold check between two different edges moves with the period.

    If it is missed there, the design works only nearer to the constraints' own period, where hold was repaired.
    """

    def holds(scale: float) -> bool:
        sta.run("or3d::scale_clocks", scale)
        return sta.slacks("min").worst > -TOLERANCE

    if math.isinf(least) or holds(least) or not holds(1):  # a miss at 1 is a fault of its own
        return least
    failing, passing = least, 1.0 if least < 1 else math.inf
    while least < 1 and (passing - failing) * period > TOLERANCE:
        middle = (failing + passing) / 2
        failing, passing = (failing, middle) if holds(middle) else (middle, passing)
    return passing
