"""The choices of a fold that do not depend on the outline: each die's cells, sites, taps, grid and bond layers."""

from dataclasses import replace

import numpy as np

from or3d.design.fold import fixed, outline, supplies, taps
from or3d.design.fold import rows as row_tools
from or3d.design.fold.circuit import on_rows, two_dies, with_pins, with_supplies_marked, without_physical_cells
from or3d.design.fold.layout import FIXED, Layer, Layout, Library, Master, Site
from or3d.design.fold.metal.array import below_pads
from or3d.design.fold.metal.landing import bond_layers
from or3d.design.fold.metal.pads import asked_bond
from or3d.design.fold.metal.power import PowerGrid, power_grid
from or3d.design.fold.outline import Frame
from or3d.design.fold.padding import paddings
from or3d.design.fold.rows import TapCells
from or3d.design.fold.technology import die_platform
from or3d.design.fold.unlike.counterparts import counterparts
from or3d.design.fold.unlike.libraries import check_ring, check_voltages, described, on_own_voltage
from or3d.design.fold.way_in import pads
from or3d.design.fold.way_in.ring import Ring
from or3d.errors import InputError
from or3d.formats.platform import Platform
from or3d.model.arrays import Ints
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP, memory_on_logic
from or3d.model.rows import table
from or3d.model.stage.journal import Journal
from or3d.settings import Settings


class Choices:
    """They are made once, and serve each outline that is tried."""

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
            rows = [self.rows(self.flat_frame, tier) for tier in (TOP, BOTTOM)]
            self.circuit = fixed.honoured(self.circuit, rows, self.sites, self.flat_frame.outline, journal)
        else:
            reason = "one die is floorplanned as a stack is" if settings.one_die else "the outline changes"
            self.circuit = fixed.released(self.circuit, reason, journal)
        self.halo, self.own_halos = self._halo(), self._own_halos()

    def rows(self, frame: Frame, tier: int) -> Ints:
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

    def highest_signal_layer(self, tier: int) -> Layer:
        if self.settings.one_die:
            return self.libraries[tier].layers[self.platforms[tier].routing.max_layer]
        return self.bond_layers[tier].landing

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
