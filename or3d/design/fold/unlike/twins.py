"""A cell's *twin* is the cell of the other die's library that does the same, and drives about as well.

Twins are found by Liberty's functions and never by name. A twin is returned with its terms in the order of the cell's
own, so that a pin keeps its number on either die. A term that the twin lacks has an empty name.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cache, cached_property

import numpy as np

from or3d.design.fold.layout import Layout, Library, Master, term_starts
from or3d.formats.liberty import CellLogic, Liberty, LibertyCell
from or3d.formats.liberty.delay_cells import with_delay_cells
from or3d.formats.liberty.equivalent import is_comparable, pin_map

#: Beside a twin's strength, its width in sites counts this much. That tells the sizes of a family apart.
WIDTH_WEIGHT = 0.5


class DescribedLibrary:
    """A library, and what Liberty says of its cells. It says nothing if there are no files."""

    def __init__(
        self, library: Library, liberty: Liberty, dont_use: Sequence[str] = (), is_advice: bool = False
    ) -> None:
        """A bundled platform's `dont_use` is only advice: it lists cells that work, but are weak or hard to route."""
        self.library, self.liberty, self._dont_use, self._is_advice = library, liberty, dont_use, is_advice
        self.resistance = cache(self._resistance)

    @cached_property
    def logic(self) -> dict[str, CellLogic]:
        return with_delay_cells(self.liberty.logic(self.library.masters.keys()), self.liberty)

    @cached_property
    def _marked_dont_use(self) -> set[str]:
        return self.liberty.dont_use(self.library.masters.keys())

    def is_barred(self, name: str) -> bool:
        return name in self._marked_dont_use or any(
            fnmatchcase(name, pattern.rpartition("/")[2]) for pattern in self._dont_use
        )

    def is_last_resort(self, name: str) -> bool:
        return self._is_advice and self.is_barred(name) and name not in self._marked_dont_use

    def sites(self, master: Master) -> float:
        site = self.library.sites.get(master.site or "")
        return master.width * master.height / (site.width * site.height if site else master.height**2)

    def _resistance(self, name: str) -> float:
        return drive_resistance(self.liberty.cells([name])[name])


def drive_resistance(cell: LibertyCell) -> float:
    """Its mean delay for each fF. It is tiny for a cell with no arc."""
    tables = [arc.delay for arc in cell.arcs if len(arc.delay.loads) > 1]
    slopes = [np.ptp(table.values[0]) / max(np.ptp(table.loads), 1e-9) for table in tables]
    return max(float(np.mean(slopes or [0])), 1e-6)


def connected_terms(layout: Layout) -> list[set[str]]:
    """For each master, the names of the terms that some instance has on a net."""
    starts = term_starts(layout.masters)
    is_connected = np.zeros(starts[-1], bool)
    is_connected[layout.pin_terms()] = True
    return [
        {term.name for term, has_net in zip(master.terms, is_connected[start:], strict=False) if has_net}
        for master, start in zip(layout.masters, starts.tolist(), strict=False)
    ]


def same_pins(
    master: Master,
    logic: CellLogic,
    other: Master,
    theirs: CellLogic,
    connected: Collection[str],
    given: Mapping[str, str] = {},
) -> dict[str, str] | None:
    """The other's pin for each signal pin that matters, if it does the same. Open outputs do not matter."""
    own, others = ({term.name: term.direction for term in each.terms if term.is_signal} for each in (master, other))
    if own == others and logic[:2] == theirs[:2] and all(given.get(pin, pin) == pin for pin in own):
        return {pin: pin for pin in own}
    inputs, other_inputs = ([pin for pin, way in each.items() if way != "OUTPUT"] for each in (own, others))
    if len(inputs) != len(other_inputs) or not is_comparable(logic):
        return None
    outputs = [pin for pin in own if pin not in inputs]
    # A twin for every output is preferred, since a repair may come to use one that is open now.
    for wanted in (outputs, [pin for pin in outputs if pin in connected] or outputs):
        found = pin_map(logic, theirs, wanted, given)
        if found and found.keys() >= set(inputs) and set(found.values()) <= others.keys():
            return found
    return None


def best_twin(
    master: Master,
    connected: Collection[str],
    source: DescribedLibrary,
    target: DescribedLibrary,
    among: Iterable[Master],
) -> Master | None:
    """A special cell, such as a delay cell, is there for more than its function, so it is never swapped."""
    logic = source.logic.get(master.name)
    if logic is None or logic.special or not master.in_rows:
        return None
    found = [
        (other, pins)
        for other in among
        if other.in_rows and (theirs := target.logic.get(other.name)) and not theirs.special
        if (pins := same_pins(master, logic, other, theirs, connected))
    ]

    def unlikeness(other: Master) -> tuple[bool, float]:
        strength = math.log(target.resistance(other.name) / source.resistance(master.name))
        width = math.log(target.sites(other) / source.sites(master))
        return other.name != master.name, abs(strength) + WIDTH_WEIGHT * abs(width)

    if not found:
        return None
    other, pins = min(found, key=lambda each: unlikeness(each[0]))
    return in_order_of(master, other, pins)


def in_order_of(master: Master, other: Master, pins: Mapping[str, str]) -> Master:
    """`other` with its terms in the order of the master's. Supply pins that are not in `pins` go by name, or by use."""
    own, names = {term.name: term for term in other.terms}, dict(pins)
    supplies = [term for term in master.terms if not term.is_signal and term.name not in names]
    names |= {term.name: term.name for term in supplies if term.name in own and not own[term.name].is_signal}
    # The pin of a well has no metal, and so lies at the origin. It comes after that of the rail.
    spare = [term for term in other.terms if not term.is_signal and term.name not in names.values()]
    for term in sorted(supplies, key=lambda term: not (term.x or term.y)):
        alike = sorted((each for each in spare if each.use == term.use), key=lambda each: not (each.x or each.y))
        if alike and term.name not in names:
            names[term.name] = alike[0].name
            spare.remove(alike[0])
    terms = (own.get(names.get(term.name, ""), term._replace(name="")) for term in master.terms)
    return other._replace(terms=tuple(terms))
