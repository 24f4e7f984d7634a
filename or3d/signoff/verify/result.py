"""Check a result from its files alone: both .odb files, both DEFs, hbt.lef and the partition file."""

import filecmp
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from or3d.design.fold.layout import Layout
from or3d.design.opendb import files
from or3d.design.opendb.extract import extract
from or3d.design.opendb.files import open_database
from or3d.errors import InputError
from or3d.formats.partition_file import disagreements
from or3d.formats.results.store import PARTITION
from or3d.formats.text import read_text
from or3d.model.check import Verdict
from or3d.model.netlist import TIER_NAMES
from or3d.runtime import resources
from or3d.runtime.disk import noticing_full_disk, scratch_folder
from or3d.runtime.remote import Host, Remote, die_hosts
from or3d.signoff.verify import reference
from or3d.signoff.verify.compare import Comparison
from or3d.signoff.verify.pad_array import array_faults
from or3d.signoff.verify.reference import Reference

HBT_LEF = "hbt.lef"


class Unreadable(InputError):
    """A file of a result cannot be opened, which says nothing about the placement in it."""


class WrittenDie:
    """In a child: the block in `stem`.odb."""

    def __init__(self, stem: Path) -> None:
        self.stem, self.design = stem, open_database(stem.with_suffix(".odb"))
        if (block := self.design.getDb().getChip() and self.design.getBlock()) is None:
            raise InputError(f"{stem}.odb holds no block")
        self.layout = extract(block)
        resources.release()

    def both_forms(self, scratch: Path) -> tuple[Layout, Layout | None]:
        """The block, and that in `stem`.def unless that is the very text that the block gives."""
        text = self.stem.with_suffix(".def")
        self.design.writeDef(str(scratch / text.name))
        if text.is_file() and filecmp.cmp(text, scratch / text.name, shallow=False):
            return self.layout, None
        other = open_database(self.stem.with_suffix(".odb"))
        files.drop_chip(other)
        files.read_def(other, text)
        return self.layout, extract(other.getBlock())


def verify(
    folder: Path,
    hosts: Sequence[Host] | None = None,
    once_read: Callable[[list[Remote[WrittenDie]]], object] = lambda _: None,
    as_placed: Callable[[Reference, Sequence[Layout]], tuple[list[Layout], list[str]]] = lambda _, dies: ([*dies], []),
) -> Verdict:
    """`hosts`, by tier, spare starting two processes. The dies in them are free for other work from `once_read` on.

    `as_placed` takes from the dies what was added after placement, and says what is wrong with that.
    """
    with ExitStack() as stack:
        hosts = hosts or stack.enter_context(die_hosts("checking a result", 0))
        scratch = stack.enter_context(scratch_folder())
        written = [
            Remote(host, WrittenDie, folder.absolute() / side) for host, side in zip(hosts, TIER_NAMES, strict=True)
        ]
        handles = [
            die.saying(f"reading the {side} die", InputError).submit(WrittenDie.both_forms, scratch)
            for die, side in zip(written, TIER_NAMES, strict=True)
        ]
        expected = reference.load(folder / reference.FILE)
        try:
            with noticing_full_disk(scratch):
                databases, texts = zip(*(handle.result() for handle in handles), strict=True)
            lef = read_text(folder / HBT_LEF)
        except InputError as error:
            cause = files.COPY.sub("(its file)", str(error))
            raise Unreadable(f"the result cannot be checked: {cause}") from None
    del handles  # they hold both dies once more, pickled
    resources.release()
    once_read(written)
    found = [] if lef.split() == expected.hbt_lef.split() else [f"{HBT_LEF} was changed"]
    dies, faults = as_placed(expected, databases)
    faults += array_faults(expected.problem, databases)
    comparison, found = Comparison(expected, dies), found + faults
    verdict = comparison.verdict()
    if any(texts):
        others = [text or die for text, die in zip(texts, databases, strict=True)]
        dies, in_defs = as_placed(expected, others)
        in_defs += array_faults(expected.problem, others)
        in_defs += Comparison(expected, dies).verdict().violations
        found += [f"in the DEF files, {each}" for each in in_defs if each not in verdict.violations + faults]
        for side, text, database in zip(TIER_NAMES, texts, databases, strict=True):
            if text and (differing := _difference(text, database)):
                found.append(f"{side}.def and {side}.odb differ in {differing}")
    if (folder / PARTITION).exists():
        names = expected.circuit.layout.instances.names
        found += disagreements(folder / PARTITION, names, comparison.tier[: len(names)])
    return verdict._replace(violations=verdict.violations + found)


def _difference(one: Layout, other: Layout) -> str | None:
    """What differs between two forms of a die, beyond what the circuit fixes, whatever the order in the files."""

    def places(die: Layout) -> set[tuple[object, ...]]:
        columns = np.column_stack([die.instances.xy, die.instances.orient, die.instances.status]).tolist()
        return {(name, *place) for name, place in zip(die.instances.names, columns, strict=True)}

    if moved := places(one) ^ places(other):
        return f"the place of {min(str(name) for name, *_ in moved)}"
    parts = ("rows", "tracks", "blockages", "obstructions", "fill_keep_outs")
    differing = (part for part in parts if set(getattr(one.floorplan, part)) != set(getattr(other.floorplan, part)))
    return next((part.replace("_", " ") for part in differing), None)
