"""How hard to solve each master."""

import numpy as np

from nnoa.master.protocol import Settings
from nnoa.search.outer.relaxation import Answer
from nnoa.search.tracker import Tracker

FIRST_NODES, GROWTH = 500, 1.5
USEFUL_SHARE = 0.35  # of the relaxation's gap, that a short master with the solver's own cuts must close


class Schedule:
    """Early masters are cut short. Their points bring the cuts and the cutoff that make the proof cheap.

    Make it once the relaxation is solved. Unless `tuned`, every master is solved in full, with no cutoff.
    """

    def __init__(self, tracker: Tracker, tuned: bool) -> None:
        self._tracker, self._tuned = tracker, tuned
        self._nodes = FIRST_NODES if tuned else None
        self._relaxed_bound, self._cutting_planes = tracker.bound, tuned
        self._stalls = 0

    def settings(self, reserve: float) -> Settings:
        """`reserve` is the time to leave for turning the master's point into a plan."""
        tracker = self._tracker
        known = [abs(value) for value in (tracker.value, tracker.bound) if np.isfinite(value)]
        return Settings(
            time_limit=max(tracker.remaining - reserve, 0.9 * tracker.remaining),
            rel_gap=0.0,
            abs_gap=0.0 if self._stalls else 0.3 * tracker.tolerance(min(known, default=0.0)),
            cutoff=tracker.cutoff if self._tuned or tracker.contradictions else np.inf,
            node_limit=self._nodes,
            cutting_planes=self._cutting_planes,
            careful=self._stalls > 1 or tracker.contradictions > 0,
        )

    def advance(self, answer: Answer, progress: bool) -> bool:
        """Take note of an iteration. False once not even a careful, exact master gets anywhere."""
        cut_short = answer.outcome == "limit" and (
            self._nodes is not None or self._tracker.remaining < np.inf
        )
        if cut_short and self._nodes is not None:
            self._nodes = int(GROWTH * self._nodes) if progress else None
            best = min([self._tracker.value, *(point.objective for point in answer.points)])
            closed = answer.bound - self._relaxed_bound
            self._cutting_planes &= closed >= USEFUL_SHARE * (best - self._relaxed_bound)
        self._stalls = 0 if progress or cut_short else self._stalls + 1
        return self._stalls <= 2
