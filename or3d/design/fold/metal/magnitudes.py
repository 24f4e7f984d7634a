"""Refuse the numbers of a platform that have the right sign, but that no chip on this technology could have.

The file's reader cannot tell, as it knows neither the database unit, nor the rows, nor the wires. Whether a pair of
stripes fits in its pitch is checked where the power grid is made.
"""

import math
from collections.abc import Iterator

from or3d.design.fold.layout import Library
from or3d.errors import InputError
from or3d.formats.platform import Platform

#: µm. No pad or stripe is wider. Even the bumps of a flip chip are smaller.
WIDEST_METAL = 200.0
#: µm. No margin, halo or pitch of stripes is larger, and no layer of the stack is thicker.
LONGEST = 1e4
#: Tracks are at most this many times the LEF's pitch apart.
SPARSEST_TRACKS = 100
#: Taps are at least this many sites apart, so that cells fit between them.
DENSEST_TAPS = 4
#: The least density, and the least budget for IR drop as a share of the voltage.
LEAST_SHARE = 1e-4
#: For a micron of wire or a via. The finest processes have some tens of Ω, and a fifth of a fF.
MOST_OHMS, MOST_FEMTOFARADS = 1e4, 100.0

#: A key, one of its values, and the least and the most that this may be.
_Range = tuple[str, float, float, float]


def check_magnitudes(platform: Platform, library: Library) -> None:
    for ranges in (_floorplan, _routing, _power, _heat):
        for key, value, least, most in ranges(platform, library):
            if not least <= value <= most:
                bound = f"at least {least:g}" if value < least else f"at most {most:g}"
                raise InputError(f"platform {platform.name} has {value:g} in {key}: that must be {bound}")


def _floorplan(platform: Platform, library: Library) -> Iterator[_Range]:
    unit = 1 / library.units_per_micron
    yield "bond.size", platform.bond.size, unit, WIDEST_METAL
    yield "bond.spacing", platform.bond.spacing, 0, WIDEST_METAL
    yield "density", platform.density, LEAST_SHARE, 1
    yield "macro_halo", platform.macro_halo, 0, LONGEST
    yield "core_margin", platform.core_margin, 0, LONGEST
    if platform.taps.distance is not None:
        site = min((site.width for site in library.sites.values()), default=1)
        yield "taps.distance", platform.taps.distance, DENSEST_TAPS * site * unit, math.inf


def _routing(platform: Platform, library: Library) -> Iterator[_Range]:
    unit, rules = 1 / library.units_per_micron, platform.routing
    for name, x_offset, x_pitch, y_offset, y_pitch in rules.tracks:
        own = max(library.layers[name].pitch) * unit if name in library.layers else 0
        yield from (("routing.tracks", each, 0, LONGEST) for each in (x_offset, y_offset))
        yield from (("routing.tracks", each, unit, SPARSEST_TRACKS * own or LONGEST) for each in (x_pitch, y_pitch))
    for name, (ohms, femtofarads) in rules.layer_rc.items():
        yield f"routing.layer_rc.{name}", ohms, 0, MOST_OHMS
        yield f"routing.layer_rc.{name}", femtofarads, 0, MOST_FEMTOFARADS
    for name, ohms in rules.via_resistance.items():
        yield f"routing.via_resistance.{name}", ohms, 0, MOST_OHMS


def _power(platform: Platform, library: Library) -> Iterator[_Range]:
    unit = 1 / library.units_per_micron
    yield "supply.max_drop", platform.supply.max_drop, LEAST_SHARE, 1
    row = max((site.height * unit for site in library.sites.values()), default=WIDEST_METAL)
    for side, die in (("top", platform.top), ("bottom", platform.bottom)):
        key, grid = (f"{side}.power", die.power) if die.power else ("power", platform.power)
        # The rails must leave at least half of a row to the cells' pins. A die with its own library has other rows.
        widest_rail = WIDEST_METAL if die.is_own else row / 2
        yield from ((f"{key}.rails", width, unit, widest_rail) for _, width in grid.rails)
        for _, width, spacing, pitch, offset in (*grid.stripes, *grid.turned_stripes):
            yield f"{key}.stripes", width, unit, WIDEST_METAL
            yield from ((f"{key}.stripes", each, unit, LONGEST) for each in (spacing, pitch))
            yield f"{key}.stripes", offset, 0, LONGEST


def _heat(platform: Platform, library: Library) -> Iterator[_Range]:
    unit, heat = 1 / library.units_per_micron, platform.heat
    yield "die_thickness", platform.die_thickness, unit, LONGEST
    yield from (("heat.die_size", side, unit, math.inf) for side in heat.die_size)
    for key, (thickness, _) in (("metal", heat.metal), ("bond", heat.bond), ("interface", heat.interface)):
        if thickness:  # 0 leaves the layer out
            yield f"heat.{key}", thickness, unit, LONGEST
