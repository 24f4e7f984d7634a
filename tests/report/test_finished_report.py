"""The report of a finished stack: its verdict, the comparison, the paths, the maps and the drawn dies."""

import base64
import copy
import json
import re
import shutil
import tarfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from report_pages import Page, plain, rows

from or3d.formats.results.maps import DieMap
from or3d.report import drawing, zoom
from or3d.report.finished import write_report

FINE = {"worst_slack_ps": 2.0, "ir_drop_mv": 20.0, "ir_budget_mv": 35.0, "slew_violations": 0, "bond_limit_ma": 5.0}


@pytest.fixture
def page_with(done, tmp_path):
    """page_with(the stack's figures, other findings) -> the page of a stack that is `FINE` but for those."""
    for path in [*done.folder.glob("*.def"), *done.folder.glob("*.lef")]:
        shutil.copy(path, tmp_path)
    shutil.copy(done.folder / "2d.def", tmp_path / "one_die.def")

    def page(figures, untimed=None, **others):
        metrics = copy.deepcopy(done.metrics)
        metrics["finish"]["3d"] |= FINE | figures
        metrics["finish"] |= others
        write_report(tmp_path, metrics | {"legal": not metrics["finish"]["faults"], "untimed": untimed or {}})
        return Page(tmp_path)

    return page


VERDICTS = [
    ({}, "Clock met by 2 ps", "good", "clean, clock met"),
    ({"worst_slack_ps": -0.02}, "Clock missed by 0.02 ps", "bad", "clean, but clock missed"),
    ({"worst_slack_ps": None}, "Not timed", "plain", "clean, but not timed"),
    ({"ir_drop_mv": 35.1}, "IR drop over budget", "bad", "clean, but IR drop over budget"),
    ({"ir_drop_mv": None}, "IR drop not known", "doubtful", "clean, but IR drop not known"),
    ({"slew_violations": 3}, "Pins over their limits", "doubtful", "clean, but pins over their limits"),
    ({"bond_current_ma": 5.1}, "Bond current over its limit", "bad", "clean, but a bond overloaded"),
]


@pytest.mark.parametrize(("figures", "heading", "level", "badge"), VERDICTS, ids=[each[1] for each in VERDICTS])
def test_the_badge_is_green_only_if_nothing_is_missed(page_with, figures, heading, level, badge):
    page = page_with(figures)
    assert (page.cards["Clean"], page.cards[heading]) == ("good", level)
    assert page.badge == (badge, "doubtful" if figures else "good")


def test_faults_and_unclocked_registers_are_in_the_verdict(page_with):
    page = page_with({}, faults=["hold is missed by 1 ps"])
    assert (page.badge, page.cards["Not clean"]) == (("faults left", "bad"), "bad")
    page = page_with({}, {"unclocked_registers": {"count": 1, "names": ["lost/CLK"]}})
    assert page.badge == ("clean, but partly untimed", "doubtful")


def test_stacking_is_credited_only_with_its_gain_over_one_die(page_with, done):
    def design(period, power, length, rise, **more):
        figures = {"period_ps": period, "power_mw": power, "routed_length_um": length, "ir_drop_mv": 20.0}
        return figures | {"temperature_c": done.metrics["finish"]["heat"]["ambient"] + rise, **more}

    stack, flat = design(914.0, 9.7, 75, 5.0), design(1000.0, 9.0, 100, 2.0)
    section = page_with(stack, one_die=design(916.0, 10.0, 93, 2.0), **{"2d": flat}).section("Does stacking pay?")
    header, period, *_ = rows(section)
    assert header[1:] == ["2D flow", "or3d on one die", "stack", "against one die", "against 2D"]
    assert period[1:] == ["1,000", "916", "914", "−0.2%", "−8.6%"]
    gains, costs, same, worse = (plain(each) for each in re.findall("<p><b>.*?</p>", section))
    assert "power −3.0%, wire length −19.4%" in gains
    assert "temperature rise ×2.5" in costs
    assert "period" in same and "period" not in gains
    assert "power +7.8%" in worse
    assert "not clean" not in section
    assert (
        "“or3d on one die” is of a design that is not clean" in page_with(stack, one_die=flat | {"open_nets": 1}).source
    )


def test_without_the_control_nothing_is_credited_and_the_page_says_how_to_get_it(done):
    section = Page(done.folder).section("Does stacking pay?")
    assert rows(section)[1][2] == "not run"
    assert "Not known. " in plain(section) and "or3d finish again with --compare-one-die." in plain(section)
    assert "stacking gains" not in section


def test_a_result_on_one_die_is_not_called_a_stack(page_with):
    page = page_with({}, dies=1)
    header, *lines = rows(page.section("Does stacking pay?"))
    figures = {name: own for name, _, own, _ in lines}
    assert header[1:] == ["2D flow", "or3d on one die", "against 2D"]
    assert figures["silicon, µm²"] == figures["footprint, µm²"]
    assert not {"Wires, top die", "3D"} & set(page.texts)


def test_on_one_die_too_a_faulty_control_is_pointed_out(page_with, done):
    faulty = {"2d": done.metrics["finish"]["2d"] | {"violations": 500}}
    assert "“2D flow” is of a design that is not clean" in page_with({}, dies=1, **faulty).source


def test_taps_are_not_drawn(done, tmp_path):
    text = (done.folder / "top.def").read_text()
    (path := tmp_path / "top.def").write_text(text.replace(" DEMO_DFF ", " DEMO_TAP "))
    library = drawing.read_library(done.folder)
    before, after = (set(drawing.read_drawing(each, library).masters) for each in (done.folder / "top.def", path))
    assert "DEMO_TAP" in library.sizes and after == before - {"DEMO_DFF"} != before


@pytest.mark.parametrize(("check", "key", "sign"), [("setup", "worst_slack_ps", 1), ("hold", "hold_slack_ps", -1)])
def test_the_worst_paths_add_up_pin_by_pin(done, check, key, sign):
    _, *pins, required, slack = rows(Page(done.folder).section(f"Worst {check} paths"))
    first, last = float(pins[0][-1]), float(pins[-1][-1])
    assert float(slack[-1]) == done.metrics["finish"]["3d"][key]
    assert sign * (float(required[-1]) - last) == pytest.approx(float(slack[-1]), abs=0.011)
    assert first + sum(float(pin[3]) for pin in pins[1:]) == pytest.approx(last)
    texts = {side: (done.folder / f"{side}.def").read_text() for side in done.dies}
    on_cells = [(pin.rpartition("/")[0], cell, die.split()[-1]) for pin, cell, die, *_ in pins if cell]
    assert on_cells
    assert all(f"- {instance} {cell} " in texts[die] for instance, cell, die in on_cells)


@pytest.mark.parametrize(
    ("title", "key", "unit"), [("Temperature", "temperature_c", "°C"), ("IR drop", "ir_drop_mv", "mV")]
)
def test_both_dies_maps_share_their_colours_and_say_what_was_assumed(page_with, title, key, unit):
    top, bottom = np.full((2, 2, 2), 25.0)
    top[0, 1], bottom[1, 0] = 25.04, 25.02
    stored = {die: {key: DieMap((0, 0, 4, 4), own).stored()} for die, own in (("top", top), ("bottom", bottom))}
    record = {"ambient": 25.0, "assumed": "A <sink>."}
    page = page_with({}, maps={"3d": stored}, heat=record, supply=record)
    high, low = (page.picture(f"{title}, {die} die").sum(axis=2) for die in ("top", "bottom"))
    assert high[1, 1] < low[0, 0] < high[0, 0] == low[1, 1]  # the darkest is the top die's lower right
    assert {"25.000", f"25.040 {unit}", f"Peak 25.020 {unit}", "A <sink>."} <= set(page.texts)


@pytest.mark.parametrize("side", ["top", "bottom"])
def test_the_packed_shapes_are_the_dies_own(done, side):
    read = drawing.read_drawing(done.folder / f"{side}.def", drawing.read_library(done.folder))
    packed, die = json.loads(zlib.decompress(base64.b64decode(zoom.packed(read)))), done.dies[side]

    def boxes(columns):
        corners = np.cumsum(columns[:2], axis=1).T
        return np.hstack([corners, corners + np.transpose(columns[2:])])

    cells = dict(zip(packed["names"], boxes(packed["cells"]).tolist(), strict=True))
    everything = dict(zip(die.instances.names, die.boxes().tolist(), strict=True))
    assert cells.items() <= everything.items()
    assert {name for name, wired in zip(everything, die.wired() & ~die.is_bump(), strict=True) if wired} <= set(cells)
    assert not any(name.startswith("FILLER") for name in cells)
    assert sorted(boxes(packed["hbts"]).tolist()) == sorted(die.boxes()[die.is_bump()].tolist())
    wires = np.hstack([each["boxes"] for each in packed["wires"] if each["kind"] != "supply"])
    length = np.abs(wires[2] - wires[3]).sum() / 1000
    assert length == pytest.approx(done.metrics["finish"]["3d"][side]["routed_length_um"], abs=1)


def test_a_die_with_too_many_shapes_keeps_its_fixed_picture(page_with, monkeypatch):
    monkeypatch.setattr(zoom, "MOST_SHAPES", 10)
    page = page_with({})
    assert "data-drawing=" not in page.source and "open top.odb in OpenROAD" in page.source
    assert page.picture("Wires, top die").std() > 0


def test_a_folder_of_format_3_still_gets_a_report(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "data/result_v3.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    write_report(tmp_path, json.loads((tmp_path / "metrics.json").read_text()))
    page = Page(tmp_path)
    assert page.cards["Clean"] == "good"
    assert {"This result has no budget for it.", "Worst setup paths", "Wires, top die"} <= set(page.texts)


def test_each_clock_stands_beside_itself_and_another_optimiser_is_named(done):
    section, periods = Page(done.folder).section("Does stacking pay?"), done.metrics["finish"]["periods"]
    shown = {name: own for name, _, _, own, _ in rows(section)[1:]}
    for clock in ("slow", "fast"):
        assert float(shown[f"period of {clock}, ps"].replace(",", "")) == pytest.approx(periods["3d"][clock], rel=0.01)
    assert "“2D flow” had OpenROAD's optimiser, and this result had or3d's physical synthesis" in plain(section)
