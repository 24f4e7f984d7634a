"""Keep both ends of a short path on one die.

If the dies differ, the worst case for hold is a launch on the fast die and a hold time on the slow one. A path that
stays on one die never meets that case. So a net that is short of hold slack pays more for an HBT.
"""

import numpy as np

from or3d.finish.synthesis.clocks.tree import ClockLevel
from or3d.finish.synthesis.draft import Draft
from or3d.model.arrays import Floats
from or3d.model.room import cell_side

#: A path is short if its hold slack, with ideal clocks, is less than the delay of so many clock buffers.
SHORT_LEVELS = 1.0
#: With no slack at all, an HBT costs as much as a wire of this many cell sides. That is about a hold buffer's worth.
PRICE_SIDES = 8.0


def crossing_prices(draft: Draft) -> Floats | None:
    """(nets,) the length of wire that each pays for an HBT, on top of the usual. None if the dies are alike."""
    if not draft.context.dies_differ:
        return None
    netlist, slack = draft.netlist, np.full(draft.netlist.nets, np.inf)
    np.minimum.at(slack, netlist.pin_net, draft.pins.hold_slack)
    shortness = np.clip(1 - slack / (SHORT_LEVELS * ClockLevel.of(draft.context).delay), 0, 1)
    return np.asarray(PRICE_SIDES * cell_side(draft.chip.problem) * shortness * ~draft.is_clock)
