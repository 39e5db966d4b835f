"""Points where autograd's slope is no tangent's. The optima come from a fine grid."""

import numpy as np
import pytest
import torch
from torch.nn import functional

import nnoa


def assert_maximised(function, price, ub=5.0, **options):
    problem = nnoa.Problem()
    x = problem.variable("x", 1, 0, ub)
    problem.maximize(nnoa.call(function, x).sum() - price * x.sum())
    result = problem.solve(**options)
    grid = torch.linspace(0, ub, 10_001, dtype=torch.float64)
    best = float((function(grid[:, None]).ravel() - price * grid).max())
    assert result.status == "optimal"
    assert result.objective == pytest.approx(best, rel=2e-4)
    assert result.bound >= best - 1e-9 * abs(best)


KINKED_AT_ZERO = {
    "relu": lambda x: x.relu().log1p(),
    "abs": lambda x: x.abs() - 0.1 * x**2,
    "hardtanh": lambda x: functional.hardtanh(x, 0, 4),
    "steep": lambda x: x.relu().sqrt(),
    "norm": lambda x: x.norm(p=0.5, dim=1),
    "where": lambda x: torch.where(x > 0, x.log1p(), 0),
    "untraced": lambda x: x.relu().log1p() if x.max() < 9 else x,
}


@pytest.mark.parametrize("name", KINKED_AT_ZERO)
def test_a_kink_on_the_edge_of_the_box_under_declared_convexity(name):
    assert_maximised(KINKED_AT_ZERO[name], 0.3, method="basic", convex=True)


@pytest.mark.parametrize("method", ["auto", "basic"])
@pytest.mark.parametrize("name", ["relu", "abs", "hardtanh", "steep"])
def test_a_kink_on_the_edge_of_the_box_under_a_proof(name, method):
    assert_maximised(KINKED_AT_ZERO[name], 0.3, method=method)


@pytest.mark.parametrize("method", ["auto", "basic"])
def test_a_kink_on_the_edge_of_one_setting(method):
    problem = nnoa.Problem()
    x, z = problem.variable("x", 1, -5, 5), problem.binary("z", 1)
    problem.add(x <= 5 * z)
    problem.add(x >= 5 * z - 5)
    problem.maximize(nnoa.call(lambda x, z: z * x.relu().log1p(), x, z).sum() - 0.3 * x.sum() + 2 * z.sum())
    result = problem.solve(method=method)
    best = np.log(1 / 0.3) - 0.7 + 2
    assert result.objective == pytest.approx(best, rel=2e-4)
    assert result.bound is None or result.bound >= best - 1e-9


class TruncatedExp(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].clamp(max=9.2).exp()


def unrecorded_fee(x):
    with torch.no_grad():
        fee = (x - 9.3).relu()
    return -(x**2) - 100 * fee


@pytest.mark.parametrize(
    ("function", "price"),
    [
        (lambda x: -TruncatedExp.apply(x), -12_000),
        (lambda x: -(x**2) - 100 * (x - 9.3).relu().detach(), -40),
        (lambda x: -(x**2) - 100 * (x - 9.3).relu().data, -40),
        (unrecorded_fee, -40),
    ],
    ids=["custom backward", "detach", "data", "no_grad"],
)
def test_a_gradient_that_is_wrong_only_away_from_the_probes(function, price):
    assert_maximised(function, price, ub=10.0)
