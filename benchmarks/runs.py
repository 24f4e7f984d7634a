"""A run, and the work folder that keeps each one's record. Experiments that ask for the same run share it."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from or3d.errors import InputError
from or3d.settings import Settings

FORMAT_VERSION = 1
DEFAULT = Settings()
Kind = Literal["place", "one-die", "split", "2d", "operators", "chip", "wires", "given"]
OF_PLACED = "chip", "wires", "given"
#: `seconds`, `peak_mb`, `alone`, `other_cores`, `threads`, `commit` and `machine`; then `error`, or the run's `result`
#: and, once a scorer has seen it, `scorer`.
Record = dict[str, Any]
#: A run that was alone among the benchmarks is still disturbed if other programs kept this many cores busy.
DISTURBING_CORES = 0.25


def disturbed(record: Record) -> bool:
    return bool(record["other_cores"] > DISTURBING_CORES)


@dataclass(frozen=True)
class Run:
    design: str
    #: place: `or3d place`. one-die: the same in the 2D outline, with every cell pinned to the bottom die.
    #: split: TritonPart alone. 2d: OpenROAD's 2D placement. operators: each term's torch form against its kernel.
    #: On a design that a 2D flow has placed and buffered, scored for its timing: `or3d place` with its constraints
    #: (chip) and without (wires), and the design as it is (given).
    kind: Kind = "place"
    partitioner: str = DEFAULT.partitioner
    seed: int = 0
    effort: str = "normal"
    hbt_cost: float | None = None
    pitch: float | None = None
    skip: str | None = None

    @property
    def name(self) -> str:
        words = [self.design, self.kind]
        if self.kind not in ("2d", "operators", "given"):
            words += [self.partitioner, self.effort, f"seed-{self.seed}"]
        changes = {"cost": self.hbt_cost, "pitch": self.pitch, "skip": self.skip}
        return ".".join(words + [f"{key}-{value}" for key, value in changes.items() if value is not None])

    @property
    def needs(self) -> "Run | None":
        """The run whose files this one reads. TritonPart takes far longer than the rest, so it runs only once."""
        if self.kind == "place" and self.partitioner == "tritonpart":
            return Run(self.design, "split", self.partitioner, self.seed)
        return Run(self.design) if self.kind == "one-die" else None  # it lists the cells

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

    def save(self, run: Run, record: Record) -> None:
        draft = self.folder(run) / "record.part"
        draft.write_text(json.dumps({"format_version": FORMAT_VERSION} | record, indent=1))
        draft.replace(draft.with_suffix(".json"))
