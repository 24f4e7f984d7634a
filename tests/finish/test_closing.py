"""A repair on extracted wires, of a design whose platform makes light of them."""

import json
from dataclasses import replace

from or3d import cli
from or3d.formats.platform import load_platform, platform_text
from or3d.run import job


def test_a_clock_that_the_routed_wires_miss_is_met_by_new_sizes(demo, tmp_path, capsys):
    platform = load_platform("asap7")
    light = dict.fromkeys(platform.routing.layer_rc, (1.0, 0.001))
    (tmp_path / "light.toml").write_text(
        platform_text(replace(platform, routing=replace(platform.routing, layer_rc=light)))
    )
    (tmp_path / "t.sdc").write_text(demo.sdc.read_text().replace("150", "215"))
    inputs = "--lef", demo.lef, "--lib", demo.lib, "--sdc", tmp_path / "t.sdc", "--platform", tmp_path / "light.toml"
    placed, out = tmp_path / "placed", tmp_path / "out"
    for words in (
        ("place", demo.netlist, *inputs, "--utilization", 0.4, "--effort", "fast", "-o", placed),
        ("finish", placed, "-o", out, "--rcx-rules", demo.folder / "demo.rules"),
    ):
        assert cli.main([*map(str, words), "--threads", "1"]) == 0
    said = "".join(capsys.readouterr())
    assert "are sized or moved for their routed wires" in said and "is dropped" not in said
    metrics = json.loads((out / "metrics.json").read_text())
    assert metrics["finish"]["3d"]["worst_slack_ps"] >= 0
    assert job.check(out).violations == []
