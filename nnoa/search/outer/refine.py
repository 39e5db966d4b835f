"""Make a plan out of an integer choice: fix the integers and solve for the rest."""

from dataclasses import replace

import numpy as np

from nnoa.search.outer import nlp
from nnoa.search.outer.cutter import Cutter, Visit
from nnoa.search.outer.relaxation import MasterPoint
from nnoa.search.outer.setup import build_cutter, seed_cuts

ROUNDS = 40
MARGIN_ROUNDS = 8
DENSE = 3  # continuous variables in one leaf, from which tangents alone converge slowly
SMALL_NLP = 120
LARGE_MASTER = 3000  # rows


class Refiner:
    """With `by_lps`, LPs do the work wherever SciPy would be slower."""

    def __init__(self, cutter: Cutter, by_lps: bool) -> None:
        self._cutter, self._search, self._by_lps = cutter, cutter.search, by_lps
        leaves, integer = cutter.relaxation.leaves, cutter.search.program.integer
        self._integers = np.flatnonzero(integer)
        self._dense = leaves.total(leaves.free & ~integer[leaves.variable]).max(initial=0) >= DENSE
        self._seen: set[bytes] = set()
        self.slowest = 0.0  # seconds

    def refine(self, x: np.ndarray) -> int:
        """Offer the best plan with the integers of x, once per choice. Returns the cuts that it made."""
        search, program, relaxation = self._search, self._search.program, self._cutter.relaxation
        choice = np.round(x[self._integers]) + 0.0
        if choice.tobytes() in self._seen or (program.integer | (program.lb == program.ub)).all():
            return 0
        self._seen.add(choice.tobytes())
        search.counts["refinements"] += 1
        started, before = search.tracker.elapsed, relaxation.cuts.made
        found = None
        if self._dense or not self._by_lps:
            found = nlp.solve_fixed(search, x, SMALL_NLP if self._by_lps else nlp.MAX_VARIABLES)
        if found is not None:
            search.tracker.offer(found)
            self._cutter.cut_at(found)
        if self._by_lps or found is None:
            rounds = ROUNDS if found is None else MARGIN_ROUNDS
            if len(choice) and len(relaxation.cuts) + len(relaxation.polytope.lo) > LARGE_MASTER:
                self._solve_apart(x, rounds)
            else:
                with relaxation.fixed(self._integers, choice):
                    _cut_until_solved(self._cutter, rounds)
        self.slowest = max(self.slowest, search.tracker.elapsed - started)
        return relaxation.cuts.made - before

    def step_inside(self, point: MasterPoint, visit: Visit) -> None:
        """For a point that no cut can separate, but that the modules do not accept."""
        with self._cutter.relaxation.fixed(self._integers, np.round(point.x[self._integers])):
            _step_inside(self._cutter, visit)

    def _solve_apart(self, x: np.ndarray, rounds: int) -> None:
        """A simplex step costs as much with most columns fixed, so the few free ones get their own LP."""
        search = self._search
        program = search.program.fix_integers(x, search.options.feasibility_tol)
        if (program.lb > program.ub).any():
            return
        anchors = np.clip(np.vstack([x, search.anchors]), program.lb, program.ub)
        cutter = build_cutter(replace(search, program=program, anchors=anchors), None, False, False)
        seed_cuts(cutter)
        last = _cut_until_solved(cutter, rounds)
        cutter.relaxation.close()
        if last is not None:
            self._cutter.cut_at(last.x)


def _cut_until_solved(cutter: Cutter, rounds: int) -> MasterPoint | None:
    """Solve a master that has no free integer, and offer the result. Returns its last point."""
    relaxation, tracker, options = cutter.relaxation, cutter.search.tracker, cutter.search.options
    first, previous, tried_inside = relaxation.cuts.made, -np.inf, False
    for left in reversed(range(rounds)):
        answer = relaxation.solve_lp()
        if answer.outcome != "optimal":
            return None
        point, made = answer.points[0], relaxation.cuts.made
        if answer.bound >= tracker.value:
            break
        visit = cutter.separate(point)
        feasible = (visit.excess <= options.feasibility_tol).all()
        value = tracker.offer(point.x)[0] if feasible and visit.objective < tracker.value else np.inf
        enough = 0.1 * tracker.tolerance(point.objective)
        if value - answer.bound <= enough:
            break
        settled, previous = point.objective - previous <= 0.3 * enough, point.objective
        if settled and not feasible and not tried_inside:
            # Only the rows are still off, and a margin mends that in fewer rounds than cuts would.
            tried_inside, before = True, tracker.value
            _step_inside(cutter, visit)
            if tracker.value < before and tracker.value - answer.bound <= enough:
                break
        elif not visit.added or not left:
            if not feasible or visit.objective < tracker.value - enough:
                _step_inside(cutter, visit)
            break
    if options.prune is not False:
        # The cuts that bind at the end say all that the others did about this choice.
        serial = relaxation.cuts.serial
        relaxation.drop_cuts((serial >= first) & (serial < made) & (relaxation.slacks(point) > 1e-6))
    return point


def _step_inside(cutter: Cutter, visit: Visit) -> None:
    """Tangents approach a row from outside. Tighten it by a growing margin until they land inside."""
    relaxation, margins = cutter.relaxation, np.zeros(len(visit.excess))
    for _ in range(MARGIN_ROUNDS):
        units = relaxation.scales.rows
        least = np.maximum(np.where(np.isfinite(visit.excess), visit.excess, 0.0), 1e-7 * units)
        margins = np.where(visit.excess > -1e-6 * units, 3 * margins + 2 * least, margins)
        answer = relaxation.solve_lp(margins)
        if answer.outcome != "optimal" or np.isfinite(cutter.search.tracker.offer(answer.points[0].x)[0]):
            return
        visit = cutter.separate(answer.points[0])
