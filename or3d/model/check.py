"""The legality check. It shares no code with the legalisers, so that it can catch their faults."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Bools, Box, Floats, Ints, repeated
from or3d.model.channels import closed_gaps
from or3d.model.netlist import BOTTOM, FREE, MACRO, PORT, STANDARD, TIER_NAMES, TOP
from or3d.model.orientation import MIRROR_X, MIRROR_Y, NAMES, TRANSPOSE
from or3d.model.placement import Placement, with_macro_keep_outs
from or3d.model.problem import Die, Problem

#: Of each kind of violation, this many are spelt out: a broken placement can have one for every pair of cells.
SHOWN = 10
#: Coordinates past this are not safe to turn into integers and add.
FAR = 2.0**52


class Verdict(NamedTuple):
    """What checking a result found. The lengths are None where the result is too broken to measure."""

    violations: list[str]
    hpwl: float | None = None  # µm, or contest units
    hbts: int | None = None
    score: float | None = None


def violations(problem: Problem, placement: Placement, has_hbt: Bools | None = None) -> list[str]:
    """What is wrong with a placement; nothing if it is legal.

    `has_hbt` (nets,) marks the nets that have an HBT, where those may differ from the cut nets.
    """
    if found := list(_malformed(problem, placement)):
        return found
    found += _constraints(problem, placement)
    for tier in (TOP, BOTTOM):
        found += _die(problem, placement, tier)
    cut = placement.cut(problem.netlist)
    if has_hbt is not None:
        found += _each(np.flatnonzero(cut & ~has_hbt), problem.netlist.net_names.__getitem__, "is cut but has no HBT")
    return found + list(
        _hbts(with_macro_keep_outs(problem, placement), placement.hbt_xy, cut if has_hbt is None else has_hbt)
    )


def overlapping(boxes: Ints, band: int, matters: Callable[[Ints, Ints], Bools] | None = None) -> list[tuple[int, int]]:
    """Up to SHOWN pairs of (n, 4) boxes that share area, of those for which `matters` holds; none only if none do.

    Boxes are filed in horizontal bands of height `band` and sorted by x. Round k compares each with its k-th
    neighbour to the right, as long as that starts before it ends, so a legal placement needs next to no rounds.
    """
    solid = np.flatnonzero((boxes[:, 2:] > boxes[:, :2]).all(axis=1))
    # Only bands in which some box starts can hold the lower edge of an overlap.
    bands, first = np.unique(boxes[solid, 1] // band, return_inverse=True)
    owner, step = repeated(np.searchsorted(bands, (boxes[solid, 3] - 1) // band, side="right") - first)
    box, level = solid[owner], first[owner] + step
    order = np.lexsort((boxes[box, 0], level))
    box, level = box[order], level[order]
    pairs: set[tuple[int, int]] = set()
    left, distance = np.arange(len(box)), 0
    while len(left) and len(pairs) < SHOWN:
        distance += 1
        left = left[left + distance < len(box)]
        right = left + distance
        left = left[(level[left] == level[right]) & (boxes[box[right], 0] < boxes[box[left], 2])]
        a, b = box[left], box[left + distance]
        hit = (boxes[a, 1] < boxes[b, 3]) & (boxes[b, 1] < boxes[a, 3])
        if matters is not None:
            hit &= matters(a, b)
        pairs.update(zip(np.minimum(a, b)[hit][:SHOWN].tolist(), np.maximum(a, b)[hit][:SHOWN].tolist(), strict=True))
    return sorted(pairs)[:SHOWN]


def _each(culprits: Ints, name: Callable[[int], str], fault: str) -> Iterator[str]:
    for culprit in culprits[:SHOWN].tolist():
        yield f"{name(culprit)} {fault}"
    if len(culprits) > SHOWN:
        yield f"... and each of {len(culprits) - SHOWN} more {fault}"


def _whole(xy: Floats) -> Bools:
    return np.asarray(((np.abs(xy) < FAR) & (xy == np.rint(xy))).all(axis=1))


def _inside(boxes: Ints, frame: Box) -> Bools:
    return np.asarray(((boxes[:, :2] >= frame[:2]) & (boxes[:, 2:] <= frame[2:])).all(axis=1))


def _malformed(problem: Problem, placement: Placement) -> Iterator[str]:
    """Faults that leave nothing else to be checked."""
    netlist, name = problem.netlist, problem.netlist.cell_names.__getitem__
    shapes = placement.tier.shape, placement.orient.shape, placement.xy.shape, placement.hbt_xy.shape
    if shapes != ((netlist.cells,), (netlist.cells,), (netlist.cells, 2), (netlist.nets, 2)):
        yield f"the placement is not one of {netlist.cells} cells and {netlist.nets} nets"
        return
    yield from _each(np.flatnonzero(~np.isin(placement.tier, (TOP, BOTTOM))), name, "is on neither die")
    yield from _each(np.flatnonzero(~np.isin(placement.orient, range(len(NAMES)))), name, "has no orientation")
    sound = np.where(netlist.fixed, np.isfinite(placement.xy).all(axis=1), _whole(placement.xy))
    yield from _each(np.flatnonzero(~sound), name, "is not at whole coordinates")


def _constraints(problem: Problem, placement: Placement) -> Iterator[str]:
    netlist, orient, name = problem.netlist, placement.orient, problem.netlist.cell_names.__getitem__
    strayed = (netlist.pinned_tier != FREE) & (netlist.pinned_tier != placement.tier)
    yield from _each(np.flatnonzero(strayed), name, "is not on the die that it is pinned to")
    moved = (placement.xy != netlist.fixed_xy).any(axis=1) | (orient != netlist.fixed_orient)
    yield from _each(np.flatnonzero(netlist.fixed & moved), name, "is fixed, but was moved or turned")
    listed = netlist.orientations.astype(np.int64)
    may_mirror = listed >> MIRROR_X & 1 != 0
    upright = (orient & TRANSPOSE == 0) & (may_mirror | (orient & MIRROR_X == 0))
    allowed = np.where(netlist.kind == STANDARD, upright, listed >> orient & 1 != 0)
    yield from _each(np.flatnonzero(~netlist.fixed & ~allowed), name, "has an orientation that it may not take")


def _die(problem: Problem, placement: Placement, tier: int) -> Iterator[str]:
    netlist, die, side = problem.netlist, problem.dies[tier], TIER_NAMES[tier]
    cells = np.flatnonzero((placement.tier == tier) & (netlist.kind != PORT))
    corner = np.rint(placement.xy[cells]).astype(np.int64)
    boxes = np.hstack([corner, corner + placement.size(netlist)[cells]])
    movable = ~netlist.fixed[cells]

    def name(index: int) -> str:
        return netlist.cell_names[cells[index]] if index < len(cells) else "a blockage or a tap"

    if (used := int(netlist.area[tier, cells].sum())) > die.max_area:
        yield f"the {side} die is over its utilisation limit: its cells cover {used}, and {die.max_area} is allowed"
    inside = _inside(boxes, problem.core)
    yield from _each(np.flatnonzero(movable & ~inside), name, f"is outside the core of the {side} die")

    standard = np.flatnonzero(movable & inside & (netlist.kind[cells] == STANDARD))
    rail = np.zeros(len(standard), np.int8) if netlist.rail is None else netlist.rail[tier, cells[standard]]
    off_row, upside_down, shorted = _row_faults(die, boxes[standard], placement.orient[cells[standard]], rail)
    yield from _each(standard[shorted], name, "has its power rail on its row's ground rail")
    yield from _each(standard[off_row], name, f"is not on the sites of a row of the {side} die")
    yield from _each(standard[upside_down], name, "is upside down in its row")
    macros = np.flatnonzero(movable & (netlist.kind[cells] == MACRO))
    lattices = [problem.macro_lattice(tier, cell, placement.orient[cell]) for cell in cells[macros].tolist()]
    origin, step = np.reshape(lattices, (-1, 2, 2)).transpose(1, 0, 2)
    off_grid = ((corner[macros] - origin) % step).any(axis=1)
    on_tracks = np.isin(cells[macros], list(die.macro_tracks))
    yield from _each(macros[off_grid & ~on_tracks], name, "is off the macro grid")
    yield from _each(macros[off_grid & on_tracks], name, "has its pins off the routing tracks")
    if len(gaps := closed_gaps(problem, placement, tier)):
        boxes_and_gaps, count = np.vstack([boxes[standard], gaps]), len(standard)
        pairs = overlapping(boxes_and_gaps, die.row_height, lambda a, b: (a < count) != (b < count))
        in_slivers = standard[sorted({cell for cell, _ in pairs})]
        yield from _each(in_slivers, name, "is in a gap beside a macro that is too narrow for a power stripe")

    # Fixed cells and blockages that overlap each other came that way in the input.
    ours = np.concatenate([movable, np.zeros(len(die.blockages) + len(die.taps), bool)])
    for a, b in overlapping(
        np.vstack([boxes, die.blockages, die.taps]), die.row_height, lambda a, b: ours[a] | ours[b]
    ):
        yield f"{name(a)} overlaps {name(b)} on the {side} die"
    if len(haloed := np.flatnonzero(problem.halos[cells])):
        halos = boxes[haloed] + np.outer(problem.halos[cells[haloed]], [-1, -1, 1, 1])
        owner = np.concatenate([np.arange(len(cells)), haloed])

        def cell_in_halo(a: Ints, b: Ints) -> Bools:
            first, second = owner[a], owner[b]
            return ((a < len(cells)) != (b < len(cells))) & (first != second) & (movable[first] | movable[second])

        for a, b in overlapping(np.vstack([boxes, halos]), die.row_height, cell_in_halo):
            yield f"{name(a)} is within the halo of {name(owner[b])} on the {side} die"


def _row_faults(die: Die, boxes: Ints, orient: Ints, rail: Ints) -> tuple[Bools, Bools, Bools]:
    """Which standard cells lack a row under some part, are upside down in theirs, or span rows on the wrong rails."""
    if not len(die.rows):
        return np.ones(len(boxes), bool), np.zeros(len(boxes), bool), np.zeros(len(boxes), bool)
    rows = die.rows[np.lexsort((die.rows[:, 0], die.rows[:, 2]))]
    spanned = np.maximum(-(-(boxes[:, 3] - boxes[:, 1]) // die.row_height), 1)
    cell, step = repeated(spanned)
    x0, x1, y = boxes[cell, 0], boxes[cell, 2], boxes[cell, 1] + step * die.row_height
    # Complex numbers sort by real part and then by imaginary part: here by y, then by x.
    row = rows[np.maximum(np.searchsorted(rows[:, 2] + 1j * rows[:, 0], y + 1j * x0, side="right") - 1, 0)]
    held = (row[:, 2] == y) & (row[:, 0] <= x0) & (x1 <= row[:, 1]) & ((x0 - row[:, 0]) % die.site_width == 0)
    off_row = np.bincount(cell[~held], minlength=len(boxes)) > 0
    flipped, mirrored = row[step == 0, 3] != 0, orient & MIRROR_Y != 0
    # A cell of an even number of rows has the same rail at both edges, so turning it over changes nothing.
    shorted = (rail != 0) & (((rail < 0) ^ (mirrored & (spanned % 2 == 1))) != flipped)
    return off_row, ~off_row & (spanned == 1) & (mirrored != flipped), ~off_row & (spanned > 1) & shorted


def _hbts(problem: Problem, hbt_xy: Floats, has_hbt: Bools) -> Iterator[str]:
    bond, net_names = problem.bond, problem.netlist.net_names

    def name(net: int) -> str:
        return f"the HBT of {net_names[net]}"

    nets = np.flatnonzero(has_hbt)
    if bond.max_hbts is not None and len(nets) > bond.max_hbts:
        yield f"there are {len(nets)} HBTs, and at most {bond.max_hbts} are allowed"
    whole = _whole(hbt_xy[nets])
    yield from _each(nets[~whole], name, "is not at whole coordinates")
    nets = nets[whole]
    centre = hbt_xy[nets].astype(np.int64)
    is_off = ((centre - bond.origin) % bond.step).any(axis=1) | bond.is_skipped(*centre.T)
    yield from _each(nets[is_off], name, "is off the grid of its sites")
    yield from _each(nets[bond.kept_out(centre)], name, "is too near a power stripe, a supply site or other metal")
    inside = _inside(np.hstack([centre, centre]), bond.centres(problem.outline))
    yield from _each(nets[~inside], name, "is too near the die's edge, or beyond it")
    for a, b in overlapping(np.hstack([centre, centre + bond.pitch]), max(bond.pitch[1], 1)):
        yield f"the HBTs of {net_names[nets[a]]} and {net_names[nets[b]]} are too close"
