"""Everything that finishing needs besides the dies, gathered and checked before any work."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from or3d.errors import InputError, some
from or3d.fold.layout import SUPPLY_USES, Layout, Library, Master
from or3d.fold.metal.power import supply_net
from or3d.formats.liberty import CellLogic, Liberty
from or3d.formats.platform import Platform
from or3d.formats.text import open_bytes, read_text
from or3d.model.netlist import BOTTOM, TOP
from or3d.settings import Settings
from or3d.sta.opensta import TimingInputs
from or3d.verify.reference import Reference


@dataclass(frozen=True)
class Files:
    liberty: list[Path]
    sdc: Path
    rcx_rules: Path

    @property
    def timing(self) -> TimingInputs:
        return TimingInputs(self.liberty, self.sdc)


@dataclass(frozen=True)
class Facts(Files):
    die: Path  # an .odb with the library and the HBT's master
    library: Library
    platform: Platform
    dont_use: list[str]
    logic: dict[str, CellLogic]  # of the library's cells that Liberty has
    voltage: float
    threads: int

    @property
    def tie_cells(self) -> dict[str, Master]:
        """By the use of the supply that each stands for: the narrowest."""
        usable = [each for each in self.library.masters.values() if each.name in self.logic and self.may_use(each)]
        return {
            use: master
            for master in sorted(usable, key=lambda each: -each.width)
            for use, level in zip(SUPPLY_USES, "10", strict=True)
            if [text.strip("() ") for text in self.logic[master.name].functions.values()] == [level]
        }

    @property
    def fillers(self) -> list[str]:
        """`dont_use` is for logic, and its patterns can match the narrowest filler by chance."""
        sites = {master.site for master in self.library.masters.values() if master.name in self.logic}
        return [each.name for each in self.library.masters.values() if each.is_filler and each.site in sites]

    def may_use(self, master: Master) -> bool:
        return not any(fnmatchcase(master.name, pattern) for pattern in self.dont_use)


def find_files(folder: Path, settings: Settings, platform: Platform, rcx_rules: Path | None) -> Files:
    """One message names all that is missing."""
    liberty, rules = platform.libs(settings.lib), rcx_rules or platform.rcx_rules()
    if not (liberty and settings.sdc and rules):
        needs = {
            "Liberty (--lib)": liberty,
            "constraints (--sdc)": settings.sdc,
            "OpenRCX's rules (--rcx-rules)": rules,
        }
        raise InputError(f"to finish {folder}, give {' and '.join(name for name, found in needs.items() if not found)}")
    for flag, path in (*(("--lib", path) for path in liberty), ("--sdc", settings.sdc), ("--rcx-rules", rules)):
        try:
            with open_bytes(path):
                pass
        except InputError as error:
            raise InputError(f"{error}: give it with {flag}") from None
    return Files([path.absolute() for path in liberty], settings.sdc.absolute(), rules.absolute())


def check_result(folder: Path, reference: Reference, platform: Platform) -> None:
    if not reference.landings:
        raise InputError(f"{folder} is of format 1, whose HBTs no router can reach: place the design again")
    if reference.circuit.masters[TOP] != reference.circuit.masters[BOTTOM] or any(die.is_own for die in platform.dies):
        raise InputError(
            f"the dies of {folder} have libraries of their own, and or3d finishes only two dies of one library"
        )
    if not (reference.supply_sites and all((die.power or platform.power).stripes for die in platform.dies)):
        raise InputError(
            f"{folder} has no power grid, or no site for supply HBTs on one: place the design again, with a platform "
            "whose [power] table has stripes that fit the dies"
        )


def gather(
    files: Files,
    die: Path,
    dies: Sequence[Layout],
    library: Library,
    platform: Platform,
    dont_use: Sequence[str],
    threads: int,
) -> Facts:
    _check_supplies(dies)
    _check_rules(files.rcx_rules, library, platform)
    liberty = Liberty(files.liberty)
    logic = liberty.logic(library.masters.keys())
    wired = {die.masters[master].name for die in dies for master in set(die.instances.master[die.wired()].tolist())}
    if missing := sorted(name for name in wired - logic.keys() if not library.masters[name].is_diode):
        raise InputError(f"no Liberty file has {some(missing)}: give each file with --lib")
    if not (voltage := liberty.voltage()):
        raise InputError(f"no Liberty file has a nom_voltage, which the IR drop needs: add it to {files.liberty[0]}")
    patterns = [*platform.library.dont_use, *dont_use]
    return Facts(
        **vars(files),
        die=die,
        library=library,
        platform=platform,
        dont_use=patterns,
        logic=logic,
        voltage=voltage,
        threads=threads,
    )


def _check_supplies(dies: Sequence[Layout]) -> None:
    for use in SUPPLY_USES:
        top, bottom = (supply_net(die, use) for die in dies)
        if top != bottom and all(die.wired().any() for die in dies):
            raise InputError(
                f"the top die runs on {top} and the bottom die on {bottom}, and or3d "
                "can feed the top die only the bottom die's supply"
            )


def _check_rules(path: Path, library: Library, platform: Platform) -> None:
    """OpenRCX reads them only after the hours of routing, and crashes on bad ones."""
    text = read_text(path)
    layers = re.search(r"(?m)^LayerCount (\d+)", text)
    if not (layers and re.search(r"(?m)^END DensityModel", text)):
        raise InputError(
            f"{path} is not a whole file of OpenRCX's rules: give the platform's rcx_patterns.rules with --rcx-rules"
        )
    highest = library.layers.get(platform.routing.max_layer)
    if highest and int(layers[1]) < highest.level:
        raise InputError(
            f"{path} has {layers[1]} layers, and wires go up to {highest.name}: "
            "give this technology's rules with --rcx-rules"
        )
