"""The modules of a design that is flat by now, so that its SDC can still name their pins.

A block carries them as one string property. What lies on each side of a pin is worked out when it is asked for.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from or3d.formats.netlist.modules import NO_WIRE, ModuleWiring
from or3d.runtime import engine

_PROPERTY = "or3d_hierarchy"
_ESCAPE = re.compile(r"\\(.)")

#: An instance's name in OpenDB and its pin, or None and a port.
Terminal = tuple[str | None, str]


class ModulePin(NamedTuple):
    """A path goes through it if it goes from one of `drivers` to one of `loads`."""

    direction: str  # INPUT, OUTPUT or INOUT, as declared
    net: str | None  # the flat one, unless no cell or port is on it
    drivers: tuple[Terminal, ...]
    loads: tuple[Terminal, ...]


class Hierarchy:
    """Its keys are full names as OpenSTA shows them: with no escapes."""

    def __init__(self, text: str = "") -> None:
        self.text = text

    def __bool__(self) -> bool:
        return bool(self.text)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Hierarchy, (self.text,)

    @cached_property
    def modules(self) -> dict[str, str]:
        """For each instance of a module, the name with which those of its cells start in OpenDB."""
        return {_shown(name): name for name in self._graph.wiring.modules if name}

    @property
    def pins(self) -> Mapping[str, ModulePin]:
        return self._graph

    @cached_property
    def net_aliases(self) -> dict[str, str]:
        """For each wire that became part of a net of another name, that net's name in OpenDB."""
        graph = self._graph
        named = ((graph.full_name(*wire), net.name) for wire, net in zip(graph.wiring.wires, graph.nets, strict=True))
        return {name: net for name, net in named if net is not None and name != _shown(net)}

    @cached_property
    def _graph(self) -> "_Graph":
        return _Graph(ModuleWiring.from_text(self.text) if self.text else ModuleWiring())


class _Net:
    def __init__(self) -> None:
        self.name: str | None = None
        self.drivers: list[tuple[int, Terminal]] = []  # each with its wire
        self.loads: list[tuple[int, Terminal]] = []


class _Graph(Mapping[str, ModulePin]):
    """Its nodes are the wires, and its edges the module pins and assigns."""

    def __init__(self, wiring: ModuleWiring) -> None:
        self.wiring = wiring
        self._pins = {self.full_name(*pin[:2]): pin[2:] for pin in wiring.pins}

    def __len__(self) -> int:
        return len(self._pins)

    def __iter__(self) -> Iterator[str]:
        return iter(self._pins)

    def __contains__(self, name: object) -> bool:
        return name in self._pins

    def __getitem__(self, name: str) -> ModulePin:
        direction, inner, outer = self._pins[name]
        if inner == outer == NO_WIRE:
            return ModulePin(direction, None, (), ())
        net = self.nets[outer if inner == NO_WIRE else inner]
        inside = set() if inner == NO_WIRE else self._reached(inner, outer)
        (drivers_in, drivers_out), (loads_in, loads_out) = _split(net.drivers, inside), _split(net.loads, inside)
        if direction == "INOUT" and drivers_in and drivers_out:
            return ModulePin(direction, net.name, drivers_in + drivers_out, loads_in + loads_out)
        # Verilog lets a port be declared the wrong way round, so the drivers decide where they can.
        goes_out = direction == "OUTPUT" if bool(drivers_in) == bool(drivers_out) else bool(drivers_in)
        return ModulePin(direction, net.name, *((drivers_in, loads_out) if goes_out else (drivers_out, loads_in)))

    def full_name(self, module: int, name: str) -> str:
        path = self.wiring.modules[module]
        return _shown(f"{path}/{name}" if path else name)

    @cached_property
    def nets(self) -> list[_Net]:
        """That of each wire."""
        nets: dict[int, _Net] = {}
        for wire in range(len(self.wiring.wires)):
            if wire not in nets:
                nets |= dict.fromkeys(self._reached(wire, NO_WIRE), _Net())
        for wire, instance, pin, direction, name in self.wiring.terminals:
            net, (sends, takes) = nets[wire], ("INPUT", "OUTPUT") if instance is None else ("OUTPUT", "INPUT")
            net.name = name
            if direction != takes:
                net.drivers.append((wire, (instance, pin)))
            if direction != sends:
                net.loads.append((wire, (instance, pin)))
        return [nets[wire] for wire in range(len(nets))]

    @cached_property
    def _neighbours(self) -> dict[int, list[int]]:
        neighbours = defaultdict(list)
        for one, other in (*self.wiring.assigns, *(pin[3:] for pin in self.wiring.pins)):
            if NO_WIRE not in (one, other):
                neighbours[one].append(other)
                neighbours[other].append(one)
        return neighbours

    def _reached(self, start: int, barred: int) -> set[int]:
        reached, waiting = {start}, [start]
        while waiting:
            for wire in self._neighbours[waiting.pop()]:
                if wire != barred and wire not in reached:
                    reached.add(wire)
                    waiting.append(wire)
        return reached


def _split(terminals: list[tuple[int, Terminal]], inside: set[int]) -> tuple[tuple[Terminal, ...], ...]:
    """Those on these wires, and the others."""
    return tuple(tuple(end for wire, end in terminals if (wire in inside) == side) for side in (True, False))


def _shown(name: str) -> str:
    return _ESCAPE.sub(r"\1", name) if "\\" in name else name


def hierarchy_of(block: Any) -> Hierarchy:
    """Of a user's design as or3d opens it, of a result's bottom die, or of a block made from either's Layout."""
    found = engine.load()[1].dbStringProperty_find(block, _PROPERTY)
    return Hierarchy(found.getValue() if found else "")


def set_hierarchy(block: Any, text: str) -> None:
    """Of a block that has none. A flat design's is empty, and leaves no trace."""
    if text:
        engine.load()[1].dbStringProperty_create(block, _PROPERTY, text)
