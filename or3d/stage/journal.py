"""The record of one run: what each stage took and reached. Stages write to it; displays and reports read it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from or3d.model.arrays import Floats

#: A snapshot keeps about this many cells, so that a report stays small.
SNAPSHOT_CELLS = 8000


class Event(NamedTuple):
    kind: Literal["start", "step", "end", "info", "warning"]
    stage: str
    text: str = ""
    done: float = 0.0  # the share of the stage that is behind us


class Milestone(NamedTuple):
    """Lengths after a stage, in database units."""

    stage: str
    d2d_hpwl: float
    flat_hpwl: float
    hbts: int


class Snapshot(NamedTuple):
    """A sample of the cells during partitioning."""

    step: int
    centre: Floats  # (n, 2)
    top_probability: Floats  # (n,)


@dataclass
class Journal:
    listener: Callable[[Event], None] = lambda event: None
    stage_seconds: dict[str, float] = field(default_factory=dict)  # a stage that runs again adds to its time
    milestones: list[Milestone] = field(default_factory=list)
    #: stage -> quantity -> its value at each step. "hpwl" is in database units; the others have no unit.
    curves: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    snapshots: list[Snapshot] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: For each kind of what timing leaves out, its count and its first names. Empty without timing.
    untimed: dict[str, dict[str, object]] = field(default_factory=dict)
    _stage: str = ""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage. Stages do not nest."""
        self._stage, start = name, time.perf_counter()
        self.listener(Event("start", name))
        try:
            yield
            self.listener(Event("end", name, f"{time.perf_counter() - start:.1f} s", 1.0))
        finally:
            self.stage_seconds[name] = self.stage_seconds.get(name, 0.0) + time.perf_counter() - start
            self._stage = ""

    def step(self, done: float, **values: float) -> None:
        curves = self.curves.setdefault(self._stage, {})
        for name, value in values.items():
            curves.setdefault(name, []).append(float(value))
        text = ", ".join(
            f"{name} {value:{',' if isinstance(value, int) else '.4g'}}"
            for name, value in values.items()
            if name != "hpwl"
        )
        self.listener(Event("step", self._stage, text, min(max(done, 0.0), 1.0)))

    def snapshot(self, step: int, centre: Floats, top_probability: Floats) -> None:
        stride = len(centre) // SNAPSHOT_CELLS + 1
        self.snapshots.append(Snapshot(step, centre[::stride].copy(), top_probability[::stride].copy()))

    def aside(self) -> "Journal":
        """A silent one, for a trial within the present stage."""
        return Journal(_stage=self._stage)

    def adopt(self, trial: "Journal") -> None:
        self.curves |= trial.curves
        self.snapshots += trial.snapshots
        for text in trial.warnings:
            self.warn(text)

    def forget_placements(self) -> None:
        """The flow starts again. Its time so far still counts."""
        for record in (self.milestones, self.curves, self.snapshots):
            record.clear()

    def info(self, text: str) -> None:
        self.listener(Event("info", self._stage, text))

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.listener(Event("warning", self._stage, text))
