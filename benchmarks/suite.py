"""What is measured: a suite file's choices, and the folder of designs that they refer to."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.replicate import replicate
from benchmarks.unbuffer import unbuffer
from or3d.errors import InputError
from or3d.runtime.toml import tomllib

SUITES = Path(__file__).parent / "suites"
#: After the name of a design under placed/: its netlist with no buffers, in its floorplan.
UNBUFFERED = "_unbuffered"


@dataclass(frozen=True, kw_only=True)
class Suite:
    experiments: dict[str, list[str]]  # experiment -> its designs
    library: str = "asap7"
    libraries: dict[str, str] = field(default_factory=dict)  # design -> its library, if that is another
    density: float = 0.75
    placed: dict[str, float] = field(default_factory=dict)  # design under placed/ -> the density of its 2D placement
    seeds: list[int] = field(default_factory=lambda: [0])
    hbt_costs: list[float] = field(default_factory=list)
    pitches: list[float] = field(default_factory=list)
    quoted: dict[str, dict[str, float]] = field(default_factory=dict)  # design -> the figures of its finished 2D chip
    records: dict[str, list[int]] = field(default_factory=dict)  # case -> contest winner, best published


def load_suite(name: str) -> Suite:
    """A bundled suite, or a file."""
    path = Path(name) if Path(name).is_file() else SUITES / f"{name}.toml"
    try:
        return Suite(**tomllib.loads(path.read_text(encoding="utf-8")))
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"cannot read the suite {name}: {error}") from None


@dataclass(frozen=True)
class Data:
    """LIBRARY/{lef/,lib/,rcx_patterns.rules}, designs/NAME/NAME.def, placed/NAME.{def,sdc} and contest/NAME.txt."""

    folder: Path
    suite: Suite
    made: Path  # where the designs that are made from others are kept

    def case(self, name: str) -> Path | None:
        return _plain_or_packed(self.folder / "contest" / f"{name}.txt")

    def design(self, name: str) -> Path:
        """The input file. A design of copies is made when it is first asked for."""
        if path := self.case(name) or _plain_or_packed(self.folder / "designs" / name / f"{name}.def"):
            return path
        copies = re.fullmatch(r"(.+)_x([1-9]\d*)", name)
        if not copies:
            raise InputError(f"{self.folder} has neither designs/{name}/{name}.def nor contest/{name}.txt")
        path = self.made / f"{name}.def.gz"
        if not path.exists():
            self.made.mkdir(parents=True, exist_ok=True)
            replicate(self.lefs(name), self.design(copies[1]), int(copies[2]), path)
        return path

    def placed(self, name: str) -> tuple[Path, Path]:
        """The DEF and the SDC. An unbuffered design is made when it is first asked for."""
        if name.endswith(UNBUFFERED):
            source, sdc = self.placed(original(name))
            if not (made := self.made / f"{name}.def").exists():
                self.made.mkdir(parents=True, exist_ok=True)
                unbuffer(self.lefs(name), self.libs(name), source, made)
            return made, sdc
        if not (path := _plain_or_packed(self.folder / "placed" / f"{name}.def")):
            raise InputError(f"{self.folder} has no placed/{name}.def")
        return path, self.folder / "placed" / f"{name}.sdc"

    def library_of(self, name: str) -> str:
        return self.suite.libraries.get(original(name), self.suite.library)

    def lefs(self, name: str) -> list[Path]:
        """The technology first."""
        found = (self.folder / self.library_of(name) / "lef").glob("*.lef")
        return sorted(found, key=lambda lef: ("tech" not in lef.name, lef))

    def libs(self, name: str) -> list[Path]:
        return sorted((self.folder / self.library_of(name) / "lib").glob("*.lib*"))

    def rcx_rules(self, name: str) -> Path:
        return self.folder / self.library_of(name) / "rcx_patterns.rules"


def original(name: str) -> str:
    """The design under whose name a suite gives this one's library and density."""
    return name.removesuffix(UNBUFFERED)


def _plain_or_packed(path: Path) -> Path | None:
    return next((each for each in (path, Path(f"{path}.gz")) if each.is_file()), None)
