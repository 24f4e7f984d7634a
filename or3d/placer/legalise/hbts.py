"""HBT legalisation: a min-cost matching of the cut nets to a grid of legal sites."""

from dataclasses import replace

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.bond import Sites
from or3d.model.lengths import tier_boxes
from or3d.model.objective import require_sites
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.runtime.kernels.threads import hot_kernel

#: Nets in one matching, whose time grows faster than its size.
BLOCK_NETS = 1500
#: The sites each way that a net may choose from.
WINDOW = 3
#: New HBTs that need more than this share of the sites between the old ones would lie far from their nets.
SPARE_SHARE = 0.25
#: In the table of each site's net: no net has it, or none may.
FREE_SITE, BARRED_SITE = -1, -2


def legalise_hbts(problem: Problem, placement: Placement) -> Placement:
    require_sites(problem, placement)
    cut = np.flatnonzero(placement.cut(problem.netlist))
    return _on_sites(problem, placement, cut, problem.hbt_sites) if len(cut) else placement


def _on_sites(problem: Problem, placement: Placement, cut: Ints, sites: Sites) -> Placement:
    if not len(cut):
        return placement
    low, high = (side[:, cut] for side in tier_boxes(problem.netlist, placement))
    wanted = placement.hbt_xy[cut]
    best = _among_lines(sites, np.clip(wanted, *np.sort([low.max(axis=0), high.min(axis=0)], axis=0)))
    owner, site = np.where(sites.free, FREE_SITE, BARRED_SITE).astype(np.int32), np.empty((len(cut), 2), np.int64)
    _nearest_free(_among_lines(sites, wanted), owner, site)
    weight = problem.netlist.net_weight[cut]
    for axis in range(2):  # the blocks of the second turn lie across those of the first
        for block in _blocks(site[:, ::-1] if axis else site):
            _match(sites, block, low[:, block], high[:, block], best[block], weight[block], owner, site)
    hbt_xy = placement.hbt_xy * placement.cut(problem.netlist)[:, None]
    hbt_xy[cut] = np.column_stack([sites.x[site[:, 0]], sites.y[site[:, 1]]])
    return replace(placement, hbt_xy=hbt_xy)


def add_hbts(problem: Problem, placement: Placement, stays: Bools) -> Placement:
    """Leave the legal HBTs of the nets in `stays` (nets,) where they are, unless the others then find no sites."""
    cut, sites = placement.cut(problem.netlist), problem.hbt_sites
    free = sites.free.copy()
    for centre in placement.hbt_xy[cut & stays]:
        columns, rows = (
            slice(np.searchsorted(lines, at - pitch, "right"), np.searchsorted(lines, at + pitch))
            for lines, at, pitch in zip(sites[:2], centre, problem.bond.pitch, strict=True)
        )
        free[columns, rows] = False
    if (cut & ~stays).sum() > SPARE_SHARE * free.sum():
        return legalise_hbts(problem, placement)
    return _on_sites(problem, placement, np.flatnonzero(cut & ~stays), sites._replace(free=free))


def _among_lines(sites: Sites, xy: Floats) -> Floats:
    """Points as fractional columns and rows."""
    return np.column_stack(
        [np.interp(v, lines, np.arange(len(lines))) for v, lines in zip(xy.T, sites[:2], strict=True)]
    )


def _blocks(site: Ints) -> list[Ints]:
    strips = np.array_split(np.argsort(site[:, 0], kind="stable"), int(np.ceil(np.sqrt(len(site) / BLOCK_NETS / 2))))
    ordered = [strip[np.argsort(site[strip, 1], kind="stable")] for strip in strips]
    return [block for strip in ordered for block in np.array_split(strip, -(-len(strip) // BLOCK_NETS))]


def _match(
    sites: Sites, block: Ints, low: Floats, high: Floats, best: Floats, weight: Floats, owner: Ints, site: Ints
) -> None:
    """Each net may keep its site, so a full matching exists, and is no longer than before."""
    owner[tuple(site[block].T)] = FREE_SITE
    around = np.indices((2 * WINDOW + 1,) * 2).reshape(2, -1).T - WINDOW
    near = around[np.abs(around).max(axis=1) < WINDOW]
    choices = np.hstack([site[block, None] + near, np.round(best).astype(np.int64)[:, None] + around])
    choices = np.clip(choices, 0, np.array(owner.shape) - 1)
    pairs = np.unique(np.arange(len(block))[:, None] * owner.size + choices[..., 0] * owner.shape[1] + choices[..., 1])
    net, flat = np.divmod(pairs[owner.ravel()[pairs % owner.size] == FREE_SITE], owner.size)
    at = np.column_stack([sites.x[flat // len(sites.y)], sites.y[flat % len(sites.y)]])
    detour = np.maximum(np.maximum(low[:, net] - at, at - high[:, net]), 0).sum(axis=(0, 2)) * weight[net]
    offered, column = np.unique(flat, return_inverse=True)
    # Whole, positive weights: the solver drops zeros, and can cycle on differences that are only rounding.
    weights = np.round(detour * 64 / max(weight.mean() * sites.pitch.mean(), 1e-9)) + 1
    site[block] = np.stack(np.divmod(offered[_cheapest(net, column, weights)], owner.shape[1]), axis=1)
    owner[tuple(site[block].T)] = block


def _cheapest(row: Ints, column: Ints, weights: Floats) -> Ints:
    """Each row's column in the cheapest full matching of these edges, which must have one."""
    from scipy.sparse import csr_array, eye_array, hstack
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    edges = csr_array((weights, (row, column)))
    # SciPy first checks that a full matching exists, by a search that takes exponential time on crowded sites.
    # A spare column for each row, too dear to be chosen, ends that search at once.
    spare = (weights.sum() + 1) * eye_array(edges.shape[0], format="csr")
    return min_weight_full_bipartite_matching(hstack([edges, spare], format="csr"))[1]


@hot_kernel
def _nearest_free(wanted: Floats, owner: Ints, site: Ints) -> None:
    columns, rows = owner.shape
    for net in range(len(wanted)):
        x, y = wanted[net, 0], wanted[net, 1]
        ci, cj, least, ring = int(x + 0.5), int(y + 0.5), np.inf, 0
        while least == np.inf:
            for i in range(max(ci - ring, 0), min(ci + ring + 1, columns)):
                for j in range(cj - ring, cj + ring + 1, 1 if abs(i - ci) == ring else 2 * ring):
                    if 0 <= j < rows and owner[i, j] == FREE_SITE and abs(i - x) + abs(j - y) < least:
                        least, site[net, 0], site[net, 1] = abs(i - x) + abs(j - y), i, j
            ring += 1
        owner[site[net, 0], site[net, 1]] = net
