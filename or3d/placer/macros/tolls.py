"""What a macro pays for standing in the wires' way. A contest has no wires to route, and no tolls."""

import numpy as np
import scipy.ndimage

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import BOTTOM, MACRO, PORT
from or3d.model.orientation import NAMES, turned_margins
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import core_frame, covered_share, movable
from or3d.placer.macros.aprons import pin_sides

#: A macro in the middle of a die walls its logic in. There it counts as this much of its area of cells pushed aside,
#: and elsewhere in proportion to the square of its distance from the edge.
WALL = 2.0
#: Where macros lie over each other, neither die's low metals pass. That counts as this much in the middle, and
#: less in proportion towards the edge, where few wires need to.
STACKED = 0.3
#: In front of IO pins that would fill all the tracks, a macro on their die counts as this much...
BEFORE_PORTS = 2.0
#: ...which fades over this share of the core.
PORT_REACH = 0.12
#: A wire from a pin that faces the core's edge has to turn back over its macro, which counts this many times more.
TURNING_BACK = 2.0


def is_routed(problem: Problem) -> bool:
    return all(die.tracks is not None for die in problem.dies)


def area_tolls(problem: Problem, bins: int) -> tuple[Floats, Floats]:
    """For covering a bin of the core on one die (tier, bins, bins), and for covering it on both (bins, bins)."""
    x0, y0, x1, y1 = problem.core
    to_edge = 0.5 - np.abs((np.arange(bins) + 0.5) / bins - 0.5)
    depth = np.minimum.outer(to_edge * (x1 - x0), to_edge * (y1 - y0))
    depth /= depth.max()
    pinned = problem.netlist.pinned_tier[movable(problem)]
    walls = [WALL * depth**2 if (pinned != 1 - tier).any() else np.zeros_like(depth) for tier in range(2)]
    walls[BOTTOM] += BEFORE_PORTS * _port_use(problem, bins)
    return np.array(walls), STACKED * depth


def _port_use(problem: Problem, bins: int) -> Floats:
    """(bins, bins) the share of the tracks that the IO pins' wires take as they come in from the edge."""
    netlist, (corner, extent), use = problem.netlist, core_frame(problem), np.zeros((bins, bins))
    if (tracks := problem.dies[BOTTOM].tracks) is None:
        return use
    where = np.clip((netlist.fixed_xy[netlist.kind == PORT] - corner) / extent * bins, 0, bins - 1).astype(int)
    np.add.at(use, tuple(where.T), bins / (extent.mean() * min(tracks)))
    # Blurring thins a line along the edge by this factor.
    thinning = PORT_REACH * bins * np.sqrt(np.pi / 2)
    return np.asarray(scipy.ndimage.gaussian_filter(use, PORT_REACH * bins) * thinning)


def covered(problem: Problem, placement: Placement, macros: Bools, bins: int) -> Floats:
    """(tier, bins, bins) the share of each bin of the core that these macros cover."""
    corner, extent = core_frame(problem)
    bodies = np.hstack([placement.xy, placement.xy + placement.size(problem.netlist)])
    on_each = (bodies[macros & (placement.tier == tier)] for tier in range(2))
    return np.array([covered_share(own, corner, corner + extent, (bins, bins)) for own in on_each])


def tolled_area(problem: Problem, placement: Placement, bins: int) -> float:
    """What a floorplan pays in all, as an area of cells pushed aside."""
    if not is_routed(problem):
        return 0.0
    alone, stacked = area_tolls(problem, bins)
    share = covered(problem, placement, problem.netlist.kind == MACRO, bins)
    return float(((alone * share).sum(axis=0) + stacked * share.prod(axis=0)).mean() * core_frame(problem)[1].prod())


def edge_tolls(problem: Problem, macros: Ints) -> Floats:
    """(macros, tier, orientation, side) the weight of the wires that turn back if that side faces the core's edge."""
    netlist, tolls = problem.netlist, np.zeros((len(macros), 2, len(NAMES), 4))
    if not is_routed(problem):
        return tolls
    weight = netlist.net_weight.copy()
    weight[netlist.pin_net[netlist.kind[netlist.pin_cell] == PORT]] = 0
    weight[netlist.degree < 2] = 0
    for tier in range(2):
        pins, side = pin_sides(problem, tier)
        upright = np.zeros((netlist.cells, 4))
        np.add.at(upright, (netlist.pin_cell[pins], side), TURNING_BACK * weight[netlist.pin_net[pins]])
        for code in range(len(NAMES)):
            tolls[:, tier, code] = turned_margins(upright[macros], np.full(len(macros), code))
    return tolls
