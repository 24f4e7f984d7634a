"""Fold a pad ring: it keeps the order of its pads, and shrinks with the core until they abut.

The gaps between pads close in proportion, by whole fillers. Bond pads and ports move with their pads. The fillers are
made anew for each outline, as taps are, and so are no part of the circuit.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import Layout, Library, Master, Port, Shape, Site
from or3d.design.fold.outline import Frame, on_grid
from or3d.design.fold.way_in.pads import is_bond_pad, is_io_pad, touches
from or3d.errors import InputError, some
from or3d.model.arrays import Bools, Box, Ints

#: The space between the core and the ring stays as the input has it, up to so many rows. Signals and supplies cross it.
MOST_GAP_ROWS = 10


class RingFiller(NamedTuple):
    master: Master
    x: int
    y: int
    orient: int


class FoldedRing(NamedTuple):
    frame: Frame
    layout: Layout  # with the pads, the bond pads and their ports at their new places
    fillers: list[RingFiller]
    clearance: int  # the least space between the core and a pad


class _Gap(NamedTuple):
    length: int
    spare: int | None  # how many steps it can shrink by; None if it must stay as it is
    is_filled: bool


class _Side(NamedTuple):
    """Sides are numbered as a box's coordinates. A side has a gap before each of its pads, and one after the last."""

    number: int
    start: int  # of the first gap
    pads: list[int]
    gaps: list[_Gap]
    filler: tuple[int, int]  # of its fillers: their coordinate across the side, and their orientation

    @property
    def along(self) -> int:
        return 1 - self.number % 2


class Ring:
    """`layout` is the design without the fillers that are made anew."""

    def __init__(self, layout: Layout, flat: Frame, library: Library, site: Site) -> None:
        self.flat, self.site, self.grid, self.micron = flat, site, library.grid, library.units_per_micron
        self._boxes, self._names, is_pad = layout.boxes(), layout.instances.names, is_io_pad(layout)
        self._orient, self._spacing = layout.instances.orient, max(each.spacing for each in library.layers.values())
        on_side = self._sides_of(is_pad)
        is_filler = layout.having([master.is_spacer for master in layout.masters]) & (on_side.sum(axis=1) == 1)
        self.fillers = _filler_masters(layout, is_filler, library)
        self.step = self.fillers[-1].width if self.fillers else library.grid
        #: Within the ring. Where a side has no pads, that reaches to the outline.
        self.inner = np.array(flat.outline)
        for side in np.flatnonzero(on_side.any(axis=0)).tolist():
            edges = self._boxes[on_side[:, side], (side + 2) % 4]
            self.inner[side] = edges.max() if side < 2 else edges.min()
        has_pads = on_side.sum(axis=0)
        owner = np.where(is_pad, np.arange(len(is_pad)), -1)
        self._reach = self._boxes.copy()
        for cover in np.flatnonzero(is_bond_pad(layout)).tolist():
            pad = owner[cover] = self._nearest(self._boxes[cover], is_pad & ~is_filler)
            self._reach[pad] = (
                *np.minimum(self._reach[pad], self._boxes[cover])[:2],
                *np.maximum(self._reach[pad], self._boxes[cover])[2:],
            )
        self._remade = np.zeros(len(is_pad), bool)
        self.sides = [self._side(side, on_side, is_filler) for side in range(4) if has_pads[side]]
        self._on_side, self._owner = on_side, owner
        #: By the index of a port that lies on the ring, its pad.
        self.port_pads = {
            index: int(owner[self._nearest(np.array(port.box), (owner >= 0) & ~self._remade)])
            for index, port in enumerate(layout.ports)
            if port.shapes and touches(port.box, self._boxes[(owner >= 0) & ~self._remade]).any()
        }
        dropped = layout.dropped | {self._names[k] for k in np.flatnonzero(self._remade)}
        self.layout = replace(layout.with_instances(~self._remade), dropped=dropped)

    def around(self, width: int, height: int) -> tuple[Frame, Ints]:
        """The least frame for a core of this size, and how far the ring shrinks along x and y to make it."""
        low, high = self._gaps_to_core()
        spare = self.inner[2:] - self.inner[:2] - low - high - (width, height)
        shrink = np.minimum(spare // self.step, self._most_steps()) * self.step
        corner = self._on_sites(self.inner[:2] + low + (spare - shrink) // 2)
        x0, y0, x1, y1 = self.flat.outline
        outline = x0, y0, x1 - int(shrink[0]), y1 - int(shrink[1])
        return Frame(outline, _box(corner, corner + np.array([width, height]))), shrink

    def within(self, outline: Box) -> tuple[Frame, Ints]:
        """The same for an outline that is given. The core takes all the room that the ring leaves."""
        outline, before = on_grid(outline, self.grid), np.array(self.flat.outline)
        size = np.subtract(outline[2:], outline[:2])
        shrink = -((size - (before[2:] - before[:2])) // self.step) * self.step
        (low, high), unit = self._gaps_to_core(), np.array([self.site.width, self.site.height])
        corner = self._on_sites(self.inner[:2] + low)
        extent = (self.inner[2:] - shrink - high - corner) // unit * unit
        if (shrink > self._most_steps() * self.step).any() or (extent <= 0).any():
            room = self.inner[2:] - self.inner[:2] - low - high - 2 * unit
            width, height = (before[2:] - before[:2] - np.minimum(self._most_steps() * self.step, room)) / self.micron
            raise InputError(f"--die-area is too small for the pad ring, which needs {width:g} by {height:g} µm")
        corner += outline[:2] - before[:2]
        return Frame(outline, _box(corner, corner + extent)), shrink

    def folded(self, layout: Layout, frame: Frame, shrink: Ints) -> FoldedRing:
        """`layout` has the instances and the ports of `self.layout`."""
        offset = np.subtract(frame.outline[:2], self.flat.outline[:2])
        moves, fillers = offset - self._on_side[:, 2:] * shrink, []
        for side in self.sides:
            along, at = side.along, side.start + offset[side.along]
            across = side.filler[0] + offset[1 - along] - (shrink[1 - along] if side.number >= 2 else 0)
            for gap, length, pad in zip(side.gaps, self._lengths(side, shrink[along]), [*side.pads, None], strict=True):
                end = at + length
                while gap.is_filled and at < end:
                    master = next(each for each in self.fillers if each.width <= end - at)
                    x, y = (across, at) if along else (at, across)
                    fillers.append(RingFiller(master, int(x), int(y), side.filler[1]))
                    at += master.width
                if pad is not None:
                    moves[pad, along] = end - self._boxes[pad, along]
                    at = self._boxes[pad, along + 2] + moves[pad, along]
        own = np.where(self._owner[:, None] >= 0, moves[self._owner], 0)[~self._remade]
        ports = [
            _moved(port, *moves[self.port_pads[index]].tolist()) if index in self.port_pads else port
            for index, port in enumerate(layout.ports)
        ]
        layout = replace(layout, instances=layout.instances._replace(xy=layout.instances.xy + own), ports=ports)
        inner = self.inner + np.concatenate([offset, offset - shrink])
        return FoldedRing(frame, layout, fillers, int(((frame.core - inner) * [1, 1, -1, -1]).min()))

    def _sides_of(self, is_pad: Bools) -> Bools:
        """(instances, side) A corner is on two."""
        boxes, inward = self._boxes, np.array([1, 1, -1, -1])
        is_beyond = ((self.flat.core - boxes[:, [2, 3, 0, 1]]) * inward >= 0) & is_pad[:, None]
        if strays := [self._names[k] for k in np.flatnonzero(is_pad & ~is_beyond.any(axis=1))]:
            raise InputError(f"IO pads that lie in the core cannot be folded ({some(strays)}): use --keep-outline")
        depth = np.where(is_beyond, (boxes - self.flat.outline) * inward, np.inf)
        # A side's pads are those nearest to its edge. A side has none if no pad is nearer to it than to another.
        is_used = np.isin(range(4), depth[is_pad].argmin(axis=1)) | (
            is_beyond & (is_beyond.sum(axis=1) == 1)[:, None]
        ).any(axis=0)
        behind = np.where(is_beyond & is_used, depth - np.where(is_used, depth.min(axis=0), 0), np.inf)
        return np.asarray((behind == behind.min(axis=1, keepdims=True)) & is_pad[:, None])

    def _side(self, side: int, on_side: Bools, is_filler: Bools) -> _Side:
        along, boxes = 1 - side % 2, self._boxes
        own = np.flatnonzero(on_side[:, side] & (on_side.sum(axis=1) == 1))
        own = own[np.argsort(boxes[own, along], kind="stable")]
        corners = [np.flatnonzero(on_side[:, side] & on_side[:, end]) for end in (along, along + 2)]
        start = (
            boxes[corners[0], along + 2].max() if len(corners[0]) else boxes[own, along].min(initial=self.inner[along])
        )
        end = (
            boxes[corners[1], along].min()
            if len(corners[1])
            else boxes[own, along + 2].max(initial=self.inner[along + 2])
        )
        pads, gaps, between, before = list[int](), list[_Gap](), list[int](), None
        for member in [*own.tolist(), None]:
            if member is not None and is_filler[member]:
                between.append(member)
                continue
            low, high = (
                start if before is None else boxes[before, along + 2],
                end if member is None else boxes[member, along],
            )
            edges = np.concatenate([[low], boxes[between, along::2].ravel(), [high]]).reshape(-1, 2)
            is_open_end = (before is None and not len(corners[0])) or (member is None and not len(corners[1]))
            # Bond pads that are wider than their IO pads must not meet.
            least = 0 if before is None else self._reach[before, along + 2] - low
            least += 0 if member is None else high - self._reach[member, along]
            least += self._spacing if least else 0
            if self.fillers and (edges[:, 0] == edges[:, 1]).all() and (high - low) % self.step == 0:
                self._remade[between] = True
                gaps.append(_Gap(int(high - low), int(max(high - low - least, 0) // self.step), True))
            elif not between and (is_open_end or (high > low and not self.fillers)):
                gaps.append(
                    _Gap(int(high - low), int(max(high - low - max(least, self._spacing), 0) // self.step), False)
                )
            else:  # pads that abut with no filler to put between them, or a cut in the ring
                gaps += [_Gap(int(length), None, False) for length in edges[:, 1] - edges[:, 0]]
                pads += between
            pads, between, before = [*pads, *([] if member is None else [member])], [], member
        # Fillers stand as those of the input did, or else as the pads do.
        model = [*own[is_filler[own]].tolist(), *own.tolist(), *corners[0].tolist()][:1]
        if not model or not len(own):
            return _Side(side, int(start), pads, gaps, (0, 0))
        depth = self.fillers[0].height if self.fillers else 0
        across = boxes[model[0], side] - (depth if side >= 2 else 0)
        return _Side(side, int(start), pads, gaps, (int(across), int(self._orient[model[0]])))

    def _most_steps(self) -> Ints:
        """By axis, how many steps the ring can shrink by. With no pad along an axis, it can follow the core."""
        most = (self.inner[2:] - self.inner[:2]) // self.step
        for side in self.sides:
            most[side.along] = min(most[side.along], sum(gap.spare or 0 for gap in side.gaps))
        return np.asarray(most)

    def _lengths(self, side: _Side, shrink: int) -> list[int]:
        """Of its gaps. A negative `shrink` widens them."""
        weights = np.array([0 if gap.spare is None else gap.spare + (shrink < 0) for gap in side.gaps])
        if shrink and not weights.any():
            raise InputError("the core needs a larger pad ring, and the input's has no fillers to widen it with")
        steps = np.diff(np.cumsum(weights) * (shrink // self.step) // max(weights.sum(), 1), prepend=0)
        return [gap.length - self.step * own for gap, own in zip(side.gaps, steps.tolist(), strict=True)]

    def _gaps_to_core(self) -> tuple[Ints, Ints]:
        core, most = np.array(self.flat.core), MOST_GAP_ROWS * self.site.height
        return np.minimum(core[:2] - self.inner[:2], most), np.minimum(self.inner[2:] - core[2:], most)

    def _on_sites(self, corner: Ints) -> Ints:
        """The core moves by whole sites and rows, so that cells stay on the tracks."""
        return np.asarray(corner - (corner - self.flat.core[:2]) % (self.site.width, self.site.height))

    def _nearest(self, box: Ints, among: Bools) -> int:
        """Of the instances that the box touches, if there are any."""
        apart = np.abs(self._boxes[:, :2] + self._boxes[:, 2:] - box[:2] - box[2:]).sum(axis=1)
        return int(np.lexsort((apart, ~touches(box, self._boxes), ~among))[0])


def _filler_masters(layout: Layout, is_filler: Bools, library: Library) -> list[Master]:
    """From the widest down: the library's fillers that are like the ring's, and whole multiples of the narrowest."""
    used = [layout.masters[index] for index in np.unique(layout.instances.master[is_filler])]
    if len(wired := np.flatnonzero(is_filler & layout.wired())):
        raise InputError(
            f"the pad ring's fillers carry signals ({layout.instances.names[wired[0]]}), and or3d can fold only a ring "
            "whose rails are supplies: use --keep-outline"
        )
    kinds = {(master.height, frozenset(term.name for term in master.terms)) for master in used}
    if len(kinds) != 1:
        return []
    alike = [
        master
        for master in library.masters.values()
        if master.is_spacer and (master.height, frozenset(term.name for term in master.terms)) in kinds
    ]
    # A corner cell may have the class of a filler. It is as wide as it is high.
    alike = [master for master in alike if master in used or master.width < master.height]
    narrowest = min(master.width for master in alike)
    return sorted(
        (each for each in alike if each.width % narrowest == 0), key=lambda each: (-each.width, each not in used)
    )


def _box(low: Ints, high: Ints) -> Box:
    return int(low[0]), int(low[1]), int(high[0]), int(high[1])


def _moved(port: Port, x: int, y: int) -> Port:
    shapes = (Shape(layer, (x0 + x, y0 + y, x1 + x, y1 + y)) for layer, (x0, y0, x1, y1) in port.shapes)
    return port._replace(shapes=tuple(shapes))
