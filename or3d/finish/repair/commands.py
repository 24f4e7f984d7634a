"""The commands of OpenROAD's resizer. Each runs on the timing session's block, in its process. Times are in ps."""

import math

from or3d.runtime import tcl
from or3d.timing.sdc.shell import PICO
from or3d.timing.sta.opensta import OpenSta

_VIOLATION_COUNTS = (
    "sta::max_slew_violation_count",
    "sta::max_capacitance_violation_count",
    "sta::max_fanout_violation_count",
)


def is_over_limits(sta: OpenSta) -> bool:
    return any(int(sta.run(count)) for count in _VIOLATION_COUNTS)


def repair_limits(sta: OpenSta, margin: float) -> None:
    """Of slew, load and fanout. `margin` is a share of each limit."""
    for own in (margin, 0):
        try:
            sta.run("repair_design", "-slew_margin", 100 * own, "-cap_margin", 100 * own)
            return
        except tcl.TclError as error:
            # It gives up if no buffer can meet some limit on slew. The sign-off names the pins that stay over theirs.
            if "RSZ-0090" not in str(error):
                raise


def rebuffer(sta: OpenSta) -> None:
    """Every net's buffers anew, for its present wires. On a design far from its clock, this is a quick start."""
    sta.run("rsz::fully_rebuffer", "NULL")


def repair_setup(sta: OpenSta, margin: float) -> None:
    # These moves take a net off its pin, even if the net is dont-touch or a constraint names the pin.
    is_held = any(net.isDoNotTouch() for net in sta.block.getNets())
    needs_pins = is_held or sta.run("set", "::or3d::sdc::names_gate_pins") == "1"
    moves = ["-skip_pin_swap", "-skip_gate_cloning", "-skip_last_gasp"] if needs_pins else []
    sta.run("repair_timing", "-setup", "-setup_margin", margin, "-repair_tns", 100, *moves)


def hold_slack_of(sta: OpenSta, rank: int) -> float:
    """Of the endpoint that has so many worse ones before it. Infinite if there are no more than that."""
    script = f"lmap end [or3d::worst_ends {rank + 1} min] {{ $end slack }}"
    every = [sorted(map(float, sta.script(script).split())) for _ in sta.slowed("min")]
    return min((slacks[rank] / PICO for slacks in every if rank < len(slacks)), default=math.inf)


def repair_hold(sta: OpenSta, margin: float, most_buffers: int) -> None:
    """A chip with a hold violation works at no speed, so this may cost setup slack."""
    known = {inst.getName() for inst in sta.block.getInsts()}
    options = "-hold_margin", margin, "-allow_setup_violations", "-max_buffer_percent", 100
    try:
        sta.run("repair_timing", "-hold", *options)
    except tcl.TclError as error:
        if "RSZ-0060" not in str(error):  # it has added as many buffers as it may
            raise
    # OpenROAD cannot be limited to fewer than a hundred buffers, so the surplus is removed here.
    # It repairs the worst paths first and numbers its buffers in order, so the last ones matter least.
    added = sorted((len(name), name, cell) for cell, name in sta.rows("or3d::buffers") if name not in known)
    if surplus := [cell for *_, cell in added[most_buffers:]]:
        sta.run("remove_buffers", *surplus)
