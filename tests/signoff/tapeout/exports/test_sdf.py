"""joined.sdf, as Icarus Verilog simulates it and as OpenSTA reads it back."""

import demo_models
import pytest
from finished_stack import metrics_of
from gate_simulation import simulate

from or3d.runtime import engine, tcl
from or3d.runtime.child import Child
from or3d.signoff.tapeout.exports.sdf import worst_cases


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


def test_a_path_or_a_check_is_given_once_with_the_worst_of_its_conditions_and_bits():
    written = """(ABSOLUTE
        (COND A == 1'b0 & (B | C)
         (IOPATH S Y (2:3:4) (1:1:10)))
        (IOPATH S Y (3:3.5:4))
        (IOPATH R Y () (5:5:5))
        (IOPATH R Y () (6:6:6))
        (IOPATH CLK Q[0] (7:7:7) (9:9:9))
        (IOPATH CLK Q[1] (8:8:8))
        )
        (SETUP (COND (A & B) D[0]) (COND !(A) (posedge CLK)) (-2:-2:-2))
        (SETUP D[1] (posedge CLK) (-1:-1:-1))
        (HOLD (COND A (negedge D[0])) (posedge CLK) (7:7:7))
        )
    """
    assert [line.strip() for line in worst_cases(written.strip().splitlines())] == [
        *("(ABSOLUTE", "(IOPATH S Y (2:3.5:4) (1:3.5:10))", "(IOPATH R Y () (5:6:6))", "(IOPATH CLK Q (7:9:9))", ")"),
        *("(SETUP D (posedge CLK) (-1:-1:-1))", "(HOLD (negedge D) (posedge CLK) (7:7:7))", ")"),
    ]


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
