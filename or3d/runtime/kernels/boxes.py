"""A net's boxes on both dies as one vector: the maxima of (x, y, -x, -y) on top, then the same on the bottom."""

from or3d.runtime.kernels.lanes import Lanes, maximum, pack
from or3d.runtime.kernels.threads import inlined

#: Coordinates stay within plus or minus this.
REACH = 2**28
#: A die with no pin of the net holds about this in its lanes.
ABSENT = -(2**30)


@inlined
def _on_both(x: int, y: int) -> Lanes:
    return pack((x, y, 0, 0, x, y, 0, 0)) - pack((0, 0, x, y, 0, 0, x, y))


@inlined
def pin_lanes(x: int, y: int, tier: int) -> Lanes:
    return _on_both(x, y) + (pack((0, 0, 0, 0, 1, 1, 1, 1)) + pack((1, 1, 1, 1, -1, -1, -1, -1)) * tier) * ABSENT


@inlined
def no_boxes() -> Lanes:
    return pin_lanes(0, 0, 0) * 0 + ABSENT


@inlined
def is_cut(boxes: Lanes) -> bool:
    return min(boxes[0], boxes[4]) >= -REACH


@inlined
def ideal_length(boxes: Lanes) -> int:
    """The D2D length with the HBT at its best place: on each axis, the joint span or the sum of the two."""
    joint_x = max(boxes[0], boxes[4]) + max(boxes[2], boxes[6])
    joint_y = max(boxes[1], boxes[5]) + max(boxes[3], boxes[7])
    apart_x, apart_y = boxes[0] + boxes[2] + boxes[4] + boxes[6], boxes[1] + boxes[3] + boxes[5] + boxes[7]
    return max(joint_x, apart_x) + max(joint_y, apart_y)


@inlined
def length_through(boxes: Lanes, x: int, y: int) -> int:
    """The D2D length of a cut net with its HBT at (x, y)."""
    grown = maximum(boxes, _on_both(x, y))
    return grown[0] + grown[1] + grown[2] + grown[3] + grown[4] + grown[5] + grown[6] + grown[7]


@inlined
def best_range(boxes: Lanes, axis: int) -> tuple[int, int]:
    """A cut net's optimal region for its HBT, along one axis."""
    low, high = -min(boxes[2 + axis], boxes[6 + axis]), min(boxes[axis], boxes[4 + axis])
    return min(low, high), max(low, high)
