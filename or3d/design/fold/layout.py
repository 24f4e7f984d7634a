"""A library and a block of OpenDB as plain values, which cross between processes. Lengths are database units."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from or3d.formats.lef import EdgeRules, Foreign
from or3d.formats.platform import RoutingRules
from or3d.model.arrays import Bools, Box, Ints
from or3d.model.orientation import turned_size

#: `Instances.status`
UNPLACED, PLACED, FIXED = 0, 1, 2
SUPPLY_USES = ("POWER", "GROUND")
HBT_MASTER, HBT_PIN = "OR3D_HBT", "PAD"
#: The top die's pads are of this master if the two dies' landings are on different layers.
TOP_HBT_MASTER = "OR3D_HBT_TOP"
HBT_MASTERS = HBT_MASTER, TOP_HBT_MASTER
#: A pad of the array that is joined to nothing.
DUMMY_MASTER = "OR3D_DUMMY"
#: The top die's are of this master if the two dies' pads are on layers of different names. A die has only its own.
TOP_DUMMY_MASTER = "OR3D_DUMMY_TOP"
DUMMY_MASTERS = DUMMY_MASTER, TOP_DUMMY_MASTER
PAD_MASTERS = *HBT_MASTERS, *DUMMY_MASTERS
_CORNERS = "ENDCAP_TOPLEFT", "ENDCAP_TOPRIGHT", "ENDCAP_BOTTOMLEFT", "ENDCAP_BOTTOMRIGHT"
#: A slice of a list costs about as much as picking this many items.
LONG_RUN = 8


class MasterPin(NamedTuple):
    """A pin of a master, at the centre of the bounding box of its shapes."""

    name: str
    x: float
    y: float
    direction: str
    use: str

    @property
    def is_signal(self) -> bool:
        """Some libraries give well pins the use SIGNAL, but those are neither inputs nor outputs."""
        return self.use not in SUPPLY_USES and self.direction != "INOUT"


class Master(NamedTuple):
    name: str
    type: str  # OpenDB's word for the LEF class: CORE, CORE_WELLTAP, BLOCK, COVER_BUMP...
    width: int
    height: int
    symmetry: str  # those of "X", "Y" and "R90" that it has
    site: str | None
    terms: tuple[MasterPin, ...]

    @property
    def in_rows(self) -> bool:
        return self.type.startswith("CORE") or (self.type.startswith("ENDCAP") and not self.is_pad)

    @property
    def is_pad(self) -> bool:
        """Whether it is a part of a pad ring. The only cover cells that a circuit keeps are the ring's bond pads."""
        return self.type.startswith("PAD") or self.is_spacer or self.is_cover

    @property
    def is_spacer(self) -> bool:
        """Whether it is a filler or a corner of a pad ring."""
        return self.type in ("PAD_SPACER", *_CORNERS)

    @property
    def is_cover(self) -> bool:
        """Bumps do not count."""
        return self.type == "COVER"

    @property
    def is_physical(self) -> bool:
        """Whether it is a tap, an endcap or a filler, which belongs to the rows and not to the circuit."""
        return self.in_rows and any(word in self.type for word in ("WELLTAP", "SPACER", "ENDCAP"))

    @property
    def is_filler(self) -> bool:
        return self.in_rows and "SPACER" in self.type

    @property
    def is_diode(self) -> bool:
        return self.in_rows and "ANTENNACELL" in self.type

    @property
    def has_signals(self) -> bool:
        return any(term.is_signal for term in self.terms)

    @property
    def buses(self) -> list[str]:
        return list(dict.fromkeys(term.name.rpartition("[")[0] for term in self.terms if term.name.endswith("]")))

    def on(self, site: "Site") -> "Master":
        return self._replace(site=site.name)


class Rails(NamedTuple):
    """The supply pins that run along a standard cell's lower and upper edge."""

    lower: str  # POWER or GROUND
    upper: str
    layer: str  # of the lower one
    width: int
    pins: tuple[str, ...]  # the names of those that lie on rails


class Shape(NamedTuple):
    layer: str
    box: Box


class Abstract(NamedTuple):
    """What is needed to lay a master's GDS on its LEF. Boxes are as the LEF gives them, before ORIGIN shifts them."""

    frame: Box
    pins: tuple[Shape, ...]  # one shape of each
    foreign: tuple[Foreign, ...]


class Layer(NamedTuple):
    """A routing layer"""

    name: str
    level: int
    horizontal: bool
    width: int
    spacing: int
    pitch: tuple[int, int]
    offset: tuple[int, int]
    min_area: int
    wide_spacing: tuple[tuple[int, int], ...] = ()  # a width, and the spacing that long shapes up to that width need
    rect_only: bool = False  # no wire may leave a shape that is wider than itself
    via_up: tuple[Shape, ...] = ()  # the usual via to the next layer, about its centre
    cut_spacing: int = 0  # between two cuts of such vias
    has_end_rules: bool = False  # a wire's end or corner may need more than the spacing

    def spacing_from(self, width: int) -> int:
        """From a long shape of this width."""
        widest = max((spacing for _, spacing in self.wide_spacing), default=self.spacing)
        return next((spacing for most, spacing in self.wide_spacing if width <= most), widest)


class Site(NamedTuple):
    name: str
    width: int
    height: int


@dataclass(frozen=True)
class Library:
    units_per_micron: int
    grid: int  # the manufacturing grid
    layers: dict[str, Layer]  # from the lowest up
    sites: dict[str, Site]  # not those of pads
    masters: dict[str, Master]
    top_levels: dict[str, int]  # of each macro, the highest routing layer on which it has metal
    macro_pins: dict[str, list[list[Shape]]]  # of each macro, each signal pin's shapes, from its lower-left corner
    rails: dict[str, Rails] = field(default_factory=dict)  # of the masters that have them
    edges: EdgeRules = field(default_factory=lambda: EdgeRules([], {}, {}))
    #: Of each macro, the shapes of each supply pin by its name, from the macro's lower-left corner.
    macro_supplies: dict[str, dict[str, list[Shape]]] = field(default_factory=dict)
    abstracts: dict[str, Abstract] = field(default_factory=dict)  # by master, but for the HBTs' pads
    #: Of each IO pad, the shapes of each pin by its name, from the pad's lower-left corner.
    pad_pins: dict[str, dict[str, list[Shape]]] = field(default_factory=dict)

    @property
    def rail(self) -> tuple[str, int] | None:
        """The layer and the width of most cells' rails."""
        counts = Counter((each.layer, each.width) for each in self.rails.values())
        return counts.most_common(1)[0][0] if counts else None

    @property
    def pad_level(self) -> int:
        """Of a die that or3d wrote: the routing layer of its HBTs' pads."""
        return max(self.top_levels.get(name, 0) for name in HBT_MASTERS)

    def fills_one_site(self, site: Site) -> bool:
        """If no cell is that narrow, OpenROAD forbids gaps of one site."""
        return any(master.in_rows and master.site and master.width == site.width for master in self.masters.values())

    def units(self, microns: float) -> int:
        return round(microns * self.units_per_micron)


class Row(NamedTuple):
    site: str
    x0: int
    x1: int
    y: int
    flipped: bool


class Track(NamedTuple):
    layer: str
    axis: int  # 0: the tracks are at x = start + k * step
    start: int
    number: int
    step: int


class Port(NamedTuple):
    name: str
    net: int
    direction: str
    use: str
    shapes: tuple[Shape, ...]  # none if it is not placed

    @property
    def is_supply(self) -> bool:
        """An output of a supply's type is not one: it is tied to a constant."""
        return self.use in SUPPLY_USES and self.direction != "OUTPUT"

    @property
    def box(self) -> Box:
        x0, y0, x1, y1 = zip(*(shape.box for shape in self.shapes), strict=True)
        return min(x0), min(y0), max(x1), max(y1)

    @property
    def centre(self) -> tuple[float, float]:
        x0, y0, x1, y1 = self.box
        return (x0 + x1) / 2, (y0 + y1) / 2


class RoutingLayers(NamedTuple):
    """What a block tells the routers."""

    lowest: str
    highest: str
    adjustments: tuple[float, ...]  # from the lowest layer to the highest, the share of tracks that is held back
    lowest_clock: str | None = None

    @classmethod
    def of(cls, rules: RoutingRules, library: "Library", highest: str) -> "RoutingLayers":
        names = list(library.layers)
        used = names[names.index(rules.min_layer) : names.index(highest) + 1]
        adjustments = tuple(rules.layer_adjustment.get(name, rules.adjustment) for name in used)
        # A clock, too, needs a layer of each direction.
        clock = rules.min_clock_layer if rules.min_clock_layer in used[:-1] else None
        return cls(rules.min_layer, highest, adjustments, clock)


class SoftBlockage(NamedTuple):
    """A soft or a partial blockage. It binds the placer, and not what repairs the circuit later."""

    box: Box
    most_density: float  # the share that cells may cover; 0 for a soft one


@dataclass(frozen=True)
class Floorplan:
    outline: Box
    rows: list[Row]
    tracks: list[Track]
    blockages: list[Box] = field(default_factory=list)  # of placement
    obstructions: list[Shape] = field(default_factory=list)  # of routing
    is_rectangle: bool = True  # if not, the outline is its bounding box
    routing: RoutingLayers | None = None
    soft_blockages: list[SoftBlockage] = field(default_factory=list)
    #: Those of the obstructions that are meant for metal fill. OpenROAD's routers keep out of them all the same.
    fill_keep_outs: list[Shape] = field(default_factory=list)


class Instances(NamedTuple):
    names: list[str]
    master: Ints  # into Layout.masters
    xy: Ints  # (n, 2) lower-left corner
    orient: Ints
    status: Ints
    dont_touch: Bools

    def take(self, index: Ints) -> "Instances":
        return Instances._make([_picked(self.names, index), *(column[index] for column in self[1:])])


class Nets(NamedTuple):
    """Supply nets too"""

    names: list[str]
    uses: list[str]
    weight: Ints
    dont_touch: Bools

    @property
    def is_supply(self) -> Bools:
        return np.frombuffer(bytearray(map(frozenset(SUPPLY_USES).__contains__, self.uses)), bool)

    def take(self, index: Ints) -> "Nets":
        return Nets(_picked(self.names, index), _picked(self.uses, index), self.weight[index], self.dont_touch[index])


def _picked(items: list[str], index: Ints) -> list[str]:
    """An edit keeps long runs of a list, and a slice copies those much faster."""
    starts = np.flatnonzero(np.diff(index, prepend=-2) != 1)
    if len(starts) * LONG_RUN >= len(index) or index.min() < 0:
        return [items[k] for k in index.tolist()]
    picked: list[str] = []
    for first, length in zip(index[starts].tolist(), np.diff(starts, append=len(index)).tolist(), strict=True):
        picked += items[first : first + length]
    return picked


class Pins(NamedTuple):
    """The connected pins of instances, as int32"""

    net: Ints
    instance: Ints
    term: Ints  # into the master's terms


class SupplyRule(NamedTuple):
    """One `add_global_connection`"""

    net: str
    instances: str
    pins: str


class Region(NamedTuple):
    """A fence, a guide or a power domain"""

    name: str
    is_domain: bool
    members: list[str]


@dataclass(frozen=True, eq=False)
class Layout:
    name: str
    floorplan: Floorplan
    masters: list[Master]
    instances: Instances
    nets: Nets
    pins: Pins
    ports: list[Port]
    supply_rules: list[SupplyRule] = field(default_factory=list)
    left_behind: list[str] = field(default_factory=list)  # what the block has and a Layout cannot hold, in words
    msb_first: dict[str, bool] = field(default_factory=dict)  # how the Verilog declared each bus of ports
    dropped: frozenset[str] = frozenset()  # the names of the instances that were taken out
    warnings: tuple[str, ...] = ()  # about the file that it was read from
    regions: list[Region] = field(default_factory=list)
    lost_intent: list[str] = field(default_factory=list)  # like `left_behind`, but the user would miss these
    ascending: frozenset[tuple[str, str]] = frozenset()  # (master, bus) of the buses that are declared like [0:7]
    hierarchy: str = ""  # the modules that were flattened, as text that only opendb/hierarchy.py reads
    halos: dict[str, int] = field(default_factory=dict)  # by the name of a macro that has its own: the widest side
    #: The signal nets that need no wire, as a port that lies on its pad's pin. A block has them as special nets.
    unrouted: frozenset[str] = frozenset()
    #: (n, 2) the lower-left corners of the dummy pads. A block has them as instances, but they are many and no part of
    #: the circuit, so they are not among `instances`.
    dummies: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    def boxes(self) -> Ints:
        """(instances, 4)"""
        sizes = np.array([(master.width, master.height) for master in self.masters], np.int64).reshape(-1, 2)
        corner = self.instances.xy
        return np.hstack([corner, corner + turned_size(sizes[self.instances.master], self.instances.orient)])

    def having(self, flags: list[bool]) -> Bools:
        """(instances,) from one flag for each master"""
        return np.array(flags, bool)[self.instances.master]

    def pin_terms(self) -> Ints:
        """(pins,) into the terms of all masters in one list"""
        return term_starts(self.masters)[self.instances.master[self.pins.instance]] + self.pins.term

    def with_instances(self, kept: Bools) -> "Layout":
        """With only these (instances,), and the masters that they use."""
        instances, on_kept = self.instances.take(np.flatnonzero(kept)), kept[self.pins.instance]
        in_use, master = np.unique(instances.master, return_inverse=True)
        net, instance, term = (column[on_kept] for column in self.pins)
        return replace(
            self,
            masters=[self.masters[index] for index in in_use],
            instances=instances._replace(master=master.astype(np.int32)),
            pins=Pins(net, renumbered(kept)[instance], term),
        )

    def with_dont_touch(self, instances: Bools, nets: Bools) -> "Layout":
        """With these marks in place of its own."""
        return replace(
            self, instances=self.instances._replace(dont_touch=instances), nets=self.nets._replace(dont_touch=nets)
        )

    def is_bump(self) -> Bools:
        """(instances,) whether it is an HBT's pad"""
        return self.having([master.name in HBT_MASTERS for master in self.masters])

    def wired(self) -> Bools:
        """(instances,) whether it has a pin on a signal net"""
        on_signal = self.pins.instance[~self.nets.is_supply[self.pins.net]]
        return np.bincount(on_signal, minlength=len(self.instances.names)) > 0


def bus_order_key(bus: str, block: str) -> str:
    """The name of the property in which OpenROAD keeps `Layout.msb_first`."""
    return f"bus_msb_first {bus} {block}"


def term_starts(masters: list[Master]) -> Ints:
    """(masters + 1,) where each master's terms start when those of all masters are in one list."""
    return np.cumsum([0, *(len(master.terms) for master in masters)])


def renumbered(kept: Bools) -> Ints:
    """The new index of each item when only those in `kept` stay."""
    return (np.cumsum(kept) - 1).astype(np.int32)
