"""Map rtl/*.v to the demo library's smallest cells with Yosys (`pip install pyosys`). The netlists are committed."""

import os
from pathlib import Path

from pyosys import libyosys

SCRIPT = """
read_verilog rtl/{top}.v
synth -flatten -top {top}
dfflibmap -liberty demo.lib -dont_use *_X?
abc -liberty demo.lib -dont_use *_X?
splitnets
hilomap -singleton -hicell DEMO_TIEHI Y -locell DEMO_TIELO Y
opt_clean -purge
write_verilog -noattr -noexpr {top}.v
"""


def main() -> None:
    os.chdir(Path(__file__).parent)
    for source in sorted(Path("rtl").glob("*.v")):
        design = libyosys.Design()
        if "DEMO_" in source.read_text():  # only then, as it changes the order in which Yosys maps
            libyosys.run_pass("read_liberty -lib demo.lib", design)
        for command in SCRIPT.format(top=source.stem).strip().splitlines():
            libyosys.run_pass(command, design)
        netlist = Path(source.name)
        netlist.write_text(netlist.read_text().replace(" signed ", " "))  # OpenROAD's reader does not know the word


if __name__ == "__main__":
    main()
