"""What a finished folder hands on: netlists and SPEF that other tools read, and GDS."""

import re
import shutil

import demo_gds
import numpy as np
import pytest
from plain_reading import linked_pins, read_back

import or3d
from or3d.model.stage.journal import Journal
from or3d.run import finishing
from or3d.runtime.child import Child
from or3d.signoff.tapeout.masks import GdsRequest


@pytest.mark.parametrize("is_joined", [False, True], ids=["the input's SDC", "joined.sdc"])
def test_plain_opensta_finds_the_reported_slacks(done, demo, is_joined):
    sdc = done.folder / "joined.sdc" if is_joined else done.placed.with_name("odd.sdc")
    with Child("timing") as child:
        *faults, slacks = child.call(read_back, demo, done.folder, "joined.v", "odd-design", sdc)
    figures = done.metrics["finish"]["3d"]
    assert faults == [("", None), []]
    assert slacks == pytest.approx([figures["worst_slack_ps"], figures["hold_slack_ps"]], abs=0.5)


@pytest.mark.parametrize("source", ["top.odb", "top.v", "bottom.odb", "bottom.v"])
def test_a_dies_spef_reads_back(done, demo, source):
    with Child("reading") as child:
        found = child.call(read_back, demo, done.folder, source, f"odd-design_{source.partition('.')[0]}")
    assert found == (("", None), [], [])


def test_the_netlists_agree_and_that_for_lvs_has_the_supplies(done):
    with Child("linking") as child:
        joined, stacked, lvs = (
            child.call(linked_pins, done.folder, sources)
            for sources in (["joined.v"], ["bottom.v", "top.v", "stack.v"], ["lvs.v"])
        )
    cells = {name for die in done.dies.values() for name in die.with_instances(~die.is_bump()).instances.names}
    supplies = {frozenset([net, *(f"{name}/{net}".replace("\\", "") for name in cells)]) for net in ("VDD", "VSS")}
    assert joined == stacked

    def plain(nets):
        """lvs.v has an underscore for what netgen cannot read."""
        return {frozenset(re.sub(r"[][:/]", "_", end) for end in net) for net in nets}

    assert len(plain(joined)) == len(joined)
    assert plain(joined | supplies) == plain(lvs)


def test_every_pad_meets_its_partner_when_the_top_dies_gds_is_turned_over(done):
    x0, _, x1, _ = done.dies["top"].floorplan.outline
    figures, turn = done.metrics["finish"]["3d"], demo_gds.kdb.Trans(demo_gds.kdb.Trans.M90, x0 + x1, 0)

    def drawn(side, layer):
        region = demo_gds.shapes(done.folder / f"{side}.gds", layer)
        return region.transformed(turn) if side == "top" else region

    top, bottom = (drawn(side, (demo_gds.NUMBERS["M8"], 0)) for side in ("top", "bottom"))
    assert top.merged().count() == figures["hbts"] + figures["supply_hbts"]
    assert (top ^ bottom).is_empty()
    assert not (top.transformed(turn) ^ bottom).is_empty()
    for side, die in done.dies.items():
        cuts, landings = (drawn(side, (demo_gds.NUMBERS[layer], 0)) for layer in ("V7", "M7"))
        assert top.not_interacting(cuts).is_empty()
        assert (cuts - landings).is_empty()
        cells = die.with_instances(~die.is_bump())
        boxes = [(box.left, box.bottom, box.right, box.top) for box in demo_gds.boxes(drawn(side, demo_gds.OUTLINE))]
        assert sorted(boxes) == sorted(map(tuple, cells.boxes().tolist()))
        corners = np.where(cells.instances.orient[:, None] & [1, 2], cells.boxes()[:, 2:] - 10, cells.instances.xy)
        marks = [(box.left, box.bottom) for box in demo_gds.boxes(drawn(side, demo_gds.MARK))]
        assert sorted(marks) == sorted(map(tuple, corners.tolist()))
        wires = re.findall(r"M3 \( (\d+) (\d+) \) \( \* \d+ \)", (done.folder / f"{side}.def").read_text())
        starts = demo_gds.kdb.Region([demo_gds.kdb.Box(2).moved(int(x), int(y)) for x, y in wires])
        assert wires
        assert (starts - drawn(side, (demo_gds.NUMBERS["M3"], 0))).is_empty()


def test_metal_fill_keeps_clear_of_the_wires_and_off_the_pads_layer(done):
    for side in ("top", "bottom"):
        wires, fill, on_pads, over_pads = (
            demo_gds.shapes(done.folder / f"{side}.gds", (demo_gds.NUMBERS[layer], datatype))
            for layer, datatype in (("M5", 0), ("M5", demo_gds.FILL), ("M8", demo_gds.FILL), ("M9", demo_gds.FILL))
        )
        assert fill.area() > wires.area() > 0
        assert (fill & wires.sized(99)).is_empty()
        assert on_pads.is_empty()
        assert over_pads.is_empty()


def test_what_has_no_gds_is_refused_before_any_work_unless_it_is_allowed(done, demo, tmp_path):
    def begun(without, folder=tmp_path / "out", no_layers=(), allowed=()):
        """The first stage after reading."""

        def listen(event):
            if event.kind == "start" and event.stage != "read":
                raise KeyboardInterrupt(event.stage)

        cells, layers = tmp_path / "cells.gds", demo_gds.write_map(tmp_path / "demo.map", no_layers)
        gds = GdsRequest([demo_gds.write_cells(demo.lef, cells, without)], layers, allowed)
        with pytest.raises(KeyboardInterrupt) as stop:
            finishing.finish(
                done.placed, folder, {}, finishing.Request(demo.folder / "demo.rules", gds=gds), Journal(listen)
            )
        return stop.value.args[0]

    with pytest.raises(or3d.InputError, match="no GDS file has DEMO_DIODE, DEMO_FILL, DEMO_TIEHI, DEMO_XOR2:"):
        begun(["DEMO_XOR2", "DEMO_FILL", "DEMO_DIODE", "DEMO_TIEHI", "DEMO_INV_X8"])
    with pytest.raises(or3d.InputError, match="no GDS layer for V7"):
        begun([], no_layers=["V7"])
    assert not (tmp_path / "out").exists()
    resumed = shutil.copytree(done.unsigned, tmp_path / "resumed")
    assert (
        begun(["DEMO_BUF", "DEMO_XOR2", "DEMO_INV_X8"], resumed, allowed=["*_BU?", "^DEMO_(XOR|OTHER)"]) == "sign-off"
    )
