"""Cells, nets and pins as flat arrays. Lengths are database units (or contest units)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from or3d.errors import InputError
from or3d.model.arrays import Bools, Floats, Ints

#: Tiers, numbered as in partition.txt. They index the first axis of every per-tier array.
TOP, BOTTOM = 0, 1
TIER_NAMES = ("top", "bottom")
#: `Netlist.pinned_tier` of a cell that may go to either die.
FREE = -1
#: Kinds of cell. A standard cell sits on one row or several; a port is an IO pin: fixed, of size zero.
STANDARD, MACRO, PORT = 0, 1, 2
#: What a pin does to its net. An input port drives its net, as a cell's output does.
SINK, DRIVER, EITHER_WAY = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Netlist:
    """Signal nets only. A net may have no pin, or several on one cell."""

    cell_names: Sequence[str]
    kind: Ints  # (cells,) int8
    size: Ints  # (tier, cells, 2) int64: upright width and height on each die
    #: (cells,) uint8: bit k allows orientation k. A standard cell takes MIRROR_Y from its row, so of its
    #: bits only "MY" is read: whether it may be mirrored left to right.
    orientations: Ints
    pinned_tier: Ints  # (cells,) int8: TOP, BOTTOM or FREE; never FREE for a fixed cell
    fixed: Bools  # (cells,)
    fixed_xy: Floats  # (cells, 2) float64: lower-left corner of a fixed cell, else 0
    fixed_orient: Ints  # (cells,) int8: orientation of a fixed cell, else 0
    net_names: Sequence[str]
    net_weight: Floats  # (nets,) float64: steers the optimisation; reported lengths are unweighted
    net_start: Ints  # (nets + 1,) int32: net e owns pins net_start[e] to net_start[e + 1] - 1
    pin_cell: Ints  # (pins,) int32
    pin_offset: Floats  # (tier, pins, 2) float64: from the upright cell's lower-left corner
    dropped: frozenset[str] = frozenset()  # the input's taps and fillers, which a user's file may still name
    pin_direction: Ints | None = None  # (pins,) int8: SINK, DRIVER or EITHER_WAY; None if the input does not say
    is_clock: Bools | None = None  # (nets,); None if the input does not say
    pin_term: Ints | None = None  # (pins,) which of its master's pins each is, or -1 for a port
    hbt_surcharge: Floats | None = None  # (nets,) float64: what the net pays for an HBT beyond the common price
    #: (tier, cells): this much of a movable standard cell's `size`, on each side, is space that it keeps free
    padding: Ints | None = None
    #: (tier, cells) int8: 1 if an upright cell has the lower rail of an unflipped row, -1 if the other, 0 if unknown
    rail: Ints | None = None
    top_price: Floats | None = None  # (cells,) float64: what the cell pays, as a length, for being on the top die

    @property
    def cells(self) -> int:
        return len(self.kind)

    @property
    def nets(self) -> int:
        return len(self.net_start) - 1

    @cached_property
    def bare(self) -> "Netlist":
        """With the cells' true sizes."""
        if self.padding is None:
            return self
        inset = self.padding[..., None] * np.array([1, 0])
        offset = self.pin_offset - inset[:, self.pin_cell]
        return replace(self, size=self.size - 2 * inset, pin_offset=offset, padding=None)

    @cached_property
    def area(self) -> Ints:
        """(tier, cells)"""
        return self.size[..., 0] * self.size[..., 1]

    @cached_property
    def degree(self) -> Ints:
        """(nets,) pins on each net"""
        return np.diff(self.net_start)

    @cached_property
    def pin_net(self) -> Ints:
        return np.repeat(np.arange(self.nets, dtype=np.int32), self.degree)

    @cached_property
    def cell_pins(self) -> tuple[Ints, Ints]:
        """(start, pins): cell c owns pins[start[c]:start[c + 1]], in net order."""
        start = np.concatenate([[0], np.cumsum(np.bincount(self.pin_cell, minlength=self.cells))])
        return start.astype(np.int32), np.argsort(self.pin_cell, kind="stable").astype(np.int32)

    @cached_property
    def driver(self) -> Ints:
        """(nets,) the first pin that drives each net, or -1"""
        driver = np.full(self.nets, -1, np.int32)
        if self.pin_direction is not None:
            pins = np.flatnonzero(self.pin_direction == DRIVER)
            nets, first = np.unique(self.pin_net[pins], return_index=True)
            driver[nets] = pins[first]
        return driver


def memory_on_logic(design: str, pinned_tier: Ints, is_macro: Bools) -> Ints:
    """(cells,) macros pinned to the top die and all else to the bottom one, but for what is pinned already."""
    if not is_macro.any():
        raise InputError(
            f"--partitioner memory-on-logic puts the macros on the top die, but {design} has none: "
            "leave the option out, and the standard cells are shared between the dies"
        )
    return np.where(pinned_tier == FREE, np.where(is_macro, TOP, BOTTOM), pinned_tier).astype(np.int8)
