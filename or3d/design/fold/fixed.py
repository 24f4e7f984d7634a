"""What becomes of the input's fixed cells and its blockages."""

from dataclasses import replace
from itertools import compress

import numpy as np

from or3d.design.fold import rows as row_tools
from or3d.design.fold.circuit import Circuit
from or3d.design.fold.layout import FIXED, UNPLACED, Layout, Site, SoftBlockage
from or3d.errors import InputError, some
from or3d.model.arrays import Bools, Box, Ints
from or3d.model.netlist import BOTTOM, FREE, TOP
from or3d.model.orientation import MIRROR_Y, TRANSPOSE
from or3d.model.rows import table, with_headroom
from or3d.model.stage.journal import Journal


def released(circuit: Circuit, reason: str, journal: Journal) -> Circuit:
    """Every cell movable but the pad ring, as it must be in a new outline. Messages give the `reason`."""
    layout, names = circuit.layout, circuit.layout.instances.names
    is_pad = layout.having([master.is_pad for master in layout.masters])
    if raised := [names[k] for k in np.flatnonzero(is_pad & (circuit.pinned_tier == TOP))]:
        raise InputError(f"the pad ring stays on the bottom die, so these cannot be on the top die: {some(raised)}")
    fixed = [names[k] for k in np.flatnonzero((layout.instances.status == FIXED) & ~is_pad)]
    if fixed:
        journal.info(f"{reason}, so the cells fixed in 2D are placed anew: {some(fixed)}")
    floorplan = layout.floorplan
    soft = [each for each in floorplan.soft_blockages if not each.most_density]
    if halos := int(_reached(soft, _placed_macros(layout)).sum()):
        journal.info(f"{halos:,} soft blockages over macros are dropped: the macros' halos take their place")
    if blockages := len(floorplan.blockages) + len(floorplan.soft_blockages) - halos + len(floorplan.obstructions):
        journal.warn(f"{reason}, so {blockages:,} blockages are dropped; --keep-outline keeps them")
    status, pinned = np.where(is_pad, FIXED, UNPLACED), np.where(is_pad, BOTTOM, circuit.pinned_tier)
    return _with(circuit, status.astype(np.int8), pinned.astype(np.int8))


def require_placed_pads(layout: Layout) -> None:
    is_pad = layout.having([master.is_pad and not master.is_cover for master in layout.masters])
    if (loose := np.flatnonzero(is_pad & (layout.instances.status == UNPLACED))).size:
        raise InputError(
            f"pad {layout.instances.names[loose[0]]} is not placed: place the pad ring first, or give the core alone"
        )


def honoured(circuit: Circuit, rows: list[Ints], sites: list[Site], outline: Box, journal: Journal) -> Circuit:
    """Fixed cells stay where they are, on the bottom die.

    One that overlaps another goes to the same place on the top die; one that is legal on neither is released.
    """
    layout, instances = circuit.layout, circuit.layout.instances
    is_pad = layout.having([master.is_pad for master in layout.masters])
    status, pinned = np.where(is_pad, FIXED, instances.status).astype(np.int8), circuit.pinned_tier.copy()
    fixed = np.flatnonzero(status == FIXED)
    boxes = [replace(layout, masters=masters).boxes() for masters in circuit.masters]
    fixed = fixed[np.argsort(-(boxes[BOTTOM][fixed, 2:] - boxes[BOTTOM][fixed, :2]).prod(axis=1), kind="stable")]
    in_rows = layout.having([master.in_rows for master in layout.masters])
    open_rows = [row_tools.cut(rows[k], table(layout.floorplan.blockages), sites[k]) for k in (TOP, BOTTOM)]
    taken, counts = np.zeros((2, len(fixed), 4), np.int64), [0, 0]
    raised, freed, outside = list[str](), list[str](), list[str]()
    for cell in fixed.tolist():
        for tier in (BOTTOM, TOP) if pinned[cell] == FREE else (int(pinned[cell]),):
            box = boxes[tier][cell]
            others: Ints = taken[tier, : counts[tier]]
            if in_rows[cell] and len(rows[tier]):
                others = with_headroom(others, int(rows[tier][0, 2]), sites[tier].height)
            clear = not ((others[:, :2] < box[2:]) & (others[:, 2:] > box[:2])).all(axis=1).any()
            inside = (box[:2] >= outline[:2]).all() and (box[2:] <= outline[2:]).all()
            seated = not in_rows[cell] or _on_sites(box, int(instances.orient[cell]), open_rows[tier], sites[tier])
            if is_pad[cell] or (clear and inside and seated):
                if tier == TOP and pinned[cell] == FREE:
                    raised.append(instances.names[cell])
                taken[tier, counts[tier]], pinned[cell] = box, tier
                counts[tier] += 1
                break
        else:
            status[cell] = UNPLACED
            (freed if inside else outside).append(instances.names[cell])
    if raised:
        journal.warn(f"fixed cells that overlap others keep their place, but on the top die: {some(raised)}")
    if outside:
        journal.warn(f"fixed cells that reach outside the die are placed anew: {some(outside)}")
    if freed:
        journal.warn(f"fixed cells that are off the rows or overlap others on both dies are placed anew: {some(freed)}")
    return _with(circuit, status, pinned)


def _on_sites(box: Ints, orient: int, rows: Ints, site: Site) -> bool:
    x0, y0, x1, y1 = box.tolist()
    spans = table([(x0, x1, y, 0) for y in range(y0, y1, site.height)])
    if orient & TRANSPOSE or not row_tools.holds(rows, spans).all():
        return False
    start, _, _, flipped = row_tools.row_at(rows, spans[:1, 0], spans[:1, 2])[0]
    return (x0 - start) % site.width == 0 and (len(spans) > 1 or bool(orient & MIRROR_Y) == bool(flipped))


def _with(circuit: Circuit, status: Ints, pinned: Ints) -> Circuit:
    instances = circuit.layout.instances._replace(status=status)
    return replace(circuit, layout=replace(circuit.layout, instances=instances), pinned_tier=pinned)


def soft_blockages(circuit: Circuit, tier: int) -> list[SoftBlockage]:
    """Those of a kept outline that hold on this die.

    A macro placer lays soft blockages over its macros, as their halos. Those hold only where such a macro stays.
    """
    layout, every = circuit.layout, circuit.layout.floorplan.soft_blockages
    soft = [each for each in every if not each.most_density]
    macros = layout.having([not (master.in_rows or master.is_pad) for master in layout.masters])
    stays = macros & (layout.instances.status == FIXED) & (circuit.pinned_tier == tier)
    here = _reached(soft, layout.boxes()[stays])
    kept = here | ~_reached(soft, _placed_macros(layout))
    return [each for each in every if each.most_density] + list(compress(soft, kept))


def closed_to_cells(blockages: list[SoftBlockage], core: Box, site: Site) -> Ints:
    """(n, 4) boxes. A partial blockage closes its share of the rows under it, evenly spread."""
    closed = []
    for (x0, y0, x1, y1), most_density in blockages:
        open_height = 0
        for y in range(y0 - (y0 - core[1]) % site.height, y1, site.height):
            low, high = max(y, y0), min(y + site.height, y1)
            if open_height + high - low <= most_density * (high - y0):
                open_height += high - low
            else:
                closed.append((x0, low, x1, high))
    return table(closed)


def _placed_macros(layout: Layout) -> Ints:
    """Their boxes. One that was never placed lies at the origin."""
    macros = layout.having([not (master.in_rows or master.is_pad) for master in layout.masters])
    return layout.boxes()[macros & ((layout.instances.status != UNPLACED) | layout.instances.xy.any(axis=1))]


def _reached(blockages: list[SoftBlockage], macros: Ints) -> Bools:
    """(blockages,) those over a macro, and those that touch them in turn: a polygon comes as several boxes."""
    boxes, reached = table([each.box for each in blockages]), np.zeros(len(blockages), bool)
    waiting = list(macros + np.array([1, 1, -1, -1]))
    while waiting:
        box = waiting.pop()
        new = ~reached & (boxes[:, :2] <= box[2:]).all(axis=1) & (boxes[:, 2:] >= box[:2]).all(axis=1)
        reached |= new
        waiting += list(boxes[new])
    return reached
