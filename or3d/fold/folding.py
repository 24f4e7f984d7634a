"""Fold a 2D design into the Problem of two dies."""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from or3d.errors import InputError
from or3d.fold import fixed, outline
from or3d.fold import rows as row_tools
from or3d.fold.capacity import Capacity
from or3d.fold.circuit import (
    Circuit,
    counterparts,
    two_dies,
    used_masters,
    with_pins,
    with_supplies_marked,
    without_physical_cells,
)
from or3d.fold.layout import FIXED, Floorplan, Layout, Library, Master, RoutingLayers, Shape, Site
from or3d.fold.metal.bonding import Bonding, BondSide, make_bonding
from or3d.fold.metal.landing import bond_layers, bump_lef
from or3d.fold.metal.macro_pins import pin_lattices
from or3d.fold.metal.power import PowerGrid, power_grid, unfit_layer
from or3d.fold.outline import Frame
from or3d.fold.ports import PinLayers, place_ports
from or3d.fold.rows import TapCells, Taps
from or3d.formats.platform import Platform
from or3d.model.arrays import Box, Ints
from or3d.model.bond import Bond
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.model.problem import Die, Problem
from or3d.model.rows import table
from or3d.settings import Settings
from or3d.stage.journal import Journal

#: An outline that cannot hold the standard cells or the IO pins grows by this much area at a time...
_GROWTH = 1.05
#: ...and by twice as many steps after every so many, so that even a core of one site soon gets there.
_STEPS = 8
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


@dataclass(frozen=True, eq=False)
class FoldedDesign:
    circuit: Circuit
    plans: tuple[DiePlan, DiePlan]
    problem: Problem
    bonding: Bonding
    growth: float  # of the core's area, over half the 2D core's
    warnings: tuple[str, ...] = ()  # those that depend on the outline, and so hold only if this fold is kept

    @property
    def hbt_lef(self) -> str:
        return bump_lef(self.bonding.landings, self.problem.bond.size[0], self.plans[BOTTOM].library.units_per_micron)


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
                raise InputError(f"the {side} die's technology must have the input's DATABASE MICRONS")
            outline.check_layers(own, platform)
        self.physical = Counter({master: n for master, n in used_masters(layout).items() if master.is_physical})
        layout = without_physical_cells(with_supplies_marked(layout), journal)
        if not layout.instances.names:
            raise InputError(f"design {layout.name} has no instances, so there is nothing to place")
        found = [counterparts(layout, libraries[tier], platform.dies[tier], tier) for tier in (TOP, BOTTOM)]
        self.sites = [self._site(layout, found[tier], tier) for tier in (TOP, BOTTOM)]
        self.circuit = two_dies(layout, found, self.sites, platform.rotate_macros, journal)
        if settings.pin_tiers is not None:
            self.circuit = with_pins(self.circuit, settings.pin_tiers)
        self.tap_cells = [self._tap_cells(tier) for tier in (TOP, BOTTOM)]
        self.bond_layers = [bond_layers(each, platform.bond.layer) for each in libraries]
        self.bond = self._bond()
        self.power = [self._power(tier) for tier in (TOP, BOTTOM)]
        if settings.keep_outline:
            if not self.flat.is_rectangle:
                raise InputError(f"the die of {layout.name} is not a rectangle, so --keep-outline cannot keep it")
            rows = [self._rows(self.flat_frame, tier) for tier in (TOP, BOTTOM)]
            self.circuit = fixed.honoured(self.circuit, rows, self.sites, self.flat_frame.outline, journal)
        else:
            self.circuit = fixed.released(self.circuit, journal)

    def fold(self, grow: float, channels: bool = True) -> FoldedDesign:
        """`grow` scales the area of a folded core. It grows further if the standard cells or the IO pins need that.

        Without `channels`, no gap beside a macro is closed to cells.
        """
        is_fixed, steps = self.settings.keep_outline or self.settings.die_area is not None, 0
        while True:
            stack = self._stack(grow * _GROWTH**steps)
            capacity = stack and Capacity(stack.problem, [plan.obstacles for plan in stack.plans])
            if stack and capacity and (is_fixed or capacity.holds_cells()):
                break
            if is_fixed:
                raise InputError(f"the outline cannot hold {len(self.circuit.layout.ports):,} IO pins: enlarge it")
            steps += 1 + steps // _STEPS
        problem, warnings = capacity.limited(), []
        if problem.density > stack.problem.density:
            warnings.append(
                f"the cells fill {min(capacity.needed_density(), 1):.0%} of their room, so the target density is "
                f"raised from {stack.problem.density:g} to {problem.density:.3f}"
            )
        problem = problem if channels else replace(problem, channel=0)
        return replace(stack, problem=problem, warnings=tuple(warnings))

    def _site(self, layout: Layout, found: list[Master | None], tier: int) -> Site:
        die, library = self.platform.dies[tier], self.libraries[tier]
        if die.site and die.site not in library.sites:
            raise InputError(f"the {TIER_NAMES[tier]} die has no site {die.site}, only {', '.join(library.sites)}")
        if die.site or not (die.is_own or die.masters or die.rename):
            return library.sites[die.site or self.flat_site.name]
        counts = np.bincount(layout.instances.master).tolist()
        return outline.commonest_site({m: n for m, n in zip(found, counts, strict=True) if m}, library)

    def _tap_cells(self, tier: int) -> TapCells:
        """A die gets taps if the input had them, or if the platform names its masters for them."""
        die, library, rules = self.platform.dies[tier], self.libraries[tier], self.platform.taps

        def master(named: str | None, word: str) -> Master | None:
            if named and named not in library.masters:
                raise InputError(f"the {TIER_NAMES[tier]} die's library has no cell {named} for the platform's taps")
            seen = [die.master(each.name) for each, _ in self.physical.most_common() if word in each.type]
            alike = [name for name, each in library.masters.items() if word in each.type and each.is_physical]
            choices = [
                library.masters[n] for n in ([named] if named else seen and seen + alike) if n in library.masters
            ]
            return next((each for each in choices if each.height == self.sites[tier].height), None)

        tap = master(die.tap, "WELLTAP")
        endcap = (master(die.endcap, "ENDCAP") or tap) if rules.endcaps else None
        if tap is None and any("WELLTAP" in each.type for each in self.physical):
            self.journal.warn(f"the {TIER_NAMES[tier]} die's library has no tap cell, so that die gets none")
        return TapCells(tap, endcap, self.units(rules.distance or 0))

    def _bond(self) -> Bond:
        settings, rules, unit = self.settings, self.platform.bond, 2 * self.grid
        asked = self.units(rules.size if settings.hbt_size is None else settings.hbt_size)
        size = max(-(-asked // unit), 1) * unit
        if size != asked:
            self.journal.warn(
                f"HBTs are {size / self.units(1):g} µm wide, for their edges to be on the manufacturing grid"
            )
        spacing = self.units(rules.spacing if settings.hbt_spacing is None else settings.hbt_spacing)
        cost = None if settings.hbt_cost is None else settings.hbt_cost * self.units(1)
        top, bottom = (layers.pad for layers in self.bond_layers)
        if top.name != bottom.name:
            raise InputError(
                f"the pads would be on {top.name} of the top die and {bottom.name} of the bottom die: "
                "give both technologies the same layers around bond.layer"
            )
        for pad in (top, bottom):
            if size < pad.width or size**2 < pad.min_area or spacing < pad.spacing_from(size):
                self.journal.warn(
                    f"the bond is finer than the rules of {pad.name}, which has its pads, allow: "
                    f"that needs a size of {max(pad.width, math.sqrt(pad.min_area)) / self.units(1):.3g} µm "
                    f"and a spacing of {pad.spacing_from(size) / self.units(1):g} µm"
                )
        return Bond((size, size), spacing, cost=cost, max_hbts=settings.max_hbts)

    def _power(self, tier: int) -> PowerGrid:
        rules = self.platform.dies[tier].power or self.platform.power
        if layer := unfit_layer(rules, self.libraries[tier]):
            self.journal.warn(
                f"the power grid of platform {self.platform.name} does not suit this technology's {layer}, so no room "
                "is kept for one: give its [power] table"
            )
            return PowerGrid()
        return power_grid(rules, self.libraries[tier])

    def _channel(self, core: Box) -> int:
        if self.platform.macro_channel is not None:
            return self.units(self.platform.macro_channel)
        needed = max(grid.channel for grid in self.power)
        return min(needed, int(_MOST_CHANNEL * min(core[2] - core[0], core[3] - core[1])))

    def _frame(self, grow: float) -> Frame:
        if self.settings.keep_outline:
            return self.flat_frame
        site = self.sites[BOTTOM]
        if self.settings.die_area is not None:
            x0, y0, x1, y1 = map(self.units, self.settings.die_area)
            return outline.given_frame(self.flat_frame, site, self.grid, (x0, y0, x1, y1))
        widths, heights = [0], [each.height for each in self.sites]
        for masters, cells, own in zip(self.circuit.masters, self.tap_cells, self.sites, strict=True):
            caps = 2 * row_tools.whole_sites(cells.endcap, own)
            widths += [row_tools.whole_sites(master, own) + caps for master in masters if master.in_rows]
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

    def _plan(self, frame: Frame, tier: int) -> DiePlan:
        library, site, keep = self.libraries[tier], self.sites[tier], self.settings.keep_outline
        if self.platform.dies[tier].tech_lef:
            tracks = outline.tracks_for(frame.outline, library, self.platform)
        elif keep:
            tracks = self.flat.tracks
        else:
            tracks = outline.carried_tracks(self.flat, self.flat_frame, frame.outline, library)
        blockages = self.flat.blockages if keep else []
        obstructions = [
            shape for shape in self.flat.obstructions if keep and tier == BOTTOM and shape.layer in library.layers
        ]
        layout = replace(self.circuit.layout, masters=self.circuit.masters[tier])
        here = (layout.instances.status == FIXED) & (self.circuit.pinned_tier == tier)
        boxes, in_rows = layout.boxes(), layout.having([master.in_rows for master in layout.masters])
        rows = row_tools.cut(self._rows(frame, tier), boxes[here & ~in_rows], site)
        obstacles = np.vstack([table(blockages), boxes[here]])
        taps = row_tools.make_taps(rows, self.tap_cells[tier], site)
        taps = taps.take(row_tools.holds(row_tools.cut(rows, obstacles, site), taps.spans))
        plan = Floorplan(frame.outline, [], tracks, blockages, obstructions)
        return DiePlan(library, site, plan, rows, obstacles, self.tap_cells[tier], taps, self.power[tier])

    def _stack(self, grow: float) -> FoldedDesign | None:
        """None if the IO pins do not fit. The dies' limits are still to be set."""
        frame, layout, settings = self._frame(grow), self.circuit.layout, self.settings
        plans = self._plan(frame, TOP), self._plan(frame, BOTTOM)
        below = plans[BOTTOM]
        ports = place_ports(
            layout.ports,
            self.flat_frame.outline,
            frame.outline,
            below.library,
            below.floorplan.tracks,
            PinLayers(self.platform.routing.io_layers, self.bond_layers[BOTTOM].landing.level),
            settings.keep_outline,
        )
        if ports is None:
            return None
        circuit = replace(self.circuit, layout=replace(layout, ports=ports))
        io_pins = [shape for port in ports for shape in port.shapes]
        metal = plans[TOP].floorplan.obstructions, [*below.floorplan.obstructions, *io_pins]
        sides = [
            BondSide(plan.library, layers, plan.floorplan.tracks, plan.power, own)
            for plan, layers, own in zip(plans, self.bond_layers, metal, strict=True)
        ]
        bonding = make_bonding(self.bond, sides, frame)
        plans = self._routable(plans[TOP], bonding, TOP, []), self._routable(below, bonding, BOTTOM, io_pins)
        problem = Problem(
            name=layout.name,
            netlist=circuit.netlist(),
            dies=(self._die(plans[TOP], TOP, frame.core), self._die(plans[BOTTOM], BOTTOM, frame.core)),
            outline=frame.outline,
            core=frame.core,
            bond=bonding.bond,
            density=self.platform.density if settings.density is None else settings.density,
            halo=self.units(self.platform.macro_halo if settings.macro_halo is None else settings.macro_halo),
            units_per_micron=self.units(1),
            channel=self._channel(frame.core),
        )
        return FoldedDesign(circuit, plans, problem, bonding, grow)

    def _routable(self, plan: DiePlan, bonding: Bonding, tier: int, io_pins: list[Shape]) -> DiePlan:
        """Signals go up to the landings and no further, unless an IO pin lies higher."""
        layers, rules = plan.library.layers, self.platform.routing
        highest = max(
            [self.bond_layers[tier].landing, *(layers[pin.layer] for pin in io_pins)], key=lambda each: each.level
        )
        routing = RoutingLayers(rules.min_layer, highest.name, rules.adjustment)
        return replace(plan, floorplan=replace(plan.floorplan, tracks=bonding.tracks[tier], routing=routing))

    def _die(self, plan: DiePlan, tier: int, core: Box) -> Die:
        """Taps are gaps in the rows, not blockages: a macro may cover them, and they are then left out."""
        site, library, master_of = plan.site, plan.library, self.circuit.layout.instances.master
        macro_tracks, high_macros = dict[int, Ints](), list[int]()
        for index, master in enumerate(self.circuit.masters[tier]):
            if not master.in_rows:
                cells = np.flatnonzero(master_of == index).tolist()
                macro_tracks |= dict.fromkeys(cells, pin_lattices(master, library, plan.floorplan.tracks, core, site))
                high_macros += cells * (library.top_levels.get(master.name, 0) >= self.bond_layers[tier].below.level)
        return Die(
            rows=row_tools.cut(plan.rows, row_tools.boxes_of(plan.taps.spans, site), site),
            row_height=site.height,
            site_width=site.width,
            max_area=0,
            blockages=table(plan.floorplan.blockages),
            macro_grid=(site.width, site.height),
            macro_tracks=macro_tracks,
            high_macros=tuple(high_macros),
            tracks=plan.floorplan.routing and plan.floorplan.routing.supply(library),
        )
