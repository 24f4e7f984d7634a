"""The twins of a circuit of the joined library, in which a cell's master says which die it is on."""

from collections.abc import Sequence

import numpy as np

from or3d.design.fold.layout import Layout, Master
from or3d.design.fold.unlike.joined import marked, on_dies, tier_of, tiers_of, unmarked
from or3d.design.fold.unlike.twins import best_twin, connected_terms
from or3d.finish.circuit.chip import Chip
from or3d.finish.inputs.gather import FinishInputs
from or3d.model.arrays import Bools
from or3d.model.netlist import BOTTOM, FREE, TOP


def find_twins(layout: Layout, among: Sequence[Master], inputs: FinishInputs) -> list[Master | None]:
    """For each master that the circuit uses, its twin on the other die, if one is `among` these."""
    by_tier = [[unmarked(each) for each in among if tier_of(each) == tier] for tier in (TOP, BOTTOM)]
    found: list[Master | None] = []
    for master, connected in zip(layout.masters, connected_terms(layout), strict=True):
        tier = tier_of(master)
        source, target = inputs.dies[tier].described, inputs.dies[1 - tier].described
        twin = best_twin(unmarked(master), connected, source, target, by_tier[1 - tier]) if connected else None
        found.append(marked(twin) if twin and tier == BOTTOM else twin)
    return found


def back_on_top(changed: Layout, before: Chip, inputs: FinishInputs) -> Layout:
    """OpenROAD's repairs choose only the bottom die's masters. The cells that belong on the top die become their twins.

    Those are the cells that were there before, and the new ones that join only cells of the top die.
    """
    was = dict(zip(before.layout.instances.names, tiers_of(before.layout).tolist(), strict=True))
    old, tier = np.array([was.get(name, FREE) for name in changed.instances.names]), tiers_of(changed)
    is_due = old == TOP
    if before.empty_dies.new_tier == FREE:
        is_due |= _only_on_top(changed, old == FREE, old == BOTTOM)
    if not (is_due := is_due & (tier == BOTTOM)).any():
        return changed
    allowed = [
        marked(master)
        for name, master in inputs.dies[TOP].library.masters.items()
        if name not in inputs.dies[TOP].barred and not inputs.dies[TOP].described.is_barred(name)
    ]
    twins = find_twins(changed, [*allowed, *(each for each in before.layout.masters if tier_of(each) == TOP)], inputs)
    tier[is_due & changed.having([twin is not None for twin in twins])] = TOP
    on_top = [
        unmarked(own if tier_of(own) == TOP else twin or own) for own, twin in zip(changed.masters, twins, strict=True)
    ]
    return on_dies(changed, (on_top, changed.masters), tier, [die.library for die in inputs.dies])


def _only_on_top(layout: Layout, is_new: Bools, is_below: Bools) -> Bools:
    """(instances,) the new ones from which no net leads to the bottom die, be it through other new ones."""
    on_signal = ~layout.nets.is_supply[layout.pins.net]
    net, cell = layout.pins.net[on_signal], layout.pins.instance[on_signal]
    is_left, reaches = is_new.copy(), np.zeros(len(layout.nets.names), bool)
    reaches[[port.net for port in layout.ports]] = True
    reaches[net[is_below[cell]]] = True
    while (found := is_left[cell] & reaches[net]).any():
        is_left[cell[found]] = False
        reaches[net[(is_new & ~is_left)[cell]]] = True
    return is_left
