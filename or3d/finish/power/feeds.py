"""Where the package feeds a bottom die that the top die does not cover: at a pad ring, or at the stripes' ends.

A *tail* makes a stripe longer. It ends in a port outside the top die, or in the ring's rail of its supply. If that rail
is on another layer, an array of vias joins the two, between the top die and the ring.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES, Layer, Layout, Library, Shape
from or3d.design.fold.metal.landing import cuts, end_spacing, via_reach
from or3d.design.fold.metal.power import PowerGrid, supply_net
from or3d.design.fold.way_in.pads import is_io_pad, pad_pins
from or3d.design.fold.way_in.top_die import beyond, clipped
from or3d.finish.power.feeders import STRIPE, Feeder, Piece
from or3d.model.arrays import Box, Ints

#: An array of vias is at most this many times as long as it is wide.
VIA_LENGTH = 4
#: A port at a stripe's end is this many times as long as the stripe is wide, if the die has room for that.
PORT_LENGTH = 2


class _End(NamedTuple):
    """One end of a stripe."""

    stripe: Piece
    layer: Layer
    along: int  # the axis
    sign: int  # -1 for the lower end

    def edge(self, box: Box | Ints, outer: bool = True) -> int:
        """Of a box, the edge that faces the way that the end does, or the other one."""
        return int(box[self.along + 2 * ((self.sign > 0) == outer)])

    def box(self, start: int, end: int, wider: int = 0) -> Box:
        """On the stripe's line."""
        low, high = self.stripe.box[1 - self.along :: 2]
        (start, end), low, high = sorted((start, end)), low - wider, high + wider
        return (low, start, high, end) if self.along else (start, low, end, high)

    @property
    def width(self) -> int:
        return self.stripe.box[3 - self.along] - self.stripe.box[1 - self.along]


class Feeds:
    """`top` is what the top die covers. `metal` is the grid's, and `others` the die's other metal."""

    def __init__(
        self,
        die: Layout,
        library: Library,
        grid: PowerGrid,
        core: Box,
        top: Box,
        metal: Sequence[Piece],
        others: Sequence[Piece],
    ) -> None:
        self.library, self.layers, self.top, self.outline = (
            library,
            list(library.layers.values()),
            top,
            die.floorplan.outline,
        )
        self.feeders: list[Feeder] = []
        self._pads = die.boxes()[is_io_pad(die)]
        uses = {supply_net(die, use): use for use in SUPPLY_USES}
        self._rails = _by_layer(
            [Piece(*shape, uses.get(die.nets.names[pin.net])) for pin in pad_pins(die, library) for shape in pin.shapes]
        )
        self._obstacles = _by_layer([*metal, *others])
        #: From the highest layer down.
        self._ends = [
            _End(each, own.layer, 1 - own.axis, sign)
            for own in grid.stripes[::-1]
            for centres in [set(chain(*own.pairs(core)))]
            for each in metal
            if each.kind == STRIPE and each.layer == own.layer.name and sum(each.box[own.axis :: 2]) // 2 in centres
            for sign in (-1, 1)
        ]

    def to_ring(self) -> set[str]:
        """Add a tail wherever one can reach its rail. Returns the uses of the supplies that have one."""
        return {str(end.stripe.use) for end in self._ends if any(self._add(end, *each) for each in self._ways(end))}

    def ports(self, use: str) -> list[Shape]:
        """The parts of a supply's highest stripes that lie outside the top die. Stripes get tails to reach out."""
        found, rim = list[Shape](), beyond(self.top, self.outline).tolist()
        for end in (end for end in self._ends if end.stripe.use == use):
            if found and found[0].layer != end.layer.name:
                break
            start, limit = end.edge(end.stripe.box), end.edge(self.outline)
            stop = end.sign * min(end.sign * end.edge(self.top) + PORT_LENGTH * end.width, end.sign * limit)
            far = end.edge(end.stripe.box, outer=False)
            has_room = end.sign * (stop - end.edge(self.top)) >= end.layer.width
            if has_room and end.sign * (stop - start) > 0:
                tail = Shape(end.layer.name, end.box(start - end.sign * end.width, stop))
                start = stop if self._add(end, [tail], [], [tail]) else start
            parts = (part for area in rim for part in clipped(end.box(far, start), area))
            found += [Shape(end.layer.name, part) for part in parts if _thin(part) >= min(end.layer.width, end.width)]
        return list(dict.fromkeys(found))

    def _ways(self, end: _End) -> Iterator[tuple[list[Shape], list[tuple[str, int, int]], list[Shape]]]:
        """The wires, the vias and the shapes that must be clear, for each rail that is in reach: the nearest first."""
        start = end.edge(end.stripe.box)
        line = end.box(start, end.edge(self.outline))
        if not len(pads := self._pads[_overlap(self._pads, line)]):
            return
        ring = end.sign * min(end.sign * end.edge(pad, outer=False) for pad in pads)
        for layer in sorted(self.layers, key=lambda each: abs(each.level - end.layer.level)):
            stack = self.layers[min(layer.level, end.layer.level) - 1 : max(layer.level, end.layer.level)]
            reaches = [max(via_reach(lower.via_up, each)) for lower in stack[:-1] for each in stack]
            least = max([*(2 * each for each in reaches), *(each.width for each in stack)])
            wider = int(-(-max(least - end.width, 0) // (2 * self.library.grid))) * self.library.grid
            width = end.width + 2 * wider
            if not (rail := self._rail(end, layer, end.box(start, end.edge(self.outline), wider))):
                continue
            # The vias keep their spacing from the pads, whose obstructions may reach to their edge.
            outer = ring - end.sign * (max(_spacing(each, width) for each in stack) + self.library.grid)
            room = end.sign * outer - max(end.sign * end.edge(self.top), end.sign * start)
            inner = outer - end.sign * min(VIA_LENGTH * width, room) if len(stack) > 1 else outer
            if len(stack) > 1 and room < width:
                continue
            tail = Shape(end.layer.name, end.box(start - end.sign * end.width, outer))
            patches = [Shape(each.name, end.box(inner, outer, wider)) for each in stack if len(stack) > 1]
            strap = Shape(layer.name, end.box(inner - end.sign * width * (len(stack) == 1), rail, wider))
            vias = [via for each in stack[:-1] for via in self._vias(each, stack, patches[0].box)]
            yield [tail, *patches, strap], vias, [tail, *patches]

    def _rail(self, end: _End, layer: Layer, line: Box) -> int | None:
        """How far a strap along the line must go to end in a rail of its supply, if it meets no other pin before."""
        rows, spacing = self._rails.get(layer.name, np.zeros((0, 5), np.int64)), _spacing(layer, end.width)
        rows = rows[_overlap(rows, _grown(line, spacing))]
        own = rows[(rows[:, 4] == SUPPLY_USES.index(str(end.stripe.use))) & _overlap(rows, line)]
        if not len(own):
            return None
        entries = np.array([end.sign * end.edge(row, outer=False) for row in own])
        own, across = own[entries == entries.min()], 1 - end.along
        covered = np.minimum(own[:, across + 2], line[across + 2]) - np.maximum(own[:, across], line[across])
        depth = min(int((own[:, end.along + 2] - own[:, end.along]).min()), end.width)
        stop = end.sign * (int(entries.min()) + depth)
        strap = list(line)
        strap[end.along + 2 * (end.sign > 0)] = stop
        foreign = rows[rows[:, 4] != own[0, 4]]
        is_clear = not _overlap(foreign, _grown((strap[0], strap[1], strap[2], strap[3]), spacing)).any()
        return stop if is_clear and covered.sum() >= line[across + 2] - line[across] else None

    def _vias(self, lower: Layer, stack: Sequence[Layer], box: Box) -> Iterator[tuple[str, int, int]]:
        """As many as fit in the box. Cuts are twice their width apart, which covers the rules for arrays too."""
        upper, grid, lines = self.layers[lower.level], self.library.grid, []
        side = max((max(np.subtract(cut[2:], cut[:2])) for _, cut in cuts(lower, stack)), default=lower.width)
        pitch = int(-(-(side + max(lower.cut_spacing, 2 * side)) // grid)) * grid
        for axis in range(2):
            reach = max(via_reach(lower.via_up, each)[axis] for each in (lower, upper))
            low, high = box[axis::2]
            count = int((high - low - 2 * reach) // pitch) + 1
            first = (low + high - (count - 1) * pitch) // (2 * grid) * grid
            lines.append(range(first, first + count * pitch, pitch))
        return ((lower.name, x, y) for x in lines[0] for y in lines[1])

    def _add(self, end: _End, wires: list[Shape], vias: list[tuple[str, int, int]], tested: list[Shape]) -> bool:
        """Unless one of the `tested` shapes is too near other metal. It may overlap that of its own supply."""
        use = str(end.stripe.use)
        for layer, box in tested:
            rows = self._obstacles.get(layer, np.zeros((0, 5), np.int64))
            rows = rows[_overlap(rows, _grown(box, _spacing(self.library.layers[layer], _thin(box))))]
            if not ((rows[:, 4] == SUPPLY_USES.index(use)) & _overlap(rows, box)).all():
                return False
        for layer, rows in _by_layer([Piece(*wire, use) for wire in wires]).items():
            self._obstacles[layer] = np.vstack([self._obstacles.get(layer, rows[:0]), rows])
        self.feeders += [Feeder(use, [wire], [] if index else vias) for index, wire in enumerate(wires)]
        return True


def _by_layer(pieces: Sequence[Piece]) -> dict[str, Ints]:
    """Rows of a box and its supply, which is -1 for other metal."""
    rows = defaultdict(list)
    for each in pieces:
        rows[each.layer].append((*each.box, SUPPLY_USES.index(each.use) if each.use else -1))
    return {layer: np.array(own, np.int64) for layer, own in rows.items()}


def _overlap(rows: Ints, box: Box) -> np.ndarray:
    return np.asarray(((rows[:, :2] < box[2:]) & (rows[:, 2:4] > box[:2])).all(axis=1))


def _grown(box: Box, margin: int) -> Box:
    return box[0] - margin, box[1] - margin, box[2] + margin, box[3] + margin


def _thin(box: Box) -> int:
    return min(box[2] - box[0], box[3] - box[1])


def _spacing(layer: Layer, width: int) -> int:
    return max(end_spacing(layer), layer.spacing_from(width))
