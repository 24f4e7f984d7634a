"""IO pins in a new outline: at their scaled positions, on tracks, and clear of each other."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import Layer, Library, Port, Shape, Track
from or3d.errors import InputError
from or3d.model.arrays import Box, Ints
from or3d.model.rows import table

#: Sides are numbered as a box's coordinates: left, lower, right, upper.
_INSIDE = -1


class PinLayers(NamedTuple):
    first: tuple[str, str]  # for a pin that needs a layer: on the left and right, and on the lower and upper edge
    bond_level: int  # that of the HBTs' landings. Pins stay below it.


class PortLimits(NamedTuple):
    """The ports that must not move, and the areas that the others must avoid."""

    staying: frozenset[int] = frozenset()  # the ports that lie on a pad ring
    top: Box | None = None  # a smaller top die
    pads: Sequence[Box] = ()


class _Request(NamedTuple):
    port: int
    side: int
    layer: str
    at: tuple[float, float]
    size: tuple[int, int]


@dataclass
class _Edge:
    """The room for pins, and what is in it so far."""

    outline: Box
    library: Library
    tracks: list[Track]
    taken: dict[str, list[Box]] = field(default_factory=lambda: defaultdict(list))
    shapes: dict[int, Shape] = field(default_factory=dict)

    def slots(self, layer: str, axis: int) -> Ints:
        runs = [t.start + t.step * np.arange(t.number) for t in self.tracks if (t.layer, t.axis) == (layer, axis)]
        return np.unique(np.concatenate([np.zeros(0, np.int64), *runs]))

    def fill(self, requests: list[_Request], layer: Layer, side: int, anchor: int) -> list[_Request]:
        """Put pins in one lane, parallel to a side and starting at `anchor`. Return those that it cannot hold."""
        across = 1 if side == _INSIDE else side % 2
        along = 1 - across
        requests = sorted(requests, key=lambda request: request.at[along])
        width, depth = (np.array([request.size[axis] for request in requests]) for axis in (along, across))
        near = anchor - (self._half(depth) if side == _INSIDE else depth * (side >= 2))
        if near.min() < self.outline[across] or (near + depth).max() > self.outline[across + 2]:
            return requests
        slots = self._free_slots(layer, along, int(width.max()), int(near.min()), int((near + depth).max()))
        if not len(slots):
            return requests
        step = np.diff(slots).min() if len(slots) > 1 else 1
        chosen = np.arange(len(requests))
        while True:
            apart = (width[chosen][1:] + width[chosen][:-1]) / 2 + layer.spacing
            offset = np.concatenate([[0], np.cumsum(np.ceil(apart / step))]).astype(np.int64)
            if offset[-1] < len(slots):
                break
            kept = max(len(chosen) * (len(slots) - 1) // int(offset[-1]), 1)
            chosen = chosen[np.arange(kept) * len(chosen) // kept]
        wanted = _nearest(slots, np.array([requests[k].at[along] for k in chosen]))
        # Packed towards either end the pins keep their order and their distance, and so they do half-way between.
        base = np.clip(wanted - offset, 0, len(slots) - 1 - offset[-1])
        slot = (np.maximum.accumulate(base) + np.minimum.accumulate(base[::-1])[::-1]) // 2 + offset
        for k, low in zip(chosen.tolist(), (slots[slot] - self._half(width[chosen])).tolist(), strict=True):
            x, y = (low, int(near[k])) if along == 0 else (int(near[k]), low)
            self.take(requests[k].port, Shape(layer.name, (x, y, x + requests[k].size[0], y + requests[k].size[1])))
        return [request for request in requests if request.port not in self.shapes]

    def take(self, port: int, shape: Shape) -> None:
        self.shapes[port] = shape
        self.taken[shape.layer].append(shape.box)

    def _half(self, length: Ints) -> Ints:
        return length // (2 * self.library.grid) * self.library.grid

    def _free_slots(self, layer: Layer, along: int, width: int, near: int, far: int) -> Ints:
        slots, boxes = self.slots(layer.name, along), table(self.taken[layer.name])
        slots = slots[(slots - width / 2 >= self.outline[along]) & (slots + width / 2 <= self.outline[along + 2])]
        boxes = boxes[(boxes[:, 1 - along] < far + layer.spacing) & (boxes[:, 3 - along] > near - layer.spacing)]
        reach = width / 2 + layer.spacing
        begun = np.searchsorted(np.sort(boxes[:, along] - reach), slots)
        return slots[begun == np.searchsorted(np.sort(boxes[:, along + 2] + reach), slots, "right")]


def place_ports(
    ports: list[Port],
    before: Box,
    outline: Box,
    library: Library,
    tracks: list[Track],
    allowed: PinLayers,
    keep: bool,
    limits: PortLimits,
) -> list[Port] | None:
    """The ports of a die whose outline was `before`, or None if `outline` cannot hold them.

    With `keep`, those that have a place of their own stay there, with all their shapes. Otherwise each gets one shape.
    """
    edge, kept = _Edge(outline, library, tracks), _distinct(ports, library) if keep else set()
    kept |= limits.staying
    for layer in library.layers:
        edge.taken[layer] += [*limits.pads, *([limits.top] if limits.top else [])]
    for index in kept:
        for shape in ports[index].shapes:
            edge.taken[shape.layer].append(shape.box)
    lanes: dict[tuple[int, str, int], list[_Request]] = defaultdict(list)
    unplaced = {index: k for k, index in enumerate(index for index, port in enumerate(ports) if not port.shapes)}
    for index, port in enumerate(ports):
        if index in unplaced:
            side, at = _round_the_edge(outline, (unplaced[index] + 0.5) / len(unplaced))
            request = _plain(_Request(index, side, "", at, (0, 0)), _io_layers(library, allowed, side)[0], library)
        elif index not in kept:
            request = _scaled(index, port, before, outline, library, allowed)
        else:
            continue
        if limits.top:
            request = _uncovered(request, limits.top, outline, library, allowed)
        rungs = edge.slots(request.layer, 1) if request.side == _INSIDE else np.zeros(0, np.int64)
        anchor = int(rungs[_nearest(rungs, np.array([request.at[1]]))[0]]) if len(rungs) else outline[request.side]
        lanes[request.side, request.layer, anchor].append(request)
    spilt: dict[int, list[_Request]] = defaultdict(list)
    for (side, layer, anchor), requests in sorted(lanes.items()):
        for request in edge.fill(requests, library.layers[layer], side, anchor):
            spilt[_nearest_side(request.at, outline) if side == _INSIDE else side].append(request)
    if not all(_spill(edge, requests, side, allowed) for side, requests in sorted(spilt.items())):
        return None
    return [port if k in kept else port._replace(shapes=(edge.shapes[k],)) for k, port in enumerate(ports)]


def _uncovered(request: _Request, top: Box, outline: Box, library: Library, allowed: PinLayers) -> _Request:
    """A pin that the top die would cover goes to the nearest free stretch of the edge, which may be on another side."""
    reach = max(request.size) + 2 * library.layers[request.layer].spacing
    low, high = np.subtract(top[:2], reach), np.add(top[2:], reach)
    if request.side == _INSIDE and not ((low < request.at) & (request.at < high)).all():
        return request
    choices = []
    for side in range(4):
        across, along = side % 2, 1 - side % 2
        first, last = outline[along::2]
        is_covered = low[across] < outline[side] < high[across]
        for start, end in ((first, low[along]), (high[along], last)) if is_covered else ((first, last),):
            at = np.full(2, float(outline[side]))
            at[along] = np.clip(request.at[along], start, end)
            choices += [(side != request.side, np.abs(at - request.at).sum(), side, *at.tolist())] * int(start < end)
    if not choices:
        raise InputError("the top die leaves no room for the ports on the bottom die's edge: give a smaller --top-area")
    _, _, side, x, y = min(choices, key=lambda each: (each[1] + reach * each[0], *each[2:]))
    moved = request._replace(side=side, at=(x, y))
    return moved if side == request.side else _plain(moved, _io_layers(library, allowed, side)[0], library)


def _spill(edge: _Edge, requests: list[_Request], side: int, allowed: PinLayers) -> bool:
    """Put what a side's own lanes cannot hold on its other layers, and then in lanes ever further in."""
    for ring in count():
        inside = False
        for layer in _io_layers(edge.library, allowed, side):
            requests = [_plain(request._replace(side=side), layer, edge.library) for request in requests]
            inset = ring * (requests[0].size[side % 2] + 2 * layer.spacing)
            inside |= inset < edge.outline[side % 2 + 2] - edge.outline[side % 2]
            if not (requests := edge.fill(requests, layer, side, edge.outline[side] + (inset if side < 2 else -inset))):
                return True
        if not inside:
            break
    return False


def _distinct(ports: list[Port], library: Library) -> set[int]:
    """The placed ports, but for those on top of an earlier one: the router refuses two at one point."""
    seen: set[tuple[str, int, int]] = set()
    distinct = set()
    for index, port in enumerate(ports):
        centres = {(layer, (x0 + x1) // 2, (y0 + y1) // 2) for layer, (x0, y0, x1, y1) in port.shapes}
        if centres and not centres & seen and all(shape.layer in library.layers for shape in port.shapes):
            distinct.add(index)
            seen |= centres
    return distinct


def _scaled(index: int, port: Port, before: Box, outline: Box, library: Library, allowed: PinLayers) -> _Request:
    layer, box = port.shapes[0]
    size, centre = (box[2] - box[0], box[3] - box[1]), ((box[0] + box[2]) / 2, (box[1] + box[3]) / 2)
    x, y = (float(np.interp(centre[k], before[k::2], outline[k::2])) for k in range(2))
    side = _nearest_side(centre, before)
    gap = box[side] - before[side] if side < 2 else before[side] - box[side]
    request = _Request(index, side, layer, (x, y), size)
    # The bond's layer and those above it face the other die.
    if layer not in library.layers or library.layers[layer].level >= allowed.bond_level:
        return _plain(request, _io_layers(library, allowed, side)[0], library)
    return request if gap <= max(size) else request._replace(side=_INSIDE)


def _plain(request: _Request, layer: Layer, library: Library) -> _Request:
    """The request for a pin of the least width and area on `layer`."""
    unit = 2 * library.grid
    width = -(-layer.width // unit) * unit
    depth = -(-max(-(-layer.min_area // width), width) // unit) * unit
    return request._replace(layer=layer.name, size=(width, depth) if request.side % 2 else (depth, width))


def _io_layers(library: Library, allowed: PinLayers, side: int) -> list[Layer]:
    """The platform's layer for pins on this side, then those above it that run the same way, up to the bond."""
    first = library.layers[allowed.first[side % 2]]
    above = [layer for layer in library.layers.values() if first.level < layer.level < allowed.bond_level]
    return [first, *(layer for layer in above if layer.horizontal == first.horizontal)]


def _nearest_side(at: tuple[float, float], box: Box) -> int:
    return int(np.argmin([at[0] - box[0], at[1] - box[1], box[2] - at[0], box[3] - at[1]]))


def _round_the_edge(box: Box, share: float) -> tuple[int, tuple[float, float]]:
    x0, y0, x1, y1 = box
    side, part = divmod(4 * share, 1)
    x, y = part * (x1 - x0), part * (y1 - y0)
    return int(side), ((x0, y1 - y), (x0 + x, y0), (x1, y0 + y), (x1 - x, y1))[int(side)]


def _nearest(slots: Ints, wanted: Ints) -> Ints:
    return np.searchsorted((slots[1:] + slots[:-1]) / 2, wanted)
