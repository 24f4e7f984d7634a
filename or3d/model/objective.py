"""What the flow minimises: Σ_nets weight · D2D HPWL, plus the price of each cut net's HBT.

On unlike dies, each cell also has a price for the top die. Prices are lengths.
"""

from collections.abc import Callable

import numpy as np

from or3d.errors import InputError, NeedsRoom
from or3d.model.arrays import Floats
from or3d.model.lengths import net_lengths
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import cell_side, movable

#: Outside the contests an HBT costs this many cell sides by default, which removes those that gain little.
TOKEN_PRICE = 0.25
#: The detour to be expected from the bond's pitch, as a share of it.
DETOUR = 0.3
#: Detours grow quickly once HBTs take more than this share of the sites above the cells.
COMFORTABLE_FILL = 0.6
#: With an HBT for every so many cells, there are plenty.
PLENTY_CELLS = 2
#: With this many times fewer, the partition decides the result.
SCARCE = 4

#: Given where the cells now are, the problem with the weights that timing asks for.
Renew = Callable[[Placement], Problem]


def stated_price(problem: Problem) -> float:
    """What an HBT costs besides the detour to it, which the later stages measure exactly."""
    bond = problem.bond
    if bond.cost is not None:
        return bond.score_cost + bond.cost
    return bond.score_cost if problem.units_per_micron is None else TOKEN_PRICE * cell_side(problem)


def planning_price(problem: Problem) -> float:
    """The price while HBTs have no places yet: it adds the detour to be expected from the pitch."""
    return stated_price(problem) + DETOUR * max(problem.bond.pitch)


def net_prices(problem: Problem, price: float | None = None) -> Floats:
    """(nets,) what each net pays for an HBT: `price`, by default the stated one, and the net's own surcharge."""
    price, surcharge = stated_price(problem) if price is None else price, problem.netlist.hbt_surcharge
    return np.full(problem.netlist.nets, float(price)) if surcharge is None else price + surcharge


def cost(problem: Problem, placement: Placement, price: float | None = None) -> float:
    netlist = problem.netlist
    wires = (netlist.net_weight * net_lengths(netlist, placement)).sum()
    dies = 0.0 if netlist.top_price is None else netlist.top_price[placement.tier == TOP].sum()
    return float(wires + net_prices(problem, price)[placement.cut(netlist)].sum() + dies)


def require_sites(problem: Problem, placement: Placement) -> None:
    cuts, limit = int(placement.cut(problem.netlist).sum()), problem.hbt_limit
    if cuts <= limit:
        return
    message = (
        f"{cuts:,} nets cross between the dies, but only {limit:,} HBTs fit or are allowed. "
        "Use a finer bond, a larger outline or a higher --max-hbts"
    )
    if limit == problem.bond.max_hbts:
        raise InputError(message)
    raise NeedsRoom(message, "too few HBT sites for the nets that must cross between the dies", cuts / max(limit, 1))


def hbt_target(problem: Problem) -> float:
    """The HBTs that fit over the cells without long detours."""
    covered = movable(problem).sum() * cell_side(problem) ** 2 / 2
    if problem.bond.keep_outs or problem.bond.is_staggered:
        sites, bonded = problem.hbt_sites, problem.bond.area or problem.outline
        covered *= sites.free.sum() * sites.pitch.prod() / np.subtract(bonded[2:], bonded[:2]).prod()
    return float(min(COMFORTABLE_FILL * covered / np.prod(problem.bond.pitch), 0.9 * problem.hbt_limit))


def scarcity(problem: Problem) -> float:
    """1 while there are plenty of HBTs, and beyond that in proportion to the cells for each."""
    if (problem.netlist.pinned_tier == BOTTOM).all():  # no net can need one
        return 1.0
    return max(float(movable(problem).sum()) / max(hbt_target(problem), 1) / PLENTY_CELLS, 1.0)


def is_scarce(problem: Problem) -> bool:
    return scarcity(problem) >= SCARCE
