"""Global placement of a partitioned design: each die under its own field, then with the HBTs under a third."""

from dataclasses import replace

import numpy as np

from or3d.effort import Effort
from or3d.journal import Journal
from or3d.model.arrays import Floats, Ints
from or3d.model.metrics import hbt_regions
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.ops.nets import Nets
from or3d.place.flat import flat_offsets
from or3d.place.layer import Layer
from or3d.place.nesterov import Schedule, cold_weight, spread
from or3d.place.room import cell_pitch, core_frame, free_segments, free_share, movable
from or3d.place.shares import unevenness

#: The first density weight and the last overflow, for each die alone and for the co-placement.
EACH_DIE_WEIGHT, EACH_DIE_OVERFLOW, CO_PLACE_WEIGHT, CO_PLACE_OVERFLOW = 0.003, 0.45, 0.01, 0.1
#: A partition more uneven than this, in bins of this many pitches, is placed from a cold start.
#: Below it a warm start ends shorter, for min-cuts too.
UNEVEN, UNEVEN_SIDE = 0.8, 12
#: The side of a density bin, in pitches, on a die and among the HBTs.
DIE_FINENESS, HBT_FINENESS = 0.7, 0.9
#: Rows packed fuller than this lose more in legalisation than they gain.
MOST_DENSITY = 0.98


def centre_hbts(problem: Problem, placement: Placement) -> Placement:
    """Put each HBT at the centre of its optimal region."""
    low, high = hbt_regions(problem.netlist, placement)
    return replace(placement, hbt_xy=(low + high) / 2)


def place_each_die(
    problem: Problem, placement: Placement, effort: Effort, random: np.random.Generator, journal: Journal
) -> Placement:
    """Spread each die's cells roughly, then put the HBTs in their optimal regions."""
    # Tiers that give whole regions to one die leave nothing in the flat placement worth keeping.
    cold = unevenness(problem, placement, UNEVEN_SIDE * cell_pitch(problem)) > UNEVEN
    schedule = Schedule(
        cold_weight(problem.netlist.cells) if cold else EACH_DIE_WEIGHT, effort.growth, EACH_DIE_OVERFLOW
    )
    return _place(problem, placement, False, schedule, random, journal)


def co_place(
    problem: Problem, placement: Placement, effort: Effort, random: np.random.Generator, journal: Journal
) -> Placement:
    return _place(
        problem, placement, True, Schedule(CO_PLACE_WEIGHT, effort.growth, CO_PLACE_OVERFLOW), random, journal
    )


def _place(
    problem: Problem,
    placement: Placement,
    with_hbts: bool,
    schedule: Schedule,
    random: np.random.Generator,
    journal: Journal,
) -> Placement:
    """Without HBTs, a cut net counts as its flat projection. With them it is two nets, joined by its HBT."""
    netlist, (corner, extent), cells = problem.netlist, core_frame(problem), movable(problem)
    if not cells.any():
        return centre_hbts(problem, placement)
    centre = placement.centre(netlist) - corner
    members = [np.flatnonzero(cells & (placement.tier == tier)) for tier in range(2)]
    layers = [_die_layer(problem, placement, tier, own, random) for tier, own in enumerate(members) if len(own)]
    cut = np.flatnonzero(placement.cut(netlist) & with_hbts)
    if len(cut):
        layers.append(_hbt_layer(problem, placement.hbt_xy[cut] - corner, random))

    moving, count = np.concatenate(members), int(cells.sum())
    node = np.empty(netlist.cells, np.int64)
    node[moving], node[~cells] = np.arange(count), count + len(cut) + np.arange(netlist.cells - count)
    # Net 2e is net e, or its part on the top die if it has an HBT; net 2e + 1 is then its part on the bottom die.
    part = placement.tier[netlist.pin_cell] * np.isin(netlist.pin_net, cut)
    hbt = count + np.arange(len(cut))
    nets = Nets.from_pins(
        np.concatenate([2 * netlist.pin_net + part, 2 * cut, 2 * cut + 1]),
        np.concatenate([node[netlist.pin_cell], hbt, hbt]),
        np.vstack([flat_offsets(problem, placement, np.ones(netlist.cells, bool)), np.zeros((2 * len(cut), 2))]),
        np.repeat(netlist.net_weight, 2),
    )
    centres, _, overflow = spread(layers, centre[~cells], nets, extent, schedule, journal)
    if with_hbts and overflow > 2 * schedule.overflow:
        journal.warn("the density target cannot be reached; going on from the most even placement found")
    moved = np.vstack(centres)
    xy, hbt_xy = placement.xy.copy(), placement.hbt_xy.copy()
    xy[moving] += moved[:count] - centre[moving]
    hbt_xy[cut] = moved[count:] + corner
    placement = replace(placement, xy=xy, hbt_xy=hbt_xy)
    return placement if with_hbts else centre_hbts(problem, placement)


def _die_layer(problem: Problem, placement: Placement, tier: int, cells: Ints, random: np.random.Generator) -> Layer:
    corner, extent = core_frame(problem)
    size = np.maximum(placement.size(problem.netlist)[cells], 1).astype(np.float64)
    segments = free_segments(problem, placement, tier)
    return Layer(
        placement.centre(problem.netlist)[cells] - corner,
        size,
        size.prod(axis=1) / min(problem.density, MOST_DENSITY),
        np.zeros(len(cells), bool),
        extent,
        lambda shape: free_share(segments, corner, corner + extent, shape),
        DIE_FINENESS,
        random,
    )


def _hbt_layer(problem: Problem, centre: Floats, random: np.random.Generator) -> Layer:
    size = np.tile(np.array(problem.bond.pitch, np.float64), (len(centre), 1))
    return Layer(
        centre,
        size,
        size.prod(axis=1),
        np.zeros(len(centre), bool),
        core_frame(problem)[1],
        np.ones,
        HBT_FINENESS,
        random,
    )
