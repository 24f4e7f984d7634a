"""Write demo.lef, demo.lib and demo.rules: an invented library on ASAP7's grid and layer names, for demos and tests.

No process stands behind it. Its pins can be routed to, and its delays are a straight line in load and slew.
"""

from pathlib import Path
from typing import NamedTuple

NOTICE = "or3d demo library, written by make_library.py. Invented: not ASAP7, and not for manufacture."
SITE, SITE_WIDTH, ROW_HEIGHT = "asap7sc7p5t", 0.054, 0.27  # µm
#: Pitch in µm of M1, M2, ...; a wire is half a pitch wide. M1 is vertical, and directions alternate.
PITCHES = (0.036, 0.036, 0.036, 0.048, 0.048, 0.064, 0.064, 0.08, 0.08)
RESISTIVITY = 0.01  # Ω·µm², so that a wire has this over its width squared for each µm
WIRE_CAPACITANCE = 0.00017  # pF/µm
PIN_CAPACITANCE = 0.5  # fF
SLEWS, LOADS = (5, 80, 640), (0.5, 8, 64)  # the tables' axes, in ps and fF


class Cell(NamedTuple):
    sites: int
    inputs: str = ""
    function: str = ""  # of pin Y
    sense: str = "negative_unate"
    delay: float = 0  # ps, unloaded
    drive: float = 3  # ps for each fF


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
CLASSES = {"TAP": "CORE WELLTAP", "FILL": "CORE SPACER", "TIEHI": "CORE TIEHIGH", "TIELO": "CORE TIELOW"}


def rect(*corners: float) -> str:
    return f"RECT {' '.join(f'{value:.3f}' for value in corners)} ;"


def block(kind: str, name: str, *lines: str) -> list[str]:
    return [f"{kind} {name}", *(f"  {line}" for line in lines), f"END {name.split()[0]}"]


def technology() -> list[str]:
    layers, vias = [], []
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
        )
        if number < len(PITCHES):
            layers += block("LAYER", f"V{number}", "TYPE CUT ;", *rules, "RESISTANCE 12 ;")
            halves = {f"M{number}": width / 2, f"V{number}": width / 2, f"M{number + 1}": PITCHES[number] / 4}
            shapes = (f"LAYER {layer} ; {rect(-half, -half, half, half)}" for layer, half in halves.items())
            vias += block("VIA", f"VIA{number}{number + 1} DEFAULT", *shapes)
    site = block("SITE", SITE, "CLASS CORE ;", "SYMMETRY Y ;", f"SIZE {SITE_WIDTH} BY {ROW_HEIGHT} ;")
    return ["UNITS", "  DATABASE MICRONS 1000 ;", "END UNITS", "MANUFACTURINGGRID 0.001 ;", *layers, *vias, *site]


def macro(name: str, cell: Cell) -> list[str]:
    width, half = cell.sites * SITE_WIDTH, PITCHES[0] / 4
    shapes = {
        "VDD": ("INOUT", "POWER", rect(0, ROW_HEIGHT - half, width, ROW_HEIGHT + half)),
        "VSS": ("INOUT", "GROUND", rect(0, -half, width, half)),
    }
    signals = cell.inputs.split() + ["Y"] * bool(cell.function)
    for index, pin in enumerate(signals):  # upright bars, spread from the first site to the last
        x = (round(index * (cell.sites - 1) / max(len(signals) - 1, 1)) + 0.5) * SITE_WIDTH
        shapes[pin] = ("OUTPUT" if pin == "Y" else "INPUT", "SIGNAL", rect(x - half, 0.036, x + half, 0.234))
    lines = [f"CLASS {CLASSES.get(name, 'CORE')} ;", "ORIGIN 0 0 ;", f"SIZE {width:.3f} BY {ROW_HEIGHT} ;"]
    lines += ["SYMMETRY X Y ;", f"SITE {SITE} ;"]
    for pin, (direction, use, shape) in shapes.items():
        lines += block("PIN", pin, f"DIRECTION {direction} ; USE {use} ;", f"PORT LAYER M1 ; {shape} END")
    return block("MACRO", f"DEMO_{name}", *lines)


def group(head: str, *lines: str) -> list[str]:
    return [f"{head} {{", *(f"  {line}" for line in lines), "}"]


def table(kind: str, base: float, per_slew: float, per_load: float) -> str:
    rows = (", ".join(f"{base + per_slew * slew + per_load * load:.4g}" for load in LOADS) for slew in SLEWS)
    values = '", "'.join(rows)
    return f'{kind} (slew_by_load) {{ values ("{values}"); }}'


def scalar(kind: str, value: float) -> str:
    return f'{kind} (scalar) {{ values ("{value:g}"); }}'


def liberty_cell(name: str, cell: Cell) -> list[str]:
    flop = name == "DFF"
    lines = [f"area : {cell.sites * SITE_WIDTH * ROW_HEIGHT:.5f};", f"cell_leakage_power : {20 * cell.sites};"]
    if flop:
        lines += group("ff (STATE, NOT_STATE)", 'clocked_on : "CLK";', 'next_state : "D";')
    for pin in cell.inputs.split():
        extra = ["clock : true;"] * (pin == "CLK")
        for check, time in (("setup", 12), ("hold", 3)) if flop and pin == "D" else ():
            limits = scalar("rise_constraint", time), scalar("fall_constraint", time)
            extra += group("timing ()", 'related_pin : "CLK";', f"timing_type : {check}_rising;", *limits)
        lines += group(f"pin ({pin})", "direction : input;", f"capacitance : {PIN_CAPACITANCE};", *extra)
    arcs = []
    if cell.inputs:
        related = f'related_pin : "{"CLK" if flop else cell.inputs}";'
        delays = [table(f"cell_{edge}", cell.delay, 0.15, cell.drive) for edge in ("rise", "fall")]
        slews = [table(f"{edge}_transition", 3, 0.1, 2 * cell.drive) for edge in ("rise", "fall")]
        kind = "timing_type : rising_edge;" if flop else f"timing_sense : {cell.sense};"
        energy = (scalar(f"{edge}_power", 0.03 * cell.sites) for edge in ("rise", "fall"))
        arcs = group("timing ()", related, kind, *delays, *slews) + group("internal_power ()", related, *energy)
    if cell.function:
        limit = f"max_capacitance : {LOADS[-1]};"
        lines += group("pin (Y)", "direction : output;", f'function : "{cell.function}";', limit, *arcs)
    return group(f"cell (DEMO_{name})", *lines)


def liberty() -> list[str]:
    lines = ["delay_model : table_lookup;", "capacitive_load_unit (1, ff);", "nom_voltage : 0.7;"]
    lines += [f"default_max_transition : {SLEWS[-1]};"]
    units = {"time": "1ps", "voltage": "1V", "current": "1mA", "pulling_resistance": "1kohm", "leakage_power": "1pW"}
    lines += [f'{quantity}_unit : "{unit}";' for quantity, unit in units.items()]
    for point, percent in {"input": 50, "output": 50, "slew_lower": 10, "slew_upper": 90}.items():
        lines += [f"{point}_threshold_pct_{edge} : {percent};" for edge in ("rise", "fall")]
    lines += group("operating_conditions (typical)", "process : 1;", "temperature : 25;", "voltage : 0.7;")
    lines += ["default_operating_conditions : typical;"]
    variables = "variable_1 : input_net_transition;", "variable_2 : total_output_net_capacitance;"
    axes = (f'index_{number} ("{", ".join(map(str, axis))}");' for number, axis in enumerate((SLEWS, LOADS), 1))
    lines += group("lu_table_template (slew_by_load)", *variables, *axes)
    return group("library (demo)", *lines, *(line for item in CELLS.items() for line in liberty_cell(*item)))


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
            "RESOVER": {f"RESOVER {other}": along * (not other) for other in below},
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


def main() -> None:
    folder = Path(__file__).parent
    head = [f"# {NOTICE}", "VERSION 5.8 ;", 'BUSBITCHARS "[]" ;', 'DIVIDERCHAR "/" ;']
    macros = [line for item in CELLS.items() for line in macro(*item)]
    (folder / "demo.lef").write_text("\n".join([*head, *technology(), *macros, "END LIBRARY", ""]))
    (folder / "demo.lib").write_text("\n".join([f"/* {NOTICE} */", *liberty(), ""]))
    (folder / "demo.rules").write_text("\n".join([*rcx_rules(), ""]))


if __name__ == "__main__":
    main()
