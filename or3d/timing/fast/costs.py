"""What cells cost: their energy in fJ, their leakage in mW, and their area."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import Master
from or3d.formats.liberty import CellTables, LibertyCell
from or3d.model.arrays import Floats

#: Cells are compared at the load of this many inputs like their own.
TYPICAL_FANOUT = 4


class CellCosts(NamedTuple):
    energy: Floats  # (terms,) for each edge at the pin
    energy_by_slew: Floats  # (terms,) more for each ps of slew at the inputs
    leakage: Floats  # (masters,)
    area: Floats  # (masters,)


def _typical_load(cell: LibertyCell) -> float:
    inputs = [max(cell.pins[arc.source].capacitance) for arc in cell.arcs if arc.source in cell.pins]
    return TYPICAL_FANOUT * float(np.mean(inputs)) if inputs else 0.0


def typical_slew(repeaters: Sequence[LibertyCell]) -> float:
    """The slew that a gate is assumed to get: twice that of a slow repeater, since most gates are slower still."""
    slews = [
        float(np.mean([arc.slew.on(arc.slew.slews[:1], np.array([_typical_load(cell)])) for arc in cell.arcs]))
        for cell in repeaters
        if cell.arcs
    ]
    return max(2 * float(np.quantile(slews or [0], 0.75)), 1.0)


def cell_costs(
    masters: Sequence[Master], cells: Mapping[str, LibertyCell], liberty: CellTables, slew: float
) -> CellCosts:
    loads = {name: _typical_load(cell) for name, cell in cells.items()}
    powers = liberty.powers(cells.keys(), np.array([slew / 2, 3 * slew]), loads)
    energies, leakage = [], []
    for master in masters:
        leaks, own = powers.get(master.name, (0.0, {}))
        energies += [own.get(term.name) or own.get(term.name.partition("[")[0], (0.0, 0.0)) for term in master.terms]
        leakage.append(leaks)
    energy, by_slew = np.array([*energies, (0.0, 0.0)]).T.copy()
    return CellCosts(energy, by_slew, np.array(leakage), np.array([float(m.width * m.height) for m in masters]))
