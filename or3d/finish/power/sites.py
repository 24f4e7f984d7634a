"""Where supply HBTs can go: on the sites that were kept, and wherever else the highest stripes are free."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from or3d.finish.chip import Chip
from or3d.finish.power.conductors import DieSupplies
from or3d.finish.power.overlaps import overlaps
from or3d.fold.layout import SUPPLY_USES, Shape
from or3d.fold.metal.bonding import kept_from
from or3d.model.arrays import Bools, Box, Ints
from or3d.model.netlist import BOTTOM
from or3d.model.rows import table

#: HBTs that are added to a stripe leave room for so many landings from one to the next, for signals must cross it.
LEAST_LANDINGS = 4
#: So many places are tried in that length.
TRIES = 8


class Stripe(NamedTuple):
    """On a power grid's highest layer."""

    use: str
    box: Box


class BuiltGrid(NamedTuple):
    stripes: list[Stripe]
    level: int  # of their layer
    #: Its other metal on the layers that a supply HBT takes between its stripe and its pad.
    in_the_way: list[Shape]
    supplies: DieSupplies


class SupplyHbt(NamedTuple):
    use: str
    x: int
    y: int


class SupplySites:
    def __init__(self, chip: Chip, grids: Mapping[int, BuiltGrid]) -> None:
        """`grids` is by tier."""
        problem, self._chip, self._grids = chip.folded.problem, chip, grids
        self._bond, boxes = problem.bond, table([stripe.box for stripe in grids[BOTTOM].stripes])
        self._along = along = int(np.argmax((boxes[:, 2:] - boxes[:, :2]).sum(axis=0)))
        self._length = int((boxes[:, along + 2] - boxes[:, along]).sum()) // len(SUPPLY_USES)
        keep_outs = table(self._bond.keep_outs)
        spans = (keep_outs[:, :2] <= problem.outline[:2]) & (keep_outs[:, 2:] >= problem.outline[2:])
        blocked = np.vstack([_high_macros(chip), _other_metal(chip, grids)])
        self._shut = np.vstack([keep_outs[spans[:, 1 - along]], blocked])
        self._shut_to_new = np.vstack([keep_outs[~spans[:, along]], blocked])
        self._gap = max(self._bond.pitch[along], LEAST_LANDINGS * self._bond.escape[along])

    def kept(self) -> list[SupplyHbt]:
        """Those that the placement kept and that the grids reach. A supply that has none gets others, if it can."""
        hbts = self._usable([SupplyHbt(*site) for site in self._chip.folded.bonding.supply_sites], self._shut)
        for use in [use for use in SUPPLY_USES if all(site.use != use for site in hbts)]:
            free = [site for site in self.free(hbts) if site.use == use]
            hbts = self.with_more(hbts, free, sum(stripe.use == use for stripe in self._grids[BOTTOM].stripes))
        return hbts

    def free(self, hbts: Sequence[SupplyHbt]) -> list[SupplyHbt]:
        """Where one more could go."""
        bond, along, problem, placement = self._bond, self._along, self._chip.folded.problem, self._chip.placement
        limits, step = bond.centres(problem.outline), max(self._gap // bond.step[along] // TRIES, 1) * bond.step[along]
        sites = [
            SupplyHbt(use, *((across, at) if along else (at, across)))
            for use, box in self._grids[BOTTOM].stripes
            if limits[1 - along] <= (across := sum(box[1 - along :: 2]) // 2) <= limits[3 - along]
            for at in range(limits[along], limits[along + 2] + 1, step)
        ]
        sites = self._usable(sites, self._shut_to_new)
        taken = np.vstack([np.rint(placement.hbt_xy[placement.cut(problem.netlist)]).astype(np.int64), _xy(hbts)])
        is_taken = _within(_xy(sites), np.hstack([taken - bond.pitch + 1, taken + bond.pitch - 1]))
        return [site for site, own in zip(sites, is_taken, strict=True) if not own]

    def with_more(self, hbts: list[SupplyHbt], choices: Sequence[SupplyHbt], count: int) -> list[SupplyHbt]:
        """With up to `count` of the `choices`, which are of one supply: the first ones that lie well apart."""
        xy, pitch, added = _xy(choices), np.array(self._bond.pitch), list[SupplyHbt]()
        own = _xy([site for site in hbts if choices and site.use == choices[0].use])
        reach = pitch.copy()
        reach[self._along] = self._gap
        around = np.vstack([np.hstack([at - far + 1, at + far - 1]) for at, far in ((_xy(hbts), pitch), (own, reach))])
        is_open = ~_within(xy, around)
        # One changes the voltages around it, which the order of the choices does not know.
        reach[self._along] = max(self._gap, self._length // max(len(own) + count, 1))
        while len(added) < count and is_open.any():
            added.append(choices[index := int(is_open.argmax())])
            is_open &= (np.abs(xy - xy[index]) >= reach).any(axis=1)
        return hbts + added

    def _usable(self, sites: Sequence[SupplyHbt], shut: Ints) -> list[SupplyHbt]:
        """Both dies must have a stripe of its supply under one, which goes on for half its width on both sides."""
        xy, uses = _xy(sites), np.array([site.use for site in sites])
        usable = ~_within(xy, shut + np.array([1, 1, -1, -1]))
        for grid in self._grids.values():
            for use in SUPPLY_USES:
                boxes = table([stripe.box for stripe in grid.stripes if stripe.use == use])
                half = (boxes[:, 2:] - boxes[:, :2]).min(axis=1, keepdims=True) // 2
                usable &= (uses != use) | _within(xy, boxes + half * np.array([1, 1, -1, -1]))
        return [site for site, own in zip(sites, usable, strict=True) if own]


def _xy(sites: Sequence[SupplyHbt]) -> Ints:
    return np.array([site[1:] for site in sites], np.int64).reshape(-1, 2)


def _within(xy: Ints, boxes: Ints) -> Bools:
    """Which of the points lie in a box, or on its edge."""
    pairs = overlaps(*(np.pad(each, ((0, 0), (1, 0))) for each in (np.hstack([xy, xy]), boxes)))
    return np.bincount(pairs[:, 0], minlength=len(xy)) > 0


def _other_metal(chip: Chip, grids: Mapping[int, BuiltGrid]) -> Ints:
    """The boxes of what is in the way on either die, with their clearance."""
    library, (bond, landings, *_) = chip.folded.plans[BOTTOM].library, chip.folded.bonding
    pairs = ((grid, landings[tier]) for tier, grid in grids.items())
    return table([box for grid, own in pairs for box in kept_from(grid.in_the_way, library, own, bond)])


def _high_macros(chip: Chip) -> Ints:
    """The boxes, with their clearance, of the macros whose metal comes near the bond."""
    layout, folded = chip.layout, chip.folded
    levels = folded.plans[BOTTOM].library.top_levels
    top_level = np.array([0 if each.in_rows else levels.get(each.name, 0) for each in layout.masters])
    lowest = np.array([each.layers.below.level for each in folded.bonding.landings])
    is_high = top_level[layout.instances.master] >= lowest[chip.placement.tier[: len(layout.instances.names)]]
    return layout.boxes()[is_high] + np.array([-1, -1, 1, 1]) * folded.problem.bond.macro_clearance
