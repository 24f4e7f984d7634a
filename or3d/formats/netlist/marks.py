"""The attributes with which a netlist protects its cells and wires from an optimiser."""

from collections.abc import Sequence
from typing import Any

from or3d.formats.netlist.elaborate import Elaboration
from or3d.formats.netlist.wires import Place

DONT_TOUCH = "dont_touch"
#: `async_reg` marks the registers of a synchroniser.
KEEP = "keep", "async_reg"


class KeepMarks:
    def __init__(self, source: Elaboration) -> None:
        self._source, self._has_any = source, source.may_hold(f"(?i){'|'.join([DONT_TOUCH, *KEEP])}")
        self._modules = set[Place]()
        #: The bits of the wires that must stay, and so keep their drivers. They may get buffers.
        self.kept: list[int] = []
        #: The bits of the wires that must keep all their pins.
        self.untouched: list[int] = []

    def note_module(self, instance: Any, path: Place) -> None:
        """A mark on a module, or on an instance of one, holds for all the cells in it."""
        if self._has(instance, DONT_TOUCH, *KEEP) or self._has(instance.definition, DONT_TOUCH, *KEEP):
            self._modules.add(path)

    def note_wire(self, wire: Any, bits: Sequence[int]) -> None:
        if self._has(wire, DONT_TOUCH):
            self.untouched += bits
        elif self._has(wire, *KEEP):
            self.kept += bits

    def holds_cell(self, instance: Any, path: Place) -> bool:
        is_inside = bool(self._modules) and any(path[:end] in self._modules for end in range(1, len(path)))
        return is_inside or self._has(instance, DONT_TOUCH, *KEEP)

    def _has(self, symbol: Any, *names: str) -> bool:
        return self._has_any and self._source.attribute(symbol, *names)
