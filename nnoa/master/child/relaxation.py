"""An LP that restarts from its last basis, and gives only answers that it has checked."""

import time

import numpy as np

from nnoa.master.arrays import Model
from nnoa.master.child import evidence
from nnoa.master.child.backend import Backend, LpClaim, Simplex
from nnoa.master.protocol import Solution

INFEASIBLE = Solution("infeasible", bound=np.inf)
_DUALITY_GAP = 1e-7


class Relaxation:
    def __init__(self, backend: Backend, model: Model) -> None:
        self._backend, self._model = backend, model
        self.simplex: Simplex | None = None

    def solve(self, deadline: float, careful: bool = False) -> Solution:
        """Try the last basis, then each method from scratch, until one's claim stands."""
        model = self._model
        if is_plainly_infeasible(model):
            return INFEASIBLE
        if not len(model.rows.values):
            return _best_corner(model)
        methods: list[int | None] = [None] if self.simplex and not careful else []
        loose, infeasible_votes = None, 0
        for method in [*methods, *range(careful, self._backend.LP_METHODS)]:
            if method is not None:
                self.simplex = self._backend.simplex(model, method)
            assert self.simplex
            claim = self.simplex.solve(model, _left(deadline))
            if claim.outcome == "optimal":
                if solution := _certified(model, claim):
                    if solution.objective - solution.bound <= _DUALITY_GAP * (1 + abs(solution.objective)):
                        return solution
                    loose = solution if not loose or solution.bound > loose.bound else loose
                continue
            if claim.outcome != "limit" and not evidence.proves_infeasible(model, claim.duals):
                claim = self._without_cost(method or 0, deadline)  # solvers confuse the two ways to fail
            if claim.outcome == "limit":
                return loose or Solution("limit")
            if claim.outcome == "infeasible" and not loose:
                infeasible_votes += 1
                if evidence.proves_infeasible(model, claim.duals):
                    return INFEASIBLE
            elif claim.x is not None and evidence.feasible_point(model, claim.x, whole=False) is not None:
                infeasible_votes = -len(methods) - self._backend.LP_METHODS
                if self._has_descent_ray(method or 0, deadline):
                    return Solution("unbounded")
        if loose and loose.bound > -np.inf:
            return loose
        if infeasible_votes > 1 and not loose:
            return INFEASIBLE
        return Solution("failed", message="no simplex method gave an LP answer that passed its check")

    def _without_cost(self, method: int, deadline: float) -> LpClaim:
        model = self._model.variant(cost=np.zeros_like(self._model.cost))
        return self._backend.simplex(model, method).solve(model, _left(deadline))

    def _has_descent_ray(self, method: int, deadline: float) -> bool:
        model = self._model
        cone = model.variant(
            lb=-1.0 * np.isinf(model.lb),
            ub=1.0 * np.isinf(model.ub),
            lo=np.where(np.isinf(model.lo), -np.inf, 0),
            hi=np.where(np.isinf(model.hi), np.inf, 0),
        )
        claim = self._backend.simplex(cone, method).solve(cone, _left(deadline))
        return claim.x is not None and evidence.is_descent_ray(cone, claim.x)


def is_plainly_infeasible(model: Model) -> bool:
    """Crossed bounds, or an empty row that excludes zero: solvers disagree on these, or abort."""
    for lower, upper in (model.lb, model.ub), (model.lo, model.hi):
        if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            return True
    empty = model.rows.lengths == 0
    return bool((np.maximum(model.lo[empty], -model.hi[empty]) > evidence.FEASIBILITY / 10).any())


def _left(deadline: float) -> float:
    return max(deadline - time.monotonic(), 1e-3)


def _best_corner(model: Model) -> Solution:
    x = np.select([model.cost > 0, model.cost < 0], [model.lb, model.ub], np.clip(0, model.lb, model.ub))
    if np.isinf(x).any():
        return Solution("unbounded")
    value = float(model.cost @ x)
    return Solution("optimal", x, value, value, duals=np.zeros(len(model.lo)), reduced_costs=model.cost)


def _certified(model: Model, claim: LpClaim) -> Solution | None:
    """The claimed point if it is feasible, with the bound that its duals prove."""
    assert claim.x is not None and claim.duals is not None
    x = evidence.feasible_point(model, claim.x, whole=False)
    if x is None or not np.isfinite(claim.duals).all():
        return None
    objective = float(model.cost @ x)
    bound, duals, reduced = evidence.dual_bound(model, claim.duals, x)
    return Solution("optimal", x, objective, min(bound, objective), duals=duals, reduced_costs=reduced)
