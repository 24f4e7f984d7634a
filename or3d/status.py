"""Exit statuses, and the one message that an error becomes."""

import traceback
from pathlib import Path

import click

from or3d.errors import InputError, InternalError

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
    from or3d.results import NO_ROOM

    if isinstance(error, OSError) and error.errno in NO_ROOM:
        return BAD_INPUT, f"cannot write {error.filename or 'a file'}: {error.strerror}; make room and run again"
    cause = str(error)
    if not isinstance(error, InternalError):
        frame = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__} at {Path(frame.filename).name}:{frame.lineno}: {' '.join(cause.split())[:500]}"
    advice = f" (this is a fault of or3d's: please report it; {TRACEBACK_VARIABLE}=1 shows more)"
    return FAULT, cause.removesuffix(advice) + advice  # a sweep passes on its trials' messages
