"""A core in small: a macro, a clock gate, antennas to repair and two corners."""

import json
import re
from types import SimpleNamespace

import pytest
from plain_timing import plain_timing

from or3d import cli
from or3d.run import job


def or3d(*words):
    return cli.main([*map(str, words), "--threads", "1"])


@pytest.fixture(scope="module")
def core(demo, tmp_path_factory):
    """Its antenna rules are stricter than the demo's, and its clock gate's output is a function of its latch.

    Its only filler is of no filler's class, and two sites wide.
    """
    folder, source = tmp_path_factory.mktemp("core"), demo.folder / "scratchpad"
    text = re.sub(r"(?s)(MACRO DEMO_FILL\n.*?)CORE SPACER(.*?SIZE )[\d.]+", r"\1CORE\g<2>0.108", demo.lef.read_text())
    (lef := folder / "strict.lef").write_text(text.replace(" 300 )", " 40 )"))
    for name, path in (("typical", demo.lib), ("fast", demo.folder / "demo_fast.lib")):
        (folder / f"{name}.lib").write_text(path.read_text().replace("state_function", "function"))
    timing = "--lib", folder / "typical.lib", "--sdc", source.with_suffix(".sdc")
    quick = "--utilization", 0.3, "--effort", "fast"
    assert or3d("place", source.with_suffix(".v"), "--lef", lef, *timing, *quick, "-o", folder / "placed") == 0
    corners = [f"--corner={name}={folder / name}.lib" for name in ("typical", "fast")]
    status = or3d(
        "finish", folder / "placed", "-o", folder / "out", "--rcx-rules", demo.folder / "demo.rules", *corners
    )
    metrics = json.loads((folder / "out/metrics.json").read_text())
    defs = "".join((folder / f"out/{side}.def").read_text() for side in ("top", "bottom"))
    return SimpleNamespace(folder=folder, status=status, metrics=metrics, found=metrics["finish"], defs=defs)


def test_it_is_clean(core):
    assert (core.status, core.found["faults"]) == (0, [])
    assert job.check(core.folder / "out").violations == []
    assert not any(kind["count"] for kind in core.metrics["untimed"].values())


def test_antennas_are_repaired_with_diodes_of_distinct_names(core):
    diodes = re.findall(r"- (\S+) DEMO_DIODE\b", core.defs)
    assert len(set(diodes)) == len(diodes) > core.found["3d"]["antenna_violations"] == 0


def test_the_rows_are_filled_as_far_as_the_filler_allows(core):
    assert "DEMO_FILL" in core.defs
    assert "DEMO_FILL" not in (core.folder / "out/joined.v").read_text()
    assert any("no filler is narrow enough" in warning for warning in core.metrics["warnings"])


def test_the_macro_and_the_gated_registers_hang_on_the_tree(core, demo):
    (macro,), (gate,) = (re.findall(rf"- (\S+) {cell}\b", core.defs) for cell in ("DEMO_SRAM_16X8", "DEMO_ICG"))
    nets = re.findall(r"- (\S+) (\([^;]*?)\+ USE (\w+)", core.defs)
    assert [use for _, pins, use in nets if f"( {macro} CLK )" in pins or f"( {gate} CLK )" in pins] == ["CLOCK"] * 2
    least, most = core.found["clocks"]["3d"]["clk"]
    plain = plain_timing(core.folder / "out", "scratchpad", core.folder / "typical.lib", demo.folder / "scratchpad.sdc")
    times = [time for name, time in plain.rises.items() if name != gate]
    assert (least, most) == pytest.approx((min(times), max(times)), abs=0.05)
    assert most == core.found["3d"]["clock_latency_ps"]
    assert most - least < (least - plain.rises[gate]) / 2  # with no balancing, the gate's whole delay would be skew


def test_hold_fails_only_in_the_fast_corner_until_it_is_repaired(core):
    def before(corner):
        overrides = {"lib": [core.folder / f"{corner}.lib"], "threads": 1}
        return job.evaluate(core.folder / "placed", overrides, job.Journal())["3d"]["hold_slack_ps"]

    assert before("fast") < 0 < before("typical")
    typical, fast = core.found["corners"].values()
    assert 0 <= core.found["3d"]["hold_slack_ps"] == min(fast["hold_slack_ps"], typical["hold_slack_ps"])
    assert core.found["3d"]["period_ps"] == typical["period_ps"] > fast["period_ps"]
    setup, hold = (core.found[key]["3d"][0]["slack_ps"] for key in ("worst_paths", "worst_hold_paths"))
    assert (setup, hold) == (typical["worst_slack_ps"], core.found["3d"]["hold_slack_ps"])
    assert "<th>typical</th><th>fast</th>" in (core.folder / "out/report.html").read_text()
