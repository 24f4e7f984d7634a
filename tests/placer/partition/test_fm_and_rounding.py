"""FM, the HBT estimates and rounding, against brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from small_cases import scattered

from or3d.model.lengths import hbt_regions, net_lengths
from or3d.model.objective import cost
from or3d.model.room import cell_side, core_frame, movable
from or3d.placer.partition import fm
from or3d.placer.partition.differentiable import finest_level
from or3d.placer.partition.feasible import with_tiers
from or3d.placer.partition.hbts import estimate_hbts, overlapping
from or3d.placer.place.bins import Grid, round_by_rank
from or3d.placer.place.coplace import centre_hbts
from or3d.settings import Settings

FAST = Settings(effort="fast", threads=1)


@pytest.mark.parametrize("seed", range(3))
def test_fm_gains_are_the_change_in_length_and_hbts(seed):
    problem, placement = scattered(seed)
    graph = fm.make_graph(problem, placement, 7.0)
    for turn, cell in enumerate(np.flatnonzero(movable(problem))):
        tier = placement.tier.copy()
        tier[cell] ^= 1
        flipped, keep = centre_hbts(problem, with_tiers(problem, placement, tier)), turn % 3 == 0
        assert fm.flip(graph, cell, keep) == pytest.approx(cost(problem, placement, 7) - cost(problem, flipped, 7))
        placement = flipped if keep else placement
        np.testing.assert_array_equal(graph.tier, placement.tier)


@pytest.mark.parametrize("seed", range(3))
def test_fm_gains_within_the_utilisation_limit_and_rolls_back_what_does_not_pay(seed):
    problem, placement = scattered(seed, 200)
    used = placement.used_area(problem.netlist)
    problem = replace(
        problem, dies=tuple(replace(d, max_area=int(a) + 150) for d, a in zip(problem.dies, used, strict=True))
    )
    costs = [cost(problem, placement, 5)]
    for _ in range(4):
        placement = centre_hbts(problem, fm.refine(problem, placement, 5.0))
        costs.append(cost(problem, placement, 5))
        assert (placement.used_area(problem.netlist) <= used + 150).all()
    assert costs[1] < 0.97 * costs[0] and costs == sorted(costs, reverse=True)


def test_an_hbt_in_its_optimal_region_is_shortest():
    problem, placement = scattered(4)
    best = net_lengths(problem.netlist, placement)
    for corner in hbt_regions(problem.netlist, placement):
        np.testing.assert_allclose(net_lengths(problem.netlist, replace(placement, hbt_xy=corner)), best)
    for shift in itertools.product(range(-30, 31, 6), repeat=2):
        assert (net_lengths(problem.netlist, replace(placement, hbt_xy=placement.hbt_xy + shift)) >= best).all()


def test_the_partitioners_hbt_estimates_are_the_optimal_regions_centres():
    problem, placement = scattered(5, two_technologies=False)
    centred = replace(problem.netlist, pin_offset=problem.netlist.size[:, problem.netlist.pin_cell] / 2)
    problem = replace(problem, netlist=centred)
    level, wanted = finest_level(problem, placement), centre_hbts(problem, placement).hbt_xy
    cut, centre = estimate_hbts(level.nets, level.xy.astype(np.float32), (1 - placement.tier).astype(np.float32))
    np.testing.assert_array_equal(np.sort(level.nets.source[cut]), np.flatnonzero(placement.cut(centred)))
    found = centre[cut] * cell_side(problem) + core_frame(problem)[0]
    np.testing.assert_allclose(found, wanted[level.nets.source[cut]], atol=1e-3)


def test_the_spatial_hash_finds_what_all_pairs_find():
    random = np.random.default_rng(0)
    points, present = random.uniform(-20, 20, (400, 2)), random.random(400) < 0.6
    near = (np.linalg.norm(points[:, None] - points, axis=2) < 1.5) & ~np.eye(400, dtype=bool) & present
    np.testing.assert_array_equal(overlapping(points, present, np.ones(400, bool), 1.5), near.any(axis=1))
    np.testing.assert_array_equal(overlapping(points, present, present, 1.5), near.any(axis=1) & present)


def test_rounding_flips_the_least_certain_cells_of_a_lopsided_bin():
    grid = Grid(np.repeat([0, 1], 4), np.array([0.5, 0.5]))
    logits = np.array([0.4, 0.1, 0.3, 0.2, 5, -5, 5, -5])
    on_top = round_by_rank(grid, np.ones((8, 2)), logits, np.ones(8, bool), 0.0)
    assert on_top.tolist() == [True, False, True, False, True, False, True, False]
