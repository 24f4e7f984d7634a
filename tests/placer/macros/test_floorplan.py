"""A floorplan as a floorplanner wants it: macros in line, and no cell in a sliver."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from or3d.model.channels import closed_gaps
from or3d.model.check import violations
from or3d.model.netlist import BOTTOM, MACRO
from or3d.model.sample import sample_problem
from or3d.model.stage.effort import EFFORTS
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.macros import search
from or3d.placer.macros.align import line_up
from or3d.settings import Settings

FAST = Settings(effort="fast", threads=1)
CHANNEL, HALO = 24, 2


def with_macros(seed, count, size=None):
    problem = sample_problem(seed, 400, macros=count, fill=0.35)
    sizes = problem.netlist.size.copy()
    if size:
        sizes[:, problem.netlist.kind == MACRO] = size
    return replace(problem, netlist=replace(problem.netlist, size=sizes), halo=HALO, channel=CHANNEL)


def at(problem, *corners):
    placement = flow.start(problem)
    placement.xy[problem.netlist.kind == MACRO] = np.add(corners, problem.core[:2])
    return placement


@pytest.mark.parametrize(("gap", "closed"), [(CHANNEL - 1, True), (CHANNEL, False)])
def test_a_gap_narrower_than_a_channel_is_closed(gap, closed):
    problem = with_macros(0, 2, (30, 30))
    found = closed_gaps(problem, at(problem, (40, 40), (70 + 2 * HALO + gap, 50)), BOTTOM) - problem.core[:2] * 2
    assert found.tolist() == [[72, 48, 72 + gap, 72]] * closed


def test_the_check_finds_a_cell_in_a_sliver_and_pins_off_the_tracks():
    problem = with_macros(1, 4)
    open_everywhere = replace(problem, channel=0)
    placement = flow.place(open_everywhere, FAST, Journal())
    assert violations(open_everywhere, placement) == []
    assert "too narrow for a power stripe" in violations(replace(problem, channel=80), placement)[0]
    off = {400: np.tile([placement.xy[400].astype(int) + 1, (4, 4)], (8, 1, 1))}
    dies = tuple(replace(die, macro_tracks=off) for die in problem.dies)
    assert violations(replace(open_everywhere, dies=dies), placement) == ["c400 has its pins off the routing tracks"]


def test_neighbours_are_brought_level_and_side_by_side():
    problem = with_macros(2, 2, (30, 40))
    first, second = line_up(problem, at(problem, (60, 60), (101, 73)), np.array([400, 401])).xy[400:402]
    assert (second - first).tolist() == [30 + HALO, 0]


@pytest.mark.parametrize("seed", range(3))
def test_many_macros_of_one_size_form_an_array(seed):
    problem = with_macros(seed, 12, (20, 30))
    problem = replace(problem, netlist=replace(problem.netlist, orientations=problem.netlist.orientations & 0b1111))
    placement = flow.place(problem, FAST, Journal())
    assert violations(problem, placement) == []
    for a, b in combinations(range(400, 412), 2):
        apart = np.abs(placement.xy[a] - placement.xy[b])
        assert placement.tier[a] != placement.tier[b] or ((apart == 0) | (apart >= (20, 30))).all()


@pytest.mark.parametrize("is_better", [False, True])
def test_the_last_arrangement_under_timing_is_taken_only_if_it_is_better(is_better, monkeypatch):
    problem = with_macros(0, 4, (20, 20))
    macros, (x0, y0, x1, y1) = problem.netlist.kind == MACRO, problem.core
    good = flow.place_flat(problem, flow.start(problem), FAST, Journal())
    apart = replace(good, xy=good.xy.copy())
    apart.xy[macros] = [(x, y) for x in (x0, x1 - 20) for y in (y0, y1 - 20)]
    first, offered = (apart, good) if is_better else (good, apart)
    monkeypatch.setattr(search, "_arranged", lambda *_: offered)
    found = search.steer(problem, first, EFFORTS["fast"], bool, np.random.default_rng(0), Journal(), lambda _: problem)
    assert (found.xy[macros] == good.xy[macros]).all()
