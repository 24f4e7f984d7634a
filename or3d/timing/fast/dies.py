"""The timer for two dies of unlike cells, in which a cell's tables and its power follow its die."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import Master
from or3d.formats.liberty import CellTables
from or3d.model.arrays import Floats, Ints
from or3d.model.netlist import BOTTOM, TOP, Netlist
from or3d.runtime.kernels.threads import kernel
from or3d.timing.fast.costs import cell_costs, typical_slew
from or3d.timing.fast.graph import CLOCKED, DelayTables, MasterTables, TimingGraph, master_tables
from or3d.timing.fast.timer import Arrivals, Sensitivity, look_up
from or3d.timing.fast.wires import WireRules, Wires
from or3d.timing.sta.pins import CellPinNames


class DieCells(NamedTuple):
    """One die's side of the circuit."""

    masters: Sequence[Master]  # the twin of each of the circuit's masters
    liberty: CellTables
    volts: float


class ByDie(NamedTuple):
    """What the circuit would be on each die. The first axis is the tier."""

    tables: DelayTables
    arc_table: Ints  # (tier, arcs)
    pin_load: Floats  # (tier, pins, edge)
    energy: Floats  # (tier, cells) fJ in a period, inside the cell
    leakage: Floats  # (tier, cells) mW
    volts: Floats

    def graph(self, graph: TimingGraph, netlist: Netlist, tier: Ints) -> TimingGraph:
        """With each cell on this die."""
        on_pin = tier[netlist.pin_cell]
        on_arc = np.repeat(on_pin[netlist.driver], np.diff(graph.arc_start))
        return graph._replace(
            tables=self.tables,
            arc_table=self.arc_table[on_arc, np.arange(len(on_arc))],
            pin_load=self.pin_load[on_pin, np.arange(len(on_pin))],
        )


class TopCosts(NamedTuple):
    """(cells,) how much more each costs on the top die than on the bottom die."""

    delay: Floats  # ps, of the weighted mean of the paths
    energy: Floats  # fJ in a period
    total_energy: float  # of the circuit as it is


def by_die(
    netlist: Netlist,
    names: CellPinNames,
    tables: MasterTables,
    graph: TimingGraph,
    toggles: Floats,
    dies: Sequence[DieCells],
) -> ByDie:
    """`graph` was made from the `tables`. An arc that a twin's Liberty lacks stays as it is there."""
    all_tables, terms, parts = [tables.tables], tables.of_pins(netlist, names), []
    for die in dies:
        twin_terms = [[term.name for term in master.terms] for master in die.masters]
        twins = names._replace(masters=[master.name for master in die.masters], terms=twin_terms)
        cells = die.liberty.cells(set(twins.masters))
        own, first = master_tables(twins, cells), sum(len(each.axes) for each in all_tables)
        table = np.arange(len(tables.tables.axes))
        for arcs, twin_arcs in zip(tables.arcs, own.arcs, strict=True):
            found = {arc[:-1]: first + arc[-1] for arc in twin_arcs}
            table[[arc[-1] for arc in arcs]] = [found.get(arc[:-1], arc[-1]) for arc in arcs]
        all_tables.append(own.tables)
        load = graph.pin_load + (own.capacitance - tables.capacitance)[terms] * graph.is_sink[:, None]
        costs = cell_costs(die.masters, cells, die.liberty, slew := typical_slew(list(cells.values())) / 2)
        at_pins = (costs.energy + slew * costs.energy_by_slew)[terms] * toggles[netlist.pin_net]
        leakage = np.pad(costs.leakage[names.master], (0, netlist.cells - len(names.master)))
        parts.append((table[graph.arc_table], load, np.bincount(netlist.pin_cell, at_pins, netlist.cells), leakage))
    joined = DelayTables(*map(np.concatenate, zip(*all_tables, strict=True)))
    arc_table, pin_load, energy, leakage = map(np.array, zip(*parts, strict=True))
    return ByDie(joined, arc_table, pin_load, energy, leakage, np.array([die.volts for die in dies]))


def top_costs(
    dies: ByDie,
    netlist: Netlist,
    tier: Ints,
    graph: TimingGraph,
    wires: Wires,
    rules: WireRules,
    arrivals: Arrivals,
    weights: Sensitivity,
    toggles: Floats,
    period: float,
) -> TopCosts:
    """Each cell is judged alone, and takes the wires that it drives to its die."""
    driver, pin_net = netlist.pin_cell[netlist.driver], netlist.pin_net
    is_driven, now = netlist.driver >= 0, tier[driver]

    def of_drivers(values: Floats) -> Floats:
        return np.bincount(driver[is_driven], values[is_driven], netlist.cells).astype(float)

    def of_sinks(values: Floats) -> Floats:
        return np.bincount(netlist.pin_cell, values, netlist.cells).astype(float)

    # The wires and the loads that the timer sees are less than the true ones if the netlist lacks its buffers.
    true_load = dies.pin_load[tier[netlist.pin_cell], np.arange(len(pin_net))].max(axis=1)
    felt = graph.pin_load.max(axis=1) / np.maximum(true_load, 1e-9)
    more_load = (dies.pin_load[TOP] - dies.pin_load[BOTTOM]).mean(axis=1)
    more_wire = wires.capacitance * (rules.top_capacitance - 1) / np.where(now == TOP, rules.top_capacitance, 1)
    in_wires = np.bincount(pin_net, weights.by_delay * wires.wire_delay, netlist.nets)
    slower_wire = in_wires * (rules.top_resistance - 1) / np.where(now == TOP, rules.top_resistance, 1)
    in_gates = _gate_delays(graph, dies.arc_table[TOP], arrivals, weights)
    in_gates -= _gate_delays(graph, dies.arc_table[BOTTOM], arrivals, weights)
    delay = of_drivers(in_gates + weights.by_load * more_wire + slower_wire)
    delay += of_sinks(weights.by_load[pin_net] * felt * more_load)

    by_load, load = toggles * dies.volts[:, None] ** 2 / 2, arrivals.load.mean(axis=1)
    own, nets = dies.energy + period * dies.leakage, np.arange(netlist.nets)
    energy = own[TOP] - own[BOTTOM] + of_sinks(by_load[now, nets][pin_net] * more_load)
    energy += of_drivers((by_load[TOP] - by_load[BOTTOM]) * load + by_load[now, nets] * more_wire)
    return TopCosts(delay, energy, float(own[tier, np.arange(netlist.cells)].sum() + by_load[now, nets] @ load))


@kernel
def _gate_delays(graph: TimingGraph, arc_table: Ints, arrivals: Arrivals, weights: Sensitivity) -> Floats:
    """(nets,) the weighted delays and slews of each one's driver, if its arcs had these tables."""
    found = np.zeros(len(arrivals.time))
    for net in graph.order:
        for edge in range(2):
            slowest = 0.0
            for arc in range(graph.arc_start[net], graph.arc_start[net + 1]):
                if graph.arc_edges[arc, 1] == edge:
                    pin, before = graph.arc_source[arc], graph.arc_edges[arc, 0]
                    at_input = 0.0 if pin == CLOCKED else arrivals.slew[graph.pin_net[pin], before]
                    delay, slew = look_up(graph.tables, arc_table[arc], at_input, arrivals.load[net, edge])
                    found[net], slowest = found[net] + weights.by_arc[arc] * delay, max(slowest, slew)
            found[net] += weights.by_net_slew[net, edge] * slowest
    return found
