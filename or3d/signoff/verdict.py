"""What a finished design's timing means: a fault if the chip works at no speed, and a warning for any other miss."""

import math
from collections.abc import Iterator

from or3d.errors import some
from or3d.formats.results.record import hold_faults
from or3d.signoff.measure import Measurement

#: By the fields of `Violators`, what is said of such pins. A slower clock mends the last two.
_OVER_A_LIMIT = {
    "slew": "are over their slew limit",
    "capacitance": "are over their capacitance limit",
    "fanout": "are over their fanout limit",
    "clock_slew": "are over the slew limit of their clock",
    "pulse_width": "get too short a pulse width at the SDC's period",
    "min_period": "need a longer period than the SDC's (min_period)",
}


def timing_faults(timing: Measurement) -> list[str]:
    faults = hold_faults({name: figures.record() for name, figures in timing.by_corner.items()})
    for name, corner in timing.corners.items():
        where, periods = f" in corner {name}" if name else "", corner.timed.periods
        if misses := periods.unmendable:
            ends = some([miss.endpoint for miss in misses])
            faults.append(f"setup is missed by {-misses[0].slack_ps:,.2f} ps{where} at any clock period, at {ends}")
        elif periods.scale == math.inf:
            faults.append(f"no period of clock {periods.limiting} was found that meets both setup and hold{where}")
        if pins := corner.timed.violators.max_skew:
            faults.append(f"two clocks of one cell are further apart than Liberty allows{where}, at {some(pins)}")
    return faults


def is_timing_fault(fault: str) -> bool:
    """Whether `timing_faults` could have given it. Results store their faults as text."""
    return fault.startswith(("hold is missed", "setup is missed", "no period of clock", "two clocks of one cell"))


def timing_warnings(timing: Measurement, setup_margin: float, hold_margin: float) -> Iterator[str]:
    """The margins are the slacks that the user asked for, in ps."""
    worst = timing.worst
    if (setup := worst.worst_slack_ps) is not None and setup < 0:
        unslowed = timing.unslowed.worst.worst_slack_ps
        cause = f" with a slowed die. With none, its slack is {unslowed:,.1f} ps" if unslowed != setup else ""
        yield f"the design misses its setup constraints by {-setup:,.1f} ps{cause}"
    for check, slack, margin in (("setup", setup, setup_margin), ("hold", worst.hold_slack_ps, hold_margin)):
        if slack is not None and 0 <= slack < margin:
            yield f"the {check} slack of {slack:,.1f} ps is less than the margin of {margin:g} ps that was asked for"
    for kind, words in _OVER_A_LIMIT.items():
        if pins := max((getattr(each.timed.violators, kind) for each in timing.corners.values()), key=len):
            yield f"{len(pins):,} pins of the design {words}: {some(pins)}"
