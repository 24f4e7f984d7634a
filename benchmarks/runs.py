"""A run, and the work folder that keeps each one's record. Experiments that ask for the same run share it."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from or3d.errors import InputError
from or3d.settings import Settings

FORMAT_VERSION = 1
DEFAULT = Settings()
Kind = Literal["place", "one-die", "split", "2d", "given", "chip", "chip-one-die", "finish", "finish-one-die"]
PLACES = "place", "one-die", "chip", "chip-one-die"
#: Each with the kind of the placement that it finishes.
FINISHES: dict[Kind, Kind] = {"finish": "chip", "finish-one-die": "chip-one-die"}
OF_PLACED = "given", *FINISHES, *FINISHES.values()
#: `seconds`, `cpu_seconds`, `peak_mb`, `alone`, `other_cores`, `threads`, `resumed`, `commit` and `machine`; then
#: `error`, or the run's `result` and, once a scorer has seen it, `scorer`.
Record = dict[str, Any]
#: A run that was alone among the benchmarks is still disturbed if other programs kept this many cores busy.
DISTURBING_CORES = 0.25


def disturbed(record: Record) -> bool:
    return bool(record["other_cores"] > DISTURBING_CORES)


@dataclass(frozen=True)
class Run:
    design: str
    #: For wirelength alone: `or3d place` (place), TritonPart by itself (split), and OpenROAD's 2D placement (2d).
    #: On a design that a 2D flow has placed and buffered, scored for its timing: the design as it is (given),
    #: `or3d place` with its constraints (chip), and `or3d finish` of that (finish).
    #: A kind that ends in one-die is placed with `--one-die`.
    kind: Kind = "place"
    partitioner: str = DEFAULT.partitioner
    seed: int = 0
    effort: str = "normal"
    hbt_cost: float | None = None
    pitch: float | None = None
    skip: str | None = None

    @property
    def name(self) -> str:
        """Its design, its kind, and whatever is not the default."""
        words = [self.design, self.kind]
        words += [word for word in (self.partitioner, self.effort) if word not in (DEFAULT.partitioner, DEFAULT.effort)]
        changes = {"seed": self.seed or None, "cost": self.hbt_cost, "pitch": self.pitch, "skip": self.skip}
        return ".".join(words + [f"{key}-{value}" for key, value in changes.items() if value is not None])

    @property
    def needs(self) -> "Run | None":
        """The run whose files this one reads. TritonPart takes far longer than the rest, so it runs only once."""
        if self.kind == "place" and self.partitioner == "tritonpart":
            return Run(self.design, "split", self.partitioner, self.seed)
        return replace(self, kind=FINISHES[self.kind]) if self.kind in FINISHES else None

    @property
    def is_one_die(self) -> bool:
        return self.kind.endswith("one-die")

    @property
    def measures_or3d(self) -> bool:
        return self.kind not in ("split", "2d", "given")


@dataclass(frozen=True)
class Store:
    work: Path

    def folder(self, run: Run) -> Path:
        return self.work / "runs" / run.name

    def load(self, run: Run) -> Record | None:
        path = self.folder(run) / "record.json"
        if not path.exists():
            return None
        record: Record = json.loads(path.read_bytes())
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} is from a newer or3d: choose another work folder")
        return record

    def forget(self, run: Run) -> None:
        (self.folder(run) / "record.json").unlink(missing_ok=True)

    def save(self, run: Run, record: Record) -> None:
        draft = self.folder(run) / "record.part"
        draft.write_text(json.dumps({"format_version": FORMAT_VERSION} | record, indent=1))
        draft.replace(draft.with_suffix(".json"))
