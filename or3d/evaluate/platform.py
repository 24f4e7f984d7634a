"""The platform under which a result is evaluated."""

from pathlib import Path

from or3d.errors import InputError
from or3d.formats.platform import Platform, load_platform
from or3d.opendb.read import platform_of
from or3d.runtime.child import Child
from or3d.settings import Settings


def result_platform(folder: Path, settings: Settings) -> Platform:
    """The one that is named, or else the one that the run found, since the dies have the input's technology."""
    if settings.platform:
        return load_platform(settings.platform)
    if not (die := folder / "bottom.odb").is_file():
        raise InputError(f"there is no file {die}")
    with Child(f"reading {die}", InputError) as child:
        return child.call(platform_of, die)
