"""Legal places for macros: each in turn takes the free place nearest to where it should be."""

from dataclasses import replace

import numpy as np

from or3d.model.arrays import Floats, Ints
from or3d.model.netlist import FREE, MACRO
from or3d.model.orientation import TRANSPOSE
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import area_budget, movable, start
from or3d.placer.macros.aprons import Aprons
from or3d.runtime.kernels.threads import kernel

#: Macros packed, over all tries, before they are said not to fit: a few seconds at most.
PACKING_WORK = 4000
MOST_PACKINGS = 300


def orientations(problem: Problem, macro: int) -> list[int]:
    return [code for code in range(8) if problem.netlist.orientations[macro] >> code & 1] or [0]


def keep_out(problem: Problem, tier: int) -> Ints:
    """(n, 4) boxes that a macro's body must stay out of: blockages, and fixed cells grown by the halo."""
    netlist, placement = problem.netlist, start(problem)
    cells = netlist.fixed & (placement.tier == tier) & (netlist.area[tier] > 0)
    low, size = placement.xy[cells], placement.size(netlist)[cells]
    halo = np.maximum(problem.halos[cells, None], problem.halo)
    boxes = np.hstack([np.floor(low) - halo, np.ceil(low + size) + halo])
    return np.vstack([boxes, problem.dies[tier].blockages]).astype(np.int64)


def pack(
    problem: Problem, wanted: Placement, order: Ints, metric: tuple[float, ...] = (1.0, 1.0)
) -> tuple[Placement, list[int]]:
    """Place these macros, on another die or turned if they must be. Returns those left over too."""
    netlist, core, halo = problem.netlist, np.array(problem.core, np.int64), problem.halo
    boxes = [keep_out(problem, tier) for tier in range(2)]
    spare = area_budget(problem, wanted, netlist.fixed)
    tiers, xy, orient, left = wanted.tier.copy(), wanted.xy.copy(), wanted.orient.copy(), []
    for macro in order:
        own, turn = int(tiers[macro]), int(orient[macro])
        turns = [turn, *[code for code in orientations(problem, macro) if (code ^ turn) & TRANSPOSE][:1]]
        sides = (own, 1 - own) if netlist.pinned_tier[macro] == FREE else (own,)
        for tier, code in (
            (tier, code) for tier in sides if netlist.area[tier, macro] <= spare[tier] for code in turns
        ):
            size = netlist.size[tier, macro, :: -1 if code & TRANSPOSE else 1].astype(np.int64)
            found, x, y = _nearest(
                boxes[tier], core, problem.macro_lattice(tier, macro, code), size, xy[macro], np.array(metric)
            )
            if found:
                tiers[macro], orient[macro], xy[macro] = tier, code, (x, y)
                boxes[tier] = np.vstack([boxes[tier], [x - halo, y - halo, x + size[0] + halo, y + size[1] + halo]])
                spare[tier] -= netlist.area[tier, macro]
                break
        else:
            left.append(int(macro))
    return replace(wanted, tier=tiers, xy=xy, orient=orient), left


def pack_tightly(
    problem: Problem, placement: Placement, random: np.random.Generator | None = None
) -> tuple[Placement, list[int]]:
    """Pack the macros into a corner, whatever their wires. Without `random`, the obvious ways come first."""
    first, random = (0, np.random.default_rng(0)) if random is None else (2, random)
    netlist, macros = problem.netlist, np.flatnonzero(movable(problem, MACRO))
    best: tuple[Placement, list[int]] | None = None
    for attempt in range(first, int(np.clip(PACKING_WORK // max(len(macros), 1), 4, MOST_PACKINGS))):
        noise = random.lognormal(0, 0.5 if attempt > 1 else 0, len(macros))
        order = macros[np.argsort(-netlist.area[:, macros].max(axis=0) * noise, kind="stable")]
        tier, xy, orient = placement.tier.copy(), placement.xy.copy(), placement.orient.copy()
        ends = random.integers(2, size=2)
        corner = np.array(problem.core).reshape(2, 2)[ends if attempt > 1 else [0, 0], [0, 1]]
        sides = _sides(problem, order, attempt if attempt < 2 else int(random.integers(6)), random)
        tier[order], xy[order] = np.where(netlist.pinned_tier[order] == FREE, sides, tier[order]), corner
        alike = random.random() if attempt % 3 else None
        for macro in order:
            codes = orientations(problem, macro)
            orient[macro] = codes[int(len(codes) * (random.random() if alike is None else alike)) if attempt else 0]
        packed = pack(
            problem, replace(placement, tier=tier, xy=xy, orient=orient), order, (1e-4, 1.0)[:: random.choice([1, -1])]
        )
        best = packed if best is None or len(packed[1]) < len(best[1]) else best
        if not best[1]:
            break
    assert best is not None
    return best


def _sides(problem: Problem, order: Ints, way: int, random: np.random.Generator) -> Ints:
    """Tiers to try for these macros: in turns, at random, or where each takes the place of the fewest cells."""
    if way < 4:
        return (np.arange(len(order)) + way) % 2
    if way == 4:
        return (random.random(len(order)) < random.random()).astype(int)
    area = problem.netlist.area
    return (area[:, order] / np.maximum(area[:, movable(problem)].sum(axis=1, keepdims=True), 1)).argmin(axis=0)


def misfits(problem: Problem) -> list[str]:
    """The names of macros for which no room was found."""
    problem = Aprons(problem).problem
    return [problem.netlist.cell_names[macro] for macro in pack_tightly(problem, start(problem))[1]]


@kernel
def _candidates(boxes: Ints, core: Ints, lattice: Ints, size: Ints, want: float, axis: int) -> Ints:
    """The coordinates worth trying: the wanted one, and those against each edge."""
    step = lattice[1, axis]
    low = core[axis] + (lattice[0, axis] - core[axis]) % step
    last = (core[axis + 2] - size[axis] - low) // step
    steps = np.empty(2 * len(boxes) + 1, np.int64)
    steps[0] = int(np.floor((want - low) / step + 0.5))
    for box in range(len(boxes)):
        steps[2 * box + 1] = (boxes[box, axis] - size[axis] - low) // step
        steps[2 * box + 2] = -((low - boxes[box, axis + 2]) // step)
    for k in range(len(steps)):
        steps[k] = low + step * min(max(steps[k], 0), last)
    return steps if last >= 0 else steps[:0]


@kernel
def _nearest(boxes: Ints, core: Ints, lattice: Ints, size: Ints, want: Floats, metric: Floats) -> tuple[bool, int, int]:
    least, best_x, best_y = np.inf, 0, 0
    column = np.empty_like(boxes)
    for x in _candidates(boxes, core, lattice, size, want[0], 0):
        across, count = metric[0] * abs(x - want[0]), 0
        if across >= least:
            continue
        for box in range(len(boxes)):
            if boxes[box, 0] < x + size[0] and x < boxes[box, 2]:
                column[count, 1], column[count, 3], count = boxes[box, 1], boxes[box, 3], count + 1
        for y in _candidates(column[:count], core, lattice, size, want[1], 1):
            distance = across + metric[1] * abs(y - want[1])
            for box in range(count if distance < least else 0):
                if column[box, 1] < y + size[1] and y < column[box, 3]:
                    distance = np.inf
                    break
            if distance < least:
                least, best_x, best_y = distance, x, y
    return least < np.inf, best_x, best_y
