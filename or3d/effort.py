"""How much work each stage does at each --effort. Nothing here depends on the design."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    growth: float  # of the density weight in each iteration of global placement
    starts: int  # global placements, of which the shortest goes on
    macro_moves: int  # for each macro
    partition_steps: int
    refinements: int  # the most rounds of FM and re-placement
    sweeps: int  # annealing moves for each cell
    least_moves: int  # annealing moves in all: a small design can afford more for each cell


EFFORTS = {
    "fast": Effort(1.05, 1, 1000, 100, 1, 100, 0),
    "normal": Effort(1.025, 1, 3000, 250, 1, 1500, 0),
    "high": Effort(1.01, 1, 10000, 600, 3, 20000, 0),
}
