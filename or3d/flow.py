"""The stages, in order. Each is a function from a placement to a new one, and may be called alone."""

from collections.abc import Callable
from functools import partial

from or3d.detail.anneal import anneal
from or3d.legalise.legal import make_legal
from or3d.macros import search
from or3d.model.arrays import Ints
from or3d.model.check import violations
from or3d.model.objective import cost, planning_price
from or3d.model.placement import Placement, with_macro_keep_outs
from or3d.model.problem import Problem
from or3d.model.room import start as start
from or3d.partition import differentiable, fm, given
from or3d.partition.feasible import fit_areas
from or3d.place import coplace
from or3d.settings import Settings
from or3d.stage.context import stage
from or3d.stage.effort import EFFORTS
from or3d.stage.journal import Journal

Polish = Callable[[Placement], Placement]


def place(
    problem: Problem, settings: Settings, journal: Journal, tiers: Ints | None = None, polish: Polish | None = None
) -> Placement:
    """The whole flow. `tiers` replaces the partitioner, and `polish` is OpenROAD's detailed placement."""
    placement = place_flat(problem, start(problem), settings, journal)
    placement = assign_tiers(problem, placement, settings, journal, tiers)
    placement = co_place(problem, placement, settings, journal)
    placement = refine_tiers(problem, placement, settings, journal)
    placement = legalise(problem, placement, settings, journal)
    placement = place_detailed(problem, placement, settings, journal)
    if polish:
        with stage("openroad", problem, settings, journal) as run:
            polished = polish(placement)
            better = cost(problem, polished) < cost(problem, placement) and not violations(problem, polished)
            placement = run.reached(polished if better else placement)
    return placement


def partition(problem: Problem, settings: Settings, journal: Journal, tiers: Ints | None = None) -> Placement:
    """The flow up to the tier split, made legal as it stands."""
    placement = place_flat(problem, start(problem), settings, journal)
    placement = assign_tiers(problem, placement, settings, journal, tiers)
    return legalise(problem, placement, settings, journal)


def place_flat(problem: Problem, placement: Placement, settings: Settings, journal: Journal) -> Placement:
    with stage("flat", problem, settings, journal) as run:
        found = search.search(problem, placement, run.effort, partial(fit_areas, problem), run.random, journal)
        return run.reached(coplace.centre_hbts(problem, found))


def assign_tiers(
    problem: Problem, placement: Placement, settings: Settings, journal: Journal, tiers: Ints | None = None
) -> Placement:
    problem = with_macro_keep_outs(problem, placement)
    with stage("partition", problem, settings, journal) as run:
        if tiers is None and settings.partitioner in differentiable.OBJECTIVES:
            split = differentiable.partition(
                problem, placement, settings, run.effort.partition_steps, run.random, journal
            )
            split = fm.reduce_cuts(problem, split)
        else:
            split = given.partition(problem, placement, tiers, settings, run.random, journal)
        return run.reached(coplace.centre_hbts(problem, split))


def co_place(problem: Problem, placement: Placement, settings: Settings, journal: Journal) -> Placement:
    problem = with_macro_keep_outs(problem, placement)
    with stage("each die", problem, settings, journal) as run:
        placement = run.reached(coplace.place_each_die(problem, placement, run.effort, run.random, journal))
    with stage("co-place", problem, settings, journal) as run:
        return run.reached(coplace.co_place(problem, placement, run.effort, run.random, journal))


def refine_tiers(problem: Problem, placement: Placement, settings: Settings, journal: Journal) -> Placement:
    """FM and re-placement, while they pay."""
    problem, price = with_macro_keep_outs(problem, placement), planning_price(problem)
    for _ in range(EFFORTS[settings.effort].refinements):
        refined, milestones = placement, len(journal.milestones)
        if "fm" not in settings.skip:
            with stage("fm", problem, settings, journal) as run:
                refined = run.reached(coplace.centre_hbts(problem, fm.refine(problem, refined, price)))
        if "re-place" not in settings.skip:
            with stage("re-place", problem, settings, journal) as run:
                refined = run.reached(coplace.co_place(problem, refined, run.effort, run.random, journal))
        if cost(problem, refined, price) >= cost(problem, placement, price):
            del journal.milestones[milestones:]
            break
        placement = refined
    return placement


def legalise(problem: Problem, placement: Placement, settings: Settings, journal: Journal) -> Placement:
    with stage("legalise", problem, settings, journal) as run:
        return run.reached(make_legal(problem, placement, run.random, journal))


def place_detailed(problem: Problem, placement: Placement, settings: Settings, journal: Journal) -> Placement:
    problem = with_macro_keep_outs(problem, placement)
    with stage("detailed", problem, settings, journal) as run:
        annealed = anneal(
            problem, placement, run.effort.sweeps(problem.netlist.cells), run.effort.heat, run.random, journal
        )
        return run.reached(min(placement, annealed, key=partial(cost, problem)))


def warm_up() -> None:
    """Compile every kernel, by placing a sample with each objective."""
    from or3d.model.sample import sample_problem

    for partitioner in differentiable.OBJECTIVES:
        place(sample_problem(0, 60, macros=2), Settings(effort="fast", partitioner=partitioner), Journal())
