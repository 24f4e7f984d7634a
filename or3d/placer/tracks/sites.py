"""Which places are free for one more HBT, while HBTs come and go. They need not stand on one grid."""

import math
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.problem import Problem
from or3d.runtime.kernels.threads import hot_kernel, inlined

#: Places are offered at up to this many of the bond's coordinates in each pitch.
PER_PITCH = 3
MOST_PLACES = 16_000_000
#: An HBT takes a free place at most this many pitches from the one that it would like.
REACH = 2
#: The x and y of a net that has no HBT.
NOWHERE = -math.inf


class Places(NamedTuple):
    first: tuple[float, float]
    step: tuple[float, float]
    pitch: tuple[float, float]
    blockers: Ints  # (columns, rows) the HBTs and keep-outs that are too near each place
    xy: Floats  # (nets, 2) of the HBTs
    left: Ints  # (1,) how many more HBTs are allowed


def places_beside(problem: Problem, hbt_xy: Floats, cut: Bools) -> Places:
    bond, limits = problem.bond, np.reshape(problem.bond.centres(problem.outline), (2, 2))
    extent = np.maximum(limits[1] - limits[0], 0)
    least = np.maximum(np.array(bond.pitch) / PER_PITCH, math.sqrt(float(extent[0]) * extent[1] / MOST_PLACES))
    step = np.ceil(least / bond.step).astype(np.int64) * bond.step
    step += bond.step * ((step // bond.step % 2 == 0) & bond.is_staggered)
    x, y = (np.arange(low, low + own + 1, each) for low, own, each in zip(limits[0], extent, step, strict=True))
    blockers = bond.is_skipped(x[:, None], y).astype(np.int8)
    for x0, y0, x1, y1 in bond.keep_outs:
        blockers[x.searchsorted(x0, "right") : x.searchsorted(x1), y.searchsorted(y0, "right") : y.searchsorted(y1)] = 1
    first, apart, pitch = ((float(each[0]), float(each[1])) for each in (limits[0], step, bond.pitch))
    places = Places(first, apart, pitch, blockers, np.full((len(cut), 2), NOWHERE), np.array([problem.hbt_limit]))
    _put_all(places, np.flatnonzero(cut), hbt_xy.astype(float))
    return places


@hot_kernel
def _put_all(places: Places, nets: Ints, xy: Floats) -> None:
    for net in nets:
        put(places, net, xy[net, 0], xy[net, 1])


@inlined
def _too_near(places: Places, axis: int, at: float) -> range:
    offset, pitch, step = at - places.first[axis], places.pitch[axis] - 0.5, places.step[axis]
    return range(
        max(math.ceil((offset - pitch) / step), 0),
        min(math.floor((offset + pitch) / step) + 1, places.blockers.shape[axis]),
    )


@inlined
def _block(places: Places, net: int, sign: int) -> None:
    x, y = places.xy[net, 0], places.xy[net, 1]
    if x != NOWHERE:
        places.left[0] -= sign
        for i in _too_near(places, 0, x):
            for j in _too_near(places, 1, y):
                places.blockers[i, j] += sign


@inlined
def put(places: Places, net: int, x: float, y: float) -> None:
    """Move the net's HBT. It may come from NOWHERE, or go there."""
    _block(places, net, -1)
    places.xy[net, 0], places.xy[net, 1] = x, y
    _block(places, net, 1)


@inlined
def free_near(places: Places, x: float, y: float) -> tuple[float, float]:
    """A free place on the nearest ring round (x, y) that has one, or NOWHERE."""
    (columns, rows), (x0, y0), (dx, dy) = places.blockers.shape, places.first, places.step
    column, row = min(max(round((x - x0) / dx), 0), columns - 1), min(max(round((y - y0) / dy), 0), rows - 1)
    best, least = (NOWHERE, NOWHERE), np.inf
    for ring in range(int(REACH * min(places.pitch[0] / dx, places.pitch[1] / dy)) + 1):
        for i in range(max(column - ring, 0), min(column + ring + 1, columns)):
            for j in range(row - ring, row + ring + 1, 1 if abs(i - column) == ring else 2 * ring):
                if 0 <= j < rows and not places.blockers[i, j]:
                    distance = abs(x0 + i * dx - x) + abs(y0 + j * dy - y)
                    if distance < least:
                        best, least = (x0 + i * dx, y0 + j * dy), distance
        if least < np.inf:
            break
    return best
