"""Three processes are at work on a design at once, so what one has freed must not go on counting against the others."""

import ctypes


def release() -> None:
    """Hand freed memory back to the system. glibc keeps whatever lies below a live block until it is asked."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
