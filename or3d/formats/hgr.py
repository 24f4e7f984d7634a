"""The netlist as an hMETIS hypergraph. Vertex i + 1 is cell i: the instances in the input's order, then IO pins."""

from pathlib import Path

import numpy as np

from or3d.model.arrays import Floats, Ints
from or3d.model.problem import Problem

FIX_SUFFIX = ".fix"
#: Partitioners add weights up in 32-bit integers. Rounding up to 1 can add one for each vertex or edge.
MAX_TOTAL_WEIGHT = 2**29
#: The weight of the mean vertex, where the total allows: fine enough to balance areas within 0.1%.
MEAN_VERTEX_WEIGHT = 1000
#: The same for edges, where net weights are not whole numbers.
MEAN_EDGE_WEIGHT = 100


def _integers(weights: Floats, mean: float) -> Ints:
    total = weights.sum()
    scale = min(mean * len(weights), MAX_TOTAL_WEIGHT) / total if total else 0
    return np.maximum(np.rint(weights * scale), 1).astype(np.int64)


def vertex_weights(problem: Problem) -> Ints:
    """(cells,) in proportion to each cell's share of the flat outline, 1 / (1/top area + 1/bottom area)."""
    top, bottom = problem.netlist.area.astype(np.float64)
    return _integers(top * bottom / np.maximum(top + bottom, 1), MEAN_VERTEX_WEIGHT)


def hyperedges(problem: Problem) -> tuple[Ints, Ints, Ints]:
    """(start, vertices, weights) of the nets that join two cells or more, each cell once; vertices count from 0."""
    netlist = problem.netlist
    cells = max(netlist.cells, 1)
    net, cell = np.divmod(np.unique(netlist.pin_net.astype(np.int64) * cells + netlist.pin_cell), cells)
    degree = np.bincount(net, minlength=netlist.nets)
    weight = netlist.net_weight[degree > 1]
    whole = (weight == np.rint(weight)).all() and len(weight) > 0
    weights = _integers(weight, weight.mean() if whole else MEAN_EDGE_WEIGHT)
    return np.concatenate([[0], np.cumsum(degree[degree > 1])]), cell[degree[net] > 1], weights


def write_hgr(problem: Problem, path: Path) -> None:
    """Write format 11 (edge and vertex weights) to `path`, and the pinned tiers to `path` + ".fix"."""
    start, vertices, weights = hyperedges(problem)
    words = list(map(str, (vertices + 1).tolist()))
    with path.open("w", newline="\n") as file:
        file.write(f"{len(weights)} {problem.netlist.cells} 11\n")
        edges = zip(weights.tolist(), start[:-1].tolist(), start[1:].tolist(), strict=True)
        file.writelines(f"{weight} {' '.join(words[first:end])}\n" for weight, first, end in edges)
        file.writelines(f"{weight}\n" for weight in vertex_weights(problem).tolist())
    Path(f"{path}{FIX_SUFFIX}").write_text("".join(f"{tier}\n" for tier in problem.netlist.pinned_tier.tolist()))
