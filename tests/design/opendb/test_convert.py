"""A database that reaches the wheel as text. Here the wheel converts too; tests/test_native.py has a binary do it."""

import pytest
from sessions import convert, what_the_placer_sees, write_tree
from stacks import make_result

from or3d.errors import InputError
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


def test_a_damaged_database_is_named(tree, launcher, child):
    (cut := tree / "cut.odb").write_bytes((tree / "tree.odb").read_bytes()[:9000])
    with pytest.raises(InputError, match=r"cannot convert \S+/cut\.odb, which may be damaged"):
        child.call(convert, launcher, cut, tree / "never.odb")
