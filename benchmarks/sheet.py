"""What an experiment writes with. Asking a sheet for a run's figures is also how that run gets planned."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks.runs import Record, Run, Store, disturbed, failure, own_figures
from benchmarks.suite import Suite

NOT_RUN, FAILED, NOT_TIMED = "not run", "failed", "not timed"
UNCONFIRMED, DISTURBED = "\\*", "†"


@dataclass(frozen=True)
class Value:
    """A number, or the reason why there is none. Its marks carry over to what is computed from it."""

    number: float = math.nan
    missing: str = ""
    marks: frozenset[str] = frozenset()

    def __bool__(self) -> bool:
        return not self.missing

    def __truediv__(self, other: "Value") -> "Value":
        missing = self.missing or other.missing or ("" if other.number else "–")
        return Value(missing=missing) if missing else Value(self.number / other.number, "", self.marks | other.marks)

    def __format__(self, style: str) -> str:
        return self.missing or format(self.number, style) + "".join(sorted(self.marks))


#: There is no such figure.
NONE = Value(missing="–")


def mean(values: Sequence[Value]) -> Value:
    """Of those that have run. A failure is never averaged away."""
    known = list(filter(None, values))
    if not known or any(value.missing == FAILED for value in values):
        return Value(missing=FAILED) if known else values[0]
    return Value(sum(value.number for value in known) / len(known), "", frozenset().union(*(v.marks for v in known)))


def geomean(values: Sequence[Value]) -> Value:
    """Only of a whole set, as means over different designs cannot be compared."""
    if missing := [value for value in values if not value]:
        return missing[0]
    return Value(geometric_mean(value.number for value in values), "", mean(values).marks)


@dataclass
class Sheet:
    suite: Suite
    store: Store
    images: Path | None = None  # where plots go; None while planning
    wanted: dict[Run, bool] = field(default_factory=dict)  # run -> whether its time is reported
    records: dict[Run, Record] = field(default_factory=dict)

    def record(self, run: Run, timed: bool = False) -> Record | str:
        """The run's record, or why there is none to use."""
        self.wanted[run] = self.wanted.get(run, False) or timed
        record = self.records.get(run) or self.store.load(run)
        if record is None:
            return NOT_RUN
        self.records[run] = record
        return FAILED if failure(record) else NOT_TIMED if timed and not record["alone"] else record

    def result(self, run: Run, timed: bool = False) -> dict[str, Any]:
        record = self.record(run, timed)
        return {} if isinstance(record, str) else record["result"]

    def figure(self, run: Run, name: str) -> Value:
        """What a check found. Failing that, the run's own figure, marked as such."""
        record = self.record(run)
        if isinstance(record, str):
            return Value(missing=record)
        checked = record.get("plain", {}) | record.get("scorer", {})
        if name in checked:
            return Value(checked[name])
        return _found(own_figures(record["result"]), (name,), frozenset({UNCONFIRMED}))

    def own(self, run: Run, *keys: str | int) -> Value:
        """A figure of the run's own that no check measures."""
        record = self.record(run)
        return Value(missing=record) if isinstance(record, str) else _found(record["result"], keys, frozenset())

    def seconds(self, run: Run, *keys: str | int) -> Value:
        """The whole command's wall time, or a time within its result; only from a run that was alone."""
        record = self.record(run, timed=True)
        if isinstance(record, str):
            return Value(missing=record)
        marks = frozenset({DISTURBED} if disturbed(record) else ())
        return _found(record, ("result", *keys) if keys else ("seconds",), marks)

    def cpu(self, *runs: Run) -> Value:
        """The CPU seconds of these commands together. That of a resumed one is not known."""
        total = 0.0
        for record in [self.record(run) for run in runs]:
            if isinstance(record, str):
                return Value(missing=record)
            if record.get("resumed") or "cpu_seconds" not in record:
                return Value(missing=NOT_TIMED)
            total += record["cpu_seconds"]
        return Value(total)

    def memory(self, run: Run) -> Value:
        record = self.record(run)
        return Value(missing=record) if isinstance(record, str) else _found(record, ("peak_mb",), frozenset())

    def plot(self, name: str, lines: Mapping[str, Iterable[tuple[Value, Value]]], **labels: str) -> str:
        """Draw the points that have run, and return the Markdown that shows them."""
        known = {label: [(x.number, y.number) for x, y in points if x and y] for label, points in lines.items()}
        if self.images is None or not any(known.values()):
            return ""
        from or3d.report.plots import axes

        self.images.mkdir(parents=True, exist_ok=True)
        with axes(self.images / f"{name}.svg", **labels) as drawing:
            for label, points in known.items():
                if points:
                    drawing.plot(*zip(*points, strict=True), marker="o", label=label)
        return f"\n![{labels['ylabel']} against {labels['xlabel']}]({self.images.name}/{name}.svg)\n"


def _found(tree: Any, keys: Sequence[str | int], marks: frozenset[str]) -> Value:
    try:
        for key in keys:
            tree = tree[key]
    except LookupError:
        tree = None
    return NONE if tree is None else Value(tree, "", marks)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    """Markdown. The first `labels` columns are words, and the rest are figures."""
    rule = ["---"] * labels + ["---:"] * (len(header) - labels)
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))
