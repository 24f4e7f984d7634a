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
#: In a face, the power of a bottom die whose top die has another.
OWN_POWER = "OWN_POWER"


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
                if centre <= core[each.axis + 2]:
                    face[use].append(each.shape(core, centre))
    return with_passing(face, grid, core, pad)


def with_passing(face: Face, grid: PowerGrid, core: Box, pad: Layer) -> Face:
    """If the die passes the top die's supply on, that is the power which may meet the other face."""
    if not (grid.passes_power and grid.stripes[-1].layer.level >= pad.level):
        return face
    return face | {"POWER": grid.passing(core), OWN_POWER: face["POWER"]}


def seen_from(face: Face, own: Layer, other: Layer) -> Face:
    """With the name that the other die has for its pads' layer."""
    return {
        use: [shape._replace(layer=other.name) if shape.layer == own.name else shape for shape in shapes]
        for use, shapes in face.items()
    }


def find_short(one: Face, other: Face) -> Short | None:
    for these, those in ((one[use], other[rival]) for use in one for rival in other if use != rival):
        layers, boxes = np.array([each.layer for each in those], str), table([each.box for each in those])
        for layer, box in these:
            low, high = np.maximum(boxes[:, :2], box[:2]), np.minimum(boxes[:, 2:], box[2:])
            if len(meeting := np.flatnonzero((layers == layer) & (low <= high).all(axis=1))):
                return Short(layer, *((low + high)[meeting[0]] // 2).tolist())
    return None


def planned_short(grids: Sequence[PowerGrid], cores: Sequence[Box], pads: Sequence[Layer]) -> Short | None:
    """All are by tier."""
    top, bottom = map(planned_face, grids, cores, pads)
    return find_short(seen_from(top, *pads), bottom)


def check_stripes(
    grids: Sequence[PowerGrid], cores: Sequence[Box], pads: Sequence[Layer], platform: str, micron: int
) -> None:
    """Refuse two dies' grids whose stripes would short the supplies."""
    if short := planned_short(grids, cores, pads):
        raise InputError(
            f"the power stripes of platform {platform} would short the supplies across the bond: on {short.layer}, "
            f"one die's power faces the other's ground at ({short.x / micron:g}, {short.y / micron:g}) µm. Give "
            f"[top.power] and [bottom.power] the same stripes on that layer, or keep the stripes below {pads[-1].name}"
        )
