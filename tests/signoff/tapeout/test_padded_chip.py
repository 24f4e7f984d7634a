"""One finished chip with ports on IO pads, ORIGIN and FOREIGN in its LEF, a fill keep-out and a quote in its name."""

import re
from functools import partial
from types import SimpleNamespace

import demo_gds
import padded_chip
import pytest
from demo_gds import kdb
from plain_reading import read_back

from or3d.formats import spef
from or3d.formats.lef import Lef
from or3d.model.orientation import NAMES
from or3d.run import job
from or3d.runtime.child import Child

SIDES = "top", "bottom"


@pytest.fixture(scope="module")
def chip(demo, made_once):
    return made_once("padded", partial(padded_chip.make, demo))


def drawn(chip, side, layer):
    """In the DEF's coordinates."""
    region = demo_gds.shapes(chip.folder / f"{side}.gds", layer)
    x0, _, x1, _ = chip.dies[side].floorplan.outline
    return region.transformed(kdb.Trans(kdb.Trans.M90, x0 + x1, 0)) if side == "top" else region


def test_ports_on_their_pads_pins_are_joined(chip):
    assert chip.metrics["finish"]["faults"] == []
    assert not [line for line in chip.said if "no wires" in line]
    assert job.check(chip.folder).violations == []
    nets = dict(spef.read_spef(chip.folder / "joined.spef", str))
    for name, pins in {"clk": 2, "a": 2, "y": 3}.items():
        assert nets[name].joins(pins)
    assert [ohms for _, _, ohms in nets["clk"].resistors] == [0.001]


@pytest.mark.parametrize("source", ["bottom.odb", "top.odb", "joined.v"])
def test_plain_opensta_reads_each_spef(chip, source):
    """One instance's name starts with a star, like a key of SPEF's name map."""
    name = padded_chip.NAME.replace("\\", "")  # in OpenDB a backslash is an escape, so the Verilog has none
    with Child("reading") as child:
        found = child.call(read_back, SimpleNamespace(lib=chip.inputs / "cells.lib"), chip.folder, source, name)
    assert found == (("", None), [], [])


def test_the_designs_name_is_escaped_in_each_spef(chip):
    for name, ending in {"joined": "", "top": "_top", "bottom": "_bottom"}.items():
        assert (chip.folder / f"{name}.spef").read_text().split("\n")[1] == rf'*DESIGN "pad\"ded\\x:1{ending}"'


def test_the_lef_that_is_handed_on_has_the_inputs_shapes_origins_and_foreign(chip):
    def geometry(text):
        found = re.findall(r"(RECT|ORIGIN) ([^;]*);", text)
        return sorted((keyword, *map(float, numbers.split())) for keyword, numbers in found)

    given, written = Lef(chip.inputs / "cells.lef"), Lef(chip.folder / "stack_cells.lef")
    macros = written.macros()
    assert {name: geometry(macros[name]) for name in given.macros()} == {
        name: geometry(text) for name, text in given.macros().items()
    }
    assert written.foreign() == given.foreign()
    assert given.foreign().keys() == padded_chip.FOREIGN.keys()


@pytest.mark.parametrize("side", SIDES)
def test_each_cells_gds_lies_on_its_instance(chip, side):
    cells, marks = chip.dies[side].with_instances(~chip.dies[side].is_bump()), kdb.Region()
    assert "DEMO_DFF" in [master.name for master in cells.masters]
    outlines = [kdb.Box(*box) for box in cells.boxes().tolist()]
    assert sorted(demo_gds.boxes(drawn(chip, side, demo_gds.OUTLINE))) == sorted(outlines)
    for box, master, orient in zip(outlines, cells.instances.master, cells.instances.orient, strict=True):
        turn = getattr(kdb.Trans, {"MX": "M0", "MY": "M90"}.get(NAMES[orient], NAMES[orient]))
        frame = turn * kdb.Box(0, 0, cells.masters[master].width, cells.masters[master].height)
        marks.insert((turn * kdb.Box(0, 0, 10, 10)).moved(box.p1 - frame.p1))
    assert (drawn(chip, side, demo_gds.MARK) ^ marks).is_empty()


@pytest.mark.parametrize("side", SIDES)
def test_fill_stays_out_of_a_keep_out(chip, side):
    fill, keep_out = (
        drawn(chip, side, (demo_gds.NUMBERS["M4"], demo_gds.FILL)),
        kdb.Region(kdb.Box(*padded_chip.KEEP_OUT)),
    )
    assert (fill & keep_out).is_empty()
    assert not (fill & keep_out.sized(400)).is_empty()
    assert chip.dies[side].floorplan.fill_keep_outs == [("M4", padded_chip.KEEP_OUT)]
    assert re.search(r"LAYER M4 \+ FILLS +RECT", (chip.folder / f"{side}.def").read_text())
