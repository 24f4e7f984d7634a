"""The min-cut baselines find a known cut, within the dies' limits and with pinned cells where they belong."""

import importlib.util
from dataclasses import replace

import numpy as np
import pytest
from small_cases import two_rings

from or3d.errors import InputError
from or3d.formats.contest import read_case
from or3d.model.netlist import BOTTOM, FREE, TOP
from or3d.model.placement import Placement
from or3d.model.stage.journal import Journal
from or3d.placer.partition.mincut import BalanceTarget, first_balanced, min_cut, require
from or3d.settings import Settings


@pytest.fixture(params=["tritonpart", "mtkahypar"])
def split(request, tmp_path, openroad_ready):
    """split(pins, seed, **case) -> (tiers, cut nets, whether both dies keep their limits)"""
    if request.param == "mtkahypar":
        pytest.importorskip("mtkahypar")

    def run(pins=(), seed=0, **case):
        (tmp_path / "case.txt").write_text(two_rings(**case))
        problem = read_case(tmp_path / "case.txt", Settings())
        pinned = problem.netlist.pinned_tier.copy()
        pinned[: len(pins)] = pins
        problem = replace(problem, netlist=replace(problem.netlist, pinned_tier=pinned))
        tiers = min_cut(problem, Settings(partitioner=request.param, seed=seed, threads=1), Journal())
        placement = Placement(tiers, None, None, None)
        fits = (placement.used_area(problem.netlist) <= [die.max_area for die in problem.dies]).all()
        return tiers, placement.cut(problem.netlist).sum(), fits

    return run


def test_only_the_bridges_are_cut(split):
    _, cut, fits = split(bridges=2)
    assert cut == 2 and fits


def test_the_same_seed_gives_the_same_tiers(split):
    assert np.array_equal(*(split(cells=10, bridges=10, seed=3)[0] for _ in range(2)))


@pytest.mark.parametrize("tier", [TOP, BOTTOM])
def test_pinned_cells_draw_their_neighbours_along(split, tier):
    tiers, cut, _ = split(pins=[tier, -1] * 10)
    assert (tiers[:20] == tier).all() and cut == 1


def test_pinned_cells_may_take_more_than_half(split):
    tiers, _, fits = split(pins=[TOP] * 30)
    assert (tiers[:30] == TOP).all() and fits


@pytest.mark.parametrize(
    "case",
    [
        {"top_util": 30, "bottom_util": 60},
        {"top_width": 20, "top_util": 60, "bottom_util": 60},
        {"top_util": 0, "bottom_util": 100},
        {"nets": False},
    ],
    ids=str,
)
def test_the_balance_follows_each_dies_limit(split, case):
    assert split(**case)[2]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install mtkahypar"):
        require("mtkahypar")


@pytest.mark.parametrize(("on_top", "kept", "unused"), [((49, 50), 49, 1), ((98, 51, 50), 51, 1), ((2, 25, 10), 25, 0)])
def test_a_lopsided_cut_is_tried_again_and_a_balanced_one_is_not(on_top, kept, unused):
    tries = (np.where(np.arange(100) < count, TOP, BOTTOM) for count in on_top)
    pinned = np.array([TOP] + [FREE] * 98 + [BOTTOM])
    tiers = first_balanced(tries, pinned, np.ones(100, int), BalanceTarget(np.array([0.5, 0.5]), 0.02))
    assert (tiers == TOP).sum() == kept and len(list(tries)) == unused
