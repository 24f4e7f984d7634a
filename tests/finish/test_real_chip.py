"""One small chip with what used to be signed off wrongly: two thresholds, special cells, patterns and a hold miss.

The hold repair before routing is left out, so that the one after routing has to do all of it.
"""

import itertools
import re
from types import SimpleNamespace

import pytest
import two_thresholds
from plain_reading import read_back
from stacks import make_result

from or3d.design.opendb.read import read_block
from or3d.errors import InputError
from or3d.finish import steps
from or3d.finish.inputs.request import Margins, Request
from or3d.finish.repair.resizer import Resizer
from or3d.model.stage.journal import Journal
from or3d.run import finishing, job
from or3d.runtime.child import Child

VERILOG = (
    """module t (clk, reset, a, y, z); input clk, reset, a; output y, z;
    DEMO_DFF first (.CLK(clk), .D(a), .Y(q0));
    DEMO_BUF_X8 shifter (.A(q0), .Y(n0));
    (* keep *) DEMO_BUF kept (.A(n0), .Y(n1));
    (* dont_touch *) DEMO_BUF freed (.A(n1), .Y(x0));
    DEMO_NAND2 gate (.A(reset), .B(x5), .Y(d));
    DEMO_DFF last (.CLK(clk), .D(d), .Y(y));
    DEMO_DFF divider (.CLK(clk), .D(turned), .Y(half));
    DEMO_INV turn (.A(half), .Y(turned));
    assign z = q12;
    """
    + "".join(f"DEMO_XOR2 g{k} (.A(x{k}), .B(y), .Y(x{k + 1}));\n" for k in range(5))
    + "".join(f"DEMO_DFF s{k} (.CLK(clk), .D(q{k}), .Y(q{k + 1}));\n" for k in range(12))
    + "endmodule\n"
)
SDC = """create_clock -name clk -period 215 [get_ports clk]
create_generated_clock -name half -source clk -divide_by 2 divider/Y
set_min_delay 70 -to divider/D
set_input_delay 0 -clock clk [all_inputs -no_clocks]
set_output_delay 0 -clock clk [all_outputs]
set_output_delay -min -70 -clock clk z
set_clock_latency 5 [get_ports clk]
set_false_path -through [get_nets re*]
set_multicycle_path 1 -through [get_pins s3/*]
unset_dont_touch freed
set_dont_touch shifter false
set_max_fanout 6 [current_design]
set_max_transition 22 -clock_path [get_clocks clk]
set_power_activity -pins first/Y -activity 0.9
"""
HOLD_MARGIN = 4.0


@pytest.fixture(scope="module")
def chip(demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("real")
    lef, lib = two_thresholds.write(demo, folder)
    lib.write_text(re.sub(r"cell \(DEMO_BUF_X8(_L)?\) \{", r"\g<0> is_level_shifter : true;", lib.read_text()))
    (folder / "t.v").write_text(VERILOG)
    (folder / "t.sdc").write_text(SDC)
    (folder / "typo.sdc").write_text(SDC + "set_flase_path\n")
    values = {"lef": [lef], "lib": [lib], "sdc": folder / "t.sdc", "no_timing_driven": True, "effort": "fast"}
    placed, out = make_result(folder / "t.v", folder / "placed", utilization=0.2, **values), folder / "out"
    request, said = (
        Request(demo.folder / "demo.rules", ["NO_SUCH_*", "*_X[24]_L"], margins=Margins(hold=HOLD_MARGIN)),
        [],
    )

    def stop_at_sign_off(event):
        if event.stage == "sign-off":
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Resizer, "with_hold_met", lambda _, chip: chip)
        with pytest.raises(KeyboardInterrupt):
            finishing.finish(placed, out, {}, request, Journal(stop_at_sign_off))
    saved = sorted((out / steps.FOLDER).rglob("*.odb"))
    with pytest.raises(InputError, match="set_flase_path"):
        finishing.finish(placed, out, {"sdc": folder / "typo.sdc"}, request, Journal())
    kept = sorted((out / steps.FOLDER).rglob("*.odb"))
    metrics = finishing.finish(placed, out, {}, request, Journal(lambda event: said.append(event.text)))
    masters = {name: cell for cell, name in re.findall(r"(?m)^ *(DEMO_\w+) (\S+) ", (out / "joined.v").read_text())}
    found = {"saved": saved, "kept": kept, "said": said, "masters": masters, "figures": metrics["finish"]["3d"]}
    return SimpleNamespace(folder=out, lib=lib, sdc=folder / "t.sdc", metrics=metrics, **found)


def test_it_is_clean_and_within_every_limit(chip):
    assert chip.metrics["finish"]["faults"] == job.check(chip.folder).violations == []
    assert {name: count for name, count in chip.figures.items() if name.endswith("violations") and count} == {}
    dont_use, taps = chip.metrics["warnings"]
    assert dont_use == "--dont-use NO_SUCH_* matches no cell of the library" and "no well taps" in taps


def test_a_refused_run_keeps_the_routes(chip):
    assert chip.kept == chip.saved != []
    assert "the top die is routed already, by an earlier run" in chip.said


def test_hold_is_repaired_after_routing_to_its_margin(chip):
    (before, *_) = re.findall(r"its hold slack is \S+ ps, and was (\S+) ps", "\n".join(chip.said))
    assert float(before) < -10 and chip.figures["hold_slack_ps"] >= HOLD_MARGIN


def test_special_cells_stay_and_barred_ones_do_not_come(chip):
    assert (chip.masters["shifter"], chip.masters["kept"]) == ("DEMO_BUF_X8", "DEMO_BUF")
    assert "freed" not in chip.masters
    assert [name for name, master in chip.masters.items() if re.search(r"BUF_X8|_X[24]_L", master)] == ["shifter"]


def test_only_the_critical_path_gets_the_leaky_cells(chip):
    fast = {name for name, master in chip.masters.items() if master.endswith("_L")}
    assert chip.figures["worst_slack_ps"] >= 0
    assert len(fast & {f"g{k}" for k in range(5)}) >= 2 and len(fast) < len(chip.masters) / 2


def test_the_rows_are_full_and_no_implant_is_too_narrow(chip):
    widths = []
    for side in ("top", "bottom"):
        with Child("reading") as child:
            die = child.call(read_block, chip.folder / f"{side}.odb")[0]
        die = die.with_instances(~die.is_bump())
        is_fast = die.having([master.name.endswith("_L") for master in die.masters])
        cells = sorted((y, x0, x1, fast) for (x0, y, x1, _), fast in zip(die.boxes().tolist(), is_fast, strict=True))
        assert sum(x1 - x0 for _, x0, x1, _ in cells) == sum(row.x1 - row.x0 for row in die.floorplan.rows)
        for (_, fast), island in itertools.groupby(cells, lambda cell: (cell[0], cell[3])):
            widths.append((sum(x1 - x0 for _, x0, x1, _ in island), fast))
    assert min(widths)[0] >= two_thresholds.LEAST_WIDTH and any(fast for _, fast in widths)


def test_plain_opensta_agrees_under_joined_sdc_and_under_the_users_own(chip, tmp_path):
    (own := tmp_path / "own.sdc").write_text(re.sub(r".*(set_clock_latency|dont_touch).*", "", SDC))
    due = pytest.approx([chip.figures["worst_slack_ps"], chip.figures["hold_slack_ps"]], abs=0.05)
    with Child("timing") as child:
        for sdc in (chip.folder / "joined.sdc", own):
            assert child.call(read_back, SimpleNamespace(lib=chip.lib), chip.folder, "joined.v", "t", sdc)[2] == due
    assert not re.search(r"\bre\w*_net", (chip.folder / "joined.v").read_text())
