"""Expressions agree with NumPy: each test does the same thing to an expression and to its value."""

import operator
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import nnoa

shapes = hnp.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=3)


class Pairs:
    """Makes expressions together with their values at a random point."""

    def __init__(self):
        self.problem, self.rng, self.point, self.changes = nnoa.Problem(), np.random.default_rng(0), [], {}

    def make(self, kind, shape):
        value = self.rng.integers(-3, 4, shape).astype(float)
        name = f"{kind} {len(self.point)} {len(self.changes)}"
        if kind == "constant":
            return value, value
        if kind == "parameter":
            self.changes[name] = value
            return self.problem.parameter(name, np.ones(shape)), value
        self.point.append(value.ravel())
        return self.problem.variable(name, shape), value

    def check(self, expression, expected):
        """Read the expression back from the standard form."""
        assert expression.shape == np.shape(expected)
        self.problem.add(expression == 0)
        form = self.problem._compile(self.changes)
        rows = form.matrix @ np.concatenate([[], *self.point]) - form.row_hi
        np.testing.assert_allclose(rows[form.constraints[-1].place], np.ravel(expected), atol=1e-9)


def draw_step(data, pairs, shape):
    """A random operation, as a function for the expression and one for the array."""
    kind = data.draw(st.sampled_from(["add", "multiply", "index", "fancy", "sum", "matmul", "join", "move"]))
    side = data.draw(st.sampled_from([1, -1]))
    if kind in ("add", "multiply"):
        operate = (
            operator.mul if kind == "multiply" else data.draw(st.sampled_from([operator.add, operator.sub]))
        )
        other_kind = data.draw(
            st.sampled_from(["constant", "parameter", "variable"][: 3 if kind == "add" else 2])
        )
        others = pairs.make(
            other_kind, data.draw(hnp.broadcastable_shapes(shape, max_dims=min(len(shape), 3), min_side=0))
        )
        return [lambda a, b=b: operate(*(a, b)[::side]) for b in others]
    if kind == "matmul" and shape:
        inner = shape[-1] if side == 1 or len(shape) == 1 else shape[-2]
        other_shape = data.draw(st.sampled_from([(inner,), (inner, 2)[::side], (1, *(inner, 2)[::side])]))
        others = pairs.make(data.draw(st.sampled_from(["constant", "parameter"])), other_shape)
        return [lambda a, b=b: operator.matmul(*(a, b)[::side]) for b in others]
    if kind == "join":
        others = pairs.make(data.draw(st.sampled_from(["constant", "parameter", "variable"])), shape)
        join = data.draw(st.sampled_from(["stack", "concatenate"])) if shape else "stack"
        axis = data.draw(st.integers(-max(len(shape), 1), max(len(shape) - 1, 0)))
        return [
            lambda a, m=m, b=b: getattr(m, join)([a, b][::side], axis)
            for m, b in zip((nnoa, np), others, strict=True)
        ]
    if kind == "index":
        return [operator.itemgetter(data.draw(hnp.basic_indices(shape, allow_newaxis=True)))] * 2
    if kind == "fancy" and shape and min(shape):
        key = data.draw(hnp.integer_array_indices(shape, result_shape=shapes) | hnp.arrays(bool, shape[0]))
        return [operator.itemgetter(key)] * 2
    if kind == "sum":
        axis = data.draw(st.none() | hnp.valid_tuple_axes(len(shape)))
        return [lambda a: a.sum(axis, keepdims=side == 1)] * 2
    moves = [lambda a: a.T, lambda a: -a / 4, lambda a: a.ravel(), lambda a: a.cumsum(), lambda a: a - 2 * a]
    return [data.draw(st.sampled_from(moves))] * 2


@settings(
    max_examples=200, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
@given(st.data(), shapes, st.sampled_from(["variable", "variable", "parameter"]), st.integers(1, 5))
def test_random_programs_agree_with_numpy(data, shape, kind, steps):
    pairs = Pairs()
    expression, value = pairs.make(kind, shape)
    for _ in range(steps):
        on_expression, on_value = draw_step(data, pairs, value.shape)
        expression, value = on_expression(expression), np.asarray(on_value(value))
    pairs.check(expression, value)


@pytest.mark.parametrize(
    "function",
    [
        sum,
        np.sum,
        np.mean,
        np.diff,
        lambda a: a.mean(1),
        lambda a: np.sum(a, axis=-1, keepdims=True),
        lambda a: np.sum([a[0, 0], a[1, 2], 3]),
        lambda a: np.sum([a[0], a[1]]),
        lambda a: np.cumsum(a, axis=1),
        lambda a: np.diff(a, axis=0),
        lambda a: np.dot(np.arange(2), a),
        lambda a: np.hstack([a, np.ones((2, 1))]),
        lambda a: np.concatenate([a, a], axis=1),
        lambda a: np.roll(a, 1, axis=1),
        lambda a: np.tile(a, 2),
        lambda a: np.where([True, False, True], a, 7),
        lambda a: a.reshape(3, -1),
        lambda a: a.reshape((6,))[[4, 0, 4]],
        lambda a: a[0] + [a[1, 2], 1, a[0, 0]],
        lambda a: a[pd.Series([True, False])],
        lambda a: len(a) * a[:1].squeeze(),
    ],
)
def test_numpy_functions(function):
    pairs = Pairs()
    x, value = pairs.make("variable", (2, 3))
    pairs.check(function(x), function(value))


CONTAINERS = {
    "list": np.ndarray.tolist,
    "numpy": np.array,
    "torch": lambda array: torch.tensor(array, dtype=torch.float32, requires_grad=True),
    "pandas": lambda array: pd.Series(array, list("abc")) if array.ndim == 1 else pd.DataFrame(array),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("shape", [(3,), (3, 3)])
def test_constants_on_either_side(container, shape):
    pairs = Pairs()
    x, value = pairs.make("variable", 3)
    array = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    constant = CONTAINERS[container](array)
    for operate in (operator.add, operator.sub, operator.mul, operator.matmul):
        pairs.check(operate(x, constant), operate(value, array))
        pairs.check(0 * x[0] + operate(constant, x), operate(array, value))
    pairs.check(x / constant, value / array)
    for compare, lo, hi in [
        (operator.le, array, np.inf),
        (operator.ge, -np.inf, array),
        (operator.eq, array, array),
    ]:
        pairs.problem.add(compare(constant, x))
        form = pairs.problem._compile()
        assert (form.row_lo[form.constraints[-1].place].reshape(shape) == lo).all()
        assert (form.row_hi[form.constraints[-1].place].reshape(shape) == hi).all()


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_matrix, sp.dia_array])
@pytest.mark.parametrize("shape", [(3,), (3, 3), (2, 3, 3)])
def test_sparse_matrices_on_either_side(kind, shape):
    pairs = Pairs()
    x, value = pairs.make("variable", shape)
    dense = np.array([[1.0, 0, 2], [0, 0, 0], [0, -3, 0], [4, 0, 0]])
    pairs.check(kind(dense) @ x, dense @ value)
    pairs.check((x + x.sum()) @ kind(dense.T), (value + value.sum()) @ dense.T)


def test_functions_of_parameters_follow_their_values():
    pairs = Pairs()
    (x, x_value), (p, p_value), (q, q_value) = (
        pairs.make(kind, 3) for kind in ("variable", "parameter", "parameter")
    )

    def formula(x, p, q):
        return (
            np.exp(p) * x / (1 + q**2) + abs(p - q).sum() * (q * x) + np.maximum(p, q) * 2**p + p % 2 - q // 2
        )

    pairs.check(formula(x, p, q), formula(x_value, p_value, q_value))


def test_constants_are_copied_when_used():
    pairs = Pairs()
    x, value = pairs.make("variable", 2)
    array, tensor, matrix = np.ones(2), torch.ones(2, dtype=torch.float64), sp.csr_array(np.eye(2))
    expression = array * x + matrix @ x + tensor
    array[:], tensor[:], matrix.data[:] = 7, 7, 7
    pairs.check(expression, 2 * value + 1)


def test_long_chains_need_no_recursion_and_stay_small():
    pairs = Pairs()
    x, value = pairs.make("variable", 3000)
    doubled = x[0]
    for _ in range(200):
        doubled = doubled + doubled
    total = sum(x)
    pairs.check(total, value.sum())
    pairs.check(doubled / 2.0**200, value[0])
    assert pickle.loads(pickle.dumps(total)).shape == ()


def test_a_large_model_stays_sparse():
    n = 100_000
    problem = nnoa.Problem()
    x, z = problem.variable("x", n, 0, 1), problem.binary("z", n)
    price = problem.parameter("price", np.ones(n))
    problem.add(x <= z)
    problem.add(sp.eye_array(n, k=1) @ x - x <= 0.5)
    problem.add(nnoa.implies(1 - z, x <= 0))
    problem.maximize(price @ (x / price.sum()))
    form = problem._compile()
    assert form.matrix.shape == (3 * n, 2 * n)
    assert form.matrix.nnz == 6 * n - 1
    np.testing.assert_allclose(form.cost[:n], -1 / n)
