"""A folder of designs, and those that are made from them or generated."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.designs import ldpc
from benchmarks.designs.replicate import replicate
from benchmarks.designs.synthesis import Variables, synthesise
from benchmarks.designs.unbuffer import unbuffer
from benchmarks.suite import UNBUFFERED, Suite, original
from or3d.errors import InputError
from or3d.formats.platform import load_platform
from or3d.formats.text import read_text
from or3d.runtime.paths import bundled_platforms

#: The name of a design of copies: the original's, and how many.
COPIES = re.compile(r"(.+)_x([1-9]\d*)")


@dataclass(frozen=True)
class Data:
    """LIBRARY/{lef/,lib/,rcx_patterns.rules}, designs/NAME/NAME.def, placed/NAME.{def,sdc}, wired/NAME.v and
    contest/NAME.txt. What has to be made is made when it is first asked for, and kept.
    """

    folder: Path
    suite: Suite
    made: Path  # where that is kept
    say: Callable[[str], None] = print

    def case(self, name: str) -> Path | None:
        return _plain_or_packed(self.folder / "contest" / f"{name}.txt")

    def design(self, name: str) -> Path:
        """The input of a placement for wirelength alone."""
        if path := self.case(name) or self._floorplan(name):
            return path
        copies = COPIES.fullmatch(name)
        if not copies:
            raise InputError(f"{self.folder} has neither designs/{name}/{name}.def nor contest/{name}.txt")
        path = self.made / f"{name}.def.gz"
        if not path.exists():
            self.made.mkdir(parents=True, exist_ok=True)
            replicate(self.lefs(name), self.design(copies[1]), int(copies[2]), path)
        return path

    def constrained(self, name: str, clock: float | None = None) -> tuple[Path, Path]:
        """A decoder's netlist, or the DEF that a 2D flow has placed; and the SDC. Only a decoder takes a `clock`."""
        if name in self.suite.decoders:
            return self._decoder(name), self._decoder_sdc(name, clock or self.suite.decoders[name].clocks[0])
        if not name.endswith(UNBUFFERED):
            return self._placed(name)
        source, sdc = self._placed(original(name))
        if not (made := self.made / f"{name}.def").exists():
            self.made.mkdir(parents=True, exist_ok=True)
            unbuffer(self.lefs(name), self.libs(name), source, made)
        return made, sdc

    def density(self, name: str) -> float:
        """That of the design's 2D placement."""
        return self.suite.placed.get(original(name), self.suite.density)

    def is_own(self, design: Path) -> bool:
        """Whether anyone can make this input again, with no more than an ORFS checkout."""
        return design.parent.parent == self.made / "decoders"

    def lefs(self, name: str) -> list[Path]:
        """The technology first."""
        found = (self.folder / self.suite.library_of(name) / "lef").glob("*.lef")
        return sorted(found, key=lambda lef: ("tech" not in lef.name, lef))

    def libs(self, name: str) -> list[Path]:
        return sorted((self.folder / self.suite.library_of(name) / "lib").glob("*.lib*"))

    def rcx_rules(self, name: str) -> Path:
        return self.folder / self.suite.library_of(name) / "rcx_patterns.rules"

    def _floorplan(self, name: str) -> Path | None:
        return _plain_or_packed(self.folder / "designs" / name / f"{name}.def")

    def _placed(self, name: str) -> tuple[Path, Path]:
        if not (path := _plain_or_packed(self.folder / "placed" / f"{name}.def")):
            raise InputError(f"{self.folder} has no placed/{name}.def")
        return path, self.folder / "placed" / f"{name}.sdc"

    def _variables(self, name: str) -> Variables:
        """What synthesis needs to know of the design's library."""
        library = self.suite.library_of(name)
        if not (libs := self.libs(name)):
            raise InputError(f"{self.folder} has no Liberty file in {library}/lib")
        banned = load_platform(library).library.dont_use if library in bundled_platforms() else ()
        return {"LIB_FILES": list(map(str, libs)), "DONT_USE_CELLS": list(banned)}

    def _decoder(self, name: str) -> Path:
        if given := _plain_or_packed(self.folder / "wired" / f"{name}.v"):
            return given
        if not (netlist := self.made / "decoders" / name / f"{name}.v").exists():
            variables = {**self._variables(name), "DESIGN_NAME": [name], "VERILOG_FILES": ["rtl.v"]}
            self.say(f"{name}: writing the decoder, and mapping it with Yosys")
            netlist.parent.mkdir(parents=True, exist_ok=True)
            netlist.with_name("rtl.v").write_text(ldpc.Decoder.named(name).verilog())
            synthesise(variables, netlist)
        return netlist

    def _decoder_sdc(self, name: str, clock: float) -> Path:
        if not (sdc := self.made / "decoders" / name / f"{clock:g}ps.sdc").exists():
            sdc.parent.mkdir(parents=True, exist_ok=True)
            sdc.write_text(ldpc.SDC.format(period=clock / time_unit_ps(self.libs(name))))
        return sdc


def time_unit_ps(libs: list[Path]) -> float:
    """That of an SDC, which is the first Liberty file's."""
    if not libs:
        raise InputError("a decoder needs its library's Liberty files, and there are none")
    found = re.search(r'time_unit\s*:\s*"?([\d.]+)\s*([pn])s', read_text(libs[0]))
    return float(found[1]) * {"p": 1, "n": 1000}[found[2]] if found else 1000


def _plain_or_packed(path: Path) -> Path | None:
    return next((each for each in (path, Path(f"{path}.gz")) if each.is_file()), None)
