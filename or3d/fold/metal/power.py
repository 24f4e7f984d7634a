"""Each die's power grid: where pdngen will put its stripes, and the script that has it do so."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from or3d.fold.layout import SUPPLY_USES, Layer, Layout, Library
from or3d.formats.platform import Platform, PowerRules
from or3d.model.arrays import Box
from or3d.runtime.tcl import quote
from or3d.stage.journal import Journal

WHOLE_CORE = "or3d_core"
#: The nets that a die gets if the input has no supplies.
USUAL_NETS = {"POWER": "VDD", "GROUND": "VSS"}
#: OpenROAD's names for the nets of 1'b0 and 1'b1.
CONSTANT_NETS = "zero_", "one_"


class Stripes(NamedTuple):
    """Pairs of stripes on one layer, the ground stripe first."""

    layer: Layer
    width: int
    spacing: int
    pitch: int
    offset: int

    @property
    def axis(self) -> int:
        """That of the coordinate which a stripe keeps."""
        return int(self.layer.horizontal)

    @property
    def pair_width(self) -> int:
        return 2 * self.width + self.spacing

    def pairs(self, core: Box) -> list[tuple[int, int]]:
        """The centres of each pair. The last one's second stripe may lie outside the core, and is then not made."""
        low, high = core[self.axis :: 2]
        return [(at, at + self.width + self.spacing) for at in range(low + self.offset, high + 1, self.pitch)]

    def within(self, core: Box, grid: int) -> "Stripes":
        """pdngen refuses a core that ends before the first pair does. There the pair closes up and moves in."""
        room = core[self.axis + 2] - core[self.axis]
        if self.offset + self.pair_width <= room:
            return self
        gap = max(self.layer.spacing_from(self.width), (room // 3 - self.width) // grid * grid)
        closed = self._replace(spacing=min(self.spacing, gap))
        spare = room - closed.pair_width
        return self if spare < 0 else closed._replace(offset=(spare + self.width) // (2 * grid) * grid)


class PowerGrid(NamedTuple):
    rails: tuple[tuple[Layer, int], ...] = ()  # with their widths
    stripes: tuple[Stripes, ...] = ()  # from the lowest layer up

    @property
    def channel(self) -> int:
        """The length of row that is sure to pass under both stripes of a pair; 0 if there are none."""
        each = next((each for each in self.stripes if each.axis == 0), None)
        if each is None:
            return 0
        # Where power and ground are evenly spread, either may be the first.
        return each.pitch + (each.width if 2 * each.pair_width > each.pitch else each.pair_width)

    def within(self, core: Box, grid: int) -> "PowerGrid":
        return self._replace(stripes=tuple(each.within(core, grid) for each in self.stripes))


def _unfit_layer(rules: PowerRules, library: Library) -> str | None:
    """A layer of the grid that the technology lacks, or on which its wires are wider than the grid's."""
    widths = [(name, library.units(width)) for name, width in (*rules.rails, *(each[:2] for each in rules.stripes))]
    return next(
        (name for name, width in widths if name not in library.layers or width < library.layers[name].width), None
    )


def power_grid(platform: Platform, tier: int, library: Library, journal: Journal) -> PowerGrid:
    rules = platform.dies[tier].power or platform.power
    if layer := _unfit_layer(rules, library):
        journal.warn(
            f"the power grid of platform {platform.name} does not suit this technology's {layer}, so no room "
            "is kept for one: give its [power] table"
        )
        return PowerGrid()
    rails = {name: library.units(width) for name, width in rules.rails}
    if not platform.is_users and library.rail and library.rail[0] in rails:  # a wider one would touch the cells' pins
        rails[library.rail[0]] = min(rails[library.rail[0]], library.rail[1])
    stripes = [Stripes(library.layers[name], *map(library.units, lengths)) for name, *lengths in rules.stripes]
    return PowerGrid(
        tuple((library.layers[name], width) for name, width in rails.items()),
        tuple(sorted(stripes, key=lambda each: each.layer.level)),
    )


def pdn_script(
    grid: PowerGrid,
    die: Layout,
    library: Library,
    core: Box,
    supply_sites: Sequence[tuple[str, int, int]],
    pins: bool = False,
) -> str:
    """Tcl that defines the grid on a die as it is written. `pdngen` then builds it.

    With `pins`, the highest stripes are the supplies' ports, and so are not cut back to their last via.
    """

    def microns(length: int) -> str:
        return str(length / library.units_per_micron)

    nets = {use: supply_net(die, use) for use in SUPPLY_USES}
    lines = [f"# The power grid of {die.name}. Read the die, source this file, and run pdngen."]
    lines += [*_connections(die, nets), "global_connect"]
    domain, domains = _domain(die, core, nets)
    ports = f" -pins {quote(grid.stripes[-1].layer.name)}" if pins and grid.stripes else ""
    lines += [*domains, f"define_pdn_grid -name cells -voltage_domains {domain}{ports}"]
    stripe = "add_pdn_stripe -grid cells -layer {} -width {}"
    lines += [f"{stripe.format(quote(layer.name), microns(width))} -followpins" for layer, width in grid.rails]
    for each in grid.stripes:
        lengths = map(microns, (each.spacing, each.pitch, each.offset))
        lines += [
            stripe.format(quote(each.layer.name), microns(each.width))
            + " -spacing {} -pitch {} -offset {}".format(*lengths)
        ]
    layers = [*(layer for layer, _ in grid.rails), *(each.layer for each in grid.stripes)]
    lines += [_connect("cells", lower, upper) for lower, upper in pairwise(layers)]
    lines += _macro_grids(grid, die, library, domain)
    lines += ["", "# The sites that are kept for supply HBTs: net, x and y in microns.", "set or3d_supply_sites {"]
    lines += [f"  {quote(nets[use])} {microns(x)} {microns(y)}" for use, x, y in supply_sites]
    return "\n".join([*lines, "}", ""])


def _domain(die: Layout, core: Box, nets: dict[str, str]) -> tuple[str, list[str]]:
    """The voltage domain that the grid covers, and the lines that make it.

    pdngen's own core is the bounding box of the rows. A macro at the core's edge lies outside that, and would get no
    stripes, so a die with macros has a domain of the whole core.
    """
    supplies = f"-power {quote(nets['POWER'])} -ground {quote(nets['GROUND'])}"
    lines = [f"set_voltage_domain -name CORE {supplies}"]
    if not die.having([master.type.startswith("BLOCK") for master in die.masters]).any():
        return "CORE", lines
    return WHOLE_CORE, [
        *lines,
        f"if {{[[ord::get_db_block] findRegion {WHOLE_CORE}] eq {{NULL}}}} {{",
        f"  odb::dbBox_create [odb::dbRegion_create [ord::get_db_block] {WHOLE_CORE}] {' '.join(map(str, core))}",
        "}",
        f"set_voltage_domain -name {WHOLE_CORE} -region {WHOLE_CORE} {supplies}",
    ]


def supply_net(die: Layout, use: str) -> str:
    """Of several, the one with most pins."""
    own = [net for net, each in enumerate(die.nets.uses) if each == use and not _is_constant(die, net)]
    return die.nets.names[max(own, key=lambda net: (die.pins.net == net).sum())] if own else USUAL_NETS[use]


def _is_constant(die: Layout, net: int) -> bool:
    """Whether a net of a supply's type only ties signal pins to 0 or 1, be they on the other die."""
    terms = [term for master in die.masters for term in master.terms]
    uses = {terms[term].use for term in set(die.pin_terms()[die.pins.net == net].tolist())}
    return (bool(uses) or die.nets.names[net] in CONSTANT_NETS) and not uses & set(SUPPLY_USES)


def _connections(die: Layout, nets: dict[str, str]) -> Iterator[str]:
    """Rules for the supply pins of a name that the die leaves unconnected. Other pins keep their nets."""
    terms = [term for master in die.masters for term in master.terms]
    connected = {terms[term].name for term in set(die.pin_terms().tolist())}
    for name, use in sorted({(term.name, term.use) for term in terms if term.use in SUPPLY_USES}):
        if name not in connected:
            yield f"add_global_connection -net {quote(nets[use])} -pin_pattern {{^{re.escape(name)}$}} -{use.lower()}"


def _connect(grid: str, lower: Layer, upper: Layer) -> str:
    return f"add_pdn_connect -grid {grid} -layers {{{quote(lower.name)} {quote(upper.name)}}}"


def _macro_grids(grid: PowerGrid, die: Layout, library: Library, domain: str) -> Iterator[str]:
    """Each macro's supply pins, on its highest layer, are fed from the next stripes above."""
    by_level = {layer.level: layer for layer in library.layers.values()}
    macros = [master for master in die.masters if master.type.startswith("BLOCK")]
    for number, master in enumerate(each for each in macros if any(term.use in SUPPLY_USES for term in each.terms)):
        level = library.top_levels[master.name]
        if level and (above := next((each.layer for each in grid.stripes if each.layer.level > level), None)):
            cells = f"{{^{re.escape(master.name)}$}}"
            yield f"define_pdn_grid -name macro_{number} -voltage_domains {domain} -macro -cells {cells}"
            yield _connect(f"macro_{number}", by_level[level], above)
