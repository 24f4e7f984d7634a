"""The stages, in order. Each is a function from a placement to a new one, and may be called alone.

With `timing`, a stage works under weights that follow the timing, and passes them on in the placement.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from or3d.errors import NeedsRoom
from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import MACRO, TOP
from or3d.model.objective import cost, is_scarce, planning_price
from or3d.model.placement import Placement, with_macro_keep_outs
from or3d.model.problem import Problem
from or3d.model.room import movable
from or3d.model.room import start as start
from or3d.model.stage.context import stage
from or3d.model.stage.effort import EFFORTS
from or3d.model.stage.journal import Journal
from or3d.placer.detail.anneal import anneal
from or3d.placer.legalise.legal import make_legal
from or3d.placer.legalise.sites import NoRoom
from or3d.placer.macros import search
from or3d.placer.partition import differentiable, fm, given
from or3d.placer.partition.feasible import fit_areas
from or3d.placer.partition.trials import best_partition
from or3d.placer.place import coarse, coplace
from or3d.placer.tracks import spreading
from or3d.placer.tracks.balance import balanced
from or3d.placer.tracks.picture import CROWDED, ROUTABLE, more_area, picture
from or3d.settings import Settings
from or3d.timing.weights import Steering, Timing

CONGESTION_ROUNDS = 10
#: The annealer may raise a high need of tracks by this factor, since balancing takes that much off again.
MOST_CROWDING = 1.05
#: Synthesis builds the large nets anew as trees of buffers, and prices their wire. That lowers the need by about this.
SYNTHESIS_SAVES = 0.03


def place(
    problem: Problem,
    settings: Settings,
    journal: Journal,
    tiers: Ints | None = None,
    timing: Timing | None = None,
) -> Placement:
    """The whole flow. `tiers` replaces the partitioner."""
    placement = place_roughly(problem, settings, journal, tiers, timing)
    return place_detailed(problem, placement, settings, journal, timing)


def place_roughly(
    problem: Problem, settings: Settings, journal: Journal, tiers: Ints | None = None, timing: Timing | None = None
) -> Placement:
    """The flow up to its first legal placement."""
    placement = place_flat(problem, start(problem), settings, journal, timing)
    placement = assign_tiers(problem, placement, settings, journal, tiers, timing)
    placement = co_place(problem, placement, settings, journal, timing)
    placement = refine_tiers(problem, placement, settings, journal, timing)
    placement = relieve_congestion(problem, placement, settings, journal, timing)
    return legalise(problem, placement, settings, journal, timing)


def partition(
    problem: Problem, settings: Settings, journal: Journal, tiers: Ints | None = None, timing: Timing | None = None
) -> Placement:
    """The flow up to the tier split, made legal as it stands."""
    placement = place_flat(problem, start(problem), settings, journal, timing)
    placement = assign_tiers(problem, placement, settings, journal, tiers, timing)
    return legalise(problem, placement, settings, journal, timing)


def place_flat(
    problem: Problem, placement: Placement, settings: Settings, journal: Journal, timing: Timing | None = None
) -> Placement:
    steering = Steering(timing, problem, placement)
    with stage("flat", problem, settings, journal) as run:
        tools = run.effort, partial(fit_areas, problem), run.random, journal
        if steering.renew and movable(problem, MACRO).any():
            search.survey(steering.problem, placement, run.effort, run.random, steering.renew)
        found = search.search(steering.problem, steering.carried(placement), *tools)
        if steering.renew:
            found = search.steer(problem, found, *tools, steering.renew)
        return run.reached(steering.carried(coplace.centre_hbts(problem, found)))


def assign_tiers(
    problem: Problem,
    placement: Placement,
    settings: Settings,
    journal: Journal,
    tiers: Ints | None = None,
    timing: Timing | None = None,
) -> Placement:
    problem = _steering(problem, placement, timing).problem
    with stage("partition", problem, settings, journal) as run:
        if tiers is None and settings.pins_every_cell:
            tiers = start(problem).tier
        if tiers is None and settings.partitioner in differentiable.OBJECTIVES:
            split = best_partition(problem, placement, settings, run.effort, run.random, journal)
        else:
            split = given.partition(problem, placement, tiers, settings, run.random, journal)
        return run.reached(coplace.centre_hbts(problem, split))


def co_place(
    problem: Problem, placement: Placement, settings: Settings, journal: Journal, timing: Timing | None = None
) -> Placement:
    steering = _steering(problem, placement, timing)
    for name, step in (("each die", coplace.place_each_die), ("co-place", coplace.co_place)):
        with stage(name, problem, settings, journal) as run:
            placement = run.reached(step(steering.problem, placement, run.effort, run.random, journal, steering.renew))
    return steering.carried(placement)


def refine_tiers(
    problem: Problem,
    placement: Placement,
    settings: Settings,
    journal: Journal,
    timing: Timing | None = None,
    foreign: bool = False,
) -> Placement:
    """FM and re-placement, while they pay. `foreign` says that the tiers are not those of `assign_tiers`."""
    price = planning_price(problem)
    if not (foreign or _refining_pays(problem, settings, timing)):
        return placement
    for _ in range(EFFORTS[settings.effort].refinements):
        steering, refined, milestones = _steering(problem, placement, timing), placement, len(journal.milestones)
        if "fm" not in settings.skip:
            with stage("fm", problem, settings, journal) as run:
                refined = run.reached(coplace.centre_hbts(problem, fm.refine(steering.problem, refined, price)))
        if "re-place" not in settings.skip:
            with stage("re-place", problem, settings, journal) as run:
                tools = run.effort, run.random, journal, steering.renew
                refined = run.reached(coplace.co_place(steering.problem, refined, *tools))
        if cost(steering.problem, refined, price) >= cost(steering.problem, placement, price):
            del journal.milestones[milestones:]
            break
        placement = steering.carried(refined)
    return placement


def _refining_pays(problem: Problem, settings: Settings, timing: Timing | None) -> bool:
    """Where HBTs are cheap and the partitioner's loss was the true length, the annealer finds the same by itself."""
    is_exact = settings.partitioner == "expected-d2d" and settings.partition is None
    is_cheap = problem.units_per_micron is not None and problem.bond.cost is None
    return settings.effort == "high" or timing is not None or is_scarce(problem) or not (is_exact and is_cheap)


def relieve_congestion(
    problem: Problem, placement: Placement, settings: Settings, journal: Journal, timing: Timing | None = None
) -> Placement:
    """Spread the cells where a die's wires would overflow, while that helps. A sparse design is left as it is."""
    if not _minds_tracks(problem, settings):
        return placement

    def use_at_cells(placement: Placement) -> Floats:
        return spreading.use_at_cells(problem, placement, picture(problem, placement))

    use = use_at_cells(placement)
    for _ in range(CONGESTION_ROUNDS):
        if use.max(initial=0) <= spreading.TOLERATED or not (
            roomy := spreading.with_more_room(problem, placement, use)
        ):
            break
        steering = _steering(problem, placement, timing)
        with stage("congestion", problem, settings, journal) as run:
            spread = coplace.co_place(steering.problem, roomy, run.effort, run.random, journal, steering.renew)
            if spreading.excess(new_use := use_at_cells(spread)) >= spreading.excess(use):
                break
            placement, use = run.reached(steering.carried(spread)), new_use
    return placement


def balance_tracks(
    problem: Problem,
    placement: Placement,
    settings: Settings,
    journal: Journal,
    timing: Timing | None = None,
    held: Bools | None = None,
) -> Placement:
    """Share a legal placement's wires out between the dies, if they are crowded. The annealer would undo this.

    The nets that are `held` keep their HBTs, and their cells keep their dies.
    """
    if not (_minds_tracks(problem, settings) and placement.cut(problem.netlist).any()):
        return placement
    if picture(problem, placement).need < CROWDED:
        return placement
    with stage("balance", problem, settings, journal) as run, suppress(NoRoom, NeedsRoom):
        even = balanced(_steering(problem, placement, timing).problem, placement, held)
        # Nearly full rows can send further cells to the other die.
        if even.cut(problem.netlist).sum() <= max(problem.hbt_limit, placement.cut(problem.netlist).sum()):
            return run.reached(even)
    return placement


def unless_crowded(problem: Problem, before: Placement, annealed: Placement, settings: Settings) -> Placement:
    """The annealer can pull a tangled netlist together until it no longer routes. Its work is then dropped."""
    if not _minds_tracks(problem, settings) or (need := picture(problem, annealed).need) <= ROUTABLE:
        return annealed
    return before if need > MOST_CROWDING * picture(problem, before).need else annealed


def track_load(problem: Problem, placement: Placement, timing: Timing | None) -> float:
    """The wires' need of tracks, over the need that routes. A placement with timing will go through synthesis."""
    return picture(problem, placement).need * (1 - SYNTHESIS_SAVES * bool(timing)) / ROUTABLE


def warn_of_tracks(
    problem: Problem, placement: Placement, settings: Settings, journal: Journal, timing: Timing | None
) -> None:
    if _minds_tracks(problem, settings) and (load := track_load(problem, placement, timing)) > 1:
        journal.warn(
            f"where they are densest, the wires need {load * ROUTABLE:.0%} of the tracks, so the design may not route: "
            f"give it {more_area(load * ROUTABLE):.2f} times the area, or --utilization auto"
        )


def _minds_tracks(problem: Problem, settings: Settings) -> bool:
    return "congestion" not in settings.skip and any(die.tracks for die in problem.dies)


def legalise(
    problem: Problem, placement: Placement, settings: Settings, journal: Journal, timing: Timing | None = None
) -> Placement:
    with stage("legalise", problem, settings, journal) as run:
        return run.reached(make_legal(Steering(timing, problem, placement).problem, placement, run.random, journal))


def place_detailed(
    problem: Problem, placement: Placement, settings: Settings, journal: Journal, timing: Timing | None = None
) -> Placement:
    steering = _steering(problem := _held_by_price(problem, placement, timing), placement, timing)
    with stage("detailed", problem, settings, journal) as run:
        effort = run.effort if placement.bloat is None else EFFORTS["fast"]  # a long anneal would undo the spreading
        sweeps = effort.sweeps(problem, bool(timing))
        heat = effort.first_heat(problem.netlist.cells, sweeps)
        annealed = anneal(steering.problem, placement, sweeps, heat, run.random, journal, steering.renew_in_rounds)
        annealed = unless_crowded(problem, placement, annealed, settings)
        placement = run.reached(steering.carried(min(placement, annealed, key=partial(cost, steering.problem))))
    return balance_tracks(problem, placement, settings, journal, timing)


def _held_by_price(problem: Problem, placement: Placement, timing: Timing | None) -> Problem:
    """The annealer knows no price of a die. So a cell is pinned if its own die is the cheaper by an HBT's price."""
    netlist, prices = problem.netlist, Steering(timing, problem, placement).problem.netlist.top_price
    if prices is None:
        return problem
    is_held = np.where(placement.tier == TOP, -prices, prices) > planning_price(problem)
    pinned = np.where(is_held, placement.tier, netlist.pinned_tier).astype(np.int8)
    return replace(problem, netlist=replace(netlist, pinned_tier=pinned))


def _steering(problem: Problem, placement: Placement, timing: Timing | None) -> Steering:
    """For the stages in which the macros stand still."""
    return Steering(timing, with_macro_keep_outs(problem, placement), placement)


def warm_up() -> None:
    """Compile every kernel, by placing a sample with each objective, and clustering it as if it were large."""
    from or3d.model.sample import sample_problem
    from or3d.timing.assemble import timed_sample

    for partitioner in differentiable.OBJECTIVES:
        place(sample_problem(0, 60, macros=2), Settings(effort="fast", partitioner=partitioner), Journal())
    problem, timing = timed_sample(sample_problem(0, 60))
    placement = place(problem, Settings(effort="fast"), Journal(), timing=timing)
    top, bottom = (replace(die, tracks=(1.0, 1.0)) for die in problem.dies)
    balanced(replace(problem, dies=(top, bottom)), placement)
    coarse.clustered_start(problem, start(problem), EFFORTS["fast"].growth, np.random.default_rng(0))
