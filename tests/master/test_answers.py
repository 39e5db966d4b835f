"""What a master answers, on both solvers, against arithmetic, enumeration and SciPy."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

from nnoa.master.protocol import Settings
from nnoa.master.session import Session

INF = np.inf


@pytest.fixture(params=["cbc", "highs"])
def build(request):
    with Session(request.param) as session:

        def build(cost, lb, ub, integer=False, rows=(), lo=-INF, hi=INF):
            master = session.master(lb, ub, np.array(cost, float), integer)
            if len(rows):
                master.add_rows(sp.csr_array(np.array(rows, float)), lo, hi)
            return master

        yield build


def knapsack(seed, size=14, rows=6):
    """With its optimum by enumeration. So many rows leave a root too fractional for a short tree."""
    rng = np.random.default_rng(seed)
    weights = rng.random((rows, size))
    cost, room = -weights.mean(0) - 0.05 * rng.random(size), weights.sum(1) / 2
    points = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
    points = points[(points @ weights.T <= room).all(1)]
    return (cost, 0, 1, True, weights, -INF, room), points[np.argsort(points @ cost)]


def test_lp_follows_every_kind_of_change(build):
    rng = np.random.default_rng(0)
    cost, lb, ub = rng.normal(size=6), np.full(6, -2.0), np.full(6, 2.0)
    rows, hi = np.zeros((0, 6)), np.zeros(0)
    master = build(cost, lb, ub, True)
    for step in range(40):
        block = rng.normal(size=(3, 6)) * (scale := 10.0 ** rng.integers(-3, 5))
        rows, hi = np.vstack([rows, block]), np.append(hi, scale * rng.random(3))
        master.add_rows(sp.csr_array(block), -INF, hi[-3:])
        if step % 3 == 0:
            gone = rng.choice(len(hi), 2, replace=False)
            master.delete_rows(gone)
            rows, hi = np.delete(rows, gone, 0), np.delete(hi, gone)
        hi[0] *= 0.9
        master.set_row_bounds([0], -INF, hi[:1])
        ub[step % 6] = rng.uniform(0, 2)
        master.set_bounds(lb, ub)
        master.set_cost(cost := cost + rng.normal(size=6) * (step % 2))
        if step % 5 == 0:
            assert master.solve_milp(Settings()).outcome == "optimal"
        found = master.solve_lp()
        expected = linprog(cost, rows, hi, bounds=np.c_[lb, ub]).fun
        assert (found.objective, found.bound) == pytest.approx((expected, expected), abs=1e-6)
        assert found.reduced_costs == pytest.approx(cost - rows.T @ found.duals, abs=1e-8)


@pytest.mark.parametrize("relax", [True, False])
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (([], [], []), 0),
        (([1, -1], -1, 2, True), -3),
        (([1], -INF, INF, True), "unbounded"),
        (([1], 2, 1), "infeasible"),
        (([1, 1], [0.1, 0.2], [0.1, 0.2], False, [[1, 1]], -INF, 0.3), 0.3),
        (([1, 1], 0, 1, True, [[0, 0]], -1, 1), 0),
        (([1, 1], 0, 1, True, [[0, 0], [1, 1]], [1, 0], INF), "infeasible"),
        (([1, 1], 0, 1, True, [[1, 1]], 2, 1), "infeasible"),
        (([1, 1], 0, 2, True, [[1, 1]], 5, INF), "infeasible"),
        (([-1, 0], 0, INF, True, [[1, -1]], -INF, 1), "unbounded"),
        (([-1, 0], 0, INF, True, [[0, 1], [0, 1]], [2, -INF], [INF, 1]), "infeasible"),
        (([-1, 0], 0, 1e15, False, [[1, -1]], -INF, 0), -1e15),
        (([1, 1], -1e30, 1e30, True, [[1, 0], [0, 1]], 2, 1e30), 4),
        (([-1, -2], 0, 5, True, [[1e-11, 1e-11]], -INF, 3e-11), -6),
        (([-1, -2], 0, 5, True, [[1e16, 1e16]], -INF, 3e16), -6),
    ],
)
def test_degenerate_models(build, model, expected, relax):
    master = build(*model)
    found = master.solve_lp() if relax else master.solve_milp(Settings())
    if isinstance(expected, str):
        assert (found.outcome, found.x) == (expected, None)
    else:
        assert (found.outcome, found.objective) == ("optimal", pytest.approx(expected))


def test_integers_can_make_an_unbounded_relaxation_infeasible(build):
    master = build([0, -1], 0, [5, INF], [True, False], [[2, 0]], 3, 3)
    assert (master.solve_lp().outcome, master.solve_milp(Settings()).outcome) == ("unbounded", "infeasible")
    assert build([1], 0.2, 0.8, True).solve_milp(Settings()).outcome == "infeasible"


def test_a_finite_bound_is_never_called_unbounded(build):
    found = build([-1, 0], 0, 1e30, False, [[1, -1]], -INF, 0).solve_lp()
    assert found.outcome == "failed" or found.objective == pytest.approx(-1e30)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("seed", range(2))
def test_optimum_and_pool_at_any_cost_scale(build, seed, scale):
    (cost, *rest), ranked = knapsack(seed)
    found = build(scale * cost, *rest).solve_milp(Settings(abs_gap=0))
    optimum = scale * cost @ ranked[0]
    assert found.outcome == "optimal" and (found.x == ranked[0]).all()
    assert optimum * (1 + 2e-6) <= found.bound <= optimum * (1 - 1e-12)
    ranks = [ranked.tolist().index(point.tolist()) for point in (found.x, *found.pool)]
    assert ranks == sorted(set(ranks))


def test_settings_do_what_they_say_and_do_not_stick(build):
    model, ranked = knapsack(3)
    master, optimum = build(*model), model[0] @ ranked[0]
    below = master.solve_milp(Settings(cutoff=optimum - 1e-5))
    assert (below.outcome, below.bound) == ("infeasible", optimum - 1e-5)
    assert master.solve_milp(Settings(cutoff=optimum + 1e-5)).objective == pytest.approx(optimum)
    for gap in 0.01, 0.05, 0.3:
        for loose in (
            master.solve_milp(Settings(rel_gap=gap)),
            master.solve_milp(Settings(abs_gap=-gap * optimum)),
        ):
            assert loose.bound <= optimum + 1e-9 and loose.objective - loose.bound <= -gap * optimum + 1e-9
    short = master.solve_milp(Settings(node_limit=0, start=ranked[9], heuristics=False))
    assert short.outcome == "limit" and short.bound <= optimum
    assert short.objective <= model[0] @ ranked[9] + 1e-9
    for settings in Settings(start=np.ones(14)), Settings(careful=True), Settings(cutting_planes=False):
        assert master.solve_milp(settings).objective == pytest.approx(optimum)


def test_a_solve_cut_short_claims_nothing_false(build):
    model, ranked = knapsack(4, size=16)
    master, optimum = build(*model), model[0] @ ranked[0]
    master.solve_lp()
    for seconds in np.geomspace(1e-3, 0.1, 12):
        found = master.solve_milp(Settings(time_limit=seconds, cutoff=optimum + 0.01))
        assert found.outcome in ("limit", "optimal") and found.bound <= optimum + 1e-9


@pytest.mark.parametrize("big", [1e3, 1e7])
@pytest.mark.parametrize("seed", range(4))
def test_big_m_rows_do_not_leak(build, seed, big):
    rng = np.random.default_rng(seed)
    fixed, unit, supply, need = 10 * rng.random(5), rng.random(5), rng.random((4, 5)) ** 3, rng.random(4)
    optimum = min(
        fixed[list(used)].sum() + linprog(unit[list(used)], -supply[:, used], -need).fun
        for count in range(1, 6)
        for used in itertools.combinations(range(5), count)
    )
    rows = np.block([[big * np.eye(5), -np.eye(5)], [np.zeros((4, 5)), supply]])
    flags = np.arange(10) < 5
    master = build(np.r_[fixed, unit], 0, np.where(flags, 1, INF), flags, rows, np.r_[np.zeros(5), need])
    for settings in Settings(), replace(Settings(), cutting_planes=False, preprocess=False):
        found = master.solve_milp(settings)
        assert (found.objective, found.bound) == pytest.approx((optimum, optimum), rel=1e-5)


def test_bad_numbers_are_refused_and_leave_the_model_alone(build):
    master = build([1, 1], 1, 2)
    for change in (
        lambda: master.add_rows(sp.csr_array([[1, np.nan]]), 0, 1),
        lambda: master.add_rows(sp.csr_array([[1, INF]]), 0, 1),
        lambda: master.add_rows(sp.csr_array([[1.0, 1]]), np.nan, 1),
        lambda: master.add_rows(sp.csr_array([[1.0, 1, 1]]), 0, 1),
        lambda: master.set_cost([1, INF]),
        lambda: master.set_bounds(0, np.nan),
    ):
        with pytest.raises(ValueError):
            change()
    assert master.solve_lp().objective == 2


def test_a_tiny_slope_on_a_huge_unbounded_column_proves_no_bound(build):
    # The tangent of log(x) at 1e10, under which y has no maximum.
    master = build([0, -1], [1e10, -INF], INF, rows=[[-1e-10, 1]], hi=np.log(1e10) - 1)
    assert master.solve_lp().bound == -INF


@pytest.mark.parametrize("faint", [1e-9, 1e-13, 1e-16])
def test_faint_entries_lose_no_optimum(build, faint):
    """The lowest of many planes over 12 flags, with specks where rounding has missed a zero."""
    flags = (np.arange(2**12)[:, None] >> np.arange(12)) & 1
    for seed in range(8):
        rng = np.random.default_rng(seed)
        slopes, levels = rng.normal(size=(2, 50, 12)), rng.normal(size=50)
        slopes = np.where(slopes[0] > -0.3, slopes[1], faint * slopes[1] * (slopes[0] < -1.4))
        optimum = (levels - flags @ slopes.T).max(1).min()
        whole, rows = np.arange(13) < 12, np.c_[slopes, np.ones(50)]
        master = build(~whole, np.where(whole, 0, -20), np.where(whole, 1, 20), whole, rows, levels)
        found = master.solve_milp(Settings())
        assert (found.objective, found.bound) == pytest.approx((optimum, optimum), abs=1e-5)
