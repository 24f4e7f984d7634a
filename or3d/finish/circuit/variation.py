"""What keeps a chip's timing from depending on how its two dies differ."""

from dataclasses import replace

import numpy as np

from or3d.finish.circuit.chip import Chip
from or3d.model.arrays import Bools
from or3d.model.netlist import BOTTOM, DRIVER, FREE, MACRO, SINK, TOP

#: A clock that a slowed die misses by more than this share of its period is out of reach.
REACH = 0.03


def is_within_reach(slowed_slack: float, period: float) -> bool:
    """Whether to optimise setup for a slowed die. Otherwise power would be spent on a clock that is missed anyway."""
    return slowed_slack >= -REACH * period


def clock_die(chip: Chip, is_clock: Bools) -> int:
    """The die for the clock trees' cells: that with more registers, since each cluster on the other takes an HBT.

    With all of them on one die, a change in that die's speed delays every register's clock alike.
    """
    if (only := chip.empty_dies.new_tier) != FREE:
        return only
    netlist = chip.netlist
    is_leaf = is_clock[netlist.pin_net] & (netlist.pin_direction == SINK) & ~_drivers(chip, is_clock)[netlist.pin_cell]
    tiers = chip.placement.tier[netlist.pin_cell[is_leaf]]
    return TOP if 2 * np.count_nonzero(tiers == TOP) > len(tiers) else BOTTOM


def with_clocks_on_one_die(chip: Chip, is_clock: Bools) -> Chip:
    """Each cell that drives a clock goes to the `clock_die`, unless it is pinned or a macro lies there. Refit it."""
    netlist, placement, die = chip.netlist, chip.placement, clock_die(chip, is_clock)
    moves = _drivers(chip, is_clock) & (netlist.pinned_tier == FREE) & ~netlist.fixed & (netlist.kind != MACRO)
    centre, size = placement.centre(netlist), placement.size(netlist)
    for macro in np.flatnonzero((netlist.kind == MACRO) & (placement.tier == die)).tolist():
        moves &= ~((centre > placement.xy[macro]) & (centre < placement.xy[macro] + size[macro])).all(axis=1)
    return replace(chip, placement=replace(placement, tier=np.where(moves, die, placement.tier).astype(np.int8)))


def _drivers(chip: Chip, is_clock: Bools) -> Bools:
    """(cells,)"""
    netlist = chip.netlist
    drives = is_clock[netlist.pin_net] & (netlist.pin_direction == DRIVER)
    return np.asarray(np.bincount(netlist.pin_cell, drives, netlist.cells) > 0)
