"""Yosys proves two netlists of the demo's registers equal."""

import re
import subprocess
import sys

#: The pins of registers and clock gates become ports, named after their instances. So the proof covers clocks too.
CUT_OPEN = """
design -reset
{libraries}
blackbox DEMO_DFF*
read_verilog {netlist}
hierarchy -check -top {top}
flatten
expose -evert t:DEMO_DFF* t:DEMO_ICG
rename {top} {name}
design -stash {name}
"""
COMPARE = """
design -copy-from given given
design -copy-from finished finished
miter -equiv -flatten given finished miter
sat -prove trigger 0 miter
"""
YOSYS = """
import sys
from pyosys import libyosys
design = libyosys.Design()
for command in filter(None, sys.stdin.read().splitlines()):
    libyosys.run_pass(command, design)
"""


def is_proved_equal(liberty, top, given, finished):
    netlists = {"given": given, "finished": finished}
    libraries = "\n".join(
        f'read_liberty -ignore_miss_func "{p}"\nread_liberty -lib -nooverwrite "{p}"' for p in liberty
    )
    script = "".join(
        CUT_OPEN.format(libraries=libraries, top=top, netlist=f'"{v}"', name=n) for n, v in netlists.items()
    )
    done = subprocess.run([sys.executable, "-c", YOSYS], input=script + COMPARE, capture_output=True, text=True)
    verdict = re.search(r"SAT proof finished.*(SUCCESS|FAIL)", done.stdout)
    assert verdict, done.stdout[-1000:] + done.stderr
    return verdict[1] == "SUCCESS"
