"""How hard to solve each master."""

import os

import numpy as np

from nnoa.master.protocol import Settings
from nnoa.search.outer.relaxation import Answer
from nnoa.search.tracker import Tracker

FIRST_NODES = int(os.environ.get("N0", 200))
GROWTH = float(os.environ.get("GR", 1.5))
JUMP = float(os.environ.get("JU", 8))
CUTS = bool(int(os.environ.get("CU", 1)))


class Schedule:
    """Early masters are cut short. Their points bring the cuts and the cutoff that make the proof cheap."""

    def __init__(self, tracker: Tracker, tuned: bool) -> None:
        self._tracker, self._tuned = tracker, tuned
        self._nodes = float(FIRST_NODES)
        self._stalls = 0

    def settings(self, reserve: float) -> Settings:
        """`reserve` is the time to leave for turning the master's point into a plan."""
        tracker = self._tracker
        known = [abs(value) for value in (tracker.value, tracker.bound) if np.isfinite(value)]
        return Settings(
            time_limit=max(tracker.remaining - reserve, 0.8 * tracker.remaining),
            rel_gap=0.0,
            abs_gap=0.0 if self._stalls else 0.3 * tracker.tolerance(min(known, default=0.0)),
            cutoff=tracker.cutoff if self._tuned or tracker.contradictions else np.inf,
            node_limit=int(self._nodes) if self._tuned and self._nodes < 1e8 else None,
            cutting_planes=CUTS,
            careful=self._stalls > 1 or tracker.contradictions > 0,
        )

    def advance(self, answer: Answer, progress: bool) -> bool:
        """Take note of an iteration. False once not even a careful, exact master gets anywhere."""
        if answer.outcome == "limit":
            self._nodes *= GROWTH if progress else JUMP
        self._stalls = 0 if progress or answer.outcome == "limit" else self._stalls + 1
        return self._stalls <= 2
