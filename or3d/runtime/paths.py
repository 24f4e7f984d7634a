"""Where or3d's own files are, in a checkout and in an installation."""

import os
import site
import sys
from pathlib import Path

from or3d.errors import InputError

PACKAGE = Path(__file__).resolve().parents[1]
#: Where an installation keeps the bundled files, below its prefix (see data-files in pyproject.toml).
SHARE = Path("share/or3d")
PLATFORM_FILE = "platform.toml"
#: Always the bundled platform. Other names go to a user's file first, so that bundling one never hides such a file.
RESERVED_PLATFORM = "asap7"


def bundled(*parts: str) -> Path:
    """The path of a file or folder that ships with or3d, such as ``bundled("platforms", "asap7")``."""
    # Not sys.prefix: inside a native OpenROAD that is the system's Python, not or3d's environment.
    for root in (PACKAGE.parent, *(parent / SHARE for parent in PACKAGE.parents)):
        if (root / "tcl/or3d.tcl").is_file():
            return root.joinpath(*parts)
    raise InputError(f"or3d's bundled files ({SHARE}) are missing from its installation: install or3d again with pip")


def prefixes() -> tuple[Path, Path]:
    """Where `or3d setup` may have installed: this Python's environment, then the user's own prefix."""
    return Path(sys.prefix), Path(site.getuserbase())


def writable_prefix() -> Path:
    environment, user = prefixes()
    return environment if os.access(environment, os.W_OK) else user


def platform_file(name: str, folder: Path = Path()) -> Path | None:
    """The file that `name` means, unless that is a bundled platform or nothing."""
    # Not Path's methods, which raise on a name that is too long and on an unknown ~user.
    path = folder / os.path.expanduser(name)  # noqa: PTH111
    if name.lower() == RESERVED_PLATFORM:
        return None
    return next(filter(os.path.isfile, (path, path / PLATFORM_FILE)), None)


def bundled_platforms() -> dict[str, Path]:
    return {file.parent.name: file for file in bundled("platforms").glob(f"*/{PLATFORM_FILE}")}
