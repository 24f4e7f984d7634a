"""The time of each term's value and gradient through autograd, as its torch form and as its fused kernel."""

import timeit
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from or3d import flow
from or3d.kernels.threads import use_threads
from or3d.model.problem import Problem
from or3d.model.room import cell_side, core_frame
from or3d.ops.cut import SoftCut
from or3d.ops.dual_max import DualMax
from or3d.ops.expected_d2d import ExpectedD2D
from or3d.ops.term import Term
from or3d.ops.wirelength import Wirelength
from or3d.partition.differentiable import finest_level
from or3d.partition.hbts import bin_side
from or3d.partition.positions import Positions
from or3d.partition.weights import AreaPrices
from or3d.settings import Settings
from or3d.stage.journal import Journal

REPEATS = 20


def measure(problem: Problem) -> dict[str, tuple[float, float]]:
    """Median seconds (torch, fused), on a flat placement with undecided tiers. Both forms get torch's threads."""
    threads, random = torch.get_num_threads(), np.random.default_rng(0)
    placement = flow.place_flat(problem, flow.start(problem), Settings(effort="fast"), Journal())
    level = finest_level(problem, placement)
    areas = AreaPrices(problem, placement, bin_side(problem), level)
    areas.enter(level)
    positions = Positions(problem, placement, level, torch.zeros(()), random)
    xy, z = positions.xy, torch.as_tensor(random.uniform(0.1, 0.9, len(level.xy)), dtype=torch.float32)
    price, extent = np.ones(len(level.nets), np.float32), core_frame(problem)[1] / cell_side(problem)
    terms: dict[str, tuple[Term, list[Tensor], dict[str, Any]]] = {
        "Dual-Max": (DualMax(level.nets, extent), [xy, z], {"gamma": 20 / extent.sum()}),
        "cut": (SoftCut(level.nets), [z], {"weight": price, "gamma": 20.0}),
        "balance": (areas.term, [z[: level.count]], {"weight": 1.0, "price": areas.by_tier(1.0)}),
        "density": (positions.density, [xy[: level.count]], {}),
        "expected D2D": (ExpectedD2D(level.nets), [xy, z], {"price": price}),
        "wirelength": (Wirelength(level.nets), [xy], {"gamma": 1.0}),
    }
    use_threads(threads)
    plain = {name: _time(partial(term.plain, **constants), inputs) for name, (term, inputs, constants) in terms.items()}
    torch.set_num_threads(1)  # as in the flow, where the kernels have the threads
    fused = {name: _time(partial(term, **constants), inputs) for name, (term, inputs, constants) in terms.items()}
    torch.set_num_threads(threads)
    return {name: (plain[name], fused[name]) for name in terms} | {"all": (sum(plain.values()), sum(fused.values()))}


def _time(form: Callable[..., Tensor], inputs: list[Tensor]) -> float:
    leaves = [each.detach().requires_grad_() for each in inputs]
    return float(np.median(timeit.repeat(lambda: torch.autograd.grad(form(*leaves), leaves), repeat=REPEATS, number=1)))
