"""A Liberty file's functions and delay tables, in ps and fF.

OpenSTA has read the file first, and so has refused a broken one.
Only the cells that are asked for are parsed: a library is tens of megabytes, of which a design uses little.
"""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from or3d.formats.logic import WORD
from or3d.formats.text import plain_bytes
from or3d.model.arrays import Floats

RISE, FALL = 0, 1
_COMMENT = re.compile(r"(?s)/\*.*?\*/")
#: Groups of no use here, with the one level of groups that they hold. They are most of a library.
_POWER = re.compile(r"(?:internal|leakage)_power\s*\([^()]*\)\s*\{[^{}]*(?:\{[^{}]*\}[^{}]*)*\}")
_CELL = re.compile(r'cell(?<!\wcell)\s*\(\s*"?([^\s")]+)"?\s*\)\s*\{')
_BRACE = re.compile(r"[{}]")
_HEAD = re.compile(r"(\w+)\s*\(([^()]*)\)\s*$")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_STATES = "ff", "latch"
#: The groups of a cell, and the attributes of a pin, that make it more than a plain gate.
_ALL_STATES = *_STATES, "ff_bank", "latch_bank", "statetable"
_PIN_STATES = "three_state", "state_function", "internal_node", "input_map"
_PICOSECONDS = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "us": 1e6}
_VOLTS = {"mv": 1e-3, "v": 1.0}
_FEMTOFARADS = {"ff": 1.0, "pf": 1e3}
#: The timing types along which a signal goes, each with whether it is launched by a clock.
_ARC_TYPES = {"combinational": False, "three_state_enable": False, "rising_edge": True, "falling_edge": True}
#: By timing_sense, the edges at the input that give a rise at the output. A fall has the opposite ones.
_RISES_AFTER = {"positive_unate": (RISE,), "negative_unate": (FALL,)}


class DelayTable(NamedTuple):
    slews: Floats  # at the input
    loads: Floats
    values: Floats  # (slews, loads)

    def on(self, slews: Floats, loads: Floats) -> Floats:
        """The values on another grid. Beyond its own, a table goes on in straight lines."""
        return _blend(self.slews, slews) @ self.values @ _blend(self.loads, loads).T


class CellArc(NamedTuple):
    source: str
    source_edge: int
    target: str
    target_edge: int
    is_launch: bool  # from a clock pin, and so the start of a path
    delay: DelayTable
    slew: DelayTable


class PinRules(NamedTuple):
    capacitance: tuple[float, float]  # by edge
    most_slew: float
    most_load: float


class LibertyCell(NamedTuple):
    pins: dict[str, PinRules]  # a bus stands for each of its bits
    arcs: list[CellArc]
    #: By output, its Liberty expression. For a register, that is what it will hold next, and `is_register` is set.
    functions: dict[str, str]
    is_register: bool


class CellLogic(NamedTuple):
    """What a cell computes."""

    functions: dict[str, str]  # of a plain gate: by output, its expression
    #: Empty for a plain gate. Other cells, such as registers and macros, behave alike if this text is the same.
    behaviour: str


@dataclass
class _Group:
    kind: str
    name: str
    text: str = ""  # its own attributes, without its groups'
    groups: list["_Group"] = field(default_factory=list)

    def word(self, attribute: str, default: str = "") -> str:
        found = re.search(rf'{attribute}(?<!\w{attribute})\s*:\s*(?:"([^"]*)"|([^\s;]+))', self.text)
        return (found[1] or found[2] or "").strip() if found else default

    def number(self, attribute: str, default: float) -> float:
        found = _NUMBER.match(self.word(attribute))
        return float(found[0]) if found else default

    def listed(self, attribute: str) -> str:
        found = re.search(rf"{attribute}(?<!\w{attribute})\s*\(([^)]*)\)", self.text)
        return found[1] if found else ""

    def numbers(self, attribute: str) -> Floats:
        return np.array(_NUMBER.findall(self.listed(attribute)), float)

    def each(self, *kinds: str) -> Iterator["_Group"]:
        return (group for group in self.groups if group.kind in kinds)


def read_cells(path: Path, wanted: Collection[str]) -> dict[str, LibertyCell]:
    head, cells = _read(path, wanted)
    library = _Library(head)
    return {name: library.cell(cell) for name, cell in cells.items()}


def read_logic(path: Path, wanted: Collection[str]) -> dict[str, CellLogic]:
    return {name: _logic(cell) for name, cell in _read(path, wanted)[1].items()}


def read_voltage(path: Path) -> float | None:
    """The library's nominal supply, in volts."""
    text = _COMMENT.sub(" ", b"".join(plain_bytes(path)).decode(errors="replace"))
    library = _parse(text[: first.start()] if (first := _CELL.search(text)) else text)
    conditions = (each.number("voltage", 0) for each in library.each("operating_conditions"))
    unit = _unit(library.word("voltage_unit", "1V"), _VOLTS)
    return (library.number("nom_voltage", 0) or next(conditions, 0)) * unit or None


def _read(path: Path, wanted: Collection[str]) -> tuple[_Group, dict[str, _Group]]:
    """What comes before the first cell, and the cells."""
    text = _COMMENT.sub(" ", b"".join(plain_bytes(path)).decode(errors="replace"))
    starts = list(_CELL.finditer(text))
    if not any(start[1] in wanted for start in starts):
        return _Group("", ""), {}
    ends = [*(start.start() for start in starts[1:]), len(text)]
    return _parse(text[: starts[0].start()]), {
        start[1]: _parse(_POWER.sub("", text[start.start() : end]))
        for start, end in zip(starts, ends, strict=True)
        if start[1] in wanted
    }


def _logic(cell: _Group) -> CellLogic:
    pins = [(name, pin) for pin in cell.each("pin") for name in _pin_names(pin.name)]
    outputs = {name: pin.word("function") for name, pin in pins if pin.word("direction") in ("output", "inout")}
    states = [[each.kind, *_pin_names(each.name), *sorted(each.text.split(";"))] for each in cell.each(*_ALL_STATES)]
    extras = [
        [name, key, word]
        for name, pin in sorted(pins, key=itemgetter(0))
        for key in _PIN_STATES
        if (word := pin.word(key))
    ]
    if any(cell.each("bus", "bundle")) or not (all(outputs.values()) or states or extras):
        return CellLogic({}, cell.name)
    if not (states or extras):
        return CellLogic(outputs, "")
    words = [*states, *extras, *map(list, sorted(outputs.items()))]
    return CellLogic({}, ";".join(",".join(" ".join(word.split()) for word in each) for each in words))


def _parse(text: str) -> _Group:
    """The first group. The end of the text closes what is open."""
    stack, at = [_Group("", "")], 0
    for brace in _BRACE.finditer(text):
        before, at = text[at : brace.start()], brace.end()
        stack[-1].text += before
        if brace[0] == "{":
            head = _HEAD.search(before[max(before.rfind(";"), 0) :])
            group = _Group(head[1], head[2].replace('"', "").strip()) if head else _Group("", "")
            stack[-1].groups.append(group)
            stack.append(group)
        elif stack.pop() and len(stack) == 1:
            break
    else:
        stack[-1].text += text[at:]
    return stack[0].groups[0]


class _Library:
    def __init__(self, group: _Group) -> None:
        self.group, self.templates = group, {each.name: each for each in group.each("lu_table_template")}
        self.time = _unit(group.word("time_unit"), _PICOSECONDS)
        self.capacitance = _unit(group.listed("capacitive_load_unit"), _FEMTOFARADS)

    def cell(self, cell: _Group) -> LibertyCell:
        buses = list(cell.each("bus", "bundle"))
        groups = [*buses, *cell.each("pin"), *(pin for bus in buses for pin in bus.each("pin"))]
        named = [(name, group) for group in groups for name in _pin_names(group.name)]
        # A latch is taken for a register: OpenSTA's slacks at its pins hold the time that it borrows.
        is_latch = any(cell.each("latch", "latch_bank"))
        arcs = [arc for name, pin in named for each in pin.each("timing") for arc in self._arcs(each, name)]
        rules = {name: self._rules(pin) for name, pin in named}
        arcs = [arc for arc in arcs if arc.is_launch or not is_latch]
        return LibertyCell(rules, arcs, _functions(cell, named), any(cell.each(*_STATES)))

    def _rules(self, pin: _Group) -> PinRules:
        either = pin.number("capacitance", 0)
        # Setup checks take the upper end of a range.
        rise, fall = (
            pin.numbers(f"{edge}_capacitance_range").max(initial=0) or pin.number(f"{edge}_capacitance", either)
            for edge in ("rise", "fall")
        )
        return PinRules(
            (rise * self.capacitance, fall * self.capacitance),
            pin.number("max_transition", self.group.number("default_max_transition", math.inf)) * self.time,
            pin.number("max_capacitance", self.group.number("default_max_capacitance", math.inf)) * self.capacitance,
        )

    def _arcs(self, timing: _Group, target: str) -> Iterator[CellArc]:
        is_launch = _ARC_TYPES.get(re.sub("_(rise|fall)$", "", timing.word("timing_type", "combinational")))
        if is_launch is None:
            return
        for edge, word in ((RISE, "rise"), (FALL, "fall")):
            delay, slew = (next(timing.each(kind), None) for kind in (f"cell_{word}", f"{word}_transition"))
            if delay and slew:
                tables = self._table(delay), self._table(slew)
                after = (RISE,) if is_launch else _RISES_AFTER.get(timing.word("timing_sense"), (RISE, FALL))
                for source in timing.word("related_pin").split():
                    yield from (CellArc(source, each ^ edge, target, edge, is_launch, *tables) for each in after)

    def _table(self, table: _Group) -> DelayTable:
        """An axis that is neither the slew nor the load is read at its first point."""
        template, values = self.templates.get(table.name, table), table.numbers("values")
        variables = [name for k in (1, 2, 3) if (name := template.word(f"variable_{k}"))]
        axes = [
            own if len(own := table.numbers(f"index_{k}")) else template.numbers(f"index_{k}")
            for k in range(1, len(variables) + 1)
        ]
        variables += ["input_net_transition", "total_output_net_capacitance"]
        axes += [np.zeros(1), np.zeros(1)]
        slew, load = variables.index("input_net_transition"), variables.index("total_output_net_capacitance")
        grid = np.moveaxis(np.resize(values, [len(axis) for axis in axes]), (slew, load), (0, 1))
        first = grid.reshape(*grid.shape[:2], -1)[:, :, 0]
        return DelayTable(axes[slew] * self.time, axes[load] * self.capacitance, first * self.time)


def _functions(cell: _Group, pins: list[tuple[str, _Group]]) -> dict[str, str]:
    functions = {name: function for name, pin in pins if (function := pin.word("function"))}
    for state in cell.each(*_STATES):
        following = f"({state.word('next_state') or state.word('data_in') or 0})"
        held = dict(zip(_pin_names(state.name), (following, f"(!{following})"), strict=False))
        functions = {name: _substituted(text, held) for name, text in functions.items()}
    return functions


def _substituted(function: str, words: dict[str, str]) -> str:
    return WORD.sub(lambda word: words.get(word[0], word[0]), function)


def _unit(text: str, units: dict[str, float]) -> float:
    """Liberty's defaults are ns and pF."""
    found = re.search(rf"({_NUMBER.pattern})\W*({'|'.join(units)})", text.lower())
    return float(found[1]) * units[found[2]] if found else 1e3


def _pin_names(text: str) -> Iterator[str]:
    for name in re.split(r"[\s,]+", text):
        if bits := re.fullmatch(r"(.+)\[(\d+):(\d+)\]", name):
            low, high = sorted((int(bits[2]), int(bits[3])))
            yield from (f"{bits[1]}[{bit}]" for bit in range(low, high + 1))
        else:
            yield name


def _blend(axis: Floats, points: Floats) -> Floats:
    """(points, axis) the weights that interpolate along an axis."""
    weights = np.zeros((len(points), len(axis)))
    if len(axis) == 1:
        return weights + 1
    low, each = np.clip(np.searchsorted(axis, points) - 1, 0, len(axis) - 2), np.arange(len(points))
    share = (points - axis[low]) / np.maximum(axis[low + 1] - axis[low], 1e-12)
    weights[each, low], weights[each, low + 1] = 1 - share, share
    return weights
