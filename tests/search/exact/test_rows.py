"""The exact rows alone, against enumeration, arithmetic and a textbook big-M model on SciPy's solver."""

import itertools
import signal
import threading

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from pytest import approx

import nnoa
from nnoa.model.polytope import Polytope
from nnoa.search.exact import lifting, proof
from nnoa.search.exact.probing import strengthen
from tests.analysis.enclosure.graphs import JUMPING, KINKED, PARTIAL, SMOOTH, draw
from tests.search.exact.networks import Network

pytestmark = pytest.mark.usefixtures("rows_alone")
FIRST, SECOND = np.eye(2)


def assert_proved(result, least):
    assert result.status == "optimal"
    assert result.objective == approx(least, rel=1e-4, abs=2e-6)
    assert result.bound <= least + 1e-6 * max(1, abs(least))


def capped(seed):
    """A network, a cost on its inputs, a cap on its second output, and the least cost plus first output."""
    rng, net = np.random.default_rng(seed), Network(seed, 3, 5, 4, 2)
    cost, cap = rng.normal(size=3) * 0.1, float(net(torch.tensor(rng.uniform(-1, 1, 3)))[1])
    return net, cost, cap, net.least(cost, FIRST, [(np.zeros(3), SECOND, cap)])


@pytest.mark.parametrize("solver", ["cbc", "highs"])
@pytest.mark.parametrize("seed", range(3))
def test_a_network_among_integers_and_rows(seed, solver):
    rng, net, integer = np.random.default_rng(seed), Network(seed, 6, 6, 5, 2), np.arange(6) < 2
    cost, row = rng.normal(size=(2, 6)) * 0.2
    cap = float(net(torch.zeros(6, dtype=torch.float64))[1])
    least = net.least(cost, FIRST, [(row, 0 * SECOND, 0.1), (0 * row, SECOND, cap)], integer)
    problem = nnoa.Problem()
    x = problem.variable("x", 6, lb=-1, ub=1, integer=integer)
    y = nnoa.call(net, x)
    problem.add(row @ x <= 0.1)
    problem.add(y[1] <= cap)
    problem.minimize(cost @ x + y[0])
    assert_proved(problem.solve(solver=solver), least)


@pytest.mark.parametrize(("below", "status"), [(1e-3, "infeasible"), (-1e-3, "optimal")])
def test_a_cap_near_the_least_output(below, status):
    net, problem = Network(4, 4, 6, 5, 2), nnoa.Problem()
    problem.add(
        nnoa.call(net, problem.variable("x", 4, lb=-1, ub=1))[0] <= net.least(np.zeros(4), FIRST) - below
    )
    assert problem.solve().status == status


def test_a_row_that_only_the_tolerance_lets_a_point_meet_is_not_called_infeasible():
    problem = nnoa.Problem()
    problem.add(nnoa.call(torch.abs, problem.variable("x", lb=-1, ub=1)) >= 1 + 5e-7)
    assert problem.solve().status != "infeasible"


STAIRS = {
    "step": lambda k: (k > 1).double() * 3 - k,
    "closed step": lambda k: (k >= 1).double() * 3 - k,
    "selection": lambda k: torch.where(k > k.roll(1, -1), -2 * k, k - 1),
    "maximum": lambda k: k - k.amax(-1, keepdim=True) * 1.5,
    "floor": lambda k: (0.7 * k + 0.25).floor() - 0.6 * k,
    "product": lambda k: k * k.roll(1, -1) - 0.3 * k,
    "wave": lambda k: torch.sin(2 * k) + 0.1 * k,
}


@pytest.mark.parametrize("name", STAIRS)
def test_functions_of_integers_against_enumeration(name):
    weights = np.array([1.0, -0.8, 0.6])
    points = np.array([k for k in itertools.product(range(-2, 4), repeat=3) if sum(k) == 2], float)
    problem = nnoa.Problem()
    k = problem.variable("k", 3, lb=-2, ub=3, integer=True)
    problem.add(k.sum() == 2)
    problem.minimize(nnoa.call(STAIRS[name], k) @ weights)
    assert_proved(problem.solve(), (STAIRS[name](torch.tensor(points)).numpy() @ weights).min())


def test_a_threshold_that_must_be_passed_is_passed_by_a_hair():
    problem = nnoa.Problem()
    x = problem.variable("x", lb=0, ub=5)
    problem.minimize(nnoa.call(lambda x: x - 4.0 * (x > 2), x))
    result = problem.solve()
    assert_proved(result, -2)
    assert result.x[0] > 2


def test_a_threshold_that_rounding_decides_gives_no_false_bound():
    def bonus(x):
        return x + (0.1 * x + 0.2 > 0.3)  # true at x = 1, by rounding alone

    problem = nnoa.Problem()
    problem.maximize(nnoa.call(bonus, problem.variable("x", lb=0, ub=1)))
    assert problem.solve().bound >= float(bonus(torch.ones((), dtype=torch.float64))) == 2


def test_a_nan_that_a_selection_hides_rules_out_no_point():
    problem = nnoa.Problem()
    x = problem.variable("x", lb=-2, ub=4)
    problem.minimize(nnoa.call(lambda x: torch.where(x > 1, x.sqrt(), x), x))
    assert problem.solve().bound <= -2


def test_a_bilinear_row_is_refined_until_it_holds():
    problem = nnoa.Problem()
    x = problem.variable("x", 2, lb=0, ub=[6, 4])
    problem.add(nnoa.call(lambda x: x[:, 0] * x[:, 1], x) == 4)
    problem.maximize(x.sum())
    assert_proved(problem.solve(), 6 + 4 / 6)


def test_s_curves_share_a_budget():
    problem, shift = nnoa.Problem(), np.array([2.0, 3.0])
    spend = problem.variable("spend", 2, lb=0, ub=6)
    problem.add(spend.sum() <= 6)
    problem.minimize(-nnoa.call(lambda s: torch.sigmoid(2 * (s - torch.tensor(shift))), spend).sum())
    grid = np.linspace(0, 6, 60_001)
    assert_proved(problem.solve(), -(1 / (1 + np.exp(-2 * (np.c_[grid, 6 - grid] - shift)))).sum(1).max())


def test_a_convex_objective_on_free_variables_keeps_its_tangents():
    problem = nnoa.Problem()
    x, y = problem.variable("x"), problem.variable("y", lb=-3, ub=3)
    problem.add(nnoa.call(torch.abs, y) >= 2)
    problem.minimize(nnoa.call(lambda x, y: (x - 40) ** 2 + (y - 0.5) ** 2, x, y))
    assert_proved(problem.solve(), 1.5**2)


def test_a_row_without_an_enclosure_is_left_out():
    problem = nnoa.Problem()
    x = problem.variable("x", lb=1, ub=5)
    problem.add(nnoa.call(torch.digamma, x) <= 10)
    problem.minimize(nnoa.call(lambda x: (x - 3) ** 2 + 1, x))
    assert_proved(problem.solve(), 1)
    problem.add(nnoa.call(torch.exp, x) <= 2)
    problem.minimize(nnoa.call(torch.digamma, x))
    assert problem.solve().status == "infeasible"


@pytest.mark.parametrize(("limit", "module"), [("PLANES_FIRST", proof), ("MAX_WEIGHTS", lifting)])
def test_a_network_too_large_for_rows_still_gets_a_bound_that_respects_the_linear_rows(
    monkeypatch, limit, module
):
    monkeypatch.setattr(module, limit, 0)
    monkeypatch.setattr(proof, "LARGEST_LP", 0)
    net, problem = Network(0, 4, 6, 2), nnoa.Problem()
    x = problem.variable("x", 4, lb=-1, ub=1)
    problem.add(x.sum() >= 3)
    problem.minimize(100 * x.sum() + nnoa.call(net, x)[0])
    assert 280 <= problem.solve().bound <= net.least(np.full(4, 100), FIRST, [(-np.ones(4), 0 * FIRST, -3)])


@pytest.mark.parametrize(
    ("inputs", "outputs", "shift"), [(1e8, 1.0, 0.0), (1e-6, 1e7, 0.0), (1.0, 1e-5, 1e7)]
)
def test_units_do_not_matter(inputs, outputs, shift):
    (net, cost, cap, least), problem = capped(1), nnoa.Problem()
    x = problem.variable("x", 3, lb=shift - inputs, ub=shift + inputs)
    y = nnoa.call(lambda x: outputs * torch.cat([net((x - shift) / inputs), (x - shift) / inputs], -1), x)
    problem.add(y[1] <= cap * outputs)
    problem.minimize(y[0] + y[2:] @ cost)
    result = problem.solve()
    assert (result.status, result.objective / outputs) == ("optimal", approx(least, rel=2e-4))


@pytest.mark.parametrize(
    ("seed", "reach", "solver"), [(2, 1e9, "cbc"), (11, 1e9, "cbc"), (12, 1e11, "highs")]
)
def test_a_huge_box_around_small_features_gives_no_false_bound(rows_alone, seed, reach, solver):
    (net, cost, cap, least), problem, rows_alone[0] = capped(seed), nnoa.Problem(), 0.6
    x = problem.variable("x", 3, lb=-reach, ub=0.7 * reach)
    y = nnoa.call(lambda x: torch.cat([net(x) + 50 * (x.abs() - 1).relu().sum(-1, keepdim=True), x], -1), x)
    problem.add(y[1] <= cap)
    problem.minimize(y[0] + y[2:] @ cost)
    assert problem.solve(solver=solver).bound <= least + 1e-6


def test_a_float32_network_is_proved_though_its_rounding_is_allowed_for():
    (net, cost, cap, least), problem = capped(3), nnoa.Problem()
    x = problem.variable("x", 3, lb=-1, ub=1)
    y = nnoa.call(lambda x: net(x.float()), x)
    problem.add(y[1] <= cap)
    problem.minimize(y[0] + cost @ x + 10)
    assert_proved(problem.solve(), least + 10)


@pytest.mark.parametrize("ending", ["time_limit", "interrupted"])
def test_a_long_proof_ends_when_asked_with_its_bound(rows_alone, ending):
    net, problem, rows_alone[0] = Network(0, 20, 40, 40, 1), nnoa.Problem(), np.inf
    problem.minimize(nnoa.call(net, problem.variable("x", 20, lb=-1, ub=1))[0])

    def interrupt(record):
        if record.iteration == 1 and ending == "interrupted":
            threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()

    result = problem.solve(time_limit=3 if ending == "time_limit" else 60, callback=interrupt)
    assert result.status == ending
    assert result.bound <= net(torch.rand(1000, 20, dtype=torch.float64) * 2 - 1).min()


@pytest.mark.parametrize("seed", range(20))
def test_strengthened_rows_keep_exactly_the_whole_points(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-3, 4, (4, 5)) * (rng.random((4, 5)) < 0.6) * np.array([4.0, 4, 4, 1, 1])
    limit, capped_row = rng.integers(0, 7, 4) + 0.25, rng.random(4) < 0.5
    lo, hi = np.where(capped_row, -np.inf, -limit), np.where(capped_row, limit, np.inf)
    points = np.array(list(itertools.product(*[(0, 1)] * 3, *[np.linspace(0, 2, 14)] * 2)))

    def meet(matrix, lo, hi):
        return ((lo - 1e-9 <= points @ matrix.T) & (points @ matrix.T <= hi + 1e-9)).all(1)

    found = strengthen(Polytope(np.zeros(5), points.max(0), np.arange(5) < 3, sp.csr_array(matrix), lo, hi))
    assert (meet(found[0].toarray(), *found[1:]) == meet(matrix, lo, hi)).all()


def test_a_big_m_shrinks_to_what_its_flag_implies():
    """x - 0.6 = above - below, and a flag says which of the two may be positive."""
    matrix = sp.csr_array(np.array([[1.0, -1, 1, 0], [0, 1, 0, -1], [0, 0, 1, 1]]))
    lo, hi = np.array([0.6, -np.inf, -np.inf]), np.array([0.6, 0, 1])
    matrix, _, hi = strengthen(Polytope(np.zeros(4), np.ones(4), np.arange(4) == 3, matrix, lo, hi))
    assert (matrix.toarray()[1:, 3], hi[1:]) == (approx([-0.4, 0.6]), approx([0, 0.6]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(SMOOTH + KINKED + PARTIAL + JUMPING)))
def test_no_sampled_point_of_a_random_module_beats_the_bound(rows_alone, seed):
    (function, inputs), rng, rows_alone[0] = draw(seed), np.random.default_rng(seed), 0.1
    lb = rng.normal(0, 1.5, inputs).round(1)
    ub, weights = lb + rng.uniform(0.3, 3, inputs), rng.normal(size=2)
    points = lb + (ub - lb) * rng.uniform(-0.1, 1.1, (5000, inputs)).clip(0, 1)
    values = function(torch.tensor(points))[:, :2] @ torch.tensor(weights)
    problem = nnoa.Problem()
    problem.minimize(nnoa.call(function, problem.variable("x", inputs, lb=lb, ub=ub))[:2] @ weights)
    if values.isfinite().float().mean() < 0.5:
        pytest.skip("the module is undefined on most of this box")
    result, least = problem.solve(), float(values[values.isfinite()].min())
    assert result.status != "infeasible"
    assert result.bound is None or result.bound <= least + 1e-9 * max(1, abs(least))
