"""Count what a netlist would be once flattened, without flattening it: a few lines of Verilog can mean 2**60 cells."""

import math
import re
import resource
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyslang import ast

from or3d.errors import InputError
from or3d.formats import text
from or3d.formats.netlist.cells import CellPins
from or3d.formats.netlist.elaborate import Elaboration
from or3d.model import limits

_INCLUDE = re.compile(rb'`include\s*"([^"\n\0]{1,255})"')


@dataclass
class _Size:
    cells: int = 0  # with the instances of modules
    wires: int = 0  # bits
    pins: int = 0
    assigned: int = 0  # bits

    def add(self, other: "_Size", times: int = 1) -> None:
        self.cells += other.cells * times
        self.wires += other.wires * times
        self.pins += other.pins * times
        self.assigned += other.assigned * times


class Census:
    """A module is counted once for each set of parameters. What is no wiring is left for flattening to refuse."""

    def __init__(self, source: Elaboration, cells: CellPins) -> None:
        self._source, self._pins = source, cells.pins
        self._known: dict[tuple[str, ...], _Size] = {}
        self._has_arrays = source.may_hold(r"\](?=\s*(?:\(|/[/*]))")

    def check(self) -> None:
        top = self._source.top
        self._scope(top.body, (top.definition.name,))

    def _scope(self, scope: Any, above: tuple[str, ...]) -> _Size:
        size = _Size()
        for member in scope:
            kind = type(member)
            if kind is ast.UninstantiatedDefSymbol:
                copies = math.prod(map(len, self._source.dimensions(member))) if self._has_arrays else 1
                size.cells += copies
                size.pins += copies * len(self._pins.get(member.definitionName, ()))
            elif kind is ast.NetSymbol or kind is ast.VariableSymbol:
                size.wires += member.type.bitstreamWidth
            elif kind is ast.ContinuousAssignSymbol:
                size.assigned += member.assignment.type.bitstreamWidth
            elif kind is ast.NetAliasSymbol:
                size.assigned += sum(each.type.bitstreamWidth for each in member.netReferences)
            elif kind is ast.InstanceSymbol or kind is ast.InstanceArraySymbol:
                size.add(self._instance(member, above))
                self._check(size)
            elif kind is ast.GenerateBlockArraySymbol or (
                kind is ast.GenerateBlockSymbol and not member.isUninstantiated
            ):
                size.add(self._scope(member, above))
                self._check(size)
        self._check(size)
        return size

    def _instance(self, instance: Any, above: tuple[str, ...]) -> _Size:
        size = _Size()
        if type(instance) is ast.InstanceArraySymbol:
            if elements := instance.elements:
                size.add(self._instance(elements[0], above), len(elements))
        elif type(instance) is ast.InstanceSymbol:
            module, size.cells = instance.definition.name, 1
            if module in self._pins:
                size.pins = len(self._pins[module])
                return size
            if len(above) > limits.MAX_NESTING:
                fault = f"module {module} holds an instance of itself" if module in above else too_deep()
                raise self._source.error(instance.location, fault)
            key = module, *map(_value, instance.body.parameters)
            if key not in self._known:
                self._known[key] = self._scope(instance.body, (*above, module))
            size.add(self._known[key])
        return size

    def _check(self, size: _Size) -> None:
        where = f"{self._source.path}, once flattened"
        limits.check_size(where, cells=size.cells, nets=max(size.wires, size.assigned), pins=size.pins)


def too_deep() -> str:
    return f"the hierarchy is deeper than the {limits.MAX_NESTING} levels that or3d takes: flatten some of it"


def _value(parameter: Any) -> str:
    return str(parameter.value if type(parameter) is ast.ParameterSymbol else parameter.targetType.type)


@contextmanager
def bounded_growth(path: Path) -> Iterator[None]:
    """slang expands macros, includes, loops and arrays before anything can be counted, so it is given only so much."""
    allowed = limits.ELABORATION_BYTES + limits.ELABORATION_BYTES_PER_BYTE * _bytes_in(path)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    before = resource.getrlimit(resource.RLIMIT_AS)
    is_ours = before[0] == resource.RLIM_INFINITY or in_use + allowed < before[0]
    try:
        if is_ours:
            resource.setrlimit(resource.RLIMIT_AS, (in_use + allowed, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_AS, before)
    except MemoryError:
        if not is_ours:
            raise
        raise InputError(
            f"{path}: its macros, includes, generate loops or arrays of modules expand to more than the "
            f"{allowed >> 20:,} MiB that or3d allows a netlist of its size: have synthesis expand them"
        ) from None


def _bytes_in(path: Path) -> int:
    """With each file that it includes, once."""
    total, seen, waiting = 0, set(), [path]
    while waiting:
        for chunk in text.plain_bytes(including := waiting.pop()):
            total += len(chunk)
            for name in _INCLUDE.findall(chunk):
                for folder in (including.parent, Path()):
                    found = (folder / name.decode(errors="surrogateescape")).resolve()
                    if found not in seen and found.is_file() and found.stat().st_size:
                        seen.add(found)
                        waiting.append(found)
    return total
