"""docs/tutorial.md, run word for word as far as the demo library reaches, and the demos of the Makefile."""

import json
import re
import subprocess

from demo_gds import kdb, shapes
from report_pages import Page, plain, rows
from tutorial_run import ROOT, TEXT, commands


def test_the_stack_is_clean_and_meets_its_clock_and_its_budget(tutorial):
    page = Page(tutorial.folder / "finished")
    assert page.badge == ("clean, clock met", "good")
    assert page.cards["IR drop within budget"] == "good"
    findings = json.loads((tutorial.folder / "finished/metrics.json").read_text())["finish"]
    for flat in (findings["one_die"], findings["2d"]):
        assert [flat[kind] for kind in ("violations", "antenna_violations", "open_nets", "power_faults")] == [0] * 4
        assert min(flat["worst_slack_ps"], flat["hold_slack_ps"]) >= 0
    assert re.search("prints `(.*?)`", TEXT)[1] in tutorial.output.splitlines()


def test_both_reports_have_three_columns(tutorial):
    finished, evaluated = (
        json.loads((tutorial.folder / name).read_text()) for name in ("finished/metrics.json", "placed/evaluation.json")
    )
    for name, findings in (("finished", finished["finish"]), ("placed", evaluated)):
        section = Page(tutorial.folder / name).section("Does stacking pay?")
        lengths = next(row for row in rows(section) if row[0] == "wire length, µm")
        assert lengths[1:4] == [f"{findings[design]['routed_length_um']:,}" for design in ("2d", "one_die", "3d")]
        gains = re.search("stacking gains: (.*?)It costs", plain(section))[1]
        stack, one_die = (findings[design]["routed_length_um"] for design in ("3d", "one_die"))
        assert "footprint" in gains
        assert ("wire length" in gains) == (stack <= 0.99 * one_die)


def test_the_placers_estimate_is_near_the_slack_on_global_routes(tutorial):
    placed, evaluated = (
        json.loads((tutorial.folder / "placed" / name).read_text()) for name in ("metrics.json", "evaluation.json")
    )
    estimate, routed = placed["estimated_timing"], evaluated["3d"]
    assert abs(estimate["worst_slack_ps"] - routed["worst_slack_ps"]) < 0.02 * routed["period_ps"]
    assert estimate["endpoints"] == sum(evaluated["slack_histogram"]["3d"])
    assert f"setup slack {estimate['worst_slack_ps']:.1f} ps" in tutorial.output
    assert {"Estimated timing", "detailed: weighted HPWL, µm"} <= set(Page(tutorial.folder / "placed").texts)


def test_the_sweep_sets_four_stacks_beside_one_die(tutorial):
    record = json.loads((tutorial.folder / "sweep/sweep.json").read_text())
    stacks = {name: each for name, each in record["trials"].items() if "against_one_die" in each}
    assert (len(stacks), len(record["trials"])) == (4, 6)
    assert record["best"] == min(stacks, key=lambda name: stacks[name]["estimate"]["period_ps"])


def test_the_tape_out_meets_hold_in_four_corners_and_its_pads_meet(tutorial):
    folder = tutorial.folder / "tapeout"
    metrics = json.loads((folder / "metrics.json").read_text())
    corners = metrics["finish"]["corners"]
    assert metrics["legal"] and "block" not in metrics and tutorial.output.count("legal       yes") >= 2
    assert corners.keys() == {"slow", "fast", "slow/fast", "fast/slow"}
    assert min(each["hold_slack_ps"] for each in corners.values()) >= 0
    top_metal = int((tutorial.folder / "demo.map").read_text().split()[-2]), 0
    top, bottom = (shapes(folder / f"{side}.gds", top_metal) for side in ("top", "bottom"))
    turned = top.transformed(kdb.Trans(kdb.Trans.M90, 7000, 0))
    assert top.count() > 500 and (turned ^ bottom).is_empty()


def test_every_file_that_it_names_is_there(tutorial):
    names = re.findall(r"`([\w/]+\.\w+)`", TEXT.partition("## From an ORFS")[0])
    assert len(names) > 10
    assert [name for name in names if not any((tutorial.folder / at / name).is_file() for at in ("", "finished"))] == []
    links = re.findall(r"\]\(([^)#]+)", TEXT)
    assert [link for link in links if not (ROOT / "docs" / link).is_file()] == []


def test_make_demo_finish_is_the_tutorials_run_without_the_comparisons():
    recipe = subprocess.run(
        ["make", "--dry-run", "--no-print-directory", "demo-finish"], cwd=ROOT, capture_output=True, text=True
    ).stdout
    for old, new in (
        (".venv/bin/", ""),
        ("examples/demo/", ""),
        ("out/pwm-finished", "finished"),
        ("out/pwm", "placed"),
    ):
        recipe = recipe.replace(old, new)
    own = re.findall("(?m)^or3d (?:place|finish|check) .*", re.sub(r" --compare-\S+| --estimate", "", commands()))
    assert recipe.splitlines()[-3:] == list(dict.fromkeys(own))[:3]
