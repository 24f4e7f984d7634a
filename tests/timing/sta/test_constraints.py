"""An SDC means what it says, and what it leaves out is named. Each form is held against a plain one."""

import re

import pytest
from timers import ours, plain, written

from or3d.errors import InputError

PIPE = """
module t (clk, a, b, z);
  input clk, a, b; output z;
  DEMO_DFF r0 (.CLK(clk), .D(a), .Y(q0));
  DEMO_DFF r1 (.CLK(clk), .D(b), .Y(q1));
  DEMO_NAND2 u0 (.A(q0), .B(q1), .Y(n0));
  DEMO_XOR2 u1 (.A(n0), .B(q1), .Y(n1));
  DEMO_DFF r2 (.CLK(clk), .D(n1), .Y(z));
endmodule
"""
CLOCK = "create_clock -name clk -period 200 [get_ports clk]\n"
IO = "set_input_delay 20 -clock clk [all_inputs -no_clocks]\nset_output_delay 20 -clock clk [all_outputs]\n"
#: One net enters the module by two pins, and a divided clock leaves another.
MODULES = """
module sub (ck, i, j, d, o, p);
  input ck, i, j; input [1:0] d; output o, p;
  DEMO_XOR2 x0 (.A(i), .B(d[0]), .Y(m0));
  DEMO_XOR2 x1 (.A(m0), .B(d[1]), .Y(m1));
  DEMO_DFF f (.CLK(ck), .D(m1), .Y(o));
  DEMO_DFF g (.CLK(ck), .D(j), .Y(p));
endmodule
module divider (ck, o);
  input ck; output o;
  DEMO_DFF f (.CLK(ck), .D(on), .Y(o));
  DEMO_INV i (.A(o), .Y(on));
endmodule
module t (clk, a, b, z, y);
  input clk, a, b; output z, y;
  divider d (.ck(clk), .o(half));
  DEMO_DFF r0 (.CLK(clk), .D(a), .Y(q0));
  sub s (.ck(clk), .i(q0), .j(q0), .d({a, b}), .o(z), .p(p));
  DEMO_DFF slow (.CLK(half), .D(p), .Y(y));
endmodule
"""
HALF = "create_generated_clock -name half -source [get_ports clk] -divide_by 2 [get_pins {}]\n"


@pytest.fixture
def time(openroad, demo, tmp_path):
    def run(verilog, sdc, script="", by=ours, liberty=(demo.lib,)):
        return openroad.call(by, demo.lef, liberty, *written(tmp_path, verilog, sdc), script)

    return run


def slacks(found):
    return pytest.approx([found["worst_slack_ps"], found["tns_ps"], found["hold_slack_ps"]], abs=0.02)


LOADED = CLOCK + IO + "set_load 30 [get_ports z]\n"
IN_NS = "create_clock -name clk -period 0.2 [get_ports clk]\n" + IO.replace("20", "0.02") + "set_load 0.03 z\n"
FORMS = {
    "set_units": "set_units -time ns -resistance kOhm -capacitance pF -voltage V -current mA\n" + IN_NS,
    "multiples": "set_units -capacitance 1000fF\nset_units -time 1000.0ps -power 1mW\n" + IN_NS,
    "units by flag": "set_time_unit -nanoseconds\nset_load_unit -picofarads 1\n" + IN_NS,
    "exit": LOADED + "if {1} { exit }\nset_load 900 z\n",
    "wire loads": LOADED + "set_wire_load_mode top\nset_wire_load_model -name none -library other\n",
    "collections": CLOCK
    + """
        set ins [remove_from_collection [all_inputs] [get_ports clk]]
        if {[sizeof_collection $ins] != 2} { error wrong }
        foreach_in_collection port $ins { set_input_delay 20 -clock clk [get_object_name $port] }
        set_output_delay 20 -clock clk [add_to_collection {} [all_outputs]]
        set_max_transition 900 [get_designs t]
        if {[llength [filter_collection [get_ports *] {direction == output}]] != 1} { error wrong }
        set_load 30 [remove_from_collection [get_ports *] {a b cl*}]
    """,
}


@pytest.mark.parametrize("form", FORMS)
def test_other_tools_forms(time, form):
    found = time(PIPE, FORMS[form])
    assert time(PIPE, LOADED, by=plain) == slacks(found)
    assert found["warnings"] == []


def test_true_and_false_with_dont_use_and_dont_touch(time):
    marks = """
        set_dont_use true [get_lib_cells */DEMO_NOR3]; set_dont_use [get_lib_cells */DEMO_OR2] TRUE
        set_dont_use */DEMO_INV; set_dont_use */DEMO_INV false
        set_dont_touch [get_lib_cells */DEMO_NAND2]; set_dont_touch [get_cells u1] true
        set_dont_touch [get_cells u1] false
    """
    asked = "with_output_to_variable said {report_dont_use; report_dont_touch}; set said"
    said = time(PIPE, LOADED + marks, asked)["answer"]
    assert set(re.findall(r"DEMO_(?:NOR3|OR2|INV)\b|\bu\d", said)) == {"DEMO_NOR3", "DEMO_OR2", "u0"}


@pytest.mark.parametrize(
    ("sdc", "message"),
    [
        ("set_units -time 3kg\n", "line 1.*'3kg' is not a unit of time"),
        (CLOCK + "exit 1\n", "line 2.*gives up"),
        (CLOCK + HALF.format("no/such"), "line 2.*no/such"),
    ],
)
def test_what_cannot_be_obeyed_is_refused_by_name(time, sdc, message):
    with pytest.raises(InputError, match=message):
        time(PIPE, sdc)


@pytest.mark.parametrize("name", ["d[0]", "p/q", "x[1][2]", "u.v[3].w"])
@pytest.mark.parametrize("said", ["[get_ports {{{}}}]", "{{{}}}", "[get_ports {{{1}*}}]"])
def test_constraints_on_escaped_ports(time, name, said):
    def constraints(clock, data):
        return (
            f"create_clock -name clk -period 200 {clock}\nset_input_delay 195 -clock clk {data}\n"
            f"set_input_transition 40 {data}\nset_multicycle_path 2 -from {data}\nset_false_path -to r2/D\n"
        )

    verilog = re.sub(r"\bclk\b", lambda _: f"\\c{name} ", re.sub(r"\ba\b", lambda _: f"\\{name} ", PIPE))
    forms = (said.replace("{}", "{0}").format(each, each[0]) for each in (f"c{name}", name))
    assert time(PIPE, constraints("clk", "a"), by=plain) == slacks(time(verilog, constraints(*forms)))


ON_MODULES = {
    "set_max_delay 50 -through [get_pins s/i]": "set_max_delay 50 -through s/x0/A",
    "set_max_delay 10 -through [get_pins s/j]": "set_max_delay 10 -through s/g/D",
    "set_max_delay 10 -through s/j": "set_max_delay 10 -through s/g/D",
    "set_max_delay 10 -through [get_pins -hierarchical j]": "set_max_delay 10 -through s/g/D",
    "set_max_delay 30 -through [get_pins {s/d[*]}]": "set_max_delay 30 -through {s/x0/B s/x1/B}",
    "set_max_delay 30 -through [get_pins s/d]": "set_max_delay 30 -through {s/x0/B s/x1/B}",
    "set_max_delay 30 -through [get_nets s/j]": "set_max_delay 30 -through s/g/D",
    "set_max_delay 5 -to [get_cells -hierarchical f*]": "set_max_delay 5 -to {s/f d/f}",
    "set_max_delay 5 -to [get_pins -hier f/D]": "set_max_delay 5 -to {s/f/D d/f/D}",
    "set_max_delay 5 -through [get_pins s/o] -through [get_cells s]": "set_max_delay 5 -through s/f/Y",
    "current_instance s; set_max_delay 5 -to g/D; current_instance ..; set_max_delay 9 -to r0/D": (
        "set_max_delay 5 -to s/g/D; set_max_delay 9 -to r0/D"
    ),
    "create_clock -name own -period 30 [get_pins s/ck]": "create_clock -name own -period 30 {s/f/CLK s/g/CLK}",
    "set_load 900 [get_pins s/i]": "set_load 900 [get_nets q0]",
    "set_max_delay 10 -through [get_cells s]": "set_max_delay 10 -through {s/f/Y s/g/Y}",
    "set_max_delay 10 -through [get_pins -of [get_cells s] -filter {direction == out}]": (
        "set_max_delay 10 -through {s/f/Y s/g/Y}"
    ),
    "current_instance s; set_max_delay 10 -through [get_pins j]": "set_max_delay 10 -through s/g/D",
    "set_max_delay 10 -from r0; set_case_analysis 0 [get_pins s/i]": (
        "set_max_delay 10 -from r0; set_case_analysis 0 s/x0/A"
    ),
}


@pytest.mark.parametrize("said", ON_MODULES)
def test_constraints_on_modules_and_their_pins(time, said):
    found = time(MODULES, CLOCK + IO + HALF.format("d/o") + said)
    assert time(MODULES, CLOCK + IO + HALF.format("d/f/Y") + ON_MODULES[said], by=plain) == slacks(found)
    assert found["worst_slack_ps"] < 0
    assert found["untimed"]["unclocked_registers"] == []
    assert ["stands in place of that net's wires" in each for each in found["warnings"]] == [True] * (
        "set_load" in said
    )


def test_an_error_is_told_though_the_sdc_asks_to_go_on(time):
    (warning,) = time(PIPE, f"set sta_continue_on_error 1\nset_bogus 3\n{LOADED}set sta_continue_on_error 0\n")[
        "warnings"
    ]
    assert "set_bogus" in warning


def test_a_clock_on_a_modules_pin_has_that_pins_name(time):
    sdc = CLOCK + HALF.format("d/o").replace("-name half", "")
    assert time(MODULES, sdc, "lmap clock [all_clocks] {get_name $clock}")["answer"] == "clk d/o"


def test_all_that_is_untimed_is_named(time):
    verilog = PIPE.replace("(clk, a, b, z)", "(clk, other, idle, a, b, z, open)").replace(
        "r1 (.CLK(clk)", "r1 (.CLK(other)"
    )
    verilog = verilog.replace("output z;", "output z, open; input other, idle;").replace(".A(n0)", ".A(nothing)")
    sdc = CLOCK + "set_input_delay 20 -clock clk b\nset_max_delay 90 -to z\n"
    assert time(verilog, sdc)["untimed"] == {
        "unclocked_registers": ["r1/CLK"],
        "unconstrained_endpoints": ["open", "r0/D", "r1/D", "r2/D"],
        "unconstrained_inputs": ["a", "other"],
        "undriven_inputs": ["open", "u1/A"],
    }
    assert not any(time(PIPE, LOADED)["untimed"].values())


def test_of_two_definitions_the_first_is_timed(time, demo, tmp_path):
    (slow := tmp_path / "slow.lib").write_text(
        demo.lib.read_text().replace('"1ps"', '"10ps"').replace("(demo)", "(slow)")
    )
    found = time(PIPE, LOADED, liberty=[demo.lib, slow])
    assert time(PIPE, LOADED, by=plain) == slacks(found)
    assert [word for word in ("both define", "differ in units") if word not in " ".join(found["warnings"])] == []


INVERTED = PIPE.replace("DEMO_DFF r2 (.CLK(clk)", "DEMO_INV turn (.A(clk), .Y(clkn));\n  DEMO_DFF r2 (.CLK(clkn)")
PERIODS = {
    "one cycle": (PIPE, ""),
    "half a cycle": (INVERTED, ""),
    "two cycles": (PIPE, "set_multicycle_path 2 -to r2/D\nset_false_path -to {r0/D r1/D z}"),
    # The path with the least slack is not the one that limits the period.
    "both at one register": (
        PIPE,
        "set_multicycle_path 3 -from r0\nset_clock_latency 150 r0/CLK\nset_false_path -to z",
    ),
    "a divided clock": (MODULES, HALF.format("d/f/Y") + "set_clock_uncertainty 130 [get_clocks half]"),
    "beside a maximum delay": (PIPE, "set_max_delay 900 -to z"),
}


@pytest.mark.parametrize("name", PERIODS)
@pytest.mark.parametrize("period", [60, 200])
def test_the_design_just_passes_at_its_period(time, name, period):
    verilog, more = PERIODS[name]
    found = time(verilog, CLOCK.replace("200", str(period)) + IO + more)
    assert time(verilog, CLOCK.replace("200", str(found["period_ps"])) + IO + more, by=plain)[0] == pytest.approx(
        0, abs=0.03
    )
    assert found["slack_after"] == pytest.approx(found["worst_slack_ps"], abs=0.01)


def test_latency_is_the_arrival_at_the_registers_whatever_the_clock(time):
    verilog = MODULES.replace(
        "  DEMO_DFF r0 (.CLK(clk)", "  DEMO_INV turn (.A(clk), .Y(clkn));\n  DEMO_DFF r0 (.CLK(clkn)"
    )
    sdc = CLOCK.replace("-name clk", "-name {core half}") + HALF.format("d/o") + "set_propagated_clock [all_clocks]\n"
    delay = "get_property [lindex [get_timing_edges -to {}] 0] delay_max_rise"
    found = time(verilog, sdc, f"list [{delay.format('turn/Y')}] [{delay.format('d/f/Y')}]")
    inverter, divider = map(float, found["answer"].split())
    assert found["latencies"] == {
        "core half": pytest.approx((0, inverter), abs=0.02),
        "half": pytest.approx((divider, divider), abs=0.02),
    }
    assert found["trees"].skew_ps == pytest.approx(divider, abs=0.02)
