"""Judge a move by the exact change in weighted D2D HPWL, HBT price and crowding, and make it or take it back."""

import numpy as np

from or3d.placer.detail.hbts import NO_PLACE, find_place, lift, net_boxes, put
from or3d.placer.detail.tile import Tile, add_area
from or3d.runtime.kernels.boxes import ideal_length, is_cut, length_through, pin_lanes
from or3d.runtime.kernels.lanes import Lanes, load8, store
from or3d.runtime.kernels.threads import inlined


@inlined
def pin_at(tile: Tile, pin: int, x: int, row: int, mirror: int) -> Lanes:
    own, place = tile.pins[np.uint32(pin)], tile.rows[np.uint32(row)]
    dx, dy = own.dx[np.uint32(2 * place.tier + mirror)], own.dy[np.uint32(2 * place.tier + place.flipped)]
    return pin_lanes(x + dx, place.y + dy, place.tier)


@inlined
def attempt(tile: Tile, count: int, allowance: float) -> bool:
    """Make the first `count` of `tile.moves` if the cost rises by no more than `allowance`. Row orders are not kept."""
    state = tile.state[0]
    state.stamp += 1
    touched = saved = 0
    for k in range(count):
        move = tile.moves[k]
        item = tile.items[np.uint32(move.item)]
        for pin in range(np.uint32(item.first_pin), np.uint32(item.last_pin)):
            slot, net = tile.pins[pin].slot, np.uint32(tile.pins[pin].net)
            store(tile.undo, 8 * saved, load8(tile.lanes, 8 * slot))
            store(tile.lanes, 8 * slot, pin_at(tile, pin, move.x, move.row, move.mirror))
            tile.touched[np.uint32(touched)].net = net
            saved, touched = saved + 1, touched + (tile.nets[net].stamp != state.stamp)
            tile.nets[net].stamp = state.stamp

    # First as if each of our HBTs found its best place. That is a lower bound, and most moves fail it.
    change = 0.0
    for k in range(touched):
        touch = tile.touched[k]
        net, boxes = tile.nets[np.uint32(touch.net)], net_boxes(tile, np.uint32(touch.net))
        store(tile.touched_boxes, 8 * k, boxes)
        length, touch.cut = ideal_length(boxes), is_cut(boxes)
        if touch.cut > net.owned:
            length = length_through(boxes, net.x, net.y) if net.has_hbt else NO_PLACE
        touch.cost = (
            net.weight * np.float64(length) + net.price * touch.cut + (length == NO_PLACE) * np.float64(NO_PLACE)
        )
        change += touch.cost - net.cost

    accepted = False
    if change <= allowance + state.relief:  # the most that is to be hoped for from less crowding
        change += _crowding(tile, count, 1.0)
        accepted = change <= allowance and _settle_hbts(tile, touched, allowance - change)
        if not accepted:
            _crowding(tile, count, -1.0)
    if accepted:
        for k in range(touched):
            tile.nets[tile.touched[k].net].cost = tile.touched[k].cost
        for k in range(count):
            move = tile.moves[k]
            item = tile.items[move.item]
            item.x, item.row, item.mirror = move.x, move.row, move.mirror
            item.width = item.widths[tile.rows[move.row].tier]
        return True
    saved = 0
    for k in range(count):
        item = tile.items[np.uint32(tile.moves[k].item)]
        for pin in range(np.uint32(item.first_pin), np.uint32(item.last_pin)):
            store(tile.lanes, 8 * tile.pins[pin].slot, load8(tile.undo, 8 * saved))
            saved += 1
    return False


@inlined
def _crowding(tile: Tile, count: int, sign: float) -> float:
    change = 0.0
    for k in range(count if tile.state[0].stiffness else 0):
        move = tile.moves[k]
        item = tile.items[move.item]
        change += add_area(tile, item.row, item.x, item.x + item.width, -sign * item.bloat)
        change += add_area(tile, move.row, move.x, move.x + item.widths[tile.rows[move.row].tier], sign * item.bloat)
    return tile.state[0].stiffness * change


@inlined
def _settle_hbts(tile: Tile, touched: int, allowance: float) -> bool:
    """Give the touched nets real places for their HBTs, with detours that stay within the allowance."""
    state, moving = tile.state[0], tile.moves[0]
    for k in range(touched):
        touch = tile.touched[k]
        net = tile.nets[touch.net]
        touch.x, touch.y, touch.had_hbt = net.x, net.y, net.has_hbt
        if net.owned and not touch.cut and not net.shared:  # another tile may be counting on a shared net's HBT
            lift(tile, touch.net)
    for k in range(touched):
        touch = tile.touched[k]
        net, boxes = tile.nets[touch.net], load8(tile.touched_boxes, 8 * k)
        if not (touch.cut and net.owned):
            continue
        ideal, length = ideal_length(boxes), length_through(boxes, net.x, net.y) if net.has_hbt else NO_PLACE
        if length - ideal > (state.step[0] + state.step[1]) // 4:  # less than that is the rounding to a track
            x, y = (net.x, net.y) if net.has_hbt else (moving.x, tile.rows[moving.row].y)
            lift(tile, touch.net)
            found, at_x, at_y = find_place(tile, boxes, x, y, length)
            if found < length:
                length, x, y = found, at_x, at_y
            if length == NO_PLACE or state.hbts_left <= 0:
                allowance = -1.0
                break
            put(tile, touch.net, x, y)
        touch.cost += net.weight * (length - ideal)
        allowance -= net.weight * (length - ideal)
        if allowance < 0:
            break
    if allowance >= 0:
        return True
    for k in range(touched):
        if tile.nets[tile.touched[k].net].owned:
            lift(tile, tile.touched[k].net)
    for k in range(touched):
        if tile.nets[tile.touched[k].net].owned and tile.touched[k].had_hbt:
            put(tile, tile.touched[k].net, tile.touched[k].x, tile.touched[k].y)
    return False
