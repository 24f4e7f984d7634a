"""The whole stack as the annealer holds it, and the cutting out and putting back of a tile."""

from typing import NamedTuple

import numpy as np

from or3d.lanes import maximum, store
from or3d.model.arrays import Bools, Floats, Ints, Records
from or3d.parallel import hot_kernel, inlined, kernel
from or3d.refine.anneal.bonds import net_boxes, put
from or3d.refine.anneal.cost import pin_at
from or3d.refine.anneal.tile import MOST_MOVED, MOVE, NET, PIN, RUN, TOUCH, Tile, add_area
from or3d.refine.boxes import ABSENT, REACH, ideal_length, is_cut, length_through, pin_lanes


class Layout(NamedTuple):
    """What stays the same through a round. A level is a row height of one die; the top die's come first."""

    cells: Records  # an ITEM for each cell of the netlist, with its level as its row and `cell_pins` as its pins
    cell_pins: Ints
    pin_net: Ints
    pin_cell: Ints
    pin_shift: Ints  # (pins, 8): PIN's dx and dy
    net_start: Ints
    weight: Floats
    pin_xyt: Ints  # (pins, 3): x, y and tier
    hbt_xy: Ints
    cut: Bools
    by_level: Ints  # the annealed cells, by level and then by x
    level_start: Ints
    segment_start: Ints
    segment_x0: Ints
    segment_x1: Ints


@inlined
def _first_from(layout: Layout, level: int, x: int) -> int:
    """Where in `by_level` a level's cells at or after x begin."""
    low, high = layout.level_start[level], layout.level_start[level + 1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if layout.cells[layout.by_level[middle]].x < x else (low, middle)
    return low


@kernel
def _cut_rows(layout: Layout, state: Records, rows: Records) -> tuple[Records, Ints, Ints]:
    """The items, each row's order, and for each row the stretch that the cells across the tile's edges leave."""
    own, spans = state[0], np.empty((len(rows), 4), np.int64)
    cells = walls = longest = 0
    for row in range(len(rows)):
        level, left, right = rows[row].level, own.x0, own.x1
        first, last = _first_from(layout, level, own.x0), _first_from(layout, level, own.x1)
        if first > layout.level_start[level]:
            before = layout.cells[layout.by_level[first - 1]]
            left = min(max(left, before.x + before.width), own.x1)
        if last > first:
            final = layout.cells[layout.by_level[last - 1]]
            if final.x + final.width > own.x1:
                last, right = last - 1, final.x
        spans[row, 0], spans[row, 1], spans[row, 2], spans[row, 3] = left, right, first, last
        segments = layout.segment_start[level + 1] - layout.segment_start[level]
        cells, walls, longest = cells + last - first, walls + segments + 2, max(longest, 2 * (last - first) + segments)
    items, order = np.zeros(cells + walls, layout.cells.dtype), np.zeros((len(rows), longest + 4 * RUN), np.int32)
    own.cells, cell, wall = cells, 0, cells
    for row in range(len(rows)):
        level, site, count, at = rows[row].level, own.site[rows[row].tier], 0, spans[row, 2]
        items[wall].x = own.x0 - 1
        for segment in range(layout.segment_start[level], layout.segment_start[level + 1]):
            origin = layout.segment_x0[segment]
            x0 = origin - min(origin - spans[row, 0], 0) // site * site
            x1 = min(layout.segment_x1[segment], origin + (spans[row, 1] - origin) // site * site)
            if x1 <= x0:
                continue
            items[wall].width, order[row, count] = x0 - items[wall].x, wall
            count, wall = count + 1, wall + 1
            items[wall].x = x1
            while at < spans[row, 3] and layout.cells[layout.by_level[at]].x < x1:
                items[cell] = layout.cells[layout.by_level[at]]
                items[cell].row, order[row, count] = row, cell
                cell, count, at = cell + 1, count + 1, at + 1
        items[wall].width, order[row, count], rows[row].count = own.x1 + 1 - items[wall].x, wall, count + 1
        wall += 1
    return items, order, spans


@kernel
def _cut_nets(
    layout: Layout, items: Records, box: Ints, hbts: Ints, owned: Bools, turn: int, local: Ints
) -> tuple[Records, Records, Ints]:
    """The pins, nets and lanes. `local` is zero for every net and cell, and is left so."""
    net_of, cell_of = local[: len(layout.weight)], local[len(layout.weight) :]
    most_pins = 0
    for item in items:
        most_pins += item.last_pin - item.first_pin
        cell_of[item.cell] = 1
    found = np.empty(most_pins + len(hbts), np.int64)
    count = 0
    for item in items:
        for k in range(item.first_pin, item.last_pin):
            net = layout.pin_net[layout.cell_pins[k]]
            found[count], count, net_of[net] = net, count + (net_of[net] == 0), -1
    for k in range(len(hbts)):
        found[count], count, net_of[hbts[k]] = hbts[k], count + (net_of[hbts[k]] == 0), -2 - owned[k]

    nets, lanes = np.zeros(count + 1, NET), np.empty((most_pins + count, 8), np.int32)
    nets[0].x = nets[0].y = 4 * REACH
    kept, slot = 1, 0
    for net in found[:count]:
        first, last, mark, inside = layout.net_start[net], layout.net_start[net + 1], net_of[net], 0
        outside = pin_lanes(0, 0, 0) * 0 + ABSENT
        for pin in range(first, last):
            if cell_of[layout.pin_cell[pin]]:
                inside += 1
            else:
                outside = maximum(
                    outside, pin_lanes(layout.pin_xyt[pin, 0], layout.pin_xyt[pin, 1], layout.pin_xyt[pin, 2])
                )
        spanned = True
        for lane in range(8):
            spanned &= outside[lane] >= (box[2 + lane % 4] if lane % 4 < 2 else -box[lane % 4 - 2])
        if spanned or last - first < 2:  # nothing in the tile can change its length
            inside = 0
        net_of[net] = kept if inside else 0
        if not inside and mark == -1:
            continue
        own = nets[kept]
        own.net, own.weight, own.x, own.y = net, layout.weight[net], layout.hbt_xy[net, 0], layout.hbt_xy[net, 1]
        own.shared, own.has_hbt, own.first = inside < last - first, layout.cut[net], slot
        # An uncut net belongs to the tile of one of its pins, a different one in each round.
        own.owned = mark == -3 if own.has_hbt else cell_of[layout.pin_cell[first + turn % (last - first)]] != 0
        own.owned &= box[4] != 0
        own.last = slot + own.shared
        store(lanes, 8 * slot, outside)
        kept, slot = kept + 1, slot + own.shared + inside

    pins, used = np.empty(most_pins, PIN), 0
    for item in items:
        begin = used
        for k in range(item.first_pin, item.last_pin):
            pin = layout.cell_pins[k]
            net = net_of[layout.pin_net[pin]]
            if net:
                pins[used].net, pins[used].slot = net, nets[net].last
                for variant in range(4):
                    pins[used].dx[variant], pins[used].dy[variant] = (
                        layout.pin_shift[pin, variant],
                        layout.pin_shift[pin, 4 + variant],
                    )
                nets[net].last, used = nets[net].last + 1, used + 1
        item.first_pin, item.last_pin, cell_of[item.cell] = begin, used, 0
    for net in found[:count]:
        net_of[net] = 0
    return pins, nets[:kept], lanes


def cut_out(
    layout: Layout,
    state: Records,
    rows: Records,
    box: Ints,
    hbts: Ints,
    owned: Bools,
    turn: int,
    density: float,
    local: Ints,
) -> Tile:
    """`box` is x0, y0, x1, y1 and whether the tile may hold HBTs; `hbts` are the cut nets with an HBT in or near it."""
    items, order, spans = _cut_rows(layout, state, rows)
    cells = items[: state[0]["cells"]]
    pins, nets, lanes = _cut_nets(layout, cells, box, hbts, owned, turn, local)
    most = int((cells["last_pin"] - cells["first_pin"]).max(initial=0)) * MOST_MOVED + 1
    squares = (box[2:4] - state[0]["hash_origin"]) // state[0]["pitch"] + 4
    tile = Tile(
        state,
        items,
        pins,
        nets,
        rows,
        order,
        lanes,
        np.zeros(rows["bins"].max() + state[0]["columns"]),
        np.zeros(squares, np.int32),
        np.zeros(MOST_MOVED, MOVE),
        np.zeros(most, TOUCH),
        np.empty((most, 8), np.int32),
        np.empty((most, 8), np.int32),
    )
    _begin(layout, tile, spans, density)
    return tile


@hot_kernel
def _begin(layout: Layout, tile: Tile, spans: Ints, density: float) -> None:
    state = tile.state[0]
    for row in range(len(tile.rows)):
        level = tile.rows[row].level
        for segment in range(layout.segment_start[level], layout.segment_start[level + 1]):
            x0, x1 = max(layout.segment_x0[segment], state.x0), min(layout.segment_x1[segment], state.x1)
            if x0 < x1:
                add_area(tile, row, x0, x1, -density)
        add_area(tile, row, state.x0, spans[row, 0], 1.0)
        add_area(tile, row, spans[row, 1], state.x1, 1.0)
    for item in tile.items[: state.cells]:
        add_area(tile, item.row, item.x, item.x + item.width, 1.0)
        for pin in range(item.first_pin, item.last_pin):
            store(tile.lanes, 8 * tile.pins[pin].slot, pin_at(tile, pin, item.x, item.row, item.mirror))
    left = state.hbts_left
    for index in range(1, len(tile.nets)):
        net, boxes = tile.nets[index], net_boxes(tile, index)
        cut = is_cut(boxes)
        net.cost = (
            net.weight * np.float64(length_through(boxes, net.x, net.y) if cut else ideal_length(boxes))
            + state.price * cut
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
def refresh(layout: Layout, levels: Records) -> float:
    """Bring `pin_xyt` and `cut` up to date with the cells, and return the weighted D2D HPWL."""
    total = 0.0
    for net in range(len(layout.weight)):
        boxes = pin_lanes(0, 0, 0) * 0 + ABSENT
        for pin in range(layout.net_start[net], layout.net_start[net + 1]):
            cell, at = layout.cells[layout.pin_cell[pin]], layout.pin_xyt[pin]
            if cell.row >= 0:
                level = levels[cell.row]
                at[0] = cell.x + layout.pin_shift[pin, 2 * level.tier + cell.mirror]
                at[1], at[2] = level.y + layout.pin_shift[pin, 4 + 2 * level.tier + level.flipped], level.tier
            boxes = maximum(boxes, pin_lanes(at[0], at[1], at[2]))
        layout.cut[net] = is_cut(boxes)
        if layout.cut[net]:
            total += layout.weight[net] * length_through(boxes, layout.hbt_xy[net, 0], layout.hbt_xy[net, 1])
        else:
            total += layout.weight[net] * max(ideal_length(boxes), 0)
    return total
