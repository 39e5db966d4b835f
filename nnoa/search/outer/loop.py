"""The outer approximation loop: solve the master, visit its points, cut, repeat."""

from dataclasses import dataclass

import numpy as np

from nnoa.options import Options
from nnoa.search import techniques
from nnoa.search.context import Search
from nnoa.search.outer import nlp
from nnoa.search.outer.cutter import Cutter
from nnoa.search.outer.faint import check_faint_slopes
from nnoa.search.outer.prune import Pruner
from nnoa.search.outer.refine import Refiner
from nnoa.search.outer.relaxation import Answer, MasterPoint
from nnoa.search.outer.root import dive, tighten_relaxation
from nnoa.search.outer.schedule import Schedule
from nnoa.search.outer.setup import build_cutter, seed_cuts
from nnoa.search.outer.summed import summed

SECONDS_PER_LEAF = 5e-3  # a generous guess at the root phase
POOL_POINTS, REFINED_POOL_POINTS = 8, 3


@dataclass(frozen=True)
class Accelerations:
    auto: bool
    worst_only: bool
    refine: bool
    project: bool
    prune: bool

    @classmethod
    def choose(cls, options: Options) -> "Accelerations":
        auto = options.method == "auto"
        refine = auto if options.refine is None else options.refine
        return cls(auto, options.cuts == "worst", refine, bool(options.project), bool(options.prune))


def outer_approximation(search: Search, doubtful: np.ndarray | None = None) -> None:
    """Run until the gap closes or no cut helps, or raise `BoundWithdrawn`. For `doubtful`, see `setup`."""
    method = Accelerations.choose(search.options)
    hulls = doubtful is not None or (method.auto and techniques.enabled("hull"))
    cutter = build_cutter(
        search if method.auto or hulls else summed(search), doubtful, hulls, method.worst_only
    )
    _Loop(cutter, method).run()


class _Loop:
    def __init__(self, cutter: Cutter, method: Accelerations) -> None:
        self.cutter, self.method = cutter, method
        self.search, self.tracker, self.relaxation = cutter.search, cutter.search.tracker, cutter.relaxation
        self.refiner, self.pruner = Refiner(cutter, by_lps=method.auto), Pruner(cutter)

    def run(self) -> None:
        tracker = self.tracker
        if self.method.auto:
            self.start_from_relaxation()
        else:
            self.start_from_any_point()
        schedule = Schedule(tracker, tuned=self.method.auto)
        while not tracker.closed:
            value = tracker.value
            answer = self.solve_master(schedule)
            tracker.raise_bound(answer.bound)
            added = 0
            if answer.points and not tracker.closed:
                added = self.visit(answer.points)
            self.end_iteration("master", value)
            if not schedule.advance(answer, progress=added > 0 or tracker.value < value):
                return

    def start_from_any_point(self) -> None:
        answer = self.relaxation.any_point()
        self.tracker.raise_bound(answer.bound)
        for point in answer.points[:1]:
            self.tracker.offer(point.x)
            if not self.cutter.cut_at(point.x):
                self.cutter.cut_at(self.search.anchors[0])
        self.tracker.record("start")

    def start_from_relaxation(self) -> None:
        if self.tracker.remaining < SECONDS_PER_LEAF * self.relaxation.curved.sum():
            # The full LP may not end in time, so a coarse one yields a plan first.
            seed_cuts(self.cutter, count=2)
            self.cut_and_dive(time_share=0.1)
        if not self.tracker.closed:
            seed_cuts(self.cutter)
            self.cut_and_dive(time_share=0.5)

    def cut_and_dive(self, time_share: float) -> None:
        if not techniques.enabled("relaxation"):
            return
        if self.method.refine and self.search.start is not None:
            self.refiner.refine(self.search.start)
        point = tighten_relaxation(self.cutter, time_share)
        if point is not None and self.method.refine and techniques.enabled("dive"):
            dive(self.cutter, self.refiner, point)
        self.end_iteration("relaxation", np.inf)

    def solve_master(self, schedule: Schedule) -> Answer:
        if (
            self.method.auto
            and not self.relaxation.polytope.integer.any()
            and not self.tracker.contradictions
        ):
            return self.relaxation.solve_lp()
        return self.relaxation.solve_milp(schedule.settings(reserve=1.5 * self.refiner.slowest))

    def visit(self, points: tuple[MasterPoint, ...]) -> int:
        """Check, cut off and refine the master's points. Returns how many cuts that made."""
        method, best = self.method, points[0]
        points = points[: POOL_POINTS if method.auto and not method.worst_only else 1]
        values = self.tracker.offer(np.array([point.x for point in points]))
        if method.prune:
            self.pruner.prune(best)
        visit = self.cutter.separate(best)
        added = visit.added
        if method.project and (visit.excess > self.search.options.feasibility_tol).any():
            self.cut_at_projection(best.x)
        if method.refine and not self.tracker.closed:
            added += self.refiner.refine(best.x)
        if not added and np.isinf(values[0]):
            self.refiner.step_inside(best, visit)
            added = 0 if self.tracker.closed else self.cutter.fence_off(best)
        for rank, point in enumerate(points[1:]):
            if point.objective < self.tracker.cutoff and not self.tracker.closed:
                added += self.cutter.separate(point).added
                if method.refine and rank < REFINED_POOL_POINTS:
                    added += self.refiner.refine(point.x)
        return added

    def cut_at_projection(self, x: np.ndarray) -> None:
        nearest = nlp.project(self.search, x)
        if nearest is not None:
            self.search.counts["projections"] += 1
            self.tracker.offer(nearest)
            self.cutter.cut_at(nearest)

    def end_iteration(self, phase: str, value_before: float) -> None:
        """The checks come first, as a record may end the solve."""
        check_faint_slopes(self.search)
        self.check_incumbent(value_before)
        self.tracker.record(phase)

    def check_incumbent(self, before: float) -> None:
        """No cut may pass above a new best plan."""
        best, curved = self.tracker.best, self.relaxation.curved
        if best is not None and best.value < before and curved.any():
            self.cutter.evaluate(self.cutter.slots(best.x)[None], best.x, curved)
