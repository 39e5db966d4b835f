"""Columns and rows of a MILP, written a vector at a time."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import rows_of
from nnoa.model.polytope import Polytope

# Entries of new rows: a matrix; a column and a coefficient for each row; or rows, columns and coefficients.
Term: TypeAlias = sp.csr_array | tuple[Any, Any] | tuple[Any, Any, Any]


class Sheet:
    def __init__(self, lb: np.ndarray, ub: np.ndarray) -> None:
        self._columns, self._sides = [np.array([lb, ub])], [np.zeros((2, 0))]
        self._entries: list[list[np.ndarray]] = [[np.zeros(0, int), np.zeros(0, int), np.zeros(0)]]
        self._integers = [np.zeros(0, int)]
        self.width, self.height = len(lb), 0

    def columns(self, lb: np.ndarray, ub: np.ndarray) -> np.ndarray:
        self._columns.append(np.array([lb, ub], float))
        self.width += len(lb)
        return np.arange(self.width - len(lb), self.width)

    def make_whole(self, columns: np.ndarray) -> None:
        self._integers.append(columns)

    def rows(self, lo: Any, hi: Any, *terms: Term) -> None:
        """At least one side is a vector, which gives the number of rows."""
        sides = np.array(np.broadcast_arrays(lo, hi), float)
        count = sides.shape[1]
        for term in terms if count else ():
            if isinstance(term, tuple):
                row, column, value = term if len(term) == 3 else (np.arange(count), *term)
            else:
                row, column, value = rows_of(term), term.indices, term.data
            self._entries.append(list(np.broadcast_arrays(row + self.height, column, value)))
        self._sides.append(sides)
        self.height += count

    def finish(self) -> Polytope:
        """A row with a coefficient that is not finite, as from an unbounded range, is left blank."""
        row, column, value = map(np.concatenate, zip(*self._entries, strict=True))
        lo, hi = np.concatenate(self._sides, axis=1)
        blank = np.bincount(row, ~np.isfinite(value), self.height) > 0
        lo, hi = np.where(blank | ~(lo < np.inf), -np.inf, lo), np.where(blank | ~(hi > -np.inf), np.inf, hi)
        keep = (value != 0) & ~blank[row]
        matrix = sp.csr_array((value[keep], (row[keep], column[keep])), shape=(self.height, self.width))
        integer = np.zeros(self.width, bool)
        integer[np.concatenate(self._integers)] = True
        lb, ub = np.concatenate(self._columns, axis=1)
        return Polytope(lb, ub, integer, matrix, lo, hi)
