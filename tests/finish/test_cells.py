"""Ties, fillers and diodes come from the user, from the platform or from the library, in that order."""

import pytest

from or3d.design.fold.layout import Library, Master, MasterPin
from or3d.errors import InputError
from or3d.finish.inputs.cells import NamedCells, choose_cells
from or3d.finish.inputs.request import parse_corners
from or3d.formats.liberty import CellLogic
from or3d.formats.platform import LibraryFiles


def master(name, kind="CORE", width=1, inputs=(), outputs=()):
    pins = [*((pin, "INPUT") for pin in inputs), *((pin, "OUTPUT") for pin in outputs)]
    return Master(name, kind, width, 1, "", "row", tuple(MasterPin(pin, 0, 0, way, "SIGNAL") for pin, way in pins))


MASTERS = [
    master("BOTH", width=3, outputs=("HI", "LO")),
    master("ONE", width=2, outputs="Y"),
    master("FILL_1", "CORE_SPACER"),
    master("FILL_UNKNOWN", "CORE_SPACER"),
    master("DUMMY", "CORE_SPACER", inputs="A"),
    master("PLAINFILL"),
    master("FILLTAP"),
    master("DIODE", "CORE_ANTENNACELL", inputs="A"),
    master("PLAIN_DIODE", inputs="A"),
]
LOGIC = {
    "BOTH": CellLogic({"HI": "1", "LO": "0"}, ""),
    "ONE": CellLogic({"Y": "(1)"}, ""),
    "FILL_1": CellLogic({}, ""),
}


def choose(platform=None, dont_use=(), without=(), **named):
    library = Library(1000, 1, {}, {}, {each.name: each for each in MASTERS if each.name not in without}, {}, {})
    return choose_cells(library, LOGIC, NamedCells(**named), LibraryFiles(**platform or {}), dont_use, ["FILLTAP"])


def tie_pins(cells):
    return [f"{tie.master.name}/{tie.master.terms[tie.output].name}" for tie in cells.ties.values()]


def test_ties():
    assert tie_pins(choose()) == ["ONE/Y", "BOTH/LO"]
    assert tie_pins(choose({"tie_high": "BOTH/HI", "tie_low": "ABSENT"})) == ["BOTH/HI", "BOTH/LO"]
    assert tie_pins(choose({"tie_high": "BOTH"}, tie_high="ONE", dont_use=["B*"])) == ["ONE/Y"]


def test_fillers():
    assert choose(dont_use=["*_1"]).fillers == ["FILL_1"]
    assert choose(dont_use=["FILL_1"]).fillers == ["FILL_UNKNOWN"]
    assert choose(without=["FILL_1", "FILL_UNKNOWN"]).fillers == ["PLAINFILL"]
    assert choose({"fillers": ("FILL_*", "DUMMY")}).fillers == ["FILL_1", "FILL_UNKNOWN"]
    assert choose({"fillers": ("FILL_*",)}, fillers=["PLAIN*"]).fillers == ["PLAINFILL"]


def test_diodes():
    assert choose().diodes == ["DIODE"]
    assert choose(dont_use=["DIODE"]).diodes == []
    assert choose({"diode": "PLAIN_DIODE"}).diodes == ["PLAIN_DIODE", "DIODE"]


@pytest.mark.parametrize("named", [{"tie_low": "BOTH/HI"}, {"fillers": ["DUMMY"]}, {"diode": "ONE"}, {"diode": "X"}])
def test_a_name_that_cannot_serve_is_refused(named):
    with pytest.raises(InputError, match=r"^--(tie-low BOTH/HI|filler DUMMY|diode \w+): the library has no such cell"):
        choose(**named)


def test_corners_are_a_name_and_files(tmp_path):
    for name in ("a.lib", "b.lib"):
        (tmp_path / name).touch()
    found = parse_corners([f"slow 1=x.lib,{tmp_path}/*.lib"])
    assert {name: [path.name for path in own] for name, own in found.items()} == {"slow 1": ["x.lib", "a.lib", "b.lib"]}
    for words in (["fast"], ["=a.lib"], ["fast=,"], ["a=x", "a=y"]):
        with pytest.raises(InputError, match="--corner"):
            parse_corners(words)
