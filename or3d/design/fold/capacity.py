"""How much of a design the two dies can take: the utilisation limit of each, and its tracks."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from or3d.design.fold import rows as row_tools
from or3d.design.fold.layout import Library, RoutingLayers, Site
from or3d.design.fold.metal.power import PowerGrid
from or3d.model.arrays import Floats, Ints
from or3d.model.netlist import BOTTOM, FREE, MACRO, STANDARD, TOP
from or3d.model.problem import Die, Problem

#: A design that is denser than its target gets a target this much above its own density, so that cells can still move.
_SLACK = 1.02
#: A tile of the global router is as wide as so many tracks of the finest layer.
TILE_TRACKS = 15
#: Of two technologies, neither takes more than this share of the cells. The denser one could often hold them all.
MOST_SHARE = 0.6


class Capacity:
    def __init__(self, problem: Problem, obstacles: list[Ints], is_shared: bool = False) -> None:
        """`obstacles` holds, by tier, the boxes of blockages and fixed cells. If `is_shared`, MOST_SHARE holds."""
        self.problem, netlist = problem, problem.netlist
        self.standard = (netlist.kind == STANDARD) & ~netlist.fixed
        self.macros = (netlist.kind == MACRO) & ~netlist.fixed
        self.segments = []
        for die, boxes in zip(problem.dies, obstacles, strict=True):
            rows = row_tools.cut(die.rows, boxes, Site("", die.site_width, die.row_height))
            self.segments.append(rows[:, 1] - rows[:, 0])
        self.room = np.array([self.segments[k].sum() * problem.dies[k].row_height for k in (TOP, BOTTOM)], float)
        #: (tier, macros) what each macro takes from the rows, with its halo
        self.footprint = (netlist.size[:, self.macros] + 2 * problem.halos[self.macros, None]).prod(axis=2)
        pinned = netlist.pinned_tier[self.macros]
        cores = np.array([[(x1 - x0) * (y1 - y0)] for x0, y0, x1, y1 in problem.cores], float)
        #: (tier, macros) how much of each a die must expect
        self.share = np.where(pinned == FREE, cores / cores.sum(), pinned == np.array([[TOP], [BOTTOM]]))
        #: (tier,) what is left for standard cells. Halos overlap each other and the margin, so this errs low.
        self.left = np.maximum(self.room - (self.footprint * self.share).sum(axis=1), 1)
        tiers, area = netlist.pinned_tier[self.standard], netlist.area[:, self.standard]
        held, free = tiers == np.array([[TOP], [BOTTOM]]), tiers == FREE
        most = np.clip((MOST_SHARE * len(tiers) - held.sum(axis=1)) / max(free.sum(), 1), 0, 1)
        #: (tier,) the least and the most area of standard cells that a die takes
        self.least = (area * held).sum(axis=1) + (1 - most[::-1]) * (area @ free) * is_shared
        self.most = (area * held).sum(axis=1) + most * (area @ free) if is_shared else np.full(2, np.inf)

    def needed_density(self) -> float:
        """The least density at which the standard cells fit, with both dies equally dense if pinning allows."""
        netlist = self.problem.netlist
        alone = netlist.area[:, self.standard].sum(axis=1) / self.left
        return float(max(alone.prod() / alone.sum(), *(self.least / self.left))) if alone.all() else 0.0

    def holds_cells(self, density: float = 1.0) -> bool:
        """Whether the standard cells can be packed in the rows: a test of area, and first fit by falling width."""
        netlist, free = self.problem.netlist, [segments.copy() for segments in self.segments]
        if self.needed_density() > density:
            return False
        size, pinned = netlist.size[:, self.standard], netlist.pinned_tier[self.standard]
        sites = np.array([[die.site_width] for die in self.problem.dies])
        width = -(-size[..., 0] // sites) * sites
        spanned = -(-size[..., 1] // np.array([[die.row_height] for die in self.problem.dies]))
        kinds = np.column_stack([pinned == FREE, -width[BOTTOM], width[TOP], *spanned, pinned])
        order = np.lexsort(kinds.T[::-1])
        first = np.flatnonzero(np.diff(kinds[order], axis=0, prepend=-2).any(axis=1))
        for cell, count in zip(order[first], np.diff(first, append=len(order)).tolist(), strict=True):
            for tier in (BOTTOM, TOP) if pinned[cell] == FREE else (pinned[cell],):
                count -= _pack(free[tier], width[tier, cell], count * spanned[tier, cell]) // spanned[tier, cell]
            if count:
                return False
        return True

    def limited(self, target: float) -> Problem:
        """The problem with its dies' limits, and with this density, or a higher one if the design is denser."""
        problem, netlist = self.problem, self.problem.netlist
        needed = self.needed_density()
        density = target if needed <= target else min(needed * _SLACK, 1.0)
        cells = max(density, needed * _SLACK)
        dies = []
        for tier, die in enumerate(problem.dies):
            area, room = netlist.area[tier], self.room[tier]
            # Cells and macros come whole, so one die may have to take one more than its share.
            largest = area[self.standard].max(initial=0)
            standard = max(cells * self.left[tier], needed * self.left[tier] + largest)
            standard = min(standard, _SLACK * self.most[tier] + largest)
            odd = _half_macro(area[self.macros], self.footprint[tier], cells) * (2 if problem.top_core else 1)
            macros = area[self.macros] @ self.share[tier] + odd
            fixed = int(area[netlist.fixed & (netlist.pinned_tier == tier)].sum())
            dies.append(replace(die, max_area=int(np.ceil(min(standard + macros, room))) + fixed))
        return replace(problem, dies=(dies[TOP], dies[BOTTOM]), density=density)


def track_supply(
    routing: RoutingLayers, library: Library, grid: PowerGrid, site: Site, above: int
) -> tuple[float, float]:
    """By axis, the length of track that the grid leaves on each unit of area, on the layers `above` that level."""
    names, supply = list(library.layers), [0.0, 0.0]
    wires = [(layer, width, site.height) for layer, width in grid.rails]
    wires += [(each.layer, each.width, each.pitch // 2) for each in grid.stripes]
    for name, held in zip(names[names.index(routing.lowest) :], routing.adjustments, strict=False):
        layer = library.layers[name]
        # A signal's track is lost if its middle is nearer to a supply wire than half its width and their spacing.
        taken = sum(
            (width + 2 * layer.spacing_from(width) + layer.width) / max(apart, 1)
            for own, width, apart in wires
            if own.name == name
        )
        if layer.level > above:
            across = int(layer.horizontal)
            supply[1 - across] += (1 - held) * max(1 - taken, 0) / max(layer.pitch[across], 1)
    return supply[0], supply[1]


def counted_tracks(routing: RoutingLayers, library: Library) -> tuple[float, float]:
    """By axis, the share of the tracks that the global router counts. It rounds each layer's down, to at least one."""
    layers = list(library.layers.values())[list(library.layers).index(routing.lowest) :][: len(routing.adjustments)]
    pitches = [max(layer.pitch[int(layer.horizontal)], 1) for layer in layers]
    tile, counted, true = TILE_TRACKS * min(pitches), np.zeros(2), np.zeros(2)
    for layer, pitch, held in zip(layers, pitches, routing.adjustments, strict=True):
        axis, tracks = int(not layer.horizontal), tile // pitch
        counted[axis] += max(int(tracks * (1 - held)), min(tracks, held < 1))
        true[axis] += tile / pitch * (1 - held)
    x, y = (counted / np.maximum(true, 1e-9)).tolist()
    return x, y


def with_tracks(
    die: Die, routing: RoutingLayers | None, library: Library, grid: PowerGrid, site: Site, macros: Mapping[int, str]
) -> Die:
    """The die with what this grid leaves of its tracks. `macros` has the name of each macro's master, by cell."""
    if not routing or not all(tracks := track_supply(routing, library, grid, site, 0)):
        return die
    levels = {name: library.top_levels.get(name, 0) for name in macros.values()}
    left = {name: track_supply(routing, library, grid, site, level) for name, level in levels.items()}
    over = {cell: left[name] for cell, name in macros.items()}
    return replace(die, tracks=tracks, counted_tracks=counted_tracks(routing, library), tracks_over=over)


def _pack(free: Ints, width: int, count: int) -> int:
    """Take up to `count` widths out of the free lengths, first fit, and return how many fitted."""
    fitted = np.minimum(np.cumsum(free // width), count)
    free -= np.diff(fitted, prepend=0) * width
    return int(fitted[-1]) if len(fitted) else 0


def _half_macro(area: Ints, footprint: Ints, density: Floats | float) -> float:
    """The most that a die's load changes by half a macro more or less, given the standard cells that it displaces."""
    return float(np.abs(area - density * footprint).max(initial=0) / 2)
