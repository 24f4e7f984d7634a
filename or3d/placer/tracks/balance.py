"""Share the wires out between the dies' metal, by where the HBTs stand and by which die each cell is on.

The long stretch of a cut net lies on one die or the other, as its HBT stands at one end or the other. A cell that
changes die takes its nets along, so a buffer lets a signal borrow the other die's tracks. Each such move is made if it
lowers the sum of the nets' weighted lengths, their HBTs' prices and the pattern router's tolls.

Tolls are high only where a die is nearly full. So the die that is fuller on the whole also gets a surcharge on all its
wire, which is raised until the two are about even.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Bools, Floats, Ints
from or3d.model.netlist import BOTTOM, FREE, TOP
from or3d.model.objective import net_prices
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import cell_budget, free_segments, free_share, movable
from or3d.placer.legalise.hbts import add_hbts
from or3d.placer.legalise.rows import legalise_rows
from or3d.placer.tracks.patterns import L_SHAPES, SHAPES, Routes, TollGrid, grow, rip_up, route
from or3d.placer.tracks.picture import Router
from or3d.placer.tracks.sites import NOWHERE, Places, free_near, places_beside, put
from or3d.runtime.kernels.threads import hot_kernel, inlined

LEAST_PASSES, MOST_PASSES = 3, 8
#: The dies are even if their use of tracks differs by less than this share of its mean.
EVEN = 0.05
#: Beyond that, each pass raises the surcharge by this many times the difference.
SURCHARGE_STEP = 3.0
#: It stays below this, since evenness is not worth much more wire.
MOST_SURCHARGE = 2.0
#: A net of more pins keeps its HBT, and lets a cell change die only if it has another pin nearby on each die.
MOST_PINS = 16
#: A net of more pins than this lies all over its dies, so one pin more or less on a die does not change its length.
HUGE = 1000
#: A cell of more pins keeps its die.
MOST_NETS = 8
#: A cell moves into a bin only if that is then no fuller than this, so that it finds a legal place nearby.
FULLEST = 0.8
#: A change of die must gain this share of a bin's side, for what legalising the cell then loses.
LEAST_GAIN = 0.3


class _Nets(NamedTuple):
    weight: Floats
    price: Floats
    may_move: Bools


class _Cells(NamedTuple):
    pin_start: Ints
    pins: Ints
    pin_net: Ints
    pin_cell: Ints
    tier: Ints
    area: Floats  # (tier, cells)
    bin: Ints  # (cells,)
    room: Floats  # (tier, bins)
    budget: Floats  # (tier,)


def balanced(problem: Problem, placement: Placement, held: Bools | None = None) -> Placement:
    """From a legal placement to another. `held` (nets,) keep their HBTs near, and their cells on their dies."""
    netlist, router = problem.netlist, Router(problem, placement)
    held = np.zeros(netlist.nets, bool) if held is None else held
    places = places_beside(problem, placement.hbt_xy, placement.cut(netlist))
    nets = _Nets(netlist.net_weight.astype(float), net_prices(problem), ~held & (netlist.degree <= MOST_PINS))
    cells = _cells(problem, placement, router)
    may_flip = movable(problem) & (netlist.pinned_tier == FREE) & (np.diff(cells.pin_start) <= MOST_NETS)
    holds = held | ((netlist.degree > HUGE) & ~placement.cut(netlist))
    may_flip &= np.bincount(netlist.pin_cell, holds[netlist.pin_net], netlist.cells) == 0
    order = np.random.default_rng(0).permutation(np.flatnonzero(may_flip))
    scratch = np.zeros(MOST_NETS, np.int64), np.zeros((MOST_NETS, 2))
    surcharge = 0.0  # on the bottom die, or on the top die if it is negative
    for turn in range(MOST_PASSES):
        _move_hbts(router.grid, router.routes, places, nets, router.nets)
        _flip_cells(router.grid, router.routes, places, nets, cells, order, *scratch)
        mean = router.picture().mean
        lead = float(mean[BOTTOM] - mean[TOP]) / max(float(mean.mean()), 1e-9)
        if abs(lead) < EVEN and turn + 1 >= LEAST_PASSES:
            break
        surcharge += SURCHARGE_STEP * lead * (abs(lead) >= EVEN)
        router.grid.surcharge[[BOTTOM, TOP]] = np.clip([surcharge, -surcharge], 0, MOST_SURCHARGE)
    _move_hbts(router.grid, router.routes, places, nets, router.nets)
    has_hbt = places.xy[:, 0] != NOWHERE
    moved = replace(placement, tier=cells.tier, hbt_xy=np.where(has_hbt[:, None], places.xy, 0))
    return add_hbts(problem, legalise_rows(problem, moved), has_hbt)


def _cells(problem: Problem, placement: Placement, router: Router) -> _Cells:
    netlist, shape, is_movable = problem.netlist, (int(router.shape[0]), int(router.shape[1])), movable(problem)
    place = np.clip((placement.centre(netlist) - router.origin) // router.side, 0, router.shape - 1).astype(np.int64)
    bins, far, room = place[:, 0] * shape[1] + place[:, 1], router.origin + router.side * router.shape, []
    for tier in range(2):
        free = free_share(free_segments(problem, placement, tier), router.origin, far, shape).ravel()
        taken = np.bincount(bins, netlist.area[tier] * (is_movable & (placement.tier == tier)), len(free))
        room.append(FULLEST * free * router.side.prod() - taken)
    used = [netlist.area[tier, is_movable & (placement.tier == tier)].sum() for tier in range(2)]
    pin_start, pins = (each.astype(np.int64) for each in netlist.cell_pins)
    return _Cells(
        pin_start,
        pins,
        netlist.pin_net.astype(np.int64),
        netlist.pin_cell.astype(np.int64),
        placement.tier.astype(np.int8),
        netlist.area.astype(float),
        bins,
        np.array(room),
        (cell_budget(problem, placement) - used).astype(float),
    )


@hot_kernel
def _cost(grid: TollGrid, routes: Routes, nets: _Nets, net: int, x: float, y: float) -> float:
    """Of a net that is not laid, if it had its HBT there."""
    length = grow(routes, net, x, y)
    return nets.weight[net] * length + route(grid, routes, net, L_SHAPES, 0) + nets.price[net] * (x != NOWHERE)


@hot_kernel
def _lay(grid: TollGrid, routes: Routes, places: Places, net: int) -> None:
    grow(routes, net, places.xy[net, 0], places.xy[net, 1])
    route(grid, routes, net, SHAPES, 1)


@inlined
def _best_range(routes: Routes, net: int, axis: int) -> tuple[float, float]:
    """Along one axis, where an HBT adds least to the net's boxes. Both ends are infinite if the net is not cut."""
    top_low = bottom_low = np.inf
    top_high = bottom_high = -np.inf
    for pin in range(routes.net_start[net], routes.net_start[net + 1]):
        at = routes.xy[pin, axis]
        if routes.tier[pin]:
            bottom_low, bottom_high = min(bottom_low, at), max(bottom_high, at)
        else:
            top_low, top_high = min(top_low, at), max(top_high, at)
    one, other = max(top_low, bottom_low), min(top_high, bottom_high)
    return min(one, other), max(one, other)


@hot_kernel
def _put_best(grid: TollGrid, routes: Routes, places: Places, nets: _Nets, net: int) -> float:
    """For a net that is not laid. Its HBT stays, or goes to a corner of its best region, or next to one of its pins.

    Returns the net's cost, which is infinite if it needs an HBT and finds no place.
    """
    (x0, x1), (y0, y1), first = _best_range(routes, net, 0), _best_range(routes, net, 1), routes.net_start[net]
    best = tried = places.xy[net, 0], places.xy[net, 1]
    put(places, net, NOWHERE, NOWHERE)
    if x1 == np.inf:
        return _cost(grid, routes, nets, net, NOWHERE, NOWHERE)
    least = np.inf if best[0] == NOWHERE else _cost(grid, routes, nets, net, best[0], best[1])
    pins = routes.net_start[net + 1] - first
    for k in range(5 + pins * (pins > 2)):
        if k < 4:
            x, y = x1 if k & 1 else x0, y1 if k & 2 else y0
        elif k == 4:
            x, y = (x0 + x1) / 2, (y0 + y1) / 2
        else:
            x, y = min(max(routes.xy[first + k - 5, 0], x0), x1), min(max(routes.xy[first + k - 5, 1], y0), y1)
        place = free_near(places, x, y)
        if place[0] != NOWHERE and place != tried and place != best:
            tried, cost = place, _cost(grid, routes, nets, net, place[0], place[1])
            if cost < least:
                best, least = place, cost
    put(places, net, best[0], best[1])
    return least


@hot_kernel
def _move_hbts(grid: TollGrid, routes: Routes, places: Places, nets: _Nets, order: Ints) -> None:
    for net in order:
        if nets.may_move[net]:
            rip_up(grid, routes, net)
            if places.xy[net, 0] != NOWHERE:
                _put_best(grid, routes, places, nets, net)
            _lay(grid, routes, places, net)


@inlined
def _set_tier(routes: Routes, cells: _Cells, cell: int, tier: int) -> None:
    cells.tier[cell] = tier
    for k in range(cells.pin_start[cell], cells.pin_start[cell + 1]):
        routes.tier[cells.pins[k]] = tier


@inlined
def _passes_on_both_dies(grid: TollGrid, routes: Routes, cells: _Cells, net: int, pin: int, cell: int) -> bool:
    """Whether other cells have pins of the net on each die: within a bin's side of this pin, unless it is HUGE."""
    first, end, dies = routes.net_start[net], routes.net_start[net + 1], 0
    reach = grid.side[0] if end - first <= HUGE else np.inf
    for other in range(first, end):
        apart = abs(routes.xy[other, 0] - routes.xy[pin, 0]) + abs(routes.xy[other, 1] - routes.xy[pin, 1])
        if apart < reach and cells.pin_cell[other] != cell:
            dies |= 1 << routes.tier[other]
            if dies == 3:
                return True
    return False


@inlined
def _small_nets(grid: TollGrid, routes: Routes, nets: _Nets, cells: _Cells, cell: int, found: Ints) -> int:
    """Put each of the cell's small nets into `found`. Returns their number, or 0 if a large net holds the cell."""
    count, own = 0, cells.pins[cells.pin_start[cell] : cells.pin_start[cell + 1]]
    for pin in own:
        net, is_new = cells.pin_net[pin], True
        if not nets.may_move[net]:
            if not _passes_on_both_dies(grid, routes, cells, net, pin, cell):
                return 0
            continue
        for k in range(count):
            is_new &= found[k] != net
        if is_new and routes.net_start[net + 1] - routes.net_start[net] > 1:
            found[count], count = net, count + 1
    return count


@hot_kernel
def _flip_cells(
    grid: TollGrid, routes: Routes, places: Places, nets: _Nets, cells: _Cells, order: Ints, own: Ints, old_xy: Floats
) -> None:
    """`own` and `old_xy` are room for a cell's nets, and for the places of their HBTs."""
    for cell in order:
        tier, place = cells.tier[cell], cells.bin[cell]
        area = cells.area[1 - tier, cell]
        if area > min(cells.room[1 - tier, place], cells.budget[1 - tier]):
            continue
        count, gain = _small_nets(grid, routes, nets, cells, cell, own), -LEAST_GAIN * grid.side[0]
        for k in range(count):
            rip_up(grid, routes, own[k])
        for k in range(count):
            old_xy[k, 0], old_xy[k, 1] = places.xy[own[k], 0], places.xy[own[k], 1]
            gain += _cost(grid, routes, nets, own[k], old_xy[k, 0], old_xy[k, 1])
        _set_tier(routes, cells, cell, 1 - tier)
        for k in range(count):
            if gain > 0:
                gain -= _put_best(grid, routes, places, nets, own[k])
        if gain > 0 and places.left[0] >= 0:
            for side in range(2):
                change = cells.area[side, cell] * (1 if side == tier else -1)
                cells.room[side, place] += change
                cells.budget[side] += change
        else:
            _set_tier(routes, cells, cell, tier)
            for k in range(count):
                put(places, own[k], old_xy[k, 0], old_xy[k, 1])
        for k in range(count):
            _lay(grid, routes, places, own[k])
