"""What the macro annealer works on: the macros' boxes, their nets, and the room that they take from the cells."""

from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints, Records
from or3d.model.netlist import FREE, MACRO
from or3d.model.objective import net_prices, stated_price
from or3d.model.orientation import NAMES, turned_offset, turned_size
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import area_budget, core_frame, die_weights, joint_share, movable
from or3d.placer.macros.packing import keep_out, orientations
from or3d.placer.macros.tolls import area_tolls, covered, edge_tolls, is_routed
from or3d.placer.ops.density import Density
from or3d.runtime.kernels.records import record_type

ORIENTATIONS = len(NAMES)
#: Bins each way in the map of what the macros cover.
BINS = 32
#: From this many macros of one size on, they are placed as an array.
LEAST_ARRAY = 6
#: Pushing cells aside costs this many times the wire that their area carries on average.
PRESSURE = 1.5
#: That area counts this share of the macros', for designs with few cells.
MACRO_SHARE = 0.1
#: Where a box is. x and y are its centre.
POSE = record_type(x="f8", y="f8", tier="i8", orient="i8")


class Boxes(NamedTuple):
    """The macros, then the fixed boxes that they must avoid. Sizes include half the halo on each side."""

    pose: Records  # (boxes,) POSE
    half_size: Floats  # (boxes, tier, orientation, 2)
    area: Floats  # (macros, tier)
    turns: Ints  # (macros, ORIENTATIONS): the allowed orientations, repeated to fill
    may_cross: Bools  # (macros,)
    in_array: Bools  # (macros,) whether it keeps to the slots of an array of its like
    edge_toll: Floats  # (macros, tier, orientation, side): see `edge_tolls`
    bounds: Floats  # x0, y0, x1, y1
    channel: float  # nearer than this, two boxes leave nothing between them that cells could use


class MacroNets(NamedTuple):
    """The nets that touch a macro. Their other pins stand still, and count as one box."""

    macro_start: Ints  # macro m is on macro_nets[macro_start[m]:macro_start[m + 1]]
    macro_nets: Ints
    net_start: Ints  # into the macros' pins
    pin_macro: Ints
    pin_offset: Floats  # (pins, tier, orientation, 2) from the macro's centre
    others_box: Floats  # (nets, 4): maxima of (x, y, -x, -y)
    fixed_dies: Ints  # (nets,) bit t is set if a fixed cell or port on die t is on the net
    weight: Floats
    price: Floats  # (nets,) of the HBT that it needs if its macros and fixed cells are on both dies


class Room(NamedTuple):
    spare_area: Floats  # (tier,) left under each die's limit
    cell_area: Floats  # (tier,) what all the standard cells would take there
    excess: Floats  # (BINS, BINS): the share of both dies that is taken, less 1
    die_weights: Floats
    has_tolls: bool
    covered: Floats  # (tier, BINS, BINS): the share that macros cover
    toll: Floats  # this and the next: see `area_tolls`
    stacked_toll: Floats


def area_price(problem: Problem) -> float:
    """The share of the wirelength that it costs to push a unit of the cells' area aside."""
    area = problem.netlist.area.mean(axis=0)
    occupied = area[movable(problem)].sum() / problem.density + MACRO_SHARE * area[movable(problem, MACRO)].sum()
    return float(PRESSURE / occupied)


def in_arrays(problem: Problem, macros: Ints) -> Bools:
    """(macros,) those of which there are many of one size. A contest asks for no tidy floorplan."""
    sizes = np.hstack(list(problem.netlist.size[:, macros]))
    _, kind, count = np.unique(sizes, axis=0, return_inverse=True, return_counts=True)
    return (count[kind.ravel()] >= LEAST_ARRAY) & (problem.channel > 0)


def make_boxes(problem: Problem, placement: Placement, macros: Ints) -> Boxes:
    netlist, count, (corner, extent) = problem.netlist, len(macros), core_frame(problem)
    by_tier = [keep_out(problem, tier) for tier in range(2)]
    fixed = np.vstack(by_tier)
    half_size = np.empty((count + len(fixed), 2, ORIENTATIONS, 2))
    half_size[count:] = np.maximum(fixed[:, 2:] - fixed[:, :2] - problem.halo, 0)[:, None, None] / 2
    for tier, code in np.ndindex(2, ORIENTATIONS):
        # Room for the grid's rounding too, so that what is clear here packs without a push.
        gap = problem.halo + np.array(problem.dies[tier].macro_grid) - 1
        half_size[:count, tier, code] = (turned_size(netlist.size[tier, macros], np.full(count, code)) + gap) / 2
    turns = np.array([np.resize(orientations(problem, macro), ORIENTATIONS) for macro in macros])
    orient = placement.orient[macros]
    pose = np.zeros(len(half_size), POSE)
    pose["x"], pose["y"] = np.vstack([placement.centre(netlist)[macros], (fixed[:, :2] + fixed[:, 2:]) / 2]).T
    pose["tier"] = np.append(placement.tier[macros], np.repeat([0, 1], [len(each) for each in by_tier]))
    pose["orient"][:count] = np.where((turns == orient[:, None]).any(axis=1), orient, turns[:, 0])
    return Boxes(
        pose=pose,
        half_size=half_size,
        area=netlist.area[:, macros].T.astype(float, order="C"),
        turns=turns,
        may_cross=netlist.pinned_tier[macros] == FREE,
        in_array=in_arrays(problem, macros),
        edge_toll=edge_tolls(problem, macros),
        bounds=np.concatenate([corner - problem.halo / 2, corner + extent + problem.halo / 2]),
        channel=float(problem.channel and problem.channel + problem.halo),
    )


def make_nets(problem: Problem, placement: Placement, macros: Ints) -> MacroNets:
    netlist = problem.netlist
    macro_of = np.full(netlist.cells, -1)
    macro_of[macros] = np.arange(len(macros))
    pin_macro = macro_of[netlist.pin_cell]
    pins = np.flatnonzero(pin_macro >= 0)
    nets, pin_net = np.unique(netlist.pin_net[pins], return_inverse=True)
    macro, macro_nets = np.unique(np.stack([pin_macro[pins], pin_net]), axis=1)

    others = np.flatnonzero((pin_macro < 0) & np.isin(netlist.pin_net, nets))
    others_net, others_cell = np.searchsorted(nets, netlist.pin_net[others]), netlist.pin_cell[others]
    others_box, at = np.full((len(nets), 4), -np.inf), placement.pin_xy(netlist)[others]
    np.maximum.at(others_box, others_net, np.hstack([at, -at]))
    fixed_dies = np.zeros(len(nets), np.int64)
    np.bitwise_or.at(fixed_dies, others_net, netlist.fixed[others_cell] << placement.tier[others_cell])

    offset = np.empty((len(pins), 2, ORIENTATIONS, 2))
    for tier, code in np.ndindex(2, ORIENTATIONS):
        size, codes = netlist.size[tier, netlist.pin_cell[pins]], np.full(len(pins), code)
        from_corner = turned_offset(netlist.pin_offset[tier, pins], size, codes)
        offset[:, tier, code] = from_corner - turned_size(size, codes) / 2

    # A cut is made prohibitive if the nets that macros alone can cut would take half of the bond, or all their nets
    # more than the whole: macros that share a net mostly share logic too, which is cut when they part.
    chargeable = (np.bincount(macro_nets) > 1) | (fixed_dies != 0)
    scarce = max(2 * chargeable.sum(), len(nets)) > problem.hbt_limit
    return MacroNets(
        macro_start=np.searchsorted(macro, np.arange(len(macros) + 1)),
        macro_nets=np.ascontiguousarray(macro_nets),
        net_start=np.searchsorted(pin_net, np.arange(len(nets) + 1)),
        pin_macro=pin_macro[pins],
        pin_offset=offset,
        others_box=others_box,
        fixed_dies=fixed_dies,
        weight=netlist.net_weight[nets],
        price=net_prices(problem, stated_price(problem) + (core_frame(problem)[1].sum() if scarce else 0))[nets],
    )


def make_room(problem: Problem, placement: Placement) -> Room:
    """With the standard cells where they are, and no macro yet."""
    netlist, cells, (corner, extent) = problem.netlist, movable(problem), core_frame(problem)
    free = joint_share(problem, placement, (BINS, BINS), np.zeros(netlist.cells, bool))
    charge = (1 / (1 / np.maximum(netlist.area[:, cells], 1)).sum(axis=0)) / problem.density
    centre = np.clip(placement.centre(netlist)[cells] - corner, 0, extent).astype(np.float32)
    points = np.tile(extent / BINS / 8, (len(charge), 1))
    load = Density(points, charge, extent, free).load(centre, 0, len(charge))
    toll, stacked_toll = area_tolls(problem, BINS)
    return Room(
        spare_area=area_budget(problem, placement, netlist.fixed).astype(float),
        cell_area=netlist.area[:, cells].sum(axis=1).astype(float),
        excess=np.ascontiguousarray(load - free),
        die_weights=die_weights(problem),
        has_tolls=is_routed(problem),
        covered=covered(problem, placement, netlist.fixed & (netlist.kind == MACRO), BINS),
        toll=toll,
        stacked_toll=stacked_toll,
    )
