"""Cases and solutions of the ICCAD 2022 and 2023 contests, problem B."""

from array import array
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from or3d.errors import InputError
from or3d.formats.text import Reader, shown
from or3d.model import limits
from or3d.model.arrays import Box, Ints
from or3d.model.bond import Bond
from or3d.model.netlist import FREE, MACRO, STANDARD, TIER_NAMES, Netlist
from or3d.model.orientation import NAMES, mask_of
from or3d.model.placement import Placement
from or3d.model.problem import Die, Problem
from or3d.settings import Settings, flag

TURNS = ("R0", "R90", "R180", "R270")
DIE_PREFIXES = ("TopDie", "BottomDie")  # by tier
#: The lines that stand alone or open a section, with their values. Only TerminalCost may be left out.
STATEMENTS = {
    "NumTechnologies": "count",
    "DieSize": "x0 y0 x1 y1",
    **{f"{die}MaxUtil": "percent" for die in DIE_PREFIXES},
    **{f"{die}Rows": "x y length height count" for die in DIE_PREFIXES},
    **{f"{die}Tech": "name" for die in DIE_PREFIXES},
    "TerminalSize": "width height",
    "TerminalSpacing": "spacing",
    "TerminalCost": "cost",
    "NumInstances": "count",
    "NumNets": "count",
}
KEYWORDS = {keyword.lower(): keyword for keyword in STATEMENTS}


@dataclass(frozen=True, eq=False)
class Case(Problem):
    oriented: bool = False  # the 2023 form, whose solutions give each instance's orientation


class _LibCell(NamedTuple):
    macro: bool
    size: tuple[int, int]
    pins: dict[str, tuple[int, int]]


@dataclass
class _Names:
    """Numbers names as they come, since a section may use a name before another section defines it."""

    index: dict[str, int] = field(default_factory=dict)

    def __call__(self, name: str) -> int:
        return self.index.setdefault(name, len(self.index))


class _CaseReader(Reader):
    """Takes a case's sections, in any order."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.statements: dict[str, tuple[int, list[str]]] = {}
        self.techs: dict[str, dict[str, _LibCell]] = {}
        self.nets: dict[str, int] = {}  # name -> pins
        self.cells, self.masters, self.pin_names = _Names(), _Names(), _Names()
        self.instances = array("q")  # cell, master, line
        self.pins = array("q")  # cell, pin name, line
        sections = {"NumTechnologies": self._techs, "NumInstances": self._instances, "NumNets": self._nets}
        while words := self.next():
            keyword = self._keyword(words)
            self.statements[keyword] = self.line, words[1:]
            if keyword in sections:
                sections[keyword](self.integer(words[1], 0, 10**18))
        if not self.statements:
            raise InputError(f"{path} is empty")
        if missing := [key for key in STATEMENTS if key not in self.statements and key != "TerminalCost"]:
            raise self.error(f"the file ends without {', '.join(missing)}; is it truncated?")

    def _keyword(self, words: list[str]) -> str:
        keyword = KEYWORDS.get(words[0].lower())
        if keyword is None and words[0].lower() in ("tech", "libcell", "pin", "inst", "net"):
            raise self.error(f"this {words[0]} is one more than the count above it declares")
        if keyword is None:
            raise self.error(f"{shown(words[0])} is not a keyword of an ICCAD 2022 or 2023 case")
        if keyword in self.statements:
            raise self.error(f"{keyword} was already given on line {self.statements[keyword][0]}")
        if len(words) - 1 != len(STATEMENTS[keyword].split()):
            raise self.error(f"expected `{keyword} {STATEMENTS[keyword]}`, found {shown(' '.join(words))}")
        return keyword

    def _new(self, noun: str, name: str, known: dict) -> str:
        if name in known:
            raise self.error(f"{noun} {shown(name)} is defined twice")
        return name

    def _techs(self, count: int) -> None:
        for _ in range(count):
            name, cells = self.expect("Tech", "name cells", 2)
            tech = self.techs[self._new("technology", name, self.techs)] = {}
            for _ in range(self.integer(cells, 0)):
                *mark, name, width, height, pins = self.expect("LibCell", "[Y|N] name width height pins", 4, 5)
                if mark and mark[0].upper() not in ("Y", "N"):
                    raise self.error(f"expected Y (a macro) or N after LibCell, found {shown(mark[0])}")
                cell = _LibCell(mark in (["Y"], ["y"]), (self.integer(width, 1), self.integer(height, 1)), {})
                tech[self._new("LibCell", name, tech)] = cell
                for _ in range(self.integer(pins, 0)):
                    name, x, y = self.expect("Pin", "name x y", 3)
                    cell.pins[self._new("pin", name, cell.pins)] = self.integer(x), self.integer(y)

    def _instances(self, count: int) -> None:
        limits.check_size(self.where, cells=count)
        for _ in range(count):
            name, master = self.expect("Inst", "name cell", 2)
            if name.startswith("#"):
                raise self.error(f"{shown(name)} would read as a comment in partition.txt: rename the instance")
            self.instances.extend((self.cells(name), self.masters(master), self.line))

    def _nets(self, count: int) -> None:
        limits.check_size(self.where, nets=count)
        total = 0
        for _ in range(count):
            name, pins = self.expect("Net", "name pins", 2)
            degree = self.nets[self._new("net", name, self.nets)] = self.integer(pins, 0, 10**18)
            if (total := total + degree) > limits.MAX_PINS:
                limits.check_size(self.where, pins=total)
            for _ in range(degree):
                cell, _, pin = self.expect("Pin", "instance/pin", 1)[0].rpartition("/")
                if not cell:
                    raise self.error(f"expected `Pin instance/pin`, found {shown(pin)}")
                self.pins.extend((self.cells(cell), self.pin_names(pin), self.line))

    def at(self, line: int, text: str) -> InputError:
        self.line = int(line)
        return self.error(text)

    def words(self, keyword: str) -> list[str]:
        """The values of a statement. Errors raised next name its line."""
        self.line, words = self.statements[keyword]
        return words

    def integers(self, keyword: str, low: int = -limits.MAX_COORDINATE, high: int = limits.MAX_COORDINATE) -> list[int]:
        return [self.integer(word, low, high) for word in self.words(keyword)]


def read_case(path: Path, settings: Settings) -> Case:
    """Lengths in `settings` are taken as contest units."""
    reader = _CaseReader(path)
    x0, y0, x1, y1 = reader.integers("DieSize")
    if x1 <= x0 or y1 <= y0:
        raise reader.error("the die has no area")
    outline, oriented = (x0, y0, x1, y1), "TerminalCost" in reader.statements
    width, height = reader.integers("TerminalSize", 1)
    size = _length(settings, "hbt_size", 0)
    return Case(
        name=path.name.removesuffix(".gz").removesuffix(".txt"),
        netlist=_netlist(reader, oriented),
        dies=(_die(reader, DIE_PREFIXES[0], outline), _die(reader, DIE_PREFIXES[1], outline)),
        outline=outline,
        core=outline,
        bond=Bond(
            size=(size or width, size or height),
            spacing=_length(settings, "hbt_spacing", reader.integers("TerminalSpacing", 0)[0]),
            score_cost=reader.integers("TerminalCost", 0)[0] if oriented else 0,
            cost=settings.hbt_cost,
            max_hbts=settings.max_hbts,
        ),
        density=settings.density or 1.0,
        halo=_length(settings, "macro_halo", 0),
        oriented=oriented,
    )


def _length(settings: Settings, name: str, default: int) -> int:
    value = getattr(settings, name)
    if value is not None and value != int(value):
        raise InputError(f"{flag(name)} {value:g}: for a contest case, give a whole number of contest units")
    return default if value is None else int(value)


def _die(reader: _CaseReader, prefix: str, outline: Box) -> Die:
    x0, y0, x1, y1 = outline
    (percent,) = reader.integers(prefix + "MaxUtil", 0, 100)
    x, y, length, height, count = reader.integers(prefix + "Rows")
    if min(length, height, count) < 1:
        raise reader.error("the rows' length, height and count must be positive")
    limits.check_size(reader.where, rows=count)
    ys = y + height * np.arange(count, dtype=np.int64)
    ys = ys[(ys >= y0) & (ys + height <= y1)]
    left, right = max(x, x0), min(x + length, x1)
    if right <= left or not len(ys):
        raise reader.error("no row lies inside the die")
    rows = np.zeros((len(ys), 4), np.int64)
    rows[:, 0], rows[:, 1], rows[:, 2] = left, right, ys
    return Die(rows, height, 1, percent * (x1 - x0) * (y1 - y0) // 100)


def _instances(reader: _CaseReader) -> tuple[list[str], Ints, Ints]:
    """The cells' names, (cells, 2) master and line, and (pins, 3) cell, pin name and line; cells in file order."""
    instances, pins = (np.array(table, np.int64).reshape(-1, 3) for table in (reader.instances, reader.pins))
    names, order = list(reader.cells.index), np.arange(len(instances))
    position = np.full(len(names), len(instances))
    np.minimum.at(position, instances[:, 0], order)
    if len(repeats := instances[position[instances[:, 0]] != order]):
        cell, _, line = repeats[0]
        raise reader.at(line, f"instance {shown(names[cell])} is defined twice")
    if len(strays := pins[position[pins[:, 0]] == len(instances)]):
        cell, _, line = strays[0]
        raise reader.at(line, f"there is no instance {shown(names[cell])}")
    pins[:, 0] = position[pins[:, 0]]
    return [names[cell] for cell in instances[:, 0].tolist()], instances[:, 1:], pins


def _masters(reader: _CaseReader, instances: Ints) -> list[list[_LibCell]]:
    """[tier][master]"""
    lines = instances[np.unique(instances[:, 0], return_index=True)[1], 1]
    library = []
    for prefix in DIE_PREFIXES:
        (tech,) = reader.words(prefix + "Tech")
        if tech not in reader.techs:
            raise reader.error(f"there is no technology {shown(tech)}")
        for name, line in zip(reader.masters.index, lines, strict=True):
            if name not in reader.techs[tech]:
                raise reader.at(line, f"technology {shown(tech)} has no LibCell {shown(name)}")
        library.append([reader.techs[tech][name] for name in reader.masters.index])
    for name, line, top, bottom in zip(reader.masters.index, lines, *library, strict=True):
        if top.macro != bottom.macro:
            raise reader.at(line, f"LibCell {shown(name)} is a macro on one die only")
    return library


def _pin_offsets(reader: _CaseReader, library: list[list[_LibCell]], master: Ints, pins: Ints) -> Ints:
    """(tier, pins, 2), looked up once for each pin of a master."""
    names, masters = list(reader.pin_names.index), list(reader.masters.index)
    keys, first, inverse = np.unique(
        master[pins[:, 0]] * len(names) + pins[:, 1], return_index=True, return_inverse=True
    )
    offsets = np.zeros((2, len(keys), 2), np.int64)
    for index, key in enumerate(keys.tolist()):
        cell, pin = divmod(key, len(names))
        for tier, side in enumerate(TIER_NAMES):
            if names[pin] not in library[tier][cell].pins:
                fault = f"LibCell {shown(masters[cell])} has no pin {shown(names[pin])} on the {side} die"
                raise reader.at(pins[first[index], 2], fault)
            offsets[tier, index] = library[tier][cell].pins[names[pin]]
    return offsets[:, inverse]


def _netlist(reader: _CaseReader, oriented: bool) -> Netlist:
    names, instances, pins = _instances(reader)
    library, master, cells = _masters(reader, instances), instances[:, 0], len(names)
    macro = np.array([cell.macro for cell in library[0]], bool)[master]
    size = np.array([[cell.size for cell in tech] for tech in library], np.int64).reshape(2, -1, 2)[:, master]
    if size.prod(axis=2, dtype=np.float64).sum(axis=1).max() >= 2.0**63:
        raise InputError(f"{reader.path}: the cells are far larger than any die; check the LibCell sizes")
    return Netlist(
        cell_names=names,
        kind=np.where(macro, MACRO, STANDARD).astype(np.int8),
        size=np.ascontiguousarray(size),
        orientations=np.where(macro & oriented, mask_of(*TURNS), mask_of("R0")).astype(np.uint8),
        pinned_tier=np.full(cells, FREE, np.int8),
        fixed=np.zeros(cells, bool),
        fixed_xy=np.zeros((cells, 2)),
        fixed_orient=np.zeros(cells, np.int8),
        net_names=list(reader.nets),
        net_weight=np.ones(len(reader.nets)),
        net_start=np.cumsum([0, *reader.nets.values()]).astype(np.int32),
        pin_cell=pins[:, 0].astype(np.int32),
        pin_offset=np.ascontiguousarray(_pin_offsets(reader, library, master, pins), np.float64),
    )


def write_solution(problem: Problem, placement: Placement, path: Path) -> None:
    netlist, oriented = problem.netlist, isinstance(problem, Case) and problem.oriented
    endings = [f" {name}\n" if oriented else "\n" for name in NAMES]
    with path.open("w", encoding="utf-8", newline="\n") as file:
        for tier, prefix in enumerate(DIE_PREFIXES):
            cells = np.flatnonzero(placement.tier == tier)
            table = np.column_stack([cells, np.rint(placement.xy[cells]), placement.orient[cells]]).astype(np.int64)
            file.write(f"{prefix}Placement {len(cells)}\n")
            file.writelines(f"Inst {netlist.cell_names[c]} {x} {y}{endings[turn]}" for c, x, y, turn in table.tolist())
        nets = np.flatnonzero(placement.cut(netlist))
        table = np.column_stack([nets, np.rint(placement.hbt_xy[nets])]).astype(np.int64)
        file.write(f"NumTerminals {len(nets)}\n")
        file.writelines(f"Terminal {netlist.net_names[net]} {x} {y}\n" for net, x, y in table.tolist())
