"""Outputs that are proved to curve the right way keep their tangents. They need no enclosure or bounds."""

import numpy as np
import scipy.sparse as sp

from nnoa.analysis.rows.sheet import Sheet
from nnoa.arrays import rows_of, scale_rows
from nnoa.search.context import Search
from nnoa.search.outer.tangents import ROUNDINGS

SEEDS = 5
STEEPEST, HIGHEST = 1e8, 1e11  # a cut's largest slope and intercept, in its piece's unit
SMALLEST_VIOLATION = 1e-7  # in that unit
RETREAT = np.array([1e-9, 1e-6, 1e-4, 1e-2, 0.1, 0.3, 0.6, 0.9, 0.99])  # shares of the way to safe ground


class PieceCuts:
    """Each piece has a column, from `start` on, that lies above its cuts. It holds sign * piece / unit."""

    def __init__(self, search: Search, proved: np.ndarray, start: int) -> None:
        """`proved` [down or up, m] marks the outputs that cuts keep from being too low, or too high."""
        self._search, self._proved, self._start = search, proved, start
        side, self._piece = np.nonzero(proved[:, search.oracle.pieces.output])
        self._sign, self.width = 1.0 - 2.0 * side, start + len(side)
        self._unit = np.ones(len(side))
        self._slopes, self._intercepts = [sp.csr_array((0, self.width))], [np.zeros(0)]
        if len(side):
            self._seed()

    def __len__(self) -> int:
        return len(self._piece)

    def write(self, sheet: Sheet, output_columns: np.ndarray) -> None:
        """The rows that tie each output to its pieces, and the cuts so far."""
        pieces = self._search.oracle.pieces
        for outputs, sign in zip(map(np.flatnonzero, self._proved), (1, -1), strict=True):
            own = np.flatnonzero(self._sign == sign)
            row = outputs.searchsorted(pieces.output[self._piece[own]])
            terms = sign * pieces.linear[outputs], (row, self._start + own, self._unit[own])
            sheet.rows(-np.inf, -sign * pieces.constant[outputs], *terms, (output_columns[outputs], -sign))
        sheet.rows(-np.inf, -np.concatenate(self._intercepts), sp.vstack(self._slopes, format="csr"))

    def cut_at(self, x: np.ndarray) -> None:
        if len(self):
            slopes, intercept, usable = self._at(x[None])[0]
            self._keep(slopes, intercept, usable)

    def separate(self, columns: np.ndarray) -> bool:
        """Cut the master's point off if it underrates a piece. At a pole, cut nearer safe ground."""
        if not len(self):
            return False
        search, program = self._search, self._search.program
        x = np.clip(columns[: len(program.lb)], program.lb, program.ub)
        pending, made = np.ones(len(self), bool), len(self._slopes)
        safe = (
            search.anchors[0]
            if search.tracker.best is None
            else (search.tracker.best.x + search.anchors[0]) / 2
        )
        for points in x[None], x + RETREAT[:, None] * (safe - x):
            for slopes, intercept, usable in self._at(points) if pending.any() else ():
                with np.errstate(invalid="ignore"):
                    violated = slopes @ columns[: self.width] + intercept > SMALLEST_VIOLATION
                self._keep(slopes, intercept, pending & usable & violated)
                pending &= ~usable
        return len(self._slopes) > made

    def _seed(self) -> None:
        search, program, anchor = self._search, self._search.program, self._search.anchors[0]
        (values,), (slopes,) = search.oracle.tangents(anchor[None])
        rises = abs(search.oracle.pieces.jacobian(slopes)) @ np.minimum(program.ub - program.lb, 1.0)
        size = np.nan_to_num(np.abs(values) + rises, nan=1.0)[self._piece]
        self._unit = np.where(size > 0, np.clip(size, 1e-12, 1.0), 1.0)
        lo = np.where(np.isfinite(program.lb), program.lb, anchor - 10)
        hi = np.where(np.isfinite(program.ub), program.ub, anchor + 10)
        shares = search.rng.permuted(np.tile(np.linspace(0, 1, SEEDS)[:, None], len(anchor)), axis=0)
        for slopes, intercept, usable in self._at(np.vstack([anchor, lo + (hi - lo) * shares])):
            self._keep(slopes, intercept, usable)

    def _at(self, points: np.ndarray) -> list[tuple[sp.csr_array, np.ndarray, np.ndarray]]:
        """For each point: rows and intercepts whose sums are at most zero, and which of them are usable."""
        search, program, pieces = self._search, self._search.program, self._search.oracle.pieces
        search.tracker.checkpoint()
        points, free = np.clip(points, program.lb, program.ub), program.lb < program.ub
        reach = np.where(np.isfinite(program.ub - program.lb), np.minimum(program.ub - program.lb, 1e3), 1.0)
        own = sp.eye_array(len(self), self.width, k=self._start, format="csr")
        factor, found = self._sign / self._unit, []
        for x, values, entries in zip(
            points, *search.oracle.subgradients(points, program.lb, program.ub), strict=True
        ):
            with np.errstate(invalid="ignore", over="ignore"):
                entries = np.where(free[pieces.support.indices], entries, 0.0)
                slopes, value = (
                    scale_rows(pieces.jacobian(entries)[self._piece], factor),
                    factor * values[self._piece],
                )
                size = np.abs(value) + abs(slopes) @ (np.abs(x) + reach)
                intercept = value - slopes @ x - ROUNDINGS * pieces.precision[self._piece] * size
                steepness = np.bincount(rows_of(slopes), np.abs(slopes.data), len(self))
            slopes.resize(own.shape)
            found.append((slopes - own, intercept, (np.abs(intercept) < HIGHEST) & (steepness < STEEPEST)))
        return found

    def _keep(self, slopes: sp.csr_array, intercept: np.ndarray, chosen: np.ndarray) -> None:
        if chosen.any():
            self._slopes.append(slopes[np.flatnonzero(chosen)])
            self._intercepts.append(intercept[chosen])
            self._search.tracker.cuts += int(chosen.sum())
