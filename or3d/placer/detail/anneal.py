"""The schedule: in each round the stack is cut into new tiles, which are annealed at one temperature."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from or3d.model.arrays import Floats, Ints, Records
from or3d.model.objective import net_prices
from or3d.model.orientation import MIRROR_X, MIRROR_Y
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.room import cell_side
from or3d.model.stage.journal import Journal
from or3d.placer.detail.moves import sweep
from or3d.placer.detail.tile import ITEM, ROW, STATE
from or3d.placer.detail.tiling import NET_MARK, Marks, StackArrays, cut_out, put_back, refresh
from or3d.placer.legalise.sites import one_row, row_segments, site_widths
from or3d.runtime.kernels.boxes import REACH
from or3d.runtime.kernels.threads import run_all

#: Sweeps in a round, which must outweigh cutting the tiles out.
ROUND_SWEEPS = 12
#: Weights that follow the timing need this many rounds to settle, even if those are only so long.
STEERED_ROUNDS, STEERED_SWEEPS = 64, 6
LEAST_ROUNDS = 8
MOST_ROUNDS = 1500
#: The temperature falls evenly, and is zero from this share of the rounds on.
QUENCH = 0.97
#: How far a move goes when cold, in cell sides.
COLD_REACH = 1.5
#: It goes this much further for each cell side of temperature.
HEAT_REACH = 2.0
#: Cells in a tile, whose arrays then fit a core's own cache.
TILE_CELLS = 1000
#: How far the tiles' edges may shift from round to round, in tiles.
EDGE_JITTER = 0.35
#: Bins resist from this far under the target density...
DENSITY_MARGIN = 0.005
#: ...and balance the wires' pull at this far above that.
DENSITY_GIVE = 0.04
#: Cells still creep together, within bins that shift from round to round. While they are too dense on the whole, bins
#: start to resist earlier in each round, by this share of the excess...
DENSITY_GAIN = 0.5
#: ...but by no more than this in all.
MOST_DENSITY_CUT = 0.1
#: Beyond this excess...
DENSITY_LEEWAY = 0.012
#: ...a move is judged exactly even if it lengthens wires by this many cell sides, since it may thin a bin.
RELIEF = 1.0
#: Heavy nets can pull harder than all that. Bins then grow stiffer, and moves are judged from further off, by this many
#: percent in each round for each percent of excess; at most by the root of the greatest weight.
STIFFENING = 4.0
#: The side of a density bin, in rows.
BIN_ROWS = 8
#: The most bins across a tile, which only a nearly empty die reaches.
MOST_COLUMNS = 64
#: Evenly spaced quantiles of the exponential distribution: Metropolis's rule without a logarithm for each move.
_EXPONENTIAL = -np.log((np.arange(1024) + 0.5) / 1024)


def anneal(
    problem: Problem,
    placement: Placement,
    sweeps: int,
    heat: float,
    random: np.random.Generator,
    journal: Journal,
    renew: Callable[[Placement, float], Problem] | None = None,
) -> Placement:
    """Visit each cell `sweeps` times, cooling from a temperature of `heat` cell sides.

    `renew` is given the placement and the progress before each round, and returns the problem with new weights.
    """
    if np.abs(np.concatenate([problem.outline, placement.xy.ravel(), problem.hbt_sites.pitch])).max() >= REACH // 2:
        journal.warn(f"detailed placement was left out: it needs coordinates below {REACH // 2:,} units")
        return placement
    annealer = Annealer(problem, placement)
    if not len(annealer.annealed) or not len(problem.netlist.pin_cell):
        return placement
    least = max(min(sweeps, LEAST_ROUNDS), min(sweeps // STEERED_SWEEPS, STEERED_ROUNDS) if renew else 0)
    rounds = int(np.clip(sweeps // ROUND_SWEEPS, least, MOST_ROUNDS))
    unit = cell_side(problem) * float(problem.netlist.net_weight.mean())
    for turn in range(rounds):
        progress = turn / max(rounds - 1, 1)
        temperature = heat * max(1 - progress / QUENCH, 0)
        if renew:
            annealer.reweight(renew(annealer.placement(), progress))
        annealer.hold_density(problem.density)
        annealer.round(
            turn,
            sweeps // rounds,
            temperature * unit,
            cell_side(problem) * (COLD_REACH + HEAT_REACH * temperature),
            random,
        )
        journal.step(progress, hpwl=annealer.length, hbts=int(annealer.stack.cut.sum()))
    return annealer.placement()


class _Round(NamedTuple):
    """What all tiles of a round start from."""

    stack: StackArrays
    hbts: Ints  # the cut nets, from left to right
    hbt_xy: Ints  # (2, hbts)
    turn: int
    sweeps: int
    allowances: Floats  # what a move may cost: it draws one of these
    reach: int


class Annealer:
    """The stack between rounds."""

    def __init__(self, problem: Problem, placement: Placement) -> None:
        netlist = problem.netlist
        self.problem, self.start, self.per_thread = problem, placement, threading.local()
        self.pitch, self.cell_side = problem.hbt_sites.pitch, cell_side(problem)
        mask, segments = row_segments(problem, placement)
        self.annealed = np.flatnonzero(mask)
        counts = [len(each.start) - 1 for each in segments]
        self.levels = np.zeros(sum(counts), ROW)
        self.levels["tier"], self.levels["level"] = np.repeat([0, 1], counts), np.arange(sum(counts))
        self.levels["y"] = np.concatenate([s.y0 + s.row_height * np.arange(len(s.start) - 1) for s in segments])
        self.levels["flipped"] = np.concatenate([np.append(s.flipped, 0)[s.start[:-1]] for s in segments])
        self.heights, tier = np.array([each.row_height for each in segments]), placement.tier
        level = (placement.xy[:, 1] - np.array([each.y0 for each in segments])[tier]) // self.heights[tier]

        cells, (cell_start, cell_pins) = np.zeros(netlist.cells, ITEM), netlist.cell_pins
        cells["x"], cells["row"] = placement.xy[:, 0], np.where(mask, level + counts[0] * (tier == 1), -1)
        cells["widths"], cells["area"] = site_widths(problem).T, netlist.area.T
        cells["width"], cells["cell"] = cells["widths"][np.arange(netlist.cells), tier], np.arange(netlist.cells)
        cells["mirror"], cells["may_mirror"] = placement.orient & MIRROR_X, netlist.orientations & (1 << MIRROR_X) != 0
        cells["first_pin"], cells["last_pin"] = cell_start[:-1], cell_start[1:]
        cells["bloat"] = 1 if placement.bloat is None else placement.bloat
        cells["may_cross"] = one_row(problem).all(axis=0)
        shift = np.empty((len(netlist.pin_cell), 2, 2, 2), np.int32)  # pin, axis, tier, turned
        for side in range(2):
            shift[:, :, side, 0] = np.round(netlist.pin_offset[side])
            shift[:, :, side, 1] = np.round(netlist.size[side, netlist.pin_cell] - netlist.pin_offset[side])
        pins = np.column_stack([np.round(placement.pin_xy(netlist)), tier[netlist.pin_cell]]).astype(np.int32)
        starts = np.concatenate([segments[0].start[:-1], segments[1].start + len(segments[0].x0)])
        self.stack = StackArrays(
            cells=cells,
            cell_pins=cell_pins,
            pin_net=netlist.pin_net,
            pin_cell=netlist.pin_cell,
            pin_shift=shift.reshape(-1, 8),
            net_start=netlist.net_start,
            weight=netlist.net_weight,
            price=net_prices(problem),
            pin_xyt=pins,
            hbt_xy=placement.hbt_xy.astype(np.int32),
            cut=np.zeros(netlist.nets, bool),
            by_level=self.annealed,  # each round sets this and the next
            level_start=self.annealed,
            segment_start=starts,
            segment_x0=np.concatenate([each.x0 for each in segments]),
            segment_x1=np.concatenate([each.x1 for each in segments]),
        )
        self.length = refresh(self.stack, self.levels)
        area = netlist.area[tier[mask], self.annealed] @ cells["bloat"][mask].astype(float)
        self.others = placement.used_area(netlist) - self._area()
        # Wires shorten with the root of the area, so the cells press inward with this force on each unit of it.
        # The bins push back as hard when they are DENSITY_GIVE over their share.
        pressure, bin_area = self.length / (2 * max(area, 1)), (BIN_ROWS * self.heights.mean()) ** 2
        is_bounded = problem.density < 1 or placement.bloat is not None
        self.stiffness = pressure / (2 * DENSITY_GIVE * bin_area) * is_bounded
        room = sum(each.area for each in segments)
        self.density = max(problem.density - DENSITY_MARGIN, area / max(room, 1))
        self.density_range, self.relief, self.firmness = (self.density - MOST_DENSITY_CUT, self.density), 0.0, 1.0

    def reweight(self, problem: Problem) -> None:
        self.stack = self.stack._replace(weight=problem.netlist.net_weight, price=net_prices(problem))

    def _area(self) -> Ints:
        cells = self.stack.cells[self.annealed]
        tier = self.levels["tier"][cells["row"]]
        return np.array([cells["area"][tier == side, side].sum() for side in range(2)])

    def _boxes(self, random: np.random.Generator) -> Iterator[tuple[int, int, int, int, int]]:
        """Tiles of about equal numbers of cells, with that number. Their edges are new in each round."""
        cells, (left, bottom, right, top) = self.stack.cells, self.problem.outline
        xy = np.stack([cells["x"][self.annealed], self.levels["y"][cells["row"][self.annealed]]], axis=1)
        count = len(xy) / TILE_CELLS
        columns = rows = 1 if count < 0.75 else max(round(np.sqrt(count)), 2)

        def cuts(values: Ints, pieces: int, low: int, high: int) -> Ints:
            shares = (np.arange(1, pieces) + random.uniform(-EDGE_JITTER, EDGE_JITTER)) / pieces
            inner = values[(shares * len(values)).astype(int)] if len(values) else []
            return np.unique(np.concatenate([[low, high], inner])).astype(np.int64)

        xy = xy[np.argsort(xy[:, 0], kind="stable")]
        for x0, x1 in pairwise(cuts(xy[:, 0], columns, left, right)):
            ys = np.sort(xy[np.searchsorted(xy[:, 0], x0) : np.searchsorted(xy[:, 0], x1), 1])
            for y0, y1 in pairwise(cuts(ys, rows, bottom, top)):
                if inside := int(np.searchsorted(ys, y1) - np.searchsorted(ys, y0)):
                    yield x0, y0, x1, y1, inside

    def round(self, turn: int, sweeps: int, temperature: float, reach: float, random: np.random.Generator) -> None:
        problem, cells = self.problem, self.stack.cells
        key = cells["row"][self.annealed].astype(np.int64) * 4 * REACH + cells["x"][self.annealed]
        self.annealed = self.annealed[np.argsort(key, kind="stable")]
        starts = np.searchsorted(cells["row"][self.annealed], np.arange(len(self.levels) + 1))
        stack = self.stack._replace(
            cells=cells.copy(), hbt_xy=self.stack.hbt_xy.copy(), by_level=self.annealed, level_start=starts
        )
        boxes = [np.array(box) for *box, _ in sorted(self._boxes(random), key=lambda box: -box[4])]
        hbts = np.flatnonzero(stack.cut)
        hbts = hbts[np.argsort(stack.hbt_xy[hbts, 0], kind="stable")]
        # What is left of each limit is shared out, so that no sum of the tiles' moves can pass it.
        area_left = [die.max_area for die in problem.dies] - self.others - self._area()
        each, rest = np.divmod(np.maximum([*area_left, problem.hbt_limit - len(hbts)], 0), len(boxes))
        shares = each + (random.permutation(len(boxes))[:, None] < rest)
        allowances = _EXPONENTIAL * temperature
        common = _Round(stack, hbts, stack.hbt_xy[hbts].T.copy(), turn, sweeps, allowances, max(int(reach), 1))
        seeds = random.integers(2**63, size=len(boxes))
        run_all([partial(self._anneal_tile, common, *own) for own in zip(boxes, shares, seeds, strict=True)])
        self.length = refresh(self.stack, self.levels)

    def hold_density(self, most: float) -> None:
        if self.stiffness:
            excess = self.local_density() - most
            weight = self.stack.weight
            self.density = float(np.clip(self.density - DENSITY_GAIN * excess, *self.density_range))
            if excess < DENSITY_LEEWAY or self.density == self.density_range[0]:
                grown = self.firmness * np.exp(STIFFENING * (excess - DENSITY_LEEWAY))
                self.firmness = float(max(min(grown, np.sqrt(weight.max())), 1))
            self.relief = self.firmness * RELIEF * self.cell_side * float(weight.mean()) * (excess > DENSITY_LEEWAY)

    def local_density(self) -> float:
        """That of the bin in which the average unit of cell area lies."""
        cells, side = self.stack.cells[self.annealed], int(BIN_ROWS * self.heights.mean())
        column, x = np.divmod(cells["x"] - self.problem.outline[0], side)
        first, within = cells["row"] // BIN_ROWS * np.int64(REACH) + column, np.minimum(cells["width"], side - x)
        _, bins = np.unique(np.concatenate([first, first + 1]), return_inverse=True)
        widths = np.stack([within, cells["width"] - within]) * cells["bloat"]
        load = np.bincount(bins, widths.ravel()) / (side * BIN_ROWS)
        return float(np.square(load).sum() / max(load.sum(), 1e-9))

    def _rows(self, y0: int, y1: int, columns: int) -> np.ndarray:
        rows = self.levels[(self.levels["y"] >= y0) & (self.levels["y"] < y1)]
        sides, bins = [np.flatnonzero(rows["tier"] == tier) for tier in range(2)], 0
        for tier, (own, other) in enumerate(zip(sides, sides[::-1], strict=True)):
            if not len(own):
                continue
            rows["lowest"][own], rows["highest"][own], rows["across"][own] = own[0], own[-1], -1
            if len(other):
                rise = (rows["y"][own] + self.heights[tier] // 2 - rows["y"][other[0]]) // self.heights[1 - tier]
                rows["across"][own] = np.clip(other[0] + rise, other[0], other[-1])
            bands = max(round(len(own) / BIN_ROWS), 1)
            rows["bins"][own] = bins + np.arange(len(own)) * bands // len(own) * columns
            bins += bands * columns
        return rows

    def _state(self, box: Ints, share: Ints, seed: int, turn: int) -> Records:
        """`share` is what the tile may use of the area left on each die, and of the HBTs left."""
        problem, state, pitch = self.problem, np.zeros(1, STATE), self.pitch
        own, bond, outline = state[0], problem.bond, np.array(problem.outline)
        own["random"], own["turn"], own["cell_side"] = seed, turn, self.cell_side
        own["low"], own["high"] = box[:2], (box[2], box[3] + self.heights.max())  # its last rows reach past the box
        own["area_left"], own["hbts_left"] = share[:2], share[2]
        own["site"], own["height"] = [die.site_width for die in problem.dies], self.heights
        own["columns"] = np.clip(round((box[2] - box[0]) / (BIN_ROWS * self.heights.mean())), 1, MOST_COLUMNS)
        own["bins_per_unit"] = own["columns"] / (box[2] - box[0])
        own["stiffness"], own["density"], own["relief"] = self.firmness * self.stiffness, self.density, self.relief
        own["pitch"], own["step"], own["hash_origin"] = pitch, bond.step, box[:2] - 2 * pitch
        # Half a pitch from an edge between tiles, so that two tiles' HBTs never meet.
        limits, margin = np.array(bond.centres(problem.outline)), (box != outline) * np.tile(-(-pitch // 2), 2)
        own["hbt_low"] = bond.above(np.maximum(box[:2] + margin[:2], limits[:2]))
        own["hbt_high"] = bond.below(np.minimum(box[2:] - margin[2:], limits[2:]))
        own["skipped"] = int(not bond.is_skipped(*own["hbt_low"])) if bond.is_staggered else -1
        return state

    def _anneal_tile(self, common: _Round, box: Ints, share: Ints, seed: int) -> None:
        state, pitch, netlist = self._state(box, share, seed, common.turn), self.pitch, self.problem.netlist
        x, y = common.hbt_xy
        strip = np.arange(*np.searchsorted(x, [box[0] - pitch[0], box[2] + pitch[0]]))
        near = strip[(y[strip] > box[1] - pitch[1]) & (y[strip] < box[3] + pitch[1])]
        at = common.hbt_xy[:, near].T
        owned = ((at >= state[0]["hbt_low"]) & (at <= state[0]["hbt_high"])).all(axis=1)
        if not hasattr(self.per_thread, "marks"):
            self.per_thread.marks = Marks(np.zeros(netlist.nets, NET_MARK), np.zeros(netlist.cells, bool))
        rows = self._rows(box[1], box[3], state[0]["columns"])
        keep_outs = self.problem.bond.keep_out_boxes
        keep_outs = keep_outs[((keep_outs[:, :2] < box[2:]) & (keep_outs[:, 2:] > box[:2])).all(axis=1)]
        tile = cut_out(common.stack, state, rows, common.hbts[near], owned, keep_outs, self.per_thread.marks)
        sweep(tile, common.sweeps, common.allowances, common.reach)
        put_back(tile, self.stack.cells, self.stack.hbt_xy)

    def placement(self) -> Placement:
        cells = self.stack.cells[self.annealed]
        level, start = self.levels[cells["row"]], self.start
        tier, xy, orient = start.tier.copy(), start.xy.copy(), start.orient.copy()
        tier[self.annealed], orient[self.annealed] = (
            level["tier"],
            cells["mirror"] * MIRROR_X | level["flipped"] * MIRROR_Y,
        )
        xy[self.annealed] = np.stack([cells["x"], level["y"]], axis=1)
        return replace(
            start, tier=tier, xy=xy, orient=orient, hbt_xy=self.stack.hbt_xy * self.stack.cut[:, None].astype(float)
        )
