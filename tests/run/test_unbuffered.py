"""`place` and `evaluate` give no verdict from the slack of a netlist that lacks its buffers."""

import json
import re

import pytest
from report_pages import Page, plain, rows
from stacks import make_result

from or3d import cli
from or3d.model.stage.journal import Journal
from or3d.report.text import table
from or3d.run import job

CLOCK = "create_clock -name clk -period 300 [get_ports clk]\nset_input_delay 0 -clock clk [get_ports a]\n"
ADVICE = "or3d finish --estimate"


def write_inputs(folder, sinks):
    """One inverter drives the data pins of so many registers."""
    loads = "".join(f"DEMO_DFF r{k} (.CLK(clk), .D(wide), .Y(q{k}));\n" for k in range(sinks))
    root = r"DEMO_INV \u/root[0] (.A(a), .Y(wide));"
    (folder / "t.v").write_text(f"module t (input clk, input a, output q0);\n{root}\n{loads}endmodule\n")
    (folder / "t.sdc").write_text(CLOCK)
    return folder / "t.v", folder / "t.sdc"


def test_place_and_evaluate_say_why_there_is_no_verdict(demo, tmp_path, capsys):
    design, sdc = write_inputs(tmp_path, 300)
    out = tmp_path / "out"
    words = "place", design, "-o", out, "--lef", demo.lef, "--lib", demo.lib, "--sdc", sdc, "--effort", "fast"
    assert cli.main([*map(str, words), "--threads", "1", "--no-handoff"]) == 0
    estimate, page = json.loads((out / "metrics.json").read_text())["estimated_timing"], Page(out)
    assert estimate["lacks_buffers"] and estimate["worst_slack_ps"] < 0
    assert re.search(f"setup slack not known.*{ADVICE}", capsys.readouterr().out)
    assert page.cards == {"Speed not known yet": "plain", "Gain of stacking not measured": "plain"}
    assert ADVICE in plain(page.source) and "miss" not in plain(page.source)

    found = job.evaluate(out, {"threads": 1}, Journal(), compare_one_die=True)
    assert found["lacks_buffers"] and found["3d"]["period_ps"] > 300 < found["one_die"]["period_ps"]
    assert ADVICE in table(found) and not re.search(r"_ps|_mw|slack, ps", table(found))
    page = Page(out)
    assert page.cards == {"Routes fit": "good", "Speed not known yet": "plain"}
    compared = page.section("Does stacking pay?")
    assert [row[0] for row in rows(compared)[1:]] == ["wire length, µm", "footprint, µm²", "silicon, µm²"]
    assert "Not known" in compared and ADVICE in compared and "stacking gains" not in compared


@pytest.mark.parametrize(
    ("sinks", "more", "lacks_buffers"),
    [
        (300, "", True),
        (300, "set_false_path -from [get_ports a]\nset_output_delay 0 -clock clk [all_outputs]", False),
        (150, "", False),  # over its limit, as a buffered net can be, but not far
    ],
)
def test_evaluate_finds_it_out_for_a_placement_that_had_no_constraints(demo, tmp_path, sinks, more, lacks_buffers):
    design, sdc = write_inputs(tmp_path, sinks)
    sdc.write_text(f"{CLOCK}{more}\n")
    out = make_result(design, tmp_path / "out", lef=[demo.lef], utilization=0.5, no_handoff=True)
    found = job.evaluate(out, {"lib": [demo.lib], "sdc": sdc, "threads": 1}, Journal())
    assert found["lacks_buffers"] == lacks_buffers and found["3d"]["capacitance_violations"]
    assert any(heading.startswith("Clock m") for heading in Page(out).cards) != lacks_buffers
    assert ("period_ps" in table(found)) != lacks_buffers
