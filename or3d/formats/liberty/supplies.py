"""The voltages that Liberty gives the supply pins of a cell."""

import math
import re
from typing import NamedTuple

from or3d.formats.liberty.groups import NUMBER, LibertyGroup

_VOLTAGE_MAP = re.compile(rf'\bvoltage_map[\s\\]*\([\s\\"]*([^\s\\",()]+)[\s\\",]+({NUMBER.pattern})')
_UNIT = re.compile(rf"({NUMBER.pattern})?\W*(m?)v")


class CellSupplies(NamedTuple):
    """In volts."""

    nominal: float  # of the cell's file; 0 if that has none
    pins: dict[str, float]  # each `pg_pin` whose `voltage_name` is in the file's `voltage_map`


def voltage_map(library: LibertyGroup) -> dict[str, float]:
    """In volts, by the name of a supply."""
    found = _UNIT.search(library.word("voltage_unit").lower())
    unit = float(found[1] or 1) * (1e-3 if found[2] else 1) if found else 1.0
    volts = {name: float(number) * unit for name, number in _VOLTAGE_MAP.findall(library.text)}
    return {name: own for name, own in volts.items() if math.isfinite(own)}


def pin_voltages(cell: LibertyGroup, supplies: dict[str, float]) -> dict[str, float]:
    """`supplies` is the `voltage_map` of the cell's file."""
    names = {pin.name: pin.word("voltage_name") for pin in cell.each("pg_pin")}
    return {pin: supplies[name] for pin, name in names.items() if name in supplies}
