"""Carry out the runs that the work folder lacks: those whose time is reported one at a time, then the rest at once."""

import json
import math
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks import checks, measure
from benchmarks.designs.checkout import Checkout
from benchmarks.designs.data import Data
from benchmarks.runs import (
    AFTER_PLACING,
    ESTIMATES,
    OF_PLACED,
    PLACES,
    Record,
    Run,
    Store,
    disturbed,
    failure,
    flags,
    with_faults,
)
from benchmarks.taken import input_of, placing
from benchmarks.tools import ToolError
from or3d.finish import steps
from or3d.runtime.install.finishing import compile_finishing
from or3d.settings import Settings


@dataclass
class Runner:
    data: Data
    store: Store
    scorers: Path | None
    threads: int
    jobs: int
    say: Callable[[str], None]
    redo: bool = False
    deadline: float = math.inf  # of time.monotonic(): no run starts after it
    compares_2d: frozenset[Run] = frozenset()  # the runs of `finish` that are given `--compare-2d`
    unprepared: set[str] = field(default_factory=set)  # the designs that could not be made
    _inputs: dict[Run, Record] = field(default_factory=dict)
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
        due = {run: timed for run, timed in due.items() if self._prepare(run)}
        self.store.require_one_input(self._inputs)
        if any((timed or run.kind in OF_PLACED) and run.measures_or3d for run, timed in due.items()):
            # As `or3d setup` does, so that no run's time or memory includes compiling the kernels.
            warm_up = [sys.executable, "-c", "from or3d.placer import flow; flow.warm_up()"]
            subprocess.run(warm_up, cwd=measure.REPOSITORY, check=True)
            if any(run.kind in AFTER_PLACING for run in due):
                compile_finishing(self.say)
        first = {run.needs for run, timed in due.items() if timed}
        alone = [run for run, timed in due.items() if timed or run in first or self.jobs == 1]
        # Runs that others need go first, so that a job seldom waits for another.
        needed = {run.needs for run in due}
        together = sorted((run for run in due if run not in alone), key=lambda run: run not in needed)
        futures: dict[Run | None, Future[None]] = {}

        def beside_others(run: Run) -> None:
            if run in together:
                if run.needs in futures:  # which was submitted earlier, so it never waits for this job's place
                    futures[run.needs].result()
                self._execute(run, alone=False)
            self._check(run)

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

    def _prepare(self, run: Run) -> bool:
        """Make the run's input. If a tool fails on it, the other designs still run."""
        if run.design in self.unprepared:
            return False
        try:
            self._inputs[run] = input_of(run, *self._files(run), self.data)
        except ToolError as error:
            self.say(f"{run.design} cannot be prepared: {error}")
            self.unprepared.add(run.design)
            return False
        return True

    def _execute(self, run: Run, alone: bool) -> None:
        if time.monotonic() > self.deadline:
            return
        folder, threads = self.store.folder(run), self.threads if alone else 1
        is_taken = (folder / "result").is_symlink()
        has_steps = run.kind in AFTER_PLACING and (folder / "result" / steps.FOLDER).is_dir()
        is_resumed = has_steps and not (self.redo or is_taken)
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
        record |= cost._asdict() | {"resumed": is_resumed, "input": self._inputs[run]}
        if cost.status and not (run.kind in AFTER_PLACING and written.is_file()):  # with faults, it has its figures
            last_line = (folder / "log.txt").read_text(errors="replace").strip().rpartition("\n")[2]
            record["error"] = f"status {cost.status}: {last_line}"
        else:
            record["result"] = with_faults(json.loads(written.read_bytes()))
        self.store.save(run, record)
        found = record.get("result", {})
        outcome = record.get("error") or ", ".join(f"{key} {found[key]:,}" for key in ("hpwl", "hbts") if key in found)
        self.say(
            f"{run.name}: {cost.seconds:.1f} s, {cost.cpu_seconds:.1f} s of CPU, {cost.peak_mb:,.0f} MB  {outcome}"
        )

    def _files(self, run: Run) -> tuple[Path, Path | None]:
        """The design and its SDC."""
        if run.kind in OF_PLACED:
            return self.data.constrained(run.design, run.clock)
        return self.data.design(run.design), None

    def _command(self, run: Run, threads: int) -> tuple[list[object], Path]:
        """What follows `python -m`, and the JSON file that it writes."""
        result, data = self.store.folder(run) / "result", self.data
        earlier, (design, sdc) = self.store.folder(run.needs or run) / "result", self._files(run)
        if run.kind == "flow":
            assert isinstance(data, Checkout)
            return data.stock_flow(run.design, result, threads), result / "found.json"
        if run.kind in AFTER_PLACING:
            values: dict[str, object] = {"rcx_rules": data.rcx_rules(run.design), "sdc": sdc, "threads": threads}
            values |= {"estimate": run.kind in ESTIMATES, "compare_2d": run in self.compares_2d}
            return ["or3d", "finish", earlier, "-o", result, *flags(values)], result / "metrics.json"
        values = placing(run, data) | {"threads": threads}
        if not data.case(run.design):
            values["lef"] = data.lefs(run.design)
        if sdc:
            values |= {"lib": data.libs(run.design), "sdc": sdc}
        if run.kind not in PLACES:
            settings = json.dumps(Settings.from_values(values).values())
            return ["benchmarks.probes", run.kind, design, result, settings], result / "found.json"
        values["partition"] = earlier / "partition.txt" if run.needs else None
        return ["or3d", "place", design, "-o", result, *flags(values)], result / "metrics.json"

    def _check(self, run: Run) -> None:
        """Make the checks that a result still lacks. If one disagrees with it, it has failed."""
        if not (before := self.store.load(run)) or "error" in before:
            return
        record, folder = before, self.store.folder(run)
        if "plain" not in record:
            record = checks.plainly_checked(run, record, folder, self.data)
        if self.scorers and not record.keys() & {"error", "scorer"}:
            record = checks.scored(run, record, folder, self.data, self.scorers, self.say)
        if record != before:
            self.store.save(run, record)
        if reason := failure(record):
            self.say(f"{run.name}: {reason}")
