"""What a Liberty cell's groups mean: its functions, and its delay tables in ps and fF."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from or3d.errors import InputError
from or3d.formats.liberty.groups import NUMBER, LibertyGroup
from or3d.formats.liberty.roles import is_true, special_role
from or3d.formats.logic import WORD
from or3d.model.arrays import Floats

RISE, FALL = 0, 1
_STATES = "ff", "latch", "ff_bank", "latch_bank"
#: The groups of a cell, and the attributes of a pin, that make it more than a plain gate.
_ALL_STATES = *_STATES, "statetable"
_PIN_STATES = "three_state", "state_function", "internal_node", "input_map"
_CONTROLS = (
    *("clocked_on", "clocked_on_also", "next_state", "enable", "enable_also", "data_in"),
    *("clear", "preset", "clear_preset_var1", "clear_preset_var2"),
)
_PICOSECONDS = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "us": 1e6}
_VOLTS = {"mv": 1e-3, "v": 1.0}
_MILLIWATTS = {"fw": 1e-12, "pw": 1e-9, "nw": 1e-6, "uw": 1e-3, "mw": 1.0}
_FEMTOFARADS = {"ff": 1.0, "pf": 1e3}
#: The timing types along which a signal goes, each with whether it is launched by a clock.
_ARC_TYPES = {"combinational": False, "three_state_enable": False, "rising_edge": True, "falling_edge": True}
#: By timing_sense, the edges at the input that give a rise at the output. A fall has the opposite ones.
_RISES_AFTER = {"positive_unate": (RISE,), "negative_unate": (FALL,)}
#: In ps, fF or V. Libraries have up to a millisecond for "never", and OpenSTA takes 1e30 for "no value".
_LARGEST = 1e15
#: OpenSTA only warns of a table with too few values, so they are repeated, up to this many points.
_MOST_FILLED = 1000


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
    latency: float = 0.0  # of the clock tree inside a macro, behind this pin
    may_float: bool = False  # a three-state output
    most_fanout: float = math.inf  # of an output
    fanout_load: float = 1.0  # what an input counts towards that


class LibertyCell(NamedTuple):
    pins: dict[str, PinRules]  # a bus stands for each of its bits
    arcs: list[CellArc]
    #: By output, its Liberty expression. For a register, that is what it will hold next, and `is_register` is set.
    functions: dict[str, str]
    is_register: bool


class CellPower(NamedTuple):
    leakage_mw: float
    #: By pin, the mean fJ inside the cell for each of its edges: a constant, and more for each ps of the inputs' slew.
    energy: dict[str, tuple[float, float]]


class Register(NamedTuple):
    """A cell with one flip-flop or one latch, as Liberty describes it."""

    kind: str  # ff or latch
    variables: tuple[str, ...]  # the names of its state, and of the inverse
    controls: dict[str, str]  # the attributes of its group, such as next_state
    outputs: dict[str, str]  # by pin, its expression


class CellLogic(NamedTuple):
    """What a cell computes."""

    functions: dict[str, str]  # of a plain gate: by output, its expression
    #: Empty for a plain gate. Other cells, such as registers and macros, behave alike if this text is the same.
    behaviour: str
    #: Why no repair may remove, replace or bring in this cell, as in "a level shifter". Empty for an ordinary one.
    special: str = ""
    analog_pins: tuple[str, ...] = ()
    register: Register | None = None  # with it, the cell can be compared with one of another library


class CellReader:
    """Reads cells by the units, templates and defaults of their library."""

    def __init__(self, path: Path, library: LibertyGroup) -> None:
        self.path, self.library = path, library
        self.templates = {each.name: each for each in library.each("lu_table_template", "power_lut_template")}
        # Liberty's defaults are ns and pF.
        self.time = self._unit("time_unit", library.word("time_unit"), _PICOSECONDS, "ns")
        self.capacitance = self._unit(
            "capacitive_load_unit", library.listed("capacitive_load_unit"), _FEMTOFARADS, "pf"
        )

    def units(self) -> str:
        time = f"{self.time / 1e3:g} ns" if self.time >= 1e3 else f"{self.time:g} ps"
        load = f"{self.capacitance / 1e3:g} pF" if self.capacitance >= 1e3 else f"{self.capacitance:g} fF"
        return f"{time} and {load}"

    def voltage(self) -> float:
        """0 if the library has none."""
        conditions = (each.number("voltage", 0) for each in self.library.each("operating_conditions"))
        unit = self._unit("voltage_unit", self.library.word("voltage_unit"), _VOLTS, "v")
        volts = (self.library.number("nom_voltage", 0) or next(conditions, 0)) * unit
        self._check("the nominal voltage", volts)
        return volts

    def cell(self, cell: LibertyGroup) -> LibertyCell:
        buses, bundles = list(cell.each("bus")), _bundles(cell)
        bits = [(name, pin) for bus in buses for pin in bus.each("pin") for name in _pin_names(pin.name)]
        named = [*((name, bus) for bus in buses for name in _pin_names(bus.name)), *_pins(cell), *bits]
        ranges = bus_ranges(self.path, self.library, cell)
        members = bundles | {bus: [f"{bus}[{bit}]" for bit in indices] for bus, indices in ranges.items()}
        arcs: list[CellArc] = []
        for name, pin in (*named, *((bundle.name, bundle) for bundle in cell.each("bundle"))):
            for timing in pin.each("timing"):
                arcs += self._arcs(f"{cell.name}/{name}", timing, _ends(timing, name, members, bundles))
        # A latch is taken for a register: OpenSTA's slacks at its pins hold the time that it borrows.
        # A clock gate has a latch too, but launches nothing.
        if any(cell.each("latch", "latch_bank")):
            arcs = [arc for arc in arcs if arc.is_launch] or arcs
        rules = {name: self._rules(f"{cell.name}/{name}", pin) for name, pin in named}
        return LibertyCell(rules, arcs, _functions(cell, named), any(cell.each(*_STATES)))

    def power(self, cell: LibertyGroup, slews: Floats, load: float) -> CellPower:
        """The energies are a straight line through those at two `slews`, with this load."""
        library, energy = self.library, {}
        volt = self._unit("voltage_unit", library.word("voltage_unit"), _VOLTS, "v")
        for name, pin in (*((bus.name, bus) for bus in cell.each("bus")), *_pins(cell)):
            by_supply = defaultdict[str, list[Floats]](list)
            for group in pin.each("internal_power"):
                for table in group.each("rise_power", "fall_power", "power"):
                    found = self._table(f"{cell.name}/{name}", table, self.capacitance * volt**2)
                    by_supply[group.word("related_pg_pin")].append(found.on(slews, np.array([load]))[:, 0])
            if by_supply:
                low, high = np.sum([np.mean(own, axis=0) for own in by_supply.values()], axis=0).tolist()
                slope = max(high - low, 0) / float(slews[1] - slews[0])
                energy[name] = low - slope * float(slews[0]), slope
        leakage = cell.number("cell_leakage_power", _mean_leakage(cell))
        unit = self._unit("leakage_power_unit", library.word("leakage_power_unit"), _MILLIWATTS, "nw")
        return CellPower(leakage * unit, energy)

    def _rules(self, where: str, pin: LibertyGroup) -> PinRules:
        either = pin.number("capacitance", 0)
        # Setup checks take the upper end of a range.
        rise, fall = (
            pin.numbers(f"{edge}_capacitance_range").max(initial=0) or pin.number(f"{edge}_capacitance", either)
            for edge in ("rise", "fall")
        )
        slew, load = (
            pin.number(key, self.library.number(f"default_{key}", math.inf))
            for key in ("max_transition", "max_capacitance")
        )
        self._check(f"the capacitance of {where}", np.array([rise, fall]) * self.capacitance)
        self._check(f"a limit of {where}", np.minimum([slew, load], 0))  # any large one means that there is none
        trees = [
            self._table(where, table, self.time).values[0, 0]
            for timing in pin.each("timing")
            if timing.word("timing_type").endswith("_clock_tree_path")
            for table in timing.each("cell_rise", "cell_fall")
        ]
        capacitance, latency = (rise * self.capacitance, fall * self.capacitance), float(np.mean(trees or [0]))
        most_fanout = pin.number("max_fanout", self.library.number("default_max_fanout", 0)) or math.inf
        fanout_load = pin.number("fanout_load", self.library.number("default_fanout_load", 0) or 1)
        limits = slew * self.time, load * self.capacitance
        return PinRules(capacitance, *limits, latency, bool(pin.word("three_state")), most_fanout, fanout_load)

    def _arcs(self, where: str, timing: LibertyGroup, ends: Sequence[tuple[str, str]]) -> Iterator[CellArc]:
        is_launch = _ARC_TYPES.get(re.sub("_(rise|fall)$", "", timing.word("timing_type", "combinational")))
        if is_launch is None:
            return
        for edge, word in ((RISE, "rise"), (FALL, "fall")):
            delay, slew = (next(timing.each(kind), None) for kind in (f"cell_{word}", f"{word}_transition"))
            if delay and slew:
                tables = self._table(where, delay, self.time), self._table(where, slew, self.time)
                after = (RISE,) if is_launch else _RISES_AFTER.get(timing.word("timing_sense"), (RISE, FALL))
                for source, target in ends:
                    yield from (CellArc(source, each ^ edge, target, edge, is_launch, *tables) for each in after)

    def _table(self, where: str, table: LibertyGroup, unit: float) -> DelayTable:
        """An axis that is neither the slew nor the load is read at its first point."""
        template, values = self.templates.get(table.name, table), table.numbers("values")
        variables = [name for k in (1, 2, 3) if (name := template.word(f"variable_{k}"))]
        axes = [
            own if len(own := table.numbers(f"index_{k}")) else template.numbers(f"index_{k}")
            for k in range(1, len(variables) + 1)
        ]
        points = math.prod(map(len, axes))
        if not 0 < points <= max(len(values), _MOST_FILLED):
            counts = f"{len(values):,} values for {points:,} points"
            raise InputError(f"{self.path}: the {table.kind} table of {where} has {counts}: mend it, or its template")
        variables = [name.replace("input_transition_time", "input_net_transition") for name in variables]
        variables += ["input_net_transition", "total_output_net_capacitance"]
        axes += [np.zeros(1), np.zeros(1)]
        slew, load = variables.index("input_net_transition"), variables.index("total_output_net_capacitance")
        grid = np.moveaxis(np.resize(values, [len(axis) for axis in axes]), (slew, load), (0, 1))
        first = grid.reshape(*grid.shape[:2], -1)[:, :, 0]
        found = DelayTable(axes[slew] * self.time, axes[load] * self.capacitance, first * unit)
        self._check(f"a number in the {table.kind} table of {where}", np.concatenate(found, axis=None))
        return found

    def _unit(self, attribute: str, text: str, units: Mapping[str, float], default: str) -> float:
        found = re.search(rf"({NUMBER.pattern})\W*({'|'.join(units)})", text.lower())
        unit = float(found[1]) * units[found[2]] if found else units[default]
        if not 1 / _LARGEST < unit < _LARGEST:
            raise InputError(f"{self.path}: its {attribute}, {text}, is out of range")
        return unit

    def _check(self, what: str, numbers: float | Floats) -> None:
        if not np.all(np.abs(numbers) < _LARGEST):
            raise InputError(f"{self.path}: {what} is out of range, or not a number: mend it")


def _mean_leakage(cell: LibertyGroup) -> float:
    """Over the cell's states. A state has a group for each supply pin, and one with no `when` is the mean already."""
    by_state = defaultdict[str, float](float)
    for group in cell.each("leakage_power"):
        by_state[group.word("when")] += group.number("value", 0)
    return by_state.get("") or float(np.mean([value for when, value in by_state.items() if when] or [0]))


def bus_ranges(path: Path, library: LibertyGroup, cell: LibertyGroup) -> dict[str, range]:
    """The indices of each bus, from left to right."""
    types = {each.name: each for each in (*library.each("type"), *cell.each("type"))}
    ranges: dict[str, range] = {}
    for bus in cell.each("bus"):
        if shape := types.get(bus.word("bus_type")):
            first, last = shape.number("bit_from", 0), shape.number("bit_to", 0)
            if not (abs(first) < 1 << 31 and abs(last) < 1 << 31):
                raise InputError(f"{path}: the bits of bus {bus.name} of {cell.name} are out of range")
            step = 1 if first < last else -1
            ranges |= dict.fromkeys(re.split(r"[\s,]+", bus.name), range(int(first), int(last) + step, step))
    return ranges


def logic_of(cell: LibertyGroup) -> CellLogic:
    pins = _pins(cell)
    in_buses = [(pin.name, pin) for bus in cell.each("bus") for pin in (bus, *bus.each("pin"))]
    analog = tuple(name for text, pin in (*pins, *in_buses) if is_true(pin, "is_analog") for name in _pin_names(text))
    logic = _function_of(cell, pins)
    return logic._replace(special=special_role(cell, [pin for _, pin in pins], logic.functions), analog_pins=analog)


def _function_of(cell: LibertyGroup, pins: list[tuple[str, LibertyGroup]]) -> CellLogic:
    outputs = {name: pin.word("function") for name, pin in pins if pin.word("direction") in ("output", "inout")}
    states = [[each.kind, *_pin_names(each.name), *sorted(each.text.split(";"))] for each in cell.each(*_ALL_STATES)]
    extras = [
        [name, key, word]
        for name, pin in sorted(pins, key=itemgetter(0))
        for key in _PIN_STATES
        if (word := pin.word(key))
    ]
    if any(cell.each("bus")) or not (all(outputs.values()) or states or extras):
        return CellLogic({}, cell.name)
    bundles = _bundles(cell)
    if not (states or extras):
        return CellLogic(_by_member(outputs, bundles), "")
    orders = [["bundle", name, *members] for name, members in sorted(bundles.items())]
    words = [*states, *extras, *orders, *map(list, sorted(outputs.items()))]
    behaviour = ";".join(",".join(" ".join(word.split()) for word in each) for each in words)
    if len(states) > 1 or extras or bundles or not (group := next(cell.each("ff", "latch"), None)):
        return CellLogic({}, behaviour)
    controls = {key: text for key in _CONTROLS if (text := group.word(key))}
    return CellLogic({}, behaviour, register=Register(group.kind, tuple(_pin_names(group.name)), controls, outputs))


def _bundles(cell: LibertyGroup) -> dict[str, list[str]]:
    return {each.name: re.findall(r'[^\s,"]+', each.listed("members")) for each in cell.each("bundle")}


def _pins(cell: LibertyGroup) -> list[tuple[str, LibertyGroup]]:
    """Those that are in no bus. A bundle's member has the bundle's attributes, unless it has its own."""
    pins = [(name, pin) for pin in cell.each("pin") for name in _pin_names(pin.name)]
    outside, bundles = dict(pins), _bundles(cell)
    for bundle in cell.each("bundle"):
        inside = {name: pin for pin in bundle.each("pin") for name in _pin_names(pin.name)}
        for name in dict.fromkeys([*bundles[bundle.name], *inside]):
            own, earlier = (each.get(name, LibertyGroup("pin", name)) for each in (inside, outside))
            pins.append((name, LibertyGroup("pin", name, f"{own.text};{earlier.text};{bundle.text}", own.groups)))
    return pins


def _ends(
    timing: LibertyGroup, target: str, members: Mapping[str, list[str]], bundles: Mapping[str, list[str]]
) -> list[tuple[str, str]]:
    """The pins that a timing group joins. Between two buses or bundles, related_pin goes from each bit to its like."""
    ends: list[tuple[str, str]] = []
    for attribute in ("related_pin", "related_bus_pins"):
        for source in timing.word(attribute).split():
            bits = list(_pin_names(source))
            if attribute == "related_pin" and target in members and len(sources := members.get(source, bits)) > 1:
                ends += zip(sources[::-1], members[target][::-1], strict=False)  # OpenSTA aligns the last bits
            else:
                ends += itertools.product(bundles.get(source, bits), bundles.get(target, [target]))
    return ends


def _functions(cell: LibertyGroup, pins: list[tuple[str, LibertyGroup]]) -> dict[str, str]:
    functions = {name: function for name, pin in pins if (function := pin.word("function"))}
    for state in cell.each(*_STATES):
        following = f"({state.word('next_state') or state.word('data_in') or 0})"
        held = dict(zip(_pin_names(state.name), (following, f"(!{following})"), strict=False))
        functions = {name: _substituted(text, held) for name, text in functions.items()}
    return _by_member(functions, _bundles(cell))


def _by_member(functions: dict[str, str], bundles: Mapping[str, list[str]]) -> dict[str, str]:
    """In the function of a bundle's second member, the name of any bundle stands for its second member."""
    functions = dict(functions)
    for members in bundles.values():
        for index, name in enumerate(members):
            if name in functions:
                likes = {bundle: others[index] for bundle, others in bundles.items() if index < len(others)}
                functions[name] = _substituted(functions[name], likes)
    return functions


def _substituted(function: str, words: dict[str, str]) -> str:
    return WORD.sub(lambda word: words.get(word[0], word[0]), function)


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
