"""What is to be placed, and the rules: two dies in one x/y frame, and the bond between them."""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from or3d.model.arrays import Box, Floats, Ints
from or3d.model.bond import Bond, Sites
from or3d.model.netlist import MACRO, Netlist

#: A bond with more sites than this, and than SITES_PER_NET for each net, is used at a coarser pitch.
LEAST_SITES = 4_000_000
SITES_PER_NET = 32


@dataclass(frozen=True, eq=False)
class Die:
    #: (n, 4) int64: x0, x1, y, flipped. Rows are not yet cut around macros, fixed cells or blockages. A cell in a
    #: row starts at x0 + k * site_width; in a flipped row it has MIRROR_Y. Every y is on one row_height grid.
    rows: Ints
    row_height: int
    site_width: int  # 1 for the contests
    max_area: int  # the utilisation limit: the most that the areas of all cells on this die may add up to
    #: (n, 4) int64 boxes that no movable cell may overlap
    blockages: Ints = field(default_factory=lambda: np.zeros((0, 4), np.int64))
    #: A movable macro's corner is on this x/y grid, counted from the corner of `Problem.core`.
    macro_grid: tuple[int, int] = (1, 1)
    #: In place of that grid, for a macro whose pins must meet the tracks: cell -> (orientation, origin and step, axis)
    macro_tracks: Mapping[int, Ints] = field(default_factory=dict)
    #: The macros whose metal comes so near the bond that no HBT may lie over them.
    high_macros: tuple[int, ...] = ()
    #: The length of track for signals on each unit of area, along x and along y. None for the contests.
    tracks: tuple[float, float] | None = None
    #: The share of those that the global router counts, since each of its tiles has a whole number of tracks.
    counted_tracks: tuple[float, float] = (1.0, 1.0)
    #: By macro, what is left of `tracks` over it.
    tracks_over: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    #: (n, 4) int64 boxes of a written die's taps and endcaps. Unlike blockages, they bound no gap beside a macro.
    taps: Ints = field(default_factory=lambda: np.zeros((0, 4), np.int64))


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    netlist: Netlist
    dies: tuple[Die, Die]  # by tier
    outline: Box  # the bottom die's, and the top die's unless `bond.area` is smaller
    core: Box  # holds the rows of both dies and every movable cell; the outline, for the contests
    bond: Bond
    density: float = 1.0  # target local density of standard cells
    halo: int = 0  # kept clear of other cells around each movable macro; it may hang over the core's edge
    units_per_micron: int | None = None  # None for the contests, whose lengths have no unit
    channel: int = 0  # a narrower gap beside a movable macro's halo is closed to cells
    apron_share: float = 1.0  # of the room that a movable macro's pins need in front of them, this much is kept
    #: This share of the HBT sites stays free, for the nets that a clock tree and repairs will add.
    spare_sites: float = 0.0
    own_halos: Mapping[int, int] = field(default_factory=dict)  # by macro, movable or fixed: the least that it keeps
    top_core: Box | None = None  # of a smaller top die. Its blockages cover the rest of `core`.

    @property
    def outlines(self) -> tuple[Box, Box]:
        """By tier"""
        return self.bond.area or self.outline, self.outline

    @property
    def cores(self) -> tuple[Box, Box]:
        """By tier"""
        return self.top_core or self.core, self.core

    @cached_property
    def halos(self) -> Ints:
        """(cells,) what each keeps clear all round."""
        halos = np.where((self.netlist.kind == MACRO) & ~self.netlist.fixed, self.halo, 0)
        for macro, own in self.own_halos.items():
            halos[macro] = max(halos[macro], own)
        return halos

    @cached_property
    def hbt_sites(self) -> Sites:
        return self.bond.sites(self.outline, max(LEAST_SITES, SITES_PER_NET * self.netlist.nets))

    @cached_property
    def hbt_limit(self) -> int:
        """The most nets that may be cut."""
        has_holes = self.bond.keep_outs or self.bond.is_staggered
        sites = int(self.hbt_sites.free.sum()) if has_holes else math.prod(self.bond.packing(self.outline))
        sites -= int(self.spare_sites * sites)
        return sites if self.bond.max_hbts is None else min(sites, self.bond.max_hbts)

    def with_weights(
        self, net_weight: Floats, hbt_surcharge: Floats | None, top_price: Floats | None = None
    ) -> "Problem":
        """Unlike `replace`, this keeps what has been worked out from the rest."""
        problem, netlist = copy(self), copy(self.netlist)
        vars(netlist).update(net_weight=net_weight, hbt_surcharge=hbt_surcharge, top_price=top_price)
        vars(problem).update(netlist=netlist)
        return problem

    def macro_lattice(self, tier: int, macro: int, orient: int) -> Ints:
        """(2, axis): the origin and the step of the places that a movable macro's corner may take."""
        die = self.dies[tier]
        if macro in die.macro_tracks:
            return die.macro_tracks[macro][orient]
        return np.array([self.core[:2], die.macro_grid], np.int64)
