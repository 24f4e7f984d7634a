"""Give each gate in turn, from the inputs on, its cheapest form: a size, and an order of its interchangeable pins."""

from typing import NamedTuple

import numpy as np

from or3d.finish.synthesis.catalogue import CellCosts, Forms
from or3d.finish.synthesis.draft import Draft, Freedom
from or3d.finish.synthesis.edits import Edit
from or3d.finish.synthesis.prices import DELAY_BY_SLEW, DraftTiming, Rates, excess_cost, wall_cost
from or3d.kernels.threads import hot_kernel, inlined
from or3d.model.arrays import Bools, Floats, Ints
from or3d.timing.graph import CLOCKED, DELAY, LOAD_AXIS, SLEW, TimingGraph
from or3d.timing.timer import NEVER, WIRE_SLEW, Arrivals, Sensitivity, at_source, look_up, time_net


class Sizes(NamedTuple):
    """The forms that the cells of a draft have taken, and the timing graph with those."""

    form: Ints  # (instances,)
    terms: Ints  # (pins,) among all of the catalogue's
    graph: TimingGraph

    @classmethod
    def of(cls, draft: Draft) -> "Sizes":
        return cls(draft.setting.catalogue.forms.start[draft.names.master], draft.terms, draft.graph)

    def masters(self, draft: Draft) -> Ints:
        return draft.setting.catalogue.forms.master[self.form]

    def edit(self, draft: Draft) -> Edit:
        masters, on_cell = self.masters(draft), draft.names.pin_term >= 0
        first = draft.setting.catalogue.tables.term_start[masters[draft.netlist.pin_cell * on_cell]]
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
    netlist, catalogue, old = draft.netlist, draft.setting.catalogue, timed.graph
    graph = old._replace(arc_table=old.arc_table.copy(), pin_load=old.pin_load.copy(), most_load=old.most_load.copy())
    new, arrivals = Sizes(sizes.form.copy(), sizes.terms.copy(), graph), Arrivals._make(map(np.copy, timed.arrivals))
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
        draft.setting.limits[1],
    )
    most_slew = np.full(netlist.nets, draft.setting.limits[0])
    at_driver = np.sqrt(np.maximum(old.most_slew**2 - (WIRE_SLEW * timed.wires.delay) ** 2, old.most_slew**2 / 4))
    np.minimum.at(most_slew, netlist.pin_net[old.is_sink], at_driver[old.is_sink])
    due = arrivals.time + DELAY_BY_SLEW * arrivals.slew + timed.slack[driver]
    # A port's driver is not known, so it is priced as a middling buffer.
    outside = np.median(catalogue.buffers["resistance"]) * (old.input_slew >= 0)
    flow = np.column_stack([np.bincount(netlist.pin_net, each, netlist.nets) for each in weights.by_arrival.T])
    nets = _Nets(due, most_slew, flow * outside[:, None], np.zeros(netlist.nets), ~draft.freedom.may_size)
    _sweep(gates, nets, catalogue.forms, catalogue.costs, draft.freedom, arrivals, weights, rates, new)
    return new


@hot_kernel
def _sweep(
    gates: _Gates,
    nets: _Nets,
    forms: Forms,
    costs: CellCosts,
    freedom: Freedom,
    arrivals: Arrivals,
    weights: Sensitivity,
    rates: Rates,
    sizes: Sizes,
) -> None:
    graph = sizes.graph
    for net in graph.order:
        cell = gates.pin_cell[gates.driver[net]]
        if gates.driver[net] >= 0 and not nets.is_done[cell]:
            nets.is_done[cell], master, best = True, gates.master[cell], sizes.form[cell]
            if forms.start[master + 1] - forms.start[master] > 1:
                least, wall = _cost(gates, nets, forms, costs, graph, arrivals, weights, rates, cell, best)
                for form in range(forms.start[master], forms.start[master + 1]):
                    shrinks = costs.area[forms.master[form]] < costs.area[master]
                    is_barred = (forms.swaps[form] and not freedom.may_swap[cell]) or (
                        shrinks and freedom.at_port[cell]
                    )
                    if form != sizes.form[cell] and not is_barred:
                        cost, own = _cost(gates, nets, forms, costs, graph, arrivals, weights, rates, cell, form)
                        if cost + max(own - wall, 0.0) < least:
                            least, best = cost + max(own - wall, 0.0), form
                if best != sizes.form[cell]:
                    _take(gates, nets, forms, arrivals, sizes, cell, best)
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
    forms: Forms,
    costs: CellCosts,
    graph: TimingGraph,
    arrivals: Arrivals,
    weights: Sensitivity,
    rates: Rates,
    cell: int,
    form: int,
) -> tuple[float, float]:
    """Of a cell in this form; and apart from that, the `wall_cost` of the worst path through it."""
    first, master = forms.term_start[form], forms.master[form]
    cost, slack = costs.leakage[master] + rates.by_area * costs.area[master], np.inf
    cost += rates.by_change * (form != forms.start[gates.master[cell]])
    inputs, slews, by_slews = 0, 0.0, 0.0
    for k in range(gates.pin_start[cell], gates.pin_start[cell + 1]):
        pin = gates.pins[k]
        net, term = graph.pin_net[pin], forms.terms[first + gates.pin_term[pin]]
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
                    table = forms.tables[forms.table_shift[form] + gates.first_table[arc]]
                    delay, out_slew = look_up(graph.tables, table, in_slew, load)
                    source = graph.arc_source[arc]
                    if source != CLOCKED:
                        before, own = graph.arc_edges[arc, 0], forms.terms[first + gates.pin_term[source]]
                        growth = gates.capacitance[own, before] - graph.pin_load[source, before]
                        start += growth * nets.resistance[graph.pin_net[source]]
                    cost += weights.by_arc[arc] * delay
                    time, slew = max(time, start + delay), max(slew, out_slew)
            most_slew, most_load = min(nets.most_slew[net], gates.most_slew[term]), gates.most_load[term]
            cost += weights.by_net_slew[net, edge] * slew
            cost += excess_cost(rates, max(load / min(most_load, gates.design_most_load), slew / most_slew)) / 2
            slack = min(slack, nets.due[net, edge] - time - DELAY_BY_SLEW * slew)
    return cost + rates.by_energy * by_slews * slews / max(inputs, 1), wall_cost(rates, slack)


@inlined
def _take(gates: _Gates, nets: _Nets, forms: Forms, arrivals: Arrivals, sizes: Sizes, cell: int, form: int) -> None:
    graph = sizes.graph
    sizes.form[cell] = form
    for k in range(gates.pin_start[cell], gates.pin_start[cell + 1]):
        pin = gates.pins[k]
        net, term = graph.pin_net[pin], forms.terms[forms.term_start[form] + gates.pin_term[pin]]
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
                graph.arc_table[arc] = forms.tables[forms.table_shift[form] + gates.first_table[arc]]
