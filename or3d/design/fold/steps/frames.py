"""The outline and the core of each die, for a given growth of the folded area."""

from dataclasses import replace

import numpy as np

from or3d.design.fold import outline
from or3d.design.fold import rows as row_tools
from or3d.design.fold.circuit import Circuit
from or3d.design.fold.outline import Frame
from or3d.design.fold.steps.choices import Choices
from or3d.design.fold.way_in import top_die
from or3d.design.fold.way_in.ring import FoldedRing
from or3d.model.arrays import Box
from or3d.model.netlist import BOTTOM, FREE, TOP


def bottom_frame(choices: Choices, grow: float) -> FoldedRing:
    """The bottom die's frame and the circuit in it, be there a ring or not."""
    layout, ring = choices.circuit.layout, choices.ring
    if ring and choices.settings.die_area:
        return ring.folded(layout, *ring.within(_box(choices, choices.settings.die_area)))
    frame = _frame(choices, grow)
    if not ring:
        return FoldedRing(frame, layout, [], 0)
    if choices.settings.fixes_outline:  # that of the input, for one die
        return ring.folded(layout, frame, np.zeros(2, np.int64))
    return ring.folded(layout, *ring.around(frame.core[2] - frame.core[0], frame.core[3] - frame.core[1]))


def top_frame(choices: Choices, ring: FoldedRing) -> Frame:
    """Over a ring's core, the top die leaves two thirds of the space around it to the supplies' vias."""
    frame, margin = ring.frame, choices.units(choices.platform.core_margin)
    if area := choices.platform.top_area:
        return top_die.given_top(frame, _box(choices, area), choices.sites[TOP], margin, choices.grid, choices.units(1))
    if not choices.ring or choices.settings.one_die:
        return frame
    return top_die.over_core(frame, min(margin, ring.clearance // 3) // choices.grid * choices.grid)


def under_top(choices: Choices, top: Frame, circuit: Circuit) -> Circuit:
    """Macros that a smaller top die cannot hold are pinned to the bottom die."""
    layout, room = replace(circuit.layout, masters=circuit.masters[TOP]), np.subtract(top.core[2:], top.core[:2])
    top_die.require_on_top(layout, circuit.pinned_tier == TOP, top.core)
    sizes = [np.array([master.width, master.height]) for master in layout.masters]
    may_turn = [circuit.rotate_macros and "R90" in master.symmetry for master in layout.masters]
    is_large = [
        bool((size > room).any() and not (turns and (size[::-1] <= room).all()))
        for size, turns in zip(sizes, may_turn, strict=True)
    ]
    stays = layout.having(is_large) & (circuit.pinned_tier == FREE)
    return replace(circuit, pinned_tier=np.where(stays, BOTTOM, circuit.pinned_tier).astype(np.int8))


def _frame(choices: Choices, grow: float) -> Frame:
    if choices.settings.keep_outline:
        return choices.flat_frame
    site = choices.sites[BOTTOM]
    if choices.settings.die_area is not None:
        return outline.given_frame(choices.flat_frame, site, choices.grid, _box(choices, choices.settings.die_area))
    if choices.settings.one_die and not choices.settings.finds_area:
        if not choices.platform.bottom.platform:
            return choices.flat_frame
        # The cells of another technology take the same share of their die as the input's do.
        layout = choices.circuit.layout
        ours, theirs = (
            np.array([each.width * each.height for each in masters], float)[layout.instances.master].sum()
            for masters in (choices.circuit.masters[BOTTOM], layout.masters)
        )
        grow *= ours / theirs
    grow *= 2 if choices.settings.one_die else 1
    if choices.platform.top_area:  # the bottom die makes up for what the top die lacks
        top, flat = (
            np.prod(np.subtract(each[2:], each[:2]), dtype=float)
            for each in (_box(choices, choices.platform.top_area), choices.flat_frame.core)
        )
        grow *= max(2 - 2 * top / flat, 1)
    widths, heights = [0], [each.height for each in choices.sites]
    padding = 0 if choices.circuit.padding is None else int(choices.circuit.padding.max())
    for masters, cells, own in zip(choices.circuit.masters, choices.tap_cells, choices.sites, strict=True):
        beside = sum(cells.cap_widths(own)) + 2 * (padding + cells.padding)
        widths += [row_tools.whole_sites(master, own) + beside for master in masters if master.in_rows]
        heights += [master.height for master in masters if master.in_rows]
    return outline.folded_frame(choices.flat_frame, site, choices.grid, grow, (max(widths), max(heights)))


def _box(choices: Choices, microns: tuple[float, float, float, float]) -> Box:
    x0, y0, x1, y1 = map(choices.units, microns)
    return x0, y0, x1, y1
