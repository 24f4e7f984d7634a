"""A netlist that has no buffers yet is timed as if it had them, or one net of a thousand sinks would take all weight.

Beyond an efficient load L, a driver with a tree of buffers is as slow as if its load C were  L · (C / L) ^ GROWTH.
"""

from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Floats
from or3d.timing.fast.graph import TimingGraph
from or3d.timing.fast.wires import Wires

#: A netlist has no buffers if the pins alone on one of its nets are this many times its driver's limit.
OVERLOAD = 2.0
#: L, as a share of the driver's limit.
EFFICIENT = 0.25
GROWTH = 0.25


class Buffered(NamedTuple):
    graph: TimingGraph
    wires: Wires
    slope: Floats | float  # (nets,) of the load that the driver feels, by the true one


def _pin_loads(graph: TimingGraph) -> Floats:
    return np.bincount(graph.pin_net, np.maximum(*graph.pin_load.T), len(graph.most_load)).astype(float)


def lacks_buffers(graph: TimingGraph, slack: Floats) -> bool:
    """Only the nets on timed paths count. `slack` is by pin and edge."""
    timed = np.intersect1d(graph.order, graph.pin_net[np.isfinite(slack).any(axis=1)])
    return bool(((_pin_loads(graph) > OVERLOAD * graph.most_load) & (graph.most_load > 0))[timed].any())


def as_if_buffered(graph: TimingGraph, wires: Wires) -> Buffered:
    limits = graph.most_load[np.isfinite(graph.most_load) & (graph.most_load > 0)]
    limit = np.where(np.isfinite(graph.most_load) & (graph.most_load > 0), graph.most_load, limits.max())
    excess = np.maximum((_pin_loads(graph) + wires.capacitance) / (EFFICIENT * limit), 1)
    felt = excess ** (GROWTH - 1)
    at_pins = felt[graph.pin_net]
    wires = wires._replace(
        capacitance=wires.capacitance * felt, delay=wires.delay * at_pins, wire_delay=wires.wire_delay * at_pins
    )
    graph = graph._replace(pin_load=graph.pin_load * at_pins[:, None])
    return Buffered(graph, wires, np.where(excess > 1, GROWTH * felt, 1))
