"""Refuse a placed result that cannot be finished under the platform."""

from pathlib import Path

from or3d.design.fold.layout import Library
from or3d.design.fold.metal.bonding import Bonding
from or3d.design.fold.metal.magnitudes import check_magnitudes
from or3d.design.fold.metal.pads import broken_rules, is_meant
from or3d.errors import InputError
from or3d.formats.platform import Platform
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.stage.journal import Journal
from or3d.signoff.verify.reference import Reference


def check_result(folder: Path, reference: Reference, platform: Platform, is_one_die: bool) -> None:
    if not reference.landings:
        raise InputError(f"{folder} is of format 1, whose HBTs no router can reach: place the design again")
    if reference.circuit.masters[TOP] != reference.circuit.masters[BOTTOM] and not platform.has_unlike_dies:
        raise InputError(
            f"the dies of {folder} have libraries of their own, and platform {platform.name} has only one: give the "
            "platform that placed it"
        )
    if not all((own.dies[k].power or own.power).stripes for k, own in enumerate(map(platform.of_die, (TOP, BOTTOM)))):
        raise InputError(f"{folder} has no power grid: place it again, with a platform whose [power] table has stripes")
    if not (reference.supply_sites or is_one_die):
        raise InputError(
            f"the dies of {folder} are too small for a power grid with supply HBTs: place the design again with more "
            "area (--die-area, or a lower --utilization), or with a platform whose [power] table has closer stripes"
        )


def bond_faults(bonding: Bonding, library: Library, platform: Platform, journal: Journal) -> list[str]:
    """The rules that the pads break. Those that the platform vouches for are only warned of."""
    check_magnitudes(platform, library)
    if not bonding.supply_sites:  # a result on one die, which has no pads
        return []
    bond, micron = bonding.bond, library.units_per_micron
    broken = broken_rules(bond, [each.layers for each in bonding.landings], micron)
    if is_meant(bond, platform.bond, micron):
        for breach in broken:
            journal.warn(f"{breach}. The bond.finest of platform {platform.name} says that this is meant")
        return []
    own = f"[{min(bond.size) / micron:g}, {bond.spacing / micron:g}]"
    advice = f"Place the design again with a coarser bond, or if this one is meant, set bond.finest = {own}"
    return [f"{breach}. {advice} in the platform" for breach in broken]
