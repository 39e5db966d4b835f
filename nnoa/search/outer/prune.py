"""Keep the master small by dropping cuts that no longer matter."""

from collections import deque

import numpy as np

from nnoa.search.outer.cutter import Cutter
from nnoa.search.outer.relaxation import MasterPoint

RECENT = 3  # points
FAR = 4.0  # times the recent points' spread


class Pruner:
    """Once the recent points cluster, drops early cuts that were made far from them.

    It waits longer after each pruning, so that in the end the loop runs unpruned for as long as it needs.
    """

    def __init__(self, cutter: Cutter) -> None:
        self._cutter = cutter
        self._recent: deque[tuple[np.ndarray, int]] = deque(maxlen=RECENT)
        self._pause = self._wait = float(RECENT)

    def prune(self, point: MasterPoint) -> None:
        """Call it with each master's point, before cutting there."""
        relaxation, cuts = self._cutter.relaxation, self._cutter.relaxation.cuts
        self._recent.append((point.x, cuts.made))
        self._wait -= 1
        if self._wait > 0:
            return
        spread = max(float(np.linalg.norm(x - point.x)) for x, _ in self._recent)
        far = cuts.distances(self._cutter.slots(point.x)) > FAR * spread
        dropped = far & (cuts.serial < self._recent[0][1]) & (relaxation.slacks(point) > 1e-6)
        if dropped.any():
            relaxation.drop_cuts(dropped)
            self._pause = self._wait = 1.5 * self._pause
