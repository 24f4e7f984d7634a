"""Connect what the regular stripes of a power grid miss, such as a small macro's pins or the rails in a channel.

An *island* is a group of one supply's shapes that touch each other. A *feeder* joins an island to the grid. It is one
straight wire, the *strap*, with a stack of vias at each end: one to the island, and one to a stripe that is fed.
Of the feeders that keep the layers' spacing from all other metal, the shortest is taken.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, islice, pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from or3d.design.fold.layout import SUPPLY_USES, Layer, Library, Shape
from or3d.design.fold.metal.landing import end_spacing, patch_between, via_reach
from or3d.design.fold.metal.power import PowerGrid
from or3d.model.arrays import Box, Ints
from or3d.model.rows import table
from or3d.signoff.ir_drop.overlaps import overlaps

#: `Piece.kind`. A load is a rail or a macro's supply pin.
STRIPE, LOAD, VIA, OTHER = range(4)
#: A strap is this many times its layer's least width, or as wide as that layer's stripes if they are narrower.
#: ASAP7 allows only some widths, and this is one of them.
STRAP_WIRES = 5
#: The number of evenly spread points on a piece at which a feeder may start. It may also start under a stripe.
POINTS = 24
#: The search tries this many pieces of an island, from the highest layer down.
MOST_PIECES = 8
#: It tries this many feeders from each piece, from the shortest up.
MOST_TRIES = 400


class Piece(NamedTuple):
    """A rectangle on a routing or cut layer."""

    layer: str
    box: Box
    use: str | None = None  # POWER or GROUND; None for what belongs to neither
    kind: int = OTHER
    part: int = -1  # which wire or via of the block it is from; the shapes of one via have the same number


class Feeder(NamedTuple):
    use: str
    wires: list[Shape]  # the strap, and then the patches of metal between stacked vias
    vias: list[tuple[str, int, int]]  # the layer below, x and y


class _Way(NamedTuple):
    """Where a strap could run: from a point on an island to one on the stripe `target`."""

    cost: int
    start: tuple[int, int]
    end: tuple[int, int]
    layer: str
    target: Piece


def islands(metal: Sequence[Piece], library: Library) -> list[list[Piece]]:
    """The supplies' metal, in the groups that are connected."""
    own, first = [each for each in metal if each.use], dict[int, int]()
    parts = [(first.setdefault(each.part, index), index) for index, each in enumerate(own) if each.part >= 0]
    wires = np.flatnonzero([each.layer in library.layers for each in own])
    rows = [
        (library.layers[own[index].layer].level * len(SUPPLY_USES) + _supply(own[index]), *own[index].box)
        for index in wires.tolist()
    ]
    shapes = np.array(rows, np.int64).reshape(-1, 5)
    ends = np.vstack([np.array(parts, np.int64).reshape(-1, 2), wires[overlaps(shapes, shapes)]]).T
    count, labels = connected_components(coo_array((np.ones(ends.shape[1]), ends), (len(own),) * 2), directed=False)
    groups: list[list[Piece]] = [[] for _ in range(count)]
    for label, each in zip(labels.tolist(), own, strict=True):
        groups[label].append(each)
    return groups


class Obstacles:
    """One layer's metal, as rows of a box, its spacing, its supply and its kind.

    Nearly all of it is the grid's vias. Those are sorted, so that a question looks at only a narrow band of them.
    """

    def __init__(self, rows: Ints) -> None:
        vias, self._others = rows[rows[:, 6] == VIA], rows[rows[:, 6] != VIA]
        self._vias = vias[np.argsort(vias[:, 0])]
        self._lefts = np.ascontiguousarray(self._vias[:, 0])
        self._widest, self._most_spacing = (vias[:, 2] - vias[:, 0]).max(initial=0), vias[:, 4].max(initial=0)

    def add(self, rows: Ints) -> None:
        self._others = np.vstack([self._others, rows])

    def near(self, box: Box, spacing: int) -> Ints:
        """The rows that are nearer to the box than its spacing or their own."""
        reach = max(spacing, self._most_spacing)
        first, end = np.searchsorted(self._lefts, (box[0] - reach - self._widest, box[2] + reach))
        parts = self._vias[first:end], self._others
        return np.vstack([rows[_gaps(rows[:, :4], box) < np.maximum(rows[:, 4], spacing)] for rows in parts])


class Feeding:
    """Finds the feeders of one die. Each supply's main island is the one with most length of highest stripes."""

    def __init__(self, metal: Sequence[Piece], opposite: Sequence[Piece], grid: PowerGrid, library: Library) -> None:
        """`opposite` is the other die's metal at the bond. It is an obstacle, and feeds nothing."""
        self.library, self.layers = library, list(library.layers.values())
        self.lowest, self.top = grid.stripes[0].layer, grid.stripes[-1].layer
        self.stripe_widths = {each.layer.name: each.width for each in grid.stripes}
        self.cut_spacing = {
            name: max(layer.cut_spacing, 2 * _thin(box))  # twice a cut's width also covers the rules by cut class
            for layer in self.layers
            for name, box in layer.via_up
            if name not in library.layers
        }
        self.feeders: list[Feeder] = []
        #: Metal that is joined to neither the grid nor a load. It can be deleted.
        self.idle: list[Piece] = []
        #: The islands that no feeder reaches.
        self.unfed: list[list[Piece]] = []
        self.fed: dict[str, list[Piece]] = {use: [] for use in SUPPLY_USES}
        self.obstacles: dict[str, Obstacles] = {}
        self._add_obstacles([*metal, *opposite])
        found = islands(metal, library)
        for use in SUPPLY_USES:
            self._join(use, sorted((each for each in found if each[0].use == use), key=self._top_length, reverse=True))

    def _top_length(self, island: list[Piece]) -> int:
        return sum(_long(each.box) for each in island if each.kind == STRIPE and each.layer == self.top.name)

    def _join(self, use: str, left: list[list[Piece]]) -> None:
        if left:
            self.fed[use] += [each for each in left.pop(0) if each.kind == STRIPE]
        is_wanted = [self._top_length(island) > 0 or any(each.kind == LOAD for each in island) for island in left]
        self.idle += [each for island, wanted in zip(left, is_wanted, strict=True) if not wanted for each in island]
        left = [island for island, wanted in zip(left, is_wanted, strict=True) if wanted]
        while len(rest := [island for island in left if not self._feed(use, island)]) < len(left):
            left = rest
        self.unfed += left

    def _feed(self, use: str, island: list[Piece]) -> bool:
        pieces = [each for each in island if each.kind != VIA]
        pieces.sort(key=lambda each: (-self.library.layers[each.layer].level, -_long(each.box)))
        for piece in pieces[:MOST_PIECES]:
            for way in islice(sorted(self._ways(use, piece)), MOST_TRIES):
                feeder = self._feeder(use, piece, way)
                metal = list(self._metal(feeder))
                if self._are_apart(metal) and all(self._is_clear(each, (piece, way.target)) for each in metal):
                    self.feeders.append(feeder)
                    self._add_obstacles(metal)
                    self.fed[use] += [each for each in (*island, metal[0]) if each.kind == STRIPE]
                    return True
        return False

    def _ways(self, use: str, piece: Piece) -> Iterator[_Way]:
        """For each start on the piece's centre line and each layer: the straps to the nearest fed stripe, both ways."""
        own, grid = self.library.layers[piece.layer], self.library.grid
        targets = [each for each in self.fed[use] if self.library.layers[each.layer].level >= self.lowest.level]
        lines = table([_centre_line(each.box, grid) for each in targets])
        levels = np.array([self.library.layers[each.layer].level for each in targets])
        line = _centre_line(piece.box, grid)
        axis = int(line[3] - line[1] > line[2] - line[0])
        crossings = lines[lines[:, axis] == lines[:, axis + 2], axis]
        spots = np.union1d(
            np.linspace(line[axis] // grid, line[axis + 2] // grid, POINTS).astype(np.int64) * grid,
            crossings[(line[axis] <= crossings) & (crossings <= line[axis + 2])],
        )
        for layer in self.layers[self.lowest.level - 1 : max(self.top.level, own.level + 1)]:
            along, across = (0, 1) if layer.horizontal else (1, 0)
            vias = np.abs(levels - layer.level) + abs(layer.level - own.level)
            for spot in spots.tolist():
                start = (line[0], spot) if axis else (spot, line[1])
                in_line = (lines[:, across] <= start[across]) & (start[across] <= lines[:, across + 2])
                ends = np.clip(start[along], lines[:, along], lines[:, along + 2])
                costs = np.abs(ends - start[along]) + vias * own.pitch[0]
                for side in (in_line & (ends >= start[along]), in_line & (ends < start[along])):
                    if side.any():
                        best = int(np.flatnonzero(side)[costs[side].argmin()])
                        end = (start[0], int(ends[best])) if along else (int(ends[best]), start[1])
                        yield _Way(int(costs[best]), start, end, layer.name, targets[best])

    def _feeder(self, use: str, piece: Piece, way: _Way) -> Feeder:
        layer, grid = self.library.layers[way.layer], self.library.grid
        along, across = (0, 1) if layer.horizontal else (1, 0)
        lower = self.layers[max(layer.level - 2, 0)]
        reach = np.maximum(via_reach(lower.via_up, layer), via_reach(layer.via_up, layer))
        width = min(STRAP_WIRES * layer.width, self.stripe_widths.get(layer.name, math.inf))
        # On the layer of a wire that it joins, a strap has that wire's width.
        width = next((_thin(each.box) for each in (way.target, piece) if each.layer == layer.name), width)
        half = np.zeros(2)
        half[across] = max(width / 2, reach[across])
        half[along] = max(half[across], reach[along], layer.min_area / (4 * half[across]))
        margin, ends = np.ceil(half / grid).astype(np.int64) * grid, np.array([way.start, way.end])
        x0, y0, x1, y1 = np.concatenate([ends.min(axis=0) - margin, ends.max(axis=0) + margin]).tolist()
        wires, vias = [Shape(layer.name, (x0, y0, x1, y1))], []
        for other, (x, y) in ((piece, way.start), (way.target, way.end)):
            low, high = sorted((layer.level, self.library.layers[other.layer].level))
            stack = self.layers[low - 1 : high - 1]
            vias += [(each.name, x, y) for each in stack]
            wires += [moved(patch_between(*pair, grid), x, y) for pair in pairwise(stack)]
        return Feeder(use, wires, vias)

    def _metal(self, feeder: Feeder) -> Iterator[Piece]:
        """A feeder's shapes, the strap first. A via's own metal is left out where the strap or a patch covers it."""
        strap, *patches = feeder.wires
        yield Piece(*strap, feeder.use, STRIPE)
        yield from (Piece(*patch, feeder.use, VIA) for patch in patches)
        for name, x, y in feeder.vias:
            shapes = (moved(shape, x, y) for shape in self.library.layers[name].via_up)
            covered = {wire.layer for wire in feeder.wires if _holds(wire.box, (x, y, x, y))}
            yield from (Piece(*shape, feeder.use, VIA) for shape in shapes if shape.layer not in covered)

    def _spacing(self, metal: Piece) -> int:
        layer: Layer | None = self.library.layers.get(metal.layer)
        if layer is None:
            return self.cut_spacing.get(metal.layer, 0)
        return max(end_spacing(layer), layer.spacing_from(_thin(metal.box)))

    def _add_obstacles(self, metal: Sequence[Piece]) -> None:
        rows = defaultdict(list)
        for each in metal:
            rows[each.layer].append((*each.box, self._spacing(each), _supply(each), each.kind))
        for name, own in rows.items():
            if name in self.obstacles:
                self.obstacles[name].add(np.array(own))
            else:
                self.obstacles[name] = Obstacles(np.array(own))

    def _are_apart(self, metal: Sequence[Piece]) -> bool:
        """Whether a feeder's own shapes keep their spacing. If it is short, its two via stacks may be too close."""
        return all(
            _gaps(table([one.box]), other.box)[0] >= self._spacing(one)
            for one, other in combinations(metal, 2)
            if one.layer == other.layer
        )

    def _is_clear(self, new: Piece, joined: tuple[Piece, Piece]) -> bool:
        """Whether a shape of a feeder keeps its spacing from all metal but the two pieces that the feeder joins."""
        ends = [each.box for each in joined if each.layer == new.layer]
        if new.layer not in self.obstacles or any(_holds(box, new.box) for box in ends):
            return True
        rows = self.obstacles[new.layer].near(new.box, self._spacing(new))
        boxes, (supply, kind) = rows[:, :4], rows[:, 5:].T
        # A strap may touch a wire of its own supply. A narrow gap between them would break the spacing rule.
        is_own = supply == _supply(new)
        merges = (_gaps(boxes, new.box) <= 0) & (kind != VIA) & (new.kind == STRIPE)
        for box in ends:
            merges |= ((boxes[:, :2] >= box[:2]) & (boxes[:, 2:] <= box[2:])).all(axis=1)
        return bool((is_own & merges).all())


def moved(shape: Shape, x: int, y: int) -> Shape:
    x0, y0, x1, y1 = shape.box
    return Shape(shape.layer, (x0 + x, y0 + y, x1 + x, y1 + y))


def _gaps(boxes: Ints, box: Box) -> Ints:
    """The gap between `box` and each of `boxes`: the larger of those in x and y. It is negative if they overlap."""
    gaps: Ints = np.maximum(boxes[:, :2] - box[2:], box[:2] - boxes[:, 2:]).max(axis=1)
    return gaps


def _supply(metal: Piece) -> int:
    return SUPPLY_USES.index(metal.use) if metal.use else -1


def _thin(box: Box) -> int:
    return min(box[2] - box[0], box[3] - box[1])


def _long(box: Box) -> int:
    return max(box[2] - box[0], box[3] - box[1])


def _holds(outer: Box, inner: Box) -> bool:
    return outer[0] <= inner[0] and outer[1] <= inner[1] and inner[2] <= outer[2] and inner[3] <= outer[3]


def _centre_line(box: Box, grid: int) -> Box:
    """A wire's centre line, on the manufacturing grid. It stops half the wire's width short of each end."""
    half = _thin(box) // 2
    x0, y0, x1, y1 = (edge // grid * grid for edge in (box[0] + half, box[1] + half, box[2] - half, box[3] - half))
    return x0, y0, x1, y1
