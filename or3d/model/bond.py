"""The bond between the dies: where an HBT's centre may lie, and how far from the next."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Bools, Box, Floats, Ints
from or3d.model.rows import table


class Sites(NamedTuple):
    """Places that HBTs can all take at once: the free crossings of these lines."""

    x: Ints
    y: Ints
    free: Bools  # (x, y)
    pitch: Ints  # (2,) the least distance between two lines


@dataclass(frozen=True)
class Bond:
    size: tuple[int, int]
    spacing: int  # between two HBTs, in x or in y, and from an HBT to the outline
    score_cost: int = 0  # what the score charges for each HBT: the contest's TerminalCost
    cost: float | None = None  # the user's price of an HBT, as a length; None derives one
    max_hbts: int | None = None
    #: Centres lie at origin + k·step on each axis. For a design from OpenDB, those are routing tracks.
    origin: tuple[int, int] = (0, 0)
    step: tuple[int, int] = (1, 1)
    #: The room that a landing needs for its wire to escape, which can be more than the pad and its spacing.
    escape: tuple[int, int] = (0, 0)
    #: No centre lies strictly inside these: they are other metal, with the distance to keep from it.
    keep_outs: tuple[Box, ...] = ()
    macro_clearance: int = 0  # from a centre to one of `Die.high_macros`
    #: All pads lie at origin + k·(size + spacing), and dummy pads fill the places that have no HBT.
    is_array: bool = False
    #: Only every other crossing is a site, as on a chessboard. That serves an array whose HBTs cannot be neighbours.
    is_staggered: bool = False
    area: Box | None = None  # the top die's outline, if that is smaller than the bottom die's

    @property
    def pitch(self) -> tuple[int, int]:
        """The least distance between two centres, in x or in y."""
        if self.is_staggered:
            return self.step
        x, y = (
            -(-max(side + self.spacing, escape) // step) * step
            for side, escape, step in zip(self.size, self.escape, self.step, strict=True)
        )
        return x, y

    @property
    def site_area(self) -> int:
        """What each site has to itself."""
        return math.prod(self.pitch) * (2 if self.is_staggered else 1)

    def is_skipped(self, x: Ints, y: Ints) -> Bools:
        """Which of these crossings staggering leaves out. The arrays are broadcast."""
        column, row = (x - self.origin[0]) // self.step[0], (y - self.origin[1]) // self.step[1]
        return np.asarray(((column % 2 == 1) ^ (row % 2 == 1)) & self.is_staggered)

    def above(self, xy: Ints) -> Ints:
        """The nearest allowed coordinates at or above these (..., 2)."""
        return xy + (self.origin - xy) % self.step

    def below(self, xy: Ints) -> Ints:
        return xy - (xy - self.origin) % self.step

    def centres(self, outline: Box) -> Box:
        """The box, ends included, in which centres may lie. It is inverted if no HBT fits."""
        outline = self.area or outline
        margin = np.maximum((np.array(self.size) + 1) // 2 + self.spacing, np.array(self.escape) // 2)
        (x0, y0), (x1, y1) = self.above(outline[:2] + margin).tolist(), self.below(outline[2:] - margin).tolist()
        return x0, y0, x1, y1

    @cached_property
    def keep_out_boxes(self) -> Ints:
        """`keep_outs`, grown until their edges are allowed coordinates. That shuts out no other centre."""
        boxes = table(self.keep_outs)
        return np.hstack([self.below(boxes[:, :2]), self.above(boxes[:, 2:])])

    def kept_out(self, centres: Floats | Ints) -> Bools:
        """(n,) which of these (n, 2) lie in a keep-out."""
        order = np.argsort(centres[:, 1])
        (x, y), found = centres[order].T, np.zeros(len(centres), bool)
        for x0, y0, x1, y1 in self.keep_outs:
            band = slice(np.searchsorted(y, y0, "right"), np.searchsorted(y, y1))
            found[order[band]] |= (x0 < x[band]) & (x[band] < x1)
        return found

    def packing(self, outline: Box) -> tuple[int, int]:
        """Columns and rows of the densest packing, if nothing were in the way."""
        x0, y0, x1, y1 = self.centres(outline)
        return max((x1 - x0) // self.pitch[0] + 1, 0), max((y1 - y0) // self.pitch[1] + 1, 0)

    def sites(self, outline: Box, enough: int) -> Sites:
        """At the bond's pitch, or at a multiple of it if that would give more than `enough`."""
        times = math.ceil(math.sqrt(max(math.prod(self.packing(outline)), 1) / enough))
        pitch = np.array(self.pitch) * (times + (self.is_staggered and times % 2 == 0))
        x, y = (self._lines(self.centres(outline), axis, int(pitch[axis])) for axis in range(2))
        free = ~self.is_skipped(x[:, None], y)
        for x0, y0, x1, y1 in self.keep_outs:
            columns, rows = (
                slice(np.searchsorted(v, a, "right"), np.searchsorted(v, b)) for v, a, b in ((x, x0, x1), (y, y0, y1))
            )
            free[columns, rows] = False
        return Sites(x, y, free, pitch)

    def _lines(self, limits: Box, axis: int, pitch: int) -> Ints:
        """They step over the keep-outs that cross the whole die, so that a power stripe costs only its own width."""
        (low, high), boxes, across = limits[axis::2], self.keep_out_boxes, 1 - axis
        bands = boxes[(boxes[:, across] < limits[across]) & (boxes[:, across + 2] > limits[across + 2])][:, axis::2]
        if not len(bands):
            low += (high - low) % pitch // (2 * self.step[axis]) * self.step[axis]
        lines = []
        for start, end in [*sorted(bands.tolist()), (high, high)]:
            lines.append(np.arange(low, min(start, high) + 1, pitch))
            low = max(low + pitch * len(lines[-1]), end)
        return np.concatenate(lines)
