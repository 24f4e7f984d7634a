"""A run, and the work folder that keeps each one's record. Experiments that ask for the same run share it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from or3d.errors import InputError
from or3d.settings import Settings, flag

FORMAT_VERSION = 1
DEFAULT = Settings()
Kind = Literal[
    "place", "one-die", "split", "2d", "given", "flow", "chip", "chip-one-die",
    "estimate", "estimate-one-die", "finish", "finish-one-die",
]  # fmt: skip
PLACES = "place", "one-die", "chip", "chip-one-die"
#: Each with the kind of the placement that it goes on from.
ESTIMATES: dict[Kind, Kind] = {"estimate": "chip", "estimate-one-die": "chip-one-die"}
FINISHES: dict[Kind, Kind] = {"finish": "chip", "finish-one-die": "chip-one-die"}
AFTER_PLACING = ESTIMATES | FINISHES
OF_PLACED = "given", "flow", *AFTER_PLACING, *FINISHES.values()
#: `seconds`, `cpu_seconds`, `peak_mb`, `alone`, `other_cores`, `threads`, `resumed`, `commit`, `machine` and `input`;
#: then `error`, or the run's `result` and, once they have seen it, the findings of the checks: `plain` and `scorer`.
#: A run that was taken from a folder has no costs.
Record = dict[str, Any]
#: A run that was alone among the benchmarks is still disturbed if other programs kept this many cores busy.
DISTURBING_CORES = 0.25


def disturbed(record: Record) -> bool:
    return bool(record["other_cores"] > DISTURBING_CORES)


def failure(record: Record) -> str | None:
    """Why its figures do not count. A check that could not be made is tried again, with no new run."""
    return record.get("error") or record.get("check_error")


def flags(values: Mapping[str, Any]) -> list[str]:
    listed = {name: value if isinstance(value, list) else [value] for name, value in values.items()}
    given = [
        (name, value) for name, each in listed.items() for value in each if value is not None and value is not False
    ]
    return [flag(name) if value is True else f"{flag(name)}={value}" for name, value in given]


def with_faults(result: Record) -> Record:
    """A command's result, in which each finished design counts its faults."""
    if findings := result.get("finish"):
        findings["3d"]["faults"] = len(findings["faults"])
        for other in filter(None, map(findings.get, ("2d", "one_die"))):  # their faults are only warnings
            kinds = "violations", "antenna_violations", "open_nets", "power_faults"
            other["faults"] = sum(other.get(name, 0) for name in kinds)
    return result


def own_figures(result: Record) -> dict[str, Any]:
    """What a command's result says of itself, by the names that the checks use."""
    found = {name: result.get(name) for name in ("hpwl", "hbts", "score", "core_area_um2")}
    if result.get("kind") == "opendb":
        x0, y0, x1, y1 = result["outline"]
        found["silicon_um2"] = (x1 - x0) * (y1 - y0) * (1 if result["settings"].get("one_die") else 2)
    for key, prefix in (("3d", ""), ("2d", "2d_")):
        figures = result.get("finish", {}).get(key, {})
        found |= {prefix + name.replace("routed_length", "routed"): value for name, value in figures.items()}
    return {name: value for name, value in found.items() if value is not None}


@dataclass(frozen=True)
class Run:
    design: str
    #: For wirelength alone: `or3d place` (place), TritonPart by itself (split), and OpenROAD's 2D placement (2d).
    #: With constraints, on a decoder or a design that a 2D flow has placed: that design as it is (given), stock ORFS to
    #: its end (flow), `or3d place` (chip), and `or3d finish` of that, with `--estimate` (estimate) or in full (finish).
    #: A kind that ends in one-die is placed with `--one-die`.
    kind: Kind = "place"
    partitioner: str = DEFAULT.partitioner
    seed: int = 0
    effort: str = "normal"
    hbt_cost: float | None = None
    pitch: float | None = None
    skip: str | None = None
    clock: float | None = None  # ps, if a decoder is estimated for another than it was placed for

    @property
    def name(self) -> str:
        """Its design, its kind, and whatever is not the default."""
        words = [self.design, self.kind]
        words += [word for word in (self.partitioner, self.effort) if word not in (DEFAULT.partitioner, DEFAULT.effort)]
        changes = {"seed": self.seed or None, "cost": self.hbt_cost, "pitch": self.pitch, "skip": self.skip}
        changes["clock"] = self.clock and f"{self.clock:g}"
        return ".".join(words + [f"{key}-{value}" for key, value in changes.items() if value is not None])

    @property
    def needs(self) -> "Run | None":
        """The run whose files this one reads. TritonPart takes far longer than the rest, so it runs only once."""
        if self.kind == "place" and self.partitioner == "tritonpart":
            return Run(self.design, "split", self.partitioner, self.seed)
        return replace(self, kind=AFTER_PLACING[self.kind], clock=None) if self.kind in AFTER_PLACING else None

    @property
    def is_one_die(self) -> bool:
        return self.kind.endswith("one-die")

    @property
    def measures_or3d(self) -> bool:
        return self.kind not in ("split", "2d", "given", "flow")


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

    def require_one_input(self, inputs: Mapping[Run, Record]) -> None:
        """A design's runs are compared with each other, so these new ones and the stored ones must have one input."""
        found = {run.name: own for run, own in inputs.items()}
        for design in {run.design for run in inputs}:
            for path in sorted(self.work.glob(f"runs/{design}.*/record.json")):
                if own := json.loads(path.read_bytes()).get("input"):
                    found.setdefault(path.parent.name, own)
        first: dict[tuple[str, bool], str] = {}
        for name, own in found.items():
            other = first.setdefault((name.partition(".")[0], own["has_sdc"]), name)
            if found[other]["sha256"] != own["sha256"]:
                raise InputError(
                    f"{other} and {name} differ in their design file or constraints, so cannot be compared"
                )

    def forget(self, run: Run) -> None:
        (self.folder(run) / "record.json").unlink(missing_ok=True)

    def save(self, run: Run, record: Record) -> None:
        draft = self.folder(run) / "record.part"
        draft.write_text(json.dumps({"format_version": FORMAT_VERSION} | record, indent=1))
        draft.replace(draft.with_suffix(".json"))
