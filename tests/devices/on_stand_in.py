"""Whole solves on the stand-in device. `test_devices.py` runs this file in a process of its own."""

import copy
import itertools

import numpy as np
import pytest
import torch
from pytest import approx
from torch import nn

import nnoa
from nnoa.modules import prepare
from nnoa.search.splitting.tree import Tree
from tests.devices import stand_in
from tests.devices.stand_in import DEVICE, counts
from tests.hard_cases.test_as_given import LEVELS, Revenue

SETTING_UP = 40  # transfers that copy, probe, trace and prove a small module


def network(inputs, activation, width=8):
    torch.manual_seed(0)
    layers = nn.Linear(inputs, width), activation(), nn.Linear(width, width), activation()
    return nn.Sequential(*layers, nn.Linear(width, 1)).requires_grad_(False)


def grid(*axes):
    return torch.tensor(list(itertools.product(*axes)), dtype=torch.float32)


class Returns(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("rate", torch.ones(3))

    def forward(self, spend, reach):
        return reach * torch.log1p(self.rate * spend)


def channels(place):
    """Each channel that is on costs 1. With all on, the budget plus 3 is shared in proportion to reach."""
    problem = nnoa.Problem()
    spend, on = problem.variable("spend", 3, lb=0, ub=10), problem.binary("on", 3)
    problem.add(spend <= 10 * on)
    problem.add(spend.sum() <= 13)
    reach = problem.parameter("reach", [4.0, 2.0, 3.0])
    problem.maximize(nnoa.call(place(Returns()), spend, reach).sum() - on.sum())
    return problem, best_of_channels(np.array([4.0, 2.0, 3.0]))


def best_of_channels(reach):
    return reach @ np.log(16 * reach / reach.sum()) - 3


def dense_convex(place):
    torch.manual_seed(0)
    net, problem = nnoa.nn.ConvexNet(3, 1, hidden=(8, 8)).requires_grad_(False), nnoa.Problem()
    problem.minimize(nnoa.call(place(net), problem.variable("x", 3, lb=-4, ub=4, integer=True)).sum())
    return problem, net(grid(*[range(-4, 5)] * 3)).min().item()


def coupled(place):
    """The most that a sum can be within a ball."""
    turn, problem = nn.Linear(150, 150, bias=False).requires_grad_(False), nnoa.Problem()
    nn.init.orthogonal_(turn.weight)
    x, turn = problem.variable("x", 150, lb=-1, ub=1), place(turn)
    problem.add(nnoa.call(lambda x: turn(x).square().sum(1), x) <= 6)
    problem.maximize(x.sum())
    return problem, 30.0


def one_network(activation, inputs=2):
    def case(place):
        net, problem = network(inputs, activation), nnoa.Problem()
        problem.maximize(nnoa.call(place(net), problem.variable("x", inputs, lb=-2, ub=2)).sum())
        return problem, net(grid(*[np.linspace(-2, 2, 401)] * inputs)).max().item()

    return case


def many_blocks(place):
    """Eight products with no rule between them that binds."""
    net, context, problem = network(2, nn.Tanh), torch.linspace(-2, 2, 8)[:, None], nnoa.Problem()
    x, placed = problem.variable("x", (8, 1), lb=-2, ub=2), place(net)
    problem.add(x.sum() <= 15.9)
    problem.maximize(nnoa.call(lambda x, c: placed(torch.cat([3 * x.sin(), c], -1)), x, context).sum())
    points = grid(context[:, 0].tolist(), 3 * np.sin(np.linspace(-2, 2, 2001))).flip(1)
    return problem, net(points).reshape(8, -1).amax(1).sum().item()


def exact_rows(place):
    """A small network inside a MILP that is too large to split."""
    net, problem = network(12, nn.ReLU, width=4), nnoa.Problem()
    x = problem.binary("x", (12, 5))
    problem.add(x.sum(1) <= 1)
    problem.add(x[:, 1:] == 0)
    problem.add(problem.variable("spare", 500, lb=0, ub=1) <= x[0, 0])
    problem.maximize(nnoa.call(place(net), x.sum(1)).sum())
    return problem, net(grid(*[(0, 1)] * 12)).max().item()


def thresholds(place):
    problem = nnoa.Problem()
    problem.maximize(nnoa.call(place(Revenue()), problem.choice("discount", LEVELS.tolist()) @ LEVELS))
    return problem, 120.0


def formula(place):
    net, problem = network(1, nn.Tanh), nnoa.Problem()
    x = problem.variable("x", 1, lb=0, ub=3)
    problem.maximize(((3 - x) * np.exp(nnoa.call(place(net), x) + x)).sum())
    points = grid(np.linspace(0, 3, 3001))
    return problem, ((3 - points) * (net(points) + points).exp()).max().item()


def laptop_code(place):
    """Tensors made on the CPU, inside the function and outside it."""
    target, problem = torch.tensor([1.2, 2.7]), nnoa.Problem()
    x, same = problem.variable("x", 2, lb=0, ub=5, integer=True), place(nn.PReLU())
    problem.minimize(nnoa.call(lambda x: ((same(x) - target) * torch.ones(2)).square().sum(1), x))
    return problem, 0.13


CASES = {
    "channels": channels,
    "dense": dense_convex,
    "coupled": coupled,
    "laptop code": laptop_code,
    "tanh": one_network(nn.Tanh),
    "relu": one_network(nn.ReLU),
    "blocks": many_blocks,
    "exact rows": exact_rows,
    "thresholds": thresholds,
    "formula": formula,
}


def stay(module):
    return module


def move(module):
    return copy.deepcopy(module).to(DEVICE)


def solve(case, place, **options):
    problem, best = CASES[case](place)
    counts.clear()
    result = problem.solve(**options)
    assert (result.status, result.objective) == ("optimal", approx(best, rel=3e-4, abs=1e-4))
    assert counts["operations"] > result.stats.module_calls
    return result


@pytest.fixture
def like_mps(monkeypatch):
    monkeypatch.setattr(stand_in, "refused", {torch.float64})
    prepare.WITHOUT_FLOAT64.add(DEVICE.type)
    yield
    prepare.WITHOUT_FLOAT64.remove(DEVICE.type)


def test_the_device_is_strict():
    x = torch.ones(3).to(DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    with pytest.raises(TypeError):
        x.numpy()
    counts.clear()
    assert (2 * x).cpu().tolist() == [2, 2, 2] and x.sum().item() == 3
    assert (counts["uploads"], counts["downloads"]) == (0, 2)


@pytest.mark.parametrize("case", CASES)
def test_a_solve_with_the_device_as_an_option(case):
    calls = solve(case, stay, device=DEVICE).stats.module_calls
    if case in ("channels", "dense", "coupled"):  # which need tangents alone
        assert counts["downloads"] <= calls + SETTING_UP
        assert counts["uploads"] <= 3 * calls + SETTING_UP
    else:  # Enclosures wait for the device too, but once for many boxes.
        assert counts["downloads"] + counts["uploads"] <= counts["operations"] / 5 + SETTING_UP


@pytest.mark.parametrize("case", ["channels", "laptop code", "tanh", "thresholds", "formula"])
def test_a_module_that_lives_on_the_device(case):
    solve(case, move)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.usefixtures("like_mps")
def test_a_device_without_float64(case):
    solve(case, stay, device=DEVICE)


def test_a_convex_batch_shares_its_transfers():
    """With convexity declared, each store has a search of its own."""
    problem, reach = channels(stay)[0], np.random.default_rng(0).uniform(3, 5, (16, 3))
    counts.clear()
    problem.solve(device=DEVICE, convex=True)
    alone = counts["downloads"]
    counts.clear()
    results = problem.solve_batch([{"reach": row} for row in reach], device=DEVICE, convex=True)
    assert [result.status for result in results] == ["optimal"] * 16
    assert [result.objective for result in results] == approx(list(map(best_of_channels, reach)), rel=2e-4)
    assert counts["downloads"] < 16 * alone / 3


@pytest.mark.parametrize("place, dense", [(stay, False), (move, True)])
def test_transfers_grow_with_the_rounds_and_not_with_the_stores(place, dense):
    """Eight stores, and then each of them eight times, which takes the same rounds."""
    problem, reach = channels(place)[0], np.random.default_rng(0).uniform(3, 5, (8, 3))
    if dense:
        torch.manual_seed(0)
        net, problem = place(nnoa.nn.ConvexNet(3, 1, hidden=(8, 8))), nnoa.Problem()
        x = problem.variable("x", 3, lb=-4, ub=4, integer=[True, True, False])
        problem.minimize(nnoa.call(net, x).sum() - problem.parameter("reach", reach[0]) @ x / 50)
    stores, transfers = [{"reach": row} for row in reach], []
    on_cpu = [problem.solve(parameters=store, device="cpu").objective for store in stores]
    for copies in 1, 8:
        counts.clear()
        results = problem.solve_batch(stores * copies, device=DEVICE, workers=1)
        assert [result.objective for result in results] == approx(on_cpu * copies, rel=2e-4)
        transfers.append(counts["downloads"] + counts["uploads"])
    assert transfers[1] <= 1.25 * transfers[0]


@pytest.mark.parametrize("place, has_float64", [(stay, True), (move, True), (stay, False)])
def test_a_cohort_is_split_together(request, monkeypatch, place, has_float64):
    """Eight stores, and then each of them sixteen times. The context both shifts and scales."""
    if not has_float64:
        request.getfixturevalue("like_mps")

    def height(net, x, context):
        return net(3 * x + context[..., :1])[..., 0] * context[..., 1] + torch.sin(3 * x.sum(-1)) / 2

    net, problem, totals, advance = network(2, nn.Tanh), nnoa.Problem(), [], Tree.advance
    monkeypatch.setattr(Tree, "advance", lambda tree: counts.update(rounds=1) or advance(tree))
    x, placed = problem.variable("x", 2, lb=-2, ub=2, integer=[True, False]), place(net)
    problem.add(x.sum() <= 1.5)
    context = problem.parameter("context", np.ones(2))
    problem.maximize(1 + nnoa.call(lambda x, context: height(placed, x, context), x, context))
    contexts = np.random.default_rng(0).uniform(0.5, 2, (8, 2))
    points = grid(range(-2, 3), np.linspace(-2, 2, 2001))
    points = points[points.sum(1) <= 1.5]
    best = [1 + height(net, points, torch.tensor(c).float()).max().item() for c in contexts]
    for copies in 1, 16:
        counts.clear()
        results = problem.solve_batch([{"context": c} for c in contexts] * copies, device=DEVICE, workers=1)
        assert {(result.status, result.history[-1].phase) for result in results} == {("optimal", "splitting")}
        assert [result.objective for result in results] == approx(best * copies, rel=2e-4)
        totals.append([counts["downloads"] + counts["uploads"], counts["rounds"]])
    more_transfers, more_rounds = np.diff(totals, axis=0)[0]
    assert more_transfers <= 50 * more_rounds and more_rounds <= 16


@pytest.mark.parametrize("place", [stay, move])
def test_a_nonconvex_batch(place):
    net, problem, shifts = network(2, nn.Tanh), nnoa.Problem(), [-2.0, 0.5, 3.0]
    x, placed = problem.variable("x", 1, lb=-2, ub=2), place(net)
    shift = problem.parameter("shift", [0.0])
    problem.maximize(nnoa.call(lambda x, shift: placed(torch.cat([3 * x, shift], 1)), x, shift).sum())
    counts.clear()
    results = problem.solve_batch([{"shift": [value]} for value in shifts], device=DEVICE)
    best = [net(grid(np.linspace(-6, 6, 4001), [value])).max().item() for value in shifts]
    assert [result.objective for result in results] == approx(best, rel=3e-4, abs=1e-4)
    assert all(result.status == "optimal" for result in results)
    assert 0 < counts["downloads"] + counts["uploads"] <= counts["operations"] / 5 + SETTING_UP
