"""The supplies' metal on the two faces of a stack. Bonding joins whatever meets there, and not only the pads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES, Layer, Shape
from or3d.design.fold.metal.power import PowerGrid
from or3d.errors import InputError
from or3d.model.arrays import Box
from or3d.model.rows import table

#: One die's metal on the pads' layer and above it, by the use of its supply.
Face = dict[str, list[Shape]]


class Short(NamedTuple):
    """A place where one die's power meets the other's ground."""

    layer: str
    x: int
    y: int


def planned_face(grid: PowerGrid, core: Box, pad: Layer) -> Face:
    """With each stripe across the whole core, as it is before pdngen trims it."""
    face: Face = {use: [] for use in SUPPLY_USES}
    for each in (each for each in grid.stripes if each.layer.level >= pad.level):
        for pair in each.pairs(core):
            for use, centre in zip(("GROUND", "POWER"), pair, strict=True):
                box = list(core)
                box[each.axis :: 2] = centre - each.width // 2, centre + each.width // 2
                if centre <= core[each.axis + 2]:
                    face[use].append(Shape(each.layer.name, (box[0], box[1], box[2], box[3])))
    return face


def find_short(one: Face, other: Face) -> Short | None:
    for power, ground in ((one["POWER"], other["GROUND"]), (other["POWER"], one["GROUND"])):
        layers, boxes = np.array([each.layer for each in ground], str), table([each.box for each in ground])
        for layer, box in power:
            low, high = np.maximum(boxes[:, :2], box[:2]), np.minimum(boxes[:, 2:], box[2:])
            if len(meeting := np.flatnonzero((layers == layer) & (low <= high).all(axis=1))):
                return Short(layer, *((low + high)[meeting[0]] // 2).tolist())
    return None


def check_stripes(grids: Sequence[PowerGrid], cores: Sequence[Box], pad: Layer, platform: str, micron: int) -> None:
    """Refuse two dies' grids whose stripes would short the supplies."""
    if short := find_short(*(planned_face(grid, core, pad) for grid, core in zip(grids, cores, strict=True))):
        raise InputError(
            f"the power stripes of platform {platform} would short the supplies across the bond: on {short.layer}, "
            f"one die's power faces the other's ground at ({short.x / micron:g}, {short.y / micron:g}) µm. Give "
            f"[top.power] and [bottom.power] the same stripes on that layer, or keep the stripes below {pad.name}"
        )
