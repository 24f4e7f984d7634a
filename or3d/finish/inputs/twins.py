"""What finishing must know of the input's cells, where placing has made them cells of another library."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from or3d.design.fold.layout import Layout, Master
from or3d.design.fold.unlike.twins import DescribedLibrary, connected_terms, same_pins
from or3d.errors import InputError, some
from or3d.formats.liberty import Liberty
from or3d.formats.liberty.equivalent import is_comparable
from or3d.model.arrays import Ints
from or3d.model.netlist import BOTTOM, TIER_NAMES
from or3d.model.stage.journal import Journal
from or3d.signoff.verify.reference import Reference
from or3d.timing.sdc.binding import BoundConstraints


class PlacedTwins:
    def __init__(self, reference: Reference, tier: Ints) -> None:
        """`tier` is by instance, and may go on beyond the input's."""
        self._input = replace(reference.circuit.layout, masters=reference.input_masters)
        self._twins, self._tier = reference.circuit.masters, tier[: len(self._input.instances.names)]

    def on_bottom(self) -> "PlacedTwins":
        """As a design on one die has them."""
        twins = copy(self)
        twins._tier = np.full_like(self._tier, BOTTOM)
        return twins

    @property
    def input_masters(self) -> list[Master]:
        return self._input.masters

    def as_in_input(self, placed: Layout) -> Layout:
        """The circuit for which the constraints were written. `placed` has its ports and its hierarchy."""
        own = self._input
        return replace(placed, masters=own.masters, instances=own.instances, pins=own.pins, ascending=frozenset())

    def prove(self, liberty: Liberty, dies: Sequence[DescribedLibrary], journal: Journal) -> None:
        """Placing may have had no Liberty, or other files. `liberty` is the input's."""
        logic, unproved = liberty.logic({master.name for master in self._input.masters}), []
        connected = connected_terms(self._input)
        pairs = np.unique(np.column_stack([self._tier, self._input.instances.master]), axis=0)
        for tier, index in pairs.tolist():
            master, twin = self._input.masters[index], self._twins[tier][index]
            own, theirs = logic.get(master.name), dies[tier].logic.get(twin.name)
            given = {a.name: b.name for a, b in zip(master.terms, twin.terms, strict=True) if a.is_signal and b.name}
            whole = dies[tier].library.masters[twin.name]
            if not master.has_signals or (
                own and theirs and same_pins(master, own, whole, theirs, connected[index], given)
            ):
                continue
            if own and theirs and (is_comparable(own) or is_comparable(theirs)):
                raise InputError(
                    f"the input's {master.name} was placed as a {twin.name} on the {TIER_NAMES[tier]} die, but by "
                    "Liberty those do not compute the same: mend the platform's map, and place the design again"
                )
            if twin.name != master.name or (own and theirs):
                unproved.append(twin.name)
        placed = ((dies[tier], self._input.masters[k].name, self._twins[tier][k].name) for tier, k in pairs.tolist())
        if barred := sorted({new for die, old, new in placed if new != old and die.is_barred(new)}):
            journal.warn(f"placing made some cells {some(barred)}, which are dont-use: only repairs avoid those")
        if unproved:
            journal.warn(
                f"or3d cannot prove that {some(unproved)} do what the input's cells do, as no Liberty file says all "
                "that both do: check the platform's map of them"
            )

    def constraints(self, bound: BoundConstraints, journal: Journal) -> BoundConstraints:
        """For the twins' pins. `bound` is for the input's."""
        layout, number = self._input, {name: k for k, name in enumerate(self._input.instances.names)}

        def masters(instance: int) -> tuple[Master, Master]:
            index = layout.instances.master[instance]
            return layout.masters[index], self._twins[self._tier[instance]][index]

        def pin(instance: str, name: str) -> str:
            terms = zip(*(each.terms for each in masters(number[instance])), strict=True) if instance in number else ()
            return next((new.name or name for old, new in terms if old.name == name), name)

        held, named = bound.dont_touch_cells(), bound.constrained_masters()
        changed = ((name, *masters(k)) for name, k in number.items() if held or named)
        if lost := [name for name, old, new in changed if old.name != new.name and (name in held or old.name in named)]:
            journal.warn(
                f"the SDC makes {some(lost)} dont-touch or constrains their masters, but placing has made them cells "
                "of the other die's library: pin them to the die of their own with --pin-tiers"
            )
        return bound.with_pins(pin)
