"""Each die's Liberty files in one corner.

OpenSTA finds a cell's tables by the name of its master. So a cell that the two dies take from different files needs a
second name, its *twin*, which the instances on the top die get. Outside the timer, no twin is ever seen.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from or3d.formats.liberty import Liberty

#: What a twin's name starts with.
TWIN = "or3d_twin__"


class StackCorner(NamedTuple):
    """The two lists need not hold the same cells. Of a cell that a list has twice, the first counts."""

    bottom: Sequence[Path] = ()
    top: Sequence[Path] = ()

    def before(self, other: "StackCorner") -> "StackCorner":
        """With the `other` files for the cells that these lack."""
        return StackCorner([*self.bottom, *other.bottom], [*self.top, *other.top])

    def libraries(self) -> tuple[Liberty, Liberty]:
        """The bottom die's and the top die's. Each ends with the cells that only the other die has."""
        bottom, top = (
            [*own, *(path for path in other if path not in own)] for own, other in (self, (self.top, self.bottom))
        )
        first = Liberty(bottom)
        return first, first if top == bottom else Liberty(top)


def twinned(libraries: Iterable[tuple[Liberty, Liberty]]) -> set[str]:
    """The cells that the two dies take from different files, in any of these corners."""
    return {
        name
        for bottom, top in libraries
        if top is not bottom
        for name, _ in bottom.sources().items() - top.sources().items()
    }
