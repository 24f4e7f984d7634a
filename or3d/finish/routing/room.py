"""Whether a design's wires fit its dies, and the area that would do if they do not.

The layers' adjustments hold tracks back from the global router. So the detailed router mends a small overflow, and only
a large one is refused.
"""

import math
from typing import NamedTuple

from or3d.errors import InputError
from or3d.formats.results.designs import SHORT_NAMES
from or3d.model.netlist import TIER_NAMES
from or3d.model.stage.journal import Journal
from or3d.signoff.global_routes import LayerUsage

#: The detailed router has no chance if, in the picture of congestion, a cut through a die needs so much of its tracks.
HOPELESS = 1.15
#: The same for a placement that has had no synthesis yet, whose buffer trees can save some wire.
HOPELESS_AS_PLACED = 1.4
#: Nor has it a chance if a die's overflow is above this share of its wires' tile crossings, and above this number.
MOST_OVERFLOW, FEW_CROSSINGS = 0.01, 200
#: At least this much more area is advised, since the picture can miss what stops the router.
LEAST_GROWTH = 1.15


class Unroutable(InputError):
    """The message says why, and `advice` what to do."""

    def __init__(self, reason: str, advice: str = "") -> None:
        super().__init__(f"{reason}. {advice}" if advice else reason)
        self.reason = reason


class RoutingRoom(NamedTuple):
    """What the advice is made from."""

    width_um: float
    height_um: float
    dies: int
    density: float  # the placer's target
    growth: float  # of the area, by the picture
    was_least: bool = False  # the area is that of `--utilization auto`
    refuses: bool = True  # with `--skip congestion`, the routers may try whatever the odds
    top_share: float = 1.0  # of the bottom die's area, what the top die has

    @property
    def silicon_um2(self) -> float:
        return round(self.width_um * self.height_um * (1 + (self.dies - 1) * self.top_share), 1)

    @property
    def advice(self) -> str:
        """More area helps only if the cells spread over it, so the density falls in proportion."""
        side = math.sqrt(growth := max(self.growth, LEAST_GROWTH))
        width, height = math.ceil(side * self.width_um), math.ceil(side * self.height_um)
        how = "without --utilization, and with" if self.was_least else "with --utilization auto, or with"
        return (
            f"About {width * height:,} µm² for a die would do, {growth:.2f} times the present area: place the design "
            f"again {how} --die-area 0 0 {width} {height} "
            f"--density {max(self.density / growth, 0.01):.2g}"
        )

    def require_cut(self, use: float, most: float) -> None:
        """`use` is the picture's, along the fullest cut."""
        if use > most and self.refuses:
            reason = (
                f"the design cannot be routed: the wires across a die need {use:.0%} of the tracks that they can take"
            )
            raise Unroutable(reason, self.advice)

    def overflow_fault(self, side: str, overflow: int, demand: int) -> Unroutable | None:
        if overflow <= max(MOST_OVERFLOW * demand, FEW_CROSSINGS) or not self.refuses:
            return None
        reason = f"{_die(side)} cannot be routed: its global route has an overflow of {overflow:,}"
        return Unroutable(reason, self._advice_for(side))

    def judge(self, side: str, usage: LayerUsage, journal: Journal) -> Unroutable | None:
        """The fault of a die's global route, if it has one. A smaller overflow gets a warning."""
        fault = self.overflow_fault(side, usage.overflow, usage.demand)
        if usage.overflow and not fault:
            found = f"the global route of {_die(side)} has an overflow of {usage.overflow:,}, so violations may remain"
            journal.warn(". ".join(filter(None, [found, self._advice_for(side)])))
        return fault

    def _advice_for(self, side: str) -> str:
        """A compared design has the input's floorplan, which no flag of the stack's changes."""
        return self.advice if side in TIER_NAMES else ""


def _die(side: str) -> str:
    return f"the {side} die" if side in TIER_NAMES else f"the compared design ({SHORT_NAMES[side]})"
