"""What an HBT is made of, from a technology's rules.

A router cannot reach a pad: it is wider than a wire, off the tracks, and part of a cover cell. So the net ends at a
*landing*, a port one wire wide on a track of the highest signal layer. The pad lies on a layer above, on no net, and
its master holds the stack of vias between the two.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

from or3d.design.fold.layout import (
    DUMMY_MASTER,
    HBT_MASTER,
    HBT_PIN,
    TOP_DUMMY_MASTER,
    TOP_HBT_MASTER,
    Layer,
    Library,
    Shape,
)
from or3d.errors import InputError
from or3d.formats.platform import Platform
from or3d.model.arrays import Box
from or3d.model.netlist import TIER_NAMES

#: Where a layer has rules for a wire's end, no open technology asks for more than this many times the spacing there.
END_SPACINGS = 2
#: The tracks of the layer below that a wire may pass before it comes down.
ESCAPE_TRACKS = 2


class Packing(IntEnum):
    """How close landings lie. The closer, the harder the router has to work."""

    LOOSE = 0  # side by side they are three tracks apart, which leaves wires a way between them
    TIGHT = 1  # two tracks apart
    TIGHTEST = 2  # and end to end, a wire must come down at the first track, unless wires' ends have rules of their own


class BondLayers(NamedTuple):
    below: Layer  # the wire comes up from this one
    stack: tuple[Layer, ...]  # from the landing's to the pad's

    @property
    def landing(self) -> Layer:
        return self.stack[0]

    @property
    def pad(self) -> Layer:
        return self.stack[-1]

    @classmethod
    def between(cls, library: Library, landing_level: int, pad_level: int) -> "BondLayers":
        below, *stack = (each for each in library.layers.values() if landing_level - 1 <= each.level <= pad_level)
        return cls(below, tuple(stack))


class Landing(NamedTuple):
    """One die's half of every HBT."""

    layers: BondLayers
    half: tuple[int, int]  # of the port's width and height
    escape: tuple[int, int]  # the least distance between two centres
    packing: Packing = Packing.LOOSE
    wire_escape: tuple[int, int] = (0, 0)  # the same, if the vias up to the pad needed no room

    def port(self, x: int, y: int) -> Shape:
        return Shape(self.layers.landing.name, (x - self.half[0], y - self.half[1], x + self.half[0], y + self.half[1]))


def bond_layers(library: Library, platform: Platform, tier: int) -> BondLayers:
    """The pads lie above bond.layer, or on it if it is the top metal. The landings lie under them, or on max_layer.

    The pads of an array are always on the top metal. That leaves the landings where they are.
    """
    name, highest = platform.bond.layer, platform.dies[tier].max_layer
    pad = min(library.layers[name].level + 1, len(library.layers))
    if pad < 3:
        raise InputError(f"an HBT needs three routing layers, and bond.layer {name} has too few around it")
    face = len(library.layers) if platform.bond.array else pad
    if highest is None:
        return BondLayers.between(library, pad - 1, face)
    lowest = library.layers[platform.routing.min_layer]
    choices = [layer.name for layer in library.layers.values() if layer.level > lowest.level]
    if highest not in choices:
        raise InputError(
            f"{TIER_NAMES[tier]}.max_layer of platform {platform.name} is {highest}, but it must be a routing layer "
            f"above {lowest.name}: {', '.join(choices)}"
        )
    return BondLayers.between(library, min(library.layers[highest].level, pad - 1), face)


def make_landing(
    layers: BondLayers, track_step: tuple[int, int], grid: int, packing: Packing = Packing.LOOSE
) -> Landing:
    """The least port that the rules allow, with room beyond each end.

    The router leaves a port along its layer only, and then comes down at the first or the second track of the layer
    below. It mends a clash between two such wires, but not one between a wire and the next port.
    """
    below, layer = layers.below, layers.landing
    along, across = (0, 1) if layer.horizontal else (1, 0)
    from_below, to_pad = (via_reach(each.via_up, layer) for each in (below, layer))
    width = layer.width / 2 if layer.rect_only else max(layer.width / 2, to_pad[across])
    length = max(from_below[along], to_pad[along], layer.min_area / (4 * width))
    half, escape = [0, 0], [0, 0]
    half[along], half[across] = (math.ceil(each / grid) * grid for each in (length, width))
    is_short = packing == Packing.TIGHTEST and not (layer.has_end_rules or below.has_end_rules)
    wire_end = (1 if is_short else ESCAPE_TRACKS) * track_step[along] + math.ceil(from_below[along])
    escape[along] = wire_end + half[along] + end_spacing(layer)
    patch = math.ceil(max(2 * via_reach(below.via_up, below)[across], below.min_area / below.width))
    escape[across] = max(
        3 * track_step[across] if packing == Packing.LOOSE else 2 * layer.pitch[across],
        patch + end_spacing(below),
        2 * half[across] + layer.spacing_from(2 * half[across]),
    )
    for_wire = escape[0], escape[1]
    for size, spacing in _stacked_sizes(layers, grid):
        escape = [max(escape[axis], size[axis] + spacing) for axis in range(2)]
    return Landing(layers, (half[0], half[1]), (escape[0], escape[1]), packing, for_wire)


def can_stagger(landing: Landing, step: tuple[int, int], grid: int) -> bool:
    """Whether HBTs may be diagonal neighbours on a lattice of this step, and two steps apart in a line."""
    return (
        all(own <= 2 * each for own, each in zip(landing.escape, step, strict=True))
        and any(own <= each for own, each in zip(landing.wire_escape, step, strict=True))
        and all(
            math.hypot(max(step[0] - width, 0), max(step[1] - height, 0)) >= spacing
            for (width, height), spacing in _stacked_sizes(landing.layers, grid)
        )
    )


def _stacked_sizes(layers: BondLayers, grid: int) -> list[tuple[tuple[int, int], int]]:
    """Of each shape between a landing and its pad: its width and height, and its layer's spacing."""
    spacing = {each.name: end_spacing(each) for each in layers.stack}
    spacing |= {cut.layer: each.cut_spacing for each in layers.stack for cut in cuts(each, layers.stack)}
    return [((x1 - x0, y1 - y0), spacing[name]) for name, (x0, y0, x1, y1) in via_stack(layers.stack, grid)]


def end_spacing(layer: Layer) -> int:
    return END_SPACINGS * layer.spacing if layer.has_end_rules else layer.spacing


def via_reach(via: tuple[Shape, ...], layer: Layer) -> tuple[float, float]:
    """How far a via's metal on a layer goes from its centre, in x and in y."""
    boxes = [box for name, box in via if name == layer.name]
    x, y = (max([layer.width / 2, *(abs(edge) for box in boxes for edge in box[axis::2])]) for axis in range(2))
    return x, y


def cuts(layer: Layer, stack: Sequence[Layer]) -> list[Shape]:
    """Of the via from a layer to the next one of the stack."""
    return [] if layer == stack[-1] else [s for s in layer.via_up if all(s.layer != each.name for each in stack)]


def patch_between(lower: Layer, layer: Layer, grid: int) -> Shape:
    """The least metal on `layer` that holds a via from below and one upward, about their centre."""
    along, across = (0, 1) if layer.horizontal else (1, 0)
    half = [max(pair) for pair in zip(via_reach(lower.via_up, layer), via_reach(layer.via_up, layer), strict=True)]
    half[along] = max(half[along], layer.min_area / (4 * half[across]))
    x, y = (math.ceil(each / grid) * grid for each in half)
    return Shape(layer.name, (-x, -y, x, y))


def via_stack(stack: Sequence[Layer], grid: int) -> list[Shape]:
    """What lies between the first and the last of these layers, about its centre: cuts, and metal between them."""
    patches = [patch_between(lower, layer, grid) for lower, layer in pairwise(stack[:-1])]
    return [*patches, *(cut for layer in stack for cut in cuts(layer, stack))]


def pad_masters(landings: Sequence[Landing]) -> tuple[str, str]:
    """By tier. The top die has a master of its own if its landings are on another layer, or its layers are others."""
    top, bottom = ([(layer.name, layer.width, layer.via_up) for layer in each.layers.stack] for each in landings)
    return HBT_MASTER if top == bottom else TOP_HBT_MASTER, HBT_MASTER


def dummy_masters(landings: Sequence[Landing]) -> tuple[str, str]:
    """By tier. The top die has a master of its own if its pads' layer has another name."""
    top, bottom = (each.layers.pad.name for each in landings)
    return DUMMY_MASTER if top == bottom else TOP_DUMMY_MASTER, DUMMY_MASTER


def bump_lef(
    landings: tuple[Landing, Landing], size: int, libraries: Sequence[Library], has_dummies: bool = False
) -> str:
    """The pads' masters. `landings` and `libraries` are by tier."""
    half, stacks = size // 2, dict[str, list[Shape]]()
    for tier, (layers, *_) in enumerate(landings):
        pad = Shape(layers.pad.name, (-half, -half, half, half))
        stacks[pad_masters(landings)[tier]] = [pad, *via_stack(layers.stack, libraries[tier].grid)]
        if has_dummies:
            stacks[dummy_masters(landings)[tier]] = [pad]
    masters = "".join(_master(name, stacks[name], size, libraries[0].units_per_micron) for name in sorted(stacks))
    return f'VERSION 5.8 ;\nBUSBITCHARS "[]" ;\nDIVIDERCHAR "/" ;\n\n{masters}END LIBRARY\n'


def _master(name: str, shapes: list[Shape], size: int, units_per_micron: int) -> str:
    def rectangle(layer: str, box: Box) -> str:
        corners = " ".join(f"{(edge + size // 2) / units_per_micron:.6f}" for edge in box)
        return f"      LAYER {layer} ;\n        RECT {corners} ;\n"

    side = f"{size / units_per_micron:.6f}"
    return f"""MACRO {name}
  CLASS COVER BUMP ;
  ORIGIN 0 0 ;
  SIZE {side} BY {side} ;
  SYMMETRY X Y ;
  PIN {HBT_PIN}
    DIRECTION INOUT ;
    USE SIGNAL ;
    PORT
{"".join(rectangle(*shape) for shape in shapes)}    END
  END {HBT_PIN}
END {name}

"""
