"""The cheapest buffers and inverters on a given tree of wires, by van Ginneken's dynamic programming from the sinks up.

A solution for a branch has a cost and presents a load. What that load costs depends on the driver, which is not chosen
yet. Van Ginneken keeps every solution that no other beats in both. Here a node keeps a fixed number: the best one for
each of a ladder of prices per fF, in each polarity. Two branches then combine rung by rung, so the time is linear.
"""

from typing import NamedTuple

import numpy as np

from or3d.finish.synthesis.prices import DELAY_BY_SLEW, Rates, excess_cost
from or3d.finish.synthesis.topology import NONE, apart
from or3d.model.arrays import Bools, Floats, Ints, Records
from or3d.model.netlist import FREE
from or3d.runtime.kernels.records import record_type
from or3d.runtime.kernels.threads import inlined
from or3d.timing.fast.timer import WIRE_SLEW
from or3d.timing.fast.wires import ELMORE_SHARE, WireRules, capacitance_on, resistance_on

#: The prices on the ladder.
RUNGS = 10
#: A solution for all that lies below a node. `by_slew` is what each ps of slew at the node costs, and `far` is the
#: longest Elmore delay to a pin that the node drives. With a `repeater` at the node, the repeater drives the node's
#: bare solution on `rungs[0]`. A bare solution has none there, and `rungs` says which of each child's it is made of.
SOLUTION = record_type(load="f8", cost="f8", by_slew="f8", far="f8", repeater="i8", rungs="2i8")
#: A node has two sets of solutions: those with no repeater at the node, and the best with or without one.
BARE, BEST = 0, 1


class FreeRoom(NamedTuple):
    """Where a new cell may stand."""

    is_free: Bools  # (tier, columns, rows)
    origin: tuple[float, float]
    side: float


class Signal(NamedTuple):
    """The signal whose tree is being buffered."""

    toggles: float
    most_slew: float
    slew: float  # the slew that a repeater is assumed to get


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
    """Fill `order` so that each node comes after its parent. Returns the number of nodes."""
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
    """Fill `table`, which is (nodes, BARE and BEST, inverted, RUNGS).

    The caller has put each sink's load and `by_slew` into its first bare solution.
    """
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
    """Add to `own` the wire to a child, and the child's solution that is cheapest at this price of load."""
    length, crosses = apart(node, child), node.tier != child.tier
    resistance = resistance_on(rules, child.tier) * length + rules.hbt_resistance * crosses
    wire = capacitance_on(rules, child.tier) * length + rules.hbt_capacitance * crosses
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
    """Replace the node's best solutions by those with a repeater there, wherever that is cheaper."""
    tier = free_tier(room, node)
    # If only the other die has room, the signal crosses the bond to the repeater and back again.
    hbts = 0 if tier == node.tier else 2
    detour = hbts * (
        rates.by_hbt + rates.by_load * signal.toggles * rules.hbt_capacitance + node.weight * rules.hbt_delay
    )
    for index in range(len(repeaters)):
        repeater = repeaters[index]
        if repeater.tier != FREE and repeater.tier != (node.tier if tier == NONE else tier):
            continue
        load = repeater.capacitance + rules.pin_capacitance + (rules.hbt_capacitance if hbts else 0.0)
        by_slew = DELAY_BY_SLEW * node.weight + rates.by_energy * signal.toggles * repeater.energy_by_slew
        fixed = repeater_cost(repeater, signal.toggles, rates) + rates.by_new_cell + detour
        fixed += rates.by_excess if tier == NONE else 0.0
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
