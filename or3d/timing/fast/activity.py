"""How often each net switches: as the constraints say, and elsewhere by OpenSTA's model.

In that, an input is high half of the time and switches in a tenth of the cycles. A cell's inputs count as independent,
and its output switches whenever one of them does while the others let that through. OpenSTA's own pass can take longer
than the whole placement, as it goes round the registers' loops up to a hundred times.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from or3d.formats.liberty import LibertyCell
from or3d.formats.logic import MOST_VARIABLES, truth_table
from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import DRIVER, Netlist
from or3d.model.stage.journal import Journal
from or3d.runtime.kernels.threads import hot_kernel
from or3d.timing.fast.graph import TimingGraph, of_instances, pins_by_term
from or3d.timing.sdc.activities import GivenToggles
from or3d.timing.sta.pins import CellPinNames

#: Switches in a cycle, of an input and of a clock.
INPUT_TOGGLES = 0.1
CLOCK_TOGGLES = 2.0
#: Each XOR can double the switches, so round a loop they would pass any float. No real net comes near this.
MOST_TOGGLES = 1e30
#: The average net of no real circuit switches more often than a clock.
ABSURD_TOGGLES = CLOCK_TOGGLES
#: Each pass takes the activity through one more register, at least.
PASSES = 15


class Gates(NamedTuple):
    """In an order in which each but a register comes after those that drive it."""

    output: Ints  # nets
    inputs: Ints  # (gates, MOST_VARIABLES) signals, or -1 for a variable that is no pin of a signal
    variables: Ints  # how many each has
    table_start: Ints
    is_register: Bools
    tables: Floats  # every function's truth table, one after the other


def toggles(
    netlist: Netlist,
    names: CellPinNames,
    cells: Mapping[str, LibertyCell],
    graph: TimingGraph,
    is_clock: Bools,
    given: GivenToggles | None = None,
) -> Floats:
    """(nets,) switches in a cycle. A net that a port drives has none, since the world outside pays for it."""
    given = given or GivenToggles(np.full(2, np.nan), np.full(2, np.nan), np.full((len(netlist.pin_cell), 2), np.nan))
    is_from_port, nets = graph.input_slew >= 0, netlist.nets
    if not np.isnan(given.everywhere[0]):
        return np.where(is_from_port | is_clock, 0.0, given.everywhere[0])
    # The signals are the nets, then the sinks that have an activity of their own, and last one for net -1.
    known, signal = np.flatnonzero(~np.isnan(given.pins[:, 0])), np.append(netlist.pin_net, -1)
    sinks = known if netlist.pin_direction is None else known[netlist.pin_direction[known] != DRIVER]
    signal[sinks] = nets + np.arange(len(sinks))
    gates = _gates(netlist, names, cells, graph.order[~np.isin(graph.order, signal[known])], signal)
    switches, duty = state = np.tile([[INPUT_TOGGLES], [0.5]], nets + len(sinks) + 1)
    if not np.isnan(given.inputs[0]):
        state[:, np.flatnonzero(is_from_port)] = given.inputs[:, None]
    duty[gates.output] = switches[gates.output] = switches[-1] = 0
    state[:, signal[known]] = given.pins[known].T
    switches[:nets][is_clock] = CLOCK_TOGGLES
    _propagate(gates, duty, switches, np.empty(2**MOST_VARIABLES))
    return np.where(is_from_port | is_clock, 0.0, switches[:nets])


def warn_of_activity(switches: Floats, journal: Journal) -> None:
    """`switches` is of the nets that are no clocks."""
    if len(switches) and (mean := float(switches.mean())) > ABSURD_TOGGLES:
        journal.warn(
            f"on average a net switches {mean:.3g} times in a cycle, which no real circuit does. By default, OpenSTA "
            "counts every glitch of each XOR. So the power and the IR drop come out far too high, and the power grid "
            "is made for those: give the SDC set_power_activity, read_vcd or read_saif"
        )


def _gates(netlist: Netlist, names: CellPinNames, cells: Mapping[str, LibertyCell], order: Ints, signal: Ints) -> Gates:
    """Those that drive the nets of `order`. `signal` is what each pin reads."""
    rows, tables = [], list[bool]()
    for master, terms in zip(names.masters, names.terms, strict=True):
        own, number = [], {term: index for index, term in enumerate(terms)}
        for pin, function in cells[master].functions.items() if master in cells else ():
            if pin in number and (found := truth_table(function)):
                sources = [number.get(name, -1) for name in found[0]] + [-1] * (MOST_VARIABLES - len(found[0]))
                own.append((number[pin], len(found[0]), len(tables), cells[master].is_register, *sources))
                tables += found[1]
        rows.append(own)
    cell, own_rows = of_instances(names, rows, 4 + MOST_VARIABLES)
    pin_of, net_of = pins_by_term(netlist, names), np.append(netlist.pin_net, -1)
    output = net_of[pin_of(cell, own_rows[:, 0])]
    inputs = np.where(own_rows[:, 4:] >= 0, signal[pin_of(cell[:, None], np.maximum(own_rows[:, 4:], 0))], -1)
    rank = np.full(netlist.nets + 1, -1)
    rank[order] = np.arange(len(order))
    kept = np.flatnonzero(rank[output] >= 0)
    kept = kept[np.argsort(rank[output[kept]], kind="stable")]
    variables, table_start, is_register = own_rows[kept, 1:4].T.copy()
    return Gates(output[kept], inputs[kept], variables, table_start, is_register != 0, np.array(tables, float))


@hot_kernel
def _propagate(gates: Gates, duty: Floats, switches: Floats, odds: Floats) -> None:
    for _ in range(PASSES):
        for gate in range(len(gates.output)):
            count, table = gates.variables[gate], gates.tables[gates.table_start[gate] :]
            odds[0] = 1.0  # of each state of the inputs
            for k in range(count):
                high = duty[gates.inputs[gate, k]]
                for state in range(1 << k):
                    odds[state + (1 << k)], odds[state] = odds[state] * high, odds[state] * (1 - high)
            high = through = 0.0
            for state in range(1 << count):
                high += odds[state] * table[state]
                for k in range(count):
                    through += odds[state] * abs(table[state] - table[state ^ 1 << k]) * switches[gates.inputs[gate, k]]
            duty[gates.output[gate]] = high
            switches[gates.output[gate]] = min(through, CLOCK_TOGGLES / 2 if gates.is_register[gate] else MOST_TOGGLES)
