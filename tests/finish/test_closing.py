"""A repair on extracted wires, of a design whose wires have eight times the capacitance that its platform says."""

import json
import re

from or3d import cli
from or3d.run import job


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
