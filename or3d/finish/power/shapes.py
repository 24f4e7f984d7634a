"""The fixed metal of a die, from OpenDB to plain values. These functions run in that die's child process."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES, Layout, Library, Shape
from or3d.design.fold.metal.landing import ESCAPE_TRACKS
from or3d.design.fold.metal.power import placed_shapes
from or3d.design.opendb.extract import shape_of
from or3d.finish.power.feeders import LOAD, STRIPE, VIA, Piece, moved
from or3d.model.arrays import Box


def supply_metal(nets: Mapping[str, Any]) -> tuple[list[Piece], list[Any]]:
    """Returns the shapes of the supplies' wires and vias, and OpenDB's objects, which `Piece.part` indexes.

    `nets` has the power and the ground net, by use.
    """
    metal, parts, via_shapes = list[Piece](), list[Any](), dict[str, list[Shape]]()
    for use, net in nets.items():
        for box in (box for wire in net.getSWires() for box in wire.getWires()):
            if box.isVia():
                via = box.getTechVia() or box.getBlockVia()
                if (name := via.getName()) not in via_shapes:
                    via_shapes[name] = _bounds([shape_of(each) for each in via.getBoxes()])
                x, y = box.getViaXY()
                metal += [Piece(*moved(shape, x, y), use, VIA, len(parts)) for shape in via_shapes[name]]
            else:
                kind = {"FOLLOWPIN": LOAD, "DRCFILL": VIA}.get(box.getWireShapeType(), STRIPE)
                metal.append(Piece(*shape_of(box), use, kind, len(parts)))
            parts.append(box)
    return metal, parts


def other_metal(block: Any, die: Layout, library: Library, nets: Mapping[str, Any], has_ring: bool) -> Iterator[Piece]:
    """The metal of macros, pads, ports and obstructions. Signal pins are enlarged, to leave their wires a way out.

    With `has_ring`, the pads are joined to the grid by their rails, and so their pins are no loads.
    """
    yield from (Piece(*shape) for shape in die.floorplan.obstructions)
    yield from _with_room([shape for port in die.ports if not port.is_supply for shape in port.shapes], library)
    uses = {net.getName(): use for use, net in nets.items()}
    for index in np.flatnonzero(die.having([not master.in_rows for master in die.masters])).tolist():
        inst = block.findInst(die.instances.names[index])
        master = inst.getMaster()
        yield from (Piece(*shape) for shape in _placed(master.getObstructions(), master, die, index))
        for pin in inst.getITerms():
            boxes = [box for port in pin.getMTerm().getMPins() for box in port.getGeometry()]
            shapes, net = _placed(boxes, master, die, index), pin.getNet()
            if net and pin.getSigType() not in SUPPLY_USES:
                yield from _with_room(shapes, library)
                continue
            on_metal = {shape.layer for shape in shapes} & library.layers.keys()
            highest = max(on_metal, key=lambda name: library.layers[name].level, default=None)
            is_load = net and not (has_ring and die.masters[die.instances.master[index]].is_pad)
            use = uses.get(net.getName()) if is_load else None
            yield from (
                Piece(*shape, use, LOAD) if use and shape.layer == highest else Piece(*shape) for shape in shapes
            )


def _with_room(pins: Sequence[Shape], library: Library) -> Iterator[Piece]:
    """Each pin lengthened along its layer, and repeated on the layers above and below, where its wire will go."""
    layers = list(library.layers.values())
    for name, (x0, y0, x1, y1) in pins:
        if layer := library.layers.get(name):
            near = layers[max(layer.level - 2, 0) : layer.level + 1]
            room = ESCAPE_TRACKS * max(each.pitch[each.horizontal] for each in near[:2])
            x, y = (room, 0) if layer.horizontal else (0, room)
            yield from (Piece(each.name, (x0 - x, y0 - y, x1 + x, y1 + y)) for each in near)


def _placed(boxes: Sequence[Any], master: Any, die: Layout, instance: int) -> list[Shape]:
    frame = master.getPlacementBoundary()
    shapes = [moved(shape_of(box), -frame.xMin(), -frame.yMin()) for box in boxes if not box.isVia()]
    return placed_shapes(shapes, die, instance)


def _bounds(shapes: Sequence[Shape]) -> list[Shape]:
    """The bounding box of the shapes on each layer."""
    boxes: dict[str, list[Box]] = defaultdict(list)
    for layer, box in shapes:
        boxes[layer].append(box)
    edges = {layer: zip(*own, strict=True) for layer, own in boxes.items()}
    return [Shape(layer, (min(x0), min(y0), max(x1), max(y1))) for layer, (x0, y0, x1, y1) in edges.items()]
