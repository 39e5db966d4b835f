"""Group a module's raw terms into pieces, and colour the pieces so that they share backward passes.

A summand is one term in one output: an entry of the split's `mix`, in the order of its `data`.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nnoa.analysis.tape.alike import hashed
from nnoa.arrays import distinct, rows_of

MAX_COMPARISONS = 2_000_000  # Folding is a nicety, and is left out beyond this many pairs of supports.


def pattern(matrix: sp.csr_array, keep: np.ndarray | bool = True) -> sp.csr_array:
    """Ones at the matrix's nonzero entries, or at those of them to `keep`, with sorted indices."""
    kept = (matrix.data != 0) & keep
    starts = np.concatenate([[0], np.cumsum(kept)])[matrix.indptr]
    result = sp.csr_array((np.ones(starts[-1]), matrix.indices[kept], starts), shape=matrix.shape)
    result.sort_indices()
    return result


def selection(columns: np.ndarray, width: int) -> sp.csr_array:
    """A row for each of the columns, with a one there."""
    return sp.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), width))


def all_within(groups: np.ndarray, flags: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` groups, whether all its members are flagged."""
    return np.bincount(groups[~flags], minlength=count) == 0


class Partitions:
    """Three ways to label summands, each finer than the last: `output`, `component` and `support`.

    Summands of one output that are linked by shared variables form a component. One that depends on no
    variable joins any other of its output.
    """

    def __init__(self, mix: sp.csr_array, term_support: sp.csr_array) -> None:
        self.output = rows_of(mix)
        term = self._stand_ins(mix, term_support)
        # A cell holds the summands of one output that have one support.
        kinds = distinct_rows(term_support)
        _, first, cell = np.unique(
            self.output * len(kinds) + kinds[term], return_index=True, return_inverse=True
        )
        cells = term_support[term[first]]
        keys = self.output[first][rows_of(cells)] * cells.shape[1] + cells.indices
        used, keys = np.unique(keys, return_inverse=True)
        cells = sp.csr_array((cells.data, keys, cells.indptr), shape=(len(first), len(used)))
        self.component, self.support = _components(cells)[cell], _fold(cells)[cell]

    def _stand_ins(self, mix: sp.csr_array, term_support: sp.csr_array) -> np.ndarray:
        """Each summand's term, or for a constant one a term of the same output that varies."""
        varies = np.diff(term_support.indptr)[mix.indices] > 0
        host = np.full(mix.shape[0], -1)
        host[self.output[varies]] = mix.indices[varies]
        return np.where(varies | (host[self.output] < 0), mix.indices, host[self.output])

    @property
    def can_refine(self) -> bool:
        return len(distinct(self.support)) > len(distinct(self.component))

    def refined(self, convex: np.ndarray, concave: np.ndarray) -> np.ndarray:
        """Components, split by support where all their summands are proved to curve the same way."""
        count = self.component.max(initial=-1) + 1
        alike = all_within(self.component, convex, count) | all_within(self.component, concave, count)
        return np.where(alike[self.component], count + self.support, self.component)


def distinct_rows(matrix: sp.csr_array, weighted: bool = False) -> np.ndarray:
    """Equal labels for rows with the same columns, and if `weighted` the same entries, by a 64-bit hash."""
    codes = np.random.default_rng(0).integers(0, 2**64, matrix.shape[1], dtype=np.uint64)
    codes = hashed(codes[matrix.indices] ^ matrix.data.view(np.uint64)) if weighted else codes[matrix.indices]
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(codes)])
    return np.unique(sums[matrix.indptr[1:]] - sums[matrix.indptr[:-1]], return_inverse=True)[1]


def _components(cells: sp.csr_array) -> np.ndarray:
    count, size = cells.shape[0], sum(cells.shape)
    starts = np.concatenate([cells.indptr, np.full(cells.shape[1], cells.nnz)]).astype(np.int32)
    links = sp.csr_array((cells.data, (cells.indices + count).astype(np.int32), starts), shape=(size, size))
    return connected_components(links, directed=False)[1][:count].astype(np.int64)


def _fold(cells: sp.csr_array) -> np.ndarray:
    """For each cell, the smallest that contains it and is hardly larger; failing that, itself."""
    target, sizes = np.arange(cells.shape[0]), np.diff(cells.indptr)
    sharing = np.bincount(cells.indices, minlength=cells.shape[1])
    if sharing.max(initial=0) < 2:
        return target
    # A superset must hold the cell's rarest variable, which leaves few candidates.
    by_rarity = np.lexsort((sharing[cells.indices], rows_of(cells)))
    filled = np.flatnonzero(sizes)
    rarest = cells.indices[by_rarity[cells.indptr[filled]]]
    if sharing[rarest] @ sizes[filled] > MAX_COMPARISONS:
        return target
    holders = cells.T.tocsr()[rarest]
    small, large = filled[rows_of(holders)], holders.indices
    near = (sizes[small] < sizes[large]) & (sizes[large] <= np.maximum(sizes[small] + 2, 1.25 * sizes[small]))
    small, large = small[near], large[near]
    inside = cells[small].multiply(cells[large]).sum(axis=1) == sizes[small]
    small, large = small[inside], large[inside]
    final = ~np.isin(large, small)  # so that folds do not chain
    order = np.argsort(-sizes[large[final]], kind="stable")
    target[small[final][order]] = large[final][order]
    return target


def colour(support: sp.csr_array) -> np.ndarray:
    """A colour for each row, from 0, such that the rows of one colour share no column."""
    colours = np.zeros(support.shape[0], int)
    sharing = np.bincount(support.indices, minlength=support.shape[1])
    if sharing.max(initial=0) == support.shape[0]:
        return np.arange(support.shape[0])
    taken = [0] * support.shape[1]  # for each column, a bit for each colour that uses it
    starts, columns = support.indptr.tolist(), support.indices.tolist()
    for row in distinct(rows_of(support)[sharing[support.indices] > 1]).tolist():
        own, used = columns[starts[row] : starts[row + 1]], 0
        for column in own:
            used |= taken[column]
        free = ~used & (used + 1)
        for column in own:
            taken[column] |= free
        colours[row] = free.bit_length() - 1
    return colours
