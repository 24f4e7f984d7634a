"""Let the cells of the joined library change die. Each then becomes its twin, which the sizer may change further."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from or3d.design.fold.circuit import with_stand_ins
from or3d.design.fold.unlike.joined import JoinedTables, tier_of, tiers_of, unmarked
from or3d.finish.circuit.twins import find_twins
from or3d.finish.inputs.gather import FinishInputs
from or3d.finish.synthesis.draft import Draft
from or3d.finish.synthesis.edits import Edit, edited
from or3d.formats.liberty import CellTables
from or3d.model.netlist import BOTTOM, FREE, TOP
from or3d.model.placement import Placement
from or3d.timing.fast.dies import ByDie, DieCells, by_die


def corner_tables(inputs: FinishInputs) -> Sequence[CellTables]:
    """Of each corner, by the names that the circuit's masters have."""
    if not inputs.has_joined_library:
        sides = (corner.libraries() for corner in inputs.timing.stack_corners().values())
        # Without marks, the top die's files matter only if the top die is there and has the bottom die's cells.
        count = 1 if any(inputs.timing.by_die) else 2
        return list({library.paths: library for both in sides for library in both[:count]}.values())
    return [JoinedTables(*corner.libraries()[::-1]) for corner in inputs.timing.stack_corners().values()]


class Crossable:
    """A draft whose cells the placer may give either die."""

    def __init__(self, draft: Draft, inputs: FinishInputs) -> None:
        chip, context, self._held = draft.chip, draft.context, draft
        layout, allowed = chip.layout, [each for each in context.catalogue.masters if each.name not in context.banned]
        self._twins, self._tier = find_twins(layout, allowed, inputs), tiers_of(layout)
        # What the constraints say of a cell is said of its pins by their names.
        named = context.named.cells | {instance for instance, _ in inputs.constraints.activities.pins}
        is_free = draft.allowed_moves.may_size[: len(self._tier)] & (chip.pinned_tier == FREE)
        is_free &= layout.having([twin is not None for twin in self._twins])
        is_free &= np.array([name not in named for name in layout.instances.names], bool)
        is_free[layout.pins.instance[layout.nets.dont_touch[layout.pins.net]]] = False
        pairs = list(zip(layout.masters, self._twins, strict=True))
        sides = [[own if tier_of(own) == tier else twin for own, twin in pairs] for tier in (TOP, BOTTOM)]
        top, bottom = with_stand_ins(sides, [plan.site for plan in chip.empty_dies.plans])
        pinned = np.where(is_free, FREE, self._tier).astype(np.int8)
        folded = chip.empty_dies.with_circuit(layout, pinned, ([*map(unmarked, top)], bottom))
        self.draft = replace(draft, chip=replace(chip, folded=folded))
        liberty = corner_tables(inputs)[0]
        dies = [DieCells(own, liberty, die.voltage) for own, die in zip((top, bottom), inputs.dies, strict=True)]
        self.dies: ByDie = by_die(
            draft.netlist, draft.names, context.catalogue.tables, draft.graph, draft.toggles, dies
        )

    def placed(self, placement: Placement) -> Draft:
        """The draft at these places, in which each cell that has changed die is its twin."""
        draft = self._held.keeping_graph(placement)
        edit, masters = Edit.none(draft), draft.context.catalogue.masters
        number = {master.name: index for index, master in enumerate(masters)}
        moved = np.where(placement.tier[: len(self._tier)] != self._tier, draft.names.master, -1)
        of_pin = np.pad(moved, (0, draft.netlist.cells - len(moved)), constant_values=-1)[draft.netlist.pin_cell]
        for old in np.unique(moved[moved >= 0]).tolist():
            twin = self._twins[old]
            assert twin
            terms = {term.name: k for k, term in enumerate(masters[number[twin.name]].terms)}
            edit.master[moved == old] = number[twin.name]
            new_term = np.array([terms.get(term.name, -1) for term in twin.terms])
            edit.pin_term[of_pin == old] = new_term[edit.pin_term[of_pin == old]]
        return edited(draft, edit)
