"""A database that reaches the wheel as text. Here the wheel converts too; tests/test_native.py has a binary do it."""

import re

import pytest
from sessions import convert, what_the_placer_sees, write_tree
from stacks import make_result

from or3d.errors import InputError
from or3d.formats.lef import Lef
from or3d.run import job
from or3d.runtime.child import Child


@pytest.fixture(scope="module")
def child(openroad_ready):
    with Child("converting", InputError) as running:
        yield running


@pytest.fixture(scope="module")
def tree(launcher, demo, child, tmp_path_factory):
    database = write_tree(launcher, demo, tmp_path_factory.mktemp("convert"))
    child.call(convert, launcher, database, database.with_name("converted.odb"))
    return database.parent


def test_nothing_that_the_placer_sees_is_lost(tree, child):
    before, after = (child.call(what_the_placer_sees, tree / name) for name in ("tree.odb", "converted.odb"))
    assert before["library"].layers["M1"].offset == (18, 27)
    assert before["library"].abstracts["DEMO_SRAM_16X8"].frame[:2] == (-1000, 500)
    assert before["cells"]["u1/g"][-1]
    assert before["nets"]["clk"][1] == 3
    assert len(before["rules"][0]) == 2
    for part in before:
        assert after[part] == before[part], part


def test_a_library_of_2000_units_gives_a_legal_stack(tree):
    folder = make_result(tree / "converted.odb", tree / "out")
    assert job.check(folder).violations == []
    assert "UNITS DISTANCE MICRONS 2000" in (folder / "top.def").read_text()
    assert (folder / "stack_tech.lef").read_text().count("END LIBRARY") == 1


def test_a_databases_origins_and_the_foreign_of_a_lef_beside_it_are_kept(tree, launcher, child):
    folder = make_result(tree / "tree.odb", tree / "with_lef", lef=[tree / "fine.lef"])
    child.call(convert, launcher, folder / "top.odb", tree / "top.odb")
    given, kept = (child.call(what_the_placer_sees, tree / name)["library"] for name in ("tree.odb", "top.odb"))
    ram = given.abstracts["DEMO_SRAM_16X8"]._replace(foreign=(("art", 1, -2, "FS"),))
    assert kept.abstracts == given.abstracts | {"DEMO_SRAM_16X8": ram}
    assert kept.abstracts["DEMO_INV"].frame[0] == -36
    assert kept.masters["DEMO_INV"] == given.masters["DEMO_INV"]
    macros = Lef(folder / "stack_cells.lef").macros()
    assert re.search(r"(?s)ORIGIN 0.5 -0.25 ;.*RECT +0.225 0.054 0.315 2.646 ;", macros["DEMO_SRAM_16X8"])
    assert re.search(r"(?s)ORIGIN 0.018 0 ;.*RECT +0.018 0.036 0.036 0.234 ;", macros["DEMO_INV"])


def test_a_damaged_database_is_named(tree, launcher, child):
    (cut := tree / "cut.odb").write_bytes((tree / "tree.odb").read_bytes()[:9000])
    with pytest.raises(InputError, match=r"cannot convert \S+/cut\.odb, which may be damaged"):
        child.call(convert, launcher, cut, tree / "never.odb")
