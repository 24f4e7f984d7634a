"""The outline in which a design can be placed: the folded one, or the least larger one that serves."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from or3d.errors import InputError, NeedsRoom, some
from or3d.model.netlist import MACRO
from or3d.model.problem import Problem
from or3d.model.stage.journal import Journal
from or3d.run.prepare import ContestSource, Source, pinned
from or3d.settings import Settings

T = TypeVar("T")
#: The folded area grows by these factors: finely at first, since area costs wirelength.
#: A factor of 2 is the 2D outline; more is needed only for wide halos or a design of little but one macro.
GROWTH = (1.02, 1.05, 1.1, 1.15, 1.2, 1.3, 1.4, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0, 8.0, 16.0, 64.0)
#: At this growth one die holds every cell, and so no HBT is needed unless cells are pinned.
ONE_DIE = 2.0
#: A larger outline has more sites, and also a smaller cut, since its dies may be less evenly filled. So a lack of
#: sites by some factor asks for this power of it.
GROWTH_POWER = 0.5
#: After the flow has failed for lack of room, the next try has at least this much more.
LEAST_RETRY = 1.04
#: Where the outline cannot grow, the room in front of macros' pins shrinks through these shares.
APRON_SHARES = (0.5, 0.25, 0.0)
#: With constraints, this share of the HBT sites is left for finishing. A small clock tree alone can take a tenth.
SPARE_SITES = 0.2
#: A message names this many macros.
NAMED = 8


class Fitting:
    """`problem` has its pinned tiers, and an outline that holds its macros."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self.source, self.settings = source, settings
        self.start_from(1.0)

    def start_from(self, scale: float) -> None:
        """Begin anew with so many times the folded area."""
        self.scale, self.channels, self.apron_share = scale, True, 1.0
        self._fold(1.0)
        self.lacks = ["no room for the cells or the IO pins"] if self.growth > 1 else []
        if names := self._misfits():
            lack = f"no room for macros {some(names, NAMED)}"
            self.lacks.append(lack)
            while self._misfits():
                if not (self._grow(1.0) or self._shrink_aprons()):
                    raise InputError(f"the outline has {lack}: {self._remedies()}")

    @property
    def growth(self) -> float:
        """The factor by which the area has grown since `start_from`, for lack of room."""
        return round(self.source.growth / self.scale, 9)

    def solve(self, work: Callable[[Problem], T], journal: Journal) -> T:
        """Do `work`, again and again with more room while that is what it lacks. Then say once what has changed."""
        while True:
            try:
                result = work(self.problem)
                break
            except NeedsRoom as error:
                if not self._relax(error):
                    raise
                journal.info(f"the outline has {error.lack}, so the placement starts again")
                journal.forget_placements()
        if self.growth > 1 and not self.settings.finds_area:
            lacks = " and ".join(dict.fromkeys(self.lacks))
            journal.warn(f"the folded outline has {lacks}: its area was grown by {self.growth - 1:.0%}")
        if not self.channels:
            journal.warn("the outline is too full to close the narrow gaps beside macros: rows there may get no power")
        if self.apron_share < 1:
            journal.warn("the outline leaves little room before the macros' pins, which may not route: enlarge it")
        for warning in self.source.warnings:
            journal.warn(warning)
        return result

    def _relax(self, error: NeedsRoom) -> bool:
        self.lacks.append(error.lack)
        wanted, growth = max(error.factor**GROWTH_POWER, LEAST_RETRY), self.growth
        if growth < ONE_DIE**2 and self._grow(min(wanted, ONE_DIE / growth) if growth < ONE_DIE else wanted):
            return True
        if error.factor > 1 or not (self.problem.netlist.kind == MACRO).any():
            return False
        if self._shrink_aprons():
            return True
        if not self.problem.channel:
            return False
        self.channels = False
        self._fold(growth)
        return True

    def _fold(self, growth: float) -> None:
        problem = pinned(self.source.problem(self.scale * growth, self.channels), self.settings)
        will_be_finished = self.settings.sdc is not None and not isinstance(self.source, ContestSource)
        self.problem = replace(
            problem, apron_share=self.apron_share, spare_sites=SPARE_SITES if will_be_finished else 0.0
        )

    def _shrink_aprons(self) -> bool:
        from or3d.placer.macros.aprons import Aprons

        if not Aprons(self.problem).matter:
            return False
        self.apron_share = max(share for share in APRON_SHARES if share < self.apron_share)
        self.problem = replace(self.problem, apron_share=self.apron_share)
        return True

    def _grow(self, factor: float) -> bool:
        growth = self.growth
        larger = [each for each in GROWTH if each > growth and each >= growth * factor - 1e-9]
        if self.source.outline_is_fixed or not larger:
            return False
        self._fold(larger[0])
        return True

    def _misfits(self) -> list[str]:
        if not (self.problem.netlist.kind == MACRO).any():
            return []
        from or3d.placer.macros.packing import misfits  # it loads Numba

        return misfits(self.problem)

    def _remedies(self) -> str:
        settings = self.settings
        remedies = [] if isinstance(self.source, ContestSource) else ["give a larger --die-area"]
        if self.problem.halo:
            remedies.append("narrow --macro-halo")
        remedies += [f"change their tiers in {path}" for path in (settings.pin_tiers, settings.partition) if path]
        return ", or ".join(remedies) or "enlarge DieSize"


def fitted(source: Source, settings: Settings, journal: Journal) -> Problem:
    """For a caller that does not run the flow, and so cannot find that the outline has too few HBT sites."""
    return Fitting(source, settings).solve(lambda problem: problem, journal)
