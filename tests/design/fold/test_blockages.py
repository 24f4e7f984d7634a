"""A DEF's halos, and its soft and partial blockages."""

from dataclasses import replace

import numpy as np
import pytest
from support.opendb_cases import MARGIN, ROW, SITE, Def, extra_lef, placed, settings_for

from or3d.model.check import violations
from or3d.model.netlist import BOTTOM, TOP
from or3d.signoff.verify import reference

pytestmark = pytest.mark.usefixtures("openroad_ready")


def area_within(die, box, but=()):
    boxes = die.boxes()[~die.is_bump() & ~np.isin(die.instances.names, but)]
    return int(np.maximum(np.minimum(boxes[:, 2:], box[2:]) - np.maximum(boxes[:, :2], box[:2]), 0).prod(axis=1).sum())


def clearance(result, name):
    """From a macro to the nearest other instance of its die."""
    die = next(die for die in result.dies if name in die.instances.names)
    macro = die.instances.names.index(name)
    box, others = die.boxes()[macro], np.delete(die.boxes(), [macro, *np.flatnonzero(die.is_bump())], axis=0)
    return np.maximum(others[:, :2] - box[2:], box[:2] - others[:, 2:]).max(axis=1).min()


def rect(column, row, columns, rows):
    x, y = MARGIN + column * SITE, MARGIN + row * ROW
    return x, y, x + columns * SITE, y + rows * ROW


def blockages(*each):
    lines = ["- PLACEMENT + {} RECT ( {} {} ) ( {} {} ) ;".format(kind, *box) for kind, box in each]
    return "\n".join([f"BLOCKAGES {len(each)} ;", *lines, "END BLOCKAGES"])


@pytest.mark.parametrize("keep_outline", [False, True])
def test_each_macro_keeps_its_own_halo(tmp_path, keep_outline):
    design = Def(rows=28, sites=150).chain(["RAM", "RAM"] + ["DEMO_NAND2"] * 300)
    design.components[0] += f" {design.fixed(60, 10)} + HALO 300 700 300 300"
    settings = settings_for(extra_lef(tmp_path), macro_halo=0.1, keep_outline=keep_outline)
    result = placed(design.write(tmp_path), tmp_path / "out", settings)
    assert clearance(result, "u0") >= 700 and clearance(result, "u1") >= 100
    stored = reference.load(result.folder / reference.FILE).problem
    assert stored.halos[:3].tolist() == [700, 100, 0]
    wider = replace(result.problem, own_halos={0: 5000})
    assert any("within the halo of u0" in each for each in violations(wider, result.placement))


def test_soft_and_partial_blockages_hold_on_both_dies_of_a_kept_outline(tmp_path):
    soft, partial = rect(0, 0, 20, 12), rect(20, 0, 30, 12)
    design = Def(more=blockages(("SOFT", soft), ("PARTIAL 30", partial))).chain(["DEMO_NAND2"] * 80)
    result = placed(design.write(tmp_path), tmp_path / "out", settings_for(keep_outline=True))
    for die in result.dies:
        assert area_within(die, soft) == 0
        assert 0 < area_within(die, partial) <= 0.3 * 30 * SITE * 12 * ROW
        assert die.floorplan.soft_blockages == [(soft, 0)]


def test_a_soft_blockage_over_a_macro_goes_with_it(tmp_path):
    over, strip, apart = rect(0, 0, 40, 10), rect(0, 10, 30, 1), rect(70, 15, 10, 2)
    design = Def(rows=20, sites=90, more=blockages(*(("SOFT", box) for box in (over, strip, apart))))
    design.chain(["RAM"] + ["DEMO_NAND2"] * 40).components[0] += f" {design.fixed(2, 0)}"
    settings = settings_for(extra_lef(tmp_path), keep_outline=True, partitioner="memory-on-logic")
    dies = placed(design.write(tmp_path), tmp_path / "out", settings).dies
    assert {each.box for each in dies[TOP].floorplan.soft_blockages} == {over, strip, apart}
    assert {each.box for each in dies[BOTTOM].floorplan.soft_blockages} == {apart}
