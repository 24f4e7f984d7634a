"""The whole stack as the annealer holds it, and the cutting out and putting back of a tile."""

from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints, Records
from or3d.placer.detail.cost import pin_at
from or3d.placer.detail.hbts import net_boxes, put
from or3d.placer.detail.tile import MOST_MOVED, MOVE, NET, PIN, PULL, RUN, SWAP, TOUCH, Tile, add_area
from or3d.runtime.kernels.boxes import REACH, ideal_length, is_cut, length_through, no_boxes, pin_lanes
from or3d.runtime.kernels.lanes import Lanes, maximum, store
from or3d.runtime.kernels.records import record_type
from or3d.runtime.kernels.threads import hot_kernel, inlined, kernel

#: The stretch of a row that the cells across the tile's edges leave, and where in `by_level` its cells are.
SPAN = record_type(left="i8", right="i8", first="i8", last="i8")
#: What a tile knows of a net of the stack while it is being cut out. All is zero between tiles.
NET_MARK = record_type(listed="?", has_hbt_near="?", owns_hbt="?", number="i4")


class Marks(NamedTuple):
    """One thread's marks on the whole stack, which spare each tile a dictionary of its own."""

    nets: Records  # NET_MARK
    cell_in_tile: Bools


class StackArrays(NamedTuple):
    """What stays the same through a round. A level is a row height of one die; the top die's come first."""

    cells: Records  # an ITEM for each cell of the netlist, with its level as its row and `cell_pins` as its pins
    cell_pins: Ints
    pin_net: Ints
    pin_cell: Ints
    pin_shift: Ints  # (pins, 8): PIN's dx and dy
    net_start: Ints
    weight: Floats
    price: Floats  # (nets,) of an HBT
    pin_xyt: Ints  # (pins, 3): x, y and tier
    hbt_xy: Ints
    cut: Bools
    by_level: Ints  # the annealed cells, by level and then by x
    level_start: Ints
    segment_start: Ints
    segment_x0: Ints
    segment_x1: Ints


@inlined
def _first_from(stack: StackArrays, level: int, x: int) -> int:
    """Where in `by_level` a level's cells at or after x begin."""
    low, high = stack.level_start[level], stack.level_start[level + 1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if stack.cells[stack.by_level[middle]].x < x else (low, middle)
    return low


@kernel
def _cut_rows(stack: StackArrays, state: Records, rows: Records, spans: Records) -> tuple[Records, Ints]:
    """The items and each row's order. It fills in `spans`."""
    own = state[0]
    cells = walls = longest = 0
    for row in range(len(rows)):
        level, left, right = rows[row].level, own.low[0], own.high[0]
        first, last = _first_from(stack, level, own.low[0]), _first_from(stack, level, own.high[0])
        if first > stack.level_start[level]:
            before = stack.cells[stack.by_level[first - 1]]
            left = min(max(left, before.x + before.width), own.high[0])
        if last > first:
            final = stack.cells[stack.by_level[last - 1]]
            if final.x + final.width > own.high[0]:
                last, right = last - 1, final.x
        span = spans[row]
        span.left, span.right, span.first, span.last = left, right, first, last
        segments = stack.segment_start[level + 1] - stack.segment_start[level]
        cells, walls, longest = cells + last - first, walls + segments + 2, max(longest, 2 * (last - first) + segments)
    items, order = np.zeros(cells + walls, stack.cells.dtype), np.zeros((len(rows), longest + 4 * RUN), np.int32)
    own.cells, cell, wall = cells, 0, cells
    for row in range(len(rows)):
        level, site, count, at = rows[row].level, own.site[rows[row].tier], 0, spans[row].first
        items[wall].x = own.low[0] - 1
        for segment in range(stack.segment_start[level], stack.segment_start[level + 1]):
            origin = stack.segment_x0[segment]
            x0 = origin - min(origin - spans[row].left, 0) // site * site
            x1 = min(stack.segment_x1[segment], origin + (spans[row].right - origin) // site * site)
            if x1 <= x0:
                continue
            items[wall].width, order[row, count] = x0 - items[wall].x, wall
            count, wall = count + 1, wall + 1
            items[wall].x = x1
            while at < spans[row].last and stack.cells[stack.by_level[at]].x < x1:
                items[cell] = stack.cells[stack.by_level[at]]
                items[cell].row, order[row, count] = row, cell
                cell, count, at = cell + 1, count + 1, at + 1
        items[wall].width, order[row, count], rows[row].count = own.high[0] + 1 - items[wall].x, wall, count + 1
        wall += 1
    return items, order


@kernel
def _list_nets(stack: StackArrays, cells: Records, hbts: Ints, owned: Bools, marks: Marks) -> Ints:
    """Mark the tile's cells, and return their nets and then the other nets in `hbts`, each once."""
    listed, count = np.empty((cells["last_pin"] - cells["first_pin"]).sum() + len(hbts), np.int64), 0
    for item in cells:
        marks.cell_in_tile[item.cell] = True
        for k in range(item.first_pin, item.last_pin):
            net = stack.pin_net[stack.cell_pins[k]]
            listed[count], count = net, count + (not marks.nets[net].listed)
            marks.nets[net].listed = True
    for k in range(len(hbts)):
        mark = marks.nets[hbts[k]]
        listed[count], count = hbts[k], count + (not mark.listed)
        mark.listed, mark.has_hbt_near, mark.owns_hbt = True, True, owned[k]
    return listed[:count]


@inlined
def _split_pins(stack: StackArrays, marks: Marks, net: int) -> tuple[int, Lanes]:
    """How many of a net's pins are in the tile, and the boxes of the others."""
    inside, outside = 0, no_boxes()
    for pin in range(stack.net_start[net], stack.net_start[net + 1]):
        if marks.cell_in_tile[stack.pin_cell[pin]]:
            inside += 1
        else:
            outside = maximum(outside, pin_lanes(stack.pin_xyt[pin, 0], stack.pin_xyt[pin, 1], stack.pin_xyt[pin, 2]))
    return inside, outside


@inlined
def _encloses(boxes: Lanes, low: Ints, high: Ints) -> bool:
    """Whether a net's box on each die holds this one."""
    holds = True
    for die in (0, 4):
        for axis in range(2):
            holds &= boxes[die + axis] >= high[axis] and boxes[die + 2 + axis] >= -low[axis]
    return holds


@kernel
def _cut_nets(stack: StackArrays, state: Records, listed: Ints, pins: int, marks: Marks) -> tuple[Records, Ints]:
    """The nets, with their slots reserved, and the lanes. A net that the tile can change gets its number marked."""
    tile = state[0]
    holds_hbts = tile.hbt_low[0] <= tile.hbt_high[0] and tile.hbt_low[1] <= tile.hbt_high[1]
    nets, lanes = np.zeros(len(listed) + 1, NET), np.empty((pins + len(listed), 8), np.int32)
    nets[0].x = nets[0].y = 4 * REACH
    count, slot = 1, 0
    for net in listed:
        mark, first, degree = marks.nets[net], stack.net_start[net], stack.net_start[net + 1] - stack.net_start[net]
        inside, outside = _split_pins(stack, marks, net)
        if degree < 2 or _encloses(outside, tile.low, tile.high):  # nothing in the tile can change its length
            inside = 0
        if not (inside or mark.has_hbt_near):
            continue
        own, mark.number = nets[count], count if inside else 0
        own.net, own.weight, own.price = net, stack.weight[net], stack.price[net]
        own.has_hbt, own.x, own.y = stack.cut[net], stack.hbt_xy[net, 0], stack.hbt_xy[net, 1]
        if own.has_hbt:
            own.owned = holds_hbts and mark.owns_hbt
        else:  # it belongs to the tile of one of its pins, a different one in each round
            own.owned = holds_hbts and marks.cell_in_tile[stack.pin_cell[first + tile.turn % degree]]
        own.shared = inside < degree
        own.first, own.last = slot, slot + own.shared
        store(lanes, 8 * slot, outside)
        count, slot = count + 1, slot + own.shared + inside
    return nets[:count], lanes


@hot_kernel
def _cut_pins(stack: StackArrays, cells: Records, nets: Records, marks: Marks, pins: Records) -> None:
    """Fill in `pins`, give each its slot, and point the cells at them."""
    used = 0
    for item in cells:
        begin = used
        for k in range(item.first_pin, item.last_pin):
            pin = stack.cell_pins[k]
            net, own = marks.nets[stack.pin_net[pin]].number, pins[used]
            if net:
                own.net, own.slot = net, nets[net].last
                for variant in range(4):
                    own.dx[variant], own.dy[variant] = stack.pin_shift[pin, variant], stack.pin_shift[pin, 4 + variant]
                nets[net].last, used = nets[net].last + 1, used + 1
        item.first_pin, item.last_pin = begin, used


def cut_out(
    stack: StackArrays, state: Records, rows: Records, hbts: Ints, owned: Bools, keep_outs: Ints, marks: Marks
) -> Tile:
    """`hbts` are the cut nets with an HBT in or near the tile, and `owned` says which of those it may move."""
    own, spans = state[0], np.empty(len(rows), SPAN)
    items, order = _cut_rows(stack, state, rows, spans)
    cells = items[: own["cells"]]
    pins = np.empty((cells["last_pin"] - cells["first_pin"]).sum(), PIN)
    listed = _list_nets(stack, cells, hbts, owned, marks)
    nets, lanes = _cut_nets(stack, state, listed, len(pins), marks)
    _cut_pins(stack, cells, nets, marks, pins)
    marks.nets[listed], marks.cell_in_tile[cells["cell"]] = 0, False
    most_pins = int((cells["last_pin"] - cells["first_pin"]).max(initial=0)) * MOST_MOVED + 1
    tile = Tile(
        state=state,
        items=items,
        pins=pins,
        nets=nets,
        rows=rows,
        order=order,
        lanes=lanes,
        excess=np.zeros(rows["bins"].max() + own["columns"]),
        hashed=np.zeros((own["high"] - own["hash_origin"]) // own["pitch"] + 4, np.int32),
        keep_outs=keep_outs,
        moves=np.zeros(MOST_MOVED, MOVE),
        slot_pin=np.full(len(lanes), -1, np.int32),
        pulls=np.zeros(len(pins), PULL),
        free_boxes=np.zeros((len(pins), 8), np.int32),
        swap=np.zeros(1, SWAP),
        touched=np.zeros(most_pins, TOUCH),
        touched_boxes=np.empty((most_pins, 8), np.int32),
        undo=np.empty((most_pins, 8), np.int32),
    )
    _begin(stack, tile, spans)
    return tile


@hot_kernel
def _begin(stack: StackArrays, tile: Tile, spans: Records) -> None:
    state = tile.state[0]
    for row in range(len(tile.rows)):
        level = tile.rows[row].level
        for segment in range(stack.segment_start[level], stack.segment_start[level + 1]):
            x0, x1 = max(stack.segment_x0[segment], state.low[0]), min(stack.segment_x1[segment], state.high[0])
            if x0 < x1:
                add_area(tile, row, x0, x1, -state.density)
        add_area(tile, row, state.low[0], spans[row].left, 1.0)
        add_area(tile, row, spans[row].right, state.high[0], 1.0)
    for item in tile.items[: state.cells]:
        add_area(tile, item.row, item.x, item.x + item.width, item.bloat)
        for pin in range(item.first_pin, item.last_pin):
            tile.slot_pin[tile.pins[pin].slot] = pin
            store(tile.lanes, 8 * tile.pins[pin].slot, pin_at(tile, pin, item.x, item.row, item.mirror))
    left = state.hbts_left
    for index in range(1, len(tile.nets)):
        net, boxes = tile.nets[index], net_boxes(tile, index)
        cut = is_cut(boxes)
        net.cost = (
            net.weight * np.float64(length_through(boxes, net.x, net.y) if cut else ideal_length(boxes))
            + net.price * cut
        )
        if net.has_hbt and _hashable(tile, net.x, net.y):
            put(tile, index, net.x, net.y)
    state.hbts_left = left


@inlined
def _hashable(tile: Tile, x: int, y: int) -> bool:
    state = tile.state[0]
    i, j = (x - state.hash_origin[0]) // state.pitch[0], (y - state.hash_origin[1]) // state.pitch[1]
    return 0 <= i < tile.hashed.shape[0] and 0 <= j < tile.hashed.shape[1]


@hot_kernel
def put_back(tile: Tile, cells: Records, hbt_xy: Ints) -> None:
    for item in tile.items[: tile.state[0].cells]:
        cell = cells[item.cell]
        cell.x, cell.width, cell.row, cell.mirror = item.x, item.width, tile.rows[item.row].level, item.mirror
    for net in tile.nets[1:]:
        if net.owned and net.has_hbt:
            hbt_xy[net.net, 0], hbt_xy[net.net, 1] = net.x, net.y


@hot_kernel
def refresh(stack: StackArrays, levels: Records) -> float:
    """Bring `pin_xyt` and `cut` up to date with the cells, and return the weighted D2D HPWL."""
    total = 0.0
    for net in range(len(stack.weight)):
        boxes = no_boxes()
        for pin in range(stack.net_start[net], stack.net_start[net + 1]):
            cell, at = stack.cells[stack.pin_cell[pin]], stack.pin_xyt[pin]
            if cell.row >= 0:
                level = levels[cell.row]
                at[0] = cell.x + stack.pin_shift[pin, 2 * level.tier + cell.mirror]
                at[1], at[2] = level.y + stack.pin_shift[pin, 4 + 2 * level.tier + level.flipped], level.tier
            boxes = maximum(boxes, pin_lanes(at[0], at[1], at[2]))
        stack.cut[net] = is_cut(boxes)
        if stack.cut[net]:
            total += stack.weight[net] * length_through(boxes, stack.hbt_xy[net, 0], stack.hbt_xy[net, 1])
        else:
            total += stack.weight[net] * max(ideal_length(boxes), 0)
    return total
