"""What can go wrong, split by who can mend it."""


class InputError(Exception):
    """Bad input or an impossible request (status 2). The message names the cause and what to do."""


class InternalError(Exception):
    """A fault of or3d's own (status 1)."""
