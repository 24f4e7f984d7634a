"""The start from clusters, and the pull on large nets, on a mesh whose best placement is known."""

from dataclasses import replace

import numpy as np
import pytest

from or3d.model.lengths import flat_hpwl
from or3d.model.room import cell_side, movable
from or3d.model.sample import sample_problem
from or3d.model.stage.journal import Journal
from or3d.placer import flow
from or3d.placer.partition import differentiable
from or3d.placer.place import coarse
from or3d.settings import Settings

SIDE = 40
FAST = Settings(effort="fast", threads=1)


@pytest.fixture(scope="module")
def mesh():
    """Each cell is wired to its right and upper neighbours, and the last net joins a scattering of them."""
    problem = sample_problem(0, SIDE**2, fill=0.5)
    grid = np.flatnonzero(movable(problem))[: (SIDE - 1) ** 2].reshape(SIDE - 1, -1)
    pairs = np.vstack([np.stack([each[:-1].ravel(), each[1:].ravel()], axis=1) for each in (grid, grid.T)])
    pin_cell = np.concatenate([pairs.ravel(), grid[::3, ::3].ravel()]).astype(np.int32)
    start = np.append(np.arange(0, pairs.size + 1, 2), len(pin_cell)).astype(np.int32)
    nets = len(start) - 1
    wiring = {"net_start": start, "pin_cell": pin_cell, "pin_offset": problem.netlist.size[:, pin_cell] / 2}
    netlist = replace(problem.netlist, net_names=list(map(str, range(nets))), net_weight=np.ones(nets), **wiring)
    return replace(problem, netlist=netlist, bond=replace(problem.bond, size=(1, 1), spacing=0, score_cost=0))


def test_clusters_untangle_a_mesh(mesh, monkeypatch):
    monkeypatch.setattr(coarse, "LEAST_CELLS", 0)
    placement = flow.place_flat(mesh, flow.start(mesh), FAST, Journal())
    assert flat_hpwl(mesh.netlist, placement) / mesh.netlist.nets < 1.2 * cell_side(mesh)


def test_a_long_net_of_many_pins_ends_on_one_die(mesh, monkeypatch):
    flat = flow.place_flat(mesh, flow.start(mesh), FAST, Journal())

    def minority():
        tiers = flow.assign_tiers(mesh, flat, FAST, Journal()).tier[mesh.netlist.pin_cell[mesh.netlist.net_start[-2] :]]
        return min(tiers.mean(), 1 - tiers.mean())

    assert minority() < 0.05
    monkeypatch.setattr(differentiable, "LARGE_PINS", np.inf)
    assert minority() > 0.25
