"""A smaller top die with no pad ring: the package feeds the stripes where they are not covered."""

from demo_gds import kdb
from stacks import make_result

import or3d
from or3d.design.opendb.read import read_block
from or3d.formats.results import record
from or3d.runtime.child import Child


def test_no_port_lies_under_the_top_die(demo, tmp_path):
    """It covers the whole core, so the stripes must be made longer to reach out."""
    top = 0.3, 0.3, 6.7, 6.7
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": demo.folder / "pwm.sdc", "no_timing_driven": True}
    placed = make_result(demo.netlist, tmp_path / "placed", die_area=(0, 0, 7, 7), top_area=top, **values)
    result = or3d.d2d_finish(placed, tmp_path / "out", rcx_rules=demo.folder / "demo.rules", estimate=True)
    figures = result.metrics["finish"]["3d"]
    assert result.metrics["finish"]["faults"] == [] and "block" not in result.metrics
    assert figures["top"]["ir_drop_mv"] > 0 and figures["bottom"]["ir_drop_mv"] > 0
    with Child("reading") as child:
        die = child.call(read_block, tmp_path / "out/bottom.odb")[0]
    ports = [port for port in die.ports if not port.name.startswith("hbt_")]
    assert {"VDD", "VSS"} < {port.name for port in ports}
    covered = kdb.Box(*(round(1000 * edge) for edge in top))
    assert not [port.name for port in ports for _, box in port.shapes if kdb.Box(*box).overlaps(covered)]


def test_dies_of_one_size_are_called_a_block(done):
    metrics = record.read_metrics(done.folder)
    assert "need a way out" in metrics["block"] and metrics["block"] in record.summary(metrics)
