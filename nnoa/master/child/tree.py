"""A short branch and bound over the warm LP.

Most masters need only a few nodes, which cost less here than a solver's cold start does. Each bound
is checked and there is no integer tolerance, so this also settles what big-M rows make a solver get wrong.
"""

import heapq
import itertools
from collections.abc import Callable

import numpy as np

from nnoa.master.arrays import Model
from nnoa.master.protocol import Solution

# The bounds that a node sets, in order: column, lower, upper.
_Path = tuple[tuple[int, float, float], ...]


class Tree:
    def __init__(
        self,
        model: Model,
        solve: Callable[[np.ndarray, np.ndarray], Solution],
        is_settled: Callable[[float], bool],
    ) -> None:
        """`solve(lb, ub)` gives a node's LP; `is_settled(bound)` says that such a node can be left."""
        self._model, self._solve, self._is_settled = model, solve, is_settled
        self._open: list[tuple[float, int, _Path]] = [(-np.inf, 0, ())]
        self._order = itertools.count(-1, -1)
        self._closed_bound = np.inf

    @property
    def bound(self) -> float:
        return min(self._closed_bound, self._open[0][0] if self._open else np.inf)

    def grow(self, nodes: int) -> bool:
        """Plunge from the best open node, again and again. True if the search is complete."""
        node = None
        for _ in range(nodes):
            if not node and self._is_complete():
                break
            bound, _, path = node = node or heapq.heappop(self._open)
            lp = self._solve(*self._box(path))
            if lp.outcome not in ("optimal", "infeasible"):
                break
            node = self._branch(lp, max(bound, lp.bound), path)
        if node:
            heapq.heappush(self._open, node)
        return self._is_complete()

    def _is_complete(self) -> bool:
        return not self._open or self._is_settled(self._open[0][0])

    def _box(self, path: _Path) -> tuple[np.ndarray, np.ndarray]:
        lb, ub = self._model.lb.copy(), self._model.ub.copy()
        for column, lower, upper in path:
            lb[column], ub[column] = max(lb[column], lower), min(ub[column], upper)
        return lb, ub

    def _branch(self, lp: Solution, bound: float, path: _Path) -> tuple[float, int, _Path] | None:
        """Split on the most fractional integer: keep one side for later, and return the nearer."""
        if lp.x is not None and not self._is_settled(bound):
            distance = np.abs(lp.x - lp.x.round()) * self._model.integer
            column = int(distance.argmax())
            if distance[column]:
                floor = np.floor(lp.x[column])
                down, up = (column, -np.inf, floor), (column, floor + 1, np.inf)
                near, far = (down, up) if lp.x[column] - floor < 0.5 else (up, down)
                heapq.heappush(self._open, (bound, next(self._order), (*path, far)))
                return bound, next(self._order), (*path, near)
        self._closed_bound = min(self._closed_bound, bound)
        return None
