"""Where a macro may stand for its pins to lie on the routing tracks, since a router may have no other way to them."""

import math
from collections.abc import Sequence

import numpy as np

from or3d.design.fold.layout import Library, Master, Shape, Site, Track
from or3d.model.arrays import Box, Ints
from or3d.model.orientation import NAMES, turned_offset

#: Layers whose tracks repeat together only after more rows than this would hold a macro too far from its place.
#: Those with the fewest pins are then left out.
MOST_PERIOD_ROWS = 8


def pin_lattices(master: Master, library: Library, tracks: Sequence[Track], core: Box, site: Site) -> Ints:
    """(orientation, origin and step, axis) of the macro's corner. Where no pin cares, they are sites and rows."""
    lattices = np.tile(np.array([core[:2], (site.width, site.height)], np.int64), (len(NAMES), 1, 1))
    shapes = [
        (pin, shape)
        for pin, own in enumerate(library.macro_pins.get(master.name, ()))
        for shape in own
        if shape.layer in library.layers
    ]
    for orient, axis in np.ndindex(len(NAMES), 2):
        own = [(pin, shape) for pin, shape in shapes if library.layers[shape.layer].horizontal == bool(axis)]
        if own and (found := _best(own, master, orient, axis, library, tracks, MOST_PERIOD_ROWS * site.height)):
            lattices[orient, :, axis] = found
    return lattices


def _best(
    shapes: list[tuple[int, Shape]],
    master: Master,
    orient: int,
    axis: int,
    library: Library,
    tracks: Sequence[Track],
    most_period: int,
) -> tuple[int, int] | None:
    """The origin and step at which most pins have a track whose wire lies within one of their shapes."""
    pin, layer = np.array([pin for pin, _ in shapes]), np.array([shape.layer for _, shape in shapes])
    corners = np.array([shape.box for _, shape in shapes], float).reshape(-1, 2)
    size = np.tile([master.width, master.height], (len(corners), 1))
    ends = turned_offset(corners, size, np.full(len(corners), orient))[:, axis].reshape(-1, 2)
    centre = ends.mean(axis=1)
    play = np.maximum(np.ptp(ends, axis=1) - [library.layers[name].width for name in layer], 0) / 2

    period, used = library.grid, list[Track]()
    names, counts = np.unique(layer, return_counts=True)
    for name in names[np.argsort(-counts, kind="stable")]:
        own = [track for track in tracks if (track.layer, track.axis) == (name, axis)]
        joint = math.lcm(period, *(track.step for track in own))
        if joint <= most_period or not used:
            period, used = joint, used + own
    if not used:
        return None
    origins = np.arange(0, period, library.grid)
    miss = np.full((len(origins), len(shapes)), np.inf)  # from each shape's centre to its nearest track
    for track in used:
        own_layer = layer == track.layer
        past = (origins[:, None] + centre[own_layer] - track.start) % track.step
        miss[:, own_layer] = np.minimum(miss[:, own_layer], np.minimum(past, track.step - past))
    first_shapes = np.flatnonzero(np.diff(pin, prepend=-1))
    reached = np.logical_or.reduceat(miss <= play, first_shapes, axis=1).sum(axis=1)
    return int(origins[np.lexsort((np.minimum(miss, period).sum(axis=1), -reached))[0]]), period
