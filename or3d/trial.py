"""Run the trials of a sweep in processes apart, so that a trial that crashes takes nothing else with it.

A process serves one trial after another, as importing torch takes longer than a small trial does. It is a plain
subprocess, because Dask's workers may not use `multiprocessing`.
"""

import os
import pickle
import queue
import socket
import subprocess
import sys
import threading
import uuid
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, NamedTuple

from or3d.journal import Journal
from or3d.settings import Settings
from or3d.status import FAULT, explain

#: A process that was killed, say for want of memory, gets one more try.
ATTEMPTS = 2


class Trial(NamedTuple):
    design: Path
    scratch: Path  # each attempt writes its result to a new folder in here
    settings: Settings


#: `legal`; if true, `hpwl`, `hbts`, `score`, `warnings` and the name of the `attempt`'s folder; if not, a
#: `message`, and `fault` if it is or3d's own.
Outcome = dict[str, Any]
Process = subprocess.Popen[bytes]


@dataclass
class _Pool:
    every: list[Process] = field(default_factory=list)
    idle: list[Process] = field(default_factory=list)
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
        assert process.stdin and process.stdout
        try:
            pickle.dump(trial, process.stdin)
            process.stdin.flush()
            outcome: Outcome = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            _end(process)
        else:
            pool.idle.append(process)
            return outcome
    return failure(f"its process died with status {process.returncode} (is there enough memory?)")


def stop(sweep: str) -> None:
    """End this machine's processes of a sweep, busy or not."""
    with _lock:
        _pools[sweep].closed = True
    for process in _pools[sweep].every:
        _end(process)


def _start(pool: _Pool) -> Process:
    # -P keeps the working directory off the module path. In a session of its own, Ctrl-C does not reach it.
    command = [sys.executable, "-P", "-c", "from or3d.trial import serve; serve()"]
    pool.every.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True))
    return pool.every[-1]


def _end(process: Process) -> None:
    process.kill()
    process.wait()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()


def failure(message: str) -> Outcome:
    return {"legal": False, "message": message}


def serve() -> None:
    """The process's side: read trials from the standard input, and answer on the standard output."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must stay out of the answers
    trials: queue.SimpleQueue[Trial] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(os.fdopen(os.dup(0), "rb"), trials), daemon=True).start()
    while True:
        pickle.dump(_place(trials.get()), answers)
        answers.flush()


def _listen(requests: IO[bytes], trials: queue.SimpleQueue[Trial]) -> None:
    """The pipe closes however the other side ends, and this process then stops, even within a trial."""
    try:
        while True:
            trials.put(pickle.load(requests))
    finally:
        os._exit(0)


def _place(trial: Trial) -> Outcome:
    attempt = uuid.uuid4().hex
    try:
        from or3d import job

        metrics = job.run(trial.design, trial.scratch / attempt, trial.settings, Journal())
    except Exception as error:
        status, message = explain(error)
        return failure(message) | ({"fault": True} if status == FAULT else {})
    figures = {"hpwl": metrics["hpwl"], "hbts": metrics["hbts"], "score": metrics.get("score") or metrics["hpwl"]}
    return {"legal": True, **figures, "warnings": metrics["warnings"], "attempt": attempt}  # job.run raises if illegal
