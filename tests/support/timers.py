"""OpenSTA on a few lines of Verilog and SDC with no wires: as or3d loads it, and as a user would by hand."""

import numpy as np

from or3d.design.opendb import read
from or3d.runtime import engine, tcl
from or3d.settings import Settings
from or3d.timing.sta import clocks, figures
from or3d.timing.sta.opensta import OpenSta, TimingInputs
from or3d.timing.sta.pins import NumberedSta
from or3d.timing.sta.power import find_power, instance_watts
from or3d.timing.sta.untimed import find_untimed


def written(folder, verilog, sdc):
    (folder / "t.v").write_text(verilog)
    (folder / "t.sdc").write_text(sdc)
    return folder / "t.v", folder / "t.sdc"


def ours(lef, liberty, netlist, sdc, script="", corners=None):
    """In a child. `script` runs after the SDC, and its result is the `answer`.

    The SDC is read once, and its bound constraints must then give a second timer the same figures.
    """
    inputs = TimingInputs(liberty, sdc, corners or {})
    first = OpenSta(read.open_design(netlist, Settings(lef=[lef])), inputs, records=True)
    bound, found = first.bound_constraints(), _findings(first, script)
    again = _findings(OpenSta(read.open_design(netlist, Settings(lef=[lef])), inputs._replace(bound=bound)), "")
    if not script:
        assert again == found
    return found


def _findings(sta, script):
    answer = sta.script(script)
    found = {"answer": answer, "warnings": sta.warnings, "untimed": find_untimed(sta)}
    found["latencies"], found["trees"] = clocks.clock_trees(sta)
    timed = figures.measure(sta, lambda *_: {"die": "bottom"}, find_power(sta)[0])
    return (
        found
        | timed.figures.record()
        | {
            "paths": timed.paths,
            "clocks": timed.clocks,
            "violators": timed.violators,
            "misses": timed.periods.unmendable,
            "slack_after": sta.slacks("max").worst,
        }
    )


def plain(lef, liberty, netlist, sdc, script=""):
    """In a child, with the netlist's hierarchy kept: the worst setup, total setup and worst hold slack in ps."""
    design = engine.new_design()
    tcl.run(design, "read_lef", lef)
    for path in liberty:
        tcl.run(design, "read_liberty", path)
    tcl.run(design, "read_verilog", netlist)
    tcl.script(design, f"link_design -hier t; read_sdc {tcl.quote(sdc)}; {script}")
    asked = "worst_slack -max", "total_negative_slack", "worst_slack -min"
    return [float(tcl.script(design, each)) for each in asked]


def named_after_a_repair(lef, liberty, netlist, sdc, repaired):
    """In a child: the endpoints that the bound constraints leave timed in the `repaired` netlist, and the patterns."""
    inputs, settings = TimingInputs([liberty], sdc), Settings(lef=[lef])
    bound = OpenSta(read.open_design(netlist, settings), inputs, records=True).bound_constraints()
    sta = OpenSta(read.open_design(repaired, settings), inputs._replace(bound=bound))
    return [name for (name,) in sta.rows("or3d::timed_endpoints")], bound.patterns


def asked_both_ways(lef, liberty, netlist, sdc, corners=None):
    """In a child: or3d's setup slacks, hold slacks, loads and watts, and then the same from a question for each."""
    sta = NumberedSta(read.open_design(netlist, Settings(lef=[lef])), TimingInputs(liberty, sdc, corners or {}))
    timing, cells, corner = sta.timing, sta.block.getInsts(), sta.timing.cmdCorner()
    pins = {(None, port.getName(), "B"): port for port in sta.block.getBTerms()}
    for cell in cells:
        pins |= {(cell.getName(), pin.getMTerm().getName(), "B"): pin for pin in cell.getITerms() if pin.getNet()}
    watts = [timing.staticPower(cell, corner) + timing.dynamicPower(cell, corner) for cell in cells]
    own_watts = list(instance_watts(sta).values())
    found = [*sta.slacks_and_loads(list(pins)), own_watts]
    setup, hold = (
        np.array(
            [[timing.getPinSlack(pin, edge, check) for edge in (timing.Rise, timing.Fall)] for pin in pins.values()]
        )
        for check in (timing.Max, timing.Min)
    )
    slacks = [np.where(np.abs(each) < 1, each / 1e-12, np.inf) for each in (setup, hold.min(axis=1))]
    loads = [timing.getNetCap(pin.getNet(), corner, timing.Max) / 1e-15 for pin in pins.values()]
    return found, [*slacks, loads, watts], sta.run("set", "::sta_crpr_enabled")
