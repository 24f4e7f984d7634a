"""Carry out the runs that the work folder lacks: those whose time is reported one at a time, then the rest at once."""

import json
import math
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks import measure
from benchmarks.runs import FINISHES, OF_PLACED, PLACES, Record, Run, Store, disturbed
from benchmarks.suite import UNBUFFERED, Data, Suite, original
from or3d.finish import steps
from or3d.formats.platform import load_platform
from or3d.settings import Settings, flag

#: A scorer rounds lengths to 0.1 µm. Beyond that and this share, it and or3d disagree.
AGREEMENT = 1e-4
#: The figures of a scorer's that must be 0.
FAULTS = "open_nets", "power_faults"
#: `score_chip.py` takes any other library as a flag.
SCORERS_LIBRARY = "asap7"


@dataclass
class Runner:
    data: Data
    store: Store
    suite: Suite
    scorers: Path | None
    threads: int
    jobs: int
    say: Callable[[str], None]
    redo: bool = False
    deadline: float = math.inf  # of time.monotonic(): no run starts after it
    _stop: threading.Event = field(default_factory=threading.Event)

    def due(self, wanted: Mapping[Run, bool]) -> dict[Run, bool]:
        """Of the runs `wanted` (run -> whether its time is reported) and those they need, the ones to carry out."""
        due: dict[Run, bool] = {}

        def visit(run: Run, needed: bool) -> None:
            record, timed = self.store.load(run), wanted.get(run, False)
            stale = record is None or "error" in record or (timed and (not record["alone"] or disturbed(record)))
            if (
                stale
                or (self.redo and run.measures_or3d)
                or (needed and not (self.store.folder(run) / "result").is_dir())
            ):
                if run.needs:
                    visit(run.needs, True)
                due[run] = timed

        for run in wanted:
            visit(run, False)
        return due

    def carry_out(self, due: Mapping[Run, bool], wanted: Iterable[Run]) -> None:
        for run in due:
            self._input(run)
        if any((timed or run.kind in OF_PLACED) and run.measures_or3d for run, timed in due.items()):
            # As `or3d setup` does, so that no run's time or memory includes compiling the kernels.
            warm_up = [sys.executable, "-c", "from or3d.placer import flow; flow.warm_up()"]
            subprocess.run(warm_up, cwd=measure.REPOSITORY, check=True)
        first = {run.needs for run, timed in due.items() if timed}
        alone = [run for run, timed in due.items() if timed or run in first or self.jobs == 1]
        # Runs that others need go first, so that a job seldom waits for another.
        needed = {run.needs for run in due}
        together = sorted((run for run in due if run not in alone), key=lambda run: run not in needed)
        futures: dict[Run | None, Future[None]] = {}

        def beside_others(run: Run) -> None:
            if run.needs in futures:
                futures[run.needs].result()
            if run in together:
                self._execute(run, alone=False)
            self._score(run)

        pool = ThreadPoolExecutor(self.jobs)
        try:
            for run in alone:
                pool.submit(self._execute, run, alone=True).result()
            for run in dict.fromkeys([*(run for run in (*due, *wanted) if run not in together), *together]):
                futures[run] = pool.submit(beside_others, run)
            for future in futures.values():
                future.result()
        finally:
            self._stop.set()
            pool.shutdown(cancel_futures=True)

    def _execute(self, run: Run, alone: bool) -> None:
        if time.monotonic() > self.deadline:
            return
        folder, threads = self.store.folder(run), self.threads if alone else 1
        is_resumed = run.kind in FINISHES and not self.redo and (folder / "result" / steps.FOLDER).is_dir()
        if is_resumed:
            self.store.forget(run)
        else:
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
        record: Record = {"commit": measure.commit(), "machine": measure.machine(), "alone": alone, "threads": threads}
        command, written = self._command(run, threads)
        cost = measure.measure([sys.executable, "-m", *command], folder / "log.txt", self._stop)
        if self._stop.is_set():
            return
        record |= cost._asdict() | {"resumed": is_resumed}
        if cost.status and not (run.kind in FINISHES and written.is_file()):  # one with faults left has its figures
            last_line = (folder / "log.txt").read_text(errors="replace").strip().rpartition("\n")[2]
            record["error"] = f"status {cost.status}: {last_line}"
        else:
            record["result"] = json.loads(written.read_bytes())
            if findings := record["result"].get("finish"):
                findings["3d"]["faults"] = len(findings["faults"])
                if flat := findings.get("2d"):  # its faults are only warnings
                    flat["faults"] = sum(flat[name] for name in ("violations", "antenna_violations", *FAULTS))
        self.store.save(run, record)
        found = record.get("result", {})
        outcome = record.get("error") or ", ".join(f"{key} {found[key]:,}" for key in ("hpwl", "hbts") if key in found)
        self.say(
            f"{run.name}: {cost.seconds:.1f} s, {cost.cpu_seconds:.1f} s of CPU, {cost.peak_mb:,.0f} MB  {outcome}"
        )

    def _input(self, run: Run) -> Path:
        return self.data.placed(run.design)[0] if run.kind in OF_PLACED else self.data.design(run.design)

    def _compares_2d(self, run: Run) -> bool:
        return run.kind == "finish" and run.design not in self.suite.quoted and not run.design.endswith(UNBUFFERED)

    def _command(self, run: Run, threads: int) -> tuple[list[object], Path]:
        """What follows `python -m`, and the JSON file that it writes."""
        result = self.store.folder(run) / "result"
        earlier = self.store.folder(run.needs or run) / "result"
        if run.kind in FINISHES:
            rules = self.data.rcx_rules(run.design)
            flags = _flags({"rcx_rules": rules, "compare_2d": self._compares_2d(run), "threads": threads})
            return ["or3d", "finish", earlier, "-o", result, *flags], result / "metrics.json"
        values: dict[str, Any] = {
            key: getattr(run, key) for key in ("partitioner", "seed", "effort", "hbt_cost", "skip")
        }
        values |= {"threads": threads, "one_die": run.is_one_die}
        if not self.data.case(run.design):
            values |= {"lef": self.data.lefs(run.design), "density": self.suite.density}
        if run.pitch:
            values |= {"hbt_size": run.pitch / 2, "hbt_spacing": run.pitch / 2}
        design = self._input(run)
        if run.kind in OF_PLACED:
            values["density"] = self.suite.placed.get(original(run.design), self.suite.density)
            values |= {"lib": self.data.libs(run.design), "sdc": self.data.placed(run.design)[1]}
        if run.kind not in PLACES:
            settings = json.dumps(Settings.from_values(values).values())
            return ["benchmarks.probes", run.kind, design, result, settings], result / "found.json"
        values["partition"] = earlier / "partition.txt" if run.needs else None
        return ["or3d", "place", design, "-o", result, *_flags(values)], result / "metrics.json"

    def _score(self, run: Run) -> None:
        """Have the independent scorers check a result. One that they refuse, or measure otherwise, has failed."""
        record, found = self.store.load(run), dict[str, Any]()
        if not (self.scorers and record) or record.keys() & {"error", "scorer"}:
            return
        for prefix, script, *words in self._scorings(run):
            command = [sys.executable, "-B", self.scorers / str(script), *words]
            done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
            if not done.stdout:
                self.say(f"{run.name}: {script} gave no answer: {done.stderr.strip()[-200:]}")
                return
            found |= {f"{prefix}{name}": value for name, value in json.loads(done.stdout).items()}
        if not found:
            return
        found["hpwl"], own = found.pop("hpwl_um", found.get("hpwl")), record["result"].get("hpwl")
        if not found.get("legal", True):
            record["error"] = f"the scorer refuses it: {found['errors'][0]}"
        elif faults := [name for name, value in found.items() if name.endswith(FAULTS) and value]:
            record["error"] = f"the scorer finds {' and '.join(faults)}"
        elif run.kind in PLACES and not math.isclose(found["hpwl"], own, rel_tol=AGREEMENT, abs_tol=0.1):
            record["error"] = f"the scorer finds an HPWL of {found['hpwl']}, not {own}"
        self.store.save(run, record | {"scorer": found})
        if "error" in record:
            self.say(f"{run.name}: {record['error']}")

    def _scorings(self, run: Run) -> Iterator[list[object]]:
        """The prefix of each scorer's figures, its file, and its arguments."""
        design, result = self._input(run), self.store.folder(run) / "result"
        dies, library = [result / "bottom.def", result / "top.def"], self.data.library_of(run.design)
        lefs = self.data.lefs(run.design)
        if run.kind == "2d":
            yield ["", "score_def.py", *_flags({"lef": lefs}), design, result / "placed.def"]
        elif run.kind == "given":
            yield ["", "score_def.py", *_flags({"lef": lefs}), design, design]
        elif run.kind == "place" and self.data.case(run.design):
            yield ["", "score_contest.py", design, result / "solution.txt"]
        elif run.kind in PLACES:
            spacing = run.pitch / 2 if run.pitch else load_platform(library).bond.spacing
            rules = _flags({"lef": [*lefs, result / "hbt.lef"], "hbt_spacing": spacing})
            yield ["", "score_def.py", *rules, design, *dies]
        if run.kind not in OF_PLACED:
            return
        options = {"sdc": self.data.placed(run.design)[1], "routed": run.kind in FINISHES}
        timing = ["score_chip.py", *_flags(options | {library: library != SCORERS_LIBRARY})]
        if run.kind == "given":
            yield ["", *timing, design]
            return
        yield ["", *timing, "--lef", result / "hbt.lef", *(dies[:1] if run.is_one_die else dies)]
        if self._compares_2d(run):
            yield ["2d_", *timing, result / "2d.def"]


def _flags(values: Mapping[str, Any]) -> list[str]:
    listed = {name: value if isinstance(value, list) else [value] for name, value in values.items()}
    given = [
        (name, value) for name, each in listed.items() for value in each if value is not None and value is not False
    ]
    return [flag(name) if value is True else f"{flag(name)}={value}" for name, value in given]
