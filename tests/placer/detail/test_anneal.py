"""The annealer's bookkeeping."""

from dataclasses import replace

import numpy as np
import pytest

from or3d.model.bond import Bond
from or3d.model.check import violations
from or3d.model.lengths import d2d_hpwl
from or3d.model.objective import cost
from or3d.model.room import movable
from or3d.model.sample import sample_problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.detail import anneal
from or3d.settings import Settings

FAST = Settings(effort="fast", threads=1)


@pytest.mark.parametrize("seed", range(4))
def test_every_round_of_annealing_is_legal_even_when_hot_and_in_many_tiles(seed, monkeypatch):
    monkeypatch.setattr(anneal, "TILE_CELLS", 40)
    problem = sample_problem(seed, 400, macros=seed % 3, two_technologies=seed % 2 == 1, fill=0.7, density=0.8)
    problem = replace(problem, bond=Bond((5, 3), 4, max_hbts=150, step=(1 + seed // 2,) * 2))
    placement = flow.partition(problem, FAST, Journal())
    used = placement.used_area(problem.netlist) + 300
    problem = replace(problem, dies=tuple(replace(d, max_area=int(a)) for d, a in zip(problem.dies, used, strict=True)))
    stack, random = anneal.Annealer(problem, placement), np.random.default_rng(seed)
    for turn in range(25):
        stack.round(turn, 5, 30.0, 40.0, random)
        assert violations(problem, stack.placement()) == []
        assert stack.length == d2d_hpwl(problem.netlist, stack.placement())
    assert (stack.placement().tier != placement.tier).mean() > 0.02


@pytest.mark.parametrize("seed", range(3))
def test_cold_annealing_of_one_tile_never_raises_the_cost(seed):
    problem = sample_problem(seed, 200, two_technologies=True)
    problem = replace(problem, bond=Bond((4, 4), 4, score_cost=5))
    stack, random = anneal.Annealer(problem, flow.partition(problem, FAST, Journal())), np.random.default_rng(seed)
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


def test_a_long_run_does_not_creep_past_the_target_density():
    problem = sample_problem(1, 3000, fill=0.3, density=0.5)
    pins = problem.netlist.pin_cell.copy()
    pins[::20] = np.random.default_rng(0).permutation(pins[::20])  # long nets, which pull the cells together
    problem = replace(problem, netlist=replace(problem.netlist, pin_cell=pins))
    start = flow.place(problem, FAST, Journal())
    annealed = anneal.anneal(problem, start, 400, 0.4, np.random.default_rng(0), Journal())
    centre, area = annealed.centre(problem.netlist) - problem.outline[:2], problem.netlist.area[0]
    load = np.histogramdd([*centre.T, annealed.tier], [*[np.arange(0, 900, 80)] * 2, 2], weights=area)[0] / 80**2
    assert 0.47 < np.square(load).sum() / load.sum() < 0.52


def test_a_net_whose_hbt_is_dear_loses_it():
    problem = sample_problem(2, 200, fill=0.4)
    rough = flow.partition(problem, FAST, Journal())
    dear = rough.cut(problem.netlist) & (problem.netlist.degree == 2)
    priced = replace(problem, netlist=replace(problem.netlist, hbt_surcharge=1000.0 * dear))
    left = [
        flow.place_detailed(each, rough, FAST, Journal()).cut(problem.netlist)[dear].sum() for each in (problem, priced)
    ]
    assert left[1] <= 1 and left[0] >= 5
