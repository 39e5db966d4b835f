"""The sparse storage behind an expression. No operation here costs more than the entries it touches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import rows_of
from nnoa.model.limits import check_size

_MOST_PARTS = 32
_RESIDUE = 1e-14  # of the sizes that went into a sum


@dataclass(eq=False)
class Entries:
    """A flat array whose element `rows[t]` includes `values[t] * data[factors[t]] * symbol[columns[t]]`.

    Column j + 1 is variable j, column -j - 1 is output j of the sources, and column 0 is the number one.
    Factors index the parameters and what is derived from them; factor 0 is the number one.
    Rows are sorted, and the arrays are never written to.
    """

    size: int
    rows: np.ndarray
    columns: np.ndarray
    factors: np.ndarray
    values: np.ndarray

    @classmethod
    def constant(cls, array: np.ndarray) -> Entries:
        flat = array.ravel()
        (rows,) = flat.nonzero()
        zeros = np.zeros(len(rows), np.int64)
        return cls(flat.size, rows, zeros, zeros, flat[rows].astype(float))

    @classmethod
    def of_columns(cls, columns: np.ndarray) -> Entries:
        size = len(columns)
        return cls(size, np.arange(size), columns, np.zeros(size, np.int64), np.ones(size))

    @classmethod
    def of_factors(cls, factors: np.ndarray) -> Entries:
        size = len(factors)
        return cls(size, np.arange(size), np.zeros(size, np.int64), factors, np.ones(size))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each element's entries begin, and where the last one's end."""
        return np.searchsorted(self.rows, np.arange(self.size + 1))

    def pick(self, entries: np.ndarray | slice, size: int, rows: np.ndarray) -> Entries:
        """Some of the entries, placed in the given rows."""
        return Entries(size, rows, self.columns[entries], self.factors[entries], self.values[entries])

    def where(self, kept: np.ndarray) -> Entries:
        return self.pick(kept, self.size, self.rows[kept])

    def take(self, elements: np.ndarray) -> Entries:
        if len(elements) == 1:
            first, last = self.starts[elements[0]], self.starts[elements[0] + 1]
            return self.pick(slice(first, last), 1, np.zeros(last - first, np.int64))
        firsts = self.starts[elements]
        counts = self.starts[elements + 1] - firsts
        check_size("coefficients", int(counts.sum()), "This expression")
        rows = np.repeat(np.arange(len(elements)), counts)
        entries = np.arange(len(rows)) + (firsts - (counts.cumsum() - counts))[rows]
        return self.pick(entries, len(elements), rows)

    def scaled(self, weights: float | np.ndarray) -> Entries:
        """Each entry times its weight, less those that vanish."""
        scaled = Entries(self.size, self.rows, self.columns, self.factors, self.values * weights)
        if np.count_nonzero(scaled.values) == len(self):
            return scaled
        return scaled.where(scaled.values != 0)

    def mapped(self, matrix: sp.csr_array) -> Entries:
        """The matrix times the elements."""
        entries = self.take(matrix.indices.astype(np.int64))
        targets = rows_of(matrix)
        values = entries.values * matrix.data[entries.rows]
        product = Entries(matrix.shape[0], targets[entries.rows], entries.columns, entries.factors, values)
        return product if len(self) == 0 or self._all_unlike() else product.collected()

    def collected(self) -> Entries:
        """The same array, from rows in any order, with like entries added up."""
        if len(self) < 2:
            return self
        order = np.lexsort((self.factors, self.columns, self.rows))
        rows, columns, factors = self.rows[order], self.columns[order], self.factors[order]
        new = (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1]) | (factors[1:] != factors[:-1])
        (firsts,) = np.concatenate(([True], new)).nonzero()
        values = self.values[order]
        values = cancelled(np.add.reduceat(values, firsts), np.add.reduceat(np.abs(values), firsts))
        kept = firsts[values != 0]
        return Entries(self.size, rows[kept], columns[kept], factors[kept], values[values != 0])

    def _all_unlike(self) -> bool:
        """A quick test that holds for a plain variable, and spares its products a sort."""
        return bool((self.columns[1:] > self.columns[:-1]).all())


def cancelled(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The sums, with zero for one that is only the rounding of its terms, as in 1.1 - 0.8 - 0.3."""
    return np.where(np.abs(sums) < np.minimum(_RESIDUE * sizes, 0.5), 0.0, sums)  # whole sums are exact


def add_up(rows: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The total of each row's values."""
    return cancelled(np.bincount(rows, values, size), np.bincount(rows, np.abs(values), size))


def stacked(parts: Sequence[Entries]) -> Entries:
    """The parts' elements, one after another."""
    starts = np.cumsum([0, *(part.size for part in parts)])
    return join(parts, int(starts[-1]), starts[:-1])


def join(parts: Sequence[Entries], size: int, offsets: Sequence[int] | np.ndarray | None = None) -> Entries:
    """All the entries, each part moved down by its offset. Where parts share rows, `collected` sorts them."""
    counts = [len(part.rows) for part in parts]
    check_size("coefficients", sum(counts), "This expression")
    if not parts:
        return Entries.constant(np.zeros(size))
    rows = np.concatenate([part.rows for part in parts])
    return Entries(
        size,
        rows if offsets is None else rows + np.repeat(offsets, counts),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.factors for part in parts]),
        np.concatenate([part.values for part in parts]),
    )


def add_lazily(left: tuple[Entries, ...], right: tuple[Entries, ...]) -> tuple[Entries, ...]:
    """The parts of a sum. Only parts of like length are merged, so a long chain of sums is not quadratic."""
    parts = left + right
    if len(parts) <= _MOST_PARTS:
        return parts
    ordered = sorted(parts, key=len, reverse=True)
    kept, rest = 0, sum(map(len, ordered))
    while 2 * len(ordered[kept]) > rest and kept < len(ordered) - 1:
        rest -= len(ordered[kept])
        kept += 1
    return (*ordered[:kept], join(ordered[kept:], parts[0].size).collected())
