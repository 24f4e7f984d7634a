"""Fold a 2D design into the Problem of two dies."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from or3d.design.fold import fixed, outline, supplies, taps
from or3d.design.fold import rows as row_tools
from or3d.design.fold.capacity import Capacity, with_tracks
from or3d.design.fold.circuit import (
    Circuit,
    on_rows,
    two_dies,
    with_pins,
    with_supplies_marked,
    without_physical_cells,
)
from or3d.design.fold.layout import FIXED, Floorplan, Layer, Layout, Library, Master, Port, RoutingLayers, Shape, Site
from or3d.design.fold.metal.array import below_pads
from or3d.design.fold.metal.bonding import Bonding, BondSide, make_bonding, on_array
from or3d.design.fold.metal.landing import bond_layers, bump_lef
from or3d.design.fold.metal.macro_pins import pin_lattices
from or3d.design.fold.metal.pads import asked_bond, bond_warnings
from or3d.design.fold.metal.power import PowerGrid, power_grid
from or3d.design.fold.outline import Frame
from or3d.design.fold.padding import paddings
from or3d.design.fold.ports import PinLayers, PortLimits, place_ports
from or3d.design.fold.rows import TapCells, Taps
from or3d.design.fold.technology import die_platform
from or3d.design.fold.unlike.counterparts import counterparts
from or3d.design.fold.unlike.grids import meeting
from or3d.design.fold.unlike.libraries import check_ring, check_voltages, described, on_own_voltage
from or3d.design.fold.way_in import pads, top_die
from or3d.design.fold.way_in.ring import FoldedRing, Ring, RingFiller
from or3d.errors import InputError, some
from or3d.formats.platform import Platform
from or3d.model.arrays import Box, Ints
from or3d.model.netlist import BOTTOM, FREE, STANDARD, TIER_NAMES, TOP, memory_on_logic
from or3d.model.problem import Die, Problem
from or3d.model.rows import table, with_headroom
from or3d.model.stage.journal import Journal
from or3d.settings import Settings

#: An outline that cannot hold the standard cells or the IO pins grows by this much area at a time...
_GROWTH = 1.05
#: ...and by twice as many steps after every so many, so that even a core of one site soon gets there.
_STEPS = 8
#: With `--utilization auto`, the target density is this many times the mean.
_SPREAD = 1.1
#: In a small core, a channel that is derived takes no more than this share of the shorter side.
_MOST_CHANNEL = 0.25


@dataclass(frozen=True, eq=False)
class DiePlan:
    """One die before any cell is placed."""

    library: Library
    site: Site
    floorplan: Floorplan  # without its rows
    rows: Ints
    obstacles: Ints  # boxes of blockages and fixed cells
    tap_cells: TapCells
    taps: Taps
    power: PowerGrid
    ring_fillers: tuple[RingFiller, ...] = ()


@dataclass(frozen=True, eq=False)
class FoldedDesign:
    circuit: Circuit
    plans: tuple[DiePlan, DiePlan]
    problem: Problem
    bonding: Bonding
    growth: float  # of the core's area, over half the 2D core's
    warnings: tuple[str, ...] = ()  # those that depend on the outline, and so hold only if this fold is kept
    fill: float = 0.0  # the share of their room that the standard cells take

    @property
    def hbt_lef(self) -> str:
        bond = self.problem.bond
        return bump_lef(self.bonding.landings, bond.size[0], [plan.library for plan in self.plans], bond.is_array)


class Folding:
    """The choices that do not depend on the outline are made once, and `fold` makes the rest."""

    def __init__(
        self,
        layout: Layout,
        library: Library,
        libraries: list[Library],
        platform: Platform,
        settings: Settings,
        journal: Journal,
    ) -> None:
        self.libraries, self.platform, self.settings, self.journal = libraries, platform, settings, journal
        self.flat, self.flat_site = layout.floorplan, outline.row_site(layout.floorplan, library)
        self.flat_frame = outline.frame_of(self.flat, self.flat_site)
        self.units, self.grid = library.units, int(np.lcm.reduce([each.grid for each in libraries]))
        for own, side in zip(libraries, TIER_NAMES, strict=True):
            if own.units_per_micron != library.units_per_micron:
                raise InputError(f"the {side} die's technology has no DATABASE MICRONS: give it in its LEF file")
        if platform.top_area and settings.finds_area:
            raise InputError("--utilization auto finds the outline, and so cannot keep a --top-area: give one of them")
        fixed.require_placed_pads(layout)
        given, layout = layout, with_supplies_marked(pads.with_bond_pads_off_nets(layout))
        survey = taps.survey(layout, self.flat_site)
        self.platform = platform = taps.with_taps_of(platform, survey.cells, library, self.flat_site)
        #: By tier, with each die's own layers.
        self.platforms = [die_platform(platform, tier, libraries[tier], journal) for tier in (TOP, BOTTOM)]
        layout = without_physical_cells(layout, survey.members, pads.is_bond_pad(layout), journal)
        layout, self.ring = pads.with_ring_supplies(layout), None
        if pads.is_io_pad(layout).any():
            check_ring(platform)
            if settings.finds_area:
                raise InputError("--utilization auto cannot size a pad ring: leave it out, or give --die-area")
            if not settings.keep_outline:
                self.ring = Ring(layout, self.flat_frame, library, self.flat_site)
                layout = self.ring.layout
            pads.require_joined_bond_pads(given, library)
        if not layout.instances.names:
            raise InputError(f"design {layout.name} has no instances, so there is nothing to place")
        source, *own_cells = described(platform, settings.lib, library, libraries)
        #: By tier.
        self.cells = own_cells
        if platform.has_unlike_dies:
            check_voltages(platform, own_cells, journal)
        found = [counterparts(layout, source, self.cells[k], platform.dies[k], k, journal) for k in (TOP, BOTTOM)]
        if platform.has_unlike_dies:
            found = on_own_voltage(found, own_cells)
        self.sites = [self._site(layout, found[tier], tier) for tier in (TOP, BOTTOM)]
        found = [on_rows(*each, journal) for each in zip(found, libraries, self.sites, strict=True)]
        self.circuit = two_dies(layout, found, self.sites, platform.rotate_macros, journal)
        if settings.pin_tiers is not None:
            self.circuit = with_pins(self.circuit, settings.pin_tiers)
        self.circuit = supplies.one_supply_a_die(self.circuit, library, journal)
        if settings.is_memory_on_logic:
            is_macro = layout.having([not (master.in_rows or master.is_pad) for master in layout.masters])
            tiers = memory_on_logic(layout.name, self.circuit.pinned_tier, is_macro)
            self.circuit = replace(self.circuit, pinned_tier=tiers)
        self.tap_cells = [
            taps.tap_cells(survey, self.platforms[k], k, libraries[k], self.sites[k], journal) for k in (TOP, BOTTOM)
        ]
        if settings.one_die:
            self._empty_top()
        self._add_cell_rules()
        self.bond_layers = [bond_layers(libraries[tier], self.platforms[tier], tier) for tier in (TOP, BOTTOM)]
        of_bond = Journal() if settings.one_die else journal
        self.bond = asked_bond(platform.bond, settings, self.bond_layers, self.units(1), self.grid, of_bond)
        self.power = [self._grid(tier) for tier in (TOP, BOTTOM)]
        if settings.keep_outline:
            if not self.flat.is_rectangle:
                raise InputError(f"the die of {layout.name} is not a rectangle, so --keep-outline cannot keep it")
            if any(die.platform for die in platform.dies) and any(
                each % self.grid for each in self.flat_frame.core[:2]
            ):
                raise InputError(
                    f"the core of {layout.name} does not start on both technologies' manufacturing grids, so "
                    "--keep-outline cannot keep it: use --die-area"
                )
            rows = [self._rows(self.flat_frame, tier) for tier in (TOP, BOTTOM)]
            self.circuit = fixed.honoured(self.circuit, rows, self.sites, self.flat_frame.outline, journal)
        else:
            reason = "one die is floorplanned as a stack is" if settings.one_die else "the outline changes"
            self.circuit = fixed.released(self.circuit, reason, journal)
        self.halo, self.own_halos = self._halo(), self._own_halos()

    def fold(self, grow: float, channels: bool = True, supply_pairs: int = 0) -> FoldedDesign:
        """`grow` scales the area of a folded core. It grows further if the standard cells or the IO pins need that.

        Without `channels`, no gap beside a macro is closed to cells. Sites are kept for `supply_pairs` of HBTs.
        """
        is_fixed, steps = self.settings.fixes_outline, 0
        while True:
            stack = self._stack(grow * _GROWTH**steps, supply_pairs)
            is_shared = self.platform.has_unlike_dies and not self.settings.pins_every_cell
            capacity = stack and Capacity(stack.problem, [plan.obstacles for plan in stack.plans], is_shared)
            if stack and capacity and (is_fixed or capacity.holds_cells(self._densest(stack.problem))):
                break
            if is_fixed:
                raise InputError(f"the outline cannot hold {len(self.circuit.layout.ports):,} IO pins: enlarge it")
            steps += 1 + steps // _STEPS
        fill, warnings = capacity.needed_density(), []
        # The area was chosen for the wires, so the cells must spread over all of it.
        target = min(_SPREAD * fill, 1.0) if self.settings.finds_area and fill else stack.problem.density
        problem = capacity.limited(target)
        if problem.density > stack.problem.density and not self.settings.finds_area:
            warnings.append(
                f"the cells fill {min(fill, 1):.0%} of their room, so the target density is "
                f"raised from {stack.problem.density:g} to {problem.density:.3f}"
            )
        if not self.settings.one_die:
            warnings += bond_warnings(stack.bonding, self.power[BOTTOM], self.units(1))
            warnings += self._way_in_warnings(stack)
        problem = problem if channels else replace(problem, channel=0)
        return replace(stack, problem=problem, warnings=tuple(warnings), fill=fill)

    def _way_in_warnings(self, stack: FoldedDesign) -> Iterator[str]:
        """Warn of what `finish` will refuse. With a pad array, metal that is too high is refused here."""
        layout, top = stack.circuit.layout, stack.problem.outlines[TOP]
        if buried := top_die.pads_under(layout, top):
            yield f"the top die covers the IO pads ({some(buried)}): give --top-area, or leave out --keep-outline"
        library = self.libraries[BOTTOM]
        if unfed := pads.unfed_supplies(layout, library):
            yield f"the pad ring has no supply pad for {some(unfed)}. `or3d finish` will refuse that"
        elif self.ring and not pads.supply_feeds(layout, library):
            yield "the pad ring has no supply pads, so the supplies' ports will be on the stripes, and need a way out"
        is_faced = (layout.instances.status != FIXED) | top_die.overlaps(top, layout.boxes())
        for tier in (TOP, BOTTOM):
            own = replace(layout, masters=stack.circuit.masters[tier])
            here, pad = is_faced & (stack.circuit.pinned_tier != 1 - tier), self.bond_layers[tier].pad
            if fault := top_die.face_fault(own, here, self.libraries[tier], pad, self.bond.is_array):
                if self.bond.is_array:
                    raise InputError(fault)
                yield f"{fault}. `or3d finish` will refuse that"
                break

    def _grid(self, tier: int) -> PowerGrid:
        whole, pad = (
            power_grid(self.platforms[tier], tier, self.libraries[tier], self.journal),
            self.bond_layers[tier].pad,
        )
        if (grid := below_pads(whole, self.bond, pad)) != whole:
            if not grid.stripes:
                raise InputError(
                    f"platform {self.platform.name} has power stripes only on {pad.name}, which a pad array needs for "
                    "itself: give a [power] table with stripes on a lower layer"
                )
            self.journal.info(f"the {TIER_NAMES[tier]} die has no stripes on {pad.name}, which the pad array needs")
        return grid

    def _empty_top(self) -> None:
        """Every cell is pinned to the bottom die, and the top die does without taps."""
        if (self.circuit.pinned_tier == TOP).any():
            raise InputError(f"the cells of {self.circuit.layout.name} have two supplies, so one die cannot hold them")
        self.circuit = replace(self.circuit, pinned_tier=np.full_like(self.circuit.pinned_tier, BOTTOM))
        self.tap_cells[TOP] = TapCells()

    def _densest(self, problem: Problem) -> float:
        """The density past which a folded outline grows.

        With memory on logic or with two technologies, one die can have most of the cells' area. The outline then grows
        until those cells lie no closer than was asked, or than they did in 2D.
        """
        if not (self.settings.is_memory_on_logic or any(die.platform for die in self.platform.dies)):
            return 1.0
        layout = self.circuit.layout
        sizes = np.array([master.width * master.height for master in layout.masters])[layout.instances.master]
        (x0, y0, x1, y1), area = self.flat_frame.core, np.pad(sizes, (0, len(layout.ports)))
        area = area if self.platform.has_unlike_dies else problem.netlist.area[BOTTOM]
        cells = area[problem.netlist.kind == STANDARD].sum()
        room = (x1 - x0) * (y1 - y0) - (area.sum() - cells)
        return min(max(problem.density, float(cells / max(room, 1))), 1.0)

    def _site(self, layout: Layout, found: list[Master | None], tier: int) -> Site:
        die, library = self.platforms[tier].dies[tier], self.libraries[tier]
        if die.site and die.site not in library.sites:
            raise InputError(f"the {TIER_NAMES[tier]} die has no site {die.site}, only {', '.join(library.sites)}")
        if die.site or not (die.is_own or die.has_map):
            return library.sites[die.site or self.flat_site.name]
        counts = np.bincount(layout.instances.master).tolist()
        return outline.commonest_site({m: n for m, n in zip(found, counts, strict=True) if m}, library)

    def _add_cell_rules(self) -> None:
        """The padding of cells and taps, and the rails of cells."""
        padding, rail = [], []
        for tier, masters in enumerate(self.circuit.masters):
            library, site, cells = self.libraries[tier], self.sites[tier], self.tap_cells[tier]
            lengths = paddings([*masters, *cells.masters], library, site, self.settings.cell_padding)
            self.tap_cells[tier] = cells._replace(
                padding=max((lengths.get(master.name, 0) for master in cells.masters), default=0),
                column=cells.column if self.settings.keep_outline else None,
            )
            padding.append([lengths.get(master.name, 0) for master in masters])
            rail.append(supplies.rail_signs(masters, library, site))
        self.circuit = replace(self.circuit, padding=np.array(padding, np.int64), rail=np.array(rail, np.int8))

    def _cap_width(self) -> int:
        """Of the endcaps of the rows that a macro cuts."""
        return max(
            max(cells.beside_macros.cap_widths(site)) + cells.padding if cells.beside_macros.endcap else 0
            for cells, site in zip(self.tap_cells, self.sites, strict=True)
        )

    def _own_halos(self) -> dict[int, int]:
        """By instance. That of a movable macro is wider by the endcaps, which stand within it."""
        layout, caps = self.circuit.layout, self._cap_width()
        return {
            cell: layout.halos[name] + (0 if layout.instances.status[cell] == FIXED else caps)
            for cell, name in enumerate(layout.instances.names if layout.halos else ())
            if layout.halos.get(name, 0) > 0
        }

    def _halo(self) -> int:
        """It holds the endcaps, unless the user wants it narrower."""
        caps = self._cap_width()
        if self.settings.macro_halo is None:
            return max(self.units(self.platform.macro_halo), caps)
        halo = self.units(self.settings.macro_halo)
        if halo < caps and not all(master.in_rows or master.is_pad for master in self.circuit.layout.masters):
            self.journal.warn(
                f"rows get no endcaps or taps beside macros: those need a halo of {caps / self.units(1):g} µm"
            )
        return halo

    def _channel(self, core: Box) -> int:
        if self.platform.macro_channel is not None:
            return self.units(self.platform.macro_channel)
        needed = max(grid.channel for grid in self.power)
        return min(needed, int(_MOST_CHANNEL * min(core[2] - core[0], core[3] - core[1])))

    def _box(self, microns: tuple[float, float, float, float]) -> Box:
        x0, y0, x1, y1 = map(self.units, microns)
        return x0, y0, x1, y1

    def _folded_ring(self, grow: float) -> FoldedRing:
        """The bottom die's frame and the circuit in it, be there a ring or not."""
        layout, ring = self.circuit.layout, self.ring
        if ring and self.settings.die_area:
            return ring.folded(layout, *ring.within(self._box(self.settings.die_area)))
        frame = self._frame(grow)
        if not ring:
            return FoldedRing(frame, layout, [], 0)
        if self.settings.fixes_outline:  # that of the input, for one die
            return ring.folded(layout, frame, np.zeros(2, np.int64))
        return ring.folded(layout, *ring.around(frame.core[2] - frame.core[0], frame.core[3] - frame.core[1]))

    def _top_frame(self, ring: FoldedRing) -> Frame:
        """Over a ring's core, the top die leaves two thirds of the space around it to the supplies' vias."""
        frame, margin = ring.frame, self.units(self.platform.core_margin)
        if area := self.platform.top_area:
            return top_die.given_top(frame, self._box(area), self.sites[TOP], margin, self.grid, self.units(1))
        if not self.ring or self.settings.one_die:
            return frame
        return top_die.over_core(frame, min(margin, ring.clearance // 3) // self.grid * self.grid)

    def _under(self, top: Frame, circuit: Circuit) -> Circuit:
        """Macros that a smaller top die cannot hold are pinned to the bottom die."""
        layout, room = replace(circuit.layout, masters=circuit.masters[TOP]), np.subtract(top.core[2:], top.core[:2])
        top_die.require_on_top(layout, circuit.pinned_tier == TOP, top.core)
        sizes = [np.array([master.width, master.height]) for master in layout.masters]
        may_turn = [circuit.rotate_macros and "R90" in master.symmetry for master in layout.masters]
        is_large = [
            bool((size > room).any() and not (turns and (size[::-1] <= room).all()))
            for size, turns in zip(sizes, may_turn, strict=True)
        ]
        stays = layout.having(is_large) & (circuit.pinned_tier == FREE)
        return replace(circuit, pinned_tier=np.where(stays, BOTTOM, circuit.pinned_tier).astype(np.int8))

    def _frame(self, grow: float) -> Frame:
        if self.settings.keep_outline:
            return self.flat_frame
        site = self.sites[BOTTOM]
        if self.settings.die_area is not None:
            return outline.given_frame(self.flat_frame, site, self.grid, self._box(self.settings.die_area))
        if self.settings.one_die and not self.settings.finds_area:
            if not self.platform.bottom.platform:
                return self.flat_frame
            # The cells of another technology take the same share of their die as the input's do.
            layout = self.circuit.layout
            ours, theirs = (
                np.array([each.width * each.height for each in masters], float)[layout.instances.master].sum()
                for masters in (self.circuit.masters[BOTTOM], layout.masters)
            )
            grow *= ours / theirs
        grow *= 2 if self.settings.one_die else 1
        if self.platform.top_area:  # the bottom die makes up for what the top die lacks
            top, flat = (
                np.prod(np.subtract(each[2:], each[:2]), dtype=float)
                for each in (self._box(self.platform.top_area), self.flat_frame.core)
            )
            grow *= max(2 - 2 * top / flat, 1)
        widths, heights = [0], [each.height for each in self.sites]
        padding = 0 if self.circuit.padding is None else int(self.circuit.padding.max())
        for masters, cells, own in zip(self.circuit.masters, self.tap_cells, self.sites, strict=True):
            beside = sum(cells.cap_widths(own)) + 2 * (padding + cells.padding)
            widths += [row_tools.whole_sites(master, own) + beside for master in masters if master.in_rows]
            heights += [master.height for master in masters if master.in_rows]
        return outline.folded_frame(self.flat_frame, site, self.grid, grow, (max(widths), max(heights)))

    def _rows(self, frame: Frame, tier: int) -> Ints:
        """Whole rows, but in a kept outline the input's own, unless they were cut for macros that are not there now."""
        site, layout = self.sites[tier], self.circuit.layout
        flat = row_tools.joined(table([row[1:] for row in self.flat.rows if row.site == self.flat_site.name]))
        is_macro = layout.having([not (master.in_rows or master.is_pad) for master in layout.masters])
        below = (layout.instances.status == FIXED) & (self.circuit.pinned_tier != TOP)
        stays = tier == BOTTOM and below[is_macro].any()
        if not (self.settings.keep_outline and site == self.flat_site and (stays or not is_macro.any())):
            return row_tools.full_rows(frame.core, site, bool(flat[0, 3]))
        if ((flat[:, [0, 2]] - frame.core[:2]) % (site.width, site.height)).any():
            raise InputError(
                f"the rows of {layout.name} are not on one grid of sites, so --keep-outline cannot keep them"
            )
        return flat

    def _plan(self, circuit: Circuit, frames: tuple[Frame, Frame], tier: int) -> DiePlan:
        """A smaller top die gets the part of the bottom die's rows and tracks that lies within it."""
        frame, own = frames[BOTTOM], frames[tier]
        library, site, keep = self.libraries[tier], self.sites[tier], self.settings.keep_outline
        if self.platform.dies[tier].tech_lef:
            tracks = outline.tracks_under(frame, site, library, self.platforms[tier])
        elif keep:
            tracks = self.flat.tracks
        else:
            tracks = outline.carried_tracks(self.flat, self.flat_frame, frame.outline, library)
        blockages = self.flat.blockages if keep else []
        no_fill = [shape for shape in self.flat.fill_keep_outs if keep and shape.layer in library.layers]
        obstructions = [shape for shape in self.flat.obstructions if keep and shape.layer in library.layers]
        obstructions = obstructions if tier == BOTTOM else no_fill
        if own != frame:
            blockages = [part for box in blockages for part in top_die.clipped(box, own.outline)]
            obstructions = no_fill = top_die.shapes_within(no_fill, own.outline)
        layout = replace(circuit.layout, masters=circuit.masters[tier])
        here = (layout.instances.status == FIXED) & (circuit.pinned_tier == tier)
        boxes, in_rows = layout.boxes(), layout.having([master.in_rows for master in layout.masters])
        macros = with_headroom(boxes[here & ~in_rows], frame.core[1], site.height)
        halos = table([boxes[k] + np.array([-1, -1, 1, 1]) * halo for k, halo in self.own_halos.items() if here[k]])
        cells = boxes[here & in_rows]  # one that is fixed within a halo needs its row
        empty = [not ((cells[:, :2] < halo[2:]) & (cells[:, 2:] > halo[:2])).all(axis=1).any() for halo in halos]
        closed = np.vstack([macros, halos[np.array(empty, bool)], top_die.beyond(own.core, frame.core)])
        rows = row_tools.cut(self._rows(frame, tier), closed, site)
        obstacles = np.vstack([table(blockages), boxes[here], halos])
        made = row_tools.make_taps(rows, self.tap_cells[tier], site)
        made = made.take(row_tools.holds(row_tools.cut(rows, obstacles, site), made.spans))
        soft = fixed.soft_blockages(self.circuit, tier) if keep else []
        if own != frame:
            soft = [each._replace(box=part) for each in soft for part in top_die.clipped(each.box, own.outline)]
        plan = Floorplan(own.outline, [], tracks, blockages, obstructions, soft_blockages=soft, fill_keep_outs=no_fill)
        power = self.power[tier].on_die([each.core for each in frames], tier, self.grid)
        return DiePlan(library, site, plan, rows, obstacles, self.tap_cells[tier], made, power)

    def _stack(self, grow: float, supply_pairs: int) -> FoldedDesign | None:
        """None if the IO pins do not fit. The dies' limits are still to be set."""
        ring, settings = self._folded_ring(grow), self.settings
        frame, layout, top = ring.frame, ring.layout, self._top_frame(ring)
        circuit, area = replace(self.circuit, layout=layout), None if top == frame else top.outline
        limits = PortLimits(top=area)
        if self.ring:
            boxes = layout.boxes()[pads.is_io_pad(layout)].tolist()
            limits = PortLimits(frozenset(self.ring.port_pads), area, [*map(tuple, boxes)])
        if self.ring and self.platform.top_area and not area:  # it is as large as the bottom die
            top_die.require_uncovered(layout, [], top.outline, self.units(1))
        if area:
            staying = [port for k, port in enumerate(layout.ports) if settings.keep_outline or k in limits.staying]
            top_die.require_uncovered(layout, staying, area, self.units(1))
            circuit = self._under(top, circuit)
        plans = self._plan(circuit, (top, frame), TOP), self._plan(circuit, (top, frame), BOTTOM)
        if self.platform.has_unlike_dies and not settings.one_die:
            grids, faces = [plan.power for plan in plans], [each.pad for each in self.bond_layers]
            met = meeting(grids, (top.core, frame.core), self.grid, faces, self.platform)
            plans = replace(plans[TOP], power=met[TOP]), replace(plans[BOTTOM], power=met[BOTTOM])
        below = replace(plans[BOTTOM], ring_fillers=tuple(ring.fillers))
        ports = place_ports(
            self._ports(layout.ports),
            self.flat_frame.outline,
            frame.outline,
            below.library,
            below.floorplan.tracks,
            PinLayers(self.platforms[BOTTOM].routing.io_layers, self._bond_level()),
            settings.keep_outline,
            limits,
        )
        if ports is None:
            return None
        layout = replace(layout, ports=ports)
        unrouted = pads.unrouted_nets(layout, below.library, self._highest_signal_layer(BOTTOM).level)
        circuit = replace(circuit, layout=replace(layout, unrouted=unrouted))
        io_pins = [shape for port in ports for shape in port.shapes]
        routed_pins = [shape for port in ports if layout.nets.names[port.net] not in unrouted for shape in port.shapes]
        metal = plans[TOP].floorplan.obstructions, [*below.floorplan.obstructions, *io_pins]
        sides = [
            BondSide(plan.library, layers, plan.floorplan.tracks, plan.power, own, core)
            for plan, layers, own, core in zip(plans, self.bond_layers, metal, (top.core, frame.core), strict=True)
        ]
        asked, origin = replace(self.bond, area=area), self.platform.bond.origin
        if asked.is_array:
            asked = on_array(asked, sides, top.outline, origin and [*map(self.units, origin)])
        bonding = make_bonding(asked, sides, frame, len(layout.nets.names), supply_pairs)
        if settings.one_die:  # no track is moved for a site, and no site is kept for a supply
            bond = replace(bonding.bond, keep_outs=(), cost=None, max_hbts=0)
            bonding = Bonding(bond, bonding.landings, (sides[TOP].tracks, sides[BOTTOM].tracks), [])
        if area:
            tracks = top_die.tracks_within(bonding.tracks[TOP], area, plans[TOP].library)
            bonding = bonding._replace(tracks=(tracks, bonding.tracks[BOTTOM]))
        plans = self._routable(plans[TOP], bonding, TOP, []), self._routable(below, bonding, BOTTOM, routed_pins)
        upper = self._die(plans[TOP], TOP, frame.core)
        upper = replace(upper, blockages=np.vstack([upper.blockages, top_die.beyond(top.core, frame.core)]))
        problem = Problem(
            name=layout.name,
            netlist=circuit.netlist(),
            dies=(upper, self._die(plans[BOTTOM], BOTTOM, frame.core)),
            outline=frame.outline,
            core=frame.core,
            bond=bonding.bond,
            density=self.platform.density if settings.density is None else settings.density,
            halo=self.halo,
            own_halos=self.own_halos,
            units_per_micron=self.units(1),
            channel=self._channel(frame.core),
            top_core=top.core if area else None,
        )
        return FoldedDesign(circuit, plans, problem, bonding, grow)

    def _ports(self, ports: list[Port]) -> list[Port]:
        """On a bottom die of another technology, a layer of the same name is not the same layer."""
        if not self.platform.bottom.platform:
            return ports
        return [port._replace(shapes=tuple(shape._replace(layer="") for shape in port.shapes)) for port in ports]

    def _bond_level(self) -> int:
        """IO pins stay below it. One die has no bond, so its pins may be on any layer."""
        layers = self.libraries[BOTTOM].layers
        return len(layers) + 1 if self.settings.one_die else self.bond_layers[BOTTOM].landing.level

    def _highest_signal_layer(self, tier: int) -> Layer:
        if self.settings.one_die:
            return self.libraries[tier].layers[self.platforms[tier].routing.max_layer]
        return self.bond_layers[tier].landing

    def _routable(self, plan: DiePlan, bonding: Bonding, tier: int, io_pins: list[Shape]) -> DiePlan:
        """Signals go up to the landings and no further, unless an IO pin lies higher. One die has the 2D layers."""
        layers, rules = plan.library.layers, self.platforms[tier].routing
        limit = self._highest_signal_layer(tier)
        highest = max([limit, *(layers[pin.layer] for pin in io_pins)], key=lambda each: each.level)
        routing = RoutingLayers.of(rules, plan.library, highest.name)
        return replace(plan, floorplan=replace(plan.floorplan, tracks=bonding.tracks[tier], routing=routing))

    def _die(self, plan: DiePlan, tier: int, core: Box) -> Die:
        """Taps and soft blockages are gaps in the rows, since a macro may cover them."""
        site, library, master_of = plan.site, plan.library, self.circuit.layout.instances.master
        macro_tracks, high_macros, macros = dict[int, Ints](), list[int](), dict[int, str]()
        for index, master in enumerate(self.circuit.masters[tier]):
            if not master.in_rows:
                cells = np.flatnonzero(master_of == index).tolist()
                macro_tracks |= dict.fromkeys(cells, pin_lattices(master, library, plan.floorplan.tracks, core, site))
                macros |= dict.fromkeys(cells, master.name)
                if library.top_levels.get(master.name, 0) >= self.bond_layers[tier].below.level:
                    high_macros += cells
        taken = [row_tools.widened(row_tools.boxes_of(plan.taps.spans, site), plan.tap_cells.padding)]
        taken.append(fixed.closed_to_cells(plan.floorplan.soft_blockages, core, site))
        if self.circuit.padding is not None:  # fixed cells have theirs too
            layout, padding = replace(self.circuit.layout, masters=self.circuit.masters[tier]), self.circuit.padding
            here = (
                (layout.instances.status == FIXED) & (self.circuit.pinned_tier == tier) & (padding[tier, master_of] > 0)
            )
            taken.append(row_tools.widened(layout.boxes()[here], padding[tier, master_of[here]]))
        # The placer shares out the room of both dies before it looks at pinned tiers, so an empty die must offer none.
        is_empty = self.settings.one_die and tier == TOP
        die = Die(
            rows=table([]) if is_empty else row_tools.cut(plan.rows, np.vstack(taken), site),
            row_height=site.height,
            site_width=site.width,
            max_area=0,
            blockages=table(plan.floorplan.blockages),
            macro_grid=(site.width, site.height),
            macro_tracks=macro_tracks,
            high_macros=tuple(high_macros),
        )
        return die if is_empty else with_tracks(die, plan.floorplan.routing, library, plan.power, site, macros)
