"""Cutting rows, against a site-by-site count."""

import numpy as np
import pytest

from or3d.model.rows import cut_rows, table


@pytest.mark.parametrize("seed", range(20))
def test_the_sites_left_are_those_that_no_box_overlaps(seed):
    random = np.random.default_rng(seed)
    rows = table([(x0 + y, x0 + 50, 10 * y - 20, y % 2) for y in range(6) for x0 in (-60, 1)])
    corners = random.integers(-70, 60, (seed, 2))
    boxes = np.hstack([corners, corners + random.integers(1, 30, (seed, 2))])

    def sites(spans):
        return [(x, y, flipped) for x0, x1, y, flipped in spans.tolist() for x in range(x0, x1 - 2, 3)]

    def is_free(x, y, _):
        return not any(x0 < x + 3 and x < x1 and y0 < y + 10 and y < y1 for x0, y0, x1, y1 in boxes)

    assert sites(cut_rows(rows, boxes, 3, 10)) == [site for site in sites(rows) if is_free(*site)]
