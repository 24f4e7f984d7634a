"""The timing of a placement as it stands: OpenSTA with ideal clocks, on the wires that the placer estimates."""

from typing import Any

import numpy as np

from or3d.formats.results.designs import STACK
from or3d.model.arrays import Floats
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.timing.fast import timer
from or3d.timing.sta.figures import PATHS_SHOWN, slack_histogram
from or3d.timing.weights import Timing


def estimate_timing(timing: Timing, problem: Problem, placement: Placement) -> dict[str, Any] | None:
    """What the metrics hold under `estimated_timing`. None if OpenSTA did not take the wires, or times no endpoint."""
    wires = timing.wires(problem, placement, placed_hbts=True)
    if timing.dies:  # OpenSTA has the input's cells, and only the fast timer knows what they have become
        graph, (extra_delay, required, _) = timing.on_dies(problem, placement), timing.calibration
        pin_slacks: Floats | None = timer.slacks(graph, wires, timer.propagate(graph, wires, extra_delay), required)
    else:
        pin_slacks = timing.reference(wires)()
    if pin_slacks is None:
        return None
    ends = np.flatnonzero(timing.environment.is_endpoint & np.isfinite(pin_slacks.min(axis=1)))
    if not len(ends):
        return None
    slacks, netlist = pin_slacks[ends].min(axis=1), problem.netlist
    return {
        "lacks_buffers": timing.lacks_buffers,
        "worst_slack_ps": round(float(slacks.min()), 2),
        "tns_ps": round(float(np.minimum(slacks, 0).sum()), 2),
        "endpoints": len(ends),
        "failing_endpoints": int((slacks < 0).sum()),
        "worst_endpoints": [
            {"name": netlist.cell_names[netlist.pin_cell[ends[index]]], "slack_ps": round(float(slacks[index]), 2)}
            for index in np.argsort(slacks, kind="stable")[:PATHS_SHOWN]
        ],
        "slack_histogram": slack_histogram({STACK: slacks.tolist()}),
    }
