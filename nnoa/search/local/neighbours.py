"""Score a plan's integer moves in batches, and pick the neighbours worth a descent."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from nnoa.search.dense.functions import Functions
from nnoa.search.local.links import LEVELS, Links
from nnoa.search.local.moves import Moves
from nnoa.search.local.steps import Stepper

BATCH_CELLS = 2_000_000
ROWS = 1500  # module rows for single moves, and as many for pairs
MAX_MOVES = 20_000
MANY_INTEGERS = 80  # past this, one or two changes at a time are too slow, so the master combines them


class Neighbours:
    def __init__(self, functions: Functions, links: Links, stepper: Stepper) -> None:
        self._functions, self._links, self._stepper = functions, links, stepper
        self._search, program = functions.search, functions.search.program
        self._moves = Moves(program, links, self._search.rng)
        support = self._search.oracle.pieces.support
        self._readers = sp.csr_array((np.ones(support.nnz), support.indices, support.indptr), support.shape).T
        side_by_side = len(program.lb) // max(np.diff(support.indptr).max(initial=1), 1)
        self._limit = min(ROWS * side_by_side, MAX_MOVES)
        self._levels = LEVELS if side_by_side < 10 else 2 * LEVELS - 1
        self._integers = int((program.integer & (program.lb < program.ub)).sum())

    def of(self, x: np.ndarray, multipliers: np.ndarray) -> Iterator[np.ndarray]:
        """Neighbours, the most promising first."""
        many = self._integers > MANY_INTEGERS
        singles = self._moves.singles(x, self._limit)
        pairs = self._moves.pairs(x, singles, self._limit, short=many)
        steps = self._links.carry(x, sp.csr_array(sp.vstack([singles, pairs], format="csr")), self._levels)
        pieces = self._search.oracle.values(x[None])
        effects = self._effects(x, pieces[0], steps)
        defined = np.flatnonzero(np.isfinite(effects.sum(1)))
        steps, effects = steps[defined], effects[defined]
        broken = _totals(self._links.breaks, self._links.given @ x, sp.csr_array(steps @ self._links.given.T))
        if many or broken.all():
            lb, ub = self._links.box(x[None])
            counts = sorted({self._integers, max(self._integers // 10, 3), 3}, reverse=True)
            yield from self._stepper.combine(x, lb[0] < ub[0], steps, effects, counts)
        mildest = np.flatnonzero(broken == broken.min(initial=np.inf))
        for i in mildest[self._order(x, pieces, steps[mildest], effects[mildest], multipliers)]:
            point, cells = x.copy(), slice(steps.indptr[i], steps.indptr[i + 1])
            point[steps.indices[cells]] += steps.data[cells]
            yield point

    def _effects(self, x: np.ndarray, pieces: np.ndarray, steps: sp.csr_array) -> sp.csr_array:
        """[K, P]: each step's change in the pieces. Steps with no piece in common share a module row."""
        program, needed = self._search.program, np.any(self._search.program.needs, axis=0)
        touched = sp.csr_array((abs(steps) @ self._readers).multiply(needed[None]))
        touched.eliminate_zeros()
        colours = _colour(touched)
        shared = sp.csr_array((np.ones(len(colours)), (colours, np.arange(len(colours))))) @ steps
        cell_colour = np.repeat(colours, np.diff(touched.indptr))
        chunk = max(BATCH_CELLS // (len(x) + len(pieces)), 1)
        for first in range(0, shared.shape[0], chunk):
            self._search.tracker.checkpoint()
            points = np.clip(x + shared[first : first + chunk].toarray(), program.lb, program.ub)
            change = self._search.oracle.values(points) - pieces
            cells = np.flatnonzero((first <= cell_colour) & (cell_colour < first + chunk))
            touched.data[cells] = change[cell_colour[cells] - first, touched.indices[cells]]
        return touched

    def _order(
        self,
        x: np.ndarray,
        pieces: np.ndarray,
        steps: sp.csr_array,
        effects: sp.csr_array,
        multipliers: np.ndarray,
    ) -> np.ndarray:
        """By turns the best as it stands, and the best once the rows are paid for at their multipliers."""
        functions = self._functions
        head = sp.csr_array(effects @ functions.weights.T)
        head.resize(steps.shape[0], 1 + len(functions.lo))
        change = sp.csr_array(steps @ functions.linear.T + head)
        gain, rows = change[:, [0]].toarray()[:, 0], change[:, 1:]

        def excess(row: np.ndarray, value: np.ndarray) -> np.ndarray:
            over = np.maximum(functions.lo[row] - value, value - functions.hi[row])
            return np.where(over > self._search.options.feasibility_tol, over, 0.0)

        violation = _totals(excess, functions.combine(x[None], pieces)[0, 1:], rows).round(12)
        priced = np.argsort(gain + rows @ multipliers, kind="stable")
        as_it_stands = np.lexsort((gain, violation))
        order = np.stack([priced, as_it_stands], 1).ravel()
        return order[np.sort(np.unique(order, return_index=True)[1])]


def _totals(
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
    taken, colours = [0] * touched.shape[1], np.zeros(count, dtype=int)
    for row in range(count):
        columns, used = touched.indices[touched.indptr[row] : touched.indptr[row + 1]].tolist(), 0
        for column in columns:
            used |= taken[column]
        lowest = ~used & (used + 1)
        colours[row] = lowest.bit_length() - 1
        for column in columns:
            taken[column] |= lowest
    return colours
