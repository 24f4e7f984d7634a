"""Two dies' libraries as one, so that finishing can work on one circuit.

The top die's masters get a mark in front of their names. A cell's master then says which die it is on, and a cell that
changes die changes master. Only finishing's own records have marked names. No die's file does.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from or3d.design.fold.layout import Layout, Library, Master, Pins, term_starts
from or3d.formats.liberty import CellPower, CellTables, LibertyCell
from or3d.model.arrays import Floats, Ints
from or3d.model.netlist import BOTTOM, TOP

ON_TOP = "top:"
#: The top die's own power net is named after the bottom die's, with this.
TOP_SUFFIX = "_TOP"
T = TypeVar("T")


def marked(master: Master) -> Master:
    return master._replace(name=ON_TOP + master.name)


def unmarked(master: Master) -> Master:
    return master._replace(name=master.name.removeprefix(ON_TOP))


def tier_of(master: Master) -> int:
    return TOP if master.name.startswith(ON_TOP) else BOTTOM


def tiers_of(layout: Layout) -> Ints:
    """(instances,)"""
    return np.array([tier_of(master) for master in layout.masters], np.int8)[layout.instances.master]


def by_joined_name(top: Mapping[str, T], bottom: Mapping[str, T]) -> dict[str, T]:
    return {**bottom, **{ON_TOP + name: each for name, each in top.items()}}


def joined_library(top: Library, bottom: Library) -> Library:
    """The bottom die's, with the top die's masters too."""
    return replace(
        bottom, masters={each.name: each for each in (*bottom.masters.values(), *map(marked, top.masters.values()))}
    )


class JoinedTables:
    """Each die's Liberty, by the joined names."""

    def __init__(self, top: CellTables, bottom: CellTables) -> None:
        self._top, self._bottom = top, bottom

    def cells(self, wanted: Collection[str]) -> dict[str, LibertyCell]:
        return by_joined_name(self._top.cells(_on_top(dict.fromkeys(wanted))), self._bottom.cells(wanted))

    def powers(self, wanted: Collection[str], slews: Floats, loads: Mapping[str, float]) -> dict[str, CellPower]:
        top = self._top.powers(_on_top(dict.fromkeys(wanted)), slews, _on_top(loads))
        return by_joined_name(top, self._bottom.powers(wanted, slews, loads))


def _on_top(joined: Mapping[str, T]) -> dict[str, T]:
    return {name.removeprefix(ON_TOP): each for name, each in joined.items() if name.startswith(ON_TOP)}


def on_dies(layout: Layout, twins: Sequence[Sequence[Master]], tier: Ints, libraries: Sequence[Library]) -> Layout:
    """The input's circuit, in which each instance has become its die's own cell. Those on top are marked.

    `twins` has, by tier, the twin of each of the layout's masters. `tier` is by instance.
    """
    count, masters, new_terms = len(layout.masters), list[Master](), list[int]()
    used, master = np.unique(tier.astype(np.int64) * count + layout.instances.master, return_inverse=True)
    pairs = [divmod(index, count) for index in used.tolist()]
    for own, index in pairs:
        twin = twins[own][index]
        whole = libraries[own].masters[twin.name]._replace(site=twin.site)
        masters.append(marked(whole) if own == TOP else whole)
        number = {term.name: k for k, term in enumerate(whole.terms)}
        new_terms += (number.get(term.name, -1) for term in twin.terms)
    starts = term_starts([layout.masters[index] for _, index in pairs])
    term = np.array(new_terms, np.int32)[starts[master[layout.pins.instance]] + layout.pins.term]
    # Several of the input's masters may have one twin.
    distinct = {each.name: each for each in masters}
    number = {name: k for k, name in enumerate(distinct)}
    new_master = np.array([number[each.name] for each in masters], np.int32)[master]
    return replace(
        layout,
        masters=list(distinct.values()),
        instances=layout.instances._replace(master=new_master),
        pins=Pins(*(column[term >= 0] for column in (layout.pins.net, layout.pins.instance, term))),
    )


def with_own_power(die: Layout, net: str, name: str) -> Layout:
    """The top die, with this name for its power `net`."""
    names = [name if each == net else each for each in die.nets.names]
    rules = [rule._replace(net=name) if rule.net == net else rule for rule in die.supply_rules]
    return replace(die, nets=die.nets._replace(names=names), supply_rules=rules)
