"""The demo library with a second threshold voltage: each cell has a twin that is faster and leaks twenty times more."""

import re

#: An island of either implant must be eight sites wide.
LEAST_WIDTH = 432
_LAYERS = "".join(
    f"LAYER {name}\n  TYPE IMPLANT ;\n  WIDTH {LEAST_WIDTH / 1000} ;\nEND {name}\n" for name in ("RVT", "LVT")
)


def write(demo, folder):
    """Returns the LEF and the Liberty file. The fast filler is in the LEF alone."""

    def both_macros(found):
        text, name = found[0], found[1]
        if "CLASS CORE" not in text:
            return text
        box = re.search(r"SIZE (\S+) BY (\S+)", text).expand(r"RECT 0 0 \1 \2 ;")
        own = text.replace(f"END {name}\n", f"  OBS LAYER RVT ; {box} END\nEND {name}\n")
        return own if name == "DEMO_TAP" else own + own.replace(name, f"{name}_L").replace("RVT", "LVT")

    def both_cells(found):
        text, name = found[0], found[1]
        if name in ("DEMO_FILL", "DEMO_TAP", "DEMO_SRAM_16X8"):
            return text
        fast = re.sub(r"(cell_(?:rise|fall) [^}]*?values )(\([^)]*\))", lambda t: t[1] + _scaled(t[2], 0.7), text)
        fast = re.sub(r"cell_leakage_power : \d+", lambda t: _scaled(t[0], 20), fast)
        return text + fast.replace(name, f"{name}_L")

    lef = re.sub(r"(?ms)^MACRO (\w+)$.*?^END \1\n", both_macros, demo.lef.read_text())
    (folder / "two.lef").write_text(lef.replace("LAYER M1", _LAYERS + "LAYER M1", 1))
    (folder / "two.lib").write_text(re.sub(r"(?ms)^  cell \((\w+)\) \{.*?^  \}\n", both_cells, demo.lib.read_text()))
    return folder / "two.lef", folder / "two.lib"


def _scaled(text, factor):
    return re.sub(r"[\d.]+", lambda number: f"{factor * float(number[0]):g}", text)
