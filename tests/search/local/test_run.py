import itertools

import numpy as np
import pytest
import torch
from torch import nn

import nnoa
from benchmarks import neural, problems
from nnoa.search.local import neighbours, refine

INF = np.inf


def total(x):
    return x.sum(1)


def posed(objective, n, lb, ub, integer=False, below=None, zero=None, row=None):
    problem = nnoa.Problem()
    x = problem.variable("x", n, lb, ub, integer)
    problem.minimize(nnoa.call(objective, x))
    if below:
        problem.add(nnoa.call(below, x) <= 0)
    if zero:
        problem.add(nnoa.call(zero, x) == 0)
    if row:
        problem.add(row(x))
    return problem


def double_well(x):
    return total(x**4 - x**2)


SMALL = {
    "disjoint pieces": (posed(total, 1, -5, 5, below=lambda x: 1 - x**2), -5),
    "wavy row": (posed(total, 2, 0, 5, below=lambda x: 1 - x[:, 0].sin() - x[:, 1]), 1),
    "equality on free variables": (posed(total, 2, -INF, INF, zero=lambda x: total(x**2) - 2), -2),
    "equality with an integer": (
        posed(lambda x: x[:, 0] + 2 * x[:, 1], 2, -9, 9, [True, False], zero=lambda x: total(x**2) - 30),
        -2 - 2 * 26**0.5,
    ),
    "kinked row": (
        posed(
            lambda x: -2 * x[:, 0] - x[:, 1],
            2,
            -5,
            5,
            below=lambda x: (x[:, 0].abs() - 2).abs() + x[:, 1].abs() - 1,
        ),
        -6,
    ),
    "optimum at an infinite slope": (
        posed(lambda x: total(x.sqrt() * torch.arange(1, 4)), 3, 0, 4, row=lambda x: x.sum() >= 5),
        4,
    ),
    "mostly undefined": (posed(lambda x: -(1 - total((x - 3) ** 2)).sqrt(), 2, -5, 5), -1),
    "far away": (posed(lambda x: double_well(x / 1e5 - 3), 2, -INF, INF), -0.5),
    "tiny box": (posed(lambda x: double_well(1e6 * x), 2, -3e-6, 3e-6), -0.5),
    "wide integers": (
        posed(
            lambda x: (x[:, 0] - 123456.3) ** 2 + (x[:, 0] - x[:, 1] - 7) ** 2 + x[:, 2].sin(),
            3,
            0,
            [1e6, 1e6, 6],
            [True, True, False],
        ),
        0.3**2 - 1,
    ),
    "Hock-Schittkowski 71": (
        posed(
            lambda x: x[:, 0] * x[:, 3] * total(x[:, :3]) + x[:, 2],
            4,
            1,
            5,
            below=lambda x: 25 - x.prod(1),
            zero=lambda x: total(x**2) - 40,
        ),
        17.0140173,
    ),
}


@pytest.mark.parametrize("name", SMALL)
def test_small_awkward_problems_reach_their_optimum_and_claim_no_bound(name):
    problem, optimum = SMALL[name]
    result = problem.solve()
    assert (result.status, result.bound) == ("converged", None)
    assert result.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("name", ["wavy row", "equality with an integer", "Hock-Schittkowski 71"])
def test_steps_through_the_master_refine_as_well(monkeypatch, name):
    monkeypatch.setattr(refine, "DENSE_VARIABLES", 0)
    problem, optimum = SMALL[name]
    result = problem.solve()
    assert result.stats.lps > 0
    assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_the_master_repairs_what_rounding_cannot():
    weights = np.array([7, 11, 13, 17])
    points = np.array(list(itertools.product(range(21), repeat=4)))
    result = posed(lambda x: total(x.sin()), 4, 0, 20, True, row=lambda x: weights @ x == 301).solve()
    assert result.stats.masters > 0
    assert result.objective == pytest.approx(np.sin(points[points @ weights == 301]).sum(1).min())


def test_no_feasible_point_is_no_proof():
    result = posed(total, 2, -5, 5, below=lambda x: 2.5 + total(x.sin())).solve()
    assert (result.status, result.x, result.bound) == ("not_found", None, None)


def test_a_start_in_a_hidden_well_is_refined_there():
    problem = posed(lambda x: total(x**2) - 100 * torch.exp(-total((x - 2) ** 2) / 1e-3), 6, -4, 4)
    assert problem.solve(start={"x": np.full(6, 2.005)}).objective <= 6 * 2**2 - 100


@pytest.mark.parametrize(("name", "optimum"), [("relu-10-1", -25.5868577), ("tanh-20-1", -33.6044417)])
def test_networks_reach_the_peer_value(name, optimum):  # a big-M MILP, and Bonmin
    assert problems.build(neural.make(name)).solve().objective == pytest.approx(optimum, rel=1e-5)


def test_a_seed_repeats_exactly():
    problem = problems.build(neural.make("relu-6-2"))
    first, second = problem.solve(seed=5), problem.solve(seed=5)
    assert np.array_equal(first.x, second.x)
    assert [r.objective for r in first.history] == [r.objective for r in second.history]


class Promotions(nn.Module):
    """Revenue, and profit above a 33% margin, from one network over all discounts and mechanics."""

    def __init__(self, n, activation):
        super().__init__()
        rng = np.random.default_rng(n)
        self.activation = activation
        self.first, self.second = (torch.tensor(rng.normal(size=s) / 2) for s in ((3 * n, 16), (16, n)))
        self.price, self.elasticity = torch.tensor(rng.uniform(2, 5, (2, n)))

    def forward(self, discount, mechanic):
        hidden = self.activation(torch.cat([4 * discount, mechanic.flatten(1)], 1) @ self.first)
        sales = self.price * torch.exp(0.3 * hidden @ self.second + self.elasticity * discount)
        revenue = total(sales * (1 - discount))
        return torch.stack([revenue, 0.67 * revenue - 0.55 * total(sales)], 1)


@pytest.mark.parametrize("activation", [torch.tanh, torch.relu])
def test_a_promotion_plan_with_a_minimum_margin_matches_dense_enumeration(activation):
    n, net, problem = 4, Promotions(4, activation), nnoa.Problem()
    discount, mechanic = problem.variable("discount", n, 0, 0.4), problem.binary("mechanic", (n, 2))
    promoted = mechanic.sum(1)
    for rule in (promoted <= 1, promoted.sum() <= 2, discount <= 0.4 * promoted, discount >= 0.05 * promoted):
        problem.add(rule)
    outputs = nnoa.call(net, discount, mechanic)
    problem.add(outputs[1] >= 0)
    problem.maximize(outputs[0])

    best, depths = -INF, torch.linspace(0.05, 0.4, 141, dtype=torch.float64)
    for choice in itertools.product(range(3), repeat=n):
        if np.count_nonzero(choice) <= 2:
            grid = torch.cartesian_prod(*(depths if option else 0 * depths[:1] for option in choice))
            revenue, spare = net(grid, torch.eye(3)[list(choice), 1:].expand(len(grid), -1, -1)).T
            best = max(best, revenue[spare >= 0].numpy().max(initial=-INF))

    assert best - 1e-6 <= problem.solve().objective <= best * 1.005  # the grid's spacing costs less


def test_hundreds_of_on_off_variables_reach_the_optimum_by_combined_moves():
    n, slots = 3 * neighbours.MANY_INTEGERS, 40
    rng = np.random.default_rng(0)
    worth, peak = torch.tensor(rng.uniform(1, 2, n)), torch.tensor(rng.uniform(0.3, 0.9, n))
    problem = nnoa.Problem()
    level, on = problem.variable("level", n, 0, 1), problem.binary("on", n)
    for rule in (level <= on, level >= 0.2 * on, on.sum() <= slots):
        problem.add(rule)

    def bumps(level):
        return worth * torch.exp(-((level - peak) ** 2) / 0.05)

    problem.maximize(nnoa.call(bumps, level).sum())
    idle = bumps(torch.zeros(n)).numpy()
    optimum = idle.sum() + np.sort(worth.numpy() - idle)[-slots:].sum()
    assert problem.solve().objective == pytest.approx(optimum, rel=1e-3)
