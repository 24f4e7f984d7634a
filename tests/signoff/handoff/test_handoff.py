"""The hand-off files of whole results, read back by OpenROAD wherever it has a reader."""

import ctypes
import re
from pathlib import Path

import pytest
import yaml
from opendb_cases import Def
from stacks import awkward_result, make_result, top_library

from or3d.formats.results.record import read_metrics
from or3d.formats.text import records
from or3d.run import job
from or3d.runtime import engine, resources, tcl
from or3d.signoff.handoff import stack


@pytest.fixture(scope="module")
def result(demo, tmp_path_factory):
    return awkward_result(demo, tmp_path_factory.mktemp("handoff"))


def flattened(lef, paths):
    """Ports, instances and nets as OpenROAD flattens them, without the names of the dies and without escapes."""
    design = engine.new_design()
    tcl.run(design, "read_lef", lef)
    for path in paths:
        tcl.run(design, "read_verilog", path)
    tcl.run(design, "link_design", "odd-design")
    block = design.getBlock()

    def name(item):
        return re.sub(r"^(bottom|top)_die\w*/", "", item.getName()).replace("\\", "")

    nets = {}
    for net in block.getNets():
        ends = {name(end) for end in (*net.getITerms(), *net.getBTerms())}
        nets.setdefault(net.getSigType() if net.getSigType() != "SIGNAL" else min(ends, default=""), set()).update(ends)
    nets.pop("", None)
    ports = {port.getName(): port.getIoType() for port in block.getBTerms()}
    return ports, {name(instance): instance.getMaster().getName() for instance in block.getInsts()}, nets


def test_the_verilog_flattens_to_the_input(demo, result, openroad):
    expected = openroad.call(flattened, demo.lef, [result.parent / "odd.v"])
    assert expected[2]["POWER"] == {"high", "tied/B", "tied.3/B"}
    assert expected[2]["echo"] == {"echo", "through"}
    assert openroad.call(flattened, demo.lef, [result / f"{stem}.v" for stem in ("bottom", "top", "stack")]) == expected
    assert read_metrics(result)["hbts"] > 5


def test_a_bus_keeps_its_range(result):
    text = (result / "stack.v").read_text()
    assert "input [3:0] in;" in text
    assert "output [0:1] out;" in text


def contents(block):
    def boxes(items):
        return {item.getName(): (box.xMin(), box.yMin(), box.xMax(), box.yMax()) for item, box in items}

    instances = boxes((instance, instance.getBBox()) for instance in block.getInsts())
    pins = {pin.getName(): pin.getNet().getName() for pin in block.getITerms() if pin.getNet()}
    return instances, boxes((port, port.getBBox()) for port in block.getBTerms()), pins


def read_database(path):
    design = engine.new_design()
    tcl.run(design, "read_db", path)
    return design.getDb()


def die_contents(folder):
    return [contents(read_database(folder / f"{die}.odb").getChip().getBlock()) for die in ("bottom", "top")]


def stack_contents(folder):
    whole = read_database(folder / "stack.odb").findChip("odd-design")
    dies = sorted(whole.getChipInsts(), key=lambda die: die.getLoc()[2])
    (bond,) = whole.getChipConns()
    return {
        "chip": (whole.getName(), whole.getChipType()),
        "masters": [die.getMasterChip().getName() for die in dies],
        "blocks": [contents(die.getMasterChip().getBlock()) for die in dies],
        "face down": [ctypes.string_at(int(die.getOrient()), 5) == b"\0\0\0\0\1" for die in dies],
        "bond": [region.getChipInst().getName() for region in (bond.getBottomRegion(), bond.getTopRegion())],
        "bumps": [net.getNumBumpInsts() for net in whole.getChipNets()],
    }


def test_stack_odb_holds_both_dies_and_their_bond(result, openroad):
    assert openroad.call(stack_contents, result) == {
        "chip": ("odd-design", "HIER"),
        "masters": ["odd-design_bottom", "odd-design_top"],
        "blocks": openroad.call(die_contents, result),
        "face down": [False, True],
        "bond": ["bottom_die", "top_die_1"],  # the design has a port called top_die
        "bumps": [2] * read_metrics(result)["hbts"],
    }


def chiplet_contents(folder, chiplet):
    """A die as 3Dblox defines it: from the LEFs and the DEF that it names."""
    design, external = engine.new_design(), chiplet["external"]
    for lef in (*external["APR_tech_file"], *external["LEF_file"]):
        tcl.run(design, "read_lef", folder / lef)
    tcl.run(design, "read_def", folder / external["DEF_file"])
    block = design.getBlock()
    assert block.getTech().findLayer(chiplet["regions"]["front"]["layer"])
    masters = {instance.getName(): instance.getMaster().getName() for instance in block.getInsts()}
    return contents(block), masters, {port.getName(): port.getNet().getName() for port in block.getBTerms()}


def check_blox(folder, openroad):
    """What OpenROAD's read_3dbx requires and its check_3dblox looks for, and that every bump has its partner."""
    assembly = yaml.safe_load((folder / "stack.3dbx").read_text())
    (included,) = assembly["Header"]["include"]
    definitions = yaml.safe_load((folder / included).read_text())["ChipletDef"]
    chiplets = {name: definitions[instance["reference"]] for name, instance in assembly["ChipletInst"].items()}
    bond, package = assembly["Connection"].values()
    below, above = (bond[side].removesuffix(".regions.front") for side in ("bot", "top"))
    assert package == {"top": f"{below}.regions.back", "bot": None}
    assert assembly["Stack"] == {
        below: {"loc": [0, 0], "z": 0, "orient": "R0"},
        above: {"loc": [0, 0], "z": chiplets[below]["thickness"] + bond["thickness"], "orient": "MZ"},
    }
    verilog = (folder / assembly["Design"]["external"]["verilog_file"]).read_text()
    assert assembly["Design"]["name"] == "odd-design"
    places = []
    for name, expected in zip((below, above), openroad.call(die_contents, folder), strict=True):
        found, masters, port_nets = openroad.call(chiplet_contents, folder, chiplets[name])
        assert found == expected
        front = chiplets[name]["regions"]["front"]
        (x0, y0), _, (x1, y1), _ = front["coords"]
        assert chiplets[name]["design_area"] == pytest.approx([x1 - x0, y1 - y0])
        (connections,) = re.findall(rf" {name} \((.*)\);", verilog)
        places.append({})
        for _, (bump, master, x, y, port, net) in records(folder / front["bmap"]):
            left, low, right, high = found[0][bump]
            assert (float(x), float(y)) == ((left + right) / 2000, (low + high) / 2000)
            assert x0 < float(x) < x1
            assert y0 < float(y) < y1
            assert (masters[bump], port_nets[port]) == (master, net)
            places[-1][re.search(rf"\.{port}\((\w+)\)", connections)[1]] = x, y
    assert places[0] == places[1]
    assert len(places[0]) == read_metrics(folder)["hbts"]


def test_3dblox_describes_the_same_stack(result, openroad):
    check_blox(result, openroad)


def test_a_top_library_with_the_same_cell_names_keeps_its_own_shapes(demo, tmp_path, openroad):
    folder = awkward_result(demo, tmp_path, platform=top_library(demo, tmp_path, "DEMO_"))
    dies = openroad.call(die_contents, folder)
    _, low, _, high = dies[1][0]["flip"]
    assert high - low == 324
    assert openroad.call(stack_contents, folder)["blocks"] == dies
    check_blox(folder, openroad)


def test_two_technologies_get_3dblox_and_a_warning_in_place_of_stack_odb(demo, tmp_path, openroad):
    folder = awkward_result(demo, tmp_path, platform=top_library(demo, tmp_path, "TALL_", own_technology=True))
    assert not (folder / "stack.odb").exists()
    assert any("no stack.odb" in warning for warning in read_metrics(folder)["warnings"])
    check_blox(folder, openroad)
    bumps = [{words[1] for _, words in records(folder / f"{die}.bmap")} for die in ("bottom", "top")]
    assert bumps[0].isdisjoint(bumps[1])  # read_3dbx refuses a bump whose name it finds in the other technology
    assert set(read_metrics(folder)["files"]) >= {path.name for path in Path(folder).glob("*.lef")}


@pytest.mark.parametrize("form", ["n.v", "n.def"])
def test_an_output_on_a_supply_net_is_kept_and_tied(demo, tmp_path, form):
    (tmp_path / "n.v").write_text(
        "module m(vdd, a, y, high); input vdd, a; output y, high; assign high = vdd;"
        "DEMO_INV u(.VDD(vdd), .A(a), .Y(y)); endmodule"
    )
    design = Def().chain(["DEMO_INV"]).port("vdd", "vdd").port("high", "vdd", direction="OUTPUT")
    (tmp_path / "n.def").write_text(design.text().replace("USE SIGNAL", "USE POWER"))
    folder = make_result(tmp_path / form, tmp_path / "out", lef=[demo.lef], utilization=0.1)
    assert "assign high = 1'b1;" in (folder / "bottom.v").read_text()
    assert "output high;" in (stack_v := (folder / "stack.v").read_text()) and "input vdd" not in stack_v


def test_no_handoff_leaves_a_checked_result_without_those_files(demo, tmp_path):
    folder = awkward_result(demo, tmp_path, no_handoff=True)
    assert not {path.name for path in folder.iterdir()} & set(stack.FILES)
    assert job.check(folder).violations == []


def test_one_die_at_a_time_gives_the_same_files(result, demo, tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "CROWDED_INSTANCES", 0)
    folder = awkward_result(demo, tmp_path)
    assert read_metrics(folder)["files"] == read_metrics(result)["files"]
    for name in {*read_metrics(folder)["files"]} - {"metrics.json", "report.html", "design.npz"}:
        assert (folder / name).read_bytes() == (result / name).read_bytes(), name
