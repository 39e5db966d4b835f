"""The program as Newton's method sees it: smooth functions of x and of a column for each small kinked term.

The objective comes first, then the module rows, the linear rows, and the cuts under those terms.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nnoa.search.context import Search
from nnoa.search.dense.functions import ULPS
from nnoa.search.dense.watch import TangentWatch

NARROW = 8  # variables; up to here a few cuts describe a kinked term
FEW_ROWS = 8  # module rows, each of which is then differentiated by itself


@dataclass(frozen=True, eq=False)
class Sample:
    x: np.ndarray  # [N]
    values: np.ndarray  # [1 + m]
    jacobian: np.ndarray  # [1 + m, N]
    noise: np.ndarray  # [1 + m]: the rounding error of each value

    @property
    def defined(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.jacobian).all())


def cut_pieces(search: Search) -> np.ndarray:
    """[P]: the pieces that get a column and cuts."""
    pieces = search.oracle.pieces
    return pieces.kinked & (np.diff(pieces.support.indptr) <= NARROW) & (search.program.needs.sum(0) == 1)


class Smooth:
    def __init__(self, search: Search, unit: np.ndarray) -> None:
        self.unit = unit  # [n]: the length of a long step in each variable
        program, pieces = search.program, search.oracle.pieces
        self.search, self.size, self._watch = search, len(program.lb), TangentWatch(search)
        cut = cut_pieces(search)
        self._cut = np.flatnonzero(cut)
        self._sign = np.where(program.needs[0, self._cut], 1.0, -1.0)
        weights = sp.csr_array(sp.vstack([sp.csr_array(program.piece_cost[None]), program.nl_weights]))
        self.weights = sp.csr_array(weights @ sp.diags_array(1.0 * ~cut))  # [1 + module rows, P]
        self.weights.eliminate_zeros()
        self._sizes, self._rows = abs(self.weights), self.weights[: 1 + FEW_ROWS].toarray()
        own = sp.vstack([sp.csr_array(program.cost[None]), program.nl_matrix, program.matrix])
        terms = sp.csr_array(
            weights[:, self._cut] @ sp.diags_array(self._sign) if cut.any() else weights[:, :0]
        )
        terms.resize((own.shape[0], len(self._cut)))
        self.linear = sp.hstack([own, terms]).toarray()
        self.lo, self.hi = np.append(program.nl_lo, program.row_lo), np.append(program.nl_hi, program.row_hi)
        self.cut_term = np.zeros(0, dtype=int)  # of each cut
        self.precision = ULPS * pieces.precision.max(initial=np.finfo(float).eps)

    @property
    def terms(self) -> int:
        return len(self._cut)

    def sample(self, x: np.ndarray, for_bound: bool = False) -> Sample:
        """Slopes `for_bound` hold at kinks, and are watched. The others are cheaper."""
        oracle, head = self.search.oracle, self.weights.shape[0]
        if for_bound or head > 1 + FEW_ROWS:
            pieces, slopes = self._subgradients(x[None, : self.size])
            gradients = (self.weights @ oracle.pieces.jacobian(slopes[0])).toarray()
        else:
            pieces, (gradients,) = oracle.sums(x[None, : self.size], self._rows)
        jacobian, values = self.linear.copy(), self.linear @ x
        jacobian[:head, : self.size] += gradients
        values[:head] += self.weights @ pieces[0]
        values[0] += self.search.program.constant
        noise = self.precision * (np.abs(values) + abs(jacobian) @ np.abs(x))
        noise[:head] += self.precision * (self._sizes @ np.abs(pieces[0]))
        return Sample(x, values, jacobian, noise)

    def gradients(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """[B, n]: of the sum of the pieces under these weights [P]."""
        return self.search.oracle.sums(points, weights[None])[1][:, 0]

    def lifted(self, x: np.ndarray) -> np.ndarray:
        """The point, with each term's column at its value."""
        if not self.terms:
            return x
        return np.append(x, self._sign * self.search.oracle.values(x[None])[0, self._cut])

    def cut_at(self, points: np.ndarray, least: float = 0.0) -> int:
        """Cut each term whose column a point [N] has too low, by more than this share. Returns how many."""
        if not self.terms:
            return 0
        before, pieces = len(self.cut_term), self.search.oracle.pieces
        for point, values, slopes in zip(points, *self._subgradients(points[:, : self.size]), strict=True):
            x, columns = point[: self.size], point[self.size :]
            slope = sp.csr_array(sp.diags_array(self._sign) @ pieces.jacobian(slopes)[self._cut])
            value = self._sign * values[self._cut]
            size = np.abs(value) + abs(slope) @ np.abs(x)
            limit = slope @ x - value + self.precision * size
            low = value - columns > least * (size + size[np.isfinite(size)].sum() / self.terms)
            term = np.flatnonzero(np.isfinite(limit) & low)
            rows = sp.hstack([slope, -sp.eye_array(self.terms)], format="csr")[term]
            self.linear = np.vstack([self.linear, rows.toarray()])
            self.lo, self.hi = (
                np.append(self.lo, np.full(len(term), -np.inf)),
                np.append(self.hi, limit[term]),
            )
            self.cut_term = np.append(self.cut_term, term)
        self.search.tracker.cuts += len(self.cut_term) - before
        return len(self.cut_term) - before

    def _subgradients(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        program = self.search.program
        values, slopes = self.search.oracle.subgradients(points, program.lb, program.ub)
        self._watch(points, values, slopes)
        return values, slopes
