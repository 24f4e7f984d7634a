"""A design whose wires are too dense for its tracks, judged by the global router."""

from dataclasses import replace

import numpy as np
import pytest
from opendb_cases import Def, extra_lef, settings_for
from tangles import tangle, with_few_tracks

from or3d.errors import InputError
from or3d.formats.results import store
from or3d.model.netlist import TIER_NAMES
from or3d.model.sample import sample_problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.tracks import spreading
from or3d.placer.tracks.picture import ROUTABLE, picture
from or3d.run import job, prepare
from or3d.run.fitting import Fitting, fitted
from or3d.run.least_area import find_least_area
from or3d.settings import Settings


def test_cells_are_spread_where_a_die_would_overflow(demo, tmp_path):
    design = tangle().write(tmp_path)

    def overflow(name, **values):
        assert job.run(design, tmp_path / name, with_few_tracks(demo, tmp_path, density=0.95, **values), Journal())
        return job.evaluate(tmp_path / name, {}, Journal())["3d"]["overflow"]

    assert overflow("tight", skip=("congestion",)) > 100
    assert overflow("spread") == 0


@pytest.mark.parametrize("one_die", [False, True])
def test_the_picture_has_the_global_routers_tracks_and_wires(demo, tmp_path, one_die):
    design, settings = tangle().write(tmp_path), with_few_tracks(demo, tmp_path, 0.4, one_die=one_die)
    with store.locked(tmp_path / "out"), prepare.opened(design, settings, Journal()) as source:
        problem = fitted(source, settings, Journal())
        placement = flow.place(problem, settings, Journal())
        job.save(design, source, problem, placement, tmp_path / "out", settings, Journal())
    routed, found = job.evaluate(tmp_path / "out", {}, Journal())["3d"], picture(problem, placement)
    assert found.need < ROUTABLE and routed["overflow"] == 0
    assert 100 * found.mean == pytest.approx([routed[side]["usage_percent"] for side in TIER_NAMES], rel=0.1, abs=2)


@pytest.mark.parametrize("one_die", [False, True])
def test_the_least_area_routes_and_two_thirds_of_it_do_not(demo, tmp_path, one_die):
    design = tangle().write(tmp_path)

    def placed(name, **values):
        settings = with_few_tracks(demo, tmp_path, one_die=one_die, **values)
        metrics = job.run(design, tmp_path / name, settings, Journal())
        return metrics, job.evaluate(tmp_path / name, {}, Journal())["3d"]["overflow"]

    least, overflow = placed("least", utilization="auto")
    assert overflow == 0 and least["warnings"] == []
    assert least["utilization"]["bottom"] < 0.6  # the wires decide, not the cells
    smaller, overflow = placed(
        "smaller", die_area=np.array(least["outline"]) * (2 / 3) ** 0.5, density=least["density"]
    )
    assert overflow > 0
    assert any("may not route" in warning and "--utilization auto" in warning for warning in smaller["warnings"])


@pytest.mark.parametrize("density", [None, 0.4])
def test_where_wires_are_few_the_cells_decide_the_least_area(demo, density):
    settings, most = Settings(lef=[demo.lef], utilization="auto", density=density, effort="fast"), density or 0.7
    with prepare.opened(demo.large_netlist, settings, Journal()) as source:
        find_least_area(Fitting(source, settings), Journal(), None, None)
        assert 0.95 * most < source.fill <= most


def test_the_least_area_holds_the_macros(demo, tmp_path):
    settings = Settings(lef=[demo.lef], utilization="auto", effort="fast", no_handoff=True)
    metrics = job.run(demo.folder / "scratchpad.v", tmp_path, settings, Journal())
    assert metrics["legal"] and metrics["macros"] == 1 and not any("grown" in each for each in metrics["warnings"])


@pytest.mark.parametrize("other", [{"die_area": (0, 0, 9, 9)}, {"keep_outline": True}])
def test_the_least_area_is_refused_beside_a_given_outline(other):
    with pytest.raises(InputError, match=r"--utilization auto and --.* each set the outline"):
        Settings(utilization="Auto", **other)


def test_the_grid_and_macros_take_tracks(openroad, tmp_path):
    (tmp_path / "bare.toml").write_text('format_version = 3\nextends = "asap7"\n[power]\nrails = []\nstripes = []\n')
    design = Def(rows=60, sites=300).chain(["RAM", "DEMO_INV"]).write(tmp_path)
    powered, bare = (
        openroad.fold(design, settings_for(extra_lef(tmp_path), platform=platform)).problem.dies[0]
        for platform in ("asap7", str(tmp_path / "bare.toml"))
    )
    assert (0.7 * np.array(bare.tracks) < powered.tracks).all() and (np.array(powered.tracks) < bare.tracks).all()
    # The RAM has metal up to M4: M2 and M4 run along x, M3 along y, and a quarter of each is held back.
    assert np.subtract(bare.tracks, bare.tracks_over[0]) == pytest.approx([0.75 / 45 + 0.75 / 54, 0.75 / 36], rel=0.2)


def test_wires_that_cannot_cross_a_macro_crowd_the_cells_beside_it():
    problem = sample_problem(0, 1000, macros=1, fill=0.4)
    problem.netlist.size[:, 1000] = 150
    placement = flow.place(problem, Settings(effort="fast", threads=1), Journal())
    tier, centre = placement.tier[1000], placement.centre(problem.netlist)

    def use(over):
        dies = tuple(replace(die, tracks=(1.0, 1.0), tracks_over={1000: over}) for die in problem.dies)
        return spreading.use_at_cells(problem, placement, picture(replace(problem, dies=dies), placement))

    more = use((0.0, 0.0)) - use((1.0, 1.0))
    beside = (placement.tier == tier) & (np.abs(centre - centre[1000]).max(axis=1) < 75 + 100)
    assert more[beside].max() > 0
    assert not more[~beside].any()
