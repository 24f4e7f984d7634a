"""Tiers, turns and legal places for the macros, by annealing among the cells of a flat placement.

The cost is the length and the HBTs of the macros' nets, plus the area of cells that they push out of both dies, plus
their overlap on each die and the global balance term, which both end up prohibitive.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from or3d.kernels.threads import hot_kernel, inlined
from or3d.macros.cost import cover, half_size, imbalance, overlap, wire_cost
from or3d.macros.packing import pack
from or3d.macros.state import ORIENTATIONS, Boxes, MacroNets, Room, make_boxes, make_nets, make_room
from or3d.model.arrays import Floats, Ints
from or3d.model.lengths import flat_hpwl
from or3d.model.netlist import MACRO
from or3d.model.orientation import TRANSPOSE
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import core_frame, movable

#: Pushing cells aside costs this many times the wire that their area carries on average.
PRESSURE = 1.5
#: That area counts this share of the macros', for designs with few cells.
MACRO_SHARE = 0.1
#: The temperature falls and the overlap penalty rises by this factor, and the shifts' lengths span it.
RANGE = 1000.0
#: The longest shift, in the macro's half width plus half height.
LONGEST_SHIFT = 3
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
    cell_area = netlist.area[:, movable(problem)].mean(axis=0).sum() / problem.density
    occupied = cell_area + MACRO_SHARE * boxes.area.mean(axis=1).sum()
    pressure = PRESSURE * max(flat_hpwl(netlist, placement), 1.0) / occupied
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
    return _packed_nearest(problem, wanted, macros)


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
def _move(boxes: Boxes, nets: MacroNets, room: Room, macro: int, to: Pose, pressure: float, penalty: float) -> float:
    """Move a macro, keeping it in the core, and return the change in cost but for the balance term."""
    pose, (x0, y0, x1, y1) = boxes.pose[macro], boxes.bounds
    change = (
        pressure * cover(boxes, room, macro, -1.0) - wire_cost(boxes, nets, macro) - penalty * overlap(boxes, macro)
    )
    x, y, pose.tier, pose.orient = to
    width, height = half_size(boxes, macro)
    pose.x, pose.y = max(min(x, x1 - width), x0 + width), max(min(y, y1 - height), y0 + height)
    change += pressure * cover(boxes, room, macro, 1.0)
    return change + wire_cost(boxes, nets, macro) + penalty * overlap(boxes, macro)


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
            reach = (width + height) * LONGEST_SHIFT / RANGE**scale
            x += reach * (2 * u - 1) * (pick < ALONG_X_BELOW)
            y += reach * (2 * v - 1) * (pick > ALONG_Y_ABOVE)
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
