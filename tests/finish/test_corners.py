"""Two dies from two wafers. Plain OpenSTA on the joined files judges, with each die's cells in its own Liberty.

The chip has a clock gate that is pinned to the top die. The tree matches that gate's delay with buffers on the bottom
die, so the gated registers get their clock late when the top die is the slower one.
"""

import json
import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from finished_stack import digests
from plain_corners import plain_slacks
from report_pages import Page, plain
from stacks import make_result

import or3d
from or3d import cli
from or3d.errors import InputError
from or3d.finish.inputs.corners import Variation, mixed_corners, parse_variation
from or3d.finish.inputs.moved_pins import moved_pins
from or3d.finish.inputs.request import Request
from or3d.finish.repair.resizer import Resizer
from or3d.formats.results.record import hold_faults
from or3d.model.stage.journal import Journal
from or3d.report import text
from or3d.run import finishing, job, tcl_bridge
from or3d.signoff.verify import reference
from or3d.signoff.verify.finished import read_logic
from or3d.timing.sta.corners.libraries import StackCorner, needing_aliases
from or3d.timing.sta.corners.slowing import SHARE_TOLERANCE, largest_share

VERILOG = (
    """module t (clk, on, a, y); input clk, on; input [5:0] a; output [5:0] y; wire [5:0] q;
    (* dont_touch *) DEMO_AND2 gate (.A(clk), .B(on), .Y(g0));
    (* dont_touch *) DEMO_BUF late1 (.A(g0), .Y(g1));
    (* dont_touch *) DEMO_BUF_X4 late2 (.A(g1), .Y(gated));
    """
    + "".join(f"DEMO_DFF launch{k} (.CLK(clk), .D(a[{k}]), .Y(q[{k}]));\n" for k in range(6))
    + "".join(f"DEMO_DFF capture{k} (.CLK(gated), .D(q[{k}]), .Y(y[{k}]));\n" for k in range(6))
    + "endmodule\n"
)
TIERS = "gate 0\nlate1 0\nlate2 0\ncapture0 0\ncapture1 0\n" + "".join(f"launch{k} 1\n" for k in range(6))
#: A slowing must multiply these derates, and not replace them.
SDC = """create_clock -name clk -period 400 [get_ports clk]
set_input_delay 150 -clock clk [get_ports a*]
set_output_delay 0 -clock clk [all_outputs]
set_timing_derate -early 0.97
set_timing_derate -late 1.04
"""
DERATES = 0.97, 1.04
MIXED = "slow", "fast", "slow/fast", "fast/slow"


@pytest.fixture(scope="module")
def chip(demo, made_once):
    """The hold repair before routing is left out, so its estimate is unrepaired, and the one after routing does all."""

    def make(folder):
        for name, content in (("t.v", VERILOG), ("t.sdc", SDC), ("tiers.txt", TIERS)):
            (folder / name).write_text(content)
        values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": folder / "t.sdc", "pin_tiers": folder / "tiers.txt"}
        placed = make_result(folder / "t.v", folder / "placed", utilization=0.15, no_timing_driven=True, **values)
        libraries = {"slow": [demo.lib], "fast": [demo.folder / "demo_fast.lib"]}
        options = {"rcx_rules": demo.folder / "demo.rules", "corners": libraries, "log": lambda _: None}
        arguments = placed, folder / "out", or3d.Settings(threads=1)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Resizer, "with_hold_met", lambda _, chip: chip)
            unrepaired = or3d.d2d_finish(*arguments, mixed_corners="all", estimate=True, **options).metrics
        found = or3d.d2d_finish(*arguments, mixed_corners="all", **options).metrics["finish"]
        folders = {"placed": placed, "folder": folder / "out", "sdc": folder / "t.sdc"}
        return SimpleNamespace(libraries=libraries, unrepaired=unrepaired, found=found, **folders)

    return made_once("corners", make)


@pytest.fixture
def copy(chip, tmp_path):
    return shutil.copytree(chip.folder, tmp_path / "copy")


def halves(chip, corner):
    bottom, _, top = corner.partition("/")
    return chip.libraries[bottom], chip.libraries[top or bottom]


def estimate(chip, demo, folder, **more):
    request = Request(demo.folder / "demo.rules", estimate=True, **more)
    return finishing.finish(chip.placed, folder, {"threads": 1}, request, Journal())["finish"]


def clock_buffers(folder):
    """By die, how many of the cells that finishing added drive a clock net."""
    counts = {}
    for side in ("bottom", "top"):
        nets = re.findall(r"(?s)- \S+ ([^;]*?)\+ USE CLOCK", (folder / f"{side}.def").read_text().split("\nNETS")[1])
        counts[side] = len(set(re.findall(r"\( (\S+) Y \)", " ".join(nets))) - {"gate", "late1", "late2"})
    return counts


def test_hold_fails_only_in_a_mixed_corner_until_it_is_repaired(chip):
    before = {name: own["hold_slack_ps"] for name, own in chip.unrepaired["finish"]["corners"].items()}
    assert [name for name, slack in before.items() if slack < 0] == ["fast/slow"] and before["fast/slow"] < -5
    assert any("hold is missed" in each and "corner fast/slow" in each for each in chip.unrepaired["warnings"])
    assert chip.unrepaired["finish"]["3d"]["hold_mismatch"] == 0
    assert chip.found["faults"] == [] and tuple(chip.found["corners"]) == MIXED


@pytest.mark.parametrize("corner", MIXED)
def test_plain_opensta_finds_our_slacks_and_hold_met(chip, corner):
    ((setup, hold),), ours = plain_slacks(chip.folder, "t", *halves(chip, corner)), chip.found["corners"][corner]
    assert hold >= 0 and (setup, hold) == pytest.approx((ours["worst_slack_ps"], ours["hold_slack_ps"]), abs=0.02)


def test_hold_survives_its_mismatch_and_no_more(chip):
    share = chip.found["3d"]["hold_mismatch"]
    beyond = share + SHARE_TOLERANCE + 0.002
    slowings = (share, 0), (0, share), (0, beyond)
    *within, (_, missed) = plain_slacks(chip.folder, "t", *halves(chip, "fast/slow"), slowings, DERATES)
    assert 0 < share < 1 and min(hold for _, hold in within) >= 0 > missed


def test_the_report_and_the_terminal_say_what_was_assumed(chip, done):
    page, share = Page(chip.folder), f"{100 * chip.found['3d']['hold_mismatch']:g}% slower"
    assert "Timed with mixed corners" in page.cards and share in plain(page.source)
    assert "(bottom/top): slow/fast, fast/slow" in text.table(chip.found) and share in text.table(chip.found)
    assert "One corner for both dies" in Page(done.folder).cards
    assert "always timed in the same corner" in text.table(done.metrics["finish"])


@pytest.mark.parametrize("keep_placement", [False, True])
def test_hold_is_repaired_before_routing_with_the_tree_on_one_die(chip, demo, tmp_path, keep_placement):
    variation = Variation(["fast/slow"], 0.25)
    found = estimate(chip, demo, tmp_path, corners=chip.libraries, variation=variation, keep_placement=keep_placement)
    assert list(found["corners"])[-3:] == ["fast/slow", "fast+25%/slow", "fast/slow+25%"]
    assert found["3d"]["hold_slack_ps"] >= 0 and found["3d"]["hold_mismatch"] >= 0.25
    assert min(clock_buffers(tmp_path).values()) == 0 < max(clock_buffers(tmp_path).values())


def test_the_control_on_one_die_is_slowed_too(demo, tmp_path):
    (tmp_path / "t.v").write_text(VERILOG)
    (tmp_path / "t.sdc").write_text(SDC)
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": tmp_path / "t.sdc", "effort": "fast"}
    placed = make_result(tmp_path / "t.v", tmp_path / "placed", utilization=0.15, no_timing_driven=True, **values)
    more = {"variation": Variation((), 0.5), "compare_one_die": True}
    found = estimate(SimpleNamespace(placed=placed), demo, tmp_path / "out", **more)
    nominal = found["corners"]["nominal"]["clock_latency_ps"]
    assert list(found["corners"]) == ["nominal", "nominal+50%/nominal", "nominal/nominal+50%"]
    assert found["one_die"]["clock_latency_ps"] > 1.3 * nominal and found["one_die"]["hold_slack_ps"] >= 0


def test_evaluate_repeats_the_sign_off_and_changes_none_of_its_files(chip, copy):
    before = digests(copy)
    assert cli.main(["evaluate", str(copy)]) == 0
    found = json.loads((copy / "evaluation.json").read_text())
    assert found["corners"] == chip.found["corners"] and found["3d"].items() <= chip.found["3d"].items()
    assert before.items() < digests(copy).items() and job.check(copy).violations == []


def test_evaluate_under_a_mismatch_multiplies_the_derates_and_fails_with_hold(chip, copy, capsys):
    corners = [f"--corner={name}={own[0]}" for name, own in chip.libraries.items()]
    assert cli.main(["evaluate", str(copy), *corners, "--mixed-corner", "fast/slow", "--die-mismatch", "1"]) == 2
    assert "in corner fast/slow+100%" in capsys.readouterr().err
    found = json.loads((copy / "evaluation.json").read_text())["corners"]
    ours = [found[name][key] for name in list(found)[-2:] for key in ("worst_slack_ps", "hold_slack_ps")]
    theirs = plain_slacks(copy, "t", *halves(chip, "fast/slow"), ((1, 0), (0, 1)), DERATES)
    assert "slow/fast" not in found and ours == pytest.approx([*theirs[0], *theirs[1]], abs=0.02)


def test_another_sdc_holds_on_both_dies_and_for_the_cells_of_the_input_alone(chip, copy, tmp_path):
    def under(lines):
        (tmp_path / "other.sdc").write_text(SDC + lines)
        pairs = {"folder": str(copy), "sdc": str(tmp_path / "other.sdc"), "mixed_corner": "slow/fast"}
        tcl_bridge.answer("evaluate", list(pairs.items()))
        return json.loads((copy / "evaluation.json").read_text())

    # Each register's arcs go, on the top die too, and no buffer that finishing added is found by its name.
    disabled = under("set_disable_timing [get_lib_cells */DEMO_DFF*]\n")["corners"]["slow/fast"]
    assert disabled["hold_slack_ps"] > 80  # only the inputs' paths are left
    same = under("foreach cell [get_cells -quiet repeater_*] { set_disable_timing $cell }\n")
    assert same["corners"]["slow/fast"] == chip.found["corners"]["slow/fast"]


def test_a_slowing_keeps_the_derates_of_instances_and_of_library_cells(copy, tmp_path):
    """The slowing is so small that the slacks must stay as they are."""

    def setup_slacks(objects):
        (tmp_path / "other.sdc").write_text(f"{SDC}set_timing_derate -cell_check -late 2 [{objects}]\n")
        settings = or3d.Settings(sdc=tmp_path / "other.sdc")
        found = or3d.d2d_evaluate(copy, settings, mixed_corners="slow/fast", die_mismatch=0.001, log=lambda _: None)
        return [own["worst_slack_ps"] for own in found["corners"].values()]

    by_instance, by_master = setup_slacks("get_cells {launch* capture*}"), setup_slacks("get_lib_cells */DEMO_DFF*")
    signed = json.loads((copy / "metrics.json").read_text())["finish"]["corners"]["slow"]["worst_slack_ps"]
    assert by_instance == by_master and by_instance[0] < signed - 1
    assert by_instance[1:3] == pytest.approx([by_instance[0]] * 2, abs=0.3)


def test_evaluate_times_awkward_names_and_a_compared_design_as_they_were_signed_off(done, tmp_path):
    found = or3d.d2d_evaluate(shutil.copytree(done.folder, tmp_path / "copy"), compare_2d=True, log=lambda _: None)
    for design in ("3d", "2d"):
        assert found[design].items() <= done.metrics["finish"][design].items()


def test_evaluate_keeps_the_faults_that_timing_cannot_mend(copy):
    metrics = json.loads((copy / "metrics.json").read_text())
    metrics["finish"]["faults"] = ["the top die has 1 open net", *hold_faults({"": {"hold_slack_ps": -1.0}})]
    (copy / "metrics.json").write_text(json.dumps(metrics))
    with pytest.raises(InputError, match=r"^the top die has 1 open net\. The findings"):
        or3d.d2d_evaluate(copy, log=lambda _: None)


def test_a_pin_is_followed_to_the_input_that_has_its_signal(tutorial):
    folder = tutorial.folder / "finished"
    placed, repaired = (reference.load(folder / name).circuit.layout for name in ("input.npz", "design.npz"))
    logic, gate = (
        read_logic(folder / "logic.json"),
        int(repaired.having(["NAND2" in m.name for m in repaired.masters]).argmax()),
    )
    name, terms = (
        repaired.instances.names[gate],
        [term.name for term in repaired.masters[repaired.instances.master[gate]].terms],
    )
    other = np.array([terms.index({"A": "B", "B": "A"}.get(term, term)) for term in terms])
    own, term = repaired.pins.instance == gate, repaired.pins.term.copy()
    term[own] = other[term[own]]
    swapped = replace(repaired, pins=repaired.pins._replace(term=term))
    as_finished, as_swapped = (
        [moved_pins(placed, each, logic)(name, pin) for pin in "ABY"] for each in (repaired, swapped)
    )
    assert sorted(as_finished) == ["A", "B", "Y"] and as_swapped == [as_finished[1], as_finished[0], "Y"]


def test_evaluate_refuses_what_it_cannot_time(chip, copy):
    with pytest.raises(InputError, match="no extracted wires"):
        or3d.d2d_evaluate(chip.placed, die_mismatch=0.1)
    with pytest.raises(InputError, match="finished without --compare-one-die"):
        or3d.d2d_evaluate(copy, compare_one_die=True)
    with pytest.raises(InputError, match="signed off in corners, where --lib times nothing"):
        or3d.d2d_evaluate(copy, or3d.Settings(lib=chip.libraries["fast"]))
    (copy / "top.spef").write_text("")
    with pytest.raises(InputError, match=r"top\.spef has changed"):
        or3d.d2d_evaluate(copy)
    assert not (copy / "evaluation.json").exists()


@pytest.mark.parametrize(
    ("word", "names", "said"),
    [
        ("all", ["a"], "needs two corners"),
        ("a/c", ["a", "b"], "two names of --corner, which has a"),
        ("a", ["a", "b"], "BOTTOM/TOP"),
        ("a/b", [], "which is not given"),
        ("all", ["a", "b", "a/b"], "two corners would be named a/b"),
    ],
)
def test_a_bad_mixed_corner_is_refused(word, names, said):
    with pytest.raises(InputError, match=said):
        mixed_corners([word], {name: [name] for name in names})


@pytest.mark.parametrize("share", ["-0.1", "20", "20%", "nan"])
def test_a_bad_mismatch_is_refused(share):
    with pytest.raises(InputError, match="--die-mismatch"):
        parse_variation((), share)


def test_only_a_cell_that_the_dies_take_from_different_files_has_an_alias(demo, tmp_path):
    (other := tmp_path / "other.lib").write_text(demo.lib.read_text().replace("DEMO_", "OTHER_"))
    fast = demo.folder / "demo_fast.lib"
    assert needing_aliases([StackCorner([demo.lib], [other]).libraries()]) == set()
    aliases = needing_aliases([StackCorner([demo.lib], [other, fast]).libraries()])
    assert "DEMO_DFF" in aliases and all(name.startswith("DEMO_") for name in aliases)


@pytest.mark.parametrize("paths", [[(10, -40)], [(5, 30), (50, -100), (90, -400)], [(1, -2), (300, -1000)], [(9, -3)]])
def test_the_largest_share_is_that_of_the_first_path_to_fail(paths):
    tried = []

    def slack_at(share):
        tried.append(share)
        return min(slack + slope * share for slack, slope in paths)

    truth = min([1, *(-slack / slope for slack, slope in paths if slope < 0)])
    assert truth - SHARE_TOLERANCE - 0.001 <= largest_share(slack_at, min(paths)[0], 1.0) <= truth
    assert len(tried) <= 6
