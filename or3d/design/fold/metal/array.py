"""The pad array: every pad on one square lattice of the bond's pitch, and a dummy pad wherever there is no HBT.

A face is polished before it is bonded, which needs metal that is evenly spread. So the pads' layer has nothing else.
"""

from dataclasses import replace

import numpy as np

from or3d.design.fold.layout import Layer, Layout
from or3d.design.fold.metal.power import PowerGrid
from or3d.model.arrays import Box, Ints
from or3d.model.bond import Bond


def array_centres(bond: Bond, outline: Box) -> Ints:
    """(n, 2), row by row: every place of the array at which a pad keeps the bond's spacing from the edge."""
    pitch = bond.size[0] + bond.spacing
    x0, y0, x1, y1 = replace(bond, step=(pitch, pitch), escape=(0, 0)).centres(outline)
    return np.stack(np.meshgrid(np.arange(x0, x1 + 1, pitch), np.arange(y0, y1 + 1, pitch)), axis=-1).reshape(-1, 2)


def is_among(these: Ints, those: Ints) -> np.ndarray:
    """(n,) which of these points are among those."""
    return np.isin(these[:, 0] + 1j * these[:, 1], those[:, 0] + 1j * those[:, 1])


def hbt_centres(die: Layout) -> Ints:
    boxes = die.boxes()[die.is_bump()]
    return (boxes[:, :2] + boxes[:, 2:]) // 2


def dummy_corners(bond: Bond, outline: Box, taken: Ints) -> Ints:
    """The lower-left corners of the dummy pads, given the centres of the HBTs. Only an array has any."""
    centres = array_centres(bond, outline) if bond.is_array else np.zeros((0, 2), np.int64)
    return centres[~is_among(centres, taken)] - np.array(bond.size) // 2


def with_dummies(die: Layout, bond: Bond, outline: Box) -> Layout:
    return replace(die, dummies=dummy_corners(bond, outline, hbt_centres(die))) if bond.is_array else die


def below_pads(grid: PowerGrid, bond: Bond, pad: Layer) -> PowerGrid:
    """The grid without the stripes that would lie among an array's pads."""
    if not bond.is_array:
        return grid
    return grid._replace(stripes=tuple(each for each in grid.stripes if each.layer.level < pad.level))
