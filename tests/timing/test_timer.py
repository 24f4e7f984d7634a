"""The fast timer and the activities, against OpenSTA."""

from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from stacks import alternating

from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.run import prepare
from or3d.run.fitting import fitted
from or3d.settings import Settings
from or3d.timing.fast.timer import at_endpoints, propagate, sensitivity

#: Paths of one, two and three gates between registers: on one clock, from it to a divided one, and on a second clock.
CLOCKS = """
module clocks (input fast, input other, input d, output [3:0] q);
  DEMO_DFF divider (.CLK(fast), .D(toggle), .Y(slow));
  DEMO_INV turn (.A(slow), .Y(toggle));
  DEMO_DFF first (.CLK(fast), .D(d), .Y(a));
  DEMO_INV g1 (.A(a), .Y(b));
  DEMO_NAND2 g2 (.A(b), .B(d), .Y(c));
  DEMO_XOR2 g3 (.A(c), .B(a), .Y(e));
  DEMO_DFF plain (.CLK(fast), .D(b), .Y(q[0]));
  DEMO_DFF divided (.CLK(slow), .D(c), .Y(q[1]));
  DEMO_DFF relaxed (.CLK(fast), .D(e), .Y(q[2]));
  DEMO_BUF g4 (.A(e), .Y(ignored));
  DEMO_DFF apart (.CLK(other), .D(ignored), .Y(q[3]));
endmodule
"""
CLOCKS_SDC = """
create_clock -name fast -period 100 [get_ports fast]
create_clock -name other -period 70 [get_ports other]
create_generated_clock -name slow -source [get_ports fast] -divide_by 2 [get_pins divider/Y]
set_input_delay 20 -clock fast [get_ports d]
set_output_delay 10 -clock fast [get_ports {q[0]}]
set_multicycle_path 3 -setup -to [get_pins relaxed/D]
set_false_path -to [get_clocks other]
"""


@contextmanager
def timed(design, **values):
    settings, journal = Settings(threads=1, effort="fast", **values), Journal()
    with prepare.opened(design, settings, journal) as source:
        problem = fitted(source, settings, journal)
        yield SimpleNamespace(problem=problem, timing=source.timing(), settings=settings, warnings=journal.warnings)


def slacks(timing, wires):
    """At the endpoints: the fast timer's, and OpenSTA's."""
    ends, calibration = timing.environment.is_endpoint, timing.calibration
    arrival = at_endpoints(timing.graph, wires, propagate(timing.graph, wires, calibration.extra_delay), ends)
    return (calibration.required[ends] - arrival).min(axis=1), timing.reference(wires)()[ends].min(axis=1)


@pytest.fixture(scope="module")
def cordic(demo):
    with timed(demo.large_netlist, lef=[demo.lef], lib=[demo.lib], sdc=demo.folder / "cordic.sdc") as run:
        run.placement = flow.partition(run.problem, run.settings, Journal())
        run.wires = run.timing.wires(run.problem, run.placement, placed_hbts=True)
        yield run


def test_calibrated_without_wires_it_follows_opensta_with_them(cordic):
    own, reference = slacks(cordic.timing, cordic.wires)
    assert np.isfinite(own).tolist() == np.isfinite(reference).tolist()
    error = (own - reference)[np.isfinite(own)]
    assert abs(error.mean()) < 3 and error.std() < 3  # of paths of up to 400 ps, of which wires make some 30


def test_the_slopes_are_those_of_the_arrival_times(cordic):
    timing, wires, ends = cordic.timing, cordic.wires, cordic.timing.environment.is_endpoint

    def arrivals(wires):
        found = propagate(timing.graph, wires, timing.calibration.extra_delay)
        return found, at_endpoints(timing.graph, wires, found, ends)

    found, before = arrivals(wires)
    weight = np.zeros_like(timing.calibration.required)
    weight[ends] = before == before.max()
    slopes = sensitivity(timing.graph, wires, found, weight, softness=1e-6)
    nudge = 1e-4 * np.random.default_rng(0).random(len(wires.capacitance))
    _, after = arrivals(wires._replace(capacitance=wires.capacitance + nudge))
    assert slopes.by_load @ nudge == pytest.approx((after - before)[before == before.max()].sum(), rel=1e-3)
    assert slopes.by_load @ nudge > 0


def test_an_hbt_slows_the_pins_beyond_it(cordic):
    timing, netlist = cordic.timing, cordic.problem.netlist
    slow = replace(timing, rules=timing.rules._replace(hbt_resistance=timing.rules.hbt_resistance + 1))
    later = slow.wires(cordic.problem, cordic.placement, placed_hbts=True).delay > cordic.wires.delay + 1e-4
    tier = cordic.placement.tier[netlist.pin_cell]
    beyond = (tier != tier[netlist.driver[netlist.pin_net]]) & ~timing.environment.is_clock[netlist.pin_net]
    assert later.tolist() == beyond.tolist() and later.any()


def test_generated_clocks_and_false_and_multicycle_paths_apply(demo, tmp_path):
    (design := tmp_path / "clocks.v").write_text(CLOCKS)
    (sdc := tmp_path / "clocks.sdc").write_text(CLOCKS_SDC)
    with timed(design, lef=[demo.lef], lib=[demo.lib], sdc=sdc, utilization=0.1) as run:
        netlist, timing = run.problem.netlist, run.timing
        own, reference = slacks(timing, timing.wires(run.problem, alternating(run.problem), placed_hbts=True))
    is_data = ~timing.environment.is_clock[netlist.pin_net[timing.environment.is_endpoint]]  # not the divider's loop
    assert own[is_data] == pytest.approx(reference[is_data], abs=2)
    by_cell = dict(
        zip(np.array(netlist.cell_names)[netlist.pin_cell[timing.environment.is_endpoint]], own, strict=True)
    )
    assert by_cell["relaxed"] > 100 > by_cell["plain"] and by_cell["apart"] == np.inf
    assert set(np.array(netlist.net_names)[timing.environment.is_clock]) == {"fast", "other", "slow", "toggle"}
    toggles = dict(zip(netlist.net_names, timing.toggles, strict=True))
    # A NAND passes on each input's switches while the other input is high. An XOR passes on all.
    assert [toggles[name] for name in ("d", "a", "b", "c", "e")] == pytest.approx([0, 0.1, 0.1, 0.1, 0.2])


@pytest.mark.parametrize("text", ["", "set_load 1 [all_outputs]\n"])
def test_without_a_constrained_path_there_is_a_warning_and_no_timing(demo, tmp_path, text):
    (sdc := tmp_path / "none.sdc").write_text(text)
    with timed(demo.netlist, lef=[demo.lef], lib=[demo.lib], sdc=sdc) as run:
        assert run.timing is None
    assert run.warnings[-1].endswith("constrains no path, so the placement minimises wirelength alone")
