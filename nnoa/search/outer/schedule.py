"""How hard to solve each master."""

import numpy as np

from nnoa.master.protocol import Settings
from nnoa.search.outer.relaxation import Answer
from nnoa.search.tracker import Tracker


class Schedule:
    def __init__(self, tracker: Tracker, tuned: bool) -> None:
        self._tracker, self._tuned = tracker, tuned
        self._stalls = 0

    def settings(self, reserve: float) -> Settings:
        """`reserve` is the time to leave for turning the master's point into a plan."""
        tracker = self._tracker
        time_limit = max(tracker.remaining - reserve, 0.8 * tracker.remaining)
        known = [abs(value) for value in (tracker.value, tracker.bound) if np.isfinite(value)]
        gap = 0.0 if self._stalls else 0.3 * tracker.tolerance(min(known, default=0.0))
        cutoff = tracker.cutoff if self._tuned or tracker.contradictions else np.inf
        return Settings(time_limit, 0.0, gap, cutoff, careful=self._stalls > 1 or tracker.contradictions > 0)

    def advance(self, answer: Answer, progress: bool) -> bool:
        """Take note of an iteration. False once not even a careful, exact master gets anywhere."""
        self._stalls = 0 if progress or answer.outcome == "limit" else self._stalls + 1
        return self._stalls <= 2
