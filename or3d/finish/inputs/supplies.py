"""Refuse a design whose supplies or3d cannot feed, and find the voltage of one that it can.

On each die, or3d builds one power net and one ground net, and joins to them every supply pin that the design leaves
open. A pad ring may have more supplies, such as that of its drivers. Those stay within the ring, and its own supply
pads feed them.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES, Layout, Library, MasterPin
from or3d.design.fold.metal.power import supply_net
from or3d.design.fold.unlike.libraries import SAME
from or3d.design.fold.way_in.pads import ring_only_nets
from or3d.errors import InputError, some
from or3d.formats.liberty import Liberty
from or3d.formats.liberty.supplies import CellSupplies
from or3d.model.arrays import Bools
from or3d.model.stage.journal import Journal

#: Two voltages that differ by up to this share may be two corners of one supply.
#: A macro often comes in fewer corners than the cells do.
OTHER_CORNER = 0.25
_ONE_SUPPLY = "or3d feeds only one supply, with one power net and one ground net"


class _Need(NamedTuple):
    """The voltage that Liberty gives a supply pin of a master."""

    pin: str
    use: str
    volts: float


def supply_voltage(dies: Sequence[Layout], library: Library, liberty: Liberty, journal: Journal) -> float:
    """That of the design's standard cells. If their files have none, any other file's serves."""
    used = {die.masters[master].name for die in dies for master in np.unique(die.instances.master).tolist()}
    cells = {name for name in used if library.masters[name].in_rows}
    if not (voltage := liberty.voltage(cells) or liberty.voltage() or liberty.voltage(liberty.names())):
        raise InputError(f"no Liberty file has a nom_voltage, which the IR drop needs: add it to {liberty.paths[0]}")
    of_ring = {pin for die in dies for pin in _ring_pins(die)}
    others = defaultdict[float, list[str]](list)  # by their voltage, what is characterised at another one
    for name, own in sorted(liberty.supplies(used).items()):
        needs = [each for each in _needs(library.masters[name].terms, own) if (name, each.pin) not in of_ring]
        _check_needs(name, needs, voltage)
        stated = {f"pin {each.pin} of {name}": each.volts for each in needs if each.use == "POWER"}
        for what, volts in (stated or {name: own.nominal or voltage}).items():
            if abs(volts - voltage) > SAME * voltage:
                others[volts].append(what)
    for volts, names in others.items():
        journal.warn(
            f"Liberty has {some(names)} at {volts:g} V, but the one supply has the standard cells' {voltage:g} V: "
            "give Liberty files of one corner"
        )
    return voltage


def _ring_supplies(die: Layout) -> Bools:
    """(nets,)"""
    is_core = np.isin(die.nets.names, [supply_net(die, use) for use in SUPPLY_USES])
    return ring_only_nets(die) & die.nets.is_supply & ~is_core


def _ring_pins(die: Layout) -> set[tuple[str, str]]:
    """The masters and the names of the pins that are on the ring's own supplies."""
    terms = [(master.name, term.name) for master in die.masters for term in master.terms]
    return {terms[term] for term in die.pin_terms()[_ring_supplies(die)[die.pins.net]].tolist()}


def check_supply_nets(dies: Sequence[Layout]) -> None:
    for use in SUPPLY_USES:
        own = [_nets_of_pins(die, use) for die in dies]
        top, bottom = (supply_net(die, use) for die in dies)
        if top != bottom and all(die.wired().any() for die in dies) and all(len(each) < 2 for each in own):
            detail = "".join(f". {net} has {pin}" for each in own for net, pin in each.items())
            raise InputError(
                f"the top die runs on {top} and the bottom die on {bottom}, and or3d "
                f"can feed the top die only the bottom die's supply{detail}"
            )
        if len(nets := own[0] | own[1]) > 1:
            where = some([f"{net} ({pin})" for net, pin in sorted(nets.items())], 4)
            raise InputError(
                f"the design's {use.lower()} pins are on {len(nets)} nets: {where}. {_ONE_SUPPLY}: "
                "if they have one voltage, put them on one net"
            )


def _nets_of_pins(die: Layout, use: str) -> dict[str, str]:
    """Each supply net that has a pin of this use, and one such pin in words."""
    terms, pin_terms = [term for master in die.masters for term in master.terms], die.pin_terms()
    has_use = np.array([term.use == use for term in terms], bool)[pin_terms]
    pins = np.flatnonzero(has_use & (die.nets.is_supply & ~_ring_supplies(die))[die.pins.net])
    return {
        die.nets.names[die.pins.net[pin]]: (
            f"pin {terms[pin_terms[pin]].name} of {die.instances.names[die.pins.instance[pin]]}"
        )
        for pin in pins[np.unique(die.pins.net[pins], return_index=True)[1]].tolist()
    }


def _needs(terms: Sequence[MasterPin], supplies: CellSupplies) -> Iterator[_Need]:
    """The LEF says which net a pin gets. Its name may end in the "!" of a global net, where Liberty's does not."""
    volts: Mapping[str, float] = {name.rstrip("!"): own for name, own in supplies.pins.items()}
    for term in terms:
        if term.use in SUPPLY_USES and (name := term.name.rstrip("!")) in volts:
            yield _Need(term.name, term.use, volts[name])


def _check_needs(master: str, needs: Sequence[_Need], voltage: float) -> None:
    """A cell may be of another corner, but all its power pins must then have that corner's voltage."""
    nearest = min((each.volts for each in needs if each.use == "POWER"), key=lambda v: abs(v - voltage), default=0.0)
    given = {"POWER": nearest if abs(nearest - voltage) <= OTHER_CORNER * voltage else voltage, "GROUND": 0.0}
    for pin, use, volts in needs:
        if abs(volts - given[use]) > SAME * voltage:
            raise InputError(
                f"Liberty puts pin {pin} of {master} at {volts:g} V, but it would get "
                f"{voltage if use == 'POWER' else 0:g} V, as the standard cells do: {_ONE_SUPPLY}"
            )
