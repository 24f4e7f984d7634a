"""What tests ask of OpenROAD in a child. It stands apart from them, or each child would import torch with it."""

import csv
import tempfile

from or3d.design.opendb import files, wire_rc
from or3d.design.opendb.die import power_faults
from or3d.design.opendb.extract import shape_of
from or3d.runtime import tcl


def lowest_stripes(path):
    """How many there are. The grid must be whole."""
    design = files.open_database(path)
    assert power_faults(design) == []
    wires = [box for net in design.getBlock().getNets() for wire in net.getSWires() for box in wire.getWires()]
    return sum(not box.isVia() and box.getWireShapeType() == "STRIPE" and shape_of(box).layer == "M5" for box in wires)


def by_openroad(path, watts, supply, rules):
    """The worst loss in power plus the worst in ground, in mV."""
    design, total = files.open_database(path), 0.0
    wire_rc.set_rc(design, rules)
    tcl.script(design, "set_cmd_units -power W -voltage V")
    for name in watts.keys() & {inst.getName() for inst in design.getBlock().getInsts()}:
        tcl.run(design, "set_pdnsim_inst_power", "-inst", name, "-power", watts[name])
    for net, volts in ("VDD", supply), ("VSS", 0):
        tcl.run(design, "set_pdnsim_net_voltage", "-net", net, "-voltage", volts)
        with tempfile.NamedTemporaryFile("r") as file:
            tcl.run(design, "analyze_power_grid", "-net", net, "-voltage_file", file.name)
            total += max(abs(float(row[-1]) - volts) for row in list(csv.reader(file))[1:])
    return 1e3 * total


def clock_arrivals(sta):
    cells = (cell for cell in sta.block.getInsts() if cell.getMaster().getName().startswith("DEMO_DFF"))
    return {cell.getName(): 1e12 * sta.timing.getPinArrival(cell.findITerm("CLK"), sta.timing.Rise) for cell in cells}
