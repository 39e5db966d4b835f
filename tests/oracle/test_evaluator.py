"""Pieces, values and slopes, against autograd on the modules themselves."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch import nn

import nnoa
from benchmarks import neural, problems
from nnoa.oracle.evaluator import Evaluator


def evaluator(function, n=3, lb=0.0, ub=1.0, **options):
    problem = nnoa.Problem()
    problem.minimize(nnoa.call(function, problem.variable("x", n, lb, ub)).sum())
    form = problem._compile()
    return Evaluator(form, form.lb, form.ub, **options)


def rebuilt(oracle, points):
    """The outputs [B, m] and their Jacobians [B, m, n], put together from the pieces."""
    pieces = oracle.pieces
    values, slopes = oracle.tangents(points)
    np.testing.assert_allclose(oracle.values(points), values, rtol=1e-12, atol=1e-12)
    outputs = (pieces.mix @ values.T + pieces.linear @ points.T).T + pieces.constant
    places = (pieces.support.indices, pieces.support.indptr)
    by_piece = [sp.csr_array((row, *places), shape=pieces.support.shape) for row in slopes]
    return outputs, np.array([(pieces.mix @ matrix + pieces.linear).toarray() for matrix in by_piece])


def assert_matches(oracle, function, points):
    outputs, jacobians = rebuilt(oracle, points)
    for point, output, jacobian in zip(torch.tensor(points), outputs, jacobians, strict=True):
        expected = torch.autograd.functional.jacobian(lambda x: function(x[None]).reshape(-1), point)
        np.testing.assert_allclose(output, function(point[None]).detach().reshape(-1), rtol=1e-9, atol=1e-10)
        np.testing.assert_allclose(jacobian, expected, rtol=1e-9, atol=1e-10)
    np.testing.assert_allclose(oracle.outputs(points), outputs, rtol=1e-9, atol=1e-10)


def sizes(oracle):
    return sorted(np.diff(oracle.pieces.support.indptr).tolist())


def branching(x):
    return torch.stack([row.exp() if row[0] > 0.5 else row.exp() + 0 for row in x]) * x.sum(1, keepdim=True)


POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (5, 3))
FUNCTIONS = {
    "separable": lambda x: x.exp().sum(1) + 2 * x[:, 0] + 7,
    "linear on the side": lambda x: x[:, 0] ** 2 + 3 * x[:, 1] - 1,
    "affine": lambda x: torch.stack([x.sum(1), x[:, 0] - 4], 1),
    "dense": lambda x: torch.softmax(torch.cat([x, x * x], 1), 1),
    "overlapping": lambda x: (x[:, :2] + x[:, 1:]).exp().sum(1),
    "untraced": branching,
}


@pytest.mark.parametrize("options", [{}, {"split": False}, {"batch_size": 2}, {"prove": False}], ids=str)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_pieces_add_up_to_the_module(name, options):
    assert_matches(evaluator(FUNCTIONS[name], **options), FUNCTIONS[name], POINTS)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("promo-10-1", [3] * 10),
        ("opaque-10-1", [3] * 10),
        ("cross-10-1", [3] * 10 + [5] * 2),
        ("icnn-10-1", [10]),
    ],
)
def test_the_pieces_of_the_neural_cases(name, expected):
    case = neural.make(name)
    form = problems.build(case)._compile()
    oracle = Evaluator(form, form.lb, form.ub)
    pieces = oracle.pieces
    in_objective = form.output_cost[pieces.output] != 0
    assert sorted(np.diff(pieces.support.indptr)[in_objective]) == expected
    assert np.where(form.output_cost[pieces.output] < 0, pieces.concave, pieces.convex).all()
    modules = [call.invocation.function for call in form.calls]
    points = np.random.default_rng(0).uniform(form.lb, form.ub, (2, len(form.lb)))
    assert_matches(oracle, lambda x: torch.cat([module(x) for module in modules], 1), points)


def test_a_component_is_split_only_if_every_term_curves_the_same_way():
    chain = evaluator(lambda x: (x[:, :-1] - x[:, 1:]).square().sum(1), 5)
    assert sizes(chain) == [2] * 4
    assert chain.pieces.convex.all()
    assert sizes(evaluator(lambda x: (x[:, :-1] - x[:, 1:]).square().sum(1), 5, prove=False)) == [2] * 4
    assert sizes(evaluator(lambda x: x[:, 0] ** 2 + x[:, 1] ** 2 + x[:, 0] * x[:, 1] + x[:, 2] ** 2)) == [
        1,
        2,
    ]
    assert sizes(evaluator(lambda x: x.exp().sum(1), split=False)) == [3]


def test_each_component_has_its_own_curvature():
    pieces = evaluator(lambda x: x[:, 0].exp() - x[:, 1].exp() + torch.sin(9 * x[:, 2])).pieces
    order = np.argsort(pieces.support.indices)
    assert pieces.convex[order].tolist() == [True, False, False]
    assert pieces.concave[order].tolist() == [False, True, False]


def test_a_smaller_box_can_prove_more():
    oracle = evaluator(lambda x: x**3, 1, -1.0, 1.0)
    assert not oracle.pieces.convex[0]
    assert oracle.obstacle(0, True)
    assert oracle.curvature(np.array([0.1]), np.array([1.0]))[0][0]
    assert not oracle.curvature(np.array([-0.5]), np.array([1.0]))[0][0]


def test_fixed_variables_leave_the_supports_and_break_links():
    oracle = evaluator(lambda x: (x[:, 1:] * x[:, :1]).exp().sum(1), 3, [2, 0, 0], [2, 1, 1])
    assert sizes(oracle) == [1, 1]
    oracle = evaluator(lambda x: x[:, 0].exp() + x[:, 1], 2, [2, 0], [2, 1])
    assert sizes(oracle) == []
    assert oracle.pieces.constant[0] == pytest.approx(np.exp(2))


def test_supports_and_slopes_are_taken_through_the_input_expression():
    problem = nnoa.Problem()
    x = problem.variable("x", 4, 0, 1)
    mixing = np.array([[1.0, -2, 0, 0], [0, 0, 3, 1]])
    problem.minimize(nnoa.call(lambda u: u.exp().sum(1) + u[:, 0], mixing @ x + 0.5).sum())
    form = problem._compile()
    oracle = Evaluator(form, form.lb, form.ub)
    assert sizes(oracle) == [2, 2]

    def whole(x):
        u = x @ torch.tensor(mixing).T + 0.5
        return u.exp().sum(1) + u[:, 0]

    assert_matches(oracle, whole, np.random.default_rng(0).random((3, 4)))


def test_disjoint_pieces_share_one_row_and_one_call():
    oracle = evaluator(lambda x: x.exp().sum(1), 200)
    assert len(oracle.pieces.output) == 200
    calls, rows = oracle.module_calls, oracle.module_rows
    oracle.tangents(np.zeros((7, 200)))
    assert (oracle.module_calls - calls, oracle.module_rows - rows) == (1, 7)


def test_a_graph_that_differs_from_the_module_is_dropped():
    def hidden(x):  # It behaves otherwise only while it is being traced.
        return x.sum(1) if torch._C._len_torch_dispatch_stack() else x.exp().sum(1)

    oracle = evaluator(hidden)
    assert sizes(oracle) == [3]
    assert not oracle.pieces.convex.any()
    assert "could not be traced" in oracle.obstacle(0, True)
    assert_matches(oracle, hidden, POINTS)


def test_the_graph_gives_true_slopes_through_a_partial_detach():
    oracle = evaluator(lambda x: x * x.detach())
    np.testing.assert_allclose(oracle.tangents(POINTS)[1], 2 * POINTS)


def test_an_infinite_slope_stays_in_its_own_piece():
    select = torch.eye(2, dtype=torch.float64)
    oracle = evaluator(lambda x: torch.stack([(x @ select)[:, 0].sqrt(), x[:, 0].exp(), x[:, 1] ** 2], 1), 2)
    values, slopes = oracle.tangents(np.array([[0.0, 0.5], [0.25, 0.0]]))
    np.testing.assert_allclose(values[0], [0, 1, 0.25])
    assert not np.isfinite(slopes[0, 0])
    np.testing.assert_allclose(slopes[0, 1:], [1, 1])
    np.testing.assert_allclose(slopes[1], [1, np.exp(0.25), 0])


def test_a_slope_with_no_limit_is_not_made_up():
    oracle = evaluator(lambda x: (x[:, 0] * x[:, 1]).sqrt(), 2)
    assert not np.isfinite(oracle.tangents(np.zeros((1, 2)))[1]).any()


def test_batch_size_is_kept_and_the_checkpoint_runs_between_chunks():
    seen, checks = [], []

    def function(x):
        seen.append(len(x))
        return branching(x)

    oracle = evaluator(function, batch_size=4, checkpoint=lambda: checks.append(1))
    assert not checks
    assert len(oracle.pieces.output) == 3
    del seen[:], checks[:]
    oracle.tangents(np.tile(POINTS, (4, 1)))
    assert max(seen) <= 4
    assert len(checks) >= len(seen) - 1


def test_chunks_shrink_after_running_out_of_memory():
    def function(x):
        if len(x) > 8:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return branching(x)

    assert_matches(evaluator(function), branching, np.tile(POINTS, (5, 1)))


def test_a_jacobian_that_cannot_fit_is_refused():
    oracle = evaluator(lambda x: x * x.sum(1, keepdim=True) if x[0, 0] > -1 else x, 10_000)
    with pytest.raises(nnoa.ModelError, match="100,000,000 entries"):
        _ = oracle.pieces


def guarded(x):
    if (x.sum(1) > 1).any() or (x < 0).any():
        raise ValueError("off the simplex")
    return x.square().sum(1)


def simplex_oracle(function):
    problem = nnoa.Problem()
    x = problem.variable("x", 3, 0, 1)
    problem.add(x.sum() <= 1)
    problem.minimize(nnoa.call(function, x))
    form = problem._compile()
    return Evaluator(form, form.lb, form.ub, anchors=np.array([[0.2, 0.2, 0.2], [0.9, 0, 0]]))


def test_a_module_that_raises_off_the_rows_gives_nan_there():
    oracle = simplex_oracle(guarded)
    points = np.array([[0.1, 0.2, 0.3], [1, 1, 1], [0.5, 0, 0], [0.9, 0.9, 0]])
    values, slopes = oracle.tangents(points)
    np.testing.assert_allclose(values[:, 0], [0.14, np.nan, 0.25, np.nan])
    np.testing.assert_allclose(slopes[::2], 2 * points[::2])


@pytest.mark.parametrize("failures", [1, 1000])
def test_an_exception_that_no_point_explains_propagates(failures):
    errors = []

    def function(x):
        if errors:
            raise errors.pop()
        return x.square().sum(1)

    oracle = simplex_oracle(function)
    errors += [KeyError("mine")] * failures
    with pytest.raises(KeyError, match="mine"):
        oracle.outputs(np.ones((2, 3)))


def test_a_problem_without_modules_has_no_pieces():
    problem = nnoa.Problem()
    problem.minimize(problem.variable("x", 2, 0, 1).sum())
    form = problem._compile()
    oracle = Evaluator(form, form.lb, form.ub)
    assert oracle.pieces.support.shape == (0, 2)
    assert oracle.outputs(np.zeros((3, 2))).shape == oracle.tangents(np.zeros((3, 2)))[1].shape == (3, 0)


def test_slopes_of_a_wide_network_with_few_outputs():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(3, 4096), nn.Tanh(), nn.Linear(4096, 2)).double()
    assert_matches(evaluator(net), net, np.tile(POINTS, (2, 1)))
