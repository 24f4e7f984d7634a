"""What every stage of the flow runs in: its threads, its own random numbers, and its entry in the journal."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch

from or3d.model.lengths import d2d_hpwl, flat_hpwl
from or3d.model.placement import Placement
from or3d.model.problem import Problem
from or3d.model.stage.effort import EFFORTS, Effort
from or3d.model.stage.journal import Journal, Milestone
from or3d.runtime.kernels.threads import use_threads
from or3d.settings import Settings


@dataclass(frozen=True)
class Stage:
    name: str
    problem: Problem
    journal: Journal
    effort: Effort
    random: np.random.Generator  # from the seed and the name, so that a stage called alone does as it does in the flow

    def reached(self, placement: Placement) -> Placement:
        netlist = self.problem.netlist
        lengths = d2d_hpwl(netlist, placement), flat_hpwl(netlist, placement)
        self.journal.milestones.append(Milestone(self.name, *lengths, int(placement.cut(netlist).sum())))
        return placement


@contextmanager
def stage(name: str, problem: Problem, settings: Settings, journal: Journal) -> Iterator[Stage]:
    use_threads(settings.threads)
    # The kernels do the heavy work. torch's own threads would spin beside them, and make its sums vary in order.
    torch_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with journal.stage(name):
            random = np.random.default_rng([settings.seed, zlib.crc32(name.encode())])
            yield Stage(name, problem, journal, EFFORTS[settings.effort], random)
    finally:
        torch.set_num_threads(torch_threads)
