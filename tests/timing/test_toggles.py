"""The SDC's activities in the placer's estimate of how often each net switches."""

import pytest
from simulated import vcd
from timers import written

from or3d.model.stage.journal import Journal
from or3d.run import prepare
from or3d.run.fitting import fitted
from or3d.settings import Settings

VERILOG = """
module t (input clk, input d, input e, output q);
  DEMO_DFF first (.CLK(clk), .D(d), .Y(a));
  DEMO_BUF g1 (.A(a), .Y(b));
  DEMO_NAND2 g2 (.A(b), .B(e), .Y(c));
  DEMO_DFF last (.CLK(clk), .D(c), .Y(q));
endmodule
"""


@pytest.mark.parametrize(
    ("sdc", "expected"),
    [
        ("set_power_activity -global -activity 0.3", [0.3, 0.3, 0.3]),
        ("set_power_activity -input -activity 0.4 -duty 0.25", [0.4, 0.4, 0.2]),
        ("set_power_activity -pins g2/B -activity 0.6 -duty 1", [0.1, 0.1, 0.4]),
        ("read_vcd t.vcd", [0.8, 0.8, 0.5]),
    ],
)
def test_nets_switch_as_the_constraints_say(demo, tmp_path, sdc, expected):
    """A NAND passes on each input's switches while the other input is high."""
    design, path = written(tmp_path, VERILOG, f"create_clock -period 100 [get_ports clk]\n{sdc}\n")
    (tmp_path / "t.vcd").write_text(vcd({"tb/b": 16, "tb/e": 4}, 100))
    settings, journal = Settings(lef=[demo.lef], lib=[demo.lib], sdc=path, utilization=0.05, threads=1), Journal()
    with prepare.opened(design, settings, journal) as source:
        toggles = dict(zip(fitted(source, settings, journal).netlist.net_names, source.timing().toggles, strict=True))
    assert [toggles[name] for name in ("clk", "d", "a", "b", "c")] == pytest.approx([0, 0, *expected], rel=1e-4)
