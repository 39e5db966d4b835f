"""Steep slopes, poles, partial domains and extreme scales."""

from math import e, log

import numpy as np
import pytest
import torch
from pytest import approx

import nnoa

ONE_VARIABLE = {
    "exp": (lambda x: x.exp() - 5 * x, 0, 100, 5 - 5 * log(5)),
    "exp that overflows": (lambda x: x.exp() - 5 * x, -10, 1000, 5 - 5 * log(5)),
    "exp with no bounds": (lambda x: x.exp() - 5 * x, -np.inf, np.inf, 5 - 5 * log(5)),
    "cosh": (lambda x: torch.cosh(x - 3), -80, 50, 1),
    "tenth power": (lambda x: x**10 - 10 * x, -50, 100, -9),
    "log": (lambda x: x - 3 * x.log(), 0, 50, 3 - 3 * log(3)),
    "log beyond its domain": (lambda x: x - 3 * x.log(), -50, 10, 3 - 3 * log(3)),
    "reciprocal": (lambda x: 4 / x + x, 0, 100, 4),
    "inverse square": (lambda x: x**-2 + 2 * x, 0, np.inf, 3),
    "entropy": (lambda x: x * x.log(), 0, 5, -1 / e),
    "two poles": (lambda x: -x.log() - (1 - x).log(), 0, 1, 2 * log(2)),
    "half circle": (lambda x: x - (1 - x**2).sqrt(), -1, 1, -(2**0.5)),
    "root near its bound": (lambda x: 50 * x - x.sqrt(), 0, 10, -1 / 200),
    "kink": (lambda x: (x - 0.7).abs() + 1, -1e6, 1e6, 1),
    "large offset": (lambda x: (x - 1e6 - 0.5) ** 2 + 1, 1e6, 1e6 + 9, 1),
}


@pytest.mark.parametrize("name", ONE_VARIABLE)
def test_steep_convex_functions(problem, minimum, name):
    function, lb, ub, least = ONE_VARIABLE[name]
    result = minimum(nnoa.call(function, problem.variable("x", lb=lb, ub=ub)), convex=True)
    assert (result.status, result.objective) == ("optimal", approx(least, rel=1e-4, abs=1e-6))
    assert result.bound <= least + 1e-7


@pytest.mark.parametrize("method", ["auto", "basic"])
@pytest.mark.parametrize("integer", [False, True])
def test_an_infinite_slope_at_a_bound(problem, minimum, method, integer):
    x = problem.variable("x", 2, lb=0, integer=integer)
    problem.add(x.sum() <= 2)
    result = minimum(-nnoa.call(torch.sqrt, x).sum(), method=method)
    assert (result.status, result.objective) == ("optimal", approx(-2, rel=1e-4))


def test_an_optimum_where_the_slope_is_infinite(problem, minimum):
    x, on = problem.variable("x", 2, lb=0, ub=4), problem.binary("on", 2)
    problem.add(x <= 4 * on)
    result = minimum(np.array([1, 3]) @ on - nnoa.call(lambda x: x.sqrt().sum(-1), x))
    assert (result.status, result.objective) == ("optimal", approx(-1, rel=1e-4))


def test_a_norm_whose_gradient_is_nan_at_the_optimum(problem, minimum):
    x = problem.variable("x", 2, lb=-2, ub=2, integer=[True, False])
    result = minimum(nnoa.call(lambda x: (x**2).sum(-1).sqrt(), x) + 0.5 * x.sum() + 1, convex=True)
    assert (result.status, result.objective) == ("optimal", approx(1, rel=1e-4))


def test_a_pole_at_an_integer_in_a_constraint(problem, minimum):
    n = problem.variable("n", 2, lb=0, ub=20, integer=True)
    problem.add(nnoa.call(lambda n: (6 / n).sum(-1), n) <= 3)
    result = minimum(n.sum(), convex=True)
    assert (result.status, result.x.tolist()) == ("optimal", [4, 4])


@pytest.mark.parametrize("scale", [1, 1e8, 1e-8])
@pytest.mark.parametrize("inside", [True, False], ids=["inside the module", "outside it"])
def test_the_objectives_scale_does_not_move_the_point(problem, minimum, scale, inside):
    def response(x, y):
        return 0.05 * x**0.64 + 0.4 * y**0.36

    x, y = problem.variable("x", lb=0), problem.variable("y", lb=0)
    problem.add(x + y == 5000)
    gain = (
        nnoa.call(lambda x, y: scale * response(x, y), x, y) if inside else scale * nnoa.call(response, x, y)
    )
    result = minimum(-gain, abs_gap=0, rel_gap=1e-6)
    grid = np.arange(5001.0)
    values = response(grid, 5000 - grid)
    assert (result.status, -result.objective / scale) == ("optimal", approx(values.max(), rel=2e-6))
    assert result[x] == approx(values.argmax(), abs=10)


@pytest.mark.parametrize("unit", [1e-4, 1e4, 1e7])
def test_a_variables_unit_does_not_move_the_point(problem, minimum, unit):
    x, n = problem.variable("x", lb=0, ub=10 * unit), problem.variable("n", lb=0, ub=10, integer=True)
    problem.add(x / unit + n <= 5)
    result = minimum(nnoa.call(lambda x, n: (x / unit - 3) ** 2 + (n - 3.6) ** 2, x, n))
    assert (result.status, result[n], result.objective) == ("optimal", 3, approx(1.36, rel=1e-4))


@pytest.mark.parametrize("scale", [1e-3, 1e6])
def test_a_constraints_scale_does_not_move_the_point(problem, minimum, scale):
    x = problem.variable("x", 2, lb=-9, ub=9, integer=[True, False])
    problem.add(nnoa.call(lambda x: scale * (x**2).sum(-1), x) <= scale * 10)
    result = minimum(x.sum())
    assert (result.status, result.objective) == ("optimal", approx(-2 - 6**0.5, rel=2e-4))


def test_a_large_big_m_does_not_leak(problem, minimum):
    x, on = problem.variable("x", lb=0, ub=1e7), problem.binary("on")
    problem.add(x <= 1e7 * on)
    result = minimum(nnoa.call(lambda x: (x - 2) ** 2, x) + 5 * on)
    assert (result.status, result[on], result.objective) == ("optimal", 0, approx(4, rel=1e-4))


@pytest.mark.parametrize("convex", [None, True])
def test_a_log_defined_only_on_the_rows(problem, minimum, convex):
    x, y = problem.variable("x", lb=0, ub=10), problem.variable("y", lb=0, ub=10, integer=True)
    problem.add(x - y >= 0.5)
    result = minimum(nnoa.call(lambda x, y: x - 2 * y / 3 - 2 * torch.log(x - y), x, y), convex=convex)
    assert result.success
    assert result.objective == approx(2 - 2 * log(2), rel=1e-4)


@pytest.mark.parametrize("convex", [None, True, False])
def test_a_module_that_raises_outside_its_box(problem, minimum, convex):
    def guarded(x):
        if ((x < 2) | (x > 5)).any():
            raise ValueError("outside the range of the training data")
        return ((x - torch.tensor([1.0, 3.2, 6.0])) ** 2).sum(-1)

    x = problem.variable("x", 3, lb=2, ub=5, integer=[False, True, False])
    result = minimum(nnoa.call(guarded, x), convex=convex)
    assert result.success
    assert result.objective == approx(2.04, rel=1e-4)
