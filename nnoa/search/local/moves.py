"""A plan's integer moves, as sparse steps [K, n]: of one variable, and of two."""

import numpy as np
import scipy.sparse as sp

from nnoa.search.local.links import Links
from nnoa.search.program import Program

SHORT_ROW = 24  # moves; a one-hot choice or an implication has fewer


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
