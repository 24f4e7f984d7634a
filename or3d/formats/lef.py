"""What LEF files say that OpenDB does not tell: the order to read them in, pins' layers, FOREIGN and edge spacing."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InputError
from or3d.formats.text import plain_bytes
from or3d.model import limits

#: The type of every edge of a cell that has no other.
DEFAULT_EDGE = "DEFAULT"
_MACRO = re.compile(r"(?im)(?:^|;|\bEND[ \t]+\S+)[ \t]*MACRO\s+(\S+)\s(?!\s*(?:STRING|INTEGER|REAL)\b)")
_ROUTING = re.compile(r"(?i)\bTYPE\s+ROUTING\b")
_VIA = re.compile(r"(?im)^\s*VIA(?:RULE)?\s")
_SITE = re.compile(r"(?i)\bSITE\s+([^\s;]+)\s+(CLASS|SIZE|SYMMETRY|ROWPATTERN)?")
_LAYER = re.compile(r"(?i)\bLAYER\s+([^\s;]+)")
_PART = re.compile(r'(?i)"[^"]*"|\b(PIN|OBS|LAYER)\s+(?=([^\s;]+))')
_FOREIGN = re.compile(r"(?i)(?:^|(?<=[\s;]))FOREIGN\s+([^;]*);")
#: Strings, and whole pins: in old files a pin has a FOREIGN of its own.
_NOT_THE_MACROS = re.compile(r'(?is)"[^"]*"|\bPIN\s+(\S+)\s.*?\bEND\s+\1(?!\S)')
_ORIENTATIONS = "N", "W", "S", "E", "FN", "FW", "FS", "FE"
_EDGE_TABLE = re.compile(r'(?i)"\s*CELLEDGESPACINGTABLE\b([^"]*)"')
_EDGE = re.compile(r'(?i)\bEDGETYPE\s+(LEFT|RIGHT|TOP|BOTTOM)\s+([^\s;"]+)')
_EDGE_FLAGS = {"EXCEPTABUTTED", "EXCEPTNONFILLERINBETWEEN", "OPTIONAL", "SOFT", "EXACT"}
#: Only a statement with one of these can hold a number that is too large, or is none.
_SUSPECT = re.compile(r"(?i)\d(?:e\+?\d|\d{5})|\s[-+]?(?:nan|inf)")
_ARRAY = re.compile(r"(?i)\b(?:DO|ROWCOL)\s+(\d+(?:\.\d*)?(?:e\+?\d+)?)\s+(?:BY\s+)?(\d+(?:\.\d*)?(?:e\+?\d+)?)")
_DECIMAL = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_NUMBER = re.compile(rf"(?i){_DECIMAL}|[-+]?(?:nan|inf(?:inity)?)")
_COMMENT = re.compile(r'("[^"]*")|(?<![^\s;])#.*')
_ORIGIN = re.compile(rf'(?i)"[^"]*"|(?<![^\s;])ORIGIN[\s(]+({_DECIMAL})\s+({_DECIMAL})[\s)]*;')
#: Most files have no ORIGIN but 0 0, and this finds that quickly.
_OTHER_ORIGIN = re.compile(r"(?i)ORIGIN(?![-+\s0.()]*;)")
#: A shape's keyword and options, and then its points.
_SHAPE = re.compile(
    rf'(?i)"[^"]*"|(?<![^\s;])((?:RECT|POLYGON|PATH|VIA)(?:\s+(?:ITERATE|MASK\s+\d+))*)'
    rf"((?:[\s()]+{_DECIMAL}\s+{_DECIMAL}(?![^\s();]))+)"
)
#: Keywords whose numbers are lengths, and those that may stand between such numbers.
_LENGTHS = {"SIZE", "RECT", "POLYGON", "PATH", "ORIGIN", "PITCH", "OFFSET", "WIDTH", "SPACING", "STEP", "ENCLOSURE"}
_LENGTHS |= {"MANUFACTURINGGRID", "AREA", "CUTSIZE", "CUTSPACING"}
_BETWEEN = {"BY", "MASK", "ITERATE", "(", ")"}
#: A name follows each of these, and may look like a number.
_NAMING = {"PIN", "END", "MACRO", "LAYER", "VIA", "VIARULE", "SITE", "FOREIGN", "MUSTJOIN", "EEQ", "DESIGN"}
#: Any other number is a resistance, a frequency or the like. It must be below this.
_LARGEST = 1e15
_UNITS = re.compile(r"(?im)^([^#\n]*\bDATABASE\s+MICRONS\s+)(\d+)")
_GRID = re.compile(r"(?im)^[^#\n]*\bMANUFACTURINGGRID\s+([\d.eE+-]+)")


class EdgeRule(NamedTuple):
    first: str
    second: str
    spacing: float  # µm
    exact: bool  # it is this very distance that is forbidden


class EdgeRules(NamedTuple):
    """LEF58_CELLEDGESPACINGTABLE, and by master the LEF58_EDGETYPEs that it speaks of."""

    table: list[EdgeRule]
    sides: dict[str, set[str]]  # left and right
    ends: dict[str, set[str]]  # top and bottom


class Foreign(NamedTuple):
    """A FOREIGN statement: a GDS cell that draws a master, and how it lies. Lengths are µm."""

    cell: str
    x: float = 0.0
    y: float = 0.0
    orient: str = "N"

    @classmethod
    def parse(cls, text: str) -> "Foreign":
        """From the words after the keyword. Raises ValueError."""
        cell, rest = f"{text.strip()} ;".split(maxsplit=1)
        words = re.sub(r"[();]", " ", rest).upper().split()
        orient = words.pop() if words and words[-1] in _ORIENTATIONS else "N"
        x, y = map(float, words or ("0", "0"))
        if not (abs(x) <= limits.MAX_LEF_LENGTH and abs(y) <= limits.MAX_LEF_LENGTH):
            raise ValueError(text)
        return cls(cell, x, y, orient)

    def __str__(self) -> str:
        return f"{self.cell} {self.x:.10g} {self.y:.10g} {self.orient}"


class Lef:
    """A file's text, without its comments."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, re.sub(r"#.*", "", b"".join(plain_bytes(path)).decode(errors="replace"))

    @property
    def routing_layers(self) -> int:
        return len(_ROUTING.findall(self.text))

    def check_numbers(self) -> None:
        """OpenROAD lets a large length overflow without a word, and makes every shape of an array."""
        end = 0
        while suspect := _SUSPECT.search(self.text, end):
            start, end = self.text.rfind(";", 0, suspect.start()) + 1, self.text.find(";", suspect.start())
            end = len(self.text) if end < 0 else end + 1
            if word := _out_of_range(re.findall(r'[^\s";]+', self.text[start:end].upper())):
                line = self.text.count("\n", 0, suspect.start()) + 1
                raise InputError(f"{self.path}:{line}: the number {word.lower():.40} is out of range: mend it")
        if sum(float(columns) * float(rows) for columns, rows in _ARRAY.findall(self.text)) > limits.MAX_ARRAY:
            raise InputError(f"{self.path}: its arrays have more than the {limits.MAX_ARRAY:,} shapes that or3d takes")

    def macros(self) -> dict[str, str]:
        """Each one's text, by its name."""
        parts = _MACRO.split(self.text)
        return dict(zip(parts[1::2], parts[2::2], strict=True))

    def foreign(self) -> dict[str, list[Foreign]]:
        """By macro. One that only names itself, as most do, is left out."""
        found = {}
        for name, text in self.macros().items():
            statements = []
            for words in _FOREIGN.findall(_NOT_THE_MACROS.sub(" ", text) if _FOREIGN.search(text) else ""):
                try:
                    statements.append(Foreign.parse(words))
                except ValueError:
                    raise InputError(
                        f"{self.path}: `FOREIGN {' '.join(words.split()):.80}` of {name} is not a cell's name, "
                        "with a point within range and an orientation"
                    ) from None
            if set(statements) - {Foreign(name)}:
                found[name] = list(dict.fromkeys(statements))
        return found

    def sites(self) -> tuple[set[str], set[str]]:
        """Those that it defines, and those that it only uses."""
        found = _SITE.findall(self.text)
        defined = {name for name, attribute in found if attribute}
        return defined, {name for name, _ in found} - defined


def _out_of_range(words: list[str]) -> str | None:
    """The first such number of a statement. Antenna rules and the ranges of properties may mean "no limit" by one."""
    if any(word.startswith("ANTENNA") or word in ("REAL", "INTEGER") for word in words):
        return None
    if "PROPERTY" in words and not any(word.startswith("LEF5") for word in words):  # a vendor's own
        return None
    largest = _LARGEST
    for before, word in itertools.pairwise(words):
        if not (before in _BETWEEN or _NUMBER.fullmatch(before)):
            largest = limits.MAX_LEF_LENGTH if before in _LENGTHS else _LARGEST
        if before not in _NAMING and _NUMBER.fullmatch(word) and not abs(float(word)) <= largest:
            return word
    return None


def shifted(macro: str, x: float, y: float) -> str:
    """The text of a macro, with all its shapes moved by so many µm."""

    def moved(shape: re.Match[str]) -> str:
        if not shape[1]:
            return shape[0]
        steps = itertools.cycle((x, y))
        return shape[1] + _NUMBER.sub(lambda number: f"{round(float(number[0]) + next(steps), 7):.12g}", shape[2])

    return _SHAPE.sub(moved, macro)


def without_origins(text: str) -> tuple[str, dict[str, tuple[float, float]]]:
    """The text of a LEF with each macro's ORIGIN added to its shapes, and by macro those origins."""
    if not _OTHER_ORIGIN.search(text):
        return text, {}
    text, parts, origins = _COMMENT.sub(r"\1", text), [], {}
    heads = list(_MACRO.finditer(text))
    for head, end in zip(heads, [*(each.start() for each in heads[1:]), len(text)], strict=False):
        macro = text[head.start() : end]
        origin = next((match for match in _ORIGIN.finditer(macro) if match[1]), None)
        if origin and any(point := (float(origin[1]), float(origin[2]))):
            origins[head[1]], line_ends = point, "\n" * origin[0].count("\n")  # messages keep their line numbers
            macro = shifted(macro[: origin.start()] + line_ends + macro[origin.end() :], *point)
        parts.append(macro)
    return text[: heads[0].start() if heads else None] + "".join(parts), origins


def in_reading_order(lefs: Sequence[Lef]) -> list[Lef]:
    """The fullest technology first, and a site's definition before its use. Otherwise they stay as given."""
    if len(lefs) < 2:
        return list(lefs)
    fullest = max(lefs, key=lambda lef: (lef.routing_layers, len(_VIA.findall(lef.text))))
    order = [fullest] if fullest.routing_layers else []
    sites = {lef: lef.sites() for lef in lefs}
    while waiting := [lef for lef in lefs if lef not in order]:
        known = {name for lef in order for name in sites[lef][0]}
        to_come = {name for lef in waiting for name in sites[lef][0]} - known
        order.append(next((lef for lef in waiting if not sites[lef][1] & to_come), waiting[0]))
    return order


def undefined_layers(lefs: Sequence[Lef], is_layer: Callable[[str], bool]) -> Iterator[tuple[Path, str, str, str]]:
    """(file, master, pin, layer) of shapes on a layer that the technology lacks. An obstruction's pin is ""."""
    for lef in lefs:
        if unknown := {name for name in set(_LAYER.findall(lef.text)) if not is_layer(name)}:
            for master, text in lef.macros().items():
                pin = ""
                for keyword, name in _PART.findall(text):
                    if keyword.upper() == "LAYER" and name in unknown:
                        yield lef.path, master, pin, name
                    pin = {"PIN": name, "OBS": ""}.get(keyword.upper(), pin)


def edge_rules(lefs: Sequence[Lef]) -> EdgeRules:
    rules = EdgeRules([], {}, {})
    for lef in lefs:
        for table in _EDGE_TABLE.findall(lef.text):
            for entry in re.split(r"(?i)\bEDGETYPE\b", table.replace(";", " "))[1:]:
                try:
                    first, second, spacing = (word for word in entry.split() if word.upper() not in _EDGE_FLAGS)
                    rules.table.append(EdgeRule(first, second, float(spacing), "EXACT" in entry.upper().split()))
                except ValueError:
                    words = " ".join(entry.split())
                    raise InputError(f"{lef.path}: `EDGETYPE {words:.80}` is not two types and a spacing") from None
                if not 0 <= rules.table[-1].spacing <= limits.MAX_LEF_LENGTH:
                    raise InputError(
                        f"{lef.path}: the spacing {spacing:.40} of EDGETYPE {first} {second} is out of range"
                    )
    for lef in reversed(lefs if rules.table else ()):  # where two have a master, OpenROAD takes the first
        for master, text in lef.macros().items():
            edges = _EDGE.findall(text)
            rules.sides[master] = {kind for edge, kind in edges if edge.upper() in ("LEFT", "RIGHT")}
            rules.ends[master] = {kind for edge, kind in edges if edge.upper() in ("TOP", "BOTTOM")}
    return rules


def lef_units(text: str) -> int | None:
    """Its DATABASE MICRONS."""
    found = _UNITS.search(text)
    return int(found[2]) if found else None


def in_units(text: str, units: int, path: Path) -> str:
    """With so many database units a micron. Its lengths are in µm and stay, so those units must be fine enough."""
    own, grid = lef_units(text), _GRID.search(text)
    step = float(grid[1]) if grid else 1 / (own or units)
    if _ROUTING.search(text) and abs(step * units - round(step * units)) > 1e-6 * step * units:
        raise InputError(
            f"{path} has a manufacturing grid of {step:g} µm, which the input's {units} database units a micron "
            f"cannot hold: give the input's technology LEF a DATABASE MICRONS of {math.lcm(units, own or units)}"
        )
    return _UNITS.sub(rf"\g<1>{units}", text)
