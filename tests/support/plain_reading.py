"""A finished folder as plain OpenROAD reads it, in a child that need not import torch."""

import re

from or3d.runtime import engine, tcl


def read_back(demo, folder, source, name, sdc=None):
    """In plain OpenROAD: its complaints about a SPEF, the nets with a load that lack wires, and the slacks."""
    design = engine.new_design()
    tcl.run(design, "read_liberty", demo.lib)
    if source.endswith(".odb"):
        tcl.run(design, "read_db", folder / source)
    else:
        for lef in ("stack_tech.lef", "stack_cells.lef"):
            tcl.run(design, "read_lef", folder / lef)
        tcl.run(design, "read_verilog", folder / source)
        tcl.run(design, "link_design", name)
    complaints = tcl.captured(design, "read_spef", (folder / source).with_suffix(".spef"))
    listed = tcl.captured(design, "report_parasitic_annotation", "-report_unannotated")[0]
    assert "Found 0 partially" in listed
    block = design.getBlock()
    ends = {end.getName().replace("\\", ""): end.getNet() for end in (*block.getITerms(), *block.getBTerms())}
    bare = [ends[name.replace("\\", "")] for name in re.findall(r"(?m)^ (\S+)$", listed)]
    if sdc:
        tcl.run(design, "read_sdc", sdc)
        if sdc.name != "joined.sdc":
            tcl.script(design, "set_propagated_clock [all_clocks]")
    slacks = [float(tcl.run(design, "worst_slack", kind)) for kind in ("-max", "-min") if sdc]
    return complaints, [net.getName() for net in bare if net and net.getTermCount() > 1], slacks


def linked_pins(folder, sources):
    """The groups of pins and ports that share a net."""
    design = engine.new_design()
    for lef in ("stack_tech.lef", "stack_cells.lef"):
        tcl.run(design, "read_lef", folder / lef)
    for source in sources:
        tcl.run(design, "read_verilog", folder / source)
    tcl.run(design, "link_design", "odd-design")
    nets = ([*net.getITerms(), *net.getBTerms()] for net in design.getBlock().getNets())
    return {frozenset(re.sub(r"^\w+_die\w*/|\\", "", end.getName()) for end in ends) for ends in nets if len(ends) > 1}
