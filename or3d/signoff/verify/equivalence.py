"""Prove that a repaired circuit computes what its original did.

Registers, macros and ports cut both circuits into plain logic. Each net then gets a number, from its gate's truth table
and the numbers of that gate's inputs, and equal numbers mean equal functions. Buffers, pairs of inverters, other sizes,
swapped pins, cloned gates and tie cells leave the numbers as they are. The circuits are equivalent if they have the
same registers and macros, and each input of those and each output port has the same number in both.

A cell with a state, such as a clock gate, that the original lacks is a *clone* if it drives a net, and a cell of the
original behaves alike and has the same numbers on its inputs. The clone's outputs get the numbers of that cell's.

A register that has become one of another library is known by its name, and its pins by what they do.

A protected cell, such as a level shifter or a delay cell, cuts the circuits as a register does, whatever its function.
"""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from or3d.design.fold.layout import SUPPLY_USES, Layout, Master
from or3d.formats.liberty import CellLogic
from or3d.formats.liberty.equivalent import pin_map
from or3d.formats.logic import truth_table
from or3d.signoff.verify.protected import protected_cells, protection_faults

#: A literal is twice a function's number, plus one for its complement. These three are there from the start.
FALSE, TRUE, FLOATING = 0, 1, 2
Table = tuple[bool, ...]


class _Gate(NamedTuple):
    """One output of a cell."""

    instance: int
    pin: str
    output: int  # a net, or -1 if it is open
    inputs: list[int]
    table: Table


class _Box(NamedTuple):
    """A cell that is no plain gate."""

    name: str
    behaviour: str
    pins: dict[str, tuple[str, int]]  # the direction and the net of each
    may_be_cloned: bool  # a standard cell, whose pins are inputs and outputs
    master: str

    @property
    def inputs(self) -> list[int]:
        return [net for _, (direction, net) in sorted(self.pins.items()) if direction != "OUTPUT"]

    @property
    def outputs(self) -> dict[str, int]:
        return {pin: net for pin, (direction, net) in self.pins.items() if direction != "INPUT"}

    def signature(self, value: Sequence[int]) -> Hashable:
        """The same for a box and its clone."""
        return self.behaviour, self.may_be_cloned, *sorted(self.pins), *(value[net] for net in self.inputs)


class _Cuts(NamedTuple):
    """Where both circuits are cut."""

    in_loops: set[str]
    #: For each box of the original, the name under which its outputs are numbered: its own, or that of its twin.
    stands_for: dict[str, str]
    by_signature: dict[Hashable, str]  # the boxes that may have clones


def differences(original: Layout, repaired: Layout, logic: Mapping[str, CellLogic]) -> Iterator[str]:
    yield from protection_faults(original, repaired, logic)
    protected = protected_cells(original, logic)
    numbers, before, after = _Numbers(), _Circuit(original, logic, protected), _Circuit(repaired, logic, protected)
    after.name_like(before, logic)
    cuts = _Cuts(before.gates_in_loops(), {box.name: box.name for box in before.boxes}, {})
    cloned = {box.behaviour for box in after.boxes if box.name not in cuts.stands_for}
    before.find_twins([box for box in before.boxes if box.behaviour in cloned and box.may_be_cloned], numbers, cuts)
    due, found = before.boundary(numbers, cuts), after.boundary(numbers, cuts)
    for what in due:
        if what not in found:
            yield f"{what} of the input is gone"
        elif found[what] != due[what]:
            yield f"{what} does not compute what it does in the input"
    yield from (f"{what} is not in the input" for what in found if what not in due)


class _Numbers:
    def __init__(self) -> None:
        self._known: dict[Hashable, int] = {"false": FALSE // 2, "floating": FLOATING // 2}

    def of(self, key: Hashable) -> int:
        return 2 * self._known.setdefault(key, len(self._known))

    def gate(self, table: Table, literals: Sequence[int]) -> int:
        functions = sorted({FALSE // 2, *(literal // 2 for literal in literals)})
        table, needed, is_inverted = _reduced(table, tuple((functions.index(each // 2), each % 2) for each in literals))
        inputs = tuple(functions[k] for k in needed)
        return (self.of((table, inputs)) if len(inputs) > 1 else 2 * sum(inputs)) + is_inverted


@cache
def _reduced(table: Table, wiring: tuple[tuple[int, int], ...]) -> tuple[Table, tuple[int, ...], bool]:
    """A gate's table over the distinct functions that it depends on, which those are, and whether it was inverted.

    `wiring` has, for each input, which function is on it and whether inverted. Function 0 is false.
    """

    def value(bits: int) -> bool:
        return table[sum(((bits >> function & 1) ^ inverted) << k for k, (function, inverted) in enumerate(wiring))]

    count = max((function for function, _ in wiring), default=0)
    cases = range(0, 2 ** (count + 1), 2)
    needed = tuple(k for k in range(1, count + 1) if any(value(bits) != value(bits ^ 1 << k) for bits in cases))
    spread = (sum((case >> place & 1) << k for place, k in enumerate(needed)) for case in range(2 ** len(needed)))
    return tuple(value(bits) != value(0) for bits in spread), needed, value(0)


def _tables(master: Master, logic: CellLogic | None) -> dict[str, tuple[list[str], Table]] | None:
    """By output. None unless it is a plain gate, each of whose outputs is a known function of its inputs."""
    pins = {term.name: term.direction for term in master.terms if term.is_signal}
    outputs = {name for name, direction in pins.items() if direction == "OUTPUT"}
    if logic is None or logic.behaviour or not outputs or outputs != logic.functions.keys():
        return None
    found = {name: truth_table(text) for name, text in logic.functions.items()}
    known = {
        name: (each[0], tuple(each[1]))
        for name, each in found.items()
        if each and set(each[0]) <= pins.keys() - outputs
    }
    return known if known.keys() == outputs else None


class _Circuit:
    def __init__(self, layout: Layout, logic: Mapping[str, CellLogic], protected: Container[str]) -> None:
        self.layout, self.gates = layout, list[_Gate]()
        self.boxes = list[_Box]()
        nets = defaultdict[int, dict[int, int]](dict)
        for net, instance, term in zip(*(column.tolist() for column in layout.pins), strict=True):
            nets[instance][term] = net
        tables, is_supply = (
            [_tables(master, logic.get(master.name)) for master in layout.masters],
            layout.nets.is_supply,
        )
        for instance, index in enumerate(layout.instances.master.tolist()):
            master, own = layout.masters[index], nets[instance]
            pins = {
                term.name: (term.direction, own.get(k, -1))
                for k, term in enumerate(master.terms)
                if term.is_signal or (term.use not in SUPPLY_USES and k in own and not is_supply[own[k]])
            }
            if (gates := tables[index]) is not None and layout.instances.names[instance] not in protected:
                self.gates += [
                    _Gate(instance, pin, pins[pin][1], [pins[name][1] for name in inputs], table)
                    for pin, (inputs, table) in gates.items()
                ]
            elif pins and not master.is_diode:
                behaviour = (master.name in logic and logic[master.name].behaviour) or master.name
                may_be_cloned = master.in_rows and all(direction != "INOUT" for direction, _ in pins.values())
                self.boxes.append(_Box(layout.instances.names[instance], behaviour, pins, may_be_cloned, master.name))

    def name_like(self, original: "_Circuit", logic: Mapping[str, CellLogic]) -> None:
        """Give each register the behaviour and the pins' names of the original's, if it does the same."""

        @cache
        def names(master: str, other: str, outputs: frozenset[str]) -> dict[str, str] | None:
            return pin_map(logic[master], logic[other], outputs) if {master, other} <= logic.keys() else None

        known = {box.name: box for box in original.boxes}
        for index, box in enumerate(self.boxes):
            if (old := known.get(box.name)) and old.behaviour != box.behaviour:
                used = frozenset(pin for pin, net in box.outputs.items() if net >= 0)
                if found := names(box.master, old.master, used):
                    pins = {found.get(pin, pin): own for pin, own in box.pins.items() if pin in found or own[1] >= 0}
                    self.boxes[index] = box._replace(behaviour=old.behaviour, pins=pins)

    def gates_in_loops(self) -> set[str]:
        """They hold a state, as a register does. Buffers among them are left out, for a repair may remove those."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        count = len(self.layout.nets.names)
        edges = np.array(
            [(net, gate.output) for gate in self.gates for net in gate.inputs if min(net, gate.output) >= 0], int
        )
        graph = coo_array((np.ones(len(edges)), tuple(edges.reshape(-1, 2).T)), (count, count))
        group = connected_components(graph, connection="strong")[1]
        return {
            self.layout.instances.names[gate.instance]
            for gate in self.gates
            if gate.table != (False, True)
            and any(min(net, gate.output) >= 0 and group[net] == group[gate.output] for net in gate.inputs)
        }

    def find_twins(self, boxes: Sequence[_Box], numbers: _Numbers, cuts: _Cuts) -> None:
        """Enter these boxes' signatures. Two with one signature become one, as a clone of either is one of both."""
        while boxes:
            value, is_settled = self._values(numbers, cuts), True
            cuts.by_signature.clear()
            for box in boxes:
                first = cuts.by_signature.setdefault(box.signature(value), box.name)
                is_settled &= cuts.stands_for[box.name] == first
                cuts.stands_for[box.name] = first
            if is_settled:
                return

    def boundary(self, numbers: _Numbers, cuts: _Cuts) -> dict[str, int]:
        """What must be the same in both circuits, by its name in a message."""
        names, value = self.layout.instances.names, self._values(numbers, cuts)
        found = {f"port {port.name}": value[port.net] for port in self.layout.ports}
        # A buffer passes the same values, but never floats.
        floating = {net for box in self.boxes if "three_state" in box.behaviour for net in box.outputs.values()}
        found |= {f"the three-state driver of port {p.name}": TRUE for p in self.layout.ports if p.net in floating}
        for box in self.boxes:
            is_idle = all(net < 0 for net in box.outputs.values())
            if box.name in cuts.stands_for or is_idle or box.signature(value) not in cuts.by_signature:
                found[box.name] = numbers.of(("behaviour", box.behaviour))
                found |= {f"{box.name}/{pin}": value[net] for pin, (way, net) in box.pins.items() if way != "OUTPUT"}
        for gate in (gate for gate in self.gates if names[gate.instance] in cuts.in_loops):
            found[f"{names[gate.instance]}/{gate.pin}"] = numbers.gate(gate.table, [value[net] for net in gate.inputs])
        return found

    def _sources(self, numbers: _Numbers, cuts: _Cuts) -> dict[int, list[int]]:
        """By net, the literals that supplies, ports and the cuts drive it with."""
        layout, names = self.layout, self.layout.instances.names
        drivers = defaultdict[int, list[int]](list)
        for net in np.flatnonzero(layout.nets.is_supply).tolist():
            drivers[net].append(TRUE if layout.nets.uses[net] == "POWER" else FALSE)
        for port in (port for port in layout.ports if port.direction != "OUTPUT"):
            drivers[port.net].append(numbers.of(("port", port.name)))
        for box in (box for box in self.boxes if box.name in cuts.stands_for):
            for pin, net in box.outputs.items():
                drivers[net].append(numbers.of(("pin", cuts.stands_for[box.name], pin)))
        for gate in (gate for gate in self.gates if names[gate.instance] in cuts.in_loops):
            drivers[gate.output].append(numbers.of(("pin", names[gate.instance], gate.pin)))
        return drivers

    def _values(self, numbers: _Numbers, cuts: _Cuts) -> list[int]:
        """The literal of each net, and last that of an open pin. A net in a new loop keeps FLOATING."""
        names, drivers = self.layout.instances.names, self._sources(numbers, cuts)
        value = [FLOATING] * (len(self.layout.nets.names) + 1)
        # A step is one output, of a gate or of a box that the original lacks.
        steps: list[tuple[int, _Gate | _Box, str]] = [
            *((gate.output, gate, gate.pin) for gate in self.gates if names[gate.instance] not in cuts.in_loops),
            *((n, box, pin) for box in self.boxes if box.name not in cuts.stands_for for pin, n in box.outputs.items()),
        ]
        steps = [step for step in steps if step[0] >= 0]

        def literal(cell: _Gate | _Box, pin: str) -> int:
            if isinstance(cell, _Gate):
                return numbers.gate(cell.table, [value[net] for net in cell.inputs])
            return numbers.of(("pin", cuts.by_signature.get(cell.signature(value), cell.name), pin))

        waiting = np.bincount([output for output, _, _ in steps], minlength=len(value)).tolist()
        readers, unknown = defaultdict[int, list[int]](list), [len(cell.inputs) for _, cell, _ in steps]
        for index, (_, cell, _) in enumerate(steps):
            for net in cell.inputs:
                readers[net % len(value)].append(index)
        nets = [net for net, count in enumerate(waiting) if not count]
        ready = [index for index, count in enumerate(unknown) if not count]
        while nets or ready:
            for net in nets:
                if own := sorted(set(drivers[net])):
                    value[net] = own[0] if len(own) == 1 else numbers.of(("wired", *own))
                for index in readers[net]:
                    unknown[index] -= 1
                    if not unknown[index]:
                        ready.append(index)
            nets = []
            for output, cell, pin in (steps[index] for index in ready):
                drivers[output].append(literal(cell, pin))
                waiting[output] -= 1
                if not waiting[output]:
                    nets.append(output)
            ready = []
        return value
