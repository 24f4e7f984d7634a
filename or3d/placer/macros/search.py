"""The search for a short flat placement: several starts, each arranging the macros and placing the cells in turn."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from or3d.errors import InputError, some
from or3d.model.netlist import MACRO
from or3d.model.objective import Renew
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import core_frame, joint_share, movable
from or3d.model.stage.effort import Effort
from or3d.model.stage.journal import Journal
from or3d.placer.macros.anneal import arrange_macros
from or3d.placer.macros.aprons import Aprons
from or3d.placer.macros.packing import pack_tightly
from or3d.placer.macros.state import BINS, area_price
from or3d.placer.macros.tolls import tolled_area
from or3d.placer.place import coarse
from or3d.placer.place.flat import cold_start, place_flat
from or3d.placer.place.nesterov import Schedule, cold_weight
from or3d.runtime.kernels.threads import run_all

#: Later stages place the cells again, so the flat placement need not be spread further than this.
OVERFLOW = 0.15
#: The density weight at which cells go on after the macros have moved. From a lower one they would gather on top of
#: the macros, and then spread into whichever gaps are nearest.
WARM_WEIGHT = 3e-3
#: The density weight from which timing places the cells again: low enough for critical cells to cross the die.
STEERED_WEIGHT = 1e-4
#: After clusters have settled the arrangement, the density weight's growth is raised to this power.
CLUSTERED_GROWTH_POWER = 1.5
#: With timing, macros get this many times the starts: such a design goes on to be routed, which takes far longer.
TIMED_STARTS = 2
#: A start then arranges the overlapping macros this many times. The results differ by a tenth, and cost little.
TIMED_ARRANGEMENTS = 4
#: Random corner packings to choose from...
PACKINGS = 30
#: ...but no more than hold this many macros in all.
PACKED_MACROS = 600

Check = Callable[[Placement], object]
_COST = itemgetter(1)


def search(
    problem: Problem, placement: Placement, effort: Effort, check: Check, random: np.random.Generator, journal: Journal
) -> Placement:
    """`check` raises InputError if the cells cannot fit beside a placement's macros."""
    starts = effort.starts(problem.netlist.cells, bool(movable(problem, MACRO).any()))
    if placement.net_pressure is not None and movable(problem, MACRO).any():
        starts = min(TIMED_STARTS * starts, effort.most_starts)
    if _mostly_macros(problem):  # either kind of start may then be much the shorter
        starts = min(max(starts, 2), effort.most_starts)

    def attempt(index: int, own: np.random.Generator) -> tuple[Placement, float] | InputError:
        try:
            return _one_start(problem, placement, effort, check, index, own, Journal() if index else journal)
        except InputError as refusal:  # another start may yet find room
            return refusal

    results = run_all([partial(attempt, *each) for each in enumerate(random.spawn(starts))])
    found = [each for each in results if not isinstance(each, InputError)]
    if not found:
        raise results[0]
    return min(found, key=_COST)[0]


def survey(problem: Problem, placement: Placement, effort: Effort, random: np.random.Generator, renew: Renew) -> None:
    """Place macros and cells together under `renew`, so that the weights know the timing before macros are chosen."""
    schedule = Schedule(cold_weight(problem.netlist.cells), effort.growth, OVERFLOW)
    place_flat(problem, cold_start(problem, placement, random), True, schedule, random, Journal(), renew)


def steer(
    problem: Problem,
    placement: Placement,
    effort: Effort,
    check: Check,
    random: np.random.Generator,
    journal: Journal,
    renew: Renew,
) -> Placement:
    """Place the best start again, macros too, under weights that follow its timing."""
    schedule = Schedule(STEERED_WEIGHT, effort.growth, OVERFLOW)
    placement, _ = place_flat(renew(placement), placement, False, schedule, random, journal, renew)
    if not movable(problem, MACRO).any():
        return placement
    weighted, warm = renew(placement), replace(schedule, weight=WARM_WEIGHT)
    if (legal := _arranged(weighted, placement, effort, check, False, random)) is None:
        return placement
    # The annealer sees the cells where they are, and now and then finds a floorplan that is much the worse.
    best, _ = min((_with_cells(weighted, each, warm, random, journal) for each in (placement, legal)), key=_COST)
    return place_flat(renew(best), best, False, warm, random, journal, renew)[0]


def _one_start(
    problem: Problem,
    placement: Placement,
    effort: Effort,
    check: Check,
    index: int,
    random: np.random.Generator,
    journal: Journal,
) -> tuple[Placement, float]:
    cold = Schedule(cold_weight(problem.netlist.cells), effort.growth, OVERFLOW)
    warm = Schedule(WARM_WEIGHT, cold.growth, cold.overflow)
    placement = cold_start(problem, placement, random)

    def from_cold(placement: Placement) -> tuple[Placement, float]:
        if movable(problem).sum() < coarse.LEAST_CELLS:
            return place_flat(problem, placement, False, cold, random, journal)
        start = coarse.clustered_start(problem, placement, effort.growth, random)
        return place_flat(
            problem,
            start,
            False,
            replace(cold, weight=coarse.WEIGHT, growth=effort.growth**CLUSTERED_GROWTH_POWER),
            random,
            journal,
        )

    if not movable(problem, MACRO).any():
        return from_cold(placement)

    def arranged(placement: Placement, afresh: bool) -> list[tuple[Placement, float]]:
        legal = _arranged(problem, placement, effort, check, afresh, random)
        return [] if legal is None else [_with_cells(problem, legal, warm, random, journal)]

    # Macros that spread with the cells suit most designs. A few that fill most of the dies do better from a corner,
    # which leaves the cells one space and not many slivers.
    found = []
    if index % 2 == 0:
        spread = place_flat(problem, placement, True, cold, random, journal)[0]
        for _ in range(1 if placement.net_pressure is None else min(TIMED_ARRANGEMENTS, effort.most_starts)):
            found += arranged(spread, True)
    best = min(found, key=_COST) if found else _tolled(problem, *from_cold(packed(problem, placement, check, random)))
    for _ in range(effort.macro_turns - 1):
        best = min([best, *arranged(best[0], False)], key=_COST)
    return best


def _with_cells(
    problem: Problem, floorplan: Placement, schedule: Schedule, random: np.random.Generator, journal: Journal
) -> tuple[Placement, float]:
    return _tolled(problem, *place_flat(problem, floorplan, False, schedule, random, journal))


def _tolled(problem: Problem, placement: Placement, length: float) -> tuple[Placement, float]:
    return placement, length * (1 + tolled_area(problem, placement, BINS) * area_price(problem))


def _arranged(
    problem: Problem, placement: Placement, effort: Effort, check: Check, afresh: bool, random: np.random.Generator
) -> Placement | None:
    """None unless the macros find legal places that leave room for the cells."""
    aprons = Aprons(problem)
    found, left = arrange_macros(aprons.problem, aprons.added(placement), effort.macro_moves, afresh, random)
    found = aprons.removed(found)
    return found if not left and _passes(check, found) else None


def _mostly_macros(problem: Problem) -> bool:
    """Whether they cover more than half of the dies that have rows."""
    room = core_frame(problem)[1].prod() * sum(len(die.rows) > 0 for die in problem.dies)
    return bool(problem.netlist.area[:, movable(problem, MACRO)].mean(axis=0).sum() > room / 2)


def packed(problem: Problem, placement: Placement, check: Check, random: np.random.Generator) -> Placement:
    """The macros packed into a corner, so as to leave the most open space that passes the check."""
    tries = int(np.clip(PACKED_MACROS // movable(problem, MACRO).sum(), 1, PACKINGS))
    aprons = Aprons(problem)

    def pack(random: np.random.Generator | None) -> tuple[Placement, list[int]]:
        packing, left = pack_tightly(aprons.problem, aprons.added(placement), random)
        return aprons.removed(packing), left

    packings = [packing for packing, left in (pack(random) for _ in range(tries)) if not left]
    for candidate in sorted(packings, key=lambda packing: -_openness(problem, packing)):
        if _passes(check, candidate):
            return candidate
    candidate, left = pack(None)
    if left:
        names = some([problem.netlist.cell_names[macro] for macro in left])
        raise InputError(f"no room was found for the macros {names}. Enlarge the dies or reduce the halo")
    check(candidate)
    return candidate


def _openness(problem: Problem, placement: Placement) -> float:
    """Large where both dies' free rows lie together in a few wide spaces."""
    free = joint_share(problem, placement, (8, 8))
    return float(np.sum((free[1:, 1:] + free[1:, :-1] + free[:-1, 1:] + free[:-1, :-1]) ** 2))


def _passes(check: Check, placement: Placement) -> bool:
    try:
        check(placement)
    except InputError:
        return False
    return True
