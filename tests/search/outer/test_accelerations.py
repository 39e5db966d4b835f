"""The plain loop and its four accelerations: the right answer, and the effect that each promises."""

import itertools

import numpy as np
import pytest
import torch

import nnoa
from nnoa.search.outer.relaxation import Relaxation

CENTRES = torch.tensor([[0.0, 0.0, 0.0], [1.0, 0.5, 0.0], [0.0, 1.0, 1.0]], dtype=torch.float64)
TARGET = torch.tensor([3.3, 2.6, -2.2], dtype=torch.float64)
VARIANTS = [{}, {"cuts": "worst"}, {"refine": True}, {"project": True}, {"prune": True}]


def balls(x):
    return ((x[:, None] - CENTRES) ** 2).sum(-1)


def distance(x):
    return ((x - TARGET) ** 2).sum(-1)


def three_balls(integer):
    problem = nnoa.Problem()
    x = problem.variable("x", 3, lb=-6, ub=6, integer=integer)
    problem.add(nnoa.call(balls, x) <= 9)
    problem.minimize(nnoa.call(distance, x))
    return problem


def disc():
    """max x + y on the unit disc, which is sqrt(2)."""
    problem = nnoa.Problem()
    x = problem.variable("x", 2, lb=-3, ub=4)
    problem.add(nnoa.call(lambda x: (x**2).sum(-1), x) <= 1)
    problem.maximize(x.sum())
    return problem


@pytest.fixture
def cut_points(monkeypatch):
    """The point of every cut, in order."""
    points, add_cuts = [], Relaxation.add_cuts

    def spy(self, tangents, chosen):
        points.extend(tangents.at[self.leaves.slot_leaf == leaf] for leaf in np.flatnonzero(chosen))
        add_cuts(self, tangents, chosen)

    monkeypatch.setattr(Relaxation, "add_cuts", spy)
    return points


@pytest.mark.parametrize("method", ["basic", "auto"])
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_integer_optimum_matches_enumeration(method, variant):
    grid = torch.tensor(list(itertools.product(range(-6, 7), repeat=3)), dtype=torch.float64)
    expected = distance(grid[(balls(grid) <= 9).all(1)]).min().item()
    result = three_balls(True).solve(method=method, **variant)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected)
    assert result.bound <= expected + 1e-9


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_continuous_optimum_matches_arithmetic(variant):
    result = disc().solve(method="basic", **variant)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(np.sqrt(2), rel=1e-4)
    assert result.bound >= np.sqrt(2) - 1e-9


def cuts_per_iteration(result):
    return np.diff([0] + [record.cuts for record in result.history])


def test_the_plain_loop_solves_one_master_an_iteration_and_its_bound_never_falls():
    result = three_balls(True).solve(method="basic")
    bounds = [record.bound for record in result.history if record.bound is not None]
    assert bounds == sorted(bounds)
    assert result.stats.masters == len(result.history) > 2
    assert result.stats.refinements == result.stats.projections == result.stats.cuts_dropped == 0


def test_worst_cuts_one_constraint_an_iteration():
    every = three_balls(True).solve(method="basic", cuts="all")
    worst = three_balls(True).solve(method="basic", cuts="worst")
    assert cuts_per_iteration(every).max() == 4
    assert cuts_per_iteration(worst).max() == 2  # the objective and one ball


def test_refinement_has_the_optimum_while_the_plain_loop_is_still_outside():
    plain = disc().solve(method="basic", max_iterations=3)
    refined = disc().solve(method="basic", max_iterations=3, refine=True)
    assert plain.objective is None or plain.objective < 1.3
    assert refined.objective == pytest.approx(np.sqrt(2), rel=1e-6)
    assert refined.stats.refinements > 0


@pytest.mark.parametrize("project", [False, True])
def test_projection_cuts_on_the_boundary(project, cut_points):
    result = disc().solve(method="basic", max_iterations=3, project=project)
    on_boundary = [abs(np.linalg.norm(point) - 1) < 1e-5 for point in cut_points]
    assert any(on_boundary) == project
    assert (result.stats.projections > 0) == project


def test_pruning_drops_early_cuts_and_still_closes_the_gap():
    plain = three_balls(False).solve(method="basic")
    pruned = three_balls(False).solve(method="basic", prune=True)
    assert plain.stats.cuts_dropped == 0 < pruned.stats.cuts_dropped
    assert pruned.status == "optimal"
    # Only the third ball binds, so the optimum lies on the line from its centre to the target.
    assert pruned.objective == pytest.approx(((TARGET - CENTRES[2]).norm().item() - 3) ** 2, rel=2e-4)
