"""A small finished chip with IO pads and a fill keep-out, whose cells all have an ORIGIN and some a FOREIGN."""

import re
from types import SimpleNamespace

import demo_gds
from demo_gds import kdb
from opendb_cases import Def
from stacks import make_result

import or3d
from or3d.design.opendb.read import read_block
from or3d.runtime.child import Child

NAME = r'pad"ded\x:1'
ORIGIN = 0.108, -0.06
KEEP_OUT = 300, 4400, 2300, 5200
PAD = """MACRO {name}
  CLASS PAD INOUT ;
  ORIGIN 0 0 ;
  SIZE 0.9 BY 0.9 ;
  SYMMETRY X Y R90 ;
  PIN A DIRECTION INPUT ; PORT LAYER {a} ; END END A
  PIN Y DIRECTION OUTPUT ; PORT LAYER {y} ; END END Y
END {name}
"""
OUTER, INNER = "M6 ; RECT 0.1 0.1 0.5 0.4", "M3 ; RECT 0.6 0.7 0.7 0.9"
#: By master: its FOREIGN, and how its GDS cell is made from the master's picture, whose lower-left corner is (0, 0).
FOREIGN = {
    "DEMO_INV": ("inverter 1 2", kdb.DTrans(1.0, 2.0)),
    "DEMO_DFF": ("DEMO_DFF -0.108 0.06 N", kdb.DTrans(-0.108, 0.06)),
    "IN_PAD": ("IN_PAD 0 0 E", kdb.DTrans.R90),
}


def _with_origin(macro):
    def shifted(rect):
        return "RECT " + " ".join(f"{float(edge) - ORIGIN[k % 2]:.3f}" for k, edge in enumerate(rect[1].split()))

    foreign = f"FOREIGN {FOREIGN[macro[1]][0]} ;\n  " if macro[1] in FOREIGN else ""
    text = macro[0].replace("ORIGIN 0 0", f"{foreign}ORIGIN {ORIGIN[0]} {ORIGIN[1]}")
    return re.sub(r"RECT ([^;]*?)(?= ;)", shifted, text)


def _write_library(demo, folder):
    pads = PAD.format(name="IN_PAD", a=OUTER, y=INNER) + PAD.format(name="OUT_PAD", a=INNER, y=OUTER)
    (plain := folder / "plain.lef").write_text(demo.lef.read_text().replace("END LIBRARY", f"{pads}END LIBRARY"))
    (folder / "cells.lef").write_text(re.sub(r"(?ms)^MACRO (\S+)$.*?^END \1$", _with_origin, plain.read_text()))
    liberty = demo.lib.read_text()
    buffer = re.search(r"(?ms)^  cell \(DEMO_BUF\).*?^  }\n", liberty)[0]
    cells = "".join(buffer.replace("DEMO_BUF) {", f"{name}) {{ pad_cell : true;") for name in ("IN_PAD", "OUT_PAD"))
    (folder / "cells.lib").write_text(liberty.replace(buffer, buffer + cells))
    layout = kdb.Layout()
    layout.read(str(demo_gds.write_cells(plain, folder / "cells.gds")))
    for cell in layout.each_cell():
        statement, move = FOREIGN.get(cell.name, (cell.name, kdb.DTrans(-ORIGIN[0], -ORIGIN[1])))
        cell.transform(move)
        cell.name = statement.split()[0]
    layout.write(str(folder / "cells.gds"))


def _write_design(folder):
    """`clk` fills its pad's pin. `a` touches a turned pad's at an edge. `y` overlaps one, and a wire goes on to `z`."""
    design = Def(more="BLOCKAGES 1 ;\n- LAYER M4 + FILLS RECT ( {} {} ) ( {} {} ) ;\nEND BLOCKAGES".format(*KEEP_OUT))
    design.chain(["DEMO_INV"]).connect("u_n0", "pa Y").connect("u_n1", "*s D").connect("ck", "pc Y", "r CLK", "*s CLK")
    design.connect("d", "*s Y", "r D").connect("q", "r Y", "py A").connect("clk", "pc A").connect("a", "pa A").connect(
        "y", "py Y"
    )
    design.components += [
        "r DEMO_DFF",
        "*s DEMO_DFF",
        "pc IN_PAD + FIXED ( 1080 0 ) N",
        "pa IN_PAD + FIXED ( 0 2000 ) E",
    ]
    design.components += ["py OUT_PAD + FIXED ( 3240 0 ) FN"]
    for name, direction, box in [
        ("clk", "INPUT", (1180, 100, 1580, 400)),
        ("a", "INPUT", (0, 2400, 100, 2800)),
        ("y", "OUTPUT", (3700, 50, 3900, 300)),
    ]:
        shape = "LAYER M6 ( {} {} ) ( {} {} ) + FIXED ( 0 0 ) N".format(*box)
        design.pins.append(f"{name} + NET {name} + DIRECTION {direction} + USE SIGNAL + {shape}")
        design.connect(name, f"PIN {name}")
    design.port("z", "y", (5358, 876), direction="OUTPUT")
    (folder / "chip.def").write_text(design.text().replace("DESIGN small", f"DESIGN {NAME}"))
    (folder / "chip.sdc").write_text(
        "create_clock -name clk -period 300 [get_ports clk]\nset_input_delay 60 -clock clk [get_ports a]\n"
        "set_output_delay 0 -clock clk [get_ports {y z}]\n"
    )


def make(demo, folder):
    _write_library(demo, folder)
    _write_design(folder)
    (folder / "tiers.txt").write_text("*s top\nr bottom\n")
    values = {
        "pin_tiers": folder / "tiers.txt",
        "lef": [folder / "cells.lef"],
        "lib": [folder / "cells.lib"],
        "sdc": folder / "chip.sdc",
    }
    placed = make_result(folder / "chip.def", folder / "placed", keep_outline=True, no_timing_driven=True, **values)
    masks = {
        "gds": folder / "cells.gds",
        "layer_map": demo_gds.write_map(folder / "demo.map"),
        "fill_rules": demo_gds.write_fill_rules(folder / "fill.json", ["M4"]),
    }
    said, finished = [], folder / "finished"
    result = or3d.d2d_finish(placed, finished, rcx_rules=demo.folder / "demo.rules", log=said.append, **masks)
    with Child("reading") as child:
        dies = {side: child.call(read_block, finished / f"{side}.odb")[0] for side in ("top", "bottom")}
    return SimpleNamespace(inputs=folder, folder=finished, metrics=result.metrics, said=said, dies=dies)
