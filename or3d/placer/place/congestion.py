"""Where a die's wires would need more tracks than it has, its cells are given more room.

Each net's wire is taken to be spread evenly over its box (RUDY). The power grid takes its share of the tracks
everywhere, and a macro takes every layer up to its highest.
"""

from dataclasses import replace

import numpy as np
import scipy.ndimage

from or3d.model.arrays import Bools, Floats
from or3d.model.lengths import die_boxes
from or3d.model.netlist import MACRO
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import core_frame, covered_share, free_segments, movable

#: The side of a bin, in rows: about as far as a global router goes round a full tile.
BIN_ROWS = 5
MOST_BINS = 128
#: A bin belongs to the macros if they cover more than this share of it.
MOSTLY = 0.5
#: The global router starts to make detours where a bin's wires need this share of its tracks.
ROUTABLE = 0.9
#: Cells are spread until their bins need no more than this.
AIM = 0.8
#: From here on, detours may not be enough.
HOPELESS = 1.2
#: The tree of a net of n pins is about 0.5·n^0.45 times its half perimeter, and never less than that.
TREE_SCALE, TREE_POWER = 0.5, 0.45
#: In one round, a cell's room grows by at most this factor.
MOST_GROWTH = 3.0
#: The cells of a die may claim this share of all the room that the density leaves them.
FULLEST = 0.97


def track_use(problem: Problem, placement: Placement) -> Floats:
    """(cells,) the share of the tracks that wires need in each cell's bin, in the fuller direction."""
    netlist, (corner, extent), use = problem.netlist, core_frame(problem), np.zeros(problem.netlist.cells)
    low, high = die_boxes(netlist, placement)
    # The wires of a macro fan out, over at least the width that they all need side by side.
    macro_pins = np.zeros(netlist.nets)
    on_macro = netlist.kind[netlist.pin_cell] == MACRO
    owner = netlist.pin_cell[on_macro]
    np.maximum.at(macro_pins, netlist.pin_net[on_macro], np.bincount(owner)[owner])
    for tier, die in enumerate(problem.dies):
        if die.tracks is None:
            continue
        bins = np.clip(np.round(extent / (BIN_ROWS * die.row_height)), 1, MOST_BINS).astype(int)
        wired = np.flatnonzero((high[tier] > low[tier]).any(axis=1))
        pins = np.bincount(netlist.pin_net[placement.tier[netlist.pin_cell] == tier], minlength=netlist.nets)[wired]
        span, middle = high[tier, wired] - low[tier, wired], (high[tier, wired] + low[tier, wired]) / 2
        side = np.maximum(span, np.maximum(macro_pins[wired, None] / min(die.tracks), die.row_height))
        wire = span * (np.maximum(TREE_SCALE * pins**TREE_POWER, 1) / side.prod(axis=1))[:, None]
        boxes = np.hstack([middle - side / 2, middle + side / 2])
        frame = corner, corner + extent, (int(bins[0]), int(bins[1]))
        macros = [cell for cell in die.tracks_over if placement.tier[cell] == tier]
        bodies = np.hstack([placement.xy[macros], placement.xy[macros] + placement.size(netlist)[macros]])
        blocked = die.tracks - np.reshape([die.tracks_over[cell] for cell in macros], (-1, 2))
        covered = covered_share(bodies, *frame) > MOSTLY
        needed = [
            _used_share(
                covered_share(boxes, *frame, wire[:, axis]),
                die.tracks[axis] - covered_share(bodies, *frame, blocked[:, axis]),
                covered,
            )
            for axis in range(2)
        ]
        here = placement.tier == tier
        column, row = np.clip((placement.centre(netlist)[here] - corner) / extent * bins, 0, bins - 1).astype(int).T
        use[here] = np.maximum(*needed)[column, row]
    return np.where(movable(problem), use, 0)


def _used_share(wire: Floats, tracks: Floats, covered: Bools) -> Floats:
    """Wire that finds no track over a macro goes round it, through the nearest bin that is not `covered`."""
    if covered.any() and not covered.all():
        nearest = scipy.ndimage.distance_transform_edt(covered, return_distances=False, return_indices=True)
        detour = np.where(covered, np.maximum(wire - tracks, 0), 0)
        wire = wire - detour
        np.add.at(wire, tuple(nearest), detour)
    return wire / np.maximum(tracks, 1e-12)


def excess(use: Floats) -> float:
    return float(np.maximum(use - AIM, 0).sum())


def with_more_room(problem: Problem, placement: Placement, use: Floats) -> Placement:
    """The same placement, in which the cells of crowded bins claim more room, as far as their die has any."""
    netlist, cells = problem.netlist, movable(problem)
    before = np.ones(netlist.cells) if placement.bloat is None else placement.bloat
    # Wire per area falls only with the root of the room, since the wires grow too.
    extra = before * np.clip((use / AIM) ** 2, 1, MOST_GROWTH) - 1
    for tier in range(2):
        own = cells & (placement.tier == tier)
        area = netlist.area[tier, own]
        spare = FULLEST * problem.density * free_segments(problem, placement, tier).area - area.sum()
        extra[own] *= np.clip(spare / max(float(extra[own] @ area), 1e-9), 0, 1)
    return replace(placement, bloat=1 + extra)
