"""Exit statuses, and the one message that an error becomes."""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from or3d.errors import InputError, InternalError
from or3d.runtime.disk import NO_ROOM

OK, FAULT, BAD_INPUT = 0, 1, 2
#: Shells report a death by signal n as 128 + n.
SIGNALLED = 128
TRACEBACK_VARIABLE = "OR3D_TRACEBACK"


def explain(error: BaseException) -> tuple[int, str]:
    """The exit status and the one message for an error."""
    if isinstance(error, click.ClickException):
        context = getattr(error, "ctx", None)
        return BAD_INPUT, error.format_message() + (f" See `{context.command_path} --help`." if context else "")
    if isinstance(error, InputError):
        return BAD_INPUT, str(error)
    if isinstance(error, MemoryError):
        return BAD_INPUT, "out of memory: this design needs more than the machine, or a limit on the job, allows"

    if isinstance(error, OSError) and error.errno in NO_ROOM:
        return BAD_INPUT, f"cannot write {error.filename or 'a file'}: {error.strerror}; make room and run again"
    cause = str(error)
    if not isinstance(error, InternalError):
        frame = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}: {' '.join(cause.split())[:500]}"
    advice = f" (this is a fault of or3d's: please report it; {TRACEBACK_VARIABLE}=1 shows more)"
    return FAULT, cause.removesuffix(advice) + advice  # a sweep passes on its trials' messages


@contextmanager
def _stoppable(received: list[int]) -> Iterator[None]:
    """Let a scheduler's SIGTERM unwind a run as Ctrl-C does, and note which signal came."""

    def stop(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if main_thread}
    before = {number: handler for number, handler in before.items() if handler not in (signal.SIG_IGN, None)}
    for number in before:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def guarded(action: Callable[[], object]) -> int:
    """Do something and return the exit status. Whatever goes wrong becomes one line on standard error."""
    signals: list[int] = []
    try:
        with _stoppable(signals):
            action()
        return OK
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_INPUT
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get(TRACEBACK_VARIABLE):
            traceback.print_exc()
            if sys.version_info < (3, 11):  # later ones print the notes themselves
                print(*getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        # An interrupt can surface as any error: from a kernel, an import, or a child that got the signal too.
        stopped = signals or isinstance(error, KeyboardInterrupt)
        status, message = (SIGNALLED + (*signals, signal.SIGINT)[0], "interrupted") if stopped else explain(error)
    click.echo(f"error: {message}".encode(errors="backslashreplace").decode(), file=sys.stderr)
    return status
