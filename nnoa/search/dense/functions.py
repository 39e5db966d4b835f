"""The program as functions of x: the objective first, then the nonlinear rows, then the linear."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import rows_of
from nnoa.oracle.lazy import lazy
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
    store: np.ndarray  # [B]: whose functions they are

    @property
    def defined(self) -> np.ndarray:
        return np.isfinite(self.values).all(1) & np.isfinite(self.jacobian).all((1, 2))


def units(search: Search, points: np.ndarray) -> np.ndarray:
    """[B, n]: the length of a long step in each variable."""
    width = search.program.ub - search.program.lb
    return np.where(
        width > WIDE, np.minimum(width, 10 * np.maximum(1.0, np.abs(points))), width + (width == 0)
    )


def finite_tangents(
    search: Search, points: np.ndarray, for_bounds: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values, slopes, and which points kept their own slopes. An infinite one is read just beside it."""
    oracle, program = search.oracle, search.program
    values, slopes = (
        oracle.subgradients(points, program.lb, program.ub) if for_bounds else oracle.tangents(points)
    )
    exact = np.isfinite(slopes).all(1)
    steep = np.flatnonzero(~exact & np.isfinite(values).any(1))
    if len(steep):
        near = points[steep]
        reach = NUDGE * units(search, near)
        inward = np.where(near - program.lb <= program.ub - near, reach, -reach)
        central = NUDGE * (search.anchors[0] - near)
        beside = np.clip(near + np.where(central != 0, central, inward), program.lb, program.ub)
        slopes = slopes.copy()
        slopes[steep] = np.where(np.isfinite(slopes[steep]), slopes[steep], search.oracle.tangents(beside)[1])
    return values, slopes, exact


class Functions:
    """The objective and the nonlinear rows are the head. Its Jacobian is kept as a list of cells."""

    def __init__(self, search: Search, watcher: Watcher | None = None) -> None:
        """A search that takes bounds from its samples gives a `watcher`, and gets subgradients."""
        program, pieces = search.program, search.oracle.pieces
        self.search, self._watcher = search, watcher
        self.units: Callable[[np.ndarray], np.ndarray] = partial(units, search)  # a search may set its own
        self.lo = np.concatenate([program.nl_lo, program.row_lo])
        self.hi = np.concatenate([program.nl_hi, program.row_hi])
        self.curved = len(program.nl_lo)
        self.linear = _stack(program.cost, program.nl_matrix, program.matrix)
        self.weights = _stack(program.piece_cost, program.nl_weights)
        self._errors = sp.csr_array(abs(self.weights).multiply(ULPS * pieces.precision[None]))
        self.precision = np.full(self.linear.shape[0], ULPS * np.finfo(float).eps)
        used = self.weights.tocoo()
        np.maximum.at(self.precision, used.row, ULPS * pieces.precision[used.col])

        n, support = len(program.cost), pieces.support
        uses = self.weights[:, rows_of(support)].tocoo()
        head = self.linear[: 1 + self.curved].tocoo()
        places = np.append(uses.row, head.row).astype(np.int64) * n
        places += np.append(support.indices[uses.col], head.col)
        cells, cell_of = np.unique(places, return_inverse=True)
        self.cell_row, self.cell_column = np.divmod(cells, n)
        self._scatter = sp.csr_array(
            (uses.data, (cell_of[: uses.nnz], uses.col)), shape=(len(cells), support.nnz)
        )
        self._linear_cells = np.bincount(cell_of[uses.nnz :], head.data, len(cells))

    def combine(self, points: np.ndarray, piece_values: np.ndarray) -> np.ndarray:
        """Every function's value, [B, 1 + m]."""
        values = self.linear @ points.T
        values[: 1 + self.curved] += self.weights @ piece_values.T
        values[0] += self.search.program.constant
        return values.T

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.combine(points, self.search.oracle.values(points))

    def cells(self, slopes: np.ndarray) -> np.ndarray:
        """The head's Jacobian, [B, cells], from the pieces' slopes."""
        return (self._scatter @ slopes.T).T + self._linear_cells

    def box(self, store: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[B, n] each: where the functions may be sampled."""
        program = self.search.program
        return np.tile(program.lb, (len(store), 1)), np.tile(program.ub, (len(store), 1))

    def sample(self, points: np.ndarray, store: np.ndarray | None = None) -> Sample:
        """For small problems only: the Jacobian is dense. Here there is one store."""
        piece_values, slopes, exact = finite_tangents(self.search, points, self._watcher is not None)
        if self._watcher is not None:
            self._watcher(points[exact], piece_values[exact], slopes[exact])
        values = self.combine(points, piece_values)
        jacobian = np.repeat(self._dense[None], len(points), 0)
        jacobian[:, self.cell_row, self.cell_column] = self.cells(slopes)
        noise = ULPS * np.finfo(float).eps * (np.abs(points) @ np.abs(self._dense.T) + np.abs(values))
        noise[:, : 1 + self.curved] += (self._errors @ np.abs(piece_values.T)).T
        return Sample(points, values, jacobian, noise, exact, np.zeros(len(points), int))

    @lazy
    def _dense(self) -> np.ndarray:
        return self.linear.toarray()

    def excess(self, values: np.ndarray) -> np.ndarray:
        """[B, m]: how far each row is violated, or zero."""
        return np.maximum(np.maximum(self.lo - values[:, 1:], values[:, 1:] - self.hi), 0.0)

    def feasible(self, values: np.ndarray) -> np.ndarray:
        return self.excess(values).max(1, initial=0.0) <= self.search.options.feasibility_tol


def _stack(first: np.ndarray, *rest: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(sp.vstack([sp.csr_array(first[None]), *rest], format="csr"))
