"""Time one die or a stack in each corner, and find its power. `evaluate` and `finish` both measure here."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from or3d.errors import InputError
from or3d.formats.platform import BondRules
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.runtime.remote import Remote
from or3d.timing.sta.clocks import ClockTrees
from or3d.timing.sta.corners.slowing import MOST_MISMATCH, Slowing, each_die
from or3d.timing.sta.figures import Timed, TimingFigures, slack_histogram
from or3d.timing.sta.opensta import TimingInputs
from or3d.timing.sta.power import DiePower
from or3d.timing.sta.stack import StackTimer, TimedDie

#: What the corner of a run that names none is called, where it stands beside its slowed ones.
NOMINAL = "nominal"


class Corner(NamedTuple):
    timed: Timed
    watts: dict[str, float]  # by instance
    powers: dict[str, DiePower]  # by die
    voltage: float | None  # None if the corner's own files give none
    is_slowed: bool = False


class Measurement(NamedTuple):
    corners: dict[str, Corner]
    #: The largest share by which each die in turn can be slower while hold is met in every corner. It is 0 if hold is
    #: missed even so, and None with ideal clocks or if no hold is checked.
    hold_mismatch: float | None = None

    @property
    def unslowed(self) -> "Measurement":
        return self._replace(corners={name: each for name, each in self.corners.items() if not each.is_slowed})

    @property
    def slowest(self) -> Timed:
        """The corner with the least setup slack."""
        return min((each.timed for each in self.corners.values()), key=lambda own: own.figures.worst_slack_ps or 0)

    @property
    def fastest(self) -> Timed:
        """The corner with the least hold slack."""
        return min((each.timed for each in self.corners.values()), key=lambda own: own.figures.hold_slack_ps or 0)

    @property
    def limiting(self) -> Timed:
        """The corner that needs the slowest clocks."""
        return max((each.timed for each in self.corners.values()), key=lambda own: own.periods.scale or 0)

    @property
    def periods(self) -> dict[str, float | None]:
        """By clock, the shortest that works in every corner."""
        every = [each.timed for each in self.corners.values()]
        return {
            clock: max(every, key=lambda own: own.periods.scales.get(clock, 0)).clocks[clock].period_ps
            for clock in every[0].clocks
        }

    @property
    def hottest(self) -> Corner:
        """The corner that draws most power."""
        return max(self.corners.values(), key=lambda own: own.timed.figures.power.power_mw)

    @property
    def by_corner(self) -> dict[str, TimingFigures]:
        return {name: each.timed.figures for name, each in self.corners.items()}

    @property
    def worst(self) -> TimingFigures:
        """Of each figure. The parts of the power are all one corner's, so that they add up."""
        every = list(self.by_corner.values())
        trees = [each.trees for each in every if each.trees]
        return TimingFigures(
            period_ps=self.limiting.figures.period_ps,
            worst_slack_ps=_least([each.worst_slack_ps for each in every]),
            wns_ps=_least([each.wns_ps for each in every]),
            tns_ps=_least([each.tns_ps for each in every]),
            hold_slack_ps=_least([each.hold_slack_ps for each in every]),
            violations={kind: max(each.violations[kind] for each in every) for kind in every[0].violations},
            power=self.hottest.timed.figures.power,
            trees=ClockTrees._make(map(_most, zip(*trees, strict=True))) if trees else None,
        )

    def record(self) -> dict[str, float | None]:
        """The figures of a design that has its clock trees, as `metrics.json` holds them."""
        figures = list(self.worst.record().items())
        after = 1 + [name for name, _ in figures].index("hold_slack_ps")
        return dict([*figures[:after], ("hold_mismatch", self.hold_mismatch), *figures[after:]])


def _least(values: Sequence[float | None]) -> float | None:
    return min((each for each in values if each is not None), default=None)


def _most(values: Sequence[float | None]) -> float | None:
    return max((each for each in values if each is not None), default=None)


class CornerTimers(ExitStack):
    """Each corner is timed alone, in a process of its own. The first starts at once, so bad constraints show early."""

    def __init__(self, dies: Sequence[TimedDie], inputs: TimingInputs) -> None:
        """The first die has the ports."""
        super().__init__()
        self._dies, self._inputs, seen = dies, dict[str, TimingInputs](), []
        for name, corner in inputs.stack_corners().items():
            # One die has only the bottom half of a mixed corner, and may have been timed in that already.
            if len(dies) > 1 or name not in inputs.mixed or corner.bottom not in seen:
                self._inputs[name] = inputs.in_corner(name)
            seen.append(corner.bottom)
        self._first = self._start(next(iter(self._inputs.values())))

    def constraint_warnings(self) -> list[str]:
        sdc = next(iter(self._inputs.values())).sdc
        return self._first.saying(f"reading {sdc} and the Liberty files").call(StackTimer.constraint_warnings)

    def try_all(self) -> None:
        """In place of `measure`: refuse constraints that some corner cannot take, such as another corner's library."""
        for name, inputs in self._inputs.items():
            self._start(inputs).saying(f"reading {inputs.sdc} in corner {name}").call(StackTimer.constraint_warnings)
            self.close()

    def measure(
        self, spefs: Sequence[Path], bond: BondRules, has_trees: bool, has_true_names: bool = False
    ) -> Measurement:
        """With each die's parasitics, as `StackTimer.wire` takes them. It can be called once."""
        corners, survived = dict[str, Corner](), None
        for name, inputs in self._inputs.items():
            timer = self._start(inputs) if corners else self._first
            timed = timer.call(StackTimer.measure, spefs, bond, has_trees, has_true_names)
            own = Corner(timed, *timer.call(StackTimer.powers), inputs.voltage(name))
            corners[name or NOMINAL if inputs.mismatch else name] = own
            for slowing in each_die(inputs.mismatch, len(self._dies)):
                slowed = timer.call(StackTimer.measure_slowed, slowing, timed)
                corners[_slowed_name(name, inputs, slowing)] = own._replace(timed=slowed, is_slowed=True)
            if has_trees and (slack := timed.figures.hold_slack_ps) is not None:
                survived = timer.call(StackTimer.hold_mismatch, slack, MOST_MISMATCH if survived is None else survived)
            self.close()
        return Measurement(corners, survived)

    def _start(self, inputs: TimingInputs) -> Remote[StackTimer]:
        child = self.enter_context(Child("timing the design", InputError, slowness=SLOW))
        return Remote(child, StackTimer, self._dies, inputs)


def _slowed_name(name: str, inputs: TimingInputs, slowing: Slowing) -> str:
    bottom, _, top = name.partition("/") if name in inputs.mixed else (name or NOMINAL, "", "")
    return slowing.name(bottom, top or bottom)


def variation_findings(timing: Measurement, inputs: TimingInputs) -> dict[str, Any]:
    """What was assumed of the two dies, and each corner's figures unless there is only the unnamed one."""
    findings: dict[str, Any] = {"mixed_corners": list(inputs.mixed), "die_mismatch": inputs.mismatch}
    if any(timing.corners):
        findings["corners"] = {name: each.record() for name, each in timing.by_corner.items()}
    return findings


def timing_findings(designs: Mapping[str, Measurement], figures: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    """Each design's `figures`, and what findings hold besides: the clocks' periods, the worst paths and the slacks.

    The first design is the stack. The `period_ps` of the others is given for the clock that limits the stack, so that
    like stands beside like. It is that clock's period when all clocks run as fast as the design allows.
    """
    findings: dict[str, Any] = dict(figures)
    if not designs:
        return findings
    first, *others = designs
    if clock := designs[first].limiting.periods.limiting:
        findings["period_clock"] = clock
        for name in others:
            own = designs[name].limiting.periods
            if own.scale and math.isfinite(own.scale) and clock in own.given:
                findings[name] = figures[name] | {"period_ps": round(own.scale * own.given[clock], 2)}
    findings["periods"] = {name: each.periods for name, each in designs.items()}
    if slacks := {name: each.slowest.slacks for name, each in designs.items() if each.slowest.slacks}:
        findings["worst_paths"] = {name: each.slowest.paths for name, each in designs.items()}
        findings["worst_hold_paths"] = {name: each.fastest.hold_paths for name, each in designs.items()}
        findings["slack_histogram"] = slack_histogram(slacks)
    return findings
