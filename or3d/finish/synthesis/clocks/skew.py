"""Useful skew: a register's clock comes later where its input's paths weigh more than its output's, and the reverse."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from or3d.finish.synthesis.draft import Draft
from or3d.finish.synthesis.prices import MOST_BIAS, DraftTiming, Rates
from or3d.formats.liberty import CellLogic
from or3d.model.arrays import Floats, Ints
from or3d.timing.timer import Sensitivity

#: A clock moves by at most this many steps either way.
MOST_STEPS = 6
#: Each step of one register costs about this share of a small clock buffer.
BUFFER_SHARE = 0.5
#: In one update only this share of the registers may move, as two neighbours would else both mend the same path.
MOVING_SHARE = 0.3


class Skewable(NamedTuple):
    """Registers and macros with one clock pin."""

    pin: Ints  # that pin
    least: Floats  # an earlier or a later clock than these would need hold buffers
    most: Floats
    step: float  # ps


def skewable(draft: Draft, logic: Mapping[str, CellLogic], step: float) -> Skewable:
    netlist, is_sink, cell = draft.netlist, draft.graph.is_sink, draft.netlist.pin_cell
    on_clock = draft.is_clock[netlist.pin_net]
    cells = draft.setting.catalogue.cells
    # A latch lends time by itself.
    has_edge = [
        name in cells and any(arc.is_launch for arc in cells[name].arcs) and "latch" not in logic[name].behaviour
        for name in draft.names.masters
    ]
    pin = np.flatnonzero(on_clock & is_sink & (draft.names.pin_term >= 0))
    pin = pin[np.array(has_edge, bool)[draft.names.master[cell[pin]]] & (np.bincount(cell, on_clock)[cell[pin]] == 1)]
    hold = np.full((2, netlist.cells), MOST_STEPS * step)
    np.minimum.at(hold, (is_sink[~on_clock].astype(int), cell[~on_clock]), draft.pins.hold_slack[~on_clock])
    earlier, later = np.maximum(hold[:, cell[pin]], 0) + step / 2
    own = -draft.setting.catalogue.tables.latency[draft.terms[pin]]
    return Skewable(pin, own - earlier, later, step)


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
    pin_weight, pin_slack, drives = weights.by_arrival.sum(axis=1), np.minimum(*timed.slack.T), ~timed.graph.is_sink
    net_weight = np.bincount(netlist.pin_net, pin_weight, netlist.nets)
    sides = []
    for pins, weight in ((ends, pin_weight), (drives, net_weight[netlist.pin_net])):
        slack = np.full(netlist.cells, np.inf)
        np.minimum.at(slack, netlist.pin_cell[pins], pin_slack[pins])
        sides.append((np.bincount(netlist.pin_cell, weight * pins, netlist.cells)[cell], slack[cell]))
    buffer, now, step = draft.setting.catalogue.buffers[0], skew[registers.pin], registers.step
    price = BUFFER_SHARE * 2 * (rates.by_energy * buffer["energy"] + rates.by_load * buffer["capacitance"]) / step

    def wall(slack: Floats) -> Floats:
        near = np.exp(np.minimum((rates.wall - slack) / rates.softness, MOST_BIAS))
        return np.asarray(rates.most_weight * rates.softness * near + rates.by_failing * np.maximum(-slack, 0))

    costs = np.zeros((3, len(now)))
    for way in (1, -1):
        (gains, better), (loses, worse) = sides[::way]
        later = now + way * step
        # A path's weight moves to others as it gets better, so a step gains less than its slope.
        cost = step * (1.5 * loses - 0.7 * gains) + price * (np.abs(later) - np.abs(now))
        cost += np.maximum(wall(worse - step) - wall(worse) + wall(better + step) - wall(better), 0)
        is_within = later <= registers.most if way > 0 else later >= registers.least
        costs[way] = np.where(is_within & (random.random(len(now)) < MOVING_SHARE), cost, np.inf)
    moved = skew.copy()
    moved[registers.pin] += step * np.array([0, 1, -1])[costs.argmin(axis=0)]
    return moved
