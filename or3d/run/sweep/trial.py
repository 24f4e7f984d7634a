"""Run the trials of a sweep in processes apart, so that a trial that crashes takes nothing else with it.

A process serves one trial after another, as importing torch takes longer than a small trial does.
"""

import socket
import threading
import uuid
from collections import defaultdict
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from or3d.errors import InternalError
from or3d.model.stage.journal import Journal
from or3d.run.status import FAULT, explain
from or3d.runtime.child import Child
from or3d.settings import Settings

#: A process that was killed, say for want of memory, gets one more try.
ATTEMPTS = 2


class Trial(NamedTuple):
    design: Path
    scratch: Path  # each attempt writes its result to a new folder in here
    settings: Settings


#: `legal`; if true, `hpwl`, `hbts`, `score`, `warnings` and the name of the `attempt`'s folder; if not, a
#: `message`, and `fault` if it is or3d's own.
Outcome = dict[str, Any]


@dataclass
class _Pool:
    every: list[Child] = field(default_factory=list)
    idle: list[Child] = field(default_factory=list)
    closed: bool = False


#: By sweep: a Dask worker may serve several at once.
_pools: defaultdict[str, _Pool] = defaultdict(_Pool)
_lock = threading.Lock()


def run(sweep: str, trial: Trial) -> Outcome:
    """Run a trial on this machine. Any number of threads may do so at once."""
    if not trial.scratch.is_dir():
        return failure(f"{socket.gethostname()} cannot see {trial.scratch.parent}: workers must share the file system")
    for _ in range(ATTEMPTS):
        with _lock:
            pool = _pools[sweep]
            if pool.closed:
                return failure("the sweep was stopped")
            process = pool.idle.pop() if pool.idle else _start(pool)
        try:
            outcome = process.call(_place, trial)
        except (InternalError, RuntimeError, ValueError, CancelledError):  # it died, or `stop` closed it
            continue
        pool.idle.append(process)
        return outcome
    return failure(f"its process died with status {process.status} (is there enough memory?)")


def stop(sweep: str) -> None:
    """End this machine's processes of a sweep, busy or not."""
    with _lock:
        _pools[sweep].closed = True
    for process in _pools[sweep].every:
        process.close()


def _start(pool: _Pool) -> Child:
    pool.every.append(Child("running a trial", with_openroad=False))
    return pool.every[-1]


def failure(message: str) -> Outcome:
    return {"legal": False, "message": message}


def _place(trial: Trial) -> Outcome:
    attempt = uuid.uuid4().hex
    try:
        from or3d.run import job

        metrics = job.run(trial.design, trial.scratch / attempt, trial.settings, Journal())
    except Exception as error:
        status, message = explain(error)
        return failure(message) | ({"fault": True} if status == FAULT else {})
    figures = {"hpwl": metrics["hpwl"], "hbts": metrics["hbts"], "score": metrics.get("score") or metrics["hpwl"]}
    return {"legal": True, **figures, "warnings": metrics["warnings"], "attempt": attempt}  # job.run raises if illegal
