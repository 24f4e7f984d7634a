"""Room in front of a macro's pins, which no other macro may take and which lies inside the core.

The search for a floorplan sees each macro with its aprons as one larger macro, whose pins are at their outer edges.
A halo of its own, where that is wider than the common one, is part of it too.
"""

from dataclasses import replace

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import MACRO
from or3d.model.orientation import NAMES, turned_margins
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import movable

#: A pin within this share of the macro's shorter side from an edge is reached from that edge. Others, from above.
EDGE_PIN = 0.1
#: (side, axis) outwards from the left, lower, right and upper side
OUTWARDS = np.array([[-1, 0], [0, -1], [1, 0], [0, 1]])


def pin_sides(problem: Problem, tier: int) -> tuple[Ints, Ints]:
    """The pins at the edges of movable macros, and the side of the upright macro that each is on."""
    netlist = problem.netlist
    pins = np.flatnonzero(movable(problem, MACRO)[netlist.pin_cell])
    offset, size = netlist.pin_offset[tier, pins], netlist.size[tier, netlist.pin_cell[pins]]
    inside = np.hstack([offset, size - offset])
    at_edge: Bools = inside.min(axis=1) <= EDGE_PIN * size.min(axis=1)
    return pins[at_edge], inside[at_edge].argmin(axis=1)


class Aprons:
    """Each is as deep as it must be for all its side's wires to run along it. A contest has no tracks, and so none."""

    def __init__(self, problem: Problem) -> None:
        netlist = problem.netlist
        own_halo = np.where(movable(problem, MACRO), problem.halos - problem.halo, 0)[:, None]
        #: (tier, cells, side) beyond the common halo
        self.depth = np.tile(own_halo, (2, 1, 4))
        offset: Floats = netlist.pin_offset.copy()
        for tier, die in enumerate(problem.dies):
            pins, side = pin_sides(problem, tier)
            cell, depth = netlist.pin_cell[pins], self.depth[tier]
            if die.tracks is not None:
                wires = np.zeros(depth.shape)
                np.add.at(wires, (cell, side), 1)
                depth[:] = np.maximum(wires * problem.apron_share / min(die.tracks) - problem.halo, depth)
            offset[tier] += depth[netlist.pin_cell, :2]
            offset[tier, pins] += depth[cell, side, None] * OUTWARDS[side]
        #: Whether any pins have more room than a halo would give them.
        self.matter = bool((self.depth > own_halo).any())
        #: With the larger macros.
        self.problem = self._grown(problem, offset) if self.depth.any() else problem

    def added(self, placement: Placement) -> Placement:
        """The same placement in `problem`."""
        return replace(placement, xy=placement.xy - self._inset(placement))

    def removed(self, placement: Placement) -> Placement:
        return replace(placement, xy=placement.xy + self._inset(placement))

    def _inset(self, placement: Placement) -> Ints:
        return turned_margins(self.depth[placement.tier, np.arange(len(placement.tier))], placement.orient)[:, :2]

    def _grown(self, problem: Problem, pin_offset: Floats) -> Problem:
        size = problem.netlist.size + self.depth[..., :2] + self.depth[..., 2:]
        netlist, dies, codes = replace(problem.netlist, size=size, pin_offset=pin_offset), [], np.arange(len(NAMES))
        vars(netlist)["area"] = problem.netlist.area  # an apron does not count towards a die's utilisation
        for tier, die in enumerate(problem.dies):
            lattices = {}
            for macro in np.flatnonzero(movable(problem, MACRO)).tolist():
                lattices[macro] = np.array([problem.macro_lattice(tier, macro, code) for code in codes.tolist()])
                lattices[macro][:, 0] -= turned_margins(np.tile(self.depth[tier, macro], (len(codes), 1)), codes)[:, :2]
            dies.append(replace(die, macro_tracks=lattices))
        return replace(problem, netlist=netlist, dies=(dies[0], dies[1]))
