"""The stages, in order. Each is a function from a placement to a new one."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch

from or3d import parallel
from or3d.effort import EFFORTS
from or3d.errors import InputError
from or3d.journal import Journal, Milestone
from or3d.model.arrays import Ints
from or3d.model.check import violations
from or3d.model.metrics import d2d_hpwl, flat_hpwl, net_lengths
from or3d.model.netlist import MACRO
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.partition import differentiable
from or3d.partition.feasible import fit_areas, with_tiers
from or3d.partition.terminals import planning_price, stated_price
from or3d.place import flat, macros, packing
from or3d.place.nesterov import Schedule
from or3d.place.room import cell_pitch, movable, start
from or3d.place.stack import centre_hbts, place_stack
from or3d.refine import fm
from or3d.refine.anneal.rounds import anneal
from or3d.refine.hbts import legalise_hbts
from or3d.refine.rows import legalise_rows
from or3d.settings import Settings

Polish = Callable[[Placement], Placement]


def place(
    problem: Problem, settings: Settings, journal: Journal, tiers: Ints | None = None, polish: Polish | None = None
) -> Placement:
    placement = place_flat(problem, start(problem), settings, journal)
    placement = assign_tiers(problem, placement, settings, journal, tiers)
    placement = co_place(problem, placement, settings, journal)
    placement = refine_tiers(problem, placement, settings, journal)
    placement = legalise(problem, placement, settings, journal)
    placement = place_detailed(problem, placement, settings, journal)
    if polish:
        with journal.stage("openroad"):
            polished = polish(placement)
            if cost(problem, polished) < cost(problem, placement) and not violations(problem, polished):
                placement = polished
    return placement


def partition(problem: Problem, settings: Settings, journal: Journal, tiers: Ints | None = None) -> Placement:
    placement = place_flat(problem, start(problem), settings, journal)
    return legalise(problem, assign_tiers(problem, placement, settings, journal, tiers), settings, journal)


def cost(problem: Problem, placement: Placement) -> float:
    netlist = problem.netlist
    return float(
        netlist.net_weight @ net_lengths(netlist, placement) + stated_price(problem) * placement.cut(netlist).sum()
    )


@contextmanager
def _stage(name: str, settings: Settings, journal: Journal) -> Iterator[np.random.Generator]:
    parallel.use_threads(settings.threads)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with journal.stage(name):
            yield np.random.default_rng([settings.seed, zlib.crc32(name.encode())])
    finally:
        torch.set_num_threads(threads)


def _reached(name: str, problem: Problem, placement: Placement, journal: Journal) -> Placement:
    netlist = problem.netlist
    journal.milestones.append(
        Milestone(name, d2d_hpwl(netlist, placement), flat_hpwl(netlist, placement), int(placement.cut(netlist).sum()))
    )
    return placement


def place_flat(problem: Problem, placement: Placement, settings: Settings, journal: Journal) -> Placement:
    effort = EFFORTS[settings.effort]
    with _stage("flat", settings, journal) as random:
        schedule = Schedule(1e-6, effort.growth, 0.12)
        placement = flat.huddle(problem, placement, ~problem.netlist.fixed, random)
        if movable(problem, MACRO).any():
            placement = flat.place_flat(problem, placement, True, replace(schedule, overflow=0.2), random, journal)
            for turn in range(2):
                placement, left = macros.arrange_macros(problem, placement, effort.macro_moves, random)
                if left:
                    placement, left = packing.pack_tightly(problem, placement, np.random.default_rng(0))
                if left:
                    raise InputError("macros do not fit")
                placement = flat.place_flat(problem, placement, False, replace(schedule, weight=1e-4), random, journal)
                if 0:
                    print(flat_hpwl(problem.netlist, placement))
        else:
            placement = flat.place_flat(problem, placement, False, schedule, random, journal)
        return _reached("flat", problem, centre_hbts(problem, placement), journal)


def assign_tiers(
    problem: Problem, placement: Placement, settings: Settings, journal: Journal, tiers: Ints | None = None
) -> Placement:
    with _stage("partition", settings, journal) as random:
        if tiers is None and settings.partitioner in ("tritonpart", "mtkahypar"):
            from or3d.partition.mincut import min_cut

            tiers = min_cut(problem, settings, journal)
        if tiers is None:
            placement = differentiable.partition(
                problem, placement, settings, EFFORTS[settings.effort].partition_steps, random, journal
            )
        else:
            placement = with_tiers(problem, placement, np.where(movable(problem), tiers, placement.tier))
            placement = fit_areas(problem, placement, random.random(problem.netlist.cells))
        return _reached("partition", problem, centre_hbts(problem, placement), journal)


def co_place(problem: Problem, placement: Placement, settings: Settings, journal: Journal) -> Placement:
    growth = EFFORTS[settings.effort].growth
    with _stage("each die", settings, journal) as random:
        if 1:
            placement = place_stack(problem, placement, False, Schedule(0.003, growth, 0.35), random, journal)
    with _stage("co-place", settings, journal) as random:
        placement = place_stack(problem, placement, True, Schedule(0.01, growth, 0.08), random, journal)
        return _reached("co-place", problem, placement, journal)


def refine_tiers(problem: Problem, placement: Placement, settings: Settings, journal: Journal) -> Placement:
    effort = EFFORTS[settings.effort]
    for _ in range(effort.refinements):
        with _stage("fm", settings, journal):
            refined = fm.refine(
                problem, placement, planning_price(problem) * 1.0, differentiable.bin_side(problem) * 1.0, 0.05
            )
            refined = _reached("fm", problem, centre_hbts(problem, refined), journal)
        with _stage("re-place", settings, journal) as random:
            placement = place_stack(problem, refined, True, Schedule(0.03, effort.growth, 0.08), random, journal)
            _reached("re-place", problem, placement, journal)
    return placement


def legalise(problem: Problem, placement: Placement, settings: Settings, journal: Journal) -> Placement:
    with _stage("legalise", settings, journal):
        return _reached("legalise", problem, legalise_hbts(problem, legalise_rows(problem, placement)), journal)


def place_detailed(problem: Problem, placement: Placement, settings: Settings, journal: Journal) -> Placement:
    with _stage("detailed", settings, journal) as random:
        annealed = anneal(problem, placement, EFFORTS[settings.effort].sweeps, 0.3, random, journal)
        return _reached("detailed", problem, min(annealed, placement, key=lambda each: cost(problem, each)), journal)


def warm_up() -> None:
    """Compile the kernels."""
