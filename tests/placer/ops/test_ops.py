"""Each term's kernel against its torch form, both against finite differences, and the formulas against brute force."""

import itertools

import numpy as np
import pytest
import torch

from or3d.placer.ops import nets as nets_module
from or3d.placer.ops.balance import Balance
from or3d.placer.ops.cut import SHARPEST, SoftCut
from or3d.placer.ops.density import Density
from or3d.placer.ops.dual_max import DualMax
from or3d.placer.ops.expected_d2d import ExpectedD2D
from or3d.placer.ops.nets import Hypergraph
from or3d.placer.ops.spanning import spanning
from or3d.placer.ops.wirelength import Wirelength
from or3d.runtime.kernels import threads

NODES, EXTENT = 40, np.array([20.0, 14.0])
TERMS = ["wirelength", "dual-max", "cut", "expected-d2d", "balance", "density"]


def nets_of(members, offset=None, weight=None):
    pin_net = np.repeat(np.arange(len(members)), [len(each) for each in members])
    offset = np.zeros((len(pin_net), 2)) if offset is None else offset
    return Hypergraph.from_pins(
        pin_net, np.concatenate(members), offset, np.ones(len(members)) if weight is None else weight
    )


def case(name, seed):
    """A term, its inputs in float32, and its constants."""
    random = np.random.default_rng(seed)
    members = [random.choice(NODES, degree, replace=False) for degree in [1, 2, 2, 2, 3, 3, 4, 5, 7, 12, 30] * 3]
    offset = random.uniform(-0.4, 0.4, (sum(map(len, members)), 2))
    nets = nets_of(members, offset, random.uniform(0.5, 2, len(members)))
    size = random.uniform(0.3, 2.5, (NODES, 2))
    size[0], size[1] = (9, 7), (0.05, 11)
    xy = random.uniform(size / 2 + 0.1, EXTENT - size / 2 - 0.1).astype(np.float32)
    xy[2] = size[2] / 2 + 0.02  # its tents hang over the edge
    z, price = random.uniform(0.05, 0.95, NODES).astype(np.float32), random.uniform(1, 3, len(nets)).astype(np.float32)
    bins = np.stack([random.integers(0, 5, NODES), random.integers(5, 9, NODES), np.full(NODES, 9)], axis=1)
    balance = Balance(bins, random.uniform(1, 3, (NODES, 2)), random.uniform(4, 12, (10, 2)))
    return {
        "wirelength": (Wirelength(nets), [xy], {"gamma": 0.8}),
        "dual-max": (DualMax(nets, EXTENT), [xy, z], {"gamma": 0.7}),
        "cut": (SoftCut(nets), [z], {"weight": price, "gamma": 6.0}),
        "expected-d2d": (ExpectedD2D(nets), [xy, z], {"price": price}),
        "balance": (balance, [z], {"weight": 2.0, "price": random.normal(size=(10, 2))}),
        "density": (Density(size, size.prod(axis=1), EXTENT, random.random((16, 10))), [xy], {}),
    }[name]


def doubles(arrays):
    return [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in arrays]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", TERMS)
def test_the_kernel_behind_autograd_agrees_with_the_torch_form(name, seed):
    term, arrays, constants = case(name, seed)
    exact, single = doubles(arrays), [torch.tensor(each, requires_grad=True) for each in arrays]
    plain, fused = term.plain(*exact, **constants), term(*single, **constants)
    assert "Fused" in type(fused.grad_fn).__name__
    assert fused.item() == pytest.approx(plain.item(), rel=1e-4)
    for got, wanted in zip(torch.autograd.grad(3 * fused, single), torch.autograd.grad(3 * plain, exact), strict=True):
        np.testing.assert_allclose(got, wanted, atol=2e-4 * wanted.abs().max().item())


@pytest.mark.parametrize("name", TERMS)
def test_both_forms_agree_with_finite_differences(name):
    term, arrays, constants = case(name, 7)
    assert torch.autograd.gradcheck(lambda *x: term.plain(*x, **constants), doubles(arrays), atol=1e-5, fast_mode=True)
    _, *gradients = term.fused(*arrays, **constants)
    step = [1e-3 * np.sign(gradient) for gradient in gradients]
    ahead, behind = (
        term.fused(*(x + np.float32(sign) * dx for x, dx in zip(arrays, step, strict=True)), **constants)[0]
        for sign in (1, -1)
    )
    assert (ahead - behind) / 2 == pytest.approx(sum(1e-3 * np.abs(each).sum() for each in gradients), rel=0.02)


@pytest.mark.parametrize("name", ["wirelength", "dual-max", "expected-d2d"])
def test_pieces_on_threads_give_the_gradient_of_one_piece(name, monkeypatch):
    term, arrays, constants = case(name, 1)
    whole = term.fused(*arrays, **constants)
    monkeypatch.setattr(nets_module, "PIECE_PINS", 20)
    monkeypatch.setattr(threads, "_threads", 3)
    term, arrays, constants = case(name, 1)
    pieces = term.fused(*arrays, **constants)
    assert len(term.nets.pieces) > 4
    assert pieces[0] == pytest.approx(whole[0])
    for got, wanted in zip(pieces[1:], whole[1:], strict=True):
        np.testing.assert_array_equal(got, wanted)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=["torch", "kernel"])
def test_the_papers_three_pin_example(dtype):
    term, xy = DualMax(nets_of([[0, 1, 2]]), [10, 0]), torch.tensor([[1, 0], [2, 0], [9, 0]], dtype=dtype)

    def along_x(z, gamma=2.0):  # the y axis has no extent, and adds four soft maxima of three zeros
        return term(xy, torch.tensor(z, dtype=dtype), gamma=gamma).item() - 4 * np.log(3) / gamma

    middle = np.linspace(0, 1, 1001)
    curve = [along_x([0, z, 1]) for z in middle]
    assert (curve[0], curve[-1]) == pytest.approx((1.255, 7.120), abs=1e-3)
    assert middle[np.argmin(curve)] == pytest.approx(0.065, abs=0.002)
    # Table 1, and the die with no pin, which scores -c.
    sharp = [along_x(z, 500.0) for z in ([1, 1, 0], [1, 0, 0], [1, 0, 1], [1, 1, 1])]
    assert sharp == pytest.approx([1, 7, 8, -2], abs=0.02)


def shortest_d2d(points, on_top):
    """By trying the HBT at every pin's coordinate, on each axis."""
    sides = [points[on_top], points[~on_top]]
    if not all(map(len, sides)):
        return np.ptp(points, axis=0).sum()
    return sum(
        min(sum(np.ptp([*side[:, axis], hbt]) for side in sides) for hbt in points[:, axis]) for axis in range(2)
    )


@pytest.mark.parametrize("pins", range(2, 8))
def test_expected_d2d_is_the_mean_over_every_assignment(pins):
    random = np.random.default_rng(pins)
    xy, price = random.integers(0, 30, (pins, 2)).astype(np.float32), np.array([4.0], np.float32)
    term = ExpectedD2D(nets_of([np.arange(pins)]))
    z, mean = random.random(pins).astype(np.float32), 0.0
    for on_top in map(np.array, itertools.product([False, True], repeat=pins)):
        cost = shortest_d2d(xy, on_top) + 4 * (0 < on_top.sum() < pins)
        assert term.fused(xy, on_top.astype(np.float32), price)[0] == pytest.approx(cost)
        mean += np.where(on_top, z, 1 - z.astype(float)).prod() * cost
    assert term.plain(*doubles([xy, z]), price).item() == pytest.approx(mean, rel=1e-12)
    assert term.fused(xy, z, price)[0] == pytest.approx(mean, rel=1e-6)


def test_a_sharp_cut_loss_counts_the_cut_nets_by_weight():
    nets = nets_of([[0, 1], [1, 2], [2, 3], [0, 1, 2]])
    value = SoftCut(nets)(torch.tensor([1.0, 1, 0, 0]), weight=np.array([1, 2, 4, 8], np.float32), gamma=5000.0)
    assert value.item() == pytest.approx(2 + 8, abs=0.01)


def test_the_cut_kernel_holds_at_its_sharpest_with_settled_tiers_and_a_long_net():
    z, weight = np.array([0, 0, 1, 1, 0.5, *[1] * 5000], np.float32), np.full(5, 1e4, np.float32)
    term = SoftCut(nets_of([[0, 1], [1, 2], [2, 3], [0, 4], np.arange(2, len(z))]))
    (exact,), (value, gradient) = doubles([z]), term.fused(z, weight, SHARPEST)
    plain = term.plain(exact, weight, SHARPEST)
    assert value == pytest.approx(plain.item(), rel=1e-4)
    np.testing.assert_allclose(gradient, torch.autograd.grad(plain, exact)[0], rtol=1e-3, atol=1e-2)


def test_sharp_wirelength_is_the_hpwl():
    xy = np.array([[0, 0], [3, 1], [7, 5]], np.float32)
    assert Wirelength(nets_of([[0, 1], [0, 1, 2]])).fused(xy, 50.0)[0] == pytest.approx(4 + 12)


def test_density_keeps_the_charge_and_pushes_overlapping_cells_apart():
    size, xy = np.full((3, 2), 2.0), np.array([[9.6, 7], [10.4, 7], [1, 1]], np.float32)
    term = Density(size, np.array([4.0, 4.0, 1.0]), EXTENT, np.zeros((20, 14)))
    assert term.load(xy, 0, 3).sum() * term.bin.prod() == pytest.approx(9)
    gradient = term.fused(xy)[1]
    assert gradient[0, 0] > 0 > gradient[1, 0]


def test_spanning_costs_a_mixed_net_its_span_and_draws_its_pins_to_the_majority():
    nets = Hypergraph.from_pins(np.zeros(4, int), np.arange(4), np.zeros((4, 2)), np.array([7.0]))
    costs = [float(spanning(nets, torch.tensor(z))) for z in ([0.0] * 4, [1.0] * 4, [0.0, 1, 1, 0])]
    assert costs == [0, 0, 7]
    z = torch.tensor([1.0, 1, 1, 0], requires_grad=True)
    spanning(nets, z).backward()
    assert (z.grad < 0).all()
