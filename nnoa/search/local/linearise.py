"""A linear model of the problem around a point, in the master.

A step is a sum of columns, each with a known effect on the variables and on the pieces. Pieces that are
proved to curve the right way also obey the tangents kept from earlier steps, so their model only improves.
"""

from collections import deque
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import greatest, rows_of
from nnoa.search.dense.functions import Functions, finite_tangents

PENALTY = 1e3  # on a scaled nonlinear row's violation, where the largest cost is one
KEPT_TANGENTS = 8
MAX_EXACT = 2000  # with more pieces, their tangents slow each LP by more than they save


@dataclass(frozen=True)
class Centre:
    x: np.ndarray  # [n]
    pieces: np.ndarray  # [P]
    slopes: sp.csr_array  # [P, n]
    values: np.ndarray  # [1 + m]


@dataclass(frozen=True)
class Columns:
    steps: sp.csr_array  # [n, K]
    effects: sp.csr_array  # [P, K]
    lb: np.ndarray
    ub: np.ndarray
    integer: np.ndarray


class Tangents:
    def __init__(self, functions: Functions) -> None:
        self.functions = functions
        pieces, (convex, concave) = functions.search.oracle.pieces, functions.search.program.needs
        self._needed = convex | concave
        sign = (convex & ~concave & pieces.convex).astype(float) - (concave & ~convex & pieces.concave)
        self.exact = np.flatnonzero(sign * (np.count_nonzero(sign) <= MAX_EXACT))
        self.sign = sign[self.exact]
        self.kept: deque[Centre] = deque(maxlen=KEPT_TANGENTS)

    def take(self, x: np.ndarray) -> Centre | None:
        """None where a module is undefined."""
        support = self.functions.search.oracle.pieces.support
        pieces, slopes, own_slopes = finite_tangents(self.functions.search, x[None])
        pieces = np.where(self._needed, pieces, 0.0)
        slopes = np.where(np.repeat(self._needed, np.diff(support.indptr)), slopes[0], 0.0)
        if not (np.isfinite(pieces).all() and np.isfinite(slopes).all()):
            return None
        jacobian = self.functions.search.oracle.pieces.jacobian(slopes)
        centre = Centre(x, pieces[0], jacobian, self.functions.combine(x[None], pieces)[0])
        if own_slopes[0] and len(self.exact):
            self.kept.append(centre)
        return centre


class LinearModel:
    """Its columns are the given ones, the exact pieces' changes, and each nonlinear row's two violations.

    The nonlinear rows come first, and `prices` turns their duals into the problem's units.
    """

    def __init__(self, tangents: Tangents, centre: Centre, columns: Columns) -> None:
        functions, exact, curved = tangents.functions, tangents.exact, tangents.functions.curved
        piece_size = _row_sizes(columns.effects[exact])
        inexact = _diagonal(1.0 - np.isin(np.arange(len(centre.pieces)), exact))
        linear = sp.csr_array(functions.linear @ columns.steps)
        head = linear[: 1 + curved] + functions.weights @ inexact @ columns.effects
        head = sp.hstack([head, functions.weights[:, exact] @ _diagonal(piece_size)], format="csr")
        size = _row_sizes(head)
        head = sp.csr_array(_diagonal(1 / size) @ head)
        self.prices = size[0] / size[1:]

        extra = len(exact) + 2 * curved
        self.lb = np.concatenate([columns.lb, np.full(len(exact), -np.inf), np.zeros(2 * curved)])
        self.ub = np.append(columns.ub, np.full(extra, np.inf))
        cost = np.append(head[:1].toarray(), np.full(2 * curved, PENALTY))
        self.master = functions.search.session.master(
            self.lb, self.ub, cost, np.pad(columns.integer, (0, extra))
        )

        below, above = functions.lo - centre.values[1:], functions.hi - centre.values[1:]
        elastic = sp.hstack([head[1:], _diagonal(np.ones(curved)), _diagonal(-np.ones(curved))], format="csr")
        self.master.add_rows(elastic, below[:curved] / size[1:], above[:curved] / size[1:])
        self.add(linear[1 + curved :], below[curved:], above[curved:])
        self._add_tangents(tangents, centre, columns, piece_size)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.master.close()

    def add(self, rows: sp.csr_array, lo: np.ndarray | float, hi: np.ndarray | float) -> None:
        """Add rows over the leading columns, scaled, less the empty ones."""
        rows = sp.csr_array(rows)
        size, kept = _row_sizes(rows), np.flatnonzero(np.diff(rows.indptr))
        rows = sp.csr_array(_diagonal(1 / size) @ rows)[kept]
        rows.resize(len(kept), len(self.lb))
        self.master.add_rows(rows, (lo / size)[kept], (hi / size)[kept])

    def _add_tangents(self, tangents: Tangents, centre: Centre, columns: Columns, size: np.ndarray) -> None:
        exact = tangents.exact
        cuts = [(columns.effects[exact], np.zeros(len(exact)))]
        for old in tangents.kept:
            if old is not centre:
                shortfall = old.pieces + old.slopes @ (centre.x - old.x) - centre.pieces
                cuts.append((old.slopes[exact] @ columns.steps, shortfall[exact]))
        for effects, shortfall in cuts:
            rows = _diagonal(tangents.sign) @ sp.hstack([-effects, _diagonal(size)], format="csr")
            self.add(rows, tangents.sign * shortfall, np.inf)


def _row_sizes(rows: sp.csr_array) -> np.ndarray:
    sizes = greatest(rows_of(rows), np.abs(rows.data), rows.shape[0])
    return np.where(sizes > 0, sizes, 1.0)


def _diagonal(values: np.ndarray) -> sp.csr_array:
    index = np.arange(len(values) + 1)
    return sp.csr_array((values, index[:-1], index), shape=(len(values), len(values)))
