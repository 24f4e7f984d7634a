"""Each die's power grid: where pdngen will put its stripes, and the script that has it do so."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import HBT_MASTERS, HBT_PIN, SUPPLY_USES, Layer, Layout, Library, Shape
from or3d.errors import InputError
from or3d.formats.platform import Platform, PowerRules
from or3d.model.arrays import Box
from or3d.model.netlist import TOP
from or3d.model.orientation import turned_offset
from or3d.model.rows import table
from or3d.model.stage.journal import Journal
from or3d.runtime.tcl import quote

WHOLE_CORE = "or3d_core"
#: The nets that a die gets if the input has no supplies.
USUAL_NETS = {"POWER": "VDD", "GROUND": "VSS"}
#: OpenROAD's names for the nets of 1'b0 and 1'b1.
CONSTANT_NETS = "zero_", "one_"
_PADS_AS_OBSTRUCTIONS = f"""\
# pdngen keeps twice the spacing from a fixed cell's pins, and would cut the stripes beside the HBTs' pads.
# So while it runs, the pads are plain obstructions.
proc or3d_loosen_pads {{args}} {{
  set block [ord::get_db_block]
  set ::or3d_pads [set ::or3d_obstructions {{}}]
  foreach pad [$block getInsts] {{
    if {{[[$pad getMaster] getName] ni {{{" ".join(HBT_MASTERS)}}}}} continue
    lappend ::or3d_pads $pad [$pad getPlacementStatus]
    $pad setPlacementStatus PLACED
    lassign [$pad getLocation] x y
    foreach box [[lindex [[[$pad getMaster] findMTerm {HBT_PIN}] getMPins] 0] getGeometry] {{
      set corners [lmap at [list $x $y $x $y] edge {{xMin yMin xMax yMax}} {{expr {{$at + [$box $edge]}}}}]
      lappend ::or3d_obstructions [odb::dbObstruction_create $block [$box getTechLayer] {{*}}$corners]
    }}
  }}
}}
proc or3d_fix_pads {{args}} {{
  foreach {{pad status}} $::or3d_pads {{$pad setPlacementStatus $status}}
  foreach obstruction $::or3d_obstructions {{odb::dbObstruction_destroy $obstruction}}
}}
foreach {{or3d_when or3d_what}} {{enter or3d_loosen_pads leave or3d_fix_pads}} {{
  trace remove execution pdngen $or3d_when $or3d_what
  trace add execution pdngen $or3d_when $or3d_what
}}"""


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

    @property
    def apart(self) -> int:
        """From the middle of a ground stripe to that of its power stripe."""
        return self.width + self.spacing

    def pairs(self, core: Box) -> list[tuple[int, int]]:
        """The centres of each pair. The last one's second stripe may lie outside the core, and is then not made."""
        low, high = core[self.axis :: 2]
        return [(at, at + self.width + self.spacing) for at in range(low + self.offset, high + 1, self.pitch)]

    def shape(self, core: Box, centre: int) -> Shape:
        """A stripe across the whole core."""
        low, high = centre - self.width // 2, centre + self.width // 2
        return Shape(self.layer.name, (core[0], low, core[2], high) if self.axis else (low, core[1], high, core[3]))

    def gaps(self, core: Box) -> list[Box]:
        """The parts of the core that are more than the layer's spacing from every stripe."""
        reach, boxes = self.width // 2 + self.layer.spacing_from(self.width) + 1, []
        centres = [core[self.axis] - reach, *chain(*self.pairs(core)), core[self.axis + 2] + reach]
        for low, high in ((one + reach, other - reach) for one, other in pairwise(centres)):
            if low < high:
                boxes.append((core[0], low, core[2], high) if self.axis else (low, core[1], high, core[3]))
        return boxes

    def closer(self, times: int, grid: int) -> "Stripes":
        """So many times as many. Stripes that keep to the tracks still do."""
        track = self.layer.pitch[self.axis]
        step = track if self.pitch % track == 0 else grid
        pitch = self.pitch // times // step * step
        spacing = min(self.spacing, pitch // 2 // grid * grid - self.width)
        offset = self.offset - max(self.offset - self.width, 0) // pitch * pitch
        return self._replace(pitch=pitch, spacing=spacing, offset=offset)

    def carried(self, core: Box, other: Box) -> "Stripes":
        """The stripes on the same lines, counted from the edge of another core."""
        if not (shift := core[self.axis] - other[self.axis]):
            return self
        return self._replace(offset=self.width // 2 + (self.offset + shift - self.width // 2) % self.pitch)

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
    #: Of the bottom die, if the top die's grid is another: the pairs that both have, on this die's highest layer.
    shared: Stripes | None = None
    #: Whether the power stripe of each such pair is a third one, which only passes the top die's supply on.
    passes_power: bool = False

    @property
    def for_hbts(self) -> "PowerGrid":
        """With the highest stripes that supply HBTs may use."""
        return self._replace(stripes=(*self.stripes[:-1], self.shared)) if self.shared else self

    def passing(self, core: Box) -> list[Shape]:
        """The stripes of the top die's supply."""
        if not (self.passes_power and (own := self.shared)):
            return []
        centres = [at for _, at in own.pairs(core) if at + own.width // 2 <= core[own.axis + 2]]
        return [own.shape(core, at) for at in centres]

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

    def carried(self, core: Box, other: Box) -> "PowerGrid":
        stripes = tuple(each.carried(core, other) for each in self.stripes)
        return self._replace(stripes=stripes, shared=self.shared and self.shared.carried(core, other))

    def on_die(self, cores: Sequence[Box], tier: int, grid: int) -> "PowerGrid":
        """Both dies' stripes are counted from the top die's core, so that supply HBTs find them over each other."""
        return self.within(cores[TOP], grid).carried(cores[TOP], cores[tier])


def _unfit_layer(rules: PowerRules, library: Library) -> str | None:
    """A layer of the grid that the technology lacks, or on which its wires are wider than the grid's."""
    widths = [(name, library.units(width)) for name, width in (*rules.rails, *(each[:2] for each in rules.stripes))]
    return next(
        (name for name, width in widths if name not in library.layers or width < library.layers[name].width), None
    )


def _rules_for(platform: Platform, tier: int, library: Library) -> PowerRules:
    """With the turned stripes, if the platform has any and the lowest of its others would not cross the rails."""
    rules = platform.dies[tier].power or platform.power
    layers = [library.layers[name] for name, *_ in rules.stripes if name in library.layers]
    is_turned = bool(layers) and min(layers, key=lambda layer: layer.level).horizontal
    return replace(rules, stripes=rules.turned_stripes) if is_turned and rules.turned_stripes else rules


def _check_room(stripes: Stripes, platform: Platform, micron: int) -> None:
    start, least = f"platform {platform.name} has stripes on {stripes.layer.name}", stripes.layer.spacing
    if stripes.spacing < max(least, 1):
        raise InputError(f"{start} that are too close: give them a spacing of at least {max(least, 1) / micron:g} µm")
    if stripes.pitch < stripes.pair_width + stripes.spacing:  # pdngen's rule
        raise InputError(
            f"{start} whose pitch cannot hold a pair of them: give them one of at least "
            f"{(stripes.pair_width + stripes.spacing) / micron:g} µm, which is twice their width and spacing"
        )


def power_grid(platform: Platform, tier: int, library: Library, journal: Journal) -> PowerGrid:
    rules = _rules_for(platform, tier, library)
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
    for each in stripes:
        _check_room(each, platform, library.units_per_micron)
    return PowerGrid(
        tuple((library.layers[name], width) for name, width in rails.items()),
        tuple(sorted(stripes, key=lambda each: each.layer.level)),
    )


def pdn_script(
    grid: PowerGrid,
    die: Layout,
    library: Library,
    core: Box,
    pad_layer: Layer,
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
    pin_wires, pin_layers = _macro_pins(grid, die, library)
    rails = grid.rails if die.floorplan.rows else ()
    ports = f" -pins {quote(grid.stripes[-1].layer.name)}" if pins and grid.stripes else ""
    lines += [*pin_wires, *domains, f"define_pdn_grid -name cells -voltage_domains {domain}{ports}"]
    stripe = "add_pdn_stripe -grid cells -layer {} -width {}"
    lines += [f"{stripe.format(quote(layer.name), microns(width))} -followpins" for layer, width in rails]
    for each in grid.stripes:
        lengths = map(microns, (each.spacing, each.pitch, each.offset))
        lines += [
            stripe.format(quote(each.layer.name), microns(each.width))
            + " -spacing {} -pitch {} -offset {}".format(*lengths)
        ]
    layers = [*(layer for layer, _ in rails), *(each.layer for each in grid.stripes)]
    for lower, upper in dict.fromkeys([*pairwise(layers), *pin_layers]):
        lines += [f"add_pdn_connect -grid cells -layers {{{quote(lower.name)} {quote(upper.name)}}}"]
    if any(each.layer == pad_layer for each in grid.stripes):
        lines += ["", _PADS_AS_OBSTRUCTIONS]
    lines += ["", "# The sites that are kept for supply HBTs: net, x and y in microns."]
    lines += ["# One that is beside its stripe needs a strap to it.", "set or3d_supply_sites {"]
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
    pins = {(term.name, term.use) for term in terms if term.use in SUPPLY_USES}
    # Only a rule makes a net, so a die with no cells gets one that has nothing to match.
    pins |= {(net, use) for use, net in nets.items() if net not in die.nets.names and use not in dict(pins).values()}
    for name, use in sorted(pins):
        if name not in connected:
            yield f"add_global_connection -net {quote(nets[use])} -pin_pattern {{^{re.escape(name)}$}} -{use.lower()}"


def placed_shapes(shapes: Sequence[Shape], die: Layout, instance: int) -> list[Shape]:
    """A master's shapes, which are given from its lower-left corner, where an instance of it has them."""
    master, corners = die.masters[die.instances.master[instance]], table([box for _, box in shapes]).reshape(-1, 2)
    size, orient = np.array([(master.width, master.height)] * len(corners)), die.instances.orient[instance]
    turned = turned_offset(corners.astype(float), size.reshape(-1, 2), np.full(len(corners), orient))
    boxes = np.sort((turned.astype(np.int64) + die.instances.xy[instance]).reshape(-1, 2, 2), axis=1).reshape(-1, 4)
    return [Shape(layer, tuple(box)) for (layer, _), box in zip(shapes, boxes.tolist(), strict=True)]


def _macro_pins(grid: PowerGrid, die: Layout, library: Library) -> tuple[list[str], list[tuple[Layer, Layer]]]:
    """The lines that lay wires over the macros' supply pins, and the layers that must be connected to feed those.

    pdngen then treats the pins as it does rails. Its own grids for macros cannot put vias through a region's layers.
    A pin is fed on its highest layer, by the next stripes above the macro that run across it.
    """
    rows, pairs = [], []
    for index in np.flatnonzero(die.having([master.name in library.macro_supplies for master in die.masters])).tolist():
        master = die.masters[die.instances.master[index]].name
        above = [each for each in grid.stripes if each.layer.level > library.top_levels[master]]
        for pin, shapes in library.macro_supplies[master].items():
            shapes = [shape for shape in shapes if shape.layer in library.layers]
            highest = max((library.layers[shape.layer].level for shape in shapes), default=0)
            for name, box in placed_shapes(shapes, die, index):
                layer, sides = library.layers[name], (box[2] - box[0], box[3] - box[1])
                across = [each.layer for each in above if sides[each.axis] >= sides[1 - each.axis]]
                if layer.level == highest and across:
                    pairs.append((layer, across[0]))
                    names = " ".join(map(quote, (die.instances.names[index], pin, name)))
                    rows.append(f"  {names} {{{' '.join(map(str, box))}}}")
    lines = [
        "# Wires over the macros' supply pins, for the stripes to be connected to.",
        "foreach {or3d_macro or3d_pin or3d_layer or3d_box} {",
        *rows,
        "} {",
        "  set or3d_net [[[[ord::get_db_block] findInst $or3d_macro] findITerm $or3d_pin] getNet]",
        "  if {$or3d_net ne {NULL}} {",
        "    set or3d_wire [odb::dbSWire_create $or3d_net ROUTED]",
        "    odb::dbSBox_create $or3d_wire [[ord::get_db_tech] findLayer $or3d_layer] {*}$or3d_box BLOCKWIRE",
        "  }",
        "}",
    ]
    return lines if rows else [], pairs
