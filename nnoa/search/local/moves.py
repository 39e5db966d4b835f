"""A plan's integer neighbours: single steps and pairs, each carrying the continuous variables tied to it."""

import numpy as np
import scipy.sparse as sp

from nnoa.search.program import Program

LEVELS = (0.15, 0.5, 0.85)  # where in its new range a variable that was switched on is tried
SLACK = 1e-9


class Links:
    """What the linear rows say of the continuous variables once the integers are fixed."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self.continuous = ~program.integer & (program.lb < program.ub)
        loose = sp.csr_array(program.matrix.multiply(self.continuous[None]))
        loose.eliminate_zeros()
        self._given = sp.csr_array(program.matrix - loose)
        rising, falling = loose.maximum(0), loose.minimum(0)
        self._least = rising @ program.lb + falling @ program.ub
        self._most = rising @ program.ub + falling @ program.lb
        self._ties = np.flatnonzero(np.diff(loose.indptr) == 1)
        self._tied, self._factor = loose[self._ties].indices, loose[self._ties].data

    def box(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[B, n] each: integers stay, and a row with one continuous variable becomes its bound."""
        program = self._program
        lb, ub = np.where(self.continuous, program.lb, points), np.where(self.continuous, program.ub, points)
        if len(self._ties):
            given = (self._given @ points.T).T[:, self._ties]
            ends = [(side[self._ties] - given) / self._factor for side in (program.row_lo, program.row_hi)]
            np.maximum.at(lb.T, self._tied, np.minimum(*ends).T)
            np.minimum.at(ub.T, self._tied, np.maximum(*ends).T)
        lb = np.minimum(lb, program.ub)
        return lb, np.maximum(ub, lb)

    def broken(self, points: np.ndarray) -> np.ndarray:
        """[B, rows]: the rows that no choice of the continuous variables can meet."""
        program, given = self._program, (self._given @ points.T).T
        slack = SLACK * (1 + np.abs(given))
        return (given + self._least > program.row_hi + slack) | (given + self._most < program.row_lo - slack)


class Moves:
    def __init__(self, program: Program, links: Links, rng: np.random.Generator) -> None:
        self._program, self._links, self._rng = program, links, rng
        self._integers = np.flatnonzero(program.integer & (program.lb < program.ub))

    def singles(self, x: np.ndarray, limit: int) -> sp.csr_array:
        """Steps of one integer, [K, n]: by one, and in a wide range by powers of two."""
        program, integers = self._program, self._integers
        reach = np.minimum(program.ub - program.lb, 16 * np.maximum(np.abs(x), 64))[integers]
        lengths = 2.0 ** np.arange(np.log2(reach.max(initial=1.0)) + 1)
        lengths = np.concatenate([lengths, -lengths])
        moved = x[integers, None] + lengths
        allowed = (program.lb[integers, None] <= moved) & (moved <= program.ub[integers, None])
        variable, length = np.nonzero(allowed & (np.abs(lengths) <= reach[:, None]))
        cells = np.arange(len(variable)), integers[variable]
        return self._some(sp.csr_array((lengths[length], cells), shape=(len(variable), len(x))), limit)

    def pairs(self, x: np.ndarray, singles: sp.csr_array, limit: int) -> sp.csr_array:
        """All pairs if they are few. Otherwise swaps come first: one step mends a row that the other breaks."""
        count = singles.shape[0]
        if count * (count - 1) // 2 <= limit:
            first, second = np.triu_indices(count, 1)
        else:
            swaps = self._swaps(x, singles, limit)
            first, second = np.hstack(
                [swaps, self._rng.integers(count, size=(2, (limit - swaps.shape[1]) // 2))]
            )
        distinct = singles.indices[first] != singles.indices[second]
        return singles[first[distinct]] + singles[second[distinct]]

    def apply(self, x: np.ndarray, steps: sp.csr_array) -> np.ndarray:
        """The points after these steps. A step that switches a continuous variable on gives several."""
        points = x + steps.toarray()
        lb, ub = self._links.box(points)
        was_lb, was_ub = self._links.box(x[None])
        opened = (was_lb == was_ub) & (lb < ub)
        rows = opened.any(1)
        points = np.clip(points, lb, ub)
        room = np.where(np.isfinite(ub - lb), ub - lb, 1.0)[rows]
        floor = np.where(np.isfinite(lb), lb, np.minimum(points, ub - 1.0))[rows]
        spread = [np.where(opened[rows], floor + level * room, points[rows]) for level in LEVELS]
        return np.vstack([points[~rows], *spread])

    def _swaps(self, x: np.ndarray, singles: sp.csr_array, limit: int) -> np.ndarray:
        """[2, K] indices of singles. Short rows, such as one-hot choices, are served first."""
        program = self._program
        effect = sp.csr_array(program.matrix @ singles.T)
        activity = program.matrix @ x
        found = [np.zeros((2, 0), dtype=int)]
        lengths = np.diff(effect.indptr)
        rows = np.flatnonzero(lengths > 1)
        for row in rows[np.argsort(lengths[rows], kind="stable")]:
            cells = slice(effect.indptr[row], effect.indptr[row + 1])
            steps, change = effect.indices[cells], effect.data[cells]
            after = activity[row] + change
            if ((after > program.row_hi[row] + SLACK) | (after < program.row_lo[row] - SLACK)).any():
                up, down = steps[change > 0], steps[change < 0]
                chosen = self._rng.choice(len(up) * len(down), min(len(up) * len(down), limit), replace=False)
                found.append(np.stack([up[chosen // max(len(down), 1)], down[chosen % max(len(down), 1)]]))
                if (limit := limit - len(chosen)) == 0:
                    break
        return np.unique(np.hstack(found), axis=1)

    def _some(self, steps: sp.csr_array, limit: int) -> sp.csr_array:
        count = steps.shape[0]
        return steps if count <= limit else steps[np.sort(self._rng.choice(count, limit, replace=False))]
