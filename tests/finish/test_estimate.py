"""`finish --estimate`, and the refusal of a design that cannot be routed."""

import re
import shutil
from types import SimpleNamespace

import pytest
from finished_stack import digests, metrics_of
from tangles import clocked_tangle, with_few_tracks

from or3d import cli
from or3d.errors import InputError
from or3d.finish.inputs.request import Request
from or3d.finish.routing import room
from or3d.model.stage.journal import Journal
from or3d.run import finishing, job


def finish(demo, placed, folder, **options):
    events = []
    request = Request(demo.folder / "demo.rules", **options)
    metrics = finishing.finish(placed, folder, {}, request, Journal(events.append))
    return metrics, [event.stage for event in events if event.kind == "start"]


@pytest.fixture(scope="module")
def estimated(tutorial):
    folder = tutorial.folder / "estimate"
    return SimpleNamespace(placed=tutorial.folder / "placed", folder=folder, metrics=metrics_of(folder))


@pytest.mark.parametrize("design", ["3d", "one_die"])
def test_it_is_within_four_percent_of_the_finished_chip(estimated, tutorial, design):
    guess, true = estimated.metrics["finish"][design], metrics_of(tutorial.folder / "finished")["finish"][design]
    for name in ("period_ps", "power_mw", "ir_drop_mv"):
        assert guess[name] == pytest.approx(true[name], rel=0.04 if name != "ir_drop_mv" else 0.1), name
    assert guess["silicon_um2"] == true["silicon_um2"] and guess["overflow"] == 0
    assert not any(stage.startswith("detailed route") for stage in estimated.metrics["stage_seconds"])


def test_it_does_not_look_signed_off(estimated, tutorial, capsys):
    metrics, folder = estimated.metrics, estimated.folder
    assert metrics["finish"]["estimate"] is True and metrics["legal"] is False and metrics["finish"]["faults"] == []
    assert metrics_of(tutorial.folder / "finished")["finish"]["estimate"] is False
    assert "violations" not in metrics["finish"]["3d"]
    assert not [name for name in metrics["files"] if re.search(r"spef|gds|joined|lvs|drc", name)]
    page = (folder / "report.html").read_text()
    assert "not signed off" in page and 'class="card good"' not in page
    assert "not signed off" in finishing.summary(metrics)
    for words in (["check", folder], ["evaluate", folder], ["finish", folder, "-o", folder.with_name("other")]):
        assert cli.main(list(map(str, words))) == 2
        assert re.search("is an estimate|is estimated", capsys.readouterr().err)


def test_a_full_run_goes_on_from_it_and_no_estimate_replaces_that(estimated, demo, tutorial, tmp_path):
    folder = shutil.copytree(tutorial.folder / "finished", tmp_path / "out")
    metrics, guess = metrics_of(folder), estimated.metrics["finish"]["3d"]
    assert metrics["legal"] and tutorial.output.count("going on from an earlier run") == 3
    assert {path.name for path in folder.iterdir()} == set(metrics["files"])
    assert all(metrics["finish"]["3d"][name] == guess[name] for name in ("cell_area_um2", "hbts", "supply_hbts"))
    before = digests(folder)
    with pytest.raises(InputError, match="an estimate would replace the routed result"):
        finish(demo, estimated.placed, folder, estimate=True)
    assert digests(folder) == before


def starved(demo, tmp_path, name, **values):
    """On a platform that holds most tracks back."""
    design, sdc = clocked_tangle(tmp_path)
    settings = with_few_tracks(demo, tmp_path, 0.8, lib=[demo.lib], sdc=sdc, no_timing_driven=True, **values)
    job.run(design, tmp_path / name, settings, Journal())
    return tmp_path / name


def test_a_design_that_cannot_route_is_told_the_area_that_would_do(demo, tmp_path):
    with pytest.raises(InputError, match="cannot be routed") as refusal:
        finish(demo, starved(demo, tmp_path, "tight", utilization=0.7), tmp_path / "out")
    assert not (tmp_path / "out/metrics.json").exists()
    area, density = re.search(r"--die-area (.*) --density (.*)$", str(refusal.value)).groups()
    roomy = starved(demo, tmp_path, "roomy", die_area=area, density=density)
    metrics, _ = finish(demo, roomy, tmp_path / "out", estimate=True)
    assert metrics["finish"]["faults"] == []


def test_only_an_overflow_that_the_detailed_router_cannot_mend_is_a_fault():
    space = room.RoutingRoom(100, 50, 2, 0.72, 1.44)
    assert space.overflow_fault("top", 150, 1000) is None and space.overflow_fault("top", 900, 100_000) is None
    assert str(space.overflow_fault("top", 1100, 100_000)).endswith("--die-area 0 0 120 60 --density 0.5")
    assert space._replace(refuses=False).overflow_fault("top", 50_000, 100_000) is None
    assert space.silicon_um2 == 10_000


def test_a_control_that_cannot_route_is_left_out_and_a_stack_is_refused():
    def step_that_fails_for(name):
        return lambda each: room.RoutingRoom(9, 9, 1, 0.5, 2.0).require_cut(2.0 * (each.name == name), room.HOPELESS)

    jobs, journal = [SimpleNamespace(name=name) for name in ("3d", "one_die", "2d")], Journal()
    assert list(finishing._each_routable(jobs, step_that_fails_for("one_die"), journal)) == ["3d", "2d"]
    assert [each.name for each in jobs] == ["3d", "2d"]
    (warning,) = journal.warnings
    assert "comparison with one die is left out" in warning and "--die-area" not in warning
    with pytest.raises(InputError, match=r"cannot be routed.*--die-area"):
        finishing._each_routable(jobs, step_that_fails_for("3d"), journal)
