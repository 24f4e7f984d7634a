"""Reading through OpenDB: every form of a design gives the same Problem, and a bad file gives one clear message."""

import gzip
import struct

import numpy as np
import pytest
from opendb_cases import DEMO_LEF, Def, extra_lef, reader, settings_for

from or3d.errors import InputError
from or3d.model import limits
from or3d.opendb import files, read
from or3d.run.source import OpenDbSource
from or3d.settings import Settings
from or3d.stage.journal import Journal

NETLIST = b"""
module inner(a, y); input a; output y; wire n; DEMO_INV i0(.A(a), .Y(n)); DEMO_INV i1(.A(n), .Y(y)); endmodule
// module not_one(a);
module outer(a, y); input a; output y; inner \\u[0] (.a(a), .y(y)); endmodule
"""


@pytest.fixture(scope="module")
def openroad(openroad_ready):
    with reader() as shared:
        yield shared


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


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.def", b"", "a.def is empty"),
        ("a.def", TEXT[:900], "a.def has no END DESIGN"),
        ("a.def.gz", gzip.compress(TEXT)[:200], "truncated gzip"),
        ("a.def", TEXT.replace(b"COMPONENTS 10", b"COMPONENTS 11"), "says COMPONENTS 11, but lists 10"),
        ("a.def", TEXT.replace(b"NETS 11", b"NETS %d" % (limits.MAX_NETS + 1)), "more than the"),
        ("a.def", TEXT.replace(b"u3 DEMO_BUF", b"u3 NO_SUCH"), "a.def.*NO_SUCH.*--lef"),
        ("a.def", TEXT.replace(b"( u3 A )", b"( u3 Q )"), "a.def.*u3, Q"),
        ("a.def", TEXT.replace(b"- u3 ", b"u3 "), "a.def at line 23"),
        ("a.def", TEXT.replace(b"DO 60 BY 1 STEP 54 0", b"DO 1 BY 60 STEP 0 270"), "row r0 is vertical"),
        ("a.v", NETLIST.replace(b" i1", b" \\#1 ").replace(b"outer", b"o").partition(b"//")[0], "name '#1'.*rename it"),
        ("a.v", NETLIST[:60], "a.v.*syntax error"),
        ("a.v", NETLIST.replace(b"DEMO_INV i1", b"NO_SUCH i1"), "a.v.*NO_SUCH.*--lef"),
        ("a.v", NETLIST.replace(b".Y(n)", b".Q(n)"), "a.v.* Q"),
        ("a.v", NETLIST.replace(b"DEMO_INV i1", b"DEMO_INV i0"), "a.v line 2.*i0 duplicated"),
        ("a.v", NETLIST.replace(b".A(a), .Y(n)", b"a, n"), "connects DEMO_INV by position"),
        ("a.v", NETLIST + b"module other(a); input a; endmodule", r"several top modules \(outer, other\).*--top"),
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
        with pytest.raises(InputError, match=f"reading {lef}") as caught:
            source.problem()
        assert "small.def" not in str(caught.value) and "or3d-lef" not in str(caught.value)


def test_a_technology_without_the_platforms_layers_is_refused(openroad, tmp_path):
    (lef := tmp_path / "other.lef").write_text(DEMO_LEF.read_text().replace("M7", "metal7"))
    with pytest.raises(InputError, match=r"uses layer M7.*--platform"):
        openroad.read(small().write(tmp_path), Settings(lef=[lef]))


def test_a_def_with_neither_die_area_nor_tracks_gets_both_from_its_rows(openroad, tmp_path):
    text = Def().chain(["DEMO_INV"] * 9).port("a", "u_n0").text()
    (tmp_path / "n.def").write_text("\n".join(line for line in text.splitlines() if not line.startswith("DIEAREA")))
    folded = openroad.fold(tmp_path / "n.def", settings_for())
    assert folded.problem.outline == folded.problem.core
    assert {track.layer for track in folded.stack.plans[0].floorplan.tracks} >= {"M2", "M4", "M7"}
    assert len(folded.stack.circuit.layout.ports[0].shapes) == 1
