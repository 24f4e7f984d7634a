"""The platform for a technology: the one that was named, the bundled one that it matches, or one made from its LEF."""

import math
from collections.abc import Sequence
from dataclasses import replace

from or3d.design.fold.layout import Layer, Library, RoutingLayers, Site
from or3d.design.fold.metal.landing import BondLayers, bond_layers
from or3d.design.fold.metal.magnitudes import check_magnitudes
from or3d.design.fold.metal.pads import least_pad
from or3d.design.fold.outline import check_layers, commonest_site
from or3d.errors import InputError
from or3d.formats.platform import (
    BondRules,
    Platform,
    PowerRules,
    RoutingRules,
    TapRules,
    bundled_platforms,
    load_platform,
)
from or3d.model.netlist import BOTTOM, TIER_NAMES
from or3d.model.stage.journal import Journal
from or3d.settings import Settings

#: Ω and fF of an HBT. No LEF has them; these are usual for a bond of a few microns.
BOND_RESISTANCE, BOND_CAPACITANCE = 3.0, 0.6
#: In rows: the pitch of a derived grid's stripes, which is about ASAP7's, and a macro's halo.
STRIPE_ROWS, HALO_ROWS = 20, 2
#: A derived stripe is this many wires wide.
STRIPE_WIRES = 4
#: Cells' pins crowd the layers below this level, so IO pins and stripes keep above them if they can.
FIRST_FREE_LEVEL = 3


def platform_for(
    name: str | None, library: Library, lowest_level: int = 0, own: RoutingLayers | None = None
) -> tuple[Platform, list[str]]:
    """The platform, and warnings. `lowest_level` and `own` are what the design says of its routing layers, if any."""
    platform = load_platform(name) if name else _recognised(library)
    if platform is None:
        platform = _with_own_layers(_derived(library, lowest_level), library, own)
        return platform, [_assumptions(platform)]
    return _fitted(platform, library, own)


def die_platform(platform: Platform, tier: int, library: Library, journal: Journal) -> Platform:
    """That of one die, whose `library` this is. `platform` has been fitted to the input."""
    if platform.dies[tier].platform is None:
        check_layers(library, platform)
        return platform
    fitted, warnings = _fitted(platform.of_die(tier), library, None)
    for warning in warnings:
        journal.warn(f"on the {TIER_NAMES[tier]} die, {warning}")
    return fitted


def _fitted(platform: Platform, library: Library, own: RoutingLayers | None) -> tuple[Platform, list[str]]:
    check_layers(library, platform)
    check_magnitudes(platform, library)
    platform, warnings = _with_own_layers(platform, library, own), []
    if foreign := _foreign_layers(platform, library):
        warnings.append(
            f"platform {platform.name} is for a technology with other wires on {', '.join(foreign)}: "
            "leave out --platform, or start from what `or3d platform` prints"
        )
    return _with_io_layers_fitted(_with_tracks_fitted(platform, library, warnings), library, warnings), warnings


def with_settings(platform: Platform, settings: Settings) -> Platform:
    """With what a run's settings say of the bond and of the top die. One die has neither, and one technology."""
    platform = platform.on_one_die() if settings.one_die else platform
    is_array = (platform.bond.array or settings.bond_array) and not settings.one_die
    bond = replace(platform.bond.for_size(settings.hbt_size), array=is_array)
    return replace(platform, bond=bond, top_area=None if settings.one_die else settings.top_area or platform.top_area)


def with_layers_of(rules: RoutingRules, own: RoutingLayers, names: Sequence[str]) -> RoutingRules:
    """With a block's lowest layers and adjustments. `names` are the technology's routing layers."""
    rules = replace(rules, min_layer=own.lowest, min_clock_layer=own.lowest_clock)
    if not any(own.adjustments):  # the block was not told any
        return rules
    shares = dict(zip(names[names.index(own.lowest) :], own.adjustments, strict=False))
    differing = {name: share for name, share in shares.items() if share != rules.adjustment and share < 1}
    return replace(rules, layer_adjustment=differing)


def _with_own_layers(platform: Platform, library: Library, own: RoutingLayers | None) -> Platform:
    """What the design's own flow was told counts over a platform that the user did not write."""
    if own is None or platform.is_users:
        return platform
    lowest, highest = library.layers[own.lowest], library.layers[own.highest]
    landing = bond_layers(library, platform, BOTTOM).landing
    if lowest.level >= min(highest.level, landing.level):  # signals need two layers
        return platform
    routing = with_layers_of(platform.routing, own, list(library.layers))
    if highest.level >= landing.level:
        return replace(platform, routing=routing)
    top, bottom = (replace(die, max_layer=highest.name) for die in platform.dies)
    return replace(platform, routing=replace(routing, max_layer=highest.name), top=top, bottom=bottom)


def _recognised(library: Library) -> Platform | None:
    sites = {(site.width, site.height) for site in library.sites.values()}
    for platform in bundled_platforms():
        marks = platform.technology
        has_layers = marks.widths.keys() <= library.layers.keys() and not _foreign_layers(platform, library)
        if has_layers and marks.site and tuple(map(library.units, marks.site)) in sites:
            return platform
    return None


def _foreign_layers(platform: Platform, library: Library) -> list[str]:
    widths, layers = platform.technology.widths, library.layers
    return [name for name, width in widths.items() if name in layers and layers[name].width != library.units(width)]


def _with_tracks_fitted(platform: Platform, library: Library, warnings: list[str]) -> Platform:
    def too_fine(name: str, x_pitch: float, y_pitch: float) -> bool:
        layer = library.layers.get(name)
        return layer is not None and library.units(min(x_pitch, y_pitch)) <= layer.width

    tracks = platform.routing.tracks
    if unfit := dict.fromkeys(name for name, _, x, _, y in tracks if too_fine(name, x, y)):
        warnings.append(
            f"the tracks of platform {platform.name} leave no space between wires on {', '.join(unfit)}: "
            "using the LEF's pitch"
        )
    return replace(platform, routing=replace(platform.routing, tracks=tuple(t for t in tracks if t[0] not in unfit)))


def _with_io_layers_fitted(platform: Platform, library: Library, warnings: list[str]) -> Platform:
    first, second = (library.layers[name] for name in platform.routing.io_layers)
    if first.horizontal and not second.horizontal:
        return platform
    ways = " and ".join(f"{each.name} is {'horizontal' if each.horizontal else 'vertical'}" for each in (first, second))
    if first.horizontal == second.horizontal:
        names = _io_layers(library, bond_layers(library, platform, BOTTOM).landing)
    else:
        names = second.name, first.name
    # A platform that has turned stripes expects its layers to run either way.
    if first.horizontal == second.horizontal or not platform.power.turned_stripes:
        warnings.append(
            "routing.io_layers must be a horizontal layer and then a vertical one, "
            f"but {ways}: using {', '.join(names)}"
        )
    return replace(platform, routing=replace(platform.routing, io_layers=names))


def _derived(library: Library, lowest_level: int) -> Platform:
    layers, units = list(library.layers.values()), library.units_per_micron
    if len(layers) < 3:
        raise InputError(
            f"an HBT needs three routing layers, but the technology has {', '.join(library.layers) or 'none'}: "
            "give the technology LEF with --lef"
        )
    below, landing, pad = layers[-3:]
    site = commonest_site(dict.fromkeys(library.masters.values(), 1), library)
    size = _rounded(least_pad(BondLayers(below, (landing, pad))), 2 * library.grid)
    spacing = _rounded(pad.spacing_from(size), library.grid)
    # The first layer is left to the cells' own pins.
    lowest = next((layer for layer in layers if layer.level >= min(lowest_level or 2, below.level)), below)
    return Platform(
        name="derived",
        folders=(),
        bond=BondRules(
            size / units, spacing / units, pad.name, BOND_RESISTANCE, BOND_CAPACITANCE, capacitance_scales=True
        ),
        routing=RoutingRules(lowest.name, pad.name, _io_layers(library, landing)),
        macro_halo=HALO_ROWS * site.height / units,
        rotate_macros=False,
        core_margin=max(site.height / units, 1.0),
        taps=TapRules(endcaps=False),
        power=_grid(library, site, landing),
    )


def _rounded(length: float, unit: int) -> int:
    return math.ceil(length / unit) * unit


def _first_free(layers: list[Layer], landing: Layer) -> Layer | None:
    """Of layers from the lowest up, the best for IO pins or stripes."""
    lower = [layer for layer in layers if 1 < layer.level < landing.level]
    choices = [layer for layer in lower if layer.level >= FIRST_FREE_LEVEL] + lower[::-1]
    return next(iter(choices + [layer for layer in layers[::-1] if layer.level <= landing.level]), None)


def _io_layers(library: Library, landing: Layer) -> tuple[str, str]:
    ways = ([layer for layer in library.layers.values() if layer.horizontal == way] for way in (True, False))
    horizontal, vertical = (_first_free(layers, landing) or landing for layers in ways)
    return horizontal.name, vertical.name


def _grid(library: Library, site: Site, landing: Layer) -> PowerRules:
    """Rails like the cells' own, vertical stripes, and horizontal ones on the next layer that can have them."""
    layers, units = list(library.layers.values()), library.units_per_micron
    rail = library.rail or (layers[0].name, layers[0].width)
    above = [layer for layer in layers if layer.level > library.layers[rail[0]].level]
    vertical = _first_free([layer for layer in above if not layer.horizontal], landing)
    if vertical is None:
        return PowerRules()
    across = [layer for layer in above if layer.horizontal and vertical.level < layer.level <= landing.level]
    stripes = []
    for layer in (vertical, *across[:1]):
        width, track = _rounded(STRIPE_WIRES * layer.width, 2 * library.grid), layer.pitch[layer.horizontal]
        spacing = _rounded(max(layer.spacing_from(width), width), library.grid)
        pitch = _rounded(max(STRIPE_ROWS * site.height, STRIPE_WIRES * 2 * (width + spacing)), track)
        stripes.append((layer.name, width / units, spacing / units, pitch / units, _rounded(width, track) / units))
    return PowerRules(((rail[0], rail[1] / units),), tuple(stripes))


def _assumptions(platform: Platform) -> str:
    bond, routing, stripes = platform.bond, platform.routing, platform.power.stripes
    grid = " and ".join(f"on {layer} every {pitch:g} µm" for layer, _, _, pitch, _ in stripes)
    return (
        f"no bundled platform has this technology, so one was derived from its LEF. It assumes a bond of {bond.size:g} "
        f"µm, {bond.spacing:g} µm apart, on {bond.layer}; signals from {routing.min_layer} up; IO pins on "
        f"{' and '.join(routing.io_layers)}; the LEF's pitch where the design has no tracks; and "
        f"{f'power stripes {grid}' if grid else 'no power grid'}. `or3d platform` prints it, to edit for --platform"
    )
