"""The fast timer: arrival times from delay tables, and how the worst slack answers to each net's wires.

It knows no constraints. It is *calibrated* on one pass of OpenSTA: each input pin gets a fixed delay such that, with
the wires of that pass, every pin has OpenSTA's slack. Clocks, IO delays and exceptions all come in that way. A pin
with no slack, on a false path or a constant, passes nothing on.
"""

from typing import NamedTuple

import numpy as np

from or3d.kernels.threads import hot_kernel, inlined
from or3d.model.arrays import Bools, Floats, Ints
from or3d.timing.graph import CLOCKED, DELAY, LOAD_AXIS, POINTS, SLEW, SLEW_AXIS, DelayTables, TimingGraph
from or3d.timing.wires import Wires

#: The arrival time where nothing arrives.
NEVER = -1e18
#: A wire's own slew, from 10% to 90%, over its Elmore delay. It adds to the driver's in squares.
WIRE_SLEW = 2.0
#: The wires' resistance hides some of the load from the driver, which gives back about the rest of Elmore's delay.
ELMORE_SHARE = 0.8
#: What a register's setup time grows by, for each ps of slew at its input: about that of common libraries.
SETUP_BY_SLEW = 0.15
#: A path that misses its constraint by this many times the slowest path's delay has a fault that no placement mends.
ABSURD = 10.0


class Calibration(NamedTuple):
    extra_delay: Floats  # (pins, edge) on the way into the cell; NEVER if no timed path goes on from there
    required: Floats  # (pins, edge) at an endpoint, and infinity elsewhere
    hopeless: Ints  # the endpoints that are left out for their ABSURD slack, or they would take all the weight


class Arrivals(NamedTuple):
    """At each net's driver, by edge; and what each arc was found to do."""

    time: Floats
    slew: Floats
    load: Floats
    arc_time: Floats  # (arcs,) the arrival through it
    arc_slew: Floats
    arc_slopes: Floats  # (arcs, DELAY and SLEW, SLEW_AXIS and LOAD_AXIS)


class Sensitivity(NamedTuple):
    """The slope of a weighted sum of path delays."""

    by_load: Floats  # (nets,) ps for each fF
    by_delay: Floats  # (pins,) ps for each ps of Elmore delay


def propagate(graph: TimingGraph, wires: Wires, extra_delay: Floats) -> Arrivals:
    nets, arcs = len(wires.capacitance), len(graph.arc_source)
    load = np.column_stack([np.bincount(graph.pin_net, each, nets) + wires.capacitance for each in graph.pin_load.T])
    from_port = np.repeat(graph.input_slew[:, None], 2, axis=1)
    time, slew = np.where(from_port >= 0, 0.0, NEVER), np.maximum(from_port, 0)
    found = Arrivals(time, slew, load, np.empty(arcs), np.empty(arcs), np.empty((arcs, 2, 2), np.float32))
    _forward(graph, wires.delay, extra_delay, found)
    return found


def pin_slews(graph: TimingGraph, wires: Wires, arrivals: Arrivals) -> Floats:
    """(pins,) of the slower edge"""
    return np.sqrt(np.maximum(*arrivals.slew.T)[graph.pin_net] ** 2 + (WIRE_SLEW * wires.delay) ** 2)


def at_endpoints(graph: TimingGraph, wires: Wires, arrivals: Arrivals, pins: Bools) -> Floats:
    """(those pins, edge) the arrival, with the part of the setup time that depends on the slew."""
    net, delay = graph.pin_net[pins], wires.delay[pins, None]
    return arrivals.time[net] + ELMORE_SHARE * delay + SETUP_BY_SLEW * np.hypot(arrivals.slew[net], WIRE_SLEW * delay)


def calibrate(graph: TimingGraph, wires: Wires, slack: Floats, is_endpoint: Bools) -> Calibration:
    """`slack` (pins, edge) is OpenSTA's with these wires, and infinite where a pin has none.

    A path through an input with δ more slack than the cell's output must reach that output δ before the last one does.
    """
    plain = propagate(graph, wires, np.zeros_like(slack))
    net_slack = np.full_like(plain.time, np.inf)
    np.minimum.at(net_slack, graph.pin_net, slack)
    target = np.repeat(np.arange(len(net_slack)), np.diff(graph.arc_start)), graph.arc_edges[:, 1]
    source = graph.arc_source, graph.arc_edges[:, 0]
    timed = (
        (graph.arc_source != CLOCKED) & np.isfinite(slack[source] + net_slack[target]) & (plain.arc_time > NEVER / 2)
    )
    source, target = ((first[timed], second[timed]) for first, second in (source, target))
    extra_delay = np.full_like(slack, np.inf)
    np.minimum.at(extra_delay, source, plain.time[target] - plain.arc_time[timed] - slack[source] + net_slack[target])
    extra_delay[np.isinf(extra_delay)] = NEVER
    arrival = at_endpoints(graph, wires, propagate(graph, wires, extra_delay), is_endpoint)
    required = np.full_like(slack, np.inf)
    required[is_endpoint] = np.where(arrival > NEVER / 2, arrival + slack[is_endpoint], np.inf)
    is_hopeless = is_endpoint & (slack.min(axis=1) < -ABSURD * max(plain.time.max(initial=0), 1.0))
    is_hopeless &= np.isfinite(required[~is_hopeless]).any()
    required[is_hopeless] = np.inf
    return Calibration(extra_delay, required, np.flatnonzero(is_hopeless))


def sensitivity(
    graph: TimingGraph, wires: Wires, arrivals: Arrivals, by_arrival: Floats, softness: float
) -> Sensitivity:
    """From the weight of each endpoint's arrival, by (pin, edge), back to the start of the paths.

    At a cell, the weight is shared among the inputs: one that is earlier by `softness` ps gets 1/e as much.
    """
    found = Sensitivity(np.zeros(len(arrivals.time)), np.zeros(len(by_arrival)))
    _backward(graph, wires.delay, arrivals, by_arrival.copy(), SETUP_BY_SLEW * by_arrival, softness, found)
    return found


@inlined
def _interval(tables: DelayTables, table: int, axis: int, value: float) -> tuple[int, float, float]:
    """The point of the axis before a value, how far along to the next it is, and the distance between the two."""
    low = 0
    for point in range(1, POINTS - 1):
        low += value > tables.axes[table, axis, point]
    step = tables.axes[table, axis, low + 1] - tables.axes[table, axis, low]
    return low, (value - tables.axes[table, axis, low]) / step, step


@hot_kernel
def _forward(graph: TimingGraph, wire_delay: Floats, extra_delay: Floats, found: Arrivals) -> None:
    values = graph.tables.values
    for net in graph.order:
        for arc in range(graph.arc_start[net], graph.arc_start[net + 1]):
            pin, table, (before, edge) = graph.arc_source[arc], graph.arc_table[arc], graph.arc_edges[arc]
            time = slew = 0.0
            if pin != CLOCKED:
                source = graph.pin_net[pin]
                time = max(
                    found.time[source, before] + ELMORE_SHARE * wire_delay[pin] + extra_delay[pin, before], NEVER
                )
                slew = np.sqrt(found.slew[source, before] ** 2 + (WIRE_SLEW * wire_delay[pin]) ** 2)
            i, u, slew_step = _interval(graph.tables, table, SLEW_AXIS, slew)
            j, v, load_step = _interval(graph.tables, table, LOAD_AXIS, found.load[net, edge])
            for kind in (DELAY, SLEW):
                low_slope = values[table, kind, i, j + 1] - values[table, kind, i, j]
                high_slope = values[table, kind, i + 1, j + 1] - values[table, kind, i + 1, j]
                low, high = values[table, kind, i, j] + v * low_slope, values[table, kind, i + 1, j] + v * high_slope
                found.arc_slopes[arc, kind, SLEW_AXIS] = (high - low) / slew_step
                found.arc_slopes[arc, kind, LOAD_AXIS] = (low_slope + u * (high_slope - low_slope)) / load_step
                if kind == DELAY:
                    found.arc_time[arc] = time + low + u * (high - low)
                else:
                    found.arc_slew[arc] = max(low + u * (high - low), 0.0)
            found.time[net, edge] = max(found.time[net, edge], found.arc_time[arc])
            found.slew[net, edge] = max(found.slew[net, edge], found.arc_slew[arc])


@hot_kernel
def _backward(
    graph: TimingGraph,
    wire_delay: Floats,
    arrivals: Arrivals,
    by_arrival: Floats,
    by_slew: Floats,
    softness: float,
    found: Sensitivity,
) -> None:
    for net in graph.order[::-1]:
        for edge in range(2):
            of_time = of_slew = 0.0
            for pin in range(graph.net_start[net], graph.net_start[net + 1]):
                own = WIRE_SLEW * wire_delay[pin]
                share = by_slew[pin, edge] / np.sqrt(arrivals.slew[net, edge] ** 2 + own**2 + 1e-9)
                of_time, of_slew = of_time + by_arrival[pin, edge], of_slew + share * arrivals.slew[net, edge]
                found.by_delay[pin] += ELMORE_SHARE * by_arrival[pin, edge] + share * WIRE_SLEW * own
            if of_time or of_slew:
                _into_arcs(graph, arrivals, net, edge, of_time, of_slew, by_arrival, by_slew, softness, found)


@inlined
def _into_arcs(
    graph: TimingGraph,
    arrivals: Arrivals,
    net: int,
    edge: int,
    of_time: float,
    of_slew: float,
    by_arrival: Floats,
    by_slew: Floats,
    softness: float,
    found: Sensitivity,
) -> None:
    """The slew's weight all goes to the arc that is slowest, which need not be the one that is last."""
    first, last, total = graph.arc_start[net], graph.arc_start[net + 1], 1e-30
    for arc in range(first, last):
        if graph.arc_edges[arc, 1] == edge:
            total += np.exp((arrivals.arc_time[arc] - arrivals.time[net, edge]) / softness)
    for arc in range(first, last):
        if graph.arc_edges[arc, 1] != edge:
            continue
        on_time = of_time * np.exp((arrivals.arc_time[arc] - arrivals.time[net, edge]) / softness) / total
        on_slew = of_slew * (arrivals.arc_slew[arc] == arrivals.slew[net, edge])
        of_slew -= on_slew
        slopes, pin, before = arrivals.arc_slopes[arc], graph.arc_source[arc], graph.arc_edges[arc, 0]
        found.by_load[net] += on_time * slopes[DELAY, LOAD_AXIS] + on_slew * slopes[SLEW, LOAD_AXIS]
        if pin != CLOCKED:
            by_arrival[pin, before] += on_time
            by_slew[pin, before] += on_time * slopes[DELAY, SLEW_AXIS] + on_slew * slopes[SLEW, SLEW_AXIS]
