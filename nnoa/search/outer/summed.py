"""The plain loop's view of a problem: one function for the objective, and one for each module row."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import entries_in, greatest
from nnoa.oracle.protocol import Oracle, Pieces
from nnoa.oracle.wiring import Wiring
from nnoa.search.context import Search


def summed(search: Search) -> Search:
    program = search.program
    priced = sp.csr_array(program.piece_cost[None])[: int(program.piece_cost.any())]
    oracle = _SummedOracle(search.oracle, sp.csr_array(sp.vstack([priced, program.nl_weights], format="csr")))
    count, rows = priced.shape[0] + len(program.nl_lo), len(program.nl_lo)
    piece_cost = (np.arange(count) < priced.shape[0]).astype(float)
    weights = sp.eye_array(rows, count, k=priced.shape[0], format="csr")
    return replace(search, oracle=oracle, program=replace(program, piece_cost=piece_cost, nl_weights=weights))


class _SummedOracle:
    """Its pieces are `weights @ pieces`. They serve cuts alone, and do not add up to the outputs."""

    def __init__(self, inner: Oracle, weights: sp.csr_array) -> None:
        self._inner, self._weights, parts = inner, weights, inner.pieces
        support = sp.csr_array(abs(weights) @ parts.support.astype(float))
        support.sort_indices()
        uses = weights.tocoo()
        use, source = entries_in(parts.support, uses.col)
        width, cells = support.shape[1], support.tocoo()
        wanted = uses.row[use].astype(np.int64) * width + parts.support.indices[source]
        target = np.searchsorted(cells.row.astype(np.int64) * width + cells.col, wanted)
        shape = support.nnz, parts.support.nnz
        self._slopes = sp.csr_array((uses.data[use], (target, source)), shape=shape)
        precision = greatest(uses.row, parts.precision[uses.col], weights.shape[0])
        output = parts.output[weights.indices[weights.indptr[:-1]]]
        unknown = np.zeros(len(output), dtype=bool)
        own = {
            "support": support,
            "output": output,
            "prove": lambda: np.stack([unknown, unknown]),
            "kinked": ~unknown,
        }
        self.pieces: Pieces = replace(parts, precision=precision, **own)
        self.module_calls = self.module_rows = 0  # the inner oracle counts them
        self.module_time = 0.0

    @property
    def wiring(self) -> Wiring:
        return self._inner.wiring

    def checked_outputs(self, points: np.ndarray) -> np.ndarray:
        return self._inner.checked_outputs(points)

    def outputs(self, points: np.ndarray) -> np.ndarray:
        return self._inner.outputs(points)

    def values(self, points: np.ndarray) -> np.ndarray:
        return (self._weights @ self._inner.values(points).T).T

    def tangents(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._add_up(*self._inner.tangents(points))

    def subgradients(
        self, points: np.ndarray, lb: np.ndarray, ub: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._add_up(*self._inner.subgradients(points, lb, ub))

    def sums(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self._inner.sums(points, weights @ self._weights)
        return (self._weights @ values.T).T, gradients

    def _add_up(self, values: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (self._weights @ values.T).T, (self._slopes @ slopes.T).T

    def curvature(self, lb: np.ndarray, ub: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.pieces.convex, self.pieces.concave
