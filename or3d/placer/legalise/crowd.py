"""Room in nearly full rows, for the cells that Abacus left over."""

import heapq

import numpy as np

from or3d.model.arrays import Floats, Ints
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import Segments, area_budget, movable
from or3d.placer.legalise.sites import NoRoom, one_row, site_widths
from or3d.placer.partition.feasible import MOST_BRANCHES

#: The largest integer program that the last resort sets up, in kinds of cell times segments.
MOST_VARIABLES = 3000


class Crowd:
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
        room, spare = self._left(home)

        def settle(cell: int, segment: int, sign: int) -> None:
            side, home[cell] = self.side[segment], segment if sign > 0 else -1
            room[segment] -= sign * self.width[side, cell]
            spare[side] -= sign * self.area[side, cell]

        while waiting:
            _, cell = heapq.heappop(waiting)
            lack, over = self.width[self.side, cell] - room, (self.area[:, cell] - spare)[self.side]
            able = self.allowed[self.side, cell] & (lack <= 0) & (over <= 0)
            if not able.any():
                weaker = np.flatnonzero((home >= 0) & (rank < rank[cell]))
                width, area = (
                    np.bincount(home[weaker], amount[self.side[home[weaker]], weaker], len(room))
                    for amount in (self.width, self.area)
                )
                able = self.allowed[self.side, cell] & (lack <= width) & (over <= area)
                if not able.any():
                    return cell
            chosen = int(np.where(able, self._distance(cell), np.inf).argmin())
            settle(cell, chosen, 1)
            while room[chosen] < 0 or spare[self.side[chosen]] < 0:
                victims = weaker[home[weaker] == chosen]
                victims = victims[np.argsort(self.width[self.side[chosen], victims], kind="stable")]
                enough = np.searchsorted(self.width[self.side[chosen], victims], -room[chosen])
                victim = int(victims[min(int(enough), len(victims) - 1)])
                settle(victim, chosen, -1)
                heapq.heappush(waiting, (-int(rank[victim]), victim))
        return None

    def _left(self, home: Ints) -> tuple[Ints, Ints]:
        """The width left in each segment, and the area left on each die."""
        placed = np.flatnonzero(home >= 0)
        side, room, spare = self.side[home[placed]], self.x1 - self.x0, self.budget.copy()
        np.subtract.at(room, home[placed], self.width[side, placed])
        np.subtract.at(spare, side, self.area[side, placed])
        return room, spare

    def _solve(self, home: Ints) -> bool:
        """Last, an integer program: how many cells of each kind go to each of the emptiest segments."""
        from scipy import sparse
        from scipy.optimize import Bounds, LinearConstraint, milp

        table = np.vstack([self.width, self.area, self.allowed]).T
        most = max(MOST_VARIABLES // len(np.unique(table, axis=0)), 2)
        chosen = np.argsort(-self._left(home)[0], kind="stable")[:most]
        chosen = chosen[np.argsort(self.y[chosen], kind="stable")]
        if not len(chosen):
            return False
        home[np.isin(home, chosen)] = -1
        cells, (room, spare), side = np.flatnonzero(home < 0), self._left(home), self.side[chosen]
        kinds, kind, counts = np.unique(table[cells], axis=0, return_inverse=True, return_counts=True)
        shape = len(kinds), len(chosen)
        width, area, allowed = (kinds[:, 2 * part + side].ravel() for part in range(3))
        of_kind, of_segment = np.indices(shape).reshape(2, -1)

        def sums(values: Ints, row: Ints, rows: int) -> sparse.csr_array:
            return sparse.csr_array((values, (row, np.arange(len(row)))), shape=(rows, len(row)))

        found = milp(
            np.zeros(len(width)),
            integrality=np.ones(len(width)),
            bounds=Bounds(0, counts[of_kind] * allowed),
            constraints=[
                LinearConstraint(sums(np.ones_like(width), of_kind, shape[0]), counts, counts),
                LinearConstraint(sums(width, of_segment, shape[1]), ub=room[chosen]),
                LinearConstraint(sums(area, side[of_segment], 2), ub=spare),
            ],
            options={"node_limit": MOST_BRANCHES},
        )
        if found.x is None:
            return False
        for index, numbers in enumerate(np.round(found.x).astype(int).reshape(shape)):
            members = cells[kind == index]
            home[members[np.argsort(self.want[members, 1], kind="stable")]] = np.repeat(chosen, numbers)
        return True
