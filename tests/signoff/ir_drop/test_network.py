"""The solver of the supplies, on networks that are small enough to solve by hand."""

import numpy as np
import pytest

from or3d.design.fold.layout import SUPPLY_USES
from or3d.formats.platform import FeedRules
from or3d.signoff.ir_drop.budget import _left_out
from or3d.signoff.ir_drop.conductors import DieSupplies
from or3d.signoff.ir_drop.delivery import Bonds, deliver
from or3d.signoff.ir_drop.network import Conductors
from or3d.signoff.ir_drop.overlaps import nearer_than, overlaps

#: A level and a box. The rail has 1 Ω for each 100 units, and the stripe, which crosses it at x = 0, 0.1 Ω.
RAIL, STRIPE = (1, -50, -50, 2050, 50), (2, -50, -50, 50, 4050)
VIA_OHMS = 3.0


def rows(*each):
    return np.array(each, np.int64).reshape(-1, 5)


def point(level, x, y):
    return level, x, y, x, y


def die(loads, ports=(), wires=(RAIL, STRIPE), via_ohms=VIA_OHMS):
    """`loads` is watts by the x of a cell on the rail. Power and ground are alike."""
    sheet_ohms = np.array([{1: 1.0, 2: 0.1}[wire[0]] for wire in wires])
    pins = rows(*(point(1, x, 0) for x in loads))
    metal = Conductors(
        rows(*wires), sheet_ohms, rows(point(1, 0, 0)), np.array([via_ohms]), pins, np.arange(len(pins)), rows(*ports)
    )
    watts = np.array(list(loads.values()), float)
    return DieSupplies((0, 0, 2000, 4000), 1000, dict.fromkeys(SUPPLY_USES, metal), pins[:, 1:3], watts, {}, {}, {})


def bonds(ys, ohms):
    places = rows(*(point(2, 0, y) for y in ys))
    return dict.fromkeys(SUPPLY_USES, Bonds(places, places, np.array(ohms, float)))


def near(value):
    return pytest.approx(value, rel=1e-4, abs=1e-6)


def test_a_rail_loses_each_stretch_times_the_current_in_it():
    (drop,) = deliver([die({500: 0.002, 2000: 0.004}, [STRIPE])], {}, [2.0] * 2, None).dies
    first = 0.003 * (VIA_OHMS + 5)
    assert drop.cells == near([2 * first, 2 * (first + 0.002 * 15)])
    assert (drop.worst, drop.in_feeds, drop.in_bonds) == (near(drop.cells[1]), 0, 0)


@pytest.mark.parametrize(
    "rail", [[(1, -50, -50, 1200, 50), (1, 800, -50, 2050, 50)], [RAIL, RAIL, (1, 100, -20, 1900, 20)]]
)
def test_metal_that_is_drawn_twice_conducts_once(rail):
    (drop,) = deliver([die({2000: 0.001}, [STRIPE], [*rail, STRIPE])], {}, [1.0] * 2, None).dies
    assert drop.worst == near(2 * 0.001 * (VIA_OHMS + 20))


def test_the_bonds_share_the_current_by_their_paths():
    """The ways to the top die's via are 1 + 1 Ω, and 1 + 3 + 1 Ω of which the last is common: 4 to 1."""
    dies = [die({1000: 0.001}, [STRIPE]), die({1000: 0.005})]
    found = deliver(dies, bonds([1000, 4000, 2500], [1.0, 1.0]), [1.0] * 2, None)
    assert found.bond_amperes == near(0.004)
    assert found.across["POWER"] == near([0.004, 0.001, 0.0025])
    assert [drop.worst for drop in found.dies] == near([2 * 0.001 * 13, 2 * (0.004 + 0.005 * (1 + 13))])
    assert found.dies[1].in_bonds == near(2 * (0.004 * 0.8 + 0.001 * 0.2))


def test_the_top_die_draws_its_current_through_the_feeds_and_the_bottom_die():
    """The one feed is at y = 2000, and the bond halfway from there to the bottom die's via."""
    dies = [die({0: 0.001}, [STRIPE]), die({0: 0.002})]
    bottom, top = deliver(dies, bonds([1000], [7.0]), [1.0] * 2, FeedRules(pitch=3.0, resistance=5.0)).dies
    at_bond = 0.003 * (5 + 1)
    assert bottom.worst == near(2 * (at_bond + 0.001 * (1 + VIA_OHMS)))
    assert top.worst == near(2 * (at_bond + 0.002 * (7 + 1 + VIA_OHMS)))
    assert (top.in_feeds, top.in_bonds) == near((2 * 0.003 * 5, 2 * 0.002 * 7))


def test_an_array_of_feeds_is_centred_on_the_die():
    """Two feeds, at y = 1000 and 3000: 2 Ω beside 2 + 2 Ω."""
    (drop,) = deliver([die({0: 0.003}, [STRIPE])], {}, [1.0] * 2, FeedRules(pitch=2.0, resistance=2.0)).dies
    assert drop.worst == near(2 * 0.003 * (4 / 3 + 1 + VIA_OHMS))


def test_a_die_with_no_cells_loses_nothing():
    found = deliver([die({0: 0.001}, [STRIPE]), die({})], bonds([0], [0.0]), [1.0] * 2, None)
    assert (found.dies[1].worst, found.bond_amperes) == near((0, 0))


def test_there_is_no_figure_for_a_cell_that_is_not_fed_or_a_resistance_that_is_not_known():
    assert deliver([die({3000: 0.001}, [STRIPE])], {}, [1.0] * 2, None) is None
    assert deliver([die({0: 0.001}, [STRIPE]), die({0: 0.001})], bonds([], []), [1.0] * 2, None) is None
    assert deliver([die({0: 0.001}, [STRIPE], via_ohms=np.nan)], {}, [1.0] * 2, None) is None


@pytest.mark.parametrize("seed", range(3))
def test_overlaps_are_those_of_every_pair(seed):
    random = np.random.default_rng(seed)
    corners, sides = random.integers(-40, 40, (300, 2)), random.choice([0, 1, 3, 60], (300, 2))
    every = np.column_stack([random.integers(1, 3, 300), corners, corners + sides])
    one, other = every[:100, None], every[100:]
    meets = ((one[..., 1:3] <= other[:, 3:]) & (other[:, 1:3] <= one[..., 3:])).all(axis=2)
    assert sorted(overlaps(every[:100], other).tolist()) == np.argwhere(meets & (one[..., 0] == other[:, 0])).tolist()


@pytest.mark.parametrize("space", [0, 1, 7])
def test_the_boxes_that_are_too_near_are_those_of_every_pair(space):
    random = np.random.default_rng(space)
    corners = random.integers(-90, 90, (300, 2))
    every = np.column_stack([corners, corners + random.choice([1, 3, 60], (300, 2))])
    one, other = every[:100, None], every[100:]
    near = ((other[:, :2] - space < one[..., 2:]) & (other[:, 2:] + space > one[..., :2])).all(axis=2)
    assert sorted(nearer_than(every[:100], other, space).tolist()) == np.argwhere(near).tolist()


def test_power_that_no_supply_pin_takes_is_named():
    fed = die({1000: 1.0})
    assert list(_left_out({"top": fed})) == []
    (warning,) = _left_out({"top": fed._replace(watts=np.array([1.0, 0.005]))})
    assert "top die's IR drop leaves out 5 mW, of 1 cells" in warning
