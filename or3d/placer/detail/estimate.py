"""A quick estimate of what a cell's nets cost at another place, which spares most moves the exact judgement.

With its other pins standing still, a net's D2D length is a constant plus the distance from one pin to a box: that
pin's *free box* on its die. The boxes are found once a sweep, so they go a little stale as other cells move.
"""

import numpy as np

from or3d.model.arrays import Number, Records
from or3d.placer.detail.tile import Tile
from or3d.runtime.kernels.boxes import REACH, no_boxes
from or3d.runtime.kernels.lanes import Lanes, load4, load8, maximum, pack, store, sum4
from or3d.runtime.kernels.threads import inlined

#: The price of an HBT that this tile may not make.
UNAFFORDABLE = 1e12


@inlined
def _free_box(own: Lanes, other: Lanes) -> Lanes:
    """From the other pins' boxes on the pin's die and on the other. A wire runs between the two in any case."""
    if own[0] < -REACH:
        return other
    if other[0] < -REACH:
        return own
    return maximum(own, 0 - pack((other[2], other[3], other[0], other[1])))


@inlined
def find_free_boxes(tile: Tile) -> None:
    """For each net, one pass leaves each pin the boxes of the pins before it, and one adds those after it."""
    for net in tile.nets[1:]:
        before = after = no_boxes()
        price = net.price if net.owned or net.has_hbt else UNAFFORDABLE
        for slot in range(net.first, net.last):
            if tile.slot_pin[slot] >= 0:
                store(tile.free_boxes, 8 * tile.slot_pin[slot], before)
            before = maximum(before, load8(tile.lanes, 8 * slot))
        for slot in range(net.last - 1, net.first + net.shared - 1, -1):
            pin = tile.slot_pin[slot]
            store(tile.free_boxes, 8 * pin, maximum(load8(tile.free_boxes, 8 * pin), after))
            after = maximum(after, load8(tile.lanes, 8 * slot))
            top, bottom, pull = load4(tile.free_boxes, 8 * pin), load4(tile.free_boxes, 8 * pin + 4), tile.pulls[pin]
            store(tile.free_boxes, 8 * pin, _free_box(top, bottom))
            store(tile.free_boxes, 8 * pin + 4, _free_box(bottom, top))
            pull.weight, pull.price[0], pull.price[1] = (
                net.weight,
                price * (bottom[0] >= -REACH),
                price * (top[0] >= -REACH),
            )


@inlined
def _outside(tile: Tile, pin: int, tier: int, x: int, y: int) -> float:
    beyond = pack((x, y, -x, -y)) - load4(tile.free_boxes, 8 * pin + 4 * tier)
    return tile.pulls[pin].weight * np.float32(sum4(maximum(beyond, 0)))


@inlined
def cost_at(tile: Tile, item: Records, row: int, x: int) -> Number:
    """With the cell's centre at x, and its pins at its centre."""
    tier = tile.rows[np.uint32(row)].tier
    y, cost = tile.rows[np.uint32(row)].y + tile.state[0].height[tier] // 2, np.float32(0)
    for pin in range(np.uint32(item.first_pin), np.uint32(item.last_pin)):
        cost += _outside(tile, pin, tier, x, y) + tile.pulls[pin].price[tier]
    return cost


@inlined
def better_mirror(tile: Tile, item: Records, row: int, x: int) -> Number:
    """Whether a cell that starts at x does better mirrored."""
    if not item.may_mirror:
        return item.mirror
    tier, y, gain = tile.rows[row].tier, tile.rows[row].y, np.float32(0)
    for pin in range(np.uint32(item.first_pin), np.uint32(item.last_pin)):
        dx = tile.pins[pin].dx
        gain += _outside(tile, pin, tier, x + dx[2 * tier], y) - _outside(tile, pin, tier, x + dx[2 * tier + 1], y)
    return np.int64(gain > 0)
