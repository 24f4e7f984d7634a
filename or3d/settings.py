"""Every setting, declared once. The command's flags, the Tcl flags and docs/settings.md come from `OPTIONS`."""

# ruff: noqa: RUF009  (the calls in Settings return dataclass fields)

import math
import numbers
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from or3d.errors import InputError
from or3d.runtime.paths import platform_file

MICRONS = "µm"
AUTO = "auto"
#: Of the floorplan for a netlist. With `auto`, the cells fill no more of their room than this.
USUAL_UTILIZATION = 0.7
#: Ten centimetres, or more than any contest die: it keeps lengths clear of overflow in database units.
MAX_LENGTH = 100_000
#: In µm². A reticle, and so the largest die, has 858 mm².
MAX_DIE_AREA = 1e9
MAX_THREADS = 1024
MAX_PADDING = 1000
MAX_INT32 = 2**31 - 1  # OpenROAD's and Mt-KaHyPar's seeds are C ints
#: The settings of work on a result: evaluating and finishing.
LATER_SETTINGS = ("lef", "lib", "sdc", "platform", "threads")
#: The settings that a stack's one-die control does without.
STACK_SETTINGS = (
    "die_area",
    "top_area",
    "pin_tiers",
    "partitioner",
    "partition",
    "hbt_size",
    "hbt_spacing",
    "bond_array",
    "hbt_cost",
    "max_hbts",
)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Option:
    kind: type  # of one value: Path, str, int, float or bool
    help: str
    metavar: str = ""
    unit: str = ""
    choices: tuple[str, ...] = ()
    words: tuple[str, ...] = ()  # what a number's flag takes besides numbers
    low: float = 0
    high: float = math.inf
    above_low: bool = False  # `low` itself is not allowed
    count: int = 1  # how many values one flag takes
    unset: str = ""  # what stands in for a default of None
    opendb_only: bool = False  # it has no meaning for a contest case
    name: str = ""
    default: Any = None

    @property
    def flag(self) -> str:
        return flag(self.name)

    @property
    def repeatable(self) -> bool:
        return self.default == ()

    @property
    def allowed(self) -> str:
        """The values that it takes, in words."""
        if self.choices:
            return ", ".join(self.choices)
        if self.kind not in (int, float):
            return ""
        return f"{'above' if self.above_low else 'from'} {self.low} up to {', or '.join([str(self.high), *self.words])}"

    def parse(self, value: Any) -> Any:
        """The checked value, from text or from a Python value."""
        if value is None:
            return self.default
        if not self.repeatable and self.count == 1:
            return self._one(value)
        if isinstance(value, str) and self.count > 1:
            value = value.replace(",", " ").split()
        values = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
        if self.count > 1 and len(values) != self.count:
            raise InputError(f"{self.flag} takes {self.count} numbers: {self.metavar}")
        return tuple(map(self._one, values))

    def _one(self, value: Any) -> Any:
        if self.kind is bool:
            if str(value).lower() not in ("0", "1", "false", "true"):
                raise InputError(f"{self.flag} {value}: give true or false")
            return str(value).lower() in ("1", "true")
        if self.kind in (int, float):
            is_word = isinstance(value, str) and value.lower() in self.words
            return value.lower() if is_word else self._number(value)
        text = os.fspath(value) if isinstance(value, os.PathLike) else value
        if not isinstance(text, str) or not text or "\0" in text:
            raise InputError(f"{self.flag} {value!r}: give a {'file' if self.kind is Path else 'name'}")
        if self.choices and text.lower() not in self.choices:
            raise InputError(f"{self.flag} {text}: choose from {self.allowed}")
        return self.kind(text.lower() if self.choices else text)

    def _number(self, value: Any) -> float:
        try:
            number = float(value) if isinstance(value, str | numbers.Real) and not isinstance(value, bool) else math.nan
        except (ValueError, OverflowError):
            number = math.nan
        in_range = self.low <= number <= self.high and not (self.above_low and number == self.low)
        if not in_range or (self.kind is int and not number.is_integer()):
            whole = "whole " if self.kind is int else ""
            raise InputError(f"{self.flag} {value!s:.60}: give a {whole}number {self.allowed}")
        return self.kind(number)


def _setting(default: Any, kind: type, help: str, **details: Any) -> Any:
    return field(default=default, metadata={"option": Option(kind, help, **details)})


def _file(default: Any, help: str, **details: Any) -> Any:
    return _setting(default, Path, help, metavar="FILE", **details)


def _length(help: str, **details: Any) -> Any:
    return _setting(None, float, help, **{"metavar": "LENGTH", "unit": MICRONS, "high": MAX_LENGTH} | details)


def _share(default: float | None, help: str, **details: Any) -> Any:
    return _setting(default, float, help, metavar="SHARE", low=0.01, high=1, **details)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Values may be given as text. They are converted and checked at once; a bad one raises InputError."""

    lef: tuple[Path, ...] = _file(
        (), "A LEF file. Several may come in any order.", unset="the platform's", opendb_only=True
    )
    lib: tuple[Path, ...] = _file((), "A Liberty file.", opendb_only=True)
    sdc: Path | None = _file(
        None, "Timing constraints. With Liberty, they make the placement timing-driven.", opendb_only=True
    )
    no_timing_driven: bool = _setting(
        False, bool, "Minimise wirelength alone, even if constraints are given.", opendb_only=True
    )
    top: str | None = _setting(None, str, "The top module of a Verilog netlist.", metavar="MODULE", opendb_only=True)
    platform: str | None = _setting(
        None,
        str,
        "Bond rules and layers: a bundled platform or a file.",
        metavar="NAME|FILE",
        unset="that of the design's technology",
        opendb_only=True,
    )
    utilization: float | str = _share(
        USUAL_UTILIZATION,
        "The share of the core that cells fill, if the input has no floorplan. "
        "`auto` finds the least area that routes, and replaces any floorplan.",
        words=(AUTO,),
        opendb_only=True,
    )
    die_area: tuple[float, float, float, float] | None = _length(
        "The outline of both dies, or of the bottom die under a smaller top die. At most 1,000 mm².",
        metavar="X0 Y0 X1 Y1",
        count=4,
        low=-MAX_LENGTH,
        unset="half the input's core area",
        opendb_only=True,
    )
    top_area: tuple[float, float, float, float] | None = _length(
        "The outline of a smaller top die, within the bottom die's.",
        metavar="X0 Y0 X1 Y1",
        count=4,
        low=-MAX_LENGTH,
        unset="the platform's; else the core inside a pad ring, or the bottom die's",
        opendb_only=True,
    )
    keep_outline: bool = _setting(
        False, bool, "Keep the input's outline, with its fixed cells and blockages.", opendb_only=True
    )
    one_die: bool = _setting(
        False, bool, "Place on one die, in the input's outline, to compare with a stack.", opendb_only=True
    )
    pin_tiers: Path | None = _file(None, "Pin some instances to a die: `name 0|1` lines, 0 = top.")
    macro_halo: float | None = _length("Space kept clear around each macro.", unset="the platform's; 0 for a case")
    cell_padding: int = _setting(
        0,
        int,
        "Sites kept free on each side of a standard cell, as in `set_placement_padding -global`.",
        metavar="SITES",
        high=MAX_PADDING,
        opendb_only=True,
    )
    partitioner: str = _setting(
        "expected-d2d",
        str,
        "How cells get their die. `memory-on-logic` puts macros on top and standard cells below.",
        choices=("expected-d2d", "dual-max", "tritonpart", "mtkahypar", "memory-on-logic"),
    )
    partition: Path | None = _file(None, "Start from these tiers: `name 0|1` lines, or the output of hMETIS.")
    density: float | None = _share(
        None, "Target local density, as in `global_placement`.", unset="the platform's; 1 for a case"
    )
    hbt_size: float | None = _length("The side of an HBT.", above_low=True, unset="the platform's or the case's")
    hbt_spacing: float | None = _length(
        "The gap between HBTs, and to the die's edge.", unset="the platform's or the case's"
    )
    bond_array: bool = _setting(
        False,
        bool,
        "Put every pad on one square array on the top metal, and dummy pads on its other places.",
        opendb_only=True,
    )
    hbt_cost: float | None = _length(
        "The length of wire that an HBT must save to be used. A higher cost gives fewer HBTs.",
        unset="a quarter of an average cell's side; 0 for a case",
    )
    max_hbts: int | None = _setting(
        None, int, "The most nets that may be cut.", metavar="N", high=MAX_INT32, unset="as many as fit"
    )
    skip: tuple[str, ...] = _setting(
        (),
        str,
        "Switch off a part of the method.",
        choices=("overlap-weight", "local-balance", "fm", "re-place", "positions", "cut-loss", "congestion"),
    )
    effort: str = _setting(
        "normal", str, "More takes longer, and gives shorter wires.", choices=("fast", "normal", "high")
    )
    no_handoff: bool = _setting(
        False, bool, "Leave out the Verilog, `stack.odb` and 3Dblox files, to save time.", opendb_only=True
    )
    seed: int = _setting(0, int, "Seeds every random choice.", metavar="N", high=MAX_INT32)
    threads: int = _setting(
        0, int, "Threads; 0 takes every core that the process may use.", metavar="N", high=MAX_THREADS
    )
    device: str = _setting("cpu", str, "The torch device, such as `cpu` or `cuda:0`.", metavar="DEVICE")

    def __post_init__(self) -> None:
        for option in OPTIONS:
            object.__setattr__(self, option.name, option.parse(getattr(self, option.name)))
        for name, box in (("--die-area", self.die_area), ("--top-area", self.top_area)):
            if box and (box[2] <= box[0] or box[3] <= box[1]):
                raise InputError(f"{name} has no area: give the lower-left corner, then the upper-right one")
            if box and (area := (box[2] - box[0]) * (box[3] - box[1])) > MAX_DIE_AREA:
                raise InputError(f"{name} has {area / 1e6:,.0f} mm², more than any die: its numbers are in µm")
        if self.die_area and self.keep_outline:
            raise InputError("--die-area and --keep-outline each set the outline: give one of them")
        if self.finds_area and (self.die_area or self.keep_outline):
            given = "--die-area" if self.die_area else "--keep-outline"
            raise InputError(f"--utilization auto and {given} each set the outline: give one of them")
        tiers = {
            "--pin-tiers": self.pin_tiers,
            "--partition": self.partition,
            "--partitioner memory-on-logic": self.is_memory_on_logic,
        }
        if self.one_die and (other := next((name for name, value in tiers.items() if value), None)):
            raise InputError(f"--one-die and {other} each give the cells their die: give one of them")

    @property
    def is_memory_on_logic(self) -> bool:
        """A partition file takes the place of any partitioner."""
        return self.partitioner == "memory-on-logic" and self.partition is None

    @property
    def pins_every_cell(self) -> bool:
        return self.one_die or self.is_memory_on_logic

    @property
    def fixes_outline(self) -> bool:
        return (self.one_die and not self.finds_area) or self.keep_outline or self.die_area is not None

    @property
    def finds_area(self) -> bool:
        return self.utilization == AUTO

    def for_one_die(self) -> "Settings":
        """Those of the control: the same, but for what speaks of two dies or of their outline."""
        return self.from_values(self.values() | dict.fromkeys(STACK_SETTINGS) | {"one_die": True})

    @classmethod
    def from_values(cls, values: Mapping[str, Any]) -> "Settings":
        """From values by name (`hbt_size` or `hbt-size`), such as those of `values()`."""
        named = {name.lstrip("-").replace("-", "_"): value for name, value in values.items()}
        if unknown := sorted(named.keys() - {option.name for option in OPTIONS}):
            known = ", ".join(option.name for option in OPTIONS)
            raise InputError(f"there is no setting {unknown[0]!r}; the settings are {known}")
        return cls(**named)

    def values(self) -> dict[str, Any]:
        """Every setting as a JSON value."""

        def plain(value: Any) -> Any:
            if isinstance(value, tuple):
                return list(map(plain, value))
            return str(value) if isinstance(value, Path) else value

        return {option.name: plain(getattr(self, option.name)) for option in OPTIONS}

    def changed(self) -> list[Option]:
        return [option for option in OPTIONS if getattr(self, option.name) != option.default]

    def files(self) -> list[Path]:
        """The input files that the settings name."""
        named = [*self.lef, *self.lib, self.sdc, self.pin_tiers, self.partition, self._platform_file()]
        return [path for path in named if path]

    def absolute(self) -> "Settings":
        """The same settings, good from any working directory."""
        changes: dict[str, Any] = {}
        for option in OPTIONS:
            if option.kind is Path and (value := getattr(self, option.name)):
                changes[option.name] = [path.absolute() for path in value] if option.repeatable else value.absolute()
        if platform := self._platform_file():
            changes["platform"] = platform.absolute()
        return replace(self, **changes)

    def _platform_file(self) -> Path | None:
        return platform_file(self.platform) if self.platform else None


OPTIONS: tuple[Option, ...] = tuple(
    replace(item.metadata["option"], name=item.name, default=item.default) for item in fields(Settings)
)


def reference_table() -> str:
    """The table of docs/settings.md."""
    lines = ["| flag | meaning | values | default |", "|---|---|---|---|"]
    for option in OPTIONS:
        usage = f"{option.flag} {option.metavar or ('NAME' if option.choices else '')}".strip()
        values = [f"{option.allowed} {option.unit}".strip(), "repeatable" if option.repeatable else ""]
        default = "" if option.default is False or option.default in (None, ()) else f"`{option.default}`"
        cells = f"`{usage}`", option.help, "; ".join(filter(None, values)), option.unset or default
        lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
    return "\n".join(lines) + "\n"
