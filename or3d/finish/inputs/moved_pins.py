"""Follow a pin of the placed circuit into the finished one, for constraints that finishing did not know.

Its cell may have changed die, and so its pins' names. Its signal may also have been swapped with another input's.
"""

from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from or3d.design.fold.layout import Layout, Master, MasterPin
from or3d.design.fold.unlike.joined import tier_of
from or3d.design.fold.unlike.twins import same_pins
from or3d.formats.liberty import CellLogic
from or3d.formats.logic import truth_table

#: A signal is known by the instance that makes it, or by its port. True says that it is inverted.
_Source = tuple[str, bool]


def moved_pins(placed: Layout, finished: Layout, logic: Mapping[str, CellLogic]) -> Callable[[str, str], str]:
    """From an instance and a pin, the name of the pin that has its signal after finishing."""
    before, after = _Sources(placed, logic), _Sources(finished, logic)

    @cache
    def pin(instance: str, name: str) -> str:
        old, new = before.master(instance), after.master(instance)
        if not (old and new):
            return name
        source, found = before.of_inputs(instance).get(name), after.of_inputs(instance)
        if tier_of(old) != tier_of(new):
            name = (same_pins(old, logic[old.name], new, logic[new.name], [name]) or {}).get(name, name)
        if source is None or found.get(name) == source:
            return name
        return next((other for other, own in found.items() if own == source), name)

    return pin


class _Sources:
    """Where each input's signal comes from, through any buffers and inverters."""

    def __init__(self, layout: Layout, logic: Mapping[str, CellLogic]) -> None:
        self._layout, self._logic = layout, logic
        self._number = {name: k for k, name in enumerate(layout.instances.names)}
        terms = [term for master in layout.masters for term in master.terms]
        drives = np.array([term.direction == "OUTPUT" for term in terms], bool)[layout.pin_terms()]
        self._driver = dict(zip(layout.pins.net[drives].tolist(), layout.pins.instance[drives].tolist(), strict=True))
        self._ports = {port.net: port.name for port in layout.ports if port.direction != "OUTPUT"}
        self._order = np.argsort(layout.pins.instance, kind="stable")
        self._start = np.searchsorted(layout.pins.instance[self._order], np.arange(len(self._number) + 1))

    def master(self, instance: str) -> Master | None:
        return self._master(self._number[instance]) if instance in self._number else None

    def of_inputs(self, instance: str) -> dict[str, _Source]:
        return {term.name: self._source(net) for term, net in self._inputs(self._number[instance])}

    def _master(self, instance: int) -> Master:
        return self._layout.masters[int(self._layout.instances.master[instance])]

    def _inputs(self, instance: int) -> list[tuple[MasterPin, int]]:
        pins, terms = self._layout.pins, self._master(instance).terms
        own = self._order[self._start[instance] : self._start[instance + 1]].tolist()
        found = ((terms[pins.term[pin]], int(pins.net[pin])) for pin in own)
        return [(term, net) for term, net in found if term.is_signal and term.direction == "INPUT"]

    def _source(self, net: int) -> _Source:
        is_inverted, seen = False, set[int]()
        while (cell := self._driver.get(net)) is not None:
            inputs, logic = self._inputs(cell), self._logic.get(self._master(cell).name)
            table = truth_table(*logic.functions.values()) if logic and len(logic.functions) == 1 else None
            if len(inputs) != 1 or not table or cell in seen:
                return self._layout.instances.names[cell], is_inverted
            net, is_inverted = inputs[0][1], is_inverted != bool(table[1][0])
            seen.add(cell)
        return self._ports.get(net, ""), is_inverted
