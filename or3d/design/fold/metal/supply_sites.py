"""The sites that a placement keeps for supply HBTs, in pairs of ground and power along the grid's highest stripes.

A few lie over the stripes, where they cost no wire. Each of those takes the room of about two of the signals' sites, as
it is off their lattice. So where the top die needs many, they are sites of that lattice, beside the stripes, and each
gets a strap on its landing's layer, to a *foot* on the stripe. On a pad array they always are.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from or3d.design.fold.metal.landing import Landing
from or3d.design.fold.metal.power import PowerGrid, Stripes
from or3d.design.fold.outline import Frame
from or3d.model.arrays import Box, Ints
from or3d.model.bond import Bond
from or3d.model.problem import LEAST_SITES

#: Pairs are at least this many pitches apart each way, so they take few sites of a coarse bond...
SUPPLY_PITCHES = 8
#: ...unless the top die's power needs more. They are then still no more than this share of all sites.
MOST_SHARE = 0.25

T = TypeVar("T")


def takes_straps(axis: int, landings: Sequence[Landing]) -> bool:
    """Whether the landings' layers run across stripes that keep this coordinate."""
    return all(each.layers.landing.horizontal != bool(axis) for each in landings)


def shares_layer(level: int, landings: Sequence[Landing]) -> bool:
    """Whether straps would lie on the layer of stripes at this level, and so cannot cross one."""
    return any(each.layers.landing.level == level for each in landings)


def supply_sites(
    bond: Bond, metal: tuple[Box, ...], grid: PowerGrid, landings: Sequence[Landing], frame: Frame, wanted: int
) -> tuple[Ints, Ints]:
    """(pairs, ground and power, 2) the sites, and keep-outs around them. `metal` is the keep-outs but for stripes."""
    if not grid.stripes:
        return np.zeros((0, 2, 2), np.int64), np.zeros((0, 4), np.int64)
    pattern = _Pattern(bond, metal, grid.stripes[-1], frame, shares_layer(grid.stripes[-1].layer.level, landings))
    sites, feet = pattern.at(*pattern.strides, bond.is_array)
    if len(sites) < wanted:
        more = pattern.closer(wanted, bond.is_array or takes_straps(grid.stripes[-1].axis, landings))
        sites, feet = max((sites, feet), more, key=lambda each: len(each[0]))
    if bond.is_array or (sites != feet).any():
        points = np.stack([sites, feet], axis=2).reshape(-1, 2, 2)
        straps = np.hstack([points.min(axis=1) - bond.escape, points.max(axis=1) + bond.escape])
        return sites, np.vstack([np.hstack([points[:, 0] - bond.pitch, points[:, 0] + bond.pitch]), straps])
    # Sites may lie between the two of a pair whose stripes are far apart.
    groups = sites.reshape(-1, 1, 2) if (np.ptp(sites, axis=1) > 2 * np.array(bond.pitch)).any() else sites
    return sites, np.hstack([groups.min(axis=1) - bond.pitch, groups.max(axis=1) + bond.pitch])


class _Pattern:
    """Pairs on every so many pairs of stripes, and on every so many lines of the lattice along them."""

    def __init__(self, bond: Bond, metal: tuple[Box, ...], top: Stripes, frame: Frame, is_one_layer: bool) -> None:
        self.bond, self.top, self.without_stripes = bond, top, replace(bond, keep_outs=metal)
        axis, along, limits = top.axis, 1 - top.axis, bond.centres(frame.outline)
        low, high = max(limits[axis], frame.core[axis]), min(limits[axis + 2], frame.core[axis + 2])
        self.pairs = [pair for pair in top.pairs(frame.core) if low <= pair[0] and pair[1] <= high]
        lattice = bond.sites(frame.outline, LEAST_SITES)[:2]
        self.rows, lines = lattice[axis], lattice[along]
        if bond.is_array:
            self.array_rows = self._nearest_rows(top.pairs(frame.core), is_one_layer)
            self.pairs = list(self.array_rows)
        self.ends = frame.core[along::2]
        self.lines = lines[(lines >= self.ends[0]) & (lines <= self.ends[1])].tolist()
        self.most = MOST_SHARE * math.prod(bond.packing(frame.outline)) / 2 / (1 + bond.is_staggered)
        #: Even a die that is shorter than the stripes' pitch gets two pairs along a stripe, if they fit.
        self.strides = (
            -(-SUPPLY_PITCHES * bond.pitch[axis] // top.pitch),
            max(SUPPLY_PITCHES, min(top.pitch // bond.pitch[along], (len(self.lines) - 1) // 2)),
        )

    def closer(self, wanted: int, is_beside: bool) -> tuple[Ints, Ints]:
        """The widest pattern that has so many pairs, or else the one with most."""
        (across, along), top, pitch = self.strides, self.top, self.bond.pitch
        least_across = -(-(pitch[top.axis] + top.width + top.spacing) // top.pitch)
        least_along, best = 3 if self.bond.is_staggered else 1 if is_beside else 2, self.at(across, along, is_beside)
        while len(best[0]) < wanted and (across > least_across or along > least_along):
            is_wider_across = across * top.pitch >= along * pitch[1 - top.axis]
            if across > least_across and (is_wider_across or along == least_along):
                across -= 1
            else:
                along -= 1
            found = self.at(across, along, is_beside)
            if len(found[0]) > self.most:
                break
            best = max(best, found, key=lambda each: len(each[0]))
        return best

    def at(self, across: int, along: int, is_beside: bool) -> tuple[Ints, Ints]:
        """The sites and their feet. Over the stripes, the two of a pair are on neighbouring lines."""
        pairs = _every(self.pairs, across)
        rows = self._beside(pairs) if is_beside else {pair: pair for pair in pairs}
        spots = _every(self._abreast() if is_beside else list(pairwise(self.lines)), along)
        sites, feet = (
            np.array([(spot, pair) for pair in own for spot in spots], np.int64)
            .reshape(-1, 2, 2)
            .transpose(0, 2, 1)[:, :, :: 1 if self.top.axis else -1]
            for own in (rows.values(), rows.keys())
        )
        # A site that staggering skips moves along its stripe, towards the middle, and its foot with it.
        shift = np.where(2 * sites[..., 1 - self.top.axis] < sum(self.ends), 1, -1) * self.bond.step[1 - self.top.axis]
        shift *= self.bond.is_skipped(sites[..., 0], sites[..., 1])
        sites[..., 1 - self.top.axis] += shift
        feet[..., 1 - self.top.axis] += shift
        is_shut = (self.bond if is_beside else self.without_stripes).kept_out(sites.reshape(-1, 2))
        is_shut |= self.without_stripes.kept_out(feet.reshape(-1, 2))
        is_free = ~is_shut.reshape(-1, 2).any(axis=1)
        return sites[is_free], feet[is_free]

    def _abreast(self) -> list[tuple[int, int]]:
        """Each line for both of a pair, if the stripes go on for half their width past it."""
        (low, high), half = self.ends, self.top.width // 2
        return [(line, line) for line in self.lines if low + half <= line <= high - half]

    def _beside(self, pairs: Sequence[tuple[int, int]]) -> dict[tuple[int, int], tuple[int, int]]:
        """By pair of stripes, the rows of the lattice before and after it, if each is nearest to its own stripe."""
        if self.bond.is_array:
            return {pair: self.array_rows[pair] for pair in pairs}
        found = {}
        for ground, power in pairs:
            before, after = self.rows[self.rows < ground][-1:].tolist(), self.rows[self.rows > power][:1].tolist()
            half_gap = (self.top.pitch - (power - ground)) / 2
            if before and after and max(ground - before[0], after[0] - power) < half_gap:
                found[ground, power] = before[0], after[0]
        return found

    def _nearest_rows(self, every: list[tuple[int, int]], is_one_layer: bool) -> dict[tuple[int, int], tuple[int, int]]:
        """By a ground and a power stripe, the rows of an array that are strapped to them.

        An array may be much finer or coarser than the stripes. So a row may be on either side of its stripe, and the
        two stripes need not be of one pair.
        """
        axis, stripes = self.top.axis, np.array(every, np.int64).reshape(-1, 2)

        def straps(use: int) -> list[tuple[int, int]]:
            """The stripe and the row of each that is possible, from the shortest up."""
            found = []
            for line in (pair[use] for pair in self.pairs):
                for row in (*self.rows[self.rows <= line][-1:].tolist(), *self.rows[self.rows > line][:1].tolist()):
                    crosses = is_one_layer and ((stripes - row) * (stripes - line) < 0).any()
                    if not crosses and stripes[np.abs(stripes[:, use] - row).argmin(), use] == line:
                        found.append((line, row))
            return sorted(found, key=lambda strap: abs(strap[0] - strap[1]))

        def is_apart(one: tuple[int, int], other: tuple[int, int]) -> bool:
            gap = max(min(one) - max(other), min(other) - max(one))
            return abs(one[1] - other[1]) >= self.bond.pitch[axis] and gap >= self.bond.escape[axis]

        found, grounds, powers = {}, straps(0), straps(1)
        while grounds:
            ground = grounds.pop(0)
            if partners := [each for each in powers if is_apart(each, ground)]:
                power = min(partners, key=lambda each: abs(each[0] - ground[0]))
                found[ground[0], power[0]] = ground[1], power[1]
                grounds, powers = (
                    [each for each in own if is_apart(each, ground) and is_apart(each, power)]
                    for own in (grounds, powers)
                )
        return dict(sorted(found.items()))


def _every(items: Sequence[T], stride: int) -> Sequence[T]:
    """Centred, and at least one if there are any."""
    return items[(len(items) - 1) % stride // 2 :: stride]
