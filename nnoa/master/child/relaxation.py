"""An LP that restarts from its last basis, and gives only answers that it has checked."""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nnoa.master.arrays import Model
from nnoa.master.child import evidence
from nnoa.master.child.backend import Backend, LpClaim, Simplex
from nnoa.master.protocol import Solution

INFEASIBLE = Solution("infeasible", bound=np.inf)
_FAILED = Solution("failed", message="no simplex method gave an LP answer that passed its check")
_DUALITY_GAP = 1e-7


class Relaxation:
    def __init__(self, backend: Backend, model: Model) -> None:
        self._backend, self.model = backend, model
        self.simplex: Simplex | None = None

    def solve(
        self, deadline: float, careful: bool = False, box: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Solution:
        """Try the last basis, then each method from scratch, until one's claim stands."""
        model = self.model.variant(lb=box[0], ub=box[1]) if box else self.model
        if is_plainly_infeasible(model):
            return INFEASIBLE
        if not len(model.rows.values):
            return _best_corner(model)
        doubtful: list[Solution] = []
        for method, simplex in self._attempts(model, careful):
            claim = simplex.solve(model, _left(deadline))
            if claim.outcome == "limit" or (claim.outcome != "optimal" and time.monotonic() >= deadline):
                return Solution("limit")
            if claim.outcome == "optimal":
                solution, proved = _certify(model, claim)
            else:
                solution, proved = self._diagnose(model, claim, method, deadline)
            if proved:
                return solution
            doubtful.append(solution)
        return _verdict(doubtful)

    def _attempts(self, model: Model, careful: bool) -> Iterator[tuple[int, Simplex]]:
        if self.simplex and not careful:
            yield 0, self.simplex
        for method in range(careful, self._backend.LP_METHODS):
            self.simplex = self._backend.simplex(model, method)
            yield method, self.simplex

    def _diagnose(self, model: Model, claim: LpClaim, method: int, deadline: float) -> tuple[Solution, bool]:
        """Solvers confuse infeasible with unbounded, so look for a point, and then for a ray."""
        if evidence.proves_infeasible(model, claim.duals):
            return INFEASIBLE, True

        def solve(other: Model) -> LpClaim:
            return self._backend.simplex(other, method).solve(other, _left(deadline))

        claim = solve(model.variant(cost=np.zeros_like(model.cost)))
        if claim.outcome == "infeasible":
            return INFEASIBLE, evidence.proves_infeasible(model, claim.duals)
        if claim.x is None or (x := evidence.feasible_point(model, claim.x, whole=False)) is None:
            return _FAILED, False
        cone = model.variant(
            lb=-1.0 * np.isinf(model.lb),
            ub=1.0 * np.isinf(model.ub),
            lo=np.where(np.isinf(model.lo), -np.inf, 0),
            hi=np.where(np.isinf(model.hi), np.inf, 0),
        )
        direction = solve(cone).x
        if direction is not None and evidence.is_descent_ray(cone, direction):
            return Solution("unbounded"), True
        return replace(_FAILED, x=x), False


def _verdict(doubtful: list[Solution]) -> Solution:
    """With no full proof: the best bound that was proved, or "infeasible" if the methods agree on it."""
    with_points = [solution for solution in doubtful if solution.x is not None]
    if with_points:
        best = max(with_points, key=lambda solution: (solution.bound, solution.outcome == "optimal"))
        return best if best.outcome == "optimal" else _FAILED
    return INFEASIBLE if sum(solution is INFEASIBLE for solution in doubtful) > 1 else _FAILED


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


def _certify(model: Model, claim: LpClaim) -> tuple[Solution, bool]:
    """The claimed point if it is feasible, with the bound that its duals prove, and whether they meet."""
    assert claim.x is not None and claim.duals is not None
    x = evidence.feasible_point(model, claim.x, whole=False)
    if x is None or not np.isfinite(claim.duals).all():
        return _FAILED, False
    objective = float(model.cost @ x)
    bound, duals, reduced = evidence.dual_bound(model, claim.duals, x)
    solution = Solution("optimal", x, objective, min(bound, objective), duals=duals, reduced_costs=reduced)
    return solution, objective - bound <= _DUALITY_GAP * (1 + abs(objective))
