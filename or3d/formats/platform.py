"""Platform files: the bond, the layers and the library of each die, in TOML. Lengths are µm."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from or3d.errors import InputError
from or3d.formats.lef import Lef, in_reading_order
from or3d.formats.tables import built, converted, overlaid, table_lines
from or3d.formats.text import plain_bytes, read_text
from or3d.model.netlist import TIER_NAMES
from or3d.runtime import paths
from or3d.runtime.toml import tomllib

FORMAT_VERSION = 7
#: In a placed result, a copy of the platform that was named for it.
PLACED_FILE = "placed_platform.toml"
#: A die of 10 cm still fits OpenDB's 32-bit coordinates at 10,000 units a micron.
_LARGEST = 1e5
#: A LEF with macros and fewer routing layers than this only repeats those that its pins are on.
_LEAST_LAYERS = 3
#: fF of an HBT for each µm of its pad's side, where no file gives a capacitance. That is 0.6 fF at a pitch of 1.6 µm.
_CAPACITANCE_PER_MICRON = 0.75

Positive = Annotated[float, "above 0", lambda value: 0 < value <= _LARGEST]
NotNegative = Annotated[float, "0 or more", lambda value: 0 <= value <= _LARGEST]
Coordinate = Annotated[float, "of µm", lambda value: abs(value) <= _LARGEST]
Share = Annotated[float, "above 0 and at most 1", lambda value: 0 < value <= 1]
Reserve = Annotated[float, "0 or more and below 1", lambda value: 0 <= value < 1]
Celsius = Annotated[float, "above -273.15", lambda value: -273.15 < value <= _LARGEST]
Physical = Annotated[float, "0.001 or more", lambda value: 1e-3 <= value <= _LARGEST]
#: layer, width, the spacing within a pair, the pitch of the pairs, and the first centre's offset from the core
StripeRules = tuple[tuple[str, Positive, Positive, Positive, NotNegative], ...]


@dataclass(frozen=True)
class BondRules:
    size: Positive
    spacing: NotNegative
    layer: str
    resistance: NotNegative = 0.0  # Ω
    capacitance: NotNegative = 0.0  # fF
    max_current: Physical = 2.0  # mA, in a supply HBT
    #: The least size and spacing that are meant, although the rules of the pads' layer forbid them.
    finest: tuple[Positive, NotNegative] | None = None
    #: In ps, for each signal that crosses. With it the top die has a supply of its own, and the user vouches for that.
    level_shift: NotNegative | None = None
    #: Whether a pad of another size has a capacitance in proportion to its side.
    capacitance_scales: bool = False
    array: bool = False
    origin: tuple[Coordinate, Coordinate] | None = None  # the centre of one pad of the array

    def for_size(self, size: float | None) -> "BondRules":
        """With the capacitance of the pads that a run really has."""
        if size is None or size == self.size or not self.capacitance_scales:
            return self
        return replace(self, capacitance=self.capacitance * size / self.size, capacitance_scales=False)


@dataclass(frozen=True)
class PowerRules:
    """A grid for pdngen. Each layer is connected to the next one listed."""

    rails: tuple[tuple[str, Positive], ...] = ()  # layer, width
    stripes: StripeRules = ()
    #: In place of `stripes`, on a version of the technology in which the lowest of those would run along the rails.
    turned_stripes: StripeRules = ()


@dataclass(frozen=True)
class FeedRules:
    """A square array of feeds from the package, such as through-silicon vias. Each is one for power, one for ground."""

    pitch: Annotated[float, "1 or more", lambda value: 1 <= value <= _LARGEST]
    resistance: NotNegative  # Ω


@dataclass(frozen=True)
class SupplyRules:
    max_drop: Share = 0.05  # of the voltage
    feeds: FeedRules | None = None  # None is an ideal feed


@dataclass(frozen=True)
class RoutingRules:
    min_layer: str
    max_layer: str
    io_layers: tuple[str, str]  # horizontal, vertical
    adjustment: Reserve = 0.25
    #: layer, x offset, x pitch, y offset, y pitch
    tracks: tuple[tuple[str, NotNegative, Positive, NotNegative, Positive], ...] = ()
    layer_rc: dict[str, tuple[NotNegative, NotNegative]] = field(default_factory=dict)  # Ω/µm, fF/µm
    via_resistance: dict[str, NotNegative] = field(default_factory=dict)  # Ω
    layer_adjustment: dict[str, Reserve] = field(default_factory=dict)  # in place of `adjustment`
    min_clock_layer: str | None = None


@dataclass(frozen=True)
class HeatRules:
    """What lies around the cells. A layer is its thickness and its conductivity, in W/(m K)."""

    ambient: Celsius = 25.0
    sink: Literal["top", "bottom"] = "top"  # the die whose back is cooled
    package_resistance: NotNegative = 1.0  # K/W
    whole_die: bool = False
    die_size: tuple[Positive, Positive] = (2000.0, 2000.0)  # of the idle die in which the design is a block
    silicon_conductivity: Physical = 130.0
    metal: tuple[NotNegative, Physical] = (4.0, 2.0)  # of each die
    bond: tuple[NotNegative, Physical] = (2.0, 2.0)
    interface: tuple[NotNegative, Physical] = (20.0, 4.0)  # between the cooled die and the package


@dataclass(frozen=True)
class TapRules:
    distance: Positive | None = None  # None makes no taps inside the rows
    endcaps: bool = True


@dataclass(frozen=True)
class TechnologyMarks:
    """How to know the technology that a platform is for."""

    site: tuple[Positive, Positive] | None = None  # width, height
    widths: dict[str, Positive] = field(default_factory=dict)  # of each routing layer's wires


@dataclass(frozen=True)
class LibraryFiles:
    """Where the input's library is when the user names none."""

    orfs: str | None = None
    lef: tuple[str, ...] = ()
    lib: tuple[str, ...] = ()
    rcx_rules: str | None = None
    dont_use: tuple[str, ...] = ()  # patterns of the cells that no repair may bring in
    fillers: tuple[str, ...] = ()  # patterns
    diode: str | None = None
    tie_high: str | None = None  # "CELL" or "CELL/PIN"
    tie_low: str | None = None
    gds: tuple[str, ...] = ()  # files, whose names may be patterns
    layer_map: str | None = None  # from LEF layers to GDS layers: KLayout's .lyt, or a .map
    cdl: tuple[str, ...] = ()  # the cells' transistors; files, whose names may be patterns


@dataclass(frozen=True)
class DieLibrary:
    """What one die has in place of the input's library."""

    platform: str | None = None  # the die's technology: a bundled name, or a file. The other keys override it.
    tech_lef: Path | None = None
    lef: tuple[Path, ...] = ()
    lib: tuple[Path, ...] = ()
    rcx_rules: Path | None = None
    gds: tuple[Path, ...] = ()
    layer_map: Path | None = None
    cdl: tuple[Path, ...] = ()
    site: str | None = None
    tap: str | None = None
    endcap: str | None = None
    rename: tuple[str, str] | None = None  # a regular expression and its replacement, for masters not in `masters`
    masters: dict[str, str] = field(default_factory=dict)
    pins: dict[str, str] = field(default_factory=dict)  # "PIN" or "MASTER/PIN" of the input -> this library's pin
    power: PowerRules | None = None  # in place of the platform's
    max_layer: str | None = None  # the highest for signals, and so that of the die's landings

    @property
    def is_own(self) -> bool:
        return bool(self.lef or self.tech_lef or self.platform)

    @property
    def has_map(self) -> bool:
        return bool(self.masters or self.rename or self.pins)

    def master(self, name: str) -> str:
        return self.masters.get(name) or (re.sub(*self.rename, name) if self.rename else name)

    def pin(self, master: str, name: str) -> str:
        return self.pins.get(f"{master}/{name}") or self.pins.get(name, name)


@dataclass(frozen=True)
class Platform:
    name: str
    folders: tuple[Path, ...]  # of the file and of those that it extends
    bond: BondRules
    routing: RoutingRules
    density: Share = 0.75
    macro_halo: NotNegative = 1.0
    macro_channel: NotNegative | None = None  # None derives it from the power grid
    rotate_macros: bool = True
    core_margin: NotNegative = 1.0
    die_thickness: Positive = 50.0
    top_area: tuple[Coordinate, Coordinate, Coordinate, Coordinate] | None = None  # of a smaller top die
    taps: TapRules = TapRules()
    power: PowerRules = PowerRules()
    library: LibraryFiles = LibraryFiles()
    technology: TechnologyMarks = field(default_factory=TechnologyMarks)
    top: DieLibrary = field(default_factory=DieLibrary)
    bottom: DieLibrary = field(default_factory=DieLibrary)
    heat: HeatRules = HeatRules()
    supply: SupplyRules = SupplyRules()

    @property
    def dies(self) -> tuple[DieLibrary, DieLibrary]:
        """By tier"""
        return self.top, self.bottom

    @property
    def has_unlike_dies(self) -> bool:
        """Whether they differ in their cells or in their supply."""
        return self.bond.level_shift is not None or any(die.is_own or die.lib or die.has_map for die in self.dies)

    def of_die(self, tier: int) -> "Platform":
        """With the layers, the grid, the taps and the library of one die's technology."""
        die = self.dies[tier]
        if die.platform is None:
            return self
        own = load_platform(die.platform)
        keys = "power", "max_layer", "site", "tap", "endcap"
        die = replace(die, **{key: getattr(die, key) or getattr(own.dies[tier], key) for key in keys})
        shared = {key: getattr(self, key) for key in ("heat", "supply", "die_thickness")}
        bond = replace(self.bond, layer=own.bond.layer)
        return replace(own, folders=own.folders + self.folders, bond=bond, top=die, bottom=die, **shared)

    def on_one_die(self) -> "Platform":
        """For a design that has the bottom die alone, and so only that die's technology."""
        if not self.has_unlike_dies:
            return self
        return replace(self, top=self.bottom, bond=replace(self.bond, level_shift=None))

    @property
    def is_users(self) -> bool:
        """Whether it is neither bundled nor derived."""
        return bool(self.folders) and self.folders[0].parent != paths.bundled("platforms").resolve()

    def lefs(self, given: Sequence[Path]) -> list[Path]:
        """The LEF files to read, technology first: the user's, after the platform's if theirs hold no technology."""
        own = in_reading_order([Lef(path) for path in dict.fromkeys(given)])
        given = [lef.path for lef in own]
        if not _has_technology(own) and (found := self._find(self.library.lef)):
            return [path for path in found if path.name not in {each.name for each in given}] + given
        if own and own[0].routing_layers:
            return given
        problem = "no --lef file defines routing layers" if given else "this design needs its LEF files"
        other_way = ", or set FLOW_HOME to an ORFS checkout that has them" if self.library.orfs else ""
        raise InputError(f"{problem}: give the technology LEF and the cell LEFs with --lef{other_way}")

    def libs(self, given: Sequence[Path]) -> list[Path]:
        """The Liberty files to read: the user's, or else the platform's if they can be found."""
        return list(given) or self._find(self.library.lib)

    def rcx_rules(self) -> Path | None:
        return self._find_one(self.library.rcx_rules)

    def layer_map(self) -> Path | None:
        return self._find_one(self.library.layer_map)

    def gds(self) -> list[Path]:
        return self._matching(self.library.gds)

    def cdl(self) -> list[Path]:
        return self._matching(self.library.cdl)

    def _matching(self, names: Sequence[str]) -> list[Path]:
        """The files from the first folder in which each of these patterns has a match."""
        for folder in self._library_folders():
            patterns = [folder / each for each in names]
            matches = [sorted(pattern.parent.glob(pattern.name)) for pattern in patterns]
            if all(matches):
                return [path for found in matches for path in found]
        return []

    def _find_one(self, name: str | None) -> Path | None:
        return next(iter(self._find([name])), None) if name else None

    def _find(self, names: Sequence[str]) -> list[Path]:
        candidates = ([folder / name for name in names] for folder in self._library_folders())
        return next((files for files in candidates if all(map(os.path.isfile, files))), [])

    def _library_folders(self) -> list[Path]:
        folders = list(self.folders)
        if self.library.orfs:
            home = [Path(os.environ["FLOW_HOME"])] if os.environ.get("FLOW_HOME") else []
            roots = (*home, Path.cwd(), *Path.cwd().parents)
            folders += [root / flow / "platforms" / self.library.orfs for root in roots for flow in ("", "flow")]
        return folders


def load_platform(name: str | Path) -> Platform:
    """Read a bundled platform by its name, or a user's file."""
    path = _locate(str(name), Path())
    chain = _chain(path)
    merged: dict[str, Any] = {}
    bundled, users_bond = {file.resolve() for file in paths.bundled_platforms().values()}, set[str]()
    for file, table in reversed(chain):
        own = {"name": file.name.partition(".")[0]} | converted(table, Platform, "", file)
        if "adjustment" in own.get("routing", {}):  # it is meant for every layer that this file does not name
            merged.get("routing", {}).pop("layer_adjustment", None)
        if "stripes" in own.get("power", {}):  # they are meant whichever way the layers run
            merged.get("power", {}).pop("turned_stripes", None)
        for side in (side for side in TIER_NAMES if "platform" in own.get(side, {})):
            own[side]["platform"] = _die_platform(own[side]["platform"], f"{side}.platform", file)
            merged.pop(side, None)  # what the files before said of this die was meant for another technology
        if file not in bundled:
            users_bond.update(own.get("bond", {}))
        if "bond" in own:
            own["bond"] = _with_capacitance(own["bond"], merged.get("bond", {}), file)
        merged = overlaid(merged, own)
    platform: Platform = built(Platform, merged | {"folders": tuple(file.parent for file, _ in chain)}, "", path)
    if (area := platform.top_area) and (area[2] <= area[0] or area[3] <= area[1]):
        raise InputError(f"{path}: top_area has no area: give the lower-left corner, then the upper-right one")
    for side, die in zip(TIER_NAMES, platform.dies, strict=True):
        try:
            die.master("")
        except (re.error, IndexError) as error:
            raise InputError(f"{path}: {side}.rename is not a regular expression and a replacement: {error}") from None
    if not any(die.platform for die in platform.dies):
        return platform
    top, bottom = (_with_files(platform.of_die(tier), die) for tier, die in enumerate(platform.dies))
    return replace(platform, top=top, bottom=bottom, bond=_coarsest_bond(platform, users_bond))


def _die_platform(name: str, key: str, file: Path) -> str:
    """A bundled name stays as it is, and a file gets its whole path."""
    path = _locate(name, file.parent)
    for _, table in _chain(path):
        if any(isinstance(die := table.get(side), dict) and "platform" in map(str.lower, die) for side in TIER_NAMES):
            raise InputError(f"{file}: {key} must be the platform of one technology, but {name} gives a die another")
    return name if path in {each.resolve() for each in paths.bundled_platforms().values()} else str(path)


def _with_files(own: Platform, die: DieLibrary) -> DieLibrary:
    """A die's table with the files of its `own` platform, where it names none and those can be found."""
    if die.platform is None:
        return die
    found = own._find(own.library.lef)
    tech_lef, lef = die.tech_lef, die.lef
    if lef and not tech_lef and all(map(os.path.isfile, lef)):
        given = in_reading_order([Lef(path) for path in lef])
        if _has_technology(given):
            tech_lef, lef = given[0].path, tuple(each.path for each in given[1:])
            found = []
    return replace(
        die,
        tech_lef=tech_lef or next(iter(found), None),
        lef=lef or tuple(found[1:]),
        lib=tuple(own.libs(die.lib)),
        rcx_rules=die.rcx_rules or own.rcx_rules(),
    )


def _coarsest_bond(platform: Platform, given: Collection[str]) -> BondRules:
    """Of the two technologies' bonds, the one whose pads both can make. The keys that the user has `given` stay."""
    own = [load_platform(die.platform).bond if die.platform else platform.bond for die in platform.dies]
    coarsest = max(own, key=lambda bond: bond.size + bond.spacing)
    size = platform.bond.size if "size" in given else max(each.size for each in own)
    bond = replace(coarsest.for_size(size), size=size, spacing=max(each.spacing for each in own))
    kept = {"layer", *given, *(["capacitance_scales"] if "capacitance" in given else [])}
    return replace(bond, **{key: getattr(platform.bond, key) for key in kept})


def _with_capacitance(own: dict[str, Any], base: dict[str, Any], file: Path) -> dict[str, Any]:
    """A file's [bond] table. A capacitance that a user gives holds at any size, and any other follows the size."""
    if "capacitance" in own:
        return {"capacitance_scales": file.parent.parent == paths.bundled("platforms").resolve()} | own
    if "size" in own and "capacitance" not in base:
        return {"capacitance": _CAPACITANCE_PER_MICRON * own["size"], "capacitance_scales": True} | own
    if "size" in own and "size" in base and base["capacitance_scales"]:
        return own | {"capacitance": base["capacitance"] * (own["size"] / base["size"])}
    return own


def bundled_platforms() -> list[Platform]:
    """By name, so asap7 is the first."""
    return [load_platform(file) for _, file in sorted(paths.bundled_platforms().items())]


def library_owner(design: Path, given: Sequence[Path]) -> Platform:
    """The bundled platform in whose library to look for a design's LEF files: the one that has its cells and sites."""
    platforms = bundled_platforms()
    at_hand = [(platform, files) for platform in platforms if (files := platform._find(platform.library.lef))]
    if len(at_hand) < 2 or _has_technology(in_reading_order([Lef(path) for path in given])):
        return at_hand[0][0] if at_hand else platforms[0]
    names = [{name for lef in map(Lef, files) for name in (*lef.macros(), *lef.sites()[0])} for _, files in at_hand]
    for chunk in (chunk for path in (design, *given) for chunk in plain_bytes(path)):
        words = set(re.findall(r"\w+", chunk.decode(errors="replace")))
        if any(counts := [len(words & each) for each in names]):
            return at_hand[counts.index(max(counts))][0]
    return at_hand[0][0]


def files_behind(name: str | None) -> list[Path]:
    """What a platform reads besides its own file: those that it extends, and the dies' own platform and LEF files."""
    if name is None:
        return []
    extended = [file for file, _ in _chain(_locate(name, Path()))[1:]]
    dies = load_platform(name).dies
    extended += [file for die in dies if die.platform for file, _ in _chain(_locate(die.platform, Path()))]
    return extended + [lef for die in dies for lef in (die.tech_lef, *die.lef) if lef]


def platform_text(platform: Platform) -> str:
    """A file that stands alone and reads as this platform."""
    return "\n".join([f"format_version = {FORMAT_VERSION}", *table_lines(platform, "")]) + "\n"


def _has_technology(lefs: list[Lef]) -> bool:
    """`lefs` are in reading order."""
    layers = lefs[0].routing_layers if lefs else 0
    return layers >= _LEAST_LAYERS or (layers > 0 and not lefs[0].macros())


def _locate(name: str, folder: Path) -> Path:
    bundled = paths.bundled_platforms()
    if (path := paths.platform_file(name, folder) or bundled.get(name.lower())) is None:
        raise InputError(f"there is no platform {name}: give a platform file, or one of: {', '.join(sorted(bundled))}")
    return path.resolve()


def _chain(path: Path) -> list[tuple[Path, dict[str, Any]]]:
    """A file and those that it extends, each with its table."""
    chain: list[tuple[Path, dict[str, Any]]] = []
    while True:
        try:
            table = {key.lower(): value for key, value in tomllib.loads(read_text(path)).items()}
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not valid TOML: {error}") from None
        version, base = table.pop("format_version", None), table.pop("extends", None)
        if type(version) is not int or version < 1:
            raise InputError(f"{path}: a platform file starts with `format_version = {FORMAT_VERSION}`")
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format {version}, and this or3d reads up to {FORMAT_VERSION}: upgrade or3d")
        chain.append((path, table))
        if base is None:
            return chain
        extended = _locate(converted(base, str, "extends", path), path.parent)
        if extended in dict(chain):
            raise InputError(f"{path}: `extends` leads in a circle, back to {extended}")
        path = extended
