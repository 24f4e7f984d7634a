"""A tile's HBTs. They may lie on any of the bond's coordinates that keeps the pitch and is in no keep-out."""

import numpy as np

from or3d.model.arrays import Number
from or3d.placer.detail.tile import Tile, clamp, draw
from or3d.runtime.kernels.boxes import best_range, is_cut, length_through
from or3d.runtime.kernels.lanes import Lanes, load8, maximum
from or3d.runtime.kernels.threads import inlined

NO_PLACE = 2**40


@inlined
def net_boxes(tile: Tile, net: Number) -> Lanes:
    first, last = tile.nets[net].first, tile.nets[net].last
    # Four loads that may repeat a pin cost less than a loop whose length the processor cannot guess.
    boxes = maximum(
        maximum(load8(tile.lanes, 8 * first), load8(tile.lanes, 8 * min(first + 1, last - 1))),
        maximum(load8(tile.lanes, 8 * min(first + 2, last - 1)), load8(tile.lanes, 8 * (last - 1))),
    )
    for slot in range(first + 3, last - 1, 4):
        near = maximum(load8(tile.lanes, 8 * slot), load8(tile.lanes, 8 * (slot + 1)))
        far = maximum(load8(tile.lanes, 8 * min(slot + 2, last - 1)), load8(tile.lanes, 8 * min(slot + 3, last - 1)))
        boxes = maximum(boxes, maximum(near, far))
    return boxes


@inlined
def _square(tile: Tile, x: int, y: int) -> tuple[Number, Number]:
    state = tile.state[0]
    dx, dy = np.uint32(x - state.hash_origin[0]), np.uint32(y - state.hash_origin[1])
    return np.int64(dx // np.uint32(state.pitch[0])), np.int64(dy // np.uint32(state.pitch[1]))


@inlined
def put(tile: Tile, net: int, x: int, y: int) -> None:
    tile.nets[net].x, tile.nets[net].y, tile.nets[net].has_hbt = x, y, True
    tile.hashed[_square(tile, x, y)] = net
    tile.state[0].hbts_left -= 1


@inlined
def lift(tile: Tile, net: int) -> None:
    if tile.nets[net].has_hbt:
        tile.nets[net].has_hbt = False
        tile.hashed[_square(tile, tile.nets[net].x, tile.nets[net].y)] = 0
        tile.state[0].hbts_left += 1


@inlined
def blocker(tile: Tile, x: int, y: int) -> int:
    """A net whose HBT is within a pitch of (x, y), or 0."""
    (i, j), pitch, found = _square(tile, x, y), tile.state[0].pitch, 0
    for near in range(9):
        net = np.uint32(tile.hashed[np.uint32(i + near // 3 - 1), np.uint32(j + near % 3 - 1)])
        clash = (abs(tile.nets[net].x - x) < pitch[0]) & (abs(tile.nets[net].y - y) < pitch[1])
        found = max(found, np.int64(net) * clash)
    return found


@inlined
def _inside(tile: Tile, value: int, axis: int) -> int:
    """The nearest coordinate that an HBT of this tile may have."""
    state = tile.state[0]
    low, step = state.hbt_low[axis], state.step[axis]
    value = clamp(value, low, state.hbt_high[axis])
    return value if step == 1 else low + np.int64(np.uint32(value - low + step // 2) // np.uint32(step)) * step


@inlined
def _is_skipped(tile: Tile, x: int, y: int) -> bool:
    """Whether a staggered bond has no site at this crossing."""
    state = tile.state[0]
    if state.skipped < 0:
        return False
    steps = (x - state.hbt_low[0]) // state.step[0] + (y - state.hbt_low[1]) // state.step[1]
    return bool(steps % 2 == state.skipped)


@inlined
def _staggered(tile: Tile, x: int, y: int) -> tuple[int, int]:
    """The crossing itself, or if it is skipped, one of its four neighbours."""
    if not _is_skipped(tile, x, y):
        return x, y
    side, step = draw(tile, 4), tile.state[0].step
    sign = 2 * (side & 1) - 1
    return (_inside(tile, x + sign * step[0], 0), y) if side < 2 else (x, _inside(tile, y + sign * step[1], 1))


@inlined
def _keep_out_at(tile: Tile, x: int, y: int) -> int:
    """One that holds this point, or -1."""
    boxes = tile.keep_outs
    for k in range(len(boxes)):
        if (boxes[k, 1] < y) & (y < boxes[k, 3]) & (boxes[k, 0] < x) & (x < boxes[k, 2]):
            return k
    return -1


@inlined
def _nearest_site(tile: Tile, x: int, y: int) -> tuple[int, int, bool]:
    """The point on the bond's coordinates, moved to the edge of a keep-out that holds it, and whether it is a site."""
    x, y = _staggered(tile, _inside(tile, x, 0), _inside(tile, y, 1))
    box = _keep_out_at(tile, x, y)
    if box < 0:
        return x, y, not _is_skipped(tile, x, y)
    x0, y0, x1, y1 = tile.keep_outs[box]
    if min(x - x0, x1 - x) < min(y - y0, y1 - y):
        x = _inside(tile, x0 if x - x0 < x1 - x else x1, 0)
    else:
        y = _inside(tile, y0 if y - y0 < y1 - y else y1, 1)
    x, y = _staggered(tile, x, y)
    return x, y, _keep_out_at(tile, x, y) < 0 and not _is_skipped(tile, x, y)


@inlined
def find_place(tile: Tile, boxes: Lanes, x: int, y: int, to_beat: int) -> tuple[int, int, int]:
    """(length, x, y) for a free place near (x, y) or the net's optimal region, if one is shorter than `to_beat`."""
    (x0, x1), (y0, y1), pitch = best_range(boxes, 0), best_range(boxes, 1), tile.state[0].pitch
    best = to_beat, x, y
    for _ in range(2):
        x, y, is_site = _nearest_site(tile, clamp(x, x0, x1), clamp(y, y0, y1))
        length = length_through(boxes, x, y)
        if is_site and length < best[0]:
            other = blocker(tile, x, y)
            if other == 0:
                return length, x, y
            for side in range(4):  # against each side of the HBT that is in the way
                sign = 2 * (side & 1) - 1
                at_x = _inside(tile, tile.nets[other].x + sign * pitch[0], 0) if side < 2 else x
                at_y = y if side < 2 else _inside(tile, tile.nets[other].y + sign * pitch[1], 1)
                at_x, at_y = _staggered(tile, at_x, at_y)
                length = NO_PLACE if _is_skipped(tile, at_x, at_y) else length_through(boxes, at_x, at_y)
                if length < best[0] and blocker(tile, at_x, at_y) == 0 and _keep_out_at(tile, at_x, at_y) < 0:
                    best = length, at_x, at_y
        x, y = x0 + draw(tile, x1 - x0 + 1), y0 + draw(tile, y1 - y0 + 1)
    return best


@inlined
def _cost_at(tile: Tile, net: int, x: int, y: int) -> float:
    boxes = net_boxes(tile, net)
    if not is_cut(boxes):
        return tile.nets[net].cost
    return tile.nets[net].weight * length_through(boxes, x, y) + tile.nets[net].price


@inlined
def move_hbt(tile: Tile, net: int, allowance: float) -> None:
    """Try an HBT at another place. One that is in its way takes the best place that it can find, or the first one's."""
    own, pitch = tile.nets[net], tile.state[0].pitch
    old_x, old_y, boxes = own.x, own.y, net_boxes(tile, net)
    if not is_cut(boxes):
        return
    x, y = old_x + draw(tile, 3 * pitch[0]) - 3 * pitch[0] // 2, old_y + draw(tile, 3 * pitch[1]) - 3 * pitch[1] // 2
    if draw(tile, 2):
        (x0, x1), (y0, y1) = best_range(boxes, 0), best_range(boxes, 1)
        x, y = x0 + draw(tile, x1 - x0 + 1), y0 + draw(tile, y1 - y0 + 1)
    x, y, is_site = _nearest_site(tile, x, y)
    if not is_site:
        return
    lift(tile, net)
    other = blocker(tile, x, y)
    if other == 0:
        cost = _cost_at(tile, net, x, y)
        if cost - own.cost <= allowance:
            own.cost, old_x, old_y = cost, x, y
    elif tile.nets[other].owned:
        second, second_boxes = tile.nets[other], net_boxes(tile, other)
        was_x, was_y = second.x, second.y
        lift(tile, other)
        if blocker(tile, x, y):
            x, y = was_x, was_y
        cost = _cost_at(tile, net, x, y)
        put(tile, net, x, y)
        length = length_through(second_boxes, old_x, old_y) if blocker(tile, old_x, old_y) == 0 else NO_PLACE
        to_x, to_y = old_x, old_y
        if is_cut(second_boxes):
            found, at_x, at_y = find_place(tile, second_boxes, was_x, was_y, length)
            if found < length:
                length, to_x, to_y = found, at_x, at_y
        lift(tile, net)
        if length < NO_PLACE:
            second_cost = _cost_at(tile, other, to_x, to_y)
            if cost - own.cost + second_cost - second.cost <= allowance:
                own.cost, second.cost, old_x, old_y, was_x, was_y = cost, second_cost, x, y, to_x, to_y
        put(tile, other, was_x, was_y)
    put(tile, net, old_x, old_y)
