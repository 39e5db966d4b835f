"""The batched LPs, against SciPy."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from nnoa.search.splitting.simplex import Programs, lagrangian, least, solve


@pytest.mark.parametrize(("m", "n"), [(1, 4), (3, 3), (6, 4), (8, 15)])
def test_bounds_points_and_infeasibility_agree_with_scipy(m, n):
    rng, count = np.random.default_rng(m), 40
    lo = rng.integers(-3, 1, (count, n)).astype(float)
    hi = lo + rng.integers(0, 5, (count, n))
    rows, cost = (
        rng.integers(-2, 3, (count, m, n)).astype(float),
        rng.integers(-2, 3, (count, n)).astype(float),
    )
    ceiling = (rows @ rng.uniform(lo, hi)[..., None])[..., 0] + rng.choice(
        [-9, 0, 1], (count, m), p=[0.1, 0.5, 0.4]
    )
    floor = ceiling - rng.choice([0, 2, np.inf], (count, m))
    hi[::4, 0], cost[::4, 0] = np.inf, 1.0
    lps = Programs(cost, lo, hi, rows, floor, ceiling, np.full((count, m), 1e-9))
    with np.errstate(all="ignore"):
        found = solve(lps, np.ones(n))
        level, slopes = lagrangian(lps, found.multipliers, cost)
        bounds = level + least(slopes, lo, hi)
    for i in range(count):
        peer = milp(
            cost[i], bounds=Bounds(lo[i], hi[i]), constraints=LinearConstraint(rows[i], floor[i], ceiling[i])
        )
        assert found.infeasible[i] == (peer.status == 2)
        if peer.success:
            activity = rows[i] @ found.point[i]
            assert (bounds[i], cost[i] @ found.point[i]) == pytest.approx((peer.fun, peer.fun), abs=1e-7)
            assert ((floor[i] - 1e-7 <= activity) & (activity <= ceiling[i] + 1e-7)).all()
    assert 0 < found.infeasible.sum() < count
