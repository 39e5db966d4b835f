"""A MILP solve whose points and bound have been checked, with a second opinion where they fail."""

import time
from dataclasses import replace

import numpy as np

from nnoa.master.arrays import Model
from nnoa.master.child import evidence
from nnoa.master.child.backend import POOL_SIZE, Backend, MilpClaim
from nnoa.master.child.reduction import Reduction, whole_bounds
from nnoa.master.child.relaxation import Relaxation, is_plainly_infeasible
from nnoa.master.protocol import Outcome, Settings, Solution

_SECOND_OPINION_NODES = 200


class MilpSolve:
    def __init__(self, backend: Backend, model: Model, settings: Settings, seed: int, threads: int) -> None:
        self._backend, self._settings, self._seed, self._threads = backend, settings, seed, threads
        self._model = whole_bounds(model)
        self._deadline = time.monotonic() + settings.time_limit
        self._points: dict[bytes, tuple[float, np.ndarray]] = {}  # the best for each integer choice
        self._floor = -np.inf  # the relaxation's bound, which is certain

    def run(self, relaxation: Relaxation) -> Solution:
        model, settings = self._model, self._settings
        if is_plainly_infeasible(model):
            return self._answer("infeasible", np.inf)
        if settings.start is not None:
            self._offer(settings.start)
        lp = relaxation.solve(self._deadline, settings.careful)
        if lp.outcome == "unbounded":
            return self._unbounded_if_feasible()
        if lp.outcome == "limit":
            return self._answer("limit", -np.inf)
        if lp.outcome == "infeasible" and self._points:  # the start is feasible only within tolerance
            return self._answer("limit", -np.inf)
        self._floor = lp.bound
        if lp.x is not None:
            self._offer(lp.x)
        if lp.bound >= settings.cutoff or self._is_closed(lp.bound):
            return self._answer("optimal", lp.bound)
        if not (model.integer & (model.lb < model.ub)).any():
            lp = Relaxation(self._backend, model).solve(self._deadline)  # in the rounded box
            if lp.x is not None:
                self._offer(lp.x)
            return lp if lp.outcome == "failed" else self._answer(lp.outcome, lp.bound)
        return self._branch()

    @property
    def _best(self) -> float:
        return min((value for value, _ in self._points.values()), default=np.inf)

    def _branch(self) -> Solution:
        settings = self._settings
        claim = self._ask(settings)
        if claim.bound == np.inf and not settings.careful and not self._points:  # no point at all?
            self._ask(replace(settings, careful=True, node_limit=_SECOND_OPINION_NODES))
        if self._fault(claim):
            # Without the start and with another seed, even a careful solve takes a new path.
            self._seed += 1
            claim = self._ask(replace(settings, careful=True, start=None))
        if fault := self._fault(claim):
            return replace(self._answer("failed", -np.inf), message=fault)
        return self._answer(claim.outcome, claim.bound)

    def _ask(self, settings: Settings) -> MilpClaim:
        """Run the solver on the reduced model, keep its good points, and return what it claims."""
        if (left := self._deadline - time.monotonic()) <= 0:
            return MilpClaim("limit")
        reduction = Reduction(self._model)
        start = self._start(settings)
        settings = replace(
            settings,
            time_limit=left,
            start=None if start is None else reduction.shrink(start),
        )
        claim = self._backend.branch_and_bound(reduction.model, settings, self._seed, self._threads)
        points = [reduction.expand(x) for x in claim.points]
        accepted = [self._offer(x) for x in points]
        if points and not accepted[0]:
            self._repair(points[0])
        bound = np.inf if claim.outcome == "infeasible" else claim.bound
        return MilpClaim(claim.outcome, bound=min(bound, self._settings.cutoff))

    def _start(self, settings: Settings) -> np.ndarray | None:
        """The start, unless it is known to be of no use. The solver mends its continuous part."""
        model, start = self._model, settings.start
        if start is None or not np.isfinite(start[model.integer]).all():
            return None
        start = np.clip(np.where(model.integer, start.round(), np.nan_to_num(start)), model.lb, model.ub)
        return start

    def _offer(self, x: np.ndarray) -> bool:
        point = evidence.feasible_point(self._model, x, whole=True)
        if point is None:
            return False
        point += 0.0  # makes -0.0 the same choice as 0.0
        value, choice = float(self._model.cost @ point), point[self._model.integer].tobytes()
        if choice not in self._points or value < self._points[choice][0]:
            self._points[choice] = value, point
        return True

    def _repair(self, x: np.ndarray) -> None:
        """Keep the point's integers, and find the rest again."""
        model = self._model
        if np.isfinite(x).all():
            whole = np.clip(x.round(), model.lb, model.ub)
            lb, ub = np.where(model.integer, whole, model.lb), np.where(model.integer, whole, model.ub)
            repaired = Relaxation(self._backend, model.variant(lb=lb, ub=ub)).solve(self._deadline).x
            if repaired is not None:
                self._offer(repaired)

    def _is_closed(self, bound: float, slack: float = 0.0) -> bool:
        best, settings = self._best, self._settings
        allowed = max(settings.abs_gap, settings.rel_gap * abs(best), 1e-12 * abs(best))
        return best < np.inf and best - bound <= allowed + slack

    def _fault(self, claim: MilpClaim) -> str:
        """Why the claim cannot stand, if it cannot."""
        best, cutoff = self._best, self._settings.cutoff
        noise = evidence.FEASIBILITY * (1 + abs(best)) if best < np.inf else 0.0
        if claim.outcome in ("failed", "unbounded") or np.isnan(claim.bound):
            return "the solver gave up on numerical trouble"
        if claim.bound > best + noise:
            return "the solver ruled out a point that is feasible"
        if claim.outcome == "optimal" and claim.bound < cutoff and not self._is_closed(claim.bound, noise):
            return "the solver's optimum violates a row once its integers are rounded"
        return ""

    def _unbounded_if_feasible(self) -> Solution:
        """With rational data, a MILP whose relaxation is unbounded is unbounded or has no point."""
        if self._points:
            return Solution("unbounded")
        model = self._model.variant(cost=np.zeros_like(self._model.cost))
        settings = replace(self._settings, cutoff=np.inf, time_limit=self._deadline - time.monotonic())
        solve = MilpSolve(self._backend, model, settings, self._seed, self._threads)
        found = solve.run(Relaxation(self._backend, model))
        if found.outcome == "infeasible":
            return self._answer("infeasible", np.inf)
        return Solution(found.outcome if found.x is None else "unbounded", message=found.message)

    def _answer(self, outcome: Outcome, bound: float) -> Solution:
        cutoff, best = self._settings.cutoff, self._best
        bound = min(max(bound, self._floor), cutoff, best)
        if bound >= cutoff:
            return Solution("infeasible", bound=cutoff)
        if not self._points:
            return Solution(outcome, bound=bound)
        points = [x for _, x in sorted(self._points.values(), key=lambda pair: pair[0])]
        outcome = "optimal" if outcome == "infeasible" else outcome  # a point at the cutoff, give or take
        return Solution(outcome, points[0], best, bound, tuple(points[1 : POOL_SIZE + 1]))
