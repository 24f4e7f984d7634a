"""What an HBT is made of, from a technology's rules.

A router cannot reach a pad: it is wider than a wire, off the tracks, and part of a cover cell. So the net ends at a
*landing*, a port one wire wide on a track of the highest signal layer. The pad lies on the layer above, on no net,
and its master holds the via between the two.
"""

import math
from typing import NamedTuple

from or3d.errors import InputError
from or3d.fold.layout import HBT_MASTER, HBT_PIN, Layer, Library, Shape
from or3d.model.arrays import Box

#: Beyond a wire's end, rules ask for more than the spacing beside it. No open technology asks for more than this times.
END_SPACINGS = 2
#: The tracks of the layer below that a wire may pass before it comes down.
ESCAPE_TRACKS = 2
#: Landings side by side are this many tracks apart, which leaves wires a way between them.
TRACKS_APART = 3


class BondLayers(NamedTuple):
    below: Layer  # the wire comes up from this one
    landing: Layer
    pad: Layer


class Landing(NamedTuple):
    """One die's half of every HBT."""

    layers: BondLayers
    half: tuple[int, int]  # of the port's width and height
    escape: tuple[int, int]  # the least distance between two centres

    def port(self, x: int, y: int) -> Shape:
        return Shape(self.layers.landing.name, (x - self.half[0], y - self.half[1], x + self.half[0], y + self.half[1]))


def bond_layers(library: Library, layer: str) -> BondLayers:
    """`layer` is the platform's bond.layer. It has the landings, unless it is the top metal: then it has the pads."""
    layers = list(library.layers.values())
    index = min(list(library.layers).index(layer), len(layers) - 2)
    if index < 1:
        raise InputError(f"an HBT needs three routing layers, and bond.layer {layer} has too few around it")
    return BondLayers(*layers[index - 1 : index + 2])


def make_landing(layers: BondLayers, track_step: tuple[int, int], grid: int) -> Landing:
    """The least port that the rules allow, with room beyond each end.

    The router leaves a port along its layer only, and then comes down at the first or the second track of the layer
    below. It mends a clash between two such wires, but not one between a wire and the next port.
    """
    below, layer, _ = layers
    along, across = (0, 1) if layer.horizontal else (1, 0)
    from_below, to_pad = (via_reach(each.via_up, layer) for each in (below, layer))
    width = layer.width / 2 if layer.rect_only else max(layer.width / 2, to_pad[across])
    length = max(from_below[along], to_pad[along], layer.min_area / (4 * width))
    half, escape = [0, 0], [0, 0]
    half[along], half[across] = (math.ceil(each / grid) * grid for each in (length, width))
    wire_end = ESCAPE_TRACKS * track_step[along] + math.ceil(from_below[along])
    escape[along] = wire_end + half[along] + END_SPACINGS * layer.spacing
    patch = math.ceil(max(2 * via_reach(below.via_up, below)[across], below.min_area / below.width))
    escape[across] = max(
        TRACKS_APART * track_step[across],
        patch + END_SPACINGS * below.spacing,
        2 * half[across] + layer.spacing_from(2 * half[across]),
    )
    return Landing(layers, (half[0], half[1]), (escape[0], escape[1]))


def via_reach(via: tuple[Shape, ...], layer: Layer) -> tuple[float, float]:
    """How far a via's metal on a layer goes from its centre, in x and in y."""
    boxes = [box for name, box in via if name == layer.name]
    x, y = (max([layer.width / 2, *(abs(edge) for box in boxes for edge in box[axis::2])]) for axis in range(2))
    return x, y


def bump_lef(landings: tuple[Landing, Landing], size: int, units_per_micron: int) -> str:
    """The pad's master. It has the via's cut if that is the same on both dies, and fits under the pad."""
    top, bottom = ([cut for cut in each.layers.landing.via_up if cut.layer not in _names(each)] for each in landings)
    cuts = bottom if top == bottom and all(max(map(abs, cut.box)) <= size // 2 for cut in bottom) else []
    half = size // 2

    def rectangle(layer: str, box: Box) -> str:
        corners = " ".join(f"{(edge + half) / units_per_micron:.6f}" for edge in box)
        return f"      LAYER {layer} ;\n        RECT {corners} ;\n"

    shapes = "".join(rectangle(*shape) for shape in [(landings[0].layers.pad.name, (-half, -half, half, half)), *cuts])
    side = f"{size / units_per_micron:.6f}"
    return f"""VERSION 5.8 ;
BUSBITCHARS "[]" ;
DIVIDERCHAR "/" ;

MACRO {HBT_MASTER}
  CLASS COVER BUMP ;
  ORIGIN 0 0 ;
  SIZE {side} BY {side} ;
  SYMMETRY X Y ;
  PIN {HBT_PIN}
    DIRECTION INOUT ;
    USE SIGNAL ;
    PORT
{shapes}    END
  END {HBT_PIN}
END {HBT_MASTER}

END LIBRARY
"""


def _names(landing: Landing) -> list[str]:
    return [layer.name for layer in landing.layers]
