"""The `done` fixture: a small stack, with all that makes finishing awkward, stopped on its way and resumed."""

import json
import shutil
from types import SimpleNamespace

import demo_gds
import pytest
from stacks import AWKWARD, make_result

import or3d
from or3d.design.opendb.read import read_block
from or3d.model.stage.journal import Journal
from or3d.run import finishing
from or3d.runtime.child import Child
from or3d.runtime.disk import sha256
from or3d.signoff.verify import reference

#: Added to the awkward design: a second clock, a gated and a generated one, and a chain of buffers that gain nothing.
MORE = r"""
  input fast, enable;
  output far;
  wire gated, turned; wire [8:0] s; wire [3:0] c; wire l0;
  DEMO_AND2 gate (.A(fast), .B(enable), .Y(gated));
  DEMO_BUF idle0 (.A(s[8]), .Y(c[0]));
  DEMO_BUF idle1 (.A(c[0]), .Y(c[1]));
  DEMO_BUF held (.A(c[1]), .Y(c[2]));
  DEMO_INV last (.A(c[2]), .Y(c[3]));
  DEMO_INV turn (.A(fast), .Y(turned));
  DEMO_DFF late (.CLK(turned), .D(s[1]), .Y(l0));
  DEMO_DFF later (.CLK(turned), .D(l0));
  DEMO_DFF tail (.CLK(fast), .D(c[3]), .Y(far));
  DEMO_DFF head (.CLK(fast), .D(in[0]), .Y(s[0]));
""" + "".join(f"  DEMO_DFF shift{k} (.CLK(gated), .D(s[{k}]), .Y(s[{k + 1}]));\n" for k in range(8))
SDC = """
create_clock -name slow -period 150 [get_ports clk]
create_clock -name fast -period 900 [get_ports fast]
set_input_delay 0 -clock fast [get_ports {in[0]}]
set_clock_groups -asynchronous -group slow -group fast
set_dont_touch [get_cells {held tail}]
create_generated_clock -name turned -source [get_ports fast] -divide_by 1 -invert [get_pins turn/Y]
"""


def digests(folder):
    return {path.name: sha256(path) for path in folder.iterdir()}


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


def _place(demo, folder):
    verilog = AWKWARD.replace("(clk, in, ", "(fast, enable, far, clk, in, ").replace("  leaf u ", MORE + "  leaf u ")
    (folder / "odd.v").write_text(verilog)
    (folder / "odd.sdc").write_text(SDC)
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": folder / "odd.sdc", "no_timing_driven": True}
    return make_result(folder / "odd.v", folder / "placed é", utilization=0.2, **values)


def make(demo, scratch):
    """`unsigned` is the output folder of a run that was stopped when all but the sign-off was done.

    Only the last run asks for GDS.
    """
    placed = _place(demo, scratch)
    folder, request = placed.with_name("finished é"), finishing.Request(demo.folder / "demo.rules", compare_2d=True)
    before, stages = digests(placed), []
    for stop in ("detailed route", "sign-off"):

        def listen(event, stop=stop):
            if event.kind == "start":
                stages[-1].append(event.stage)
                if event.stage == stop:
                    raise KeyboardInterrupt

        stages.append([])
        with pytest.raises(KeyboardInterrupt):
            finishing.finish(placed, folder, {}, request, Journal(listen))
    unsigned = shutil.copytree(folder, placed.with_name("unsigned"))
    masks = {
        "gds": demo_gds.write_cells(demo.lef, placed.with_name("cells é.gds"), without=["DEMO_SRAM_16X8"]),
        "layer_map": demo_gds.write_map(placed.with_name("demo.map")),
        "fill_rules": demo_gds.write_fill_rules(placed.with_name("fill.json"), ["M5", "M8", "M9"]),
    }
    result = or3d.d2d_finish(placed, folder, rcx_rules=request.rcx_rules, compare_2d=True, log=lambda _: None, **masks)
    with Child("reading") as child:
        dies = {side: child.call(read_block, folder / f"{side}.odb")[0] for side in ("top", "bottom")}
    circuit = reference.load(folder / reference.FILE).circuit.layout
    found = {"before": before, "stages": stages, "unsigned": unsigned, "dies": dies, "circuit": circuit}
    return SimpleNamespace(folder=folder, metrics=result.metrics, placed=placed, **found)
