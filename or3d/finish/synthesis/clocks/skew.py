"""Useful skew. Delay a register's clock if the paths into it weigh more than those out of it, or else advance it.

Skew costs hold slack, and more so if the dies differ. So none is used for a path that has enough slack without it.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from or3d.finish.synthesis.draft import Draft
from or3d.finish.synthesis.prices import DraftTiming, Rates, slack_penalties, time_draft
from or3d.formats.liberty import CellLogic
from or3d.model.arrays import Floats, Ints
from or3d.timing.fast.timer import Sensitivity

#: A clock moves by at most this many steps either way.
MOST_STEPS = 6
#: Each step of one register costs about this share of a small clock buffer.
BUFFER_SHARE = 0.5
#: In one update only this share of the registers may move, or both ends of a path might move to mend it.
MOVING_SHARE = 0.3
#: A path that gets faster passes its weight on to others, so a step gains only this share of what its weight promises.
GAIN_FACTOR = 0.7
#: A path that gets slower attracts weight, so a step costs this many times what its weight says.
LOSS_FACTOR = 1.5
#: A path with this share of the period for slack, besides the user's margin, needs no skew. It is more than sizing aims
#: for, since the tree that is built meets each register's planned time only roughly.
ENOUGH_SLACK = 0.05


class Skewable(NamedTuple):
    """Registers and macros with one clock pin."""

    pin: Ints  # that pin
    plain: Floats  # its clock's time with no useful skew. A macro with a tree of its own gets it earlier.
    least: Floats  # an earlier or a later clock than these would need hold buffers
    most: Floats
    step: float  # ps


def skewable(draft: Draft, logic: Mapping[str, CellLogic], step: float) -> Skewable:
    netlist, is_sink, cell = draft.netlist, draft.graph.is_sink, draft.netlist.pin_cell
    on_clock = draft.is_clock[netlist.pin_net]
    cells = draft.context.catalogue.cells
    # A latch needs no skew, since it borrows time by itself.
    has_edge = [
        name in cells and any(arc.is_launch for arc in cells[name].arcs) and "latch" not in logic[name].behaviour
        for name in draft.names.masters
    ]
    pin = np.flatnonzero(on_clock & is_sink & (draft.names.pin_term >= 0))
    pin = pin[np.array(has_edge, bool)[draft.names.master[cell[pin]]] & (np.bincount(cell, on_clock)[cell[pin]] == 1)]
    hold = np.full((2, netlist.cells), MOST_STEPS * step)
    # The slacks are the worst of all corners and slowings. If the tree's die is the slowed one, its skew grows too.
    allowed = draft.pins.hold_slack[~on_clock] / (1 + draft.context.mismatch)
    np.minimum.at(hold, (is_sink[~on_clock].astype(int), cell[~on_clock]), allowed)
    earlier, later = np.maximum(hold[:, cell[pin]], 0) + step / 2
    own = -draft.context.catalogue.tables.latency[draft.terms[pin]]
    return Skewable(pin, own, own - earlier, later, step)


def skewed(
    draft: Draft,
    registers: Skewable,
    skew: Floats,
    timed: DraftTiming,
    weights: Sensitivity,
    rates: Rates,
    random: np.random.Generator,
) -> Floats:
    """(pins,) with some of the clocks one step further."""
    netlist, ends, cell = draft.netlist, draft.pins.is_endpoint, draft.netlist.pin_cell[registers.pin]
    pin_weight, drives = weights.by_arrival.sum(axis=1), ~timed.graph.is_sink
    net_weight = np.bincount(netlist.pin_net, pin_weight, netlist.nets)
    by_pin = pin_weight * ends, net_weight[netlist.pin_net] * drives
    by_side = [np.bincount(netlist.pin_cell, weight, netlist.cells)[cell] for weight in by_pin]
    sides = list(zip(by_side, _slacks(draft, registers, timed), strict=True))
    buffer, now, step = draft.context.catalogue.buffers[0], skew[registers.pin], registers.step
    price = BUFFER_SHARE * 2 * (rates.by_energy * buffer["energy"] + rates.by_load * buffer["capacitance"]) / step

    costs, penalty = np.zeros((3, len(now))), partial(slack_penalties, rates)
    for way in (1, -1):
        (gains, better), (loses, worse) = sides[::way]
        later = now + way * step
        cost = step * (LOSS_FACTOR * loses - GAIN_FACTOR * gains) + price * (np.abs(later) - np.abs(now))
        cost += np.maximum(penalty(worse - step) - penalty(worse) + penalty(better + step) - penalty(better), 0)
        is_within = later <= registers.most if way > 0 else later >= registers.least
        is_within &= (better < _enough(draft)) | (way * (registers.plain - now) > 0)
        costs[way] = np.where(is_within & (random.random(len(now)) < MOVING_SHARE), cost, np.inf)
    moved = skew.copy()
    moved[registers.pin] += step * np.array([0, 1, -1])[costs.argmin(axis=0)]
    return moved


def with_less_skew(draft: Draft, registers: Skewable) -> Draft:
    """Take each clock back, step by step, while the paths that lose by it keep enough slack."""
    for _ in range(MOST_STEPS + 1):
        before = draft
        for way, side in ((1, 1), (-1, 0)):  # one way at a time, or a path could lose a step at each end
            move = np.clip(way * (registers.plain - draft.pins.skew[registers.pin]), 0, registers.step)
            slack = _slacks(draft, registers, time_draft(draft, draft.graph, False, 1.0))[side]
            change = np.zeros(len(draft.terms))
            change[registers.pin] = way * move * (slack - move >= _enough(draft))
            if change.any():
                draft = draft.keeping_graph(skew=draft.pins.skew + change, clock_time=draft.pins.clock_time + change)
        if draft is before:
            break
    return draft


def _enough(draft: Draft) -> float:
    return ENOUGH_SLACK * draft.context.period + draft.context.setup_margin


def _slacks(draft: Draft, registers: Skewable, timed: DraftTiming) -> Floats:
    """(2, registers) of the worst path into each, and of the worst path out of it."""
    netlist, pin_slack = draft.netlist, np.minimum(*timed.slack.T)
    slack = np.full((2, netlist.cells), np.inf)
    for own, pins in zip(slack, (draft.pins.is_endpoint, ~timed.graph.is_sink), strict=True):
        np.minimum.at(own, netlist.pin_cell[pins], pin_slack[pins])
    return slack[:, netlist.pin_cell[registers.pin]]
