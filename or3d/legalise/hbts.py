"""HBT legalisation: a min-cost matching of the cut nets to a grid of legal sites."""

from dataclasses import replace

import numpy as np

from or3d.kernels.threads import hot_kernel
from or3d.model.arrays import Floats, Ints
from or3d.model.lengths import tier_boxes
from or3d.model.objective import require_sites
from or3d.model.placement import Placement
from or3d.model.problem import Problem

#: Nets in one matching, whose time grows faster than its size.
BLOCK_NETS = 1500
#: The sites each way that a net may choose from.
WINDOW = 3
#: A bond with more sites than this, and than SITES_PER_NET for each net, is used at a coarser pitch.
LEAST_SITES = 4_000_000
SITES_PER_NET = 32


def working_pitch(problem: Problem) -> Ints:
    sites = np.array(problem.bond.sites(problem.outline), np.float64)
    enough = max(LEAST_SITES, SITES_PER_NET * problem.netlist.nets)
    stride = np.ceil(np.sqrt(max(sites.prod(), 1) / enough))
    return (np.array(problem.bond.pitch) * stride).astype(np.int64)


def legalise_hbts(problem: Problem, placement: Placement) -> Placement:
    cut = np.flatnonzero(placement.cut(problem.netlist))
    require_sites(problem, placement)
    if not len(cut):
        return placement
    bond, pitch, limits = problem.bond, working_pitch(problem), np.array(problem.bond.centres(problem.outline))
    shape = (limits[2:] - limits[:2]) // pitch + 1
    origin = limits[:2] + (limits[2:] - limits[:2]) % pitch // (2 * bond.grid) * bond.grid
    low, high = ((side[:, cut] - origin) / pitch for side in tier_boxes(problem.netlist, placement))
    wanted = np.clip((placement.hbt_xy[cut] - origin) / pitch, 0, shape - 1)
    best = np.clip(wanted, *np.sort([low.max(axis=0), high.min(axis=0)], axis=0))
    owner, site = np.full(shape, -1, np.int32), np.empty((len(cut), 2), np.int64)
    _nearest_free(wanted, owner, site)
    cost = problem.netlist.net_weight[cut, None] * pitch
    for axis in range(2):  # the blocks of the second turn lie across those of the first
        for block in _blocks(site[:, ::-1] if axis else site):
            _match(block, low[:, block], high[:, block], best[block], cost[block], owner, site)
    hbt_xy = np.zeros_like(placement.hbt_xy)
    hbt_xy[cut] = origin + site * pitch
    return replace(placement, hbt_xy=hbt_xy)


def _blocks(site: Ints) -> list[Ints]:
    strips = np.array_split(np.argsort(site[:, 0], kind="stable"), int(np.ceil(np.sqrt(len(site) / BLOCK_NETS / 2))))
    ordered = [strip[np.argsort(site[strip, 1], kind="stable")] for strip in strips]
    return [block for strip in ordered for block in np.array_split(strip, -(-len(strip) // BLOCK_NETS))]


def _match(block: Ints, low: Floats, high: Floats, best: Floats, cost: Floats, owner: Ints, site: Ints) -> None:
    """Each net may keep its site, so a full matching exists, and is no longer than before."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    owner[tuple(site[block].T)] = -1
    around = np.indices((2 * WINDOW + 1,) * 2).reshape(2, -1).T - WINDOW
    near = around[np.abs(around).max(axis=1) < WINDOW]
    choices = np.hstack([site[block, None] + near, np.round(best).astype(np.int64)[:, None] + around])
    choices = np.clip(choices, 0, np.array(owner.shape) - 1)
    pairs = np.unique(np.arange(len(block))[:, None] * owner.size + choices[..., 0] * owner.shape[1] + choices[..., 1])
    net, flat = np.divmod(pairs[owner.ravel()[pairs % owner.size] < 0], owner.size)
    at = np.stack(np.divmod(flat, owner.shape[1]), axis=1)
    detour = (np.maximum(np.maximum(low[:, net] - at, at - high[:, net]), 0).sum(axis=0) * cost[net]).sum(axis=1)
    sites, column = np.unique(flat, return_inverse=True)
    # Whole, positive weights: the solver drops zeros, and can cycle on differences that are only rounding.
    weights = np.round(detour * 64 / max(cost.mean(), 1e-9)) + 1
    rows, columns = min_weight_full_bipartite_matching(csr_array((weights, (net, column))))
    site[block[rows]] = np.stack(np.divmod(sites[columns], owner.shape[1]), axis=1)
    owner[tuple(site[block].T)] = block


@hot_kernel
def _nearest_free(wanted: Floats, owner: Ints, site: Ints) -> None:
    columns, rows = owner.shape
    for net in range(len(wanted)):
        x, y = wanted[net, 0], wanted[net, 1]
        ci, cj, least, ring = int(x + 0.5), int(y + 0.5), np.inf, 0
        while least == np.inf:
            for i in range(max(ci - ring, 0), min(ci + ring + 1, columns)):
                for j in range(cj - ring, cj + ring + 1, 1 if abs(i - ci) == ring else 2 * ring):
                    if 0 <= j < rows and owner[i, j] < 0 and abs(i - x) + abs(j - y) < least:
                        least, site[net, 0], site[net, 1] = abs(i - x) + abs(j - y), i, j
            ring += 1
        owner[site[net, 0], site[net, 1]] = net
