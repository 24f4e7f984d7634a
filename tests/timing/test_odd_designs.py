"""Timing on designs and constraints of a few lines, each of which has a way to break it."""

import json

import numpy as np
import pytest
from stacks import AWKWARD, alternating

from or3d.errors import InputError
from or3d.run import job, prepare
from or3d.run.fitting import fitted
from or3d.settings import Settings
from or3d.stage.journal import Journal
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


def test_the_designs_limits_are_found_beside_io_delays_on_awkward_ports(demo, tmp_path):
    limits = "set_max_transition 20 [current_design]\nset_max_capacitance 3 [current_design]\n"
    verilog = AWKWARD.replace("p/q:1", "pq:1")  # OpenSTA does not find a port with a slash
    found = weighted(*inputs(demo, tmp_path, verilog, demo.sdc.read_text() + limits)).environment
    assert (found.most_slew, found.most_load) == pytest.approx((20, 3))


@pytest.mark.parametrize("sdc", ["nonsense\n", "exit\n"])
def test_a_broken_sdc_is_named_with_the_way_round_it(demo, tmp_path, sdc):
    with pytest.raises(InputError, match=r"design\.sdc.*--no-timing-driven"):
        weighted(*inputs(demo, tmp_path, GATES, sdc))


def test_a_path_with_no_clock_and_an_empty_die_are_evaluated(demo, tmp_path):
    (tiers := tmp_path / "tiers.txt").write_text("g 1\ni 1\n")
    design, settings = inputs(demo, tmp_path, GATES, MAX_DELAY, pin_tiers=tiers)
    assert job.run(design, tmp_path / "out", settings, Journal())["legal"]
    job.evaluate(tmp_path / "out", {}, Journal())
    found = json.loads((tmp_path / "out" / "evaluation.json").read_text())
    assert found["3d"]["top"]["routed_length_um"] == 0 < found["3d"]["bottom"]["routed_length_um"]
    assert found["3d"]["period_ps"] is found["worst_paths"]["3d"][0]["clock"] is None
    assert found["3d"]["wns_ps"] < 0
