"""Narrow the ranges, solve the master, refine it where its point is wrong, and repeat."""

import contextlib
from collections.abc import Iterator

import numpy as np

from nnoa.master.protocol import Outcome, Settings
from nnoa.search.context import Search
from nnoa.search.exact import narrowing, plans
from nnoa.search.exact.effort import lp_seconds, node_seconds
from nnoa.search.exact.lifting import LARGEST_LP, Lifting
from nnoa.search.exact.master import RescaledMaster

PLANES_FIRST = 50_000  # entries: the full LP may take a while
FIRST_BUDGET, GROWTH = 0.3, 3.0  # seconds of a MILP, and the factor after each that does not end
OVERRUN = 10  # times its budget: the clock ends a solve whose cost was so misjudged
FEWEST_NODES = 50  # that a MILP is started for
LP_ROUNDS = 25
RADII = 10.0 ** np.arange(1, 10)  # of the boxes in which an unbounded master is cut


class RowProof:
    def __init__(self, search: Search, lenient: bool) -> None:
        """Only a `lenient` one, which widens the module rows by their tolerance, may call them infeasible."""
        self._search, self._tracker, self._lenient = search, search.tracker, lenient
        self._lifting = Lifting(search, lenient * search.options.feasibility_tol)
        self.meter, self.bound = self._lifting.meter, -np.inf
        self._nearby, self._budget = plans.Nearby(self._lifting), FIRST_BUDGET
        self._lp_seconds = self._node_seconds = 0.0
        self._polished = self._narrowed = np.inf  # the best value when that was last done
        self._narrowing_pays = True

    def steps(self) -> Iterator[str]:
        """Each yields the name of its phase."""
        lifting, tracker = self._lifting, self._tracker
        if not narrowing.by_rows(lifting):
            self._prove(np.inf)
        elif lifting.neurons.entries > PLANES_FIRST:
            self._solve_planes()
        else:
            self._solve_root()
        yield "rows"
        while self._is_open() and lifting.neurons.entries <= LARGEST_LP:
            outcome = self._prepare()
            if outcome == "unbounded":
                lifting.forget_objective()
            elif outcome == "optimal" and self._is_open():
                outcome = self._branch()
            yield "rows"
            if outcome in ("failed", "infeasible"):
                return
            if outcome == "limit":
                if tracker.best is not None and self._is_open():
                    self._nearby.search(self._budget / 2)
                    yield "nearby"
                self._budget, self._narrowing_pays = GROWTH * self._budget, True

    def _is_open(self) -> bool:
        tracker = self._tracker
        return not (tracker.closed or self._lifting.ranges.empty) and (
            self._lifting.priced or not tracker.best
        )

    def _prove(self, bound: float) -> None:
        """Of the points that beat the best plan, as the ranges hold for those alone."""
        if self._lifting.priced or (bound == np.inf and self._tracker.best is None):
            self.bound = max(self.bound, min(bound, self._tracker.value))
            if self._lenient or self.bound < np.inf:
                self._tracker.raise_bound(min(self.bound, self._tracker.value))

    def _seconds(self) -> float:
        return min(self._tracker.remaining, OVERRUN * self._budget)

    def _prepare(self) -> Outcome:
        """Make the most of the best plan and of LPs. Returns the outcome of the last."""
        lifting, tracker = self._lifting, self._tracker
        if tracker.value < self._polished and self._lp_seconds:
            plans.polish_best(lifting)
            self._polished = tracker.value
        if self._narrowing_pays or tracker.value + tracker.tolerance(tracker.value) < self._narrowed:
            before, self._narrowed = lifting.ranges.copy(), tracker.value
            affordable = 0 < narrowing.count_lps(lifting) * self._lp_seconds < GROWTH * self._budget
            if not (narrowing.by_rows(lifting) and (not affordable or narrowing.by_lps(lifting))):
                self._prove(np.inf)
                return "infeasible"
            self._narrowing_pays = narrowing.has_paid(before, lifting.ranges)
        return self._solve_root()

    def _solve_planes(self) -> None:
        with contextlib.closing(
            self._lifting.between_planes(*self._lifting.sweep().output_planes())
        ) as master:
            self._prove(master.solve_lp(self._tracker.remaining / 2).bound)

    def _solve_root(self) -> Outcome:
        """Cut the LP until its bound settles."""
        lifting, tracker, radii, last = self._lifting, self._tracker, iter(RADII), -np.inf
        until = self.meter.total + self._budget
        for _ in range(LP_ROUNDS):
            tracker.checkpoint()
            with lifting.formulate() as formulation:
                master = formulation.master
                answer = master.solve_lp(self._seconds())
                if answer.outcome != "limit":
                    self._lp_seconds, self._node_seconds = lp_seconds(master), node_seconds(master)
                if answer.outcome == "unbounded":
                    if lifting.is_exact or not any(self._cut_within(master, radius) for radius in radii):
                        break
                    continue
            self._prove(answer.bound)
            self.meter.total += self._budget * (answer.outcome == "limit")
            if not answer.points or tracker.closed:
                break
            tracker.offer(lifting.variables(answer.points[0]))
            gap = min(tracker.value - answer.bound, abs(answer.bound))
            settled, last = (
                answer.bound - last < 0.01 * max(gap, tracker.tolerance(answer.bound)),
                answer.bound,
            )
            if not lifting.refine(answer.points[0], breaks=False) or settled or self.meter.total > until:
                break
        return answer.outcome

    def _cut_within(self, master: RescaledMaster, radius: float) -> bool:
        with master.boxed(radius):
            points = master.solve_lp(self._seconds()).points
        return bool(points) and self._lifting.refine(points[0], breaks=False)

    def _branch(self) -> Outcome:
        """Solve the MILP, offer its points and cut them off. "failed" if the next would be the same."""
        lifting, tracker, value = self._lifting, self._tracker, self._tracker.value
        if (nodes := int(self._budget / self._node_seconds)) < FEWEST_NODES:
            return "limit"
        gap = 0.3 * tracker.tolerance(float(np.clip(0.0, self.bound, value)))
        cutoff = tracker.cutoff if lifting.priced else np.inf
        rel_gap = 0.3 * self._search.options.rel_gap * (tracker.best is None)
        with lifting.formulate() as formulation:
            settings = Settings(self._seconds(), rel_gap, gap, cutoff, nodes, plunging=False)
            answer = formulation.master.solve_milp(settings)
        self.meter.total += self._budget * (1.0 if answer.outcome == "limit" else 0.1)
        if answer.points:
            tracker.offer(np.array([lifting.variables(point) for point in answer.points]))
            plans.polish(lifting, answer.points[0])
        if lifting.is_resolved(answer.bound):
            self._prove(answer.bound)
        refined = [lifting.refine(point, breaks=True) for point in answer.points[:2] if not tracker.closed]
        if answer.outcome == "limit":
            return "limit"
        return "optimal" if any(refined) or tracker.value < value or self._narrowing_pays else "failed"
