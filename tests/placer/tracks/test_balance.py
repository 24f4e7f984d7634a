"""The pattern router's picture, and sharing the wires out between the dies, on plain values."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from or3d.model.check import violations
from or3d.model.lengths import d2d_hpwl
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.room import movable
from or3d.model.sample import sample_problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.tracks.balance import balanced
from or3d.placer.tracks.picture import CROWDED, Picture, picture
from or3d.settings import Settings
from or3d.timing.fast.wires import WireRules, estimate_wires

FAST = Settings(effort="fast", threads=1)


def with_tracks(problem, top, bottom):
    dies = (replace(die, tracks=(own, own)) for die, own in zip(problem.dies, (top, bottom), strict=True))
    return replace(problem, dies=tuple(dies))


@cache
def tangled(seed):
    """Its nets join cells at random, so they are long."""
    problem = sample_problem(seed, 1200, fill=0.35)
    pin_cell = np.random.default_rng(seed).permutation(problem.netlist.pin_cell)
    problem = replace(problem, netlist=replace(problem.netlist, pin_cell=pin_cell), density=0.45)
    return problem, flow.place(problem, FAST, Journal())


def lopsided(seed):
    """The top die has tracks to spare, and the bottom die has too few."""
    problem, placement = tangled(seed)
    unit = picture(with_tracks(problem, 1.0, 1.0), placement).need
    return with_tracks(problem, 1.5 * unit, 0.9 * unit), placement


def test_each_die_gets_the_length_of_its_trees():
    problem, placement = tangled(0)
    netlist, found = problem.netlist, picture(with_tracks(problem, 2.0, 3.0), placement)
    no_loads, rules = np.zeros((len(netlist.pin_cell), 2)), WireRules(1, 1, 1, 1, 1, 1)
    nodes = estimate_wires(netlist, placement, np.arange(netlist.nets), no_loads, rules, True).nodes
    assert found.demand.sum(axis=(1, 2, 3)) == pytest.approx(np.bincount(nodes["tier"], nodes["length"]), rel=0.01)
    side = problem.outline[2] - problem.outline[0]
    assert found.supply.sum(axis=(2, 3)) == pytest.approx(np.array([[2, 2], [3, 3]]) * side**2)


def test_the_fullest_cut_counts_only_the_wires_that_cross_it():
    demand, supply = np.zeros((2, 2, 20, 30)), np.ones((2, 2, 20, 30))
    demand[BOTTOM, 0, 7, :15] = 1  # along x, through half of one column
    demand[TOP, 1, 7, :] = 1  # along y, through all of one column
    found = Picture(np.zeros(2), np.ones(2), demand, supply, np.zeros((2, 20, 30), bool))
    assert found.across == 0.5 and found.pooled().across == 0.25


def test_wires_over_a_macro_count_once_in_a_cut_and_in_no_window():
    demand, supply, covered = np.zeros((2, 2, 100, 100)), np.ones((2, 2, 100, 100)), np.zeros((2, 100, 100), bool)
    demand[BOTTOM, 0], supply[BOTTOM, :, 20:80, 20:80], covered[BOTTOM, 20:80, 20:80] = 0.2, 0, True
    assert Picture(np.zeros(2), np.ones(2), demand, supply, covered).need == pytest.approx(0.2 * 100 / 40)


@pytest.mark.parametrize("seed", range(3))
def test_wires_go_to_the_die_that_has_tracks_for_them(seed):
    problem, placement = lopsided(seed)
    even = balanced(problem, placement)
    before, after = picture(problem, placement), picture(problem, even)
    assert list(violations(problem, even)) == []
    assert after.need < 0.93 * before.need
    assert np.ptp(after.mean) < 0.6 * np.ptp(before.mean)
    assert d2d_hpwl(problem.netlist, even) < 1.1 * d2d_hpwl(problem.netlist, placement)


def test_hbts_alone_move_wire_across_and_add_none():
    problem, placement = lopsided(0)
    problem = replace(problem, netlist=replace(problem.netlist, pinned_tier=placement.tier))
    even = balanced(problem, placement)
    assert (even.tier == placement.tier).all() and (even.xy == placement.xy).all()
    before, after = (picture(problem, each).demand.sum(axis=(1, 2, 3)) for each in (placement, even))
    assert after[BOTTOM] < 0.95 * before[BOTTOM] and after.sum() < 1.01 * before.sum()


def test_held_nets_and_the_limit_on_hbts_are_obeyed():
    problem, placement = lopsided(1)
    netlist, cut = problem.netlist, placement.cut(problem.netlist)
    problem, held = replace(problem, bond=replace(problem.bond, max_hbts=int(cut.sum()))), np.arange(netlist.nets) < 200
    even = balanced(problem, placement, held)
    cells = netlist.pin_cell[held[netlist.pin_net]]
    assert (even.tier[cells] == placement.tier[cells]).all() and (even.tier != placement.tier)[movable(problem)].any()
    assert (even.hbt_xy[held & cut] == placement.hbt_xy[held & cut]).all()
    assert list(violations(problem, even)) == []


def test_a_design_with_tracks_to_spare_is_left_as_it_is():
    problem, placement = tangled(0)
    unit = picture(with_tracks(problem, 1.0, 1.0), placement).need / CROWDED
    assert flow.balance_tracks(with_tracks(problem, 1.2 * unit, 1.2 * unit), placement, FAST, Journal()) is placement
    assert flow.balance_tracks(with_tracks(problem, unit / 1.2, unit), placement, FAST, Journal()) is not placement
