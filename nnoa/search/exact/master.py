"""A MILP in the master solver, in units that keep big-M rows within its tolerances' reach."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import greatest, kept, rows_of, scale_rows, widened
from nnoa.master.protocol import Outcome, Settings, Solution
from nnoa.master.session import Session
from nnoa.model.polytope import Polytope

HUGE = 1e15  # a bound or a side beyond it is dropped
FAINT = 1e-9  # of a row's unit: a term that cannot exceed it moves to the row's sides, at its worst
BLUR = 1e-8  # of the dearest rescaled column's cost: what a MILP's tolerances may hide
ROUNDING = 1e-15


@dataclass(frozen=True)
class Answer:
    outcome: Outcome
    bound: float
    points: tuple[np.ndarray, ...] = ()  # of columns, best first


class RescaledMaster:
    """Continuous columns in `rescaled` get ranges of about 1, and rows from `first_own` entries up to 1.

    Other rows keep their units, so that the master's tolerance on them is the user's. Whatever is dropped or
    rounded on the way only relaxes the MILP.
    """

    def __init__(self, session: Session, milp: Polytope, rescaled: np.ndarray, first_own: int) -> None:
        lb, ub = (
            np.where(np.abs(milp.lb) < HUGE, milp.lb, -np.inf),
            np.where(np.abs(milp.ub) < HUGE, milp.ub, np.inf),
        )
        self.integer, self._fixed = milp.integer, lb == ub
        self._rescaled = rescaled = rescaled & ~milp.integer & np.isfinite(ub - lb) & (lb < ub)
        self._origin = np.where(rescaled | self._fixed, np.clip(0.0, lb, ub), 0.0)
        width = np.maximum(ub - lb, 1e-6 * np.abs(self._origin))
        self._unit = _power_of_two(np.where(rescaled, np.maximum(width, 1e-30), 1.0))
        self._box = self._to_master(lb), self._to_master(ub)
        self._master = session.master(*self._box, np.zeros(len(lb)), milp.integer)
        self._cost, self._offset, self._blur, self._noise = np.zeros(len(lb)), 0.0, 0.0, 0.0
        self.entries = self.rows = 0
        self.add_rows(milp.matrix, milp.lo, milp.hi, np.arange(len(milp.lo)) >= first_own)

    def close(self) -> None:
        self._master.close()

    def add_rows(
        self, matrix: sp.csr_array, lo: np.ndarray, hi: np.ndarray, own: np.ndarray | bool = False
    ) -> None:
        matrix, (lb, ub) = widened(matrix, len(self._unit)), self._box
        row, column, count = rows_of(matrix), matrix.indices, len(lo)
        shift, noise = matrix @ self._origin, ROUNDING * (abs(matrix) @ np.abs(self._origin))
        value = np.where(self._fixed[column], 0.0, matrix.data * self._unit[column])
        largest = greatest(row, np.abs(value), count)
        unit = _power_of_two(np.where(own & (largest > 0), largest, 1.0))
        with np.errstate(invalid="ignore"):
            least, most = np.where(value == 0, 0.0, np.sort([value * lb[column], value * ub[column]], axis=0))
        faint = np.maximum(-least, most) < FAINT * np.where(own, unit, 1e-2 * np.minimum(largest, 1.0))[row]
        lo = (lo - shift - noise - np.bincount(row[faint], most[faint], count)) / unit
        hi = (hi - shift + noise - np.bincount(row[faint], least[faint], count)) / unit
        least, most = (np.bincount(row[~faint], end[~faint], count) / unit for end in (least, most))
        lo = np.where((least >= lo) | (np.abs(lo) > HUGE), -np.inf, lo)
        hi = np.where((most <= hi) | (np.abs(hi) > HUGE), np.inf, hi)
        binding = np.flatnonzero((np.isfinite(lo) | np.isfinite(hi)) & (largest < HUGE * unit))
        matrix = kept(sp.csr_array((value, column, matrix.indptr), matrix.shape), ~faint & (value != 0))
        matrix = scale_rows(matrix, 1 / unit)[binding]
        self._master.add_rows(matrix, lo[binding], hi[binding])
        self.entries, self.rows = self.entries + matrix.nnz, self.rows + len(binding)

    def set_cost(self, cost: np.ndarray) -> None:
        """Of the first columns."""
        cost = np.r_[cost, np.zeros(len(self._unit) - len(cost))]
        self._cost, self._offset = np.where(self._fixed, 0.0, cost * self._unit), float(cost @ self._origin)
        self._blur = BLUR * np.abs(self._cost[self._rescaled]).max(initial=0.0)
        self._noise = 10 * ROUNDING * float(np.abs(cost) @ np.abs(self._origin)) + 1e-4 * self._blur
        self._master.set_cost(self._cost)

    def solve_lp(self, seconds: float) -> Answer:
        return self._answer(self._master.solve_lp(seconds), self._noise)

    def solve_milp(self, settings: Settings) -> Answer:
        allowance = self._noise + self._blur
        cutoff = settings.cutoff + allowance - self._offset
        solution = self._master.solve_milp(replace(settings, cutoff=cutoff))
        answer = self._answer(solution, allowance)
        return replace(answer, bound=settings.cutoff) if solution.bound >= cutoff else answer

    @contextmanager
    def fixed(self, columns: np.ndarray, values: np.ndarray) -> Iterator[None]:
        """Hold some integer columns for a while. Bounds found meanwhile are of that part alone."""
        lb, ub = (side.copy() for side in self._box)
        lb[columns] = ub[columns] = np.clip(values - self._origin[columns], lb[columns], ub[columns])
        with self._within(lb, ub):
            yield

    @contextmanager
    def boxed(self, radius: float) -> Iterator[None]:
        """Give unbounded columns artificial bounds for a while."""
        lb, ub = self._box
        centre = np.clip(0.0, lb, ub)
        with self._within(
            np.where(np.isinf(lb), centre - radius, lb), np.where(np.isinf(ub), centre + radius, ub)
        ):
            yield

    @contextmanager
    def _within(self, lb: np.ndarray, ub: np.ndarray) -> Iterator[None]:
        self._master.set_bounds(lb, ub)
        try:
            yield
        finally:
            self._master.set_bounds(*self._box)

    def _to_master(self, columns: np.ndarray) -> np.ndarray:
        return (columns - self._origin) / self._unit

    def _answer(self, solution: Solution, allowance: float) -> Answer:
        found = () if solution.x is None else (solution.x, *solution.pool)
        bound = -np.inf if solution.outcome == "failed" else solution.bound + self._offset - allowance
        return Answer(solution.outcome, bound, tuple(self._origin + self._unit * x for x in found))


def _power_of_two(size: np.ndarray) -> np.ndarray:
    return np.exp2(np.round(np.log2(size)))
