"""What a change is worth, in mW. Synthesis minimises

    power + rate · wire length + rate · area + Σ_paths weight · delay,

with the weights of Lagrangian relaxation: they flow back from the endpoints, and most go to the paths that have been
the worst in recent updates. Their sum rises while the clock is missed, up to what a faster clock is worth. It falls
while the clock is met.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from or3d.finish.synthesis.draft import Draft
from or3d.model.arrays import Floats, Ints
from or3d.model.objective import planning_price
from or3d.model.room import cell_side
from or3d.runtime.kernels.threads import inlined, kernel
from or3d.timing.fast.graph import CLOCKED, TimingGraph
from or3d.timing.fast.timer import NEVER, Arrivals, Sensitivity, pin_slews, propagate, sensitivity, slacks
from or3d.timing.fast.wires import Wires

#: While the clock is missed, one percent of the period is worth this many percent of power.
PERIOD_WORTH = 2.0
#: The failing endpoints get this much weight besides. Without it, one path that nothing can mend would take all the
#: weight, and the other paths would be left to fail too.
FAILING_WORTH = 0.2
#: That weight is divided by the number of failing endpoints, or by this number if there are fewer.
LEAST_FAILING = 50
#: One percent of the wires' length is worth this many percent of power.
LENGTH_WORTH = 0.25
#: One percent of the cells' area is worth this many percent of power.
AREA_WORTH = 0.15
#: A new cell lengthens the wires by about this many cell sides more than its planned place would.
SETTLING_SIDES = 1.5
#: Each pin has a running mean of its slack. An update keeps this share of the old mean.
MEMORY = 0.8
#: The running mean changes a path's weight by a factor of at most e to this power.
MOST_BIAS = 25.0
#: The wires are estimates, so a slew or a load is free only up to this share of its limit.
MOST_OF_LIMIT = 0.8
#: Each percent of the limit beyond that costs as much power as this many average cells draw.
LIMIT_WORTH = 3.0
#: The gates that follow are later by about this share of a pin's slew.
DELAY_BY_SLEW = 0.2


class Rates(NamedTuple):
    by_energy: float  # for each fJ that is spent once in a period
    by_load: float  # for each fF that switches once in a period
    by_length: float
    by_hbt: float
    by_area: float
    by_new_cell: float  # for the wires that grow as it, and its neighbours, move to legal places
    by_excess: float  # for each share of a limit beyond MOST_OF_LIMIT
    most_weight: float  # for each ps of the period
    softness: float = 1.0  # ps. A path with so much more slack than another has 1/e of its weight.
    critical_slack: float = 0.0  # ps. A path with no more slack than this is as critical as the worst one.
    by_failing: float = 0.0  # for each ps by which one endpoint fails
    by_change: float = 0.0  # for each gate that is no longer what it was in the draft


class DraftTiming(NamedTuple):
    graph: TimingGraph
    wires: Wires
    arrivals: Arrivals
    slack: Floats  # (pins, edge)
    worst: float
    soft_worst: float  # a smooth minimum. It lies further below the worst if many endpoints are near that.


def time_draft(draft: Draft, graph: TimingGraph, placed_hbts: bool, softness: float) -> DraftTiming:
    graph, calibration = draft.with_clock(graph)
    wires = draft.wires(graph.pin_load, placed_hbts)
    arrivals = propagate(graph, wires, calibration.extra_delay)
    slack = slacks(graph, wires, arrivals, calibration.required)
    ends = np.minimum(*slack[draft.pins.is_endpoint].T)
    if math.isinf(worst := float(ends.min(initial=np.inf))):
        return DraftTiming(graph, wires, arrivals, slack, draft.context.period, draft.context.period)
    return DraftTiming(
        graph, wires, arrivals, slack, worst, worst - softness * math.log(np.exp((worst - ends) / softness).sum())
    )


def slew_energy(draft: Draft, terms: Ints) -> Floats:
    """(pins,) the fJ in a period that each ps of slew at an input costs, in the cell's own short circuits."""
    netlist, is_sink = draft.netlist, draft.graph.is_sink
    own = draft.context.catalogue.costs.energy_by_slew[terms] * draft.toggles[netlist.pin_net]
    inputs = np.bincount(netlist.pin_cell, is_sink, netlist.cells)
    of_outputs = np.bincount(netlist.pin_cell, own * ~is_sink, netlist.cells) / np.maximum(inputs, 1)
    return np.asarray((own + of_outputs[netlist.pin_cell]) * is_sink)


def power(draft: Draft, timed: DraftTiming, masters: Ints, terms: Ints) -> float:
    """An estimate, without the clock's wires."""
    costs, context, pin_toggles = draft.context.catalogue.costs, draft.context, draft.toggles[draft.netlist.pin_net]
    slews = pin_slews(timed.graph, timed.wires, timed.arrivals)
    inside = costs.energy[terms] @ pin_toggles + slew_energy(draft, terms) @ slews
    switching = context.voltage**2 / 2 * (timed.arrivals.load.sum(axis=1) / 2 @ draft.toggles)
    return float((inside + switching) / context.period + costs.leakage[masters].sum())


def shares_of_limits(timed: DraftTiming) -> Floats:
    """For each net that carries data, its load or its slew as a share of the limit, whichever is more."""
    graph, slews = timed.graph, pin_slews(timed.graph, timed.wires, timed.arrivals)
    share = np.maximum(*timed.arrivals.load.T) / np.maximum(graph.most_load, 1e-9)
    np.maximum.at(share, graph.pin_net, slews / np.maximum(graph.most_slew, 1e-9))
    return np.asarray(share[graph.order])


def excess(timed: DraftTiming, rates: Rates) -> float:
    return rates.by_excess * float(np.maximum(shares_of_limits(timed) - MOST_OF_LIMIT, 0).sum())


def rates_of(draft: Draft, timed: DraftTiming) -> Rates:
    """From the design's own totals, so that they hold for any technology."""
    context, netlist, problem = draft.context, draft.netlist, draft.chip.problem
    total = max(power(draft, timed, draft.names.master, draft.terms), 1e-9)
    area = max(float(netlist.area[0][~netlist.fixed].sum()), 1.0)
    by_length = LENGTH_WORTH * total / max(timed.wires.length.sum(), math.sqrt(area))
    return Rates(
        by_energy=1 / context.period,
        by_load=context.voltage**2 / 2 / context.period,
        by_length=by_length,
        by_hbt=by_length * planning_price(problem),
        by_area=AREA_WORTH * total / area,
        by_new_cell=by_length * SETTLING_SIDES * cell_side(problem),
        by_excess=100 * LIMIT_WORTH * total / netlist.cells,
        most_weight=PERIOD_WORTH * total / reached_period(draft, timed),
    )


def failures(draft: Draft, timed: DraftTiming) -> Floats:
    """By how much each endpoint that fails does so."""
    slack = np.minimum(*timed.slack[draft.pins.is_endpoint].T)
    return np.asarray(-slack[slack < 0])


def with_failures(rates: Rates, draft: Draft, timed: DraftTiming) -> Rates:
    count = max(len(failures(draft, timed)), LEAST_FAILING)
    return rates._replace(by_failing=FAILING_WORTH * rates.most_weight / count)


def reached_period(draft: Draft, timed: DraftTiming) -> float:
    return draft.context.period - min(timed.worst, 0.0)


def mean_slacks(before: Floats, timed: DraftTiming, softness: float) -> Floats:
    now = np.where(np.isfinite(timed.slack), timed.slack - timed.soft_worst, np.nan)
    before = np.clip(np.where(np.isnan(before), now, before), now - MOST_BIAS * softness, now + MOST_BIAS * softness)
    return np.asarray(MEMORY * before + (1 - MEMORY) * now)


def path_weights(
    draft: Draft, timed: DraftTiming, mean_slack: Floats, terms: Ints, total: float, rates: Rates
) -> Sensitivity:
    """`total` is the weight of all paths together."""
    graph, arrivals, ends = timed.graph, timed.arrivals, draft.pins.is_endpoint
    by_arrival, at_ends = np.zeros_like(mean_slack), np.nan_to_num(mean_slack[ends], nan=np.inf)
    if np.isfinite(at_ends).any():
        odds = np.exp((at_ends.min() - at_ends) / rates.softness)
        is_failing = expit(-(at_ends + timed.soft_worst) / rates.softness)
        by_arrival[ends] = total * odds / odds.sum() + rates.by_failing * is_failing / 2
    # An input that has lately been worse than it is now counts as that much later.
    bias = np.nan_to_num(timed.slack - timed.soft_worst - mean_slack, nan=0.0)
    late = np.where(graph.arc_source == CLOCKED, 0, bias[graph.arc_source, graph.arc_edges[:, 0]])
    biased = arrivals._replace(arc_time=np.maximum(arrivals.arc_time + late, NEVER))
    by_slew = (rates.by_energy * slew_energy(draft, terms) / 2)[:, None]
    return sensitivity(graph, timed.wires, biased, by_arrival, rates.softness, by_slew)


@inlined
def slack_penalty(rates: Rates, slack: float) -> float:
    """What one path with this slack adds to the cost of the period. It rises steeply near the critical slack.

    The weights see only the paths that are critical now. This keeps a change from making another path the worst.
    """
    near = np.exp(min((rates.critical_slack - slack) / rates.softness, MOST_BIAS))
    return rates.most_weight * rates.softness * near + rates.by_failing * max(-slack, 0.0)


@kernel
def slack_penalties(rates: Rates, slacks: Floats) -> Floats:
    """The `slack_penalty` of each."""
    return np.array([slack_penalty(rates, slack) for slack in slacks])


@inlined
def excess_cost(rates: Rates, share_of_limit: float) -> float:
    return rates.by_excess * max(share_of_limit - MOST_OF_LIMIT, 0.0)
