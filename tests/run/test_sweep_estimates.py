"""Sweeps that estimate their trials: clocks, one-die controls, ranks, and bonds that break their rules."""

import gzip
import io
import json
import shutil
from contextlib import redirect_stdout
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

import or3d
from or3d import cli
from or3d.errors import InputError
from or3d.run.sweep import ranking
from or3d.run.sweep.bond import bond_faults
from or3d.run.sweep.clocks import write_constraints
from or3d.run.sweep.plan import plan
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child
from or3d.settings import Settings
from or3d.timing.sta.opensta import OpenSta, TimingInputs

#: M8 needs a pitch of 0.08 µm.
FINE, COARSE, CONTROL = "period-260_pitch-0.04_seed-0", "period-260_pitch-0.2_seed-0", "one-die_period-260_seed-0"
AXES = "--periods", "260", "--pitches", "0.04,0.2", "--compare-one-die"


def command(demo, folder, *words, rules=True):
    inputs = "--lef", demo.lef, "--lib", demo.lib, "--sdc", demo.sdc, "--utilization", 0.5, "--effort", "fast"
    inputs += ("--rcx-rules", demo.folder / "demo.rules") if rules else ()
    return cli.main([*map(str, ("sweep", demo.netlist, "-o", folder, *inputs, "--no-handoff", "--jobs", 1, *words))])


def read(path):
    return json.loads(path.read_text())


def inodes(folder):
    return {path.relative_to(folder): path.stat().st_ino for path in folder.glob("trials/**/metrics.json")}


@pytest.fixture(scope="module")
def swept(demo, made_once):
    def make(scratch):
        with redirect_stdout(io.StringIO()) as output:
            assert command(demo, scratch / "out", *AXES, "--rank", "power") == 0
        return SimpleNamespace(folder=scratch / "out", output=output.getvalue())

    return made_once("swept", make)


@pytest.fixture
def copied(swept, tmp_path):
    return shutil.copytree(swept.folder, tmp_path / "copy", symlinks=True)


def test_each_trial_is_estimated_at_its_clock_beside_one_die(swept):
    trials = read(swept.folder / "sweep.json")["trials"]
    assert trials.keys() == {FINE, COARSE, CONTROL}
    for name, entry in trials.items():
        found, own = read(swept.folder / "trials" / name / "estimate/metrics.json")["finish"], entry["estimate"]
        assert found["dies"] == (1 if name == CONTROL else 2) and found["placed"] == str(swept.folder / "trials" / name)
        assert all(own[key] == found["3d"][key] for key in ranking.COMPARED.values())
        # The SDC's own clock has 150 ps.
        assert own["period_ps"] + own["worst_slack_ps"] == pytest.approx(260, abs=0.1) and own["meets_clock"]
    own, control, ratios = trials[COARSE]["estimate"], trials[CONTROL]["estimate"], trials[COARSE]["against_one_die"]
    for figure, key in ranking.COMPARED.items():
        assert ratios[figure] == pytest.approx(own[key] / control[key], abs=1e-4)
    (row,) = (line for line in swept.output.splitlines() if line.startswith(COARSE))
    assert f"{own['period_ps']:.1f} ({ratios['period']:.2f})" in row and row.endswith("best")
    texts = set(ElementTree.parse(swept.folder / "sweep.svg").getroot().itertext())
    assert {"stack, pitch 0.2", "one die", "best by power", "at 260 ps", "bad bond, fault or overflow"} <= texts


def test_a_bond_that_breaks_its_rules_is_never_the_best_unless_it_is_meant(swept, tmp_path):
    record = read(swept.folder / "sweep.json")
    assert record["best"] == COARSE == (swept.folder / "best").resolve().name
    assert "rules of M8" in record["trials"][FINE]["excluded"] and f"{FINE} cannot be the best" in swept.output
    (platform := tmp_path / "fine.toml").write_text(
        'format_version = 1\nextends = "asap7"\n[bond]\nfinest = [0.02, 0.02]\n'
    )
    assert bond_faults(swept.folder / "trials" / FINE, Settings(platform=str(platform))) == []


def test_another_rank_runs_nothing_again_and_other_rules_are_refused(demo, copied, capsys):
    before, record = inodes(copied), read(copied / "sweep.json")
    record["trials"]["period-260_pitch-9_seed-0"] = {"period": 260, "pitch": 9, "legal": False, "message": "no room"}
    (copied / "sweep.json").write_text(json.dumps(record))
    assert command(demo, copied, *AXES, "--pitches", "0.04,0.2,9", "--rank", "period") == 0
    assert "4 of 4 trials are already done" in capsys.readouterr().out
    assert inodes(copied) == before and read(copied / "sweep.json")["rank"] == "period"
    assert command(demo, copied, *AXES, "--hold-margin", 5) == 2
    assert "holds estimates with another --hold-margin" in capsys.readouterr().err


def estimate_in_python(placed, out, rules):
    lines = []
    result = or3d.d2d_finish(placed, out, Settings(threads=1), rcx_rules=rules, estimate=True, log=lines.append)
    return result.metrics, len(result.top.getInsts()), lines


def test_finishing_in_python_goes_on_from_a_copy_of_the_estimate(demo, swept, tmp_path):
    out = shutil.copytree(swept.folder / "best/estimate", tmp_path / "out")
    with Child("finishing") as child:
        metrics, on_top, lines = child.call(estimate_in_python, swept.folder / "best", out, demo.folder / "demo.rules")
    assert any("going on from an earlier run" in line for line in lines)
    assert metrics["finish"]["estimate"] and not metrics["legal"] and on_top >= metrics["instances"]["top"] > 0
    estimated = read(swept.folder / "sweep.json")["trials"][COARSE]["estimate"]
    assert metrics["finish"]["3d"]["worst_slack_ps"] == estimated["worst_slack_ps"]


def as_version_1(folder, names):
    """The record that the last release writes for these trials, which get the names that it gives them."""
    record, trials = read(folder / "sweep.json"), {}
    for name, entry in record["trials"].items():
        shutil.rmtree(folder / "trials" / name / "estimate")
        if name in names:
            (folder / "trials" / name).rename(folder / "trials" / (old := name.removeprefix("period-260_")))
            trials[old] = {key: entry[key] for key in ("pitch", "seed", "legal", "hpwl", "hbts", "score")}
    trials["pitch-0.04_seed-0"] |= {"hpwl": 1.0, "score": 1.0}
    old = {"format_version": 1, "design": "pwm.v", "inputs": record["inputs"], "best": "pitch-0.04_seed-0"}
    (folder / "sweep.json").write_text(json.dumps(old | {"trials": trials}))


def test_a_folder_of_version_1_loses_its_broken_best_and_gains_estimates(demo, copied):
    as_version_1(copied, (FINE, COARSE))
    before = inodes(copied)
    assert command(demo, copied, "--pitches", "0.04,0.2", rules=False) == 0
    assert (copied / "best").resolve().name == "pitch-0.2_seed-0" and inodes(copied) == before
    assert command(demo, copied, "--pitches", "0.2", "--estimate") == 0
    record = read(copied / "sweep.json")
    assert (record["format_version"], record["rank"]) == (2, "period") and inodes(copied).items() > before.items()
    assert record["trials"][record["best"]]["estimate"]["clock_ps"] == 150


def test_if_every_bond_breaks_its_rules_there_is_no_best_and_the_trials_stay(demo, copied, capsys):
    as_version_1(copied, (FINE,))
    assert command(demo, copied, "--pitches", "0.04", rules=False) == 2
    error = capsys.readouterr().err
    assert "rules of M8" in error and "bond.finest" in error
    assert read(copied / "sweep.json")["best"] is None and not (copied / "best").is_symlink()
    assert (copied / "trials/pitch-0.04_seed-0/top.odb").is_file()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--rank power", "OpenRCX's rules (--rcx-rules)"),
        ("--periods 0.26 --rcx-rules {}/demo.rules", "For 0.26 ns, give 260"),
        ("--periods 260,0", "--periods 0: give a number above 0"),
        ("--estimate --rcx-rules {}/demo.lib", "not a whole file of OpenRCX's rules"),
        ("--tie-high DEMO_INV --rcx-rules {}/demo.rules", "--tie-high DEMO_INV"),
        ("--compare-one-die --one-die", "on one die already"),
    ],
)
def test_bad_input_is_refused_before_any_trial(demo, tmp_path, capsys, words, message):
    assert command(demo, tmp_path / "out", *(word.format(demo.folder) for word in words.split()), rules=False) == 2
    said = capsys.readouterr()
    assert message in said.err and "[sweep]" not in said.out and not (tmp_path / "out").exists()


def test_one_control_serves_every_bond():
    axes = {"period": (200, 300), "hbt_cost": (0.1, 1), "pitch": (1, 2), "density": (), "seed": (0, 1)}
    controls = [name for name, values in plan(Settings(), axes, True).items() if values.get("one_die")]
    assert controls == [f"one-die_period-{period}_seed-{seed}" for period in (200, 300) for seed in (0, 1)]


def entry(period, power, hpwl, **more):
    figures = {"period_ps": period, "power_mw": power, "silicon_um2": 1.0, "clock_ps": 200}
    figures |= {"meets_clock": period <= 200, "overflow": 0, "faults": []}
    return {"seed": 0, "legal": True, "hpwl": hpwl, "score": hpwl, "hbts": 1, "estimate": figures | more}


ENTRIES = {
    "fast": entry(150, 5, 9),
    "frugal": entry(190, 4, 8),
    "late": entry(210, 3, 7),
    "crowded": entry(140, 2, 6, overflow=3),
    "faulty": entry(130, 1, 5, faults=["the top die cannot be routed"]),
    "refused": entry(0, 0, 4) | {"estimate": {"message": "it cannot be routed"}},
    "control": entry(100, 0.5, 3) | {"one_die": True},
    "broken": entry(100, 0.5, 2) | {"bond_faults": ["too fine"]},
}


@pytest.mark.parametrize(
    ("rank", "order"),
    [
        ("period", "fast frugal late crowded"),
        ("power", "frugal fast late crowded"),
        ("hpwl", "late frugal fast crowded"),
    ],
)
def test_the_order_of_the_trials(rank, order):
    record, found = {"rank": rank, "by_estimate": True, "trials": json.loads(json.dumps(ENTRIES))}, []
    while ranking.judge(record) or record["best"]:
        found.append(record["best"])
        del record["trials"][record["best"]]
    assert found == order.split()
    assert all(each["excluded"] for each in record["trials"].values())


#: In ns, though the library is in ps. The clocks come from a file beside it.
MAIN_SDC = """\
set_cmd_units -time ns
set period 0.4
source [file join [file dirname [info script]] clocks.tcl]
set_input_delay [expr { $period / 10 }] -clock clk [get_ports {duty[0]}]
set_power_activity -global -activity 0.2
set_load 1 [get_ports absent]
"""
CLOCKS_TCL = """\
create_clock -per $period -waveform {0.1 0.2} [get_ports clk]
create_clock -name {slow $one} -period [expr { 3 * [get_property [get_clocks clk] period] }]
create_generated_clock -name half -source [get_ports clk] -divide_by 2 [get_pins _238_/Y]
"""


def clocks_and_power(demo, sdc, is_plain):
    design = engine.new_design()
    tcl.run(design, "read_lef", demo.lef)
    tcl.run(design, "read_verilog", demo.netlist)
    tcl.run(design, "link_design", "pwm")
    if is_plain:
        tcl.run(design, "read_liberty", demo.lib)
        tcl.run(design, "read_sdc", sdc)
        assert tcl.script(design, "namespace origin create_clock") == "::sta::create_clock"
    sta = None if is_plain else OpenSta(design, TimingInputs([demo.lib], sdc))
    times = "lmap time [list [$clock period] {*}[$clock waveform]] { expr { round($time * 1e12) } }"
    found = tcl.script(design, f"sta::update_generated_clks; join [lmap clock [all_clocks] {{ {times} }}] ,")
    return found, sta and (sta.activities.everywhere.density, sta.warnings)


@pytest.mark.parametrize("is_plain", [True, False])
def test_the_clocks_of_any_sdc_are_scaled_in_proportion(demo, tmp_path, is_plain):
    (own := tmp_path / "é [x] $y").mkdir()
    (own / "main.sdc.gz").write_bytes(gzip.compress(MAIN_SDC.encode()))
    (own / "clocks.tcl").write_text(CLOCKS_TCL)
    derived = write_constraints(tmp_path, own / "main.sdc.gz", {"clk": 400, "slow $one": 1200, "half": 800}, 200)
    with Child("reading the constraints") as child:
        found, more = child.call(clocks_and_power, demo, derived, is_plain)
    assert found == "200 50 100,600 0 300,400 50 250"
    if not is_plain:
        density, warnings = more
        assert density == pytest.approx(0.2 / 200e-12) and "line 6, port 'absent'" in " ".join(warnings)


def test_a_file_of_the_users_is_not_replaced_by_constraints(demo, tmp_path):
    (tmp_path / "clocks").mkdir()
    (own := tmp_path / "clocks/period-200.sdc").write_text("# mine")
    with pytest.raises(InputError, match="not from a sweep"):
        write_constraints(tmp_path, demo.sdc, {"clk": 150}, 200)
    assert own.read_text() == "# mine"
