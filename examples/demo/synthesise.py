"""Map rtl/*.v to the demo library with Yosys. Needs `pip install pyosys`; the netlists are committed."""

import os
from pathlib import Path

from pyosys import libyosys

SCRIPT = """
read_verilog rtl/{top}.v
synth -flatten -top {top}
dfflibmap -liberty demo.lib
abc -liberty demo.lib
splitnets
hilomap -singleton -hicell DEMO_TIEHI Y -locell DEMO_TIELO Y
opt_clean -purge
write_verilog -noattr -noexpr {top}.v
"""


def main() -> None:
    os.chdir(Path(__file__).parent)
    for source in sorted(Path("rtl").glob("*.v")):
        design = libyosys.Design()
        for command in SCRIPT.format(top=source.stem).strip().splitlines():
            libyosys.run_pass(command, design)
        netlist = Path(source.name)
        netlist.write_text(netlist.read_text().replace(" signed ", " "))  # OpenROAD's reader does not know the word


if __name__ == "__main__":
    main()
