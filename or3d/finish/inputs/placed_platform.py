"""Hold the platform that is given to `finish` against the one that placed the result."""

from operator import attrgetter
from pathlib import Path
from typing import Any

from or3d.design.fold.technology import with_settings
from or3d.design.opendb.read import platform_of
from or3d.errors import InputError, some
from or3d.formats.platform import PLACED_FILE, Platform, load_platform
from or3d.model.stage.journal import Journal
from or3d.runtime.child import Child
from or3d.settings import Settings

#: What the pads and the landings of a placed result are made from.
BOND_KEYS = "bond.size", "bond.spacing", "bond.layer", "bond.array", "bond.origin"
#: The other keys that placing has built into the dies.
PLACING_KEYS = (
    *(
        "density",
        "macro_halo",
        "macro_channel",
        "rotate_macros",
        "core_margin",
        "top_area",
        "taps.distance",
        "taps.endcaps",
    ),
    *(f"routing.{key}" for key in ("min_layer", "min_clock_layer", "adjustment", "layer_adjustment", "tracks")),
    *("routing.max_layer", "routing.io_layers"),
    *(f"{side}.{key}" for side in ("top", "bottom") for key in ("max_layer", "site", "tap", "endcap")),
    *(f"{side}.{key}" for side in ("top", "bottom") for key in ("rename", "masters", "pins")),
)
#: The setting that overrides a key.
_SETTINGS = {"bond.size": "hbt_size", "bond.spacing": "hbt_spacing", "density": "density", "macro_halo": "macro_halo"}


def check_platform(folder: Path, placed_with: Settings, platform: Platform, journal: Journal) -> None:
    """Refuse another bond than the result has, and warn of other keys that come too late."""
    if (placed := _placed_platform(folder, placed_with)) is None:
        return
    placed = with_settings(placed, placed_with)
    placed = placed.on_one_die() if placed_with.one_die else placed
    if _technologies(placed) != _technologies(platform):
        raise InputError(
            f"platform {platform.name} gives the dies other technologies or supplies than {folder} was placed with: it "
            "differs in a die's `platform`, or in having a die's `lef` or bond.level_shift. "
            "Place the design again with this platform"
        )
    if not placed_with.one_die and (keys := _changed(BOND_KEYS, placed, placed_with, platform)):
        now, then = (
            ", ".join(f"{key} = {value}" for key, value in zip(keys, values, strict=True))
            for values in ([attrgetter(key)(platform) for key in keys], [_used(k, placed, placed_with) for k in keys])
        )
        raise InputError(
            f"platform {platform.name} has another bond ({now}) than {folder} was placed with ({then}), and finishing "
            "cannot change the HBTs: place the design again with this platform, or give it the placed values"
        )
    if keys := _changed(PLACING_KEYS, placed, placed_with, platform):
        journal.warn(
            f"platform {platform.name} differs in {some(keys, len(keys))} from the one that placed {folder}. The dies "
            "keep what they were placed with: to change that, place the design again with this platform"
        )
    if _stripes(placed) != _stripes(platform):
        journal.warn(
            f"platform {platform.name} has other power stripes than the one that placed {folder}. They are built, but "
            "the HBTs and the macros were placed for the old ones"
        )


def _placed_platform(folder: Path, placed_with: Settings) -> Platform | None:
    """None if the result is older than PLACED_FILE, and the file that placed it can no longer be read."""
    if not placed_with.platform:
        with Child(f"reading {folder}", InputError) as child:
            return child.call(platform_of, folder.absolute() / "bottom.odb")
    try:
        return load_platform(copy if (copy := folder / PLACED_FILE).is_file() else placed_with.platform)
    except InputError:
        return None


def _technologies(platform: Platform) -> list[object]:
    dies = ((die.is_own, die.platform and Path(die.platform).name) for die in platform.dies)
    return [platform.bond.level_shift is None, *dies]


def _used(key: str, placed: Platform, placed_with: Settings) -> Any:
    override = getattr(placed_with, _SETTINGS[key]) if key in _SETTINGS else None
    return attrgetter(key)(placed) if override is None else override


def _changed(keys: tuple[str, ...], placed: Platform, placed_with: Settings, platform: Platform) -> list[str]:
    """Where a setting overrode the placed platform, the new one may agree with either."""

    def agrees(key: str) -> bool:
        given, was = attrgetter(key)(platform), attrgetter(key)(placed)
        if key == "routing.io_layers":  # placing puts the two in order
            return sorted(given) == sorted(was)
        return given in (was, _used(key, placed, placed_with))

    return [key for key in keys if not agrees(key)]


def _stripes(platform: Platform) -> list[object]:
    return [(rules.stripes, rules.turned_stripes) for rules in (die.power or platform.power for die in platform.dies)]
