"""Fill a routed die's rows, and keep them fit to be filled. This runs in a child process."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES
from or3d.design.opendb.extract import box_of
from or3d.model.arrays import Ints
from or3d.runtime import engine, tcl

_GAP = "OR3D_GAP"


def fill_rows(design: Any, fillers: Sequence[str]) -> int:
    """Returns the number of sites that stay empty because every filler is too wide for them."""
    block, odb, empty = design.getBlock(), engine.load()[1], 0
    if fillers and block.getRows():
        masters = [design.getDb().findMaster(name) for name in fillers]
        for master in masters:
            master.setType("CORE_SPACER")  # whatever its LEF says, so that later tools take it for one
        # OpenROAD gives up at the first gap that it cannot fill, so it gets a filler of one site for a while.
        site = masters[0].getSite()
        gap = odb.dbMaster.create(masters[0].getLib(), _GAP)
        gap.setWidth(site.getWidth())
        gap.setHeight(site.getHeight())
        gap.setSite(site)
        gap.setType("CORE_SPACER")
        gap.setFrozen()
        extra = [] if min(master.getWidth() for master in masters) <= site.getWidth() else [_GAP]
        tcl.run(design, "filler_placement", " ".join(map(tcl.quote, [*fillers, *extra])))
        gaps = [inst for inst in block.getInsts() if inst.getMaster().getName() == _GAP]
        # Where no cell is one site wide, a gap of one site is illegal. So the filler beside each goes too.
        if gaps and _forbids_gaps_of_one(design, site):
            starts = {tuple(inst.getLocation()) for inst in gaps}
            gaps += [
                inst for inst in block.getInsts() if inst.getMaster().getName() in fillers and _end(inst) in starts
            ]
        empty = sum(inst.getMaster().getWidth() for inst in gaps) // site.getWidth()
        for inst in gaps:
            odb.dbInst_destroy(inst)
        odb.dbMaster_destroy(gap)
    _feed_new_cells(block)
    return empty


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
    return np.array([box_of(each.getBBox()) for each in things])


def _forbids_gaps_of_one(design: Any, site: Any) -> bool:
    masters = (each for library in design.getDb().getLibs() for each in library.getMasters() if each.getName() != _GAP)
    return not any(each.isCore() and each.getWidth() == site.getWidth() for each in masters)


def _end(inst: Any) -> tuple[int, int]:
    """Its lower right corner."""
    return inst.getBBox().xMax(), inst.getBBox().yMin()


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
