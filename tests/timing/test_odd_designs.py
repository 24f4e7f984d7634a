"""Timing on designs and constraints of a few lines, each of which has a way to break it."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from stacks import AWKWARD, alternating

from or3d.errors import InputError
from or3d.model.stage.journal import Journal
from or3d.run import job, prepare
from or3d.run.fitting import fitted
from or3d.settings import Settings
from or3d.timing.weights import Steering

GATES = """
module gates (input a, input b, output y);
  DEMO_NAND2 g (.A(a), .B(b), .Y(p));
  DEMO_INV i (.A(p), .Y(y));
endmodule
"""
MAX_DELAY = "set_max_delay 10 -from [all_inputs] -to [all_outputs]\n"


def inputs(demo, folder, verilog, sdc, **values):
    (folder / "design.v").write_text(verilog)
    (folder / "design.sdc").write_text(sdc)
    common = {"lef": [demo.lef], "lib": [demo.lib], "sdc": folder / "design.sdc", "utilization": 0.2}
    return folder / "design.v", Settings(effort="fast", threads=1, **common | values)


def weighted(design, settings):
    """Returns the timing, having checked that it gives finite weights."""
    with prepare.opened(design, settings, journal := Journal()) as source:
        problem, timing = fitted(source, settings, journal), source.timing()
    steering = Steering(timing, problem, placement := alternating(problem))
    steering.renew(placement)
    assert np.isfinite(steering.carried(placement).net_pressure).all()
    return timing


def test_limits_of_zero(demo, tmp_path):
    limits = "set_max_transition 0 [current_design]\nset_max_capacitance 0 [current_design]\n"
    weighted(*inputs(demo, tmp_path, GATES, MAX_DELAY + limits))


def test_a_loop_that_doubles_the_switches_at_each_gate(demo, tmp_path):
    ring = "".join(f"DEMO_XOR2 x{k} (.A(n{k}), .B(n{k}), .Y(n{k + 1}));\n" for k in range(80))
    ends = "DEMO_XOR2 first (.A(a), .B(n80), .Y(n0));\nDEMO_INV last (.A(a), .Y(y));"
    weighted(*inputs(demo, tmp_path, f"module ring (input a, output y);\n{ring}{ends}\nendmodule\n", MAX_DELAY))


@pytest.mark.parametrize(("activity", "warns"), [("", True), ("set_power_activity -global -activity 0.1\n", False)])
def test_default_activities_that_are_absurd_get_a_warning(demo, tmp_path, activity, warns):
    chain = "".join(f"DEMO_XOR2 x{k} (.A(n{k}), .B(n{k + 1}), .Y(n{k + 2}));\n" for k in range(14))
    verilog = f"module xors (input clk, n0, n1, output y);\n{chain}DEMO_DFF r (.CLK(clk), .D(n15), .Y(y));\nendmodule\n"
    sdc = f"create_clock -name clk -period 900 clk\nset_input_delay 0 -clock clk {{n0 n1}}\n{activity}"
    design, settings = inputs(demo, tmp_path, verilog, sdc)
    with prepare.opened(design, settings, journal := Journal()) as source:
        fitted(source, settings, journal)
        source.timing()
    assert any("on average a net switches" in warning for warning in journal.warnings) == warns


def test_the_designs_limits_are_found_beside_io_delays_on_awkward_ports(demo, tmp_path):
    limits = "set_max_transition 20 [current_design]\nset_max_capacitance 3 [current_design]\n"
    found = weighted(*inputs(demo, tmp_path, AWKWARD, demo.sdc.read_text() + limits)).environment
    assert (found.most_slew, found.most_load) == pytest.approx((20, 3))


@pytest.mark.parametrize("sdc", ["nonsense\n", "exit 1\n"])
def test_a_broken_sdc_is_named_with_the_way_round_it(demo, tmp_path, sdc):
    with pytest.raises(InputError, match=r"design\.sdc.*--no-timing-driven"):
        weighted(*inputs(demo, tmp_path, GATES, sdc))


def test_many_loads_with_other_slew_thresholds_do_not_make_a_delay_absurd(demo, tmp_path):
    text = demo.lib.read_text()
    (main := tmp_path / "main.lib").write_text(text.replace("(DEMO_NOR2)", "(UNUSED)"))
    (other := tmp_path / "other.lib").write_text(re.sub(r"(slew_lower_threshold_pct_\w+ *:)[^;]*", r"\1 0", text))
    loads = "".join(
        f"DEMO_NOR2 n{k} (.A(p), .B(b), .Y(q{k})); DEMO_INV v{k} (.A(q{k}), .Y(z[{k}]));\n" for k in range(60)
    )
    verilog = GATES.replace("output y", "output y, output [59:0] z").replace("endmodule", f"{loads}endmodule")

    def required(liberty):
        timing = weighted(*inputs(demo, tmp_path, verilog, MAX_DELAY, lib=liberty))
        assert len(timing.calibration.hopeless) == 0
        return timing.calibration.required.min()

    assert other.read_text() != text
    assert required([main, other]) == pytest.approx(required([demo.lib]), abs=100)


def test_one_absurd_delay_does_not_take_the_weight_from_the_other_paths(demo, tmp_path):
    verilog = GATES.replace("output y", "output y, output z").replace(
        "endmodule", "DEMO_INV o (.A(b), .Y(z)); endmodule"
    )

    def weights(more):
        design, settings = inputs(demo, tmp_path, verilog, MAX_DELAY + more)
        with prepare.opened(design, settings, journal := Journal()) as source:
            problem, timing = fitted(source, settings, journal), source.timing()
        placement = alternating(problem)
        return Steering(timing, problem, placement).renew(placement).netlist.net_weight, " ".join(journal.warnings)

    found, said = weights("set_assigned_delay -cell -from o/A -to o/Y 2e6\n")
    assert found == pytest.approx(weights("set_false_path -to z\n")[0], rel=0.01)
    assert "paths to z do not steer" in said


def test_what_is_untimed_is_in_the_log_the_metrics_and_the_report(demo, tmp_path):
    verilog = GATES.replace("endmodule", "DEMO_DFF lost (.CLK(b), .D(p)); endmodule")
    design, settings = inputs(demo, tmp_path, verilog, MAX_DELAY)
    metrics = job.run(design, tmp_path / "out", settings, journal := Journal())
    assert metrics["untimed"]["unclocked_registers"] == {"count": 1, "names": ["lost/CLK"]}
    assert "no clock reaches 1 of the registers' clock pins: lost/CLK" in journal.warnings
    assert any(re.match("`or3d finish` will refuse.*defines no clock", warning) for warning in journal.warnings)
    assert "<td>unclocked registers</td><td>1</td><td>lost/CLK</td>" in (tmp_path / "out/report.html").read_text()


def test_a_path_with_no_clock_and_an_empty_die_are_evaluated(demo, tmp_path):
    (tiers := tmp_path / "tiers.txt").write_text("g 1\ni 1\n")
    design, settings = inputs(demo, tmp_path, GATES, MAX_DELAY, pin_tiers=tiers)
    assert job.run(design, tmp_path / "out", settings, Journal())["legal"]
    job.evaluate(tmp_path / "out", {}, Journal())
    found = json.loads((tmp_path / "out" / "evaluation.json").read_text())
    assert found["3d"]["top"]["routed_length_um"] == 0 < found["3d"]["bottom"]["routed_length_um"]
    assert found["3d"]["period_ps"] is found["worst_paths"]["3d"][0]["clock"] is None
    assert found["3d"]["wns_ps"] < 0


@pytest.mark.parametrize(("sinks", "lacks_buffers"), [(20, False), (600, True)])
def test_a_net_that_waits_for_its_buffers_does_not_take_all_the_weight(demo, tmp_path, sinks, lacks_buffers):
    """Unbuffered, the path through the large net is far slower than the long chain. Buffered, it is faster."""
    loads = "".join(f"DEMO_INV load{k} (.A(wide), .Y(w{k}));\n" for k in range(sinks))
    chain = "".join(f"DEMO_XOR2 x{k} (.A(n{k}), .B(a), .Y(n{k + 1}));\n" for k in range(14))
    cells = f"DEMO_INV root (.A(a), .Y(wide));\n{loads}{chain}"
    verilog = f"module t (input a, input n0, output n14, output w0);\n{cells}endmodule\n"
    design, settings = inputs(demo, tmp_path, verilog, MAX_DELAY)
    with prepare.opened(design, settings, journal := Journal()) as source:
        problem, timing = fitted(source, settings, journal), source.timing()
    assert timing.lacks_buffers == lacks_buffers

    def on_chain(timing):
        weights = Steering(timing, problem, placement := alternating(problem)).renew(placement).netlist.net_weight
        return weights[problem.netlist.net_names.index("n7")]

    assert on_chain(timing) > 2
    assert (on_chain(replace(timing, lacks_buffers=False)) > 2) != lacks_buffers
