"""The inputs that each element may depend on: never too few, and exact for the usual operations."""

from collections.abc import Callable, Iterable
from itertools import chain

import numpy as np
import scipy.sparse as sp

from nnoa.oracle.graph.elements import Elements
from nnoa.oracle.graph.stencils import MAX_TAPS, Stencil, Taps

FEW = 256  # with this few labels, plain Python beats NumPy's overhead


class Supports:
    """Each element carries the label of a set of inputs. Equal sets share a label, and 0 is the empty set."""

    def __init__(
        self, elements: Elements, stencil_of: Callable[[int], Stencil], nodes: Iterable[int]
    ) -> None:
        graph = elements.graph
        self._width = graph.nodes[0].numel
        self._sets: list[tuple[int, ...]] = [(), *((column,) for column in range(self._width))]
        self._label_of = {members: label for label, members in enumerate(self._sets)}
        self._unions: dict[frozenset[int], int] = {}
        self._labels = np.zeros(elements.count, dtype=np.int32)
        self._labels[elements.of(0)] = elements.of(0)
        for index in graph.ancestors(nodes):
            node = graph.nodes[index]
            if node.varies and node.op is not None:
                parts = [self._read(taps) for taps in stencil_of(index).taps]
                if len(parts) > 1:
                    parts = [self._merge(np.stack(np.broadcast_arrays(*parts), axis=-1))]
                self._labels[elements.start[index] : elements.start[index + 1]].reshape(node.shape)[...] = (
                    parts[0]
                )

    def size(self, numbers: np.ndarray) -> int:
        """The number of entries in `matrix(numbers)`."""
        return int(np.array([len(members) for members in self._sets])[self._labels[numbers]].sum())

    def matrix(self, numbers: np.ndarray) -> sp.csr_array:
        """Ones at the inputs of each numbered element, [len(numbers), k]."""
        labels, rows = np.unique(self._labels[numbers], return_inverse=True)
        sets = [self._sets[label] for label in labels]
        columns = np.fromiter(chain.from_iterable(sets), dtype=np.int32)
        starts = np.cumsum([0, *map(len, sets)])
        return sp.csr_array((np.ones(len(columns)), columns, starts), shape=(len(sets), self._width))[rows]

    def _read(self, taps: Taps) -> np.ndarray:
        labels = self._labels[taps.source]
        if not taps.weight.all() and np.broadcast(labels, taps.weight).size <= 4 * MAX_TAPS:
            labels = labels * (taps.weight != 0)
        return self._merge(labels)

    def _merge(self, labels: np.ndarray) -> np.ndarray:
        """The label of the union along the last axis."""
        *shape, length = labels.shape
        if length == 1:
            return labels[..., 0]
        if not labels.size:
            return np.zeros(shape, dtype=np.int32)
        rows = labels.reshape(-1, length)
        if rows.size <= FEW:
            return np.array([self._union(row) for row in rows.tolist()], dtype=np.int32).reshape(shape)
        merged = rows.max(axis=1)
        mixed = ((rows != merged[:, None]) & (rows != 0)).any(axis=1)
        rows = rows[mixed]
        fresh = np.ones(len(rows), dtype=bool)  # broadcasting leaves long runs of equal rows
        fresh[1:] = (rows[1:] != rows[:-1]).any(axis=1)
        unions = np.array([self._union(row.tolist()) for row in rows[fresh]], dtype=np.int32)
        merged[mixed] = unions[fresh.cumsum() - 1]
        return merged.reshape(shape)

    def _union(self, labels: list[int]) -> int:
        key = frozenset(labels)
        if key not in self._unions:
            members = tuple(sorted(set().union(*[self._sets[label] for label in key])))
            self._unions[key] = self._label_of.setdefault(members, len(self._sets))
            if self._unions[key] == len(self._sets):
                self._sets.append(members)
        return self._unions[key]
