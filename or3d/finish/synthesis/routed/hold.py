"""Repair hold on a routed chip: a chain of buffers goes in front of each endpoint that misses it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from or3d.finish.synthesis.draft import Draft
from or3d.finish.synthesis.edits import NEW_REPEATER, Edit, edited
from or3d.formats.liberty import CellTables
from or3d.model.arrays import Floats, Records
from or3d.model.netlist import BOTTOM, FREE, TOP

#: A chain adds the missing delay, plus this share of one buffer's.
SPARE = 0.25
#: No endpoint gets more buffers than this in one round.
MOST_BUFFERS = 64


def with_hold_buffers(draft: Draft, lack: Floats, corners: Sequence[CellTables]) -> Draft | None:
    """`lack` is by how many ps each pin misses its hold slack, in the worst corner. None if no buffer can be added."""
    netlist, placement, catalogue = draft.netlist, draft.chip.placement, draft.context.catalogue
    best = {tier: _best_buffer(draft, corners, tier) for tier in (TOP, BOTTOM) if len(catalogue.buffers_on(tier))}
    edit, xy, added = Edit.none(draft), placement.pin_xy(netlist), []
    # For each net, the old net whose HBT site it takes, or -1.
    hbt_of = np.where(placement.cut(netlist), np.arange(netlist.nets), -1).tolist()
    pin_tier, allowed = placement.tier[netlist.pin_cell], draft.chip.empty_dies.new_tier
    is_early = (
        (lack > 0) & draft.pins.is_endpoint & draft.graph.is_sink & draft.allowed_moves.may_delay[netlist.pin_net]
    )
    for pin in np.flatnonzero(is_early).tolist():
        root, pins = int(netlist.pin_net[pin]), np.array([pin])
        tier, net = pin_tier[pin] if allowed == FREE else allowed, root
        if tier not in best:
            continue
        buffer, delay = best[tier]
        if crosses := tier != pin_tier[pin]:
            # The chain lies on the other die and takes the net's HBT, so all pins of this die go behind it.
            pins = np.arange(*netlist.net_start[root : root + 2])
            pins = pins[pin_tier[pins] != tier]
            if hbt_of[root] < 0 or netlist.driver[root] in pins:
                continue
        for _ in range(min(math.ceil(lack[pins].max() / delay + SPARE), MOST_BUFFERS)):
            added.append((buffer, *xy[pin], tier, net, root))
            net = len(hbt_of)
            hbt_of.append(-1)
        edit.pin_net[pins] = net
        if crosses:
            hbt_of[net], hbt_of[root] = hbt_of[root], -1
    if not added:
        return None
    new = edited(draft, edit._replace(added=np.array(added, NEW_REPEATER)))
    return new.keeping_graph(replace(new.chip.placement, hbt_xy=placement.hbt_xy[hbt_of]))


def _best_buffer(draft: Draft, corners: Sequence[CellTables], tier: int) -> tuple[int, float]:
    """The one that gives most delay for its area, and its least delay in any corner."""
    catalogue = draft.context.catalogue

    def least_delay(buffer: Records) -> float:
        name, load = catalogue.masters[buffer["master"]].name, np.array([buffer["capacitance"]])
        arcs = [arc for corner in corners for arc in corner.cells([name])[name].arcs]
        return max(min(arc.delay.on(arc.delay.slews[:1], load).item() for arc in arcs), 0.1)

    buffers = catalogue.buffers[kinds := catalogue.buffers_on(tier)]
    delays = np.array([least_delay(buffer) for buffer in buffers])
    best = int((delays / buffers["area"]).argmax())
    return int(kinds[best]), float(delays[best])
