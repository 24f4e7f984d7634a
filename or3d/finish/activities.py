"""Find the SDC's activities while the circuit still has the names that they go by."""

import re
from collections.abc import Sequence
from pathlib import Path

from or3d.errors import InputError
from or3d.evaluate.joined import StackTimer, TimedDie
from or3d.formats import text
from or3d.runtime.child import Child
from or3d.runtime.remote import Remote
from or3d.sta.opensta import TimingInputs

#: Constraints with none of these give no activity, and read no file that might. That saves loading a timer.
_MAY_GIVE = re.compile(rb"power_activit|read_(vcd|saif|sdc)|(?<![-\w])(source|include|eval)\b")


def with_activities(timing: TimingInputs, dies: Sequence[Path]) -> TimingInputs:
    """`dies` are the placed ones, that with the ports first. Their files are then read once, for all timers."""
    if not (timing.sdc.stat().st_size and any(map(_MAY_GIVE.search, text.plain_bytes(timing.sdc)))):
        return timing
    with Child(f"reading {timing.sdc} and the Liberty files", InputError) as child:
        timer = Remote(child, StackTimer, [TimedDie(path) for path in dies], timing._replace(corners={}))
        return timing._replace(activities=timer.call(StackTimer.given_activities))
