"""Small problems that are not convex, split together, against enumeration and grids."""

import itertools

import numpy as np
import pytest
import torch
from pytest import approx

import nnoa
from nnoa.analysis.enclosure import backward
from nnoa.search.splitting import run, tree

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]
AXES = {
    "listed": [np.arange(-4.0, 5)] * 2,
    "whole": [np.arange(-30.0, 31)] * 2,
    "mixed": [np.arange(-4.0, 5), np.linspace(-2, 2, 4001)],
    "continuous": [np.linspace(-2, 2, 301)] * 2,
}


class Hills(torch.nn.Module):
    """(height, use). The context shifts some layers, and scales others."""

    def __init__(self, axes, dtype):
        super().__init__()
        self.register_buffer("unit", torch.tensor([2 / axis[-1] for axis in axes], dtype=dtype))

    def forward(self, x, context):
        (a, b), (shift, scale) = (self.unit * x).unbind(-1), context.unbind(-1)
        ridge = torch.tanh(a * b + shift) + scale * torch.sin(2 * a - b)
        return ridge.abs() + torch.cos(ridge + b), (a + scale * b).relu() - torch.sin(a * b)


def build(kind, dtype=torch.float64, sign=1):
    axes, problem = AXES[kind], nnoa.Problem()
    module, ends = Hills(axes, dtype), np.array([axis[-1] for axis in axes])
    x = problem.variable("x", 2, -ends, ends, integer=[axis[1] - axis[0] == 1 for axis in axes])
    height, use = nnoa.call(module, x, problem.parameter("context", np.ones(2)))
    problem.add(problem.parameter("weights", np.ones(2)) @ (x / ends) <= problem.parameter("room", 1.0))
    problem.add(use <= problem.parameter("budget", 1.0))
    cost = 3 + height + problem.parameter("cost", np.zeros(2)) @ (x / ends)
    problem.minimize(cost) if sign > 0 else problem.maximize(-cost)

    def costs(store, points=None, tolerance=0.0):
        points = np.array(list(itertools.product(*axes))) if points is None else points
        height, use = module(torch.tensor(points, dtype=dtype), torch.tensor(store["context"], dtype=dtype))
        misses = np.maximum(use.numpy() - store["budget"], points / ends @ store["weights"] - store["room"])
        return np.where(misses <= tolerance, 3 + height.numpy() + points / ends @ store["cost"], np.inf)

    return problem, costs


def draw(count, seed):
    rng = np.random.default_rng(seed)
    return [
        {
            "context": rng.uniform(-1.5, 1.5, 2),
            "weights": rng.choice([-1.0, 0.0, 0.6, 1.0], 2),
            "cost": rng.normal(0, 0.3, 2),
            "room": rng.uniform(0.1, 1),
            "budget": rng.uniform(-0.5, 1),
        }
        for _ in range(count)
    ]


def assert_true(results, stores, costs, sign=1, rel_gap=1e-4):
    for result, store in zip(results, stores, strict=True):
        best = costs(store).min()
        assert all(record.bound is None or sign * record.bound <= best + 1e-6 for record in result.history)
        if result.objective is not None:
            assert costs(store, result["x"][None], 1e-6) == approx(sign * result.objective, rel=1e-6)
        assert result.status != "optimal" or sign * result.objective <= best * (1 + rel_gap) + 1e-6
        assert result.status != "infeasible" or best == np.inf


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "kind, dtype, sign, options",
    [
        ("listed", torch.float32, 1, {}),
        ("whole", torch.float64, -1, {}),
        ("mixed", torch.float32, -1, {}),
        ("continuous", torch.float64, 1, {}),
        ("mixed", torch.float64, 1, {"dtype": torch.float32, "rel_gap": 1e-3}),
    ],
)
def test_each_store_has_its_own_rows_costs_and_context(alone, kind, dtype, sign, options, seed):
    (problem, costs), stores = build(kind, dtype, sign), draw(10, seed)
    stores[0]["room"], stores[3]["budget"], stores[5]["budget"] = 0.0, -1.5, np.inf
    results = problem.solve_batch(stores, workers=1, **options)
    assert_true(results, stores, costs, sign, options.get("rel_gap", 1e-4))
    assert [result.status for result in results] == ["optimal"] * 3 + ["infeasible"] + ["optimal"] * 6
    assert -1.5 in alone and len(alone) <= 3
    assert {result.history[0].phase for result in results} == {"splitting"}


def test_scales_that_differ_by_store_are_enclosed_backward(monkeypatch, alone):
    stores, (problem, costs), of, made = draw(8, 0), build("mixed"), backward.Backward.of, []
    monkeypatch.setattr(backward.Backward, "of", lambda tape: made.append(of(tape)) or made[-1])
    assert_true(problem.solve_batch(stores, workers=1), stores, costs)
    assert not alone and made and all(made)


def test_a_store_that_needs_another_tape_goes_alone(alone):
    """A scale of zero takes away part of the module."""
    (problem, costs), stores = build("mixed"), draw(9, 0)
    stores[0] |= {"context": np.array([0.4, 0.0]), "budget": 0.25}
    results = problem.solve_batch(stores, workers=1)
    assert_true(results, stores, costs)
    assert alone == [0.25] and {result.status for result in results} == {"optimal"}


def test_bounds_hold_for_stores_that_stop_or_leave(monkeypatch, alone):
    (problem, costs), stores = build("continuous"), draw(8, 0)
    results = problem.solve_batch(stores, workers=1, max_iterations=1, rel_gap=1e-8)
    assert_true(results, stores, costs)
    assert not alone and all(result.bound is not None for result in results)
    monkeypatch.setattr(run, "HEAD_START", 0.0)
    monkeypatch.setattr(run, "PATIENCE", 0.0)
    results = problem.solve_batch(stores, workers=1)
    assert_true(results, stores, costs)
    assert alone and {result.status for result in results} == {"optimal"}


@pytest.mark.parametrize("time_limit, leave", [(None, False), (1500, True)])
def test_a_store_leaves_while_there_is_time_for_other_methods(monkeypatch, alone, time_limit, leave):
    monkeypatch.setattr(run, "HEAD_START", 0.0)
    monkeypatch.setattr(run, "PATIENCE", np.inf)
    monkeypatch.setattr(tree.Tree, "needs", lambda self, asked, *horizon: 1000.0 * asked)
    (problem, costs), stores = build("continuous"), draw(8, 0)
    results = problem.solve_batch(stores, workers=1, time_limit=time_limit, max_iterations=2)
    assert_true(results, stores, costs)
    assert bool(alone) == leave


def test_without_enclosures_the_clock_says_when_a_store_is_judged(monkeypatch, alone):
    """There are too many points to try, and the work is counted as free until one is reached."""
    monkeypatch.setattr(run, "HEAD_START", 1e-9)
    monkeypatch.setattr(nnoa.search.strategy, "NONCONVEX", ())
    monkeypatch.setattr(tree, "SPLIT", 0.0)
    monkeypatch.setattr(tree, "SPLIT_CELL", 0.0)
    problem, rounds, advance = nnoa.Problem(), [], tree.Tree.advance
    monkeypatch.setattr(tree.Tree, "advance", lambda self: rounds.append(len(self.work)) or advance(self))
    x = problem.variable("x", 60, 0, 4, integer=True)
    problem.add(x.sum() <= problem.parameter("budget", 1.0))
    problem.minimize(nnoa.call(lambda x: x.sin().sum(-1).cos(), x))
    problem.solve_batch([{"budget": 100 + place} for place in range(8)], workers=1, max_iterations=2)
    assert 1 <= rounds.count(8) <= 2 and len(alone) == 8


def test_ctrl_c_ends_a_cohort_within_a_round(monkeypatch):
    rounds, advance = [], tree.Tree.advance

    def interrupted(self):
        advance(self)
        rounds.append(self._stores._stop.set())

    monkeypatch.setattr(tree.Tree, "advance", interrupted)
    (problem, costs), stores = build("continuous"), draw(12, 0)
    results = problem.solve_batch(stores, workers=1)
    assert len(rounds) == 1 and "interrupted" in {result.status for result in results}
    assert_true(results, stores, costs)
