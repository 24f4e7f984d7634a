"""The demo library as CDL and as Verilog models, made from the cells of its generator."""

import runpy

from or3d.runtime import paths

_LIBRARY = runpy.run_path(str(paths.bundled("examples", "demo") / "make_library.py"))
#: By name: the inputs, and the function of the output Y if there is one.
CELLS = {f"DEMO_{name}": (cell.inputs.split(), cell.function) for name, cell in _LIBRARY["CELLS"].items()}
TRANSISTORS = """* The demo cells' pins are in another order than their LEF's. Their transistors compute nothing.
.SUBCKT LOAD G S
MN S G
+ S S nmos w=1u l=1u
.ENDS
"""


def write_cdl(path, without=()):
    """As in real libraries, the filler is not there and the tap is empty."""
    lines = [TRANSISTORS]
    for name, (inputs, function) in CELLS.items():
        pins = sorted([*inputs, *["Y"] * bool(function)], reverse=True)
        if name not in (*without, "DEMO_FILL"):
            lines += [f".SUBCKT {name} VSS {' '.join(pins)} VDD", *["XLOAD VDD VSS / LOAD"] * bool(pins)]
            lines += [f"M{pin} VDD {pin} VSS VSS nmos w={k + 1}u l=1u" for k, pin in enumerate(pins)]
            lines.append(".ENDS")
    path.write_text("\n".join([*lines, ""]))
    return path


def write_verilog(path):
    """Each cell has a path of no delay from each input, for an SDF to fill in. Registers start at 0."""
    lines = ["`timescale 1ps / 1fs"]
    for name, (inputs, function) in CELLS.items():
        if not function:
            continue
        lines += [
            f"module {name} ({', '.join([*(f'input {pin}' for pin in inputs), 'output Y'])});",
            "  reg STATE = 0;",
        ]
        if name.startswith("DEMO_DFF"):
            lines.append("  always @(posedge CLK) STATE <= D;")
        if name == "DEMO_ICG":
            lines.append("  always @* if (!CLK) STATE = EN;")
        lines.append(f"  assign Y = {function.replace('*', '&').replace('+', '|')};")
        arcs = " ".join(f"({pin} => Y) = 0;" for pin in (["CLK"] if "CLK" in inputs else inputs))
        lines += [f"  specify {arcs} endspecify", "endmodule"]
    lines.append("module DEMO_DIODE (input A); endmodule")
    path.write_text("\n".join([*lines, ""]))
    return path
