"""What a user asks of `finish`, and the files that this names."""

import glob
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InputError
from or3d.finish.inputs.cells import NamedCells
from or3d.finish.inputs.corners import Variation, mixed_corners
from or3d.formats.platform import Platform
from or3d.formats.text import open_bytes
from or3d.model.netlist import TIER_NAMES
from or3d.settings import Option, Settings
from or3d.signoff.tapeout.masks import GdsRequest
from or3d.timing.sta.corners.libraries import StackCorner
from or3d.timing.sta.opensta import TimingInputs

#: The fields of a `Request` that are on or off.
FLAGS = "keep_placement", "compare_2d", "compare_one_die", "estimate"
#: A microsecond, in ps. It is more than any path takes, so it leaves room for a negative margin that ends all repair.
MAX_MARGIN = 1_000_000


class Margins(NamedTuple):
    """The slacks, in ps, that repairs aim for beyond or3d's own margins. A negative one lets them stop short."""

    setup: float = 0.0
    hold: float = 0.0


@dataclass(frozen=True)
class Request:
    """What `finish` takes besides the settings."""

    rcx_rules: Path | None = None
    dont_use: Sequence[str] = ()
    compare_2d: bool = False
    corners: Mapping[str, Sequence[Path]] = field(default_factory=dict)
    cells: NamedCells = field(default_factory=NamedCells)
    gds: GdsRequest = field(default_factory=GdsRequest)
    keep_placement: bool = False
    compare_one_die: bool = False
    margins: Margins = field(default_factory=Margins)
    #: What the caller's flow asks for and or3d does not obey, in words. Each becomes a warning of the result.
    not_obeyed: Sequence[str] = ()
    estimate: bool = False  # stop before the detailed route
    cdl: Sequence[Path] = ()  # before the platform's
    variation: Variation = field(default_factory=Variation)


@dataclass(frozen=True)
class Files:
    timing: TimingInputs
    rcx_rules: tuple[Path, Path]  # by tier

    @property
    def timing_files(self) -> list[Path]:
        lists = *self.timing.corners.values(), *self.timing.by_die
        return [*self.timing.liberty, self.timing.sdc, *(path for own in lists for path in own)]


def parse_margins(setup: float | str | None, hold: float | str | None) -> Margins:
    """From numbers or from text, in ps. None stands for 0."""

    def checked(name: str, value: float | str | None) -> float:
        return float(Option(float, "", low=-MAX_MARGIN, high=MAX_MARGIN, name=name, default=0).parse(value))

    return Margins(checked("setup_margin", setup), checked("hold_margin", hold))


def parse_corners(words: Iterable[str]) -> dict[str, list[Path]]:
    """From words such as `fast=a.lib,b.lib`. A file's name may be a pattern."""
    corners: dict[str, list[Path]] = {}
    for word in words:
        name, _, names = word.partition("=")
        if not (name and names.strip(",")):
            raise InputError(f"--corner {word}: give a name and its Liberty files, as in fast=a.lib,b.lib")
        if name in corners:
            raise InputError(f"--corner {name} is given twice: give all its files at once, with commas between them")
        patterns = [names] if os.path.lexists(names) else filter(None, names.split(","))
        corners[name] = [Path(path) for each in patterns for path in sorted(glob.glob(each)) or [each]]  # noqa: PTH207
    return corners


def find_files(folder: Path, settings: Settings, platform: Platform, request: Request) -> Files:
    """One message names all that is missing."""
    liberty, rules = platform.libs(settings.lib), request.rcx_rules or platform.rcx_rules()
    for die, side in zip(platform.dies, TIER_NAMES, strict=True):
        if die.platform and not die.rcx_rules:
            raise InputError(
                f"OpenRCX's rules of platform {die.platform} are not found: set FLOW_HOME, or name them in "
                f"{side}.rcx_rules"
            )
    top, bottom = (die.rcx_rules or rules for die in platform.dies)
    if not (liberty and settings.sdc and top and bottom):
        needs = {
            "Liberty (--lib)": liberty,
            "constraints (--sdc)": settings.sdc,
            "OpenRCX's rules (--rcx-rules)": top and bottom,
        }
        raise InputError(f"to finish {folder}, give {' and '.join(name for name, found in needs.items() if not found)}")
    timing = timing_inputs(liberty, settings.sdc, request.corners, request.variation)
    for path in (top, bottom):
        _require_file("--rcx-rules" if path == rules else "the platform's rcx_rules", path)
    return Files(with_dies(timing, platform), (top.absolute(), bottom.absolute()))


def with_dies(timing: TimingInputs, platform: Platform) -> TimingInputs:
    """With each die's own Liberty files, and the delay between two voltages."""
    for path in (*platform.top.lib, *platform.bottom.lib):
        _require_file("the platform's lib", path)
    by_die = StackCorner(platform.bottom.lib, platform.top.lib)
    return timing._replace(by_die=by_die, level_shift=platform.bond.level_shift or 0.0)


def timing_inputs(
    liberty: Sequence[Path], sdc: Path, corners: Mapping[str, Sequence[Path]], variation: Variation
) -> TimingInputs:
    """Every file can be opened."""
    if empty := [name for name, own in corners.items() if not own]:
        raise InputError(f"corner {empty[0]} has no Liberty file")
    for flag, paths in (("--lib", liberty), ("--sdc", [sdc]), *(("--corner", own) for own in corners.values())):
        for path in paths:
            _require_file(flag, path)
    corners = {name: [path.absolute() for path in own] for name, own in corners.items()}
    mixed, common = mixed_corners(variation.mixed_corners, corners), [path.absolute() for path in liberty]
    return TimingInputs(common, sdc.absolute(), corners, mixed=mixed, mismatch=variation.die_mismatch)


def _require_file(flag: str, path: Path) -> None:
    try:
        with open_bytes(path):
            pass
    except InputError as error:
        raise InputError(f"{error}: give it with {flag}") from None
