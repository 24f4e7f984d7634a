"""How much work each stage does at each --effort.

Some amounts are a budget for the whole design, which goes further on a small one.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    growth: float  # of the density weight in each iteration of global placement
    start_budget: int  # cells placed in all, over the flat placements of which the shortest goes on
    most_starts: int
    macro_turns: int  # rounds of arranging the macros and placing the cells again
    macro_moves: int  # annealing moves for each macro in a round
    partition_steps: int
    refinements: int  # the most rounds of FM and re-placement
    least_sweeps: int  # detailed placement: moves for each cell
    most_sweeps: int
    move_budget: float  # moves in all, between those bounds
    heat: float  # its first temperature, in cell pitches. A longer run can cool from a higher one.

    def starts(self, cells: int, macros: bool) -> int:
        """Macro floorplans differ far more than cell placements do, so they get more tries."""
        return min(max(self.start_budget * (4 if macros else 1) // max(cells, 1), 1), self.most_starts)

    def sweeps(self, cells: int) -> int:
        return int(min(max(self.move_budget / max(cells, 1), self.least_sweeps), self.most_sweeps))


EFFORTS = {
    "fast": Effort(1.06, 0, 1, 1, 500, 100, 1, 40, 200, 2e6, 0.15),
    "normal": Effort(1.03, 30_000, 8, 3, 1500, 150, 1, 300, 2500, 3.5e7, 0.27),
    "high": Effort(1.02, 200_000, 16, 6, 4000, 600, 3, 2000, 100_000, 6e8, 0.5),
}
