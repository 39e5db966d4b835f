"""A master's data in plain NumPy arrays. The parent and the child each keep a copy."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

# The name of a method of `Model`, and its arguments.
Change = tuple[str, tuple[Any, ...]]


@dataclass(frozen=True)
class Rows:
    """A sparse matrix, row after row: each row's number of entries, then their columns and values."""

    lengths: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32))
    columns: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int32))
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.lengths)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.lengths, self.columns, self.values)  # without the cached arrays

    @cached_property
    def starts(self) -> np.ndarray:
        return np.concatenate([[0], np.cumsum(self.lengths)]).astype(np.int32)

    @cached_property
    def owners(self) -> np.ndarray:
        """Each entry's row."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def reduce(self, operation: np.ufunc, entries: np.ndarray) -> np.ndarray:
        """Combine one number per entry into one per row. An empty row gives 0."""
        result = np.zeros(len(self))
        filled = self.lengths > 0
        result[filled] = operation.reduceat(entries, self.starts[:-1][filled])
        return result

    def times(self, x: np.ndarray) -> np.ndarray:
        return self.reduce(np.add, self.values * x[self.columns])

    def select(self, keep: np.ndarray) -> "Rows":
        entries = np.repeat(keep, self.lengths)
        return Rows(self.lengths[keep], self.columns[entries], self.values[entries])

    @staticmethod
    def stack(blocks: list["Rows"]) -> "Rows":
        return Rows(
            np.concatenate([block.lengths for block in blocks]),
            np.concatenate([block.columns for block in blocks]),
            np.concatenate([block.values for block in blocks]),
        )


class Model:
    """Minimise cost @ x with lo <= rows @ x <= hi, lb <= x <= ub and x[integer] whole."""

    def __init__(self, lb: np.ndarray, ub: np.ndarray, cost: np.ndarray, integer: np.ndarray) -> None:
        self.lb, self.ub, self.cost, self.integer = lb.copy(), ub.copy(), cost, integer
        self.lo, self.hi = np.zeros(0), np.zeros(0)
        self._blocks = [Rows()]

    @property
    def rows(self) -> Rows:
        if len(self._blocks) > 1:
            self._blocks = [Rows.stack(self._blocks)]
        return self._blocks[0]

    def add_rows(self, rows: Rows, lo: np.ndarray, hi: np.ndarray) -> None:
        self._blocks.append(rows)
        self.lo, self.hi = np.concatenate([self.lo, lo]), np.concatenate([self.hi, hi])

    def delete_rows(self, rows: np.ndarray) -> None:
        keep = np.ones(len(self.lo), bool)
        keep[rows] = False
        self._blocks = [self.rows.select(keep)]
        self.lo, self.hi = self.lo[keep], self.hi[keep]

    def set_row_bounds(self, rows: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> None:
        self.lo[rows], self.hi[rows] = lo, hi

    def set_bounds(self, columns: np.ndarray, lb: np.ndarray, ub: np.ndarray) -> None:
        self.lb[columns], self.ub[columns] = lb, ub

    def set_cost(self, cost: np.ndarray) -> None:
        self.cost = cost

    def variant(self, **arrays: np.ndarray) -> "Model":
        """A copy that shares the rows, with some of lb, ub, cost, integer, lo and hi replaced."""
        other = Model(*(arrays.get(name, getattr(self, name)) for name in ("lb", "ub", "cost", "integer")))
        other._blocks = [self.rows]
        other.lo, other.hi = arrays.get("lo", self.lo), arrays.get("hi", self.hi)
        return other
