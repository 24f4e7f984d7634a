"""The far end of a `Child`: run the functions that the parent sends, until it ends."""

import ctypes
import gc
import importlib
import os
import pickle
import resource
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import nullcontext, suppress
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle
from pathlib import Path
from typing import Any, Literal

from or3d.errors import InputError, InternalError
from or3d.runtime import engine
from or3d.runtime.binaries import Binary
from or3d.runtime.tcl import TclError

#: A function's value; an exception to raise again; or the text of an error of OpenROAD's.
Reply = tuple[Literal["value", "raise", "openroad"], Any]

_PR_SET_PDEATHSIG = 1  # <linux/prctl.h>
#: The exit status of a fork that is no longer needed. OpenROAD does not use it.
_ROLLED_BACK = 77

_resident: dict[object, Any] = {}  # the object behind a `Remote`, by its key


def apply(key: object, make: Callable[[], Any], method: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
    """A call of a `Remote`'s."""
    if key not in _resident:
        _resident.clear()
        _resident[key] = make()
    return method(_resident[key], *arguments, **keywords)


def checkpoint() -> None:
    """Fork. The fork answers all requests from now on, and this process waits with its state as it is.

    This returns twice: at once in the fork, and here when the fork has called `roll_back`, whose reply it then gives.
    """
    waiting = os.getpid()
    _flush()
    if not (fork := os.fork()):
        die_with_parent(waiting)
    elif (status := os.waitstatus_to_exitcode(os.waitpid(fork, 0)[1])) != _ROLLED_BACK:
        # The fork has died, so this process ends in the same way, for the parent to see.
        if status < 0:
            with suppress(OSError):  # SIGKILL has no handler
                signal.signal(-status, signal.SIG_DFL)
            os.kill(waiting, -status)
        os._exit(status)


def roll_back() -> None:
    """Return to the state of the last `checkpoint`."""
    _flush()
    os._exit(_ROLLED_BACK)


def _flush() -> None:
    sys.stdout.flush()
    ctypes.CDLL(None).fflush(None)


def die_with_parent(parent: int) -> None:
    """Have the kernel kill this process when the thread that started it ends, even by SIGKILL."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    # It may have ended before we asked. If it lives and is not our parent, a wrapper script stands between us.
    if os.getppid() != parent and not Path(f"/proc/{parent}/cwd").exists():
        os._exit(1)


def serve(descriptor: int, parent: int, with_openroad: bool, converter: tuple[Any, ...] | None) -> None:
    die_with_parent(parent)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # bad input can abort OpenROAD: leave no core file for that
    if with_openroad:
        gc.disable()  # it would walk the wrappers of OpenDB's objects again and again, and they form no cycles
    with engine.using(engine.Engine(converter=Binary(*converter))) if converter else nullcontext():
        _answer_all(Connection(descriptor), with_openroad)


def serve_forks(descriptor: int, parent: int) -> None:
    """Do once what each child would do first, then fork and reap children as `starting` asks."""
    die_with_parent(parent)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()
    engine.make_spare_design()
    connection = Connection(descriptor)
    while True:
        verb, argument = connection.recv()
        if verb == "load":
            connection.send([importlib.import_module(name).__name__ for name in argument])
        elif verb == "fork":
            connection.send(_fork(connection, *argument))
        else:
            _, status, usage = os.wait4(argument, 0)
            connection.send((os.waitstatus_to_exitcode(status), usage.ru_maxrss))


def _fork(connection: Connection, with_openroad: bool, converter: tuple[Any, ...] | None) -> int:
    descriptor, log, server = recv_handle(connection), recv_handle(connection), os.getpid()
    _flush()  # or each fork would print what is buffered
    if pid := os.fork():
        os.close(descriptor)
        os.close(log)
        return pid
    try:
        connection.close()
        os.dup2(log, 1)
        os.dup2(log, 2)
        os.close(log)
        serve(descriptor, server, with_openroad, converter)
    finally:
        os._exit(1)  # it must never go on as the server


def _answer_all(connection: Connection, with_openroad: bool) -> None:
    while True:
        try:
            request = connection.recv_bytes()
        except EOFError:
            os._exit(0)
        reply = _answer(request, with_openroad)
        _flush()
        connection.send_bytes(reply)
        del request, reply  # they can be large, and the next request may be long in coming


def _answer(request: bytes, with_openroad: bool) -> bytes:
    reply: Reply
    try:
        if with_openroad:
            engine.load()
        function, arguments = pickle.loads(request)
        return pickle.dumps(("value", function(*arguments)), pickle.HIGHEST_PROTOCOL)
    except (InputError, InternalError, OSError, MemoryError) as error:
        reply = "raise", error
    except Exception as error:
        if type(error) in (TclError, RuntimeError):  # a C++ exception arrives as a plain RuntimeError
            reply = "openroad", str(error)
        else:
            fault = InternalError(f"{type(error).__name__}: {error}")
            vars(fault)["__notes__"] = [f"In the OpenROAD process:\n{traceback.format_exc()}"]  # 3.10 has no add_note
            reply = "raise", fault
    return pickle.dumps(reply)
