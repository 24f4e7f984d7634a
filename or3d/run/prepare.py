"""From the user's files to a Problem that the flow can take: its kind, the device and pinned tiers."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from or3d.errors import InputError
from or3d.formats.contest import Case, read_case
from or3d.formats.partition_file import read_partition, read_pins
from or3d.formats.platform import platform_text
from or3d.formats.text import VERILOG_SUFFIXES, open_bytes, suffix
from or3d.model.arrays import Ints
from or3d.model.netlist import MACRO, memory_on_logic
from or3d.model.problem import Problem
from or3d.model.stage.journal import Journal
from or3d.settings import Settings

if TYPE_CHECKING:
    from or3d.run.source import OpenDbSource

CONTEST_SUFFIX = ".txt"
OPENDB_SUFFIXES = (".odb", ".def", *VERILOG_SUFFIXES)


@dataclass(frozen=True)
class ContestSource:
    case: Case
    packed: bytes  # the file, gzipped as it was when read
    outline_is_fixed = True
    growth = 1.0
    warnings = ()

    def problem(self, grow: float = 1.0, channels: bool = True) -> Problem:
        return self.case

    def timing(self) -> None:
        return None


Source: TypeAlias = "ContestSource | OpenDbSource"


def is_contest(design: Path) -> bool:
    return suffix(design) == CONTEST_SUFFIX


def check_files(design: Path, settings: Settings) -> None:
    """Refuse missing, unreadable and oversized inputs before any work."""
    for path in (design, *settings.files()):
        with open_bytes(path):
            pass
    if not is_contest(design) and suffix(design) not in OPENDB_SUFFIXES:
        raise InputError(
            f"cannot tell what {design} is: a design's name ends in {', '.join(OPENDB_SUFFIXES)} or, "
            f"for a contest case, {CONTEST_SUFFIX}, with or without .gz"
        )


def check_tools(settings: Settings) -> None:
    """Refuse a device or a partitioner that this machine lacks."""
    if settings.device != "cpu":
        import torch

        try:
            torch.ones(1, device=settings.device).cpu()
        except Exception as error:  # each backend has its own way to say no
            cause = str(error).strip().partition("\n")[0].partition(". ")[0][:200]
            raise InputError(f"--device {settings.device} is not available ({cause}): use --device cpu") from None
    if settings.partitioner in ("tritonpart", "mtkahypar") and settings.partition is None and not settings.one_die:
        from or3d.placer.partition import mincut

        mincut.require(settings.partitioner)


@contextmanager
def opened(design: Path, settings: Settings, journal: Journal) -> Iterator[Source]:
    """The design. OpenROAD is still reading it when this returns, and contest input needs no OpenROAD."""
    if not is_contest(design):
        from or3d.run.source import OpenDbSource

        with OpenDbSource(design, settings, journal) as source:
            yield source
        return
    if settings.one_die:
        raise InputError(f"{design} is a contest case, which has no outline for one die: leave out --one-die")
    case = read_case(design, settings)
    if idle := [option.flag for option in settings.changed() if option.opendb_only]:
        journal.warn(f"a contest case has its own library and outline: ignoring {', '.join(idle)}")
    if settings.hbt_size is not None or settings.hbt_spacing is not None:
        journal.warn("the case's terminal rules are overridden, so the contest's evaluator may refuse the solution")
    with open_bytes(design) as file:
        packed = gzip.compress(file.read(), 1, mtime=0)
    yield ContestSource(case, packed)


def platform_file(design: Path, settings: Settings) -> str:
    """The text of the platform that a design gets."""
    check_files(design, settings)
    if is_contest(design):
        raise InputError(f"{design} is a contest case, which has its own rules and takes no platform")
    from or3d.run.source import OpenDbSource

    with OpenDbSource(design, settings, Journal()) as source:
        platform = source.platform_with_taps()
    origin = (
        f"From platform {platform.name}."
        if platform.folders
        else "Derived from the LEF: the bond and the power grid are assumed."
    )
    return f"# {origin} Lengths are in microns.\n{platform_text(platform)}"


def pinned(problem: Problem, settings: Settings) -> Problem:
    """With the tiers of --pin-tiers and of memory on logic.

    Also with those that --partition gives to macros, which are packed before it applies.
    """
    netlist = problem.netlist
    if settings.pin_tiers is not None:
        netlist = replace(netlist, pinned_tier=read_pins(settings.pin_tiers, netlist))
    if settings.is_memory_on_logic:
        tiers = memory_on_logic(problem.name, netlist.pinned_tier, netlist.kind == MACRO)
        netlist = replace(netlist, pinned_tier=tiers)
    if settings.partition is not None and (macro := netlist.kind == MACRO).any():
        tiers = read_partition(settings.partition, netlist)
        netlist = replace(netlist, pinned_tier=np.where(macro, tiers, netlist.pinned_tier))
    return replace(problem, netlist=netlist)


def given_tiers(problem: Problem, settings: Settings) -> Ints | None:
    return None if settings.partition is None else read_partition(settings.partition, problem.netlist)
