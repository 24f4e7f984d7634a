"""The partitioner's x and y: the unified density term that keeps them spread, and their Nesterov steps."""

import numpy as np
import torch
from torch import Tensor

from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import cell_side, core_frame
from or3d.placer.ops.density import Density
from or3d.placer.ops.nets import like
from or3d.placer.partition.clusters import Level
from or3d.placer.place.flat import flat_field

#: λd: about where flat placement ends.
DENSITY_WEIGHT = 3.0
#: A step moves a cell this many cell sides under its wires alone.
RATE = 0.05
MOMENTUM = 0.5


class Positions:
    """`xy` holds the centres of the movable standard cells, then of the rest, in cell sides from the core's corner."""

    def __init__(
        self, problem: Problem, placement: Placement, cells: Level, frame: Tensor, random: np.random.Generator
    ) -> None:
        nets, unit, extent = cells.nets, cell_side(problem), core_frame(problem)[1]
        self.xy, self.count = like(cells.xy, frame), cells.count
        field = flat_field(problem, placement, False, random)
        size, charge = field.size[: self.count] / unit, field.charge[: self.count] / unit**2
        # Obstacles and fillers stay as they are: together they are the charge that balanced the flat placement's.
        background = -field.density.load(field.start.astype(np.float32), 0, self.count)
        self.density = Density(size, charge, extent / unit, background)
        self.low, self.high = like(size / 2, frame), like(extent / unit - size / 2, frame)
        self.weight = DENSITY_WEIGHT * nets.mean_weight
        pull = nets.onto_nodes(nets.weight[nets.pin_net], len(cells.xy))[: self.count]
        self.rate = like(RATE / (pull + self.weight * charge), frame)[:, None]
        self.velocity = torch.zeros_like(self.low)

    def loss(self, xy: Tensor) -> Tensor:
        return self.weight * self.density(xy[: self.count])

    def advance(self, gradient: Tensor) -> Tensor:
        change = self.rate * gradient[: self.count]
        self.velocity = MOMENTUM * self.velocity + change
        moved = (self.xy[: self.count] - change - MOMENTUM * self.velocity).clamp(self.low, self.high)
        self.xy = torch.cat([moved, self.xy[self.count :]])
        return self.xy
