"""FM, the legalisers and the annealer's bookkeeping, against brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from or3d import flow
from or3d.journal import Journal
from or3d.model.check import violations
from or3d.model.metrics import d2d_hpwl, hbt_regions, net_lengths
from or3d.model.problem import Bond
from or3d.model.sample import sample_problem
from or3d.partition.differentiable import finest_level
from or3d.partition.feasible import with_tiers
from or3d.partition.terminals import cost, estimate_hbts, overlapping
from or3d.place.room import Segments, cell_pitch, core_frame, movable
from or3d.place.shares import Grid, round_by_rank
from or3d.place.stack import centre_hbts
from or3d.refine import fm
from or3d.refine.abacus import abacus
from or3d.refine.anneal import rounds
from or3d.refine.hbts import legalise_hbts
from or3d.settings import Settings

FAST = Settings(effort="fast", threads=1)


def scattered(seed, cells=60, two_technologies=True):
    """Random tiers and whole pin positions, on cells that are never mirrored."""
    problem, random = sample_problem(seed, cells, 0, two_technologies, fill=0.5), np.random.default_rng(seed)
    netlist = problem.netlist
    netlist = replace(netlist, orientations=np.ones_like(netlist.orientations), size=netlist.size // 2 * 2)
    dies = tuple(replace(die, rows=die.rows * [1, 1, 1, 0]) for die in problem.dies)
    problem, start, own = replace(problem, netlist=netlist, dies=dies), flow.start(problem), movable(problem)
    xy = random.integers(problem.core[:2], np.array(problem.core[2:]) - 20, (netlist.cells, 2))
    tier = np.where(own, random.integers(2, size=netlist.cells), start.tier).astype(np.int8)
    return problem, centre_hbts(problem, replace(start, tier=tier, xy=np.where(own[:, None], xy, start.xy)))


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
    found = centre[cut] * cell_pitch(problem) + core_frame(problem)[0]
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


def test_hbt_legalisation_is_the_cheapest_matching_on_a_small_grid():
    problem, placement = scattered(6, 24)
    side = problem.outline[2] - problem.outline[0]
    problem = replace(problem, bond=Bond((side // 6,) * 2, 1))
    netlist, legal = problem.netlist, legalise_hbts(problem, placement)
    cut = placement.cut(netlist)
    columns, rows = problem.bond.sites(problem.outline)
    low, pitch = np.array(problem.bond.centres(problem.outline)[:2]), problem.bond.pitch
    sites = low + (legal.hbt_xy[cut][0] - low) % pitch + np.indices((columns, rows)).reshape(2, -1).T * pitch
    table = np.array([net_lengths(netlist, replace(placement, hbt_xy=0 * legal.hbt_xy + at))[cut] for at in sites])
    assert len(sites) / 2 < cut.sum() == len(np.unique(legal.hbt_xy[cut], axis=0))
    assert net_lengths(netlist, legal)[cut].sum() == pytest.approx(table[linear_sum_assignment(table)].sum())


def test_abacus_moves_a_rows_cells_least_in_squares():
    one_row = Segments(0, 10, 1, np.array([0, 1]), np.array([0]), np.array([16]), np.array([0]))
    want, width = np.array([[3.0, 0], [4, 0], [5, 0], [15, 0]]), np.array([3, 3, 3, 2])
    found = abacus(one_row, want, width, np.full(4, -1))
    legal = (x for x in itertools.combinations(range(15), 4) if (np.diff(x) >= width[:-1]).all())
    assert found.tolist() == list(min(legal, key=lambda x: ((x - want[:, 0]) ** 2).sum()))


@pytest.mark.parametrize("seed", range(4))
def test_every_round_of_annealing_is_legal_even_when_hot_and_in_many_tiles(seed, monkeypatch):
    monkeypatch.setattr(rounds, "TILE_CELLS", 40)
    problem = sample_problem(seed, 400, macros=seed % 3, two_technologies=seed % 2 == 1, fill=0.7, density=0.8)
    problem = replace(problem, bond=Bond((5, 3), 4, max_hbts=150, grid=1 + seed // 2))
    placement = flow.partition(problem, FAST, Journal())
    used = placement.used_area(problem.netlist) + 300
    problem = replace(problem, dies=tuple(replace(d, max_area=int(a)) for d, a in zip(problem.dies, used, strict=True)))
    stack, random = rounds.Stack(problem, placement), np.random.default_rng(seed)
    for turn in range(25):
        stack.round(turn, 5, 30.0, 40.0, random)
        assert violations(problem, stack.placement()) == []
        assert stack.length == d2d_hpwl(problem.netlist, stack.placement())
    assert (stack.placement().tier != placement.tier).mean() > 0.02


@pytest.mark.parametrize("seed", range(3))
def test_cold_annealing_of_one_tile_never_raises_the_cost(seed):
    problem = sample_problem(seed, 200, two_technologies=True)
    problem = replace(problem, bond=Bond((4, 4), 4, score_cost=5))
    stack, random = rounds.Stack(problem, flow.partition(problem, FAST, Journal())), np.random.default_rng(seed)
    costs = []
    for turn in range(30):
        costs.append(cost(problem, stack.placement()))
        stack.round(turn, 1, 0.0, 20.0, random)
    assert costs == sorted(costs, reverse=True) and costs[-1] < 0.9 * costs[0]


def test_annealing_keeps_to_the_target_density():
    def spread_of(density):
        problem = sample_problem(1, 1500, fill=0.3, density=density)
        centre = flow.place(problem, FAST, Journal()).centre(problem.netlist)[movable(problem)]
        return np.sqrt(np.linalg.det(np.cov(centre.T)))

    assert spread_of(0.4) > 1.6 * spread_of(0.9)
