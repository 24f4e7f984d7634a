"""Partition files: `name 0|1` a line, where 0 is the top die, or the one number a line that hMETIS writes."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from or3d.errors import InputError
from or3d.formats.text import Reader, read_text, records, shown
from or3d.model.arrays import Ints
from or3d.model.netlist import FREE, PORT, TIER_NAMES, Netlist

TIERS = {word: tier for tier, name in enumerate(TIER_NAMES) for word in (str(tier), name)}


def write_partition(netlist: Netlist, tiers: Ints, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        cells = zip(netlist.cell_names, netlist.kind.tolist(), tiers.tolist(), strict=True)
        file.writelines(f"{name} {tier}\n" for name, kind, tier in cells if kind != PORT)


def _tier(reader: Reader, word: str) -> int:
    if word.lower() not in TIERS:
        raise reader.error(f"{shown(word)} is not a tier: write 0 for the top die or 1 for the bottom die")
    return TIERS[word.lower()]


def read_tiers(path: Path, names: Sequence[str], ignored: Iterable[str] = ()) -> Ints:
    """(names,) int8, FREE where the file has no line. Names may be spelt with or without DEF's backslashes."""
    index = {name.replace("\\", ""): at for at, name in enumerate(names) if "\\" in name}
    index.update(zip(names, range(len(names)), strict=True))
    skipped = {name.replace("\\", "") for name in ignored}
    tiers, reader = [FREE] * len(names), Reader(path)
    while words := reader.next():
        if len(words) != 2:
            raise reader.error(f"expected `instance 0|1`, found {shown(' '.join(words))}")
        name, tier = words[0], _tier(reader, words[1])
        at = index.get(name if name in index else name.replace("\\", ""))
        if at is None:
            if name.replace("\\", "") not in skipped:
                raise reader.error(f"the design has no instance {shown(name)}")
        elif tiers[at] == 1 - tier:
            raise reader.error(f"an earlier line puts {shown(name)} on the other die")
        else:
            tiers[at] = tier
    return np.array(tiers, np.int8)


def disagreements(path: Path, names: Sequence[str], tiers: Ints) -> list[str]:
    """Violations, if a result's partition file does not give these instances these tiers."""
    try:
        if read_text(path) == "".join(map("{} {}\n".format, names, tiers.tolist())):  # as written, and far quicker
            return []
        wrong = np.flatnonzero(read_tiers(path, names) != tiers)
    except InputError as error:
        return [str(error)]
    return [f"{path.name} and the placement differ on the die of {names[cell]}" for cell in wrong[:1].tolist()]


def read_pins(path: Path, netlist: Netlist) -> Ints:
    """(cells,) the tiers that a file gives by name, and the netlist's own pinned tiers for the other cells."""
    instances = np.flatnonzero(netlist.kind != PORT)
    # TritonPart lists IO pins beside the instances. They stay on the bottom die whatever it says.
    ignored = [*netlist.dropped, *(netlist.cell_names[port] for port in np.flatnonzero(netlist.kind == PORT).tolist())]
    tiers = np.full(netlist.cells, FREE, np.int8)
    tiers[instances] = read_tiers(path, [netlist.cell_names[cell] for cell in instances.tolist()], ignored)
    return _with_pinned(path, netlist, tiers)


def read_partition(path: Path, netlist: Netlist) -> Ints:
    """(cells,) int8 from a file of either form, which must cover every instance that is free to choose."""
    _, first = next(records(path), (0, []))
    if not first:
        raise InputError(f"{path} is empty")
    tiers = _with_pinned(path, netlist, _read_numbers(path, netlist)) if len(first) == 1 else read_pins(path, netlist)
    if len(missing := np.flatnonzero(tiers == FREE)):
        name = shown(netlist.cell_names[missing[0]])
        raise InputError(
            f"{path} gives no tier to {len(missing):,} of the instances, such as {name}; "
            "list them all, or use --pin-tiers to set only some"
        )
    return tiers


def _read_numbers(path: Path, netlist: Netlist) -> Ints:
    reader, expected = Reader(path), f"the design's .hgr export has {netlist.cells:,} vertices"
    tiers: list[int] = []
    while words := reader.next():
        if len(words) != 1:
            raise reader.error(f"expected one number, as on the first line, found {shown(' '.join(words))}")
        if len(tiers) == netlist.cells:
            raise reader.error(f"one line too many: {expected}")
        tiers.append(_tier(reader, words[0]))
    if len(tiers) < netlist.cells:
        raise reader.error(f"the file ends after {len(tiers):,} tiers, but {expected}")
    return np.array(tiers, np.int8)


def _with_pinned(path: Path, netlist: Netlist, tiers: Ints) -> Ints:
    pinned = netlist.pinned_tier
    if len(misplaced := np.flatnonzero((tiers == 1 - pinned) & (netlist.kind != PORT))):
        cell = misplaced[0]
        raise InputError(
            f"{path} puts {shown(netlist.cell_names[cell])} on the {TIER_NAMES[tiers[cell]]} die, "
            f"but it is fixed or pinned on the {TIER_NAMES[pinned[cell]]} die"
        )
    return np.where(pinned == FREE, tiers, pinned).astype(np.int8)
