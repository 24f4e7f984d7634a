"""Liberty files. Start with `library.py`."""

from or3d.formats.liberty.cells import FALL, RISE, CellArc, CellLogic, CellPower, DelayTable, LibertyCell, PinRules
from or3d.formats.liberty.library import CellTables, Liberty

__all__ = [
    "FALL",
    "RISE",
    "CellArc",
    "CellLogic",
    "CellPower",
    "CellTables",
    "DelayTable",
    "Liberty",
    "LibertyCell",
    "PinRules",
]
