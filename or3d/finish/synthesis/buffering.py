"""The cheapest buffers and inverters on a given tree of wires, by dynamic programming from the sinks up.

What drives a branch pays for its load at some price that is not known yet. So each node keeps its best solution for
each of a ladder of prices, and for both polarities. Two branches then combine rung by rung.
"""

from typing import NamedTuple

import numpy as np

from or3d.finish.synthesis.prices import DELAY_BY_SLEW, Rates, excess_cost
from or3d.finish.synthesis.topology import NONE, apart
from or3d.kernels.records import record_type
from or3d.kernels.threads import inlined
from or3d.model.arrays import Bools, Floats, Ints, Records
from or3d.timing.timer import ELMORE_SHARE, WIRE_SLEW
from or3d.timing.wires import WireRules

RUNGS = 10
#: A solution for all that is below a node. Its load, its cost, what each ps of its slew costs, and its longest Elmore
#: delay. With a `repeater`, it is made from the bare solution on `rungs[0]`; a bare one is made from its children's.
SOLUTION = record_type(load="f8", cost="f8", by_slew="f8", far="f8", repeater="i8", rungs="2i8")
BARE, BEST = 0, 1


class FreeRoom(NamedTuple):
    """Where a new cell may stand."""

    is_free: Bools  # (tier, columns, rows)
    origin: tuple[float, float]
    side: float


class Signal(NamedTuple):
    """The prices and limits of the tree in hand."""

    toggles: float
    most_slew: float
    slew: float  # a usual one


@inlined
def free_tier(room: FreeRoom, node: Records) -> int:
    """The node's own die if that has room there, or else the other. NONE if neither has."""
    i = min(max(int((node.x - room.origin[0]) / room.side), 0), room.is_free.shape[1] - 1)
    j = min(max(int((node.y - room.origin[1]) / room.side), 0), room.is_free.shape[2] - 1)
    if room.is_free[node.tier, i, j]:
        return node.tier
    return 1 - node.tier if room.is_free[1 - node.tier, i, j] else NONE


@inlined
def repeater_cost(repeater: Records, toggles: float, rates: Rates) -> float:
    switching = rates.by_energy * repeater.energy + rates.by_load * repeater.capacitance
    return toggles * switching + repeater.leakage + rates.by_area * repeater.area


@inlined
def top_down(nodes: Records, order: Ints) -> int:
    order[0], done, count = 0, 0, 1
    while done < count:
        for side in range(2):
            if nodes[order[done]].children[side] != NONE:
                order[count], count = nodes[order[done]].children[side], count + 1
        done += 1
    return count


@inlined
def solve(
    nodes: Records,
    order: Ints,
    table: Records,
    prices: Floats,
    repeaters: Records,
    room: FreeRoom,
    signal: Signal,
    rules: WireRules,
    rates: Rates,
) -> None:
    """`table` is (nodes, BARE and BEST, inverted, RUNGS). A sink comes with the first of its bare solutions."""
    for index in order[::-1]:
        node = nodes[index]
        for inverted in range(2):
            for rung in range(RUNGS):
                own = table[index, BARE, inverted, rung]
                if node.children[0] == NONE:
                    first = table[index, BARE, 0, 0]
                    own.load, own.by_slew, own.far = first.load, first.by_slew, 0.0
                    own.cost = 0.0 if inverted == node.inverted else np.inf
                else:
                    own.load = own.cost = own.by_slew = own.far = 0.0
                    for side in range(2):
                        child = node.children[side]
                        if child != NONE:
                            below = table[child, BEST, inverted]
                            _add_branch(own, side, below, node, nodes[child], prices[rung], signal, rules, rates)
                best = table[index, BEST, inverted, rung]
                best.load, best.cost, best.by_slew, best.far = own.load, own.cost, own.by_slew, own.far
                best.repeater, best.rungs[0] = NONE, rung
        if index:
            _try_repeaters(table[index], node, prices, repeaters, room, signal, rules, rates)


@inlined
def _add_branch(
    own: Records,
    side: int,
    below: Records,
    node: Records,
    child: Records,
    price: float,
    signal: Signal,
    rules: WireRules,
    rates: Rates,
) -> None:
    length, crosses = apart(node, child), node.tier != child.tier
    resistance = rules.resistance * length + rules.hbt_resistance * crosses
    wire = rules.capacitance * length + rules.hbt_capacitance * crosses
    by_load, best, least = ELMORE_SHARE * child.weight * resistance, 0, np.inf
    for rung in range(RUNGS):
        cost = below[rung].cost + (price + by_load) * below[rung].load
        if cost < least:
            best, least = rung, cost
    chosen, own.rungs[side] = below[best], best
    own.cost += chosen.cost + by_load * (chosen.load + wire / 2) + rates.by_load * signal.toggles * wire
    own.cost += rates.by_length * length + rates.by_hbt * crosses
    own.load += chosen.load + wire
    own.by_slew += chosen.by_slew
    own.far = max(own.far, chosen.far + resistance * (chosen.load + wire / 2))


@inlined
def _try_repeaters(
    table: Records,
    node: Records,
    prices: Floats,
    repeaters: Records,
    room: FreeRoom,
    signal: Signal,
    rules: WireRules,
    rates: Rates,
) -> None:
    tier = free_tier(room, node)
    detour = 2 * (rates.by_hbt + rates.by_load * signal.toggles * rules.hbt_capacitance) * (tier != node.tier)
    for index in range(len(repeaters)):
        repeater = repeaters[index]
        load = repeater.capacitance + rules.pin_capacitance + rules.hbt_capacitance * (tier != node.tier)
        by_slew = DELAY_BY_SLEW * node.weight + rates.by_energy * signal.toggles * repeater.energy_by_slew
        fixed = repeater_cost(repeater, signal.toggles, rates) + rates.by_new_cell + detour
        fixed += rates.by_excess * (tier == NONE)
        fixed += node.weight * (repeater.delay - DELAY_BY_SLEW * signal.slew)
        most_slew = min(signal.most_slew, repeater.most_slew)
        for inverted in range(2):
            chosen, least = 0, np.inf
            for rung in range(RUNGS):
                bare = table[BARE, inverted ^ repeater.inverts, rung]
                driven = bare.load + rules.pin_capacitance
                cost = fixed + bare.cost + node.weight * (repeater.resistance + rules.pin_resistance) * driven
                if cost < least:
                    slew = np.sqrt((repeater.slew + repeater.slew_by_load * driven) ** 2 + (WIRE_SLEW * bare.far) ** 2)
                    cost += bare.by_slew * slew + excess_cost(rates, max(driven / repeater.most_load, slew / most_slew))
                    if cost < least:
                        chosen, least = rung, cost
            for rung in range(RUNGS):
                best = table[BEST, inverted, rung]
                if least + prices[rung] * load < best.cost + prices[rung] * best.load:
                    best.load, best.cost, best.by_slew, best.far = load, least, by_slew, 0.0
                    best.repeater, best.rungs[0] = index, chosen
