"""How much work each stage does at each --effort.

Some amounts are a budget for the whole design, which goes further on a small one.
"""

from dataclasses import dataclass

from or3d.model.objective import is_scarce
from or3d.model.problem import Problem

#: A contest case of more cells may have more than `most_sweeps`, in proportion. Its full rows are slow to sort out.
SMALL_CASE_CELLS = 500
#: With more sweeps than cells, the cells have time to cross the die. From a higher heat than this, they then lose an
#: arrangement that annealing does not find again, unless they are very few.
MELTING_HEAT = 0.3


@dataclass(frozen=True, kw_only=True)
class Effort:
    growth: float  # of the density weight in each iteration of global placement
    start_budget: int  # cells placed in all, over the flat placements of which the shortest goes on
    most_starts: int
    split_budget: int  # the same, over the partitions that are tried where HBTs are scarce
    most_splits: int
    macro_turns: int  # rounds of arranging the macros and placing the cells again
    macro_moves: int  # annealing moves for each macro in a round
    partition_steps: int
    refinements: int  # the most rounds of FM and re-placement
    least_sweeps: int  # detailed placement: visits to each cell
    most_sweeps: int
    visit_budget: float  # visits in all, between those bounds. It keeps a plain run near a 2D placement's time.
    timed_budget: float  # the same, with timing
    long_budget: float  # for a contest case, or with scarce HBTs
    heat: float  # its first temperature, in cell sides. A longer run can cool from a higher one.

    def starts(self, cells: int, macros: bool) -> int:
        """Macro floorplans differ far more than cell placements do, so they get more tries."""
        return min(max(self.start_budget * (4 if macros else 1) // max(cells, 1), 1), self.most_starts)

    def splits(self, cells: int) -> int:
        return min(max(self.split_budget // max(cells, 1), 1), self.most_splits)

    def sweeps(self, problem: Problem, timed: bool) -> int:
        cells, contest = problem.netlist.cells, problem.units_per_micron is None
        untimed = self.long_budget if contest or is_scarce(problem) else self.visit_budget
        budget = self.timed_budget if timed else untimed
        most = self.most_sweeps * max(contest * cells / SMALL_CASE_CELLS, 1)
        return int(min(max(budget / max(cells, 1), self.least_sweeps), most))

    def first_heat(self, cells: int, sweeps: int) -> float:
        return min(self.heat, MELTING_HEAT) if sweeps > cells > SMALL_CASE_CELLS else self.heat


EFFORTS = {
    "fast": Effort(
        growth=1.06,
        start_budget=0,
        most_starts=1,
        split_budget=0,
        most_splits=1,
        macro_turns=1,
        macro_moves=500,
        partition_steps=100,
        refinements=1,
        least_sweeps=16,
        most_sweeps=80,
        visit_budget=8e5,
        timed_budget=8e5,
        long_budget=8e5,
        heat=0.2,
    ),
    "normal": Effort(
        growth=1.03,
        start_budget=30_000,
        most_starts=8,
        split_budget=180_000,
        most_splits=4,
        macro_turns=3,
        macro_moves=1500,
        partition_steps=150,
        refinements=1,
        least_sweeps=216,
        most_sweeps=1000,
        visit_budget=3.4e6,
        timed_budget=6e6,
        long_budget=1.9e7,
        heat=0.4,
    ),
    "high": Effort(
        growth=1.02,
        start_budget=200_000,
        most_starts=16,
        split_budget=700_000,
        most_splits=18,
        macro_turns=6,
        macro_moves=4000,
        partition_steps=600,
        refinements=3,
        least_sweeps=800,
        most_sweeps=40_000,
        visit_budget=2.4e8,
        timed_budget=2.4e8,
        long_budget=3.2e8,
        heat=0.6,
    ),
}
