"""Tiers, turns and legal places for the macros, by annealing among the cells of a flat placement.

The cost is the length and the HBTs of the macros' nets, plus the area of cells that they push out of both dies, plus
their overlap on each die and the global balance term, which both end up prohibitive.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Floats, Ints
from or3d.model.metrics import flat_hpwl
from or3d.model.netlist import FREE, MACRO
from or3d.model.orientation import TRANSPOSE, turned_offset, turned_size
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.ops.density import Density
from or3d.parallel import hot_kernel, inlined
from or3d.place.packing import keep_out, orientations, pack
from or3d.place.room import area_budget, core_frame, die_weights, joint_share, movable

#: Pushing cells aside costs this many times the wire that their area carries on average.
#: That area counts a share of the macros', for designs with few cells.
PRESSURE, MACRO_SHARE = 1.5, 0.1
#: The first temperature, in an average macro's worth of pressure, and the first overlap penalty, in pressures:
#: for macros that overlap freely, and for legal ones.
AFRESH, AGAIN = (0.1, 0.5), (0.01, 10.0)
#: The temperature falls and the penalty rises by this factor, and the shifts' lengths span it.
RANGE = 1000.0
#: Bins each way in the map of what the macros cover.
BINS = 32


class Floorplan(NamedTuple):
    """Macros, then the boxes that they must avoid. Sizes include half the halo on each side; positions are centres."""

    state: Floats  # (boxes, 4): x, y, tier, orientation
    half: Floats  # (boxes, tier, orientation, 2)
    area: Floats  # (macros, tier)
    turns: Ints  # (macros, 8): allowed orientations, repeated to fill
    free: Ints
    bounds: Floats  # x0, y0, x1, y1
    spare: Floats  # area left under each die's limit, then the standard cells' area on each
    excess: Floats  # (BINS, BINS): the share of both dies that is taken, less 1
    die_weights: Floats
    macro_start: Ints
    macro_nets: Ints
    net_start: Ints
    net_box: Floats  # (nets, 4): maxima of (x, y, -x, -y) over the other pins
    net_dies: Ints  # (nets,) bit t is set if a fixed cell or port on die t is on the net
    price: float  # of the HBT that a net needs if its macros and fixed cells are on both dies
    weight: Floats
    pin_macro: Ints
    pin_offset: Floats  # (pins, tier, orientation, 2)


def arrange_macros(
    problem: Problem, placement: Placement, moves: int, afresh: bool, random: np.random.Generator
) -> tuple[Placement, list[int]]:
    """Returns the macros that found no legal place too."""
    netlist, macros = problem.netlist, np.flatnonzero(movable(problem, MACRO))
    plan = _floorplan(problem, placement, macros)
    occupied = (
        netlist.area[:, movable(problem)].mean(axis=0).sum() / problem.density
        + MACRO_SHARE * plan.area.mean(axis=1).sum()
    )
    pressure = PRESSURE * max(flat_hpwl(netlist, placement), 1.0) / occupied
    heat, penalty = AFRESH if afresh else AGAIN
    temperature = heat * pressure * float(plan.area.mean())
    draws = random.random((moves * len(macros), 6), np.float32)
    _anneal(plan, draws, pressure, penalty * pressure, temperature, np.empty((2, 4)))

    tier, xy, orient = placement.tier.copy(), placement.xy.copy(), placement.orient.copy()
    tier[macros], orient[macros] = plan.state[: len(macros), 2], plan.state[: len(macros), 3]
    wanted = replace(placement, tier=tier, xy=xy, orient=orient)
    xy[macros] = plan.state[: len(macros), :2] - wanted.size(netlist)[macros] / 2
    corner, extent = core_frame(problem)
    # Packing from the edges inward leaves the slack in the middle, where the last macros can share it.
    edge = np.minimum(xy[macros] - corner, corner + extent - xy[macros] - wanted.size(netlist)[macros]).min(axis=1)
    orders = [
        np.argsort(key, kind="stable")
        for key in (edge, -plan.area[:, 0], xy[macros].sum(axis=1), -xy[macros].sum(axis=1))
    ]
    packings = [pack(problem, wanted, macros[order]) for order in orders]
    return min(packings, key=lambda packed: (len(packed[1]), np.abs(packed[0].xy - xy).sum()))


def _floorplan(problem: Problem, placement: Placement, macros: Ints) -> Floorplan:
    netlist, count, (corner, extent) = problem.netlist, len(macros), core_frame(problem)
    number = np.full(netlist.cells, -1)
    number[macros] = np.arange(count)
    pins = np.flatnonzero(number[netlist.pin_cell] >= 0)
    nets, pin_net = np.unique(netlist.pin_net[pins], return_inverse=True)
    others = np.flatnonzero((number[netlist.pin_cell] < 0) & np.isin(netlist.pin_net, nets))
    net_box, at = np.full((len(nets), 4), -np.inf), placement.pin_xy(netlist)[others]
    np.maximum.at(net_box, np.searchsorted(nets, netlist.pin_net[others]), np.hstack([at, -at]))
    net_dies, anchors = np.zeros(len(nets), np.int64), others[netlist.fixed[netlist.pin_cell[others]]]
    np.bitwise_or.at(
        net_dies, np.searchsorted(nets, netlist.pin_net[anchors]), 1 << placement.tier[netlist.pin_cell[anchors]]
    )
    pairs = np.unique(number[netlist.pin_cell[pins]] * max(len(nets), 1) + pin_net)

    fixed = [keep_out(problem, tier) for tier in range(2)]
    boxes, sides = np.vstack(fixed), np.repeat([0, 1], [len(each) for each in fixed])
    half, offset = np.empty((count + len(boxes), 2, 8, 2)), np.empty((len(pins), 2, 8, 2))
    half[count:] = np.maximum(boxes[:, 2:] - boxes[:, :2] - problem.halo, 0)[:, None, None] / 2
    for tier, code in np.ndindex(2, 8):
        size, codes = netlist.size[tier, netlist.pin_cell[pins]], np.full(len(pins), code)
        # Room for the grid's rounding too, so that what is clear here packs without a push.
        gap = problem.halo + np.array(problem.dies[tier].macro_grid) - 1
        half[:count, tier, code] = (turned_size(netlist.size[tier, macros], np.full(count, code)) + gap) / 2
        offset[:, tier, code] = (
            turned_offset(netlist.pin_offset[tier, pins], size, codes) - turned_size(size, codes) / 2
        )
    turns = np.array([np.resize(orientations(problem, macro), 8) for macro in macros])
    orient = np.where((turns == placement.orient[macros, None]).any(axis=1), placement.orient[macros], turns[:, 0])
    state = np.vstack(
        [
            np.column_stack([placement.centre(netlist)[macros], placement.tier[macros], orient]),
            np.column_stack([(boxes[:, :2] + boxes[:, 2:]) / 2, sides, np.zeros(len(boxes))]),
        ]
    )

    cells, nothing = movable(problem), np.zeros(netlist.cells, bool)
    room = joint_share(problem, placement, (BINS, BINS), nothing)
    charge = (1 / (1 / np.maximum(netlist.area[:, cells], 1)).sum(axis=0)) / problem.density
    centre = np.clip(placement.centre(netlist)[cells] - corner, 0, extent).astype(np.float32)
    load = Density(np.tile(extent / BINS / 8, (len(charge), 1)), charge, extent, room).load(centre, 0, len(charge))
    spare = area_budget(problem, placement, netlist.fixed).astype(float)
    # A cut is made prohibitive if the nets that macros alone can cut would take half of the bond, or all their nets
    # more than the whole: macros that share a net mostly share logic too, which is cut when they part.
    chargeable = (np.bincount(pairs % max(len(nets), 1)) > 1) | (net_dies != 0)
    scarce = max(2 * chargeable.sum(), len(nets)) > problem.hbt_limit
    return Floorplan(
        state,
        half,
        netlist.area[:, macros].T.astype(float, order="C"),
        turns,
        netlist.pinned_tier[macros] == FREE,
        np.concatenate([corner - problem.halo / 2, corner + extent + problem.halo / 2]),
        np.append(spare, [netlist.area[t, cells].sum() for t in range(2)]),
        np.ascontiguousarray(load - room),
        die_weights(problem),
        np.searchsorted(pairs // max(len(nets), 1), np.arange(count + 1)),
        pairs % max(len(nets), 1),
        np.searchsorted(pin_net, np.arange(len(nets) + 1)),
        net_box,
        net_dies,
        float(problem.bond.score_cost + (problem.bond.cost or 0) + extent.sum() * scarce),
        netlist.net_weight[nets],
        number[netlist.pin_cell[pins]],
        offset,
    )


@inlined
def _half(plan: Floorplan, box: int, axis: int) -> float:
    return plan.half[box, int(plan.state[box, 2]), int(plan.state[box, 3]), axis]


@inlined
def _wires(plan: Floorplan, macro: int) -> float:
    total = 0.0
    for net in plan.macro_nets[plan.macro_start[macro] : plan.macro_start[macro + 1]]:
        (right, top, left, bottom), dies = plan.net_box[net], plan.net_dies[net]
        for pin in range(plan.net_start[net], plan.net_start[net + 1]):
            own = plan.state[plan.pin_macro[pin]]
            offset = plan.pin_offset[pin, int(own[2]), int(own[3])]
            x, y, dies = own[0] + offset[0], own[1] + offset[1], dies | 1 << int(own[2])
            right, top, left, bottom = max(right, x), max(top, y), max(left, -x), max(bottom, -y)
        total += plan.weight[net] * (right + left + top + bottom) + plan.price * (dies == 3)
    return total


@inlined
def _overlap(plan: Floorplan, macro: int) -> float:
    """With the others on its die, and with the outside. A thin overlap counts for more than its area."""
    total, own = 0.0, plan.state[macro]
    width, height = _half(plan, macro, 0), _half(plan, macro, 1)
    for other in range(len(plan.state)):
        if other != macro and plan.state[other, 2] == own[2]:
            dx = width + _half(plan, other, 0) - abs(own[0] - plan.state[other, 0])
            dy = height + _half(plan, other, 1) - abs(own[1] - plan.state[other, 1])
            if min(dx, dy) > 0:
                total += dx * dy + min(dx, dy) * min(width, height)
    beyond_x, beyond_y = 2 * width - (plan.bounds[2] - plan.bounds[0]), 2 * height - (plan.bounds[3] - plan.bounds[1])
    return total + 8 * (max(beyond_x, 0) * height + max(beyond_y, 0) * width)


@inlined
def _cover(plan: Floorplan, macro: int, sign: float) -> float:
    """Add or remove a macro in the map and the balance. Returns the change in the area that has no room."""
    own, change = plan.state[macro], 0.0
    plan.spare[int(own[2])] -= sign * plan.area[macro, int(own[2])]
    step_x, step_y = (plan.bounds[2] - plan.bounds[0]) / BINS, (plan.bounds[3] - plan.bounds[1]) / BINS
    x, y = (own[0] - plan.bounds[0]) / step_x, (own[1] - plan.bounds[1]) / step_y
    width, height = _half(plan, macro, 0) / step_x, _half(plan, macro, 1) / step_y
    for i in range(max(int(x - width), 0), min(int(x + width) + 1, BINS)):
        share = sign * plan.die_weights[int(own[2])] * (min(x + width, i + 1) - max(x - width, i))
        for j in range(max(int(y - height), 0), min(int(y + height) + 1, BINS)):
            before = plan.excess[i, j]
            plan.excess[i, j] += share * (min(y + height, j + 1) - max(y - height, j))
            after = max(plan.excess[i, j], 0)
            change += after * (1 + 2 * after) - max(before, 0) * (1 + 2 * max(before, 0))
    return change * step_x * step_y


@inlined
def _imbalance(plan: Floorplan) -> float:
    """The global balance term: macro area over each die's limit, and cell area that neither die then has room for."""
    top, bottom, top_need, bottom_need = plan.spare[0], plan.spare[1], max(plan.spare[2], 1), max(plan.spare[3], 1)
    unplaced = max(1 - max(top, 0) / top_need - max(bottom, 0) / bottom_need, 0) * min(plan.spare[2], plan.spare[3])
    return max(-top, 0) + max(-bottom, 0) + unplaced


@inlined
def _set(
    plan: Floorplan, macro: int, x: float, y: float, tier: float, orient: float, pressure: float, penalty: float
) -> float:
    """Move a macro, and return the change in cost."""
    own = plan.state[macro]
    change = pressure * _cover(plan, macro, -1.0) - _wires(plan, macro) - penalty * _overlap(plan, macro)
    own[2], own[3] = tier, orient
    width, height = _half(plan, macro, 0), _half(plan, macro, 1)
    own[0] = max(min(x, plan.bounds[2] - width), plan.bounds[0] + width)
    own[1] = max(min(y, plan.bounds[3] - height), plan.bounds[1] + height)
    return change + pressure * _cover(plan, macro, 1.0) + _wires(plan, macro) + penalty * _overlap(plan, macro)


@hot_kernel
def _anneal(
    plan: Floorplan, draws: Floats, pressure: float, first_penalty: float, temperature: float, saved: Floats
) -> None:
    count = len(plan.area)
    for macro in range(count):
        _cover(plan, macro, 1.0)
    for step in range(len(draws)):
        progress, (kind, pick, u, v, scale, chance) = step / len(draws), draws[step]
        penalty, macro = first_penalty * RANGE**progress, step % count
        x, y, tier, orient = plan.state[macro]
        other, moved = int(pick * count) % count, 1
        reach = (_half(plan, macro, 0) + _half(plan, macro, 1)) * 3 / RANGE**scale
        if kind < 0.5 or kind > 0.9:  # shift, along one axis or both; now and then onto the other die
            x, y = x + reach * (2 * u - 1) * (pick < 0.7), y + reach * (2 * v - 1) * (pick > 0.3)
            tier = 1 - tier if kind > 0.9 and plan.free[macro] else tier
        elif kind < 0.7:  # turn
            orient = plan.turns[macro, int(pick * 8) % 8]
        else:  # swap, each taking the other's footprint if it can
            moved = 1 + (other != macro)
            x, y = plan.state[other, 0], plan.state[other, 1]
            tier = plan.state[other, 2] if plan.free[macro] and plan.free[other] else tier
            turn = plan.turns[macro, int(u * 8) % 8]
            orient = turn if not (turn ^ int(plan.state[other, 3])) & TRANSPOSE else orient
        for k in range(4):
            saved[0, k], saved[1, k] = plan.state[macro, k], plan.state[other, k]
        change = -penalty * _imbalance(plan)
        for k in range(moved):
            if k:
                x, y, orient = saved[0, 0], saved[0, 1], plan.turns[other, int(v * 8) % 8]
                tier = saved[0, 2] if plan.free[macro] and plan.free[other] else saved[1, 2]
                orient = orient if not (int(orient) ^ int(saved[0, 3])) & TRANSPOSE else saved[1, 3]
            change += _set(plan, other if k else macro, x, y, tier, orient, pressure, penalty)
        if change + penalty * _imbalance(plan) > -temperature / RANGE**progress * np.log(1 - chance):
            for k in range(moved):
                back = other if k else macro
                _cover(plan, back, -1.0)
                for part in range(4):
                    plan.state[back, part] = saved[k, part]
                _cover(plan, back, 1.0)
