"""The cost of one signal's tree of buffers and inverters, with the fast timer's wires and delays."""

from typing import NamedTuple

import numpy as np

from or3d.finish.synthesis.buffering import repeater_cost
from or3d.finish.synthesis.prices import DELAY_BY_SLEW, Rates, excess_cost, slack_penalty
from or3d.finish.synthesis.topology import NONE
from or3d.model.arrays import Floats, Records
from or3d.runtime.kernels.records import record_type
from or3d.runtime.kernels.threads import hot_kernel, inlined
from or3d.timing.fast.graph import CLOCKED, TimingGraph
from or3d.timing.fast.timer import NEVER, WIRE_SLEW, Sensitivity, look_up
from or3d.timing.fast.wires import ELMORE_SHARE, WireRules, wire_net

#: One pin of a tree: the driver, which comes first, or the input of a repeater or a sink. Each comes after the `parent`
#: that drives it. `time` is the arrival and `late` the delay from the driver's output. They and `slew` are by edge.
STAGE = record_type(
    parent="i8",
    repeater="i8",
    pin="i8",
    x="f8",
    y="f8",
    tier="i8",
    inverted="i8",
    first_child="i8",
    sibling="i8",
    net="i8",
    time="2f8",
    late="2f8",
    slew="2f8",
)


class Ends(NamedTuple):
    """The timing at the pins where signals end. The arrays are (pins, edge)."""

    time: Floats
    slew: Floats
    due: Floats  # the time at which its slack is 0, counting DELAY_BY_SLEW
    extra_delay: Floats
    port_resistance: float  # see `PortDriver`
    port_most_load: float


class TreeCost(NamedTuple):
    cost: float
    penalty: float  # the `slack_penalty` of its sinks
    excess: float  # the part of the cost that is for passing limits
    weight: float  # of its paths
    by_load: float  # an upper bound on what buffers could save of the cost of delay
    repeaters: int


@inlined
def drive(
    graph: TimingGraph, ends: Ends, weights: Sensitivity, net: int, rising: float, falling: float, root: Records
) -> tuple[float, float, float]:
    """Set the root's times and slews under these loads.

    Returns the cost of the driver's delays, their mean, and the driver's limit on load.
    """
    is_port = graph.input_slew[net] >= 0
    for edge in range(2):
        root.time[edge], root.late[edge] = 0.0 if is_port else NEVER, 0.0
        root.slew[edge] = max(graph.input_slew[net], 0.0)
    if is_port:
        return 0.0, ends.port_resistance * rising, min(graph.most_load[net], ends.port_most_load)
    cost = total = 0.0
    arcs = graph.arc_start[net + 1] - graph.arc_start[net]
    for arc in range(graph.arc_start[net], graph.arc_start[net + 1]):
        pin, (before, edge) = graph.arc_source[arc], graph.arc_edges[arc]
        time, slew = graph.launch_time[net], 0.0
        if pin != CLOCKED:
            time, slew = max(ends.time[pin, before] + ends.extra_delay[pin, before], NEVER), ends.slew[pin, before]
        delay, slew = look_up(graph.tables, graph.arc_table[arc], slew, falling if edge else rising)
        root.time[edge], root.slew[edge] = max(root.time[edge], time + delay), max(root.slew[edge], slew)
        cost, total = cost + weights.by_arc[arc] * delay, total + delay
    return cost, total / max(arcs, 1), graph.most_load[net]


@hot_kernel
def tree_cost(
    stages: Records,
    kinds: Records,
    graph: TimingGraph,
    ends: Ends,
    weights: Sensitivity,
    rates: Rates,
    rules: WireRules,
    net: int,
    toggles: float,
    wire: Records,
) -> TreeCost:
    """It also times the stages. No stages stand for a tree that could not be built, whose cost is infinite."""
    if not len(stages):
        return TreeCost(np.inf, 0.0, 0.0, 0.0, 0.0, 0)
    for stage in stages:
        stage.first_child = NONE
    for index in range(len(stages) - 1, 0, -1):
        parent = stages[stages[index].parent]
        stages[index].sibling, parent.first_child = parent.first_child, index
    root, repeaters = stages[0], 0
    cost = penalty = excess = weight = by_load = mean_delay = 0.0
    root.inverted = 0
    for index in range(len(stages)):
        stage = stages[index]
        if index and stage.repeater == NONE:
            slack = np.inf
            for edge in range(2):
                own, pin = weights.by_arrival[stage.pin, edge], stage.pin
                cost += own * stage.late[edge] + weights.by_slew[pin, edge] * stage.slew[edge]
                by_load += own * stage.late[edge] + weights.by_slew[pin, edge] * stage.slew[edge]
                weight, slack = (
                    weight + own,
                    min(slack, ends.due[pin, edge] - stage.time[edge] - DELAY_BY_SLEW * stage.slew[edge]),
                )
            penalty += slack_penalty(rates, slack)
            continue
        pins, rising, falling = _lay_out(stages, index, kinds, graph, wire)
        length, _, capacitance = wire_net(wire, pins, 0, (np.nan, np.nan), rules)
        cost += rates.by_length * length + rates.by_load * toggles * capacitance
        cost += rates.by_hbt * (wire[pins + 1].resistance > 0)
        rising, falling = rising + capacitance, falling + capacitance
        if index == 0:
            own, mean_delay, most_load = drive(graph, ends, weights, net, rising, falling, root)
            cost, by_load, inverts = cost + own, by_load + own / 2, 0
            late, slew = (0.0, 0.0), (root.slew[0], root.slew[1])
        else:
            kind, repeaters = kinds[stage.repeater], repeaters + 1
            inverts, most_load = kind.inverts, kind.most_load
            cost += repeater_cost(kind, toggles, rates)
            cost += rates.by_energy * toggles * kind.energy_by_slew * (stage.slew[0] + stage.slew[1]) / 2
            up = look_up(graph.tables, kind.tables[inverts], stage.slew[inverts], rising)
            down = look_up(graph.tables, kind.tables[1 - inverts], stage.slew[1 - inverts], falling)
            late, slew = (stage.late[inverts] + up[0], stage.late[1 - inverts] + down[0]), (up[1], down[1])
        share, child = max(rising, falling) / most_load, stage.first_child
        for k in range(1, pins):
            below, delay = stages[child], wire[k].delay
            below.inverted = stage.inverted ^ inverts
            most_slew = graph.most_slew[below.pin] if below.repeater == NONE else kinds[below.repeater].most_slew
            for edge in range(2):
                below.late[edge] = late[edge] + ELMORE_SHARE * delay
                below.time[edge] = root.time[edge ^ below.inverted] + below.late[edge]
                below.slew[edge] = np.sqrt(slew[edge] ** 2 + (WIRE_SLEW * delay) ** 2)
                share = max(share, below.slew[edge] / min(most_slew, graph.most_slew[root.pin]))
            child = below.sibling
        excess += excess_cost(rates, share)
    at_port = weight * mean_delay * (graph.input_slew[net] >= 0)
    return TreeCost(cost + at_port + excess, penalty, excess, weight, by_load + at_port, repeaters)


@inlined
def _lay_out(
    stages: Records, index: int, kinds: Records, graph: TimingGraph, wire: Records
) -> tuple[int, float, float]:
    """A stage and those that it drives, as the pins of a net. Returns their number, and their load by edge."""
    pins, rising, falling, member = 0, 0.0, 0.0, index
    while member != NONE:
        stage, node, up, down = stages[member], wire[pins], 0.0, 0.0
        if pins and stage.repeater == NONE:
            up, down = graph.pin_load[stage.pin, 0], graph.pin_load[stage.pin, 1]
        elif pins:
            up = down = kinds[stage.repeater].capacitance
        node.x, node.y, node.tier, node.load = stage.x, stage.y, stage.tier, max(up, down)
        member = stage.sibling if pins else stage.first_child
        pins, rising, falling = pins + 1, rising + up, falling + down
    return pins, rising, falling
