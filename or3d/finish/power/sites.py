"""Where supply HBTs can go: on the sites that placing kept, and wherever else there is room at the highest stripes.

An HBT's *foot* is the point at which its vias meet its stripe. If the HBT lies beside the stripe, a *strap* on the
landing's layer leads from it to its foot.
"""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES, Shape
from or3d.design.fold.metal.bonding import kept_from
from or3d.design.fold.metal.faces import Face
from or3d.design.fold.metal.supply_sites import shares_layer, takes_straps
from or3d.model.arrays import Bools, Box, Ints
from or3d.model.netlist import BOTTOM
from or3d.model.rows import table
from or3d.signoff.ir_drop.conductors import DieSupplies
from or3d.signoff.ir_drop.overlaps import overlaps

if TYPE_CHECKING:  # the dies' children import this module, and would load Numba for nothing
    from or3d.finish.circuit.chip import Chip

#: HBTs that are added along a stripe are at least this many landings apart, so that signals can pass between them.
LEAST_LANDINGS = 4
#: The number of places that are tried along a stripe within that distance.
TRIES = 8


class Stripe(NamedTuple):
    """A stripe on a power grid's highest layer."""

    use: str
    box: Box


class BuiltGrid(NamedTuple):
    stripes: list[Stripe]
    level: int  # of the stripes' layer
    #: The grid's other metal, on the layers that a supply HBT passes through from its stripe to its pad.
    in_the_way: list[Shape]
    supplies: DieSupplies
    face: Face


class SupplyHbt(NamedTuple):
    use: str
    x: int
    y: int
    #: The foot. It is (x, y) again if the HBT lies over its stripe.
    foot_x: int
    foot_y: int


class SupplySites:
    def __init__(self, chip: "Chip", grids: Mapping[int, BuiltGrid]) -> None:
        """`grids` is by tier."""
        problem, self._chip, self._grids = chip.problem, chip, grids
        self._bond, boxes = problem.bond, table([stripe.box for stripe in grids[BOTTOM].stripes])
        self._along = along = int(np.argmax((boxes[:, 2:] - boxes[:, :2]).sum(axis=0)))
        self._length = int((boxes[:, along + 2] - boxes[:, along]).sum()) // len(SUPPLY_USES)
        self._gap = max(self._bond.pitch[along], LEAST_LANDINGS * self._bond.escape[along])
        #: By use, the centre lines of the stripes.
        self._lines = {
            use: sorted({sum(box[1 - along :: 2]) // 2 for own, box in grids[BOTTOM].stripes if own == use})
            for use in SUPPLY_USES
        }
        keep_outs, self._keep_outs = table(self._bond.keep_outs), set(self._bond.keep_outs)
        spans = (keep_outs[:, :2] <= problem.outline[:2]) & (keep_outs[:, 2:] >= problem.outline[2:])
        blocked = np.vstack([_high_macros(chip), _other_metal(chip, grids)])
        #: Where no HBT may be. The second also has the keep-outs around the kept sites, and so is for added HBTs.
        self._shut = np.vstack([keep_outs[spans[:, 1 - along]], blocked])
        self._shut_to_new = np.vstack([keep_outs[~spans[:, along]], blocked])
        self._stripe_bands = keep_outs[spans[:, along]]

    def kept(self) -> list[SupplyHbt]:
        """The HBTs on the kept sites that both grids reach. If a supply has none, it gets some on free sites."""
        hbts = []
        for use, x, y in self._chip.folded.bonding.supply_sites:
            at, across = (y, x) if self._along else (x, y)
            line = min(self._lines[use], key=lambda line: abs(line - across), default=across)
            hbts.append(self._site(use, at, across, line))
        hbts = [site for site in self._usable(hbts, self._shut) if self._has_room(site)]
        for use in [use for use in SUPPLY_USES if all(site.use != use for site in hbts)]:
            hbts = self.with_more(hbts, [site for site in self.free(hbts) if site.use == use], len(self._lines[use]))
        return hbts

    def free(self, hbts: Sequence[SupplyHbt]) -> list[SupplyHbt]:
        """The places at which one more HBT would fit beside `hbts`. Of several with one foot, the nearest to it."""
        bond, along, problem, placement = self._bond, self._along, self._chip.problem, self._chip.placement
        limits, step = bond.centres(problem.outline), max(self._gap // bond.step[along] // TRIES, 1) * bond.step[along]
        step += bond.step[along] * (bond.is_staggered and step // bond.step[along] % 2 == 0)
        sites = [
            self._site(use, at, across, line)
            for use, lines in self._lines.items()
            for line in lines
            for across in self._rows(line)
            if limits[1 - along] <= across <= limits[3 - along]
            for at in range(limits[along], limits[along + 2] + 1, step)
        ]
        sites = self._usable(list(compress(sites, ~bond.is_skipped(*_ends(sites)[:, :2].T))), self._shut_to_new)
        signals = np.rint(placement.hbt_xy[placement.cut(problem.netlist)]).astype(np.int64)
        is_taken = self._clashes(_ends(sites), np.vstack([np.tile(signals, 2), _ends(hbts)]))
        nearest = {site[3:]: site for site, taken in zip(sites[::-1], is_taken[::-1], strict=True) if not taken}
        return list(nearest.values())[::-1]

    def with_more(self, hbts: list[SupplyHbt], choices: Sequence[SupplyHbt], count: int) -> list[SupplyHbt]:
        """`hbts` and up to `count` of the `choices`, which are of one supply and in order of preference."""
        ends, added = _ends(choices), list[SupplyHbt]()
        feet, own = ends[:, 2:], _ends([site for site in hbts if choices and site.use == choices[0].use])[:, 2:]
        reach = np.array([1, self._gap] if self._along else [self._gap, 1])
        is_open = ~self._clashes(ends, _ends(hbts)) & ~_meets(np.tile(feet, 2), _grown(np.tile(own, 2), reach - 1))
        # A new HBT lowers the drop around it, so its neighbours are no longer as good as their order says.
        # The new ones are therefore kept as far apart as an even spread over the stripes would put them.
        reach[self._along] = max(self._gap, self._length // max(len(own) + count, 1))
        while len(added) < count and is_open.any():
            added.append(choices[index := int(is_open.argmax())])
            is_open &= (np.abs(feet - feet[index]) >= reach).any(axis=1)
            near = np.flatnonzero(is_open & (np.abs(feet - feet[index])[:, self._along] < self._gap))
            is_open[near] = ~self._clashes(ends[near], ends[[index]])
        return hbts + added

    def _has_room(self, site: SupplyHbt) -> bool:
        """Whether placing kept room for the HBT's strap. It has not if the stripes are elsewhere than it planned."""
        if not strap_length(site):
            return True
        strap = _grown(_straps(_ends([site])), np.array(self._bond.escape))
        return tuple(strap[0].tolist()) in self._keep_outs

    def _site(self, use: str, at: int, across: int, line: int) -> SupplyHbt:
        return SupplyHbt(use, across, at, line, at) if self._along else SupplyHbt(use, at, across, at, line)

    def _rows(self, line: int) -> list[int]:
        """Where, across a stripe with this centre line, its HBTs may lie: over it, or on a free track beside it."""
        axis, bond = 1 - self._along, self._bond
        landings = self._chip.folded.bonding.landings
        if not (bond.is_array or takes_straps(axis, landings)):
            return [line]
        bands, rows = self._stripe_bands[:, axis::2], [] if bond.is_array else [line]
        for side, onto_track in enumerate((bond.below, bond.above)):
            row = int(onto_track(np.full(2, line))[axis])
            while len(within := bands[(bands[:, 0] < row) & (row < bands[:, 1])]):
                row = int(onto_track(np.full(2, within[0, side]))[axis])
            rows.append(row)
        if shares_layer(self._grids[BOTTOM].level, landings):
            others = np.concatenate([*self._lines.values()])
            rows = [row for row in rows if not ((others - row) * (others - line) < 0).any()]
        return sorted(rows, key=lambda row: abs(row - line))

    def _clashes(self, these: Ints, those: Ints) -> Bools:
        """Which of these HBTs come too near one of those, pad to pad or strap to strap. Both are from `_ends`."""
        pads = _meets(np.tile(these[:, :2], 2), _grown(np.tile(those[:, :2], 2), np.array(self._bond.pitch) - 1))
        return pads | _meets(_straps(these), _grown(_straps(those), np.array(self._bond.escape) - 1))

    def _usable(self, sites: Sequence[SupplyHbt], shut: Ints) -> list[SupplyHbt]:
        """The sites whose straps miss the boxes `shut`, and whose feet are on their supply's stripe on both dies.

        A foot must be at least half the stripe's width from its end.
        """
        ends, uses = _ends(sites), np.array([site.use for site in sites])
        usable = ~_meets(_straps(ends), _grown(shut, np.full(2, -1)))
        for grid in self._grids.values():
            for use in SUPPLY_USES:
                boxes = table([stripe.box for stripe in grid.stripes if stripe.use == use])
                half = (boxes[:, 2:] - boxes[:, :2]).min(axis=1, keepdims=True) // 2
                usable &= (uses != use) | _meets(np.tile(ends[:, 2:], 2), _grown(boxes, -half))
        return [site for site, own in zip(sites, usable, strict=True) if own]


def strap_length(site: SupplyHbt) -> int:
    return abs(site.x - site.foot_x) + abs(site.y - site.foot_y)


def _ends(sites: Sequence[SupplyHbt]) -> Ints:
    """(n, 4): the x and y of each HBT, and then of its foot."""
    return np.array([site[1:] for site in sites], np.int64).reshape(-1, 4)


def _straps(ends: Ints) -> Ints:
    """The straps' centre lines, as boxes of no width."""
    return np.sort(ends.reshape(-1, 2, 2), axis=1).reshape(-1, 4)


def _grown(boxes: Ints, margin: Ints) -> Ints:
    return np.hstack([boxes[:, :2] - margin, boxes[:, 2:] + margin])


def _meets(these: Ints, those: Ints) -> Bools:
    """Which of these boxes touch one of those."""
    pairs = overlaps(*(np.pad(each, ((0, 0), (1, 0))) for each in (these, those)))
    return np.bincount(pairs[:, 0], minlength=len(these)) > 0


def _other_metal(chip: "Chip", grids: Mapping[int, BuiltGrid]) -> Ints:
    """The boxes in which an HBT's centre would be too near either grid's `in_the_way`."""
    plans, (bond, landings, *_) = chip.folded.plans, chip.folded.bonding
    boxes = (kept_from(grid.in_the_way, plans[tier].library, landings[tier], bond) for tier, grid in grids.items())
    return table([box for own in boxes for box in own])


def _high_macros(chip: "Chip") -> Ints:
    """The boxes in which an HBT's centre would be too near a macro that has metal on an HBT's layers."""
    layout, folded = chip.layout, chip.folded
    is_high = np.array(
        [
            [
                not each.in_rows and plan.library.top_levels.get(each.name, 0) >= landing.layers.below.level
                for each in masters
            ]
            for masters, plan, landing in zip(
                folded.circuit.masters, folded.plans, folded.bonding.landings, strict=True
            )
        ]
    )[chip.placement.tier[: len(layout.instances.names)], layout.instances.master]
    return layout.boxes()[is_high] + np.array([-1, -1, 1, 1]) * folded.problem.bond.macro_clearance
