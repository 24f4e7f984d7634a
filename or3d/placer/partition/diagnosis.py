"""Whether a result is a stack in name only, and why."""

import numpy as np

from or3d.model.netlist import FREE, PORT, TIER_NAMES
from or3d.model.objective import is_scarce
from or3d.model.placement import Placement, in_core, used_in_cores
from or3d.model.problem import Problem
from or3d.model.room import cell_budget, die_weights, movable

#: A die with less than this share of the instances' area is nearly empty.
NEARLY_EMPTY = 0.1
#: Halving even a planar circuit cuts about the root of its nets. Under this share of that, the dies hardly meet.
FEW_CUTS = 0.125
#: In a design of fewer instances, either is chance.
LEAST_INSTANCES = 20


def in_name_only(problem: Problem, placement: Placement) -> str | None:
    """The warning, if one is due. A contest case has its score to go by."""
    netlist = problem.netlist
    if problem.units_per_micron is None or (netlist.kind != PORT).sum() < LEAST_INSTANCES:
        return None
    # The denser technology's area counts for more.
    area, cuts = used_in_cores(problem, placement) * die_weights(problem), int(placement.cut(netlist).sum())
    emptier, share = int(area.argmin()), area.min() / max(area.sum(), 1)
    if share < NEARLY_EMPTY:
        finding = f"the {TIER_NAMES[emptier]} die has {share:.0%} of the instances' area"
    elif cuts < FEW_CUTS * np.sqrt(netlist.nets):
        finding = f"{cuts:,} of its {netlist.nets:,} nets cross between the dies"
    else:
        return None
    return f"this is a stack in name only: {finding}. {_cause(problem, placement, emptier, share < NEARLY_EMPTY)}"


def _cause(problem: Problem, placement: Placement, emptier: int, is_empty: bool) -> str:
    netlist, bond, cells = problem.netlist, problem.bond, movable(problem)
    area = netlist.area[1 - emptier] * in_core(problem, placement)
    if 2 * area[netlist.pinned_tier == FREE].sum() < area.sum():
        return "Most of it is pinned to a die or fixed: pin less, or use the default --partitioner"
    if is_scarce(problem) and problem.hbt_limit == bond.max_hbts:
        return f"--max-hbts allows only {bond.max_hbts:,} HBTs: raise it"
    if is_scarce(problem):
        return (
            f"The bond has only {problem.hbt_limit:,} sites for {int(cells.sum()):,} cells: "
            "give a finer one (--hbt-size, --hbt-spacing), or stack a larger design"
        )
    if bond.cost:
        return "Few HBTs save as much wire as --hbt-cost asks: lower it"
    if is_empty and area[cells].sum() <= cell_budget(problem, placement)[1 - emptier]:
        return "One die has room for all the cells: give a smaller outline, or a lower --density"
    if is_empty:
        return "Its macros or blockages leave that die little room for cells"
    return "The circuit falls into parts that share few nets, so the dies lie side by side in all but area"
