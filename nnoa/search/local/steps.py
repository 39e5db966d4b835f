"""Trust-region steps through the master: sparse, so for any size, and exact on the linear rows.

A step is a sum of columns: a bounded slide of each continuous variable, priced by slopes, and any of the
given integer moves, priced by their measured effect. Pieces that are proved to curve the right way also
obey every tangent kept from earlier steps, so their model only gets better.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nnoa.master.protocol import Master, Settings
from nnoa.search.dense.functions import Functions, finite_tangents, units

PENALTY = 1e3  # on a scaled nonlinear row's violation, where the largest cost is one
KEPT_TANGENTS = 8
NODES = 50
NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Centre:
    x: np.ndarray  # [n]
    pieces: np.ndarray  # [P]
    slopes: sp.csr_array  # [P, n]
    values: np.ndarray  # [1 + m]


class Stepper:
    def __init__(self, functions: Functions) -> None:
        self._functions, self._search = functions, functions.search
        pieces, (convex, concave) = self._search.oracle.pieces, self._search.program.needs
        self._needed = convex | concave
        sign = (convex & ~concave & pieces.convex).astype(float) - (concave & ~convex & pieces.concave)
        self._exact = np.flatnonzero(sign)
        self._sign = sign[self._exact]
        self._tangents: deque[Centre] = deque(maxlen=KEPT_TANGENTS)

    def centre(self, x: np.ndarray) -> Centre | None:
        """None where a module is undefined."""
        support = self._search.oracle.pieces.support
        pieces, slopes, exact = finite_tangents(self._search, x[None])
        pieces = np.where(self._needed, pieces, 0.0)
        slopes = np.where(np.repeat(self._needed, np.diff(support.indptr)), slopes[0], 0.0)
        if not (np.isfinite(pieces).all() and np.isfinite(slopes).all()):
            return None
        jacobian = sp.csr_array((slopes, support.indices, support.indptr), shape=support.shape)
        centre = Centre(x, pieces[0], jacobian, self._functions.combine(x[None], pieces)[0])
        if exact[0] and len(self._exact):
            self._tangents.append(centre)
        return centre

    def slide(
        self, x: np.ndarray, lb: np.ndarray, ub: np.ndarray, steps: int, tolerance: float
    ) -> np.ndarray:
        """Successive LPs over a box. Each variable's radius shrinks when it turns back."""
        functions, centre = self._functions, self.centre(x)
        radius, previous, best, least = np.full(len(x), 0.02), np.zeros(len(x)), x, np.inf
        if centre is None:
            return x
        for _ in range(steps):
            reach = radius * units(self._search, centre.x)
            columns, lo, hi = _slides(centre.x, lb, ub, reach)
            master, prices = self._model(centre, columns, centre.slopes @ columns, lo, hi, 0)
            found = master.solve_lp(self._search.tracker.remaining)
            master.close()
            self._search.tracker.checkpoint()
            if found.x is None or found.duals is None:
                if radius.min() >= 1:
                    break
                radius = np.minimum(10 * radius, 1.0)  # the linear rows are out of reach
                continue
            step = columns @ found.x[: len(lo)]
            trial = self.centre(np.clip(centre.x + step, lb, ub))
            penalty = 1.5 * np.abs(found.duals[: len(prices)]) * prices
            gain = -np.inf if trial is None else self._merit(centre, penalty) - self._merit(trial, penalty)
            if trial is not None and functions.feasible(trial.values[None])[0] and trial.values[0] < least:
                best, least = trial.x, trial.values[0]
            if trial is not None and gain >= 0:
                centre = trial
                radius *= np.where(step * previous < 0, 0.5, np.where(np.abs(step) > 0.99 * reach, 1.3, 0.8))
                previous = step
            else:
                radius /= 3
            if (
                abs(gain) <= tolerance and least <= centre.values[0] + tolerance
            ) or radius.max() < NEGLIGIBLE:
                break
        return best if np.isfinite(least) else centre.x

    def combine(
        self, x: np.ndarray, moves: sp.csr_array, effects: sp.csr_array, counts: list[int]
    ) -> np.ndarray:
        """For each count, x after the best set of at most that many moves [K, n], if their effects [K, P] add."""
        program, tracker, centre = self._search.program, self._search.tracker, self.centre(x)
        if centre is None:
            return np.zeros((0, len(x)))
        reach = 0.05 * units(self._search, x) * ~program.integer
        slides, lo, hi = _slides(x, program.lb, program.ub, reach)
        count = moves.shape[0]
        columns = sp.hstack([slides, moves.T], format="csr")
        changes = sp.hstack([centre.slopes @ slides, effects.T], format="csr")
        master, _ = self._model(
            centre, columns, changes, np.append(lo, [0.0] * count), np.append(hi, [1.0] * count), count
        )
        width = columns.shape[1] + len(self._exact) + 2 * self._functions.curved
        touched = sp.hstack([sp.csr_array(slides.shape), (moves.T != 0).astype(float)], format="csr")
        _add(master, width, touched, -np.inf, 1.0)
        _add(master, width, columns, program.lb - x, program.ub - x)
        every_move = sp.csr_array((np.arange(columns.shape[1]) >= len(lo))[None].astype(float))
        points = []
        for most in sorted(counts, reverse=True):
            _add(master, width, every_move, 1.0, most)
            settings = Settings(tracker.remaining, rel_gap=0.02, node_limit=NODES, cutting_planes=False)
            found = master.solve_milp(settings).x
            tracker.checkpoint()
            if found is None:
                break
            points.append(x + columns @ found[: columns.shape[1]])
        master.close()
        stacked = np.reshape(points, (-1, len(x)))
        return np.clip(np.where(program.integer, np.round(stacked), stacked), program.lb, program.ub)

    def _merit(self, centre: Centre, penalty: np.ndarray) -> float:
        excess = self._functions.excess(centre.values[None])[0]
        if (excess[len(penalty) :] > self._search.options.feasibility_tol).any():
            return np.finfo(float).max  # any step that reaches the linear rows is progress
        return centre.values[0] + penalty @ excess[: len(penalty)]

    def _model(
        self,
        centre: Centre,
        columns: sp.csr_array,
        changes: sp.csr_array,
        lo: np.ndarray,
        hi: np.ndarray,
        moves: int,
    ) -> tuple[Master, np.ndarray]:
        """The master, with the nonlinear rows first, and what turns their duals into the problem's units.

        Its columns are the given ones, the exact pieces' changes, and each nonlinear row's two violations.
        """
        functions, exact, curved = self._functions, self._exact, self._functions.curved
        changes = sp.csr_array(changes)
        piece_size = _row_sizes(changes[exact])
        modelled = np.ones(changes.shape[0])
        modelled[exact] = 0.0
        linear = sp.csr_array(functions.linear @ columns)
        head = linear[: 1 + curved] + functions.weights @ sp.diags_array(modelled) @ changes
        head = sp.hstack([head, functions.weights[:, exact] @ _diagonal(piece_size)], format="csr")
        size = _row_sizes(head)
        head = sp.csr_array(_diagonal(1 / size) @ head)

        cost = np.append(head[:1].toarray(), np.full(2 * curved, PENALTY))
        index = np.arange(len(cost))
        master = self._search.session.master(
            np.concatenate([lo, np.full(len(exact), -np.inf), np.zeros(2 * curved)]),
            np.append(hi, np.full(len(exact) + 2 * curved, np.inf)),
            cost,
            (len(lo) - moves <= index) & (index < len(lo)),
        )
        below, above = functions.lo - centre.values[1:], functions.hi - centre.values[1:]
        elastic = sp.hstack([head[1:], _diagonal(np.ones(curved)), _diagonal(-np.ones(curved))], format="csr")
        master.add_rows(elastic, below[:curved] / size[1:], above[:curved] / size[1:])
        _add(master, len(cost), linear[1 + curved :], below[curved:], above[curved:])
        cuts = [(changes[exact], np.zeros(len(exact)))]
        for old in self._tangents:
            if old is not centre:
                shortfall = old.pieces + old.slopes @ (centre.x - old.x) - centre.pieces
                cuts.append((old.slopes[exact] @ columns, shortfall[exact]))
        for slopes, shortfall in cuts:
            rows = _diagonal(self._sign) @ sp.hstack([-slopes, _diagonal(piece_size)], format="csr")
            _add(master, len(cost), rows, self._sign * shortfall, np.inf)
        return master, size[0] / size[1:]


def _slides(
    x: np.ndarray, lb: np.ndarray, ub: np.ndarray, reach: np.ndarray
) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """A column per variable that may move, scaled so that its bounds are within [-1, 1]."""
    free = np.flatnonzero((lb < ub) & (reach > 0))
    columns = sp.csr_array((reach[free], (free, np.arange(len(free)))), shape=(len(x), len(free)))
    return (
        columns,
        np.maximum((lb - x)[free] / reach[free], -1.0),
        np.minimum((ub - x)[free] / reach[free], 1.0),
    )


def _add(
    master: Master, width: int, rows: sp.csr_array, lo: np.ndarray | float, hi: np.ndarray | float
) -> None:
    """Add rows over the leading columns, scaled, less the empty ones."""
    rows = sp.csr_array(rows)
    size, kept = _row_sizes(rows), np.flatnonzero(np.diff(rows.indptr))
    rows = sp.csr_array(_diagonal(1 / size) @ rows)[kept]
    rows.resize(len(kept), width)
    master.add_rows(rows, (lo / size)[kept], (hi / size)[kept])


def _row_sizes(rows: sp.csr_array) -> np.ndarray:
    sizes = np.zeros(rows.shape[0])
    np.maximum.at(sizes, np.repeat(np.arange(len(sizes)), np.diff(rows.indptr)), np.abs(rows.data))
    return np.where(sizes > 0, sizes, 1.0)


def _diagonal(values: np.ndarray) -> sp.csr_array:
    index = np.arange(len(values) + 1)
    return sp.csr_array((values, index[:-1], index), shape=(len(values), len(values)))
