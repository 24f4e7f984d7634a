"""Check and score anybody's solution of a contest case, by the contest's rules."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from or3d.errors import InputError
from or3d.formats.contest import DIE_PREFIXES, TURNS, Case
from or3d.formats.partition_file import disagreements
from or3d.formats.text import Reader, shown
from or3d.model.arrays import Bools, Ints
from or3d.model.check import SHOWN, Verdict, violations
from or3d.model.lengths import tier_boxes
from or3d.model.netlist import FREE
from or3d.model.orientation import NAMES
from or3d.model.placement import Placement

TERMINALS = "NumTerminals"
#: The first two are in the order of the tiers.
SECTIONS = (*(f"{prefix}Placement" for prefix in DIE_PREFIXES), TERMINALS)


class _Listing:
    """One row of values for each of some names, filled as a solution lists them."""

    def __init__(self, noun: str, names: Sequence[str], blank: tuple[int, ...], faults: list[str]) -> None:
        self.noun, self.blank, self.faults = noun, blank, faults
        self.index = {name: at for at, name in enumerate(names)}
        self.rows = [blank] * len(names)

    def enter(self, reader: Reader, name: str, row: tuple[int, ...]) -> None:
        at = self.index.get(name)
        if at is not None and self.rows[at] is self.blank:
            self.rows[at] = row
        elif len(self.faults) < SHOWN:
            fault = "is not in the case" if at is None else "is listed twice"
            self.faults.append(f"{reader.where}: {self.noun} {shown(name)} {fault}")

    def table(self) -> Ints:
        return np.array(self.rows, np.int64).reshape(-1, len(self.blank))


def read_solution(case: Case, path: Path) -> tuple[Placement, Bools, list[str]]:
    """The placement, which nets have a terminal, and what is listed wrongly. A missing cell has the tier FREE."""
    faults: list[str] = []
    cells = _Listing("instance", case.netlist.cell_names, (FREE, 0, 0, 0), faults)
    terminals = _Listing("net", case.netlist.net_names, (0, 0, 0), faults)
    reader, due = Reader(path), {keyword.lower(): keyword for keyword in SECTIONS}
    while words := reader.next():
        section = due.pop(words[0].lower(), None)
        if section is None or len(words) != 2:
            expected = f"`{section or next(iter(due.values()))} count`" if section or due else "the end of the file"
            raise reader.error(f"expected {expected}, found {shown(' '.join(words))}; check the counts above this line")
        for _ in range(reader.integer(words[1], 0)):
            if section == TERMINALS:
                name, x, y = reader.expect("Terminal", "net x y", 3)
                terminals.enter(reader, name, (1, reader.integer(x), reader.integer(y)))
                continue
            name, x, y, *rest = reader.expect(
                "Inst", "name x y orientation" if case.oriented else "name x y", 3 + case.oriented
            )
            if (turn := rest[0].upper() if rest else "R0") not in TURNS:
                raise reader.error(f"{shown(rest[0])} is not one of {', '.join(TURNS)}")
            row = SECTIONS.index(section), NAMES.index(turn), reader.integer(x), reader.integer(y)
            cells.enter(reader, name, row)
    if len(due) == len(SECTIONS):
        raise InputError(f"{path} is empty")
    if due:
        raise reader.error(f"the file ends without {', '.join(due.values())}; is it truncated?")
    placed, bonded = cells.table(), terminals.table()
    tier, orient = placed[:, :2].T.astype(np.int8)
    return Placement(tier, placed[:, 2:].astype(float), orient, bonded[:, 1:].astype(float)), bonded[:, 0] == 1, faults


def judge(case: Case, path: Path, partition: Path | None = None) -> Verdict:
    """`partition` is a file that should agree with the solution's tiers."""
    placement, has_hbt, faults = read_solution(case, path)
    if partition is not None:
        faults += disagreements(partition, case.netlist.cell_names, placement.tier)
    # The contest's evaluator halves an odd terminal size in integers. or3d places for the true size, which is safe.
    width, height = (side // 2 * 2 for side in case.bond.size)
    faults += violations(replace(case, bond=replace(case.bond, size=(width, height))), placement, has_hbt)
    if (placement.tier == FREE).any():
        return Verdict(faults)
    # Unlike or3d's own results, a solution may have a terminal on an uncut net. It counts on the net's one die.
    low, high = tier_boxes(case.netlist, placement)
    joined = has_hbt[:, None] & np.isfinite(low)
    low = np.where(joined, np.minimum(low, placement.hbt_xy), low)
    high = np.where(joined, np.maximum(high, placement.hbt_xy), high)
    hpwl, hbts = int(np.maximum(high - low, 0).sum()), int(has_hbt.sum())
    return Verdict(faults, hpwl, hbts, hpwl + case.bond.score_cost * hbts)
