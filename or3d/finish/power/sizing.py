"""How many supply HBTs a stack gets: more are added where the dies' voltages differ most, until its limits are met."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES
from or3d.finish.circuit.chip import Chip
from or3d.finish.power.sites import BuiltGrid, SupplyHbt, SupplySites, strap_length
from or3d.formats.platform import Platform
from or3d.model.arrays import Ints
from or3d.model.netlist import BOTTOM, TOP
from or3d.signoff.ir_drop.delivery import Bonds, Delivery, deliver

#: The grid is sized for this share of each limit. The margin is for the power, which is an estimate before routing.
AIM = 0.9
#: Each round raises the number of supply HBTs by this share.
GROWTH = 0.3
#: A round must lower the IR drop or the largest current, whichever is too high, by this share.
#: If it does not, its HBTs are left out and the sizing ends.
LEAST_GAIN = 0.02


class Sized(NamedTuple):
    hbts: list[SupplyHbt]
    #: By tier, the IR drop divided by its aim, so above 1 is too much. Empty if the drop cannot be computed.
    loads: dict[int, float]


def sized(
    chip: Chip, grids: dict[int, BuiltGrid], platform: Platform, volts: Sequence[float], most_added: int
) -> Sized:
    """`grids` and `volts` are by tier. The sites that the placement kept are all used, and at most so many more."""
    tiers = [tier for tier in (BOTTOM, TOP) if tier in grids]
    aims, dies = AIM * platform.supply.max_drop * np.array(volts), [grids[tier].supplies for tier in tiers]

    def solved(made: Sequence[SupplyHbt], free: Sequence[SupplyHbt]) -> Delivery | None:
        if not any(len(die.watts) for die in dies):
            return None
        bonds = {use: _bonds(use, made, free, chip, grids, platform) for use in SUPPLY_USES if TOP in grids}
        return deliver(dies, bonds, [volts[tier] for tier in tiers], platform.supply.feeds)

    def top_loads(found: Delivery) -> tuple[float, float]:
        """The top die's IR drop and the largest current in an HBT, each divided by its aim."""
        return found.dies[-1].worst / aims[TOP], found.bond_amperes * 1e3 / (AIM * platform.bond.max_current)

    sites = SupplySites(chip, grids) if TOP in grids else None
    hbts = sites.kept() if sites else []
    found = solved(hbts, [])
    most = len(hbts) + most_added
    free: list[SupplyHbt] = []
    if sites and found and max(top_loads(found)) > 1:
        found = solved(hbts, free := sites.free(hbts))
    while sites and found and len(hbts) < most and max(before := top_loads(found)) > 1:
        more, across = hbts, found.across
        for use in SUPPLY_USES:
            own, count = [site for site in free if site.use == use], sum(site.use == use for site in hbts)
            best_first = [own[index] for index in np.argsort(-across[use][count:], kind="stable")]
            more = sites.with_more(more, best_first, math.ceil(min(GROWTH * count, (most - len(hbts)) / 2)))
        # One solution both judges this round and measures the free places for the next.
        better = solved(more, free := sites.free(more)) or found
        if not any(
            old > 1 and new < (1 - LEAST_GAIN) * old for old, new in zip(before, top_loads(better), strict=True)
        ):
            break
        hbts, found = more, better
    return Sized(
        hbts, {tier: die.worst / aims[tier] for tier, die in zip(tiers, found.dies, strict=True)} if found else {}
    )


def _bonds(
    use: str,
    made: Sequence[SupplyHbt],
    free: Sequence[SupplyHbt],
    chip: Chip,
    grids: dict[int, BuiltGrid],
    platform: Platform,
) -> Bonds:
    """The HBTs that are `made`, and after them the `free` places, at which the voltage is only measured.

    The dies do not have the HBTs' metal yet. So an HBT's resistance here includes its straps and vias on both dies.
    """
    feet = np.array([site[3:] for site in (*made, *free) if site.use == use], np.int64).reshape(-1, 2)
    straps = np.array([strap_length(site) for site in made if site.use == use], float)
    places, ohms = list[Ints](), np.full(len(straps), platform.bond.resistance)
    for tier in (BOTTOM, TOP):
        grid, landing = grids[tier], chip.folded.bonding.landings[tier]
        places.append(np.column_stack([np.full(len(feet), grid.level), feet, feet]))
        level = landing.layers.landing.level
        ohms += sum(grid.supplies.via_ohms.get(below, 0) for below in range(*sorted((grid.level, level))))
        ohms += grid.supplies.sheet_ohms.get(level, 0) * straps / (2 * min(landing.half))
    return Bonds(places[0], places[1], ohms)
