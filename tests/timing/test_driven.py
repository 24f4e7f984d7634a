"""Timing-driven placement, judged by the router and OpenSTA."""

import pytest

from or3d.model.stage.journal import Journal
from or3d.run import job
from or3d.settings import Settings


def placed(demo, folder, period, **values):
    text = (demo.folder / "cordic.sdc").read_text()
    folder.mkdir()
    (sdc := folder / "clock.sdc").write_text(f"{text}create_clock -name clk -period {period} [get_ports clk]\n")
    settings = Settings(lef=[demo.lef], lib=[demo.lib], sdc=sdc, effort="fast", **{"threads": 1} | values)
    assert job.run(demo.large_netlist, folder / "out", settings, Journal())["legal"]
    return folder / "out"


def figures(folder):
    return job.evaluate(folder, {}, Journal())["3d"]


@pytest.fixture(scope="module")
def untimed(demo, tmp_path_factory):
    return figures(placed(demo, tmp_path_factory.mktemp("untimed") / "run", 400, no_timing_driven=True))


@pytest.mark.parametrize("period", [200, pytest.param(2000, marks=pytest.mark.slow)], ids=["missed by half", "met"])
def test_the_chip_is_faster_whether_or_not_the_clock_is_met(demo, untimed, tmp_path, period):
    found = figures(placed(demo, tmp_path / "run", period))
    assert found["period_ps"] < 0.99 * untimed["period_ps"]
    assert found["switching_power_mw"] * period < untimed["switching_power_mw"] * 400
    assert found["routed_length_um"] < 1.25 * untimed["routed_length_um"]
    assert found["overflow"] == found["slew_violations"] == found["capacitance_violations"] == 0


@pytest.mark.slow
def test_a_seed_gives_the_same_bytes_on_any_number_of_threads(demo, tmp_path):
    one, two = (placed(demo, tmp_path / str(threads), 400, threads=threads) for threads in (1, 2))
    for name in ("bottom.def", "top.def"):
        assert (one / name).read_bytes() == (two / name).read_bytes()
