"""The checks that are no path's slack: limits on slew, load and fanout, and what a clock pin needs of its clock."""

import math
import re
from typing import NamedTuple

from or3d.timing.sta.opensta import OpenSta

#: A row of `report_check_types` starts with its pin, and ends with its slack and its verdict.
_VIOLATOR = re.compile(r"(?m)^(\S+) .*\(VIOLATED\)")
_SLACK = re.compile(r"(\S+) \((?:VIOLATED|MET)\)")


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
        return list(dict.fromkeys(_VIOLATOR.findall(_report(sta, check, "-violators"))))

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
    return min(map(float, _SLACK.findall(_report(sta, "-min_pulse_width", "-min_period"))), default=math.inf)


def _report(sta: OpenSta, *options: str) -> str:
    sta.slacks("max")  # brings the clocks' arrivals up to date
    return sta.report("report_check_types", *options, "-no_line_splits", "-digits", 4)
