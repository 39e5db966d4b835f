"""Variables that no module reads and whose best value follows from the others.

The worst of several outputs is one, and so is a flag that may be set only if an output passes. A search
that treats them as free sees a plateau: only the worst output matters, and a near miss counts for nothing.
So they are computed, and softened: the worst becomes a soft minimum, and a flag an S-curve of its miss.
"""

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from nnoa.arrays import rows_of
from nnoa.oracle.grouping import selection
from nnoa.search.dense.functions import Functions

LEAD = 1.0  # a soft flag is half set when it misses by so many widths
HARD = 1e-200  # the width of no softening

Softness = float | np.ndarray  # one for all points, or [B, 1]


class Followers:
    """Each gains by going one way, until it meets a *limit*: a row in which modules read all the rest.

    Inside, a follower's value is signed so that it gains by rising.
    """

    def __init__(self, functions: Functions) -> None:
        search, program = functions.search, functions.search.program
        unread = program.lb < program.ub
        unread[search.oracle.pieces.support[np.flatnonzero(program.needs.any(0))].indices] = False
        cells = functions.linear[1:].tocsc().tocoo()
        row, column, factor = (
            part[unread[cells.col] & (cells.data != 0)] for part in (*cells.coords, cells.data)
        )
        lo, hi, alone = functions.lo[row], functions.hi[row], np.bincount(row)[row] == 1
        stops_rise, stops_fall = np.isfinite(np.where(factor > 0, [hi, lo], [lo, hi]))

        def anywhere(flagged: np.ndarray) -> np.ndarray:
            return np.bincount(column[flagged], minlength=len(unread)) > 0

        wish = 1.0 * ((program.cost < 0) | anywhere(stops_fall & ~alone))
        wish -= (program.cost > 0) | anywhere(stops_rise & ~alone)
        pins = alone & (lo == hi) & ~program.integer[column]
        pinned = anywhere(pins)
        wish[pinned] = 1.0
        stops = alone & (wish[column] != 0) & np.where(wish[column] > 0, stops_rise, stops_fall)
        limits = np.where(pinned[column], pins, stops)

        self.columns, self._starts, self._owner = np.unique(
            column[limits], return_index=True, return_inverse=True
        )
        self.mask = anywhere(limits)
        self.rows = 1 + row[limits]  # each limit's place among the functions
        self._wish, self._whole = wish[self.columns], program.integer[self.columns]
        self._flag = self._whole & (program.ub - program.lb == 1)[self.columns]
        self._factor = factor[limits] * self._wish[self._owner]
        self._side = np.where(self._factor > 0, hi[limits], lo[limits])
        self._side += np.sign(self._factor) * self._whole[self._owner] * search.options.feasibility_tol / 2
        self._signed = sp.csr_array(functions.linear[:, self.columns].multiply(self._wish[None]))
        self._ends = self._range(program.lb, program.ub)
        self._limits_of = selection(self._owner, len(self)).T.tocsr()
        self._others = sp.csr_array(
            self._signed.multiply(~np.isin(np.arange(self._signed.shape[0]), self.rows)[:, None])
        )
        self._functions = functions
        self.most_limits = int(np.bincount(self._owner).max(initial=0))

    def __len__(self) -> int:
        return len(self.columns)

    def follow(
        self, x: np.ndarray, values: np.ndarray, lb: np.ndarray, ub: np.ndarray, softness: Softness = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points [B, n] and values with the followers set, and each one's slope in its limits [B, L]."""
        if not len(self):
            return x, values, np.empty((len(x), 0))
        was, (bottom, top) = self._wish * x[:, self.columns], self._range(lb, ub)
        limits = self._limits(was, values)
        width = self._widths(limits, softness)
        best, slopes = self._best(limits, self._starts, self._owner, np.arange(len(self)), width, bottom, top)
        best = np.where(np.isfinite(best), best, was)
        x, values = x.copy(), values + (self._signed @ (best - was).T).T
        x[:, self.columns] = self._wish * np.maximum(best, bottom)
        # A soft flag oversteps its limit, which is no violation while the flag could retreat.
        overstep = best[:, self._owner] - np.maximum(limits, bottom[:, self._owner])
        values[:, self.rows] -= self._factor * np.maximum(overstep, 0.0)
        return x, values, -slopes / self._factor

    def pull(self, weights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The weights [B, 1 + m] of a sum of the functions, with what acts through the followers."""
        if len(self):
            weights = weights.copy()
            weights[:, self.rows] += (self._signed.T @ weights.T).T[:, self._owner] * slopes
        return weights

    def sizes(self, sizes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """How far a step moves each function [B, 1 + m], from how far it would with the followers still."""
        if not len(self):
            return sizes
        moved = np.add.reduceat(np.abs(slopes) * sizes[:, self.rows], self._starts, axis=1)
        return np.sqrt(sizes**2 + (self._others.power(2) @ (moved**2).T).T)

    def sides(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows' sides, with each limit widened by the room that its follower has at x."""
        lo, hi = self._functions.lo.copy(), self._functions.hi.copy()
        room = (np.array(self._ends) - self._wish * x[self.columns])[:, self._owner] * self._factor
        lo[self.rows - 1] -= room.max(0)
        hi[self.rows - 1] -= room.min(0)
        return lo, hi

    def react(
        self, x: np.ndarray, values: np.ndarray, changes: sp.csr_array, softness: float
    ) -> sp.csr_array:
        """Changes [K, 1 + m] of the values at x, plus what the followers then do to all but their limits."""
        own = changes[:, self.rows]
        if own.nnz == 0:
            return changes
        limits, (bottom, top) = self._limits(self._wish * x[self.columns], values), self._ends
        width = self._widths(limits, softness)
        before, _ = self._best(limits, self._starts, self._owner, np.arange(len(self)), width, bottom, top)
        move, follower = sp.coo_array(abs(own) @ self._limits_of.T).coords
        pairs = self._limits_of[follower]
        group, limit = rows_of(pairs), pairs.indices
        limits = limits[limit] - own[move[group], limit] / self._factor[limit]
        after, _ = self._best(
            limits, pairs.indptr[:-1], group, follower, width[follower], bottom[follower], top[follower]
        )
        moved = sp.csr_array((after - before[follower], (move, follower)), shape=(own.shape[0], len(self)))
        return sp.csr_array(changes + moved @ self._others.T)

    def _range(self, lb: np.ndarray, ub: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = self._wish * lb[..., self.columns], self._wish * ub[..., self.columns]
        return np.minimum(*ends), np.maximum(*ends)

    def _limits(self, signed: np.ndarray, values: np.ndarray) -> np.ndarray:
        return signed[..., self._owner] + (self._side - values[..., self.rows]) / self._factor

    def _widths(self, limits: np.ndarray, softness: Softness) -> np.ndarray:
        """[..., F]: a share of the typical gap between a follower's limits, or of the flags' typical miss."""
        least = np.minimum.reduceat(limits, self._starts, axis=-1)
        roots = np.add.reduceat(np.sqrt(limits - least[..., self._owner]), self._starts, axis=-1)
        gaps = roots / np.bincount(self._owner)
        misses = np.sqrt(np.clip(self._ends[1] - least, 0.0, 1.0)) * self._flag
        miss = misses.sum(-1, keepdims=True) / np.maximum((misses > 0).sum(-1, keepdims=True), 1)
        return np.fmax(softness * np.where(self._flag, miss, gaps) ** 2, HARD)

    def _best(
        self,
        limits: np.ndarray,
        starts: np.ndarray,
        group: np.ndarray,
        follower: np.ndarray,
        width: np.ndarray,
        bottom: np.ndarray,
        top: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The value of each group of limits, which belongs to a `follower`, and its slope in each limit."""
        least = np.minimum.reduceat(limits, starts, axis=-1)
        shares = np.exp((least[..., group] - limits) / width[..., group])
        total = np.add.reduceat(shares, starts, axis=-1)
        best, soft = least - width * np.log(total), width > HARD
        flag = self._flag[follower] & soft & (bottom < top)
        credit = expit(LEAD - (top - best) / width)
        best = np.where(flag, bottom + credit, np.where(self._whole[follower] & ~soft, np.floor(least), best))
        rate = np.where(flag, credit * (1 - credit) / width, soft | ~self._whole[follower])
        # A soft minimum may sink below the range where the true one has not.
        held = (bottom == top) | (~flag & (least < bottom))
        rate = rate * ~held * (flag | (best < top))
        return np.where(held, bottom, np.minimum(best, top)), (rate / total)[..., group] * shares
