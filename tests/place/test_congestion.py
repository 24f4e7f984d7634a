"""A design whose wires are too dense for its tracks, judged by the global router."""

import numpy as np
from opendb_cases import Def

from or3d.run import job
from or3d.settings import Settings
from or3d.stage.journal import Journal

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
