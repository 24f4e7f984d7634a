"""Where the supply HBTs go: on the sites that were kept, and along the stripes if the current needs more."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from or3d.finish.chip import Chip
from or3d.fold.layout import SUPPLY_USES, Shape
from or3d.fold.metal.bonding import kept_from
from or3d.model.arrays import Box, Ints
from or3d.model.netlist import BOTTOM
from or3d.model.rows import table

#: There are enough HBTs when each supply loses this share of the voltage in them...
BOND_DROP = 0.01
#: ...or when they are this many of the bond's pitches apart, for signals must still cross the stripe.
LEAST_PITCHES = 4


class Stripe(NamedTuple):
    """On a power grid's highest layer."""

    use: str
    box: Box


class BuiltGrid(NamedTuple):
    stripes: list[Stripe]
    #: Its other metal on the layers that a supply HBT takes between its stripe and its pad.
    in_the_way: list[Shape]


class SupplyHbt(NamedTuple):
    use: str
    x: int
    y: int


def supply_hbts(chip: Chip, grids: Sequence[BuiltGrid], amperes: float, ohms: float, volts: float) -> list[SupplyHbt]:
    """`grids` is by tier, `amperes` is the top die's current, and `ohms` an HBT's resistance."""
    stripes = [grid.stripes for grid in grids]
    problem, below = chip.folded.problem, stripes[BOTTOM]
    if not below:
        return []
    bond, boxes = problem.bond, table([stripe.box for stripe in below])
    along = int(np.argmax((boxes[:, 2:] - boxes[:, :2]).sum(axis=0)))
    keep_outs = table(bond.keep_outs)
    spans = (keep_outs[:, :2] <= problem.outline[:2]) & (keep_outs[:, 2:] >= problem.outline[2:])
    crossing, blocked = keep_outs[spans[:, 1 - along]], np.vstack([_high_macros(chip), _other_metal(chip, grids)])
    kept = [SupplyHbt(*site) for site in chip.folded.bonding.supply_sites]
    kept = [site for site in kept if _is_fed(site, stripes) and not _in_any(site, np.vstack([crossing, blocked]))]
    wanted = math.ceil(amperes * ohms / (BOND_DROP * volts))
    if all(sum(site.use == use for site in kept) >= max(wanted, 1) for use in SUPPLY_USES):
        return kept
    length = (boxes[:, along + 2] - boxes[:, along]).sum() / len(SUPPLY_USES)
    gap = max(LEAST_PITCHES * bond.pitch[along], length / max(wanted, 1))
    others = np.vstack([keep_outs[~spans[:, along]], blocked])
    taken = np.vstack(
        [chip.placement.hbt_xy[chip.placement.cut(problem.netlist)], table([(*site[1:], 0, 0) for site in kept])[:, :2]]
    )
    for stripe in below:
        across = (stripe.box[1 - along] + stripe.box[3 - along]) // 2
        near, last = taken[np.abs(taken[:, 1 - along] - across) < bond.pitch[1 - along], along], -math.inf
        limits = bond.centres(problem.outline)
        for at in range(limits[along], limits[along + 2] + 1, bond.step[along]):
            site = SupplyHbt(stripe.use, *((across, at) if along else (at, across)))
            is_apart = at - last >= gap and (np.abs(near - at) >= bond.pitch[along]).all()
            if (
                is_apart
                and limits[1 - along] <= across <= limits[3 - along]
                and _is_fed(site, stripes)
                and not _in_any(site, others)
            ):
                kept.append(site)
                taken, last = np.vstack([taken, site[1:]]), at
    return kept


def _is_fed(site: SupplyHbt, stripes: Sequence[Sequence[Stripe]]) -> bool:
    """Whether both dies have a stripe of its supply under it, which goes on for its own width on both sides."""

    def holds(x0: int, y0: int, x1: int, y1: int) -> bool:
        half = min(x1 - x0, y1 - y0) // 2
        return x0 + half <= site.x <= x1 - half and y0 + half <= site.y <= y1 - half

    return all(any(stripe.use == site.use and holds(*stripe.box) for stripe in own) for own in stripes)


def _in_any(site: SupplyHbt, boxes: Ints) -> bool:
    return bool(((boxes[:, :2] < site[1:]) & (boxes[:, 2:] > site[1:])).all(axis=1).any())


def _other_metal(chip: Chip, grids: Sequence[BuiltGrid]) -> Ints:
    """The boxes of what is in the way on either die, with their clearance."""
    library, (bond, landings, *_) = chip.folded.plans[BOTTOM].library, chip.folded.bonding
    pairs = zip(grids, landings, strict=True)
    return table([box for grid, own in pairs for box in kept_from(grid.in_the_way, library, own, bond)])


def _high_macros(chip: Chip) -> Ints:
    """The boxes, with their clearance, of the macros whose metal comes near the bond."""
    layout, folded = chip.layout, chip.folded
    levels = folded.plans[BOTTOM].library.top_levels
    top_level = np.array([0 if each.in_rows else levels.get(each.name, 0) for each in layout.masters])
    lowest = np.array([each.layers.below.level for each in folded.bonding.landings])
    is_high = top_level[layout.instances.master] >= lowest[chip.placement.tier[: len(layout.instances.names)]]
    return layout.boxes()[is_high] + np.array([-1, -1, 1, 1]) * folded.problem.bond.macro_clearance
