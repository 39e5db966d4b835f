"""Convex modules that are NaN on part of the box, where no steep tangent guards the edge."""

import itertools

import numpy as np
import pytest
import torch
from pytest import approx

import nnoa


def double(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("method", ["auto", "basic"])
@pytest.mark.parametrize("integer", [True, False])
def test_a_domain_with_flat_edges(method, integer):
    problem = nnoa.Problem()
    x = problem.variable("x", 3, lb=0, ub=9, integer=integer)
    problem.add(x.sum() <= 6)
    problem.minimize(nnoa.call(lambda x: (x - double([3, 1, 1])) ** 1.5, x).sum() - np.array([1, 3, 8]) @ x)
    result = problem.solve(time_limit=20, method=method)
    assert (result.status, result.objective) == ("optimal", approx(-21, rel=1e-4))


DOMAINS = {
    "slanted": lambda x: (x @ double([1, -2, 0.5]) - 1.3) ** 1.5,
    "round": lambda x: torch.where((x - 1).square().sum(1) <= 7.5, x.square().sum(1) / 9, torch.nan),
    "entropy": lambda x: ((x + 4) * (x + 4).log()).sum(1) / 9,
    "entropy with a kink": lambda x: ((x + 4) * (x + 4).log() + x.abs()).sum(1) / 9,
    "hole": lambda x: x.square().sum(1) ** 2 / x.square().sum(1) - x @ double([2.6, 1.3, 1.9]),
    "untraced": lambda x: ((x + double([1, 2.5, 0])) ** 2.5).sum(1) if x.max() < 9 else x,
}


@pytest.mark.parametrize("name", DOMAINS)
def test_integers_agree_with_enumeration(name):
    def cost(x):
        return DOMAINS[name](x) + x @ double([3, 1, 2])

    best = np.nanmin(cost(double(list(itertools.product(range(-4, 5), repeat=3)))).numpy())
    result = nnoa.minimize(cost, bounds=([-4] * 3, [4] * 3), integrality=1, convex=True, time_limit=20)
    assert (result.status, result.objective) == ("optimal", approx(best))


def root(x):
    """NaN between -1.99 and 1."""
    return ((x[:, 0] + 1.99) * (x[:, 0] - 1)).sqrt()


GAPS = {
    "times zero": lambda x, cost: cost + 0 * root(x),
    "less itself": lambda x, cost: cost + root(x) - root(x),
    "over itself": lambda x, cost: cost + root(x) / root(x) - 1,
    "never the larger": lambda x, cost: cost + root(x).clamp(min=9) - 9,
    "cancelled in a sum": lambda x, cost: (root(x) + cost + x[:, 0] ** 4 - root(x) - x[:, 0] ** 4).relu(),
    "a weight of zero": lambda x, cost: (torch.stack([root(x), cost], 1) @ double([0, 1])).relu(),
    "masked": lambda x, cost: torch.where((x[:, 0] + 1.99) * (x[:, 0] - 1) >= 0, cost, torch.inf),
}


@pytest.mark.parametrize("name", GAPS)
def test_no_fence_cuts_off_the_far_side_of_a_gap(name):
    result = nnoa.minimize(lambda x: GAPS[name](x, (x[:, 0] + 0.7) ** 2), ([-2], [2]), time_limit=1)
    assert result.convexity != "proved"
    assert result.bound is None or result.bound <= 1.29**2 + 1e-9


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: torch.where(x.square().sum(1) <= 1, x.sum(1), torch.inf),
        lambda x: x.sum(1).masked_fill((x < -(0.5**0.5)).any(1), torch.inf),
    ],
)
def test_a_mask_that_leaves_a_convex_set_keeps_the_proof(cost):
    result = nnoa.minimize(cost, ([-2, -2], [2, 2]), time_limit=20)
    assert (result.convexity, result.objective) == ("proved", approx(-(2**0.5), rel=2e-4))


def test_an_optimum_on_a_round_edge():
    def cost(x):
        return torch.where(x.square().sum(1) <= 4, (x - double([3, 4])).square().sum(1), torch.nan)

    result = nnoa.minimize(cost, bounds=([-3] * 2, [3] * 2), convex=True, time_limit=20)
    assert (result.status, result.objective) == ("optimal", approx(9, rel=2e-4))


def test_rows_that_leave_only_points_with_no_value():
    problem = nnoa.Problem()
    x = problem.variable("x", 2, lb=0, ub=20, integer=True)
    problem.add(x[0] + x[1] <= 19)
    problem.minimize(nnoa.call(lambda x: (x - 9.2) ** 1.5, x).sum())
    assert problem.solve(time_limit=20).status == "infeasible"
