"""One die's metal as KLayout reads it from a DEF, and the pieces into which it falls. This runs in a child process.

Only shapes decide what is connected. The net that a DEF names on a wire is used for one thing: to say where a short is.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import klayout.db as kdb
import numpy as np

from or3d.design.fold.layout import HBT_MASTERS, PAD_MASTERS, Layout
from or3d.errors import InputError
from or3d.model.arrays import Box, Ints
from or3d.model.orientation import NAMES
from or3d.signoff.tapeout.drawing import Drawing

#: KLayout's names for OpenDB's orientations.
_TURNS = {"MX": "M0", "MY": "M90", "MXR90": "M45", "MYR90": "M135"}
#: What follows a layer's name for the pins of cells, and for ports. Wires, vias, pads and fill have nothing there.
_PINS, _PORTS, _OUTLINE = ".LEFPIN", ".PIN", "OUTLINE"
_NET, _PIN = "net", "pin"
_LEF_GEOMETRY = 1  # KLayout's macro_resolution_mode that takes no notice of FOREIGN


class Spot(NamedTuple):
    layer: int  # into `Drawing.layers`
    x: int
    y: int


class Probes(NamedTuple):
    """A point in each separate shape of each pin, pad and port."""

    instance: Ints  # or -1 for a port
    term: Ints  # into the master's terms, or into the ports
    spot: Ints  # (n, 3), as in a Spot


def read_def(drawing: Drawing, options: kdb.LoadLayoutOptions, culprit: str) -> kdb.Layout:
    config = options.lefdef_config
    config.lef_files, config.read_lef_with_def = [str(path.absolute()) for path in drawing.lefs], False
    config.macro_resolution_mode = _LEF_GEOMETRY
    options.warn_level = 0
    layout = kdb.Layout()
    try:
        layout.read(str(drawing.text.absolute()), options)
    except RuntimeError as error:
        raise InputError(f"KLayout cannot read {culprit}: {error}") from None
    return layout


def find_cell(layout: kdb.Layout, master: str) -> kdb.Cell | None:
    return layout.cell(master) or layout.cell(_plain(master))


class Metal:
    def __init__(self, drawing: Drawing) -> None:
        options = kdb.LoadLayoutOptions()
        config = options.lefdef_config
        config.dbu, config.net_property_name, config.pin_property_name = 1 / drawing.units_per_micron, _NET, _PIN
        config.instance_property_name = None
        config.lef_pins_suffix, config.lef_pins_datatype = _PINS, 100  # any that no other purpose has
        config.fills_suffix, config.fills_datatype = "", 0
        config.produce_labels = config.produce_lef_labels = config.produce_obstructions = False
        self.drawing, self._layout = drawing, read_def(drawing, options, f"{drawing.text.name} with its LEFs")
        self._top = self._layout.top_cell()
        self._index = {self._layout.get_info(index).name: index for index in self._layout.layer_indexes()}

    def _each(self, layer: int, *purposes: str) -> list[int]:
        names = (self.drawing.layers[layer].name + purpose for purpose in purposes)
        return [self._index[name] for name in names if name in self._index]

    def _flat(self, layer: int, *purposes: str) -> kdb.Region:
        region = kdb.Region()
        for index in self._each(layer, *purposes):
            region.insert(self._top.begin_shapes_rec(index))
        return region

    def all_on(self, layer: int) -> kdb.Region:
        return self._flat(layer, "", _PINS, _PORTS)

    def difference(self, other: "Metal") -> Spot | None:
        """A place that has metal in only one of the two."""
        for layer in range(len(self.drawing.layers)):
            for polygon in (self.all_on(layer) ^ other.all_on(layer)).each():
                return Spot(layer, *_inside(polygon))
        return None

    def contacts(self, other: "Metal") -> Ints:
        """(n, 2): a point in each area where the faces of this die and of the other both have metal."""
        own, others = self.drawing.face, other.drawing.face
        common = kdb.Region() if own is None or others is None else self.all_on(own) & other.all_on(others)
        return np.array(sorted(map(_inside, common.each())), np.int64).reshape(-1, 2)

    def above_face(self, bonded: Box) -> Spot | None:
        """A place in the bonded area that has metal on a layer above the pads'."""
        count, face = len(self.drawing.layers), self.drawing.face
        for layer in reversed(range(count if face is None else face + 1, count)):
            for polygon in (self.all_on(layer) & kdb.Region(kdb.Box(*bonded))).each():
                return Spot(layer, *_inside(polygon))
        return None

    def among_pads(self, bonded: Box) -> Spot | None:
        """A place in the bonded area, on the pads' layer, that has metal which is no pad's."""
        if (face := self.drawing.face) is None:
            return None
        pads = [cell.cell_index() for name in PAD_MASTERS if (cell := self._layout.cell(name))]
        for index in self._each(face, "", _PINS, _PORTS):
            (shapes := self._top.begin_shapes_rec(index)).unselect_cells(pads)
            for polygon in (kdb.Region(shapes) & kdb.Region(kdb.Box(*bonded))).each():
                return Spot(face, *_inside(polygon))
        return None

    def pin_shapes(self, master: str) -> dict[str, dict[int, kdb.Region]]:
        """By pin and then by layer, from the master's lower-left corner."""
        found: dict[str, dict[int, kdb.Region]] = defaultdict(lambda: defaultdict(kdb.Region))
        if cell := find_cell(self._layout, master):
            shift = kdb.Trans(-kdb.Vector(cell.bbox(self._index[_OUTLINE]).p1))
            for layer in range(len(self.drawing.layers)):
                for shape in (shape for index in self._each(layer, _PINS) for shape in cell.shapes(index).each()):
                    found[_plain(shape.property(_PIN))][layer].insert(shape.polygon.transformed(shift))
        return found

    def probes(self, die: Layout) -> Probes:
        """The shapes of a cell's pin are joined inside the cell. A pad's are not, so only its face has a probe."""
        levels = {layer.name: level for level, layer in enumerate(self.drawing.layers)}
        ports = [
            (-1, number, levels[layer], (x0 + x1) // 2, (y0 + y1) // 2)
            for number, port in enumerate(die.ports)
            for layer, (x0, y0, x1, y1) in port.shapes
            if layer in levels
        ]
        tables = [np.array(ports, np.int64).reshape(-1, 5)]
        for index, master in enumerate(die.masters):
            pins, own = self.pin_shapes(master.name), np.flatnonzero(die.instances.master == index)
            points = [
                (term, layer, kdb.Point(*_inside(polygon)))
                for term, pin in enumerate(master.terms)
                for layer, region in pins[_plain(pin.name)].items()
                for polygon in region.each_merged()
                if master.name not in HBT_MASTERS or layer == max(pins[pin.name])
            ]
            for orient in np.unique(die.instances.orient[own]).tolist() if points else ():
                turn = kdb.Trans(getattr(kdb.Trans, _TURNS.get(NAMES[orient], NAMES[orient])))
                turn = kdb.Trans(-kdb.Vector((turn * kdb.Box(0, 0, master.width, master.height)).p1)) * turn
                chosen = own[die.instances.orient[own] == orient]
                rows = np.array([(0, term, layer, (turn * at).x, (turn * at).y) for term, layer, at in points])
                shifts = np.column_stack([chosen, np.zeros((len(chosen), 2), np.int64), die.instances.xy[chosen]])
                tables.append((shifts[:, None] + rows).reshape(-1, 5))
        table = np.vstack(tables)
        return Probes(table[:, 0], table[:, 1], table[:, 2:])

    def claimed(self, net: str, pins: Ints) -> list[kdb.Region]:
        """By layer: the wires that the DEF gives a net, the pins at these spots, and the vias and pads on those."""
        own, loose, count = [], [], len(self.drawing.layers)
        masters = [cell.cell_index() for name in HBT_MASTERS if (cell := self._layout.cell(name))]
        for layer in range(count):
            dots = kdb.Region()
            for _, x, y in pins[pins[:, 0] == layer].tolist():
                dots.insert(kdb.Box(x, y, x + 1, y + 1))
            region = kdb.Region() if dots.is_empty() else self._flat(layer, _PINS, _PORTS).interacting(dots)
            for shape in (shape for index in self._each(layer, "") for shape in self._top.shapes(index).each()):
                if shape.property(_NET) in (net, _plain(net)):
                    region.insert(shape.polygon)
            own.append(region)
            loose.append(kdb.Region())
            for index in self._each(layer, ""):
                (vias := self._top.begin_shapes_rec(index)).min_depth = 1
                loose[-1].insert(vias)
            for index in self._each(layer, _PINS):
                (pads := self._top.begin_shapes_rec(index)).unselect_all_cells()
                pads.select_cells(masters)
                loose[-1].insert(pads)
        for layer in [*range(count), *reversed(range(count))]:
            for other in range(max(layer - 1, 0), min(layer + 2, count)):
                if not own[other].is_empty():
                    own[layer] += loose[layer].interacting(own[other])
        return own


class Pieces:
    """Metal that touches on a layer, or is joined by a cut, is one piece."""

    def __init__(self, metal: Metal, spots: Ints) -> None:
        layers = metal.drawing.layers
        self._extractor = kdb.LayoutToNetlist("die", 1 / metal.drawing.units_per_micron)
        regions = [metal.all_on(layer) for layer in range(len(layers))]
        self._layers = [self._extractor.register(region, f"metal{layer}") for layer, region in enumerate(regions)]
        for layer, region in enumerate(regions):
            labels, on_layer = kdb.Texts(), np.flatnonzero(spots[:, 0] == layer)
            for number, (x, y) in zip(on_layer.tolist(), spots[on_layer, 1:].tolist(), strict=True):
                labels.insert(kdb.Text(str(number), x, y))
            self._extractor.register(labels, f"labels{layer}")
            self._extractor.connect(region)
            self._extractor.connect(region, labels)
        for (below, lower), (above, upper) in pairwise(zip(layers, regions, strict=True)):
            if below.is_cut != above.is_cut:
                self._extractor.connect(lower, upper)
        self._extractor.extract_netlist()
        circuits = self._extractor.netlist().each_circuit()
        self._nets = [net for circuit in circuits for net in circuit.each_net() if net.name]
        #: The piece at each spot. One that is on no metal has a piece of its own.
        self.at = np.arange(len(spots)) + len(self._nets)
        for piece, net in enumerate(self._nets):
            self.at[list(map(int, net.name.split(",")))] = piece
        self.count = len(spots) + len(self._nets)

    def _shapes(self, pieces: Ints, layer: int) -> kdb.Region:
        region = kdb.Region()
        for piece in pieces[pieces < len(self._nets)].tolist():
            region += self._extractor.polygons_of_net(self._nets[piece], self._layers[layer])
        return region

    def _corners(self, pieces: Ints) -> Iterator[Spot]:
        for layer in range(len(self._layers)):
            for polygon in self._shapes(pieces, layer).each():
                yield from (Spot(layer, point.x, point.y) for point in polygon.each_point_hull())

    def gap(self, these: Ints, those: Ints) -> Spot | None:
        """The corner of these pieces that is nearest to one of those. Of two as near, the one nearer in height."""
        from scipy.spatial import KDTree

        near, far = list(self._corners(these)), list(self._corners(those))
        return near[int(np.argmin(KDTree(far).query(near)[0]))] if near and far else None

    def border(self, pieces: Ints, part: Sequence[kdb.Region]) -> Spot | None:
        """Where a part of these pieces, given by layer, meets the rest of them."""
        for layer, own in enumerate(part):
            for polygon in ((self._shapes(pieces, layer) - own).sized(1) & own).each():
                return Spot(layer, *_inside(polygon))
        return None


def _inside(polygon: kdb.Polygon) -> tuple[int, int]:
    corners = list(max(polygon.decompose_trapezoids(), key=lambda part: part.area()).each_point())
    return sum(point.x for point in corners) // len(corners), sum(point.y for point in corners) // len(corners)


def _plain(name: str) -> str:
    """KLayout drops the escapes in a name."""
    return name.replace("\\", "")
