"""Results for the tests of the hand-off and of `evaluate`: legal, with most nets cut, and made without the placer."""

import numpy as np

from or3d.formats.results import store
from or3d.model.netlist import FREE
from or3d.model.orientation import MIRROR_Y
from or3d.model.placement import Placement
from or3d.model.stage.journal import Journal
from or3d.run import job, prepare
from or3d.run.fitting import fitted
from or3d.settings import Settings

#: Every kind of name and of connection that Verilog makes awkward.
AWKWARD = r"""
module leaf (input clk, input [1:0] d, output q);
  wire [5:4] bus;
  DEMO_NAND2 \g/0 (.A(d[0]), .B(d[1]), .Y(bus[4]));
  DEMO_INV \reg (.A(bus[4]), .Y(bus[5]));
  DEMO_DFF \q[0]$_DFF_P_ (.CLK(clk), .D(bus[5]), .Y(q));
endmodule
module \odd-design (clk, in, \wire , \a[3] , through, top_die, out, twin, echo, low, high, unused, \p/q:1 );
  input clk, \wire , \a[3] , through, top_die, unused;
  input [3:0] in;
  output [0:1] out;
  output twin, echo, low, high, \p/q:1 ;
  wire \x[0] , hbt_0, \n.1 , \back\slash ;
  wire [1:0] x;
  leaf u (.clk(clk), .d(in[1:0]), .q(x[0]));
  leaf \v[1].w (.clk(clk), .d(in[3:2]), .q(x[1]));
  DEMO_XOR2 mix (.A(x[0]), .B(x[1]), .Y(\x[0] ));
  DEMO_NAND3 tied (.A(\x[0] ), .B(1'b1), .C(\wire ), .Y(hbt_0));
  DEMO_NOR3 \tied.too (.A(hbt_0), .B(1'b0), .C(\a[3] ), .Y(\n.1 ));
  DEMO_NAND3 \tied.3 (.A(\n.1 ), .B(1'b1), .C(top_die), .Y(\back\slash ));
  DEMO_DFF \1st (.CLK(clk), .D(\back\slash ), .Y(out[0]));
  DEMO_INV flip (.A(out[0]), .Y(out[1]));
  DEMO_BUF \b:1 (.A(out[1]), .Y(\p/q:1 ));
  DEMO_INV open_output (.A(out[1]));
  assign twin = out[1];
  assign echo = through;
  assign low = 1'b0;
  assign high = 1'b1;
endmodule
"""


def alternating(problem):
    """Cells go to the two dies in turn and fill the rows in order. HBTs fill their sites in order."""
    netlist = problem.netlist
    tier = np.where(netlist.pinned_tier == FREE, np.arange(netlist.cells) % 2, netlist.pinned_tier).astype(np.int8)
    xy, orient = netlist.fixed_xy.copy(), netlist.fixed_orient.copy()
    for side, die in enumerate(problem.dies):
        rows = die.rows.tolist()
        for cell in np.flatnonzero((tier == side) & ~netlist.fixed):
            width = netlist.size[side, cell, 0]
            row = next(row for row in rows if row[0] + width <= row[1])
            xy[cell], orient[cell] = (row[0], row[2]), MIRROR_Y * row[3]
            row[0] += width
    placement = Placement(tier, xy, orient, np.zeros((netlist.nets, 2)))
    cut = np.flatnonzero(placement.cut(netlist))
    column, row = np.argwhere(problem.hbt_sites.free)[: len(cut)].T
    placement.hbt_xy[cut] = np.column_stack([problem.hbt_sites.x[column], problem.hbt_sites.y[row]])
    return placement


def make_result(design, folder, **values):
    settings, journal = Settings(threads=1, **values), Journal()
    with store.locked(folder), prepare.opened(design, settings, journal) as source:
        problem = fitted(source, settings, journal)
        job.save(design, source, problem, alternating(problem), folder, settings, journal)
    return folder


def awkward_result(demo, folder, **values):
    """With odd.v and odd.sdc in `folder`. OpenSTA's all_outputs fails on these names, so the SDC does without."""
    (folder / "odd.sdc").write_text("current_design odd-design\ncreate_clock -period 50 [get_ports clk]\n")
    (design := folder / "odd.v").write_text(AWKWARD)
    return make_result(design, folder / "the result é", lef=[demo.lef], utilization=0.2, **values)


def top_library(demo, folder, prefix, slowdown=1, own_technology=False):
    """A platform whose top die has a library of its own, with taller cells and, by `prefix`, other names."""
    lef = demo.lef.read_text().replace("BY 0.27", "BY 0.324").replace("asap7sc7p5t", "tall").replace("DEMO_", prefix)
    technology, site, cells = lef.partition("SITE tall")
    (folder / "tech.lef").write_text(technology.replace("RESISTANCE 12", "RESISTANCE 20"))
    (folder / "tall.lef").write_text(site + cells)
    liberty = demo.lib.read_text().replace('"1ps"', f'"{slowdown}ps"').replace("(demo)", "(tall)")
    (folder / "tall.lib").write_text(liberty.replace("DEMO_", prefix))
    (path := folder / "two.toml").write_text(
        'format_version = 1\nextends = "asap7"\n'
        f'[top]\nlef = ["tall.lef"]\nlib = ["tall.lib"]\nsite = "tall"\nrename = ["^DEMO_", "{prefix}"]\n'
        + 'tech_lef = "tech.lef"\n'
        * own_technology
    )
    return str(path)
