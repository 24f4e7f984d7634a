"""From cells and a platform to temperatures, and those in the findings of `evaluate` and `finish`."""

import json
from dataclasses import replace

import numpy as np
import pytest
from stacks import make_result

from or3d.formats.platform import HeatRules, load_platform
from or3d.formats.results.maps import DieMap
from or3d.model.stage.journal import Journal
from or3d.report.text import table
from or3d.run import job
from or3d.signoff.heat.temperature import assumptions, temperatures, tile_watts
from or3d.timing.sta.power import DiePower

OUTLINE = 100.0, 50.0, 500.0, 300.0
#: Of the default layers, in K/W over `OUTLINE`: to the first die's transistors, and on to the second's.
COOLED, BETWEEN = (20 / 4 + 50 / 130) / 0.1, (4 / 2 + 2 / 2 + 4 / 2) / 0.1
EMPTY = DiePower(OUTLINE, np.zeros((0, 4)), np.zeros(0))


def macro(watts, box=OUTLINE):
    return DiePower(OUTLINE, np.array([box], float), np.array([watts]))


def platform(**rules):
    return replace(load_platform("asap7"), heat=HeatRules(**rules))


def peaks(dies, **rules):
    found = temperatures(dies, platform(**rules))
    return [found.figure(die)["temperature_c"] for die in (*dies, None)]


def test_the_die_away_from_the_sink_is_the_hotter():
    dies, rules = {"bottom": macro(0.1), "top": macro(0.3)}, {"whole_die": True, "ambient": -5, "package_resistance": 9}
    near = -5 + 0.4 * (9 + COOLED)
    assert peaks(dies, **rules) == pytest.approx([near + 0.1 * BETWEEN, near, near + 0.1 * BETWEEN], abs=1e-3)
    assert peaks(dies, sink="bottom", **rules)[:2] == pytest.approx([near, near + 0.3 * BETWEEN], abs=1e-3)


def test_one_die_lies_on_the_sink_and_an_empty_top_die_is_not_made():
    expected = pytest.approx(25 + 0.4 * (1 + COOLED), abs=1e-3)
    assert peaks({"2d": macro(0.4)}, whole_die=True) == [expected, expected]
    assert peaks({"bottom": macro(0.4), "top": EMPTY}, whole_die=True) == [expected, None, expected]
    assert peaks({"bottom": EMPTY, "top": macro(0.4)}, whole_die=True) == [expected] * 3


def test_a_block_is_cooler_than_a_whole_die_unless_it_fills_the_die():
    dies = {"2d": macro(0.4)}
    assert peaks(dies)[0] - 25 < 0.5 * (peaks(dies, whole_die=True)[0] - 25)
    assert peaks(dies, die_size=(300, 200)) == peaks(dies, whole_die=True)
    assert "block in the middle of an idle die of at least 2,000" in assumptions(platform())["assumed"]
    assert "the whole die" in assumptions(platform(whole_die=True))["assumed"]


def test_layers_may_be_left_out():
    none = dict.fromkeys(("metal", "bond", "interface"), (0, 1))
    found = peaks({"bottom": macro(0.1), "top": macro(0.3)}, whole_die=True, package_resistance=0, **none)
    assert found == pytest.approx([25 + 0.4 * 50 / 130 / 0.1] * 3, abs=1e-3)


def test_a_macro_spreads_its_power_and_none_is_lost_past_the_edge():
    boxes = np.array([[150, 50, 400, 175], [490, 290, 520, 320], [120, 200, 120, 200]], float)
    found = tile_watts(DiePower(OUTLINE, boxes, np.array([5.0, 7, 3])), (2, 4))
    np.testing.assert_allclose(found, [[1, 2, 2, 0], [3, 0, 0, 7]])


def test_the_hottest_tile_is_over_the_source():
    box, values = temperatures({"2d": macro(0.1, (400, 100, 406, 106))}, platform()).maps["2d"]["temperature_c"]
    assert box == OUTLINE and values.shape == (40, 64)
    assert np.unravel_index(values.argmax(), values.shape) == (8, 48)  # tiles are 6.25 µm


def stored(findings, design, die):
    found = DieMap.from_stored(findings["maps"][design][die]["temperature_c"])
    figures = findings[design].get(die, findings[design])
    assert found.values.max() == pytest.approx(figures["temperature_c"], rel=1e-4)
    return found


def test_evaluate_sends_all_the_reported_power_to_the_sink(demo, tmp_path):
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": demo.sdc, "no_timing_driven": True}
    folder = make_result(demo.netlist, tmp_path / "pwm", utilization=0.5, **values)
    heat = '[heat]\nwhole_die = true\nsink = "bottom"\nambient = 40\npackage_resistance = 1000\n'
    (path := tmp_path / "p.toml").write_text(f'format_version = 5\nextends = "asap7"\n{heat}')
    findings = job.evaluate(folder, {"threads": 1, "platform": str(path)}, Journal(), True)
    assert findings == json.loads((folder / "evaluation.json").read_text())
    for design, die in (("3d", "bottom"), ("2d", "2d")):
        (x0, y0, x1, y1), values = stored(findings, design, die)
        resistance = 1000 + (20 / 4 + 50 / 130) * 1e6 / ((x1 - x0) * (y1 - y0))
        assert values.mean() - 40 == pytest.approx(1e-3 * findings[design]["power_mw"] * resistance, rel=1e-3)
    assert stored(findings, "3d", "top").values.mean() > stored(findings, "3d", "bottom").values.mean()
    assert findings["3d"]["temperature_c"] == findings["3d"]["top"]["temperature_c"] > findings["2d"]["temperature_c"]
    assert (findings["heat"]["ambient"], findings["heat"]["sink"]) == (40, "bottom")
    (row,) = (line.split() for line in table(findings).splitlines() if line.startswith("temperature_c"))
    assert len(row) == 5


def test_a_finished_stack_has_its_temperatures(done):
    findings = done.metrics["finish"]
    top, bottom, flat = (stored(findings, *each).values for each in (("3d", "top"), ("3d", "bottom"), ("2d", "2d")))
    assert 25 < top.mean() < bottom.mean()
    assert 0 < (flat.mean() - 25) / findings["2d"]["power_mw"] < (bottom.mean() - 25) / findings["3d"]["power_mw"]
    assert findings["3d"]["temperature_c"] == findings["3d"]["bottom"]["temperature_c"]
    assert findings["heat"] == assumptions(load_platform("asap7"))
