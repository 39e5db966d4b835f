import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import nnoa

TARGET = torch.tensor([2.6, -1.2, 0.4])


def distance(x):
    return (x - TARGET).square().sum(-1)


def test_scipy_constraints_agree_with_enumeration():
    matrix = np.array([[1, 1, 1], [1, 0, -1], [0, 1, 0]])
    lo, hi = np.array([1, -np.inf, -2]), np.array([1, 1, 0])
    points = np.array(list(itertools.product(range(-3, 4), repeat=3)))
    feasible = ((lo <= points @ matrix.T) & (points @ matrix.T <= hi)).all(1) & ((points**2).sum(1) <= 5)
    expected = distance(torch.tensor(points[feasible])).min().item()
    ball = NonlinearConstraint(lambda x: x.square().sum(-1), -np.inf, 5)
    settings = {
        "bounds": Bounds(-3, 3),
        "integrality": 1,
        "constraints": [ball, LinearConstraint(sp.csr_array(matrix), lo, hi)],
    }

    low, high = (
        nnoa.minimize(distance, **settings),
        nnoa.maximize(lambda x: -distance(x)[:, None], **settings),
    )
    assert (low.status, high.status) == ("optimal", "optimal")
    assert (low.objective, -high.objective) == pytest.approx((expected, expected), rel=1e-5)


@pytest.mark.parametrize(
    "settings",
    [
        {"bounds": (np.zeros(3), None)},
        {"bounds": Bounds(0, [5, 5, 5])},
        {"bounds": np.transpose([(0, 5)] * 3)},
        {"bounds": (0, 5), "integrality": [0, 0, 0]},
        {"constraints": LinearConstraint([0, 1, 0], 0)},
        {"constraints": (np.eye(3), 0, np.inf)},
        {"bounds": (0, 5), "start": [1, 1, 1]},
    ],
)
def test_the_number_of_variables_is_inferred(settings):
    result = nnoa.minimize(distance, **settings)
    assert result["x"] == pytest.approx([2.6, 0, 0.4], abs=0.02)


def test_a_first_linear_layer_gives_the_number_of_variables():
    net = torch.nn.Sequential(torch.nn.Linear(4, 1))
    net[0].weight.data = torch.tensor([[1.0, -2, 3, -4]])
    assert nnoa.maximize(net, bounds=(-1, 1)).x == pytest.approx([1, -1, 1, -1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": (0, 1)}, "number of variables is unknown"),
        ({"bounds": [(0, 1)] * 3}, "pairs"),
        ({"bounds": [(0, 1), (2, 3)]}, "pairs"),
        ({"bounds": (np.zeros(3), np.ones(4))}, "has 3.*has 4"),
        ({"constraints": {"type": "ineq"}}, "LinearConstraint"),
        ({"constraints": LinearConstraint(np.eye(3), 1, 0)}, r"constraints\[0\] has lb > ub"),
        ({"integrality": [0, 2, 0]}, "integrality"),
        ({"timelimit": 1}, "time_limit"),
    ],
)
def test_mistakes(settings, message):
    with pytest.raises(nnoa.ModelError, match=message):
        nnoa.minimize(distance, **settings)


def test_an_objective_of_several_outputs_is_refused():
    with pytest.raises(nnoa.ModelError, match="Sum its outputs"):
        nnoa.minimize(torch.exp, bounds=(np.zeros(3), 1))
