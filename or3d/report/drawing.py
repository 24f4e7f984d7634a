"""The cells and wires of a finished die, for pictures. The DEF and the LEFs are OpenROAD's own writing."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from or3d.design.fold.layout import DUMMY_MASTERS
from or3d.model.arrays import Floats
from or3d.signoff.handoff.stack import CELL_LEF, TECH_LEF

_POINT = r"\( (\S+) (\S+)(?: \d+)? \)"
_SEGMENT = re.compile(rf"(?:ROUTED|NEW) (\S+)(?: (\d+))?[^(\n]*{_POINT} {_POINT}")
_COMPONENT = re.compile(rf"\s*- (\S+) (\S+)(.*?)\+ (?:PLACED|FIXED|COVER) {_POINT} (\w+)", re.DOTALL)
_AREA = re.compile(r"(?m)^DIEAREA ([^;]*)")
_UNITS = re.compile(r"(?m)^UNITS DISTANCE MICRONS (\d+)")
_LAYER = re.compile(r"(?ms)^LAYER (\S+)$(.*?)^END \1$")
_WIDTH = re.compile(r"(?m)^ *WIDTH (\S+) ;")
_MACRO = re.compile(r"(?ms)^MACRO (\S+)$(.*?)^ *SIZE (\S+) BY (\S+)")
_TURNED = ("E", "W", "FE", "FW")

Kind = Literal["signal", "clock", "supply"]


class DrawnSizes(NamedTuple):
    """In µm."""

    widths: dict[str, float]  # of each routing layer's wires, from the lowest layer up
    sizes: dict[str, tuple[float, float]]  # by master
    bumps: set[str]
    taps: set[str]  # and end caps


class DrawnDie(NamedTuple):
    """In µm. A box is x0, y0, x1, y1."""

    outline: tuple[float, float, float, float]
    layers: list[str]  # from the lowest up
    wires: dict[tuple[str, Kind], Floats]  # by layer and kind, (n, 4) boxes
    cells: Floats  # (n, 4), without fillers and taps
    cell_names: list[str]
    masters: list[str]  # of each cell
    hbts: Floats  # (n, 4)

    def boxes(self, *kinds: Kind) -> Floats:
        return np.vstack([np.empty((0, 4)), *(own for (_, kind), own in self.wires.items() if kind in kinds)])


def read_library(folder: Path) -> DrawnSizes:
    technology, cells = ((folder / name).read_text(errors="replace") for name in (TECH_LEF, CELL_LEF))
    routing = {name: _WIDTH.search(text) for name, text in _LAYER.findall(technology) if "TYPE ROUTING" in text}
    masters = _MACRO.findall(cells)
    return DrawnSizes(
        {name: float(width[1]) if width else 0.0 for name, width in routing.items()},
        {name: (float(width), float(height)) for name, _, width, height in masters},
        {name for name, head, *_ in masters if "COVER BUMP" in head},
        {name for name, head, *_ in masters if re.search("CLASS (CORE WELLTAP|ENDCAP)", head)},
    )


def read_drawing(path: Path, library: DrawnSizes) -> DrawnDie:
    text = path.read_text(errors="replace")
    units = int(_UNITS.findall(text)[0])
    corners = np.array(re.findall(r"-?\d+", _AREA.findall(text)[0]), float).reshape(-1, 2) / units
    (x0, y0), (x1, y1) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
    components, nets, supplies = (
        text.partition(f"\n{kind} ")[2].partition(f"\nEND {kind}")[0].split(";\n")
        for kind in ("COMPONENTS", "NETS", "SPECIALNETS")
    )
    kinds: dict[Kind, list[str]] = {
        "supply": supplies,
        "signal": [net for net in nets if "+ USE CLOCK" not in net],
        "clock": [net for net in nets if "+ USE CLOCK" in net],
    }
    wires = {(layer, kind): boxes for kind in kinds for layer, boxes in _wires(kinds[kind], units, library).items()}
    placed = [match for each in components if (match := _COMPONENT.match(each)) and match[2] in library.sizes]
    hbts = [match for match in placed if match[2] in library.bumps and match[2] not in DUMMY_MASTERS]
    hidden = library.bumps | library.taps
    cells = [match for match in placed if match[2] not in hidden and "+ SOURCE DIST" not in match[3]]
    names, masters = [match[1] for match in cells], [match[2] for match in cells]
    cell_boxes, hbt_boxes = (_instances(each, units, library) for each in (cells, hbts))
    return DrawnDie((x0, y0, x1, y1), list(library.widths), wires, cell_boxes, names, masters, hbt_boxes)


def _instances(components: list[re.Match[str]], units: int, library: DrawnSizes) -> Floats:
    corners = np.array([match.group(4, 5) for match in components], float).reshape(-1, 2) / units
    sizes = [library.sizes[match[2]][:: -1 if match[6] in _TURNED else 1] for match in components]
    return np.hstack([corners, corners + np.reshape(sizes, (-1, 2))])


def _wires(nets: list[str], units: int, library: DrawnSizes) -> dict[str, Floats]:
    """By layer. A wire with a width of its own is a special one, and stops at its ends. Others go on by half theirs."""
    rows = defaultdict(list)
    for net in nets:
        for layer, width, x0, y0, x1, y1 in _SEGMENT.findall(net):
            rows[layer].append((x0, y0, x0 if x1 == "*" else x1, y0 if y1 == "*" else y1, width or "0"))
    boxes = {}
    for layer in filter(rows.__contains__, library.widths):
        found = np.array(rows[layer], float) / units
        low, high = np.sort(found[:, :4].reshape(-1, 2, 2), axis=1).swapaxes(0, 1)
        own_width = found[:, 4:]
        half = np.where(own_width > 0, np.where(low == high, own_width, 0), library.widths[layer]) / 2
        boxes[layer] = np.hstack([low - half, high + half])
    return boxes
