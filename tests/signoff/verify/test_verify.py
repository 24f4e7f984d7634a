"""`or3d check` notices whatever is done to a result's files, and needs nothing but them."""

import re
import shutil

import numpy as np
import pytest
from opendb_cases import Def, placed, settings_for

from or3d.design.opendb import files
from or3d.errors import InputError
from or3d.runtime import engine
from or3d.signoff.verify import reference
from or3d.signoff.verify.result import verify


@pytest.fixture(scope="module")
def result(tmp_path_factory, openroad_ready):
    folder, design = tmp_path_factory.mktemp("verify"), Def().chain(["DEMO_NAND2"] * 150).port("a", "u_n0", (42, 2000))
    for k in range(150):
        design.connect(f"u_n{(k * 37) % 150}", f"u{k} B")
    done = placed(design.write(folder), folder / "out", settings_for())
    (folder / "small.def").unlink()
    return done


@pytest.fixture
def copy(result, tmp_path):
    return shutil.copytree(result.folder, tmp_path / "moved é")


def edit(path, pattern, replacement, count=1):
    text, changes = re.subn(pattern, replacement, path.read_text(), count=count)
    assert changes
    path.write_text(text)


def database_from_def(stem):
    design = engine.new_design()
    files.read_odb(design, stem.with_suffix(".odb"))
    files.drop_chip(design)
    design.readDef(str(stem.with_suffix(".def")))
    files.write_odb(design, stem.with_suffix(".odb"))


def test_a_moved_result_whose_input_is_gone_passes_even_with_a_comment_added(result, copy):
    edit(copy / "top.def", "\nDESIGN", "\n# looked at\nDESIGN")
    assert verify(copy) == result.verdict


def shifted(match):
    return f"{match[1]}{int(match[2]) + 7}"


CELL = r"(?m)^( +- u\d+ DEMO_NAND2 \+ PLACED \( )"
#: die, pattern, replacement, what the check must say
EDITS = {
    "off its site": ("top", CELL + r"(\d+)", shifted, "not on the sites of a row"),
    "overlap": (
        "top",
        CELL + r"(\d+ \d+ \) \w+)( ;\n +- u\d+ DEMO_NAND2 \+ PLACED \( )[^;]*",
        r"\1\2\3\2 ",
        "overlaps",
    ),
    "upside down": ("top", CELL + r"(\d+ \d+ \)) F?N", r"\1\2 FS", "upside down"),
    "unplaced": ("top", r"DEMO_NAND2 \+ PLACED [^;]*", "DEMO_NAND2 ", "is not placed"),
    "other master": ("bottom", "DEMO_NAND2", "DEMO_NOR2", "is a DEMO_NOR2, not a DEMO_NAND2"),
    "pin lost": ("top", r"\( u\d+ B \)", "", "/B is on no net"),
    "pins swapped": ("top", r"(?s)\( (u\d+) A \)(.*)\( \1 B \)", r"( \1 B )\2( \1 A )", "/A is on net"),
    "HBT moved": ("top", r"(OR3D_HBT \+ FIXED \( )(\d+)", shifted, "not aligned"),
    "pad on a net": ("bottom", r"\( PIN (hbt_\d+) \)", r"( PIN \1 ) ( \1 PAD )", "has its pad on a net"),
    "landing widened": ("top", r"LAYER M7 \( -16", "LAYER M7 ( -48", "has no landing of the right shape"),
    "tracks moved": ("top", r"(TRACKS X )(16)( .* M7)", r"\g<1>20\3", "tracks on M7 have changed"),
    "HBT not fixed": ("bottom", r"OR3D_HBT \+ FIXED", "OR3D_HBT + PLACED", "is not fixed"),
    "port moved": ("bottom", r"(?s)(- a \+ NET.*?FIXED \( )(\d+)", shifted, "port a was moved"),
    "outline": ("top", r"(DIEAREA \( 0 0 \) \( )(\d+)", shifted, "outline is"),
    "row lost": ("bottom", r"ROW ROW_3 .*\n", "", "not on the sites of a row"),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_to_a_def_is_noticed(copy, name):
    side, pattern, replacement, message = EDITS[name]
    edit(copy / f"{side}.def", pattern, replacement)
    assert any(message in each and "DEF" in each for each in verify(copy).violations)


@pytest.mark.parametrize("name", ["overlap", "pin lost", "HBT moved"])
def test_an_edit_to_a_database_is_noticed(result, copy, openroad, name):
    side, pattern, replacement, message = EDITS[name]
    edit(copy / f"{side}.def", pattern, replacement)
    openroad.call(database_from_def, copy / side)
    shutil.copy(result.folder / f"{side}.def", copy)
    assert any(message in each and "DEF" not in each for each in verify(copy).violations)


def test_an_instance_must_be_on_exactly_one_die(result, copy):
    above, below = (next(name for name in die.instances.names if name.startswith("u")) for die in result.dies)
    edit(copy / "top.def", rf"\b{above}\b", below, count=0)
    found = "\n".join(verify(copy).violations)
    assert f"{above} is on neither die" in found and f"{below} is on both dies" in found


def test_a_legal_change_to_one_form_alone_is_noticed(copy):
    edit(copy / "top.def", CELL + r"(\d+ \d+ \)) N", r"\1\2 FN")
    (found,) = verify(copy).violations
    assert "top.def and top.odb differ in the place of u" in found


def rewrite_rules(folder, old, new):
    with np.load(folder / reference.FILE) as archive:
        arrays = dict(archive)
    arrays["header"] = np.frombuffer(re.sub(old, new, arrays["header"].tobytes()), np.uint8)
    np.savez(folder / reference.FILE, **arrays)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (rb'"spacing": 100', b'"spacing": 400', "too close"),
        (rb'"max_area": \d+', b'"max_area": 9', "utilisation"),
        (rb'"keep_outs": \[', b'"keep_outs": [[0, 0, 9999, 9999], ', "too near a power stripe"),
        (rb'"origin": \[16', b'"origin": [20', "off the grid of its sites"),
    ],
)
def test_the_recorded_rules_are_applied(copy, old, new, message):
    rewrite_rules(copy, old, new)
    assert any(message in each for each in verify(copy).violations)


def test_the_other_files_are_checked_too(copy):
    edit(copy / "hbt.lef", "SIZE 0.1", "SIZE 0.2")
    (copy / "partition.txt").write_text("".join(f"u{k} 0\n" for k in range(150)))
    changed, partition = verify(copy).violations
    assert "hbt.lef" in changed and "partition.txt" in partition


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [("top.def", b"VERSION 5.8 ;", "truncated"), ("top.odb", b"EHTABDAN\0\0\0\0\xff\xff\0\0", "OR3D_OPENROAD")],
)
def test_a_file_that_cannot_be_opened_is_not_called_illegal(copy, name, content, cause):
    (copy / name).write_bytes(content)
    with pytest.raises(InputError, match=f"cannot be checked: .*{cause}"):
        verify(copy)


def test_a_newer_or_damaged_record_is_refused(copy):
    rewrite_rules(copy, rb'"format_version": 2', b'"format_version": 4')
    with pytest.raises(InputError, match="upgrade or3d"):
        reference.load(path := copy / reference.FILE)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        reference.load(path)
