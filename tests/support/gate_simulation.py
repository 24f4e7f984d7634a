"""Icarus Verilog on a design under random inputs."""

import random
import shutil
import subprocess

import pytest


def simulate(folder, sources, top, inputs, outputs, period, sdf=None, cycles=200, reset=None):
    """The outputs' bits just before each rising edge of `clk`, and what the simulator says besides.

    `inputs` and `outputs` give each port's width. The inputs change just after the falling edge. `period` is in ps.
    `reset` names an input that is high in the first two cycles, and then seldom.
    """
    if not shutil.which("iverilog"):
        pytest.skip("needs Icarus Verilog on the PATH")
    draw, lines = random.Random(1), ["`timescale 1ps / 1fs", "module bench;", "  reg clk = 0;"]
    lines += [f"  reg [{width - 1}:0] {name} = 0;" for name, width in inputs.items()]
    lines += [f"  wire [{width - 1}:0] {name};" for name, width in outputs.items()]
    lines += [f"  {top} chip ({', '.join(f'.{name}({name})' for name in ('clk', *inputs, *outputs))});"]
    lines += ["  initial begin", *[f'    $sdf_annotate("{sdf}", chip);'] * bool(sdf)]
    for cycle in range(cycles):
        values = {name: draw.getrandbits(width) for name, width in inputs.items()}
        values |= {reset: int(cycle < 2 or draw.random() < 0.02)} if reset else {}
        lines.append(f"    #1 {' '.join(f'{name} = {value};' for name, value in values.items())}")
        lines.append(f'    #{period / 2 - 1} $display("bits %b", {{{", ".join(outputs)}}}); clk = 1;')
        lines.append(f"    #{period / 2} clk = 0;")
    (folder / "bench.v").write_text("\n".join([*lines, "    $finish;", "  end", "endmodule", ""]))
    said = []
    for command in (["iverilog", "-gspecify", "-o", "bench.vvp", "bench.v", *sources], ["vvp", "bench.vvp"]):
        ran = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
        assert ran.returncode == 0, ran.stdout + ran.stderr
        said += (ran.stdout + ran.stderr).splitlines()
    return [line[5:] for line in said if line.startswith("bits ")], [line for line in said if line[:5] != "bits "]
