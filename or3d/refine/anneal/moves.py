"""The moves: swap runs of cells between rows of either die, reorder within a row, slide, mirror."""

import numpy as np

from or3d.model.arrays import Floats, Ints, Records
from or3d.parallel import hot_kernel, inlined
from or3d.refine.anneal.bonds import move_hbt
from or3d.refine.anneal.cost import attempt
from or3d.refine.anneal.tile import PUSH, RUN, Tile, clamp, draw
from or3d.refine.boxes import REACH

#: Of 100 moves, those below each number and above the one before: slide or mirror, reorder, go to a pin that the cell
#: is wired to, go to a near row. The rest go to the other die.
SLIDE, REORDER, FOLLOW, WANDER = 25, 37, 57, 79
#: A move goes this share as far across rows as along them.
ROW_REACH = 0.7
#: An HBT tries a move of its own in one sweep of so many. It follows its cells in their moves too.
HBT_EVERY = 4


@inlined
def _item(tile: Tile, row: int, index: int) -> Records:
    return tile.items[np.uint32(tile.order[np.uint32(row), np.uint32(index)])]


@inlined
def _is_cell(tile: Tile, row: int, index: int) -> bool:
    return tile.order[np.uint32(row), np.uint32(index)] < tile.state[0].cells


@inlined
def _end(tile: Tile, row: int, index: int) -> int:
    item = _item(tile, row, index)
    return item.x + item.width


@inlined
def _locate(tile: Tile, row: int, x: int) -> int:
    """The last item of a row that starts at or before x."""
    index, span = 0, tile.rows[row].count
    while span > 1:
        half = span >> 1
        index, span = index + half * (_item(tile, row, index + half).x <= x), span - half
    return index


@inlined
def _note(tile: Tile, count: int, item: int, x: int, row: int, mirror: int) -> int:
    move = tile.moves[np.uint32(count)]
    move.item, move.x, move.row, move.mirror = item, x, row, mirror
    return count + 1


@inlined
def _push(tile: Tile, count: int, row: int, first: int, last: int, x0: int, x1: int) -> int:
    """Clear x0 to x1 by pushing the items before `first` and from `last` aside. Returns the new count, or -1."""
    for index in range(first - 1, first - PUSH - 2, -1):
        item = _item(tile, row, index)
        if item.x + item.width <= x0:
            break
        if index < first - PUSH or not _is_cell(tile, row, index):
            return -1
        x0 -= item.width
        count = _note(tile, count, tile.order[row, index], x0, row, item.mirror)
    for index in range(last, last + PUSH + 1):
        item = _item(tile, row, index)
        if item.x >= x1:
            break
        if index >= last + PUSH or not _is_cell(tile, row, index):
            return -1
        count = _note(tile, count, tile.order[row, index], x1, row, item.mirror)
        x1 += item.width
    return count


@inlined
def _width(tile: Tile, row: int, first: int, last: int, tier: int) -> int:
    width = 0
    for index in range(first, last):
        width += _item(tile, row, index).widths[tier]
    return width


@inlined
def _hole(tile: Tile, row: int, first: int, last: int) -> int:
    return _item(tile, row, last).x - _end(tile, row, first - 1)


@inlined
def _carry(
    tile: Tile, count: int, source: int, begin: int, end: int, row: int, first: int, last: int, centre: int
) -> int:
    """Note the moves that put a run of `source` in place of items `first` to `last` - 1 of `row`, near `centre`."""
    if begin == end or count < 0:
        return count
    tier = tile.rows[row].tier
    width, left, site = _width(tile, source, begin, end, tier), _end(tile, row, first - 1), tile.state[0].site[tier]
    spare = _item(tile, row, last).x - left - width
    if spare >= 0:
        x = (
            left
            + np.int64(np.uint32(clamp(centre - width // 2 - left + site // 2, 0, spare)) // np.uint32(site)) * site
        )
    else:
        # Take the gap next door on one side, and the rest from the other.
        gap_left = (
            left - _end(tile, row, first - 2) - _item(tile, row, first - 1).width
            if _is_cell(tile, row, first - 1)
            else 0
        )
        gap_right = _item(tile, row, last + 1).x - _end(tile, row, last) if _is_cell(tile, row, last) else 0
        x = left - min(gap_left, -spare) if draw(tile, 2) else left + min(spare + gap_right, 0)
        count = _push(tile, count, row, first, last, x, x + width)
        if count < 0:
            return count
    turn = draw(tile, 4) == 0
    for index in range(begin, end):
        index = begin + end - 1 - index if turn else index
        item = _item(tile, source, index)
        count = _note(tile, count, tile.order[source, index], x, row, item.mirror ^ (turn & item.may_mirror))
        x += item.widths[tier]
    return count


@inlined
def _grow(tile: Tile, row: int, first: int, last: int) -> tuple[int, int]:
    """A run with one more cell, on a random side if that side has one."""
    if draw(tile, 2):
        return first - (last - first < RUN and _is_cell(tile, row, first - 1)), last
    return first, last + (last - first < RUN and _is_cell(tile, row, last))


@inlined
def _exchange(tile: Tile, row: int, index: int, target: int, x: int, spans: Ints) -> int:
    """Swap a cell with what is at x in another row. `spans` gets both runs' ends, and the area freed and taken."""
    state, tier, other_tier = tile.state[0], tile.rows[row].tier, tile.rows[target].tier
    if tile.rows[target].count < 2:  # a wall from end to end
        return -1
    at = min(_locate(tile, target, x), tile.rows[target].count - 2)
    begin, end, first, last = index, index + 1, at + 1, at + 1
    if _is_cell(tile, target, at) and x < _end(tile, target, at):
        if draw(tile, 8):
            first = at
    elif x < _end(tile, target, at):
        return -1
    for _ in range(2 * RUN - 2):  # match the runs' widths, or now and then leave the rest to pushing
        going = _width(tile, row, begin, end, other_tier) - _hole(tile, target, first, last)
        coming = _width(tile, target, first, last, tier) - _hole(tile, row, begin, end)
        if max(going, coming) <= 0 or draw(tile, 3) == 0:
            break
        if going > coming:
            first, last = _grow(tile, target, first, last)
        else:
            begin, end = _grow(tile, row, begin, end)
    if max(tile.rows[row].count, tile.rows[target].count) + RUN > tile.order.shape[1]:
        return -1
    freed = taken = 0
    for k in range(begin, end if tier != other_tier else begin):
        item = _item(tile, row, k)
        freed, taken = freed + item.area[tier], taken + item.area[other_tier]
        if not item.may_cross:
            return -1
    for k in range(first, last if tier != other_tier else first):
        item = _item(tile, target, k)
        freed, taken = freed - item.area[tier], taken - item.area[other_tier]
        if not item.may_cross:
            return -1
    if state.area_left[tier] + freed < 0 or state.area_left[other_tier] < taken:
        return -1
    spans[0], spans[1], spans[2], spans[3], spans[4], spans[5] = begin, end, first, last, freed, taken
    centre = (_item(tile, row, begin).x + _end(tile, row, end - 1)) // 2
    count = _carry(tile, 0, row, begin, end, target, first, last, x)
    return _carry(tile, count, target, first, last, row, begin, end, centre)


@inlined
def _splice(tile: Tile, row: int, first: int, last: int, source: Ints, count: int) -> None:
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
    _sort(tile, row, first, first + count)


@inlined
def _sort(tile: Tile, row: int, first: int, last: int) -> None:
    order = tile.order[row]
    for index in range(first + 1, last):
        while index > first and tile.items[order[index - 1]].x > tile.items[order[index]].x:
            order[index - 1], order[index] = order[index], order[index - 1]
            index -= 1


@inlined
def _reorder(tile: Tile, row: int, index: int, other: int) -> int:
    """Move a cell to another's turn in its row, or swap the two. The gaps keep their turns."""
    first, last, swap = min(index, other), max(index, other), draw(tile, 2)
    if first < 1 or last > tile.rows[row].count - 2:
        return -1
    count, x, step = 0, _item(tile, row, first).x, 1 if other > index else -1
    for turn in range(first, last + 1):
        if not _is_cell(tile, row, turn):
            return -1
        source = index if turn == other else turn + step if not swap else other if turn == index else turn
        item = _item(tile, row, source)
        mirror = item.mirror ^ (item.may_mirror and source != turn and draw(tile, 3) == 0)
        if x != item.x or mirror != item.mirror:
            count = _note(tile, count, tile.order[row, source], x, row, mirror)
        x += item.width + _item(tile, row, turn + 1).x - _end(tile, row, turn)
    return count


@inlined
def _slide(tile: Tile, row: int, index: int, reach: int) -> int:
    item, site = _item(tile, row, index), tile.state[0].site[tile.rows[row].tier]
    mirror = item.mirror ^ (item.may_mirror and draw(tile, 2) == 0)
    shift = (1 + draw(tile, max(reach // site, 1))) * site
    if mirror != item.mirror and draw(tile, 2):
        shift = 0
    # Stop against the first gap's far side, so that a slide in a full row still has a chance.
    step, gap = 2 * draw(tile, 2) - 1, 0
    for k in range(index, index + step * (PUSH + 1), step):
        gap = (
            _item(tile, row, k + 1).x - _end(tile, row, k)
            if step > 0
            else _item(tile, row, k).x - _end(tile, row, k - 1)
        )
        if gap > 0 or not _is_cell(tile, row, k + step):
            break
    x = item.x + step * min(shift, gap)
    if x == item.x and mirror == item.mirror:
        return -1
    return _push(tile, _note(tile, 0, tile.order[row, index], x, row, mirror), row, index, index + 1, x, x + item.width)


@inlined
def _near_a_pin(tile: Tile, item: Records, row: int, x: int) -> tuple[int, int]:
    """The row and x of a random pin that the cell is wired to."""
    if item.first_pin == item.last_pin:
        return row, x
    net = tile.nets[tile.pins[item.first_pin + draw(tile, item.last_pin - item.first_pin)].net]
    slot = net.first + draw(tile, net.last - net.first)
    tier = np.int64(tile.lanes[slot, 0] < -REACH)
    if tier != tile.rows[row].tier and tile.rows[row].across >= 0:
        row = tile.rows[row].across
    rise = (tile.lanes[slot, 4 * tier + 1] - tile.rows[row].y) // tile.state[0].height[tile.rows[row].tier]
    return row + rise, tile.lanes[slot, 4 * tier]


@inlined
def _aim(tile: Tile, item: Records, row: int, kind: int, reach: int) -> tuple[int, int]:
    """The row and x that a cell tries to go to."""
    x = item.x + item.width // 2
    if kind < REORDER:
        return row, x
    if kind < FOLLOW:
        row, x = _near_a_pin(tile, item, row, x)
        return clamp(row + draw(tile, 3) - 1, 0, len(tile.rows) - 1), x + draw(tile, reach) - reach // 2
    crossing = kind >= WANDER and tile.rows[row].across >= 0
    row = tile.rows[row].across if crossing else row
    around = tile.rows[row]
    rows = max(int(ROW_REACH * reach / tile.state[0].height[around.tier]), 1)
    rise = draw(tile, 2 * rows + 1) - rows if crossing else (1 + draw(tile, rows)) * (2 * draw(tile, 2) - 1)
    return clamp(row + rise, around.lowest, around.highest), x + draw(tile, reach) + draw(tile, reach) - reach


@inlined
def _exchanged(tile: Tile, row: int, target: int, spans: Ints, runs: Ints) -> None:
    """Bring the rows' orders and the dies' areas up to date with the exchange that `spans` describes."""
    begin, end, first, last = spans[0], spans[1], spans[2], spans[3]
    for k in range(RUN):
        runs[0, k], runs[1, k] = tile.order[row, min(begin + k, end)], tile.order[target, min(first + k, last)]
    _splice(tile, row, begin, end, runs[1], last - first)
    _splice(tile, target, first, last, runs[0], end - begin)
    tile.state[0].area_left[tile.rows[row].tier] += spans[4]
    tile.state[0].area_left[tile.rows[target].tier] -= spans[5]


@inlined
def _try_cell(tile: Tile, row: int, index: int, allowance: float, reach: int, spans: Ints, runs: Ints) -> None:
    state, kind, target, other = tile.state[0], draw(tile, 100), row, index
    if kind < SLIDE:
        count = _slide(tile, row, index, reach // 4)
    else:
        target, x = _aim(tile, _item(tile, row, index), row, kind, reach)
        if target == row:
            other = index + (1 + draw(tile, 3) * draw(tile, 2)) * (2 * draw(tile, 2) - 1)
            count = _reorder(tile, row, index, other)
        else:
            count = _exchange(tile, row, index, target, clamp(x, state.x0, state.x1), spans)
    if count > 0 and attempt(tile, count, allowance):
        if target == row:
            _sort(tile, row, min(index, other), max(index, other) + 1)
        else:
            _exchanged(tile, row, target, spans, runs)


@hot_kernel
def sweep(tile: Tile, sweeps: int, allowances: Floats, reach: int, spans: Ints, runs: Ints) -> None:
    """Try a move for every cell, `sweeps` times. Each move may cost a random one of the `allowances`."""
    for _ in range(sweeps):
        for row in range(len(tile.rows)):
            index = 1
            while index < tile.rows[row].count - 1:
                if _is_cell(tile, row, index):
                    _try_cell(tile, row, index, allowances[int(draw(tile, len(allowances)))], reach, spans, runs)
                index += 1
        for net in range(1, len(tile.nets)):
            if tile.nets[net].owned and tile.nets[net].has_hbt and draw(tile, HBT_EVERY) == 0:
                move_hbt(tile, net, allowances[int(draw(tile, len(allowances)))])
