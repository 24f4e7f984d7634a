"""Legalisation: the rows, then the HBTs."""

from dataclasses import replace

import numpy as np

from or3d.model.netlist import MACRO
from or3d.model.placement import Placement, with_macro_keep_outs
from or3d.model.problem import Problem
from or3d.model.room import movable
from or3d.model.stage.journal import Journal
from or3d.placer.legalise.hbts import legalise_hbts
from or3d.placer.legalise.rows import legalise_rows
from or3d.placer.legalise.sites import NoRoom
from or3d.placer.macros.packing import pack
from or3d.placer.macros.search import packed
from or3d.placer.partition.feasible import fit_areas
from or3d.placer.partition.fm import reduce_cuts
from or3d.placer.place.coplace import centre_hbts

#: Full rows send cells to the other die, which may cut too many nets. That is mended this many times.
RETRIES = 3


def make_legal(problem: Problem, placement: Placement, random: np.random.Generator, journal: Journal) -> Placement:
    def rows(placement: Placement) -> Placement:
        legal = legalise_rows(problem, fit_areas(problem, placement))
        for _ in range(RETRIES):
            if legal.cut(problem.netlist).sum() > problem.hbt_limit:
                legal = legalise_rows(problem, reduce_cuts(problem, legal))
        return legal

    # The flow's macros are legal already, and stay. A caller's own may not be.
    placement, left = pack(problem, placement, np.flatnonzero(movable(problem, MACRO)))
    if left:
        placement = packed(problem, placement, rows, random)

    try:
        legal = rows(placement)
    except NoRoom:
        if not movable(problem, MACRO).any():
            raise
        legal = rows(packed(problem, placement, rows, random))
        journal.warn("the macros left the cells too little of the rows, so they were packed into a corner")
    # HBTs keep the places to which they were spread, unless a cell of theirs has changed die or the macros have moved.
    netlist, macros = problem.netlist, movable(problem, MACRO)
    stale = np.bincount(netlist.pin_net, (legal.tier != placement.tier)[netlist.pin_cell], netlist.nets) > 0
    stale |= (legal.xy[macros] != placement.xy[macros]).any()
    if stale.any():
        legal = replace(legal, hbt_xy=np.where(stale[:, None], centre_hbts(problem, legal).hbt_xy, legal.hbt_xy))
    return legalise_hbts(with_macro_keep_outs(problem, legal), legal)
