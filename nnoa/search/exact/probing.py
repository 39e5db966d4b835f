"""Try each binary both ways, and shrink the big-M values of the user's rows to what that shows.

`above <= flag`, with `above` at most 0.4 once the flag is set, becomes `above <= 0.4 * flag`. CBC's own
preprocessing is off, and this can decide whether its search ends.
"""

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import by_sign, rows_of
from nnoa.model.polytope import Polytope

CELLS = 6_000_000  # binaries times entries, in all
CHUNK = 500_000
ROUNDS = 3
SAFETY = 1e-12  # of a row's size
WORTHWHILE = 1e-3  # of a coefficient


def strengthen(polytope: Polytope) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """Rows that the same points of the box meet, if their integers are whole."""
    lb, ub, matrix, lo, hi = polytope.lb, polytope.ub, polytope.matrix, polytope.lo, polytope.hi
    row, column = rows_of(matrix), matrix.indices
    side = np.isfinite(hi).astype(float) - np.isfinite(lo)  # zero for a row with two limits, which stays
    limit = np.where(side > 0, hi, -lo)
    entries = np.flatnonzero((polytope.integer & (lb == 0) & (ub == 1))[column] & (side[row] != 0))
    if not len(entries):
        return matrix, lo, hi
    weight = side[row[entries]] * matrix.data[entries]
    # The value of a binary that relaxes its row is 1 for a negative weight.
    cases, case = np.unique(2 * column[entries] + (weight < 0), return_inverse=True)
    prober = _Prober(polytope)
    plain = prober.greatest(lb[:, None], ub[:, None])[:, 0]
    at = row[entries] + np.where(side[row[entries]] > 0, 0, len(lo))
    greatest, step = plain[at] - np.abs(weight), max(1, CHUNK // prober.entries)
    for start in range(0, min(len(cases), CELLS // prober.entries), step):
        own = np.flatnonzero((case >= start) & (case < start + step))
        found = prober.greatest(*prober.probe(*np.divmod(cases[start : start + step], 2)))
        greatest[own] = np.fmin(greatest[own], found[at[own], case[own] - start])
    # Each row changes in the one binary that gains most.
    size = np.abs(weight) + np.abs(limit[row[entries]])
    gain = np.minimum(limit[row[entries]] - greatest - SAFETY * size, np.abs(weight))
    order = np.lexsort((-gain, row[entries]))
    best = order[(np.diff(row[entries][order], prepend=-1) > 0) & (gain > WORTHWHILE * np.abs(weight))[order]]
    changed, matrix, lo, hi = row[entries[best]], matrix.copy(), lo.copy(), hi.copy()
    matrix.data[entries[best]] -= side[changed] * np.sign(weight[best]) * gain[best]
    for limits in lo, hi:
        limits[changed] -= side[changed] * gain[best] * (weight[best] > 0)
    matrix.eliminate_zeros()
    return matrix, lo, hi


class _Prober:
    """Propagates many boxes [columns, B] at once through the rows, each written as an upper limit."""

    def __init__(self, polytope: Polytope) -> None:
        self._lb, self._ub, self._integer = polytope.lb, polytope.ub, polytope.integer[:, None]
        self._limit = np.r_[polytope.hi, -polytope.lo][:, None]
        self._positive, self._negative = by_sign(sp.vstack([polytope.matrix, -polytope.matrix], format="csr"))
        binding = np.flatnonzero(np.isfinite(self._limit))
        self._binding = binding, self._positive[binding], self._negative[binding]
        self._by_column = [part.tocsc() for part in self._binding[1:]]
        self.entries = 1 + sum(part.nnz for part in self._by_column) + len(self._lb)

    def greatest(self, lb: np.ndarray, ub: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self._positive @ (ub + SAFETY * np.abs(ub)) + self._negative @ (lb - SAFETY * np.abs(lb))

    def probe(self, columns: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lb, ub = (np.tile(side[:, None], len(columns)) for side in (self._lb, self._ub))
        lb[columns, np.arange(len(columns))] = ub[columns, np.arange(len(columns))] = values
        rows, positive, negative = self._binding
        for _ in range(ROUNDS):
            slack = (
                self._limit[rows]
                - positive @ (lb - SAFETY * np.abs(lb))
                - negative @ (ub + SAFETY * np.abs(ub))
            )
            slack = np.maximum(slack, 0.0) + SAFETY * np.abs(self._limit[rows])
            up, down = (_room(part, slack) for part in self._by_column)
            up, down = (np.where(self._integer, np.floor(room + 1e-5), room) for room in (up, down))
            with np.errstate(invalid="ignore"):
                new_lb, ub = np.fmax(lb, ub - down), np.fmin(ub, lb + up)
            lb = np.minimum(new_lb, ub)
        return lb, ub


def _room(by_column: sp.csc_array, slack: np.ndarray) -> np.ndarray:
    """How far each column can move before one of these rows runs out of slack."""
    room, filled = np.full((by_column.shape[1], slack.shape[1]), np.inf), np.diff(by_column.indptr) > 0
    if filled.any():
        steps = slack[by_column.indices] / np.abs(by_column.data)[:, None]
        room[filled] = np.minimum.reduceat(steps, by_column.indptr[:-1][filled])
    return room
