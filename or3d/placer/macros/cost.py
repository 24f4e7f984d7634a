"""The parts of the macro annealer's cost that change when one macro moves."""

from or3d.placer.macros.state import BINS, Boxes, MacroNets, Room
from or3d.runtime.kernels.threads import inlined

#: Area beyond the core counts this many times an overlap, since no other macro can move to mend it.
OUTSIDE_WEIGHT = 8
#: The excess e of a bin costs e·(1 + this·e): cells are pushed further from a spot that is much too full.
EXCESS_CURVATURE = 2
BOTH_DIES = 0b11


@inlined
def half_size(boxes: Boxes, box: int) -> tuple[float, float]:
    pose = boxes.pose[box]
    return boxes.half_size[box, pose.tier, pose.orient, 0], boxes.half_size[box, pose.tier, pose.orient, 1]


@inlined
def wire_cost(boxes: Boxes, nets: MacroNets, macro: int) -> float:
    """The weighted flat HPWL of a macro's nets, and the price of the HBTs that they are sure to need."""
    total = 0.0
    for net in nets.macro_nets[nets.macro_start[macro] : nets.macro_start[macro + 1]]:
        (right, top, left, bottom), dies = nets.others_box[net], nets.fixed_dies[net]
        for pin in range(nets.net_start[net], nets.net_start[net + 1]):
            pose = boxes.pose[nets.pin_macro[pin]]
            offset = nets.pin_offset[pin, pose.tier, pose.orient]
            x, y, dies = pose.x + offset[0], pose.y + offset[1], dies | 1 << pose.tier
            right, top, left, bottom = max(right, x), max(top, y), max(left, -x), max(bottom, -y)
        total += nets.weight[net] * (right + left + top + bottom) + (nets.price[net] if dies == BOTH_DIES else 0.0)
    return total


@inlined
def overlap(boxes: Boxes, macro: int) -> float:
    """With the others on its die, and with the outside. A thin overlap counts for more than its area."""
    total, pose, (width, height) = 0.0, boxes.pose[macro], half_size(boxes, macro)
    for other in range(len(boxes.pose)):
        if other != macro and boxes.pose[other].tier == pose.tier:
            other_width, other_height = half_size(boxes, other)
            dx = width + other_width - abs(pose.x - boxes.pose[other].x)
            dy = height + other_height - abs(pose.y - boxes.pose[other].y)
            if min(dx, dy) > 0:
                total += dx * dy + min(dx, dy) * min(width, height)
    x0, y0, x1, y1 = boxes.bounds
    too_wide, too_high = max(2 * width - (x1 - x0), 0), max(2 * height - (y1 - y0), 0)
    return total + OUTSIDE_WEIGHT * (too_wide * height + too_high * width)


@inlined
def shared_margin(boxes: Boxes, macro: int) -> float:
    """The area saved where a macro faces a neighbour or the core's edge across less than a channel."""
    total, pose, (width, height) = 0.0, boxes.pose[macro], half_size(boxes, macro)
    if not boxes.channel:
        return total
    for other in range(len(boxes.pose)):
        if other != macro and boxes.pose[other].tier == pose.tier:
            other_width, other_height = half_size(boxes, other)
            dx = min(width + other_width - abs(pose.x - boxes.pose[other].x), 2 * min(width, other_width))
            dy = min(height + other_height - abs(pose.y - boxes.pose[other].y), 2 * min(height, other_height))
            if min(dx, dy) <= 0 < max(dx, dy):  # they overlap along one axis, and lie apart along the other
                total += max(dx, dy) * max(boxes.channel + min(dx, dy), 0)
    x0, y0, x1, y1 = boxes.bounds
    total += 2 * height * max(boxes.channel - min(pose.x - x0, x1 - pose.x) + width, 0)
    return total + 2 * width * max(boxes.channel - min(pose.y - y0, y1 - pose.y) + height, 0)


@inlined
def turning_back(boxes: Boxes, macro: int) -> float:
    """For pins that face the core's edge: the macro's length, less the room that they have before them."""
    pose, (width, height), (x0, y0, x1, y1) = boxes.pose[macro], half_size(boxes, macro), boxes.bounds
    left, lower, right, upper = boxes.edge_toll[macro, pose.tier, pose.orient]
    total = left * max(3 * width - (pose.x - x0), 0) + right * max(3 * width - (x1 - pose.x), 0)
    return total + lower * max(3 * height - (pose.y - y0), 0) + upper * max(3 * height - (y1 - pose.y), 0)


@inlined
def _excess_cost(excess: float) -> float:
    return max(excess, 0) * (1 + EXCESS_CURVATURE * max(excess, 0))


@inlined
def cover(boxes: Boxes, room: Room, macro: int, sign: float) -> float:
    """Add a macro to the room (sign 1) or take it out (-1).

    Returns the change in the area that has no room, and in the tolls.
    """
    pose, change, (x0, y0, x1, y1) = boxes.pose[macro], 0.0, boxes.bounds
    room.spare_area[pose.tier] -= sign * boxes.area[macro, pose.tier]
    bin_width, bin_height = (x1 - x0) / BINS, (y1 - y0) / BINS
    width, height = half_size(boxes, macro)
    x, y, width, height = (pose.x - x0) / bin_width, (pose.y - y0) / bin_height, width / bin_width, height / bin_height
    for i in range(max(int(x - width), 0), min(int(x + width) + 1, BINS)):
        across = sign * (min(x + width, i + 1) - max(x - width, i))
        share = room.die_weights[pose.tier] * across
        for j in range(max(int(y - height), 0), min(int(y + height) + 1, BINS)):
            before, up = room.excess[i, j], min(y + height, j + 1) - max(y - height, j)
            room.excess[i, j] += share * up
            change += _excess_cost(room.excess[i, j]) - _excess_cost(before)
            if room.has_tolls:
                room.covered[pose.tier, i, j] += across * up
                opposite = room.covered[1 - pose.tier, i, j]
                change += across * up * (room.toll[pose.tier, i, j] + room.stacked_toll[i, j] * opposite)
    return change * bin_width * bin_height


@inlined
def imbalance(room: Room) -> float:
    """The global balance term: macro area over each die's limit, and cell area that neither die then has room for."""
    (top, bottom), (top_need, bottom_need) = room.spare_area, room.cell_area
    unplaced = max(1 - max(top, 0) / max(top_need, 1) - max(bottom, 0) / max(bottom_need, 1), 0)
    return max(-top, 0) + max(-bottom, 0) + unplaced * min(top_need, bottom_need)
