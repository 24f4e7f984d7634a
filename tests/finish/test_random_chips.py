"""Random circuits, placed and finished by the commands. Yosys and plain OpenSTA judge them, with no help from or3d."""

import json
import random
from types import SimpleNamespace

import pytest
from plain_timing import plain_timing
from yosys_proof import is_proved_equal

from or3d import cli

#: The inputs of each gate.
GATES = {"INV": "A", "BUF": "A", "MUX2": "ABS"}
GATES |= dict.fromkeys(["NAND2", "NOR2", "AND2", "OR2", "XOR2", "XNOR2"], "AB")
GATES |= dict.fromkeys(["NAND3", "NOR3", "AOI21", "OAI21"], "ABC")
INPUTS, OUTPUTS = [f"in{k}" for k in range(4)], [f"out{k}" for k in range(5)]


def random_netlist(draw):
    """It has plain, gated and inverted clocks, registers in a row, constants, a busy net, and two outputs on a net."""
    states = [f"q{k}" for k in range(draw.randint(8, 14))]
    nets, cells = [*INPUTS, *states], []
    busy = draw.choice(nets)
    for k in range(draw.randint(30, 50)):
        kind = draw.choice(list(GATES))
        pins = {pin: draw.choice(draw.choice([[busy], nets[-6:], nets, nets])) for pin in GATES[kind]}
        if len(pins) > 1 and draw.random() < 0.1:
            pins["B"] = draw.choice(["1'b0", "1'b1"])
        cells.append((kind, f"g{k}", pins | {"Y": f"n{k}"}))
        nets.append(f"n{k}")
    cells.append(("ICG", "gate", {"CLK": "clk", "EN": draw.choice(states), "Y": "gated"}))
    cells.append(("INV", "turn", {"A": "clk", "Y": "turned"}))
    for k, state in enumerate(states):
        clock = ["clk", "gated", "turned"][k] if k < 3 else draw.choice(["clk", "clk", "gated"])
        data = draw.choice([states[k - 1], draw.choice(INPUTS), *draw.sample(nets[-25:], 4)])
        cells.append(("DFF", f"r{k}", {"CLK": clock, "D": data, "Y": state}))
    sources = draw.sample(nets[len(INPUTS) :], len(OUTPUTS) - 2)
    lines = [
        f"module chip (clk, {', '.join([*INPUTS, *OUTPUTS])});",
        f"input clk, {', '.join(INPUTS)}; output {', '.join(OUTPUTS)};",
        f"wire gated, turned, {', '.join(nets[len(INPUTS) :])};",
        *(f"DEMO_{kind} {name} ({', '.join(f'.{p}({n})' for p, n in pins.items())});" for kind, name, pins in cells),
        *(f"assign {port} = {net};" for port, net in zip(OUTPUTS, [*sources, sources[0], INPUTS[0]], strict=True)),
    ]
    return "\n".join([*lines, "endmodule\n"])


def random_constraints(draw):
    """The inputs come before the clock has passed its tree, so hold must be repaired. Setup may be out of reach."""
    return f"""
        create_clock -name clk -period {draw.choice([200, 300, 500])} [get_ports clk]
        set_clock_uncertainty -hold {draw.choice([0, 5, 15])} clk
        set_input_delay {draw.choice([0, 10])} -clock clk [get_ports in*]
        set_output_delay {draw.choice([0, 20])} -clock clk [get_ports out*]
        set_load {draw.choice([0.5, 4])} [get_ports out*]
    """


@pytest.fixture(scope="module", params=[0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def chip(request, demo, tmp_path_factory):
    """Every third one is repaired by OpenROAD's engines, and the others by or3d's own."""
    folder, draw = tmp_path_factory.mktemp("random"), random.Random(request.param)
    (netlist := folder / "chip.v").write_text(random_netlist(draw))
    (sdc := folder / "chip.sdc").write_text(random_constraints(draw))
    placed, out = folder / "placed", folder / "out"

    def or3d(*words):
        return cli.main([*map(str, words), "--threads", "1"])

    quick = "--utilization", 0.3, "--effort", "fast", "--no-handoff"
    assert or3d("place", netlist, "-o", placed, "--lef", demo.lef, "--lib", demo.lib, "--sdc", sdc, *quick) == 0
    optimiser = ["--keep-placement"] if request.param % 3 == 2 else []
    status = or3d("finish", placed, "-o", out, "--rcx-rules", demo.folder / "demo.rules", *optimiser)
    metrics = json.loads((out / "metrics.json").read_text())
    timing = plain_timing(out, "chip", demo.lib, sdc)
    return SimpleNamespace(netlist=netlist, joined=out / "joined.v", status=status, metrics=metrics, timing=timing)


def test_yosys_proves_it_equal_to_the_input_and_would_see_a_change(chip, demo, tmp_path):
    # Yosys reads no functions from a library that has a bus. The memory is the last cell, and no circuit here has one.
    (liberty := tmp_path / "cells.lib").write_text(demo.lib.read_text().partition("cell (DEMO_SRAM")[0] + "}\n")
    assert is_proved_equal([liberty], "chip", chip.netlist, chip.joined)
    (changed := tmp_path / "changed.v").write_text(chip.joined.read_text().replace("DEMO_INV", "DEMO_BUF"))
    assert not is_proved_equal([liberty], "chip", chip.netlist, changed)


def test_plain_opensta_finds_the_slacks_and_the_power_that_are_reported(chip):
    figures = chip.metrics["finish"]["3d"]
    assert figures["worst_slack_ps"] == pytest.approx(chip.timing.setup_slack, abs=0.1)
    assert figures["hold_slack_ps"] == pytest.approx(chip.timing.hold_slack, abs=0.1)
    assert figures["power_mw"] == pytest.approx(1e3 * sum(chip.timing.watts.values()), rel=0.02)


def test_the_status_and_the_warnings_tell_whether_hold_and_setup_are_met(chip):
    assert chip.status == (0 if chip.timing.hold_slack >= 0 else 2), chip.metrics["finish"]["faults"]
    assert any("setup" in warning for warning in chip.metrics["warnings"]) == (chip.timing.setup_slack < 0)
