"""A finished folder's joined.v and joined.spef as plain OpenSTA times them, with none of or3d's own measuring."""

from typing import NamedTuple

from or3d.runtime import engine, tcl
from or3d.runtime.child import Child


class PlainTiming(NamedTuple):
    setup_slack: float  # ps, the worst
    hold_slack: float
    rises: dict[str, float]  # ps, at each pin that is named CLK, by its instance
    watts: dict[str, float]  # by instance


def plain_timing(folder, top, liberty, sdc):
    with Child("timing joined.v") as child:
        return child.call(_timed, folder, top, liberty, sdc)


def _timed(folder, top, liberty, sdc):
    design = engine.new_design()
    tcl.run(design, "read_liberty", liberty)
    for lef in ("stack_tech.lef", "stack_cells.lef"):
        tcl.run(design, "read_lef", folder / lef)
    tcl.run(design, "read_verilog", folder / "joined.v")
    tcl.run(design, "link_design", top)
    tcl.run(design, "read_sdc", sdc)
    tcl.script(design, "set_propagated_clock [all_clocks]")
    tcl.run(design, "read_spef", folder / "joined.spef")
    setup, hold = (float(tcl.run(design, "worst_slack", kind)) for kind in ("-max", "-min"))
    timing, cells = engine.load()[0].Timing(design), design.getBlock().getInsts()
    corner, clock_pins = timing.getCorners()[0], {cell.getName(): cell.findITerm("CLK") for cell in cells}
    rises = {name: 1e12 * timing.getPinArrival(pin, timing.Rise) for name, pin in clock_pins.items() if pin}
    watts = {cell.getName(): timing.staticPower(cell, corner) + timing.dynamicPower(cell, corner) for cell in cells}
    return PlainTiming(setup, hold, rises, watts)
