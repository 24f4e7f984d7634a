"""Macros on top, standard cells below."""

from dataclasses import replace

import numpy as np
import pytest
from support.opendb_cases import Def, extra_lef, lef, master, placed, settings_for

from or3d.errors import InputError
from or3d.model.check import violations
from or3d.model.netlist import BOTTOM, MACRO, STANDARD, TOP
from or3d.model.sample import sample_problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.run import prepare
from or3d.settings import Settings

MODE = {"partitioner": "memory-on-logic"}


def names_on(die):
    return {name for name in die.instances.names if name.startswith("u")}


def test_macros_go_on_top_unless_pinned_and_the_cells_keep_their_density(openroad_ready, tmp_path):
    design = Def(rows=24, sites=130).chain(["RAM"] * 3 + ["DEMO_NAND2"] * 200)
    (tmp_path / "pins").write_text("u0 1\nu10 0\n")
    settings = settings_for(extra_lef(tmp_path), pin_tiers=tmp_path / "pins", density=0.45, macro_halo=0.1, **MODE)
    result = placed(design.write(tmp_path), tmp_path / "out", settings)
    assert names_on(result.dies[TOP]) == {"u1", "u2", "u10"}
    assert result.problem.density == 0.45
    assert "its area was grown" in result.said


def test_the_top_die_may_have_no_rows(openroad_ready, tmp_path):
    design = Def(rows=12, sites=60).chain(["WHOLE"] + ["DEMO_INV"] * 20)
    whole = lef(tmp_path / "whole.lef", master("WHOLE", 3.1, 3.1, "BLOCK"))
    settings = settings_for(whole, keep_outline=True, macro_halo=0.5, **MODE)
    result = placed(design.write(tmp_path), tmp_path / "out", settings)
    assert names_on(result.dies[TOP]) == {"u0"}
    assert result.dies[TOP].floorplan.rows == []


def test_a_design_with_no_macro_is_refused(openroad_ready, tmp_path):
    design = Def().chain(["DEMO_INV"] * 20).write(tmp_path)
    with pytest.raises(InputError, match="puts the macros on the top die, but small has none"):
        placed(design, tmp_path / "out", settings_for(**MODE))


def test_a_case_without_a_library_is_split_the_same_way():
    settings, problem = Settings(effort="fast", threads=1, **MODE), sample_problem(0, 100, macros=2, fill=0.25)
    free = replace(problem.netlist, pinned_tier=np.where(problem.netlist.fixed, problem.netlist.pinned_tier, -1))
    problem = prepare.pinned(replace(problem, netlist=free), settings)
    placement, kind = flow.place(problem, settings, Journal()), problem.netlist.kind
    assert violations(problem, placement) == []
    assert (placement.tier[kind == MACRO] == TOP).all()
    assert (placement.tier[kind == STANDARD] == BOTTOM).all()
