"""One electrostatic field: the nodes that must not overlap on it, and the fillers that take up its spare room."""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.ndimage

from or3d.model.arrays import Bools, Floats
from or3d.placer.ops.density import Density

#: Overflow is measured against the cells' charge and this share of the macros', which would else hide the cells'.
MACRO_SHARE = 0.3
#: A field has at most this many bins for each node, and LEAST_BINS more, so that a sparse one costs little.
BINS_PER_NODE = 8
LEAST_BINS = 1024
#: The same bound on its fillers.
FILLERS_PER_NODE = 0.5
LEAST_FILLERS = 256
#: Fillers start where there is room over this many bins. One that starts in a small hole is caught among the cells.
FILLER_BINS = 15
#: Some are caught all the same, and leave the cells thinner than asked. Charges make up for that by this factor...
PACKING = 1.04
#: ...up to this density. Rows packed fuller lose more in legalisation than they gain.
MOST_DENSITY = 0.98


def packing_density(density: float) -> float:
    """What a field must aim at for its cells to end at this density."""
    return min(density * PACKING, MOST_DENSITY)


class Field:
    """`room(shape)` gives the charge that each bin of such a grid can hold, for each unit of its area.

    `fineness` is the side of a bin, in cell sides.
    """

    def __init__(
        self,
        centre: Floats,
        size: Floats,
        charge: Floats,
        large: Bools,
        extent: Floats,
        room: Callable[[tuple[int, int]], Floats],
        fineness: float,
        random: np.random.Generator,
    ) -> None:
        self.count = len(centre)
        #: The side of the square that a typical node needs. Smoothing and weights are measured against it.
        self.cell_side = float(np.sqrt(np.mean(charge[~large]) if (~large).any() else np.min(charge) / 16))
        side = max(fineness * self.cell_side, np.sqrt(extent.prod() / (BINS_PER_NODE * self.count + LEAST_BINS)))
        columns, rows = (scipy.fft.next_fast_len(max(int(span / side), 4), real=True) for span in extent)
        self.bin_area = float(extent.prod()) / (columns * rows)
        self.room = room((columns, rows)).astype(np.float32)
        # A field that is too full spreads evenly.
        self.room *= max(1.0, charge.sum() / max(self.room.sum() * self.bin_area, 1e-9))
        small_charge = float(charge[~large].sum() if (~large).any() else charge.sum())
        self.judged_charge = small_charge + MACRO_SHARE * (float(charge.sum()) - small_charge)
        level = max(float(self.room.max()), 1e-6)
        background = level - self.room
        size = np.minimum(size, extent)
        centre = np.clip(centre, size / 2, extent - size / 2)

        spare = float(self.room.sum()) * self.bin_area - float(charge.sum())
        fillers = int(min(max(spare, 0) / self.cell_side**2, FILLERS_PER_NODE * self.count + LEAST_FILLERS))
        load = Density(size, charge, extent, background).load(centre.astype(np.float32), 0, self.count)
        filler_charge = np.full(fillers, spare / max(fillers, 1))
        filler_size = np.minimum(np.sqrt(filler_charge / level)[:, None], extent)
        self.size, self.charge = np.vstack([size, filler_size]), np.concatenate([charge, filler_charge])
        self.start = np.vstack([centre, _sample(self.room - load, fillers, random) * extent])
        self.density = Density(self.size, self.charge, extent, background)

    def push(self, xy: Floats, gradient: Floats) -> float:
        """Fill in the density's gradient, and return the overflow: the share of the charge that has no room."""
        rho = self.density.load(xy, 0, self.count) - self.room
        overflow = float(np.maximum(rho, 0).sum()) * self.bin_area / self.judged_charge
        rho += self.density.load(xy, self.count, len(xy))
        self.density.gradient(xy, self.density.potential(rho), gradient)
        return overflow


def _sample(spare: Floats, count: int, random: np.random.Generator) -> Floats:
    """Points in the unit square, as dense as the room that is spare."""
    odds = np.cumsum(np.maximum(scipy.ndimage.uniform_filter(spare.astype(np.float64), FILLER_BINS), 1e-6))
    bins = np.searchsorted(odds, (np.arange(count) + random.random(count)) / max(count, 1) * odds[-1])
    corner = np.stack(np.unravel_index(np.minimum(bins, spare.size - 1), spare.shape), axis=1)
    return (corner + random.random((count, 2))) / spare.shape
