"""What finish_3d makes of ORFS's variables, and the margins in each entry point. test_orfs.py has a real ORFS."""

import json
import os
import re
import subprocess
import sys

import pytest
from report_pages import Page, plain

import or3d
from or3d import cli
from or3d.finish.inputs.request import Margins
from or3d.run import finishing, tcl_bridge
from or3d.runtime import paths
from or3d.runtime.tcl import quote

#: As ORFS has them: a platform's values, and then its own defaults.
DEFAULTS = {"PDN_TCL": "platform/grid.tcl", "MATCH_CELL_FOOTPRINT": "1", "MAX_ROUTING_LAYER": "M7"}
DEFAULTS |= {"TNS_END_PERCENT": "100", "ROUTING_LAYER_ADJUSTMENT": "0.5", "ENABLE_DPO": "1", "RTLMP_MAX_LEVEL": "2"}


@pytest.fixture
def in_orfs(launcher, demo, tmp_path):
    """Runs Tcl with ORFS's variables set, and gives what it prints. The library's unit of time is 1 ns."""
    (tmp_path / "ns.lib").write_text(demo.lib.read_text().replace('"1ps"', '"1ns"'))
    (tmp_path / "variables.mk").write_text("".join(f"export {name} ?= {value}\n" for name, value in DEFAULTS.items()))
    (tmp_path / "util.tcl").write_text("proc source_env_var_if_exists { name } {}\n")
    (tmp_path / "read_liberty.tcl").write_text("read_liberty ns.lib\n")
    names = re.findall(r"(?m)^(FINISH_3D_\w+) \?=", paths.bundled("flow_scripts", "Makefile").read_text())
    common = dict.fromkeys([*names, "D2D_THREADS"], "") | DEFAULTS
    common |= {"SCRIPTS_DIR": str(tmp_path), "RESULTS_DIR": str(tmp_path), "OR3D_PYTHON": sys.executable}

    def run(script, **variables):
        (tmp_path / "run.tcl").write_text(script)
        environment = os.environ | common | variables
        done = subprocess.run([launcher, "-exit", "run.tcl"], cwd=tmp_path, env=environment, capture_output=True)
        return done.stdout.decode()

    return run


def source(*parts):
    return f"source {quote(paths.bundled(*parts))}\n"


def test_only_what_is_off_its_default_is_said_to_be_not_obeyed(in_orfs):
    script = f"""
        {source("flow_scripts", "not_obeyed.tcl")}
        or3d::orfs::note_not_obeyed finish_3d
        set env(D2D_KEEP_OUTLINE) 1
        or3d::orfs::note_not_obeyed place_3d
        set env(ENABLE_DPO) 1
        or3d::orfs::note_not_obeyed partition_3d
        puts [join $or3d::not_obeyed \\n]
    """
    silent = {"ROUTING_LAYER_ADJUSTMENT": "0.50 ", "SKIP_PIN_SWAP": "0", "CTS_BUF_LIST": "", "CTS_SNAPSHOTS": "1"}
    changed = {"TNS_END_PERCENT": "5", "CTS_ARGS": "-a  {[b", "ENABLE_DPO": "0", "RTLMP_MAX_LEVEL": "1"}
    said = in_orfs(script, MAKEFLAGS="-- TNS_END_PERCENT=5", **silent, **changed)
    assert re.findall("(.*) does not obey these variables of ORFS's: (.*)", said) == [
        ("finish_3d", "CTS_ARGS=-a {[b, ENABLE_DPO=0, MATCH_CELL_FOOTPRINT=1, RTLMP_MAX_LEVEL=1, TNS_END_PERCENT=5"),
        ("place_3d", "ENABLE_DPO=0"),
    ]


def test_the_margins_of_orfs_become_picoseconds(in_orfs):
    """The second is then too large, so `d2d_finish` must have been given it."""
    step = f"catch {{ {source('flow_scripts', 'finish.tcl')} }}\n"
    script = f"{step}set env(FINISH_3D_HOLD_MARGIN) nan\n{step}"
    said = in_orfs(script, FINISH_3D_SETUP_MARGIN="-0.125 ", FINISH_3D_HOLD_MARGIN="2000")
    assert "d2d_finish -setup_margin -125 -hold_margin 2e+06" in said
    assert "--hold-margin 2e+06: give a number from -1000000 up to 1000000" in said
    assert "HOLD_SLACK_MARGIN, is nan: give a time" in said


def test_the_corners_of_orfs_reach_finishing_and_evaluating(in_orfs):
    """The share is too large, so each command must have been given it."""
    script = "".join(f"catch {{ {source('flow_scripts', name)} }}\n" for name in ("finish.tcl", "evaluate.tcl"))
    own = {"CORNERS": "a=a.lib b", "MIXED_CORNERS": "a/b b/a", "DIE_MISMATCH": "7"}
    variables = {f"{step}_3D_{name}": value for step in ("FINISH", "EVALUATE") for name, value in own.items()}
    said = in_orfs(script, B_LIB_FILES="b.lib c.lib", EVALUATE_3D_SDC="", **variables)
    for command in ("d2d_finish", "d2d_evaluate"):
        assert f"{command} -corner a=a.lib -corner b=b.lib,c.lib -mixed_corner {{a/b b/a}} -die_mismatch 7" in said
    assert said.count("--die-mismatch 7: give a number") >= 2


def test_the_least_area_and_an_estimate_through_the_steps_and_their_tcl_commands(in_orfs, demo, tmp_path):
    (tmp_path / "load.tcl").write_text(f"""proc load_design {{ args }} {{
        read_lef {quote(demo.lef)}; read_liberty {quote(demo.lib)}; read_verilog {quote(demo.netlist)}; link_design pwm
        initialize_floorplan -utilization 20 -core_space 1 -site asap7sc7p5t
        make_tracks; place_pins -hor_layers M4 -ver_layers M5
        read_sdc {quote(demo.folder / "pwm.sdc")}
    }}""")
    script = source("flow_scripts", "d2d.tcl") + source("flow_scripts", "finish.tcl")
    script += 'puts "metrics: [or3d::ask metrics folder=6_finish_3d]"\n'
    placing = {"D2D_UTILIZATION": "auto", "D2D_DENSITY": "0.7", "D2D_EFFORT": "fast", "D2D_NO_HANDOFF": "1"}
    finishing = {"FINISH_3D_ESTIMATE": "1", "FINISH_3D_RCX_RULES": str(demo.folder / "demo.rules")}
    said = in_orfs(script, OR3D_JOB="place", D2D_INPUT="3_place.odb", D2D_THREADS="1", **placing, **finishing)
    assert re.search("d2d_place .*-utilization auto", said) and re.search("d2d_finish .*-estimate", said)
    assert "is not signed off" in said, said
    placed, estimate = (
        json.loads((tmp_path / step / "metrics.json").read_text()) for step in ("3_place_3d", "6_finish_3d")
    )
    assert placed["settings"]["utilization"] == "auto" and max(placed["utilization"].values()) > 0.5
    assert estimate["finish"]["estimate"] and not estimate["legal"]
    figures = re.search("metrics: (.*)", said)[1].split()
    assert "period_ps" not in figures
    assert float(figures[figures.index("estimated_period_ps") + 1]) == estimate["finish"]["3d"]["period_ps"]

    page = Page(tmp_path / "6_finish_3d")
    assert page.badge == ("estimate, not signed off", "doubtful") and "good" not in page.cards.values()
    assert "Sign-off" not in page.texts and "before any repair" not in plain(page.source)


def by_command(setup, hold):
    words = ["finish", "in", "-o", "out", "--setup-margin", setup, "--hold-margin", hold]
    cli.commands.main(words, standalone_mode=False)


def by_python(setup, hold):
    or3d.d2d_finish("in", "out", setup_margin=float(setup), hold_margin=float(hold))


def by_tcl(setup, hold):
    tcl_bridge.answer(
        "finish", [("folder", "out"), ("input_dir", "in"), ("setup_margin", setup), ("hold_margin", hold)]
    )


@pytest.mark.parametrize("finish", [by_command, by_python, by_tcl])
def test_each_entry_point_passes_margins_on_and_refuses_absurd_ones(finish, monkeypatch):
    def stop(placed, folder, overrides, request, journal):
        raise LookupError(request.margins)

    monkeypatch.setattr(finishing, "finish", stop)
    with pytest.raises(LookupError) as found:
        finish("-20", "7.5")
    assert found.value.args == (Margins(setup=-20, hold=7.5),)
    for absurd in ("nan", "inf", "-1e9", "1e400"):
        with pytest.raises(or3d.InputError, match=r"--setup-margin \S+: give a number"):
            finish(absurd, "0")
        with pytest.raises(or3d.InputError, match=r"--hold-margin \S+: give a number"):
            finish("0", absurd)
