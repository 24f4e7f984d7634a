"""Designs as an `openroad` command leaves them, for the tests of the hand-over."""

import subprocess

from or3d.design.opendb import files
from or3d.design.opendb.extract import extract, extract_library
from or3d.runtime import engine
from or3d.runtime.tcl import quote

HIERARCHICAL = """
module stage (clk, d, q);
  input clk; input [1:0] d; output q;
  wire a, b;
  DEMO_NAND2 g (.A(d[0]), .B(d[1]), .Y(a));
  DEMO_INV i (.A(a), .Y(b));
  DEMO_DFF r (.CLK(clk), .D(b), .Y(q));
endmodule
module tree (clk, in, out);
  input clk; input [0:7] in; output out;
  wire [3:0] x; wire [1:0] y;
  stage u0 (.clk(clk), .d(in[0:1]), .q(x[0]));
  stage u1 (.clk(clk), .d(in[2:3]), .q(x[1]));
  stage u2 (.clk(clk), .d(in[4:5]), .q(x[2]));
  stage u3 (.clk(clk), .d(in[6:7]), .q(x[3]));
  stage v0 (.clk(clk), .d(x[1:0]), .q(y[0]));
  stage v1 (.clk(clk), .d(x[3:2]), .q(y[1]));
  stage w (.clk(clk), .d(y), .q(out));
endmodule
"""
END_CAP = """
MACRO CAP
  CLASS ENDCAP PRE ;
  SIZE 0.108 BY 0.27 ;
  SITE asap7sc7p5t ;
  PROPERTY LEF58_CLASS "CLASS ENDCAP LEFTEDGE ;" ;
END CAP
"""


def run_tcl(openroad, folder, script, **options):
    (folder / "session.tcl").write_text(script, encoding="utf-8")
    command = openroad, "-no_init", "-no_splash", "-exit", "session.tcl"
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def write_tree(openroad, demo, folder):
    """tree.odb, .def and .sdc: hierarchical, on fine.lef of 2000 units a micron, with all that LEF and DEF lose."""
    lef = demo.lef.read_text().replace("MICRONS 1000", "MICRONS 2000").replace("END LIBRARY", END_CAP + "END LIBRARY")
    lef = lef.replace("LAYER M1", "PROPERTYDEFINITIONS MACRO LEF58_CLASS STRING ; END PROPERTYDEFINITIONS\nLAYER M1", 1)
    lef = lef.replace("ORIGIN 0 0 ;\n  SIZE 4.32", "FOREIGN art 1 -2 FS ;\n  ORIGIN 0.5 -0.25 ;\n  SIZE 4.32")
    lef = lef.replace("ORIGIN 0 0 ;\n  SIZE 0.162", "ORIGIN 0.018 0 ;\n  SIZE 0.162", 1)
    (folder / "fine.lef").write_text(lef.replace("PITCH 0.036 ;", "PITCH 0.036 0.054 ;\n  OFFSET 0.009 0.0135 ;", 1))
    (folder / "tree.v").write_text(HIERARCHICAL)
    (folder / "tree.sdc").write_text("create_clock -period 40 [get_ports clk]\nset_false_path -to [get_pins u0/r/D]\n")
    script = f"""
        read_lef fine.lef; read_liberty {quote(demo.lib)}; read_verilog tree.v; link_design -hier tree
        initialize_floorplan -utilization 20 -core_space 1 -site asap7sc7p5t
        make_tracks; place_pins -hor_layers M4 -ver_layers M5
        add_global_connection -net VDD -pin_pattern {{^VDD$}} -power
        add_global_connection -net VSS -pin_pattern {{^VSS$}} -ground
        global_connect
        set block [ord::get_db_block]
        [$block findInst u1/g] setDoNotTouch 1
        [$block findNet out] setDoNotTouch 1
        [$block findNet clk] setWeight 3
        write_db tree.odb; write_def tree.def
    """
    run_tcl(openroad, folder, script)
    return folder / "tree.odb"


def convert(executable, database, output):
    design = engine.new_design()
    files.read_converted(design, str(executable), str(database), database)
    files.write_odb(design, output)


def what_the_placer_sees(path):
    """By name, since a DEF has an order of its own."""
    design = files.open_database(path)
    layout = extract(design.getBlock())
    cells, nets = layout.instances, layout.nets
    masters = [layout.masters[master] for master in cells.master]
    pins = zip(layout.pins.net, layout.pins.instance, layout.pins.term, strict=True)
    columns = masters, cells.xy.tolist(), cells.orient.tolist(), cells.status.tolist(), cells.dont_touch.tolist()
    return {
        "library": extract_library(design.getDb()),
        "rows": (layout.floorplan.outline, set(layout.floorplan.rows), set(layout.floorplan.tracks)),
        "cells": dict(zip(cells.names, zip(*columns, strict=True), strict=True)),
        "nets": {
            name: (nets.uses[k], int(nets.weight[k]), bool(nets.dont_touch[k])) for k, name in enumerate(nets.names)
        },
        "pins": {(nets.names[net], cells.names[cell], masters[cell].terms[term].name) for net, cell, term in pins},
        "ports": {port._replace(net=nets.names[port.net]) for port in layout.ports},
        "rules": (layout.supply_rules, layout.msb_first),
    }
