"""The state that one stage hands to the next."""

from dataclasses import dataclass, replace

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import BOTTOM, TOP, Netlist
from or3d.model.orientation import turned_offset, turned_size
from or3d.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Placement:
    """Stages never write to these arrays. In a legal placement, movable cells and HBTs have whole coordinates."""

    tier: Ints  # (cells,) int8
    xy: Floats  # (cells, 2) float64: lower-left corner of the turned cell
    orient: Ints  # (cells,) int8
    hbt_xy: Floats  # (nets, 2) float64: the HBT's centre; read only for cut nets
    #: (nets, 2) what timing has so far added to each net's weight and to its HBT's price. Later stages go on from it.
    net_pressure: Floats | None = None
    #: (cells,) the room that each claims, over its area: more than 1 where wires would else be too dense
    bloat: Floats | None = None

    def size(self, netlist: Netlist) -> Ints:
        """(cells, 2) as placed"""
        return turned_size(self._upright(netlist), self.orient)

    def centre(self, netlist: Netlist) -> Floats:
        return self.xy + self.size(netlist) / 2

    def pin_offset(self, netlist: Netlist) -> Floats:
        """(pins, 2) from the placed cell's lower-left corner"""
        cell = netlist.pin_cell
        # np.take, since it gathers rows several times faster than indexing does.
        offset = np.where(self.tier.take(cell)[:, None] == BOTTOM, netlist.pin_offset[BOTTOM], netlist.pin_offset[TOP])
        return turned_offset(offset, self._upright(netlist).take(cell, axis=0), self.orient.take(cell))

    def _upright(self, netlist: Netlist) -> Ints:
        return np.where(self.tier[:, None] == BOTTOM, netlist.size[BOTTOM], netlist.size[TOP])

    def pin_xy(self, netlist: Netlist) -> Floats:
        return self.xy.take(netlist.pin_cell, axis=0) + self.pin_offset(netlist)

    def cut(self, netlist: Netlist) -> Bools:
        """(nets,) whether the net has pins on both dies"""
        below = np.bincount(netlist.pin_net[self.tier[netlist.pin_cell] == BOTTOM], minlength=netlist.nets)
        return (below > 0) & (below < netlist.degree)

    def inset(self, netlist: Netlist) -> Ints:
        """(cells, 2) from `xy` to the corner of the cell itself, within its padding"""
        inset = np.zeros((netlist.cells, 2), np.int64)
        if netlist.padding is not None:
            inset[:, 0] = netlist.padding[self.tier, np.arange(netlist.cells)]
        return inset

    def used_area(self, netlist: Netlist) -> Ints:
        """(tier,)"""
        return np.array([netlist.area[tier, self.tier == tier].sum() for tier in range(2)])


def in_core(problem: Problem, placement: Placement) -> Bools:
    """(cells,) all but those that are fixed outside the core, as a pad ring is."""
    centre = placement.centre(problem.netlist)
    return ~problem.netlist.fixed | ((centre >= problem.core[:2]) & (centre <= problem.core[2:])).all(axis=1)


def used_in_cores(problem: Problem, placement: Placement) -> Ints:
    """(tier,) the area of the instances that are `in_core`."""
    netlist, counts = problem.netlist, in_core(problem, placement)
    return np.array([netlist.area[tier, counts & (placement.tier == tier)].sum() for tier in range(2)])


def without_padding(problem: Problem, placement: Placement) -> tuple[Problem, Placement]:
    """The cells' true sizes and places."""
    netlist = problem.netlist
    if netlist.padding is None:
        return problem, placement
    return replace(problem, netlist=netlist.bare), replace(placement, xy=placement.xy + placement.inset(netlist))


def with_macro_keep_outs(problem: Problem, placement: Placement) -> Problem:
    """The problem with no HBT allowed over those macros, as now placed, whose metal comes too near the bond."""
    bond = problem.bond
    high = [cell for tier, die in enumerate(problem.dies) for cell in die.high_macros if placement.tier[cell] == tier]
    if not high:
        return problem
    low, margin = np.rint(placement.xy[high]).astype(np.int64), bond.macro_clearance
    boxes = np.hstack([low - margin, low + placement.size(problem.netlist)[high] + margin])
    keep_outs = tuple(dict.fromkeys([*bond.keep_outs, *map(tuple, boxes.tolist())]))
    return replace(problem, bond=replace(bond, keep_outs=keep_outs))
