"""Which pins of a library cell a Verilog port stands for. A LEF has a bus's bits, but not which of them is leftmost."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property
from pathlib import Path

from or3d.formats.liberty import Liberty

_BIT = re.compile(r"(.+?)\\?[\[<({](-?\d+)\\?[\]>)}]")


class CellPins:
    """`pins` has the LEF's pin names for each cell. The Liberty files are read only if a bus needs them."""

    def __init__(
        self,
        pins: Mapping[str, Sequence[str]],
        liberty: Sequence[Path] = (),
        directions: Callable[[str], Sequence[str]] | None = None,
    ) -> None:
        self.pins, self._liberty = pins, liberty
        self.directions = cache(directions or (lambda cell: ["INOUT"] * len(pins[cell])))  # of a cell's pins
        self.warnings: list[str] = []
        self.ascending: set[tuple[str, str]] = set()  # (cell, bus) of those in use that are like [0:7]
        self._known: dict[tuple[str, str, range | None], list[int] | None] = {}

    def of_port(self, cell: str, port: str, declared: range | None = None) -> list[int] | None:
        """Indices into the cell's pins, from left to right; None if it lacks one. `declared` is a stub's range."""
        key = cell, port, declared
        if key not in self._known:
            self._known[key] = self._find(cell, port, declared)
        return self._known[key]

    def stub(self, cell: str) -> str:
        """A module with a port for each pin and each bus. Ports that are left out of an instance connect nothing."""
        widths = Counter(match[1] for match in map(_BIT.fullmatch, self.pins[cell]) if match)
        ranges = {bus: f"[{width - 1}:0]" for bus, width in widths.items()}
        ranges |= {name.replace("\\", ""): "" for name in self.pins[cell]}
        ports = (f"input {span} \\{name} = 'z" for name, span in ranges.items() if name.isascii())
        return f"module \\{cell} ({', '.join(ports)}); endmodule\n"

    def _find(self, cell: str, port: str, declared: range | None) -> list[int] | None:
        names = self.pins[cell]
        plain = [name.replace("\\", "") for name in names]
        if port in plain and (declared is None or len(declared) == 1):
            return [plain.index(port)]
        matches = enumerate(map(_BIT.fullmatch, names))
        bits = {int(match[2]): index for index, match in matches if match and match[1] == port}
        ascending = self._liberty_orders.get((cell, port)) if len(bits) > 1 else None
        if ascending if declared is None else declared[0] < declared[-1]:
            self.ascending.add((cell, port))
        if declared is None:
            return [bits[bit] for bit in sorted(bits, reverse=not ascending)] or None
        if len(declared) > 1 and ascending not in (None, declared.step > 0):
            self.warnings.append(
                f"the netlist and Liberty order the bits of {cell}/{port} differently: using the netlist's"
            )
        return [bits[bit] for bit in declared] if all(bit in bits for bit in declared) else None

    @cached_property
    def _liberty_orders(self) -> dict[tuple[str, str], bool]:
        return Liberty(self._liberty).bus_orders()
