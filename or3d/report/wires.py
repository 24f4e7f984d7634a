"""The wires of a DEF that OpenROAD wrote, for pictures."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Floats

_POINT = r"\( (\S+) (\S+)(?: \d+)? \)"
_SEGMENT = re.compile(rf"(?:ROUTED|NEW) (\S+)(?: (\d+))?[^(\n]*{_POINT} {_POINT}")
_AREA = re.compile(r"(?m)^DIEAREA ([^;]*)")
_UNITS = re.compile(r"(?m)^UNITS DISTANCE MICRONS (\d+)")


class DrawnWires(NamedTuple):
    """In µm. Each kind is (n, 4) boxes, and only a supply's have a width."""

    outline: tuple[float, float, float, float]
    signals: Floats
    clocks: Floats
    supplies: Floats


def read_wires(path: Path) -> DrawnWires:
    text = path.read_text(errors="replace")
    units = int(_UNITS.findall(text)[0])
    corners = np.array(re.findall(r"-?\d+", _AREA.findall(text)[0]), float).reshape(-1, 2) / units
    (x0, y0), (x1, y1) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
    nets, supplies = (
        text.partition(f"\n{kind} ")[2].partition(f"\nEND {kind}")[0].split(";\n") for kind in ("NETS", "SPECIALNETS")
    )
    signals, clocks = ([net for net in nets if ("+ USE CLOCK" in net) == is_clock] for is_clock in (False, True))
    return DrawnWires((x0, y0, x1, y1), _boxes(signals) / units, _boxes(clocks) / units, _boxes(supplies) / units)


def _boxes(nets: list[str]) -> Floats:
    rows = [
        (x0, y0, x0 if x1 == "*" else x1, y0 if y1 == "*" else y1, width or 0)
        for net in nets
        for _, width, x0, y0, x1, y1 in _SEGMENT.findall(net)
    ]
    found = np.array(rows, float).reshape(-1, 5)
    ends, half = np.sort(found[:, :4].reshape(-1, 2, 2), axis=1), found[:, 4:] / 2
    return np.hstack([ends[:, 0] - half, ends[:, 1] + half])
