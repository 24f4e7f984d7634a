"""A tile: one rectangle of both dies, as a small problem of its own that fits the processor's cache.

Tiles are annealed side by side. Each sees the pins outside it where they were when the round began, and only a net's
owner may create or move its HBT, so nothing that two tiles do can clash.
"""

from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Floats, Ints, Number, Records
from or3d.runtime.kernels.records import record_type
from or3d.runtime.kernels.threads import inlined

#: The most neighbouring cells that one move carries from a row.
RUN = 4
#: The most cells that a move pushes aside each way in a row.
PUSH = 10
MOST_MOVED = 2 * RUN + 4 * PUSH

#: A cell, or a wall, which is a stretch of a row that cells may not use. `width` is for the row that it is in.
ITEM = record_type(
    x="i4",
    width="i4",
    row="i4",
    mirror="i4",
    first_pin="i4",
    last_pin="i4",
    widths="2i4",
    area="2i8",
    bloat="f4",
    may_mirror="?",
    may_cross="?",
    cell="i4",
)
#: `dx` is indexed by 2·tier + mirror, and `dy` by 2·tier + flipped.
PIN = record_type(slot="i4", net="i4", dx="4i4", dy="4i4")
#: Slots `first` to `last` - 1 of `Tile.lanes` are the net's pins here, and the boxes of those elsewhere if `shared`.
NET = record_type(
    first="i4",
    last="i4",
    stamp="i4",
    weight="f4",
    cost="f8",
    price="f8",
    x="i4",
    y="i4",
    has_hbt="?",
    owned="?",
    shared="?",
    net="i4",
)
#: `lowest` to `highest` are the rows of the same die; `across` is the nearest row of the other die, or -1.
ROW = record_type(
    y="i4", tier="i4", flipped="i4", count="i4", lowest="i4", highest="i4", across="i4", bins="i4", level="i4"
)
MOVE = record_type(item="i4", x="i4", row="i4", mirror="i4")
#: What a pin's net charges it: for each unit outside its free box, and for being on each die.
PULL = record_type(weight="f4", price="2f4")
#: An exchange of items `begin` to `end` - 1 of one row with items `first` to `last` - 1 of another: the area that it
#: frees on the first row's die and takes on the other's, and room to hold both runs.
SWAP = record_type(
    begin="i8", end="i8", first="i8", last="i8", freed="i8", taken="i8", going=f"{RUN}i4", coming=f"{RUN}i4"
)
#: A net that a move touches: its new cost, and its HBT before the move.
TOUCH = record_type(net="i4", x="i4", y="i4", had_hbt="?", cut="?", cost="f8")
#: The tile's numbers. It spans `low` to `high`. `hbt_low` to `hbt_high` bounds the centres of its own HBTs.
STATE = record_type(
    random="u8",
    stamp="i4",
    cells="i4",
    hbts_left="i8",
    area_left="2i8",
    site="2i4",
    height="2i4",
    low="2i4",
    high="2i4",
    turn="i4",
    density="f8",
    cell_side="f4",
    bins_per_unit="f4",
    columns="i4",
    stiffness="f8",
    relief="f8",
    pitch="2i4",
    step="2i4",
    hbt_low="2i4",
    hbt_high="2i4",
    skipped="i4",  # on a staggered bond, whether an odd (1) or an even (0) number of steps from `hbt_low` is no site
    hash_origin="2i4",
)


class Tile(NamedTuple):
    state: Records  # one STATE
    items: Records  # cells, then walls
    pins: Records
    nets: Records  # net 0 is none, with its HBT far away; the last are other tiles' HBTs near the edge
    rows: Records
    order: Ints  # (rows, most items): each row's items from left to right, the first and the last being walls
    lanes: Ints  # (slots, 8)
    excess: Floats  # the cell area in each density bin, less its share
    hashed: Ints  # for each square of one pitch, the net whose HBT is in it: there is room for just one
    keep_outs: Ints  # (n, 4): no HBT's centre lies strictly inside these
    moves: Records  # the move under trial: a MOVE for each cell that it shifts
    slot_pin: Ints  # (slots,) the pin in each, or -1
    pulls: Records  # a PULL for each pin
    free_boxes: Ints  # (pins, 8) on each die, where the pin adds nothing to its net's length
    swap: Records  # one SWAP
    touched: Records
    touched_boxes: Ints  # (touched, 8)
    undo: Ints  # (pins moved, 8)


@inlined
def draw(tile: Tile, bound: int) -> Number:
    """A random integer below `bound`, from the high bits of Knuth's 64-bit congruential generator."""
    state = tile.state[0]
    state.random = state.random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64((state.random >> np.uint64(33)) * np.uint64(bound) >> np.uint64(31))


@inlined
def clamp(value: int, low: int, high: int) -> int:
    return min(max(value, low), high)


@inlined
def add_area(tile: Tile, row: int, x0: int, x1: int, share: float) -> float:
    """Add a share of a stretch of row to the density bins, and return the change in Σ ReLU(excess)²."""
    state, change = tile.state[0], 0.0
    low, high = (x0 - state.low[0]) * state.bins_per_unit, (x1 - state.low[0]) * state.bins_per_unit
    area = share * state.height[tile.rows[row].tier] / state.bins_per_unit
    for column in range(int(low), min(int(high) + 1, state.columns)):
        index = tile.rows[row].bins + column
        before = tile.excess[index]
        tile.excess[index] = before + area * (min(high, column + 1) - max(low, column))
        change += max(tile.excess[index], 0) ** 2 - max(before, 0) ** 2
    return change
