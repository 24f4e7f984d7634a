"""Pins and ports that are joined with no wire, because their shapes touch. These functions run in a child process."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from or3d.design.fold.layout import Shape
from or3d.design.opendb.extract import box_of, shape_of
from or3d.formats.spef import Terminal
from or3d.model.orientation import NAMES, turned_offset

_DIRECTIONS = {"INPUT": "I", "OUTPUT": "O"}


def abutting(net: Any) -> Iterator[tuple[Terminal, Terminal]]:
    """The pairs of a net's terminals that touch on a layer, such as a port and the pin of its IO pad."""
    shapes: dict[Terminal, list[Shape]] = {}
    for port in net.getBTerms():
        boxes = [box for pin in port.getBPins() for box in pin.getBoxes() if not box.isVia()]
        shapes[None, port.getName(), _DIRECTIONS.get(port.getIoType(), "B")] = list(map(shape_of, boxes))
    for pin in net.getITerms():
        direction = _DIRECTIONS.get(pin.getIoType(), "B")
        shapes[pin.getInst().getName(), pin.getMTerm().getName().replace("\\", ""), direction] = pin_shapes(pin)
    terminals = list(shapes)
    for layer in sorted({shape.layer for own in shapes.values() for shape in own}):
        rows = [(number, *box) for number, own in enumerate(shapes.values()) for name, box in own if name == layer]
        table = np.array(rows)
        for number, *box in rows:
            # How far the boxes overlap on each axis. Two that share only a corner do not conduct.
            overlap = np.minimum(table[:, 3:], box[2:]) - np.maximum(table[:, 1:3], box[:2])
            touches = (overlap >= 0).all(axis=1) & overlap.any(axis=1) & (table[:, 0] > number)
            yield from ((terminals[number], terminals[other]) for other in table[touches, 0].tolist())


def pin_shapes(pin: Any) -> list[Shape]:
    inst, boxes = pin.getInst(), [box for port in pin.getMTerm().getMPins() for box in port.getGeometry()]
    shapes, frame = [shape_of(box) for box in boxes if not box.isVia()], box_of(inst.getMaster().getPlacementBoundary())
    corners = np.array([shape.box for shape in shapes], float).reshape(-1, 2) - frame[:2]
    size = np.tile(np.subtract(frame[2:], frame[:2]), (len(corners), 1))
    turned = turned_offset(corners, size, np.full(len(corners), NAMES.index(inst.getOrient()))) + inst.getLocation()
    placed = np.sort(turned.astype(np.int64).reshape(-1, 2, 2), axis=1).reshape(-1, 4).tolist()
    return [Shape(shape.layer, tuple(box)) for shape, box in zip(shapes, placed, strict=True)]
