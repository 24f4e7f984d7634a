"""The order of a tile's rows: each row's items from left to right, the first and the last being walls."""

import numpy as np

from or3d.model.arrays import Ints, Records
from or3d.placer.detail.tile import Tile
from or3d.runtime.kernels.threads import inlined


@inlined
def item_at(tile: Tile, row: int, index: int) -> Records:
    return tile.items[np.uint32(tile.order[np.uint32(row), np.uint32(index)])]


@inlined
def is_cell(tile: Tile, row: int, index: int) -> bool:
    return tile.order[np.uint32(row), np.uint32(index)] < tile.state[0].cells


@inlined
def end_of(tile: Tile, row: int, index: int) -> int:
    item = item_at(tile, row, index)
    return item.x + item.width


@inlined
def locate(tile: Tile, row: int, x: int) -> int:
    """The last item of a row that starts at or before x."""
    index, span = 0, tile.rows[row].count
    while span > 1:
        half = span >> 1
        index, span = index + half * (item_at(tile, row, index + half).x <= x), span - half
    return index


@inlined
def run_width(tile: Tile, row: int, first: int, last: int, tier: int) -> int:
    """Of items `first` to `last` - 1, if they were on that die."""
    width = 0
    for index in range(first, last):
        width += item_at(tile, row, index).widths[tier]
    return width


@inlined
def hole(tile: Tile, row: int, first: int, last: int) -> int:
    """The free length that items `first` to `last` - 1 would leave behind."""
    return item_at(tile, row, last).x - end_of(tile, row, first - 1)


@inlined
def splice(tile: Tile, row: int, first: int, last: int, source: Ints, count: int) -> None:
    """Replace items `first` to `last` - 1 of a row's order, and sort the newcomers in."""
    order, shift, total = tile.order[row], count - (last - first), tile.rows[row].count
    if shift > 0:
        for index in range(total - 1, last - 1, -1):
            order[index + shift] = order[index]
    elif shift < 0:
        for index in range(last, total):
            order[index + shift] = order[index]
    tile.rows[row].count = total + shift
    for k in range(count):
        order[first + k] = source[k]
    sort_items(tile, row, first, first + count)


@inlined
def sort_items(tile: Tile, row: int, first: int, last: int) -> None:
    order = tile.order[row]
    for index in range(first + 1, last):
        while index > first and tile.items[order[index - 1]].x > tile.items[order[index]].x:
            order[index - 1], order[index] = order[index], order[index - 1]
            index -= 1


@inlined
def gap_after(tile: Tile, row: int, index: int) -> int:
    return item_at(tile, row, index + 1).x - end_of(tile, row, index)
