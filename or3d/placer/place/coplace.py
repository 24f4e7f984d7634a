"""Global placement of a partitioned design: each die under its own field, then with the HBTs under a third."""

from dataclasses import replace

import numpy as np

from or3d.model.arrays import Floats, Ints
from or3d.model.lengths import hbt_regions
from or3d.model.objective import Renew, scarcity
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import cell_side, core_frame, covered_share, free_segments, free_share, movable
from or3d.model.stage.effort import Effort
from or3d.model.stage.journal import Journal
from or3d.placer.ops.nets import Hypergraph
from or3d.placer.place.bins import unevenness
from or3d.placer.place.field import Field, packing_density
from or3d.placer.place.flat import flat_offsets
from or3d.placer.place.nesterov import Schedule, cold_weight, now_and_then, spread
from or3d.placer.place.nodes import Nodes

#: The first density weight for each die alone: low enough to regroup, too high to lose the flat placement.
#: Scarce HBTs leave larger patches on one die, which must travel further, so it is then lower in proportion.
EACH_DIE_WEIGHT = 0.003
#: That placement stops early, since it serves only to give the HBTs their first places.
EACH_DIE_OVERFLOW = 0.45
#: The co-placement goes on from there, to an overflow that legalisation can take up.
CO_PLACE_WEIGHT = 0.01
CO_PLACE_OVERFLOW = 0.07
#: A partition more uneven than this is placed from a cold start. Below it a warm one ends shorter.
UNEVEN = 0.8
#: The bins in which that is measured, in cell sides.
UNEVEN_SIDE = 12
#: The side of a density bin on a die, in cell sides.
DIE_FINENESS = 0.7
#: That among the HBTs, in bond pitches.
HBT_FINENESS = 0.9


def centre_hbts(problem: Problem, placement: Placement) -> Placement:
    """Put each HBT at the centre of its optimal region."""
    low, high = hbt_regions(problem.netlist, placement)
    return replace(placement, hbt_xy=(low + high) / 2)


def place_each_die(
    problem: Problem,
    placement: Placement,
    effort: Effort,
    random: np.random.Generator,
    journal: Journal,
    renew: Renew | None = None,
) -> Placement:
    """Spread each die's cells roughly, then put the HBTs in their optimal regions."""
    # Tiers that give whole regions to one die leave nothing in the flat placement worth keeping.
    cold = unevenness(problem, placement, UNEVEN_SIDE * cell_side(problem)) > UNEVEN
    schedule = Schedule(
        cold_weight(problem.netlist.cells) if cold else EACH_DIE_WEIGHT / scarcity(problem),
        effort.growth,
        EACH_DIE_OVERFLOW,
    )
    return _place(problem, placement, False, schedule, random, journal, renew)


def co_place(
    problem: Problem,
    placement: Placement,
    effort: Effort,
    random: np.random.Generator,
    journal: Journal,
    renew: Renew | None = None,
) -> Placement:
    return _place(
        problem, placement, True, Schedule(CO_PLACE_WEIGHT, effort.growth, CO_PLACE_OVERFLOW), random, journal, renew
    )


def _place(
    problem: Problem,
    placement: Placement,
    with_hbts: bool,
    schedule: Schedule,
    random: np.random.Generator,
    journal: Journal,
    renew: Renew | None,
) -> Placement:
    """Without HBTs, a cut net counts as its flat projection. With them it is two nets, joined by its HBT."""
    netlist, (corner, extent), cells = problem.netlist, core_frame(problem), movable(problem)
    if not cells.any():
        return centre_hbts(problem, placement)
    centre = placement.centre(netlist) - corner
    members = [np.flatnonzero(cells & (placement.tier == tier)) for tier in range(2)]
    fields = [_die_field(problem, placement, tier, own, random) for tier, own in enumerate(members) if len(own)]
    cut = np.flatnonzero(placement.cut(netlist) & with_hbts)
    if len(cut):
        fields.append(_hbt_field(problem, placement.hbt_xy[cut] - corner, random))

    moving, count = np.concatenate(members), int(cells.sum())
    node = np.empty(netlist.cells, np.int64)
    node[moving], node[~cells] = np.arange(count), count + len(cut) + np.arange(netlist.cells - count)
    # Net 2e is net e, or its part on the top die if it has an HBT; net 2e + 1 is then its part on the bottom die.
    part = placement.tier[netlist.pin_cell] * np.isin(netlist.pin_net, cut)
    hbt = count + np.arange(len(cut))
    nets = Hypergraph.from_pins(
        np.concatenate([2 * netlist.pin_net + part, 2 * cut, 2 * cut + 1]),
        np.concatenate([node[netlist.pin_cell], hbt, hbt]),
        np.vstack([flat_offsets(problem, placement, np.ones(netlist.cells, bool)), np.zeros((2 * len(cut), 2))]),
        np.repeat(netlist.net_weight, 2),
    )
    nodes = Nodes(fields, centre[~cells], extent)
    term = nodes.wirelength(nets)

    def placed(moved: Floats) -> Placement:
        xy, hbt_xy = placement.xy.copy(), placement.hbt_xy.copy()
        xy[moving] += moved[:count] - centre[moving]
        hbt_xy[cut] = moved[count:] + corner
        return replace(placement, xy=xy, hbt_xy=hbt_xy)

    reweight = renew and now_and_then(
        lambda xy: term.reweight(np.repeat(renew(placed(nodes.centres(xy))).netlist.net_weight, 2))
    )
    moved, _, overflow = spread(nodes, [term], schedule, journal, reweight)
    if with_hbts and overflow > 2 * schedule.overflow:
        journal.warn("the density target cannot be reached; going on from the most even placement found")
    return placed(moved) if with_hbts else centre_hbts(problem, placed(moved))


def _die_field(problem: Problem, placement: Placement, tier: int, cells: Ints, random: np.random.Generator) -> Field:
    corner, extent = core_frame(problem)
    size = np.maximum(placement.size(problem.netlist)[cells], 1).astype(np.float64)
    if placement.bloat is not None:
        size *= np.sqrt(placement.bloat[cells, None])
    segments = free_segments(problem, placement, tier)
    return Field(
        placement.centre(problem.netlist)[cells] - corner,
        size,
        size.prod(axis=1) / packing_density(problem.density),
        np.zeros(len(cells), bool),
        extent,
        lambda shape: free_share(segments, corner, corner + extent, shape),
        DIE_FINENESS,
        random,
    )


def _hbt_field(problem: Problem, centre: Floats, random: np.random.Generator) -> Field:
    """Each HBT is a box of one pitch, which may reach half a pitch into a keep-out."""
    bond, (corner, extent) = problem.bond, core_frame(problem)
    size = np.tile(np.array(bond.pitch) * np.sqrt(bond.site_area / np.prod(bond.pitch)), (len(centre), 1))
    taken = bond.keep_out_boxes + np.tile(bond.pitch, 2) * np.array([1, 1, -1, -1]) // 2
    taken = taken[(taken[:, :2] < taken[:, 2:]).all(axis=1)]

    def room(shape: tuple[int, int]) -> Floats:
        bonded = covered_share(np.array([bond.area]), corner, corner + extent, shape) if bond.area else 1
        return np.maximum(bonded - covered_share(taken, corner, corner + extent, shape), 0)

    return Field(centre, size, size.prod(axis=1), np.zeros(len(centre), bool), extent, room, HBT_FINENESS, random)
