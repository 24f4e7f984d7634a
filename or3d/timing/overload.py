"""Whether a placed stack lacks its buffers, by the rule of `fast/buffered.py`, for a caller that has no fast timer."""

import re
from collections.abc import Sequence

from or3d.errors import InputError
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.timing.sdc.shell import UNCONSTRAINED
from or3d.timing.sta.opensta import TimingInputs
from or3d.timing.sta.stack import StackTimer, TimedDie

#: A row of `report_check_types -max_capacitance`: the driver, its limit, its load and the slack.
_VIOLATOR = re.compile(r"(?m)^(\S+) +(\S+) +(\S+) +\S+ \(VIOLATED\)")


def stack_lacks_buffers(dies: Sequence[TimedDie], inputs: TimingInputs) -> bool:
    with Child("looking for overloaded nets", InputError, slowness=SLOW) as child:
        worst = child.submit(_worst_overload, dies, inputs)
        from or3d.timing.fast.buffered import OVERLOAD  # it loads Numba

        return worst.result() > OVERLOAD


def _worst_overload(dies: Sequence[TimedDie], inputs: TimingInputs) -> float:
    """The greatest load over its driver's limit, among the timed nets that carry no clock. There are no wires."""
    sta = StackTimer(dies, inputs)
    sta.slacks("max")  # finds the clocks' nets
    report = sta.report("report_check_types", "-max_capacitance", "-violators", "-no_line_splits", "-digits", 4)
    rows = [(float(load) / float(limit), name) for name, limit, load in _VIOLATOR.findall(report) if float(limit) > 0]
    clocks, timing = set(sta.clock_nets()), sta.timing
    # OpenSTA's report and OpenDB escape different characters of a name.
    cells = {cell.getName().replace("\\", ""): cell for cell in sta.block.getInsts()}
    ports = {port.getName().replace("\\", ""): port for port in sta.block.getBTerms()}
    for overload, name in sorted(rows, reverse=True):
        cell, _, term = (plain := name.replace("\\", "")).rpartition("/")
        pin = cells[cell].findITerm(term) if cell in cells else ports.get(plain)
        if not (pin and pin.getNet()) or pin.getNet().getName() in clocks:
            continue
        if any(abs(timing.getPinSlack(pin, edge, timing.Max)) < UNCONSTRAINED for edge in (timing.Rise, timing.Fall)):
            return overload
    return 0.0
