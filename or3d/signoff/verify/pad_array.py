"""Hold the dies of a result against its pad array: every place has one pad, and no pad lies elsewhere."""

from collections.abc import Iterator, Sequence

import numpy as np

from or3d.design.fold.layout import DUMMY_MASTER, Layout
from or3d.design.fold.metal.array import array_centres, hbt_centres, is_among
from or3d.model.arrays import Ints
from or3d.model.netlist import TIER_NAMES
from or3d.model.problem import Problem


def array_faults(problem: Problem, dies: Sequence[Layout]) -> Iterator[str]:
    """`dies` is by tier, with the supply HBTs of a finished result."""
    bond, micron = problem.bond, problem.units_per_micron or 1

    def where(points: Ints) -> str:
        more = f", and {len(points) - 1:,} more" if len(points) > 1 else ""
        return f"at ({points[0, 0] / micron:g}, {points[0, 1] / micron:g}) µm{more}"

    for die, side in zip(dies, TIER_NAMES, strict=True):
        if not bond.is_array:
            if len(die.dummies):
                yield f"the {side} die has instances of {DUMMY_MASTER}, but the result has no pad array"
            continue
        due, hbts = array_centres(bond, problem.outline), hbt_centres(die)
        dummies = die.dummies + np.array(bond.size) // 2
        names = np.array(die.instances.names, object)[die.is_bump()]
        if (strays := ~is_among(hbts, due)).any():
            yield f"the pad of {names[strays][0]} on the {side} die is off the array, {where(hbts[strays])}"
        if (strays := ~is_among(dummies, due)).any():
            yield f"a dummy pad on the {side} die is off the array, {where(dummies[strays])}"
        pads = np.vstack([hbts, dummies])
        if (empty := ~is_among(due, pads)).any():
            yield f"the array of the {side} die lacks a dummy pad {where(due[empty])}"
        _, first, counts = np.unique(pads[:, 0] + 1j * pads[:, 1], return_index=True, return_counts=True)
        if (counts > 1).any():
            yield f"the {side} die has two pads in one place, {where(pads[first[counts > 1]])}"
