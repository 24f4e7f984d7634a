"""The warning for a stack in name only."""

from dataclasses import replace

import numpy as np
import pytest
from support.opendb_cases import Def, settings_for

from or3d.model.netlist import BOTTOM
from or3d.model.sample import sample_problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.partition.diagnosis import in_name_only
from or3d.run import job


def in_microns(fill=0.6, **bond):
    problem = sample_problem(0, 400, fill=fill)
    return replace(problem, units_per_micron=1, bond=replace(problem.bond, **bond))


@pytest.mark.parametrize(
    ("problem", "advice"),
    [
        (in_microns(max_hbts=3), "--max-hbts allows only 3 HBTs"),
        (in_microns(spacing=60), "give a finer one"),
        (in_microns(cost=500.0), "--hbt-cost"),
        (in_microns(fill=0.3), "One die has room for all the cells"),
    ],
)
def test_an_empty_die_is_explained(problem, advice):
    warning = in_name_only(problem, flow.start(problem))
    assert "the top die has 0% of the instances' area" in warning and advice in warning


def test_full_dies_are_a_stack_only_if_nets_join_them():
    problem = in_microns()
    netlist, placement = problem.netlist, flow.start(problem)
    placement = replace(placement, tier=np.where(netlist.fixed, BOTTOM, np.arange(netlist.cells) % 2))
    assert in_name_only(problem, placement) is None
    apart = replace(netlist, pin_cell=netlist.pin_cell % 400 // 2 * 2 + netlist.pin_net % 2)
    assert "0 of its 404 nets cross" in in_name_only(replace(problem, netlist=apart), placement)


def test_a_run_warns_when_every_cell_is_pinned_below(openroad_ready, tmp_path):
    (tmp_path / "pins").write_text("".join(f"u{k} 1\n" for k in range(30)))
    settings, journal = settings_for(pin_tiers=tmp_path / "pins", no_handoff=True), Journal()
    job.run(Def().chain(["DEMO_INV"] * 30).write(tmp_path), tmp_path / "out", settings, journal)
    assert any("in name only" in warning and "pinned" in warning for warning in journal.warnings)
