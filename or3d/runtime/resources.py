"""The cores and the memory that a run may use."""

import ctypes
import os

#: From this many instances on, one die at a time is built, checked and handed off, each time in a new process. That
#: halves a run's memory, and adds about a sixth to its time.
CROWDED_INSTANCES = 400_000


def cores(threads: int = 0) -> int:
    """What --threads comes to: 0 takes every core that the process may use."""
    return threads or len(os.sched_getaffinity(0))


def release() -> None:
    """Hand freed memory back to the system, for the other processes of the run. glibc keeps it until it is asked."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
