"""The cosine series against closed forms, the balance of energy, and finite differences."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from or3d.signoff.heat import conduction
from or3d.signoff.heat.conduction import Slab, rises

STACK = [Slab(20, 4), Slab(50, 130), Slab(4, 2), Slab(2, 1), Slab(4, 2), Slab(50, 130)]
NEAR, FAR = 2, 5
MICRO = 1e-6


def uneven(shape, seed):
    """One watt, half of it in a patch off the middle."""
    watts = np.random.default_rng(seed).random(shape)
    watts[1 + seed : 4 + seed, -4:-1] += watts.sum() / 9
    return watts / watts.sum()


def test_even_power_meets_resistances_in_series():
    even = np.full((3, 5), 1 / 15)
    found = rises(STACK, {NEAR: 0.2 * even, FAR: 0.3 * even}, (500, 300), (500, 300))
    near = 0.5 * (20 / 4 + 50 / 130) / (500 * 300 * MICRO)
    np.testing.assert_allclose(found[NEAR], near, rtol=1e-9)
    np.testing.assert_allclose(found[FAR], near + 0.3 * (4 / 2 + 2 / 1 + 4 / 2) / (500 * 300 * MICRO), rtol=1e-9)


def test_a_cosine_on_one_slab():
    wavenumber, wave = 3 * np.pi / 400, np.cos(3 * np.pi * (np.arange(200) + 0.5) / 200)
    found = rises([Slab(30, 100)], {1: wave[None, :]}, (400, 10), (400, 10))[1][0]
    flux = wave / (2 * 10)
    np.testing.assert_allclose(found, flux * np.tanh(wavenumber * 30) / (100 * MICRO * wavenumber), rtol=1e-3)


def test_a_small_square_on_a_half_space():
    """The mean rise of a square source of side a is 0.4732 P / (κ a), and that of its middle 0.5611 P / (κ a)."""
    found = rises([Slab(5e4, 100)], {1: np.full((15, 15), 1 / 225)}, (10, 10), (1e5, 1e5))[1] * 100 * MICRO * 10
    log = np.log(1 + np.sqrt(2))
    assert found.mean() == pytest.approx(2 / np.pi * (log - (np.sqrt(2) - 1) / 3), rel=2e-3)
    assert found[7, 7] == pytest.approx(2 / np.pi * log, rel=2e-3)


def test_all_the_power_reaches_the_package_and_the_far_dies_crosses_the_bond():
    watts = {1: np.zeros((8, 12)), NEAR: 0.7 * uneven((8, 12), 0), FAR: 0.4 * uneven((8, 12), 1)}
    found, area = rises(STACK, watts, (600, 300), (600, 300)), 600 * 300
    assert found[1].mean() * area * 4 * MICRO / 20 == pytest.approx(1.1)
    assert (found[FAR] - found[NEAR]).mean() * area * MICRO / 6 == pytest.approx(0.4)


def finite_differences(layers, watts, size, finer, slices):
    """Nodes lie in the middle of each of `finer`² parts of a tile, on each face of `slices` slices of each layer."""
    rows, columns = (finer * count for count in next(iter(watts.values())).shape)
    dx, dy = size[0] / columns, size[1] / rows
    dz = np.repeat([layer.thickness / slices for layer in layers], slices)
    conductivity = np.repeat([layer.conductivity * MICRO for layer in layers], slices)
    sheet = np.convolve(conductivity * dz, [0.5, 0.5])

    def chain(conductances):
        steps = sparse.diags([-1.0, 1.0], [0, 1], (len(conductances), len(conductances) + 1))
        return steps.T @ sparse.diags(conductances) @ steps

    across = sparse.kronsum(chain(np.full(columns - 1, dy / dx)), chain(np.full(rows - 1, dx / dy)))
    matrix = sparse.kron(chain(conductivity * dx * dy / dz), sparse.eye(rows * columns))
    matrix = (matrix + sparse.kron(sparse.diags(sheet), across)).tocsc()[rows * columns :, rows * columns :]
    source = np.zeros((len(dz), rows, columns))
    for plane, own in watts.items():
        source[plane * slices - 1] = np.kron(own, np.full((finer, finer), finer**-2))
    found = spsolve(matrix, source.ravel(), "MMD_AT_PLUS_A").reshape(-1, rows // finer, finer, columns // finer, finer)
    return {plane: found[plane * slices - 1].mean(axis=(1, 3)) for plane in watts}


@pytest.mark.parametrize("margin", [0, 2])
def test_finite_differences_agree(margin):
    """On the whole die, and on a block with idle tiles around it. The tiles are 100 by 80 µm."""
    watts, die = {NEAR: uneven((5, 6), 0), FAR: uneven((5, 6), 1)}, (600 + 200 * margin, 400 + 160 * margin)
    found = rises(STACK, watts, (600, 400), die)
    expected = finite_differences(STACK, {plane: np.pad(own, margin) for plane, own in watts.items()}, die, 4, 2)
    for plane, own in found.items():
        assert own.max() > 1.2 * own.min()
        np.testing.assert_allclose(own, expected[plane][margin : margin + 5, margin : margin + 6], rtol=0.01)


def test_bands_of_modes_change_nothing(monkeypatch):
    watts = {NEAR: uneven((8, 8), 0), FAR: uneven((8, 8), 1)}
    banded = rises(STACK, watts, (40, 60), (2000, 1500))
    monkeypatch.setattr(conduction, "BAND_SHARE", 0)
    for plane, own in rises(STACK, watts, (40, 60), (2000, 1500)).items():
        np.testing.assert_allclose(banded[plane], own, rtol=2e-3)
