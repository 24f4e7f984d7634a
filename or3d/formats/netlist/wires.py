"""Every bit of every wire in the hierarchy, the bits that an expression names, and which of them are one net."""

from collections.abc import Sequence
from typing import Any

from pyslang import SVInt, ast

from or3d.errors import InputError
from or3d.formats.netlist.elaborate import Elaboration, indices_of, quoted
from or3d.model import limits

#: The instances above something, from the top down.
Place = tuple[str, ...]
#: In place of a bit: high impedance, which connects nothing.
OPEN = -1
#: OpenROAD's names for a module's constant nets, and their uses.
_TIES = {"0": ("zero_", "GROUND"), "1": ("one_", "POWER")}
_NAMED = (ast.NamedValueExpression, ast.HierarchicalValueExpression)


class Wiring:
    """A union-find over bits. A net's root gives its name, as in OpenROAD: a constant, else the bit highest in the
    hierarchy, else the right-hand side of an `assign`."""

    def __init__(self, source: Elaboration) -> None:
        self.names: list[str] = []
        self.places: list[Place] = []
        self.uses: dict[int, str] = {}  # of the roots that are tied
        self.of_symbol: dict[Any, Sequence[int]] = {}  # from left to right
        self.unknown_at: str | None = None  # where the first x is
        self._source = source
        self._parent: list[int] = []
        self._ties: dict[tuple[Place, str], int] = {}
        self.constants: set[int] = set()

    def add(self, names: list[str], place: Place) -> Sequence[int]:
        bits = range(len(self.names), len(self.names) + len(names))
        self.names += names
        self.places += [place] * len(names)
        self._parent += bits
        return bits

    def root(self, bit: int) -> int:
        parent = self._parent
        while parent[bit] != bit:
            parent[bit] = parent[parent[bit]]
            bit = parent[bit]
        return bit

    def join(self, sinks: Sequence[int], sources: Sequence[int], location: Any) -> None:
        if len(sinks) != len(sources):
            raise self.mismatch(location, len(sources), len(sinks))
        for sink, source in zip(sinks, sources, strict=True):
            if OPEN in (sink, source):
                continue
            kept, lost = sorted((self.root(source), self.root(sink)), key=self._rank)
            if kept == lost:
                continue
            self._parent[lost] = kept
            if (use := self.uses.pop(lost, None)) and self.uses.setdefault(kept, use) != use:
                raise self._source.error(location, f"{self.names[sink]} is tied to both 0 and 1")

    def mismatch(self, location: Any, given: int, wanted: int, target: str = "") -> InputError:
        text = f"a width of {given} is connected to {target and target + ', which has '}a width of {wanted}"
        return self._source.error(location, f"{text}: make them equal")

    def bits(self, expression: Any, place: Place, scope: Any) -> Sequence[int]:
        """From left to right. `scope` is any symbol of the module in which the expression stands."""
        kind = type(expression)
        if kind in _NAMED and (bits := self.of_symbol.get(expression.symbol)) is not None:
            return bits
        if kind is ast.ConcatenationExpression:
            parts = [part for part in expression.operands if not part.type.isVoid]  # as {0{a}} is
            return [bit for part in parts for bit in self.bits(part, place, scope)]
        if kind in (ast.ElementSelectExpression, ast.RangeSelectExpression):
            return self._select(expression, place, scope)
        if (value := constant(expression, scope)) is not None:
            return self.tied([str(value[k]) for k in reversed(range(value.bitWidth))], place, expression)
        if kind is ast.ReplicationExpression:
            limits.check_size(self._source.path, nets=expression.type.bitWidth)
            return list(self.bits(expression.concat, place, scope)) * self._number(expression.count, scope)
        if kind is ast.ConversionExpression:
            bits = self.bits(expression.operand, place, scope)
            if len(bits) != expression.type.bitstreamWidth:
                raise self.mismatch(expression.sourceRange.start, len(bits), expression.type.bitstreamWidth)
            return bits
        if kind is ast.CallExpression and expression.subroutineName in ("$signed", "$unsigned"):
            return self.bits(expression.arguments[0], place, scope)
        if kind is ast.ConditionalExpression:
            choice = constant(expression.conditions[0].expr, scope)
            if choice is not None and not choice.hasUnknown:
                return self.bits(expression.left if int(choice) else expression.right, place, scope)
        raise self._not_wiring(expression, scope)

    def tied(self, digits: Sequence[str], place: Place, expression: Any) -> list[int]:
        if "x" in digits and self.unknown_at is None:
            self.unknown_at = self._source.where(expression.sourceRange.start)
        return [OPEN if digit == "z" else self._tie(place, "1" if digit == "1" else "0") for digit in digits]

    def _tie(self, place: Place, digit: str) -> int:
        if (place, digit) not in self._ties:
            name, use = _TIES[digit]
            (bit,) = self.add([name], place)
            self._ties[place, digit], self.uses[bit] = bit, use
            self.constants.add(bit)
        return self._ties[place, digit]

    def _rank(self, bit: int) -> tuple[bool, int]:
        return bit not in self.constants, len(self.places[bit])

    def _select(self, select: Any, place: Place, scope: Any) -> Sequence[int]:
        bits, span = self.bits(select.value, place, scope), select.value.type.fixedRange
        if type(select) is ast.ElementSelectExpression:
            first = last = self._number(select.selector, scope)
        else:
            first, last = self._number(select.left, scope), self._number(select.right, scope)
            if select.selectionKind != ast.RangeSelectionKind.Simple:  # `last` is a width
                last = first + (last - 1) * (1 if select.selectionKind == ast.RangeSelectionKind.IndexedUp else -1)
        if not (span.containsPoint(first) and span.containsPoint(last)):
            outside = f"{quoted(select.syntax)} is outside [{span.left}:{span.right}]"
            raise self._source.error(select.sourceRange.start, outside)
        start, end = sorted((abs(first - span.left), abs(last - span.left)))
        size = len(bits) // span.width
        return bits[start * size : (end + 1) * size]

    def _number(self, expression: Any, scope: Any) -> int:
        value = constant(expression, scope)
        if value is None or value.hasUnknown or abs(int(value)) >= 1 << 31:
            where = expression.sourceRange.start
            raise self._source.error(where, f"the index {quoted(expression.syntax)} is not a constant number")
        return int(value)

    def _not_wiring(self, expression: Any, scope: Any) -> InputError:
        if expression.bad or expression.syntax is None:
            return self._source.error(scope.location, f"cannot tell what is connected in {quoted(scope.syntax)}")
        text = f"{quoted(expression.syntax)} is logic, not wiring: synthesise the design to library cells first"
        return self._source.error(expression.sourceRange.start, text)


def constant(expression: Any, scope: Any) -> Any:
    """The expression's value as an SVInt, or None if it depends on a wire."""
    value = expression.eval(ast.EvalContext(scope)).value
    return value if isinstance(value, SVInt) else None


def bit_names(name: str, shape: Any) -> list[str]:
    """From left to right. Only the last index is a bus's to OpenDB, so the brackets of the others are escaped."""
    if shape.isScalar:
        return [name]
    indices, inner = indices_of(shape.fixedRange), shape.arrayElementType
    if inner is None or inner.isScalar:
        return [f"{name}[{index}]" for index in indices]
    return [bit for index in indices for bit in bit_names(f"{name}\\[{index}\\]", inner)]
