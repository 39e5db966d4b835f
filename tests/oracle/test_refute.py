import numpy as np
import pytest
import torch
from torch import nn

import nnoa
from nnoa.oracle.evaluator import Evaluator
from nnoa.oracle.refute import find_counterexample

INF = np.inf


def oracle_of(function, lb, ub, size=2):
    problem = nnoa.Problem()
    problem.minimize(nnoa.call(function, problem.variable("x", size, lb, ub)).sum())
    form = problem._compile()
    return Evaluator(form, form.lb, form.ub, split=False, prove=False), form.lb, form.ub


def search(oracle, lb, ub, seed, sign=1, around=None):
    signs = np.full(len(oracle.pieces.output), sign)
    return find_counterexample(oracle, signs, lb, ub, np.random.default_rng(seed), around)


def network(activation):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(
            nn.Linear(20, 40), activation(), nn.Linear(40, 40), activation(), nn.Linear(40, 1)
        )


@pytest.mark.parametrize(
    ("function", "lb", "ub", "size"),
    [
        pytest.param(network(nn.Tanh), -2, 2, 20, id="tanh"),
        pytest.param(network(nn.ReLU), -2, 2, 20, id="relu"),
        pytest.param(lambda x: (x**2 - 1) ** 2, -3, 3, 1, id="double well"),
        pytest.param(lambda x: (x**2 - 1) ** 2, -1e9, 1e9, 1, id="double well in a huge box"),
        pytest.param(lambda x: (x**2 - 1) ** 2, -INF, INF, 1, id="double well without bounds"),
        pytest.param(lambda x: 1e-12 * x.prod(1), 0, 1, 2, id="tiny saddle"),
        pytest.param(lambda x: (x**2).sum(1) - 1.1 * x.sum(1) ** 2 / 25, -1, 1, 25, id="one wrong direction"),
        pytest.param(lambda x: (x - 1).log(), 0, 3, 1, id="concave where defined"),
        pytest.param(lambda x: (x.float() ** 2).clamp(max=4), 0, 3, 1, id="kink in float32"),
    ],
)
def test_counterexamples_are_found_and_hold(function, lb, ub, size):
    oracle, lb, ub = oracle_of(function, lb, ub, size)
    for seed in range(5):
        found = search(oracle, lb, ub, seed)
        points = np.array([found.first, found.second, found.point])
        first, second, between = oracle.outputs(points)[:, found.output]
        assert ((lb <= points) & (points <= ub)).all()
        assert found.excess > 0
        assert between - found.weight * first - (1 - found.weight) * second == pytest.approx(
            found.excess, 1e-3
        )


@pytest.mark.parametrize(
    ("function", "lb", "ub"),
    [
        pytest.param(lambda x: x.exp().sum(1), -1000, 1000, id="overflow"),
        pytest.param(lambda x: x.abs().amax(1), -INF, INF, id="kinks"),
        pytest.param(lambda x: -(1 - (x**2).sum(1)).log(), -1, 1, id="undefined in the corners"),
        pytest.param(lambda x: (x + 1e7) ** 2 - 2e7 * x - 1e14, -1, 1, id="cancellation"),
        pytest.param(lambda x: (x.float() + 300) ** 2 - 600 * x - 9e4, -1, 1, id="cancellation in float32"),
        pytest.param(lambda x: (x.exp() + 1e9) - 1e9 - x.exp(), 0, 1, id="nothing but noise"),
        pytest.param(lambda x: nn.functional.softplus(x) - x, 19, 21, id="the jump of softplus"),
        pytest.param(lambda x: x.bfloat16().exp(), 0, 2, id="bfloat16"),
    ],
)
def test_convex_functions_are_not_refuted(function, lb, ub):
    oracle, lb, ub = oracle_of(function, lb, ub)
    assert [search(oracle, lb, ub, seed) for seed in range(8)] == [None] * 8


def test_a_narrow_well_is_found_around_a_point_in_it():
    oracle, lb, ub = oracle_of(lambda x: x**2 - torch.exp(-(((x - 3) / 0.005) ** 2)), -5, 5, size=1)
    assert abs(search(oracle, lb, ub, 0, around=np.array([3.0])).point[0] - 3) < 0.05


def test_signs_say_which_curvature_is_needed():
    oracle, lb, ub = oracle_of(torch.exp, -1, 1)
    rows, rng = oracle.module_rows, np.random.default_rng(0)
    assert search(oracle, lb, ub, 0, sign=0) is None
    assert search(oracle, lb, ub, 0, sign=1) is None
    assert oracle.module_rows - rows < 60
    for both in (np.array([[1, 1], [0, -1]]), np.array([[True, True], [False, True]])):
        found = find_counterexample(oracle, both, lb, ub, rng)
        assert (found.output, found.sign) == (1, -1)
        assert found.first[0] == found.second[0]
