"""The implant layers that set a cell's threshold voltage, and their rules along a row. Lengths are database units.

Neighbours with the same implants form an *island*, and the LEF may give an island a least width. Fillers count too.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

#: The names of a cell's implant layers.
Implant = frozenset[str]


class Implants(NamedTuple):
    of_master: dict[str, Implant]  # of those that have any
    width: dict[str, int]  # by layer, the least
    spacing: dict[str, int]

    @property
    def has_rules(self) -> bool:
        return len(set(self.of_master.values())) > 1 and any([*self.width.values(), *self.spacing.values()])

    def least_width(self, implant: Implant, before: Implant | None, after: Implant | None) -> int:
        """Of an island between these neighbours. It must also keep apart a layer that both of them have."""
        own = implant - ((before or frozenset()) | (after or frozenset()))
        parted = ((before or frozenset()) & (after or frozenset())) - implant
        return max([0, *(self.width[layer] for layer in own), *(self.spacing[layer] for layer in parted)])


class Span(NamedTuple):
    """A cell, or an island, in a row."""

    start: int
    end: int
    implant: Implant


def read_implants(database: Any) -> Implants:
    """In a child process."""
    layers = {layer.getName(): layer for layer in database.getTech().getLayers() if layer.getType() == "IMPLANT"}
    masters = [
        master for library in database.getLibs() for master in library.getMasters() if layers and not master.isBlock()
    ]
    drawn = {
        master.getName(): frozenset(
            box.getTechLayer().getName() for box in master.getObstructions() if box.getTechLayer()
        )
        for master in masters
    }
    return Implants(
        {name: own for name, every in drawn.items() if (own := every.intersection(layers))},
        {name: layer.getWidth() for name, layer in layers.items()},
        {name: layer.getSpacing() for name, layer in layers.items()},
    )


def islands(cells: Sequence[Span]) -> list[Span]:
    """Of one row's cells, from left to right. A gap between two cells of one implant belongs to their island."""
    found: list[Span] = []
    for cell in cells:
        if found and found[-1].implant == cell.implant:
            found[-1] = found[-1]._replace(end=cell.end)
        else:
            found.append(cell)
    return found


def shortfalls(row: Sequence[Span], rules: Implants) -> Iterator[int]:
    """By how much each of a row's islands is too narrow."""
    kinds = [None, *(island.implant for island in row), None]
    for before, island, after in zip(kinds, row, kinds[2:], strict=False):
        yield max(rules.least_width(island.implant, before, after) - (island.end - island.start), 0)


def share_gaps(cells: Sequence[Span], start: int, end: int, rules: Implants, site: int) -> list[Span]:
    """The islands of a row from `start` to `end`, each grown into the gaps beside it, until they meet.

    From left to right, each takes only as many sites of the gap after it as it needs, and leaves the rest to the next.
    """
    row = islands(cells)
    for index, island in enumerate(row):
        row[index] = island = island._replace(start=row[index - 1].end if index else start)
        if index + 1 == len(row):
            row[index] = island._replace(end=end)
        else:
            before, following = row[index - 1].implant if index else None, row[index + 1]
            lack = rules.least_width(island.implant, before, following.implant) - (island.end - island.start)
            row[index] = island._replace(end=min(island.end + max(-(-lack // site), 0) * site, following.start))
    return row
