"""What can go wrong, split by who can mend it."""


class InputError(Exception):
    """Bad input or an impossible request (status 2). The message names the cause and what to do."""


class NeedsRoom(InputError):
    """The request might be met in an outline of about `factor` times the area. `lack` completes "it has ..."."""

    def __init__(self, message: str, lack: str = "", factor: float = 1.0) -> None:
        super().__init__(message)
        self.lack, self.factor = lack, factor


class InternalError(Exception):
    """A fault of or3d's own (status 1)."""


def some(names: list[str], shown: int = 3) -> str:
    """The first few of many names, for a message."""
    return ", ".join(names[:shown]) + (f" and {len(names) - shown:,} more" if len(names) > shown else "")
