"""Reading CDL, and what the SPICE does with cells that it lacks or has otherwise."""

import re
from dataclasses import replace

import demo_models
import pytest

from or3d.errors import InputError
from or3d.signoff.tapeout.exports.cdl import Cdl, find_cdl
from or3d.signoff.tapeout.exports.spice import SPICE_FILES, remake_spice, write_spice

CDL = """*.BIPOLAR
.PARAM
.include "more/cells.sp"
.subckt Ram d<1> $ the first pin
* a comment between two lines
+ d<0> VDD! w = 1u
Xa d<1> VDD! /leaf m=2
Xb d<0> VDD!
+ / nfet
.ends Ram
.SUBCKT unused a
.ENDS
"""


def test_cdl_in_its_several_spellings(tmp_path):
    (tmp_path / "more").mkdir()
    (tmp_path / "more/cells.sp").write_text(".include ../a.cdl\n.SUBCKT LEAF a b PARAMS: m=1\nR1 a b 1\n.ENDS\n")
    (tmp_path / "a.cdl").write_text(CDL)
    (tmp_path / "b.cdl").write_text(".GLOBAL g\n.SUBCKT RAM other\n.ENDS\n")
    cdl = Cdl([tmp_path / "a.cdl", tmp_path / "b.cdl"])
    assert (cdl.get("RAM").pins, cdl.get("leaf").pins) == (["d<1>", "d<0>", "VDD!"], ["a", "b"])
    assert cdl.get("RAM").calls == ["leaf", "nfet"]
    assert [text.split()[:2] for text in cdl.texts(["RAM"], {})] == [
        *(["*.BIPOLAR"], [".PARAM"]),
        *([".SUBCKT", "LEAF"], [".subckt", "Ram"]),
    ]


@pytest.fixture(scope="module")
def dies(done):
    return done.dies["top"], done.dies["bottom"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "bad.cdl"),
        ("module m; endmodule", "bad.cdl has no .SUBCKT"),
        (".SUBCKT DEMO_DFF D\n", "`.SUBCKT DEMO_DFF` has no .ENDS"),
        (".SUBCKT other A\n.ENDS\n", "no file of --cdl has a cell of the design"),
        (".SUBCKT DEMO_DFF CK D Y\n.ENDS\n", "gives DEMO_DFF no pin CLK"),
    ],
)
def test_a_bad_file_is_refused(dies, tmp_path, text, message):
    if text:
        (tmp_path / "bad.cdl").write_text(text)
    with pytest.raises(InputError, match=message):
        find_cdl([tmp_path / "bad.cdl"], [], dies[0].masters)


def test_a_platforms_cdl_of_another_library_is_left_out(dies, tmp_path):
    (other := tmp_path / "other.cdl").write_text(".SUBCKT other A\n.ENDS\n")
    own = demo_models.write_cdl(tmp_path / "demo.cdl")
    assert find_cdl([], [other], dies[0].masters) == []
    assert find_cdl([own], [other], dies[0].masters) == [own, other]


def test_each_die_has_its_own_files_and_what_they_lack_is_told(dies, tmp_path):
    cdl = demo_models.write_cdl(tmp_path / "demo.cdl", without=["DEMO_DFF"])
    cdl.write_text(re.sub(r"(?m)^(\.SUBCKT DEMO_TIE.*)", r"\1 WELL", cdl.read_text()))
    boxes, open_pins = write_spice(dies, [[], [cdl]], tmp_path)
    assert re.match("in bottom.spice, these cells are black boxes.*: DEMO_DFF\\. ", boxes)
    assert "DEMO_TIELO/WELL" in open_pins
    assert not (tmp_path / "top.spice").exists()
    text = (tmp_path / "bottom.spice").read_text()
    assert ".SUBCKT DEMO_DFF VDD VSS CLK D Y\n" in text
    assert not re.search("DEMO_FILL|DEMO_TAP|OR3D_HBT|DEMO_MUX2", text)
    (again := tmp_path / "again").mkdir()
    remake_spice(dies, tmp_path, again, SPICE_FILES[1:])
    assert (again / "bottom.spice").read_text() == text


def test_nets_that_spice_would_take_for_one_stay_apart(dies, tmp_path):
    def nets_in(die):
        write_spice([die, die], [[demo_models.write_cdl(tmp_path / "demo.cdl")], []], tmp_path)
        top_cell = (tmp_path / "top.spice").read_text().rpartition(".SUBCKT")[2]
        return {net for line in re.findall(r"(?m)^x.*", top_cell.lower()) for net in line.split()[1:-1]}

    die = dies[1]
    inner = [net for net in range(len(die.nets.names)) if net not in {port.net for port in die.ports}]
    names = dict(enumerate(die.nets.names)) | dict(zip(inner, ["n$1", "N_1", "n=1", "0", "vdd"], strict=False))
    found = nets_in(replace(die, nets=die.nets._replace(names=list(names.values()))))
    assert len(found) == len(nets_in(die))
    assert found >= {"n_1", "n_1_1", "n_1_2", "0_1", "vdd_1"}
