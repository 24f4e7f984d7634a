"""Libraries and constraints of a few lines, each of which has a way to stop finishing."""

import json

import pytest
from stacks import make_result

from or3d import cli
from or3d.errors import InputError
from or3d.finish.inputs.request import Request
from or3d.model.stage.journal import Journal
from or3d.run import finishing, prepare
from or3d.run.fitting import fitted
from or3d.settings import Settings
from or3d.signoff.verify import reference

RING = (
    "module t (clk, a, z); input clk, a; output z; assign q0 = a, z = q8;\n"
    + "".join(
        f"DEMO_NAND2 g{k} (.A(q{k}), .B(q{k + 1}), .Y(d{k})); DEMO_DFF r{k} (.CLK(clk), .D(d{k}), .Y(q{k + 1}));\n"
        for k in range(8)
    )
    + "endmodule\n"
)
IO = "set_input_delay 60 -clock [lindex [all_clocks] 0] a\nset_output_delay 0 -clock [lindex [all_clocks] 0] z\n"


@pytest.fixture
def place(demo, tmp_path):
    def run(sdc, verilog=RING, lef=demo.lef, utilization=0.25):
        (tmp_path / "t.v").write_text(verilog)
        (tmp_path / "t.sdc").write_text(sdc)
        values = {"lef": [lef], "lib": [demo.lib], "sdc": tmp_path / "t.sdc", "no_timing_driven": True}
        return make_result(tmp_path / "t.v", tmp_path / "placed", utilization=utilization, no_handoff=True, **values)

    return run


def repaired(placed, demo, **request):
    """The circuit, of a run that is stopped before routing."""

    def stop(event):
        if event.stage == "global route":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        out, asked = placed.with_name("out"), Request(demo.folder / "demo.rules", **request)
        finishing.finish(placed, out, {"threads": 1}, asked, Journal(stop))
    return reference.load(next(out.rglob(reference.FILE))).circuit.layout


@pytest.mark.parametrize("keep_placement", [False, True])
def test_two_clocks_on_a_net_get_one_tree_and_dont_touch_nets_keep_their_pins(place, demo, keep_placement):
    clocks = "create_clock -name {core clk} -period 60 clk\ncreate_clock -name test -period 900 -add clk\n"
    apart = "set_clock_groups -physically_exclusive -group [lindex [all_clocks] 0] -group test\n"
    placed = place(clocks + apart + IO + "set_dont_touch [get_nets {q3 d3}]\n")
    layout = repaired(placed, demo, keep_placement=keep_placement)
    names, pins = layout.instances.names, layout.pins
    assert (pins.net == layout.nets.names.index("clk")).sum() == 1
    assert not any(" " in name for name in names)
    on_net = pins.net == layout.nets.names.index("q3")
    assert {
        f"{names[cell]}/{layout.masters[layout.instances.master[cell]].terms[term].name}"
        for cell, term in zip(pins.instance[on_net], pins.term[on_net], strict=True)
    } == {"r2/Y", "g2/B", "g3/A"}


def test_a_placement_with_constraints_leaves_sites_for_the_clock_tree(demo):
    def limit(**values):
        settings = Settings(lef=[demo.lef], hbt_size=0.3, hbt_spacing=0.3, no_timing_driven=True, **values)
        with prepare.opened(demo.netlist, settings, Journal()) as source:
            return fitted(source, settings, Journal()).hbt_limit

    assert limit(sdc=demo.sdc) == pytest.approx(0.8 * limit(), abs=1) and limit() > 10


def test_logic_under_a_maximum_delay_needs_no_clock(place, demo):
    gates = "".join(f"DEMO_XOR2 x{k} (.A(n{k}), .B(a), .Y(n{k + 1}));\n" for k in range(12))
    verilog = f"module t (a, n0, n12); input a, n0; output n12;\n{gates}endmodule\n"
    layout = repaired(place("set_max_delay 900 -to n12\n", verilog, utilization=0.15), demo)
    assert layout.wired().sum() == 12


@pytest.mark.parametrize(
    ("sdc", "dont_use", "message"),
    [
        ("create_clock -name c -period 300 [get_ports clock]\n" + IO, (), "reaches no register.*'clock' not found"),
        ("create_clock -period 300 clk\nset_false_path -from clk\n", (), "constrains no path"),
        ("create_clock -period 300 clk\n", ["*BUF*"], "need a buffer.*--dont-use"),
    ],
)
def test_what_cannot_be_timed_or_repaired_is_refused_first(place, demo, sdc, dont_use, message):
    placed, journal = place(sdc), Journal()
    with pytest.raises(InputError, match=message):
        request = Request(demo.folder / "demo.rules", dont_use)
        finishing.finish(placed, placed.with_name("out"), {}, request, journal)
    assert list(journal.stage_seconds) == ["read", "repair"]


def test_a_missed_hold_is_a_fault_and_the_repair_that_fits_is_kept(place, demo, tmp_path, capsys):
    """The diode has no diffusion area, as Nangate45's has none, and is passed over."""
    lef = demo.lef.read_text().replace("INPUT ; USE SIGNAL ; ANTENNADIFFAREA 0.002 ;", "INPUT ; USE SIGNAL ;")
    (tmp_path / "odd.lef").write_text(lef)
    sdc = f"create_clock -period 2000 clk\nset_clock_uncertainty -hold 300 clk\n{IO}"
    placed, out = place(sdc, lef=tmp_path / "odd.lef"), tmp_path / "out"
    assert cli.main([*map(str, ("finish", placed, "-o", out, "--rcx-rules", demo.folder / "demo.rules"))]) == 2
    metrics = json.loads((out / "metrics.json").read_text())
    (fault,) = metrics["finish"]["faults"]
    assert fault.startswith("hold is missed") and fault in capsys.readouterr().err
    assert -260 < metrics["finish"]["3d"]["hold_slack_ps"] < 0
    assert (metrics["legal"], cli.main(["check", str(out)])) == (False, 2)
