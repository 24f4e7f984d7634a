"""Reading through OpenDB: every form of a design gives the same Problem, and a bad file gives one clear message."""

import gzip
import re
import struct

import numpy as np
import pytest
from opendb_cases import DEMO_LEF, Def, extra_lef, lef, master, settings_for

from or3d.design.opendb import files, read
from or3d.design.opendb.extract import extract
from or3d.errors import InputError
from or3d.model import limits
from or3d.model.stage.journal import Journal
from or3d.run import prepare
from or3d.run.source import OpenDbSource
from or3d.runtime import engine
from or3d.settings import Settings

NETLIST = b"""
module inner(a, y); input a; output y; wire n; DEMO_INV i0(.A(a), .Y(n)); DEMO_INV i1(.A(n), .Y(y)); endmodule
// module not_one(a);
module outer(a, y); input a; output y; inner \\u[0] (.a(a), .y(y)); endmodule
"""


def small():
    return Def().chain(["DEMO_INV", "DEMO_BUF"] * 5).port("a", "u_n0", (42, 2000))


def save_database(path, settings, target):
    files.write_odb(read.load(path, settings), target)


@pytest.fixture(scope="module")
def database(openroad, tmp_path_factory):
    folder = tmp_path_factory.mktemp("odb")
    openroad.call(save_database, small().write(folder), settings_for(), folder / "small.odb")
    return (folder / "small.odb").read_bytes()


def test_every_form_of_a_design_gives_the_same_problem(openroad, database, tmp_path):
    text = small().text()
    forms = {
        "packed.def.gz": gzip.compress(text.encode()),
        "not packed é [$x].DEF.gz": text.encode(),
        "windows.def": text.replace("\n", "\r\n").encode("utf-8-sig"),
        "wide.def": text.encode("utf-16"),
        "comment.def": b"# \xa9 in Latin-1\n" + text.encode() + b"# more\n" * 2000,
        "small.odb": database,
        "small.odb.gz": gzip.compress(database),
    }
    (packed_lef := tmp_path / "démo cells.lef.gz").write_bytes(gzip.compress(DEMO_LEF.read_bytes()))
    plain = openroad.fold(small().write(tmp_path), settings_for()).problem
    for name, content in forms.items():
        (tmp_path / name).write_bytes(content)
        problem = openroad.fold(tmp_path / name, Settings(lef=[packed_lef])).problem
        assert (problem.outline, problem.netlist.cell_names) == (plain.outline, plain.netlist.cell_names), name
        for column in ("pin_cell", "pin_offset", "net_start", "fixed_xy", "size"):
            assert np.array_equal(getattr(problem.netlist, column), getattr(plain.netlist, column)), name


def test_a_pin_is_at_the_centre_of_its_shapes_wherever_the_origin_is(openroad, tmp_path):
    design = Def().chain(["SHIFTED"]).write(tmp_path)
    netlist = openroad.fold(design, settings_for(extra_lef(tmp_path))).problem.netlist
    assert netlist.pin_offset[0].tolist() == [[27, 86], [81, 86]]


def test_a_netlist_is_flattened_from_its_top_module(openroad, tmp_path):
    (tmp_path / "n.v").write_bytes(NETLIST)
    layout, _ = openroad.read(tmp_path / "n.v", settings_for())
    assert (layout.name, layout.instances.names) == ("outer", ["u\\[0\\]/i0", "u\\[0\\]/i1"])
    assert openroad.read(tmp_path / "n.v", settings_for(top="inner"))[0].instances.names == ["i0", "i1"]


@pytest.mark.parametrize("name", ["n.sv", "n.vg", "n.GV", "n.vm", "n.sv.gz"])
def test_a_netlist_has_many_suffixes(openroad, tmp_path, name):
    (tmp_path / name).write_bytes(gzip.compress(NETLIST) if name.endswith(".gz") else NETLIST.decode().encode("utf-16"))
    prepare.check_files(tmp_path / name, settings_for())
    assert len(openroad.read(tmp_path / name, settings_for())[0].instances.names) == 2


def bus_order(path, settings, key):
    found = engine.load()[1].dbBoolProperty_find(read.load(path, settings).getBlock(), key)
    return found and found.getValue()


def test_the_block_records_a_cells_ascending_bus(openroad, tmp_path):
    settings = settings_for(lef(tmp_path / "r.lef", master("RAM", 0.54, 0.54, "BLOCK", pins=("D[0]", "D[1]", "Y"))))
    for span, msb_first in (("0:1", False), ("1:0", None)):
        text = f"module RAM(input [{span}] D); endmodule module t; wire [1:0] a; RAM m(a); DEMO_INV u(); endmodule"
        (tmp_path / "n.v").write_text(text)
        assert openroad.call(bus_order, tmp_path / "n.v", settings, "bus_msb_first D RAM") is msb_first


def link_by_openroad(path, top):
    design = engine.new_design()
    files.read_lef(design, DEMO_LEF)
    design.readVerilog(str(path))
    design.link(top)
    return extract(design.getBlock())


def test_names_and_their_order_are_those_of_openroads_linker(openroad, demo, tmp_path):
    (tmp_path / "n.v").write_text(r"""
        module low(i, o, k); input [1:0] i; output o; input k; wire n; DEMO_NAND2 g(.A(i[0]), .B(i[1]), .Y(n));
          DEMO_NAND3 \h/x[1] (.A(n), .B(1'b0), .C(k), .Y(o)); DEMO_INV z(.A(n), .Y(\e.s/c[3] )); endmodule
        module mid(i, o, p); input [1:0] i; output o, p; wire zz, aa; low \l[0] (.i(i), .o(zz), .k());
          assign aa = zz; DEMO_INV q(.A(aa), .Y(o)); DEMO_INV r(.A(aa), .Y(p)); endmodule
        module t(y, a, \p[0] , f, c, \b/x ); input [0:1] a; output y, f, c; input \p[0] ; inout [1:0] \b/x ;
          wire w, v, x; supply0 gnd; mid m(.i(a), .o(w), .p()); assign v = w; assign f = a[0]; assign c = 1'b1;
          DEMO_NAND3 \a\q (.A(v), .B(gnd), .C(\b/x [1]), .Y(x)); assign y = x; endmodule""")
    for path, top in ((tmp_path / "n.v", "t"), (demo.netlist, "pwm")):
        ours, theirs = openroad.read(path, settings_for())[0], openroad.call(link_by_openroad, path, top)
        assert (ours.instances.names, ours.nets[:2]) == (theirs.instances.names, theirs.nets[:2])
        assert (ours.name, ours.ports, ours.msb_first) == (theirs.name, theirs.ports, theirs.msb_first)
        assert np.array_equal(ours.pins, theirs.pins)


def test_supplies_and_constants_are_no_nets_to_cut(openroad, tmp_path):
    (tmp_path / "n.v").write_text(
        "module m(vdd, a, y, low); input vdd; input signed [0:1] a; output y, low; assign low = 1'b0;"
        "DEMO_NAND3 u(.VDD(vdd), .A(a[0]), .B(a[1]), .C(1'b1), .Y(y)); endmodule"
    )
    folded = openroad.fold(tmp_path / "n.v", settings_for())
    assert sorted(folded.problem.netlist.net_names) == ["a[0]", "a[1]", "y"]
    assert sorted(folded.problem.netlist.cell_names) == ["a[0]", "a[1]", "low", "u", "y"]
    assert folded.flat.msb_first == {"a": False}


def test_a_netlist_is_floorplanned_at_the_utilisation(openroad, demo):
    problem = openroad.fold(demo.large_netlist, settings_for(utilization=0.5)).problem
    x0, y0, x1, y1 = problem.core
    assert problem.netlist.area[0].sum() / (2 * (x1 - x0) * (y1 - y0)) == pytest.approx(0.5, abs=0.01)


TEXT = small().text().encode()
SPECIAL = b"SPECIALNETS 1 ;\n- VDD ( * VDD ) ( u1 A + SYNTHESIZED ) + USE POWER ;\nEND SPECIALNETS\n"


def test_stale_counts_are_warned_of_and_change_nothing(openroad, tmp_path):
    stale = (
        TEXT.replace(b"COMPONENTS 10", b"COMPONENTS 3").replace(b"NETS 11", b"NETS 12").replace(b"PINS 1", b"PINS 0")
    )
    more = b"# was ; - u_n1 ( u3 A ) ;\nEND NETS\nBLOCKAGES 2 ;\nEND BLOCKAGES"
    (path := tmp_path / "a.def").write_bytes(stale.replace(b"END NETS", more))
    (layout, _), (sound, _) = (openroad.read(each, settings_for()) for each in (path, small().write(tmp_path)))
    assert np.array_equal(layout.pins, sound.pins) and sound.warnings == ()
    counts = [("COMPONENTS", 3, 10), ("PINS", 0, 1), ("NETS", 12, 11), ("BLOCKAGES", 2, 0)]
    assert list(layout.warnings) == [f"{path} says {name} {said}, but lists {found}" for name, said, found in counts]
    journal = Journal()
    with OpenDbSource(path, settings_for(), journal) as source:
        source.problem()
    assert set(layout.warnings) <= set(journal.warnings)


def test_a_port_goes_on_the_net_that_lists_it(openroad, tmp_path):
    (tmp_path / "a.def").write_bytes(TEXT.replace(b"+ NET u_n0", b"+ NET a"))
    layout, _ = openroad.read(tmp_path / "a.def", settings_for())
    assert layout.nets.names[layout.ports[0].net] == "u_n0" and "a on u_n0" in layout.warnings[0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.def", b"", "a.def is empty"),
        ("a.def", TEXT[:900], "a.def has no END DESIGN"),
        ("a.def.gz", gzip.compress(TEXT)[:200], "truncated gzip"),
        ("a.def", TEXT.replace(b"( u3 A )", b"( u3 A ) ( u5 Y )"), "pin u5/Y is on two nets, u_n3 and u_n6"),
        ("a.def", TEXT.replace(b"END DESIGN", SPECIAL + b"END DESIGN"), "pin u1/A is on two nets, u_n1 and VDD"),
        ("a.def", TEXT.replace(b"+ NET u_n0", b"+ NET u_n1"), "port a is on two nets"),
        ("a.def", TEXT.replace(b"( u3 A )", b"( u3 A ) ( PIN q )"), "net u_n3 names the port q"),
        ("a.def", TEXT.replace(b"( u3 A )", b"( gone A )"), r"a.def: netlist component \(gone\) is not defined.$"),
        ("a.def", TEXT.replace(b"- u_n2 ", b"- u_n1 "), "lists the net u_n1 twice"),
        ("a.def", TEXT.replace(b"NETS 11", b"NETS %d" % (limits.MAX_NETS + 1)), "more than the"),
        ("a.def", TEXT.replace(b"u3 DEMO_BUF", b"u3 NO_SUCH"), "a.def.*NO_SUCH.*--lef"),
        ("a.def", TEXT.replace(b"( u3 A )", b"( u3 Q )"), "a.def.*u3, Q"),
        ("a.def", TEXT.replace(b"- u3 ", b"u3 "), "a.def at line 23"),
        ("a.def", TEXT.replace(b"DO 60 BY 1 STEP 54 0", b"DO 1 BY 60 STEP 0 270"), "row r0 is vertical"),
        ("a.v", NETLIST.replace(b" i1", b" \\#1 ").replace(b"outer", b"o").partition(b"//")[0], "name '#1'.*rename it"),
        ("a.v", NETLIST.replace(b" i1", b" \\caf\xe9 "), "UTF-8 cannot hold"),
        ("a.v", NETLIST[:60], "a.v.*syntax error"),
        ("a.v", NETLIST.replace(b"DEMO_INV i1", b"NO_SUCH i1"), "a.v.*NO_SUCH.*--lef"),
        ("a.v", NETLIST.replace(b".Y(n)", b".Q(n)"), r"a.v.*\bQ\b"),
        ("a.v", NETLIST.replace(b"DEMO_INV i1", b"DEMO_INV i0"), "a.v:2: two instances are named .*i0"),
        ("a.v", NETLIST.replace(b".A(a), .Y(n)", b"a, n"), "connects DEMO_INV by position"),
        ("a.v", NETLIST + b"module other; DEMO_FILL f(); endmodule", r"several top modules \(outer, other\).*--top"),
        ("a.odb", TEXT, "not an OpenDB database"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_design_is_refused_with_its_cause(openroad, tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message) as caught:
        openroad.read(tmp_path / name, settings_for())
    assert "/proc/" not in str(caught.value)


def test_a_truncated_or_newer_database_is_refused(openroad, database, tmp_path):
    (path := tmp_path / "a.odb").write_bytes(database[: len(database) * 9 // 10])
    with pytest.raises(InputError, match=r"a\.odb is damaged or truncated"):
        openroad.read(path, Settings())
    path.write_bytes(database[:12] + struct.pack("<I", 9999) + database[16:])
    with pytest.raises(InputError, match=r"schema 0\.9999.*newer OpenROAD"):
        openroad.read(path, Settings())


def test_a_bad_library_is_named_and_not_the_design(tmp_path, openroad_ready):
    text = DEMO_LEF.read_text()
    (lef := tmp_path / "cut.lef").write_text(text[: text.index("END DEMO_BUF") - 30])
    with OpenDbSource(small().write(tmp_path), Settings(lef=[lef]), Journal()) as source:
        with pytest.raises(InputError, match=f"reading {lef}.*truncated") as caught:
            source.problem()
        assert "small.def" not in str(caught.value) and "or3d-lef" not in str(caught.value)


def test_a_librarys_error_is_quoted_once_and_not_its_warnings(openroad, tmp_path):
    text = DEMO_LEF.read_text().replace("BUSBITCHARS", "NAMESCASESENSITIVE ON ;\nBUSBITCHARS")
    (lef := tmp_path / "old.lef").write_text(text.replace("SIZE", "SIZZ"))
    with pytest.raises(InputError, match="SIZZ") as caught:
        openroad.read(small().write(tmp_path), Settings(lef=[lef]))
    assert str(caught.value).count("ERROR") == 1 and not re.search("obsolete|truncated", str(caught.value))


def test_a_technology_without_the_platforms_layers_is_refused(openroad, tmp_path):
    (lef := tmp_path / "other.lef").write_text(DEMO_LEF.read_text().replace("M7", "metal7"))
    with pytest.raises(InputError, match=r"uses layer M7.*--platform"):
        openroad.read(small().write(tmp_path), Settings(lef=[lef], platform="asap7"))


def test_a_def_with_neither_die_area_nor_tracks_gets_both_from_its_rows(openroad, tmp_path):
    text = Def().chain(["DEMO_INV"] * 9).port("a", "u_n0").text()
    (tmp_path / "n.def").write_text("\n".join(line for line in text.splitlines() if not line.startswith("DIEAREA")))
    folded = openroad.fold(tmp_path / "n.def", settings_for())
    assert folded.problem.outline == folded.problem.core
    assert {track.layer for track in folded.stack.plans[0].floorplan.tracks} >= {"M2", "M4", "M7"}
    assert len(folded.stack.circuit.layout.ports[0].shapes) == 1
