"""A placed circuit and the dies under it, as plain values. The dies stay as they are while the circuit is repaired."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from or3d.design.fold import rows as row_tools
from or3d.design.fold.assemble import Assembler
from or3d.design.fold.circuit import Circuit, with_supplies_marked
from or3d.design.fold.fixed import closed_to_cells
from or3d.design.fold.folded import DiePlan, FoldedDesign
from or3d.design.fold.layout import FIXED, HBT_MASTERS, Instances, Layout, Library, Master, RoutingLayers, Site
from or3d.design.fold.metal.bonding import Bonding
from or3d.design.fold.metal.landing import BondLayers, Landing
from or3d.design.fold.metal.power import PowerGrid, supply_net
from or3d.design.fold.outline import frame_of, row_site
from or3d.design.fold.padding import paddings
from or3d.design.fold.rows import TapCells, Taps
from or3d.design.fold.supplies import rail_signs
from or3d.design.fold.unlike.joined import ON_TOP, TOP_SUFFIX, marked, on_dies, tiers_of, unmarked, with_own_power
from or3d.design.fold.way_in import pads
from or3d.finish.circuit.ties import with_supplies
from or3d.formats.platform import Platform
from or3d.model.arrays import Box, Ints
from or3d.model.netlist import BOTTOM, FREE, TOP, Netlist
from or3d.model.placement import Placement, with_macro_keep_outs
from or3d.model.problem import Die, Problem
from or3d.model.rows import table
from or3d.signoff.verify import reference as references
from or3d.signoff.verify.reference import Reference

PLACES = "places.npz"


@dataclass(frozen=True, eq=False)
class EmptyDies:
    """What no repair changes."""

    plans: tuple[DiePlan, DiePlan]
    bonding: Bonding
    core: Box
    density: float
    padding: int  # the user's, in sites
    #: By tier and master: the space that placing kept free for the LEF's edge rules.
    least_padding: Sequence[Mapping[str, int]]
    new_tier: int  # the die on which a repair must put its new cells, or FREE
    closed_to_placer: list[Ints]  # by tier, the boxes of soft and partial blockages; buffers may stand there
    tiers: tuple[int, ...] = (TOP, BOTTOM)  # the 2D design has the bottom die alone
    has_joined_library: bool = False  # whether the circuit is of the joined library, in which a master says its die
    has_top_power: bool = False  # whether the top die has a power net of its own
    top_core: Box | None = None  # of a smaller top die

    def with_circuit(
        self, layout: Layout, pinned_tier: Ints, twins: tuple[list[Master], list[Master]] | None = None
    ) -> FoldedDesign:
        """A cell of the joined library is pinned to its die, unless its `twins` are given. Those are by tier."""
        masters = twins or (
            [*map(unmarked, layout.masters)] if self.has_joined_library else layout.masters,
            layout.masters,
        )
        padding, rails = [], []
        for own, plan, least in zip(masters, self.plans, self.least_padding, strict=True):
            lengths = paddings(own, plan.library, plan.site, self.padding)
            padding.append([max(lengths.get(each.name, 0), least.get(each.name, 0)) for each in own])
            rails.append(rail_signs(own, plan.library, plan.site))
        circuit = Circuit(layout, masters, pinned_tier, False, np.array(padding), np.array(rails, np.int8))
        held = replace(circuit, pinned_tier=tiers_of(layout)) if self.has_joined_library and not twins else circuit
        fixed, (x0, y0, x1, y1), dies = layout.instances.status == FIXED, self.core, []
        boxes = layout.boxes()
        # Pads lie outside the core.
        room = (x1 - x0) * (y1 - y0) + int(np.prod(np.diff(boxes[fixed].reshape(-1, 2, 2), axis=1), 2).sum())
        for tier, plan in enumerate(self.plans):
            site, widths = plan.site, np.array(padding[tier])[layout.instances.master]
            padded = fixed & (pinned_tier == tier) & (widths > 0)
            rows = row_tools.cut(plan.rows, row_tools.widened(boxes[padded], widths[padded]), site)
            dies.append(Die(rows, site.height, site.width, room, table(plan.floorplan.blockages)))
        problem = Problem(
            name=layout.name,
            netlist=held.netlist(),
            dies=(dies[TOP], dies[BOTTOM]),
            outline=self.plans[BOTTOM].floorplan.outline,
            core=self.core,
            bond=self.bonding.bond,
            density=self.density,
            units_per_micron=self.plans[BOTTOM].library.units_per_micron,
            top_core=self.top_core,
        )
        return FoldedDesign(circuit, self.plans, problem, self.bonding, 1.0)


@dataclass(frozen=True, eq=False)
class Chip:
    """A circuit, its dies and its placement. The circuit includes the taps, which are fixed like the macros."""

    empty_dies: EmptyDies
    folded: FoldedDesign
    placement: Placement

    @property
    def problem(self) -> Problem:
        return self.folded.problem

    @property
    def netlist(self) -> Netlist:
        return self.folded.problem.netlist

    @property
    def pinned_tier(self) -> Ints:
        """(instances,)"""
        return self.folded.circuit.pinned_tier

    @cached_property
    def layout(self) -> Layout:
        """The circuit, with every cell where the placement has it, whatever its die."""
        circuit, count = self.folded.circuit.layout, len(self.pinned_tier)
        xy = np.rint(self.placement.xy).astype(np.int64) + self.placement.inset(self.netlist)
        instances = circuit.instances._replace(xy=xy[:count], orient=self.placement.orient[:count])
        return replace(circuit, instances=instances)

    def with_layout(self, layout: Layout) -> "Chip":
        """The same cells and nets at the same places, but with other masters, marks or supply connections."""
        return replace(self, folded=self.empty_dies.with_circuit(layout, self.pinned_tier))

    def tidied(self) -> "Chip":
        """With every supply pin connected, and with only the masters that it uses."""
        return self.with_layout(with_supplies(self.layout.with_instances(np.ones(len(self.pinned_tier), bool))))

    def dies(self) -> dict[int, Layout]:
        """By tier."""
        dies = dict(enumerate(Assembler(self.folded).dies(self.placement)))
        if self.empty_dies.has_top_power:
            dies[TOP] = with_own_power(dies[TOP], supply_net(self.layout, "POWER"), self.top_power)
        return {tier: die for tier, die in dies.items() if tier in self.empty_dies.tiers}

    @cached_property
    def top_power(self) -> str:
        """The name of the top die's power net, if it has one of its own."""
        name, taken = supply_net(self.layout, "POWER"), {*self.layout.nets.names, *self.netlist.cell_names}
        while (name := name + TOP_SUFFIX) in taken:
            pass
        return name


def placed_at(folded: FoldedDesign, tier: Ints, hbts: Mapping[str, Sequence[float]]) -> Placement:
    """With each instance where the circuit's layout has it. `hbts` is by the net's name."""
    instances, netlist = folded.circuit.layout.instances, folded.problem.netlist
    xy, orient, tiers = (
        netlist.fixed_xy.copy(),
        np.zeros(netlist.cells, np.int8),
        np.full(netlist.cells, BOTTOM, np.int8),
    )
    xy[: len(tier)], orient[: len(tier)], tiers[: len(tier)] = instances.xy, instances.orient, tier
    tiers = np.where(netlist.pinned_tier == FREE, tiers, netlist.pinned_tier)
    hbt_xy = np.zeros((netlist.nets, 2))
    if hbts:
        hbt_xy[:] = [hbts.get(name, (0, 0)) for name in netlist.net_names]
    placement = Placement(tiers, xy, orient, hbt_xy)
    return replace(placement, xy=xy - placement.inset(netlist))


def save_chip(chip: Chip, folder: Path) -> None:
    references.save(chip.folded, chip.folded.hbt_lef, folder / references.FILE)
    placement = chip.placement
    np.savez(folder / PLACES, tier=placement.tier, xy=placement.xy, orient=placement.orient, hbt_xy=placement.hbt_xy)


def load_chip(placed: Chip, folder: Path) -> Chip:
    """What `save_chip` has written of a chip that was made from the `placed` one."""
    circuit = references.load(folder / references.FILE).circuit
    saved = {name: getattr(circuit.layout, name) for name in ("masters", "instances", "nets", "pins", "ports")}
    folded = placed.empty_dies.with_circuit(replace(placed.layout, **saved), circuit.pinned_tier)
    with np.load(folder / PLACES) as arrays:
        return Chip(placed.empty_dies, folded, Placement(**arrays))


def stack_of(
    reference: Reference,
    dies: Sequence[Layout],
    libraries: Sequence[Library],
    platform: Platform,
    density: float,
    padding: int,
    new_tier: int,
) -> Chip:
    """From the dies of a placed result, which `verify` has held against the `reference`. Both lists are by tier."""
    layout, tier, pinned = _joined(reference, dies, libraries if platform.has_unlike_dies else None)
    sites = [library.sites[name] for library, name in zip(libraries, reference.sites, strict=True)]
    top, bottom = (
        Landing(BondLayers.between(own, own.layers[name].level, own.pad_level), box[2:], reference.problem.bond.escape)
        for own, (name, box) in zip(libraries, reference.landings, strict=True)
    )
    plans = _plan(dies[TOP], libraries[TOP], sites[TOP]), _plan(dies[BOTTOM], libraries[BOTTOM], sites[BOTTOM])
    bonding = Bonding(
        reference.problem.bond, (top, bottom), (reference.tracks[TOP], reference.tracks[BOTTOM]), reference.supply_sites
    )
    kept = reference.circuit.padding
    least = [
        {} if kept is None else {master.name: int(each) for master, each in zip(masters, kept[own], strict=True)}
        for own, masters in enumerate(reference.circuit.masters)
    ]
    core = reference.problem.core
    closed = [
        closed_to_cells(own or die.floorplan.soft_blockages, core, site)
        for own, die, site in zip(reference.soft_blockages, dies, sites, strict=True)
    ]
    empty_dies = replace(
        EmptyDies(plans, bonding, core, density, padding, least, new_tier, closed),
        has_joined_library=platform.has_unlike_dies,
        has_top_power=platform.bond.level_shift is not None,
        top_core=reference.problem.top_core,
    )
    below, folded = dies[BOTTOM], empty_dies.with_circuit(layout, pinned)
    bumps = {below.instances.names[k] for k in np.flatnonzero(below.is_bump())}
    hbts = {below.nets.names[port.net]: port.centre for port in below.ports if port.name in bumps}
    placement = placed_at(folded, tier, hbts)
    # The reference's cells come first, so its macros have the same numbers here.
    known = replace(folded.problem, dies=reference.problem.dies)
    bond = replace(with_macro_keep_outs(known, placement).bond, max_hbts=None)  # a clock tree takes what it needs
    empty_dies = replace(empty_dies, bonding=bonding._replace(bond=bond))
    return Chip(empty_dies, empty_dies.with_circuit(layout, pinned), placement)


def flat_of(layout: Layout, library: Library, platform: Platform, stack: EmptyDies) -> Chip:
    """A placed 2D design, without its fillers and its own supply pins, under the rules of a `stack`."""
    layout = with_supplies_marked(pads.with_bond_pads_off_nets(pads.with_ports_on_pads(layout, library)))
    kept = ~layout.having([master.is_filler or master.type.startswith("COVER") for master in layout.masters])
    layout = pads.with_ring_supplies(layout.with_instances(kept | layout.wired() | pads.is_bond_pad(layout)))
    unrouted = pads.unrouted_nets(layout, library, library.layers[platform.routing.max_layer].level)
    routing = RoutingLayers.of(platform.routing, library, platform.routing.max_layer)
    ports = [port for port in layout.ports if not port.is_supply]
    layout = replace(layout, floorplan=replace(layout.floorplan, routing=routing), ports=ports, unrouted=unrouted)
    status = np.where(layout.having([each.in_rows for each in layout.masters]), layout.instances.status, FIXED)
    layout = replace(layout, instances=layout.instances._replace(status=status.astype(np.int8)))
    site = row_site(layout.floorplan, library)
    plan, tier = _plan(layout, library, site), np.full(len(status), BOTTOM, np.int8)
    bonding = stack.bonding._replace(
        bond=replace(stack.bonding.bond, keep_outs=(), is_array=False, area=None), supply_sites=[]
    )
    core = frame_of(layout.floorplan, site).core
    empty_dies = replace(stack, plans=(plan, plan), bonding=bonding, core=core, new_tier=BOTTOM, tiers=(BOTTOM,))
    empty_dies = replace(empty_dies, has_joined_library=False, has_top_power=False, top_core=None)
    folded = empty_dies.with_circuit(layout, tier)
    return Chip(empty_dies, folded, placed_at(folded, tier, {}))


def _plan(die: Layout, library: Library, site: Site) -> DiePlan:
    rows = row_tools.joined(table([row[1:] for row in die.floorplan.rows if row.site == site.name]))
    taps = Taps(table([]), np.zeros(0, bool))
    return DiePlan(library, site, replace(die.floorplan, rows=[]), rows, table([]), TapCells(), taps, PowerGrid())


def _joined(
    reference: Reference, dies: Sequence[Layout], libraries: Sequence[Library] | None
) -> tuple[Layout, Ints, Ints]:
    """The reference's circuit where the dies have it, and then their taps. Also the tiers and the pinned tiers.

    With each die's own library, the circuit is of the joined one.
    """
    layout = reference.circuit.layout
    if libraries:
        on_top = set(dies[TOP].instances.names)
        placed = np.array([TOP if name in on_top else BOTTOM for name in layout.instances.names])
        layout, top = on_dies(layout, reference.circuit.masters, placed, libraries), dies[TOP]
        own_masters = [each if each.name in HBT_MASTERS else marked(each) for each in top.masters]
        ascending = frozenset((ON_TOP + cell, bus) for cell, bus in top.ascending)
        dies = [replace(top, masters=own_masters, ascending=ascending), dies[BOTTOM]]
    masters = list(layout.masters)
    number = {name: k for k, name in enumerate(layout.instances.names)}
    known, by_name = len(number), {master.name: k for k, master in enumerate(masters)}
    parts = []
    for tier, die in enumerate(dies):
        own = die.instances.take(np.flatnonzero(~die.is_bump()))
        masters += [each for each in die.masters if each.name not in by_name and each.name not in HBT_MASTERS]
        by_name = {master.name: k for k, master in enumerate(masters)}
        master = np.array([by_name.get(each.name, -1) for each in die.masters], np.int32)[own.master]
        index = np.array([number.setdefault(name, len(number)) for name in own.names], np.int64)
        parts.append((index, np.full(len(index), tier, np.int8), master, *own[2:]))
    index, *columns = (np.concatenate(column) for column in zip(*parts, strict=True))
    tiers, *rest = (column[np.argsort(index)] for column in columns)
    instances = Instances(list(number), *rest)
    pinned = np.where(instances.status == FIXED, tiers, np.append(reference.circuit.pinned_tier, tiers[known:]))
    below = dies[BOTTOM]
    joined = replace(
        layout,
        floorplan=below.floorplan,
        masters=masters,
        instances=instances,
        supply_rules=below.supply_rules,
        msb_first=below.msb_first,
        hierarchy=below.hierarchy,
        unrouted=below.unrouted,
        ascending=dies[TOP].ascending | below.ascending,
    )
    return joined, tiers, pinned.astype(np.int8)
