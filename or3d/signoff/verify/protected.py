"""What no repair may change although the circuit's function would stay the same, and the proof that none has."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from or3d.design.fold.layout import Layout, Master
from or3d.formats.liberty import CellLogic

DONT_TOUCH = "dont-touch"


def with_protected(layout: Layout, logic: Mapping[str, CellLogic]) -> Layout:
    """With each special cell marked dont-touch, and each net that is analog or joins a port to its IO pad."""
    is_special = layout.having([bool(_role(master, logic)) and master.in_rows for master in layout.masters])
    is_analog = np.array([use == "ANALOG" for use in layout.nets.uses], bool)
    analog_terms = [flag for master in layout.masters for flag in _analog_terms(master, logic)]
    is_analog[layout.pins.net[np.array(analog_terms, bool)[layout.pin_terms()]]] = True
    is_analog[[port.net for port in layout.ports if port.use == "ANALOG"]] = True
    at_port, at_pad = np.zeros((2, len(is_analog)), bool)
    at_port[[port.net for port in layout.ports]] = True
    at_pad[layout.pins.net[layout.having([master.is_pad for master in layout.masters])[layout.pins.instance]]] = True
    is_held = (is_analog | (at_port & at_pad)) & ~layout.nets.is_supply
    return layout.with_dont_touch(layout.instances.dont_touch | is_special, layout.nets.dont_touch | is_held)


def protected_cells(layout: Layout, logic: Mapping[str, CellLogic]) -> dict[str, str]:
    """By name: why each must stay."""
    roles, instances = [_role(master, logic) for master in layout.masters], layout.instances
    rows = zip(instances.names, instances.master.tolist(), instances.dont_touch, layout.wired(), strict=True)
    return {
        name: role
        for name, master, held, wired in rows
        if wired and (role := roles[master] or (DONT_TOUCH if held else ""))
    }


def protection_faults(original: Layout, repaired: Layout, logic: Mapping[str, CellLogic]) -> Iterator[str]:
    before, after = (_masters(each) for each in (original, repaired))
    for name, role in protected_cells(original, logic).items():
        if name in after and after[name] != before[name]:
            yield f"{name}, which is {role}, was a {before[name]} and has become a {after[name]}"
    for name, master in after.items():
        if master != before.get(name) and master in logic and logic[master].special:
            yield f"{name} has been brought in as a {master}, which is {logic[master].special}"
    nets = with_protected(original, logic).nets
    held = {nets.names[net] for net in np.flatnonzero(nets.dont_touch & ~nets.is_supply).tolist()}
    due, found = (_pins(each, held) for each in (original, repaired))
    yield from (
        f"net {name}, which is analog or dont-touch, has other pins" for name in due if due[name] != found[name]
    )


def _role(master: Master, logic: Mapping[str, CellLogic]) -> str:
    return logic[master.name].special if master.name in logic else ""


def _analog_terms(master: Master, logic: Mapping[str, CellLogic]) -> list[bool]:
    named = logic[master.name].analog_pins if master.name in logic else ()
    return [term.use == "ANALOG" or term.name in named or term.name.partition("[")[0] in named for term in master.terms]


def _masters(layout: Layout) -> dict[str, str]:
    names = [master.name for master in layout.masters]
    return {
        name: names[master]
        for name, master in zip(layout.instances.names, layout.instances.master.tolist(), strict=True)
    }


def _pins(layout: Layout, nets: set[str]) -> dict[str, set[tuple[str, str]]]:
    """By net: each pin's instance and name. A port has no instance."""
    found, cells = defaultdict[str, set[tuple[str, str]]](set), layout.instances
    is_wanted = np.array([name in nets for name in layout.nets.names], bool)
    for net, cell, term in zip(*(column[is_wanted[layout.pins.net]].tolist() for column in layout.pins), strict=True):
        found[layout.nets.names[net]].add((cells.names[cell], layout.masters[cells.master[cell]].terms[term].name))
    for port in (port for port in layout.ports if is_wanted[port.net]):
        found[layout.nets.names[port.net]].add(("", port.name))
    return found
