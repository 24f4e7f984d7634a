"""The bond that the settings and the platform ask for, held against the rules of the layer that has its pads."""

import math
from collections.abc import Sequence
from dataclasses import replace

from or3d.design.fold.metal.bonding import LEAST_SHARE, Bonding, site_share
from or3d.design.fold.metal.landing import BondLayers, via_reach
from or3d.design.fold.metal.power import PowerGrid
from or3d.errors import InputError
from or3d.formats.platform import BondRules
from or3d.model.bond import Bond
from or3d.model.stage.journal import Journal
from or3d.settings import Settings


def asked_bond(
    rules: BondRules, settings: Settings, layers: Sequence[BondLayers], micron: int, grid: int, journal: Journal
) -> Bond:
    """`layers` is by tier. `micron` and the manufacturing `grid` are in database units."""
    asked = round((rules.size if settings.hbt_size is None else settings.hbt_size) * micron)
    size = max(-(-asked // (2 * grid)), 1) * 2 * grid
    if size != asked:
        journal.warn(f"HBTs are {size / micron:g} µm wide, for their edges to be on the manufacturing grid")
    spacing = round((rules.spacing if settings.hbt_spacing is None else settings.hbt_spacing) * micron)
    needed = max(each.pad.spacing_from(size) for each in layers)
    # Neither technology's platform knows the other's rules.
    if (
        spacing < needed
        and len({each.pad for each in layers}) > 1
        and settings.hbt_spacing is None
        and not rules.finest
    ):
        journal.warn(f"HBTs are {(spacing := needed) / micron:g} µm apart, for both dies' rules to be met")
    cost = None if settings.hbt_cost is None else settings.hbt_cost * micron
    bond = Bond((size, size), spacing, cost=cost, max_hbts=settings.max_hbts)
    if rules.array:
        return _as_array(bond, asked + spacing, rules, layers, micron, grid, journal)
    later = "" if is_meant(bond, rules, micron) else ". Finishing counts that as a fault, unless bond.finest allows it"
    for breach in broken_rules(bond, layers, micron):
        journal.warn(breach + later)
    return bond


def _as_array(
    bond: Bond, pitch: int, rules: BondRules, layers: Sequence[BondLayers], micron: int, grid: int, journal: Journal
) -> Bond:
    """An array keeps the pitch that was asked for, even if its pads' size was rounded."""
    bond = replace(bond, spacing=pitch - bond.size[0], is_array=True)
    start = f"a pad array cannot have a pitch of {pitch / micron:g} µm"
    if pitch % grid or bond.spacing <= 0:
        raise InputError(
            f"{start}: that must be a multiple of the manufacturing grid, {grid / micron:g} µm, and leave a gap "
            "between the pads. Change --hbt-size or --hbt-spacing"
        )
    for breach in broken_rules(bond, layers, micron):
        if not is_meant(bond, rules, micron):
            raise InputError(
                f"{start} with pads of {bond.size[0] / micron:g} µm: {breach}. Give a larger --hbt-size or "
                "--hbt-spacing, or if this bond is meant, set bond.finest in the platform"
            )
        journal.warn(breach)
    if rules.origin and any(round(each * micron) % grid for each in rules.origin):
        raise InputError(f"bond.origin must be on the manufacturing grid of {grid / micron:g} µm")
    return bond


def least_pad(layers: BondLayers) -> float:
    """The side of the least square that has its layer's width and area, and that covers the via under it."""
    pad = layers.pad
    return max(pad.width, math.sqrt(pad.min_area), 2 * max(via_reach(layers.stack[-2].via_up, pad)))


def broken_rules(bond: Bond, layers: Sequence[BondLayers], micron: int) -> list[str]:
    """In words. `layers` is by tier."""
    size, found = min(bond.size), []
    for own in layers:
        least, spacing = least_pad(own), own.pad.spacing_from(size)
        if size < least or bond.spacing < spacing:
            found.append(
                f"the bond is finer than the rules of {own.pad.name}, which has its pads, allow: "
                f"that needs a size of {least / micron:.3g} µm and a spacing of {spacing / micron:g} µm"
            )
    return list(dict.fromkeys(found))


def is_meant(bond: Bond, rules: BondRules, micron: int) -> bool:
    """Whether the platform vouches for pads of this size and spacing, whatever their layer's rules say."""
    if rules.finest is None:
        return False
    size, spacing = (round(each * micron) for each in rules.finest)
    return min(bond.size) >= size and bond.spacing >= spacing


def bond_warnings(bonding: Bonding, grid: PowerGrid, micron: int) -> list[str]:
    """What the dies' metal leaves of the bond, if that is too little."""
    bond, warnings = bonding.bond, []
    if site_share(bond) < LEAST_SHARE:
        layers = " and ".join(dict.fromkeys(each.layers.landing.name for each in bonding.landings))
        warnings.append(
            f"{lost_pitch(bond, micron)}: landings on {layers} need that room. If a lower layer has finer tracks, "
            "name it as top.max_layer and bottom.max_layer in the platform"
        )
    if grid.stripes and not bonding.supply_sites:
        warnings.append(
            "the dies are too small for a pair of power stripes with supply HBTs on them, so `or3d finish` will refuse "
            "them: give them more area, with --die-area or a lower --utilization"
        )
    return warnings


def lost_pitch(bond: Bond, micron: int) -> str:
    x, y = (each / micron for each in bond.pitch)
    sites = "on every other pad of the array" if bond.is_staggered else f"{x:g} by {y:g} µm apart"
    return (
        f"HBT sites are {sites}, which keeps {site_share(bond):.0%} of those that the bond's pitch of "
        f"{(bond.size[0] + bond.spacing) / micron:g} µm allows"
    )
