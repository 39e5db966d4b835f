"""Make a plan out of an integer choice: fix the integers and solve for the rest."""

import numpy as np

from nnoa.search.outer import nlp
from nnoa.search.outer.cutter import Cutter, Visit
from nnoa.search.outer.relaxation import Point

ROUNDS = 40
MARGIN_ROUNDS = 8
DENSE = 3  # continuous variables in one leaf, from which tangents alone converge slowly
SMALL_NLP = 120


class Refiner:
    """With `by_lps`, the master's LP does the work wherever SciPy would be slower."""

    def __init__(self, cutter: Cutter, by_lps: bool) -> None:
        self._cutter, self._search, self._by_lps = cutter, cutter.search, by_lps
        leaves, integer = cutter.relaxation.leaves, cutter.search.program.integer
        self._integers = np.flatnonzero(integer)
        self._dense = leaves.total(leaves.free & ~integer[leaves.variable]).max(initial=0) >= DENSE
        self._seen: set[bytes] = set()
        self.slowest = 0.0  # seconds

    def refine(self, x: np.ndarray) -> int:
        """Offer the best plan with the integers of x, once per choice. Returns the cuts that it made."""
        search, program = self._search, self._search.program
        choice = np.round(x[self._integers]) + 0.0
        if choice.tobytes() in self._seen or (program.integer | (program.lb == program.ub)).all():
            return 0
        self._seen.add(choice.tobytes())
        search.counts["refinements"] += 1
        started, before = search.tracker.elapsed, search.tracker.cuts
        found = None
        if self._dense or not self._by_lps:
            found = nlp.solve_fixed(search, x, SMALL_NLP if self._by_lps else nlp.MAX_VARIABLES)
        if found is not None:
            search.tracker.offer(found)
            self._cutter.cut_at(found)
        if self._by_lps or found is None:
            with self._cutter.relaxation.fixed(self._integers, choice):
                self._solve_by_lps(rounds=ROUNDS if found is None else MARGIN_ROUNDS)
        self.slowest = max(self.slowest, search.tracker.elapsed - started)
        return search.tracker.cuts - before

    def step_inside(self, point: Point, visit: Visit) -> None:
        """For a point that no cut can separate, but that the modules do not accept."""
        with self._cutter.relaxation.fixed(self._integers, np.round(point.x[self._integers])):
            self._step_inside(visit)

    def _solve_by_lps(self, rounds: int) -> None:
        relaxation, tracker = self._cutter.relaxation, self._search.tracker
        first = relaxation.pool.made
        for _ in range(rounds):
            answer = relaxation.solve_lp()
            if answer.outcome != "optimal":
                return
            point, made = answer.points[0], relaxation.pool.made
            if answer.bound >= tracker.value:
                break
            visit = self._cutter.separate(point)
            feasible = (visit.excess <= self._search.options.feasibility_tol).all()
            value = tracker.offer(point.x)[0] if feasible and visit.objective < tracker.value else np.inf
            if np.isfinite(value) and value - answer.bound <= 0.1 * tracker.tolerance(value):
                break
            if not visit.added:
                if not feasible or visit.objective < tracker.value - 0.1 * tracker.tolerance(visit.objective):
                    self._step_inside(visit)
                break
        else:
            if not feasible:
                self._step_inside(visit)
        if self._search.options.prune is not False:
            # The cuts that bind at the end say all that the others did about this choice.
            serial = relaxation.pool.serial
            relaxation.drop_cuts((serial >= first) & (serial < made) & (relaxation.slacks(point) > 1e-6))

    def _step_inside(self, visit: Visit) -> None:
        """Tangents approach a row from outside. Tighten it by a growing margin until they land inside."""
        relaxation, margins = self._cutter.relaxation, np.zeros(len(visit.excess))
        for _ in range(MARGIN_ROUNDS):
            near = visit.excess > -1e-6 * relaxation.scales.rows
            least = np.maximum(
                np.where(np.isfinite(visit.excess), visit.excess, 0.0), 1e-7 * relaxation.scales.rows
            )
            margins = np.where(near, 3 * margins + 2 * least, margins)
            answer = relaxation.solve_lp(margins)
            if answer.outcome != "optimal" or np.isfinite(self._search.tracker.offer(answer.points[0].x)[0]):
                return
            visit = self._cutter.separate(answer.points[0])
