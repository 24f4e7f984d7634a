"""A repair on extracted wires, of a design whose wires have eight times the capacitance that its platform says."""

import json
import re

import pytest

from or3d import cli
from or3d.finish.closing import _is_better
from or3d.run import job
from or3d.timing.sta.figures import TimingFigures


def test_gates_are_sized_again_for_wires_that_were_underestimated(demo, tmp_path, capsys):
    (tmp_path / "t.sdc").write_text(
        demo.sdc.read_text().replace("150", "230") + "set_false_path -hold -to [get_clocks clk]\n"
    )
    inputs = "--lef", demo.lef, "--lib", demo.lib, "--sdc", tmp_path / "t.sdc"
    # Each row of a table of capacitances has a distance, then the coupling, the fringe and a resistance.
    heavy = re.sub(
        r"(?m)^([\d.e-]+ [\d.e-]+) ([\d.e-]+) ",
        lambda row: f"{row[1]} {8 * float(row[2])} ",
        (demo.folder / "demo.rules").read_text(),
    )
    (tmp_path / "heavy.rules").write_text(heavy)
    placed, out = tmp_path / "placed", tmp_path / "out"
    for words in (
        ("place", demo.netlist, *inputs, "--utilization", 0.4, "--effort", "fast", "-o", placed),
        ("finish", placed, "-o", out, "--rcx-rules", tmp_path / "heavy.rules"),
    ):
        assert cli.main([*map(str, words), "--threads", "1"]) == 0
    found = re.search(r"is kept: its setup slack is (\S+) ps, and was (\S+) ps", "".join(capsys.readouterr()))
    after, before = map(float, found.groups())
    assert json.loads((out / "metrics.json").read_text())["finish"]["3d"]["worst_slack_ps"] == after > before + 5
    assert job.check(out).violations == []


@pytest.mark.parametrize(
    ("slack", "over", "is_kept"),
    [(-49.9, 2, True), (-50, 1, True), (-50, 2, False), (-51, 0, False), (-49.9, 40, False), (-20, 3, True)],
)
def test_a_little_slack_does_not_pay_for_pins_over_a_limit(slack, over, is_kept):
    old = TimingFigures(*[None] * len(TimingFigures._fields))
    old = old._replace(period_ps=1050, worst_slack_ps=-50, violations={"slew": 2, "capacitance": 0})
    assert _is_better(old._replace(worst_slack_ps=slack, violations={"slew": over, "capacitance": 0}), old) == is_kept
