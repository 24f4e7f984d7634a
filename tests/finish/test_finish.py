"""Finishing: its steps, the clock, the repairs, the supplies, and what it refuses."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import seeded_faults as seeded
from finished_stack import SDC, digests, metrics_of
from in_children import by_openroad
from plain_timing import plain_timing
from stacks import top_library

from or3d import cli
from or3d.design.opendb import files
from or3d.finish import steps
from or3d.finish.routing import routers
from or3d.run import job
from or3d.runtime import engine, paths
from or3d.runtime.child import Child
from or3d.runtime.tcl import quote
from or3d.signoff.ir_drop.budget import ir_drop

#: Of the demo library: its supply, and the delay in ps of its smallest buffer with no load.
VOLTS, BUFFER_DELAY = 0.7, 12.5


@pytest.fixture(scope="module")
def plain(done, demo):
    return plain_timing(done.folder, "odd-design", demo.lib, done.placed.with_name("odd.sdc"))


def test_the_stack_is_clean_and_the_folder_has_its_files(done):
    figures = done.metrics["finish"]["3d"]
    assert [figures[name] for name in ("violations", "open_nets", "power_faults", "overflow")] == [0, 0, 0, 0]
    assert job.check(done.folder).violations == []
    names = {path.name for path in done.folder.iterdir()}
    assert names == set(done.metrics["files"])
    assert names >= {f"{side}{end}" for side in done.dies for end in (".odb", ".def", ".v", ".spef", "_drc.rpt")}
    assert names >= {"hbt.lef", "report.html", "stack.3dbx", "stack.v"}
    assert digests(done.placed) == done.before


def test_a_stopped_run_goes_on_from_its_last_finished_step(done):
    first, second = done.stages
    assert [name for name in second if name in first] == ["read", first[-1]]
    timed = done.metrics["stage_seconds"]
    assert all(timed[name] > 0 for name in ("synthesis", "power", "detailed route"))  # the earlier runs count too
    assert timed.keys() >= {*first, *second}
    assert "synthesis 2D" not in timed


def test_steps_made_from_other_inputs_are_not_used(tmp_path):
    (sdc := tmp_path / "a.sdc").write_text("one")
    with steps.Steps(tmp_path, [sdc], []).making("step"):
        pass
    assert steps.Steps(tmp_path, [sdc], []).has("step")
    sdc.write_text("two")
    assert not steps.Steps(tmp_path, [sdc], []).has("step")


def test_each_clock_has_one_balanced_tree(done, plain):
    """Most of the fast clock's registers are behind a gate, which is slower than a buffer."""
    registers = {
        "slow": [name for name in plain.rises if name == "1st" or "_DFF_" in name],
        "fast": ["head", "tail", *(f"shift{k}" for k in range(8))],
    }
    for clock, names in registers.items():
        times = [plain.rises[name] for name in names]
        assert done.metrics["finish"]["clocks"]["3d"][clock] == pytest.approx([min(times), max(times)], abs=0.05)
        assert max(times) - min(times) < BUFFER_DELAY
    assert all(use == "CLOCK" for name, use in zip(*done.circuit.nets[:2], strict=True) if name in ("gated", "fast"))


def test_hold_is_repaired_and_idle_buffers_go_unless_they_must_stay(done):
    names = done.circuit.instances.names
    assert done.metrics["finish"]["3d"]["hold_slack_ps"] >= 0
    assert any(name.startswith("hold") for name in names)
    assert "idle0" not in names
    assert "held" in names


def test_no_signal_is_left_on_a_supply(done):
    for die in done.dies.values():
        is_signal = np.array([term.is_signal for master in die.masters for term in master.terms])[die.pin_terms()]
        assert not die.nets.is_supply[die.pins.net[is_signal]].any()
    assert sum(name.startswith("tie_") for name in done.circuit.instances.names) == 5


def test_no_dies_grid_is_on_a_constant(done):
    for side in ("top", "bottom"):
        assert "-power VDD -ground VSS" in (done.placed / f"{side}.pdn.tcl").read_text()


def test_supply_hbts_feed_the_top_die(done):
    top, bottom = (
        {(die.nets.names[port.net], port.centre) for port in die.ports if port.is_supply and "hbt" in port.name}
        for die in done.dies.values()
    )
    figures = done.metrics["finish"]["3d"]
    assert top == bottom
    assert {net for net, _ in top} == {"VDD", "VSS"}
    assert len(top) == figures["supply_hbts"]


def test_the_ir_drop_is_that_of_the_power_which_plain_opensta_finds(done, plain):
    """OpenROAD solves one die, and finds about 7% less: it merges nodes that are close, which shortens the rails."""
    figures, databases = done.metrics["finish"]["3d"], {side: done.folder / f"{side}.odb" for side in ("bottom", "top")}
    platform = job.result_platform(done.folder, job.settings_of(done.folder, done.metrics, {}))
    bare = {name.replace("\\", ""): watts for name, watts in plain.watts.items()}
    watts = {name: bare.get(name.replace("\\", ""), 0) for die in done.dies.values() for name in die.instances.names}
    reported = {side: figures[side]["ir_drop_mv"] for side in databases}
    assert reported == pytest.approx(ir_drop(databases, watts, [VOLTS] * 2, platform).millivolts, abs=0.02)
    with Child("solving") as child:
        theirs = child.call(by_openroad, databases["bottom"], watts, VOLTS, platform.routing)
    assert reported["bottom"] == pytest.approx(theirs, rel=0.15)
    # The top die's current comes through half of the supply HBTs, and goes back through the other half.
    milliamperes = 1e3 * sum(watts[name] for name in done.dies["top"].instances.names) / VOLTS
    shared = milliamperes / (figures["supply_hbts"] / 2)
    assert round(shared, 4) <= figures["bond_current_ma"] <= round(milliamperes, 4)
    assert reported["top"] > 2 * shared * platform.bond.resistance


def test_the_report_sets_2d_beside_3d(done):
    page, findings = (done.folder / "report.html").read_text(), done.metrics["finish"]
    assert findings["2d"]["violations"] == findings["2d"]["open_nets"] == 0
    assert findings["2d"]["clock_latency_ps"] > 0
    assert "<th>3D</th><th>2D</th>" in page
    assert re.findall("<h3>Wires, (.*?)</h3>", page) == ["top die", "bottom die", "2D design"]


def damage(path):
    """A net loses its wire, and a strap joins the supplies."""
    design = files.open_database(path)
    odb, block = engine.load()[1], design.getBlock()
    wire, area = odb.dbSWire_create(block.findNet("VDD"), "ROUTED"), block.getCoreArea()
    layer = block.getTech().findLayer("M6")
    odb.dbSBox_create(wire, layer, area.xMin(), area.yMin(), area.xMin() + 32, area.yMax(), "STRIPE")
    odb.dbWire_destroy(block.findNet("far").getWire())
    files.write_odb(design, path)


def test_with_a_fault_left_the_files_are_kept_and_tcl_says_so(done, demo, launcher, tmp_path):
    folder = shutil.copytree(done.unsigned, tmp_path / "out")
    with Child("cutting") as child:
        child.call(damage, next(folder.rglob(routers.routed("bottom"))) / routers.DATABASE)
    (script := tmp_path / "finish.tcl").write_text(f"""
        source {quote(paths.bundled("tcl", "or3d.tcl"))}
        catch {{d2d_finish -output_dir out}} message; puts "first: $message"
        set or3d::not_obeyed {{{{the flow's X=[1] is not obeyed}}}}
        set rules {quote(demo.folder / "demo.rules")}
        catch {{d2d_finish -input_dir {quote(done.placed)} -output_dir out -rcx_rules $rules}} message
        puts "second: $message"
        report_d2d -output_dir out
    """)
    environment = os.environ | {"OR3D_PYTHON": sys.executable}
    said = subprocess.run(
        [launcher, "-exit", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    ).stdout
    assert "first: d2d_finish needs -input_dir" in said
    assert "second: the bottom die has open nets: far" in said
    assert re.search(
        f"short between .*(VDD.*VSS|VSS.*VDD).* {seeded.PLACE}", " ".join(metrics_of(folder)["finish"]["faults"])
    )
    assert said.count("clock_skew_ps") == 2
    assert "the flow's X=[1] is not obeyed" in metrics_of(folder)["warnings"]
    assert (metrics_of(folder)["legal"], metrics_of(folder)["finish"]["3d"]["open_nets"]) == (False, 1)
    assert cli.main(["check", str(folder)]) == 2


def test_what_is_missing_is_refused_by_name_and_nothing_is_left(done, demo, tmp_path, capsys):
    def refused(folder, *words, output=tmp_path / "out"):
        assert cli.main(["finish", str(folder), "-o", str(output), *map(str, words)]) == 2
        assert not (tmp_path / "out").exists()
        return capsys.readouterr().err

    def with_settings(**values):
        copy, metrics = shutil.copytree(done.placed, tmp_path / "copy", dirs_exist_ok=True), metrics_of(done.placed)
        (copy / "metrics.json").write_text(json.dumps(metrics | {"settings": metrics["settings"] | values}))
        return copy

    rules, bare = ("--rcx-rules", demo.folder / "demo.rules"), tmp_path / "bare"
    assert re.search("--lib.*--sdc.*--rcx-rules", refused(with_settings(lib=[], sdc=None)))
    assert re.search("gone.sdc.*--sdc", refused(with_settings(sdc="gone.sdc"), *rules))
    assert "not a whole file of OpenRCX's rules" in refused(done.placed, "--rcx-rules", demo.lef)
    bare.write_text(demo.lib.read_text().replace("DEMO_XOR2", "OTHER"))
    assert "no Liberty file has DEMO_XOR2" in refused(done.placed, *rules, "--lib", bare)
    bare.write_text("set_load 1 [get_ports far]\n")
    assert "defines no clock" in refused(done.placed, *rules, "--sdc", bare)
    bare.write_text(f"{SDC}set_dont_touch [get_nets fast]\n")
    assert "clock net fast is dont-touch" in refused(done.placed, *rules, "--sdc", bare)
    assert "tie-low cell" in refused(done.placed, *rules, "--dont-use", "*TIELO")
    assert "other technologies or supplies" in refused(
        done.placed, *rules, "--platform", top_library(demo, tmp_path, "T_")
    )
    assert "finished already" in refused(done.folder, *rules)
    assert "never changes the placed result" in refused(done.placed, *rules, output=done.placed)
    assert digests(done.placed) == done.before


def test_progress_follows_the_routers_log(done):
    log = (done.folder / "bottom_route.log").read_text()
    counts = list(re.finditer(r"Number of violations = (\d+)\.", log))
    found = [routers.progress(log[: each.end()]) for each in counts]
    assert [violations for _, violations in found] == [int(each[1]) for each in counts]
    assert 0 < found[0][0] <= found[-1][0] < 1
    assert routers.progress("") == (0, 0)
