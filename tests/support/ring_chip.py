"""A demo design inside a pad ring that is built like a real one, and that design finished with a pad array.

The pads have four supplies on rails that abut, fillers and corners. Bond pads lie outside them, on the top metal.
Only ground is next to the core on the stripes' layers, so power must go down to M3 to reach its rail.
"""

import re
from types import SimpleNamespace

import demo_gds
from opendb_cases import ROW, SITE, Def, recording

import or3d
from or3d.design.opendb.read import read_block
from or3d.run import job
from or3d.runtime.child import Child

#: In nm. A pad's lower edge is the outer one.
WIDTH, DEPTH, BOND_PAD = 900, 1620, 600
#: From the die's edge to the pads, and from the pads to the core.
RIM, GAP = 810, 1890
FILLERS = {"FILL_1": 10, "FILL_10": 100, "FILL_50": 500}
#: By pin: its use, and the layer and the span of each rail.
RAILS = {
    "vss": ("GROUND", [("M5", 1300, 1500), ("M6", 1300, 1500)]),
    "vdd": ("POWER", [("M3", 1300, 1500), ("M5", 1000, 1200), ("M6", 1000, 1200)]),
    "iovss": ("GROUND", [("M9", 700, 900)]),
    "iovdd": ("POWER", [("M9", 400, 600)]),
}
OUTER, INNER = ("M9", 200, 0, 700, 100), ("M4", 414, 1500, 486, DEPTH)
#: By side, from the lower one and anticlockwise: the pads from left to right, or upwards. Each is its name and master.
PADS = [
    [("clk", "PAD_IN"), ("a", "PAD_IN"), ("power", "PAD_VDD")],
    [("b", "PAD_IN"), ("ground", "PAD_VSS")],
    [("y", "PAD_OUT"), ("io_power", "PAD_IOVDD")],
    [("io_ground", "PAD_IOVSS"), ("z", "PAD_OUT")],
]
PITCH = 0.6
STAGES = 12


def _port(*shapes):
    return "".join(f"PORT LAYER {layer} ; RECT {' '.join(str(v / 1000) for v in box)} ; END " for layer, *box in shapes)


def _macro(name, kind, width, pins, height=DEPTH):
    lines = [f"MACRO {name}", f"CLASS {kind} ;", "ORIGIN 0 0 ;", f"SIZE {width / 1000} BY {height / 1000} ;"]
    lines += ["SYMMETRY X Y R90 ;"]
    lines += [f"PIN {pin} DIRECTION {way} ; USE {use} ; {_port(*own)}END {pin}" for pin, way, use, own in pins]
    if kind != "COVER":
        lines += ["OBS", *(f"LAYER M{k} ; RECT 0 0 {width / 1000} 1.45 ;" for k in range(1, 9)), "END"]
    return "\n".join([*lines, f"END {name}", ""])


def _rails(width, fed=None):
    return [
        (pin, "INOUT", use, [(layer, 0, low, width, high) for layer, low, high in rails] + [OUTER] * (pin == fed))
        for pin, (use, rails) in RAILS.items()
    ]


def write_library(demo, folder):
    corner = [
        (
            pin,
            "INOUT",
            use,
            [box for at, a, b in rails for box in ((at, DEPTH - 50, a, DEPTH, b), (at, a, DEPTH - 50, b, DEPTH))],
        )
        for pin, (use, rails) in RAILS.items()
    ]
    macros = [
        _macro(
            "PAD_IN",
            "PAD INPUT",
            WIDTH,
            [*_rails(WIDTH), ("A", "INPUT", "SIGNAL", [OUTER]), ("Y", "OUTPUT", "SIGNAL", [INNER])],
        ),
        _macro(
            "PAD_OUT",
            "PAD OUTPUT",
            WIDTH,
            [*_rails(WIDTH), ("A", "INPUT", "SIGNAL", [INNER]), ("Y", "OUTPUT", "SIGNAL", [OUTER])],
        ),
        *(_macro(f"PAD_{pin.upper()}", "PAD POWER", WIDTH, _rails(WIDTH, pin)) for pin in RAILS),
        *(_macro(name, "PAD SPACER", width, _rails(width)) for name, width in FILLERS.items()),
        _macro("CORNER", "ENDCAP BOTTOMLEFT", DEPTH, corner),
        _macro(
            "BOND_PAD", "COVER", BOND_PAD, [("pad", "INOUT", "SIGNAL", [("M9", 0, 0, BOND_PAD, BOND_PAD)])], BOND_PAD
        ),
    ]
    (lef := folder / "ring.lef").write_text(
        demo.lef.read_text().replace("END LIBRARY", "".join(macros) + "END LIBRARY")
    )
    liberty = demo.lib.read_text()
    buffer = re.search(r"(?ms)^  cell \(DEMO_BUF\).*?^  }\n", liberty)[0]
    supplies = "".join(
        f"pg_pin ({pin}) {{ voltage_name : {pin}; pg_type : primary_{use.lower()}; }} "
        for pin, (use, _) in RAILS.items()
    )
    cells = "".join(
        buffer.replace("DEMO_BUF) {", f"{name}) {{ pad_cell : true; {supplies}") for name in ("PAD_IN", "PAD_OUT")
    )
    volts = "".join(f"voltage_map ({pin}, {own}); " for pin, own in zip(RAILS, (0, 0.7, 0, 1.8), strict=True))
    liberty = liberty.replace(buffer, buffer + cells).replace("nom_voltage :", f"{volts}nom_voltage :", 1)
    (lib := folder / "ring.lib").write_text(liberty)
    return lef, lib


def write_design(folder, rows=24, sites=120, pads=PADS, is_filled=True):
    """The supply pins are left open, as they are in a floorplan that has no power grid yet."""
    design, start = Def(rows=0), RIM + DEPTH
    size = 2 * (start + GAP) + sites * SITE, 2 * (start + GAP) + rows * ROW
    for stage in range(STAGES):
        design.components += [f"g{stage} DEMO_XOR2", f"r{stage} DEMO_DFF"]
        design.connect(f"q{stage - 1}" if stage else "a_in", f"g{stage} A").connect("b_in", f"g{stage} B")
        design.connect(f"d{stage}", f"g{stage} Y", f"r{stage} D").connect("clk_in", f"r{stage} CLK")
        design.connect(f"q{stage}", f"r{stage} Y")
    inside = {"y": "q5", "z": f"q{STAGES - 1}"}

    def put(name, master, side, at, outer=RIM, depth=DEPTH):
        across = outer if side in (0, 3) else size[1 - side % 2] - outer - depth
        x, y = (across, at) if side % 2 else (at, across)
        design.components.append(f"{name} {master} + FIXED ( {x} {y} ) {'NWSE'[side]}")
        return x, y

    for side, own in enumerate(pads):
        at, end = start, size[side % 2] - start
        put(f"corner{side}", "CORNER", side, RIM if side < 2 else end)
        for name, master in [*own, (None, None)]:
            until = at + (end - start - WIDTH * len(own)) // (len(own) + 1) // 10 * 10 if name else end
            while is_filled and at < until:
                filler = max((each for each in FILLERS if FILLERS[each] <= until - at), key=FILLERS.get)
                put(f"fill{len(design.components)}", filler, side, at)
                at += FILLERS[filler]
            if name:
                put(f"pad_{name}", master, side, until)
                x, y = put(f"bond_{name}", "BOND_PAD", side, until + 150, RIM - BOND_PAD, BOND_PAD)
                at = until + WIDTH
            if master in ("PAD_IN", "PAD_OUT"):
                way, outer, inner = ("INPUT", "A", "Y") if master == "PAD_IN" else ("OUTPUT", "Y", "A")
                shape = f"LAYER M9 ( 0 0 ) ( {BOND_PAD} {BOND_PAD} ) + FIXED ( {x} {y} ) N"
                design.pins.append(f"{name} + NET {name} + DIRECTION {way} + USE SIGNAL + {shape}")
                design.connect(name, f"PIN {name}", f"bond_{name} pad", f"pad_{name} {outer}")
                design.connect(inside.get(name, f"{name}_in"), f"pad_{name} {inner}")
    floorplan = [f"DIEAREA ( 0 0 ) ( {size[0]} {size[1]} ) ;"]
    for k in range(rows):
        where = f"{start + GAP} {start + GAP + k * ROW} {'FS' if k % 2 else 'N'}"
        floorplan.append(f"ROW r{k} asap7sc7p5t {where} DO {sites} BY 1 STEP {SITE} 0 ;")
    (path := folder / "ring.def").write_text(re.sub("DIEAREA.*", "\n".join(floorplan), design.text()))
    return path


def make(demo, folder):
    (lef, lib), design = write_library(demo, folder), write_design(folder)
    (sdc := folder / "ring.sdc").write_text(
        "create_clock -name clk -period 600 [get_ports clk]\nset_input_delay 200 -clock clk [get_ports {a b}]\n"
        "set_output_delay 0 -clock clk [get_ports {y z}]\n"
    )
    bond = {"bond_array": True, "hbt_size": PITCH / 2, "hbt_spacing": PITCH / 2}
    placed, finished, (journal, said) = folder / "placed", folder / "finished", recording()
    (platform := folder / "tapped.toml").write_text(
        'format_version = 7\nextends = "asap7"\ntop.tap = "DEMO_TAP"\nbottom.tap = "DEMO_TAP"\n'
    )
    settings = or3d.Settings(lef=[lef], lib=[lib], sdc=sdc, platform=str(platform), effort="fast", threads=1, **bond)
    job.run(design, placed, settings, journal)
    (opening := folder / "opening.lef").write_text("MACRO OR3D_HBT SIZE 0.1 BY 0.1")
    masks = {
        "gds": [demo_gds.write_cells(lef, folder / "ring.gds"), demo_gds.write_cells(opening, folder / "opening.gds")],
        "layer_map": demo_gds.write_map(folder / "demo.map"),
    }
    result = or3d.d2d_finish(placed, finished, rcx_rules=demo.folder / "demo.rules", log=said.append, **masks)
    with Child("reading") as child:
        dies = {side: child.call(read_block, finished / f"{side}.odb")[0] for side in ("top", "bottom")}
    return SimpleNamespace(inputs=folder, placed=placed, folder=finished, metrics=result.metrics, said=said, dies=dies)
