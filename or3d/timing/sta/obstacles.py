"""What in the constraints and the library keeps a design from being finished. `place` warns, and `finish` refuses."""

import math
from collections.abc import Iterator
from pathlib import Path

from or3d.errors import some
from or3d.timing.sta.opensta import OpenSta
from or3d.timing.sta.untimed import Untimed


def obstacles(sta: OpenSta, sdc: Path, untimed: Untimed) -> Iterator[str]:
    cause = next((f" ({text.rstrip('.')})" for text in sta.warnings if "not found" in text), "")
    unclocked = len(untimed["unclocked_registers"])
    if unclocked and unclocked >= len(sta.script("all_registers -clock_pins").split()):
        fault = "reaches no register with its clocks" if sta.script("all_clocks") else "defines no clock"
        yield f"{sdc} {fault}{cause}, so the stack cannot be timed: give each clock a create_clock"
    elif math.isinf(sta.slacks("max").worst):
        yield f"{sdc} constrains no path{cause}, so the stack cannot be timed: add IO delays, or a set_max_delay"
    nets = map(sta.block.findNet, sta.clock_nets())
    if held := [
        net.getName() for net in nets if net.isDoNotTouch() and sum(pin.isInputSignal() for pin in net.getITerms()) > 1
    ]:
        yield f"clock net {some(held)} is dont-touch, so it can get no tree: use unset_dont_touch in {sdc}"
    buffers = sorted({name for (name,) in sta.rows("or3d::buffer_cells") if sta.design.getDb().findMaster(name)})
    if not buffers:
        yield "the library has no buffer, and repairs need one: give its LEF and Liberty files"
    elif set(buffers) <= set(sta.banned()):
        yield f"repairs need a buffer, and --dont-use, the SDC, Liberty or a lack of GDS bars each: {some(buffers)}"
