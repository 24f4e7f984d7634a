"""Where HBTs are scarce, partitions differ by several percent in the end. So several are tried, and each is placed."""

from functools import partial
from itertools import cycle

import numpy as np

from or3d.errors import InputError
from or3d.model.objective import cost, is_scarce
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.stage.effort import Effort
from or3d.model.stage.journal import Journal
from or3d.placer.partition import differentiable, fm
from or3d.placer.place import coplace
from or3d.runtime.kernels.threads import run_all
from or3d.settings import Settings

#: The sides of the trials' balanced bins, in turn, over the usual one. Which is best depends on the circuit.
BIN_SCALES = 0.8, 0.6, 1.0


def best_partition(
    problem: Problem,
    placement: Placement,
    settings: Settings,
    effort: Effort,
    random: np.random.Generator,
    journal: Journal,
) -> Placement:
    """The paper's objective gets one try, as in the paper."""

    def split(bin_scale: float, random: np.random.Generator, journal: Journal) -> Placement:
        tools = settings, effort.partition_steps, random, journal, bin_scale
        return fm.reduce_cuts(problem, differentiable.partition(problem, placement, *tools))

    count = effort.splits(problem.netlist.cells)
    if count == 1 or settings.partitioner == "dual-max" or not is_scarce(problem):
        return split(1.0, random, journal)

    def trial(bin_scale: float, own: np.random.Generator) -> tuple[float, Placement, Journal] | InputError:
        notes = journal.aside()
        try:
            found = split(bin_scale, own, notes)
        except InputError as refusal:  # another trial may yet find a cut that fits
            return refusal
        spread = coplace.place_each_die(problem, found, effort, own, Journal())
        return cost(problem, coplace.co_place(problem, spread, effort, own, Journal())), found, notes

    results = run_all([partial(trial, *each) for each in zip(cycle(BIN_SCALES), random.spawn(count))])
    if not (fitting := [each for each in results if not isinstance(each, InputError)]):
        raise results[0]
    _, best, notes = min(fitting, key=lambda each: each[0])
    journal.adopt(notes)
    return best
