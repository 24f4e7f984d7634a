"""`or3d check` on a finished folder finds and locates each fault that is planted in it."""

import json
import re
import shutil
import tarfile
from pathlib import Path

import pytest
import seeded_faults as seeded
from finished_stack import metrics_of

from or3d.run import job

SEEDED = {
    "another function": (r"DEMO_NAND2\b", "DEMO_NOR2", "is a DEMO_NOR2"),
    "a register off its clock": (r"\( shift\d CLK \)", "", "/CLK is on no net"),
    "a supply HBT out of place": (r"(hbt_supply_0 OR3D_HBT \+ FIXED \( )\d+", r"\g<1>16", "supply HBT hbt_supply_0"),
    "a comment": ("END DESIGN", "# changed\nEND DESIGN", "changed since it was signed off"),
}


@pytest.mark.parametrize(("pattern", "replacement", "message"), SEEDED.values(), ids=SEEDED)
def test_check_catches_a_fault_in_the_files(done, tmp_path, pattern, replacement, message):
    copy = shutil.copytree(done.folder, tmp_path / "copy")
    path = next(path for side in done.dies if re.search(pattern, (path := copy / f"{side}.def").read_text()))
    path.write_text(re.sub(pattern, replacement, path.read_text(), count=1))
    assert any(message in text for text in job.check(copy).violations)


def test_check_proves_the_repaired_circuit_against_the_input(done, tmp_path):
    copy = shutil.copytree(done.folder, tmp_path / "copy")
    logic = json.loads((copy / "logic.json").read_text())
    logic["cells"]["DEMO_BUF"]["functions"]["Y"] = "!A"
    (copy / "logic.json").write_text(json.dumps(logic))
    assert any("does not compute what it does in the input" in text for text in job.check(copy).violations)


IN_THE_METAL = [
    (seeded.cut_wire, ["def"]),
    (seeded.signal_short, ["odb"]),
    (seeded.supply_short, ["def", "odb"]),
    (seeded.deleted_grid, ["def", "odb"]),
    (seeded.unfed_row, ["def"]),
    (seeded.missing_supply_hbts, ["def", "odb"]),
]


@pytest.mark.parametrize(("seed", "forms"), IN_THE_METAL, ids=[seed.__name__ for seed, _ in IN_THE_METAL])
def test_check_locates_a_fault_in_the_metal_whatever_the_hashes_say(done, tmp_path, seed, forms):
    copy = shutil.copytree(done.folder, tmp_path / "copy")
    fault = seed({side: (copy / f"{side}.def").read_text() for side in done.dies})
    seeded.plant(copy, fault.texts, forms)
    found = "\n".join(job.check(copy).violations)
    assert (place := re.search(fault.message, found)), found
    assert "signed off" not in found
    assert ("and its LEFs differ from" in found) == (len(forms) == 1)
    if fault.near:
        side, x, y = fault.near
        assert place[2] == side
        assert abs(1000 * float(place[3]) - x) + abs(1000 * float(place[4]) - y) < 100


def tenfold(match):
    return f"{match[1]}{10 * float(match[2])}"


#: By file: a pattern, what takes its place, and what `check` says after the file's name.
EDITS = {
    "top.v": (r"DEMO_DFF\b", "DEMO_DFF_X2", r"has `DEMO_DFF_X2 .* in line \d+, where the dies give `DEMO_DFF "),
    "bottom.v": (r"\.D\(\S+\)", ".D(clk)", r"has `.*\.D\(clk\).* in line \d+"),
    "stack.v": (r"\.clk\(clk\)", ".clk(fast)", r"has `.*\.clk\(fast\)"),
    "stack_blox.v": (r"\.clk\(clk\)", ".clk(fast)", r"has `.*\.clk\(fast\)"),
    "joined.v": ("endmodule", "assign far = clk;\nendmodule", "has `assign far = clk;` in line"),
    "lvs.v": (r"\.VDD\(VDD\)", ".VDD(VSS)", r"has `.*\.VDD\(VSS\)"),
    "top.bmap": (r"(OR3D_HBT )(\S+)", tenfold, r"has `\w*hbt_\d+ OR3D_HBT .* in line 1,"),
    "bottom.bmap": (r"[^\n]*\n$", "", r"has nothing more, where the dies give `\w*hbt"),
    "stack.3dbx": ('"MZ"', '"R0"', 'has `orient: "R0"` in line'),
    "top.spef": (r"(\*RES\n1 \S+ \S+ )(\S+)", tenfold, r"gives net \S+ [\d.]+ Ω, and its metal [\d.]+"),
    "bottom.spef": (r"(?s)\*D_NET.*?\*END", "", r"lacks net \S+"),
}
MORE_EDITS = {
    "top.spef": (r"(\*I \S+)D I", r"\1CLK I", r"gives net \S+ the pin \S+/CLK, which is not on it"),
    "bottom.spef": (r"(\*RES\n)1 .*\n", r"\1", r"gives net \S+ resistors that do not join all its pins"),
    "stack_cells.lef": (r"(?s)(MACRO DEMO_DFF\n.*?PIN D\n.*?RECT +)\S+", r"\g<1>0", None),
}
JOINED_EDIT = {"joined.spef": (r"(\*CAP\n1 \S+ )\S+", r"\g<1>5", r"gives net \S+ [\d.]+ fF, and the dies and the bond")}


@pytest.mark.parametrize("edits", [EDITS, MORE_EDITS, JOINED_EDIT], ids=["most", "more", "joined"])
def test_check_locates_edits_to_the_files_that_are_made_from_the_dies(done, tmp_path, edits):
    copy = shutil.copytree(done.folder, tmp_path / "copy")
    for name, (pattern, replacement, _) in edits.items():
        seeded.edit(copy / name, pattern, replacement)
    seeded.cover_up(copy)
    found = "\n".join(job.check(copy).violations)
    for name, (_, _, message) in edits.items():
        assert re.search(f"(?m)^{name} {message}" if message else "its LEFs differ from .* on M1", found), found


@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_folder_of_an_earlier_format_is_still_checked(openroad_ready, tmp_path, version):
    with tarfile.open(Path(__file__).parents[2] / f"data/result_v{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    assert metrics_of(tmp_path)["format_version"] == version
    assert job.check(tmp_path).violations == []
