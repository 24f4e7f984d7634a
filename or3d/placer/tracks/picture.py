"""The share of each die's tracks that the wires need, bin by bin. Placing, synthesis and the power grid all ask here.

The power grid takes its share of the tracks everywhere, and a macro takes every layer up to its highest.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.ndimage

from or3d.model.arrays import Bools, Floats
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import covered_share
from or3d.placer.tracks.patterns import BIN, Routes, TollGrid, route_all
from or3d.timing.fast.wires import no_wires

#: The side of a bin, in rows: about as far as a global router goes round a full tile.
BIN_ROWS = 5
MOST_BINS = 128
PASSES = 3
#: A bin belongs to the macros if they cover more than this share of it.
MOSTLY = 0.5
#: A bin counts as having at least this share of its tracks, so that a wire over a macro has a finite toll.
LEAST_TRACKS = 0.05
#: A crowded region is judged in a window of so many bins: along the wires, and across them.
WINDOW = 3, 9
#: A window that macros cover nearly all of counts as having this share of a whole one's tracks.
LEAST_WINDOW = 1 / 3
#: The global router takes wires round such a window, so it may need this many times the tracks that a whole cut may.
DETOURS = 1.25
#: OpenROAD's global router has no overflow up to about this `need`.
ROUTABLE = 0.9
#: The need to aim for. The rest of what routes is for the clock, hold and legal places.
SAFE_NEED = 0.95 * ROUTABLE
#: The area must grow with the square of the need, and with a little more, since cells never spread quite evenly.
AREA_POWER = 2.25
#: The steps that even the wires out leave a design alone if it needs less than this.
CROWDED = 0.7


@dataclass(frozen=True, eq=False)
class Picture:
    """`demand` and `supply` are lengths: (tier, axis, columns, rows). A die that has no tracks has no supply."""

    origin: Floats
    side: Floats
    demand: Floats
    supply: Floats
    covered: Bools  # (tier, columns, rows) by macros

    @cached_property
    def local(self) -> Floats:
        """(tier, columns, rows) each bin's use of its tracks, in the fuller direction.

        Wire that finds no track over a macro counts in the nearest bin beside it, so that the cells there make way.
        """
        least, demand = LEAST_TRACKS * self.supply.max(axis=(2, 3), keepdims=True), self.demand.copy()
        for tier, axis in np.ndindex(2, 2):
            _detour(demand[tier, axis], self.supply[tier, axis], self.covered[tier])
        return np.asarray(_share(demand, np.maximum(self.supply, least)).max(axis=1))

    @cached_property
    def needs(self) -> Floats:
        """(tier, axis) the use along the fullest cut, or in the fullest window if no detour can even that out."""
        return np.maximum(self._across(), self._in_windows() / DETOURS)

    @property
    def need(self) -> float:
        """The one figure that says whether the design routes. It falls with about the root of the dies' area."""
        return float(self.needs.max())

    @property
    def across(self) -> float:
        """The use along the fullest line that cuts a die in two. No detour can lower it."""
        return float(self._across().max())

    def _across(self) -> Floats:
        cuts = ([each[:, axis].sum(axis=2 - axis) for each in (self.demand, self.supply)] for axis in range(2))
        return np.column_stack([_share(*own).max(axis=1) for own in cuts])

    def _in_windows(self) -> Floats:
        """The bins under macros are left out, since wire that finds no track there goes round."""

        def summed(values: Floats, axis: int) -> Floats:
            window = np.ones((1, *(WINDOW[::-1] if axis else WINDOW)))
            return np.asarray(scipy.ndimage.convolve(values[:, axis] * ~self.covered, window, mode="constant"))

        found = np.zeros((2, 2))
        for axis in range(2):
            supply = summed(self.supply, axis)
            supply = np.maximum(supply, LEAST_WINDOW * supply.max(axis=(1, 2), keepdims=True))
            found[:, axis] = _share(summed(self.demand, axis), supply).max(axis=(1, 2))
        return found

    @property
    def mean(self) -> Floats:
        """(tier,)"""
        return _share(self.demand.sum(axis=(1, 2, 3)), self.supply.sum(axis=(1, 2, 3)))

    def pooled(self) -> "Picture":
        """As it would be if each wire could use the tracks of both dies."""
        share = _share(self.supply, self.supply.sum(axis=0))
        return Picture(self.origin, self.side, share * self.demand.sum(axis=0), self.supply, self.covered)

    def at(self, placement: Placement, centres: Floats) -> Floats:
        """(cells,) `local` at each."""
        column, row = np.clip((centres - self.origin) // self.side, 0, np.array(self.local.shape[1:]) - 1).astype(int).T
        return np.asarray(self.local[placement.tier, column, row])


def _share(part: Floats, whole: Floats) -> Floats:
    return np.asarray(np.divide(part, whole, out=np.zeros(np.broadcast(part, whole).shape), where=whole > 0))


def more_area(need: float) -> float:
    """The factor on the dies' area that brings this `need` a little below what routes."""
    return (need / SAFE_NEED) ** AREA_POWER


def picture(problem: Problem, placement: Placement, placed_hbts: bool = True) -> Picture:
    """Without `placed_hbts`, each HBT is taken to be at its best place."""
    return Router(problem, placement, placed_hbts).picture()


class Router:
    """All nets of a placement, laid on the grid."""

    def __init__(self, problem: Problem, placement: Placement, placed_hbts: bool = True) -> None:
        netlist, self.origin = problem.netlist, np.array(problem.outline[:2], float)
        extent = problem.outline[2:] - self.origin
        self.shape = np.clip(np.round(extent / (BIN_ROWS * problem.dies[BOTTOM].row_height)), 1, MOST_BINS).astype(int)
        self.side = extent / self.shape
        self._supply, self._covered = self._tracks(problem, placement)
        bins = np.zeros((2, 2, self.shape.max(), self.shape.max()), BIN)
        self._per_length = _share(np.ones(1), np.maximum(self._supply, LEAST_TRACKS * self._supply.max()))
        self._per_length *= self._supply.any(axis=(1, 2, 3), keepdims=True)
        for axis in range(2):
            self._by_column(bins, axis)["per_length"] = self._per_length[:, axis]
        self.grid = TollGrid(bins, (self.origin[0], self.origin[1]), (self.side[0], self.side[1]), np.zeros(2))
        nodes = no_wires(netlist).nodes
        self.routes = Routes(
            netlist.net_start.astype(np.int64),
            # A pin on the outline's far edge belongs to the last bin.
            np.clip(placement.pin_xy(netlist), self.origin, self.origin + extent - 1),
            placement.tier[netlist.pin_cell].astype(np.int8),
            placement.hbt_xy.astype(float) if placed_hbts else np.full((netlist.nets, 2), np.nan),
            nodes,
            np.zeros(len(nodes), np.int8),
            np.zeros(netlist.nets, np.int64),
        )
        #: In an order that has nothing to do with their places.
        self.nets = np.random.default_rng(0).permutation(np.flatnonzero(netlist.degree > 1))
        if self._supply.any():
            route_all(self.grid, self.routes, self.nets, PASSES)

    def picture(self) -> Picture:
        use = np.stack([self._by_column(self.grid.bins, axis)["use"] for axis in range(2)], axis=1)
        demand = np.maximum(_share(use, self._per_length), 0)
        return Picture(self.origin, self.side, demand, self._supply, self._covered)

    def _by_column(self, bins: np.ndarray, axis: int) -> np.ndarray:
        """A view of the bins of one direction as (tier, columns, rows)."""
        own = bins[:, axis] if axis else bins[:, axis].transpose(0, 2, 1)
        return own[:, : self.shape[0], : self.shape[1]]

    def _tracks(self, problem: Problem, placement: Placement) -> tuple[Floats, Bools]:
        """The supply, and (tier, columns, rows) which bins the macros cover."""
        frame = self.origin, self.origin + self.side * self.shape, (int(self.shape[0]), int(self.shape[1]))
        supply, covered = np.zeros((2, 2, *frame[2])), np.zeros((2, *frame[2]), bool)
        size = placement.size(problem.netlist)
        for tier in (TOP, BOTTOM):
            die = problem.dies[tier]
            if die.tracks is None:
                continue
            macros = [cell for cell in die.tracks_over if placement.tier[cell] == tier]
            bodies = np.hstack([placement.xy[macros], placement.xy[macros] + size[macros]])
            blocked = die.tracks - np.reshape([die.tracks_over[cell] for cell in macros], (-1, 2))
            covered[tier] = covered_share(bodies, *frame) > MOSTLY
            is_smaller = problem.outlines[tier] != problem.outline
            own = covered_share(np.array([problem.outlines[tier]]), *frame) if is_smaller else 1
            for axis in range(2):
                free = np.maximum(own * die.tracks[axis] - covered_share(bodies, *frame, blocked[:, axis]), 0)
                supply[tier, axis] = free * die.counted_tracks[axis] * self.side.prod()
        return supply, covered


def _detour(demand: Floats, supply: Floats, covered: Bools) -> None:
    if covered.any() and not covered.all():
        nearest = scipy.ndimage.distance_transform_edt(covered, return_distances=False, return_indices=True)
        excess = np.where(covered, np.maximum(demand - supply, 0), 0)
        demand -= excess
        np.add.at(demand, tuple(nearest), excess)
