"""From a placement to the Layout of each die: its cells, an instance and a port for each HBT, rows and taps."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from or3d.design.fold import rows as row_tools
from or3d.design.fold.folded import DiePlan, FoldedDesign
from or3d.design.fold.gaps import gap_shifts
from or3d.design.fold.layout import (
    FIXED,
    HBT_MASTERS,
    HBT_PIN,
    PLACED,
    Floorplan,
    Instances,
    Layout,
    Master,
    MasterPin,
    Pins,
    Port,
    Row,
    Shape,
    renumbered,
)
from or3d.design.fold.metal.landing import pad_masters
from or3d.design.fold.way_in.pads import ring_only_nets
from or3d.model.arrays import Bools, Ints
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.model.orientation import MIRROR_X, MIRROR_Y
from or3d.model.placement import Placement
from or3d.model.room import closed_beside_macros

#: Objects, so that all ports share these three strings.
_DIRECTIONS = np.array(["INOUT", "OUTPUT", "INPUT"], object)


class Assembler:
    """Holds what is the same for every placement of a stack."""

    def __init__(self, stack: FoldedDesign) -> None:
        self.stack, layout = stack, stack.circuit.layout
        self.is_supply = layout.nets.is_supply
        self.signals = np.flatnonzero(~self.is_supply)
        names = "\n".join(["", *chain(layout.instances.names, layout.nets.names, (port.name for port in layout.ports))])
        self.hbt_prefix, self.tap_prefix = unused_prefix("hbt_", names), unused_prefix("tap_", names)
        self.ring_prefix = unused_prefix("ring_filler_", names)
        terms = [term for master in layout.masters for term in master.terms]
        self.pin_term = layout.pin_terms()
        self.drives = np.array([term.direction == "OUTPUT" for term in terms], bool)[self.pin_term]

    def dies(self, placement: Placement) -> Iterator[Layout]:
        """By tier, one at a time. A die's instances are the circuit's, in order, then its HBTs, then its taps."""
        layout = self.stack.circuit.layout
        cut = np.flatnonzero(placement.cut(self.stack.problem.netlist))
        hbt_nets, centres = self.signals[cut], np.rint(placement.hbt_xy[cut]).astype(np.int64)
        driven = np.zeros((2, len(layout.nets.names)), bool)
        driven[placement.tier[layout.pins.instance[self.drives]], layout.pins.net[self.drives]] = True
        driven[BOTTOM, [port.net for port in layout.ports if port.direction == "INPUT"]] = True
        for tier in (TOP, BOTTOM):
            here, there = driven[tier, hbt_nets], driven[1 - tier, hbt_nets]
            directions = _DIRECTIONS[np.where(here == there, 0, np.where(here, 1, 2))].tolist()
            gaps = closed_beside_macros(self.stack.problem, placement, tier)
            die = self._with_hbts(self._cells(placement, tier), hbt_nets, centres, directions, tier)
            die = self._with_rows(die, tier, gaps, self.instances(placement, tier))
            die = self._with_ring_fillers(die, tier)
            die = _with_own_nets(die, self._kept_nets(tier))
            yield die

    def corners(self, placement: Placement) -> Ints:
        """(cells, 2) of the cells themselves, without their padding"""
        return np.rint(placement.xy).astype(np.int64) + placement.inset(self.stack.problem.netlist)

    def instances(self, placement: Placement, tier: int) -> Ints:
        """The cells with which a die's Layout starts."""
        return np.flatnonzero(placement.tier[: len(self.stack.circuit.layout.instances.names)] == tier)

    def without_gaps(self, placement: Placement) -> Placement:
        """Without gaps of one site, which OpenROAD forbids where no filler is that narrow."""
        plans = self.stack.plans
        if all(plan.library.fills_one_site(plan.site) for plan in plans):
            return placement
        xy = placement.xy.copy()
        for tier, layout in enumerate(self.dies(placement)):
            cells = self.instances(placement, tier)
            xy[cells, 0] += gap_shifts(layout, plans[tier].site)[: len(cells)]
        return replace(placement, xy=xy)

    def _cells(self, placement: Placement, tier: int) -> Layout:
        circuit, layout = self.stack.circuit, self.stack.circuit.layout
        count = len(layout.instances.names)
        here = placement.tier[:count] == tier
        # OpenROAD's detailed placer wants macros fixed, and so does everything after it.
        stays = (layout.instances.status == FIXED) | ~layout.having([master.in_rows for master in layout.masters])
        instances = layout.instances._replace(
            xy=self.corners(placement)[:count],
            orient=placement.orient[:count],
            status=np.where(stays, FIXED, PLACED).astype(np.int8),
        )
        renamed = {old.name: new.name for old, new in zip(layout.masters, circuit.masters[tier], strict=True)}
        # Another technology's cell may have fewer supply pins.
        exists = np.array([bool(term.name) for master in circuit.masters[tier] for term in master.terms], bool)
        net, instance, term = (column[here[layout.pins.instance] & exists[self.pin_term]] for column in layout.pins)
        return replace(
            layout,
            name=f"{layout.name}_{TIER_NAMES[tier]}",
            masters=circuit.masters[tier],
            instances=instances.take(np.flatnonzero(here)),
            pins=Pins(net, renumbered(here)[instance], term),
            ports=layout.ports if tier == BOTTOM else [],
            msb_first=layout.msb_first if tier == BOTTOM else {},
            unrouted=layout.unrouted if tier == BOTTOM else frozenset(),
            hierarchy=layout.hierarchy if tier == BOTTOM else "",
            ascending=frozenset((renamed[cell], bus) for cell, bus in layout.ascending if cell in renamed),
        )

    def _with_hbts(self, die: Layout, nets: Ints, centres: Ints, directions: list[str], tier: int) -> Layout:
        """Each is a port, which is its landing, and a bump of the same name, which is its pad and is on no net."""
        size, landing = self.stack.problem.bond.size[0], self.stack.bonding.landings[tier]
        master = Master(
            pad_masters(self.stack.bonding.landings)[tier],
            "COVER_BUMP",
            size,
            size,
            "X Y",
            None,
            (MasterPin(HBT_PIN, size / 2, size / 2, "INOUT", "SIGNAL"),),
        )
        names, corners = [f"{self.hbt_prefix}{net}" for net in nets.tolist()], centres - size // 2
        ports = [
            Port(name, net, direction, "SIGNAL", (landing.port(x, y),))
            for name, net, direction, (x, y) in zip(names, nets.tolist(), directions, centres.tolist(), strict=True)
        ]
        return replace(
            with_fixed(die, master, names, corners, np.zeros(len(nets), np.int8), {}), ports=die.ports + ports
        )

    def _with_rows(self, die: Layout, tier: int, gaps: Ints, own: Ints) -> Layout:
        """`own` are the cells with which the die starts."""
        plan, circuit, count = self.stack.plans[tier], self.stack.circuit, len(die.instances.names)
        is_macro = die.having([not master.in_rows and master.name not in HBT_MASTERS for master in die.masters])
        stayed = {circuit.layout.instances.names[k] for k in np.flatnonzero(circuit.layout.instances.status == FIXED)}
        macros = [k for k in np.flatnonzero(is_macro).tolist() if die.instances.names[k] not in stayed]
        problem, cells = self.stack.problem, plan.tap_cells
        halo = problem.halos[own[macros]] if macros else problem.halo
        rows, taps = row_tools.around_macros(plan.rows, plan.taps, die.boxes()[macros], halo, gaps, cells, plan.site)
        taps = taps.take(row_tools.holds(row_tools.cut(rows, plan.obstacles, plan.site), taps.spans))
        blocks = die.boxes()[die.having([master.type.startswith("BLOCK") for master in die.masters])]
        floorplan = _with_footholds(plan, rows, row_tools.footholds(rows, blocks, problem.cores[tier], plan.site))
        die = replace(die, floorplan=replace(floorplan, rows=floorplan.rows + _rows_of_other_sites(die, rows, plan)))
        # The endcap at a row's right end faces the other way.
        at_end = taps.is_endcap & ~row_tools.holds(rows, taps.spans + np.array([0, 1, 0, 0]))
        groups = [(cells.endcap, taps.is_endcap, at_end)]
        if cells.right_endcap:
            left, right = (np.full(len(at_end), mirrored) for mirrored in cells.mirrored)
            groups = [(cells.endcap, taps.is_endcap & ~at_end, left), (cells.right_endcap, at_end, right)]
        for master, chosen, mirrored in (*groups, (cells.tap, ~taps.is_endcap, at_end)):
            if master is not None:
                spans, first = taps.spans[chosen], len(die.instances.names) - count
                names = [f"{self.tap_prefix}{TIER_NAMES[tier]}_{first + k}" for k in range(len(spans))]
                supplies = {term: np.full(len(spans), net) for term, net in self._supplies(master, tier).items()}
                orient = spans[:, 3] * MIRROR_Y + (mirrored[chosen] & ("Y" in master.symmetry)) * MIRROR_X
                die = with_fixed(die, master, names, spans[:, [0, 2]], orient, supplies)
        return die

    def _with_ring_fillers(self, die: Layout, tier: int) -> Layout:
        fillers = self.stack.plans[tier].ring_fillers
        for master in dict.fromkeys(each.master for each in fillers):
            own = [number for number, each in enumerate(fillers) if each.master == master]
            places = np.array([fillers[number][1:] for number in own])
            supplies = {term: np.full(len(own), net) for term, net in self._supplies(master, tier).items()}
            die = with_fixed(
                die, master, [f"{self.ring_prefix}{k}" for k in own], places[:, :2], places[:, 2], supplies
            )
        return die

    def _supplies(self, tap: Master, tier: int) -> dict[int, int]:
        """For each supply pin of a tap: the net that most such pins in the die's rows are on, or that so named.

        For a filler of a pad ring, the pads count in place of the rows.
        """
        layout, nets = self.stack.circuit.layout, {}
        names = np.array([term.name for master in self.stack.circuit.masters[tier] for term in master.terms], str)
        is_alike = layout.having([master.in_rows if tap.in_rows else master.is_pad for master in layout.masters])
        here = is_alike[layout.pins.instance] & (self.stack.circuit.pinned_tier[layout.pins.instance] != 1 - tier)
        for index, term in enumerate(tap.terms):
            pins = self.is_supply[layout.pins.net] & (names == term.name)[self.pin_term]
            alike = layout.pins.net[pins & here if (pins & here).any() else pins]
            named = [net for net in np.flatnonzero(self.is_supply).tolist() if layout.nets.names[net] == term.name]
            if len(alike) or named:
                nets[index] = int(np.bincount(alike).argmax()) if len(alike) else named[0]
        return nets

    def _kept_nets(self, tier: int) -> Bools:
        """Nets that a die has even with no pin there: the supplies, and on the bottom die those with no pin at all."""
        kept = self.is_supply.copy()
        if tier == TOP:
            kept &= ~ring_only_nets(self.stack.circuit.layout)
        kept[self.signals[self.stack.problem.netlist.degree == 0]] = tier == BOTTOM
        return kept


def unused_prefix(prefix: str, names: str) -> str:
    while re.search(rf"\n{prefix}(top_|bottom_)?\d+\b", names):
        prefix = f"or3d_{prefix}"
    return prefix


def with_fixed(die: Layout, master: Master, names: list[str], xy: Ints, orient: Ints, nets: dict[int, Ints]) -> Layout:
    """The die with more instances of one master. `nets` gives, by term, the net of each."""
    count, first = len(names), len(die.instances.names)
    more = np.full(count, len(die.masters)), xy, orient, np.full(count, FIXED), np.zeros(count, bool)
    columns = (np.concatenate([old, new.astype(old.dtype)]) for old, new in zip(die.instances[1:], more, strict=True))
    pins = [die.pins, *(Pins(net, first + np.arange(count), np.full(count, term)) for term, net in nets.items())]
    return replace(
        die,
        masters=[*die.masters, master],
        instances=Instances(die.instances.names + names, *columns),
        pins=Pins(*(np.concatenate(column, dtype=np.int32) for column in zip(*pins, strict=True))),
    )


def _with_own_nets(die: Layout, kept: Bools) -> Layout:
    """The die with only the nets that reach it and those in `kept`, and only the masters that it uses."""
    port_nets = [port.net for port in die.ports]
    kept[die.pins.net] = kept[port_nets] = True
    number, (used, master) = renumbered(kept), np.unique(die.instances.master, return_inverse=True)
    nets = die.nets.take(np.flatnonzero(kept))
    return replace(
        die,
        masters=[die.masters[index] for index in used],
        instances=die.instances._replace(master=master),
        nets=nets,
        pins=die.pins._replace(net=number[die.pins.net]),
        ports=[
            Port(port.name, net, *port[2:]) for port, net in zip(die.ports, number[port_nets].tolist(), strict=True)
        ],
        supply_rules=[rule for rule in die.supply_rules if rule.net in nets.names],
    )


def _with_footholds(plan: DiePlan, rows: Ints, footholds: Ints) -> Floorplan:
    """The die's floorplan with both kinds of row. Obstructions keep rails, which nothing would feed, off footholds."""
    if len(footholds):
        rows = np.vstack([footholds, rows])
        rows = rows[np.lexsort((rows[:, 0], rows[:, 2]))]
    no_rails = [
        Shape(layer.name, (x0, y - width, x1, y + plan.site.height + width))
        for x0, x1, y, _ in footholds.tolist()
        for layer, width in plan.power.rails
    ]
    return replace(
        plan.floorplan,
        rows=[Row(plan.site.name, x0, x1, y, bool(flipped)) for x0, x1, y, flipped in rows.tolist()],
        obstructions=plan.floorplan.obstructions + no_rails,
    )


def _rows_of_other_sites(die: Layout, rows: Ints, plan: DiePlan) -> list[Row]:
    """OpenROAD wants a row of a cell's own site under it, so multi-row cells get tall rows over the single ones."""
    base, extra = plan.site, []
    levels = np.unique(rows[:, 2])
    for name in sorted({master.site for master in die.masters if master.in_rows and master.site} - {base.name}):
        site = plan.library.sites.get(name)
        standing = die.instances.xy[die.having([master.site == name for master in die.masters]), 1]
        if site is None or not len(standing):
            continue
        count, upright = max(site.height // base.height, 1), rows[rows[:, 3] == 0, 2].min(initial=levels[-1])
        for y in np.union1d(levels[(levels - upright) % site.height == 0], standing).tolist():
            spans = row_tools.stacked(rows, y, count, base).tolist()
            extra += [Row(name, x0, x1, y, bool(flipped)) for x0, x1, _, flipped in spans if x1 - x0 >= site.width]
    return extra
