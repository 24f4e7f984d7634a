"""Three processes are at work on a design at once, so what one has freed must not go on counting against the others."""

import ctypes

#: From this many instances on, one die at a time is built, checked and handed off, each time in a new process. That
#: halves a run's memory, and adds about a sixth to its time.
CROWDED_INSTANCES = 400_000


def release() -> None:
    """Hand freed memory back to the system. glibc keeps whatever lies below a live block until it is asked."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
