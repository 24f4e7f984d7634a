"""Refuse a placed result that cannot be finished under the platform."""

from pathlib import Path

from or3d.design.fold.layout import Library
from or3d.design.fold.metal.bonding import Bonding
from or3d.errors import InputError
from or3d.formats.platform import Platform
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.stage.journal import Journal
from or3d.signoff.verify.reference import Reference


def check_result(folder: Path, reference: Reference, platform: Platform, is_one_die: bool) -> None:
    if not reference.landings:
        raise InputError(f"{folder} is of format 1, whose HBTs no router can reach: place the design again")
    if reference.circuit.masters[TOP] != reference.circuit.masters[BOTTOM] or any(die.is_own for die in platform.dies):
        raise InputError(
            f"the dies of {folder} have libraries of their own, and or3d finishes only two dies of one library"
        )
    if not all((die.power or platform.power).stripes for die in platform.dies):
        raise InputError(f"{folder} has no power grid: place it again, with a platform whose [power] table has stripes")
    if not (reference.supply_sites or is_one_die):
        raise InputError(
            f"the dies of {folder} are too small for a power grid with supply HBTs: place the design again with more "
            "area (--die-area, or a lower --utilization), or with a platform whose [power] table has closer stripes"
        )


def bond_faults(bonding: Bonding, library: Library, platform: Platform, journal: Journal) -> list[str]:
    return []
