"""A finished folder's joined files in plain OpenSTA, with each die's cells in Liberty files of their own.

The top die's cells get other names in copies of the netlist, the LEF and the Liberty. Nothing of or3d's timers is used.
"""

import re
import tempfile
from pathlib import Path

from or3d.runtime import engine, tcl
from or3d.runtime.child import Child


def plain_slacks(folder, design, bottom, top, slowings=((0, 0),), derates=(1, 1)):
    """The worst setup and hold slack in ps, for each pair of shares by which the bottom and the top die are slower.

    `derates` are the early and the late factor that the SDC gives the cells' delays.
    """
    with Child("timing joined.v") as child:
        return child.call(_slacks, folder, design, bottom, top, slowings, derates)


def _slacks(folder, name, bottom, top, slowings, derates):
    components = (folder / "top.def").read_text().partition("\nCOMPONENTS")[2].partition("END COMPONENTS")[0]
    on_top, design = set(re.findall(r"(?m)^ *- (\S+) ", components.replace("\\", ""))), engine.new_design()

    def renamed(match):
        return f"{match[1]}{'upper_' * (match[3].lstrip(chr(92)) in on_top)}{match[2]} {match[3]}"

    with tempfile.TemporaryDirectory() as scratch:

        def read(command, text):
            (path := Path(scratch, "copy")).write_text(text)
            tcl.run(design, command, path)

        cells = (folder / "stack_cells.lef").read_text()
        masters = "|".join(re.findall(r"(?m)^MACRO (\S+)", cells))
        tcl.run(design, "read_lef", folder / "stack_tech.lef")
        tcl.run(design, "read_lef", folder / "stack_cells.lef")
        read("read_lef", re.sub(rf"\b({masters})\b", r"upper_\1", cells))
        for path in bottom:
            tcl.run(design, "read_liberty", path)
        for path in top:
            read("read_liberty", re.sub(r'\b((?:cell|library)\s*\(\s*"?)', r"\1upper_", path.read_text()))
        read("read_verilog", re.sub(rf"(?m)^( *)({masters}) (\S+)", renamed, (folder / "joined.v").read_text()))
    tcl.run(design, "link_design", name)
    tcl.run(design, "read_sdc", folder / "joined.sdc")
    tcl.run(design, "read_spef", folder / "joined.spef")
    found = []
    for shares in slowings:
        for share, relation in zip(shares, ("!~", "=~"), strict=True):
            tcl.script(design, f'set cells [get_cells -filter "ref_name {relation} upper_*" *]')
            for bound, own in zip(("-early", "-late"), derates, strict=True) if any(map(any, slowings)) else ():
                tcl.script(design, f"set_timing_derate -cell_delay {bound} {own * (1 + share)} $cells")
                tcl.script(design, f"set_timing_derate -cell_check {bound} {1 + share} $cells")
        found.append([1e12 * float(tcl.run(design, "sta::worst_slack_cmd", kind)) for kind in ("max", "min")])
    return found
