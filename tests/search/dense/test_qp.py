import numpy as np
import pytest

from nnoa.search.dense import qp


def solve(hessian, gradient, rows, lo, hi):
    guess = qp.Step(np.zeros_like(gradient), np.zeros(rows.shape[:2]), np.zeros(lo.shape, dtype=int))
    return qp.solve_qp(hessian, gradient, rows, lo, hi, guess)


@pytest.mark.parametrize("pivots", [qp.PIVOTS, 0], ids=["pivoting", "barrier"])
@pytest.mark.parametrize("curvature", [1.0, 1e-4, 0.0])
def test_solutions_meet_the_optimality_conditions(monkeypatch, pivots, curvature):
    monkeypatch.setattr(qp, "PIVOTS", pivots)
    rng, count, n, m = np.random.default_rng(0), 40, 8, 5
    factor, gradient, rows = (rng.normal(size=(count, *shape)) for shape in ((n, n), (n,), (m, n)))
    hessian = curvature * factor @ factor.swapaxes(1, 2)
    lo, hi = -rng.random((count, n + m)), rng.random((count, n + m))
    lo[:, 0] = hi[:, 0] = lo[:, n] = hi[:, n] = 0.0
    lo[:, -1] = -np.inf

    step = solve(hessian, gradient, rows, lo, hi)

    primal = np.hstack([step.direction, qp.apply(rows, step.direction)])
    slope = gradient + qp.apply(hessian, step.direction) + qp.apply(rows.swapaxes(1, 2), step.multipliers)
    dual = np.hstack([-slope, step.multipliers])
    assert (primal >= lo - 1e-6).all() and (primal <= hi + 1e-6).all()
    slack = np.minimum(np.where(dual > 0, hi - primal, primal - lo), 1.0)
    assert np.abs(dual * slack).max() < 1e-5


def test_an_infeasible_program_gets_multipliers_along_the_proof():
    # x + y >= 1 and 2 x + 2 y <= -2
    rows = np.array([[[1.0, 1.0], [2.0, 2.0]]])
    lo, hi = np.array([[-1, -1, 1, -np.inf]]), np.array([[1, 1, np.inf, -2]])
    first, second = solve(np.eye(2)[None], np.ones((1, 2)), rows, lo, hi).multipliers[0]
    assert second > 1e6
    assert first == pytest.approx(-2 * second)


def test_compliance_counts_the_variables_that_must_follow():
    # With x + y held, moving x by t moves y by -t, which costs (2 + 6) t^2 / 2.
    hessian, rows = np.diag([2.0, 6.0, 5.0])[None], np.array([[[1.0, 1.0, 0.0]]])
    compliance = qp.compliance(hessian, rows, np.array([[0, 0, 0, 1]]))
    assert compliance[0] == pytest.approx([1 / 8, 1 / 8, 1 / 5], rel=1e-6)
