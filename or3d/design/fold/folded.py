"""What a fold gives: each die's plan, the bond, and the placer's problem."""

from dataclasses import dataclass

from or3d.design.fold.circuit import Circuit
from or3d.design.fold.layout import Floorplan, Library, Site
from or3d.design.fold.metal.bonding import Bonding
from or3d.design.fold.metal.landing import bump_lef
from or3d.design.fold.metal.power import PowerGrid
from or3d.design.fold.rows import TapCells, Taps
from or3d.design.fold.way_in.ring import RingFiller
from or3d.model.arrays import Ints
from or3d.model.problem import Problem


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
    ring_fillers: tuple[RingFiller, ...] = ()


@dataclass(frozen=True, eq=False)
class FoldedDesign:
    circuit: Circuit
    plans: tuple[DiePlan, DiePlan]
    problem: Problem
    bonding: Bonding
    growth: float  # of the core's area, over half the 2D core's
    warnings: tuple[str, ...] = ()  # those that depend on the outline, and so hold only if this fold is kept
    fill: float = 0.0  # the share of their room that the standard cells take

    @property
    def hbt_lef(self) -> str:
        bond = self.problem.bond
        return bump_lef(self.bonding.landings, bond.size[0], [plan.library for plan in self.plans], bond.is_array)
