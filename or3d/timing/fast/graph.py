"""The timing graph as flat arrays, in ps and fF. Its nodes are the nets, each with a rise and a fall."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from or3d.formats.liberty import CellArc, LibertyCell, PinRules
from or3d.model.arrays import Bools, Floats, Ints, repeated
from or3d.model.netlist import DRIVER, Netlist
from or3d.runtime.kernels.threads import kernel
from or3d.timing.sta.pins import CellPinNames, Environment

#: Every table is brought to this many points on each axis.
POINTS = 8
#: `DelayTables.axes` and `DelayTables.values` have these on their second axis.
SLEW_AXIS, LOAD_AXIS = 0, 1
DELAY, SLEW = 0, 1
#: In place of an arc's source: it is launched by a clock, which is ideal.
CLOCKED = -1


class DelayTables(NamedTuple):
    axes: Floats  # (tables, 2, POINTS)
    values: Floats  # (tables, 2, slew, load)


class TimingGraph(NamedTuple):
    net_start: Ints
    pin_net: Ints
    is_sink: Bools  # (pins,)
    pin_load: Floats  # (pins, edge)
    most_slew: Floats  # (pins,)
    most_load: Floats  # (nets,)
    input_slew: Floats  # (nets,) of one that a port drives, and -1 for the others
    launch_time: Floats  # (nets,) when the clock reaches the register that drives it
    order: Ints  # the nets that carry data, each after those that it depends on
    arc_start: Ints  # (nets + 1,) the arcs into each net
    arc_source: Ints  # a pin, or CLOCKED
    arc_edges: Ints  # (arcs, 2) at the source and at the target
    arc_table: Ints
    tables: DelayTables


class MasterTables(NamedTuple):
    """What Liberty says of a list of masters. Their terms are in one list, with a last entry for ports."""

    term_start: Ints  # (masters + 1,)
    capacitance: Floats  # (terms, edge)
    most_slew: Floats  # (terms,)
    most_load: Floats
    latency: Floats
    may_float: Bools
    most_fanout: Floats
    fanout_load: Floats
    #: Of each master's arcs: the terms and the edges at both ends, whether a clock launches it, and its table.
    arcs: list[list[tuple[int, ...]]]
    tables: DelayTables

    def of_pins(self, netlist: Netlist, names: CellPinNames) -> Ints:
        """(pins,) into the terms"""
        on_cell = names.pin_term >= 0
        first = self.term_start[names.master[netlist.pin_cell * on_cell]]
        return np.where(on_cell, first + names.pin_term, self.term_start[-1])


def master_tables(names: CellPinNames, cells: Mapping[str, LibertyCell]) -> MasterTables:
    """A cell with no Liberty is a black box."""
    rules, arcs, merged = list[PinRules](), [], list[DelayTables]()
    for master, terms in zip(names.masters, names.terms, strict=True):
        rules += (_rules(cells.get(master), term) for term in terms)
        alike = _by_terms(cells[master].arcs if master in cells else [], terms)
        arcs.append([(*key, len(merged) + index) for index, key in enumerate(alike)])
        merged += map(_slowest, alike.values())
    tables = DelayTables(
        np.reshape([each.axes for each in merged], (-1, 2, POINTS)),
        np.reshape([each.values for each in merged], (-1, 2, POINTS, POINTS)),
    )
    columns = map(np.array, zip(*rules, _rules(None, ""), strict=True))
    return MasterTables._make([np.cumsum([0, *map(len, names.terms)]), *columns, arcs, tables])


def make_graph(netlist: Netlist, names: CellPinNames, masters: MasterTables, environment: Environment) -> TimingGraph:
    on_cell, pin_net, term = names.pin_term >= 0, netlist.pin_net, masters.of_pins(netlist, names)
    is_sink = np.asarray(netlist.pin_direction != DRIVER)
    most_load = np.full(netlist.nets, environment.most_load)
    np.minimum.at(most_load, pin_net[~is_sink], masters.most_load[term[~is_sink]])
    input_slew = np.full(netlist.nets, -1.0)
    input_slew[pin_net[~on_cell & ~is_sink]] = environment.port_slew[~on_cell & ~is_sink]

    source, target, edges, table, is_launch = _arcs(netlist, names, masters)
    source = np.where(is_launch | environment.is_clock[pin_net[source]], CLOCKED, source)
    kept = np.flatnonzero(~environment.is_clock[target])
    kept = kept[np.argsort(target[kept], kind="stable")]
    arc_start = np.searchsorted(target[kept], np.arange(netlist.nets + 1))
    order = _in_order(arc_start, np.where(source[kept] == CLOCKED, -1, pin_net[source[kept]]))
    return TimingGraph(
        net_start=netlist.net_start,
        pin_net=pin_net,
        is_sink=is_sink,
        pin_load=masters.capacitance[term] * is_sink[:, None] + environment.port_load[:, None],
        most_slew=np.minimum(masters.most_slew[term], environment.most_slew),
        most_load=most_load,
        input_slew=input_slew,
        launch_time=np.zeros(netlist.nets),
        order=order[~environment.is_clock[order]],
        arc_start=arc_start,
        arc_source=source[kept],
        arc_edges=edges[kept],
        arc_table=table[kept],
        tables=masters.tables,
    )


def of_instances(names: CellPinNames, rows: Sequence[Sequence[Sequence[int]]], columns: int) -> tuple[Ints, Ints]:
    """From each master's rows, those of all instances: the instance of each, and the rows."""
    counts = np.array([len(own) for own in rows], np.int64)
    cell, step = repeated(counts[names.master])
    table = np.array([row for own in rows for row in own], np.int64).reshape(-1, columns)
    return cell, table[(np.cumsum(counts) - counts)[names.master[cell]] + step]


def pins_by_term(netlist: Netlist, names: CellPinNames) -> Callable[[Ints, Ints], Ints]:
    """A function from instances and their terms to pins, or -1 where they are on no signal net."""
    first = np.append(0, np.cumsum(np.array([len(terms) for terms in names.terms])[names.master]))
    pins, on_cell = np.full(first[-1], -1), np.flatnonzero(names.pin_term >= 0)
    pins[first[netlist.pin_cell[on_cell]] + names.pin_term[on_cell]] = on_cell
    return lambda cell, term: pins[first[cell] + term]


def _bus(term: str) -> str:
    return term.partition("[")[0]


def _rules(cell: LibertyCell | None, term: str) -> PinRules:
    pins = cell.pins if cell else {}
    found = [pins[name] for name in (term, _bus(term)) if name in pins]
    rules = max(found, key=lambda each: each.capacitance, default=PinRules((0.0, 0.0), np.inf, np.inf))
    return rules._replace(may_float=any(each.may_float for each in found))


def _arcs(netlist: Netlist, names: CellPinNames, masters: MasterTables) -> tuple[Ints, Ints, Ints, Ints, Bools]:
    """Of every instance's arcs between connected pins: the source pin, the target net, edges, table and kind."""
    (cell, own), pin_of = of_instances(names, masters.arcs, 6), pins_by_term(netlist, names)
    source, target = pin_of(cell, own[:, 0]), pin_of(cell, own[:, 1])
    wired = (source >= 0) & (target >= 0)
    own = own[wired]
    return source[wired], netlist.pin_net[target[wired]], own[:, 2:4].astype(np.int8), own[:, 5], own[:, 4] != 0


def _by_terms(arcs: Sequence[CellArc], terms: Sequence[str]) -> dict[tuple[int, ...], list[CellArc]]:
    """A cell has several arcs between two pins, one for each state of its other pins."""
    named, found = defaultdict(list), defaultdict[tuple[int, ...], list[CellArc]](list)
    for index, term in enumerate(terms):
        for name in {term, _bus(term)}:
            named[name].append(index)
    for arc in arcs:
        for source in named[arc.source]:
            for target in named[arc.target]:
                found[source, target, arc.source_edge, arc.target_edge, int(arc.is_launch)].append(arc)
    return dict(found)


def _slowest(arcs: Sequence[CellArc]) -> DelayTables:
    """One table's worth."""
    slews, loads = _points(arcs[0].delay.slews), _points(arcs[0].delay.loads)
    values = np.max([[table.on(slews, loads) for table in (arc.delay, arc.slew)] for arc in arcs], axis=0)
    return DelayTables(np.array([slews, loads]), values)


def _points(axis: Floats) -> Floats:
    if len(axis) > POINTS:
        return axis[np.linspace(0, len(axis) - 1, POINTS).round().astype(int)]
    return np.append(axis, (axis[-1] + 1) * np.arange(2, POINTS - len(axis) + 2))


@kernel
def _in_order(arc_start: Ints, source_net: Ints) -> Ints:
    """By a search in depth, which breaks a loop where it closes."""
    nets = len(arc_start) - 1
    order, path, next_arc = np.empty(nets, np.int64), np.empty(nets, np.int64), arc_start[:-1].copy()
    seen, done = np.zeros(nets, np.bool_), 0
    for root in range(nets):
        depth, path[0], seen[root] = int(not seen[root]), root, True
        while depth:
            net = path[depth - 1]
            if next_arc[net] == arc_start[net + 1]:
                order[done], done, depth = net, done + 1, depth - 1
                continue
            source, next_arc[net] = source_net[next_arc[net]], next_arc[net] + 1
            if source >= 0 and not seen[source]:
                path[depth], seen[source], depth = source, True, depth + 1
    return order
