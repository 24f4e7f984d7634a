"""Legal places for cells of several rows: each, largest first, takes the nearest that is free."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np

from or3d.model.arrays import Bools, Floats
from or3d.model.netlist import MACRO
from or3d.model.orientation import MIRROR_Y
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import Segments, free_segments, movable
from or3d.placer.legalise.sites import NoRoom, one_row, site_widths
from or3d.placer.partition.feasible import allowed_tiers, fit_areas, with_tiers


def place_tall_cells(problem: Problem, placement: Placement) -> Placement:
    """Those that find no place try the other die."""
    placed, stuck = _place(problem, placement)
    if stuck and allowed_tiers(problem)[:, stuck].all():
        tier = placement.tier.copy()
        tier[stuck] ^= 1
        stay = (~one_row(problem).all(axis=0)).astype(float)
        placed, stuck = _place(problem, fit_areas(problem, with_tiers(problem, placement, tier), stay))
    if stuck:
        raise NoRoom(problem.netlist.cell_names[stuck[0]])
    return placed


def _place(problem: Problem, placement: Placement) -> tuple[Placement, list[int]]:
    netlist, widths = problem.netlist, site_widths(problem)
    tall = movable(problem) & ~one_row(problem)[placement.tier, np.arange(netlist.cells)]
    if not tall.any():
        return placement, []
    xy, orient, stuck = placement.xy.copy(), placement.orient.copy(), []
    for tier in range(2):
        segments = free_segments(problem, placement, tier, movable(problem, MACRO))
        spans = list(zip(segments.x0.tolist(), segments.x1.tolist(), strict=True))
        levels = [spans[first:last] for first, last in zip(segments.start, segments.start[1:], strict=False)]
        flipped = np.append(segments.flipped, 0)[segments.start[:-1]]
        own = np.flatnonzero(tall & (placement.tier == tier))
        for cell in own[np.argsort(-netlist.area[tier, own], kind="stable")]:
            rows, width = -(-int(netlist.size[tier, cell, 1]) // segments.row_height), int(widths[tier, cell])
            rail = 0 if netlist.rail is None else netlist.rail[tier, cell]
            # A cell of an even number of rows meets the right rails from every other row; the rest can turn over.
            starts = flipped.astype(bool) == (rail < 0)
            if rows % 2 or not (rail or starts.any()):
                starts = np.ones(len(levels), bool)
            spot = _nearest_spot(segments, levels, starts, xy[cell], width, rows)
            if spot is None:
                stuck.append(int(cell))
                continue
            x, level = spot
            xy[cell] = x, segments.y0 + level * segments.row_height
            orient[cell] = MIRROR_Y * (bool(flipped[level]) != (rail < 0 and rows % 2 == 1))
            for row in range(level, level + rows):
                parts = [part for a, b in levels[row] for part in ((a, min(b, x)), (max(a, x + width), b))]
                levels[row] = [(a, b) for a, b in parts if a < b]
    return replace(placement, xy=xy, orient=orient), stuck


def _meeting(spans: list[tuple[int, int]], low: int, high: int) -> list[tuple[int, int]]:
    """Of spans in order, those that may overlap low to high."""
    return spans[max(bisect_left(spans, (low, low)) - 1, 0) : bisect_left(spans, (high, high))]


def _nearest_spot(
    segments: Segments, levels: list[list[tuple[int, int]]], starts: Bools, want: Floats, width: int, rows: int
) -> tuple[int, int] | None:
    """The nearest (x, level) at which `rows` levels are free for this width."""
    rise = np.abs(segments.y0 + segments.row_height * np.arange(max(len(levels) - rows + 1, 0)) - want[1])
    least, spot, site = np.inf, None, segments.site_width
    for level in np.argsort(rise, kind="stable").tolist():
        if rise[level] >= least:
            break
        spans = [(a, b) for a, b in levels[level] if b - a >= width and starts[level]]
        for above in levels[level + 1 : level + rows]:
            both = ((a, max(a, c), min(b, d)) for a, b in spans for c, d in _meeting(above, a, b))
            spans = [(low, high) for a, low, high in both if high - low >= width and (low - a) % site == 0]
        for a, b in spans:
            x = a + min(max(round((want[0] - a) / site), 0), (b - a - width) // site) * site
            if rise[level] + abs(x - want[0]) < least:
                least, spot = rise[level] + abs(x - want[0]), (x, level)
    return spot
