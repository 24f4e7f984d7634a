"""Steady heat flow through uniform layers, by a cosine series.

The first layer lies on a package of one temperature. The last one's far face and all sides are insulated. Heat arises
in planes between layers. A source cos(kx x) cos(ky y) gives a temperature of the same shape, so each mode is a ladder
of its own. With k² = kx² + ky², a layer of thickness d and conductivity κ turns the impedance Z behind it, or the
admittance Y, into

    (Z + r) / (1 + y Z)    or    (Y + y) / (1 + r Y),    where  r = tanh(k d) / (κ k)  and  y = κ k tanh(k d).

A plane with Z toward the package and Y away from it rises by Z / (1 + Z Y) for each W/µm² in it. Across each layer
beyond, that falls by sech(k d) / (1 + r Y). Lengths are µm.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Floats

#: Modes for each tile along a side. At two, the series ends where a tile's own spectrum has its first zero.
MODES_A_TILE = 2
#: In a die much larger than its heated block, neighbouring modes hardly differ there, and one stands for a band of
#: them. A band is no wider than this share of its wavenumber...
BAND_SHARE = 0.04
#: ...nor than the step between the modes of a die this many times the block's size.
BAND_BLOCKS = 5
#: In place of a wavenumber of 0, where r is 0 / 0.
_NEARLY_LEVEL = 1e-12


class Slab(NamedTuple):
    thickness: float
    conductivity: float  # W/(m K)


class _Modes(NamedTuple):
    """Along one axis."""

    wavenumber: Floats  # (modes,)
    weight: Floats  # one over the integral of the mode's square, times the modes that it stands for
    mean: Floats  # (modes, tiles) over each tile


def rises(
    layers: Sequence[Slab], watts: Mapping[int, Floats], block: tuple[float, float], die: tuple[float, float]
) -> dict[int, Floats]:
    """Each tile's mean temperature above the package, in K, in each plane of `watts`.

    A plane's key is the number of layers between it and the package. Its (rows, columns) tiles cover a block in the
    middle of the die. Both sizes are a width and a height.
    """
    rows, columns = next(iter(watts.values())).shape
    x, y = _modes(block[0], die[0], columns), _modes(block[1], die[1], rows)
    response = _responses(layers, sorted(watts), np.hypot(y.wavenumber[:, None], x.wavenumber))
    flux = {plane: (y.mean.T * y.weight).T @ own @ (x.mean.T * x.weight) for plane, own in watts.items()}
    return {
        plane: y.mean.T
        @ sum(response[min(plane, source), max(plane, source)] * flux[source] for source in flux)
        @ x.mean
        for plane in watts
    }


def _modes(block: float, die: float, tiles: int) -> _Modes:
    """Seen from the middle of the die, the even modes are cosines and the odd ones sines."""
    tile, widest = block / tiles, int(die / (BAND_BLOCKS * block))
    bands = []
    for first in (0, 1):
        while first * tile <= MODES_A_TILE * die:
            count = max(min(int(BAND_SHARE * first / 2), widest), 1)
            bands.append((first + count - 1, count, first % 2))
            first += 2 * count
    number, counts, is_odd = np.array(bands).T
    wavenumber, centres = np.pi * number / die, (np.arange(tiles) + 0.5) * tile - block / 2
    at_centres = np.cos(np.outer(wavenumber, centres) - is_odd[:, None] * np.pi / 2)
    mean = at_centres * np.sinc(wavenumber * tile / (2 * np.pi))[:, None]
    return _Modes(wavenumber, np.where(number == 0, 1, 2) * counts / die, mean)


def _responses(layers: Sequence[Slab], planes: Sequence[int], wavenumber: Floats) -> dict[tuple[int, int], Floats]:
    """By two planes, the nearer to the package first: one's rise for each W/µm² in the other, in each mode."""
    k = np.maximum(wavenumber, _NEARLY_LEVEL)
    tanh = [np.tanh(k * layer.thickness) for layer in layers]
    r = [own / (1e-6 * layer.conductivity * k) for own, layer in zip(tanh, layers, strict=True)]
    y = [own * (1e-6 * layer.conductivity * k) for own, layer in zip(tanh, layers, strict=True)]
    toward, away = {0: np.zeros_like(k)}, {len(layers): np.zeros_like(k)}
    for n in range(planes[-1]):
        toward[n + 1] = (toward[n] + r[n]) / (1 + y[n] * toward[n])
    for n in reversed(range(planes[0], len(layers))):
        away[n] = (away[n + 1] + y[n]) / (1 + r[n] * away[n + 1])
    found = {}
    for near in planes:
        found[near, near] = rise = toward[near] / (1 + toward[near] * away[near])
        for n in range(near, planes[-1]):
            found[near, n + 1] = rise = rise * np.sqrt(1 - tanh[n] ** 2) / (1 + r[n] * away[n + 1])
    return found
