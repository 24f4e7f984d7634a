"""A die's shapes, packed for zoom.js, which draws them at any scale."""

import base64
import json
import zlib

import numpy as np

from or3d.model.arrays import Floats
from or3d.report.drawing import DrawnDie

SCRIPT = "zoom.js"
#: A shape takes about four bytes of the page. With more on a die, the page would be too large to mail and slow to draw.
MOST_SHAPES = 800_000
NANOMETRES = 1000


def packed(drawing: DrawnDie) -> str | None:
    """JSON, deflated, in base 64. Its lengths are nm. None if the die has too many shapes."""
    if len(drawing.cells) + sum(map(len, drawing.wires.values())) > MOST_SHAPES:
        return None
    content = {
        "outline": [round(edge * NANOMETRES) for edge in drawing.outline],
        "layers": drawing.layers,
        "wires": [
            {"layer": layer, "kind": kind, "boxes": _columns(_by_track(boxes))}
            for (layer, kind), boxes in drawing.wires.items()
        ],
        "cells": _columns(drawing.cells),
        "names": drawing.cell_names,
        "masters": drawing.masters,
        "hbts": _columns(_by_track(drawing.hbts)),
    }
    return base64.b64encode(zlib.compress(json.dumps(content, separators=(",", ":")).encode())).decode()


def _by_track(boxes: Floats) -> Floats:
    """In this order, the steps from one box to the next are small and often alike, so they pack well."""
    x0, y0, x1, y1 = boxes.T
    is_upright = y1 - y0 > x1 - x0
    return boxes[np.lexsort((np.where(is_upright, y0, x0), np.where(is_upright, x0, y0), is_upright))]


def _columns(boxes: Floats) -> list[list[int]]:
    """The steps in x and in y from each box's corner to the next, the widths, and the heights."""
    corners, sizes = (np.rint(each * NANOMETRES).astype(int) for each in (boxes[:, :2], boxes[:, 2:] - boxes[:, :2]))
    return np.hstack([np.diff(corners, axis=0, prepend=0), sizes]).T.tolist()
