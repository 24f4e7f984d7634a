"""One die's cells slower by a share: their delays, and their setup and hold times. Wires and slews stay as they are."""

import math
from collections.abc import Callable
from typing import NamedTuple

#: The greatest mismatch that can be asked for, and the greatest that `largest_share` looks for.
MOST_MISMATCH = 1.0
#: `largest_share` gives this many decimals, and is at most SHARE_TOLERANCE below the truth before it is rounded.
SHARE_DIGITS, SHARE_TOLERANCE = 3, 0.002


class Slowing(NamedTuple):
    """The share by which each die is slower."""

    bottom: float = 0.0
    top: float = 0.0

    def name(self, bottom: str, top: str) -> str:
        """The slowed corner's name, such as slow+10%/fast, from its dies' corners."""
        names = (f"{name}+{100 * share:g}%" if share else name for name, share in zip((bottom, top), self, strict=True))
        return "/".join(names)


def each_die(share: float, dies: int) -> list[Slowing]:
    """Each die in turn. With one die, that is the bottom one."""
    return [Slowing(bottom=share), Slowing(top=share)][:dies] if share else []


def largest_share(slack_at: Callable[[float], float], unslowed: float, most: float) -> float:
    """The largest share, up to `most`, at which a worst slack is not negative. At 0 it is `unslowed`.

    Each path's slack is linear in the share, so the worst is concave. A chord between a share that passes and one that
    fails therefore meets zero too early, and one between two shares on the same side meets it too late.
    """
    if unslowed < 0 or not most:
        return 0.0
    if (slack := slack_at(most)) >= 0:
        return most
    passing, failing = [(0.0, unslowed)], [(most, slack)]
    while True:
        low = _zero(passing[-1], failing[-1])
        high = min([failing[-1][0], *(_zero(*own[-2:]) for own in (passing, failing) if len(own) > 1)])
        if high - low <= SHARE_TOLERANCE:
            return math.floor(low * 10**SHARE_DIGITS) / 10**SHARE_DIGITS
        # Two slacks of one path give its zero exactly, so a try just below that often ends the search.
        share = high - SHARE_TOLERANCE / 2 if high < failing[-1][0] else (low + high) / 2
        slack = slack_at(share)
        (failing if slack < 0 else passing).append((share, slack))


def _zero(one: tuple[float, float], other: tuple[float, float]) -> float:
    """Where the line through two slacks falls to zero. Infinite if it does not fall."""
    slope = (other[1] - one[1]) / (other[0] - one[0])
    return one[0] - one[1] / slope if slope < 0 else math.inf
