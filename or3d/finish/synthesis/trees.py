"""Build each signal's tree of buffers and inverters anew, and keep the new one where it is cheaper.

A signal starts at a gate or a port and ends at gates' inputs and ports. Signals go in the order of their paths, so each
sees the times that the trees before it have left. The old tree and the new ones are judged alike, by the fast timer.
"""

from typing import NamedTuple

import numpy as np

from or3d.finish.synthesis.buffering import (
    BARE,
    BEST,
    RUNGS,
    SOLUTION,
    FreeRoom,
    Signal,
    free_tier,
    repeater_cost,
    solve,
    top_down,
)
from or3d.finish.synthesis.catalogue import describe_repeaters
from or3d.finish.synthesis.draft import Draft
from or3d.finish.synthesis.edits import NEW_REPEATER, Edit
from or3d.finish.synthesis.prices import DELAY_BY_SLEW, DraftTiming, Rates, excess_cost
from or3d.finish.synthesis.topology import BRANCH, NONE, ShapeRates, add_stops, grow_tree
from or3d.finish.synthesis.tree_cost import STAGE, Ends, drive, tree_cost
from or3d.model.arrays import Floats, Ints, Records
from or3d.model.netlist import BOTTOM
from or3d.runtime.kernels.threads import hot_kernel, inlined
from or3d.timing.fast.graph import TimingGraph
from or3d.timing.fast.timer import WIRE_SLEW, Sensitivity
from or3d.timing.fast.wires import ELMORE_SHARE, NODE, WireRules

#: A sink with much slack has no weight, and its tree could become so slow that it turns critical. So each sink gets an
#: extra weight, at which using up all its slack costs as much as this many small buffers. The values are tried in turn,
#: until the tree makes no sink critical.
CAUTIONS = (0.05, 0.5, 5.0)
#: Places for buffers are as far apart as a wire whose capacitance is that of this many small buffers' inputs.
STEP_INPUTS = 3.0
#: Besides the sinks' own, a tree has room for this many places for buffers.
SPARE_STOPS = 2000
#: A new tree is taken only if it saves this share of the cost of a small buffer.
LEAST_SAVING = 1 / 20
#: Each pass multiplies the prices that shape a tree by random factors, whose logarithms have this deviation.
SHAPE_NOISE = 0.5
#: On the ladder's lowest rung, the load of this many inputs costs as much as one small buffer.
CHEAPEST_INPUTS = 400
#: The highest rung prices load as if the weakest buffer drove it, and its delay counted this many times.
DEAREST_DRIVE = 4
#: The values of `_Circuit.root_kind`. A net behind a removable repeater is inside a signal's tree. Others start one.
INSIDE, FIXED_ROOT, FREE_ROOT = 0, 1, 2


class _Circuit(NamedTuple):
    driver: Ints
    pin_cell: Ints
    xy: Floats  # (pins, 2)
    tier: Ints  # (pins,)
    toggles: Floats
    old_repeater: Ints  # (pins,) at the input of a removable repeater, which of `kinds` it is; else NONE
    behind: Ints  # (pins,) the net that this repeater drives
    root_kind: Ints  # (nets,) only the tree of a FREE_ROOT may be changed
    kinds: Records  # REPEATER: those that may be added, and then all that are there
    allowed: int  # how many of `kinds` may be added


class _Scratch(NamedTuple):
    stages: Records  # (3, n) STAGE: the tree as it is, the best new one, and the one being built
    branches: Records
    sink_pin: Ints
    order: Ints
    choice: Ints  # (n, 3) of each branch: its polarity, its rung, and the stage that drives it
    table: Records
    prices: Floats
    wire: Records


def rebuffered(
    draft: Draft, timed: DraftTiming, weights: Sensitivity, rates: Rates, room: FreeRoom, random: np.random.Generator
) -> Edit:
    netlist, graph, catalogue, rules = draft.netlist, timed.graph, draft.context.catalogue, draft.context.rules
    pin_net, placement, removable = (
        netlist.pin_net,
        draft.chip.placement,
        draft.allowed_moves.may_remove[netlist.pin_cell],
    )
    present, kind = np.unique(draft.names.master[netlist.pin_cell[removable]], return_inverse=True)
    old_repeater, output = np.full(len(pin_net), NONE), np.full(netlist.cells, NONE)
    old_repeater[removable] = len(catalogue.repeaters) + kind
    output[netlist.pin_cell[removable & ~graph.is_sink]] = pin_net[removable & ~graph.is_sink]
    circuit = _Circuit(
        driver=netlist.driver,
        pin_cell=netlist.pin_cell,
        xy=placement.pin_xy(netlist),
        tier=placement.tier[netlist.pin_cell],
        toggles=draft.toggles,
        old_repeater=old_repeater,
        behind=output[netlist.pin_cell],
        root_kind=np.select(
            [np.append(removable, False)[netlist.driver], draft.allowed_moves.may_split],
            [INSIDE, FREE_ROOT],
            FIXED_ROOT,
        ),
        kinds=np.concatenate([catalogue.repeaters, describe_repeaters(catalogue, present)]),
        allowed=len(catalogue.repeaters),
    )
    delay, buffers = timed.wires.delay[:, None], catalogue.buffers[catalogue.buffers_on(BOTTOM)]
    time = timed.arrivals.time[pin_net] + ELMORE_SHARE * delay
    slew = np.hypot(timed.arrivals.slew[pin_net], WIRE_SLEW * delay)
    port, due = catalogue.port_driver, time + DELAY_BY_SLEW * slew + timed.slack
    ends = Ends(time, slew, due, draft.pins.extra_delay, port.tree_resistance, port.most_load)
    shape = _shape_rates(buffers, rules, random)
    size, edit = len(pin_net) + SPARE_STOPS, Edit.none(draft)
    nodes = 4 * _most_sinks(circuit, graph) + SPARE_STOPS
    scratch = _Scratch(
        np.zeros((3, max(size, 2 * nodes)), STAGE),
        np.zeros(nodes, BRANCH),
        np.zeros(nodes, np.int64),
        np.zeros(nodes, np.int64),
        np.zeros((nodes, 3), np.int64),
        np.zeros((nodes, 2, 2, RUNGS), SOLUTION),
        np.zeros(RUNGS),
        np.zeros(size, NODE),
    )
    edit = edit._replace(added=np.zeros(size, NEW_REPEATER))
    count = _sweep(circuit, graph, ends, weights, rates, shape, rules, room, catalogue.slew, scratch, edit)
    return edit._replace(added=edit.added[:count])


def _shape_rates(buffers: Records, rules: WireRules, random: np.random.Generator) -> ShapeRates:
    """Each pass draws its own, so that it tries other shapes.

    `by_length` and `by_change` are only factors here. `_sweep` multiplies them by each signal's own prices.
    """
    wire, branch, change = np.exp(random.normal(0, SHAPE_NOISE, 3))
    own, stage = buffers["resistance"] * rules.capacitance + rules.resistance * buffers["capacitance"], buffers["delay"]
    spaced = np.sqrt(
        2 * (stage + buffers["resistance"] * buffers["capacitance"]) * rules.resistance * rules.capacitance
    )
    return ShapeRates(
        by_length=1.0,
        delay_by_length=float(wire * (own + spaced).min()),
        delay_by_branch=float(branch * buffers["resistance"][0] * buffers["capacitance"][0]),
        by_change=float(change),
        step=float(STEP_INPUTS * buffers["capacitance"][0] / rules.capacitance),
    )


def _most_sinks(circuit: _Circuit, graph: TimingGraph) -> int:
    """An upper bound on the number of pins in any one signal's tree."""
    root, inputs = np.arange(len(circuit.driver)), np.flatnonzero((circuit.old_repeater != NONE) & graph.is_sink)
    root[circuit.behind[inputs]] = graph.pin_net[inputs]
    while (root[root] != root).any():
        root = root[root]
    return int(np.bincount(root[graph.pin_net], circuit.root_kind[root[graph.pin_net]] == FREE_ROOT).max(initial=0))


@hot_kernel
def _sweep(
    circuit: _Circuit,
    graph: TimingGraph,
    ends: Ends,
    weights: Sensitivity,
    rates: Rates,
    shape: ShapeRates,
    rules: WireRules,
    room: FreeRoom,
    typical_slew: float,
    scratch: _Scratch,
    edit: Edit,
) -> int:
    added, stages = 0, scratch.stages
    for net in graph.order:
        if circuit.root_kind[net] == INSIDE or circuit.driver[net] < 0:
            continue
        toggles, count = circuit.toggles[net], _gather(circuit, graph, net, stages[0])
        old, kept = stages[0, :count], stages[0, :count]
        was = tree_cost(old, circuit.kinds, graph, ends, weights, rates, rules, net, toggles, scratch.wire)
        cheapest, least, spare = repeater_cost(circuit.kinds[0], toggles, rates), was.cost, 1
        sinks = count - 1 - was.repeaters
        may_gain = was.repeaters > 0 or was.by_load > cheapest + was.weight * circuit.kinds[0].delay / 2
        if circuit.root_kind[net] == FREE_ROOT and sinks and (was.excess > 0 or may_gain):
            by_length = rates.by_length + rates.by_load * toggles * rules.capacitance
            by_change = shape.by_change * (cheapest + rates.by_hbt + was.weight * rules.hbt_delay / sinks)
            own = ShapeRates(by_length, shape.delay_by_length, shape.delay_by_branch, by_change, shape.step)
            for caution in CAUTIONS:
                most_slew = _load_sinks(old, graph, ends, weights, rates, rules, caution * cheapest, scratch)
                nodes = add_stops(scratch.branches, grow_tree(scratch.branches, sinks, scratch.order, own), own)
                signal = Signal(toggles, most_slew, typical_slew)
                count = _buffer(circuit, graph, ends, weights, rates, rules, room, signal, net, nodes, scratch, spare)
                new = stages[spare, :count]
                now = tree_cost(new, circuit.kinds, graph, ends, weights, rates, rules, net, toggles, scratch.wire)
                cost = now.cost + now.repeaters * rates.by_new_cell + max(now.penalty - was.penalty, 0.0)
                if cost < least - LEAST_SAVING * cheapest and added + now.repeaters <= len(edit.added):
                    least, kept, spare = cost, new, 3 - spare
                if now.penalty - was.penalty < cheapest:
                    break
            if least < was.cost:
                added = _record(circuit, net, old, kept, edit, added)
        for stage in kept[1:]:
            if stage.repeater == NONE:
                for edge in range(2):
                    ends.time[stage.pin, edge], ends.slew[stage.pin, edge] = stage.time[edge], stage.slew[edge]
    return added


@inlined
def _set(stage: Records, parent: int, repeater: int, pin: int, x: float, y: float, tier: int) -> None:
    stage.parent, stage.repeater, stage.pin, stage.x, stage.y, stage.tier = parent, repeater, pin, x, y, tier


@inlined
def _set_pin(circuit: _Circuit, stage: Records, parent: int, repeater: int, pin: int) -> None:
    _set(stage, parent, repeater, pin, circuit.xy[pin, 0], circuit.xy[pin, 1], circuit.tier[pin])


@inlined
def _gather(circuit: _Circuit, graph: TimingGraph, root: int, stages: Records) -> int:
    """The tree as it is. Returns the number of its stages."""
    _set_pin(circuit, stages[0], NONE, NONE, circuit.driver[root])
    done, count = 0, 1
    while done < count:
        if done == 0 or stages[done].repeater != NONE:
            net = circuit.behind[stages[done].pin] if done else root
            for pin in range(graph.net_start[net], graph.net_start[net + 1]):
                if pin != circuit.driver[net]:
                    _set_pin(circuit, stages[count], done, circuit.old_repeater[pin], pin)
                    count += 1
        done += 1
    return count


@inlined
def _load_sinks(
    old: Records,
    graph: TimingGraph,
    ends: Ends,
    weights: Sensitivity,
    rates: Rates,
    rules: WireRules,
    stake: float,
    scratch: _Scratch,
) -> float:
    """Make the root and the sinks the first nodes of the new tree. Returns the least of their limits on slew.

    `stake` is what it costs a sink to use up all its slack.
    """
    count, most_slew, total = 0, np.inf, 0.0
    for stage in old:
        if stage.repeater == NONE:
            node, pin, first = scratch.branches[count], stage.pin, scratch.table[count, BARE, 0, 0]
            node.x, node.y, node.tier, node.inverted = stage.x, stage.y, stage.tier, stage.inverted
            spare = min(ends.due[pin, 0] - old[0].time[0], ends.due[pin, 1] - old[0].time[1]) - rates.critical_slack
            more = stake / max(spare, rates.softness) if np.isfinite(spare) else 0.0
            node.weight = weights.by_arrival[pin, 0] + weights.by_arrival[pin, 1] + more
            first.by_slew = weights.by_slew[pin, 0] + weights.by_slew[pin, 1] + DELAY_BY_SLEW * more
            first.load = max(graph.pin_load[pin, 0], graph.pin_load[pin, 1]) + rules.pin_capacitance
            scratch.sink_pin[count], most_slew = pin, min(most_slew, graph.most_slew[pin])
            if count:  # the first is the root
                total += node.weight
            count += 1
    scratch.branches[0].weight = total
    return most_slew


@inlined
def _buffer(
    circuit: _Circuit,
    graph: TimingGraph,
    ends: Ends,
    weights: Sensitivity,
    rates: Rates,
    rules: WireRules,
    room: FreeRoom,
    signal: Signal,
    net: int,
    count: int,
    scratch: _Scratch,
    slot: int,
) -> int:
    """Buffer the tree of `count` nodes, and write it into this `slot` of the stages. Returns their number, or 0."""
    nodes, table, stages, choice = scratch.branches, scratch.table, scratch.stages[slot], scratch.choice
    order, weakest = scratch.order[: top_down(nodes, scratch.order)], circuit.kinds[0]
    cheapest = repeater_cost(weakest, signal.toggles, rates)
    lowest = cheapest / (CHEAPEST_INPUTS * weakest.capacitance)
    highest = cheapest / weakest.capacitance + DEAREST_DRIVE * nodes[0].weight * weakest.resistance
    for rung in range(RUNGS):
        scratch.prices[rung] = lowest * (highest / lowest) ** (rung / (RUNGS - 1))
    solve(nodes, order, table, scratch.prices, circuit.kinds[: circuit.allowed], room, signal, rules, rates)
    root, best, least = stages[0], 0, np.inf
    _set_pin(circuit, root, NONE, NONE, circuit.driver[net])
    for rung in range(RUNGS):
        own = table[0, BEST, 0, rung]
        load = own.load + rules.pin_capacitance
        _, late, most_load = drive(graph, ends, weights, net, load, load, root)
        slew = np.sqrt(((root.slew[0] + root.slew[1]) / 2) ** 2 + (WIRE_SLEW * own.far) ** 2)
        cost = own.cost + nodes[0].weight * late + own.by_slew * slew
        cost += excess_cost(rates, max(load / most_load, max(root.slew[0], root.slew[1], slew) / signal.most_slew))
        if cost < least:
            best, least = rung, cost
    choice[0, 0], choice[0, 1], choice[0, 2], count = 0, best, 0, 1
    for index in order:
        node, (inverted, rung, parent) = nodes[index], choice[index]
        own = table[index, BEST, inverted, rung]
        if own.repeater != NONE:
            tier = free_tier(room, node)
            _set(stages[count], parent, own.repeater, NONE, node.x, node.y, node.tier if tier == NONE else tier)
            inverted, parent, count = inverted ^ circuit.kinds[own.repeater].inverts, count, count + 1
        if node.children[0] == NONE:
            _set_pin(circuit, stages[count], parent, NONE, scratch.sink_pin[index])
            count += 1
            if inverted != node.inverted:  # the library has no inverter that may be used
                return 0
        for side in range(2):
            child = node.children[side]
            if child != NONE:
                choice[child, 0], choice[child, 2] = inverted, parent
                choice[child, 1] = table[index, BARE, inverted, own.rungs[0]].rungs[side]
    return count


@inlined
def _record(circuit: _Circuit, root: int, old: Records, new: Records, edit: Edit, added: int) -> int:
    for stage in old[1:]:
        if stage.repeater != NONE:
            edit.removed[circuit.pin_cell[stage.pin]] = True
    new[0].net = root
    for stage in new[1:]:
        if stage.repeater == NONE:
            edit.pin_net[stage.pin] = new[stage.parent].net
        else:
            cell, stage.net = edit.added[added], len(circuit.driver) + added
            cell.repeater, cell.x, cell.y, cell.tier = stage.repeater, stage.x, stage.y, stage.tier
            cell.net, cell.root, added = new[stage.parent].net, root, added + 1
    return added
