"""The record of one run: what each stage took and reached. Stages write to it; displays and reports read it."""

import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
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
    _times_file: Path | None = None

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
            if self._times_file:
                with suppress(OSError):  # the run's own files tell of a full disk
                    self._times_file.write_text(json.dumps(self.stage_seconds))

    def keep_times_in(self, path: Path) -> None:
        """For a run that can be resumed: add the times that earlier runs left in this file, and keep it up to date."""
        self._times_file = path
        with suppress(OSError, ValueError):  # there was no earlier run, or it was killed as it wrote
            earlier = json.loads(path.read_text())
            own = self.stage_seconds
            self.stage_seconds = {name: earlier.get(name, 0.0) + own.get(name, 0.0) for name in earlier | own}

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
