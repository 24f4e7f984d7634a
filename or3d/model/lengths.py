"""Wirelengths of a placement, in database units and unweighted."""

import numpy as np

from or3d.model.arrays import Floats
from or3d.model.netlist import Netlist
from or3d.model.placement import Placement
from or3d.model.problem import Problem


def tier_boxes(netlist: Netlist, placement: Placement) -> tuple[Floats, Floats]:
    """(low, high), each (tier, nets, 2): the box of a net's pins on each die; (inf, -inf) where it has none."""
    slot = placement.tier[netlist.pin_cell].astype(np.int64) * netlist.nets + netlist.pin_net
    low, high = np.full((2, 2 * netlist.nets), np.inf), np.full((2, 2 * netlist.nets), -np.inf)
    for axis, along in enumerate(np.ascontiguousarray(placement.pin_xy(netlist).T)):
        np.minimum.at(low[axis], slot, along)
        np.maximum.at(high[axis], slot, along)
    return low.T.reshape(2, -1, 2), high.T.reshape(2, -1, 2)


def hbt_regions(netlist: Netlist, placement: Placement) -> tuple[Floats, Floats]:
    """(low, high), each (nets, 2): where a cut net's HBT adds least length. Zero for other nets."""
    low, high = tier_boxes(netlist, placement)
    cut = np.isfinite(low).all(axis=0)
    inner_low, inner_high = np.where(cut, low.max(axis=0), 0), np.where(cut, high.min(axis=0), 0)
    return np.minimum(inner_low, inner_high), np.maximum(inner_low, inner_high)


def die_boxes(netlist: Netlist, placement: Placement) -> tuple[Floats, Floats]:
    """`tier_boxes`, with a cut net's HBT in both."""
    low, high = tier_boxes(netlist, placement)
    cut = np.isfinite(low).all(axis=0)
    low = np.where(cut, np.minimum(low, placement.hbt_xy), low)
    return low, np.where(cut, np.maximum(high, placement.hbt_xy), high)


def net_lengths(netlist: Netlist, placement: Placement) -> Floats:
    """(nets,) top HPWL + bottom HPWL"""
    low, high = die_boxes(netlist, placement)
    return np.maximum(high - low, 0).sum(axis=(0, 2))


def d2d_hpwl(netlist: Netlist, placement: Placement) -> float:
    return float(net_lengths(netlist, placement).sum())


def flat_hpwl(netlist: Netlist, placement: Placement) -> float:
    """The HPWL of both dies projected on one plane: a lower bound of the D2D HPWL."""
    low, high = tier_boxes(netlist, placement)
    return float(np.maximum(high.max(axis=0) - low.min(axis=0), 0).sum())


def score(problem: Problem, placement: Placement) -> float:
    """D2D HPWL plus the contest's charge for HBTs."""
    hbts = int(placement.cut(problem.netlist).sum())
    return d2d_hpwl(problem.netlist, placement) + problem.bond.score_cost * hbts
