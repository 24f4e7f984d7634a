"""The Liberty files of each die, and whether signals may cross between their voltages."""

from collections.abc import Sequence
from pathlib import Path

from or3d.design.fold.layout import Library, Master
from or3d.design.fold.unlike.twins import DescribedLibrary
from or3d.errors import InputError
from or3d.formats.liberty import Liberty
from or3d.formats.platform import Platform
from or3d.model.netlist import TIER_NAMES
from or3d.model.stage.journal import Journal

#: Two voltages are the same if they differ by less than this share.
SAME = 0.01


def described(
    platform: Platform, given: Sequence[Path], library: Library, libraries: Sequence[Library]
) -> list[DescribedLibrary]:
    """The input's library, and then each die's. The files that are `given` serve wherever a die has none of its own."""
    common = platform.libs(given) if platform.has_unlike_dies else []
    found = [DescribedLibrary(library, Liberty(common), platform.library.dont_use)]
    for tier, (die, side) in enumerate(zip(platform.dies, TIER_NAMES, strict=True)):
        if die.platform and not (common and die.lib):
            lacking = f"those of platform {die.platform} are not found: set FLOW_HOME, or name them in {side}.lib"
            raise InputError(
                f"or3d finds the {side} die's cells by Liberty, and "
                + (lacking if common else "the input's files are not found: give them with --lib")
            )
        liberty = Liberty([*die.lib, *common]) if die.lib else found[0].liberty
        own = platform.of_die(tier)
        found.append(DescribedLibrary(libraries[tier], liberty, own.library.dont_use, not own.is_users))
    return found


def voltages(dies: Sequence[DescribedLibrary]) -> list[float | None]:
    """By tier, that of the standard cells."""
    return [
        own.liberty.voltage({name for name, master in own.library.masters.items() if master.in_rows}) for own in dies
    ]


def on_own_voltage(found: Sequence[list[Master | None]], dies: Sequence[DescribedLibrary]) -> list[list[Master | None]]:
    """`found` has each master's counterpart, by tier. A macro that both dies have stays on the die of its voltage."""
    volts = voltages(dies)

    def belongs(tier: int, master: Master) -> bool:
        here, there = volts[tier], volts[1 - tier]
        own = None if master.in_rows else dies[tier].liberty.voltage({master.name})
        return not (here and there and own) or abs(own - here) <= abs(own - there) + SAME * here

    stays = [[each is not None and belongs(tier, each) for each in own] for tier, own in enumerate(found)]
    return [
        [each if stays[tier][k] or not stays[1 - tier][k] else None for k, each in enumerate(own)]
        for tier, own in enumerate(found)
    ]


def unshifted(platform: Platform, volts: Sequence[float | None]) -> str | None:
    """Why no signal may cross between dies of these voltages, if that is so."""
    top, bottom = volts
    if platform.bond.level_shift is not None or not (top and bottom) or abs(top - bottom) <= SAME * bottom:
        return None
    return (
        f"by Liberty the top die runs on {top:g} V and the bottom die on {bottom:g} V, and or3d adds no level shifter. "
        "If signals may cross between the two, say so in the platform: give their delay in ps as bond.level_shift"
    )


def check_voltages(platform: Platform, dies: Sequence[DescribedLibrary], journal: Journal) -> None:
    """Two libraries in one platform's layers are only warned of, as they can be placed for their wirelength alone."""
    if fault := unshifted(platform, voltages(dies)):
        if any(die.platform for die in platform.dies):
            raise InputError(fault)
        journal.warn(f"`or3d finish` will refuse this design: {fault}")


def check_ring(platform: Platform) -> None:
    """Refuse dies that the input's pad ring cannot serve."""
    if platform.bottom.platform:
        raise InputError("the pad ring stays on the bottom die, so that die must have the input's own technology")
    if platform.bond.level_shift is not None:
        raise InputError(
            "the pad ring has no supply pad for the top die's own voltage: give both dies one voltage, and leave out "
            "bond.level_shift, or fold the design without its ring"
        )
