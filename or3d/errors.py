"""What can go wrong, split by who can mend it."""


class InputError(Exception):
    """Bad input or an impossible request (status 2). The message names the cause and what to do."""


class InternalError(Exception):
    """A fault of or3d's own (status 1)."""


def some(names: list[str], shown: int = 3) -> str:
    """The first few of many names, for a message."""
    return ", ".join(names[:shown]) + (f" and {len(names) - shown:,} more" if len(names) > shown else "")
