"""The state that one stage hands to the next."""

from dataclasses import dataclass

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import BOTTOM, Netlist
from or3d.model.orientation import turned_offset, turned_size


@dataclass(frozen=True, eq=False)
class Placement:
    """Stages never write to these arrays. In a legal placement, movable cells and HBTs have whole coordinates."""

    tier: Ints  # (cells,) int8
    xy: Floats  # (cells, 2) float64: lower-left corner of the turned cell
    orient: Ints  # (cells,) int8
    hbt_xy: Floats  # (nets, 2) float64: the HBT's centre; read only for cut nets

    def size(self, netlist: Netlist) -> Ints:
        """(cells, 2) as placed"""
        return turned_size(netlist.size[self.tier, np.arange(netlist.cells)], self.orient)

    def centre(self, netlist: Netlist) -> Floats:
        return self.xy + self.size(netlist) / 2

    def pin_offset(self, netlist: Netlist) -> Floats:
        """(pins, 2) from the placed cell's lower-left corner"""
        cell = netlist.pin_cell
        tier = self.tier[cell]
        return turned_offset(
            netlist.pin_offset[tier, np.arange(len(cell))], netlist.size[tier, cell], self.orient[cell]
        )

    def pin_xy(self, netlist: Netlist) -> Floats:
        return self.xy[netlist.pin_cell] + self.pin_offset(netlist)

    def cut(self, netlist: Netlist) -> Bools:
        """(nets,) whether the net has pins on both dies"""
        below = np.bincount(netlist.pin_net[self.tier[netlist.pin_cell] == BOTTOM], minlength=netlist.nets)
        return (below > 0) & (below < netlist.degree)

    def used_area(self, netlist: Netlist) -> Ints:
        """(tier,)"""
        return np.array([netlist.area[tier, self.tier == tier].sum() for tier in range(2)])
