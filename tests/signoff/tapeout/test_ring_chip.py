"""One finished chip with a pad array, a folded pad ring and a top die over its core."""

import re
import shutil
from functools import partial

import demo_gds
import numpy as np
import pytest
import ring_chip
from demo_gds import kdb

from or3d.run import job

SIDES = "top", "bottom"
PITCH = round(1000 * ring_chip.PITCH)
FACE = demo_gds.NUMBERS["M9"], 0


@pytest.fixture(scope="module")
def chip(demo, made_once):
    return made_once("ring", partial(ring_chip.make, demo))


def face(chip, side):
    """The top metal in the bonded area, from the GDS, as it lies once the top die is turned over."""
    region, top = demo_gds.shapes(chip.folder / f"{side}.gds", FACE), chip.dies["top"].floorplan.outline
    turned = region.transformed(kdb.Trans(kdb.Trans.M90, top[0] + top[2], 0)) if side == "top" else region
    return sorted(demo_gds.boxes(turned.merged() & kdb.Region(kdb.Box(*top))))


def test_it_is_clean_and_is_no_block(chip):
    figures = chip.metrics["finish"]["3d"]
    assert chip.metrics["finish"]["faults"] == [] == chip.metrics["warnings"]
    assert job.check(chip.folder).violations == []
    assert figures["hbts"] > 0 and figures["supply_hbts"] >= 2
    assert figures["bottom"]["ir_drop_mv"] > 0 and 0 < figures["top"]["ir_drop_mv"] < figures["ir_budget_mv"]
    assert "block" not in chip.metrics


def test_a_dummy_gets_the_shapes_that_the_user_gave_an_hbt(chip):
    outlines = demo_gds.boxes(demo_gds.shapes(chip.folder / "top.gds", demo_gds.OUTLINE))
    assert sum((box.width(), box.height()) == (100, 100) for box in outlines) == len(face(chip, "top"))


def test_both_faces_have_one_full_array_and_nothing_else(chip):
    pads = face(chip, "top")
    assert pads == face(chip, "bottom")
    assert {(pad.width(), pad.height()) for pad in pads} == {(PITCH // 2, PITCH // 2)}
    x0, y0, x1, y1 = chip.dies["top"].floorplan.outline
    columns, rows = (np.unique([getattr(pad, edge) for pad in pads]) for edge in ("left", "bottom"))
    assert {*np.diff(columns), *np.diff(rows)} == {PITCH} and len(pads) == len(columns) * len(rows)
    for lines, low, high in ((columns, x0, x1), (rows, y0, y1)):  # no further line would keep its spacing from the edge
        assert PITCH // 2 <= lines[0] - low < 3 * PITCH // 2 and PITCH <= high - lines[-1] < 2 * PITCH
    figures = chip.metrics["finish"]["3d"]
    for side in SIDES:
        dummies = re.findall(r"- \S+ OR3D_DUMMY \+ FIXED", (chip.folder / f"{side}.def").read_text())
        assert len(dummies) == len(pads) - figures["hbts"] - figures["supply_hbts"]


def test_the_top_die_covers_the_core_and_every_port_is_on_a_pad(chip):
    bottom, top = chip.dies["bottom"], kdb.Box(*chip.dies["top"].floorplan.outline)
    assert chip.metrics["top_outline"] == [edge / 1000 for edge in chip.dies["top"].floorplan.outline]
    assert kdb.Box(*(round(1000 * edge) for edge in chip.metrics["core"])).inside(top)
    pads = [kdb.Box(*box) for box in bottom.boxes()[bottom.having([each.is_pad for each in bottom.masters])].tolist()]
    assert not any(pad.overlaps(top) for pad in pads)
    ports = {port.name: kdb.Box(*port.box) for port in bottom.ports if not port.name.startswith("hbt_")}
    assert ports.keys() == {"clk", "a", "b", "y", "z", "VDD", "VSS", "IOVDD", "IOVSS"}
    assert all(any(box.inside(pad) for pad in pads) for box in ports.values())
    assert {"IOVDD", "IOVSS"}.isdisjoint(chip.dies["top"].nets.names)


def test_the_netlist_has_the_pads_but_nothing_that_only_fills(chip):
    masters = set(re.findall(r"(?m)^\s*(\w+) \S+ ?\(", (chip.folder / "joined.v").read_text()))
    assert {"PAD_IN", "PAD_OUT"} <= masters
    assert masters.isdisjoint({"OR3D_DUMMY", "BOND_PAD", "CORNER", *ring_chip.FILLERS})


def _without_a_dummy(text):
    text = re.sub(r"(?m)^ *- or3d_dummy_7 .*\n", "", text)
    return re.sub(r"(?m)^COMPONENTS (\d+)", lambda found: f"COMPONENTS {int(found[1]) - 1}", text)


def _shifted(name, text):
    return re.sub(rf"(- {name} OR3D_\w+ \+ FIXED \( )(\d+)", lambda at: f"{at[1]}{int(at[2]) + 20}", text, count=1)


@pytest.mark.parametrize(
    ("folder", "change", "fault"),
    [
        ("placed", _without_a_dummy, "the array of the top die lacks a dummy pad at"),
        ("placed", partial(_shifted, "or3d_dummy_7"), "a dummy pad on the top die is off the array, at"),
        ("placed", partial(_shifted, r"hbt_\d+"), r"the pad of hbt_\d+ on the top die is off the array, at"),
        (
            "finished",
            lambda text: _shifted("hbt_supply_0", _without_a_dummy(text)),
            r"(?s)the pad of hbt_supply_0 on the top die is off the array.*lacks a dummy pad at .*, and 1 more",
        ),
    ],
    ids=["missing dummy", "stray dummy", "stray signal", "finished"],
)
def test_check_finds_a_missing_dummy_and_a_pad_off_the_array(chip, tmp_path, folder, change, fault):
    copy = shutil.copytree(chip.inputs / folder, tmp_path / "copy")
    (copy / "top.def").write_text(change((copy / "top.def").read_text()))
    assert re.search(fault, "\n".join(job.check(copy).violations))
