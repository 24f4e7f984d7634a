"""A master's GDS is laid on its LEF, whichever way its FOREIGN is meant."""

from pathlib import Path

import klayout.db as kdb
import pytest

from or3d.design.fold.layout import Abstract, Library, Shape
from or3d.errors import InputError
from or3d.formats.lef import Foreign, Lef
from or3d.signoff.tapeout.artwork import CellFiles, find_artwork
from or3d.signoff.tapeout.masks import Masks

#: A master of ORIGIN 0.5 0.25, in nm. Its pins show every turn and mirror.
FRAME, PINS = (-500, -250, 1500, 1750), [(-400, -200, -100, -100), (0, 1000, 100, 1400)]
CORNER = kdb.DTrans(-0.5, -0.25)
#: From the LEF manual's pictures: where each orientation takes the points (1, 0) and (0, 1).
AXES = {
    "N": (1, 0, 0, 1),
    "W": (0, 1, -1, 0),
    "S": (-1, 0, 0, -1),
    "E": (0, -1, 1, 0),
    "FN": (-1, 0, 0, 1),
    "FW": (0, 1, 1, 0),
    "FS": (1, 0, 0, -1),
    "FE": (0, -1, -1, 0),
}


def found(folder, foreign, cells):
    """`cells` has, by name, the boxes of a GDS cell and the move that brings that cell onto the LEF."""
    layout = kdb.Layout()
    for name, (boxes, move) in cells.items():
        cell = layout.create_cell(name)
        for box in boxes:
            cell.shapes(layout.layer(100 if box == FRAME else 1, 0)).insert(move.inverted() * (kdb.DBox(*box) * 0.001))
    layout.write(str(path := folder / "cells.gds"))
    abstract = Abstract(FRAME, tuple(Shape("M1", box) for box in PINS), tuple(map(Foreign.parse, foreign)))
    artwork = find_artwork([path], Library(1000, 1, {}, {}, {}, {}, {}, abstracts={"X": abstract}), {"M1": [(1, 0)]})
    target = kdb.Layout()
    CellFiles([path]).draw(artwork.parts.get("X", []), cell := target.create_cell("X"))
    pins = sorted(polygon.bbox() for polygon in kdb.Region(cell.begin_shapes_rec(target.layer(1, 0))).each())
    return artwork, pins == sorted(kdb.Box(*box) for box in PINS)


@pytest.mark.parametrize("orient", AXES)
@pytest.mark.parametrize("shift", [CORNER * kdb.DTrans(-3.0, 2.0), kdb.DTrans(3.0, -2.0)], ids=["corner", "shift"])
def test_the_point_and_the_orientation_are_applied(tmp_path, orient, shift):
    turns = [kdb.DTrans(angle, mirrored, 0.0, 0.0) for angle in range(4) for mirrored in (False, True)]
    a, b, c, d = AXES[orient]
    (turn,) = (each for each in turns if each * kdb.DPoint(1, 10) == kdb.DPoint(a + 10 * c, b + 10 * d))
    artwork, is_in_place = found(tmp_path, [f"art 3 -2 {orient}"], {"art": ([FRAME, *PINS], shift * turn)})
    assert (is_in_place, artwork.lacks, artwork.misplaced) == (True, {}, [])


@pytest.mark.parametrize(
    ("foreign", "cells"),
    [
        ([], {"X": ([FRAME, *PINS], kdb.DTrans())}),
        ([], {"X": ([FRAME, *PINS], CORNER)}),
        (["copied 0 0"], {"X": ([FRAME, *PINS], CORNER)}),
        (["art"], {"X": ([FRAME], CORNER), "art": ([FRAME, *PINS], CORNER)}),
        (["one", "two 1 1"], {"one": ([FRAME, PINS[0]], CORNER), "two": ([PINS[1]], CORNER * kdb.DTrans(-1.0, -1.0))}),
    ],
    ids=["as the LEF", "from its corner", "a stale name", "another name", "two parts"],
)
def test_the_cells_that_fit_are_taken(tmp_path, foreign, cells):
    assert found(tmp_path, foreign, cells)[1]


def test_a_missing_cell_goes_by_its_foreign_name(tmp_path):
    assert found(tmp_path, ["art"], {"other": ([FRAME], CORNER)})[0].lacks == {"X": ["art"]}


def test_gds_that_lies_beside_its_lef_is_refused(tmp_path):
    artwork, _ = found(tmp_path, [], {"X": ([FRAME, *PINS], kdb.DTrans(1.0, 1.0))})
    assert artwork.misplaced == ["X"]
    with pytest.raises(InputError, match="the GDS of X lies beside"):
        Masks([], Path(), frozenset("X"), None, artwork.parts, frozenset("X")).require(["X", "Y"])


def test_foreign_is_read_from_the_macro_alone(tmp_path):
    (path := tmp_path / "x.lef").write_text(
        "MACRO A\n FOREIGN A 0.000 0.000 N ;\nEND A\n"
        "MACRO B\n PIN p\n FOREIGN via STRUCTURE ( 1 1 ) ;\n END p\n foreign b ( -1.5 2 ) fs ;\n FOREIGN c ;\nEND B\n"
    )
    assert Lef(path).foreign() == {"B": [("b", -1.5, 2, "FS"), ("c", 0, 0, "N")]}
    path.write_text("MACRO A\n FOREIGN A 1e12 0 ;\nEND A\n")
    with pytest.raises(InputError, match="`FOREIGN A 1e12 0` of A"):
        Lef(path).foreign()
