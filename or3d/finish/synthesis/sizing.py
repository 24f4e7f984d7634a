"""Give each gate in turn, from the inputs on, its cheapest size and order of interchangeable pins."""

from typing import NamedTuple

import numpy as np

from or3d.finish.synthesis.catalogue import CellOptions
from or3d.finish.synthesis.draft import AllowedMoves, Draft
from or3d.finish.synthesis.edits import Edit
from or3d.finish.synthesis.prices import DELAY_BY_SLEW, DraftTiming, Rates, excess_cost, slack_penalty
from or3d.model.arrays import Bools, Floats, Ints
from or3d.runtime.kernels.threads import hot_kernel, inlined
from or3d.timing.fast.costs import CellCosts
from or3d.timing.fast.graph import CLOCKED, DELAY, LOAD_AXIS, SLEW, TimingGraph
from or3d.timing.fast.timer import NEVER, WIRE_SLEW, Arrivals, Sensitivity, at_source, look_up, time_net


class Sizes(NamedTuple):
    """The options that the cells of a draft have taken, and the timing graph with those."""

    option: Ints  # (instances,)
    terms: Ints  # (pins,) among all of the catalogue's
    graph: TimingGraph

    @classmethod
    def of(cls, draft: Draft) -> "Sizes":
        return cls(draft.context.catalogue.options.start[draft.names.master], draft.terms, draft.graph)

    def masters(self, draft: Draft) -> Ints:
        return draft.context.catalogue.options.master[self.option]

    def with_terms(self, draft: Draft) -> "Sizes":
        """With the terms that belong to its options, after those were set from outside. The graph is not renewed."""
        options, pin_term = draft.context.catalogue.options, draft.names.pin_term
        on_cell, terms = np.flatnonzero(pin_term >= 0), self.terms.copy()
        first = options.term_start[self.option[draft.netlist.pin_cell[on_cell]]]
        terms[on_cell] = options.terms[first + pin_term[on_cell]]
        return self._replace(terms=terms)

    def edit(self, draft: Draft) -> Edit:
        masters, on_cell = self.masters(draft), draft.names.pin_term >= 0
        first = draft.context.catalogue.tables.term_start[masters[draft.netlist.pin_cell * on_cell]]
        return Edit.none(draft)._replace(
            master=masters.astype(np.int32), pin_term=np.where(on_cell, self.terms - first, -1)
        )


class _Gates(NamedTuple):
    """The draft and its library, as the kernel reads them."""

    pin_start: Ints
    pins: Ints
    pin_cell: Ints
    driver: Ints
    master: Ints
    pin_term: Ints
    first_table: Ints  # (arcs,) as in the draft
    toggles: Floats
    extra_delay: Floats
    wire_delay: Floats
    capacitance: Floats  # (terms, edge)
    most_slew: Floats  # (terms,)
    most_load: Floats
    design_most_load: float


class _Nets(NamedTuple):
    due: Floats  # (nets, edge) the time at which its slack is 0, counting DELAY_BY_SLEW
    most_slew: Floats
    by_load: Floats  # (nets, edge) of its driver, as that now is
    resistance: Floats  # its delay for each fF, counting DELAY_BY_SLEW
    is_done: Bools  # (cells,)


def resized(draft: Draft, sizes: Sizes, timed: DraftTiming, weights: Sensitivity, rates: Rates) -> Sizes:
    netlist, catalogue, old = draft.netlist, draft.context.catalogue, timed.graph
    graph = old._replace(arc_table=old.arc_table.copy(), pin_load=old.pin_load.copy(), most_load=old.most_load.copy())
    new, arrivals = Sizes(sizes.option.copy(), sizes.terms.copy(), graph), Arrivals._make(map(np.copy, timed.arrivals))
    tables, driver = catalogue.tables, netlist.driver
    gates = _Gates(
        *netlist.cell_pins,
        netlist.pin_cell,
        driver,
        draft.names.master,
        draft.names.pin_term,
        draft.graph.arc_table,
        draft.toggles,
        draft.pins.extra_delay,
        timed.wires.delay,
        tables.capacitance,
        tables.most_slew,
        tables.most_load,
        draft.context.limits[1],
    )
    most_slew = np.full(netlist.nets, draft.context.limits[0])
    at_driver = np.sqrt(np.maximum(old.most_slew**2 - (WIRE_SLEW * timed.wires.delay) ** 2, old.most_slew**2 / 4))
    np.minimum.at(most_slew, netlist.pin_net[old.is_sink], at_driver[old.is_sink])
    due = arrivals.time + DELAY_BY_SLEW * arrivals.slew + timed.slack[driver]
    outside = np.where(old.input_slew >= 0, catalogue.port_driver.sizing_resistance, 0.0)
    flow = np.column_stack([np.bincount(netlist.pin_net, each, netlist.nets) for each in weights.by_arrival.T])
    nets = _Nets(
        due, most_slew, flow.astype(float) * outside[:, None], np.zeros(netlist.nets), ~draft.allowed_moves.may_size
    )
    _sweep(gates, nets, catalogue.options, catalogue.costs, draft.allowed_moves, arrivals, weights, rates, new)
    return new


@hot_kernel
def _sweep(
    gates: _Gates,
    nets: _Nets,
    options: CellOptions,
    costs: CellCosts,
    allowed: AllowedMoves,
    arrivals: Arrivals,
    weights: Sensitivity,
    rates: Rates,
    sizes: Sizes,
) -> None:
    graph = sizes.graph
    for net in graph.order:
        cell = gates.pin_cell[gates.driver[net]]
        if gates.driver[net] >= 0 and not nets.is_done[cell]:
            nets.is_done[cell], master, best = True, gates.master[cell], sizes.option[cell]
            if options.start[master + 1] - options.start[master] > 1:
                least, penalty = _cost(gates, nets, options, costs, graph, arrivals, weights, rates, cell, best)
                for option in range(options.start[master], options.start[master + 1]):
                    shrinks = costs.area[options.master[option]] < costs.area[master]
                    is_barred = (options.swaps[option] and not allowed.may_swap[cell]) or (
                        shrinks and allowed.at_port[cell]
                    )
                    if option != sizes.option[cell] and not is_barred:
                        cost, own = _cost(gates, nets, options, costs, graph, arrivals, weights, rates, cell, option)
                        if cost + max(own - penalty, 0.0) < least:
                            least, best = cost + max(own - penalty, 0.0), option
                if best != sizes.option[cell]:
                    _take(gates, nets, options, arrivals, sizes, cell, best)
        time_net(graph, gates.wire_delay, gates.extra_delay, arrivals, net)
        for arc in range(graph.arc_start[net], graph.arc_start[net + 1]):
            edge = graph.arc_edges[arc, 1]
            delay, slew = arrivals.arc_slopes[arc, DELAY, LOAD_AXIS], arrivals.arc_slopes[arc, SLEW, LOAD_AXIS]
            nets.by_load[net, edge] += weights.by_arc[arc] * delay
            if arrivals.arc_slew[arc] == arrivals.slew[net, edge]:
                nets.by_load[net, edge] += weights.by_net_slew[net, edge] * slew
            nets.resistance[net] = max(nets.resistance[net], delay + DELAY_BY_SLEW * slew)


@inlined
def _cost(
    gates: _Gates,
    nets: _Nets,
    options: CellOptions,
    costs: CellCosts,
    graph: TimingGraph,
    arrivals: Arrivals,
    weights: Sensitivity,
    rates: Rates,
    cell: int,
    option: int,
) -> tuple[float, float]:
    """The cost of a cell that takes this option, and the `slack_penalty` of the worst path through it."""
    first, master = options.term_start[option], options.master[option]
    cost, slack = costs.leakage[master] + rates.by_area * costs.area[master], np.inf
    cost += rates.by_change * (option != options.start[gates.master[cell]])
    inputs, slews, by_slews = 0, 0.0, 0.0
    for k in range(gates.pin_start[cell], gates.pin_start[cell + 1]):
        pin = gates.pins[k]
        net, term = graph.pin_net[pin], options.terms[first + gates.pin_term[pin]]
        cost += rates.by_energy * gates.toggles[net] * costs.energy[term]
        if graph.is_sink[pin]:
            slew, growth = (arrivals.slew[net, 0] + arrivals.slew[net, 1]) / 2, 0.0
            inputs, slews = inputs + 1, slews + slew
            cost += rates.by_energy * gates.toggles[net] * costs.energy_by_slew[term] * slew
            for edge in range(2):
                growth = gates.capacitance[term, edge] - graph.pin_load[pin, edge]
                cost += growth * (nets.by_load[net, edge] + rates.by_load * gates.toggles[net] / 2)
            if nets.resistance[net] > 0:
                load = max(arrivals.load[net, 0], arrivals.load[net, 1], 1e-9)
                slowest = max(arrivals.slew[net, 0], arrivals.slew[net, 1]) * (1 + growth / load)
                cost += excess_cost(rates, max((load + growth) / graph.most_load[net], slowest / nets.most_slew[net]))
            continue
        by_slews += gates.toggles[net] * costs.energy_by_slew[term]
        for edge in range(2):
            time, slew, load = NEVER, 0.0, arrivals.load[net, edge]
            for arc in range(graph.arc_start[net], graph.arc_start[net + 1]):
                if graph.arc_edges[arc, 1] == edge:
                    start, in_slew = at_source(graph, gates.wire_delay, gates.extra_delay, arrivals, net, arc)
                    table = options.tables[options.table_shift[option] + gates.first_table[arc]]
                    delay, out_slew = look_up(graph.tables, table, in_slew, load)
                    source = graph.arc_source[arc]
                    if source != CLOCKED:
                        before, own = graph.arc_edges[arc, 0], options.terms[first + gates.pin_term[source]]
                        growth = gates.capacitance[own, before] - graph.pin_load[source, before]
                        start += growth * nets.resistance[graph.pin_net[source]]
                    cost += weights.by_arc[arc] * delay
                    time, slew = max(time, start + delay), max(slew, out_slew)
            most_slew, most_load = min(nets.most_slew[net], gates.most_slew[term]), gates.most_load[term]
            cost += weights.by_net_slew[net, edge] * slew
            cost += excess_cost(rates, max(load / min(most_load, gates.design_most_load), slew / most_slew)) / 2
            slack = min(slack, nets.due[net, edge] - time - DELAY_BY_SLEW * slew)
    return cost + rates.by_energy * by_slews * slews / max(inputs, 1), slack_penalty(rates, slack)


@inlined
def _take(
    gates: _Gates, nets: _Nets, options: CellOptions, arrivals: Arrivals, sizes: Sizes, cell: int, option: int
) -> None:
    graph = sizes.graph
    sizes.option[cell] = option
    for k in range(gates.pin_start[cell], gates.pin_start[cell + 1]):
        pin = gates.pins[k]
        net, term = graph.pin_net[pin], options.terms[options.term_start[option] + gates.pin_term[pin]]
        sizes.terms[pin] = term
        if graph.is_sink[pin]:
            for edge in range(2):
                growth = gates.capacitance[term, edge] - graph.pin_load[pin, edge]
                graph.pin_load[pin, edge] += growth
                arrivals.load[net, edge] += growth
                arrivals.time[net, edge] += growth * nets.resistance[net]
        else:
            graph.most_load[net] = min(gates.most_load[term], gates.design_most_load)
            for arc in range(graph.arc_start[net], graph.arc_start[net + 1]):
                graph.arc_table[arc] = options.tables[options.table_shift[option] + gates.first_table[arc]]
