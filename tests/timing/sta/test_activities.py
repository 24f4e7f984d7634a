"""The activities that an SDC sets or reads, as OpenSTA and the placer then have them."""

import pytest
from sessions import HIERARCHICAL, run_tcl
from simulated import CYCLES, saif, vcd
from stacks import make_result
from timers import ours, written

from or3d.design.opendb import read
from or3d.errors import InputError
from or3d.model.stage.journal import Journal
from or3d.run import job
from or3d.runtime import paths
from or3d.runtime.child import Child
from or3d.runtime.tcl import quote
from or3d.settings import Settings
from or3d.timing.sta.opensta import OpenSta, TimingInputs
from or3d.timing.sta.power import find_power

VERILOG = r"""
module leaf (input clk, input d, output [1:0] q);
  wire held;
  DEMO_DFF r (.CLK(clk), .D(d), .Y(early));
  DEMO_BUF b (.A(early), .Y(held));
  DEMO_INV i (.A(held), .Y(q[0]));
  DEMO_XOR2 x (.A(held), .B(d), .Y(q[1]));
endmodule
module t (input clk, input a, input \e[0] , output y, output z);
  wire [1:0] w; wire [7:0] word;
  leaf u (.clk(clk), .d(a), .q(w));
  DEMO_NAND2 g (.A(w[0]), .B(\e[0] ), .Y(y));
  DEMO_SRAM_16X8 m (.CLK(clk), .WE(w[1]), .Q(word));
  DEMO_INV o (.A(word[0]), .Y(z));
endmodule
"""
PERIOD = 1000
CLOCK = f"create_clock -name clk -period {PERIOD} [get_ports clk]\n"
PINS = "u/r/Y", "u/b/Y", "u/i/Y", "u/x/Y", "g/Y", "o/Y"
#: Of a simulation, by the names of a module's wire behind a buffer, a module's pin, a cell's pin, a net and ports.
SIMULATED = {"clk": 2 * CYCLES, "a": 12, "e[0]": 0, "u/held": 6, "u/q[1]": 4, "g/Y": 10, "word[0]": 16}
#: What that gives `PINS`, in a cycle.
EXPECTED = [0.3, 0.3, 0.3, 0.2, 0.5, 0.8]
#: Of `HIERARCHICAL`.
MODULES, INPUTS = ("u0", "u1", "u2", "u3", "v0", "v1", "w"), [f"in[{k}]" for k in range(8)]


def under(scope, switches=SIMULATED):
    return {f"{scope}/{name}": count for name, count in switches.items()}


def _toggles(lef, netlist, inputs):
    sta = OpenSta(read.open_design(netlist, Settings(lef=[lef])), inputs, records=True)
    slack = sta.slacks("max")
    find_power(sta)
    assert sta.slacks("max") == slack
    asked = (sta.script(f"lindex [get_property [get_pins {pin}] activity] 0") for pin in PINS)
    return [float(density) * PERIOD * 1e-12 for density in asked], sta.warnings, sta.bound_constraints()


@pytest.fixture
def toggles(demo, tmp_path):
    def load(sdc, verilog=VERILOG, bound=None):
        netlist, path = written(tmp_path, verilog, CLOCK + sdc)
        with Child("timing", InputError) as child:
            return child.call(_toggles, demo.lef, netlist, TimingInputs([demo.lib], path, {}, bound))

    return load


@pytest.mark.parametrize(
    "command", ["read_vcd -scope tb/dut t.vcd", "read_power_activities -vcd t.vcd", "read_saif -scope tb.dut t.saif"]
)
def test_a_simulation_counts_by_any_name_of_a_signal(toggles, tmp_path, command):
    """The files lie beside the SDC, and the test bench has wires with the ports' names."""
    switches = under("tb", dict.fromkeys(("clk", "a", "e[0]", "y", "z"), 2)) | under("tb/dut", SIMULATED | {"z": 16})
    (tmp_path / "t.vcd").write_text(vcd(switches, PERIOD, start=10**9))
    (tmp_path / "t.saif").write_text(saif(switches, PERIOD))
    found, warnings, _ = toggles(command)
    assert (found, warnings) == (pytest.approx(EXPECTED, rel=1e-4), [])


@pytest.mark.parametrize(
    ("sdc", "expected"),
    [
        ("set_power_activity -global -activity 0.4", [0.4] * 6),
        ("set_units -time ns; set_power_activity -input -density 0.3 -duty 1", [0.3, 0.3, 0.3, 0.6, 0.3, 0]),
        (
            "create_clock -name slow -period 4000; set_power_activity -input -activity 0.8 -clock slow\n"
            "set_power_activity -input_ports [get_ports {e[0]}] -activity 0 -duty 0\n"
            "set_power_activity -global -activity 1; unset_power_activity -global",
            [0.2, 0.2, 0.2, 0.4, 0, 0],
        ),
        (
            "set_power_activity -input_ports [all_inputs] -activity 0.2\n"
            "set_power_activity -pins [get_pins {u/q[0] u/r/Y}] -activity 0.6; unset_power_activity -pins u/r/Y",
            [0.2, 0.2, 0.6, 0.4, 0.4, 0],
        ),
    ],
)
def test_set_activities_are_passed_on(toggles, sdc, expected):
    found, warnings, _ = toggles(sdc)
    assert (found, warnings) == (pytest.approx(expected, rel=1e-4), [])


def test_activities_outlast_repairs(toggles, tmp_path):
    """The buffer and its net give their names to new ones on another signal."""
    (tmp_path / "t.vcd").write_text(vcd(under("tb"), PERIOD))
    repaired = VERILOG.replace("(.A(early), .Y(held))", "(.A(d), .Y(held))").replace(".A(held)", ".A(early)")
    *_, bound = toggles("read_vcd t.vcd")
    found, *_ = toggles("read_vcd t.vcd", repaired, bound)
    assert found == pytest.approx([0.3, 0.6, *EXPECTED[2:]], rel=1e-4)
    sdc = "set_power_activity -pins [get_pins {u/b/Y u/b/A}] -activity 0.7"
    *_, bound = toggles(sdc)
    assert toggles(sdc, repaired, bound)[0][:3] == pytest.approx([0.7, 0.1, 0.7], rel=1e-4)
    assert toggles(sdc.replace("u/b/A", "gone/Y"), repaired, bound)[1] == []


@pytest.mark.parametrize(
    ("sdc", "switches", "warning"),
    [
        ("read_vcd -scope top t.vcd", under("tb"), "t.vcd has 0 of the design's nets under top, but 7 under tb"),
        ("read_vcd t.vcd", {"tb/other": 2}, "t.vcd has none of the design's nets"),
        ("read_vcd t.vcd", {"tb/clk": 4}, "period of 10,000 ps in"),
        ("read_vcd t.vcd; set_power_activity -global -activity 1", under("tb"), "-global counts over"),
        ("set_power_activity -activity 1", {}, "line 2, set_power_activity does nothing"),
        ("set_power_activity -pins [get_pins no/Y] -activity 1", {}, "line 2, pin 'no/Y' not found"),
    ],
)
def test_what_has_no_effect_gets_one_warning(toggles, tmp_path, sdc, switches, warning):
    (tmp_path / "t.vcd").write_text(vcd(switches, PERIOD))
    (found,) = toggles(sdc)[1]
    assert warning in found


@pytest.mark.parametrize(
    ("sdc", "message"),
    [
        ("read_saif no.saif", "line 2: read_saif: there is no file .*no.saif or .*no.saif"),
        ("read_vcd t.v", "t.v is not a sound VCD file"),
        ("set_power_activity -input -activity 0.1 -duty 2", "line 2: .*-duty must be a number from 0 to 1"),
        ("set_power_activity -input", "give -activity or -density"),
    ],
)
def test_a_bad_command_is_refused(toggles, sdc, message):
    with pytest.raises(InputError, match=message):
        toggles(sdc)


@pytest.mark.parametrize("is_sourced_first", [True, False])
def test_a_sessions_activities_are_saved_with_its_constraints(demo, launcher, toggles, tmp_path, is_sourced_first):
    verilog = VERILOG.replace(r"\e[0] ", "e")
    written(tmp_path, verilog, CLOCK)
    (tmp_path / "t.vcd").write_text(vcd({"tb/a": 12}, PERIOD))
    source = f"source {quote(paths.bundled('tcl', 'timing_inputs.tcl'))}"
    given = f"""
        read_lef {quote(demo.lef)}; read_liberty {quote(demo.lib)}; read_verilog t.v; link_design t; read_sdc t.sdc
        set_cmd_units -time ns; read_vcd -scope tb t.vcd
        set_power_activity -input -activity 0.3; set_power_activity -pins [get_pins u/r/Y] -activity 0.2
    """
    steps = (source, given) if is_sourced_first else (given, source)
    run_tcl(launcher, tmp_path, "\n".join([*steps, source, "or3d::save_constraints saved.sdc"]))
    found, warnings, _ = toggles((tmp_path / "saved.sdc").read_text(), verilog)
    assert (found, warnings) == (pytest.approx([0.2, 0.2, 0.2, 0.8, 0.25, 0], rel=1e-4), [])


def test_a_simulation_reaches_the_power_and_heat_of_a_stack(demo, tmp_path):
    """Where no net switches, and where all do in each cycle, `-global` must give the same."""
    (tmp_path / "t.v").write_text(HIERARCHICAL)
    wires = [f"{module}/{wire}" for module in MODULES for wire in "abq"]
    idle = dict.fromkeys([*wires, *INPUTS], 0)
    (tmp_path / "idle.vcd").write_text(vcd(under("tb", idle), PERIOD))
    (tmp_path / "busy.saif").write_text(saif(under("tb", dict.fromkeys(idle, CYCLES)), PERIOD))
    sdcs = {
        "idle": "read_vcd idle.vcd",
        "none": "set_power_activity -global -activity 0",
        "busy": "read_saif busy.saif",
        "all": "set_power_activity -global -activity 1",
    }
    for name, text in sdcs.items():
        (tmp_path / f"{name}.sdc").write_text(CLOCK + text)
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": tmp_path / "idle.sdc", "no_timing_driven": True}
    placed = make_result(tmp_path / "t.v", tmp_path / "placed", die_area=(0, 0, 8, 8), **values)
    idle, none, busy, every = (
        job.evaluate(placed, {"threads": 1, "sdc": tmp_path / f"{name}.sdc"}, Journal())["3d"] for name in sdcs
    )
    assert idle["switching_power_mw"] == pytest.approx(none["switching_power_mw"], rel=1e-4)
    assert busy["switching_power_mw"] == pytest.approx(every["switching_power_mw"], rel=1e-4)
    assert busy["power_mw"] > 1.5 * idle["power_mw"] and busy["temperature_c"] > idle["temperature_c"]


@pytest.mark.slow
def test_a_simulation_outlasts_finishing(demo, tmp_path):
    """All nets switch in each cycle. The registers' are known only by wires behind buffers, which may go."""
    from or3d.run import finishing  # each child above imports this file, and would take seconds over torch

    buffered = "wire early, late; DEMO_BUF b0 (.A(early), .Y(late)); DEMO_BUF b1 (.A(late), .Y(q));\n  DEMO_DFF r"
    verilog = HIERARCHICAL.replace("DEMO_DFF r", buffered).replace(".D(b), .Y(q)", ".D(b), .Y(early)")
    netlist, sdc = written(tmp_path, verilog, f"{CLOCK}source [file dirname [info script]]/more.tcl")
    (tmp_path / "more.tcl").write_text("read_vcd t.vcd")
    wires = [f"{module}/{wire}" for module in MODULES for wire in ("a", "b", "late")]
    (tmp_path / "t.vcd").write_text(vcd(under("tb", dict.fromkeys([*wires, *INPUTS], CYCLES)), PERIOD))
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": sdc, "no_timing_driven": True}
    placed, folder = make_result(netlist, tmp_path / "placed", die_area=(0, 0, 8, 8), **values), tmp_path / "finished"
    found = finishing.finish(placed, folder, {}, finishing.Request(demo.folder / "demo.rules"), Journal())["finish"][
        "3d"
    ]
    assert found["cells_removed"]
    sdc.write_text(f"{CLOCK}set_propagated_clock clk; set_power_activity -global -activity 1")
    with Child("timing") as child:
        wiring = f"read_spef {quote(folder / 'joined.spef')}"
        expected = child.call(ours, demo.lef, [demo.lib], folder / "joined.v", sdc, wiring)
    assert found["switching_power_mw"] == pytest.approx(expected["switching_power_mw"], rel=0.01)
