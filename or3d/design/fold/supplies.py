"""Cells and the rails under them: which way up a cell must stand, and which cells may share a die's rails."""

from collections import Counter
from dataclasses import replace

import numpy as np

from or3d.design.fold.circuit import Circuit
from or3d.design.fold.layout import SUPPLY_USES, Layout, Library, Master, Site
from or3d.errors import InputError, some
from or3d.model.arrays import Ints
from or3d.model.netlist import BOTTOM, FREE, TIER_NAMES, TOP
from or3d.model.stage.journal import Journal

_UNCONNECTED = -1


def rail_signs(masters: list[Master], library: Library, site: Site) -> list[int]:
    """For each master, its `Netlist.rail`. An unflipped row has the lower rail that most cells of one row have."""
    used, every = (
        Counter(
            library.rails[each.name].lower for each in own if each.height == site.height and each.name in library.rails
        )
        for own in (masters, library.masters.values())
    )
    usual = max(("GROUND", "POWER"), key=lambda use: (used[use], every[use]))
    signs = []
    for master in masters:
        rails, rows = library.rails.get(master.name), master.height // site.height
        alternates = rails is not None and master.in_rows and (rails.lower == rails.upper) == (rows % 2 == 0)
        signs.append(0 if not (rails and alternates) else 1 if rails.lower == usual else -1)
        if signs[-1] < 0 and rows == 1:
            raise InputError(
                f"master {master.name} has its {rails and rails.lower} rail below, where the design's other cells "
                f"have {usual}: in their rows it would short the supplies"
            )
    return signs


def one_supply_a_die(circuit: Circuit, library: Library, journal: Journal) -> Circuit:
    """Rows share their rails, so cells of two supplies get a die each. More than two are refused."""
    layout = circuit.layout
    cells = np.flatnonzero(layout.having([master.in_rows for master in layout.masters]))
    kinds, kind = np.unique(_feeds(layout, library, cells), axis=0, return_inverse=True)
    if len(kinds) < 2:
        return circuit
    kind, names = kind.ravel(), [_name(layout, *each) for each in kinds.tolist()]
    if len(kinds) > 2:
        raise InputError(
            f"the rails of {layout.name}'s cells are on {len(kinds)} different supplies ({some(names)}), and a die's "
            "rows can have only one: place each power domain as a design of its own"
        )
    # The larger part goes below, with the IO pins, unless pinned cells say otherwise.
    tier = np.where(kind == np.bincount(kind).argmax(), BOTTOM, TOP)
    pinned, asked = circuit.pinned_tier.copy(), circuit.pinned_tier[cells]
    if 2 * (asked == 1 - tier).sum() > (asked != FREE).sum():
        tier = 1 - tier
    if (wrong := np.flatnonzero(asked == 1 - tier)).size:
        raise InputError(
            f"{layout.instances.names[cells[wrong[0]]]} is pinned to the {TIER_NAMES[asked[wrong[0]]]} die, whose "
            f"rails are not on its supply, {names[kind[wrong[0]]]}: pin the cells of each supply to one die"
        )
    pinned[cells] = tier
    top, bottom = (names[kind[tier == side][0]] for side in (TOP, BOTTOM))
    journal.warn(
        f"cells of two supplies cannot share rails, so the top die has those on {top}, the bottom on {bottom}. "
        "`or3d finish` will refuse that: it feeds both dies from one supply"
    )
    # A rule for a pin's name would put both dies' cells on one net again.
    return replace(circuit, layout=replace(layout, supply_rules=[]), pinned_tier=pinned)


def _feeds(layout: Layout, library: Library, cells: Ints) -> Ints:
    """(cells, 3): the nets of each one's power and ground rail, and its power domain if those nets do not tell."""
    domain = np.full(len(layout.instances.names), _UNCONNECTED)
    for index, region in enumerate(layout.regions):
        if region.is_domain:
            domain[np.isin(layout.instances.names, region.members)] = index
    feeds = np.column_stack([*(_rail_nets(layout, library, use) for use in SUPPLY_USES), domain])[cells]
    for own in np.unique(domain[cells]).tolist():
        members = domain[cells] == own
        for column in range(2):  # an unconnected rail will be on its neighbours' net
            nets = feeds[members & (feeds[:, column] >= 0), column]
            if len(nets):
                feeds[members & (feeds[:, column] < 0), column] = np.bincount(nets).argmax()
    feeds[feeds[:, 0] >= 0, 2] = _UNCONNECTED
    return feeds


def _rail_nets(layout: Layout, library: Library, use: str) -> Ints:
    """(instances,) Second supply pins, as on level shifters, are wired apart from the rails and do not count."""
    is_rail = []
    for master in layout.masters:
        own = [term.name for term in master.terms if term.use == use]
        rails = library.rails.get(master.name)
        on_rail = rails.pins if rails and len(own) > 1 else own[:1] if len(own) == 1 else ()
        is_rail += [term.use == use and term.name in on_rail for term in master.terms]
    pins, nets = np.array(is_rail, bool)[layout.pin_terms()], np.full(len(layout.instances.names), _UNCONNECTED)
    nets[layout.pins.instance[pins]] = layout.pins.net[pins]
    return nets


def _name(layout: Layout, power: int, ground: int, domain: int) -> str:
    if domain >= 0:
        return f"domain {layout.regions[domain].name}"
    return "/".join(layout.nets.names[net] for net in (power, ground) if net >= 0) or "the core's supply"
