"""A second invented technology, made from the demo's. All that two technologies can differ in, differs.

Its lengths are twice the demo's, in units of half the size. Its layers, its cells and their pins have other names. Its
Liberty counts in ns, its cells are faster and leak more, and it runs on 0.9 V. It has no multiplexer, and its flip-flop
keeps the inverse of the demo's state.
"""

import re

VOLTS, SPEED = 0.9, 0.5
PINS = {"A": "I2", "B": "I1", "C": "I3", "Y": "Z", "CLK": "CP", "D": "DIN", "VDD": "VPWR", "VSS": "VGND"}
PLATFORM = """
format_version = 7
[library]
lef = ["other_tech.lef", "other_cells.lef"]
lib = ["other.lib"]
rcx_rules = "other.rules"
[bond]
size = 0.2
spacing = 0.2
layer = "met5"
resistance = 10
capacitance = 0.1
[power]
rails = [["met1", 0.036]]
stripes = [["met3", 0.108, 0.18, 3.6, 0.6], ["met4", 0.144, 0.144, 2.4, 0.5]]
[routing]
min_layer = "met2"
max_layer = "met5"
io_layers = ["met4", "met3"]
"""
_LENGTHS = re.compile(r"(\b(?:RECT|SIZE|PITCH|WIDTH|SPACING|MANUFACTURINGGRID) )([^;]*);")
_LACKING = "MUX2", "SRAM", "ICG"


def _renamed(text):
    text = re.sub(rf"\b({'|'.join(PINS)})\b(?<!SYMMETRY X Y)(?<!SYMMETRY Y)", lambda pin: PINS[pin[1]], text)
    return text.replace("DEMO_", "other_")


def _doubled(lengths):
    return lengths[1] + re.sub(r"[\d.]+", lambda number: f"{2 * float(number[0]):g}", lengths[2]) + ";"


def write(demo, folder):
    """Returns its platform file."""
    lef = _LENGTHS.sub(_doubled, demo.lef.read_text()).replace("MICRONS 1000", "MICRONS 2000")
    lef = re.sub(r"\bV(\d)\b", r"cut\1", re.sub(r"\bM(\d)\b", r"met\1", lef)).replace("asap7sc7p5t", "wide")
    technology, *macros = re.split(r"(?m)^(?=MACRO )", _renamed(lef).replace("END LIBRARY", ""))
    (folder / "other_tech.lef").write_text(technology + "END LIBRARY\n")
    kept = [text for text in macros if not any(word in text.partition("\n")[0] for word in _LACKING)]
    (folder / "other_cells.lef").write_text("".join(["VERSION 5.8 ;\n", *kept, "END LIBRARY\n"]))

    head, *cells = re.split(r"(?m)^(?=  cell )", _renamed(demo.lib.read_text()).rstrip().removesuffix("}"))
    liberty = "".join([head, *(text for text in cells if not any(word in text[:30] for word in _LACKING)), "}\n"])
    liberty = liberty.replace('"1ps"', '"1ns"').replace("(demo)", "(other)").replace(": 0.7;", f": {VOLTS};")
    liberty = liberty.replace('"1pW"', '"10pW"').replace("transition : 640", "transition : 0.64")
    liberty = liberty.replace('index_1 ("5, 80, 640")', 'index_1 ("0.005, 0.08, 0.64")')
    liberty = liberty.replace('next_state : "DIN"', 'next_state : "!DIN"').replace(': "STATE"', ': "NOT_STATE"')

    def in_nanoseconds(table):
        return table[1] + re.sub(r"[\d.]+", lambda number: f"{SPEED * float(number[0]) / 1e3:g}", table[2])

    liberty = re.sub(
        r"((?:cell_rise|cell_fall|_transition|_constraint) \(\w+\) { values )(.*)", in_nanoseconds, liberty
    )
    (folder / "other.lib").write_text(liberty)
    rules = (demo.folder / "demo.rules").read_text()
    (folder / "other.rules").write_text(rules.replace(" 8.5e-05 ", " 6e-05 "))
    (path := folder / "other.toml").write_text(PLATFORM)
    return path


def stack_platform(demo, folder, more="[bond]\nlevel_shift = 7\n", side="top"):
    """With the other technology on one die, and the demo's on the other."""
    write(demo, folder)
    (path := folder / "two.toml").write_text(
        f'format_version = 7\nextends = "asap7"\n[{side}]\nplatform = "other.toml"\n{more}'
    )
    return path
