"""The checks that are no path's slack: limits on slew, load and fanout, and what a clock pin needs of its clock."""

import math
import re
from typing import NamedTuple

from or3d.timing.sta.opensta import OpenSta

#: A row of `report_check_types`: a pin, perhaps a remark in brackets, a limit, a value and the slack.
_ROW = re.compile(r"(?m)^(\S+)(?: +\(.*?\))? +\S+ +\S+ +(\S+) \((?:VIOLATED|MET)\)")


class Violators(NamedTuple):
    """The names of the pins that miss each kind of check."""

    slew: list[str]
    capacitance: list[str]
    fanout: list[str]
    clock_slew: list[str]  # a limit that the SDC sets on a clock
    pulse_width: list[str]
    min_period: list[str]
    max_skew: list[str]  # Liberty's limit on the time between two clock pins of one cell


def violators(sta: OpenSta) -> Violators:
    def reported(check: str) -> list[str]:
        return list(dict.fromkeys(pin for pin, _ in _rows(sta, check, "-violators")))

    return Violators(
        slew=reported("-max_slew"),
        capacitance=reported("-max_capacitance"),
        fanout=reported("-max_fanout"),
        clock_slew=[name for (name,) in sta.rows("or3d::checks::slow_clock_pins")],
        pulse_width=reported("-min_pulse_width"),
        min_period=reported("-min_period"),
        max_skew=reported("-max_skew"),
    )


def waveform_slack(sta: OpenSta) -> float:
    """The worst slack of the checks on pulse width and least period, in ps. Infinite if there are none."""
    return min(
        (slack for check in ("-min_pulse_width", "-min_period") for _, slack in _rows(sta, check)), default=math.inf
    )


def _rows(sta: OpenSta, *options: str) -> list[tuple[str, float]]:
    sta.slacks("max")  # brings the clocks' arrivals up to date
    report = sta.report("report_check_types", *options, "-no_line_splits", "-digits", 4)
    return [(pin, float(slack)) for pin, slack in _ROW.findall(report)]
