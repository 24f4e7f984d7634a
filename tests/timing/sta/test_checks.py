"""The checks besides setup and hold, each clock's period, and constraints that stay with what they named."""

import pytest
from timers import named_after_a_repair, ours, plain, written

from or3d.timing.sdc.binding import SdcPattern

#: Two clocks, each with a loop of its own. The second has a buffer for a tree.
TWO = """
module t (clk, other, a, y, z);
  input clk, other, a; output y, z;
  DEMO_DFF r0 (.CLK(clk), .D(n0), .Y(y));
  DEMO_NAND2 u0 (.A(y), .B(a), .Y(n0));
  DEMO_BUF tree (.A(other), .Y(late));
  DEMO_DFF r1 (.CLK(late), .D(n2), .Y(z));
  DEMO_XOR2 u1 (.A(z), .B(a), .Y(n1));
  DEMO_XOR2 u2 (.A(n1), .B(a), .Y(n2));
endmodule
"""


def clocks(first=200, second=800):
    return f"create_clock -name clk -period {first} clk\ncreate_clock -name other -period {second} other\n"


@pytest.fixture
def time(openroad, demo, tmp_path):
    def run(sdc, verilog=TWO, script="", by=ours, edit=("", "")):
        (lib := tmp_path / "t.lib").write_text(demo.lib.read_text().replace(*edit))
        return openroad.call(by, demo.lef, [lib], *written(tmp_path, verilog, sdc), script)

    return run


def periods(found):
    return [found["clocks"][name].period_ps for name in ("clk", "other")]


def test_each_clock_just_passes_at_its_own_period(time):
    found = time(clocks())
    first, second = periods(found)
    assert first < second and found["period_ps"] == first
    for sdc in (clocks(first, 5000), clocks(5000, second)):
        assert time(sdc, by=plain)[0] == pytest.approx(0, abs=0.03)


def test_the_period_leaves_room_for_the_pulses_of_that_clock_alone(time):
    before = periods(time(clocks()))
    found = time(clocks() + "set_min_pulse_width 150 [get_clocks clk]\n")
    assert periods(found) == pytest.approx([300, before[1]], abs=0.02)
    assert found["period_ps"] == pytest.approx(300, abs=0.02) and found["worst_slack_ps"] > 0
    assert found["violators"].pulse_width == ["r0/CLK"] and found["pulse_width_violations"] == 1


def test_a_short_phase_counts_by_its_share_of_the_period(time):
    sdc = clocks().replace("200", "200 -waveform {0 50}") + "set_min_pulse_width -high 100 [get_clocks clk]\n"
    assert time(sdc)["period_ps"] == pytest.approx(400, abs=0.02)


def test_the_period_is_no_shorter_than_liberty_allows(time):
    found = time(clocks(), edit=("clock : true;", "clock : true; min_period : 600;"))
    assert periods(found) == pytest.approx([600, 600], abs=0.02)
    assert found["violators"].min_period == ["r0/CLK"]


def test_a_miss_that_no_clock_mends_has_no_period(time):
    found = time(clocks() + "set_multicycle_path 0 -to r1/D\n")
    assert [miss.endpoint for miss in found["misses"]] == ["r1/D"]
    assert found["period_ps"] is None and periods(found)[1] is None and periods(found)[0] > 0


def test_a_missed_maximum_delay_is_such_a_miss_and_a_fast_clock_is_not(time):
    assert [miss.endpoint for miss in time(clocks() + "set_max_delay 5 -to z\n")["misses"]] == ["z"]
    assert time(clocks(5, 7))["misses"] == []
    # Two edges of these come within 0.5 ps of each other.
    assert time(clocks(200, 200.5), TWO.replace(".A(y)", ".A(z)"))["misses"] == []


def test_fanout_counts_in_a_library_that_gives_no_fanout_load(time):
    assert time(clocks() + "set_max_fanout 2 [current_design]\n")["violators"].fanout == ["a"]
    assert time(clocks() + "set_max_fanout 3 [current_design]\n")["fanout_violations"] == 0


def test_a_clocks_own_limit_on_slew_is_checked_on_its_tree(time):
    sdc = clocks() + "set_propagated_clock [all_clocks]\nset_max_transition {} -clock_path [get_clocks other]\n"
    assert sorted(time(sdc.format(1))["violators"].clock_slew) == ["r1/CLK", "tree/Y"]
    assert time(sdc.format(100))["clock_slew_violations"] == 0


@pytest.mark.parametrize("place", ["[get_ports other]", "tree/Y", "-clock other r1/CLK", "[get_clocks other]"])
def test_no_estimate_of_a_tree_survives_the_tree(time, place):
    script, sdc = "or3d::checks::drop_network_latencies; set_propagated_clock [all_clocks]", clocks()
    due = time(sdc, script=script)["latencies"]
    assert time(sdc + f"set_clock_latency 77 {place}\n", script=script)["latencies"] == due
    assert 5 < due["other"][0] < 50


def test_what_is_not_obeyed_is_said_once(time):
    found = time(clocks() + "set_ideal_network a\nset_ideal_network clk\nset_max_area 0\nset_load 1 [get_nets n0]\n")
    said = [text.partition(", ")[2].split()[0] for text in found["warnings"]]
    assert said == ["set_ideal_network", "set_max_area", "set_load"]


@pytest.mark.parametrize("objects", ["[get_nets n0*]", "n0*", "[get_pins u0*/Y]", "[get_cells -regexp u0.*]"])
def test_a_bound_pattern_takes_no_new_object(openroad, demo, tmp_path, objects):
    repaired = TWO.replace(".Y(n1));", ".Y(n0_new)); DEMO_BUF u0_new (.A(n0_new), .Y(n1));")
    (tmp_path / "repaired.v").write_text(repaired)
    files = written(tmp_path, TWO, clocks() + f"set_false_path -through {objects}\n")
    timed, patterns = openroad.call(named_after_a_repair, demo.lef, demo.lib, *files, tmp_path / "repaired.v")
    assert timed == ["r1/D"]
    assert any(pattern.matches(name) for pattern in patterns for name in ("n0_new", "u0_new"))


def test_a_bare_name_that_found_a_port_or_nothing_takes_no_new_object(openroad, demo, tmp_path):
    (tmp_path / "repaired.v").write_text(
        TWO.replace(".Y(n1));", ".Y(a_new)); DEMO_BUF zz (.A(a_new), .Y(n1));").replace(".A(z), .B(a)", ".A(z), .B(y)")
    )
    files = written(tmp_path, TWO, clocks() + "set_false_path -through a*\nset_false_path -through zz*\n")
    timed, _ = openroad.call(named_after_a_repair, demo.lef, demo.lib, *files, tmp_path / "repaired.v")
    assert set(timed) == {"r0/D", "r1/D"}


def test_the_period_keeps_hold_met(time):
    """With two cycles for setup, hold is checked one cycle after the launch, and so fails at a slower clock."""
    sdc = "create_clock -name other -period {} other\nset_multicycle_path 2 -setup -to r1/D\n"
    sdc += "set_clock_uncertainty -setup 100 other\n"
    found = time(sdc.format(30))
    assert found["hold_slack_ps"] > 0 > found["worst_slack_ps"] and found["period_ps"] is None
    # From a falling edge to the rising one before it, hold fails at a faster clock.
    sdc = "create_clock -name clk -period {} clk\nset_input_delay -clock clk -clock_fall -min -150 a\n"
    period = time(sdc.format(400))["period_ps"]
    assert period > 200 and time(sdc.format(period), by=plain)[2] == pytest.approx(0, abs=0.03)


def test_a_pattern_finds_what_opensta_would():
    assert SdcPattern("net", "re*", False, False).matches("repeater_1_net")
    assert SdcPattern("pin", "RE*/Y", False, True).matches("repeater_1")
    assert not SdcPattern("cell", "re[p]*", False, False).matches("repeater_1")


@pytest.mark.parametrize(
    "command",
    [
        "set_disable_timing [get_timing_edges -from u1/A -to u1/Y]",
        "set_disable_timing {*}[get_timing_edges -of_objects [get_lib_cells DEMO_XOR2]]",
        "set_disable_timing -from A -to Y [get_lib_cells demo/DEMO_XOR2]",
        "set_disable_timing [get_lib_pins demo/DEMO_XOR2/A]",
        "set_timing_derate -late 1.5 [get_lib_cells *XOR*]",
        "set_input_delay 300 -clock other a; set_driving_cell -library [get_libs demo] -lib_cell DEMO_INV a",
        "set_clock_groups -asynchronous -name {two words} -group {clk} -group [get_clocks other]; delete_clock clk",
        "set sta_propagate_all_clocks 1; create_clock -name other -period 50 other",
        "set_input_delay 150 -clock clk {clk a}",
        "set_input_delay 150 -clock [get_clocks clk] [get_ports a]",
        "set_false_path -to [get_pins r0/*]",
        "set_clock_groups -asynchronous -group nothing -group clk; set_max_transition 100 t; set_case_analysis 0 a",
        "foreach cell [get_cells u*] { set_timing_derate -late 2 $cell }; catch { set_load }",
    ],
)
def test_every_kind_of_object_is_bound(time, command):
    """`ours` holds a second timer, which gets the bound constraints, against the first."""
    assert time(clocks() + command + "\n")["clocks"] != time(clocks())["clocks"]
