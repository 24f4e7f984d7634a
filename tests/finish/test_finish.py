"""One small stack, with all that makes finishing awkward, is stopped on its way, resumed, and then examined."""

import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from types import SimpleNamespace

import demo_gds
import numpy as np
import pytest
import seeded_faults as seeded
from stacks import AWKWARD, make_result, top_library

import or3d
from or3d import cli
from or3d.finish import routers, steps
from or3d.opendb import files
from or3d.opendb.read import read_block
from or3d.run import finishing, job
from or3d.runtime import engine, paths, tcl
from or3d.runtime.child import Child
from or3d.runtime.disk import sha256
from or3d.runtime.tcl import quote
from or3d.stage.journal import Journal
from or3d.tapeout.masks import GdsRequest
from or3d.verify import reference

#: Added to the awkward design: a second clock, a gated and a generated one, and a chain of buffers that gain nothing.
MORE = r"""
  input fast, enable;
  output far;
  wire gated, turned; wire [8:0] s; wire [3:0] c; wire l0;
  DEMO_AND2 gate (.A(fast), .B(enable), .Y(gated));
  DEMO_BUF idle0 (.A(s[8]), .Y(c[0]));
  DEMO_BUF idle1 (.A(c[0]), .Y(c[1]));
  DEMO_BUF held (.A(c[1]), .Y(c[2]));
  DEMO_INV last (.A(c[2]), .Y(c[3]));
  DEMO_INV turn (.A(fast), .Y(turned));
  DEMO_DFF late (.CLK(turned), .D(s[1]), .Y(l0));
  DEMO_DFF later (.CLK(turned), .D(l0));
  DEMO_DFF tail (.CLK(fast), .D(c[3]), .Y(far));
  DEMO_DFF head (.CLK(fast), .D(in[0]), .Y(s[0]));
""" + "".join(f"  DEMO_DFF shift{k} (.CLK(gated), .D(s[{k}]), .Y(s[{k + 1}]));\n" for k in range(8))
SDC = """
create_clock -name slow -period 150 [get_ports clk]
create_clock -name fast -period 900 [get_ports fast]
set_input_delay 0 -clock fast [get_ports {in[0]}]
set_clock_groups -asynchronous -group slow -group fast
set_dont_touch [get_cells {held tail}]
create_generated_clock -name turned -source [get_ports fast] -divide_by 1 -invert [get_pins turn/Y]
"""


def digests(folder):
    return {path.name: sha256(path) for path in folder.iterdir()}


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module")
def placed(demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finish")
    verilog = AWKWARD.replace("(clk, in, ", "(fast, enable, far, clk, in, ").replace("  leaf u ", MORE + "  leaf u ")
    (folder / "odd.v").write_text(verilog)
    (folder / "odd.sdc").write_text(SDC)
    values = {"lef": [demo.lef], "lib": [demo.lib], "sdc": folder / "odd.sdc", "no_timing_driven": True}
    return make_result(folder / "odd.v", folder / "placed é", utilization=0.2, **values)


@pytest.fixture(scope="module")
def done(placed, demo):
    """`unsigned` is the output folder of a run that was stopped when all but the sign-off was done.

    Only the last run asks for GDS.
    """
    folder, request = placed.with_name("finished é"), finishing.Request(demo.folder / "demo.rules", compare_2d=True)
    before, stages = digests(placed), []
    for stop in ("detailed route", "sign-off"):

        def listen(event, stop=stop):
            if event.kind == "start":
                stages[-1].append(event.stage)
                if event.stage == stop:
                    raise KeyboardInterrupt

        stages.append([])
        with pytest.raises(KeyboardInterrupt):
            finishing.finish(placed, folder, {}, request, Journal(listen))
    unsigned = shutil.copytree(folder, placed.with_name("unsigned"))
    masks = {
        "gds": demo_gds.write_cells(demo.lef, placed.with_name("cells é.gds"), without=["DEMO_SRAM_16X8"]),
        "layer_map": demo_gds.write_map(placed.with_name("demo.map")),
        "fill_rules": demo_gds.write_fill_rules(placed.with_name("fill.json"), ["M5", "M8", "M9"]),
    }
    result = or3d.d2d_finish(placed, folder, rcx_rules=request.rcx_rules, compare_2d=True, log=lambda _: None, **masks)
    with Child("reading") as child:
        dies = {side: child.call(read_block, folder / f"{side}.odb")[0] for side in ("top", "bottom")}
    circuit = reference.load(folder / reference.FILE).circuit.layout
    return SimpleNamespace(**vars(result), before=before, stages=stages, unsigned=unsigned, dies=dies, circuit=circuit)


def test_the_stack_is_clean_and_the_folder_has_its_files(done, placed):
    figures = done.metrics["finish"]["3d"]
    assert [figures[name] for name in ("violations", "open_nets", "power_faults", "overflow")] == [0, 0, 0, 0]
    assert job.check(done.folder).violations == []
    names = {path.name for path in done.folder.iterdir()}
    assert names == set(done.metrics["files"])
    assert names >= {f"{side}{end}" for side in done.dies for end in (".odb", ".def", ".v", ".spef", "_drc.rpt")}
    assert names >= {"hbt.lef", "report.html", "stack.3dbx", "stack.v"}
    assert digests(placed) == done.before


def test_a_stopped_run_goes_on_from_its_last_finished_step(done):
    first, second = done.stages
    assert first == ["read", "repair", "clock", "timing", "power", "global route", "detailed route"]
    assert [name for name in second if "2D" not in name] == ["read", "detailed route", "sign-off"]
    assert list(done.metrics["stage_seconds"]) == ["read", "sign-off", "sign-off 2D", "write"]


def test_steps_made_from_other_inputs_are_thrown_away(tmp_path):
    (sdc := tmp_path / "a.sdc").write_text("one")
    with steps.Steps(tmp_path, [sdc], []).making("step"):
        pass
    assert steps.Steps(tmp_path, [sdc], []).has("step")
    sdc.write_text("two")
    assert not steps.Steps(tmp_path, [sdc], []).has("step")
    assert list((tmp_path / steps.FOLDER).iterdir()) == []


def test_each_clock_has_one_balanced_tree_for_both_dies(done):
    clocks = done.metrics["finish"]["clocks"]["3d"]
    assert clocks.keys() >= {"slow", "fast"}
    for least, most in clocks.values():
        assert 0.4 * most < least <= most
    for die in done.dies.values():
        assert any(name.startswith("shift") for name in die.instances.names)
    assert any(name.startswith("clkbuf") and "gated" in name for name in done.circuit.instances.names)


def test_hold_is_repaired_and_idle_buffers_go_unless_they_must_stay(done):
    names = done.circuit.instances.names
    assert done.metrics["finish"]["3d"]["hold_slack_ps"] >= 0
    assert any(name.startswith("hold") for name in names)
    assert "idle0" not in names
    assert "held" in names


def test_no_signal_is_left_on_a_supply(done):
    for die in done.dies.values():
        is_signal = np.array([term.is_signal for master in die.masters for term in master.terms])[die.pin_terms()]
        assert not die.nets.is_supply[die.pins.net[is_signal]].any()
    assert sum(name.startswith("tie_") for name in done.circuit.instances.names) == 5


def test_no_dies_grid_is_on_a_constant(placed):
    for side in ("top", "bottom"):
        assert "-power VDD -ground VSS" in (placed / f"{side}.pdn.tcl").read_text()


def test_supply_hbts_feed_the_top_die(done):
    top, bottom = (
        {(die.nets.names[port.net], port.centre) for port in die.ports if port.is_supply and "hbt" in port.name}
        for die in done.dies.values()
    )
    figures = done.metrics["finish"]["3d"]
    assert top == bottom
    assert {net for net, _ in top} == {"VDD", "VSS"}
    assert len(top) == figures["supply_hbts"]
    assert 0 < figures["bottom"]["ir_drop_mv"] < 70
    assert 0 < figures["top"]["ir_drop_mv"] < 70


def test_the_report_sets_2d_beside_3d(done):
    page, findings = (done.folder / "report.html").read_text(), done.metrics["finish"]
    assert findings["2d"]["violations"] == findings["2d"]["open_nets"] == 0
    assert findings["2d"]["clock_latency_ps"] > 0
    assert "<th>3D</th><th>2D</th>" in page
    assert re.findall("<h3>Wires, (.*?)</h3>", page) == ["top die", "bottom die", "2D design"]


SEEDED = {
    "another function": (r"DEMO_NAND2\b", "DEMO_NOR2", "is a DEMO_NOR2"),
    "a register off its clock": (r"\( shift\d CLK \)", "", "/CLK is on no net"),
    "a supply HBT out of place": (r"(hbt_supply_0 OR3D_HBT \+ FIXED \( )\d+", r"\g<1>16", "supply HBT hbt_supply_0"),
    "a comment": ("END DESIGN", "# changed\nEND DESIGN", "changed since it was signed off"),
}


@pytest.mark.parametrize(("pattern", "replacement", "message"), SEEDED.values(), ids=SEEDED)
def test_check_catches_a_fault_in_the_files(done, tmp_path, pattern, replacement, message):
    copy = shutil.copytree(done.folder, tmp_path / "copy")
    path = next(path for side in done.dies if re.search(pattern, (path := copy / f"{side}.def").read_text()))
    path.write_text(re.sub(pattern, replacement, path.read_text(), count=1))
    assert any(message in text for text in job.check(copy).violations)


def test_check_proves_the_repaired_circuit_against_the_input(done, tmp_path):
    copy = shutil.copytree(done.folder, tmp_path / "copy")
    logic = json.loads((copy / "logic.json").read_text())
    logic["cells"]["DEMO_BUF"]["functions"]["Y"] = "!A"
    (copy / "logic.json").write_text(json.dumps(logic))
    assert any("does not compute what it does in the input" in text for text in job.check(copy).violations)


IN_THE_METAL = [
    (seeded.cut_wire, ["def"]),
    (seeded.signal_short, ["odb"]),
    (seeded.supply_short, ["def", "odb"]),
    (seeded.deleted_grid, ["def", "odb"]),
    (seeded.unfed_row, ["def"]),
    (seeded.missing_supply_hbts, ["def", "odb"]),
]


@pytest.mark.parametrize(("seed", "forms"), IN_THE_METAL, ids=[seed.__name__ for seed, _ in IN_THE_METAL])
def test_check_locates_a_fault_in_the_metal_whatever_the_hashes_say(done, tmp_path, seed, forms):
    copy = shutil.copytree(done.folder, tmp_path / "copy")
    fault = seed({side: (copy / f"{side}.def").read_text() for side in done.dies})
    seeded.plant(copy, fault.texts, forms)
    found = "\n".join(job.check(copy).violations)
    assert (place := re.search(fault.message, found)), found
    assert "signed off" not in found
    assert ("and its LEFs differ from" in found) == (len(forms) == 1)
    if fault.near:
        side, x, y = fault.near
        assert place[2] == side
        assert abs(1000 * float(place[3]) - x) + abs(1000 * float(place[4]) - y) < 100


def tenfold(match):
    return f"{match[1]}{10 * float(match[2])}"


#: By file: a pattern, what takes its place, and what `check` says after the file's name.
EDITS = {
    "top.v": (r"DEMO_DFF\b", "DEMO_DFF_X2", r"has `DEMO_DFF_X2 .* in line \d+, where the dies give `DEMO_DFF "),
    "bottom.v": (r"\.D\(\S+\)", ".D(clk)", r"has `.*\.D\(clk\).* in line \d+"),
    "stack.v": (r"\.clk\(clk\)", ".clk(fast)", r"has `.*\.clk\(fast\)"),
    "stack_blox.v": (r"\.clk\(clk\)", ".clk(fast)", r"has `.*\.clk\(fast\)"),
    "joined.v": ("endmodule", "assign far = clk;\nendmodule", "has `assign far = clk;` in line"),
    "lvs.v": (r"\.VDD\(VDD\)", ".VDD(VSS)", r"has `.*\.VDD\(VSS\)"),
    "top.bmap": (r"(OR3D_HBT )(\S+)", tenfold, r"has `\w*hbt_\d+ OR3D_HBT .* in line 1,"),
    "bottom.bmap": (r"[^\n]*\n$", "", r"has nothing more, where the dies give `\w*hbt"),
    "stack.3dbx": ('"MZ"', '"R0"', 'has `orient: "R0"` in line'),
    "top.spef": (r"(\*RES\n1 \S+ \S+ )(\S+)", tenfold, r"gives net \S+ [\d.]+ Ω, and its metal [\d.]+"),
    "bottom.spef": (r"(?s)\*D_NET.*?\*END", "", r"lacks net \S+"),
}
MORE_EDITS = {
    "top.spef": (r"(\*I \S+)D I", r"\1CLK I", r"gives net \S+ the pin \S+/CLK, which is not on it"),
    "bottom.spef": (r"(\*RES\n)1 .*\n", r"\1", r"gives net \S+ resistors that do not join all its pins"),
    "stack_cells.lef": (r"(?s)(MACRO DEMO_DFF\n.*?PIN D\n.*?RECT +)\S+", r"\g<1>0", None),
}
JOINED_EDIT = {"joined.spef": (r"(\*CAP\n1 \S+ )\S+", r"\g<1>5", r"gives net \S+ [\d.]+ fF, and the dies and the bond")}


@pytest.mark.parametrize("edits", [EDITS, MORE_EDITS, JOINED_EDIT], ids=["most", "more", "joined"])
def test_check_locates_edits_to_the_files_that_are_made_from_the_dies(done, tmp_path, edits):
    copy = shutil.copytree(done.folder, tmp_path / "copy")
    for name, (pattern, replacement, _) in edits.items():
        seeded.edit(copy / name, pattern, replacement)
    seeded.cover_up(copy)
    found = "\n".join(job.check(copy).violations)
    for name, (_, _, message) in edits.items():
        assert re.search(f"(?m)^{name} {message}" if message else "its LEFs differ from .* on M1", found), found


def read_back(demo, folder, source, name, sdc=None):
    """In plain OpenROAD: its complaints about a SPEF, the nets with a load that lack wires, and the slacks."""
    design = engine.new_design()
    tcl.run(design, "read_liberty", demo.lib)
    if source.endswith(".odb"):
        tcl.run(design, "read_db", folder / source)
    else:
        for lef in ("stack_tech.lef", "stack_cells.lef"):
            tcl.run(design, "read_lef", folder / lef)
        tcl.run(design, "read_verilog", folder / source)
        tcl.run(design, "link_design", name)
    complaints = tcl.captured(design, "read_spef", (folder / source).with_suffix(".spef"))
    listed = tcl.captured(design, "report_parasitic_annotation", "-report_unannotated")[0]
    assert "Found 0 partially" in listed
    block = design.getBlock()
    ends = {end.getName().replace("\\", ""): end.getNet() for end in (*block.getITerms(), *block.getBTerms())}
    bare = [ends[name.replace("\\", "")] for name in re.findall(r"(?m)^ (\S+)$", listed)]
    if sdc:
        tcl.run(design, "read_sdc", sdc)
        tcl.script(design, "set_propagated_clock [all_clocks]")
    slacks = [float(tcl.run(design, "worst_slack", kind)) for kind in ("-max", "-min") if sdc]
    return complaints, [net.getName() for net in bare if net and net.getTermCount() > 1], slacks


def test_plain_opensta_finds_the_reported_slacks(done, placed, demo):
    with Child("timing") as child:
        *faults, slacks = child.call(
            read_back, demo, done.folder, "joined.v", "odd-design", placed.with_name("odd.sdc")
        )
    figures = done.metrics["finish"]["3d"]
    assert faults == [("", None), []]
    assert slacks == pytest.approx([figures["worst_slack_ps"], figures["hold_slack_ps"]], abs=0.5)


@pytest.mark.parametrize("source", ["top.odb", "top.v", "bottom.odb", "bottom.v"])
def test_a_dies_spef_reads_back(done, demo, source):
    with Child("reading") as child:
        found = child.call(read_back, demo, done.folder, source, f"odd-design_{source.partition('.')[0]}")
    assert found == (("", None), [], [])


def linked_pins(folder, sources):
    """The groups of pins and ports that share a net."""
    design = engine.new_design()
    for lef in ("stack_tech.lef", "stack_cells.lef"):
        tcl.run(design, "read_lef", folder / lef)
    for source in sources:
        tcl.run(design, "read_verilog", folder / source)
    tcl.run(design, "link_design", "odd-design")
    nets = ([*net.getITerms(), *net.getBTerms()] for net in design.getBlock().getNets())
    return {frozenset(re.sub(r"^\w+_die\w*/|\\", "", end.getName()) for end in ends) for ends in nets if len(ends) > 1}


def test_the_netlists_agree_and_that_for_lvs_has_the_supplies(done):
    with Child("linking") as child:
        joined, stacked, lvs = (
            child.call(linked_pins, done.folder, sources)
            for sources in (["joined.v"], ["bottom.v", "top.v", "stack.v"], ["lvs.v"])
        )
    cells = {name for die in done.dies.values() for name in die.with_instances(~die.is_bump()).instances.names}
    supplies = {frozenset([net, *(f"{name}/{net}".replace("\\", "") for name in cells)]) for net in ("VDD", "VSS")}
    assert joined == stacked == lvs - supplies
    assert supplies <= lvs


def test_every_pad_meets_its_partner_when_the_top_dies_gds_is_turned_over(done):
    x0, _, x1, _ = done.dies["top"].floorplan.outline
    figures, turn = done.metrics["finish"]["3d"], demo_gds.kdb.Trans(demo_gds.kdb.Trans.M90, x0 + x1, 0)

    def drawn(side, layer):
        region = demo_gds.shapes(done.folder / f"{side}.gds", layer)
        return region.transformed(turn) if side == "top" else region

    top, bottom = (drawn(side, (demo_gds.NUMBERS["M8"], 0)) for side in ("top", "bottom"))
    assert top.merged().count() == figures["hbts"] + figures["supply_hbts"]
    assert (top ^ bottom).is_empty()
    assert not (top.transformed(turn) ^ bottom).is_empty()
    for side, die in done.dies.items():
        cuts, landings = (drawn(side, (demo_gds.NUMBERS[layer], 0)) for layer in ("V7", "M7"))
        assert top.not_interacting(cuts).is_empty()
        assert (cuts - landings).is_empty()
        cells = die.with_instances(~die.is_bump())
        boxes = [(box.left, box.bottom, box.right, box.top) for box in demo_gds.boxes(drawn(side, demo_gds.OUTLINE))]
        assert sorted(boxes) == sorted(map(tuple, cells.boxes().tolist()))
        corners = np.where(cells.instances.orient[:, None] & [1, 2], cells.boxes()[:, 2:] - 10, cells.instances.xy)
        marks = [(box.left, box.bottom) for box in demo_gds.boxes(drawn(side, demo_gds.MARK))]
        assert sorted(marks) == sorted(map(tuple, corners.tolist()))
        wires = re.findall(r"M3 \( (\d+) (\d+) \) \( \* \d+ \)", (done.folder / f"{side}.def").read_text())
        starts = demo_gds.kdb.Region([demo_gds.kdb.Box(2).moved(int(x), int(y)) for x, y in wires])
        assert wires
        assert (starts - drawn(side, (demo_gds.NUMBERS["M3"], 0))).is_empty()


def test_metal_fill_keeps_clear_of_the_wires_and_off_the_pads_layer(done):
    for side in ("top", "bottom"):
        wires, fill, on_pads, over_pads = (
            demo_gds.shapes(done.folder / f"{side}.gds", (demo_gds.NUMBERS[layer], datatype))
            for layer, datatype in (("M5", 0), ("M5", demo_gds.FILL), ("M8", demo_gds.FILL), ("M9", demo_gds.FILL))
        )
        assert fill.area() > wires.area() > 0
        assert (fill & wires.sized(99)).is_empty()
        assert on_pads.is_empty()
        assert over_pads.is_empty()


def test_what_has_no_gds_is_refused_before_any_work_unless_it_is_allowed(done, placed, demo, tmp_path):
    def begun(without, folder=tmp_path / "out", no_layers=(), allowed=()):
        """The first stage after reading."""

        def listen(event):
            if event.kind == "start" and event.stage != "read":
                raise KeyboardInterrupt(event.stage)

        cells, layers = tmp_path / "cells.gds", demo_gds.write_map(tmp_path / "demo.map", no_layers)
        gds = GdsRequest([demo_gds.write_cells(demo.lef, cells, without)], layers, allowed)
        with pytest.raises(KeyboardInterrupt) as stop:
            finishing.finish(
                placed, folder, {}, finishing.Request(demo.folder / "demo.rules", gds=gds), Journal(listen)
            )
        return stop.value.args[0]

    with pytest.raises(or3d.InputError, match="no GDS file has DEMO_DIODE, DEMO_FILL, DEMO_TIEHI, DEMO_XOR2:"):
        begun(["DEMO_XOR2", "DEMO_FILL", "DEMO_DIODE", "DEMO_TIEHI", "DEMO_INV_X8"])
    with pytest.raises(or3d.InputError, match="no GDS layer for V7"):
        begun([], no_layers=["V7"])
    assert not (tmp_path / "out").exists()
    resumed = shutil.copytree(done.unsigned, tmp_path / "resumed")
    assert (
        begun(["DEMO_BUF", "DEMO_XOR2", "DEMO_INV_X8"], resumed, allowed=["*_BU?", "^DEMO_(XOR|OTHER)"]) == "sign-off"
    )


def test_a_folder_of_format_3_is_still_checked(openroad_ready, tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "data/result_v3.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert metrics_of(tmp_path)["format_version"] == 3
    assert job.check(tmp_path).violations == []


def damage(path):
    """A net loses its wire, and a strap joins the supplies."""
    design = files.open_database(path)
    odb, block = engine.load()[1], design.getBlock()
    wire, area = odb.dbSWire_create(block.findNet("VDD"), "ROUTED"), block.getCoreArea()
    layer = block.getTech().findLayer("M6")
    odb.dbSBox_create(wire, layer, area.xMin(), area.yMin(), area.xMin() + 32, area.yMax(), "STRIPE")
    odb.dbWire_destroy(block.findNet("far").getWire())
    files.write_odb(design, path)


def test_with_a_fault_left_the_files_are_kept_and_tcl_says_so(done, placed, demo, launcher, tmp_path):
    folder = shutil.copytree(done.unsigned, tmp_path / "out")
    with Child("cutting") as child:
        child.call(damage, next(folder.rglob(routers.routed("bottom"))) / routers.DATABASE)
    (script := tmp_path / "finish.tcl").write_text(f"""
        source {quote(paths.bundled("tcl", "or3d.tcl"))}
        catch {{d2d_finish -output_dir out}} message; puts "first: $message"
        set rules {quote(demo.folder / "demo.rules")}
        catch {{d2d_finish -input_dir {quote(placed)} -output_dir out -rcx_rules $rules}} message
        puts "second: $message"
        report_d2d -output_dir out
    """)
    environment = os.environ | {"OR3D_PYTHON": sys.executable}
    said = subprocess.run(
        [launcher, "-exit", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    ).stdout
    assert "first: d2d_finish needs -input_dir" in said
    assert "second: the bottom die has open nets: far" in said
    assert re.search(
        f"short between .*(VDD.*VSS|VSS.*VDD).* {seeded.PLACE}", " ".join(metrics_of(folder)["finish"]["faults"])
    )
    assert said.count("clock_skew_ps") == 2
    assert (metrics_of(folder)["legal"], metrics_of(folder)["finish"]["3d"]["open_nets"]) == (False, 1)
    assert cli.main(["check", str(folder)]) == 2


def test_what_is_missing_is_refused_by_name_and_nothing_is_left(done, placed, demo, tmp_path, capsys):
    def refused(folder, *words, output=tmp_path / "out"):
        assert cli.main(["finish", str(folder), "-o", str(output), *map(str, words)]) == 2
        assert not (tmp_path / "out").exists()
        return capsys.readouterr().err

    def with_settings(**values):
        copy, metrics = shutil.copytree(placed, tmp_path / "copy", dirs_exist_ok=True), metrics_of(placed)
        (copy / "metrics.json").write_text(json.dumps(metrics | {"settings": metrics["settings"] | values}))
        return copy

    rules, bare = ("--rcx-rules", demo.folder / "demo.rules"), tmp_path / "bare"
    assert re.search("--lib.*--sdc.*--rcx-rules", refused(with_settings(lib=[], sdc=None)))
    assert re.search("gone.sdc.*--sdc", refused(with_settings(sdc="gone.sdc"), *rules))
    assert "not a whole file of OpenRCX's rules" in refused(placed, "--rcx-rules", demo.lef)
    bare.write_text(demo.lib.read_text().replace("DEMO_XOR2", "OTHER"))
    assert "no Liberty file has DEMO_XOR2" in refused(placed, *rules, "--lib", bare)
    bare.write_text("set_load 1 [get_ports far]\n")
    assert "defines no clock" in refused(placed, *rules, "--sdc", bare)
    bare.write_text(f"{SDC}set_dont_touch [get_nets fast]\n")
    assert "clock net fast is dont-touch" in refused(placed, *rules, "--sdc", bare)
    bare.write_text(f"{SDC}get_cells idle0\n")
    assert re.search("a repair removed.*idle0", refused(placed, *rules, "--sdc", bare))
    assert "tie-low cell" in refused(placed, *rules, "--dont-use", "*TIELO")
    assert "libraries of their own" in refused(placed, *rules, "--platform", top_library(demo, tmp_path, "T_"))
    assert "finished already" in refused(done.folder, *rules)
    assert "never changes the placed result" in refused(placed, *rules, output=placed)
    assert digests(placed) == done.before


def test_progress_follows_the_routers_log(done):
    log = (done.folder / "bottom_route.log").read_text()
    counts = list(re.finditer(r"Number of violations = (\d+)\.", log))
    found = [routers.progress(log[: each.end()]) for each in counts]
    assert [violations for _, violations in found] == [int(each[1]) for each in counts]
    assert 0 < found[0][0] <= found[-1][0] < 1
    assert routers.progress("") == (0, 0)
