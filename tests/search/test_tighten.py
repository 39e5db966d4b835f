import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from nnoa.model.polytope import Polytope
from nnoa.search.tighten import propagate


def test_bounds_follow_a_chain_of_rows():
    matrix = sp.csr_array([[2.0, 0.0], [-1.5, 1.0]])
    box = np.zeros(2), np.full(2, np.inf), np.array([True, False])
    lb, ub = propagate(Polytope(*box, matrix, np.full(2, -np.inf), np.array([7.0, 0.0])), 1e-6)
    assert lb.tolist() == [0, 0]
    assert ub == pytest.approx([3, 4.5])


@pytest.mark.parametrize("seed", range(50))
def test_no_feasible_integer_point_is_cut_off(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-3, 4, (3, 3)) * 0.1
    lo = rng.integers(-8, 3, 3) * 0.1
    hi = lo + rng.integers(0, 8, 3) * 0.1
    box = np.full(3, -3.0), np.full(3, 3.0), np.ones(3, bool)
    lb, ub = propagate(Polytope(*box, sp.csr_array(matrix), lo, hi), 1e-6)
    grid = np.array(list(itertools.product(range(-3, 4), repeat=3)))
    feasible = grid[((lo - 1e-9 <= grid @ matrix.T) & (grid @ matrix.T <= hi + 1e-9)).all(1)]
    assert ((lb <= feasible) & (feasible <= ub)).all()
