"""One die within its frame: its rows, tracks, taps and grid, and what the placer is told of them."""

from dataclasses import replace

import numpy as np

from or3d.design.fold import fixed, outline
from or3d.design.fold import rows as row_tools
from or3d.design.fold.capacity import with_tracks
from or3d.design.fold.circuit import Circuit
from or3d.design.fold.folded import DiePlan
from or3d.design.fold.layout import FIXED, Floorplan, RoutingLayers, Shape
from or3d.design.fold.metal.bonding import Bonding
from or3d.design.fold.metal.macro_pins import pin_lattices
from or3d.design.fold.outline import Frame
from or3d.design.fold.steps.choices import Choices
from or3d.design.fold.way_in import top_die
from or3d.model.arrays import Box, Ints
from or3d.model.netlist import BOTTOM, TOP
from or3d.model.problem import Die
from or3d.model.rows import table, with_headroom


def die_plan(choices: Choices, circuit: Circuit, frames: tuple[Frame, Frame], tier: int) -> DiePlan:
    """A smaller top die gets the part of the bottom die's rows and tracks that lies within it."""
    frame, own = frames[BOTTOM], frames[tier]
    library, site, keep = choices.libraries[tier], choices.sites[tier], choices.settings.keep_outline
    if choices.platform.dies[tier].tech_lef:
        tracks = outline.tracks_under(frame, site, library, choices.platforms[tier])
    elif keep:
        tracks = choices.flat.tracks
    else:
        tracks = outline.carried_tracks(choices.flat, choices.flat_frame, frame.outline, library)
    blockages = choices.flat.blockages if keep else []
    no_fill = [shape for shape in choices.flat.fill_keep_outs if keep and shape.layer in library.layers]
    obstructions = [shape for shape in choices.flat.obstructions if keep and shape.layer in library.layers]
    obstructions = obstructions if tier == BOTTOM else no_fill
    if own != frame:
        blockages = [part for box in blockages for part in top_die.clipped(box, own.outline)]
        obstructions = no_fill = top_die.shapes_within(no_fill, own.outline)
    layout = replace(circuit.layout, masters=circuit.masters[tier])
    here = (layout.instances.status == FIXED) & (circuit.pinned_tier == tier)
    boxes, in_rows = layout.boxes(), layout.having([master.in_rows for master in layout.masters])
    macros = with_headroom(boxes[here & ~in_rows], frame.core[1], site.height)
    halos = table([boxes[k] + np.array([-1, -1, 1, 1]) * halo for k, halo in choices.own_halos.items() if here[k]])
    cells = boxes[here & in_rows]  # one that is fixed within a halo needs its row
    empty = [not ((cells[:, :2] < halo[2:]) & (cells[:, 2:] > halo[:2])).all(axis=1).any() for halo in halos]
    closed = np.vstack([macros, halos[np.array(empty, bool)], top_die.beyond(own.core, frame.core)])
    rows = row_tools.cut(choices.rows(frame, tier), closed, site)
    obstacles = np.vstack([table(blockages), boxes[here], halos])
    made = row_tools.make_taps(rows, choices.tap_cells[tier], site)
    made = made.take(row_tools.holds(row_tools.cut(rows, obstacles, site), made.spans))
    soft = fixed.soft_blockages(choices.circuit, tier) if keep else []
    if own != frame:
        soft = [each._replace(box=part) for each in soft for part in top_die.clipped(each.box, own.outline)]
    plan = Floorplan(own.outline, [], tracks, blockages, obstructions, soft_blockages=soft, fill_keep_outs=no_fill)
    power = choices.power[tier].on_die([each.core for each in frames], tier, choices.grid)
    return DiePlan(library, site, plan, rows, obstacles, choices.tap_cells[tier], made, power)


def routable(choices: Choices, plan: DiePlan, bonding: Bonding, tier: int, io_pins: list[Shape]) -> DiePlan:
    """Signals go up to the landings and no further, unless an IO pin lies higher. One die has the 2D layers."""
    layers, rules = plan.library.layers, choices.platforms[tier].routing
    limit = choices.highest_signal_layer(tier)
    highest = max([limit, *(layers[pin.layer] for pin in io_pins)], key=lambda each: each.level)
    routing = RoutingLayers.of(rules, plan.library, highest.name)
    return replace(plan, floorplan=replace(plan.floorplan, tracks=bonding.tracks[tier], routing=routing))


def placers_die(choices: Choices, plan: DiePlan, tier: int, core: Box) -> Die:
    """Taps and soft blockages are gaps in the rows, since a macro may cover them."""
    site, library, master_of = plan.site, plan.library, choices.circuit.layout.instances.master
    macro_tracks, high_macros, macros = dict[int, Ints](), list[int](), dict[int, str]()
    for index, master in enumerate(choices.circuit.masters[tier]):
        if not master.in_rows:
            cells = np.flatnonzero(master_of == index).tolist()
            macro_tracks |= dict.fromkeys(cells, pin_lattices(master, library, plan.floorplan.tracks, core, site))
            macros |= dict.fromkeys(cells, master.name)
            if library.top_levels.get(master.name, 0) >= choices.bond_layers[tier].below.level:
                high_macros += cells
    taken = [row_tools.widened(row_tools.boxes_of(plan.taps.spans, site), plan.tap_cells.padding)]
    taken.append(fixed.closed_to_cells(plan.floorplan.soft_blockages, core, site))
    if choices.circuit.padding is not None:  # fixed cells have theirs too
        layout, padding = (
            replace(choices.circuit.layout, masters=choices.circuit.masters[tier]),
            choices.circuit.padding,
        )
        here = (
            (layout.instances.status == FIXED) & (choices.circuit.pinned_tier == tier) & (padding[tier, master_of] > 0)
        )
        taken.append(row_tools.widened(layout.boxes()[here], padding[tier, master_of[here]]))
    # The placer shares out the room of both dies before it looks at pinned tiers, so an empty die must offer none.
    is_empty = choices.settings.one_die and tier == TOP
    die = Die(
        rows=table([]) if is_empty else row_tools.cut(plan.rows, np.vstack(taken), site),
        row_height=site.height,
        site_width=site.width,
        max_area=0,
        blockages=table(plan.floorplan.blockages),
        macro_grid=(site.width, site.height),
        macro_tracks=macro_tracks,
        high_macros=tuple(high_macros),
    )
    return die if is_empty else with_tracks(die, plan.floorplan.routing, library, plan.power, site, macros)
