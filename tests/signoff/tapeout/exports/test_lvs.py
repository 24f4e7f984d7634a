"""Debian's netgen holds each die's GDS against its SPICE and its Verilog. The design has every kind of awkward name."""

import re
import shutil
from types import SimpleNamespace

import demo_gds
import demo_models
import layout_check
import pytest
from finished_stack import metrics_of

from or3d.cli import main
from or3d.formats.verilog import Instance, Interface, Module, ModulePort, write_verilog
from or3d.signoff.tapeout.exports.netgen import readable

SIDES = "bottom", "top"
STACK = dict(sorted(demo_gds.NUMBERS.items(), key=lambda item: item[1]))


@pytest.fixture(scope="module")
def taped(done, demo, made_once):
    """The `done` stack, signed off once more with CDL and with labels on its ports."""

    def make(scratch):
        folder, cdl = shutil.copytree(done.unsigned, scratch / "out"), demo_models.write_cdl(scratch / "demo.cdl")
        layer_map = demo_gds.write_map(scratch / "demo.map")
        labels = "".join(f"NAME {name}/PIN {number} 25\n" for name, number in STACK.items() if name[0] == "M")
        layer_map.write_text(layer_map.read_text() + labels)
        words = ["finish", done.placed, "-o", folder, "--rcx-rules", demo.folder / "demo.rules", "--cdl", cdl]
        words += ["--gds", demo_gds.write_cells(demo.lef, scratch / "cells.gds"), "--layer-map", layer_map]
        assert main(list(map(str, words))) == 0
        return SimpleNamespace(folder=folder, cdl=cdl)

    return made_once("taped", make)


def compared(taped, side, netlist, scratch, gds=None):
    found = layout_check.extract(gds or taped.folder / f"{side}.gds", taped.folder / "stack_cells.lef", STACK)
    pins, is_spice = layout_check.spice_pins(taped.folder / f"{side}.spice"), netlist.endswith(".spice")
    extracted = layout_check.write_extracted(scratch / "extracted.spice", found, [taped.cdl] * is_spice, pins)
    name = own = f"odd-design_{side}"
    if not is_spice:  # netgen's `lvs` command loses the backslash of a module's name
        own = f"plain_{side}"
        for each in ("lvs.v", netlist):
            (scratch / each).write_text(re.sub(r"\\odd-design", "plain", (taped.folder / each).read_text()))
    return layout_check.compare(scratch, (extracted, name), ((taped.folder if is_spice else scratch) / netlist, own))


@pytest.mark.parametrize("side", SIDES)
def test_netgen_matches_the_gds_with_the_spice_and_finds_a_short(taped, side, tmp_path):
    matches, report = compared(taped, side, f"{side}.spice", tmp_path)
    assert matches, report
    shorted = layout_check.with_short(taped.folder / f"{side}.gds", tmp_path / "short.gds", STACK["M3"])
    matches, report = compared(taped, side, f"{side}.spice", tmp_path, shorted)
    assert not matches
    assert "Netlists do not match" in report


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("netlist", ["lvs.v", "{}.v"])
def test_netgen_finds_the_same_nets_in_the_verilog(taped, side, netlist, tmp_path):
    """The ports' names are left aside, as some are too awkward for netgen's Verilog."""
    report = compared(taped, side, netlist.format(side), tmp_path)[1]
    assert "Netlists match uniquely" in report, report
    assert not re.search("(?i)improper|badly|error|black-box\\.", report), report


def test_netgen_reads_one_netlist_after_another(taped, tmp_path):
    names = "top.v", "joined.v", "bottom.v", "lvs.v"
    script = "\n".join(f"puts [cells list -all [readnet verilog {{{taped.folder / name}}}]]" for name in names)
    said = layout_check.netgen(tmp_path, script)
    assert said.count("odd-design_top") == len(names), said
    assert not re.search("(?i)improper|badly|error|expected|black-box", said), said


def test_netgen_connects_a_macros_bus_bit_by_bit(tmp_path):
    ram = Interface("RAM", [*(ModulePort(f"d[{bit}]", "input") for bit in range(4)), ModulePort("q", "output")])
    ports = [ModulePort("a[0]", "input"), ModulePort("a[1]", "input"), ModulePort("N", "output")]
    instances = [
        Instance(r"u\[0\].r", ram, [r"v\[0\]/n\[1\]", "a[1]", None, "a[0]", None]),
        Instance(r"u\[1\].r", ram, ["a[1]", "n", "a[0]", r"v\[0\]/n\[2\]", "N"]),
    ]
    module = Module(Interface("m", ports), [port.name for port in ports], instances, {})
    write_verilog([readable(module)], tmp_path / "m.v", for_netgen=True)
    lines = "* by hand", ".subckt RAM d[0] d[1] d[2] d[3] q", ".ends", ".subckt m a[0] a[1] N"
    for first, due in (("a[1] x3 a[0]", True), ("a[0] x3 a[1]", False)):
        own = f"X0 x1 {first} x4 RAM", "X1 a[1] x5 a[0] x2 N RAM", ".ends\n"
        (tmp_path / "m.spice").write_text("\n".join([*lines, *own]))
        matches, report = layout_check.compare(tmp_path, (tmp_path / "m.spice", "m"), (tmp_path / "m.v", "m"))
        assert matches == due, report


def test_check_knows_the_new_files(taped, tmp_path, capsys):
    folder = shutil.copytree(taped.folder, tmp_path / "copy")
    assert metrics_of(folder)["sha256"].keys() >= {"top.spice", "bottom.spice", "joined.sdf"}
    text = (folder / "top.spice").read_text()
    (folder / "top.spice").write_text(re.sub(r"(?m)^(X\S+) VSS (\S+) (\S+) ", r"\1 VSS \3 \2 ", text, count=1))
    assert main(["check", str(folder)]) == 2
    said = "".join(capsys.readouterr())
    assert re.search("top.spice has `X.*where the dies give", said)
    assert not re.search(r"bottom\.spice|\.v ", said)


def test_without_cdl_there_is_no_spice(done):
    assert not list(done.folder.glob("*.spice"))
