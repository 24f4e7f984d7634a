"""Tiers, turns and legal places for the macros, by annealing among the cells of a flat placement.

The cost is the length and the HBTs of the macros' nets, plus the area of cells that they push out of both dies, plus
their tolls, plus their overlap on each die and the global balance term, which both end up prohibitive. Lying side by
side is rewarded.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Floats, Ints
from or3d.model.lengths import flat_hpwl, net_lengths
from or3d.model.netlist import MACRO
from or3d.model.orientation import TRANSPOSE
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import core_frame, movable
from or3d.placer.macros.align import line_up
from or3d.placer.macros.cost import cover, half_size, imbalance, overlap, shared_margin, turning_back, wire_cost
from or3d.placer.macros.packing import pack
from or3d.placer.macros.state import ORIENTATIONS, Boxes, MacroNets, Room, area_price, make_boxes, make_nets, make_room
from or3d.runtime.kernels.threads import hot_kernel, inlined

#: The temperature falls and the overlap penalty rises by this factor, and the shifts' lengths span it.
RANGE = 1000.0
#: The longest shift, in the macro's half width plus half height.
LONGEST_SHIFT = 3
#: Shifts in an array go from slot to slot, and out of a full block of slots. Their lengths span this factor.
ARRAY_RANGE = 6.0
#: The margin that two macros share counts as this much area pushed aside. It draws them into blocks, and to the edge.
TIDINESS = 0.15
#: A draw below each of these, and above the one before, picks that move. The rest shift onto the other die.
SHIFT_BELOW = 0.5
TURN_BELOW = 0.7
SWAP_BELOW = 0.9
#: A shift goes along x if its draw is below this, and along y if it is above the next: 40% go along both.
ALONG_X_BELOW = 0.7
ALONG_Y_ABOVE = 0.3

#: x, y, tier and orientation: a POSE as a value.
Pose = tuple[float, float, int, int]


class Start(NamedTuple):
    temperature: float  # in an average macro's worth of pressure
    penalty: float  # for overlap, in pressures


#: For macros that overlap freely.
AFRESH = Start(temperature=0.1, penalty=0.5)
#: For macros that are legal already.
AGAIN = Start(temperature=0.01, penalty=10.0)


def arrange_macros(
    problem: Problem, placement: Placement, moves: int, afresh: bool, random: np.random.Generator
) -> tuple[Placement, list[int]]:
    """Returns the macros that found no legal place too."""
    netlist, macros = problem.netlist, np.flatnonzero(movable(problem, MACRO))
    boxes = make_boxes(problem, placement, macros)
    lengths = net_lengths(netlist, replace(placement, tier=np.zeros_like(placement.tier))) + 1
    mean_weight = (netlist.net_weight * lengths).sum() / lengths.sum() if netlist.nets else 1.0
    pressure = max(flat_hpwl(netlist, placement), 1.0) * mean_weight * area_price(problem)
    start = AFRESH if afresh else AGAIN
    _anneal(
        boxes,
        make_nets(problem, placement, macros),
        make_room(problem, placement),
        random.random((moves * len(macros), 6), np.float32),
        pressure,
        start.penalty * pressure,
        start.temperature * pressure * float(boxes.area.mean()),
    )
    pose = boxes.pose[: len(macros)]
    tier, xy, orient = placement.tier.copy(), placement.xy.copy(), placement.orient.copy()
    tier[macros], orient[macros] = pose["tier"], pose["orient"]
    wanted = replace(placement, tier=tier, xy=xy, orient=orient)
    xy[macros] = np.column_stack([pose["x"], pose["y"]]) - wanted.size(netlist)[macros] / 2
    legal, left = _packed_nearest(problem, wanted, macros)
    return legal if left else line_up(problem, legal, macros[~boxes.in_array]), left


def _packed_nearest(problem: Problem, wanted: Placement, macros: Ints) -> tuple[Placement, list[int]]:
    """Of packings in several orders, the one that leaves fewest macros over and moves the rest least."""
    netlist, (corner, extent), xy = problem.netlist, core_frame(problem), wanted.xy[macros]
    # Packing from the edges inward leaves the slack in the middle, where the last macros can share it.
    edge = np.minimum(xy - corner, corner + extent - xy - wanted.size(netlist)[macros]).min(axis=1)
    keys = edge, -netlist.area[0, macros], xy.sum(axis=1), -xy.sum(axis=1)
    packings = [pack(problem, wanted, macros[np.argsort(key, kind="stable")]) for key in keys]
    return min(packings, key=lambda packed: (len(packed[1]), np.abs(packed[0].xy - wanted.xy).sum()))


@inlined
def _pose(boxes: Boxes, macro: int) -> Pose:
    pose = boxes.pose[macro]
    return pose.x, pose.y, pose.tier, pose.orient


@inlined
def _slot(centre: float, half: float, low: float, high: float) -> float:
    """The nearest centre in a line of slots that starts from both ends, and leaves what is over in the middle."""
    side = 2 * half + 1  # a unit more, or rounding would make neighbours overlap
    count = max(int((high - low) / side), 1)
    from_low = low + half + side * min(int((centre - low) / side), (count - 1) // 2)
    from_high = high - half - side * min(int((high - centre) / side), max(count // 2 - 1, 0))
    return from_low if abs(from_low - centre) <= abs(from_high - centre) else from_high


@inlined
def _own_cost(boxes: Boxes, nets: MacroNets, macro: int, pressure: float, penalty: float) -> float:
    tidiness = TIDINESS * pressure * shared_margin(boxes, macro)
    return wire_cost(boxes, nets, macro) + turning_back(boxes, macro) + penalty * overlap(boxes, macro) - tidiness


@inlined
def _move(boxes: Boxes, nets: MacroNets, room: Room, macro: int, to: Pose, pressure: float, penalty: float) -> float:
    """Move a macro, keeping it in the core, and return the change in cost but for the balance term."""
    pose, (x0, y0, x1, y1) = boxes.pose[macro], boxes.bounds
    change = pressure * cover(boxes, room, macro, -1.0) - _own_cost(boxes, nets, macro, pressure, penalty)
    x, y, pose.tier, pose.orient = to
    width, height = half_size(boxes, macro)
    pose.x, pose.y = max(min(x, x1 - width), x0 + width), max(min(y, y1 - height), y0 + height)
    if boxes.in_array[macro]:
        pose.x, pose.y = _slot(pose.x, width, x0, x1), _slot(pose.y, height, y0, y1)
    return change + pressure * cover(boxes, room, macro, 1.0) + _own_cost(boxes, nets, macro, pressure, penalty)


@inlined
def _restore(boxes: Boxes, room: Room, macro: int, to: Pose) -> None:
    pose = boxes.pose[macro]
    cover(boxes, room, macro, -1.0)
    pose.x, pose.y, pose.tier, pose.orient = to
    cover(boxes, room, macro, 1.0)


@inlined
def _any_turn(boxes: Boxes, macro: int, draw: float) -> int:
    return boxes.turns[macro, int(draw * ORIENTATIONS) % ORIENTATIONS]


@inlined
def _in_place_of(boxes: Boxes, macro: int, own: Pose, other: Pose, may_cross: bool, draw: float) -> Pose:
    """A macro at another's place. It takes a random orientation if that gives it the other's footprint."""
    x, y, other_tier, other_orient = other
    _, _, tier, orient = own
    turn = _any_turn(boxes, macro, draw)
    return x, y, other_tier if may_cross else tier, orient if (turn ^ other_orient) & TRANSPOSE else turn


@hot_kernel
def _anneal(
    boxes: Boxes, nets: MacroNets, room: Room, draws: Floats, pressure: float, first_penalty: float, temperature: float
) -> None:
    """The macros take turns. `draws` has six uniform numbers for each step."""
    count = len(boxes.area)
    for macro in range(count):
        cover(boxes, room, macro, 1.0)
        _move(boxes, nets, room, macro, _pose(boxes, macro), pressure, first_penalty)
    for step in range(len(draws)):
        kind, pick, u, v, scale, chance = draws[step]
        progress, macro, partner = step / len(draws), step % count, int(pick * count) % count
        penalty = first_penalty * RANGE**progress
        before, partner_before = _pose(boxes, macro), _pose(boxes, partner)
        x, y, tier, orient = before
        swapping = TURN_BELOW <= kind <= SWAP_BELOW
        may_cross = boxes.may_cross[macro] and boxes.may_cross[partner]
        if swapping:
            to = _in_place_of(boxes, macro, before, partner_before, may_cross, u)
        elif SHIFT_BELOW <= kind < TURN_BELOW:
            to = x, y, tier, _any_turn(boxes, macro, pick)
        else:
            width, height = half_size(boxes, macro)
            share = ARRAY_RANGE ** (scale - 0.25) if boxes.in_array[macro] else RANGE**-scale
            reach = (width + height) * LONGEST_SHIFT * share
            if pick < ALONG_X_BELOW:
                x += reach * (2 * u - 1)
            if pick > ALONG_Y_ABOVE:
                y += reach * (2 * v - 1)
            to = x, y, 1 - tier if kind > SWAP_BELOW and boxes.may_cross[macro] else tier, orient

        change = -penalty * imbalance(room)
        change += _move(boxes, nets, room, macro, to, pressure, penalty)
        both_move = swapping and partner != macro
        if both_move:
            to = _in_place_of(boxes, partner, partner_before, before, may_cross, v)
            change += _move(boxes, nets, room, partner, to, pressure, penalty)
        if change + penalty * imbalance(room) > -temperature / RANGE**progress * np.log(1 - chance):
            _restore(boxes, room, macro, before)
            if both_move:
                _restore(boxes, room, partner, partner_before)
