"""Boxes to pixels, and pixels to an embedded PNG. A picture's size does not grow with the design."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageColor

from or3d.model.arrays import Floats, Ints

#: With white for "nothing", these make a 16-colour PNG: four bits a pixel.
SHADES = 15


@dataclass(frozen=True)
class Canvas:
    """The outline, cut into pixels. Row 0 is the lowest."""

    outline: tuple[float, float, float, float]
    columns: int
    rows: int

    @classmethod
    def fit(cls, outline: tuple[float, float, float, float], pixels: int) -> "Canvas":
        """Square pixels, so many along the longer side."""
        width, height = outline[2] - outline[0], outline[3] - outline[1]
        scale = pixels / max(width, height)
        return cls(outline, max(round(width * scale), 1), max(round(height * scale), 1))

    @property
    def scale(self) -> Floats:
        x0, y0, x1, y1 = self.outline
        return np.array([self.columns / (x1 - x0), self.rows / (y1 - y0)])

    def to_pixels(self, xy: Floats | Ints) -> Floats:
        return (xy - np.array(self.outline[:2])) * self.scale

    def coverage(self, low: Floats, high: Floats, weight: Floats | float = 1.0) -> Floats:
        """(rows, columns): the exact area of the boxes (in pixels) within each pixel, times their weights.

        A box is a signed sum of four quadrants, and a quadrant is the running sum of one point. So the cost is
        that of four points a box, whatever its size.
        """
        stride = self.columns + 2
        steps = np.zeros((self.rows + 2) * stride)
        for y, x_ends in ((low[:, 1], (low[:, 0], high[:, 0])), (high[:, 1], (high[:, 0], low[:, 0]))):
            above, row = np.modf(np.clip(y, 0, self.rows))
            for x, sign in zip(x_ends, (weight, -weight), strict=True):
                right, column = np.modf(np.clip(x, 0, self.columns))
                pixel = (row * stride + column).astype(np.int64)
                for shift, share in ((0, sign * (1 - above)), (stride, sign * above)):
                    steps += np.bincount(pixel + shift, share * (1 - right), len(steps))
                    steps += np.bincount(pixel + shift + 1, share * right, len(steps))
        return steps.reshape(-1, stride).cumsum(axis=0).cumsum(axis=1)[: self.rows, : self.columns]


def png(values: Floats, colours: Sequence[str]) -> str:
    """A data URI. Values from 0 to 1 run through `colours`, and NaN is white."""
    stops = np.array([ImageColor.getrgb(colour) for colour in colours], float)
    along = np.linspace(0, len(colours) - 1, SHADES)
    ramp = np.column_stack([np.interp(along, np.arange(len(colours)), channel) for channel in stops.T])
    shade = np.nan_to_num(np.rint(np.clip(values, 0, 1) * (SHADES - 1)), nan=SHADES)
    image = Image.fromarray(np.ascontiguousarray(shade[::-1], np.uint8))
    image.putpalette([*np.rint(ramp).astype(int).ravel().tolist(), 255, 255, 255])
    data = io.BytesIO()
    image.save(data, "PNG", bits=4)
    return "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()
