"""The circuit in a 2D block, without what belongs to its outline, and what each master is on either die."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from or3d.design.fold.layout import FIXED, SUPPLY_USES, Layout, Library, Master, Site, renumbered
from or3d.errors import InputError, some
from or3d.formats.partition_file import read_tiers
from or3d.model.arrays import Bools, Ints
from or3d.model.netlist import BOTTOM, DRIVER, EITHER_WAY, FREE, MACRO, PORT, SINK, STANDARD, TIER_NAMES, TOP, Netlist
from or3d.model.orientation import NAMES, mask_of
from or3d.model.stage.journal import Journal

_CELL_PINS = {"OUTPUT": DRIVER, "INPUT": SINK}
_PORT_PINS = {"INPUT": DRIVER, "OUTPUT": SINK}


@dataclass(frozen=True, eq=False)
class Circuit:
    """In its Netlist, the cells are the instances and then the ports, and the nets are those that are not supplies."""

    layout: Layout  # an instance whose status is FIXED stays where it is
    #: By tier, the counterpart of each of the layout's masters, with its terms in the same order.
    masters: tuple[list[Master], list[Master]]
    pinned_tier: Ints  # (instances,)
    rotate_macros: bool
    #: (tier, masters) `Netlist.padding` and `Netlist.rail`
    padding: Ints | None = None
    rail: Ints | None = None

    def netlist(self) -> Netlist:
        layout, instances, pins = self.layout, self.layout.instances, self.layout.pins
        ports, signal = len(layout.ports), ~layout.nets.is_supply
        on_signal = signal[pins.net]
        port_net = np.array([port.net for port in layout.ports], np.int32)
        wired = np.flatnonzero(signal[port_net])  # the other ports are tied to a constant
        pin_net = renumbered(signal)[np.concatenate([pins.net[on_signal], port_net[wired]])]
        order = np.argsort(pin_net, kind="stable")
        pin_cell = np.concatenate([pins.instance[on_signal], len(instances.names) + wired])[order]
        term = layout.pin_terms()[on_signal]
        offsets = np.array([[term[1:3] for master in die for term in master.terms] for die in self.masters], float)
        sizes = np.array([[(master.width, master.height) for master in die] for die in self.masters], np.int64)
        fixed = instances.status == FIXED

        def then_ports(values: Ints, of_port: int, dtype: type) -> Ints:
            return np.concatenate([values, np.full(ports, of_port)]).astype(dtype)

        kinds = np.array([STANDARD if master.in_rows else MACRO for master in layout.masters], np.int8)
        allowed = [
            self._orientations(top) & self._orientations(bottom) for top, bottom in zip(*self.masters, strict=True)
        ]
        nets = layout.nets.take(np.flatnonzero(signal))
        terms = [each for master in layout.masters for each in master.terms]
        of_cells = np.array([_CELL_PINS.get(each.direction, EITHER_WAY) for each in terms], np.int8)[term]
        of_ports = np.array([_PORT_PINS.get(port.direction, EITHER_WAY) for port in layout.ports], np.int8)[wired]
        is_clock = np.array([use == "CLOCK" for use in nets.uses], bool)
        is_clock[pin_net[: len(term)][np.array([each.use == "CLOCK" for each in terms], bool)[term]]] = True
        size = np.pad(sizes.reshape(2, -1, 2)[:, instances.master], ((0, 0), (0, ports), (0, 0)))
        # A port's pin takes the last offset, which is 0.
        offsets = np.pad(offsets.reshape(2, -1, 2), ((0, 0), (0, 1), (0, 0)))
        offset = offsets.take(np.append(term, np.full(len(wired), -1))[order], axis=1)
        padding = None
        if self.padding is not None and self.padding.any():
            padding = np.pad(self.padding[:, instances.master] * ~fixed, ((0, 0), (0, ports)))
            size[..., 0] += 2 * padding
            offset[..., 0] += padding[:, pin_cell]
        return Netlist(
            cell_names=instances.names + [port.name for port in layout.ports],
            kind=then_ports(kinds[instances.master], PORT, np.int8),
            size=size,
            orientations=then_ports(np.array(allowed, np.uint8)[instances.master], mask_of("R0"), np.uint8),
            pinned_tier=then_ports(self.pinned_tier, BOTTOM, np.int8),
            fixed=np.concatenate([fixed, np.ones(ports, bool)]),
            fixed_xy=np.vstack([instances.xy * fixed[:, None], np.reshape([p.centre for p in layout.ports], (-1, 2))]),
            fixed_orient=then_ports(instances.orient * fixed, 0, np.int8),
            net_names=nets.names,
            net_weight=np.maximum(nets.weight, 1).astype(float),
            net_start=np.searchsorted(pin_net[order], np.arange(len(nets.names) + 1)).astype(np.int32),
            pin_cell=pin_cell.astype(np.int32),
            pin_offset=offset,
            dropped=layout.dropped,
            pin_direction=np.concatenate([of_cells, of_ports])[order],
            is_clock=is_clock,
            pin_term=np.concatenate([pins.term[on_signal], np.full(len(wired), -1, np.int32)])[order],
            padding=padding,
            rail=None if self.rail is None else np.pad(self.rail[:, instances.master], ((0, 0), (0, ports))),
        )

    def _orientations(self, master: Master) -> int:
        """Those that the LEF's SYMMETRY generates."""
        symmetry = master.symmetry.split()
        flips = ["R0", *(f"M{axis}" for axis in "XY" if axis in symmetry)]
        if "R90" in symmetry and self.rotate_macros and not master.in_rows:
            return mask_of(*NAMES) if len(flips) > 1 else mask_of("R0", "R90", "R180", "R270")
        return mask_of(*flips, "R180") if len(flips) == 3 else mask_of(*flips)


def with_supplies_marked(layout: Layout) -> Layout:
    """A netlist with power pins does not say which nets are supplies. They are those that feed such pins, undriven."""
    terms, pin_terms = [term for master in layout.masters for term in master.terms], layout.pin_terms()
    driving = np.array([term.direction == "OUTPUT" for term in terms], bool)[pin_terms]
    marked = {port.net: port.use for port in layout.ports if port.use in SUPPLY_USES}
    for use in SUPPLY_USES:
        fed = layout.pins.net[np.array([term.use == use for term in terms], bool)[pin_terms]]
        marked |= dict.fromkeys(np.setdiff1d(fed, layout.pins.net[driving]).tolist(), use)
    uses = list(layout.nets.uses)
    marked = {net: use for net, use in marked.items() if uses[net] not in SUPPLY_USES}
    for net, use in marked.items():
        uses[net] = use
    ports = [p if p.direction == "OUTPUT" else p._replace(use=marked.get(p.net, p.use)) for p in layout.ports]
    return replace(layout, nets=layout.nets._replace(uses=uses), ports=ports)


def without_physical_cells(layout: Layout, taps: Bools, bond_pads: Bools, journal: Journal) -> Layout:
    """The layout without its `taps` and endcaps, its fillers, its supply ports, and cover cells but `bond_pads`."""
    wired, cover = layout.wired(), layout.having([master.type.startswith("COVER") for master in layout.masters])
    cover &= ~bond_pads
    if (bumps := np.flatnonzero(cover & wired)).size:
        raise InputError(
            f"instance {layout.instances.names[bumps[0]]} is a bump: {layout.name} is a die of a stack or a flip-chip "
            "already, and its face cannot be bonded again; give the design without its bumps"
        )
    physical = taps | (layout.having([master.is_physical for master in layout.masters]) & ~wired)
    ports = [port for port in layout.ports if not port.is_supply]
    counts = {
        "tap and filler cells": physical.sum(),
        "cover cells": cover.sum(),
        "supply pins": len(layout.ports) - len(ports),
    }
    if dropped := [f"{count:,} {what}" for what, count in counts.items() if count] + layout.left_behind:
        journal.info(f"dropped from the 2D design: {', '.join(dropped)}")
    if layout.lost_intent:
        journal.warn(f"the dies do not keep these of the input: {', '.join(layout.lost_intent)}")
    if fences := [f"{each.name} ({len(each.members):,} cells)" for each in layout.regions if not each.is_domain]:
        journal.warn(f"fences and regions are not kept, so their cells are placed among the others: {some(fences)}")
    kept = ~(physical | cover)
    return replace(
        layout.with_instances(kept),
        ports=ports,
        left_behind=[],
        unrouted=frozenset(),
        dropped=frozenset(layout.instances.names[k] for k in np.flatnonzero(~kept).tolist()),
    )


def on_rows(found: list[Master | None], library: Library, site: Site, journal: Journal) -> list[Master | None]:
    """A cell gets the rows' site if it has none, or one whose rows cannot lie over those: OpenROAD has one grid."""

    def strays(master: Master) -> bool:
        own = library.sites.get(master.site or "")
        return master.in_rows and not (own and own.width == site.width and own.height % site.height == 0)

    if names := [master.name for master in found if master and strays(master)]:
        journal.warn(
            f"cells with no SITE, or one that does not fit the rows, stand on {site.name} and have that site in the "
            f".odb files; to check the DEF files, give it to them in their LEF: {some(names)}"
        )
    return [master.on(site) if master and strays(master) else master for master in found]


def two_dies(
    layout: Layout, found: list[list[Master | None]], sites: list[Site], rotate_macros: bool, journal: Journal
) -> Circuit:
    """Join both dies' counterparts. A cell that only one die's library has is pinned to that die."""
    pinned = []
    for master, top, bottom in zip(layout.masters, *found, strict=True):
        if not (top or bottom):
            raise InputError(
                f"neither die's library has a cell that does what {master.name} does: give the Liberty files of both, "
                "or map it in the platform's `masters`"
            )
        for other, site, side in zip((top, bottom), sites, TIER_NAMES, strict=True):
            if other and not (other.width > 0 and other.height > 0):
                raise InputError(f"master {other.name} has no SIZE: give it one in its LEF file")
            if other and other.in_rows and other.height % site.height:
                raise InputError(
                    f"master {other.name} is {other.height} units high, and does not fit the {side} die's rows, which "
                    f"are {site.height} high (site {site.name}); rows of mixed heights are not supported"
                )
        pinned.append(FREE if top and bottom else TOP if top else BOTTOM)
    for tier, side in enumerate(TIER_NAMES):
        if lone := [master.name for master, only in zip(layout.masters, pinned, strict=True) if only == tier]:
            journal.warn(f"only the {side} die has a cell for {some(lone)}, so their instances are pinned to it")
    masters = with_stand_ins(found, sites)
    # A dont-touch cell keeps its master, if only one die has that.
    keeps = np.array([[a.name == b.name for a, b in zip(own, layout.masters, strict=True)] for own in masters])
    held = np.where((keeps[TOP] != keeps[BOTTOM]) & (np.array(pinned) == FREE), keeps[BOTTOM], pinned)
    master_of = layout.instances.master
    tiers = np.where(layout.instances.dont_touch, held[master_of], np.array(pinned)[master_of])
    return Circuit(layout, masters, tiers.astype(np.int8), rotate_macros)


def with_stand_ins(
    found: Sequence[Sequence[Master | None]], sites: Sequence[Site]
) -> tuple[list[Master], list[Master]]:
    """Both are by tier. A cell that a die lacks counts there as if it were as much smaller or larger as the others."""
    pairs = [(top, bottom) for top, bottom in zip(*found, strict=True) if top and bottom and top.in_rows]
    areas = [max(sum(pair[tier].width * pair[tier].height for pair in pairs), 1) for tier in (TOP, BOTTOM)]
    masters: tuple[list[Master], list[Master]] = [], []
    for pair in zip(*found, strict=True):
        for tier, own in enumerate(pair):
            masters[tier].append(own or _resized(pair[1 - tier], sites[tier], areas[tier] / areas[1 - tier]))
    return masters


def _resized(master: Master, site: Site, factor: float) -> Master:
    """A standard cell in this site's rows, with so many times its area."""
    if not master.in_rows or factor == 1:
        return master
    width = max(round(factor * master.width * master.height / site.height / site.width), 1) * site.width
    x, y = width / master.width, site.height / master.height
    terms = tuple(term._replace(x=term.x * x, y=term.y * y) for term in master.terms)
    return master._replace(width=width, height=site.height, site=site.name, terms=terms)


def with_pins(circuit: Circuit, path: Path) -> Circuit:
    """The user's pinned tiers, which the dies' limits and the fixed cells must follow."""
    layout = circuit.layout
    tiers = read_tiers(path, layout.instances.names, [*layout.dropped, *(port.name for port in layout.ports)])
    return replace(circuit, pinned_tier=np.where(circuit.pinned_tier == FREE, tiers, circuit.pinned_tier))
