"""Liberty and SDC reach OpenSTA however they were saved, and their faults are told by the user's name for the file."""

import gzip
import os

import pytest
from opendb_cases import settings_for

from or3d.design.opendb import read
from or3d.errors import InputError
from or3d.timing.sta.opensta import OpenSta, TimingInputs

FORMS = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "wide": lambda text: text.encode("utf-16"),
    "packed.gz": lambda text: gzip.compress(text.encode("utf-8-sig")),
}
SDC = """# a comment
source [file dirname [info script]]/period.tcl
source here.tcl
create_clock -name clock \\
  -period [expr $period * $factor] [get_ports clk]
get_ports nothing
"""


def constrain(netlist, liberty, sdc, folder):
    os.chdir(folder)
    sta = OpenSta(read.load(netlist, settings_for()), TimingInputs([liberty], sdc))
    period = float(sta.script("get_property [get_clocks clock] period"))
    return period, sta.script("llength [get_lib_cells */DEMO_INV]"), sta.warnings


@pytest.fixture
def netlist(tmp_path):
    (tmp_path / "n.v").write_text("module t(input clk); DEMO_INV u(.A(clk)); endmodule")
    return tmp_path / "n.v"


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_read_and_finds_the_files_that_it_sources(openroad, demo, netlist, tmp_path, form):
    (folder := tmp_path / "my [é] $x").mkdir()
    (folder / "period.tcl").write_text("set period 100")
    (tmp_path / "here.tcl").write_text("set factor 3")
    (liberty := folder / f"lib.{form}").write_bytes(FORMS[form](demo.lib.read_text()))
    (sdc := folder / f"sdc.{form}").write_bytes(FORMS[form](SDC))
    period, cells, (warning,) = openroad.call(constrain, netlist, liberty, sdc, tmp_path)
    assert (period, cells) == (pytest.approx(300), "1")
    assert "nothing" in warning and "or3d-sdc" not in warning


@pytest.mark.parametrize(
    ("liberty_bytes", "sdc", "message"),
    [
        (3000, "", r"a\.lib.*truncated"),
        (None, "create_clock -period 5 [get_po", r"a\.sdc: line \d: incomplete command.*truncated"),
        (None, "\nno_such 1\n", r'a\.sdc: line 2: invalid command name "no_such"$'),
        (None, "\n\ncreate_clock clk\n", r"a\.sdc: line 3: missing -period argument$"),
    ],
)
def test_a_fault_is_told_with_its_file_and_line(openroad, demo, netlist, tmp_path, liberty_bytes, sdc, message):
    (tmp_path / "a.lib").write_bytes(demo.lib.read_bytes()[:liberty_bytes])
    (tmp_path / "a.sdc").write_text(sdc)
    with pytest.raises(InputError, match=message):
        openroad.call(constrain, netlist, tmp_path / "a.lib", tmp_path / "a.sdc", tmp_path)
