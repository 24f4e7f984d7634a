"""A changed circuit back onto its dies: tiers for the new cells, legal places, and HBTs for the newly cut nets."""

from dataclasses import replace

import numpy as np

from or3d.design.fold.assemble import Assembler
from or3d.design.fold.layout import Layout
from or3d.finish.circuit.chip import Chip, placed_at
from or3d.finish.circuit.ties import with_supplies
from or3d.model.arrays import Bools, Ints
from or3d.model.lengths import tier_boxes
from or3d.model.netlist import BOTTOM, FREE, MACRO, TOP
from or3d.model.objective import planning_price, require_sites
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.placer.legalise.hbts import add_hbts
from or3d.placer.legalise.rows import legalise_rows
from or3d.placer.partition import fm
from or3d.placer.partition.feasible import fit_areas
from or3d.placer.place.coplace import centre_hbts

#: Passes in which each new cell takes the better die. A chain of new buffers needs several.
TIER_PASSES = 4
#: An HBT stays while it is at most this many pitches from its net's best places.
STRAY_PITCHES = 3


def refit(chip: Chip, layout: Layout, legal: Chip | None = None) -> Chip:
    """Cells that keep their names keep their dies, and move only to make room.

    HBTs keep their sites too. If the chip's are not all on sites, `legal` is an earlier chip whose HBTs are.
    """
    layout = with_supplies(layout)
    number = {name: k for k, name in enumerate(chip.layout.instances.names)}
    old = np.array([number.get(name, -1) for name in layout.instances.names], np.int64)
    free = chip.empty_dies.new_tier
    folded = chip.empty_dies.with_circuit(layout, np.where(old < 0, free, chip.pinned_tier[old]).astype(np.int8))
    problem, hbts = folded.problem, _hbts(legal or chip)
    placement = placed_at(folded, np.where(old < 0, BOTTOM, chip.placement.tier[old]), hbts)
    if len(new := np.flatnonzero((old < 0) & (problem.netlist.pinned_tier[: len(old)] == FREE))):
        placement = _with_tiers(problem, placement, new)
    placement = settled(Chip(chip.empty_dies, folded, placement), problem)
    stays = np.array([name in hbts for name in problem.netlist.net_names], bool) & _hbt_is_near(problem, placement)
    hbt_xy = np.where(stays[:, None], placement.hbt_xy, centre_hbts(problem, placement).hbt_xy)
    return Chip(chip.empty_dies, folded, add_hbts(problem, replace(placement, hbt_xy=hbt_xy), stays))


def settled(chip: Chip, problem: Problem) -> Placement:
    """The chip's cells on legal places of this problem."""
    placement = legalise_rows(problem, fit_areas(problem, chip.placement))
    if placement.cut(problem.netlist).sum() > problem.hbt_limit:
        placement = legalise_rows(problem, fm.reduce_cuts(problem, placement))
    require_sites(problem, placement)
    return placement if chip.empty_dies.padding else Assembler(chip.folded).without_gaps(placement)


def _hbts(chip: Chip) -> dict[str, list[float]]:
    netlist, places = chip.netlist, chip.placement.hbt_xy.tolist()
    return {netlist.net_names[net]: places[net] for net in np.flatnonzero(chip.placement.cut(netlist)).tolist()}


def _with_tiers(problem: Problem, placement: Placement, new: Ints) -> Placement:
    """Give each new cell a die. If a macro lies at its place on one die, it takes the other.

    Any other starts on the die of most of its neighbours, and then changes over if that shortens its wires.
    """
    netlist, tier = problem.netlist, placement.tier.copy()
    is_known = ~np.isin(netlist.pin_cell, new)
    votes = np.bincount(netlist.pin_net, is_known * (2.0 * tier[netlist.pin_cell] - 1), netlist.nets)
    by_cell = np.bincount(netlist.pin_cell, (votes / np.maximum(netlist.degree, 1))[netlist.pin_net], netlist.cells)
    covered = _covered(problem, placement, new)
    is_forced = covered[TOP] != covered[BOTTOM]
    tier[new] = np.where(np.where(is_forced, covered[TOP], by_cell[new] >= 0), BOTTOM, TOP)
    graph = fm.make_graph(problem, replace(placement, tier=tier), planning_price(problem))
    for _ in range(TIER_PASSES):
        for cell in new[~is_forced].tolist():
            if fm.flip(graph, cell, False) > 0:
                fm.flip(graph, cell, True)
    return replace(placement, tier=graph.tier)


def _covered(problem: Problem, placement: Placement, cells: Ints) -> Bools:
    """(tier, cells) whether a macro of that die lies there."""
    netlist, covered = problem.netlist, np.zeros((2, len(cells)), bool)
    centre, size = placement.centre(netlist)[cells], placement.size(netlist)
    for macro in np.flatnonzero(netlist.kind == MACRO).tolist():
        low = placement.xy[macro]
        covered[placement.tier[macro]] |= ((centre > low) & (centre < low + size[macro])).all(axis=1)
    return covered


def _hbt_is_near(problem: Problem, placement: Placement) -> Bools:
    """(nets,) for those that are cut."""
    low, high = tier_boxes(problem.netlist, placement)
    best = np.clip(placement.hbt_xy, *np.sort([low.max(axis=0), high.min(axis=0)], axis=0))
    return np.asarray((np.abs(best - placement.hbt_xy) <= STRAY_PITCHES * np.array(problem.bond.pitch)).all(axis=1))
