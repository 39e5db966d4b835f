"""Arrays whose rows each belong to a store. With one store, each of these is the plain operation."""

import numpy as np

from nnoa.arrays import ranks


def own(table: np.ndarray, store: np.ndarray) -> np.ndarray:
    """Each row's entry of a table [S, ...]. One of [1, ...] is every store's, and broadcasts."""
    return table if len(table) == 1 else table[store]


def lowest(values: np.ndarray, store: np.ndarray, count: int) -> np.ndarray:
    """[S]: each store's least value; infinite if it has none."""
    if count == 1:
        return values.min(initial=np.inf, keepdims=True)
    least = np.full(count, np.inf)
    np.minimum.at(least, store, values)
    return least


def leading(rows: np.ndarray, store: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The first `counts` [S] of each store's among some rows, in their order. `store` is of all rows."""
    if len(counts) == 1:
        return rows[: counts[0]]
    order = store[rows].argsort(kind="stable")
    owner, kept = store[rows[order]], np.empty(len(rows), bool)
    kept[order] = ranks(owner) < counts[owner]
    return rows[kept]
