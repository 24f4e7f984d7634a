"""The min-cut baselines: OpenROAD's TritonPart, and Mt-KaHyPar in place of hMETIS. Neither sees positions.

Both get the hypergraph that `formats.hgr` exports, the same pinned vertices and the same balance.
"""

import importlib.util
import itertools
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from or3d.errors import InputError, InternalError
from or3d.formats.hgr import FIX_SUFFIX, hyperedges, vertex_weights, write_hgr
from or3d.model.arrays import Floats, Ints
from or3d.model.netlist import BOTTOM, FREE, TOP
from or3d.model.problem import Problem
from or3d.model.stage.journal import Journal
from or3d.runtime import engine, tcl
from or3d.runtime.child import Child
from or3d.runtime.patience import SLOW
from or3d.runtime.resources import cores
from or3d.settings import MAX_INT32, Settings

#: How far a die's share of the weight may stray from its target: hMETIS's usual UBfactor of 2.
USUAL_TOLERANCE = 0.02
#: It is less where the dies have no room for it, but the partitioner must be able to move a vertex.
LEAST_TOLERANCE = 0.001
#: By effort. hMETIS too keeps the best of several runs, and TritonPart does so by itself.
MTKAHYPAR_RUNS = {"fast": 1, "normal": 5, "high": 10}
#: Now and then TritonPart puts nearly everything on one side. It then runs again, with its seed moved by these.
TRITONPART_SEED_STEPS = (0, 1009, 2018)

#: Mt-KaHyPar can be initialised only once in a process. Its results do not depend on the thread count.
_libraries: list[Any] = []


class BalanceTarget(NamedTuple):
    share: Floats  # (tier,) of the total weight
    tolerance: float


def require(partitioner: str) -> None:
    """Refuse a baseline that is not installed, before any work is done."""
    if partitioner == "tritonpart":
        engine.require()
    if partitioner == "mtkahypar" and importlib.util.find_spec("mtkahypar") is None:
        raise InputError("--partitioner mtkahypar needs the mtkahypar extra: run `pip install mtkahypar`")


def min_cut(problem: Problem, settings: Settings, journal: Journal) -> Ints:
    """(cells,) tiers that cut few nets. Where the dies' technologies differ, a die can be left slightly too full."""
    require(settings.partitioner)
    pinned = problem.netlist.pinned_tier
    if (pinned != FREE).all():
        return pinned.copy()
    weights = vertex_weights(problem)
    limits = balance(problem, weights)
    if limits.share.min() < LEAST_TOLERANCE:  # one die takes everything, which TritonPart gets wrong
        tiers: Ints = np.full(len(pinned), limits.share.argmax())
    elif settings.partitioner == "tritonpart":
        seeds = ((settings.seed + step) % (MAX_INT32 + 1) for step in TRITONPART_SEED_STEPS)
        tiers = first_balanced((_tritonpart(problem, limits, seed) for seed in seeds), pinned, weights, limits)
    else:
        tiers = _mtkahypar(problem, weights, limits, settings)
    if len(tiers) != len(pinned) or not np.isin(tiers, (TOP, BOTTOM)).all():
        raise InternalError(f"{settings.partitioner} did not give every cell a tier")
    journal.info(f"{settings.partitioner} put {weights[tiers == TOP].sum() / weights.sum():.1%} of the area on top")
    return np.where(pinned == FREE, tiers, pinned).astype(np.int8)


def balance(problem: Problem, weights: Ints) -> BalanceTarget:
    """Shares that fill both dies to the same part of their limits, unless pinned cells already take more."""
    netlist, total = problem.netlist, weights.sum()
    room = np.array([die.max_area for die in problem.dies]) / np.maximum(netlist.area.sum(axis=1), 1)
    least_top, least_bottom = (weights[netlist.pinned_tier == tier].sum() / total for tier in (TOP, BOTTOM))
    top = float(np.clip(room[TOP] / (room.sum() or 1), least_top, 1 - least_bottom))
    share = np.array([top, 1 - top])
    return BalanceTarget(share, float(np.clip((room - share).min(), LEAST_TOLERANCE, USUAL_TOLERANCE)))


def _tritonpart(problem: Problem, limits: BalanceTarget, seed: int) -> Ints:
    with (
        tempfile.TemporaryDirectory(prefix="or3d-") as folder,
        Child("partitioning with TritonPart", slowness=SLOW) as child,
    ):
        path = Path(folder, "design.hgr")
        write_hgr(problem, path)
        child.call(_run_tritonpart, path, limits, seed)
        return np.loadtxt(f"{path}.part.2", np.int8, ndmin=1)


def _run_tritonpart(path: Path, limits: BalanceTarget, seed: int) -> None:
    """In the child. Every setting but the balance is TritonPart's default."""
    tcl.run(
        engine.new_design(),
        "triton_part_hypergraph",
        *("-hypergraph_file", path, "-fixed_file", f"{path}{FIX_SUFFIX}", "-num_parts", 2, "-seed", seed),
        *("-base_balance", " ".join(map(str, limits.share)), "-balance_constraint", 100 * limits.tolerance),
    )


def first_balanced(tries: Iterable[Ints], pinned: Ints, weights: Ints, limits: BalanceTarget) -> Ints:
    """The first try that is nearly balanced, or else the best, with its sides swapped if that fits better.

    TritonPart keeps a die's pinned vertices together, but often on the other side: its ILP does not see them.
    """

    def faults(sides: Ints) -> tuple[float, int]:
        top = weights[np.where(pinned == FREE, sides, pinned) == TOP].sum() / weights.sum()
        return max(abs(top - limits.share[TOP]) - limits.tolerance, LEAST_TOLERANCE), -(sides == pinned).sum()

    found = []
    for tiers in tries:
        found.append(min(tiers, 1 - tiers, key=faults))
        if faults(found[-1])[0] <= USUAL_TOLERANCE:
            break
    return min(found, key=faults)


def _mtkahypar(problem: Problem, weights: Ints, limits: BalanceTarget, settings: Settings) -> Ints:
    """The best of several runs. The deterministic preset ignores seeds, so each run gets the vertices shuffled."""
    import mtkahypar

    if not _libraries:
        _libraries.append(mtkahypar.initialize(cores(settings.threads), False))
    library, random = _libraries[0], np.random.default_rng(settings.seed)
    start, vertices, edge_weights = hyperedges(problem)
    heaviest = np.ceil((limits.share + limits.tolerance) * weights.sum()).astype(int)

    def attempt() -> tuple[int, int, Ints]:
        """(weight over the limits, cut, tiers)"""
        context = library.context_from_preset(mtkahypar.PresetType.DETERMINISTIC_QUALITY)
        context.set_partitioning_parameters(2, 0.0, mtkahypar.Objective.CUT)
        context.set_individual_target_block_weights(heaviest.tolist())
        context.logging = False
        vertex_of = random.permutation(len(weights))
        cell_of, pins = np.argsort(vertex_of), vertex_of[vertices].tolist()
        edges = [pins[first:end] for first, end in itertools.pairwise(start.tolist())]
        graph = library.create_hypergraph(
            context, len(weights), len(edges), edges, weights[cell_of].tolist(), edge_weights.tolist()
        )
        graph.add_fixed_vertices(problem.netlist.pinned_tier[cell_of].tolist(), 2)
        found = graph.partition(context)
        excess = sum(max(found.block_weight(tier) - heaviest[tier], 0) for tier in (TOP, BOTTOM))
        return excess, found.cut(), np.array(found.get_partition(), np.int8)[vertex_of]

    return min((attempt() for _ in range(MTKAHYPAR_RUNS[settings.effort])), key=lambda found: found[:2])[2]
