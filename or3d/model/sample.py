"""Small random problems, for compiling the kernels and for property tests."""

import numpy as np

from or3d.model.bond import Bond
from or3d.model.netlist import BOTTOM, FREE, MACRO, PORT, STANDARD, Netlist
from or3d.model.problem import Die, Problem


def sample_problem(
    seed: int, cells: int, macros: int = 0, two_technologies: bool = False, fill: float = 0.6, density: float = 1.0
) -> Problem:
    """Cells, macros and four ports on nets that mostly join near numbers. They cover about `fill` of the dies."""
    random, count = np.random.default_rng(seed), cells + macros + 4
    kind = np.repeat(np.array([STANDARD, MACRO, PORT], np.int8), [cells, macros, 4])
    site, height = ((2, 3), (10, 14)) if two_technologies else ((2, 2), (10, 10))
    sites = random.integers(2, 9, (2, count))[[0, int(two_technologies)]]
    size = np.stack([sites * np.array(site)[:, None], np.broadcast_to(np.array(height)[:, None], sites.shape)], axis=2)
    size[:, kind == MACRO], size[:, kind == PORT] = random.integers(15, 45, (macros, 2)), 0
    side = max(
        int(np.sqrt(size.prod(axis=2).sum(axis=1).mean() / 2 / fill)), 50 * int(np.ceil(np.sqrt(macros / 2))), 30
    )
    left, bottom = 6 * random.integers(-20, 20, 2)
    outline = int(left), int(bottom), int(left) + side, int(bottom) + side

    degree = random.choice([0, 1, 2, 3, 4, 7, 12], count, p=[0.02, 0.03, 0.5, 0.2, 0.15, 0.07, 0.03])
    pin_cell = (np.repeat(np.arange(count), degree) + random.integers(-8, 9, degree.sum())) % count
    fixed, corners = kind == PORT, np.array(outline, float)[[[0, 1], [2, 1], [0, 3], [2, 3]]]
    netlist = Netlist(
        cell_names=[f"c{cell}" for cell in range(count)],
        kind=kind,
        size=size,
        orientations=np.array([0b11, 0xFF, 0b1], np.uint8)[kind],
        pinned_tier=np.where(fixed, BOTTOM, FREE).astype(np.int8),
        fixed=fixed,
        fixed_xy=np.vstack([np.zeros((count - 4, 2)), corners]),
        fixed_orient=np.zeros(count, np.int8),
        net_names=[f"n{net}" for net in range(count)],
        net_weight=np.ones(count),
        net_start=np.concatenate([[0], np.cumsum(degree)]).astype(np.int32),
        pin_cell=pin_cell.astype(np.int32),
        pin_offset=np.floor(random.random((len(pin_cell), 2)) * size[:, pin_cell]),
    )

    def die(tier: int) -> Die:
        level = np.arange(side // height[tier])
        rows = np.stack(np.broadcast_arrays(left, left + side, bottom + level * height[tier], level % 2), axis=1)
        return Die(rows, height[tier], site[tier], side * side)

    return Problem("sample", netlist, (die(0), die(1)), outline, outline, Bond((2, 2), 2), density)
