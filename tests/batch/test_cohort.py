"""Stores that are searched together, against enumeration and arithmetic."""

import itertools

import numpy as np
import pytest
import torch
from pytest import approx

import nnoa
from nnoa.search.cohort import pattern
from nnoa.search.cohort import run as cohort
from nnoa.search.splitting import run as splitting
from tests.batch.stores import assert_solved, build, stores


class Waves(torch.nn.Module):
    """(gain, use) of each product, in float32."""

    def __init__(self):
        super().__init__()
        self.register_buffer("size", torch.tensor([100.0, 130.0, 80.0]))

    def forward(self, x, turn):
        sold = self.size * (1.5 + torch.sin(turn * x))
        return (1.2 - x) * sold, x * sold


def waves():
    problem = nnoa.Problem()
    x, on = problem.variable("x", 3, lb=0, ub=1), problem.binary("on", 3)
    gain, use = nnoa.call(Waves(), x, problem.parameter("turn", np.ones(3)))
    problem.add(x <= on)
    problem.add(x >= 0.1 * on)
    problem.add(on.sum() <= problem.parameter("slots", 2))
    problem.add(use.sum() <= problem.parameter("budget", 1.0), name="budget")
    problem.maximize(gain.sum() - problem.parameter("fees", np.ones(3)) @ on)
    return problem


def wave_stores(count):
    rng = np.random.default_rng(0)
    draws = (rng.uniform([[4], [0]], [[14], [20]], (2, 3)) for _ in range(count))
    return [
        {"turn": turn, "fees": fees, "slots": 1 + place % 3, "budget": rng.uniform(15, 110)}
        for place, (turn, fees) in enumerate(draws)
    ]


def best_on_a_grid(store):
    axis = np.r_[0, np.linspace(0.1, 0.4, 121)]  # Further out, a product gains less than when it is off.
    gain, use = (part.numpy() for part in Waves()(torch.tensor(axis)[:, None], torch.tensor(store["turn"])))
    on = np.tile(axis[:, None] > 0, 3)
    gain, use, count = (sum(np.ix_(*part.T)) for part in (gain - on * store["fees"], use, 1 * on))
    return gain[(use <= store["budget"]) & (count <= store["slots"])].max()


def test_each_store_of_a_nonconvex_batch_gets_its_own_proof(alone):
    parameters = wave_stores(24)
    results = waves().solve_batch(parameters, workers=1)
    assert len(alone) <= 2
    for result, store in zip(results, parameters, strict=True):
        best = best_on_a_grid(store)
        assert (result.status, result.convexity) == ("optimal", "violated")
        assert all(record.bound is None or record.bound >= best for record in result.history)
        assert best * (1 - 1e-4) <= result.objective <= best * 1.005
        gain, use = Waves()(torch.tensor(result["x"]).float(), torch.tensor(store["turn"]).float())
        assert use.double().sum() <= store["budget"] + 1e-6
        assert result.objective == approx(gain.sum().item() - store["fees"] @ result["on"], rel=1e-6)


@pytest.mark.parametrize("apart", [False, True])
def test_dense_convex_stores_agree_with_enumeration(alone, apart):
    def bowl(x, target):
        whole = torch.logsumexp(torch.cat([x - target, 2 * (target - x)], -1), -1)
        return whole + (x[..., 0] - x[..., 1]).square() + 0.3 * x[..., 2] if apart else whole

    parameters = stores(20)
    results = build(bowl).solve_batch(parameters, workers=1)
    assert_solved(results, parameters, bowl)
    assert not alone and {result.convexity for result in results} == {"proved"}
    assert all(result.history[-1].phase == "tree" for result in results)


@pytest.mark.parametrize("dense", [False, True])
def test_convexity_and_faults_are_each_stores_own(alone, dense):
    """A weight decides the curvature. No plan meets a budget of -1."""

    def bend(x, weight):
        return weight * (torch.logsumexp(x, -1) if dense else (x / 2).exp().sum(-1))

    problem = nnoa.Problem()
    x = problem.variable("x", 3, 0, 4, integer=True)
    problem.add(x.sum() <= problem.parameter("budget", 6))
    problem.minimize(nnoa.call(bend, x, problem.parameter("weight", 1.0)) - x @ [0.5, 1.0, 1.5])
    weights, budgets = [1, 2, -1, 3, 0.5, 1, 1, -2, 1.5, 4], [6, 5, 7, 4, 8, -1, 9, 3, 2, 10]
    parameters = [{"weight": w, "budget": b} for w, b in zip(weights, budgets, strict=True)]
    results = problem.solve_batch(parameters, workers=1)
    grid = torch.tensor(list(itertools.product(range(5), repeat=3)), dtype=torch.float64)
    for result, weight, budget in zip(results, weights, budgets, strict=True):
        if budget < 0:
            assert result.status == "infeasible"
            continue
        values = bend(grid, weight) - grid @ torch.tensor([0.5, 1.0, 1.5]).double()
        assert result.objective == approx(values[grid.sum(1) <= budget].min().item(), rel=2e-4)
        assert result.convexity == ("proved" if weight > 0 else "violated")
    assert -1 in alone and set(alone) <= {-1, 7, 3}


def test_a_store_whose_module_has_no_value_fails_alone(alone):
    def loss(x, target):
        return (x - target).square().sum(-1) + target[..., 0].sqrt()

    parameters = stores(10)
    parameters[4] = {"target": [-1.0, 1, 1], "budget": 99}
    results = build(loss).solve_batch(parameters, workers=1)
    assert results.pop(4).status == "failed" and alone == [99]
    assert_solved(results, parameters[:4] + parameters[5:], loss)


def test_no_store_sees_anothers_context(alone):
    def first_row(x, target):
        return (x - target[0]).square().sum(-1) + 1

    assert_solved(build(first_row).solve_batch(stores(12), workers=1), stores(12))
    assert not alone


def test_the_module_as_given_has_the_last_word_on_each_store(alone):
    """In float32, and only for some stores, the module loses all that a tiny term adds."""

    class Lossy(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("scale", torch.tensor(1.0))

        def forward(self, x, target):
            big = self.scale * 1e9 * (target[..., :1] - 5).relu()
            return ((x - target).square() + big - big).sum(-1) + 1

    parameters = stores(10)
    parameters[6] = {"target": [6.0, 1.2, 1.2], "budget": 99}
    results = build(Lossy()).solve_batch(parameters, workers=1)
    assert alone == [99] and "gave other values" in results[6].message
    given = Lossy()(torch.tensor(results[6]["x"]).float(), torch.tensor([6.0, 1.2, 1.2]))
    assert results.pop(6).objective == approx(given.item())
    assert_solved(results, parameters[:6] + parameters[7:])


@pytest.mark.parametrize("dense", [False, True])
def test_marginal_values_are_each_stores_own(alone, dense):
    """By symmetry, each of the two variables gets half of the budget."""

    def gain(x, reach):
        return -reach * (torch.logsumexp(-x, -1) if dense else -torch.log1p(x).sum(-1))

    problem = nnoa.Problem()
    x = problem.variable("x", 2, lb=0, ub=10)
    problem.add(x.sum() <= problem.parameter("budget", 1.0), name="budget")
    problem.maximize(nnoa.call(gain, x, problem.parameter("reach", 1.0)))
    parameters = [{"reach": 1.0 + place, "budget": 12.0 - place} for place in range(9)]
    for result, store in zip(problem.solve_batch(parameters, workers=1), parameters, strict=True):
        rate = store["reach"] / (2 if dense else 1 + store["budget"] / 2)
        assert result.marginal("budget") == approx(rate, rel=2e-3)
    assert not alone


def test_limits_and_callbacks_end_one_store_at_a_time(alone):
    problem, parameters, calls = waves(), wave_stores(10), itertools.count()

    def callback(record):
        if (call := next(calls)) == 4:
            raise ValueError("no more")
        return call == 2

    statuses = [result.status for result in problem.solve_batch(parameters, callback=callback, workers=1)]
    assert (statuses.pop(4), statuses.pop(2)) == ("failed", "interrupted") and set(statuses) == {"optimal"}
    for result, store in zip(problem.solve_batch(parameters, max_iterations=1), parameters, strict=True):
        assert len(result.history) == 1 and result.status == "iteration_limit"
        assert result.bound >= best_on_a_grid(store)
    assert {result.status for result in problem.solve_batch(parameters, time_limit=0)} == {"time_limit"}


def test_a_store_left_open_goes_on_from_where_it_was(monkeypatch, alone):
    monkeypatch.setattr(nnoa.search.cohort.members.Members, "patience", 0)
    parameters = wave_stores(10)
    results = waves().solve_batch(parameters, workers=1)
    assert alone
    for result, store in zip(results, parameters, strict=True):
        assert result.status == "optimal" and result.bound >= best_on_a_grid(store)
        assert [record.iteration for record in result.history] == list(range(1, len(result.history) + 1))
        assert sorted(times := [record.time for record in result.history]) == times


def test_a_generator_is_read_a_few_cohorts_ahead(monkeypatch, tmp_path):
    monkeypatch.setattr(pattern, "MOST", 16)
    ahead = []

    def reading():
        for place, store in enumerate(stores(120)):
            ahead.append(place - len(list(tmp_path.glob("0*.json"))))
            yield store

    assert_solved(build().solve_batch(reading(), workers=1, checkpoint=tmp_path), stores(120))
    assert max(ahead) <= 48


def test_a_store_with_no_choice_holds_up_no_other(alone):
    problem = nnoa.Problem()
    x = problem.variable("x", 3, 0, 4, integer=True)
    problem.add(x.sum() <= problem.parameter("budget", 1.0))
    problem.maximize(nnoa.call(lambda x: torch.sin(2 * x) + x, x).sum())
    budgets, grid = [3, 4, 5, 0, 6, 7, 8, 9], np.array(list(itertools.product(range(5), repeat=3)))
    results = problem.solve_batch([{"budget": budget} for budget in budgets], workers=1)
    best = [(np.sin(2 * grid) + grid).sum(1)[grid.sum(1) <= budget].max() for budget in budgets]
    assert [result.objective for result in results] == approx(best) and set(alone) <= {0}


def test_a_near_miss_that_a_limit_lets_through_is_checked_too(monkeypatch, alone):
    """The row is so small that plans are held to less than `feasibility_tol`, until the search stops."""
    monkeypatch.setattr(splitting, "HEAD_START", 0.0)  # so that the first round is an iteration
    checked, confirm = [], cohort._Cohort._confirm
    monkeypatch.setattr(
        cohort._Cohort,
        "_confirm",
        lambda self, x, y: checked.extend(x[0].reshape(-1, 3)) or confirm(self, x, y),
    )

    def respond(x, y):
        return torch.sin(x[:, 0] * x[:, 1] + 9 * y) + y * (x[:, 0] > 0.5), torch.cos(x.sum(-1) * y + x[:, 0])

    problem = nnoa.Problem()
    x, y = problem.variable("x", 2, -4, 4, integer=True), problem.variable("y", lb=0, ub=1)
    cost, level = nnoa.call(respond, x, y)
    problem.add(1e-7 * level == 1e-7 * problem.parameter("budget", 1.0))
    problem.minimize(cost)
    parameters = [{"budget": budget} for budget in np.linspace(-0.9, 0.9, 16)]
    results = problem.solve_batch(parameters, workers=1, max_iterations=1)
    stopped = [
        (result.x, x) for result, x in zip(results, checked, strict=True) if result.objective is not None
    ]
    assert stopped and not alone and all(np.array_equal(*pair) for pair in stopped)
