"""The open boxes."""

import numpy as np

from nnoa.search.splitting.boxes import Boxes
from nnoa.search.splitting.by_store import leading, lowest, own

MEMORY = 2**28  # bytes. Beyond it the newest boxes go first, which adds only a batch for each level of depth


class Frontier:
    """Boxes lie in the order they came. One that has gone leaves a hole, with an infinite bound."""

    def __init__(self, boxes: Boxes, stores: int) -> None:
        self._boxes, self._used, self._stores = boxes[np.arange(len(boxes))], len(boxes), stores
        self._capacity = MEMORY // sum(column[0].nbytes for column in vars(boxes).values())

    @property
    def _bounds(self) -> np.ndarray:
        return self._boxes.bound[: self._used]

    @property
    def _store(self) -> np.ndarray:
        return self._boxes.store[: self._used]

    @property
    def _open(self) -> np.ndarray:
        return np.flatnonzero(self._bounds < np.inf)

    def __len__(self) -> int:
        return int(np.count_nonzero(self._bounds < np.inf))

    @property
    def counts(self) -> np.ndarray:
        """[S]"""
        if self._stores == 1:
            return np.array([len(self)])
        return np.bincount(self._store[self._open], minlength=self._stores)

    @property
    def bounds(self) -> np.ndarray:
        """[S]"""
        return lowest(self._bounds, self._store, self._stores)

    def push(self, boxes: Boxes) -> None:
        if self._used + len(boxes) > len(self._boxes):
            kept = self._open
            self._used, spare = len(kept), len(boxes) + len(kept) // 2 + 64
            self._boxes = self._boxes[np.r_[kept, np.zeros(spare, int)]]
        self._boxes[np.arange(self._used, self._used + len(boxes))] = boxes
        self._used += len(boxes)

    def take(self, counts: np.ndarray) -> Boxes:
        """So many of each store: those with the lowest bounds, and of equals the newest."""
        chosen = self._open[::-1]
        if counts.min() < len(chosen) <= self._capacity:
            bounds = self._bounds[chosen]
            if self._stores > 1:
                chosen = chosen[bounds.argsort(kind="stable")]
            else:  # Its boxes may be too many to sort in each round.
                last = np.partition(bounds, counts[0])[counts[0]]
                chosen = np.r_[chosen[bounds < last], chosen[bounds == last]]
        chosen = leading(chosen, self._store, counts)
        taken = self._boxes[chosen]
        self._bounds[chosen] = np.inf
        return taken

    def sample(self, counts: np.ndarray, rng: np.random.Generator) -> Boxes:
        """Copies."""
        return self._boxes[leading(rng.permutation(self._open), self._store, counts)]

    def drop(self, cutoffs: np.ndarray) -> np.ndarray:
        """Forget the boxes whose bounds reach their store's cutoff, and return the least of those [S]."""
        (reached,) = ((self._bounds >= own(cutoffs, self._store)) & (self._bounds < np.inf)).nonzero()
        least = lowest(self._bounds[reached], self._store[reached], self._stores)
        self._bounds[reached] = np.inf
        return least
