"""The stored form of a map."""

import json

import numpy as np

from or3d.formats.results.maps import DieMap, stored_maps


def test_a_map_comes_back_from_json():
    values = 40 + 10 * np.random.default_rng(0).random((5, 8))
    values[1, 2] = np.nan
    stored = stored_maps({"3d": {"top": {"temperature_c": DieMap((1, 2, 81, 52), values)}}, "2d": {}})
    assert list(stored) == ["3d"]
    back = DieMap.from_stored(json.loads(json.dumps(stored, allow_nan=False))["3d"]["top"]["temperature_c"])
    assert back.box == (1, 2, 81, 52)
    np.testing.assert_allclose(back.values, values, atol=0.02)
    np.testing.assert_allclose(np.nanmax(back.values), np.nanmax(values), rtol=1e-5)


def test_a_level_or_empty_map_comes_back():
    for value in (25.0, np.nan):
        values = np.full((2, 3), value)
        np.testing.assert_array_equal(DieMap.from_stored(DieMap((0, 0, 3, 2), values).stored()).values, values)


def test_a_tile_has_the_greatest_value_of_its_points():
    xy = np.array([[10.2, 0.2], [10.7, 0.7], [74, 32], [12.5, 5.5]])
    found = DieMap.of_points((10, 0, 74, 32), xy, np.array([3.0, 2, 7, 5])).values
    assert found.shape == (32, 64) and np.isfinite(found).sum() == 3
    assert (found[0, 0], found[31, 63], found[5, 2]) == (3, 7, 5)
