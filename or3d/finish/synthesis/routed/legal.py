"""Make an edit of a routed chip legal. Its cells keep their dies and its HBTs their sites."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from or3d.errors import NeedsRoom
from or3d.finish.circuit.chip import Chip
from or3d.finish.circuit.refit import settled
from or3d.model.arrays import Ints
from or3d.model.netlist import BOTTOM, TOP


def legal_on_routes(chip: Chip, diodes: Mapping[int, Ints]) -> Chip | None:
    """`diodes` are the boxes of those that routing has added, by tier. None if a cell would have to change die."""
    problem = chip.problem
    top, bottom = (
        replace(
            problem.dies[tier],
            blockages=np.vstack([problem.dies[tier].blockages, diodes.get(tier, np.zeros((0, 4), int))]),
        )
        for tier in (TOP, BOTTOM)
    )
    try:
        placement = settled(chip, replace(problem, dies=(top, bottom)))
    except NeedsRoom:
        return None
    return replace(chip, placement=placement).tidied() if (placement.tier == chip.placement.tier).all() else None
