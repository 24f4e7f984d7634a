"""The Liberty files of a run. Of a cell that is defined twice the first definition counts, for OpenSTA too."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Protocol

from or3d.errors import InputError, some
from or3d.formats.liberty.cells import CellLogic, CellPower, CellReader, LibertyCell, bus_ranges, logic_of
from or3d.formats.liberty.groups import GroupScanner, GroupSpan, LibertyGroup
from or3d.formats.liberty.source import blanked, plain_text
from or3d.formats.liberty.supplies import CellSupplies, pin_voltages, voltage_map
from or3d.model import limits
from or3d.model.arrays import Floats

#: One pattern for both would be much slower.
_RANGES = re.compile(rb"\[(\d+):(\d+)\]"), re.compile(rb"<(\d+):(\d+)>")
_FUNCTION = re.compile(rb"function(?<!\wfunction)\s*:")
_PAD = re.compile(rb"pad_cell[\s:\"]*true")
_SEMICOLON = re.compile(rb"\s*;")
#: A message shows this many characters of a pin's name, and of its range.
_SHOWN = 40


class CellTables(Protocol):
    """What timing and sizing need of a `Liberty`."""

    def cells(self, wanted: Collection[str]) -> dict[str, LibertyCell]: ...

    def powers(self, wanted: Collection[str], slews: Floats, loads: Mapping[str, float]) -> dict[str, CellPower]: ...


class Liberty:
    """Each file is read once, when it is first needed. Only the cells that are asked for are parsed."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = tuple(paths)

    def names(self) -> set[str]:
        return set(self._owners)

    def sources(self) -> dict[str, Path]:
        """For each cell, the file that counts."""
        return {name: file.path for name, file in self._owners.items()}

    def cells(self, wanted: Collection[str]) -> dict[str, LibertyCell]:
        """In ps and fF, whatever each file's units are."""
        return {name: file.reader.cell(file.cell(name)) for name, file in self._owners.items() if name in wanted}

    def powers(self, wanted: Collection[str], slews: Floats, loads: Mapping[str, float]) -> dict[str, CellPower]:
        """Near two `slews`, and at each cell's own load."""
        return {
            name: file.reader.power(file.scanner.parse(file.spans[name], True), slews, loads[name])
            for name, file in self._owners.items()
            if name in wanted
        }

    def logic(self, wanted: Collection[str]) -> dict[str, CellLogic]:
        return {name: logic_of(file.cell(name)) for name, file in self._owners.items() if name in wanted}

    def voltage(self, cells: Collection[str] | None = None) -> float | None:
        """The nominal supply in volts that most of these `cells` have. By default they are the standard cells.

        The files of macros and pads may have other voltages, and may be given first.
        """
        volts = {file: own for file in self._files if (own := file.reader.voltage())}
        counts = Counter(
            volts[file]
            for name, file in self._owners.items()
            if file in volts and (file.is_gate(name) if cells is None else name in cells)
        )
        return max(counts, key=counts.__getitem__, default=None)

    def supplies(self, wanted: Collection[str]) -> dict[str, CellSupplies]:
        own = {file: (file.reader.voltage(), voltage_map(file.head)) for file in self._files}
        return {
            name: CellSupplies(own[file][0], pin_voltages(file.cell(name), own[file][1]))
            for name, file in self._owners.items()
            if name in wanted
        }

    def units(self) -> dict[str, float]:
        """Those in which the SDC is read, which are the first file's: in seconds, farads and ohms."""
        file = self._files[0]
        number, kilo = re.findall(r"(?i)([\d.]*)\s*(k?)ohm|$", file.head.word("pulling_resistance_unit") or "1kohm")[0]
        ohms = float(number or 1) * (1e3 if kilo else 1)
        return {"time": file.reader.time * 1e-12, "capacitance": file.reader.capacitance * 1e-15, "resistance": ohms}

    def thresholds(self) -> dict[str, tuple[float, ...]]:
        """For each cell, where on an edge its file measures delays and slews."""
        keys = [
            f"{at}_threshold_pct_{edge}" for at in ("input", "slew_lower", "slew_upper") for edge in ("rise", "fall")
        ]
        own = {
            file: tuple(file.head.number(key, 0) for key in (*keys, "slew_derate_from_library")) for file in self._files
        }
        return {name: own[file] for name, file in self._owners.items()}

    def bus_orders(self) -> dict[tuple[str, str], bool]:
        """For each (cell, bus), whether it is declared like [0:7]."""
        return {
            (name, bus): bits[0] < bits[-1]
            for name, file in self._owners.items()
            for bus, bits in file.buses.get(name, {}).items()
        }

    def warnings(self) -> list[str]:
        return [*self._defined_twice(), *self._mixed_units()]

    def texts(self, prefix: str = "", only: Collection[str] | None = None) -> Iterator[tuple[Path, bytes]]:
        """Each file as OpenSTA is to read it: with only the cells that count, and `prefix` before their names.

        If `only` some cells are wanted, the files that have none of them are left out.
        """
        owners = {name: file for name, file in self._owners.items() if only is None or name in only}
        for file in self._files:
            if only is not None and file not in owners.values():
                continue
            text, parts, at = file.scanner.text, list[bytes](), 0
            for span in file.definitions:
                name = span.name.partition(",")[0].strip()  # a scaled_cell names its conditions too
                if owners.get(name) is not file or (span.kind == "cell" and span != file.spans[name]):
                    start, at = at, _after_semicolon(text, span.end)
                    parts += text[start : span.start], blanked(text[span.start : at])
                elif prefix:
                    parts += text[at : span.name_start], prefix.encode()
                    at = span.name_start
            yield file.path, b"".join([*parts, text[at:]])

    @cached_property
    def _files(self) -> list["_File"]:
        return [_File(path) for path in self.paths]

    @cached_property
    def _owners(self) -> dict[str, "_File"]:
        """For each cell, the file that counts."""
        owners: dict[str, _File] = {}
        for file in self._files:
            for name in file.spans:
                owners.setdefault(name, file)
        return owners

    def _defined_twice(self) -> Iterator[str]:
        rivals = defaultdict[tuple[_File, _File], dict[str, None]](dict)
        for file in self._files:
            for span in file.definitions:
                if span.kind == "cell" and not self._owners[span.name].agrees(file, span):
                    rivals[self._owners[span.name], file][span.name] = None
        for (owner, other), names in rivals.items():
            if owner is other:
                yield f"{owner.path} defines {some(list(names))} twice: the first definition counts"
            else:
                both = f"{owner.path} and {other.path} both define {some(list(names))}"
                yield f"{both}: the first, {owner.path}, counts. Give the files of one corner only"

    def _mixed_units(self) -> Iterator[str]:
        for file in self._files[1:]:
            if (first := self._files[0]).units != file.units:
                yield (
                    f"the Liberty files differ in units: {first.path} has {first.units}, and {file.path} has "
                    f"{file.units}. The SDC is read in those of the first, {first.path}"
                )
                return


class _File:
    def __init__(self, path: Path) -> None:
        self.path, self.scanner = path, GroupScanner(path, plain_text(path))
        self.head = self.scanner.parse(self.scanner.library)
        self.reader = CellReader(path, self.head)
        self.units = self.reader.units()
        members = self.scanner.within(self.scanner.library)
        self.definitions = [span for span in members if span.kind in ("cell", "scaled_cell")]
        self.spans: dict[str, GroupSpan] = {}  # each cell's first definition
        for span in self.definitions:
            if span.kind == "cell":
                self.spans.setdefault(span.name, span)
        self.buses = {
            name: bus_ranges(path, self.head, self.cell(name))
            for name, span in self.spans.items()
            if self.scanner.text.find(b"bus_type", span.start, span.end) >= 0
        }
        self._check_widths()

    def cell(self, name: str) -> LibertyGroup:
        return self.scanner.parse(self.spans[name])

    def is_gate(self, name: str) -> bool:
        """Whether a cell seems to be a standard cell: an output has a function, as a macro's has not. Pads are none."""
        text, span = self.scanner.text, self.spans[name]
        return bool(_FUNCTION.search(text, span.start, span.end)) and not _PAD.search(text, span.start, span.end)

    def agrees(self, other: "_File", theirs: GroupSpan) -> bool:
        """Whether a definition in another file, or in this one, says the same as ours."""
        ours = self.spans[theirs.name]
        if other is self and ours == theirs:
            return True
        return self.scanner.text[ours.start : ours.end] == other.scanner.text[theirs.start : theirs.end] and (
            self.units == other.units and self.reader.templates == other.reader.templates
        )

    def _check_widths(self) -> None:
        """OpenSTA makes a pin of each bit, also for cells that are not used."""
        total = 0.0
        for name, width in self._widths():
            if width > limits.MAX_BUS_BITS:
                raise InputError(f"{self.path}: {name} has more than the {limits.MAX_BUS_BITS:,} bits that or3d takes")
            total += width
        if total > limits.MAX_LIBERTY_BITS:
            most = f"{limits.MAX_LIBERTY_BITS:,} that or3d takes"
            raise InputError(f"{self.path}: its buses and ranges of pins have {total:,.0f} bits, more than the {most}")

    def _widths(self) -> Iterator[tuple[str, float]]:
        text = self.scanner.text
        for cell, buses in self.buses.items():
            yield from ((f"bus {bus} of {cell}", len(bits)) for bus, bits in buses.items())
        for pattern in _RANGES:
            for found in pattern.finditer(text):
                name = re.split(rb"\W", text[max(found.start() - _SHOWN, 0) : found.start()])[-1] + found[0][:_SHOWN]
                first, last = float(found[1]), float(found[2])
                yield f"pin {name.decode()}", abs(first - last) + 1 if max(first, last) < 1 << 31 else math.inf


def _after_semicolon(text: bytes, end: int) -> int:
    """A group may be followed by one, which cannot stand alone."""
    found = _SEMICOLON.match(text, end)
    return found.end() if found else end
