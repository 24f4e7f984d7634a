"""Run the trials of a sweep in processes apart, so that a trial that crashes takes nothing else with it.

A process serves one trial after another, as importing torch takes longer than a small trial does.
"""

import socket
import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InternalError
from or3d.run.sweep import work
from or3d.run.sweep.work import Outcome, Trial
from or3d.runtime.child import Child

#: A process that was killed, say for want of memory, gets one more try.
ATTEMPTS = 2


class Outcomes(NamedTuple):
    """Of a trial's two steps. One that was not run is None."""

    placed: Outcome | None
    estimated: Outcome | None


@dataclass
class _Pool:
    every: list[Child] = field(default_factory=list)
    idle: list[Child] = field(default_factory=list)
    closed: bool = False


#: By sweep: a Dask worker may serve several at once.
_pools: defaultdict[str, _Pool] = defaultdict(_Pool)
_lock = threading.Lock()


def run(sweep: str, trial: Trial) -> Outcomes:
    """Run a trial on this machine. Any number of threads may do so at once."""
    if not trial.scratch.is_dir():
        unseen = f"{socket.gethostname()} cannot see {trial.scratch.parent}"
        return failure(trial, f"{unseen}: workers must share the file system")
    placed = None if trial.is_placed else _step(sweep, work.place, trial)
    if not trial.request or (placed and "message" in placed):
        return Outcomes(placed, None)
    folder = trial.scratch / placed["attempt"] if placed else trial.home
    return Outcomes(placed, _step(sweep, work.estimate, trial, folder))


def _step(sweep: str, step: Callable[..., Outcome], trial: Trial, *arguments: Path) -> Outcome:
    for _ in range(ATTEMPTS):
        with _lock:
            pool = _pools[sweep]
            if pool.closed:
                return {"message": "the sweep was stopped"}
            process = pool.idle.pop() if pool.idle else _start(pool)
        try:
            outcome = process.call(work.attempt, step, trial, *arguments)
        except (InternalError, RuntimeError, ValueError, CancelledError):  # it died, or `stop` closed it
            continue
        pool.idle.append(process)
        return outcome
    return {"message": f"its process died with status {process.status} (is there enough memory?)"}


def stop(sweep: str) -> None:
    """End this machine's processes of a sweep, busy or not."""
    with _lock:
        _pools[sweep].closed = True
    for process in _pools[sweep].every:
        process.close()


def _start(pool: _Pool) -> Child:
    pool.every.append(Child("running a trial", with_openroad=False))
    return pool.every[-1]


def failure(trial: Trial, message: str) -> Outcomes:
    """Of the first step that the trial has left."""
    return Outcomes(None, {"message": message}) if trial.is_placed else Outcomes({"message": message}, None)
