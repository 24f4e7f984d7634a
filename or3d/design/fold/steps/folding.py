"""Fold a 2D design into the Problem of two dies."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from or3d.design.fold.capacity import Capacity
from or3d.design.fold.folded import FoldedDesign
from or3d.design.fold.layout import FIXED, Port
from or3d.design.fold.metal.bonding import Bonding, BondSide, make_bonding, on_array
from or3d.design.fold.metal.pads import bond_warnings
from or3d.design.fold.ports import PinLayers, PortLimits, place_ports
from or3d.design.fold.steps.choices import Choices
from or3d.design.fold.steps.frames import bottom_frame, top_frame, under_top
from or3d.design.fold.steps.plans import die_plan, placers_die, routable
from or3d.design.fold.unlike.grids import meeting
from or3d.design.fold.way_in import pads, top_die
from or3d.errors import InputError, some
from or3d.model.arrays import Box
from or3d.model.netlist import BOTTOM, STANDARD, TOP
from or3d.model.problem import Problem

#: An outline that cannot hold the standard cells or the IO pins grows by this much area at a time...
_GROWTH = 1.05
#: ...and by twice as many steps after every so many, so that even a core of one site soon gets there.
_STEPS = 8
#: With `--utilization auto`, the target density is this many times the mean.
_SPREAD = 1.1
#: In a small core, a channel that is derived takes no more than this share of the shorter side.
_MOST_CHANNEL = 0.25


def fold_design(choices: Choices, grow: float, channels: bool = True, supply_pairs: int = 0) -> FoldedDesign:
    """`grow` scales the area of a folded core. It grows further if the standard cells or the IO pins need that.

    Without `channels`, no gap beside a macro is closed to cells. Sites are kept for `supply_pairs` of HBTs.
    """
    is_fixed, steps = choices.settings.fixes_outline, 0
    while True:
        stack = _stack(choices, grow * _GROWTH**steps, supply_pairs)
        is_shared = choices.platform.has_unlike_dies and not choices.settings.pins_every_cell
        capacity = stack and Capacity(stack.problem, [plan.obstacles for plan in stack.plans], is_shared)
        if stack and capacity and (is_fixed or capacity.holds_cells(_densest(choices, stack.problem))):
            break
        if is_fixed:
            raise InputError(f"the outline cannot hold {len(choices.circuit.layout.ports):,} IO pins: enlarge it")
        steps += 1 + steps // _STEPS
    fill, warnings = capacity.needed_density(), []
    # The area was chosen for the wires, so the cells must spread over all of it.
    target = min(_SPREAD * fill, 1.0) if choices.settings.finds_area and fill else stack.problem.density
    problem = capacity.limited(target)
    if problem.density > stack.problem.density and not choices.settings.finds_area:
        warnings.append(
            f"the cells fill {min(fill, 1):.0%} of their room, so the target density is "
            f"raised from {stack.problem.density:g} to {problem.density:.3f}"
        )
    if not choices.settings.one_die:
        warnings += bond_warnings(stack.bonding, choices.power[BOTTOM], choices.units(1))
        warnings += _way_in_warnings(choices, stack)
    problem = problem if channels else replace(problem, channel=0)
    return replace(stack, problem=problem, warnings=tuple(warnings), fill=fill)


def _way_in_warnings(choices: Choices, stack: FoldedDesign) -> Iterator[str]:
    """Warn of what `finish` will refuse. With a pad array, metal that is too high is refused here."""
    layout, top = stack.circuit.layout, stack.problem.outlines[TOP]
    if buried := top_die.pads_under(layout, top):
        yield f"the top die covers the IO pads ({some(buried)}): give --top-area, or leave out --keep-outline"
    library = choices.libraries[BOTTOM]
    if unfed := pads.unfed_supplies(layout, library):
        yield f"the pad ring has no supply pad for {some(unfed)}. `or3d finish` will refuse that"
    elif choices.ring and not pads.supply_feeds(layout, library):
        yield "the pad ring has no supply pads, so the supplies' ports will be on the stripes, and need a way out"
    is_faced = (layout.instances.status != FIXED) | top_die.overlaps(top, layout.boxes())
    for tier in (TOP, BOTTOM):
        own = replace(layout, masters=stack.circuit.masters[tier])
        here, pad = is_faced & (stack.circuit.pinned_tier != 1 - tier), choices.bond_layers[tier].pad
        if fault := top_die.face_fault(own, here, choices.libraries[tier], pad, choices.bond.is_array):
            if choices.bond.is_array:
                raise InputError(fault)
            yield f"{fault}. `or3d finish` will refuse that"
            break


def _densest(choices: Choices, problem: Problem) -> float:
    """The density past which a folded outline grows.

    With memory on logic or with two technologies, one die can have most of the cells' area. The outline then grows
    until those cells lie no closer than was asked, or than they did in 2D.
    """
    if not (choices.settings.is_memory_on_logic or any(die.platform for die in choices.platform.dies)):
        return 1.0
    layout = choices.circuit.layout
    sizes = np.array([master.width * master.height for master in layout.masters])[layout.instances.master]
    (x0, y0, x1, y1), area = choices.flat_frame.core, np.pad(sizes, (0, len(layout.ports)))
    area = area if choices.platform.has_unlike_dies else problem.netlist.area[BOTTOM]
    cells = area[problem.netlist.kind == STANDARD].sum()
    room = (x1 - x0) * (y1 - y0) - (area.sum() - cells)
    return min(max(problem.density, float(cells / max(room, 1))), 1.0)


def _stack(choices: Choices, grow: float, supply_pairs: int) -> FoldedDesign | None:
    """None if the IO pins do not fit. The dies' limits are still to be set."""
    ring, settings = bottom_frame(choices, grow), choices.settings
    frame, layout, top = ring.frame, ring.layout, top_frame(choices, ring)
    circuit, area = replace(choices.circuit, layout=layout), None if top == frame else top.outline
    limits = PortLimits(top=area)
    if choices.ring:
        boxes = layout.boxes()[pads.is_io_pad(layout)].tolist()
        limits = PortLimits(frozenset(choices.ring.port_pads), area, [*map(tuple, boxes)])
    if choices.ring and choices.platform.top_area and not area:  # it is as large as the bottom die
        top_die.require_uncovered(layout, [], top.outline, choices.units(1))
    if area:
        staying = [port for k, port in enumerate(layout.ports) if settings.keep_outline or k in limits.staying]
        top_die.require_uncovered(layout, staying, area, choices.units(1))
        circuit = under_top(choices, top, circuit)
    plans = die_plan(choices, circuit, (top, frame), TOP), die_plan(choices, circuit, (top, frame), BOTTOM)
    if choices.platform.has_unlike_dies and not settings.one_die:
        grids, faces = [plan.power for plan in plans], [each.pad for each in choices.bond_layers]
        met = meeting(grids, (top.core, frame.core), choices.grid, faces, choices.platform)
        plans = replace(plans[TOP], power=met[TOP]), replace(plans[BOTTOM], power=met[BOTTOM])
    below = replace(plans[BOTTOM], ring_fillers=tuple(ring.fillers))
    ports = place_ports(
        _ports(choices, layout.ports),
        choices.flat_frame.outline,
        frame.outline,
        below.library,
        below.floorplan.tracks,
        PinLayers(choices.platforms[BOTTOM].routing.io_layers, _bond_level(choices)),
        settings.keep_outline,
        limits,
    )
    if ports is None:
        return None
    layout = replace(layout, ports=ports)
    unrouted = pads.unrouted_nets(layout, below.library, choices.highest_signal_layer(BOTTOM).level)
    circuit = replace(circuit, layout=replace(layout, unrouted=unrouted))
    io_pins = [shape for port in ports for shape in port.shapes]
    routed_pins = [shape for port in ports if layout.nets.names[port.net] not in unrouted for shape in port.shapes]
    metal = plans[TOP].floorplan.obstructions, [*below.floorplan.obstructions, *io_pins]
    sides = [
        BondSide(plan.library, layers, plan.floorplan.tracks, plan.power, own, core)
        for plan, layers, own, core in zip(plans, choices.bond_layers, metal, (top.core, frame.core), strict=True)
    ]
    asked, origin = replace(choices.bond, area=area), choices.platform.bond.origin
    if asked.is_array:
        asked = on_array(asked, sides, top.outline, origin and [*map(choices.units, origin)])
    bonding = make_bonding(asked, sides, frame, len(layout.nets.names), supply_pairs)
    if settings.one_die:  # no track is moved for a site, and no site is kept for a supply
        bond = replace(bonding.bond, keep_outs=(), cost=None, max_hbts=0)
        bonding = Bonding(bond, bonding.landings, (sides[TOP].tracks, sides[BOTTOM].tracks), [])
    if area:
        tracks = top_die.tracks_within(bonding.tracks[TOP], area, plans[TOP].library)
        bonding = bonding._replace(tracks=(tracks, bonding.tracks[BOTTOM]))
    plans = routable(choices, plans[TOP], bonding, TOP, []), routable(choices, below, bonding, BOTTOM, routed_pins)
    upper = placers_die(choices, plans[TOP], TOP, frame.core)
    upper = replace(upper, blockages=np.vstack([upper.blockages, top_die.beyond(top.core, frame.core)]))
    problem = Problem(
        name=layout.name,
        netlist=circuit.netlist(),
        dies=(upper, placers_die(choices, plans[BOTTOM], BOTTOM, frame.core)),
        outline=frame.outline,
        core=frame.core,
        bond=bonding.bond,
        density=choices.platform.density if settings.density is None else settings.density,
        halo=choices.halo,
        own_halos=choices.own_halos,
        units_per_micron=choices.units(1),
        channel=_channel(choices, frame.core),
        top_core=top.core if area else None,
    )
    return FoldedDesign(circuit, plans, problem, bonding, grow)


def _channel(choices: Choices, core: Box) -> int:
    if choices.platform.macro_channel is not None:
        return choices.units(choices.platform.macro_channel)
    needed = max(grid.channel for grid in choices.power)
    return min(needed, int(_MOST_CHANNEL * min(core[2] - core[0], core[3] - core[1])))


def _ports(choices: Choices, ports: list[Port]) -> list[Port]:
    """On a bottom die of another technology, a layer of the same name is not the same layer."""
    if not choices.platform.bottom.platform:
        return ports
    return [port._replace(shapes=tuple(shape._replace(layer="") for shape in port.shapes)) for port in ports]


def _bond_level(choices: Choices) -> int:
    """IO pins stay below it. One die has no bond, so its pins may be on any layer."""
    layers = choices.libraries[BOTTOM].layers
    return len(layers) + 1 if choices.settings.one_die else choices.bond_layers[BOTTOM].landing.level
