"""Tiers that were chosen without the placement: by a min-cut partitioner, or in a file."""

from dataclasses import replace

import numpy as np

from or3d.model.arrays import Ints
from or3d.model.objective import require_sites
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import movable
from or3d.model.stage.journal import Journal
from or3d.placer.partition.feasible import fit_areas, with_tiers
from or3d.settings import Settings


def partition(
    problem: Problem,
    placement: Placement,
    tiers: Ints | None,
    settings: Settings,
    random: np.random.Generator,
    journal: Journal,
) -> Placement:
    """Give the standard cells these tiers, or else a min-cut's. The macros have their places already."""
    netlist, cells = problem.netlist, movable(problem)
    if tiers is None:
        from or3d.placer.partition.mincut import min_cut

        pinned = np.where(cells, netlist.pinned_tier, placement.tier).astype(np.int8)
        tiers = min_cut(replace(problem, netlist=replace(netlist, pinned_tier=pinned)), settings, journal)
    wanted = with_tiers(problem, placement, np.where(cells, tiers, placement.tier))
    # Cells with the fewest uncut nets are the cheapest to move.
    uncut = np.bincount(netlist.pin_cell, ~wanted.cut(netlist)[netlist.pin_net], netlist.cells)
    fitted = fit_areas(problem, wanted, uncut + random.random(netlist.cells))
    if moved := int((fitted.tier != wanted.tier).sum()):
        journal.warn(f"the partition overfills a die, so {moved:,} cells were moved to the other")
    require_sites(problem, fitted)
    return fitted
