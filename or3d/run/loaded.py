"""The timing inputs of a design that is open in OpenROAD, for the Tcl commands and the Python API alike."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from or3d.model.stage.journal import Journal
from or3d.settings import Settings


def with_loaded(settings: Settings, liberty: Sequence[Path], sdc: Path | None, journal: Journal) -> Settings:
    """The settings, with the loaded Liberty files and the saved constraints where they name none of their own."""
    if liberty and not settings.lib:
        # OpenSTA keeps a name as it was given, so a change of directory loses it.
        if gone := [path for path in liberty if not path.is_file()]:
            journal.warn(f"the loaded Liberty file {gone[0]} is not there, so none is used: give the setting `lib`")
            return settings
        journal.info(f"using the loaded Liberty: {len(liberty)} file{'s' if len(liberty) > 1 else ''}")
        settings = replace(settings, lib=tuple(liberty))
    if sdc and not settings.sdc:
        journal.info("using the loaded constraints")
        settings = replace(settings, sdc=sdc)
    return settings
