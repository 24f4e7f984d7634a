"""How a child's process starts: anew, or as a fork of a server that has loaded OpenROAD and or3d's modules already.

Loading takes about a second, which is longer than most children of a small design work, and finishing needs dozens.
"""

import os
import re
import resource
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from multiprocessing.connection import Pipe
from multiprocessing.reduction import send_handle
from pathlib import Path
from typing import Any, ClassVar

from or3d.errors import InputError
from or3d.runtime import binaries, engine, paths

#: There is no linear algebra in a child, so spare it the thread pool. A process with threads cannot be forked, either.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1"}

_lock = threading.RLock()
_servers: dict[object, "_Server"] = {}  # by their `_heritage`


def start(descriptor: int, log: int, with_openroad: bool, more: Mapping[str, str]) -> "subprocess.Popen[bytes] | Fork":
    """A process that serves the connection `descriptor`, prints to `log`, and has `more` in its environment.

    The kernel may kill it when the calling thread ends.
    """
    converter = choice.converter if with_openroad and (choice := engine.chosen()) else None
    options = with_openroad, converter and tuple(converter)
    native = engine.native_executable() if with_openroad else None
    with _lock:
        if server := _servers.get(_heritage(more)) if with_openroad and not native else None:
            server.users += 1
    if server:
        if pid := server.ask("fork", options, descriptor, log):
            return Fork(server, pid)
        server.release()  # it has died, and a new process can say why
    return _anew("serve", descriptor, options, log, more, native)


@contextmanager
def forking(*modules: str) -> Iterator[None]:
    """Within this, the wheel's children are forks that have these modules. None of them may start a thread."""
    if engine.native_executable() or engine.wheel_folder() is None:
        yield
        return
    with _lock:
        if (heritage := _heritage({})) not in _servers:
            _servers[heritage] = _Server(heritage)
        server = _servers[heritage]
        server.users += 1
    try:
        server.load(modules)
        yield
    finally:
        server.release()


class Fork:
    """As much of a `Popen` as a `Child` uses. The server leaves the process unreaped until `wait` is called."""

    #: The most KiB that any of them has had resident. The kernel tells only their own parent.
    peak_memory: ClassVar[int] = 0

    def __init__(self, server: "_Server", pid: int) -> None:
        self._server, self._waiting, self.pid = server, threading.Lock(), pid
        self.returncode: int | None = None

    def kill(self) -> None:
        if self.returncode is None and self._server.lives():
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def wait(self) -> int:
        with self._waiting:
            if self.returncode is None:
                # The kernel kills the forks of a server that dies.
                status, memory = self._server.ask("wait", self.pid) or (-signal.SIGKILL, 0)
                self.returncode, Fork.peak_memory = status, max(Fork.peak_memory, memory)
                self._server.release()
            return self.returncode


class _Server:
    """The near end of `worker.serve_forks`. It lives while a `forking` or a `Fork` uses it."""

    def __init__(self, heritage: object) -> None:
        self._heritage, self.users = heritage, 0
        self._connection, far_end = Pipe()
        # The process ends with this thread. Ctrl-C, which only the main thread sees, cannot cut an exchange short.
        self._thread = ThreadPoolExecutor(1, "or3d-forks")
        with far_end:
            started = self._thread.submit(_anew, "serve_forks", far_end.fileno(), (), subprocess.DEVNULL, {}, None)
            self._process = started.result()

    def lives(self) -> bool:
        return self._process.poll() is None

    def load(self, modules: Sequence[str]) -> None:
        self._thread.submit(self._exchange, "load", modules)

    def ask(self, verb: str, argument: object, *descriptors: int) -> Any:
        """None if the server has died."""
        return self._thread.submit(self._exchange, verb, argument, *descriptors).result()

    def release(self) -> None:
        with _lock:
            self.users -= 1
            if self.users:
                return
            del _servers[self._heritage]
        self._process.kill()
        self._process.wait()
        self._thread.shutdown()
        self._connection.close()

    def _exchange(self, verb: str, argument: object, *descriptors: int) -> Any:
        try:
            self._connection.send((verb, argument))
            for descriptor in descriptors:
                send_handle(self._connection, descriptor, self._process.pid)
            return self._connection.recv()
        except (EOFError, OSError):
            return None


def _heritage(more: Mapping[str, str]) -> object:
    """What a new process would have from this one now. A fork stands in for it only if its server had the same."""
    folder, status = Path("/proc/self/cwd").stat(), Path("/proc/self/status").read_bytes()
    rights = re.findall(rb"(?m)^(?:Umask|Uid|Gid|Cpus_allowed):.*", status)
    limits = (resource.getrlimit(kind) for name, kind in vars(resource).items() if name.startswith("RLIMIT_"))
    process = os.getpid(), folder.st_dev, folder.st_ino, *rights, *limits
    return process, frozenset({**os.environ, **more}.items()), tuple(sys.path)


def _anew(
    function: str, descriptor: int, options: Sequence[object], log: int, more: Mapping[str, str], native: str | None
) -> "subprocess.Popen[bytes]":
    python = [native, *binaries.QUIET, "-python"] if native else [sys.executable]
    search, arguments = [*map(str, sys.path), str(paths.PACKAGE.parent)], (descriptor, os.getpid(), *options)
    code = f"import sys; sys.path[:] = {search!a}; from or3d.runtime.worker import {function}; {function}{arguments!a}"
    try:
        return subprocess.Popen(
            [*python, "-u", "-c", code],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=subprocess.STDOUT,
            pass_fds=[descriptor],
            env={**os.environ, **_ENVIRONMENT, **more},
        )
    except OSError as error:
        raise InputError(f"cannot start OpenROAD as {python[0]}: {error.strerror}") from None
