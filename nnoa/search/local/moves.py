"""A plan's moves, as sparse steps [K, n]: of one variable, of two, and chains that keep the rows."""

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import rows_of
from nnoa.oracle.grouping import selection
from nnoa.search.local.links import Links
from nnoa.search.program import Program
from nnoa.search.runaway import HORIZON, within_horizon

SHORT_ROW = 24  # moves; a one-hot choice or an implication has fewer
LONGEST_CHAIN = 6
CHAIN_CELLS = 1_500_000  # chains, times the moves that each may choose from
GRID = 8  # jumps spread over a variable's range
SCALES = 4.0 ** np.arange(-10, 3)  # of other jumps, in units


class Moves:
    def __init__(self, program: Program, links: Links, rng: np.random.Generator) -> None:
        self._program, self._links, self._rng = program, links, rng

    def singles(self, x: np.ndarray, limit: int) -> sp.csr_array:
        """Steps by one, and in a wide range by powers of two."""
        program = self._program
        integers = np.flatnonzero(program.integer & (program.lb < program.ub))
        reach = np.minimum(program.ub - program.lb, 16 * np.maximum(np.abs(x), 64))[integers, None]
        lengths = 2.0 ** np.arange(int(np.log2(reach.max(initial=1.0))) + 1)
        lengths = np.concatenate([lengths, -lengths])
        moved = x[integers, None] + lengths
        allowed = (program.lb[integers, None] <= moved) & (moved <= program.ub[integers, None])
        variable, length = np.nonzero(allowed & (np.abs(lengths) <= reach))
        chosen = self._sample(len(variable), limit)
        cells = np.arange(len(chosen)), integers[variable[chosen]]
        return sp.csr_array((lengths[length[chosen]], cells), shape=(len(chosen), len(x)))

    def integer(
        self, x: np.ndarray, limit: int, still: np.ndarray | None = None, short: bool = False
    ) -> sp.csr_array:
        """Singles, pairs and chains, up to `limit` of each, that leave the `still` variables alone."""
        singles = self.singles(x, limit)
        if still is not None:
            singles = singles[np.flatnonzero(~still[singles.indices])]
        if singles.shape[0] == 0:
            return singles
        kinds = [singles, self.pairs(x, singles, limit, short)]
        # Chains are dear, so they start only from steps that sit in several equalities.
        if len(first := np.flatnonzero(self._links.unbalanced(x, singles) > 1)):
            kinds.append(self._chains(x, singles, first, limit))
        steps = sp.csr_array(sp.vstack(kinds, format="csr"))
        balanced = np.flatnonzero(self._links.unbalanced(x, steps) == 0)
        return steps[balanced] if len(balanced) else steps

    def pairs(self, x: np.ndarray, singles: sp.csr_array, limit: int, short: bool = False) -> sp.csr_array:
        """All pairs if they are few. Otherwise swaps and some at random, or only swaps in `short` rows."""
        count = singles.shape[0]
        if count * (count - 1) // 2 <= limit:
            chosen = np.stack(np.triu_indices(count, 1))
        else:
            chosen = self._swaps(x, singles, limit, SHORT_ROW if short else count)
            if not short:
                chosen = np.hstack([chosen, self._rng.integers(count, size=(2, limit - chosen.shape[1]))])
        first, second = np.unique(np.sort(chosen, 0), axis=1)
        distinct = singles.indices[first] != singles.indices[second]
        return singles[first[distinct]] + singles[second[distinct]]

    def _chains(self, x: np.ndarray, singles: sp.csr_array, first: np.ndarray, limit: int) -> sp.csr_array:
        """Three or more steps, each mending a row that the earlier ones broke, as when two jobs trade places.

        A step is preferred if it mends several rows, or one that few others can.
        """
        links, count = self._links, singles.shape[0]
        effect, given = sp.csr_array(singles @ links.given.T), links.given @ x
        menders = sp.csr_array(sp.vstack([(effect < 0).T, (effect > 0).T], format="csr"), dtype=float)
        choices = np.diff(menders.indptr)
        limit = min(limit, CHAIN_CELLS // max(choices.max(initial=0), 1), count * len(first))
        chains, found = selection(self._rng.choice(first, limit), count), []
        for length in range(1, LONGEST_CHAIN + 1):
            change = sp.coo_array(chains @ effect)
            broken = links.breaks(change.col, given[change.col] + change.data) & (change.data != 0)
            need = change.col[broken] + len(given) * (change.data[broken] < 0)
            urgency = 1 / np.maximum(choices[need], 1), (change.row[broken], need)
            needs = sp.csr_array(urgency, shape=(chains.shape[0], len(choices)))
            found.append(chains[np.flatnonzero((np.diff(needs.indptr) == 0) & (length > 2))])
            if length == LONGEST_CHAIN or (help := sp.csr_array(needs @ menders)).nnz == 0:
                break
            going = np.flatnonzero(np.diff(help.indptr))
            merit = help.data * (1 + 1e-3 * self._rng.random(help.nnz))
            best = np.repeat(np.maximum.reduceat(merit, help.indptr[going]), np.diff(help.indptr)[going])
            cells = np.flatnonzero(merit == best)
            chains = chains[rows_of(help)[cells]] + selection(help.indices[cells], count)
        steps = sp.csr_array(sp.vstack(found, format="csr") @ singles)
        moved, program = x[steps.indices] + steps.data, self._program
        outside = (moved < program.lb[steps.indices]) | (moved > program.ub[steps.indices])
        distinct = np.unique(steps @ self._rng.integers(2**40, size=len(x)), return_index=True)[1]
        return steps[np.setdiff1d(distinct, rows_of(steps)[outside])]

    def jumps(self, x: np.ndarray, unit: np.ndarray, limit: int, scales: np.ndarray = SCALES) -> sp.csr_array:
        """Steps of one continuous variable that has a `unit`: to its ends, across it, and at every scale."""
        lb, ub = (side[0] for side in within_horizon(*self._links.box(x[None])))
        loose = np.flatnonzero((lb < ub) & (unit > 0))
        lb, ub, at = lb[loose, None], ub[loose, None], x[loose, None]
        lengths = unit[loose, None] * scales * self._rng.uniform(0.5, 1, (len(loose), 1))
        shares = (np.arange(GRID) + self._rng.random((len(loose), 1))) / GRID
        spread = np.where(
            ub - lb < HORIZON, lb + (ub - lb) * np.pad(shares, ((0, 0), (1, 1)), constant_values=(0, 1)), at
        )
        targets = np.sort(np.clip(np.hstack([spread, at + lengths, at - lengths]), lb, ub))
        variable, place = np.nonzero((targets != at) & (np.diff(targets, prepend=-np.inf) > 0))
        chosen = self._sample(len(variable), limit)
        cells = np.arange(len(chosen)), loose[variable[chosen]]
        return sp.csr_array(((targets - at)[variable, place][chosen], cells), shape=(len(chosen), len(x)))

    def apply(self, x: np.ndarray, steps: sp.csr_array) -> np.ndarray:
        """The points after these steps, with the variables tied to them."""
        return x + self._links.carry(x, steps).toarray()

    def _swaps(self, x: np.ndarray, singles: sp.csr_array, limit: int, longest: int) -> np.ndarray:
        """[2, K]: steps that pull opposite ways on a row that one step can break. Short rows come first."""
        links = self._links
        effect = sp.csr_array(links.given @ singles.T)
        lengths = np.diff(effect.indptr)
        row_of = np.repeat(np.arange(len(lengths)), lengths)
        rows = np.unique(row_of[links.breaks(row_of, (links.given @ x)[row_of] + effect.data)])
        rows = self._rng.permutation(rows[(lengths[rows] > 1) & (lengths[rows] <= longest)])
        found = [np.zeros((2, 0), dtype=int)]
        for row in rows[np.argsort(lengths[rows], kind="stable")]:
            cells = slice(effect.indptr[row], effect.indptr[row + 1])
            steps, change = effect.indices[cells], effect.data[cells]
            up, down = steps[change > 0], steps[change < 0]
            first, second = np.divmod(self._sample(len(up) * len(down), limit), max(len(down), 1))
            found.append(np.stack([up[first], down[second]]))
            if (limit := limit - len(first)) == 0:
                break
        return np.hstack(found)

    def _sample(self, count: int, limit: int) -> np.ndarray:
        return np.arange(count) if count <= limit else np.sort(self._rng.choice(count, limit, replace=False))
