"""Put a design's Timing together from what OpenSTA and the Liberty files say."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from or3d.formats.liberty import CellArc, DelayTable, LibertyCell, PinRules
from or3d.model.arrays import Floats
from or3d.model.netlist import DRIVER, SINK, Netlist
from or3d.model.problem import Problem
from or3d.timing.fast.activity import CLOCK_TOGGLES, toggles
from or3d.timing.fast.buffered import lacks_buffers
from or3d.timing.fast.dies import DieCells, by_die
from or3d.timing.fast.graph import make_graph, master_tables
from or3d.timing.fast.timer import calibrate
from or3d.timing.fast.wires import WireRules, no_wires
from or3d.timing.sta.pins import CellPinNames, Environment
from or3d.timing.weights import Reference, Timing


def assemble(
    netlist: Netlist,
    names: CellPinNames,
    cells: Mapping[str, LibertyCell],
    environment: Environment,
    slack: Floats,
    rules: WireRules,
    reference: Reference,
    dies: Sequence[DieCells] = (),
) -> Timing | None:
    """`slack` is that of each pin and edge with no wires. None if no path is constrained.

    `dies` is by tier, and is given if their cells are unlike.
    """
    graph = make_graph(netlist, names, tables := master_tables(names, cells), environment)
    calibration = calibrate(graph, no_wires(netlist), slack, environment.is_endpoint)
    if not np.isfinite(calibration.required).any():
        return None
    activity = toggles(netlist, names, cells, graph, environment.is_clock, environment.given)
    own = (
        by_die(netlist, names, tables, graph, np.where(environment.is_clock, CLOCK_TOGGLES, activity), dies)
        if dies
        else None
    )
    return Timing(graph, environment, activity, rules, calibration, reference, lacks_buffers(graph, slack), own)


def timed_sample(problem: Problem) -> tuple[Problem, Timing | None]:
    """For compiling the kernels: every cell is a register, and each net's first pin drives it."""
    plain, pins = problem.netlist, len(problem.netlist.pin_cell)
    drives = np.isin(np.arange(pins), plain.net_start)
    netlist = replace(plain, pin_direction=np.where(drives, DRIVER, SINK).astype(np.int8))
    table = DelayTable(np.arange(2.0), np.arange(2.0), np.array([[1.0, 2.0], [1.0, 2.0]]))
    arcs = [CellArc("D", 0, "Q", edge, True, table, table) for edge in range(2)]
    cell = LibertyCell(dict.fromkeys("DQ", PinRules((1.0, 1.0), np.inf, np.inf)), arcs, {"Q": "D"}, True)
    names = CellPinNames(["register"], [["D", "Q"]], np.zeros(netlist.cells, np.int64), drives.astype(np.int64))
    environment = Environment(np.zeros(netlist.nets, bool), ~drives, np.zeros(pins), np.zeros(pins), np.inf, np.inf)
    slack, rules = np.zeros((pins, 2)), WireRules(0.01, 0.01, 0.01, 0.01, 0.01, 0.01)
    timing = assemble(netlist, names, {"register": cell}, environment, slack, rules, lambda _: lambda: None)
    return replace(problem, netlist=netlist), timing
