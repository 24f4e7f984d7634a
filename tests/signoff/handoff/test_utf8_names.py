"""Names in UTF-8, which OpenROAD's reader of DEF does not take by itself."""

import pytest
from opendb_cases import Def, settings_for
from stacks import make_result

from or3d.design.opendb import files
from or3d.errors import InputError
from or3d.formats import spef
from or3d.run import job

NETLIST = r"""
module \größe (input \tåkt , input \é , output \漢 );
  DEMO_DFF \régistre (.CLK(\tåkt ), .D(\é ), .Y(\zähler ));
  DEMO_INV \über (.A(\zähler ), .Y(\ñ ));
  DEMO_INV \öffner (.A(\ñ ), .Y(\漢 ));
endmodule
module \zählwerk (input \tåkt , input [1:0] \größen , output \出力 );
  DEMO_NAND2 \tür (.A(\größen [0]), .B(\größen [1]), .Y(\😀 ));
  \größe \stufe_ä (.\tåkt (\tåkt ), .\é (\😀 ), .\漢 (\δ ));
  DEMO_DFF \letztes_ß (.CLK(\tåkt ), .D(\δ ), .Y(\出力 ));
endmodule
"""


def names_in_stack(path):
    blocks = [chip.getBlock() for chip in files.open_database(path).getDb().getChips() if chip.getBlock()]
    return [{item.getName() for item in (*block.getInsts(), *block.getNets())} for block in blocks]


def test_they_reach_both_dies_of_the_stack(openroad, demo, tmp_path):
    (tmp_path / "t.v").write_text(NETLIST, encoding="utf-8")
    folder = make_result(tmp_path / "t.v", tmp_path / "out", lef=[demo.lef], utilization=0.2)
    below, above = openroad.call(names_in_stack, folder / "stack.odb")
    assert {"tür", "😀", "stufe_ä/über", "stufe_ä/zähler", "letztes_ß"} <= below | above
    assert not any("?" in name for name in below | above) and not all(map(str.isascii, above))
    for path in folder.glob("*.def"):  # so that the check has to read them
        path.write_bytes(b"# edited\n" + path.read_bytes())
    assert job.check(folder).violations == []


def test_a_def_may_have_them_but_no_other_encoding(openroad, tmp_path):
    text = Def().chain(["DEMO_INV"] * 2, prefix="ü").port("é", "ü_n0", (42, 500)).text().replace("small", "größe")
    (path := tmp_path / "t.def").write_text(text, encoding="utf-8")
    layout, _ = openroad.read(path, settings_for())
    assert (layout.name, layout.instances.names, layout.ports[0].name) == ("größe", ["ü0", "ü1"], "é")
    assert layout.nets.names[0] == "ü_n0" and any("not ASCII" in warning for warning in layout.warnings)
    path.write_text(text, encoding="latin-1")
    with pytest.raises(InputError, match="not UTF-8"):
        openroad.read(path, settings_for())


def test_they_are_found_in_a_spef_that_escapes_each_byte():
    word = b"u/z\\\xc3\\\xa4hler".decode(errors="surrogateescape")
    assert spef.finder(["u/zahler", "u/zähler"])(word) == "u/zähler"
