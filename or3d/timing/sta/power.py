"""The power of each cell, and where it is spent."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from or3d.design.opendb.extract import box_of
from or3d.model.arrays import Floats
from or3d.timing.sta.opensta import OpenSta


class DiePower(NamedTuple):
    """A die's cells and macros. Lengths are µm."""

    outline: tuple[float, float, float, float]
    boxes: Floats  # (cells, 4)
    watts: Floats  # (cells,)


class Power(NamedTuple):
    power_mw: float
    internal_power_mw: float
    switching_power_mw: float
    leakage_power_mw: float


def find_power(sta: OpenSta, corner: int = 0) -> tuple[Power, dict[str, float]]:
    """With the present wires: the design's, and each instance's watts by its name in OpenDB.

    A net's switching is its driver's. OpenSTA takes about a millisecond for a cell of ASAP7, and would work each out
    again for `report_power`, and twice for the Python API. So the design's power is summed here.
    """
    with _without_crpr(sta):
        sta.run("or3d::activity::settle")
        rows = sta.rows("or3d::watts", corner)
    parts = np.array([row[1:] for row in rows], float).reshape(-1, 3)
    total = Power(*(float(f"{watts * 1e3:.6g}") for watts in (parts.sum(), *parts.sum(axis=0))))
    return total, dict(zip((row[0] for row in rows), parts.sum(axis=1).tolist(), strict=True))


def instance_watts(sta: OpenSta, corner: int = 0) -> dict[str, float]:
    return find_power(sta, corner)[1]


@contextmanager
def _without_crpr(sta: OpenSta) -> Iterator[None]:
    """The removal of clock reconvergence pessimism changes no power. It gives a design very many groups of tags, and
    the wheel's OpenSTA looks over them all before each answer.
    """
    before = sta.run("set", "::sta_crpr_enabled")
    sta.run("set", "::sta_crpr_enabled", 0)
    try:
        yield
    finally:
        sta.run("set", "::sta_crpr_enabled", before)


def die_power(block: Any, watts: Mapping[str, float]) -> DiePower:
    """Of the instances that `watts` has, which may be those of other dies too."""
    units = block.getDbUnitsPerMicron()
    cells = [(box_of(inst.getBBox()), watts[name]) for inst in block.getInsts() if (name := inst.getName()) in watts]
    x0, y0, x1, y1 = (edge / units for edge in box_of(block.getDieArea()))
    boxes = np.array([box for box, _ in cells], float).reshape(-1, 4) / units
    return DiePower((x0, y0, x1, y1), boxes, np.array([own for _, own in cells], float))
