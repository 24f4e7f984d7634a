"""The start of a flat placement, from clusters. They find a better overall arrangement than cells do, and sooner."""

from dataclasses import replace

import numpy as np

from or3d.model.arrays import Ints
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import cell_side, core_frame, movable
from or3d.model.stage.journal import Journal
from or3d.placer.ops.clusters import GROWTH, first_choice, merged_nets
from or3d.placer.place.field import Field
from or3d.placer.place.flat import CLOUD, FINENESS, flat_charges, flat_offsets, node_numbers
from or3d.placer.place.nesterov import Schedule, cold_weight, spread
from or3d.placer.place.nodes import Nodes

#: Rounds of clustering, which leave about a tenth of the nodes. With a third round the result is longer.
LEVELS = 2
#: With fewer cells, the clusters are too few to be worth it.
LEAST_CELLS = 5000
OVERFLOW = 0.3
#: The density weight from which the cells go on: low enough for them to leave their clusters.
WEIGHT = 1e-4


def clustered_start(problem: Problem, placement: Placement, growth: float, random: np.random.Generator) -> Placement:
    """Each standard cell near its cluster's place. Macros stay."""
    netlist, cells, (corner, extent) = problem.netlist, movable(problem), core_frame(problem)
    _, charge, _, room = flat_charges(problem, placement, False)
    others = placement.centre(netlist)[~cells] - corner
    cluster: Ints = np.arange(len(charge))
    offset, unit = flat_offsets(problem, placement, ~cells) * ~cells[netlist.pin_cell, None], charge.mean()
    nets = merged_nets(netlist.pin_net, node_numbers(cells)[netlist.pin_cell], offset, netlist.net_weight)
    for level in range(1, LEVELS + 1):
        leaders, parent = first_choice(nets, np.zeros((len(charge), 2)), charge / unit, GROWTH**level, 0.0, random)
        node = np.concatenate([parent, len(leaders) + np.arange(len(others))])[nets.pin_node]
        nets = merged_nets(nets.pin_net, node, nets.pin_offset, nets.weight)
        cluster, charge = parent[cluster], np.bincount(parent, charge).astype(float)
    cloud = extent * (0.5 + CLOUD * random.standard_normal((len(charge), 2)))
    size = np.repeat(np.sqrt(charge * problem.density)[:, None], 2, axis=1)
    nodes = Nodes(
        [Field(cloud, size, charge, np.zeros(len(charge), bool), extent, room, FINENESS, random)], others, extent
    )
    schedule = Schedule(cold_weight(len(charge)), growth, OVERFLOW)
    centres = spread(nodes, [nodes.wirelength(nets)], schedule, Journal()).centres[cluster] + corner
    xy = placement.xy.copy()
    xy[cells] = random.normal(centres, cell_side(problem) / 2) - placement.size(netlist)[cells] / 2
    return replace(placement, xy=xy)
