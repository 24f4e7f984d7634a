"""The pins of modules survive flattening, from Verilog and from a database, and reach the result."""

import pickle

import pytest
from opendb_cases import layout_of, settings_for
from sessions import HIERARCHICAL, convert, write_tree
from stacks import make_result

from or3d.design.opendb.hierarchy import Hierarchy
from or3d.errors import InputError

NETLIST = r"""
module leaf (a, b, \c/d[0] , y, through, idle, backwards);
  input a, b, \c/d[0] , idle; output y, through, backwards;
  DEMO_NAND3 g (.A(a), .B(b), .C(\c/d[0] ), .Y(y));
  DEMO_NAND2 h (.A(y), .B(backwards), .Y());
  assign through = a;
endmodule
module pair (input [0:1] d, input e, output [1:0] q, output [1:0] t);
  leaf v [1:0] (.a(d), .b(d), .\c/d[0] (1'b0), .y(q), .through(t), .backwards(e));
endmodule
module both (inout pad, input i);
  DEMO_INV drive (.A(i), .Y(pad));
  DEMO_INV take (.A(pad), .Y());
endmodule
module top (input i, j, output o, inout pad);
  wire n, alias_of_n, far; wire [1:0] q;
  DEMO_INV first (.A(i), .Y(n));
  DEMO_INV beside (.A(n), .Y());
  assign alias_of_n = n;
  pair \u.1 (.d({alias_of_n, j}), .e(i), .q(q), .t({far, o}));
  DEMO_NAND2 last (.A(far), .B(q[1]), .Y());
  both io (.pad(pad), .i(j));
endmodule
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    (path := tmp_path_factory.mktemp("hierarchy") / "top.v").write_text(NETLIST)
    return path


@pytest.fixture(scope="module")
def hierarchy(openroad, source):
    return pickle.loads(pickle.dumps(Hierarchy(openroad.read(source, settings_for())[0].hierarchy)))


def words(pin):
    sides = (sorted(f"{cell}:{name}" if cell else name for cell, name in side) for side in (pin.drivers, pin.loads))
    return f"{pin.direction} {pin.net} {' > '.join(map(' '.join, sides))}".replace("\\", "").strip()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("u.1/d[0]", "INPUT n first:Y > last:A u.1/v[1]/g:A u.1/v[1]/g:B"),
        ("u.1/v[1]/a", "INPUT n first:Y > last:A u.1/v[1]/g:A"),
        ("u.1/v[1]/b", "INPUT n first:Y > u.1/v[1]/g:B"),
        ("u.1/v[1]/through", "OUTPUT n first:Y > last:A"),
        ("u.1/t[0]", "OUTPUT j j > o"),
        ("u.1/v[1]/y", "OUTPUT q[1] u.1/v[1]/g:Y > last:B"),
        ("u.1/q[0]", "OUTPUT q[0] u.1/v[0]/g:Y >"),
        ("u.1/v[0]/c/d[0]", "INPUT u.1/zero_  > u.1/v[0]/g:C"),
        ("u.1/v[0]/idle", "INPUT None  >"),
        ("u.1/v[0]/backwards", "OUTPUT i i > u.1/v[0]/h:B"),
        ("io/pad", "INOUT pad io/drive:Y pad > io/take:A pad"),
    ],
)
def test_a_pin_knows_what_is_on_each_side(hierarchy, name, expected):
    assert words(hierarchy.pins[name]) == expected


def test_modules_and_merged_nets_keep_their_names(hierarchy):
    assert hierarchy.modules == {"u.1": "u.1", "u.1/v[0]": r"u.1/v\[0\]", "u.1/v[1]": r"u.1/v\[1\]", "io": "io"}
    assert len(hierarchy.pins) == 7 + 2 * 7 + 2 and "u.1/d" not in hierarchy.pins
    assert {hierarchy.net_aliases[name] for name in ("alias_of_n", "far", "u.1/d[0]", "u.1/v[1]/b")} == {"n"}
    assert "n" not in hierarchy.net_aliases


def test_only_the_bottom_die_carries_it(openroad, source, hierarchy):
    folder = make_result(source, source.parent / "out", lef=settings_for().lef, utilization=0.2)
    assert [openroad.call(layout_of, folder / name).hierarchy for name in ("top.odb", "bottom.odb")] == [
        "",
        hierarchy.text,
    ]
    assert "or3d_hierarchy" not in (folder / "bottom.def").read_text()


def test_a_flat_netlist_has_none(openroad, tmp_path):
    (tmp_path / "t.v").write_text("module t (input a, output y, z); DEMO_INV u (.A(a), .Y(y)); assign z = y; endmodule")
    flat = Hierarchy(openroad.read(tmp_path / "t.v", settings_for())[0].hierarchy)
    assert not (flat or flat.pins or flat.modules or flat.net_aliases)


def test_a_database_has_the_pins_of_its_netlist(openroad, launcher, demo, tmp_path):
    database = write_tree(launcher, demo, tmp_path)
    openroad.call(convert, launcher, database, tmp_path / "converted.odb")
    found = []
    for name in ("tree.v", "tree.odb", "converted.odb"):
        hierarchy = Hierarchy(openroad.read(tmp_path / name, settings_for())[0].hierarchy)
        found.append(({name: words(pin) for name, pin in hierarchy.pins.items()}, hierarchy.modules))
    assert len(found[0][0]) == 4 * HIERARCHICAL.count("  stage ")
    assert found[0][0]["v1/d[0]"] == "INPUT x[2] u2/r:Y > v1/g:A"
    assert found[0] == found[1] == found[2]


@pytest.mark.parametrize("text", ["1 AAAA", "1 ?", "2 later"])
def test_a_text_that_cannot_be_read_is_refused(text):
    with pytest.raises(InputError, match="list of module pins"):
        len(Hierarchy(text).pins)
