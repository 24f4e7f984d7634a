"""A chip's tracks, for the picture of its congestion."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from or3d.design.fold.capacity import with_tracks
from or3d.design.fold.metal.power import PowerGrid
from or3d.finish.circuit.chip import Chip
from or3d.model.netlist import BOTTOM, MACRO, TOP
from or3d.model.problem import Problem


def tracked(chip: Chip, grids: Mapping[int, PowerGrid]) -> Problem:
    """The chip's problem, in which each die has the tracks that its power grid leaves. `grids` is by tier."""
    layout, dies = chip.folded.circuit.layout, list(chip.problem.dies)
    macros = np.flatnonzero(chip.netlist.kind == MACRO).tolist()
    for tier in chip.empty_dies.tiers:
        plan, own = chip.empty_dies.plans[tier], chip.folded.circuit.masters[tier]
        masters = {cell: own[layout.instances.master[cell]].name for cell in macros}
        dies[tier] = with_tracks(dies[tier], plan.floorplan.routing, plan.library, grids[tier], plan.site, masters)
    return replace(chip.problem, dies=(dies[TOP], dies[BOTTOM]))
