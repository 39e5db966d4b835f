"""The program as dense functions of x: the objective first, then the nonlinear rows, then the linear."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import scipy.sparse as sp

from nnoa.search.context import Search

WIDE = 1e6  # a wider range says nothing about a variable's scale
NUDGE = 1e-6
ULPS = 4.0  # the error of a value or slope, in units of its arithmetic's precision

Watcher = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


@dataclass
class Table:
    """Arrays that share their first axis."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: np.ndarray) -> Self:
        return type(self)(**{name: column[rows] for name, column in vars(self).items()})

    def __setitem__(self, rows: np.ndarray, other: Self) -> None:
        for name, column in vars(self).items():
            column[rows] = getattr(other, name)


@dataclass
class Sample(Table):
    """First-order information at a batch of points."""

    x: np.ndarray  # [B, n]
    values: np.ndarray  # [B, 1 + m]
    jacobian: np.ndarray  # [B, 1 + m, n]
    noise: np.ndarray  # [B, 1 + m]: the rounding error of each value
    exact: np.ndarray  # [B]: the slopes are those at x, not from nearby

    @property
    def defined(self) -> np.ndarray:
        return np.isfinite(self.values).all(1) & np.isfinite(self.jacobian).all((1, 2))


def units(search: Search, points: np.ndarray) -> np.ndarray:
    """[B, n]: the length of a long step in each variable."""
    width = search.program.ub - search.program.lb
    return np.where(
        width > WIDE, np.minimum(width, 10 * np.maximum(1.0, np.abs(points))), width + (width == 0)
    )


def finite_tangents(search: Search, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values, slopes, and which points kept their own slopes. An infinite one is read just beside it."""
    values, slopes = search.oracle.tangents(points)
    exact = np.isfinite(slopes).all(1)
    steep = np.flatnonzero(~exact & np.isfinite(values).any(1))
    if len(steep):
        program, near = search.program, points[steep]
        reach = NUDGE * units(search, near)
        inward = np.where(near - program.lb <= program.ub - near, reach, -reach)
        central = NUDGE * (search.anchors[0] - near)
        beside = np.clip(near + np.where(central != 0, central, inward), program.lb, program.ub)
        slopes = slopes.copy()
        slopes[steep] = np.where(np.isfinite(slopes[steep]), slopes[steep], search.oracle.tangents(beside)[1])
    return values, slopes, exact


class Functions:
    def __init__(self, search: Search, watcher: Watcher | None = None) -> None:
        program, pieces = search.program, search.oracle.pieces
        self.search, self._watcher = search, watcher
        self.lo = np.concatenate([program.nl_lo, program.row_lo])
        self.hi = np.concatenate([program.nl_hi, program.row_hi])
        self.curved = len(program.nl_lo)
        self._linear = np.vstack([program.cost, program.nl_matrix.toarray(), program.matrix.toarray()])
        self._weights = sp.csr_array(sp.vstack([sp.csr_array(program.piece_cost[None]), program.nl_weights]))
        self._errors = sp.csr_array(abs(self._weights).multiply(ULPS * pieces.precision[None]))
        self.precision = np.full(len(self._linear), ULPS * np.finfo(float).eps)
        worst = sp.csr_array((self._weights != 0).multiply(ULPS * pieces.precision[None]))
        np.maximum.at(self.precision, worst.tocoo().row, worst.data)

        # One sparse product sends every slope to its cells of the Jacobian.
        n, support = len(program.cost), pieces.support
        uses = self._weights[:, np.repeat(np.arange(support.shape[0]), np.diff(support.indptr))].tocoo()
        cells = uses.row * n + support.indices[uses.col]
        self._scatter = sp.csr_array(
            (uses.data, (cells, uses.col)), shape=((1 + self.curved) * n, support.nnz)
        )

    def sample(self, points: np.ndarray) -> Sample:
        piece_values, slopes, exact = finite_tangents(self.search, points)
        if self._watcher is not None:
            self._watcher(points[exact], piece_values[exact], slopes[exact])
        head = slice(0, 1 + self.curved)
        values = points @ self._linear.T
        values[:, head] += (self._weights @ piece_values.T).T
        values[:, 0] += self.search.program.constant
        jacobian = np.repeat(self._linear[None], len(points), 0)
        jacobian[:, head] += (self._scatter @ slopes.T).T.reshape(len(points), 1 + self.curved, -1)
        noise = ULPS * np.finfo(float).eps * (np.abs(points) @ np.abs(self._linear.T) + np.abs(values))
        noise[:, head] += (self._errors @ np.abs(piece_values.T)).T
        return Sample(points, values, jacobian, noise, exact)

    def excess(self, values: np.ndarray) -> np.ndarray:
        """[B, m]: how far each row is violated, or zero."""
        return np.maximum(np.maximum(self.lo - values[:, 1:], values[:, 1:] - self.hi), 0.0)

    def feasible(self, values: np.ndarray) -> np.ndarray:
        return self.excess(values).max(1, initial=0.0) <= self.search.options.feasibility_tol
