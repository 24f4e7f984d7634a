"""A design whose wires are too dense for its tracks, judged by the global router."""

from dataclasses import replace

import numpy as np
import pytest
from opendb_cases import Def, extra_lef, settings_for

from or3d.model.sample import sample_problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.tracks import spreading
from or3d.placer.tracks.picture import picture
from or3d.run import job
from or3d.settings import Settings

CELLS = 1500


def tangle():
    """Gates wired at random, in a core that they fill to a ninth."""
    design, random = Def(rows=95, sites=470), np.random.default_rng(0)
    for k in range(CELLS):
        design.components.append(f"g{k} DEMO_NAND2")
        design.connect(f"n{k}", f"g{k} Y")
        for pin in "AB":
            design.connect(f"n{(k + random.integers(1, CELLS)) % CELLS}", f"g{k} {pin}")
    return design


def test_cells_are_spread_where_a_die_would_overflow(demo, tmp_path):
    platform, design = tmp_path / "few_tracks.toml", tangle().write(tmp_path)
    platform.write_text('format_version = 1\nextends = "asap7"\n[routing]\nadjustment = 0.65\n')

    def overflow(name, **values):
        settings = Settings(lef=[demo.lef], platform=str(platform), density=0.95, effort="fast", threads=1, **values)
        assert job.run(design, tmp_path / name, settings, Journal())["legal"]
        return job.evaluate(tmp_path / name, {}, Journal())["3d"]["overflow"]

    assert overflow("tight", skip=("congestion",)) > 100
    assert overflow("spread") == 0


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
