"""Van Ginneken's buffering, against every way to put repeaters on a small tree."""

import math
import random
from itertools import product
from statistics import mean
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from or3d.finish.synthesis.buffering import BARE, BEST, RUNGS, SOLUTION, FreeRoom, Signal, solve, top_down
from or3d.finish.synthesis.catalogue import REPEATER
from or3d.finish.synthesis.prices import DELAY_BY_SLEW, MOST_OF_LIMIT, Rates
from or3d.finish.synthesis.topology import BRANCH, NONE
from or3d.model.netlist import FREE
from or3d.timing.fast.timer import WIRE_SLEW
from or3d.timing.fast.wires import ELMORE_SHARE, WireRules

RATES = Rates(
    by_energy=1.0,
    by_load=0.5,
    by_length=0.01,
    by_hbt=0.6,
    by_area=0.2,
    by_new_cell=0.3,
    by_excess=20.0,
    most_weight=1.0,
)
SIGNAL = Signal(toggles=0.2, most_slew=60.0, slew=10.0)
#: The parent of each node. Nodes 1 to 3 are the sinks. Both trees have two junctions, and one more place on a wire.
SHAPES = (NONE, 5, 6, 6, 0, 4, 5), (NONE, 4, 6, 6, 0, 4, 5)
SINKS = 1, 2, 3
#: The dies are cut into 2 by 2 squares of this side, each of which has room for a repeater or has none.
SIDE = 50.0
#: Whether it inverts, and its strength.
KINDS = (0, 1), (0, 4), (1, 1)


def random_case(seed, is_linear):
    """In a linear case wires have no resistance and slews do not follow the load, so each load has one price."""
    draw = random.Random(seed)
    nodes = [
        SimpleNamespace(parent=parent, x=draw.uniform(0, 2 * SIDE), y=draw.uniform(0, 2 * SIDE), tier=draw.randrange(2))
        for parent in draw.choice(SHAPES)
    ]
    for index, node in enumerate(nodes):
        node.children = [k for k, other in enumerate(nodes) if other.parent == index]
        node.inverted, node.load, node.by_slew = draw.choice((0, 0, 1)), draw.uniform(0.5, 12), draw.uniform(0, 0.1)
    for index in (*SINKS, 6, 5, 4, 0):
        nodes[index].weight = sum(nodes[k].weight for k in nodes[index].children) or draw.choice((0.02, 0.2, 1))
    kinds = [
        SimpleNamespace(
            inverts=inverts,
            capacitance=0.4 * strength**0.5 + 0.3 * inverts,
            delay=draw.uniform(6, 10) / (1 + inverts),
            resistance=2 / strength,
            slew=draw.uniform(3, 6),
            slew_by_load=0 if is_linear else 4 / strength,
            most_load=math.inf if is_linear else 15.0 * strength,
            most_slew=draw.uniform(40, 80),
            energy=0.5 * strength,
            energy_by_slew=0.02 * strength,
            leakage=0.1 * strength,
            area=2.0 + strength,
        )
        for inverts, strength in KINDS
    ]
    rules = WireRules(0.004, 0.05, pin_resistance=0.05, pin_capacitance=0.1, hbt_resistance=0.2, hbt_capacitance=0.5)
    prices = np.geomspace(0.005, 10, RUNGS).tolist()
    if is_linear:
        rules = rules._replace(resistance=0.0, hbt_resistance=0.0)
        needed = {node.weight * (kind.resistance + rules.pin_resistance) for node in nodes for kind in kinds}
        prices = sorted([*needed, *prices][:RUNGS])
    is_free = np.reshape([draw.random() < 0.7 for _ in range(8)], (2, 2, 2))
    return SimpleNamespace(nodes=nodes, kinds=kinds, rules=rules, prices=prices, is_free=is_free)


def keeps_polarity(case, chosen):
    def inversions(index):
        own = chosen[index] != NONE and case.kinds[chosen[index]].inverts
        return own + inversions(case.nodes[index].parent) if index else 0

    return all(inversions(sink) % 2 == case.nodes[sink].inverted for sink in SINKS)


def judged(case, chosen):
    """The cost of the tree with these repeaters at its nodes, and the load on its driver."""
    nodes, rules, toggles = case.nodes, case.rules, SIGNAL.toggles

    def has_room(node, tier):
        return case.is_free[tier, int(node.x // SIDE), int(node.y // SIDE)]

    def net(index):
        """Of the wires from a node to the next pins: their load, and each pin's Elmore delay and price of slew."""
        nonlocal cost
        node = nodes[index]
        load, pins = (0.0, []) if node.children else (node.load, [(0.0, node.by_slew)])
        for child in node.children:
            below, ends = net(child) if chosen[child] == NONE else repeater(child)
            length = abs(node.x - nodes[child].x) + abs(node.y - nodes[child].y)
            hbts = int(node.tier != nodes[child].tier)
            wire = rules.capacitance * length + rules.hbt_capacitance * hbts
            elmore = (rules.resistance * length + rules.hbt_resistance * hbts) * (below + wire / 2)
            cost += RATES.by_length * length + RATES.by_hbt * hbts + RATES.by_load * toggles * wire
            cost += nodes[child].weight * ELMORE_SHARE * elmore
            load, pins = load + wire + below, pins + [(delay + elmore, price) for delay, price in ends]
        return load, pins

    def repeater(index):
        nonlocal cost
        node, kind, (load, pins) = nodes[index], case.kinds[chosen[index]], net(index)
        load += rules.pin_capacitance
        slew = math.hypot(kind.slew + kind.slew_by_load * load, WIRE_SLEW * max(delay for delay, _ in pins))
        delay = kind.delay + (kind.resistance + rules.pin_resistance) * load - DELAY_BY_SLEW * SIGNAL.slew
        share = max(load / kind.most_load, slew / kind.most_slew, slew / SIGNAL.most_slew)
        cost += node.weight * delay + slew * sum(price for _, price in pins)
        cost += toggles * (RATES.by_energy * kind.energy + RATES.by_load * kind.capacitance) + kind.leakage
        cost += RATES.by_area * kind.area + RATES.by_new_cell + RATES.by_excess * max(share - MOST_OF_LIMIT, 0)
        own = kind.capacitance + rules.pin_capacitance
        if not has_room(node, node.tier):  # the signal goes to the other die and back
            cost += 2 * (RATES.by_hbt + RATES.by_load * toggles * rules.hbt_capacitance)
            cost += 0 if has_room(node, 1 - node.tier) else RATES.by_excess
            own += rules.hbt_capacitance
        return own, [(0.0, DELAY_BY_SLEW * node.weight + RATES.by_energy * toggles * kind.energy_by_slew)]

    cost = 0.0
    load, _ = net(0)
    return cost, load


@numba.njit
def _solve(nodes, order, table, prices, repeaters, room, signal, rules, rates):
    solve(nodes, order[: top_down(nodes, order)], table, prices, repeaters, room, signal, rules, rates)


def solved(case):
    """For each price of the driver's load: the repeaters that it chose, and the cost and the load that it claims."""
    nodes, kinds = np.zeros(len(case.nodes), BRANCH), np.zeros(len(case.kinds), REPEATER)
    kinds["tier"] = FREE
    table = np.zeros((len(nodes), 2, 2, RUNGS), SOLUTION)
    for records, given in (nodes, case.nodes), (kinds, case.kinds), (table[:, BARE, 0, 0], case.nodes):
        for record, each in zip(records, given, strict=True):
            for name in vars(each).keys() & set(record.dtype.names):
                record[name] = [*each.children, NONE, NONE][:2] if name == "children" else getattr(each, name)
    room = FreeRoom(case.is_free, (0.0, 0.0), SIDE)
    _solve(nodes, np.zeros(len(nodes), np.int64), table, np.array(case.prices), kinds, room, SIGNAL, case.rules, RATES)

    def traced(index, inverted, rung):
        best = table[index, BEST, inverted, rung]
        chosen = {index: best["repeater"]}
        inverted ^= 0 if best["repeater"] == NONE else case.kinds[best["repeater"]].inverts
        for child, own in zip(case.nodes[index].children, table[index, BARE, inverted, best["rungs"][0]]["rungs"]):  # noqa: B905
            chosen |= traced(child, inverted, own)
        return chosen

    return [(traced(0, 0, rung), each["cost"], each["load"]) for rung, each in enumerate(table[0, BEST, 0])]


def over_the_best(case):
    """For each price of the driver's load, the cost of its choice over the least that there is."""
    every = ((NONE, *each) for each in product([NONE, *range(len(case.kinds))], repeat=len(case.nodes) - 1))
    outcomes = [judged(case, each) for each in every if keeps_polarity(case, each)]
    for price, (chosen, cost, load) in zip(case.prices, solved(case), strict=True):
        assert keeps_polarity(case, chosen)
        assert (cost, load) == pytest.approx(judged(case, chosen))
        yield (cost + price * load) / min(cost + price * load for cost, load in outcomes)


def test_it_finds_the_best_if_its_ladder_has_every_price_of_load():
    for seed in range(20):
        assert list(over_the_best(random_case(seed, is_linear=True))) == pytest.approx([1] * RUNGS), f"seed {seed}"


def test_it_is_near_the_best_with_resistive_wires_slews_and_limits():
    """A node keeps only a few solutions, so the best can be lost: by 0.24% on average, and 10.5% at worst."""
    ratios = [ratio for seed in range(40) for ratio in over_the_best(random_case(seed, is_linear=False))]
    assert min(ratios) == pytest.approx(1)
    assert mean(ratios) < 1.004
    assert max(ratios) < 1.12
