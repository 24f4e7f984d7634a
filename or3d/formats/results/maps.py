"""A quantity over a die, such as its temperature or its IR drop, and the form in which findings hold it.

Findings have their maps under `maps`, by design, die and quantity: `maps.3d.top.temperature_c`.
"""

import base64
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from or3d.model.arrays import Floats

#: The most tiles along a side of a stored map.
SIDE = 64
#: A stored tile is one byte: this many steps from the least value to the greatest, or else `_NO_VALUE`.
_STEPS, _NO_VALUE = 254, 255

BoxUm = tuple[float, float, float, float]  # x0, y0, x1, y1


class DieMap(NamedTuple):
    box: BoxUm
    values: Floats  # (rows, columns) of equal tiles, the first at the lower left; NaN where there is no value

    @classmethod
    def of_points(cls, box: BoxUm, xy: Floats, values: Floats) -> "DieMap":
        """Each tile has the greatest value at its points. `xy` is (points, 2), in µm."""
        shape = np.array(tiles(box, SIDE))
        column, row = ((np.reshape(xy, (-1, 2)) - box[:2]) / np.subtract(box[2:], box[:2]) * shape[::-1]).T
        found = np.full(shape, np.nan)
        np.fmax.at(found, tuple(np.clip([row, column], 0, shape[:, None] - 1).astype(int)), values)
        return cls(box, found)

    def stored(self) -> dict[str, Any]:
        """For JSON. The least and the greatest value are kept to six digits, the others to 0.2% of their range."""
        known = ~np.isnan(self.values)
        least, most = (self.values[known].min(), self.values[known].max()) if known.any() else (0.0, 0.0)
        levels = np.where(known, np.rint((self.values - least) / (most - least or 1) * _STEPS), _NO_VALUE)
        return {
            "box_um": [float(edge) for edge in self.box],
            "columns": self.values.shape[1],
            "range": [float(f"{value:.6g}") for value in (least, most)],
            "levels": base64.b64encode(levels.astype(np.uint8).tobytes()).decode(),
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "DieMap":
        levels = np.frombuffer(base64.b64decode(stored["levels"]), np.uint8).reshape(-1, stored["columns"])
        (least, most), (x0, y0, x1, y1) = stored["range"], stored["box_um"]
        return cls((x0, y0, x1, y1), np.where(levels == _NO_VALUE, np.nan, least + levels * ((most - least) / _STEPS)))


#: By die and quantity. The one die of a 2D design has the design's name.
DesignMaps = dict[str, dict[str, DieMap]]


def tiles(box: BoxUm, most: int) -> tuple[int, int]:
    """The rows and columns of nearly square tiles, with `most` along the longer side."""
    width, height = box[2] - box[0], box[3] - box[1]
    return max(round(most * height / max(width, height)), 1), max(round(most * width / max(width, height)), 1)


def stored_maps(designs: Mapping[str, DesignMaps]) -> dict[str, Any]:
    """What findings hold under `maps`."""
    return {
        design: {die: {name: each.stored() for name, each in own.items()} for die, own in dies.items() if own}
        for design, dies in designs.items()
        if dies
    }
