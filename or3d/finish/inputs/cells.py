"""The cells that finishing adds besides buffers: ties, fillers and diodes.

Each kind is what the user names, or else what the platform does, or else what the library seems to have for it.
"""

from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from or3d.design.fold.layout import SUPPLY_USES, Library, Master
from or3d.errors import InputError
from or3d.formats.liberty import CellLogic
from or3d.formats.platform import LibraryFiles


class NamedCells(NamedTuple):
    fillers: Sequence[str] = ()  # patterns
    diode: str | None = None
    tie_high: str | None = None  # "CELL" or "CELL/PIN"
    tie_low: str | None = None

    def without_those_of(self, other: Library, own: Library) -> "NamedCells":
        """For one die: without the cells that only the `other` die's library has."""

        def is_others(pattern: str) -> bool:
            return bool(matching(other, [pattern])) and not matching(own, [pattern])

        diode, high, low = (None if each and is_others(each.partition("/")[0]) else each for each in self[1:])
        return NamedCells([each for each in self.fillers if not is_others(each)], diode, high, low)


class Tie(NamedTuple):
    master: Master
    output: int  # into its terms


class ServiceCells(NamedTuple):
    ties: dict[str, Tie]  # by the use of the supply that each stands for
    fillers: list[str]
    diodes: list[str]  # the best first


def choose_cells(
    library: Library,
    logic: Mapping[str, CellLogic],
    named: NamedCells,
    platform: LibraryFiles,
    dont_use: Sequence[str],
    taps: Collection[str],
    implant_of: Mapping[str, frozenset[str]] = {},
) -> ServiceCells:
    """A platform may serve another library too, so a name of its own that the library lacks is passed over."""
    sites = {master.site for master in library.masters.values() if master.name in logic and master.in_rows}
    in_rows = [master for master in library.masters.values() if master.in_rows and master.site in sites]
    usable = sorted((each for each in in_rows if not _matches(each, dont_use)), key=lambda each: each.width)
    ties = {}
    for use, level, own, default in zip(
        SUPPLY_USES, "10", (named.tie_high, named.tie_low), (platform.tie_high, platform.tie_low), strict=True
    ):
        found = _ties(in_rows if own else usable, logic, level)
        if own and own not in found:
            flag = "--tie-high" if level == "1" else "--tie-low"
            raise InputError(f"{flag} {own}: the library has no such cell with an output that is always {level}")
        if found:
            ties[use] = found.get(own or default or "") or next(iter(found.values()))
    fillers = _fillers(in_rows, logic, named.fillers, platform.fillers, {*dont_use, *taps}, implant_of)
    return ServiceCells(ties, fillers, _diodes(in_rows, usable, named.diode, platform.diode))


def matching(library: Library, patterns: Sequence[str]) -> list[str]:
    return [master.name for master in library.masters.values() if _matches(master, patterns)]


def _matches(master: Master, patterns: Sequence[str]) -> bool:
    """Every pattern of cells is one of the shell's. It may start with a library's name and a slash, as in an SDC."""
    return any(fnmatchcase(master.name, pattern.rpartition("/")[2]) for pattern in patterns)


def _ties(masters: Sequence[Master], logic: Mapping[str, CellLogic], level: str) -> dict[str, Tie]:
    """Each as "CELL" and as "CELL/PIN"."""
    found = {}
    for master in masters:
        functions = logic[master.name].functions if master.name in logic else {}
        if not any(term.is_signal and term.direction == "INPUT" for term in master.terms):
            for index, term in enumerate(master.terms):
                if functions.get(term.name, "").strip("() ") == level:
                    found[master.name] = found[f"{master.name}/{term.name}"] = Tie(master, index)
    return found


def _fillers(
    masters: Sequence[Master],
    logic: Collection[str],
    own: Sequence[str],
    default: Sequence[str],
    barred: Collection[str],
    implant_of: Mapping[str, frozenset[str]],
) -> list[str]:
    """A filler is barred only by its whole name. A dont-use pattern is meant for logic, and may match it by chance."""
    inert = [master for master in masters if not master.has_signals]
    for pattern in own:
        if not any(_matches(master, [pattern]) for master in inert):
            raise InputError(
                f"--filler {pattern}: the library has no such cell that fits the rows and has no signal pin"
            )
    free = [master for master in inert if master.name not in barred]
    spacers = [master for master in free if master.is_filler]
    choices = (
        [master for master in inert if _matches(master, own)],
        [master for master in inert if _matches(master, default)],
        [master for master in spacers if master.name in logic],  # a LEF may have spacers of which nothing else knows
        spacers,
        [master for master in free if master.type == "CORE" and "fill" in master.name.lower()],
    )
    best = dict[frozenset[str] | None, list[str]]()  # each implant gets the first choice that has a filler of it
    for masters in choices:
        for implant in dict.fromkeys(implant_of.get(master.name) for master in masters):
            best.setdefault(implant, [each.name for each in masters if implant_of.get(each.name) == implant])
    return [name for names in best.values() for name in names]


def _diodes(masters: Sequence[Master], usable: Sequence[Master], own: str | None, default: str | None) -> list[str]:
    def has_one_input(master: Master) -> bool:
        return [term.direction for term in master.terms if term.is_signal] in (["INPUT"], [])

    if own is None:
        found = [each.name for each in usable if has_one_input(each) and (each.is_diode or each.name == default)]
        return sorted(found, key=lambda name: name != default)
    if not any(master.name == own and has_one_input(master) for master in masters):
        raise InputError(f"--diode {own}: the library has no such cell with a single input")
    return [own]
