"""The legality check passes random legal placements, and catches every kind of violation seeded into them."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from or3d.model.bond import Bond
from or3d.model.check import SHOWN, overlapping, violations
from or3d.model.netlist import FREE, MACRO, PORT, STANDARD, Netlist
from or3d.model.orientation import MIRROR_X, MIRROR_Y, TRANSPOSE, mask_of
from or3d.model.placement import Placement
from or3d.model.problem import Die, Problem
from or3d.model.room import free_segments
from or3d.model.sample import sample_problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.settings import Settings

ROW_HEIGHTS, SITE, HALO = (6, 10), 4, 3
CELLS = 12  # standard cells, on alternate dies. The cells below follow them, on the top die.
TALL, MACRO_A, MACRO_B, FIXED_A, FIXED_B, PIN = range(CELLS, CELLS + 6)
seeded = settings(max_examples=12, derandomize=True, deadline=None, database=None)


def legal(seed):
    """Standard cells take one column each on the left; macros, fixed cells and a blockage lie on the right."""
    random = np.random.default_rng(seed)
    x0, y0 = origin = random.integers(-50, 50, 2) * 2
    cells = PIN + 1
    tier = np.array([cell % 2 for cell in range(CELLS)] + [0] * 5 + [1], np.int8)
    size = np.stack([np.c_[random.integers(1, 4, cells) * SITE, np.full(cells, height)] for height in ROW_HEIGHTS])
    size[:, TALL, 1] *= 2
    size[:, MACRO_A:PIN], size[:, PIN] = (14, 9), 0
    row = random.integers(0, 5, CELLS)
    xy = np.c_[np.arange(CELLS) // 2 * 3 * SITE, row * np.array(ROW_HEIGHTS)[tier[:CELLS]]]
    xy = np.vstack([xy, [(72, 6), (120, 0), (138, 2), (120, 40), (125, 43), (-7.5, 3)]]) + origin
    orient = np.zeros(cells, np.int8)
    orient[:CELLS] = row % 2 * MIRROR_Y + random.integers(0, 2, CELLS) * MIRROR_X
    fixed = np.arange(cells) >= FIXED_A
    netlist = Netlist(
        cell_names=[f"c{cell}" for cell in range(cells)],
        kind=np.array([STANDARD] * (CELLS + 1) + [MACRO] * 4 + [PORT], np.int8),
        size=size,
        orientations=np.full(cells, mask_of("R0", "MY"), np.uint8),
        pinned_tier=np.where(fixed, tier, FREE).astype(np.int8),
        fixed=fixed,
        fixed_xy=xy * fixed[:, None],
        fixed_orient=np.zeros(cells, np.int8),
        net_names=[f"n{net}" for net in range(CELLS // 2)],
        net_weight=np.ones(CELLS // 2),
        net_start=np.arange(0, CELLS + 1, 2, dtype=np.int32),
        pin_cell=np.arange(CELLS, dtype=np.int32),
        pin_offset=np.ones((2, CELLS, 2)),
    )
    dies = []
    for side, height in enumerate(ROW_HEIGHTS):
        rows = [(x0 + a, x0 + b, y0 + k * height, k % 2) for k in range(60 // height) for a, b in ((0, 96), (104, 200))]
        used, blockage = int(netlist.area[side, tier == side].sum()), [x0 + 180, y0, x0 + 190, y0 + 60]
        dies.append(Die(random.permutation(rows), height, SITE, used, np.array([blockage]), (2, 2)))
    core, outline = (x0, y0, x0 + 200, y0 + 60), (x0 - 10, y0 - 10, x0 + 210, y0 + 70)
    problem = Problem("random", netlist, tuple(dies), outline, core, Bond((4, 4), 2, step=(2, 2)), halo=HALO)
    hbt_xy = np.c_[np.arange(CELLS // 2) * 6 - 6, random.integers(-3, 34, CELLS // 2) * 2] + origin
    return problem, Placement(tier, xy, orient, hbt_xy.astype(float))


def add(array, index, amount):
    array[index] += amount


def flip(array, index, bit):
    array[index] ^= bit


def put(array, index, value):
    array[index] = value


def at(problem, x, y):
    return problem.core[0] + x, problem.core[1] + y


#: Each changes a problem or its placement in place, given a standard cell c and a net n, and names what must be found.
SEEDS = {
    "no die": (lambda q, p, c, n: put(p.tier, c, 2), "c{c} is on neither die"),
    "no orientation": (lambda q, p, c, n: put(p.orient, c, 8), "c{c} has no orientation"),
    "nan": (lambda q, p, c, n: put(p.xy, (c, 0), np.nan), "c{c} is not at whole"),
    "infinite": (lambda q, p, c, n: put(p.xy, (c, 1), np.inf), "c{c} is not at whole"),
    "fraction": (lambda q, p, c, n: add(p.xy, (c, 0), 0.5), "c{c} is not at whole"),
    "off site": (lambda q, p, c, n: add(p.xy, (c, 0), 1 + n % 3), "c{c} is not on the sites"),
    "off row": (lambda q, p, c, n: add(p.xy, (c, 1), 1 + n % 5), "c{c} is not on the sites"),
    "in a row's gap": (lambda q, p, c, n: put(p.xy, c, at(q, 96 + n % 2 * 4, 0)), "c{c} is not on the sites"),
    "outside": (lambda q, p, c, n: add(p.xy, (c, n % 2), 240 if n < 3 else -240), "c{c} is outside the core"),
    "upside down": (lambda q, p, c, n: flip(p.orient, c, MIRROR_Y), "c{c} is upside down"),
    "turned": (lambda q, p, c, n: flip(p.orient, c, TRANSPOSE), "c{c} has an orientation"),
    "mirrored": (
        lambda q, p, c, n: (put(p.orient, c, p.orient[c] | MIRROR_X), put(q.netlist.orientations, c, mask_of("R0"))),
        "c{c} has an orientation",
    ),
    "on a cell": (lambda q, p, c, n: put(p.xy, c, p.xy[(c + 2) % CELLS]), "overlaps"),
    "on an upper row": (lambda q, p, c, n: put(p.xy, 2 * n, at(q, 72, 12)), f"overlaps c{TALL}"),
    "on a fixed cell": (lambda q, p, c, n: put(p.xy, 2 * n, at(q, 120, 36)), f"overlaps c{FIXED_A}"),
    "on a blockage": (lambda q, p, c, n: put(p.xy, c, at(q, 188, 30)), "c{c} overlaps a blockage"),
    "tall cell lacks a row": (
        lambda q, p, c, n: put(q.dies[0].rows, (q.dies[0].rows[:, 2] == q.core[1] + 12, 1), q.core[0] + 72),
        f"c{TALL} is not on the sites",
    ),
    "cell in a halo": (lambda q, p, c, n: put(p.xy, 2 * n, at(q, 152, 12)), f"is within the halo of c{MACRO_B}"),
    "macro in a halo": (lambda q, p, c, n: add(p.xy, (MACRO_B, 0), -2), f"c{MACRO_A} is within the halo"),
    "macro on a macro": (lambda q, p, c, n: add(p.xy, (MACRO_B, 0), -6), f"c{MACRO_A} overlaps c{MACRO_B}"),
    "macro off grid": (lambda q, p, c, n: add(p.xy, (MACRO_B, n % 2), 1), "is off the macro grid"),
    "macro turned": (lambda q, p, c, n: put(p.orient, MACRO_B, 2 + n), f"c{MACRO_B} has an orientation"),
    "macro outside": (lambda q, p, c, n: add(p.xy, (MACRO_A, 1), -2), f"c{MACRO_A} is outside"),
    "fixed moved": (lambda q, p, c, n: add(p.xy, (FIXED_A + n % 3, c % 2), 1), "is fixed, but"),
    "unpinned": (lambda q, p, c, n: put(q.netlist.pinned_tier, c, 1 - c % 2), "c{c} is not on the die that"),
    "too full": (lambda q, p, c, n: flip(p.tier, c, 1), "over its utilisation limit"),
    "HBT nan": (lambda q, p, c, n: put(p.hbt_xy, n, np.nan), "the HBT of n{n} is not at whole"),
    "HBT off grid": (lambda q, p, c, n: add(p.hbt_xy, (n, c % 2), 1), "the HBT of n{n} is off the grid"),
    "HBT at the edge": (lambda q, p, c, n: put(p.hbt_xy, n, at(q, 100, 68 if c % 2 else -8)), "n{n} is too near"),
    "HBTs close": (lambda q, p, c, n: put(p.hbt_xy, n, p.hbt_xy[n - 1] + (4, c % 5 * 2 - 4)), "are too close"),
}


@seeded
@given(st.integers(0, 10**6))
def test_a_legal_placement_passes(seed):
    """It has fixed cells that overlap, halos over the core's edge and over each other, and every limit just met."""
    problem, placement = legal(seed)
    assert violations(replace(problem, bond=replace(problem.bond, max_hbts=CELLS // 2)), placement) == []


@pytest.mark.parametrize("kind", SEEDS)
@seeded
@given(st.integers(0, 10**6), st.integers(0, CELLS - 1), st.integers(0, CELLS // 2 - 1))
def test_every_seeded_violation_is_caught(kind, seed, cell, net):
    problem, placement = legal(seed)
    spoil, expected = SEEDS[kind]
    spoil(problem, placement, cell, net)
    assert any(expected.format(c=cell, n=net) in found for found in violations(problem, placement))


def test_the_hbt_limit_and_the_placement_s_shape_are_checked():
    problem, placement = legal(0)
    limited = replace(problem, bond=replace(problem.bond, max_hbts=5))
    assert violations(limited, placement) == ["there are 6 HBTs, and at most 5 are allowed"]
    assert "not one of 18 cells" in violations(problem, replace(placement, xy=placement.xy[1:]))[0]


@settings(seeded, max_examples=200)
@given(st.lists(st.tuples(*[st.integers(-9, 9)] * 2, *[st.integers(0, 12)] * 2), max_size=5), st.integers(1, 9))
def test_overlaps_match_brute_force(corners_and_sizes, band):
    boxes = np.array([(x, y, x + w, y + h) for x, y, w, h in corners_and_sizes], np.int64).reshape(-1, 4)
    expected = [
        (a, b)
        for a, b in itertools.combinations(range(len(boxes)), 2)
        if (np.minimum(boxes[a, 2:], boxes[b, 2:]) > np.maximum(boxes[a, :2], boxes[b, :2])).all()
    ]
    assert overlapping(boxes, band) == expected


def test_a_heap_of_cells_gives_a_short_list():
    assert len(overlapping(np.tile([0, 0, 5, 5], (100_000, 1)), 5)) == SHOWN


def test_a_tap_near_a_macro_closes_no_gap():
    problem = sample_problem(3, 60, macros=1, fill=0.2)
    problem = replace(problem, channel=problem.dies[0].row_height * 3)
    placement = flow.place(problem, Settings(effort="fast", threads=1), Journal())
    dies, (x0, y0, x1, y1) = [], problem.core
    for tier, die in enumerate(problem.dies):
        free = free_segments(problem, placement, tier, np.ones(problem.netlist.cells, bool))
        dies.append(replace(die, taps=np.column_stack([free.x0, free.y, free.x1, free.y + free.row_height])))
    assert violations(replace(problem, dies=tuple(dies)), placement) == []
    covering = replace(problem.dies[0], taps=np.array([[x0, y0, x1, y1]]))
    assert "overlaps a blockage or a tap" in violations(replace(problem, dies=(covering, dies[1])), placement)[0]
