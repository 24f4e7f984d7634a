"""`--utilization auto`: the least area in which a design fits and routes.

Tracks grow with the area, and wires only with its root. So a rough placement's need of tracks says what area would do.
That is tried next, until the need is just below the aim.
"""

import math
from typing import TYPE_CHECKING

from or3d.errors import InputError, NeedsRoom
from or3d.finish.routing.room import FEW_CROSSINGS
from or3d.model.arrays import Ints
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.tracks.picture import ROUTABLE, picture
from or3d.run.fitting import Fitting
from or3d.run.prepare import ContestSource
from or3d.settings import USUAL_UTILIZATION

if TYPE_CHECKING:
    from or3d.timing.weights import Timing

#: The aim for a rough placement's `flow.track_load`. The annealer can raise that a little.
AIM = 0.98
#: The search ends at a load this share below the aim, or at an area that is twice this share above a failed one.
TOLERANCE = 0.03
MOST_TRIES = 8
#: If the global router overflows though the picture says that it need not, the load counts as this.
OVERFLOW_LOAD = 1.04
#: One step changes the area by at most this factor.
MOST_STEP = 4.0
#: The area that the macros leave is not in proportion to the whole, so the cells' least area takes steps to find.
FILL_STEPS = 12


def find_least_area(fitting: Fitting, journal: Journal, tiers: Ints | None, timing: "Timing | None") -> None:
    """Leave the `fitting` at that area, if its settings ask for it."""
    settings = fitting.settings
    if not settings.finds_area or isinstance(fitting.source, ContestSource):
        return

    def flat_load(problem: Problem) -> float:
        flat = flow.place_flat(problem, flow.start(problem), settings, Journal(), timing)
        return picture(problem, flat, placed_hbts=False).pooled().need / ROUTABLE

    def rough_load(problem: Problem) -> float:
        rough = flow.place_roughly(problem, settings, Journal(), tiers, timing)
        return flow.track_load(problem, flow.balance_tracks(problem, rough, settings, Journal(), timing), timing)

    with journal.stage("least area"):
        least = _for_the_cells(fitting)
        load = fitting.solve(flat_load, Journal())
        scale, failed, best = max(_next(fitting.source.growth, load), least), 0.0, math.inf
        for _ in range(MOST_TRIES):
            fitting.start_from(scale)
            load = fitting.solve(rough_load, Journal())
            found = (
                f"with {_area(fitting.problem):,.0f} µm² for a die, the wires need {load * ROUTABLE:.0%} of the tracks"
            )
            journal.info(found)
            area = fitting.source.growth
            failed, best = (failed, min(best, area)) if load <= AIM else (max(failed, area), best)
            is_least = fitting.growth > 1 or scale <= least or load >= (1 - TOLERANCE) * AIM
            if (load <= AIM and is_least) or best <= (1 + 2 * TOLERANCE) * failed:
                break
            if not failed < (scale := max(_next(area, load), least)) < best:
                scale = math.sqrt(failed * best) if failed and best < math.inf else max(least, 1.1 * failed)
        if best == math.inf:
            raise InputError(f"--utilization auto finds no area that routes: even {found}. Give more routing layers")
        fitting.start_from(best)


class FinalCheck:
    """With `--utilization auto`, it asks for more area until the finished placement routes.

    Without timing, no synthesis will change the wires, so the global router itself is asked.
    """

    def __init__(self, fitting: Fitting, journal: Journal, timing: "Timing | None") -> None:
        self._fitting, self._journal, self._timing, self._overflow = fitting, journal, timing, math.inf

    def require_routable(self, placement: Placement) -> None:
        source = self._fitting.source
        if not self._fitting.settings.finds_area or isinstance(source, ContestSource):
            return
        load, lack = flow.track_load(self._fitting.problem, placement, self._timing), "too few tracks for the wires"
        if not self._timing:
            with self._journal.stage("least area"):
                overflow = source.overflow(placement)
            if self._overflow <= overflow <= FEW_CROSSINGS:
                self._journal.warn(f"the global route has an overflow of {overflow:,}, which more area does not lower")
                return
            load, self._overflow = max(load, OVERFLOW_LOAD) if overflow else 0.0, overflow
        if load > 1:
            # Fitting grows the area by the root of this factor.
            raise NeedsRoom(f"--utilization auto finds no area that routes: the dies have {lack}", lack, load**4)


def _next(scale: float, load: float) -> float:
    return scale * min(max((load / ((1 - TOLERANCE / 2) * AIM)) ** 2, 1 / MOST_STEP), MOST_STEP)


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
