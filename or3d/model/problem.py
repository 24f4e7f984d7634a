"""What is to be placed, and the rules: two dies in one x/y frame, and the bond between them."""

from dataclasses import dataclass, field

import numpy as np

from or3d.model.arrays import Ints
from or3d.model.netlist import Netlist

Box = tuple[int, int, int, int]  # x0, y0, x1, y1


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


@dataclass(frozen=True)
class Bond:
    size: tuple[int, int]
    spacing: int  # between two HBTs, in x or in y, and from an HBT to the outline
    score_cost: int = 0  # what the score charges for each HBT: the contest's TerminalCost
    cost: float | None = None  # the user's price of an HBT, as a length; None derives one
    max_hbts: int | None = None
    grid: int = 1  # HBT centres are multiples of this: the manufacturing grid

    @property
    def pitch(self) -> tuple[int, int]:
        """The least distance between two centres, in x or in y."""
        x, y = (-(-(side + self.spacing) // self.grid) * self.grid for side in self.size)
        return x, y

    def centres(self, outline: Box) -> Box:
        """The box, ends included, in which centres may lie. It is inverted if no HBT fits."""
        x, y = ((side + 1) // 2 + self.spacing for side in self.size)
        x0, y0 = (-(-low // self.grid) * self.grid for low in (outline[0] + x, outline[1] + y))
        x1, y1 = (high // self.grid * self.grid for high in (outline[2] - x, outline[3] - y))
        return x0, y0, x1, y1

    def sites(self, outline: Box) -> tuple[int, int]:
        """Columns and rows of the densest packing."""
        x0, y0, x1, y1 = self.centres(outline)
        return max((x1 - x0) // self.pitch[0] + 1, 0), max((y1 - y0) // self.pitch[1] + 1, 0)


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    netlist: Netlist
    dies: tuple[Die, Die]  # by tier
    outline: Box
    core: Box  # holds the rows of both dies and every movable cell; the outline, for the contests
    bond: Bond
    density: float = 1.0  # target local density of standard cells
    halo: int = 0  # kept clear of other cells around each movable macro; it may hang over the core's edge
    units_per_micron: int | None = None  # None for the contests, whose lengths have no unit

    @property
    def hbt_limit(self) -> int:
        """The most nets that may be cut."""
        columns, rows = self.bond.sites(self.outline)
        return columns * rows if self.bond.max_hbts is None else min(columns * rows, self.bond.max_hbts)
