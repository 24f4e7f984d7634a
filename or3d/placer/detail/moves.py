"""The moves: swap runs of cells between rows of either die, reorder within a row, slide, mirror."""

import numpy as np

from or3d.model.arrays import Floats, Records
from or3d.placer.detail.cost import attempt
from or3d.placer.detail.estimate import better_mirror, cost_at, find_free_boxes
from or3d.placer.detail.hbts import move_hbt
from or3d.placer.detail.order import end_of, gap_after, hole, is_cell, item_at, locate, run_width, sort_items, splice
from or3d.placer.detail.tile import PUSH, RUN, Tile, clamp, draw
from or3d.runtime.kernels.lanes import load4
from or3d.runtime.kernels.threads import hot_kernel, inlined

#: In so many visits of 100, a cell tries a move within its row...
IN_ROW_PERCENT = 75
#: ...and so many of those in 100 slide or mirror it. The others give it another turn in the row.
SLIDE_PERCENT = 45
#: In each visit it also looks at up to this many places in other rows.
LOOKS = 10
#: So many of those in 100 are on the other die.
CROSSING_PERCENT = 30
#: So many in 100 lie around the nearest point that suits one of its nets, and the rest around the cell.
DIRECTED_PERCENT = 70
#: A place is passed over if the cell's own estimate is worse than the allowance by this many cell sides, since the
#: cell that it displaces seldom gains more...
PARTNER_GAIN = 0.4
#: ...or if both cells' estimates together are worse by this many, which is about their error.
ESTIMATE_ERROR = 0.25
#: A move goes this share as far across rows as along them.
ROW_REACH = 0.7
#: An HBT tries a move of its own in one sweep of so many. It follows its cells in their moves too.
HBT_EVERY = 4
#: A run of cells is carried in reverse in one move of so many.
REVERSE_EVERY = 4
#: A cell aimed at another goes beside it, and not in its place, in one move of so many.
INSERT_EVERY = 8
#: What a move returns in place of its count of cells, if it cannot be made.
IMPOSSIBLE = -1


@inlined
def _either_way(tile: Tile) -> int:
    return 2 * draw(tile, 2) - 1


@inlined
def _note(tile: Tile, count: int, item: int, x: int, row: int, mirror: int) -> int:
    """Add a cell's new place to the `count` that are in `tile.moves`, and return the new count."""
    move = tile.moves[np.uint32(count)]
    move.item, move.x, move.row, move.mirror = item, x, row, mirror
    return count + 1


@inlined
def _push(tile: Tile, count: int, row: int, first: int, last: int, x0: int, x1: int) -> int:
    """Clear x0 to x1 by pushing the items before `first` and from `last` aside. Returns the new count."""
    for index in range(first - 1, first - PUSH - 2, -1):
        item = item_at(tile, row, index)
        if item.x + item.width <= x0:
            break
        if index < first - PUSH or not is_cell(tile, row, index):
            return IMPOSSIBLE
        x0 -= item.width
        count = _note(tile, count, tile.order[row, index], x0, row, item.mirror)
    for index in range(last, last + PUSH + 1):
        item = item_at(tile, row, index)
        if item.x >= x1:
            break
        if index >= last + PUSH or not is_cell(tile, row, index):
            return IMPOSSIBLE
        count = _note(tile, count, tile.order[row, index], x1, row, item.mirror)
        x1 += item.width
    return count


@inlined
def _carry(
    tile: Tile, count: int, source: int, begin: int, end: int, row: int, first: int, last: int, centre: int
) -> int:
    """Note the moves that put a run of `source` in place of items `first` to `last` - 1 of `row`, near `centre`."""
    if begin == end or count < 0:
        return count
    tier = tile.rows[row].tier
    width, left, site = (
        run_width(tile, source, begin, end, tier),
        end_of(tile, row, first - 1),
        tile.state[0].site[tier],
    )
    spare = item_at(tile, row, last).x - left - width
    if spare >= 0:
        shift = clamp(centre - width // 2 - left + site // 2, 0, spare)
        x = left + np.int64(np.uint32(shift) // np.uint32(site)) * site  # unsigned division is the faster
    else:
        # Take the gap next door on one side, and the rest from the other.
        gap_left = gap_after(tile, row, first - 2) if is_cell(tile, row, first - 1) else 0
        gap_right = gap_after(tile, row, last) if is_cell(tile, row, last) else 0
        x = left - min(gap_left, -spare) if draw(tile, 2) else left + min(spare + gap_right, 0)
        count = _push(tile, count, row, first, last, x, x + width)
        if count < 0:
            return count
    reverse = draw(tile, REVERSE_EVERY) == 0
    for index in range(begin, end):
        index = begin + end - 1 - index if reverse else index
        item = item_at(tile, source, index)
        count = _note(tile, count, tile.order[source, index], x, row, better_mirror(tile, item, row, x))
        x += item.widths[tier]
    return count


@inlined
def _grow(tile: Tile, row: int, first: int, last: int) -> tuple[int, int]:
    """A run with one more cell, on a random side if that side has one."""
    if draw(tile, 2):
        return first - (last - first < RUN and is_cell(tile, row, first - 1)), last
    return first, last + (last - first < RUN and is_cell(tile, row, last))


@inlined
def _exchange(tile: Tile, row: int, index: int, target: int, x: int) -> int:
    """Swap a cell with what is at x in another row, each with some neighbours, and describe that in `tile.swap`."""
    state, tier, other_tier = tile.state[0], tile.rows[row].tier, tile.rows[target].tier
    if tile.rows[target].count < 2:  # a wall from end to end
        return IMPOSSIBLE
    at = min(locate(tile, target, x), tile.rows[target].count - 2)
    begin, end, first, last = index, index + 1, at + 1, at + 1
    if is_cell(tile, target, at) and x < end_of(tile, target, at):
        if draw(tile, INSERT_EVERY):
            first = at
    elif x < end_of(tile, target, at):
        return IMPOSSIBLE
    for _ in range(2 * RUN - 2):  # match the runs' widths, or now and then leave the rest to pushing
        going = run_width(tile, row, begin, end, other_tier) - hole(tile, target, first, last)
        coming = run_width(tile, target, first, last, tier) - hole(tile, row, begin, end)
        if max(going, coming) <= 0 or draw(tile, 3) == 0:
            break
        if going > coming:
            first, last = _grow(tile, target, first, last)
        else:
            begin, end = _grow(tile, row, begin, end)
    if max(tile.rows[row].count, tile.rows[target].count) + RUN > tile.order.shape[1]:
        return IMPOSSIBLE
    freed = taken = 0
    if tier != other_tier:
        for k in range(begin, end):
            item = item_at(tile, row, k)
            freed, taken = freed + item.area[tier], taken + item.area[other_tier]
            if not item.may_cross:
                return IMPOSSIBLE
        for k in range(first, last):
            item = item_at(tile, target, k)
            freed, taken = freed - item.area[tier], taken - item.area[other_tier]
            if not item.may_cross:
                return IMPOSSIBLE
    if state.area_left[tier] + freed < 0 or state.area_left[other_tier] < taken:
        return IMPOSSIBLE
    swap = tile.swap[0]
    swap.begin, swap.end, swap.first, swap.last, swap.freed, swap.taken = begin, end, first, last, freed, taken
    centre = (item_at(tile, row, begin).x + end_of(tile, row, end - 1)) // 2
    count = _carry(tile, 0, row, begin, end, target, first, last, x)
    return _carry(tile, count, target, first, last, row, begin, end, centre)


@inlined
def _reorder(tile: Tile, row: int, index: int, other: int) -> int:
    """Move a cell to another's turn in its row, or swap the two. The gaps keep their turns."""
    first, last, swap = min(index, other), max(index, other), draw(tile, 2)
    if first < 1 or last > tile.rows[row].count - 2:
        return IMPOSSIBLE
    count, x, step = 0, item_at(tile, row, first).x, 1 if other > index else -1
    for turn in range(first, last + 1):
        if not is_cell(tile, row, turn):
            return IMPOSSIBLE
        if turn == other:
            source = index
        elif swap:
            source = other if turn == index else turn
        else:  # the cells between the two close up
            source = turn + step
        item = item_at(tile, row, source)
        mirror = better_mirror(tile, item, row, x) if source != turn else item.mirror
        if x != item.x or mirror != item.mirror:
            count = _note(tile, count, tile.order[row, source], x, row, mirror)
        x += item.width + gap_after(tile, row, turn)
    return count


@inlined
def _slide(tile: Tile, row: int, index: int, reach: int) -> int:
    item, site = item_at(tile, row, index), tile.state[0].site[tile.rows[row].tier]
    mirror = item.mirror ^ (item.may_mirror and draw(tile, 2) == 0)
    shift = (1 + draw(tile, max(reach // site, 1))) * site
    if mirror != item.mirror and draw(tile, 2):
        shift = 0
    # Stop against the first gap's far side, so that a slide in a full row still has a chance.
    step, gap = _either_way(tile), 0
    for k in range(index, index + step * (PUSH + 1), step):
        gap = gap_after(tile, row, k if step > 0 else k - 1)
        if gap > 0 or not is_cell(tile, row, k + step):
            break
    x = item.x + step * min(shift, gap)
    if x == item.x and mirror == item.mirror:
        return IMPOSSIBLE
    return _push(tile, _note(tile, 0, tile.order[row, index], x, row, mirror), row, index, index + 1, x, x + item.width)


@inlined
def _aim(tile: Tile, item: Records, row: int, reach: int) -> tuple[int, int]:
    """The row and x that a cell tries to go to."""
    state, kind = tile.state[0], draw(tile, 100)
    x, y = item.x + item.width // 2, tile.rows[row].y + state.height[tile.rows[row].tier] // 2
    if draw(tile, 100) < CROSSING_PERCENT and tile.rows[row].across >= 0:
        row = tile.rows[row].across
    around = tile.rows[row]
    if kind < DIRECTED_PERCENT and item.first_pin < item.last_pin:
        box = load4(
            tile.free_boxes, 8 * (item.first_pin + draw(tile, item.last_pin - item.first_pin)) + 4 * around.tier
        )
        x, y = clamp(x, -box[2], box[0]), clamp(y, -box[3], box[1])
    x += draw(tile, reach) + draw(tile, reach) - reach
    y += int(ROW_REACH * (draw(tile, 2 * reach) - reach))
    rise = int(np.floor((y - around.y) / state.height[around.tier]))
    return clamp(row + rise, around.lowest, around.highest), clamp(x, state.low[0], state.high[0])


@inlined
def _exchanged(tile: Tile, row: int, target: int) -> None:
    """Bring the rows' orders and the dies' areas up to date with `tile.swap`."""
    swap = tile.swap[0]
    begin, end, first, last = swap.begin, swap.end, swap.first, swap.last
    for k in range(RUN):
        swap.going[k], swap.coming[k] = tile.order[row, min(begin + k, end)], tile.order[target, min(first + k, last)]
    splice(tile, row, begin, end, swap.coming, last - first)
    splice(tile, target, first, last, swap.going, end - begin)
    tile.state[0].area_left[tile.rows[row].tier] += swap.freed
    tile.state[0].area_left[tile.rows[target].tier] -= swap.taken


@inlined
def _try_in_row(tile: Tile, row: int, index: int, allowance: float, reach: int) -> None:
    other = index
    if draw(tile, 100) < SLIDE_PERCENT:
        count = _slide(tile, row, index, reach // 4)
    else:
        other = index + (1 + draw(tile, 3) * draw(tile, 2)) * _either_way(tile)
        count = _reorder(tile, row, index, other)
    if count > 0 and attempt(tile, count, allowance):
        sort_items(tile, row, min(index, other), max(index, other) + 1)


@inlined
def _try_other_rows(tile: Tile, row: int, index: int, allowances: Floats, reach: int) -> None:
    """Most places are far worse than the cell's own, and an estimate shows that for a tenth of the work."""
    item, state = item_at(tile, row, index), tile.state[0]
    centre = item.x + item.width // 2
    now = cost_at(tile, item, row, centre) + state.relief
    for _ in range(LOOKS):
        allowance = allowances[int(draw(tile, len(allowances)))]
        target, x = _aim(tile, item, row, reach)
        if target == row:
            continue
        change = cost_at(tile, item, target, x) - now
        if change > allowance + PARTNER_GAIN * state.cell_side:
            continue
        at = locate(tile, target, x)
        if x < end_of(tile, target, at):
            if not is_cell(tile, target, at):
                continue
            other = item_at(tile, target, at)
            change += cost_at(tile, other, row, centre) - cost_at(tile, other, target, other.x + other.width // 2)
        if change > allowance + ESTIMATE_ERROR * state.cell_side:
            continue
        count = _exchange(tile, row, index, target, x)
        if count > 0 and attempt(tile, count, allowance):
            _exchanged(tile, row, target)
            return


@hot_kernel
def sweep(tile: Tile, sweeps: int, allowances: Floats, reach: int) -> None:
    """Try moves for every cell, `sweeps` times. Each move may cost a random one of the `allowances`."""
    for _ in range(sweeps):
        find_free_boxes(tile)
        for row in range(len(tile.rows)):
            index = 1
            while index < tile.rows[row].count - 1:
                if is_cell(tile, row, index):
                    if draw(tile, 100) < IN_ROW_PERCENT:
                        _try_in_row(tile, row, index, allowances[int(draw(tile, len(allowances)))], reach)
                    _try_other_rows(tile, row, index, allowances, reach)
                index += 1
        for net in range(1, len(tile.nets)):
            if tile.nets[net].owned and tile.nets[net].has_hbt and draw(tile, HBT_EVERY) == 0:
                move_hbt(tile, net, allowances[int(draw(tile, len(allowances)))])
