"""The flow on random problems: legal whatever comes in, never longer after refinement, and repeatable."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from or3d.errors import InputError
from or3d.model import room
from or3d.model.bond import Bond
from or3d.model.check import violations
from or3d.model.lengths import d2d_hpwl
from or3d.model.netlist import BOTTOM, FREE, MACRO, STANDARD, TOP
from or3d.model.objective import cost
from or3d.model.sample import sample_problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.detail.anneal import anneal
from or3d.placer.macros import packing
from or3d.placer.place import field, flat
from or3d.settings import Settings

FAST = Settings(effort="fast", threads=1)


def place(problem, journal=None, **changes):
    placement = flow.place(problem, replace(FAST, **changes), journal or Journal())
    assert violations(problem, placement) == []
    return placement


def with_netlist(problem, **changes):
    return replace(problem, netlist=replace(problem.netlist, **changes))


def with_limits(problem, top, bottom):
    dies = (replace(die, max_area=int(area)) for die, area in zip(problem.dies, (top, bottom), strict=True))
    return replace(problem, dies=tuple(dies))


@hypothesis_settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10_000),
    cells=st.sampled_from([0, 1, 2, 7, 30, 120]),
    macros=st.sampled_from([0, 0, 1, 3]),
    two_technologies=st.booleans(),
    fill=st.sampled_from([0.02, 0.3, 0.6]),
    density=st.sampled_from([0.3, 0.75, 1.0]),
    halo=st.sampled_from([0, 2]),
    grid=st.sampled_from([1, 2]),
    partitioner=st.sampled_from(["expected-d2d", "dual-max"]),
)
def test_any_feasible_design_comes_out_legal(
    seed, cells, macros, two_technologies, fill, density, halo, grid, partitioner
):
    problem = sample_problem(seed, cells, macros, two_technologies, fill, density)
    place(
        replace(problem, halo=halo, bond=replace(problem.bond, step=(grid, grid))), partitioner=partitioner, seed=seed
    )


@pytest.mark.parametrize("seed", range(4))
def test_refinement_never_lengthens(seed):
    problem = sample_problem(seed, 150, macros=seed % 2, two_technologies=seed > 1)
    problem = replace(problem, bond=replace(problem.bond, cost=0.0))
    rough = flow.partition(problem, FAST, Journal())
    # The annealer itself: the stage would hide a longer result, as it keeps the better of its start and its end.
    once = anneal(problem, rough, 200, 0.15, np.random.default_rng(0), Journal())
    cold = anneal(problem, once, 40, 0.0, np.random.default_rng(1), Journal())
    assert violations(problem, rough) == violations(problem, cold) == []
    lengths = [d2d_hpwl(problem.netlist, each) for each in (rough, once, cold)]
    assert 0.9 * lengths[0] > lengths[1] >= lengths[2]


def test_a_seed_gives_the_same_result_on_any_number_of_threads():
    problem = sample_problem(1, 4500, two_technologies=True, density=0.8)  # enough for threads, and for several tiles
    one, three, other = place(problem), place(problem, threads=3), place(problem, threads=2, seed=1)
    for name in ("tier", "xy", "orient", "hbt_xy"):
        np.testing.assert_array_equal(getattr(one, name), getattr(three, name))
    assert (one.xy != other.xy).any()


@pytest.mark.parametrize("partitioner", ["expected-d2d", "dual-max"])
def test_a_partitioner_cuts_far_fewer_nets_than_chance_and_settles(partitioner):
    problem, journal = sample_problem(2, 800, density=0.7), Journal()
    # When HBTs are nearly free, many cells rightly do not care where they go.
    problem = replace(problem, bond=replace(problem.bond, cost=20.0))
    settings = replace(FAST, partitioner=partitioner, effort="normal")
    placed = flow.place_flat(problem, flow.start(problem), FAST, journal)
    split = flow.assign_tiers(problem, placed, settings, journal)
    chance = replace(split, tier=np.random.default_rng(0).permutation(split.tier))
    assert split.cut(problem.netlist).sum() < 0.7 * chance.cut(problem.netlist).sum()
    assert split.used_area(problem.netlist)[TOP] == pytest.approx(split.used_area(problem.netlist)[BOTTOM], rel=0.15)
    first, last = (np.abs(journal.snapshots[k].top_probability - 0.5).mean() for k in (0, -1))
    assert first < 0.05 and last > 0.3


def test_a_dearer_hbt_and_a_coarser_bond_give_fewer_hbts():
    problem = sample_problem(3, 500)
    bonds = Bond((2, 2), 2, cost=0.0), Bond((2, 2), 2, cost=60.0), Bond((10, 10), 10, cost=0.0)
    free, dear, coarse = (place(replace(problem, bond=bond)).cut(problem.netlist).sum() for bond in bonds)
    assert max(dear, coarse) < 0.6 * free


@pytest.mark.parametrize(("most", "fill"), [(0, 0.3), (30, 0.7)])
def test_the_limit_on_hbts_is_kept(most, fill):
    problem = sample_problem(4, 300, fill=fill)
    problem = replace(problem, bond=replace(problem.bond, max_hbts=most))
    assert place(problem).cut(problem.netlist).sum() <= most


def test_too_few_hbts_are_refused():
    problem = sample_problem(4, 300, fill=0.8)
    with pytest.raises(InputError, match="only 1 HBTs"):
        place(replace(problem, bond=replace(problem.bond, max_hbts=1)))


def test_limits_that_only_the_right_choice_of_technology_meets():
    problem = sample_problem(5, 200, two_technologies=True, fill=0.5)
    area = problem.netlist.area
    best = area[TOP] * area[BOTTOM].sum() < area[BOTTOM] * area[TOP].sum()
    place(with_limits(problem, 1.01 * area[TOP, best].sum(), 1.01 * area[BOTTOM, ~best].sum()))
    with pytest.raises(InputError, match="do not fit"):
        place(with_limits(problem, 0.95 * area[TOP, best].sum(), 0.95 * area[BOTTOM, ~best].sum()))


def test_a_die_that_may_hold_nothing_stays_empty():
    problem = sample_problem(6, 80, fill=0.3)
    assert (place(with_limits(problem, 0, problem.dies[BOTTOM].max_area)).tier == BOTTOM).all()


@pytest.mark.parametrize("cells", [60, 400, 3000])
def test_nearly_full_rows(cells):
    problem = sample_problem(7, cells, fill=0.5)
    levels = cells // 10
    length = int(problem.netlist.size[0, :, 0].sum() / 0.985 / (2 * levels)) // 2 * 2 + 2
    rows = np.array([[0, length, 10 * level, level % 2] for level in range(levels)])
    die, outline = replace(problem.dies[0], rows=rows, max_area=10**9), (0, 0, length, 10 * levels)
    problem = with_netlist(problem, fixed_xy=np.zeros_like(problem.netlist.fixed_xy))
    place(replace(problem, dies=(die, die), outline=outline, core=outline))


def test_pinned_cells_and_cells_of_two_rows():
    problem = sample_problem(8, 150, macros=2, fill=0.5)
    size, pinned = problem.netlist.size.copy(), problem.netlist.pinned_tier.copy()
    size[:, :10, 1] = 20
    pinned[5:40], pinned[problem.netlist.kind == MACRO] = TOP, BOTTOM
    placement = place(with_netlist(problem, size=size, pinned_tier=pinned))
    np.testing.assert_array_equal(placement.tier[pinned != FREE], pinned[pinned != FREE])
    assert ((placement.xy[:10, 1] - problem.core[1]) % 20 == 0).all()  # on unflipped rows


def test_a_cell_of_two_rows_leaves_a_die_whose_rows_lie_apart():
    problem = sample_problem(8, 60, fill=0.2)
    size, top = problem.netlist.size.copy(), problem.dies[TOP]
    size[:, :12, 1] = 20
    problem = replace(with_netlist(problem, size=size), dies=(replace(top, rows=top.rows[::2]), problem.dies[BOTTOM]))
    assert (place(problem).tier[:12] == BOTTOM).all()


@pytest.mark.parametrize("density", [0.75, 1.0])
def test_a_few_cells_on_a_vast_die(density):
    problem = sample_problem(9, 20, fill=1e-8, density=density)
    assert problem.core[2] > 200_000
    place(problem)


@pytest.mark.parametrize("effort", ["fast", "normal"])
def test_a_macro_goes_to_the_only_die_that_leaves_the_cells_room(effort):
    problem = sample_problem(17, 60, macros=1, fill=0.3)
    size, cells = problem.netlist.size.copy(), problem.netlist.area[TOP, :60].sum()
    size[:, 60] = (50, 50), (20, 20)
    problem = with_limits(with_netlist(problem, size=size), cells / 2 + 500, cells / 2 + 500)
    assert place(problem, effort=effort).tier[60] == BOTTOM


@pytest.mark.parametrize(("max_hbts", "dies"), [(20, 1), (100, 2)])
def test_macros_with_one_net_in_common_share_a_die_if_the_bond_cannot_take_all_their_nets(max_hbts, dies):
    problem = sample_problem(22, 40, macros=2, fill=0.05)
    pins = np.array([[40, 41]] + [[macro, cell] for cell in range(20) for macro in (40, 41)], np.int32)
    problem = with_netlist(
        replace(problem, bond=replace(problem.bond, max_hbts=max_hbts)),
        net_names=[f"n{net}" for net in range(len(pins))],
        net_weight=np.ones(len(pins)),
        net_start=np.arange(0, pins.size + 1, 2, dtype=np.int32),
        pin_cell=pins.ravel(),
        pin_offset=problem.netlist.size[:, pins.ravel()] / 2,
    )
    assert len(set(flow.place_flat(problem, flow.start(problem), FAST, Journal()).tier[40:42])) == dies


def test_macros_share_a_die_when_there_are_no_hbts_for_their_nets():
    problem = sample_problem(18, 40, macros=3, fill=0.1)
    problem = replace(problem, bond=replace(problem.bond, max_hbts=0))
    assert not place(problem).cut(problem.netlist).any()


def test_legalising_alone_mends_any_placement():
    problem = sample_problem(19, 100, macros=3, fill=0.6)
    assert violations(problem, flow.legalise(problem, flow.start(problem), FAST, Journal())) == []


def test_a_net_of_20000_pins():
    problem = sample_problem(9, 400)
    netlist, pins = problem.netlist, np.arange(20_000, dtype=np.int32) % 400
    huge = with_netlist(
        problem,
        net_names=[*netlist.net_names, "clock"],
        net_weight=np.append(netlist.net_weight, 1),
        net_start=np.append(netlist.net_start, netlist.net_start[-1] + len(pins)).astype(np.int32),
        pin_cell=np.append(netlist.pin_cell, pins),
        pin_offset=np.concatenate([netlist.pin_offset, np.zeros((2, len(pins), 2))], axis=1),
    )
    assert place(huge).cut(huge.netlist)[-1]


def test_a_heavy_net_gets_shorter_and_weightless_nets_do_no_harm():
    problem = sample_problem(10, 300)
    chosen = (problem.netlist.degree > 3) & (np.arange(problem.netlist.nets) % 5 == 0)
    heavy, only = (with_netlist(problem, net_weight=weight) for weight in (1 + 19.0 * chosen, 1.0 * chosen))
    assert cost(only, place(heavy), 0) < 0.9 * cost(only, place(problem), 0)
    place(with_netlist(problem, net_weight=np.zeros(problem.netlist.nets)))


def test_macros_that_cannot_fit_are_named():
    problem = sample_problem(11, 20, macros=3)
    size, side = problem.netlist.size.copy(), problem.core[2] - problem.core[0]
    size[:, problem.netlist.kind == MACRO] = side * 6 // 10
    problem = with_netlist(problem, size=size)
    assert len(packing.misfits(problem)) == 1
    with pytest.raises(InputError, match=r"macros c2\d"):
        place(problem)


def test_a_macro_is_turned_where_only_that_fits():
    problem = sample_problem(12, 30, macros=1, fill=0.2)
    x0, y0, x1, y1 = problem.core
    size = problem.netlist.size.copy()
    size[:, 30] = 10, y1 - y0 + 5
    wide = x0, y0, x1 + 20, y1
    assert place(replace(with_netlist(problem, size=size), outline=wide, core=wide)).orient[30] >= 4


def test_given_tiers_are_kept_and_an_overfull_die_is_relieved():
    problem, journal = sample_problem(13, 120, fill=0.7), Journal()
    cells = problem.netlist.kind == STANDARD
    halves = (np.arange(problem.netlist.cells) >= 60).astype(np.int8)
    np.testing.assert_array_equal(flow.partition(problem, FAST, journal, halves).tier[cells], halves[cells])
    assert not journal.warnings
    assert violations(problem, flow.partition(problem, FAST, journal, np.zeros_like(halves))) == []
    assert "overfills" in journal.warnings[0]


def test_skipped_stages_do_not_run():
    problem, journal = sample_problem(14, 60), Journal()
    place(problem, journal, skip=("fm", "re-place", "local-balance", "overlap-weight"))
    assert list(journal.stage_seconds) == ["flat", "partition", "each die", "co-place", "legalise", "detailed"]


@pytest.mark.parametrize(("overflow", "warning"), [(np.nan, "diverged"), (0.9, "cannot be reached")])
def test_a_failing_global_placement_goes_on_from_its_best_state(monkeypatch, overflow, warning):
    push = field.Field.push

    def failing(self, xy, gradient):
        self.calls = getattr(self, "calls", 0) + 1
        found = push(self, xy, gradient)
        return max(found, 0.5) if self.calls < 10 else overflow

    monkeypatch.setattr(field.Field, "push", failing)
    journal = Journal()
    place(sample_problem(15, 100), journal)
    assert any(warning in each for each in journal.warnings)


def test_a_very_dear_hbt_is_not_spent_on_local_balance():
    problem = sample_problem(3, 2000, density=0.7)
    dear, dearest = (place(replace(problem, bond=Bond((2, 2), 2, cost=cost))) for cost in (10.0, 1000.0))
    assert dearest.cut(problem.netlist).sum() < 0.3 * dear.cut(problem.netlist).sum()


@pytest.mark.parametrize("tier", [TOP, BOTTOM])
def test_the_room_opposite_a_macro_is_that_of_the_free_dies_technology(tier):
    problem = sample_problem(20, 300, macros=1, fill=0.3)
    size, extent = problem.netlist.size.copy(), room.core_frame(problem)[1]
    size[TOP, :300, 0] *= 3
    size[:, 300] = extent
    problem = with_netlist(problem, size=size)
    placement = flow.start(problem)
    placement.tier[300] = 1 - tier
    found = flat.flat_field(problem, placement, False, np.random.default_rng(0))
    rows = room.free_segments(problem, placement, tier).area
    held = rows / problem.netlist.area[tier, :300].sum()
    assert found.room.sum() * found.bin_area / found.charge[:300].sum() == pytest.approx(max(held, 1), rel=0.001)
    assert room.joint_share(problem, placement, (1, 1)).item() == pytest.approx(
        (0.25, 0.75)[tier] * rows / extent.prod()
    )


def test_a_nearly_empty_die_does_not_blur_the_others_placement():
    def co_placed(sparse):
        problem = sample_problem(21, 1500, fill=0.35, density=0.8)
        tiers = np.where(np.arange(problem.netlist.cells) % 300 == 0, sparse, 1 - sparse)
        placed = flow.place_flat(problem, flow.start(problem), FAST, Journal())
        placed = flow.co_place(problem, flow.assign_tiers(problem, placed, FAST, Journal(), tiers), FAST, Journal())
        return d2d_hpwl(problem.netlist, placed)

    assert co_placed(TOP) == pytest.approx(co_placed(BOTTOM), rel=0.015)


def test_the_ablations_take_out_what_they_name():
    problem = sample_problem(2, 600, density=0.7)
    problem = replace(problem, bond=replace(problem.bond, cost=20.0))
    flat = flow.place_flat(problem, flow.start(problem), FAST, Journal())
    whole, blind, free = (
        flow.assign_tiers(problem, flat, replace(FAST, skip=skip), Journal()) for skip in ((), "positions", "cut-loss")
    )
    assert free.cut(problem.netlist).sum() > 1.3 * whole.cut(problem.netlist).sum()
    assert d2d_hpwl(problem.netlist, blind) > d2d_hpwl(problem.netlist, whole)
