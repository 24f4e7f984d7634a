"""The legalisers, against brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from small_cases import scattered

from or3d.model.bond import Bond
from or3d.model.lengths import net_lengths
from or3d.model.room import Segments
from or3d.placer.legalise.abacus import abacus
from or3d.placer.legalise.hbts import _cheapest, legalise_hbts
from or3d.settings import Settings

FAST = Settings(effort="fast", threads=1)


def test_hbt_legalisation_is_the_cheapest_matching_on_a_small_grid():
    problem, placement = scattered(6, 24)
    side = problem.outline[2] - problem.outline[0]
    problem = replace(problem, bond=Bond((side // 6,) * 2, 1))
    netlist, legal = problem.netlist, legalise_hbts(problem, placement)
    cut = placement.cut(netlist)
    columns, rows = problem.bond.packing(problem.outline)
    low, pitch = np.array(problem.bond.centres(problem.outline)[:2]), problem.bond.pitch
    sites = low + (legal.hbt_xy[cut][0] - low) % pitch + np.indices((columns, rows)).reshape(2, -1).T * pitch
    table = np.array([net_lengths(netlist, replace(placement, hbt_xy=0 * legal.hbt_xy + at))[cut] for at in sites])
    assert len(sites) / 2 < cut.sum() == len(np.unique(legal.hbt_xy[cut], axis=0))
    assert net_lengths(netlist, legal)[cut].sum() == pytest.approx(table[linear_sum_assignment(table)].sum())


def test_matching_ends_where_crowded_sites_give_countless_dead_ends():
    """The last net gets a site only if the 60 in the middle lane move on. The others have 2⁶⁰ ways to move, in vain."""
    lanes, site = ((0, 1), (2,), (3, 4)), np.arange(300).reshape(5, 60)
    wishes = [site[lane, k : k + 2].T.ravel().tolist() for lane in lanes for _ in lane for k in range(60)]
    wishes[179].append(300)
    wishes.append(site[:, 0].tolist())
    net, column = np.array([(net, each) for net, own in enumerate(wishes) for each in own]).T
    found = _cheapest(net, column, np.ones(len(net)))
    assert sorted(found) == list(range(301))
    assert found[120:180].tolist() == [*range(121, 180), 300]


def test_abacus_moves_a_rows_cells_least_in_squares():
    one_row = Segments(0, 10, 1, np.array([0, 1]), np.array([0]), np.array([16]), np.array([0]))
    want, width = np.array([[3.0, 0], [4, 0], [5, 0], [15, 0]]), np.array([3, 3, 3, 2])
    found = abacus(one_row, want, width, np.full(4, -1))
    legal = (x for x in itertools.combinations(range(15), 4) if (np.diff(x) >= width[:-1]).all())
    assert found.tolist() == list(min(legal, key=lambda x: ((x - want[:, 0]) ** 2).sum()))


def test_abacus_counts_the_cells_that_a_newcomer_would_push():
    two_rows = Segments(0, 10, 1, np.array([0, 1, 2]), np.zeros(2, int), np.full(2, 200), np.zeros(2, int))
    # Twenty cells end at the wall, where one more would push them all by 4: 320, against 100 for the other row.
    want = np.array([*([120.0 + 4 * k, 0] for k in range(20)), [196.1, 0]])
    row = np.full(21, -1)
    assert abacus(two_rows, want, np.full(21, 4), row)[:20].tolist() == want[:20, 0].tolist()
    assert row.tolist() == [0] * 20 + [1]
