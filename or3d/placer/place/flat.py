"""Flat placement: both dies' cells in one outline, under one field. This is the paper's unified 2D density."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.lengths import flat_hpwl
from or3d.model.netlist import FREE, MACRO
from or3d.model.objective import Renew
from or3d.model.orientation import mask_of, turned_offset, turned_size
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import core_frame, die_weights, fill_limits, free_segments, free_share, movable
from or3d.model.stage.journal import Journal
from or3d.placer.ops.nets import Hypergraph
from or3d.placer.place.field import Field, packing_density
from or3d.placer.place.nesterov import Schedule, now_and_then, spread
from or3d.placer.place.nodes import Nodes

#: The side of a density bin, in cell sides. Later stages resolve single cells.
FINENESS = 1.1
#: The spread of the cold start, as a share of the core. A wide cloud makes starts differ, and ends shorter.
CLOUD = 0.1


def node_numbers(moving: Bools) -> Ints:
    """(cells,) the moving cells come first, then the others, each in their own order."""
    return np.where(moving, np.cumsum(moving), moving.sum() + np.cumsum(~moving)) - 1


def flat_offsets(problem: Problem, placement: Placement, settled: Bools) -> Floats:
    """(pins, 2) from the cell's centre: as placed for `settled` cells, else the mean over what is still open."""
    netlist, cell = problem.netlist, problem.netlist.pin_cell
    orient = placement.orient[cell]
    top, bottom = (
        turned_offset(netlist.pin_offset[tier], netlist.size[tier, cell], orient)
        - turned_size(netlist.size[tier, cell], orient) / 2
        for tier in range(2)
    )
    placed = np.where(placement.tier[cell, None] == 0, top, bottom)
    offset = np.where(settled[cell, None], placed, (top + bottom) / 2)
    return offset * unmirrored(problem, settled)[cell]


def unmirrored(problem: Problem, settled: Bools) -> Floats:
    """(cells, 2): 0 along an axis on which the cell may yet be mirrored, so that its pins count as centred."""
    cells = movable(problem)
    rows_flip = any(die.rows[:, 3].any() for die in problem.dies)
    # Else the logic would gather on the side where the pins of every upright macro are.
    macros = movable(problem, MACRO) & ~settled & (problem.units_per_micron is not None)
    in_x, in_y = (problem.netlist.orientations & mask_of(name) != 0 for name in ("MY", "MX"))
    return 1.0 - np.stack([(cells | macros) & in_x, (cells & rows_flip) | (macros & in_y)], axis=1)


class Charges(NamedTuple):
    """Of the cells that move, as `Field` takes them."""

    size: Floats
    charge: Floats
    large: Bools
    room: Callable[[tuple[int, int]], Floats]


def flat_field(problem: Problem, placement: Placement, macros_move: bool, random: np.random.Generator) -> Field:
    cells, (corner, extent) = movable(problem) | (movable(problem, MACRO) & macros_move), core_frame(problem)
    size, charge, large, room = flat_charges(problem, placement, macros_move)
    return Field(placement.centre(problem.netlist)[cells] - corner, size, charge, large, extent, room, FINENESS, random)


def flat_charges(problem: Problem, placement: Placement, macros_move: bool) -> Charges:
    netlist, (corner, extent) = problem.netlist, core_frame(problem)
    macros = movable(problem, MACRO) & macros_move
    cells = movable(problem) | macros
    area = np.maximum(netlist.area[:, cells], 1).astype(np.float64)
    # With its die open, a cell takes the area at which the two dies together hold as many of its like.
    pinned, weight = netlist.pinned_tier[cells], die_weights(problem)
    share = np.where(pinned == FREE, 1 / (1 / area[0] + 1 / area[1]), np.where(pinned == 0, *(weight[:, None] * area)))
    large = macros[cells]
    size = np.maximum(placement.size(netlist)[cells], 1).astype(np.float64)
    size *= np.sqrt(np.where(large, 2, 1) * share / size.prod(axis=1))[:, None]
    size[large] += 2 * problem.halos[macros, None]
    charge = np.where(large, size.prod(axis=1) / 2, share / max(packing_density(problem.density), problem.density))
    segments = [free_segments(problem, placement, tier, movable(problem, MACRO) & ~macros) for tier in range(2)]
    fill = weight if macros.any() else weight * fill_limits(problem, placement, segments)

    def room(shape: tuple[int, int]) -> Floats:
        top, bottom = (free_share(each, corner, corner + extent, shape) for each in segments)
        return fill[0] * top + fill[1] * bottom

    return Charges(size, charge, large, room)


def place_flat(
    problem: Problem,
    placement: Placement,
    macros_move: bool,
    schedule: Schedule,
    random: np.random.Generator,
    journal: Journal,
    renew: Renew | None = None,
) -> tuple[Placement, float]:
    """Returns its weighted HPWL too, raised for any overflow beyond the schedule's."""
    netlist, (corner, extent) = problem.netlist, core_frame(problem)
    cells = movable(problem) | (movable(problem, MACRO) & macros_move)
    if not cells.any():
        return placement, flat_hpwl(netlist, placement)
    offset = flat_offsets(problem, placement, ~cells)
    nets = Hypergraph.from_pins(netlist.pin_net, node_numbers(cells)[netlist.pin_cell], offset, netlist.net_weight)
    field, centre = flat_field(problem, placement, macros_move, random), placement.centre(netlist)
    nodes = Nodes([field], centre[~cells] - corner, extent)
    term = nodes.wirelength(nets)

    def placed(moved: Floats) -> Placement:
        xy = placement.xy.copy()
        xy[cells] += moved + corner - centre[cells]
        return replace(placement, xy=xy)

    reweight = renew and now_and_then(lambda xy: term.reweight(renew(placed(nodes.centres(xy))).netlist.net_weight))
    moved, hpwl, overflow = spread(nodes, [term], schedule, journal, reweight)
    return placed(moved), hpwl * (1 + max(overflow - schedule.overflow, 0))


def cold_start(problem: Problem, placement: Placement, random: np.random.Generator) -> Placement:
    """The cold start: everything movable in a cloud at the middle of the core."""
    (corner, extent), cells = core_frame(problem), ~problem.netlist.fixed
    centre = corner + extent * (0.5 + CLOUD * random.standard_normal((int(cells.sum()), 2)))
    xy = placement.xy.copy()
    xy[cells] = centre - placement.size(problem.netlist)[cells] / 2
    return replace(placement, xy=xy)
