"""joined.sdf: the delays and the timing checks of `joined.v`, from the sign-off's timer and wires.

OpenSTA writes it, but spells names as OpenDB has them. They are then changed to those of the Verilog.
It also copies Liberty's conditions, which need not be those of the cells' models, and names each bit of a macro's bus.
Icarus Verilog refuses both. So each path and each check is given once, with its worst values. In SDF, such an entry
holds under every condition and for every bit.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

from or3d.errors import InputError
from or3d.formats.platform import BondRules
from or3d.formats.verilog import Identifiers, Module
from or3d.runtime.child import Child
from or3d.runtime.disk import scratch_folder
from or3d.runtime.patience import SLOW
from or3d.runtime.remote import Remote
from or3d.timing.sta.opensta import TimingInputs
from or3d.timing.sta.stack import StackTimer, TimedDie

JOINED_SDF = "joined.sdf"
#: A tenth of a picosecond, if Liberty counts in nanoseconds.
_DIGITS = 4
_SPECIAL = re.compile(r"\W|^\d", re.ASCII)
#: Lines of the header that say nothing of the delays. Icarus Verilog refuses the file for their form.
_OPERATING_POINT = "(VOLTAGE", "(PROCESS", "(TEMPERATURE"
_CHECKS = "(SETUP", "(HOLD", "(RECOVERY", "(REMOVAL", "(WIDTH", "(PERIOD"
_BIT = re.compile(r"(?<!\\)\[\d+\]")
_LAST_PIN = re.compile(r"(?:\((?:pos|neg)edge \S+\)|\S+)$")
#: A least, a typical and a greatest value, or nothing.
_VALUES = re.compile(r"\(((?:[-\d.]+:){2}[-\d.]+)?\)")


class SdfSource(NamedTuple):
    """What the sign-off has timed, in one corner."""

    dies: Sequence[TimedDie]  # the first has the ports
    spefs: Sequence[Path]
    timing: TimingInputs
    corner: str | None  # None if the run names none


def write_sdf(module: Module, source: SdfSource, bond: BondRules, folder: Path) -> None:
    """`module` is what joined.v has."""
    timing = source.timing if source.corner is None else source.timing.in_corner(source.corner)
    with scratch_folder() as scratch:
        with Child(f"writing {JOINED_SDF}", InputError, slowness=SLOW) as child:
            timer = Remote(child, StackTimer, source.dies, timing)
            timer.call(StackTimer.propagate_clocks)
            timer.call(StackTimer.wire, source.spefs, bond)
            timer.call(_write_numbered, [each.name for each in module.instances], draft := scratch / JOINED_SDF)
        with (
            draft.open(encoding="utf-8", errors="surrogateescape") as lines,
            (folder / JOINED_SDF).open("w", encoding="utf-8", errors="surrogateescape") as file,
        ):
            file.writelines(_Spelling(module).applied(worst_cases(lines), source.corner))


def _write_numbered(timer: StackTimer, instances: Sequence[str], path: Path) -> None:
    """In the timer's child. Each instance is named by its number, as OpenSTA can spell two names alike."""
    cells = [timer.block.findInst(name) for name in instances]
    for prefix in (" ", ""):  # a number may be the name of another instance, and no name has a space
        for number, cell in enumerate(cells):
            cell.rename(f"{prefix}{number}")
    timer.run("write_sdf", "-divider", "/", "-include_typ", "-digits", _DIGITS, "-no_timestamp", "-no_version", path)


def worst_cases(lines: Iterable[str]) -> Iterator[str]:
    """OpenSTA writes each path or check on one line, and a path's condition on the line before."""
    merged = dict[str, list[str]]()  # by a path or a check of one cell, its values for each edge
    for line in lines:
        keyword = line.lstrip().partition(" ")[0]
        if keyword == "(IOPATH" or keyword in _CHECKS:
            start = next(_VALUES.finditer(line)).start()
            what, values = _BIT.sub("", _unconditioned(line[:start].strip())), _VALUES.findall(line, start)
            # Icarus Verilog 11 aborts if one bit of a bus rises after another delay than the next falls.
            if keyword == "(IOPATH" and line[:start].rstrip().endswith("]"):
                values = _worst(values[:1], values[-1:], True)
            merged[what] = _worst(merged[what], values, keyword == "(IOPATH") if what in merged else values
        elif keyword != "(COND":
            yield from (f"    {what} {' '.join(f'({each})' for each in own)})\n" for what, own in merged.items())
            merged.clear()
            yield line


def _unconditioned(check: str) -> str:
    """`(SETUP (COND a & b (posedge D)) CLK` becomes `(SETUP (posedge D) CLK`."""
    while (start := check.find("(COND ")) >= 0:
        depths = accumulate({"(": 1, ")": -1}.get(each, 0) for each in check[start:])
        end = start + next(place for place, depth in enumerate(depths) if not depth)
        pin = _LAST_PIN.findall(check[start:end])[0]
        check = check[:start] + pin + check[end + 1 :]
    return check


def _worst(one: list[str], other: list[str], is_delay: bool) -> list[str]:
    """A delay may have one triple for both edges. Its least value is for hold, where less is worse."""

    def worse(first: str, second: str) -> str:
        if not (first and second):
            return first or second
        pairs = zip(first.split(":"), second.split(":"), strict=True)
        return ":".join((min if is_delay and not k else max)(pair, key=float) for k, pair in enumerate(pairs))

    return [worse(one[edge], other[edge]) for edge in (0, -1)[: max(len(one), len(other))]]


class _Spelling:
    def __init__(self, module: Module) -> None:
        self._module, names = module, Identifiers(module, for_spef=True)
        self._instances = list(map(_sdf_name, names.instances))
        ports = [(port.name, _sdf_name(names.ports[index])) for index, port in enumerate(module.interface.ports)]
        #: By OpenDB's name, and else by that without its backslashes.
        self._ports: Mapping[str, str] = {_unescaped(name): text for name, text in ports} | dict(ports)

    def applied(self, lines: Iterable[str], corner: str | None) -> Iterator[str]:
        design = self._module.interface.name
        for line in lines:
            keyword, _, rest = line.strip().partition(" ")
            if keyword == "(DESIGN":
                yield f' (DESIGN "{design}")\n'
                yield "" if corner is None else f" // The delays are those of the corner {corner!a}.\n"
            elif keyword == "(INSTANCE)":
                yield f'  (CELLTYPE "{design}")\n  (INSTANCE)\n'
            elif keyword == "(INSTANCE":  # the timer may have its own name for one die's cell
                cell = self._module.instances[number := int(rest.rstrip(")"))].cell.name
                yield f'  (CELLTYPE "{cell}")\n  (INSTANCE {self._instances[number]})\n'
            elif keyword == "(INTERCONNECT":
                start, end, delays = rest.split(" ", 2)
                yield f"    (INTERCONNECT {self._pin(start)} {self._pin(end)} {delays}\n"
            elif keyword not in ("(CELLTYPE", *_OPERATING_POINT):
                yield line

    def _pin(self, text: str) -> str:
        number, slash, pin = text.partition("/")
        if slash and number.isdecimal():
            return f"{self._instances[int(number)]}/{pin}"
        return self._ports.get(text) or self._ports[_unescaped(text)]


def _unescaped(name: str) -> str:
    return name.replace("\\", "")


def _sdf_name(identifier: str) -> str:
    """From one of Verilog's, which may end in the number of a bit."""
    name, bit = identifier[1:].split(" ") if identifier.startswith("\\") else re.split(r"(?=\[)|$", identifier)[:2]
    return _SPECIAL.sub(r"\\\g<0>", name) + bit
