"""From the cells' power and a platform's [heat] table to each die's map and peak."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from or3d.formats.platform import Platform
from or3d.formats.results.maps import SIDE, DesignMaps, DieMap, tiles
from or3d.model.arrays import Floats
from or3d.signoff.heat.conduction import Slab, rises
from or3d.timing.sta.power import DiePower

KEY = "temperature_c"
#: The overlaps of this many cells with the tiles' rows and columns are held at once.
_CELLS_AT_ONCE = 10_000


class Temperatures(NamedTuple):
    """Of one design."""

    maps: DesignMaps  # of the dies that are made

    def figure(self, die: str | None = None) -> dict[str, float | None]:
        """The peak of a die, or of them all."""
        peaks = [float(own[KEY].values.max()) for name, own in self.maps.items() if die in (None, name)]
        return {KEY: round(max(peaks), 3) if peaks else None}


def temperatures(dies: Mapping[str, DiePower], platform: Platform) -> Temperatures:
    """`dies` are a stack's, the bottom one first, or one alone. A top die that holds nothing is not made."""
    rules, (first, *others) = platform.heat, dies
    made = [first, *(name for name in others if len(dies[name].watts))]
    made.sort(key=lambda name: name != rules.sink)
    layers, planes = layers_of(platform, len(made))
    x0, y0, x1, y1 = outline = dies[first].outline
    block = x1 - x0, y1 - y0
    die = block if rules.whole_die else (max(block[0], rules.die_size[0]), max(block[1], rules.die_size[1]))
    # A smaller top die is taken to be as large as the bottom die, with no power where it is missing.
    watts = {
        plane: tile_watts(dies[name]._replace(outline=outline), tiles(outline, SIDE))
        for name, plane in zip(made, planes, strict=True)
    }
    package = rules.ambient + rules.package_resistance * sum(own.sum() for own in watts.values())
    found = dict(zip(made, rises(layers, watts, block, die).values(), strict=True))
    return Temperatures({name: {KEY: DieMap(outline, package + found[name])} for name in dies if name in found})


def layers_of(platform: Platform, dies: int) -> tuple[list[Slab], list[int]]:
    """From the package on, and how many of them lie before each die's transistors."""
    rules = platform.heat
    silicon, metal = Slab(platform.die_thickness, rules.silicon_conductivity), Slab(*rules.metal)
    near = [Slab(*rules.interface), silicon, metal]
    return (near, [2]) if dies == 1 else ([*near, Slab(*rules.bond), metal, silicon], [2, 5])


def tile_watts(die: DiePower, shape: tuple[int, int]) -> Floats:
    """(rows, columns). A cell or a macro spreads its power evenly over its area."""
    found = np.zeros(shape)
    for start in range(0, len(die.watts), _CELLS_AT_ONCE):
        boxes, watts = (each[start : start + _CELLS_AT_ONCE] for each in (die.boxes, die.watts))
        in_column, in_row = (_shares(boxes[:, k::2], die.outline[k::2], shape[1 - k]) for k in range(2))
        found += (in_row.T * watts) @ in_column
    return found


def _shares(spans: Floats, side: tuple[float, ...], count: int) -> Floats:
    """(cells, count) of each span in each tile. What lies outside the die counts in the tile at its edge."""
    cuts, low, high = np.linspace(side[0], side[1], count + 1)[1:-1], spans[:, :1], spans[:, 1:]
    return np.diff(np.clip((cuts - low) / np.maximum(high - low, 1e-9), 0, 1), prepend=0, append=1)


def assumptions(platform: Platform) -> dict[str, Any]:
    """What findings hold under `heat`: the platform's values, and the same in words."""
    rules = platform.heat

    def layer(thickness: float, conductivity: float) -> str:
        return f"{thickness:g} µm at {conductivity:g} W/mK"

    size = " × ".join(f"{side:,g}" for side in rules.die_size)
    around = "the whole die" if rules.whole_die else f"a block in the middle of an idle die of at least {size} µm"
    words = (
        f"The design is {around}. All heat leaves through the back of the {rules.sink} die, or of the only one, an "
        f"interface of {layer(*rules.interface)}, and a package of {rules.package_resistance:g} K/W, into "
        f"{rules.ambient:g} °C. A die's silicon is {layer(platform.die_thickness, rules.silicon_conductivity)}, its "
        f"metal {layer(*rules.metal)}, and the bond {layer(*rules.bond)}."
    )
    values = {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(rules).items()}
    return {**values, "die_thickness": platform.die_thickness, "assumed": words}
