"""The standard form restated over the oracle's pieces p(x), with linear rows set apart.

minimise    cost @ x + piece_cost @ p + constant
subject to  row_lo <= matrix @ x <= row_hi,  nl_lo <= nl_matrix @ x + nl_weights @ p <= nl_hi
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nnoa.model.entries import cancelled
from nnoa.model.form import StandardForm
from nnoa.model.polytope import Polytope
from nnoa.oracle.pins import Pins
from nnoa.oracle.protocol import Pieces
from nnoa.search.tighten import propagate


@dataclass(frozen=True, eq=False)
class Program:
    lb: np.ndarray
    ub: np.ndarray
    integer: np.ndarray
    cost: np.ndarray
    piece_cost: np.ndarray
    constant: float
    matrix: sp.csr_array
    row_lo: np.ndarray
    row_hi: np.ndarray
    nl_matrix: sp.csr_array
    nl_weights: sp.csr_array
    nl_lo: np.ndarray
    nl_hi: np.ndarray
    pins: Pins  # snap every bound that is derived from the rows

    @classmethod
    def build(
        cls,
        form: StandardForm,
        pieces: Pieces,
        lb: np.ndarray,
        ub: np.ndarray,
        units: np.ndarray | None = None,
    ) -> "Program":
        """Rows are divided by `units`. With the tracker's, `feasibility_tol` is right for every row."""
        units = np.ones(len(form.row_lo)) if units is None else units
        matrix = _plus_product(form.matrix, form.output_matrix, pieces.linear)
        cost = _plus_product(
            sp.csr_array(form.cost[None]), sp.csr_array(form.output_cost[None]), pieces.linear
        )
        weights = sp.csr_array(form.output_matrix @ pieces.mix)
        for rows in matrix, weights:
            rows.eliminate_zeros()
            rows.data /= np.repeat(units, np.diff(rows.indptr))
        shift = form.output_matrix @ pieces.constant
        lo, hi = (form.row_lo - shift) / units, (form.row_hi - shift) / units
        binding = np.isfinite(lo) | np.isfinite(hi)
        curved = np.diff(weights.indptr) > 0
        linear, nonlinear = np.flatnonzero(binding & ~curved), np.flatnonzero(binding & curved)
        return cls(
            lb=lb,
            ub=ub,
            integer=form.integer,
            cost=cost.toarray()[0],
            piece_cost=pieces.mix.T @ form.output_cost,
            constant=form.constant + float(form.output_cost @ pieces.constant),
            matrix=matrix[linear],
            row_lo=lo[linear],
            row_hi=hi[linear],
            nl_matrix=matrix[nonlinear],
            nl_weights=weights[nonlinear],
            nl_lo=lo[nonlinear],
            nl_hi=hi[nonlinear],
            pins=Pins(form),
        )

    @cached_property
    def needs(self) -> np.ndarray:
        """[2, P]: which pieces must be convex, and which concave, for the problem to be convex."""
        weights = self.nl_weights.tocoo()
        capped, floored = np.isfinite(self.nl_hi)[weights.row], np.isfinite(self.nl_lo)[weights.row]
        positive = weights.data > 0
        convex, concave = self.piece_cost > 0, self.piece_cost < 0
        convex[weights.col[np.where(positive, capped, floored)]] = True
        concave[weights.col[np.where(positive, floored, capped)]] = True
        return np.stack([convex, concave])

    def narrowed(self, lb: np.ndarray, ub: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """What the linear rows leave of a box. Its bounds cross if they leave nothing."""
        return propagate(Polytope(lb, ub, self.integer, self.matrix, self.row_lo, self.row_hi), tolerance)

    def fix_integers(self, x: np.ndarray, tolerance: float) -> "Program":
        """The continuous problem that x's integers leave. Its bounds cross if they break a linear row."""
        lb, ub = (np.where(self.integer, np.round(x), side) for side in (self.lb, self.ub))
        lb, ub = map(self.pins.snap, self.narrowed(lb, ub, tolerance))
        rows = np.flatnonzero(abs(self.matrix) @ (lb < ub))
        matrix, lo, hi = self.matrix[rows], self.row_lo[rows], self.row_hi[rows]
        return replace(self, lb=lb, ub=ub, matrix=matrix, row_lo=lo, row_hi=hi)

    def objective(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[B], from points [B, n] and their pieces' values [B, P]."""
        used = self.piece_cost != 0
        return points @ self.cost + values[:, used] @ self.piece_cost[used] + self.constant

    def activities(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The nonlinear rows' values, [B, rows]."""
        return (self.nl_matrix @ points.T + self.nl_weights @ values.T).T

    def excess(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How far each nonlinear row is violated, [B, rows]: negative inside, infinite if undefined."""
        activity = self.activities(points, values)
        with np.errstate(invalid="ignore"):
            excess = np.maximum(self.nl_lo - activity, activity - self.nl_hi)
        return np.where(np.isfinite(activity), excess, np.inf)


def _plus_product(own: sp.csr_array, weights: sp.csr_array, linear: sp.csr_array) -> sp.csr_array:
    """own + weights @ linear, where coefficients that cancel are zero."""
    total = sp.csr_array(own + weights @ linear)
    if linear.nnz and total.nnz:
        cells = total.tocoo()
        sizes = sp.csr_array(abs(own) + abs(weights) @ abs(linear))[cells.row, cells.col]
        total.data = cancelled(total.data, np.ravel(sizes))
    return total
