"""New sizes for a few gates of a routed chip, by its extracted wires."""

from dataclasses import replace

import numpy as np

from or3d.finish.synthesis import prices
from or3d.finish.synthesis.draft import Draft
from or3d.finish.synthesis.placing import free_room
from or3d.finish.synthesis.relaxation import Relaxation
from or3d.model.arrays import Floats
from or3d.timing.fast.timer import calibrate

SWEEPS = 32
#: In place of those of `relaxation.py`. They are smaller, since only the nets that are routed again are uncertain.
SOFTNESS, MARGIN = 0.002, 0.004
#: A gate is resized only if that gains as much as shortening the period by this share.
INERTIA = 3e-5
#: Routing again adds a quarter to a run's time. It is done to meet the clock, or to gain this share of the period.
WORTH_ROUTING = 0.02
#: It is also done to meet the limits on slew and load, but only if a pin is at more than this many times its limit.
#: Up to there, the library's tables still give its delay well.
FAR_OVER = 1.1


def touched_up(draft: Draft, slack: Floats, load: Floats) -> Draft | None:
    """`slack` and `load` are OpenSTA's at each pin. None if too little is gained."""
    if draft.obstacle:
        return None
    netlist, graph = draft.netlist, draft.graph
    estimate = draft.wires(graph.pin_load, True).capacitance + np.bincount(
        netlist.pin_net, np.maximum(*graph.pin_load.T), netlist.nets
    )
    draft = replace(draft, extra_load=np.where(netlist.driver >= 0, load[netlist.driver] - estimate, 0))
    found = calibrate(graph, draft.wires(graph.pin_load, True), slack, draft.pins.is_endpoint)
    draft = draft.keeping_graph(extra_delay=found.extra_delay, required=found.required)
    work = Relaxation(draft, free_room(draft), np.random.default_rng(0))
    work.placed_hbts, work.softness, work.margin = True, SOFTNESS, MARGIN
    before = work.timed()
    work.rates = work.rates._replace(by_change=INERTIA * draft.context.period * work.rates.most_weight)
    work.size(SWEEPS)
    after = work.timed()
    is_faster = is_worth_routing(before.worst, after.worst, draft.context.period - before.worst)
    was, now = (float(prices.shares_of_limits(each).max(initial=0)) for each in (before, after))
    return work.draft if is_faster or (was > FAR_OVER and now <= 1) else None


def is_worth_routing(slack: float, new_slack: float, period: float) -> bool:
    """Whether a missed clock is then met, or is missed by much less."""
    return slack < 0 and (new_slack >= 0 or new_slack - slack > WORTH_ROUTING * period)
