"""Macros that leave their pins room, face their logic and keep out of its way."""

from dataclasses import replace

import numpy as np
import pytest

from or3d.model.check import violations
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.orientation import MIRROR_X, mask_of
from or3d.model.sample import sample_problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.macros import search
from or3d.placer.macros.aprons import Aprons
from or3d.placer.macros.tolls import tolled_area
from or3d.settings import Settings
from or3d.timing.assemble import timed_sample

FAST = Settings(effort="fast", threads=1)
CELLS, PINS, SIZE, HALO, TRACKS = 600, 24, (60, 50), 2, 2.0
APRON = PINS / TRACKS


def with_srams(seed, count):
    """Each has all its pins on its left side, wired to cells from all over the circuit."""
    problem, random = sample_problem(seed, CELLS, macros=count, fill=0.35), np.random.default_rng(seed)
    netlist, macros = problem.netlist, CELLS + np.arange(count)
    cells = np.stack([np.repeat(macros, PINS), random.integers(CELLS, size=count * PINS)], axis=1).ravel()
    offset = np.zeros((2, len(cells), 2))
    offset[:, ::2, 1] = np.tile(np.linspace(10, 40, PINS), count)
    netlist.size[:, macros], netlist.orientations[macros] = SIZE, mask_of("R0", "MX", "MY", "R180")
    nets = netlist.nets + count * PINS
    netlist = replace(
        netlist,
        net_names=[f"n{net}" for net in range(nets)],
        net_weight=np.ones(nets),
        net_start=np.append(netlist.net_start, netlist.net_start[-1] + 2 * np.arange(1, count * PINS + 1)).astype("i4"),
        pin_cell=np.append(np.where(np.isin(netlist.pin_cell, macros), 0, netlist.pin_cell), cells).astype("i4"),
        pin_offset=np.concatenate([netlist.pin_offset, offset], axis=1),
    )
    dies = tuple(replace(die, tracks=(TRACKS, TRACKS)) for die in problem.dies)
    return replace(problem, netlist=netlist, dies=dies, halo=HALO, channel=10, units_per_micron=1), macros


@pytest.mark.parametrize("orient", range(8))
def test_an_apron_turns_with_its_macro(orient):
    problem, (macro,) = with_srams(0, 1)
    aprons, placement = Aprons(problem), flow.start(problem)
    placement.orient[macro] = orient
    grown, pins = aprons.added(placement), problem.netlist.pin_cell == macro
    inner, outer = placement.pin_xy(problem.netlist)[pins], grown.pin_xy(aprons.problem.netlist)[pins]
    centre = placement.centre(problem.netlist)[macro]
    assert np.abs(outer - centre).sum(axis=1) == pytest.approx(np.abs(inner - centre).sum(axis=1) + APRON - HALO)
    assert (aprons.removed(grown).xy == placement.xy).all()


@pytest.mark.parametrize("seed", range(3))
def test_pins_have_room_and_face_inwards_and_the_middle_is_free(seed):
    problem, macros = with_srams(seed, 6)
    placement, (x0, y0, x1, y1) = flow.place(problem, FAST, Journal()), problem.core
    assert violations(problem, placement) == []
    for macro in macros:
        (x, y), to_right = placement.xy[macro], placement.orient[macro] & MIRROR_X
        others = placement.xy[[each for each in macros if placement.tier[each] == placement.tier[macro]]]
        ahead = (others[np.abs(others[:, 1] - y) < SIZE[1], 0] - x) * (1 if to_right else -1)
        assert (ahead[ahead > 0] - SIZE[0] >= APRON).all()
        assert (x1 - x - SIZE[0] if to_right else x - x0) > SIZE[0]
        assert min(x - x0, y - y0, x1 - x - SIZE[0], y1 - y - SIZE[1]) <= SIZE[1] + 2 * HALO  # at most second in line


def test_macros_pay_in_the_middle_and_more_over_each_other():
    problem, macros = with_srams(0, 2)
    middle = np.reshape(problem.core, (2, 2)).mean(axis=0) - np.divide(SIZE, 2)

    def toll(corners, tiers):
        placement = flow.start(problem)
        placement.xy[macros], placement.tier[macros] = corners, tiers
        return tolled_area(problem, placement, 32)

    aside = np.array([SIZE[0] / 2 + 10, 0])
    assert toll([middle + aside] * 2, (TOP, BOTTOM)) > 1.05 * toll([middle + aside, middle - aside], (TOP, BOTTOM))
    assert toll([middle] * 2, (TOP, BOTTOM)) > 5 * toll([problem.core[:2]] * 2, (TOP, BOTTOM))


def test_macros_are_first_arranged_under_the_timings_weights(monkeypatch):
    problem, timing = timed_sample(sample_problem(0, 200, macros=2, fill=0.4))
    weights, arrange = [], search.arrange_macros

    def watched(problem, *more):
        weights.append(problem.netlist.net_weight)
        return arrange(problem, *more)

    monkeypatch.setattr(search, "arrange_macros", watched)
    flow.place_flat(problem, flow.start(problem), FAST, Journal(), timing)
    assert weights[0].max() > 2
