"""Block problems against enumeration on a fine grid."""

import itertools

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import LinearConstraint, milp

import nnoa
from nnoa.search import strategy
from nnoa.search.blocks.run import BLOCKS
from tests.hard_cases.test_as_given import Revenue

GRID = np.linspace(0, 1, 201)


@pytest.fixture(autouse=True)
def only_blocks(monkeypatch):
    """Other methods could mend what this one gets wrong."""

    def run(search, _):
        assert BLOCKS.applies(search)
        for _ in BLOCKS.rounds(search):
            pass

    monkeypatch.setattr(strategy, "run", run)


def shapes(rng, n, kind, dtype=torch.float64):
    """(gain, use) of n blocks at x [B, n] in [0, 1]."""
    a, b, c = torch.tensor(rng.uniform([[2], [0.5], [0.1]], [[12], [2], [0.9]], (3, n)), dtype=dtype)
    on_grid = (c * 200).round() / 200

    def respond(x):
        sold = b * (1.5 + torch.sin(a * x))
        if kind == "spike":
            sold = sold + 2 * torch.exp(-(((x - on_grid) / 0.002) ** 2))
        if kind == "jump":
            sold = sold * torch.where(x >= c, 1.6, 1.0) + (x > 0.7).to(x.dtype)
        if kind == "no rule":
            sold = sold + torch.special.i0e(a * x)
        return (1.2 - x) * sold, x * sold

    respond.features = on_grid.numpy() if kind == "spike" else np.zeros(0)
    return respond


def on_the_grid(respond, n, budget, slots, fee, floor=-np.inf, dtype=torch.float64):
    """The best plan in which each block is off, or on at a point of the grid from 0.1 on."""
    grid = np.r_[GRID, (respond.features[:, None] + np.linspace(-0.004, 0.004, 41)).ravel()]
    grid = np.r_[0, grid[grid >= 0.1]]
    gain, use = (
        part.double().numpy().T for part in respond(torch.tensor(grid, dtype=dtype)[:, None].expand(-1, n))
    )
    on = np.tile(grid > 0, (n, 1))
    rows = [LinearConstraint(np.kron(np.eye(n), np.ones(len(grid))), 1, 1)]
    rows += [LinearConstraint([use.ravel(), on.ravel()], ub=[budget, slots])]
    allowed = (gain - use >= floor).ravel()
    found = milp(
        -(gain - fee * on).ravel(),
        integrality=1,
        bounds=(0, allowed),
        constraints=rows,
        options={"mip_rel_gap": 1e-6},
    )
    return -found.fun if found.success else None


def plan(respond, n, budget, slots, fee, floor=None):
    problem = nnoa.Problem()
    x, on = problem.variable("x", n, lb=0, ub=1), problem.binary("on", n)
    gain, use = nnoa.call(respond, x)
    problem.add(x <= on)
    problem.add(x >= 0.1 * on)
    problem.add(on.sum() <= slots)
    problem.add(use.sum() <= budget)
    if floor is not None:
        problem.add(gain - use >= floor)
    problem.maximize(gain.sum() - fee * on.sum())
    return problem


def assert_agrees(result, best):
    """A grid can only fall short."""
    assert result.status == "optimal"
    assert result.bound >= best - 1e-9 and best * (1 - 1e-4) <= result.objective <= best * 1.005


@pytest.mark.parametrize("kind", ["wave", "spike", "jump"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_random_problems_agree_with_a_fine_grid(kind, seed):
    rng = np.random.default_rng(seed)
    n, dtype = int(rng.integers(3, 9)), (torch.float64, torch.float32)[seed % 2]
    respond, numbers = (
        shapes(rng, n, kind, dtype),
        (n, rng.uniform(0.1, 0.6) * n, n // 2 + 1, rng.uniform(0, 0.2)),
    )
    floor = 0.8 if seed % 3 == 2 else None
    result = plan(respond, *numbers, floor).solve(solver=("cbc", "highs")[seed // 2 % 2])
    best = on_the_grid(respond, *numbers, floor or -np.inf, dtype)
    assert all(record.bound is None or record.bound >= (best or -np.inf) - 1e-9 for record in result.history)
    if best is None:
        assert result.status == "infeasible"
    else:
        assert_agrees(result, best)


def test_a_module_with_no_enclosure_gets_the_priced_plan_and_no_bound():
    respond, numbers = shapes(np.random.default_rng(1), 8, "no rule"), (8, 2.0, 5, 0.1)
    result = plan(respond, *numbers).solve()
    assert result.bound is None and result.objective == approx(on_the_grid(respond, *numbers), rel=2e-3)


@pytest.mark.parametrize("style", ["summed inside", "one call each", "a loop inside", "through a matrix"])
def test_blocks_are_found_however_they_are_written(style):
    rng, n = np.random.default_rng(2), 6
    respond, order = shapes(rng, n, "wave"), rng.permutation(2 * n)
    problem = nnoa.Problem()
    z = problem.variable("z", 2 * n, lb=0, ub=1, integer=order.argsort() >= n)
    x, on, eye = z[order[:n]], z[order[n:]], torch.eye(n, dtype=torch.float64)

    def alone(x, i):
        return tuple(part[:, i] for part in respond(x[:, None].expand(-1, n)))

    if style == "summed inside":
        gain, use = nnoa.call(lambda x: tuple(part.sum(1) for part in respond(x)), x)
    elif style == "one call each":
        gain, use = map(sum, zip(*(nnoa.call(alone, x[i], i) for i in range(n)), strict=True))
    elif style == "a loop inside":
        gain, use = nnoa.call(
            lambda x: tuple(map(sum, zip(*(alone(x[:, i], i) for i in range(n)), strict=True))), x
        )
    else:
        gain, use = (part.sum() for part in nnoa.call(lambda x: respond(x @ eye), x))
    problem.add(x <= on)
    problem.add(x >= 0.1 * on)
    problem.add(on.sum() <= 4)
    problem.add(use <= 1.5)
    problem.maximize(gain - 0.1 * on.sum())
    assert_agrees(problem.solve(), on_the_grid(respond, n, 1.5, 4, 0.1))


def test_an_overspend_with_no_upper_bound_is_priced():
    respond, problem = shapes(np.random.default_rng(3), 6, "wave"), nnoa.Problem()
    x, over = problem.variable("x", 6, lb=0, ub=1), problem.variable("over", lb=0)
    gain, use = nnoa.call(respond, x)
    problem.add(use.sum() <= 0.1 + over)
    problem.maximize(gain.sum() - 0.2 * over)
    gains, uses = respond(torch.tensor(GRID)[:, None])
    assert float(uses.gather(0, (gains - 0.2 * uses).argmax(0, True)).sum()) > 0.1
    assert_agrees(problem.solve(), float((gains - 0.2 * uses).amax(0).sum()) + 0.02)


@pytest.mark.parametrize("integer", [False, True])
def test_an_equation_ties_the_blocks(integer):
    respond, problem = shapes(np.random.default_rng(4), 3, "wave"), nnoa.Problem()
    x = problem.variable("x", 3, lb=0, ub=200, integer=integer)
    problem.add(x.sum() == 260)
    problem.maximize(nnoa.call(respond, x / 200)[0].sum())
    gains, (first, second) = respond(torch.tensor(GRID)[:, None])[0].numpy(), np.indices((201, 201))
    third = 260 - first - second
    totals = gains[first, 0] + gains[second, 1] + gains[third.clip(0, 200), 2]
    assert_agrees(problem.solve(), totals[(third >= 0) & (third <= 200)].max())


def test_blocks_of_two_variables_keep_their_own_rows():
    def gain(x, turn):
        return 2 + torch.sin(turn * x[..., 0]) * torch.cos(3 * x[..., 1]) + x.sum(-1)

    problem, turn = nnoa.Problem(), np.array([4.0, 6.0, 9.0])
    x = problem.variable("x", (3, 2), lb=0, ub=1)
    problem.add(x.sum(axis=1) <= 0.9)
    problem.maximize(nnoa.call(gain, x, turn).sum() - 0.3 * x.sum())
    points = torch.tensor([pair for pair in itertools.product(GRID, GRID) if sum(pair) <= 0.9 + 1e-12])[
        :, None
    ]
    assert_agrees(
        problem.solve(), float((gain(points, torch.tensor(turn)) - 0.3 * points.sum(-1)).amax(0).sum())
    )


def test_price_points_on_float32_thresholds_are_valued_by_the_module():
    levels, problem = np.arange(8) / 20, nnoa.Problem()
    discount = problem.choice("discount", levels.tolist(), 30) @ levels
    problem.add(discount.sum() <= 2.05)
    problem.maximize(nnoa.call(Revenue(), discount).sum())
    result = problem.solve()
    assert (result.status, result.objective) == ("optimal", approx(10 * 120 + 20 * 100))


def test_rows_that_no_plan_meets_are_proved_infeasible():
    respond, problem = shapes(np.random.default_rng(5), 5, "wave"), nnoa.Problem()
    gain, use = nnoa.call(respond, problem.variable("x", 5, lb=0, ub=1))
    problem.add(gain.sum() >= 1.01 * float(respond(torch.tensor(GRID)[:, None])[0].amax(0).sum()))
    problem.minimize(use.sum())
    assert problem.solve().status == "infeasible"


def test_many_shared_rows():
    """Each pair has a budget of its own, so the answer is a sum over pairs."""
    n, rng = 420, np.random.default_rng(6)
    respond, problem = shapes(rng, n, "wave"), nnoa.Problem()
    gain, use = nnoa.call(respond, problem.variable("x", n, lb=0, ub=1))
    problem.add(use.reshape(-1, 2).sum(axis=1) <= 0.8)
    problem.maximize(gain.sum())
    gains, uses = (part.numpy() for part in respond(torch.tensor(GRID)[:, None]))
    totals = np.where(uses[:, None, ::2] + uses[:, 1::2] <= 0.8, gains[:, None, ::2] + gains[:, 1::2], 0)
    best, result = totals.max((0, 1)).sum(), problem.solve(rel_gap=2e-3)
    assert result.status == "optimal" and result.bound >= best and result.objective >= 0.998 * best


def test_a_block_that_its_bounds_fix_costs_no_bound():
    respond, problem = shapes(np.random.default_rng(7), 4, "wave"), nnoa.Problem()
    x = problem.variable("x", 4, lb=[0, 0.5, 0, 0], ub=[1, 0.5, 1, 1])
    problem.maximize(nnoa.call(respond, x)[0].sum())
    gains = respond(torch.tensor(GRID)[:, None])[0]
    assert_agrees(problem.solve(), float(gains[100, 1] + gains[:, [0, 2, 3]].amax(0).sum()))
