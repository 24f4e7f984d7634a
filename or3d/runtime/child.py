"""OpenROAD in a child process. Bad input can abort OpenROAD, and two children work on the two dies at once."""

import os
import pickle
import re
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from multiprocessing.connection import Pipe
from typing import Any, Generic, NamedTuple, TypeVar

from or3d.errors import InputError, InternalError
from or3d.runtime import engine, patience, starting

T = TypeVar("T")
Blame = type[InputError] | type[InternalError]

_ERROR_LINE = re.compile(r"^(?:\[(?:ERROR|CRITICAL) |Error: ).*", re.MULTILINE)
#: The LEF and DEF parsers give the line of a syntax error in a warning, and then a bare "failed" as the error.
_PARSER_LINE = re.compile(r"^\[WARNING [^\]]*\] ERROR.*(?:\nLast token.*)?", re.MULTILINE)
#: A message quotes no more than this many characters of one line of the log.
_QUOTED = 400


class _Outcome(NamedTuple):
    reply: bytes | None  # None if the child died
    log_start: int
    log_end: int


class Child:
    """A process with the same OpenROAD as this one, which runs functions in order and keeps its state between them.

    `doing` completes "while ...", as in "reading aes.def". `blame` is what an error or a crash of OpenROAD's is raised
    as. Both can be changed between calls, or given with one. The process ends with `close()`, or with its parent.
    Each call may take `slowness` times `patience.seconds()`.
    """

    def __init__(
        self,
        doing: str,
        blame: Blame = InternalError,
        *,
        with_openroad: bool = True,
        shares_cores: bool = False,
        slowness: float = 1,
    ) -> None:
        if with_openroad:
            engine.require()
        self.doing, self.blame, self.slowness = doing, blame, slowness
        # An idle thread must sleep, or it spins on a core that another child could use.
        environment = {"OMP_WAIT_POLICY": "passive"} if shares_cores else {}
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (closed by close())
        self._connection, far_end = Pipe()
        # The kernel kills the child when the *thread* that started it ends, so that thread is one of our own.
        self._thread = ThreadPoolExecutor(1, "or3d-child")
        with far_end:
            ends = far_end.fileno(), self._log.fileno()
            self._process = self._thread.submit(starting.start, *ends, with_openroad, environment).result()

    def __enter__(self) -> "Child":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def status(self) -> int | None:
        """None while it lives."""
        return self._process.returncode

    def submit(
        self, function: Callable[..., T], *arguments: Any, doing: str | None = None, blame: Blame | None = None
    ) -> "Handle[T]":
        """Start a module-level function after those already submitted, and return at once."""
        request = pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL)
        outcome, limit = self._thread.submit(self._exchange, request), self.slowness * patience.seconds()
        return Handle(self, outcome, doing or self.doing, blame or self.blame, time.monotonic(), limit)

    def call(
        self, function: Callable[..., T], *arguments: Any, doing: str | None = None, blame: Blame | None = None
    ) -> T:
        return self.submit(function, *arguments, doing=doing, blame=blame).result()

    def log(self, start: int = 0, end: int | None = None) -> str:
        """What the child has printed so far, or a range of bytes of it."""
        end = self._log_size() if end is None else end
        return os.pread(self._log.fileno(), end - start, start).decode(errors="replace")

    def kill(self) -> None:
        """Calls under way, on any thread, then fail at once."""
        self._process.kill()

    def close(self) -> None:
        """End the child now, whatever it is doing. It has nothing to save, and OpenROAD's destructors are slow."""
        self._process.kill()
        self._process.wait()
        self._thread.shutdown(cancel_futures=True)
        self._connection.close()
        self._log.close()

    def _log_size(self) -> int:
        return os.fstat(self._log.fileno()).st_size

    def _exchange(self, request: bytes) -> _Outcome:
        start, reply = self._log_size(), None
        try:
            self._connection.send_bytes(request)
            reply = self._connection.recv_bytes()
        except (EOFError, OSError):
            self._process.wait()
        # Whichever call finds the child dead, the cause may have been printed during an earlier one.
        return _Outcome(reply, start if reply else 0, self._log_size())

    def _cause_of_death(self) -> str:
        status = self._process.wait()
        if status == -signal.SIGKILL:
            return "was killed (is there enough memory?)"
        return f"crashed ({signal.strsignal(-status)})" if status < 0 else f"stopped with status {status}"


@dataclass(frozen=True)
class Handle(Generic[T]):
    """A call under way."""

    _child: Child
    _outcome: Future[_Outcome]
    _doing: str
    _blame: Blame
    _start: float
    _limit: float  # seconds from then

    def done(self, wait: float = 0) -> bool:
        """Whether `result` would answer at once. It waits so many seconds for that."""
        return bool(futures.wait([self._outcome], wait).done) or time.monotonic() > self._start + self._limit

    def log(self) -> str:
        """All that the child has printed, during this call and before."""
        return self._child.log()

    def result(self) -> T:
        """The function's value, or its exception. Past its time limit OpenROAD counts as hung, and is ended."""
        left = min(self._start + self._limit - time.monotonic(), threading.TIMEOUT_MAX)
        try:
            reply, start, end = self._outcome.result(max(left, 0))
        except futures.TimeoutError:  # the built-in one only from Python 3.11 on
            raise self._hung() from None
        if reply is None:
            cause = _error_lines(self._child.log(start, end))
            raise self._blame(f"OpenROAD {self._child._cause_of_death()} while {self._doing}{cause and ': '}{cause}")
        kind, value = pickle.loads(reply)  # here, not in the thread: unpickling can import modules
        if kind == "raise":
            raise value
        if kind == "openroad":
            cause = _error_lines(self._child.log(start, end)) or value
            raise self._blame(f"OpenROAD failed while {self._doing}: {cause}")
        return value

    def _hung(self) -> Exception:
        """End the child, and say why."""
        self._child.kill()
        return self._blame(
            f"OpenROAD did not finish {self._doing} in {self._limit:.0f} s: "
            f"if it is only slow, set {patience.VARIABLE} to a multiple of that"
        )


def _error_lines(log: str) -> str:
    """The first complaint of a parser, or else the last error in OpenROAD's output, on one line."""
    lines = _PARSER_LINE.findall(log)[:1] or _ERROR_LINE.findall(log)[-1:]
    return " ".join("".join(lines).split())[:_QUOTED]
