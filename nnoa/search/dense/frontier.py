"""The open nodes of the stores' trees, and which of them go next."""

from dataclasses import dataclass

import numpy as np

from nnoa.arrays import ranks
from nnoa.search.dense.sqp import Iterates


@dataclass
class Nodes(Iterates):
    bound: np.ndarray  # [B]: proved
    estimate: np.ndarray  # [B]: the relaxation's expected value, which orders the search
    depth: np.ndarray
    steps: np.ndarray  # taken since the node was made
    probe: np.ndarray  # a rounding that is tried for its plan alone, and no part of the proof


class Frontier:
    """Nodes are large, so they stay in their slots and only indices are sorted."""

    def __init__(self, roots: Nodes, stores: int) -> None:
        slots, self._stores = np.arange(8 * len(roots)), stores
        self._slots, self._open = roots[slots % len(roots)], slots < len(roots)
        self.node_bytes = sum(column[:1].nbytes for column in vars(roots).values())

    def __len__(self) -> int:
        return int(self._open.sum())

    @property
    def bytes(self) -> int:
        return len(self) * self.node_bytes

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self._slots.store[self._open], minlength=self._stores)

    @property
    def bounds(self) -> np.ndarray:
        return self._least(self._open)

    def push(self, nodes: Nodes) -> None:
        while len(self) + len(nodes) > len(self._open):
            self._slots = self._slots[np.tile(np.arange(len(self._open)), 2)]
            self._open = np.concatenate([self._open, np.zeros_like(self._open)])
        slots = np.flatnonzero(~self._open)[: len(nodes)]
        self._slots[slots] = nodes
        self._open[slots] = True

    def pop(self, best: np.ndarray, deepest: int) -> Nodes:
        """Take each store's probes, its `best` [S] most promising nodes, and the `deepest` of its rest."""
        nodes, slots = self._slots, np.flatnonzero(self._open)
        slots = slots[np.lexsort((nodes.estimate[slots], ~nodes.probe[slots], nodes.store[slots]))]
        store = nodes.store[slots]
        first = ranks(store) < (best + np.bincount(store, nodes.probe[slots], len(best)))[store]
        rest = slots[~first]
        rest = rest[np.lexsort((-nodes.depth[rest], nodes.store[rest]))]
        chosen = np.concatenate([slots[first], rest[ranks(nodes.store[rest]) < deepest]])
        self._open[chosen] = False
        return nodes[chosen]

    def prune(self, cutoffs: np.ndarray) -> np.ndarray:
        """Drop the nodes that cannot beat their store's cutoff, and return the least of their bounds."""
        beaten = self._open & (self._slots.bound >= cutoffs[self._slots.store])
        self._open &= ~beaten
        return self._least(beaten)

    def _least(self, chosen: np.ndarray) -> np.ndarray:
        nodes, bounds = self._slots, np.full(self._stores, np.inf)
        np.minimum.at(bounds, nodes.store[chosen & ~nodes.probe], nodes.bound[chosen & ~nodes.probe])
        return bounds
