"""The control: the same flow on one die, which pays nothing for a bond."""

import json
import shutil

import pytest
from opendb_cases import Def, extra_lef, placed, settings_for

from or3d import cli
from or3d.design.fold.layout import FIXED
from or3d.design.opendb import files
from or3d.errors import InputError
from or3d.finish.routing.fill import fill_rows
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.stage.journal import Journal
from or3d.run import finishing, job
from or3d.runtime import tcl
from or3d.runtime.child import Child
from or3d.settings import Settings

COUNTER = """
module counter (clk, enable, q);
  input clk, enable; output [1:0] q; wire a, b, carry;
  DEMO_XOR2 x0 (.A(q[0]), .B(enable), .Y(a));
  DEMO_AND2 c0 (.A(q[0]), .B(enable), .Y(carry));
  DEMO_XOR2 x1 (.A(q[1]), .B(carry), .Y(b));
  DEMO_DFF r0 (.CLK(clk), .D(a), .Y(q[0]));
  DEMO_DFF r1 (.CLK(clk), .D(b), .Y(q[1]));
endmodule
"""


def with_macro():
    """Its RAM is fixed in the middle, and a pin lies on the layer of the HBTs' pads."""
    design = Def(rows=24, sites=130).chain(["RAM"] + ["DEMO_NAND2"] * 200)
    design.components[0] += f" {design.fixed(50, 8)}"
    return design.port("in", "u_n0", (42, 3000), layer="M8")


def positions(die):
    return dict(zip(die.instances.names, map(tuple, die.instances.xy.tolist()), strict=True))


@pytest.fixture(scope="module")
def alone(openroad_ready, tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    return placed(with_macro().write(folder), folder / "out", settings_for(extra_lef(folder), one_die=True))


def test_the_top_die_is_empty_and_the_bottom_die_has_the_inputs_outline(alone):
    top, bottom = alone.dies[TOP], alone.dies[BOTTOM]
    assert (top.instances.names, top.ports) == ([], [])
    assert bottom.floorplan.outline == with_macro().outline
    assert [port.shapes[0].layer for port in bottom.ports] == ["M8"]
    assert alone.verdict.hbts == 0


def test_macros_are_placed_anew_as_a_stacks_are_unless_the_outline_is_kept(alone, tmp_path):
    settings = settings_for(extra_lef(tmp_path), one_die=True, keep_outline=True)
    kept = placed(with_macro().write(tmp_path), tmp_path / "out", settings).dies[BOTTOM]
    assert kept.instances.status[0] == FIXED
    assert positions(kept)["u0"] == (1080 + 50 * 54, 1080 + 8 * 270) != positions(alone.dies[BOTTOM])["u0"]


def test_the_bond_changes_nothing(alone, tmp_path):
    settings = settings_for(extra_lef(tmp_path), one_die=True, hbt_size=2.0, hbt_spacing=2.0, hbt_cost=5)
    coarse = placed(with_macro().write(tmp_path), tmp_path / "out", settings)
    assert positions(coarse.dies[BOTTOM]) == positions(alone.dies[BOTTOM])
    assert coarse.dies[BOTTOM].floorplan.tracks == alone.dies[BOTTOM].floorplan.tracks
    assert "HBT" not in coarse.said + alone.said


@pytest.mark.parametrize("other", [{"pin_tiers": "a"}, {"partition": "a"}, {"partitioner": "memory-on-logic"}])
def test_tiers_cannot_be_given_and_the_control_drops_them(other):
    with pytest.raises(InputError, match="each give the cells their die"):
        Settings(one_die=True, **other)
    stack = Settings(seed=3, density=0.4, effort="high", die_area=(0, 0, 9, 9), max_hbts=5, **other)
    assert stack.for_one_die() == Settings(seed=3, density=0.4, effort="high", one_die=True)


@pytest.fixture(scope="module")
def counter(demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("counter")
    (folder / "counter.v").write_text(COUNTER)
    (folder / "counter.sdc").write_text("create_clock -period 900 [get_ports clk]")
    settings = settings_for(lib=[demo.lib], sdc=folder / "counter.sdc", utilization=0.1, one_die=True)
    job.run(folder / "counter.v", folder / "placed", settings, Journal())
    return folder


def test_the_control_of_a_stack_is_what_one_die_gives_with_the_same_settings(counter, capsys):
    own = json.loads((counter / "placed/metrics.json").read_text())["settings"]
    job.run(counter / "counter.v", counter / "stack", Settings.from_values(own | {"one_die": False}), Journal())
    alone = job.evaluate(shutil.copytree(counter / "placed", counter / "copy"), {"threads": 1}, Journal())
    assert cli.main(["evaluate", str(counter / "stack"), "--compare-one-die", "--threads", "1"]) == 0
    control = json.loads((counter / "stack/evaluation.json").read_text())["one_die"]
    names = "routed_length_um", "period_ps", "power_mw"
    assert [control[name] for name in names] == [alone["3d"][name] for name in names]
    assert ["bottom", "top", "3D", "one", "die"] in [line.split() for line in capsys.readouterr().out.splitlines()]
    with pytest.raises(InputError, match="is on one die already"):
        job.evaluate(counter / "placed", {}, Journal(), compare_one_die=True)


def nets_of_fillers(folder):
    design = files.open_database(folder / "top.odb")
    tcl.run(design, "source", folder / "top.pdn.tcl")
    tcl.run(design, "pdngen")
    fill_rows(design, ["DEMO_FILL"])
    return {pin.getNet() and pin.getNet().getName() for pin in design.getBlock().getITerms()}


def test_the_fillers_of_a_die_with_no_cells_are_on_its_grid(counter):
    with Child("filling") as child:
        assert child.call(nets_of_fillers, counter / "placed") == {"VDD", "VSS"}


def test_it_is_finished_on_the_bottom_die_with_the_files_of_a_stack(counter, demo):
    folder, request = counter / "finished", finishing.Request(demo.folder / "demo.rules")
    metrics = finishing.finish(counter / "placed", folder, {"threads": 1}, request, Journal())
    figures = metrics["finish"]["3d"]
    assert job.check(folder).violations == []
    assert set(metrics["files"]) >= {"top.def", "top.spef", "top.v", "stack.v", "joined.v"}
    assert figures["cells_added"] > 0 and "DEMO_" not in (folder / "top.def").read_text()
    assert figures["hbts"] == figures["supply_hbts"] == figures["top"]["routed_length_um"] == 0
    assert figures["routed_length_um"] == figures["bottom"]["routed_length_um"] > 0
    assert figures["ir_drop_mv"] > 0
