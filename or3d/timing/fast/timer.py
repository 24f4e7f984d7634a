"""The fast timer: arrival times from delay tables, and how the worst slack answers to each net's wires.

It knows no constraints. It is *calibrated* on one pass of OpenSTA: each input pin gets a fixed delay such that, with
the wires of that pass, every pin has OpenSTA's slack. Clocks, IO delays and exceptions all come in that way. A pin
with no slack, on a false path or a constant, passes nothing on.
"""

from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.runtime.kernels.threads import hot_kernel, inlined
from or3d.timing.fast.graph import CLOCKED, DELAY, LOAD_AXIS, POINTS, SLEW, SLEW_AXIS, DelayTables, TimingGraph
from or3d.timing.fast.wires import ELMORE_SHARE, Wires

#: The arrival time where nothing arrives.
NEVER = -1e18
#: A wire's own slew, from 10% to 90%, over its Elmore delay. It adds to the driver's in squares.
WIRE_SLEW = 2.0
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
    by_arrival: Floats  # (pins, edge) the weight of the paths through it
    by_slew: Floats  # (pins, edge)
    by_arc: Floats  # (arcs,) the weight of the paths through it
    by_net_slew: Floats  # (nets, edge) at the driver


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


def slacks(graph: TimingGraph, wires: Wires, arrivals: Arrivals, required: Floats) -> Floats:
    """(pins, edge) infinite where no timed path passes."""
    slack, ends = np.full_like(required, np.inf), np.isfinite(np.minimum(*required.T))
    arrival = at_endpoints(graph, wires, arrivals, ends)
    slack[ends] = np.where(arrival > NEVER / 2, required[ends] - arrival, np.inf)
    _pass_slacks_back(graph, arrivals, slack)
    return slack


def sensitivity(
    graph: TimingGraph,
    wires: Wires,
    arrivals: Arrivals,
    by_arrival: Floats,
    softness: float,
    by_slew: Floats | float = 0.0,
) -> Sensitivity:
    """From the weight of each endpoint's arrival, by (pin, edge), back to the start of the paths.

    At a cell, the weight is shared among the inputs: one that is earlier by `softness` ps gets 1/e as much.
    `by_slew` is what a pin's slew costs apart from any delay.
    """
    found = Sensitivity(
        by_load=np.zeros(len(arrivals.time)),
        by_delay=np.zeros(len(by_arrival)),
        by_arrival=by_arrival.copy(),
        by_slew=SETUP_BY_SLEW * by_arrival + by_slew,
        by_arc=np.zeros_like(arrivals.arc_time),
        by_net_slew=np.zeros_like(arrivals.time),
    )
    _backward(graph, wires.delay, arrivals, softness, found)
    return found


@inlined
def _interval(tables: DelayTables, table: int, axis: int, value: float) -> tuple[int, float, float]:
    """The point of the axis before a value, how far along to the next it is, and the distance between the two."""
    low = 0
    for point in range(1, POINTS - 1):
        low += value > tables.axes[table, axis, point]
    step = tables.axes[table, axis, low + 1] - tables.axes[table, axis, low]
    return low, (value - tables.axes[table, axis, low]) / step, step


@inlined
def look_up(tables: DelayTables, table: int, slew: float, load: float) -> tuple[float, float]:
    """An arc's delay, and the slew at its output."""
    i, u, _ = _interval(tables, table, SLEW_AXIS, slew)
    j, v, _ = _interval(tables, table, LOAD_AXIS, load)
    return _blended(tables, table, DELAY, i, j, u, v), max(_blended(tables, table, SLEW, i, j, u, v), 0.0)


@inlined
def _blended(tables: DelayTables, table: int, kind: int, i: int, j: int, u: float, v: float) -> float:
    values = tables.values
    low = (1 - v) * values[table, kind, i, j] + v * values[table, kind, i, j + 1]
    high = (1 - v) * values[table, kind, i + 1, j] + v * values[table, kind, i + 1, j + 1]
    return (1 - u) * low + u * high


@inlined
def at_source(
    graph: TimingGraph, wire_delay: Floats, extra_delay: Floats, found: Arrivals, net: int, arc: int
) -> tuple[float, float]:
    """The time and the slew at which an arc into this net starts."""
    pin, before = graph.arc_source[arc], graph.arc_edges[arc, 0]
    if pin == CLOCKED:
        return graph.launch_time[net], 0.0
    source = graph.pin_net[pin]
    time = max(found.time[source, before] + ELMORE_SHARE * wire_delay[pin] + extra_delay[pin, before], NEVER)
    return time, np.sqrt(found.slew[source, before] ** 2 + (WIRE_SLEW * wire_delay[pin]) ** 2)


@inlined
def time_net(graph: TimingGraph, wire_delay: Floats, extra_delay: Floats, found: Arrivals, net: int) -> None:
    values = graph.tables.values
    for edge in range(2):
        found.time[net, edge] = 0.0 if graph.input_slew[net] >= 0 else NEVER
        found.slew[net, edge] = max(graph.input_slew[net], 0.0)
    for arc in range(graph.arc_start[net], graph.arc_start[net + 1]):
        table, edge = graph.arc_table[arc], graph.arc_edges[arc, 1]
        time, slew = at_source(graph, wire_delay, extra_delay, found, net, arc)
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
def _forward(graph: TimingGraph, wire_delay: Floats, extra_delay: Floats, found: Arrivals) -> None:
    for net in graph.order:
        time_net(graph, wire_delay, extra_delay, found, net)


@hot_kernel
def _pass_slacks_back(graph: TimingGraph, arrivals: Arrivals, slack: Floats) -> None:
    for net in graph.order[::-1]:
        rise = fall = np.inf
        for pin in range(graph.net_start[net], graph.net_start[net + 1]):
            rise, fall = min(rise, slack[pin, 0]), min(fall, slack[pin, 1])
        for pin in range(graph.net_start[net], graph.net_start[net + 1]):
            if not graph.is_sink[pin]:
                slack[pin, 0], slack[pin, 1] = rise, fall
        for arc in range(graph.arc_start[net], graph.arc_start[net + 1]):
            pin, (before, edge) = graph.arc_source[arc], graph.arc_edges[arc]
            if pin != CLOCKED and arrivals.arc_time[arc] > NEVER / 2:
                own = (fall if edge else rise) + arrivals.time[net, edge] - arrivals.arc_time[arc]
                slack[pin, before] = min(slack[pin, before], own)


@hot_kernel
def _backward(graph: TimingGraph, wire_delay: Floats, arrivals: Arrivals, softness: float, found: Sensitivity) -> None:
    by_arrival, by_slew = found.by_arrival, found.by_slew
    for net in graph.order[::-1]:
        for edge in range(2):
            of_time = of_slew = 0.0
            for pin in range(graph.net_start[net], graph.net_start[net + 1]):
                own = WIRE_SLEW * wire_delay[pin]
                share = by_slew[pin, edge] / np.sqrt(arrivals.slew[net, edge] ** 2 + own**2 + 1e-9)
                of_time, of_slew = of_time + by_arrival[pin, edge], of_slew + share * arrivals.slew[net, edge]
                found.by_delay[pin] += ELMORE_SHARE * by_arrival[pin, edge] + share * WIRE_SLEW * own
            found.by_net_slew[net, edge] = of_slew
            if of_time or of_slew:
                _into_arcs(graph, arrivals, net, edge, of_time, of_slew, softness, found)


@inlined
def _into_arcs(
    graph: TimingGraph,
    arrivals: Arrivals,
    net: int,
    edge: int,
    of_time: float,
    of_slew: float,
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
        found.by_arc[arc] = on_time
        if pin != CLOCKED:
            found.by_arrival[pin, before] += on_time
            found.by_slew[pin, before] += on_time * slopes[DELAY, SLEW_AXIS] + on_slew * slopes[SLEW, SLEW_AXIS]
