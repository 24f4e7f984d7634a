"""The shape of a signal's tree, against every binary tree on a few pins with every place for its junctions."""

import random
from itertools import combinations, product
from statistics import mean
from typing import NamedTuple

import numba
import numpy as np
import pytest

from or3d.finish.synthesis.topology import (
    BRANCH,
    NONE,
    ShapeRates,
    add_stops,
    grow_by_bounds,
    grow_by_trying_all,
    grow_tree,
)

LENGTH_ONLY = ShapeRates(by_length=1.0, delay_by_length=0.0, delay_by_branch=0.0, by_change=0.0, step=20.0)
TIMED = LENGTH_ONLY._replace(delay_by_length=1.0, delay_by_branch=10.0)
WITH_CHANGES = LENGTH_ONLY._replace(by_change=100.0)


class Pin(NamedTuple):
    x: float
    y: float
    tier: int
    inverted: int
    weight: float


def random_pins(seed, sinks):
    """The driver comes first. About a third of the sinks are critical."""
    draw = random.Random(seed)
    return [
        Pin(draw.randrange(100), draw.randrange(100), *draw.choices((0, 1), k=2), draw.choice((0, 0.1, 5)) if k else 0)
        for k in range(sinks + 1)
    ]


@numba.njit
def _grow(nodes, sinks, waiting, rates, with_stops):
    count = grow_tree(nodes, sinks, waiting, rates)
    return add_stops(nodes, count, rates) if with_stops else count


def grown(pins, rates, with_stops=False):
    nodes = np.zeros(400, BRANCH)
    for name in Pin._fields:
        nodes[name][: len(pins)] = [getattr(pin, name) for pin in pins]
    return nodes[: _grow(nodes, len(pins) - 1, np.zeros(len(nodes), np.int64), rates, with_stops)]


def distance(one, other):
    return abs(one["x"] - other["x"]) + abs(one["y"] - other["y"])


def way_up(nodes, index):
    """The nodes from this one to the root, without the root."""
    return [index, *way_up(nodes, nodes[index]["parent"])] if index else []


def cost_of(nodes, pins, rates):
    """Its wire, its changes of die and of polarity, and each sink's delay times its weight."""
    total = 0.0
    for node in nodes[1:]:
        above = nodes[node["parent"]]
        total += rates.by_length * distance(node, above)
        total += rates.by_change * sum(int(node[name] != above[name]) for name in ("tier", "inverted"))
    for index, pin in enumerate(pins):
        for node in nodes[way_up(nodes, index)]:
            total += pin.weight * rates.delay_by_length * distance(node, nodes[node["parent"]])
            total += pin.weight * rates.delay_by_branch * (node["children"][1] != NONE)
    return total


def every_shape(sinks):
    """Each as {node: parent}, with a node named by the set of sinks below it. The first split's parent is None."""
    if len(sinks) == 1:
        yield {sinks: None}
    for count in range(1, len(sinks)):
        for left in map(frozenset, combinations(sinks, count)):
            if min(sinks) in left:
                for one, other in product(every_shape(left), every_shape(sinks - left)):
                    yield {**one, **other, left: sinks, sinks - left: sinks, sinks: None}


def least_cost(pins, rates):
    """The cost is a sum over x, y, die and polarity. In each, some best tree has its junctions at the pins' values."""

    def along(shape, name, price):
        values, junctions = [getattr(pin, name) for pin in pins], [node for node in shape if len(node) > 1]
        fixed = {None: values[0]} | {frozenset([k]): values[k] for k in range(1, len(pins))}
        tried = (
            fixed | dict(zip(junctions, each, strict=True)) for each in product(set(values), repeat=len(junctions))
        )
        return min(sum(price[node] * abs(at[node] - at[above]) for node, above in shape.items()) for at in tried)

    def best_of(shape):
        weight = {node: sum(pins[k].weight for k in node) for node in shape}
        by_length = {node: rates.by_length + rates.delay_by_length * weight[node] for node in shape}
        by_change = dict.fromkeys(shape, rates.by_change)
        prices = {"x": by_length, "y": by_length, "tier": by_change, "inverted": by_change}
        at_junctions = rates.delay_by_branch * sum(weight[node] for node in shape if len(node) > 1)
        return at_junctions + sum(along(shape, name, price) for name, price in prices.items())

    return min(map(best_of, every_shape(frozenset(range(1, len(pins))))))


@pytest.mark.parametrize("rates", [LENGTH_ONLY, TIMED, WITH_CHANGES], ids=["length", "timed", "changes"])
def test_the_tree_of_two_sinks_is_the_best(rates):
    for seed in range(100):
        pins = random_pins(seed, 2)
        assert cost_of(grown(pins, rates), pins, rates) == pytest.approx(least_cost(pins, rates)), f"seed {seed}"


@pytest.mark.parametrize(
    ("rates", "on_average", "at_worst"),
    [(LENGTH_ONLY, 1.008, 1.11), (TIMED, 1.008, 1.05), (WITH_CHANGES, 1.015, 1.12)],
    ids=["length", "timed", "changes"],
)
def test_the_tree_of_four_sinks_is_near_the_best(rates, on_average, at_worst):
    """The method is greedy. It is 0.5%, 0.5% and 1.1% over the best on average, and 9%, 4% and 10% at worst."""
    cases = [random_pins(seed, 4) for seed in range(40)]
    ratios = [cost_of(grown(pins, rates), pins, rates) / least_cost(pins, rates) for pins in cases]
    assert min(ratios) == pytest.approx(1)
    assert mean(ratios) < on_average
    assert max(ratios) < at_worst


def test_with_no_critical_sink_it_is_never_longer_than_the_shortest_spanning_tree():
    def spanning_length(joined, waiting):
        if not waiting:
            return 0
        gap, nearest = min((abs(a.x - b.x) + abs(a.y - b.y), b) for a in joined for b in waiting)
        return gap + spanning_length([*joined, nearest], [pin for pin in waiting if pin is not nearest])

    for seed in range(100):
        pins = random_pins(seed, 12)
        assert cost_of(grown(pins, LENGTH_ONLY), pins, LENGTH_ONLY) <= spanning_length(pins[:1], pins[1:])


@numba.njit
def _grow_both(plain, bounded, sinks, rates):
    scratch = np.zeros(sinks + 1, np.int64)
    return grow_by_trying_all(plain, sinks, scratch, rates), grow_by_bounds(bounded, sinks, scratch, rates)


@pytest.mark.parametrize("sinks", [1, 2, 3, 30, 700])
@pytest.mark.parametrize("shape", ["spread", "clusters", "line", "piles"])
def test_the_search_by_bounds_finds_the_tree_of_the_search_that_tries_all(sinks, shape):
    draw, plain = np.random.default_rng(sinks), np.zeros(2 * sinks, BRANCH)
    pins, xy = plain[: sinks + 1], draw.random((sinks + 1, 2))
    centres = 100 * draw.random((5, 2))[draw.integers(5, size=sinks + 1)]
    places = {"spread": 100 * xy, "clusters": centres + 5 * xy, "line": xy * (100, 0), "piles": centres}[shape]
    pins["x"], pins["y"] = places.T
    pins["tier"], pins["inverted"] = draw.integers(2, size=(2, sinks + 1))
    pins["weight"][1:] = draw.lognormal(-3, 2, sinks)
    bounded = plain.copy()
    assert _grow_both(plain, bounded, sinks, TIMED._replace(by_change=5.0)) == (2 * sinks, 2 * sinks)
    for name in (*Pin._fields, "parent", "children", "delay"):
        np.testing.assert_allclose(bounded[name], plain[name], err_msg=name)


@pytest.mark.parametrize("seed", range(5))
def test_places_for_buffers_cut_the_wires_into_steps_and_know_the_weight_below_them(seed):
    pins = random_pins(seed, 12)
    nodes = grown(pins, TIMED, with_stops=True)
    assert cost_of(nodes, pins, TIMED) == pytest.approx(cost_of(grown(pins, TIMED), pins, TIMED))
    ways = [way_up(nodes, index) for index in range(len(pins))]
    for index, node in enumerate(nodes[1:], 1):
        assert index in nodes[node["parent"]]["children"]
        assert distance(node, nodes[node["parent"]]) <= TIMED.step
        assert node["weight"] == pytest.approx(sum(p.weight for p, way in zip(pins, ways, strict=True) if index in way))
