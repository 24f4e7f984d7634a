"""Write an invented library on ASAP7's grid, for demos and tests: LEF, two corners of Liberty, rules and GDS.

No process stands behind it. Its pins can be routed to, and its delays are a straight line in load and slew.
"""

import re
from pathlib import Path
from typing import NamedTuple

import klayout.db as kdb

NOTICE = "or3d demo library, written by make_library.py. Invented: not ASAP7, and not for manufacture."
SITE, SITE_WIDTH, ROW_HEIGHT = "asap7sc7p5t", 0.054, 0.27  # µm
#: Pitch in µm of M1, M2, ...; a wire is half a pitch wide. M1 is vertical, and directions alternate.
PITCHES = (0.036, 0.036, 0.036, 0.048, 0.048, 0.064, 0.064, 0.08, 0.08)
RESISTIVITY = 0.01  # Ω·µm², so that a wire has this over its width squared for each µm
WIRE_CAPACITANCE = 0.00017  # pF/µm
PIN_CAPACITANCE = 0.5  # fF
SLEWS, LOADS = (5, 80, 640), (0.5, 8, 64)  # the tables' axes, in ps and fF
GATE_AREA, DIFFUSION_AREA = 0.001, 0.002  # µm², of the smallest input, and of an output or the diode
#: The most area of wire on one layer for each of gate, without diffusion and with it. The first lets one smallest
#: input have 16.7 µm of M2, or 9.4 µm of M7.
ANTENNA_RATIOS = 300, 30_000


class Corner(NamedTuple):
    name: str
    voltage: float
    temperature: float
    delays: float  # and slews, as a share of the typical ones
    checks: float  # the same for setup and hold times, which shrink less


CORNERS = {"demo": Corner("typical", 0.7, 25, 1, 1), "demo_fast": Corner("fast", 0.77, 0, 0.5, 0.9)}


class Cell(NamedTuple):
    sites: int
    inputs: str = ""
    function: str = ""  # of pin Y
    sense: str = "negative_unate"
    delay: float = 0  # ps, unloaded
    drive: float = 3  # ps for each fF
    load: float = 1  # of an input, as a multiple of the smallest

    def sized(self, strength: int) -> "Cell":
        """It drives that many times as well, and is wider and a larger load."""
        wider = self.sites + (strength - 1) * min(self.sites // 2, 2)
        return self._replace(sites=wider, drive=self.drive / strength, load=(1 + strength) / 2)


CELLS = {
    "INV": Cell(3, "A", "!A", delay=4),
    "BUF": Cell(5, "A", "A", "positive_unate", 11, 1.5),
    "NAND2": Cell(3, "A B", "!(A*B)", delay=5),
    "NAND3": Cell(4, "A B C", "!(A*B*C)", delay=7),
    "NOR2": Cell(3, "A B", "!(A+B)", delay=6),
    "NOR3": Cell(4, "A B C", "!(A+B+C)", delay=8),
    "AND2": Cell(6, "A B", "A*B", "positive_unate", 13, 2),
    "OR2": Cell(6, "A B", "A+B", "positive_unate", 14, 2),
    "AOI21": Cell(4, "A B C", "!((A*B)+C)", delay=8),
    "OAI21": Cell(4, "A B C", "!((A+B)*C)", delay=8),
    "XOR2": Cell(9, "A B", "(A*!B)+(!A*B)", "non_unate", 14),
    "XNOR2": Cell(9, "A B", "(A*B)+(!A*!B)", "non_unate", 14),
    "MUX2": Cell(10, "A B S", "(A*!S)+(B*S)", "non_unate", 18, 2),
    "DFF": Cell(20, "CLK D", "STATE", "non_unate", 38, 2),
    "TIEHI": Cell(3, function="1"),
    "TIELO": Cell(3, function="0"),
    "TAP": Cell(2),
    "FILL": Cell(1),
}
STRENGTHS = {name: (2,) for name, cell in CELLS.items() if cell.inputs} | {"INV": (2, 4, 8), "BUF": (2, 4, 8)}
CELLS |= {f"{name}_X{each}": CELLS[name].sized(each) for name, sizes in STRENGTHS.items() for each in sizes}
CELLS["ICG"] = Cell(16, "CLK EN", "CLK*STATE", "positive_unate", 16, 1.5)
CELLS["DIODE"] = Cell(2, "A")
CLASSES = {"TAP": "WELLTAP", "FILL": "SPACER", "TIEHI": "TIEHIGH", "TIELO": "TIELOW", "DIODE": "ANTENNACELL"}
SETUP, HOLD = 12, 3  # ps

SRAM, SRAM_SIZE = "DEMO_SRAM_16X8", (4.32, 2.7)
#: The width of each port. Q is the output: after a rising edge, the word that was at A.
SRAM_PORTS = {"CLK": 1, "WE": 1, "A": 4, "D": 8, "Q": 8}
SRAM_SETUP, SRAM_HOLD, SRAM_ACCESS = 25, 6, 90  # ps
#: Of its supply pins, which are upright straps on M3, in µm.
STRAP_WIDTH, STRAP_PITCH = 0.09, 0.54


def rect(*corners: float) -> str:
    return f"RECT {' '.join(f'{value:.3f}' for value in corners)} ;"


def block(kind: str, name: str, *lines: str) -> list[str]:
    return [f"{kind} {name}", *(f"  {line}" for line in lines), f"END {name.split()[0]}"]


def technology() -> list[str]:
    layers, vias = [], []
    bare, protected = ANTENNA_RATIOS
    points = (0, bare), (DIFFUSION_AREA / 2, bare), (DIFFUSION_AREA, protected), (1, protected)
    antenna = f"ANTENNADIFFAREARATIO PWL ( {' '.join(f'( {area:g} {ratio} )' for area, ratio in points)} ) ;"
    for number, pitch in enumerate(PITCHES, 1):
        width = pitch / 2
        rules = f"WIDTH {width:g} ;", f"SPACING {width:g} ;"
        layers += block(
            "LAYER",
            f"M{number}",
            "TYPE ROUTING ;",
            f"DIRECTION {'VERTICAL' if number % 2 else 'HORIZONTAL'} ;",
            f"PITCH {pitch:g} ;",
            *rules,
            f"RESISTANCE RPERSQ {RESISTIVITY / width:.3f} ;",
            f"CAPACITANCE CPERSQDIST {WIRE_CAPACITANCE / width:.5f} ;",
            antenna,
        )
        if number < len(PITCHES):
            layers += block("LAYER", f"V{number}", "TYPE CUT ;", *rules, "RESISTANCE 12 ;")
            halves = {f"M{number}": width / 2, f"V{number}": width / 2, f"M{number + 1}": PITCHES[number] / 4}
            shapes = (f"LAYER {layer} ; {rect(-half, -half, half, half)}" for layer, half in halves.items())
            vias += block("VIA", f"VIA{number}{number + 1} DEFAULT", *shapes)
    site = block("SITE", SITE, "CLASS CORE ;", "SYMMETRY Y ;", f"SIZE {SITE_WIDTH} BY {ROW_HEIGHT} ;")
    return ["UNITS", "  DATABASE MICRONS 1000 ;", "END UNITS", "MANUFACTURINGGRID 0.001 ;", *layers, *vias, *site]


def lef_pin(name: str, direction: str, use: str, layer: str, *shapes: str, antenna: str = "") -> list[str]:
    head = f"DIRECTION {direction} ; USE {use} ; {antenna}".strip()
    return block("PIN", name, head, f"PORT LAYER {layer} ; {' '.join(shapes)} END")


def exposure(is_diffusion: bool, load: float = 1) -> str:
    return f"ANTENNADIFFAREA {DIFFUSION_AREA:g} ;" if is_diffusion else f"ANTENNAGATEAREA {GATE_AREA * load:g} ;"


def macro(name: str, cell: Cell) -> list[str]:
    width, half = cell.sites * SITE_WIDTH, PITCHES[0] / 4
    kind = f"CORE {CLASSES[name]}" if name in CLASSES else "CORE"
    lines = [f"CLASS {kind} ;", "ORIGIN 0 0 ;", f"SIZE {width:.3f} BY {ROW_HEIGHT} ;"]
    lines += ["SYMMETRY X Y ;", f"SITE {SITE} ;"]
    lines += lef_pin("VDD", "INOUT", "POWER", "M1", rect(0, ROW_HEIGHT - half, width, ROW_HEIGHT + half))
    lines += lef_pin("VSS", "INOUT", "GROUND", "M1", rect(0, -half, width, half))
    signals = [*cell.inputs.split(), "Y"] if cell.function else cell.inputs.split()
    for index, pin in enumerate(signals):  # upright bars, spread from the first site to the last
        x = (round(index * (cell.sites - 1) / max(len(signals) - 1, 1)) + 0.5) * SITE_WIDTH
        bar, antenna = rect(x - half, 0.036, x + half, 0.234), exposure(pin == "Y" or name == "DIODE", cell.load)
        lines += lef_pin(pin, "OUTPUT" if pin == "Y" else "INPUT", "SIGNAL", "M1", bar, antenna=antenna)
    return block("MACRO", f"DEMO_{name}", *lines)


def sram_macro() -> list[str]:
    """Its signal pins are on every other track of M4, at its left edge. It blocks M1 to M3."""
    (width, height), pitch = SRAM_SIZE, PITCHES[3]
    lines = ["CLASS BLOCK ;", "ORIGIN 0 0 ;", f"SIZE {width} BY {height} ;", "SYMMETRY X Y ;"]
    middles = [(k + 0.5) * STRAP_PITCH for k in range(round(width / STRAP_PITCH))]
    straps = [rect(x - STRAP_WIDTH / 2, 0.054, x + STRAP_WIDTH / 2, height - 0.054) for x in middles]
    lines += lef_pin("VDD", "INOUT", "POWER", "M3", *straps[::2])
    lines += lef_pin("VSS", "INOUT", "GROUND", "M3", *straps[1::2])
    pins = [f"{port}[{bit}]" if bits > 1 else port for port, bits in SRAM_PORTS.items() for bit in range(bits)]
    for index, pin in enumerate(pins):
        y, is_output = (6 + 2 * index) * pitch, pin.startswith("Q")
        stub = rect(0, y, 0.144, y + pitch / 2)
        lines += lef_pin(pin, "OUTPUT" if is_output else "INPUT", "SIGNAL", "M4", stub, antenna=exposure(is_output))
    edges = [0, *(x + side * STRAP_WIDTH for x in middles for side in (-1, 1)), width]
    between = " ".join(rect(left, 0, right, height) for left, right in zip(edges[::2], edges[1::2], strict=True))
    whole = rect(0, 0, width, height)
    lines += ["OBS", f"  LAYER M1 ; {whole}", f"  LAYER M2 ; {whole}", f"  LAYER M3 ; {between}", "END"]
    return block("MACRO", SRAM, *lines)


def group(head: str, *lines: str) -> list[str]:
    return [f"{head} {{", *(f"  {line}" for line in lines), "}"]


def table(kind: str, base: float, per_slew: float, per_load: float) -> str:
    rows = (", ".join(f"{base + per_slew * slew + per_load * load:.4g}" for load in LOADS) for slew in SLEWS)
    values = '", "'.join(rows)
    return f'{kind} (slew_by_load) {{ values ("{values}"); }}'


def scalar(kind: str, value: float) -> str:
    return f'{kind} (scalar) {{ values ("{value:g}"); }}'


def checks(setup: float, hold: float, corner: Corner) -> list[str]:
    lines = []
    for check, time in (("setup", setup), ("hold", hold)):
        limits = (scalar(f"{edge}_constraint", time * corner.checks) for edge in ("rise", "fall"))
        lines += group("timing ()", 'related_pin : "CLK";', f"timing_type : {check}_rising;", *limits)
    return lines


def arcs(inputs: str, kind: str, delay: float, drive: float, energy: float, corner: Corner) -> list[str]:
    related, share = f'related_pin : "{inputs}";', corner.delays
    delays = [table(f"cell_{edge}", delay * share, 0.15 * share, drive * share) for edge in ("rise", "fall")]
    slews = [table(f"{edge}_transition", 3 * share, 0.1 * share, 2 * drive * share) for edge in ("rise", "fall")]
    energies = (scalar(f"{edge}_power", energy) for edge in ("rise", "fall"))
    return group("timing ()", related, kind, *delays, *slews) + group("internal_power ()", related, *energies)


def liberty_cell(name: str, cell: Cell, corner: Corner) -> list[str]:
    is_flop, is_clock_gate, inputs = name.startswith("DFF"), name == "ICG", cell.inputs.split()
    lines = [f"area : {cell.sites * SITE_WIDTH * ROW_HEIGHT:.5f};", f"cell_leakage_power : {20 * cell.sites};"]
    roles = {}
    if is_flop:
        lines += group("ff (STATE, NOT_STATE)", 'clocked_on : "CLK";', 'next_state : "D";')
    if is_clock_gate:
        lines += ["clock_gating_integrated_cell : latch_posedge;"]
        lines += group("latch (STATE, NOT_STATE)", 'enable : "!CLK";', 'data_in : "EN";')
        roles = {"CLK": "clock", "EN": "enable", "Y": "out"}
    extras = {pin: [f"clock_gate_{roles[pin]}_pin : true;"] if pin in roles else [] for pin in (*inputs, "Y")}
    for pin in inputs:
        if "CLK" in inputs:
            extras[pin] += ["clock : true;"] if pin == "CLK" else checks(SETUP, HOLD, corner)
        capacitance = f"capacitance : {PIN_CAPACITANCE * cell.load:g};"
        lines += group(f"pin ({pin})", "direction : input;", capacitance, *extras[pin])
    if cell.function:
        if inputs:
            kind = "timing_type : rising_edge;" if is_flop else f"timing_sense : {cell.sense};"
            related = "CLK" if "CLK" in inputs else cell.inputs
            extras["Y"] += arcs(related, kind, cell.delay, cell.drive, 0.03 * cell.sites, corner)
        limit = f"max_capacitance : {LOADS[-1]};"
        # OpenSTA takes each input of a `function` that ANDs a clock for a pin, and crashes on the latch's state.
        function = f'{"state_function" if is_clock_gate else "function"} : "{cell.function}";'
        lines += group("pin (Y)", "direction : output;", function, limit, *extras["Y"])
    return group(f"cell (DEMO_{name})", *lines)


def sram_cell(corner: Corner) -> list[str]:
    lines = [f"area : {SRAM_SIZE[0] * SRAM_SIZE[1]:.5f};", "cell_leakage_power : 8000;", "is_macro_cell : true;"]
    for bits in sorted(set(SRAM_PORTS.values()) - {1}):
        ends = f"bit_width : {bits};", f"bit_from : {bits - 1};", "bit_to : 0;", "downto : true;"
        lines += group(f"type (bits_{bits})", "base_type : array;", "data_type : bit;", *ends)
    for port, bits in SRAM_PORTS.items():
        if port == "CLK":
            own = ["direction : input;", f"capacitance : {4 * PIN_CAPACITANCE:g};", "clock : true;"]
        elif port == "Q":
            own = ["direction : output;", f"max_capacitance : {LOADS[-1]};"]
            own += arcs("CLK", "timing_type : rising_edge;", SRAM_ACCESS, 1.5, 2, corner)
        else:
            own = ["direction : input;", f"capacitance : {PIN_CAPACITANCE};", *checks(SRAM_SETUP, SRAM_HOLD, corner)]
        lines += group(f"bus ({port})", f"bus_type : bits_{bits};", *own) if bits > 1 else group(f"pin ({port})", *own)
    return group(f"cell ({SRAM})", *lines)


def liberty(name: str, corner: Corner) -> list[str]:
    lines = ["delay_model : table_lookup;", "capacitive_load_unit (1, ff);", f"nom_voltage : {corner.voltage};"]
    lines += [f"default_max_transition : {SLEWS[-1]};"]
    units = {"time": "1ps", "voltage": "1V", "current": "1mA", "pulling_resistance": "1kohm", "leakage_power": "1pW"}
    lines += [f'{quantity}_unit : "{unit}";' for quantity, unit in units.items()]
    for point, percent in {"input": 50, "output": 50, "slew_lower": 10, "slew_upper": 90}.items():
        lines += [f"{point}_threshold_pct_{edge} : {percent};" for edge in ("rise", "fall")]
    conditions = "process : 1;", f"temperature : {corner.temperature};", f"voltage : {corner.voltage};"
    lines += group(f"operating_conditions ({corner.name})", *conditions)
    lines += [f"default_operating_conditions : {corner.name};"]
    variables = "variable_1 : input_net_transition;", "variable_2 : total_output_net_capacitance;"
    axes = (f'index_{number} ("{", ".join(map(str, axis))}");' for number, axis in enumerate((SLEWS, LOADS), 1))
    lines += group("lu_table_template (slew_by_load)", *variables, *axes)
    lines += [line for item in CELLS.items() for line in liberty_cell(*item, corner)]
    return group(f"library ({name})", *lines, *sram_cell(corner))


def rcx_rules() -> list[str]:
    """For OpenRCX. A wire has the same R and C whatever lies above, below or beside it."""
    count = len(PITCHES)
    lines = ["Extraction Rules for OpenRCX", "DIAGMODEL ON", f"LayerCount {count}", "DensityRate 1 0", "DensityModel 0"]
    for layer, pitch in enumerate(PITCHES, 1):
        width, below, above = pitch / 2, range(layer), range(layer + 1, count + 1)
        kilohms = RESISTIVITY / width**2 / 1e3
        beside = [f"{spacing:g} 0 {WIRE_CAPACITANCE / 2:g} {kilohms / 2:.5g}" for spacing in (width, 12 * width)]
        along = [f"{one:g} {other:g} 0 {kilohms:.5g}" for one, other in ((0, 0), (0, width), (width, width))]
        aslant = [f"{spacing:g} 0 0 0" for spacing in (0, width, 12 * width)]
        tables = {
            "RESOVER": {f"RESOVER {other}": [] if other else along for other in below},
            "OVER": {f"OVER {other}": beside for other in below},
            "UNDER": {f"UNDER {other}": beside for other in above},
            "DIAGUNDER": {f"DIAGUNDER {other}": aslant for other in above},
            "OVERUNDER": {f"OVER {low} UNDER {high}": beside for low in below[1:] for high in above},
        }
        for kind, cases in tables.items():
            if kind != "OVERUNDER" or cases:
                lines += [
                    f"Metal {layer} {kind}",
                    f"WIDTH Table {len(cases) and 1} entries: {width if cases else ''}".strip(),
                ]
            for case, rows in cases.items():
                lines += [f"Metal {layer} {case}", f"DIST count {len(rows)} width {width:g}", *rows, "END DIST"]
    return [*lines, "END DensityModel 0"]


def gds_layers() -> dict[str, int]:
    """By the name of each LEF layer."""
    names = [f"{kind}{number}" for number in range(1, len(PITCHES) + 1) for kind in "MV"][:-1]
    return {name: number for number, name in enumerate(names, 1)}


def write_gds(macros: list[str], path: Path) -> None:
    """Each cell has the metal of its pins, from the lines of its LEF, and no transistors."""
    layout, options = kdb.Layout(), kdb.SaveLayoutOptions()
    options.gds2_write_timestamps = False
    for name, text in re.findall(r"(?s)MACRO (\S+)(.*?)END \1\b", "\n".join(macros)):
        cell = layout.create_cell(name)
        for layer, shapes in re.findall(r"PORT LAYER (\S+) ;(.*)", text):
            for corners in re.findall(r"RECT ([^;]*)", shapes):
                cell.shapes(layout.layer(gds_layers()[layer], 0)).insert(kdb.DBox(*map(float, corners.split())))
    layout.write(str(path), options)


def main() -> None:
    folder = Path(__file__).parent
    head = [f"# {NOTICE}", "VERSION 5.8 ;", 'BUSBITCHARS "[]" ;', 'DIVIDERCHAR "/" ;']
    macros = [line for item in CELLS.items() for line in macro(*item)] + sram_macro()
    (folder / "demo.lef").write_text("\n".join([*head, *technology(), *macros, "END LIBRARY", ""]))
    for name, corner in CORNERS.items():
        (folder / f"{name}.lib").write_text("\n".join([f"/* {NOTICE} */", *liberty(name, corner), ""]))
    (folder / "demo.rules").write_text("\n".join([*rcx_rules(), ""]))
    write_gds(macros, folder / "demo.gds")
    layers = (f"{name} NET,SPNET,VIA,PIN,LEFPIN {number} 0\n" for name, number in gds_layers().items())
    (folder / "demo.map").write_text("".join(layers))


if __name__ == "__main__":
    main()
