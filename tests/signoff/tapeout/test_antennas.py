"""A gate that is reached only through an HBT, whose pad alone is too large for it."""

from or3d.design.opendb import files
from or3d.finish.routing.die import DieRouter
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child
from or3d.signoff.tapeout import antennas

#: 360 times the area of the inverter's gate, where the rule allows 300.
PAD = """MACRO OR3D_HBT CLASS COVER BUMP ; SIZE 0.6 BY 0.6 ;
  PIN PAD DIRECTION INOUT ; PORT LAYER M8 ; RECT 0 0 0.6 0.6 ; LAYER V7 ; RECT 0.284 0.284 0.316 0.316 ; END END PAD
END OR3D_HBT
END LIBRARY
"""
PITCHES = {"M1": 36, "M2": 36, "M3": 36, "M4": 48, "M5": 48, "M6": 64, "M7": 64, "M8": 80, "M9": 80}
TRACKS = "".join(
    f"TRACKS {axis} {pitch // 4} DO {2160 // pitch} STEP {pitch} LAYER {layer} ;\n"
    for layer, pitch in PITCHES.items()
    for axis in "XY"
)
DIE = f"""VERSION 5.8 ;
DESIGN one_top ;
UNITS DISTANCE MICRONS 1000 ;
DIEAREA ( 0 0 ) ( 2160 2160 ) ;
ROW row asap7sc7p5t 540 540 N DO 20 BY 1 STEP 54 0 ;
{TRACKS}COMPONENTS 3 ;
- gate DEMO_INV + PLACED ( 540 540 ) N ;
- next DEMO_INV + PLACED ( 1404 540 ) N ;
- hbt_0 OR3D_HBT + FIXED ( 740 740 ) N ;
END COMPONENTS
PINS 1 ;
- hbt_0 + NET cut + DIRECTION INPUT + USE SIGNAL + PORT + LAYER M7 ( -16 -16 ) ( 16 16 ) + FIXED ( 1040 1040 ) N ;
END PINS
NETS 2 ;
- cut ( PIN hbt_0 ) ( gate A ) + USE SIGNAL ;
- inner ( gate Y ) ( next A ) + USE SIGNAL ;
END NETS
END DESIGN
"""


def routed(lef, folder, diode):
    """The violations with and without the pad, the router's report, and the DEF."""
    design = engine.new_design()
    for path in (lef, folder / "pad.lef"):
        files.read_lef(design, path)
    files.read_def(design, folder / "die.def")
    tcl.run(design, "set_routing_layers", "-signal", "M2-M7")
    files.write_odb(design, folder / "die.odb")
    router = DieRouter(folder / "die.odb", "top", diode, 1)
    router.route_globally(folder / "guided.odb")
    router.route_in_detail(folder / "routed.odb", folder / "drc.rpt")
    counts = antennas.violations(router.design), int(tcl.run(router.design, "check_antennas"))
    router.design.writeDef(str(folder / "routed.def"))
    return counts, (folder / "drc.rpt").read_text(), (folder / "routed.def").read_text()


def test_a_violation_that_only_the_pad_causes_is_repaired_or_else_counted(demo, tmp_path):
    (tmp_path / "pad.lef").write_text(PAD)
    (tmp_path / "die.def").write_text(DIE)
    for diode, due in ((None, (1, 0)), ("DEMO_DIODE", (0, 0))):
        with Child("routing") as child:
            counts, report, text = child.call(routed, demo.lef, tmp_path, diode)
        assert (counts, report) == (due, "")
        assert ("DEMO_DIODE" in text) == bool(diode)
        wires = text.partition("\nNETS")[2]
        assert wires.count("ROUTED") == 2
        assert "M8" not in wires  # the pad is on the wire only while it is counted
