"""Row legalisation of both dies: cells of several rows first, then Abacus, then room for what is left over."""

from dataclasses import replace

import numpy as np

from or3d.model.orientation import MIRROR_X, MIRROR_Y
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.placer.legalise.abacus import abacus
from or3d.placer.legalise.crowd import Crowd
from or3d.placer.legalise.sites import row_segments, site_widths
from or3d.placer.legalise.tall import place_tall_cells


def legalise_rows(problem: Problem, placement: Placement) -> Placement:
    placement = place_tall_cells(problem, placement)
    mask, segments = row_segments(problem, placement)
    cells = np.flatnonzero(mask)
    tier, want, width = placement.tier[cells], placement.xy[cells], site_widths(problem)[:, cells]
    segment, x = np.full(len(cells), -1), np.zeros(len(cells))

    def place_each_die() -> None:
        for side in range(2):
            here = tier == side
            chosen = segment[here]
            x[here] = abacus(segments[side], want[here], width[side, here], chosen)
            segment[here] = chosen

    place_each_die()
    if (segment < 0).any():
        Crowd(problem, placement, cells, segments, tier, segment).make_room()
        place_each_die()
    tiers, xy, orient = placement.tier.copy(), placement.xy.copy(), placement.orient.copy()
    tiers[cells], xy[cells, 0] = tier, x
    for side in range(2):
        own, chosen = cells[tier == side], segment[tier == side]
        xy[own, 1] = segments[side].y[chosen]
        orient[own] = orient[own] & MIRROR_X | MIRROR_Y * segments[side].flipped[chosen]
    return replace(placement, tier=tiers, xy=xy, orient=orient)
