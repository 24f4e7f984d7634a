"""Faults for a copy of a finished folder. Each is put into the DEF's text, and says what `check` must then say."""

import json
import re
from typing import NamedTuple

from or3d.design.opendb import files
from or3d.runtime.child import Child
from or3d.runtime.disk import sha256

SIDES = "top", "bottom"
PLACE = r"on (\w+) of the (top|bottom) die at \(([\d.]+), ([\d.]+)\) µm"


class Seeded(NamedTuple):
    texts: dict[str, str]  # by side
    message: str  # a pattern
    near: tuple[str, float, float] | None = None  # the die and the point that the message's first place must be near


def into_database(path, text):
    design = files.open_database(path)
    files.drop_chip(design)
    files.read_def(design, text)
    files.write_odb(design, path)


def plant(folder, texts, forms):
    """`forms` has "def", "odb" or both."""
    for side, text in texts.items():
        (draft := folder.with_name(f"{side}.def")).write_text(text)
        if "odb" in forms:
            with Child("seeding a fault") as child:
                child.call(into_database, folder / f"{side}.odb", draft)
        if "def" in forms:
            draft.replace(folder / f"{side}.def")
    cover_up(folder)


def cover_up(folder):
    """Bring the hashes up to date."""
    metrics = json.loads((path := folder / "metrics.json").read_text())
    path.write_text(json.dumps(metrics | {"sha256": {name: sha256(folder / name) for name in metrics["sha256"]}}))


def edit(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text(), count=1)
    assert count
    path.write_text(text)


def _wires(text):
    """The horizontal wires of plainly named nets on M2, longest first: net, x0, x1, y, and the wire's text."""
    nets = re.findall(r"(?ms)^    - (\w+) (.*?);", text.partition("\nNETS")[2])
    found = [
        (net, int(wire[1]), int(wire[3]), int(wire[2]), wire[0])
        for net, body in nets
        for wire in re.finditer(r"M2 \( (\d+) (\d+) \) \( (\d+) \* \)", body)
    ]
    return sorted(found, key=lambda wire: wire[1] - wire[2])


def cut_wire(texts):
    net, x0, x1, y, wire = _wires(texts["top"])[0]
    x = (x0 + x1) // 2
    halves = f"M2 ( {x0} {y} ) ( {x - 15} * )\n      NEW M2 ( {x + 15} {y} ) ( {x1} * )"
    return Seeded({"top": texts["top"].replace(wire, halves)}, f"net {net} is open {PLACE}", ("top", x, y))


def signal_short(texts):
    """A jog of one net's wire to the next track, where another net runs."""
    wires = _wires(texts["bottom"])
    net, other, x, y, to, wire = next(
        (net, other, (max(x0, a) + min(x1, b)) // 2, y, to, wire)
        for net, x0, x1, y, wire in wires
        for other, a, b, to, _ in wires
        if other != net and abs(to - y) == 36 and max(x0, a) < min(x1, b)
    )
    text = texts["bottom"].replace(wire, f"{wire}\n      NEW M2 ( {x} {y} ) ( * {to} )")
    names = f"(?:{net} and {other}|{other} and {net})"
    return Seeded({"bottom": text}, f"short between {names} {PLACE}", ("bottom", x, (y + to) / 2))


def supply_short(texts):
    """A strap from a stripe of one supply to the nearest of the other."""
    stripes = re.findall(r"M6 288 \+ SHAPE STRIPE \( (\d+) (\d+) \)", texts["top"])
    (x, y0), (_, y1) = sorted((int(x) + 20, int(y)) for x, y in stripes)[:2]
    strap = f"M6 32 + SHAPE STRIPE ( {x} {y0} ) ( {x} {y1} )\n      NEW M6 288"
    message = f"short between (?:VDD and VSS|VSS and VDD) {PLACE}"
    return Seeded({"top": texts["top"].replace("M6 288", strap, 1)}, message, ("top", x, (y0 + y1) / 2))


def deleted_grid(texts):
    text = re.sub(r"(?s)(\+ USE (?:POWER|GROUND))\s+\+ ROUTED.*?;", r"\1 ;", texts["bottom"])
    return Seeded({"bottom": text}, rf"VDD does not reach \d+ pins of the bottom die, such as \S+ {PLACE}")


def unfed_row(texts):
    """The vias to one rail are gone."""
    y = re.search(r"M2 18 \+ SHAPE FOLLOWPIN \( \d+ (\d+) \)", texts["top"])[1]
    text = re.sub(rf"\n +NEW M\d 0 \+ SHAPE STRIPE \( \d+ {y} \) \w+", "", texts["top"])
    return Seeded({"top": text}, rf"V(?:DD|SS) does not reach \d+ pins of the top die, such as \S+ {PLACE}")


def missing_supply_hbts(texts):
    def without(text):
        text = re.sub(r" \( PIN hbt_supply_\d+ \)", "", text)
        for section in ("COMPONENTS", "PINS"):
            head, count, body, tail = re.split(rf"(?s)(?<=\n{section} )(\d+)( ;.*?)(?=END {section})", text)
            body, gone = re.subn(r"    - hbt_supply_\d+ [^;]*;\n", "", body)
            text = f"{head}{int(count) - gone}{body}{tail}"
        return text

    message = rf"VSS does not reach \d+ pins of the top die, as no supply HBT carries it, such as \S+ {PLACE}"
    return Seeded({side: without(text) for side, text in texts.items()}, message)
