"""joined.sdf, as Icarus Verilog simulates it and as OpenSTA reads it back."""

import demo_models
import pytest
from finished_stack import metrics_of
from gate_simulation import simulate

from or3d.runtime import engine, tcl
from or3d.runtime.child import Child


def test_icarus_gets_the_rtls_outputs_and_loses_them_under_too_fast_a_clock(tutorial, demo, tmp_path):
    folder, models = tutorial.folder / "finished", demo_models.write_verilog(tmp_path / "cells.v")
    period = 2 * round(metrics_of(folder)["finish"]["3d"]["period_ps"])  # the inputs change in the middle of it

    def outputs(sources, period, sdf=None):
        ports = {"reset": 1, "duty": 12}, {"pulse": 1, "count": 12}
        bits, said = simulate(tmp_path, sources, "pwm", *ports, period, sdf, reset="reset")
        assert [line for line in said if "SDF" in line and "not supported" not in line] == []
        return bits[2:]  # the RTL's registers are unknown until the reset

    due, gates = outputs([demo.folder / "rtl/pwm.v"], period), [models, folder / "joined.v"]
    assert len(set(due)) > 50
    assert outputs(gates, period, folder / "joined.sdf") == due
    assert outputs(gates, period // 4) == due
    assert outputs(gates, period // 4, folder / "joined.sdf") != due


def test_icarus_finds_every_awkward_name(done, tmp_path):
    sources = [demo_models.write_verilog(tmp_path / "cells.v"), done.folder / "joined.v"]
    _, said = simulate(tmp_path, sources, "\\odd-design ", {"in": 4}, {"out": 2}, 1000, done.folder / "joined.sdf", 4)
    assert [line for line in said if "SDF" in line and "not supported" not in line] == []


def _timed_by_sdf(liberty, folder):
    design = engine.new_design()
    tcl.run(design, "read_liberty", liberty)
    for lef in ("stack_tech.lef", "stack_cells.lef"):
        tcl.run(design, "read_lef", folder / lef)
    tcl.run(design, "read_verilog", folder / "joined.v")
    tcl.run(design, "link_design", "odd-design")
    tcl.run(design, "read_sdc", folder / "joined.sdc")
    complaints = tcl.captured(design, "read_sdf", folder / "joined.sdf")
    return complaints, [float(tcl.run(design, "worst_slack", kind)) for kind in ("-max", "-min")]


def test_opensta_finds_the_reported_slacks_from_the_sdf_alone(done, demo):
    with Child("timing") as child:
        complaints, slacks = child.call(_timed_by_sdf, demo.lib, done.folder)
    figures = done.metrics["finish"]["3d"]
    assert complaints == ("", None)
    assert slacks == pytest.approx([figures["worst_slack_ps"], figures["hold_slack_ps"]], abs=0.5)
