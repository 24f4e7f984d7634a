"""Grids that are sized for their power, on the demo's PWM: the sites kept, the HBTs and stripes added, the warnings."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from in_children import by_openroad, lowest_stripes
from ready_to_finish import read_placed, timer_of
from stacks import make_result

from or3d.design.fold.layout import SUPPLY_USES
from or3d.design.fold.metal.power import power_grid
from or3d.design.opendb.read import read_block
from or3d.finish.inputs.request import Request
from or3d.finish.power.dies import write_powered
from or3d.finish.timer import Demand
from or3d.formats.platform import FeedRules, SupplyRules
from or3d.model.netlist import BOTTOM, TIER_NAMES, TOP
from or3d.model.stage.journal import Journal
from or3d.run import prepare
from or3d.runtime.child import Child
from or3d.settings import Settings
from or3d.signoff.ir_drop.budget import feed_assumptions, ir_drop

VOLTS, BUDGET_MV = 0.7, 35.0


@pytest.fixture(scope="module")
def placed(demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("budget") / "placed"
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": demo.folder / "pwm.sdc", "no_timing_driven": True}
    make_result(demo.folder / "pwm.v", folder, utilization=0.12, **values)
    return read_placed(folder, Request(demo.folder / "demo.rules"))


def powered(placed, folder, milliwatts, **changes):
    """With `milliwatts`, by tier, spread evenly over each die's cells, and `changes` to the platform."""
    (chip, inputs), watts = placed, {}
    platform = replace(inputs.platform, **changes)
    dies = [
        replace(die, grid=power_grid(platform, tier, die.library, Journal())) for tier, die in enumerate(inputs.dies)
    ]
    inputs = replace(inputs, platform=platform, dies=tuple(dies))
    for tier, die in chip.dies().items():
        names = [die.instances.names[index] for index in np.flatnonzero(die.wired() & ~die.is_bump())]
        watts |= dict.fromkeys(names, milliwatts[tier] / 1e3 / len(names))
    paths = {tier: folder / f"{TIER_NAMES[tier]}.odb" for tier in (BOTTOM, TOP)}
    hbts, _ = write_powered(chip, paths, Demand(watts, [VOLTS] * 2), inputs, Journal())
    drop = ir_drop({path.stem: path for path in paths.values()}, watts, [VOLTS] * 2, inputs.platform)
    with Child("reading") as child:
        stripes = {tier: child.call(lowest_stripes, path) for tier, path in paths.items()}
    return SimpleNamespace(hbts=hbts, drop=drop, stripes=stripes, paths=paths, watts=watts, platform=inputs.platform)


@pytest.fixture(scope="module")
def idle(placed, tmp_path_factory):
    return powered(placed, tmp_path_factory.mktemp("idle"), {BOTTOM: 0.05, TOP: 0.05})


def test_one_die_agrees_with_openroad(placed, tmp_path):
    """With one layer of rails. OpenROAD merges nodes that are close, and so shortens two rails that vias join."""
    power = placed[1].platform.power
    found = powered(placed, tmp_path, {BOTTOM: 0.5, TOP: 0.01}, power=replace(power, rails=power.rails[:1]))
    with Child("solving") as child:
        expected = child.call(by_openroad, found.paths[BOTTOM], found.watts, VOLTS, found.platform.routing)
    alone = ir_drop({"2d": found.paths[BOTTOM]}, found.watts, [VOLTS] * 2, found.platform)
    assert alone.figures == {"ir_drop_mv": pytest.approx(expected, rel=0.02), "ir_budget_mv": BUDGET_MV}
    assert found.drop.millivolts["bottom"] == pytest.approx(expected, rel=0.02)


def test_a_grid_that_meets_the_budget_gets_nothing_more(placed, idle):
    assert idle.hbts <= len(placed[0].folded.bonding.supply_sites) and idle.drop.warnings == []
    for side, own in idle.drop.maps.items():
        assert (
            0.9 * idle.drop.millivolts[side] < np.nanmax(own["ir_drop_mv"].values) < idle.drop.millivolts[side] + 0.01
        )
    assert "ideal" in feed_assumptions(idle.platform)["assumed"]


def test_hbts_are_added_until_the_top_die_meets_the_budget(placed, idle, tmp_path):
    found = powered(placed, tmp_path, {BOTTOM: 0.05, TOP: 0.42})
    assert idle.drop.millivolts["top"] * 0.42 / 0.05 > BUDGET_MV > found.drop.millivolts["top"] > BUDGET_MV / 2
    assert found.hbts > idle.hbts and found.stripes == idle.stripes and found.drop.warnings == []
    with Child("reading") as child:
        die = child.call(read_block, found.paths[TOP])[0]
    centres = die.boxes()[die.is_bump()].reshape(-1, 2, 2).mean(axis=1)
    is_near = (np.abs(centres[:, None] - centres) < placed[0].folded.problem.bond.pitch).all(axis=2)
    assert is_near.sum() == len(centres)


def test_hbts_are_added_until_none_carries_too_much(placed, idle, tmp_path):
    limit = idle.drop.figures["bond_current_ma"] / 2
    bond = replace(placed[1].platform.bond, max_current=limit)
    found = powered(placed, tmp_path, {BOTTOM: 0.05, TOP: 0.05}, bond=bond)
    assert limit / 3 < found.drop.figures["bond_current_ma"] <= limit and found.drop.warnings == []


def test_only_the_die_that_needs_them_gets_more_stripes(placed, idle, tmp_path):
    milliwatts = 0.05 * 1.2 * BUDGET_MV / idle.drop.millivolts["bottom"]
    found = powered(placed, tmp_path, {BOTTOM: milliwatts, TOP: 0.05})
    assert found.drop.figures["ir_drop_mv"] < BUDGET_MV and found.drop.warnings == []
    assert found.stripes[BOTTOM] > idle.stripes[BOTTOM] and found.stripes[TOP] == idle.stripes[TOP]


def test_poor_feeds_are_named_as_the_cause_and_cost_no_metal(placed, idle, tmp_path):
    supply = SupplyRules(feeds=FeedRules(pitch=1000.0, resistance=1000.0))
    found = powered(placed, tmp_path, {BOTTOM: 0.05, TOP: 0.05}, supply=supply)
    in_feeds = 2 * 1000 * 0.1 / VOLTS
    assert in_feeds < found.drop.millivolts["bottom"] < found.drop.millivolts["top"] < 1.05 * in_feeds
    assert (found.hbts, found.stripes) == (idle.hbts, idle.stripes)
    assert ["lost in the package's feeds" in warning for warning in found.drop.warnings] == [True, True]


def test_limits_that_no_number_of_hbts_can_meet_get_warnings(placed, tmp_path):
    bond = replace(placed[1].platform.bond, resistance=1e5, max_current=1e-3)
    drop, current = powered(placed, tmp_path, {BOTTOM: 0.05, TOP: 0.5}, bond=bond).drop.warnings
    assert drop.startswith("the top die has an IR drop of") and "lost in the supply HBTs" in drop
    assert "bond.max_current of 0.001 mA" in current


def test_a_coarse_bond_keeps_more_sites_for_a_faster_clock(demo, tmp_path):
    def folded(period):
        (sdc := tmp_path / "clock.sdc").write_text(f"create_clock -period {period} [get_ports clk]\n")
        values = {"hbt_size": 0.5, "hbt_spacing": 0.5, "utilization": 0.15, "no_timing_driven": True, "threads": 1}
        settings = Settings(lef=[demo.lef], lib=[demo.lib], sdc=sdc, **values)
        with prepare.opened(demo.folder / "pwm.v", settings, Journal()) as source:
            source.problem()
            return source._assembling.stack

    slow, fast = folded(100_000), folded(30)
    sites = fast.bonding.supply_sites
    assert len(sites) >= 2 * len(slow.bonding.supply_sites) > 0
    assert sorted(use for use, *_ in sites) == sorted(SUPPLY_USES * (len(sites) // 2))
    lattice = fast.problem.hbt_sites
    assert all(x in lattice.x and y in lattice.y for _, x, y in sites)
    assert lattice.free.size - lattice.free.sum() <= len(sites) + (~slow.problem.hbt_sites.free).sum()


def test_the_grid_is_sized_in_the_corner_that_draws_most_in_any_order(placed, demo):
    (chip, inputs), found = placed, []
    corners = [("typical", [demo.lib]), ("fast", [demo.folder / "demo_fast.lib"])]
    for own in (corners[:1], corners, corners[::-1]):
        with timer_of(chip, replace(inputs, timing=inputs.timing._replace(corners=dict(own)))) as timer:
            watts, (_, volts) = timer.demand(chip, has_trees=False)
        found.append((sum(watts.values()), volts))
    typical, fast_last, fast_first = found
    assert fast_last == pytest.approx(fast_first, rel=1e-3)
    assert fast_last[0] > 1.05 * typical[0] and fast_last[1] > typical[1] == VOLTS


def test_the_grid_takes_no_tracks_that_the_wires_need(placed, idle, tmp_path, monkeypatch):
    """The same demand gets more stripes and HBTs while there is room."""
    milliwatts = {BOTTOM: 0.05 * 1.2 * BUDGET_MV / idle.drop.millivolts["bottom"], TOP: 0.42}
    free = powered(placed, tmp_path, milliwatts)
    monkeypatch.setattr("or3d.finish.power.dies.ROUTABLE", 0.0)
    monkeypatch.setattr("or3d.finish.power.dies.LEAST_FREE", 0.0)
    full = powered(placed, tmp_path, milliwatts)
    assert full.stripes == idle.stripes != free.stripes
    assert full.hbts < free.hbts and "over the budget" in full.drop.warnings[0]
