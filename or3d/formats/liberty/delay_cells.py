"""Find the delay cells that a library does not name as such."""

from collections.abc import Mapping

import numpy as np

from or3d.formats.liberty.cells import CellLogic, LibertyCell
from or3d.formats.liberty.library import Liberty
from or3d.formats.liberty.roles import DELAY_CELL
from or3d.formats.logic import truth_table

#: A buffer or an inverter that takes this many times as long as the fastest buffer is there for its delay. The slowest
#: true buffer of a library, with its highest threshold, takes about half as long as that.
SLOWER = 4.0


def with_delay_cells(logic: Mapping[str, CellLogic], liberty: Liberty) -> dict[str, CellLogic]:
    tables = {
        name: table[1]
        for name, own in logic.items()
        if len(own.functions) == 1 and (table := truth_table(*own.functions.values())) and len(table[0]) == 1
    }
    delays = {name: _least_delay(cell) for name, cell in liberty.cells(tables.keys()).items() if cell.arcs}
    fastest = min((delay for name, delay in delays.items() if tables[name] == [False, True]), default=0)
    slow = {name for name, delay in delays.items() if delay > SLOWER * fastest > 0 and not logic[name].special}
    return {name: own._replace(special=DELAY_CELL) if name in slow else own for name, own in logic.items()}


def _least_delay(cell: LibertyCell) -> float:
    """With the sharpest edge and the lightest load of its tables."""
    return float(np.mean([arc.delay.values[0, 0] for arc in cell.arcs]))
