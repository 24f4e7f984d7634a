"""A stack of two technologies, finished. Yosys and plain OpenSTA judge it, with no help from or3d."""

import json
import re
import shutil
from contextlib import suppress
from types import SimpleNamespace

import pytest
from other_technology import VOLTS, other_cells, stack_platform
from stacks import make_result
from yosys_proof import is_proved_equal

import or3d
from or3d import cli
from or3d.errors import InputError
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child
from or3d.signoff.verify import reference
from or3d.signoff.verify.equivalence import differences
from or3d.signoff.verify.finished import UNFOLDED, read_logic

#: It names a register's pin, which has another name on the top die. The inputs come early, so hold fails.
SDC = """
create_clock -name clk -period 170 [get_ports clk]
set_input_delay 0 -clock clk [all_inputs -no_clocks]
set_output_delay 0 -clock clk [all_outputs]
set_clock_uncertainty -hold 10 clk
set_multicycle_path 2 -setup -to [get_pins {register}/D]
set_disable_timing -from CLK -to Y [get_cells {register}]
set_multicycle_path 1 -hold -to [get_pins {register}/D]
"""
NAMES = {"CP": "CLK", "DIN": "D", "Z": "Y"}


def or3d_(*words):
    return cli.main([*map(str, words), "--threads", "1"])


@pytest.fixture(scope="module")
def stack(demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    register = re.search(r"DEMO_DFF \\?(\S+)", demo.netlist.read_text())[1]
    (sdc := folder / "two.sdc").write_text(SDC.replace("{register}", re.sub(r"[][]", r"\\\\\g<0>", register)))
    (pinned := folder / "tiers.txt").write_text(f"{register} 0\n")
    placed, out, platform = folder / "placed", folder / "out", stack_platform(demo, folder)
    options = "--utilization", 0.4, "--effort", "fast", "--no-handoff", "--platform", platform, "--pin-tiers", pinned
    assert or3d_("place", demo.netlist, "-o", placed, "--lef", demo.lef, "--lib", demo.lib, "--sdc", sdc, *options) == 0
    status = or3d_("finish", placed, "-o", out, "--rcx-rules", demo.folder / "demo.rules")
    metrics = json.loads((out / "metrics.json").read_text())
    libraries = demo.lib, folder / "other.lib"
    return SimpleNamespace(folder=out, status=status, metrics=metrics, libraries=libraries, register=register)


def test_it_is_clean_and_both_dies_are_used(stack):
    figures, count = stack.metrics["finish"], stack.metrics["instances"]
    assert (stack.status, figures["faults"]) == (0, []) and min(count.values()) >= sum(count.values()) / 5
    assert [figures["technologies"][side]["volts"] for side in ("top", "bottom")] == [VOLTS, 0.7]
    assert "No level shifter is added" in (stack.folder / "report.html").read_text()
    assert not [each for each in stack.metrics["warnings"] if "SDC" in each or "two.sdc" in each]


def test_each_die_has_only_its_own_cells_layers_and_supply(stack):
    top, bottom = ((stack.folder / f"{side}.def").read_text() for side in ("top", "bottom"))
    assert not re.search(r"DEMO_| M\d ", top) and not re.search(r"other_| met\d ", bottom)
    supplies = [
        set(re.findall(r"- (\w+) .*\+ USE POWER", text.partition("\nSPECIALNETS")[2])) for text in (top, bottom)
    ]
    assert supplies == [{"VDD_TOP"}, {"VDD", "VDD_TOP"}]
    assert all(stack.metrics["finish"]["3d"][side]["ir_drop_mv"] > 0 for side in ("top", "bottom"))


def _plain_slacks(folder, libraries, sdc):
    design = engine.new_design()
    for path in libraries:
        tcl.run(design, "read_liberty", path)
    for name in ("stack_tech.lef", "stack_cells.lef", "top_cells.lef"):
        tcl.run(design, "read_lef", folder / name)
    tcl.run(design, "read_verilog", folder / "joined.v")
    tcl.run(design, "link_design", "pwm")
    tcl.run(design, "read_sdc", sdc)
    tcl.run(design, "read_spef", folder / "joined.spef")
    return [float(tcl.run(design, "worst_slack", kind)) for kind in ("-max", "-min")]


def test_plain_opensta_finds_our_slacks_and_those_have_the_level_shift(stack, tmp_path):
    figures, text = stack.metrics["finish"]["3d"], (stack.folder / "joined.sdc").read_text()
    (unshifted := tmp_path / "unshifted.sdc").write_text(re.sub(r"(?m)^set_assigned_delay.*", "", text))
    with Child("timing") as one, Child("timing") as other:
        slacks = one.call(_plain_slacks, stack.folder, stack.libraries, stack.folder / "joined.sdc")
        without = other.call(_plain_slacks, stack.folder, stack.libraries, unshifted)
    assert slacks == pytest.approx([figures["worst_slack_ps"], figures["hold_slack_ps"]], abs=0.1) and slacks[1] >= 0
    # No cell ensures the shift, so hold is met without it too.
    assert without[0] > slacks[0] + 1 and without[1] >= slacks[1] - 0.1
    assert min(map(float, re.findall(r"(?m)^set_assigned_delay.* -max .* (\S+)$", text))) >= 7
    assert re.search(r"set_disable_timing\W+from\W+CP\W+to\W+Z", text)
    assert re.search(r"set_multicycle_path|make_multicycle_path", text) and "/DIN}" in text.partition("multicycle")[2]


def test_yosys_proves_it_equal_to_the_input(stack, demo, tmp_path):
    """With every register cut open, and its pins named as in the input."""
    liberty = [tmp_path / "cells.lib", stack.libraries[1]]
    liberty[0].write_text(demo.lib.read_text().partition("cell (DEMO_SRAM")[0] + "}\n")

    def as_in_input(register):
        return re.sub(r"\.(CP|DIN|Z)\(", lambda pin: f".{NAMES[pin[1]]}(", register[0].replace("other_", "DEMO_"))

    joined = re.sub(r"other_DFF[^;]*;", as_in_input, (stack.folder / "joined.v").read_text())
    for text, is_equal in ((joined, True), (joined.replace("other_NAND2 ", "other_NOR2 "), False)):
        (netlist := tmp_path / "joined.v").write_text(text)
        assert is_proved_equal(liberty, "pwm", demo.netlist, netlist) == is_equal


def test_the_check_passes(stack):
    assert cli.main(["check", str(stack.folder)]) == 0


def test_the_proof_follows_a_register_to_the_other_library_and_sees_another_function(stack):
    given, repaired = (reference.load(stack.folder / name).circuit.layout for name in (UNFOLDED, reference.FILE))
    logic = read_logic(stack.folder / "logic.json")
    assert not list(differences(given, repaired, logic))
    flop = logic["top:other_DFF"]
    inverting = flop._replace(register=flop.register._replace(outputs={"Z": "STATE"}))
    assert any(stack.register in each for each in differences(given, repaired, logic | {"top:other_DFF": inverting}))


def test_openroads_repairs_clock_the_top_die_and_keep_its_cells_there(demo, tmp_path):
    """Both libraries have the same pins, so OpenROAD sizes a cell of the top die to one of the bottom die's."""
    names = re.findall(r"DEMO_\w+ \\?(\S+) ", demo.netlist.read_text())[::2]
    (pinned := tmp_path / "tiers.txt").write_text("".join(f"{name} 0\n" for name in names))
    (sdc := tmp_path / "tight.sdc").write_text(demo.sdc.read_text() + "set_clock_uncertainty -hold 50 clk\n")
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": sdc, "platform": str(other_cells(demo, tmp_path))}
    placed = make_result(
        demo.netlist, tmp_path / "placed", utilization=0.3, pin_tiers=pinned, no_timing_driven=True, **values
    )
    options = "--rcx-rules", demo.folder / "demo.rules", "--keep-placement", "--estimate"
    assert or3d_("finish", placed, "-o", tmp_path / "out", *options) == 0
    top, bottom = (
        dict(re.findall(r"- (\S+) ((?:TOP|DEMO)_\w+)", (tmp_path / f"out/{side}.def").read_text()))
        for side in ("top", "bottom")
    )
    assert not bottom.keys() & names and all(master.startswith("TOP_") for master in top.values())
    assert any(name.startswith("hold") for name in top) and any("_X" in top.get(name, "") for name in names)


def test_a_corner_that_lacks_one_dies_cells_is_warned_of_in_timing_again(stack, demo, tmp_path):
    corners = {"fast": [demo.folder / "demo_fast.lib"]}
    with suppress(InputError):  # hold may fail there
        or3d.d2d_evaluate(copy := shutil.copytree(stack.folder, tmp_path / "copy"), corners=corners, log=lambda _: None)
    assert "corner fast has no other_" in (copy / "evaluation.json").read_text()


def test_it_is_timed_again_alike(stack, tmp_path):
    found = or3d.d2d_evaluate(shutil.copytree(stack.folder, tmp_path / "copy"), log=lambda _: None)["3d"]
    with pytest.raises(InputError, match=r"lacks the dies' own libraries or the bond\.level_shift"):
        or3d.d2d_evaluate(tmp_path / "copy", or3d.Settings(platform="asap7"))
    for key in ("worst_slack_ps", "hold_slack_ps"):
        assert found[key] == pytest.approx(stack.metrics["finish"]["3d"][key], abs=0.05)
