"""`--utilization auto`: the least area in which a design fits and routes.

Tracks grow with the area, and wires only with its root. So a rough placement's need of tracks says what area would do.
That is tried next, until the need is just below the aim.
"""

import math
from typing import TYPE_CHECKING

from or3d.errors import InputError
from or3d.model.arrays import Ints
from or3d.model.problem import Problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.tracks.picture import picture
from or3d.run.fitting import Fitting
from or3d.run.prepare import ContestSource
from or3d.settings import USUAL_UTILIZATION

if TYPE_CHECKING:
    from or3d.timing.weights import Timing

#: A rough placement aims at this share of the need that routes, since the annealer can raise it a little.
MARGIN = 0.98
#: An area is taken if its need is within this share of the aim, or if it is within twice that of one that failed.
TOLERANCE = 0.03
MOST_TRIES = 8
#: One step changes the area by at most this factor.
MOST_STEP = 4.0
#: The area that the macros leave is not in proportion to the whole, so the cells' least area takes steps to find.
FILL_STEPS = 12


def find_least_area(fitting: Fitting, journal: Journal, tiers: Ints | None, timing: "Timing | None") -> None:
    """Leave the `fitting` at that area, if its settings ask for it."""
    settings = fitting.settings
    if not settings.finds_area or isinstance(fitting.source, ContestSource):
        return

    def flat_need(problem: Problem) -> float:
        flat = flow.place_flat(problem, flow.start(problem), settings, Journal(), timing)
        return picture(problem, flat, placed_hbts=False).pooled().need

    def rough_need(problem: Problem) -> float:
        rough = flow.place_roughly(problem, settings, Journal(), tiers, timing)
        return picture(problem, flow.balance_tracks(problem, rough, settings, Journal(), timing)).need

    with journal.stage("least area"):
        aim, least = MARGIN * flow.most_need(timing), _for_the_cells(fitting)
        need = fitting.solve(flat_need, Journal())
        scale, failed, best = max(_next(fitting.source.growth, need / aim), least), 0.0, math.inf
        for _ in range(MOST_TRIES):
            fitting.start_from(scale)
            need = fitting.solve(rough_need, Journal())
            journal.info(f"with {_area(fitting.problem):,.0f} µm² for a die, the wires need {need:.0%} of the tracks")
            area = fitting.source.growth
            failed, best = (failed, min(best, area)) if need <= aim else (max(failed, area), best)
            is_least = fitting.growth > 1 or scale <= least or need >= (1 - TOLERANCE) * aim
            if (need <= aim and is_least) or best <= (1 + 2 * TOLERANCE) * failed:
                break
            if not failed < (scale := max(_next(area, need / aim), least)) < best:
                scale = math.sqrt(failed * best) if failed and best < math.inf else max(least, 1.1 * failed)
        if best == math.inf:
            raise InputError(
                f"--utilization auto finds no area that routes: even with {_area(fitting.problem):,.0f} µm² for a die, "
                f"the wires need {need:.0%} of the tracks somewhere. Give more routing layers, or --die-area"
            )
        fitting.start_from(best)


def _next(scale: float, share_of_aim: float) -> float:
    return scale * min(max((share_of_aim / (1 - TOLERANCE / 2)) ** 2, 1 / MOST_STEP), MOST_STEP)


def _for_the_cells(fitting: Fitting) -> float:
    """Leave the `fitting` at the least area that holds the macros and the IO pins, and the cells at their density."""
    source, most, too_small, enough = fitting.source, fitting.settings.density or USUAL_UTILIZATION, 0.0, math.inf
    assert not isinstance(source, ContestSource)
    for _ in range(FILL_STEPS):
        area, fill = source.growth, source.fill
        if fill <= most:
            enough = min(enough, area)
        if fill > most or fitting.growth > 1:
            too_small = max(too_small, area if fill > most else fitting.scale)
        if enough <= (1 + TOLERANCE) * too_small or (1 - TOLERANCE) * most <= fill <= most or area > enough:
            break
        guess = area * min(max(fill / ((1 - TOLERANCE / 2) * most), 1 / MOST_STEP), MOST_STEP)
        fitting.start_from(guess if too_small < guess < enough else math.sqrt(too_small * enough))
    fitting.start_from(enough := min(enough, max(source.growth, MOST_STEP * too_small)))
    return enough


def _area(problem: Problem) -> float:
    x0, y0, x1, y1 = problem.outline
    return (x1 - x0) * (y1 - y0) / (problem.units_per_micron or 1) ** 2
