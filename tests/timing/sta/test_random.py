"""On random circuits and constraints, a stack with no wires has the slacks that plain OpenSTA finds in its input."""

import random

import pytest
from stacks import make_result
from timers import plain, written

from or3d.runtime.child import Child
from or3d.timing.sta.opensta import TimingInputs
from or3d.timing.sta.stack import StackTimer, TimedDie

GATES = {"DEMO_INV": "A", "DEMO_BUF": "A", "DEMO_NAND2": "AB", "DEMO_XOR2": "AB", "DEMO_NOR3": "ABC"}
INPUTS = ["d[0]", "d[1]", "a0", "a1"]


def logic(rng, nets, clocks, count):
    """Lines of Verilog, and the names of the registers. Each cell adds its output to `nets`."""
    lines, registers = [], []
    for k in range(count):
        if k % 4 == 3 or k == count - 1:
            registers.append(f"r{k}")
            lines.append(f"DEMO_DFF r{k} (.CLK({rng.choice(clocks)}), .D({nets[-1]}), .Y(n{k}));")
        else:
            cell, pins = rng.choice(list(GATES.items()))
            inputs = ", ".join(f".{pin}({rng.choice(nets[-6:])})" for pin in pins)
            lines.append(f"{cell} g{k} ({inputs}, .Y(n{k}));")
        nets.append(f"n{k}")
    return lines, registers


def circuit(rng):
    inner, inner_registers = logic(rng, inside := ["i", "j"], ["ck"], 6)
    outer, registers = logic(rng, nets := list(INPUTS), ["clk", "clk", "other", "turned", "half"], 14)
    verilog = f"""
        module sub (ck, i, j, o); input ck, i, j; output o; {" ".join(inner)} DEMO_BUF b (.A({inside[-1]}), .Y(o));
        endmodule
        module t (clk, other, d, a0, a1, y, z); input clk, other, a0, a1; input [1:0] d; output y, z;
          DEMO_INV turn (.A(clk), .Y(turned));
          DEMO_DFF divide (.CLK(clk), .D(again), .Y(half)); DEMO_INV back (.A(half), .Y(again));
          {" ".join(outer)}
          sub s (.ck(clk), .i({rng.choice(nets)}), .j({rng.choice(nets)}), .o(y));
          DEMO_BUF last (.A({rng.choice(nets)}), .Y(z));
        endmodule
    """
    return verilog, registers + [f"s/{name}" for name in inner_registers]


def constraints(rng, registers):
    def number(low, high):
        return round(rng.uniform(low, high), 1)

    period = rng.randrange(40, 120, 10)
    lines = [
        f"create_clock -name clk -period {period} -waveform {{0 {number(10, period - 10)}}} [get_ports clk]",
        f"create_clock -name other -period {period * rng.choice([1, 1.5, 2])} [get_ports other]",
        "create_generated_clock -name half -source [get_ports clk] -divide_by 2 [get_pins divide/Y]",
        *(f"set_input_delay {number(0, 40)} -clock {rng.choice(['clk', 'other'])} {{{port}}}" for port in INPUTS),
        f"set_output_delay {number(0, 40)} -clock clk [all_outputs]",
    ]
    optional = [
        f"set_multicycle_path 2 -to [get_pins {rng.choice(registers)}/D]",
        f"set_false_path -from [get_pins {rng.choice(registers)}/CLK]",
        f"set_max_delay {number(10, 60)} -through [get_pins s/{rng.choice('ijo')}]",
        f"set_min_delay {number(10, 90)} -to [get_ports z]",
        f"set_clock_uncertainty {number(1, 9)} [get_clocks clk]",
        f"set_clock_latency -source {number(1, 20)} [get_clocks other]",
        f"set_load {number(1, 9)} [all_outputs]",
        f"set_input_transition {number(5, 50)} [get_ports {{d[*]}}]",
        "set_driving_cell -lib_cell DEMO_INV [get_ports a*]",
        f"set_case_analysis {rng.choice('01')} [get_ports a0]",
        "set_clock_groups -asynchronous -group {clk half} -group other",
        "set_timing_derate -late 1.1",
        "set_propagated_clock [all_clocks]",
    ]
    return "\n".join([*lines, *(line for line in optional if rng.random() < 0.5), ""])


def without_wires(dies, inputs):
    timer = StackTimer([TimedDie(path) for path in dies], inputs)
    return [*timer.slacks("max"), timer.slacks("min").worst]


@pytest.mark.parametrize("seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (3, 4, 5))])
def test_the_stack_has_the_slacks_of_its_input(demo, tmp_path, seed):
    verilog, registers = circuit(rng := random.Random(seed))
    netlist, sdc = written(tmp_path, verilog, "")
    folder = make_result(netlist, tmp_path / "out", lef=[demo.lef], utilization=0.1, no_handoff=True)
    with Child("timing") as child:
        for _ in range(5):
            sdc.write_text(constraints(rng, registers))
            found = child.call(
                without_wires, [folder / "bottom.odb", folder / "top.odb"], TimingInputs([demo.lib], sdc)
            )
            assert found == pytest.approx(child.call(plain, demo.lef, [demo.lib], netlist, sdc), abs=0.01), (
                sdc.read_text()
            )
