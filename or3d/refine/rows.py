"""Row legalisation of both dies: cells of several rows first, then Abacus, then room for what is left over."""

import heapq
from dataclasses import replace

import numpy as np

from or3d.errors import InputError
from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import MACRO
from or3d.model.orientation import MIRROR_X, MIRROR_Y
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.partition.feasible import MOST_BRANCHES, allowed_tiers
from or3d.place.room import Segments, area_budget, free_segments, movable
from or3d.refine.abacus import abacus

#: The largest integer program that the last resort sets up, in kinds of cell times segments.
MOST_VARIABLES = 5000


class NoRoom(InputError):
    """The cells do not fit the rows, with the macros where they are."""

    def __init__(self, name: str) -> None:
        super().__init__(f"no row has room left for {name}: the dies are too full. Enlarge them, or pin fewer cells")


def site_widths(problem: Problem) -> Ints:
    """(tier, cells) widths in whole sites' worth of units."""
    site = np.array([[die.site_width] for die in problem.dies])
    return np.maximum(-(-problem.netlist.size[..., 0] // site), 1) * site


def one_row(problem: Problem) -> Bools:
    """(tier, cells): whether a movable standard cell may go to that die, and would take a single row there."""
    heights = np.array([[die.row_height] for die in problem.dies])
    return movable(problem) & allowed_tiers(problem) & (problem.netlist.size[..., 1] <= heights)


def row_segments(problem: Problem, placement: Placement) -> tuple[Bools, list[Segments]]:
    """The cells that take one row where they are, and each die's segments that the other cells leave to them."""
    cells = one_row(problem)[placement.tier, np.arange(problem.netlist.cells)]
    return cells, [free_segments(problem, placement, tier, ~cells) for tier in range(2)]


def legalise_rows(problem: Problem, placement: Placement) -> Placement:
    placement = _place_tall_cells(problem, placement)
    mask, segments = row_segments(problem, placement)
    cells = np.flatnonzero(mask)
    tier, want, width = placement.tier[cells], placement.xy[cells], site_widths(problem)[:, cells]
    segment, x = np.full(len(cells), -1), np.zeros(len(cells))

    def place_each_die() -> None:
        for side in range(2):
            here = tier == side
            chosen = segment[here]
            x[here] = abacus(segments[side], want[here], width[side, here], chosen)
            segment[here] = chosen

    place_each_die()
    if (segment < 0).any():
        _Crowd(problem, placement, cells, segments, tier, segment).make_room()
        place_each_die()
    tiers, xy, orient = placement.tier.copy(), placement.xy.copy(), placement.orient.copy()
    tiers[cells], xy[cells, 0] = tier, x
    for side in range(2):
        own, chosen = cells[tier == side], segment[tier == side]
        xy[own, 1] = segments[side].y[chosen]
        orient[own] = orient[own] & MIRROR_X | MIRROR_Y * segments[side].flipped[chosen]
    return replace(placement, tier=tiers, xy=xy, orient=orient)


def _place_tall_cells(problem: Problem, placement: Placement) -> Placement:
    netlist, widths = problem.netlist, site_widths(problem)
    tall = movable(problem) & ~one_row(problem)[placement.tier, np.arange(netlist.cells)]
    if not tall.any():
        return placement
    xy, orient = placement.xy.copy(), placement.orient.copy()
    for tier in range(2):
        segments = free_segments(problem, placement, tier, movable(problem, MACRO))
        spans = list(zip(segments.x0.tolist(), segments.x1.tolist(), strict=True))
        levels = [spans[first:last] for first, last in zip(segments.start, segments.start[1:], strict=False)]
        flipped = np.append(segments.flipped, 0)[segments.start[:-1]]
        own = np.flatnonzero(tall & (placement.tier == tier))
        for cell in own[np.argsort(-netlist.area[tier, own], kind="stable")]:
            rows, width = -(-int(netlist.size[tier, cell, 1]) // segments.row_height), int(widths[tier, cell])
            # A cell of an even number of rows meets the right supply rails only from an unflipped row.
            starts = ~flipped.astype(bool) if rows % 2 == 0 and not flipped.all() else np.ones(len(levels), bool)
            spot = _tall_spot(segments, levels, starts, xy[cell], width, rows)
            if spot is None:
                raise NoRoom(netlist.cell_names[cell])
            x, level = spot
            xy[cell], orient[cell] = (x, segments.y0 + level * segments.row_height), MIRROR_Y * flipped[level]
            for row in range(level, level + rows):
                parts = [part for a, b in levels[row] for part in ((a, min(b, x)), (max(a, x + width), b))]
                levels[row] = [(a, b) for a, b in parts if a < b]
    return replace(placement, xy=xy, orient=orient)


def _tall_spot(
    segments: Segments, levels: list[list[tuple[int, int]]], starts: Bools, want: Floats, width: int, rows: int
) -> tuple[int, int] | None:
    """The nearest (x, level) at which `rows` levels are free for this width."""
    rise = np.abs(segments.y0 + segments.row_height * np.arange(max(len(levels) - rows + 1, 0)) - want[1])
    least, spot, site = np.inf, None, segments.site_width
    for level in np.argsort(rise, kind="stable").tolist():
        if rise[level] >= least:
            break
        spans = [(a, b) for a, b in levels[level] if b - a >= width and starts[level]]
        for above in levels[level + 1 : level + rows]:
            above = [(c, d) for c, d in above if d - c >= width]
            both = ((a, max(a, c), min(b, d)) for a, b in spans for c, d in above if c < b and a < d)
            spans = [(low, high) for a, low, high in both if high - low >= width and (low - a) % site == 0]
        for a, b in spans:
            x = a + min(max(round((want[0] - a) / site), 0), (b - a - width) // site) * site
            if rise[level] + abs(x - want[0]) < least:
                least, spot = rise[level] + abs(x - want[0]), (x, level)
    return spot


class _Crowd:
    """Finds segments, on either die, for the cells that Abacus left over. It rewrites `tier` and `segment`."""

    def __init__(
        self, problem: Problem, placement: Placement, cells: Ints, segments: list[Segments], tier: Ints, segment: Ints
    ) -> None:
        self.names, self.cells, self.tier, self.segment = problem.netlist.cell_names, cells, tier, segment
        self.want, self.area = placement.xy[cells], problem.netlist.area[:, cells]
        self.width, self.allowed = site_widths(problem)[:, cells], one_row(problem)[:, cells]
        # Both dies' segments are numbered together here, the top die's first.
        self.first = np.array([0, len(segments[0].x0)])
        self.side = np.repeat([0, 1], [len(each.x0) for each in segments])
        self.x0, self.x1, self.y = (np.concatenate([getattr(s, name) for s in segments]) for name in ("x0", "x1", "y"))
        tall = movable(problem)
        tall[cells] = False
        taken = [problem.netlist.area[side, tall & (placement.tier == side)].sum() for side in range(2)]
        self.budget = area_budget(problem, placement) - taken

    def make_room(self) -> None:
        home = np.where(self.segment < 0, -1, self.segment + self.first[self.tier])
        stuck = self._evict(home)
        if stuck is not None and not self._solve(home):
            raise NoRoom(self.names[self.cells[stuck]])
        self.tier[:] = self.side[home]
        self.segment[:] = home - self.first[self.tier]

    def _distance(self, cell: int) -> Floats:
        x, y = self.want[cell]
        apart = np.maximum(np.maximum(self.x0 - x, x - self.x1), 0) + np.abs(self.y - y)
        return apart + (self.side != self.tier[cell]) * (apart.max(initial=0) + 1)

    def _evict(self, home: Ints) -> int | None:
        """Widest first, each cell takes room from narrower ones, which do the same. Returns one that cannot."""
        rank = self.width.max(axis=0)
        waiting = sorted((-int(rank[cell]), int(cell)) for cell in np.flatnonzero(home < 0))
        while waiting:
            _, cell = heapq.heappop(waiting)
            placed = np.flatnonzero(home >= 0)
            side = self.side[home[placed]]
            width, area = self.width[side, placed], self.area[side, placed]
            lack = self.width[self.side, cell] - (self.x1 - self.x0) + np.bincount(home[placed], width, len(self.side))
            over = (self.area[:, cell] - self.budget + np.bincount(side, area, 2))[self.side]
            weaker = rank[placed] < rank[cell]
            yielded = (np.bincount(home[placed], weaker * amount, len(self.side)) for amount in (width, area))
            able = self.allowed[self.side, cell] & (lack <= next(yielded)) & (over <= next(yielded))
            ready = able & (lack <= 0) & (over <= 0)
            if not able.any():
                return cell
            chosen = int(np.where(ready if ready.any() else able, self._distance(cell), np.inf).argmin())
            victims = np.flatnonzero(weaker & (home[placed] == chosen))
            victims = victims[np.argsort(width[victims], kind="stable")]
            need_width, need_area = lack[chosen], over[chosen]
            while need_width > 0 or need_area > 0:
                at = min(int(np.searchsorted(width[victims], need_width)), len(victims) - 1)
                victim, victims = victims[at], np.delete(victims, at)
                need_width, need_area, home[placed[victim]] = need_width - width[victim], need_area - area[victim], -1
                heapq.heappush(waiting, (-int(rank[placed[victim]]), int(placed[victim])))
            home[cell] = chosen
        return None

    def _solve(self, home: Ints) -> bool:
        """The last resort: an integer program over how many cells of each kind go to each segment."""
        from scipy import sparse
        from scipy.optimize import Bounds, LinearConstraint, milp

        table = np.vstack([self.width, self.area, self.allowed]).T
        kinds, kind, counts = np.unique(table, axis=0, return_inverse=True, return_counts=True)
        shape = len(kinds), len(self.side)
        if not 0 < np.prod(shape) <= MOST_VARIABLES:
            return False
        width, area, allowed = (kinds[:, 2 * part + self.side].ravel() for part in range(3))
        of_kind, of_segment = np.indices(shape).reshape(2, -1)

        def sums(values: Ints, row: Ints, rows: int) -> sparse.csr_array:
            return sparse.csr_array((values, (row, np.arange(len(row)))), shape=(rows, len(row)))

        found = milp(
            np.zeros(len(width)),
            integrality=np.ones(len(width)),
            bounds=Bounds(0, counts[of_kind] * allowed),
            constraints=[
                LinearConstraint(sums(np.ones_like(width), of_kind, shape[0]), counts, counts),
                LinearConstraint(sums(width, of_segment, shape[1]), ub=self.x1 - self.x0),
                LinearConstraint(sums(area, self.side[of_segment], 2), ub=self.budget),
            ],
            options={"node_limit": MOST_BRANCHES},
        )
        if found.x is None:
            return False
        along = np.argsort(self.y, kind="stable")
        for index, numbers in enumerate(np.round(found.x).astype(int).reshape(shape)):
            members = np.flatnonzero(kind == index)
            home[members[np.argsort(self.want[members, 1], kind="stable")]] = np.repeat(along, numbers[along])
        return True
