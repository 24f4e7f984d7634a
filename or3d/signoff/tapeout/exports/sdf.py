"""joined.sdf: the delays and the timing checks of `joined.v`, from the sign-off's timer and wires.

OpenSTA writes it, but spells names as OpenDB has them. They are then changed to those of the Verilog.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
_SPECIAL = re.compile(r"\W", re.ASCII)
#: Lines of the header that say nothing of the delays. Icarus Verilog refuses the file for their form.
_CONDITIONS = "(VOLTAGE", "(PROCESS", "(TEMPERATURE"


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
            file.writelines(_Spelling(module).applied(lines, source.corner))


def _write_numbered(timer: StackTimer, instances: Sequence[str], path: Path) -> None:
    """In the timer's child. Each instance is named by its number, as OpenSTA can spell two names alike."""
    cells = [timer.block.findInst(name) for name in instances]
    for prefix in (" ", ""):  # a number may be the name of another instance, and no name has a space
        for number, cell in enumerate(cells):
            cell.rename(f"{prefix}{number}")
    timer.run("write_sdf", "-divider", "/", "-include_typ", "-digits", _DIGITS, "-no_timestamp", "-no_version", path)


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
            elif keyword not in ("(CELLTYPE", *_CONDITIONS):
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
