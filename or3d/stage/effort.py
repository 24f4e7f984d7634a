"""How much work each stage does at each --effort.

Some amounts are a budget for the whole design, which goes further on a small one.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Effort:
    growth: float  # of the density weight in each iteration of global placement
    start_budget: int  # cells placed in all, over the flat placements of which the shortest goes on
    most_starts: int
    macro_turns: int  # rounds of arranging the macros and placing the cells again
    macro_moves: int  # annealing moves for each macro in a round
    partition_steps: int
    refinements: int  # the most rounds of FM and re-placement
    least_sweeps: int  # detailed placement: visits to each cell
    most_sweeps: int
    visit_budget: float  # visits in all, between those bounds
    polish: bool = False  # whether OpenROAD's detailed placer follows. It finds little that annealing has left.
    heat: float  # its first temperature, in cell sides. A longer run can cool from a higher one.

    def starts(self, cells: int, macros: bool) -> int:
        """Macro floorplans differ far more than cell placements do, so they get more tries."""
        return min(max(self.start_budget * (4 if macros else 1) // max(cells, 1), 1), self.most_starts)

    def sweeps(self, cells: int) -> int:
        return int(min(max(self.visit_budget / max(cells, 1), self.least_sweeps), self.most_sweeps))


EFFORTS = {
    "fast": Effort(
        growth=1.06,
        start_budget=0,
        most_starts=1,
        macro_turns=1,
        macro_moves=500,
        partition_steps=100,
        refinements=1,
        least_sweeps=16,
        most_sweeps=80,
        visit_budget=8e5,
        heat=0.2,
    ),
    "normal": Effort(
        growth=1.03,
        start_budget=30_000,
        most_starts=8,
        macro_turns=3,
        macro_moves=1500,
        partition_steps=150,
        refinements=1,
        least_sweeps=120,
        most_sweeps=1000,
        visit_budget=1.4e7,
        heat=0.4,
    ),
    "high": Effort(
        growth=1.02,
        start_budget=200_000,
        most_starts=16,
        macro_turns=6,
        macro_moves=4000,
        partition_steps=600,
        refinements=3,
        least_sweeps=800,
        most_sweeps=40_000,
        visit_budget=2.4e8,
        heat=0.6,
        polish=True,
    ),
}
