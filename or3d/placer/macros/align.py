"""Line legal macros up: close the narrow gaps beside them, and bring the edges of neighbours level."""

from dataclasses import replace

import numpy as np

from or3d.model.arrays import Floats, Ints
from or3d.model.netlist import MACRO
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import movable
from or3d.placer.macros.packing import keep_out

#: A move can open the way for another, so the macros take this many turns.
PASSES = 3
#: Moving by a length costs this share of a sliver that wide along the macro's side.
SHIFT_COST = 0.2


def line_up(problem: Problem, placement: Placement, macros: Ints) -> Placement:
    """Each of these in turn goes to the tidiest free place within reach. The result is legal."""
    if not problem.channel or not len(macros):
        return placement
    xy, size = np.rint(placement.xy).astype(np.int64), placement.size(problem.netlist)
    every, fixed = np.flatnonzero(movable(problem, MACRO)), [keep_out(problem, tier) for tier in range(2)]
    core = np.array(problem.core)
    from_edge = np.minimum(xy[macros] - core[:2], core[2:] - xy[macros] - size[macros]).min(axis=1)
    for macro in np.tile(macros[np.argsort(from_edge, kind="stable")], PASSES).tolist():
        tier = int(placement.tier[macro])
        others = every[(placement.tier[every] == tier) & (every != macro)]
        bodies = np.hstack([xy[others], xy[others] + size[others]])
        lattice = problem.macro_lattice(tier, macro, placement.orient[macro])
        xy[macro] = _tidiest(problem, xy[macro], size[macro], lattice, bodies, fixed[tier])
    moved = placement.xy.copy()
    moved[macros] = xy[macros]
    return replace(placement, xy=moved)


def _tidiest(problem: Problem, now: Ints, size: Ints, lattice: Ints, bodies: Ints, fixed: Ints) -> Ints:
    halo, core, (origin, step) = problem.halo, np.array(problem.core), lattice
    widest = problem.channel + 2 * halo  # of the gaps between two bodies that are closed
    reach = np.maximum(size // 2, widest)
    bodies = bodies[
        ((bodies[:, :2] < now + size + reach + widest) & (bodies[:, 2:] > now - reach - widest)).all(axis=1)
    ]
    at_least = np.vstack([core[:2], bodies[:, 2:] + halo, bodies[:, :2] - step // 2, bodies[:, 2:] - size - step // 2])
    at_most = np.vstack([core[2:] - size, bodies[:, :2] - halo - size])
    lines = np.vstack([now, at_least + (origin - at_least) % step, at_most - (at_most - origin) % step])
    usable = (np.abs(lines - now) <= reach) & (lines >= core[:2]) & (lines + size <= core[2:])
    places = np.stack(np.meshgrid(*(np.unique(lines[usable[:, k], k]) for k in range(2))), axis=-1).reshape(-1, 2)

    gap = _gaps(places, size, bodies)
    legal = (gap.max(axis=2) >= halo).all(axis=1) & (_gaps(places, size, fixed).max(axis=2) >= 0).all(axis=1)
    facing = (gap.max(axis=2, keepdims=True) < widest) & (gap < 0)  # along the axis on which they lie side by side
    slivers = (facing * -gap).sum(axis=2) * (gap.max(axis=2) - halo)
    ragged = np.minimum(np.abs(places[:, None] - bodies[:, :2]), np.abs(places[:, None] + size - bodies[:, 2:])) > step
    to_edge = np.minimum(places - core[:2], core[2:] - size - places)
    cost: Floats = slivers.sum(axis=1) + (facing & ragged).sum(axis=(1, 2)) * float(size.prod())
    cost += (to_edge * (to_edge < problem.channel + halo) + SHIFT_COST * np.abs(places - now)) @ size[::-1]
    return places[np.where(legal, cost, np.inf).argmin()] if legal.any() else now


def _gaps(places: Ints, size: Ints, boxes: Ints) -> Ints:
    """(places, boxes, axis) the distance between a macro and each box, or less than 0 by their overlap."""
    return np.maximum(places[:, None], boxes[:, :2]) - np.minimum(places[:, None] + size, boxes[:, 2:])
