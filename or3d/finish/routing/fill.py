"""Fill a routed die's rows, and keep them fit to be filled. This runs in a child process."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import count, pairwise
from typing import Any

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES
from or3d.design.implants import Implant, Implants, Span, islands, read_implants, share_gaps, shortfalls
from or3d.design.opendb.extract import box_of
from or3d.model.arrays import Ints
from or3d.model.rows import table
from or3d.runtime import engine
from or3d.signoff.ir_drop.overlaps import nearer_than


def fill_rows(design: Any, fillers: Sequence[str]) -> int:
    """Returns the number of sites that stay empty because every filler is too wide for them.

    Each gap gets fillers of its neighbours' implants, shared so that their islands are wide enough where that can be.
    """
    block, odb, empty = design.getBlock(), engine.load()[1], 0
    rules, masters = read_implants(design.getDb()), [design.getDb().findMaster(name) for name in fillers]
    by_implant = defaultdict[Implant | None, list[Any]](list)
    for master in sorted(masters, key=lambda each: -each.getWidth()):
        master.setType("CORE_SPACER")  # whatever its LEF says, so that later tools take it for one
        by_implant[rules.of_master.get(master.getName())].append(master)
    leaves_one = not (block.getRows() and _forbids_gaps_of_one(design, block.getRows()[0].getSite()))
    names = (name for k in count() if not block.findInst(name := f"FILLER_{k}"))
    for row, taken, cells in _rows(block, rules) if masters else ():
        (start, y, end, top), site = box_of(row.getBBox()), row.getSite()
        shared, step = share_gaps(cells, start, end, rules, site.getWidth()), site.getWidth()
        for left, right, implant in _gaps(start, end, taken, shared, step):
            own = by_implant.get(implant) or by_implant.get(None) or next(iter(by_implant.values()))
            fitting = {each.getWidth() // step: each for each in own[::-1] if each.getHeight() == top - y}
            for sites in _widths((right - left) // step, tuple(fitting), leaves_one):
                filler = odb.dbInst.create(block, fitting[sites], next(names))
                filler.setOrient(row.getOrient())
                filler.setLocation(left, y)
                filler.setPlacementStatus("PLACED")
                filler.setSourceType("DIST")
                left += sites * step
            empty += (right - left) // step
    _feed_new_cells(block)
    return empty


def narrow_islands(design: Any) -> int:
    """In the filled rows: how many islands of an implant break its rule on width or spacing."""
    if not (rules := read_implants(design.getDb())).has_rules:
        return 0
    rows = (islands(cells) for _, _, cells in _rows(design.getBlock(), rules))
    return sum(lack > 0 for row in rows for lack in shortfalls(row, rules))


def _rows(block: Any, rules: Implants) -> Iterator[tuple[Any, Ints, list[Span]]]:
    """Each row, the x ranges of all that lies on it, and those of its cells that have an implant. Both are sorted."""
    placed = [inst for inst in block.getInsts() if not inst.getMaster().isCover()]
    boxes = _boxes([*placed, *(each for each in block.getBlockages() if not each.isSoft())])
    implants = [rules.of_master.get(inst.getMaster().getName()) for inst in placed]
    rows = block.getRows()
    on_row, box = nearer_than(_boxes(rows), boxes, 0).T
    order = np.lexsort((box, boxes[box, 0], on_row))
    starts = np.searchsorted(on_row[order], np.arange(len(rows) + 1))
    for row, (start, end) in zip(rows, pairwise(starts), strict=True):
        here = box[order[start:end]].tolist()
        cells = [
            Span(int(boxes[k, 0]), int(boxes[k, 2]), own) for k in here if k < len(placed) and (own := implants[k])
        ]
        yield row, boxes[here, ::2], cells


def _gaps(
    start: int, end: int, taken: Ints, shared: Sequence[Span], step: int
) -> Iterator[tuple[int, int, Implant | None]]:
    """The free runs of whole sites, cut where two islands meet, each with its island's implant."""
    ends, left = [island.end for island in shared], start
    for low, high in [*taken.tolist(), (end, end)]:
        right = start + (min(low, end) - start) // step * step
        while left < right:
            island = shared[bisect_right(ends, left)] if shared else None
            cut = min(right, island.end) if island else right
            yield left, cut, island.implant if island else None
            left = cut
        left = max(left, start - (start - high) // step * step)


@cache
def _widths(sites: int, available: tuple[int, ...], may_leave_one: bool) -> list[int]:
    """The widths of the fewest fillers that fill most of a gap."""
    best: dict[int, tuple[int, int]] = {0: (0, 0)}  # by length: how many fillers make it, and the last one's width
    for length in range(1, sites + 1):
        if ways := [(best[length - width][0] + 1, width) for width in available if length - width in best]:
            best[length] = min(ways)
    length, widths = max(each for each in best if may_leave_one or sites - each != 1 or not each), []
    while length:
        widths.append(best[length][1])
        length -= widths[-1]
    return widths[::-1]


def avoid_gaps_of_one(design: Any, cells: Sequence[Any]) -> None:
    """Move each of these unrouted cells to the nearest place in its row that leaves no illegal gap of one site."""
    block = design.getBlock()
    if not cells or not _forbids_gaps_of_one(design, site := block.getRows()[0].getSite()):
        return
    placed = [inst for inst in block.getInsts() if inst.isCore() or inst.isBlock() or inst.isEndCap()]
    boxes, rows = _boxes([*placed, *block.getBlockages()]), _boxes(block.getRows())
    index = {inst.getName(): k for k, inst in enumerate(placed)}
    for cell in cells:
        x0, y0, x1, y1 = boxes[own := index[cell.getName()]].tolist()
        start, _, end, _ = next(iter(rows[(rows[:, 1] == y0) & (rows[:, 0] <= x0) & (x0 < rows[:, 2])]), (0,) * 4)
        beside = boxes[(boxes[:, 1] < y1) & (y0 < boxes[:, 3]) & (np.arange(len(boxes)) != own)]
        places = np.arange(start, end - (x1 - x0) + 1, site.getWidth())
        # To each neighbour from each place, and negative where the two overlap.
        apart = np.maximum(beside[:, :1] - (places + x1 - x0), places - beside[:, 2:3])
        apart = np.vstack([apart, places - start, end - (places + x1 - x0)])
        if len(legal := places[((apart >= 0) & (apart != site.getWidth())).all(axis=0)]):
            shift = int(min(legal - x0, key=abs))
            cell.setLocation(x0 + shift, y0)
            boxes[own, ::2] += shift


def _boxes(things: Sequence[Any]) -> Ints:
    return table([box_of(each.getBBox()) for each in things])


def _forbids_gaps_of_one(design: Any, site: Any) -> bool:
    """OpenROAD does so if no cell is one site wide."""
    masters = (each for library in design.getDb().getLibs() for each in library.getMasters())
    return not any(each.isCore() and each.getWidth() == site.getWidth() for each in masters)


def _feed_new_cells(block: Any) -> None:
    """The supply pins of fillers and diodes join the nets that other cells' pins of those names are on.

    On a die with no other cells, they join the grid's.
    """
    pins = [
        pin for inst in block.getInsts() if inst.isCore() for pin in inst.getITerms() if pin.getSigType() in SUPPLY_USES
    ]
    nets = {net.getSigType(): net for net in block.getNets() if net.getSWires()}
    nets |= {key: net for pin in pins if (net := pin.getNet()) for key in (pin.getSigType(), pin.getMTerm().getName())}
    for pin in pins:
        if not pin.getNet() and (net := nets.get(pin.getMTerm().getName()) or nets.get(pin.getSigType())):
            pin.connect(net)
            pin.setSpecial()
