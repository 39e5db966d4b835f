"""What thousands of sparse steps from one point would do, from few module rows."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import rows_of
from nnoa.oracle.grouping import pattern, selection
from nnoa.search.dense.functions import Functions

BATCH_CELLS = 2_000_000
ROWS = 1500  # module rows for each kind of move
MAX_MOVES = 20_000


class Effects:
    def __init__(self, functions: Functions) -> None:
        self._functions, self._search = functions, functions.search
        program, support = self._search.program, self._search.oracle.pieces.support
        read = sp.csr_array((np.ones(support.nnz), support.indices, support.indptr), support.shape)
        self._readers = pattern(read, np.logical_or(*program.needs)[rows_of(read)]).T.tocsr()
        self.side_by_side = len(program.lb) // max(np.diff(support.indptr).max(initial=1), 1)
        self.affordable = min(ROWS * self.side_by_side, MAX_MOVES)  # moves of each kind

    def measure(
        self, x: np.ndarray, pieces: np.ndarray, steps: sp.csr_array
    ) -> tuple[sp.csr_array, sp.csr_array]:
        """The steps [K, n] that keep the modules defined, and each one's change in the pieces [K, P].

        Steps with no piece in common share a module row.
        """
        program, effects = self._search.program, sp.csr_array(abs(steps) @ self._readers)
        colours, read = _colour(effects), np.diff(self._readers.indptr) > 0
        shared = sp.csr_array(selection(colours, colours.max(initial=0) + 1).T @ steps.multiply(read[None]))
        cell_colour = colours[rows_of(effects)]
        chunk = max(BATCH_CELLS // (len(x) + len(pieces)), 1)
        for first in range(0, shared.shape[0], chunk):
            self._search.tracker.checkpoint()
            part = shared[first : first + chunk]
            points, moved = np.repeat(x[:, None], part.shape[0], 1).T, part.indices
            points[rows_of(part), moved] = np.clip(x[moved] + part.data, program.lb[moved], program.ub[moved])
            change = self._search.oracle.values(points) - pieces
            cells = np.flatnonzero((first <= cell_colour) & (cell_colour < first + chunk))
            effects.data[cells] = change[cell_colour[cells] - first, effects.indices[cells]]
        defined = np.flatnonzero(np.isfinite(effects.sum(1)))
        return steps[defined], effects[defined]

    def changes(self, steps: sp.csr_array, effects: sp.csr_array) -> sp.csr_array:
        """[K, 1 + m]: the change in the objective and in each row."""
        functions = self._functions
        head = sp.csr_array(effects @ functions.weights.T)
        head.resize(steps.shape[0], 1 + len(functions.lo))
        return sp.csr_array(steps @ functions.linear.T + head)

    def violations(
        self, values: np.ndarray, changes: sp.csr_array, lo: np.ndarray, hi: np.ndarray
    ) -> np.ndarray:
        """[K]: the rows' summed violation after each change [K, 1 + m] of the values."""

        def excess(row: np.ndarray, value: np.ndarray) -> np.ndarray:
            over = np.maximum(lo[row] - value, value - hi[row])
            return np.where(over > self._search.options.feasibility_tol, over, 0.0)

        return totals(excess, values[1:], changes[:, 1:]).round(12)


def totals(
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray], values: np.ndarray, changes: sp.csr_array
) -> np.ndarray:
    """[K]: the sum over rows of measure(row, value), after each of the sparse changes [K, rows]."""
    before, cells = measure(np.arange(len(values)), values).astype(float), changes.tocoo()
    after = measure(cells.col, values[cells.col] + cells.data)
    return before.sum() + np.bincount(cells.row, after - before[cells.col], changes.shape[0])


def _colour(touched: sp.csr_array) -> np.ndarray:
    """A colour for each row, such that rows with a column in common differ. Greedy, on bit sets."""
    count = touched.shape[0]
    if np.bincount(touched.indices).max(initial=0) > count // 2:
        return np.arange(count)
    taken, colours = [0] * touched.shape[1], []
    indices = touched.indices.tolist()
    for start, end in pairwise(touched.indptr.tolist()):
        columns, used = indices[start:end], 0
        for column in columns:
            used |= taken[column]
        lowest = ~used & (used + 1)
        colours.append(lowest.bit_length() - 1)
        for column in columns:
            taken[column] |= lowest
    return np.array(colours, dtype=int)
