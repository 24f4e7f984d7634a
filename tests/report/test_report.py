"""report.html: its pictures are true, it needs nothing else, and names stay text."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from report_pages import Page
from small_cases import two_rings

from or3d.formats.contest import read_case
from or3d.formats.results.record import measure
from or3d.model.lengths import d2d_hpwl
from or3d.model.netlist import MACRO
from or3d.model.placement import Placement
from or3d.model.stage.journal import Journal, Milestone
from or3d.report import charts, pictures
from or3d.report.evaluation import add_evaluation
from or3d.report.page import write_report
from or3d.report.raster import Canvas
from or3d.settings import Settings

NAME = '<i>a&b</i> "µ" <!-- evaluation -->'


def make_run(folder, **case):
    """The first ring fills the top die from its lowest row, and the second one the bottom die from its highest."""
    (folder / "case.txt").write_text(two_rings(**case))
    problem = read_case(folder / "case.txt", Settings())
    netlist, side = problem.netlist, problem.outline[2] // 10
    tier, rank = np.divmod(np.arange(netlist.cells), max(netlist.cells // 2, 1))
    xy = 10.0 * np.column_stack([rank % side, np.where(tier, side - 1 - rank // side, rank // side)])
    placement = Placement(tier.astype(np.int8), xy, np.zeros(netlist.cells, np.int8), np.full((netlist.nets, 2), 8.0))
    journal = Journal(milestones=[Milestone("legalise", 1234.0, 1200.0, 1)])
    with journal.stage("partition"):
        for step in range(30):
            journal.step(step / 30, hpwl=2000 - step, overflow=np.nan if step == 5 else 1 / (step + 1), lost=np.inf)
            journal.snapshot(step, placement.centre(netlist), 0.5 + (0.5 - tier) * step / 29)
    return (
        problem,
        placement,
        journal,
        measure(folder / "case.txt", Settings(seed=7), problem, placement, journal, False),
    )


def test_coverage_is_the_area_in_each_pixel():
    random = np.random.default_rng(0)
    low = random.uniform(-2, 8, (30, 2))
    high = low + random.uniform(0, 4, (30, 2))
    expected = [
        [(np.minimum(high, (x + 1, y + 1)) - np.maximum(low, (x, y))).clip(0).prod(axis=1).sum() for x in range(7)]
        for y in range(5)
    ]
    assert np.allclose(Canvas((0, 0, 7, 5), 7, 5).coverage(low, high), expected)


def test_the_densest_packing_is_full_crowding(tmp_path):
    problem = replace(make_run(tmp_path)[0], outline=(-60, 30, 60, 90))
    packed = np.mgrid[-57:0:6, 33:90:6].reshape(2, -1).T
    assert np.allclose(pictures.crowding(problem, packed), [[1, 1, 0, 0]] * 2)


def test_the_page_shows_the_run_and_needs_nothing_else(tmp_path):
    run = make_run(tmp_path)
    write_report(tmp_path, *run)
    page = Page(tmp_path)
    titles = {"Top die", "Bottom die", "HBT layer", "HBT crowding", "Step 0", "Step 29", "partition: overflow"}
    assert titles | {"legal", "1,234", "--seed", "7", f"{d2d_hpwl(run[0].netlist, run[1]):,.0f}"} <= set(page.texts)
    assert all(link.startswith("data:image/png;") for link in page.links) and "script" not in page.tags
    assert not re.search(r"\b(nan|inf)\b", re.sub('href="[^"]*"', "", page.source))
    # y runs upwards: each picture has ink where its cells are, and none in the other half.
    top, bottom, hbts = ((page.image(index) < 255).any(axis=2) for index in range(3))
    half = len(top) // 2
    assert top[half:].mean() > 0.7 and not top[:half].any()
    assert bottom[:half].mean() > 0.7 and not bottom[half:].any()
    assert hbts[half:, :half].sum() == hbts.sum() > 0


def test_names_stay_text(tmp_path):
    problem, placement, journal, metrics = make_run(tmp_path)
    netlist = replace(problem.netlist, cell_names=[f"macro {NAME}"] * 40, kind=np.full(40, MACRO))
    journal.warn(f"warning {NAME}")
    metrics |= {
        "legal": False,
        "violations": [f"violation {NAME}"],
        "settings": {"top": f"top {NAME}", "sdc": "\udcff"},
    }
    write_report(tmp_path, replace(problem, name=NAME, netlist=netlist), placement, journal, metrics)
    add_evaluation(tmp_path, {"3d": {"endpoint": f"pin {NAME}"}})
    page = Page(tmp_path)
    expected = {NAME, "illegal", *(f"{kind} {NAME}" for kind in ("macro", "warning", "violation", "top", "pin"))}
    assert expected <= set(page.texts)


def test_a_new_evaluation_replaces_the_old_one(tmp_path):
    write_report(tmp_path, *make_run(tmp_path))
    before = Page(tmp_path).texts
    add_evaluation(tmp_path, {"3d": {"wns_ps": -11.5}})
    add_evaluation(tmp_path, {"3d": {"wns_ps": -22.5}, "2d": {"wns_ps": -33.5}})
    after = Page(tmp_path).texts
    assert {"-22.5", "-33.5", *before} <= set(after) and "-11.5" not in after


def test_the_page_of_an_earlier_release_gains_a_verdict_from_an_evaluation(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "data/result_v1/contest/report.html", tmp_path)
    before = Page(tmp_path).texts
    for slack in (-11.5, 22.5):
        add_evaluation(tmp_path, {"3d": {"worst_slack_ps": slack, "overflow": 3}})
    page = Page(tmp_path)
    assert page.cards == {"Routes overflow by 3": "doubtful", "Clock met by 22.5 ps, so far": "good"}
    assert ".card{" in page.source
    assert {text for text in before if "{" not in text} <= set(page.texts)


def test_a_weighted_length_is_called_so(tmp_path):
    problem, placement, *rest = make_run(tmp_path)
    steered = replace(placement, net_pressure=np.ones((problem.netlist.nets, 2)))
    for shown, title in ((placement, "partition: HPWL"), (steered, "partition: weighted HPWL")):
        write_report(tmp_path, problem, shown, *rest)
        assert [text for text in Page(tmp_path).texts if re.fullmatch("partition: .*HPWL", text)] == [title]


def test_the_histograms_axis_says_its_scale_and_fits_its_bars():
    chart = charts.histogram([-20, -10, 0, 10, 20], [1, 4, 0, 16], {})
    bars = re.findall(r'<rect x="[^"]*" y="([^"]*)" width="[^"]*" height="([^"]*)" class="([^"]*)"', chart)
    assert [float(height) / float(bars[0][1]) for _, height, _ in bars] == pytest.approx([1, 2, 4])
    assert [style for *_, style in bars] == ["bar failing", "bar failing", "bar"]
    ticks = {count: float(y) - 4 for y, count in re.findall(r'y="(\d+)" text-anchor="end">(\d+)<', chart)}
    assert [ticks[count] for count in ("1", "4", "16")] == pytest.approx([float(y) for y, *_ in bars], abs=0.5)
    assert "square-root scale" in chart


@pytest.mark.parametrize("case", [{"cells": 0, "bridges": 0}, {"nets": False}, {"cells": 10_000}], ids=str)
def test_any_design_gives_a_small_page(tmp_path, case):
    write_report(tmp_path, *make_run(tmp_path, **case))
    assert 5_000 < (tmp_path / "report.html").stat().st_size < 600_000
