"""The bond of a folded design: sites on both dies' tracks, clear of other metal, with some kept for the supplies."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import Layer, Library, Shape, Track
from or3d.design.fold.metal.landing import (
    BondLayers,
    Landing,
    Packing,
    can_stagger,
    end_spacing,
    make_landing,
    via_stack,
)
from or3d.design.fold.metal.power import PowerGrid
from or3d.design.fold.metal.supply_sites import supply_sites
from or3d.design.fold.outline import Frame, filling
from or3d.model.arrays import Box
from or3d.model.bond import Bond
from or3d.model.netlist import BOTTOM, TOP

#: Where the dies' tracks differ, sites lie on every k-th of the bottom die's, for the least k up to this...
MOST_STRIDE = 8
#: ...at which the top die's tracks, spread evenly between the sites, keep this share of their density.
TRACK_SHARE = 0.85
#: If sites would keep less than this share of those that the bond's pitch allows, they are set closer where that helps.
LEAST_SHARE = 0.5
#: With fewer sites for each net than this, a cut is likely to need them all, and they are set closer still.
SCARCE_SITES = 0.5


class BondSide(NamedTuple):
    """What one die brings to the bond."""

    library: Library
    layers: BondLayers
    tracks: list[Track]
    grid: PowerGrid
    metal: Sequence[Shape]  # IO pins and routing obstructions
    core: Box


class Bonding(NamedTuple):
    bond: Bond
    landings: tuple[Landing, Landing]  # by tier
    tracks: tuple[list[Track], list[Track]]  # by tier: every site lies on them
    supply_sites: list[tuple[str, int, int]]  # "POWER" or "GROUND", x, y


def on_array(asked: Bond, sides: Sequence[BondSide], outline: Box, origin: Sequence[int] | None) -> Bond:
    """With the origin and the step of an array's sites. The dies' tracks will be made to pass through them.

    Unless it is given, the origin is on the tracks that come nearest to centring the array on the `outline`.
    """
    pitch, places, steps = asked.size[0] + asked.spacing, [], []
    for axis in range(2):
        # A pitch that is finer than the tracks has sites on only some of its lines.
        steps.append(pitch * -(-max(_finest_step(side, axis) for side in sides) // pitch))
        low, high = outline[axis::2]
        count = (high - low - asked.spacing) // pitch
        start, step = _bottom_tracks(sides, axis, outline)
        centred = (low + high - (count - 1) * pitch) / 2
        place, grid = start + round((centred - start) / step) * step, math.lcm(*(side.library.grid for side in sides))
        places.append(origin[axis] if origin else place - place % grid * (grid != sides[BOTTOM].library.grid))
    return replace(asked, origin=(places[0], places[1]), step=(steps[0], steps[1]))


def make_bonding(asked: Bond, sides: Sequence[BondSide], frame: Frame, nets: int, supply_pairs: int = 0) -> Bonding:
    """`asked` has the pad's size and spacing, the price and the limit. `nets` is the design's number of them.

    Sites are kept for at least `supply_pairs` of supply HBTs, if the stripes have room.
    """
    loose, tight, tightest = (_lattice(asked, sides, frame.outline, packing) for packing in Packing)

    def is_scarce(lattice: Bonding) -> bool:
        return math.prod(lattice.bond.packing(frame.outline)) / (1 + lattice.bond.is_staggered) < SCARCE_SITES * nets

    # Between two technologies, the cells that have no twin cut many nets.
    needs_more = sides[TOP].layers.pad != sides[BOTTOM].layers.pad and is_scarce(loose)
    least = site_share(tight.bond) if needs_more else LEAST_SHARE
    if not site_share(loose.bond) < least <= site_share(tight.bond):
        return _with_keep_outs(loose, sides, frame, supply_pairs)
    helps = site_share(tightest.bond) > site_share(tight.bond)
    return _with_keep_outs(tightest if is_scarce(tight) and helps else tight, sides, frame, supply_pairs)


def _with_keep_outs(lattice: Bonding, sides: Sequence[BondSide], frame: Frame, supply_pairs: int) -> Bonding:
    bond, (top, bottom), tracks, _ = lattice
    pairs = list(zip(sides, (top, bottom), strict=True))
    metal = [box for side, own in pairs for box in kept_from(side.metal, side.library, own, bond)]
    stripes = [
        box
        for side, own in pairs
        for box in kept_from(list(_stripes(side.grid, Frame(frame.outline, side.core), own)), side.library, own, bond)
    ]
    bond = replace(bond, keep_outs=tuple(dict.fromkeys(metal + stripes)))
    shared = Frame(frame.outline, sides[TOP].core)
    grid = sides[BOTTOM].grid.for_hbts.carried(sides[BOTTOM].core, shared.core)
    supplies, around = supply_sites(bond, tuple(metal), grid, (top, bottom), shared, supply_pairs)
    bond = replace(
        bond,
        keep_outs=(*bond.keep_outs, *map(tuple, around.tolist())),
        macro_clearance=max(
            _clearance(own, layer, layer.width, bond, side.library.grid)
            for side, own in pairs
            for layer in (own.layers.below, *own.layers.stack)
        ),
    )
    sites = [(use, x, y) for pair in supplies.tolist() for use, (x, y) in zip(("GROUND", "POWER"), pair, strict=True)]
    return Bonding(bond, (top, bottom), tracks, sites)


def site_share(bond: Bond) -> float:
    """Of the sites that the pads' size and spacing allow, those that the tracks and the landings leave."""
    return math.prod(side + bond.spacing for side in bond.size) / bond.site_area


def _lattice(asked: Bond, sides: Sequence[BondSide], outline: Box, packing: Packing) -> Bonding:
    """With nothing kept out yet. A tight one has less room between landings, and tracks spaced to suit its pitch."""

    def landed(tracks: Sequence[list[Track]]) -> tuple[Bond, tuple[Landing, Landing]]:
        top, bottom = (
            make_landing(side.layers, (_step(side, own, 0), _step(side, own, 1)), side.library.grid, packing)
            for side, own in zip(sides, tracks, strict=True)
        )
        escape = max(top.escape[0], bottom.escape[0]), max(top.escape[1], bottom.escape[1])
        return replace(asked, escape=escape), (top, bottom)

    least = landed([side.tracks for side in sides])[0].pitch
    across = int(sides[BOTTOM].layers.landing.horizontal)
    may_respace = [packing >= (Packing.TIGHT if axis == across else Packing.TIGHTEST) for axis in range(2)]
    if asked.is_array:
        patterns = list(zip(asked.origin, asked.step, strict=True))
    else:
        patterns = [_site_pattern(sides, axis, outline, least[axis], may_respace[axis]) for axis in range(2)]
    (x, step_x), (y, step_y) = patterns
    top, bottom = (_tracks_through(side, patterns, outline) for side in sides)
    bond, landings = landed([top, bottom])
    bond = replace(bond, origin=(x, y), step=(step_x, step_y))
    if bond.is_array and (staggered := replace(bond, is_staggered=True)).site_area < bond.site_area:
        fits = all(can_stagger(own, bond.step, side.library.grid) for own, side in zip(landings, sides, strict=True))
        bond = staggered if fits else bond
    return Bonding(bond, landings, (top, bottom), [])


def _layer_for(side: BondSide, axis: int) -> Layer:
    """The layer whose tracks give a site this coordinate: the landing's across itself, and the one below along it."""
    return side.layers.landing if side.layers.landing.horizontal == bool(axis) else side.layers.below


def _own_tracks(side: BondSide, tracks: list[Track], axis: int) -> list[Track]:
    return [track for track in tracks if (track.layer, track.axis) == (_layer_for(side, axis).name, axis)]


def _step(side: BondSide, tracks: list[Track], axis: int) -> int:
    """From one track to the next."""
    own = _own_tracks(side, tracks, axis)
    lines = np.unique([track.start + k * track.step for track in own for k in range(2)])
    return int(np.diff(lines).max()) if own else _layer_for(side, axis).pitch[axis]


def _finest_step(side: BondSide, axis: int) -> int:
    return min(_step(side, side.tracks, axis), _layer_for(side, axis).pitch[axis])


def _has(side: BondSide, axis: int, origin: int, step: int) -> bool:
    return any(step % t.step == 0 == (origin - t.start) % t.step for t in _own_tracks(side, side.tracks, axis))


def _bottom_tracks(sides: Sequence[BondSide], axis: int, outline: Box) -> tuple[int, int]:
    """The start and the step of those that give a site this coordinate."""
    below = sides[BOTTOM]
    own = min(_own_tracks(below, below.tracks, axis), key=lambda track: track.step, default=None)
    return (own.start, own.step) if own else (outline[axis], _layer_for(below, axis).pitch[axis])


def _site_pattern(sides: Sequence[BondSide], axis: int, outline: Box, least: int, may_respace: bool) -> tuple[int, int]:
    """The origin and step of the sites: tracks of the bottom die. Two HBTs must be `least` apart."""
    below, above = sides[BOTTOM], sides[TOP]
    (origin, step), grid = _bottom_tracks(sides, axis, outline), math.lcm(below.library.grid, above.library.grid)
    if grid != below.library.grid:  # only those tracks serve that are on the top die's manufacturing grid too
        on_grid = (at for at in range(origin, origin + grid * step, step) if at % grid == 0)
        origin, step = next(on_grid, origin // grid * grid), math.lcm(step, grid)
    if may_respace:
        respaced = math.ceil(least / max(least // _finest_step(below, axis), 1) / grid) * grid
        step = respaced if step / respaced >= TRACK_SHARE else step
    if _has(above, axis, origin, step):
        return origin, step
    pitch = _finest_step(above, axis)
    steps = [step * k for k in range(-(-pitch // step), -(-pitch // step) + MOST_STRIDE)]
    return origin, max(steps, key=lambda each: (min(each // pitch * pitch / each, TRACK_SHARE), -least // each * each))


def _tracks_through(side: BondSide, patterns: list[tuple[int, int]], outline: Box) -> list[Track]:
    """A die's tracks, made again on a layer where they would miss the sites."""
    tracks, grid = side.tracks, side.library.grid
    for axis, (origin, step) in enumerate(patterns):
        if not _has(side, axis, origin, step):
            count, old = max(step // _finest_step(side, axis), 1), _own_tracks(side, tracks, axis)
            offsets = [origin - outline[axis] + k * step // count // grid * grid for k in range(count)]
            new = filling(outline, side.library, [(_layer_for(side, axis).name, axis, at, step) for at in offsets])
            tracks = [track for track in tracks if track not in old] + new
    return tracks


def _stripes(grid: PowerGrid, frame: Frame, landing: Landing) -> Iterator[Shape]:
    """Their vias lie within them. On a layer of an HBT's via stack, each is wider by the spacing of that metal.

    pdngen adds that to the stripe's spacing, and cuts a stripe that comes nearer. The script keeps it from doing so
    on the pads' own layer, where that would cost most.
    """
    widths = {layer.name: layer.width for layer in landing.layers.stack[1:-1]}
    widths[landing.layers.landing.name] = 2 * min(landing.half)
    for each in (*grid.stripes, *filter(None, [grid.shared])):
        half = each.width // 2
        if each.layer.name in widths:
            half += each.layer.spacing_from(widths[each.layer.name])
        elif each.layer == landing.layers.pad:
            half += 1  # to pdngen, exactly the spacing is too near
        for centre in (centre for pair in each.pairs(frame.core) for centre in pair):
            box = list(frame.outline)
            box[each.axis :: 2] = centre - half, centre + half
            yield Shape(each.layer.name, (box[0], box[1], box[2], box[3]))


def _clearance(landing: Landing, layer: Layer, width: int, bond: Bond, grid: int) -> int:
    """From an HBT's centre to a shape of this width on this layer."""
    if layer.level >= landing.layers.pad.level:
        return max(bond.size) // 2 + max(bond.spacing, layer.spacing_from(width))
    if landing.packing == Packing.TIGHTEST and layer == landing.layers.below:
        return max(landing.half) + end_spacing(layer)  # room for a via, but not for a long wire beside a wide stripe
    patches = [max(box) for name, box in via_stack(landing.layers.stack, grid) if name == layer.name]
    return max([*landing.half, *patches]) + layer.spacing_from(width)


def kept_from(shapes: Sequence[Shape], library: Library, landing: Landing, bond: Bond) -> Iterator[Box]:
    """A keep-out for each shape on a layer that an HBT or its escape uses, or above."""
    for name, (x0, y0, x1, y1) in shapes:
        if (layer := library.layers.get(name)) and layer.level >= landing.layers.below.level:
            margin = _clearance(landing, layer, min(x1 - x0, y1 - y0), bond, library.grid)
            yield x0 - margin, y0 - margin, x1 + margin, y1 + margin
