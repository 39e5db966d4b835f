import time
from dataclasses import replace
import numpy as np
from nnoa.master.protocol import Solution


class CheckedModel:
    def __init__(self, backend, model, seed, threads):
        self.backend, self.model, self.seed, self.threads = backend, model, seed, threads
        self.simplex = None

    def apply(self, change):
        name, arguments = change
        getattr(self.model, name)(*arguments)
        if self.simplex and name in ("add_rows", "delete_rows"):
            getattr(self.simplex, name)(arguments[0])

    def solve(self, settings, relax):
        model = self.model
        if (model.lb > model.ub).any() or (model.lo > model.hi).any():
            return Solution("infeasible", bound=np.inf)
        self.simplex = self.simplex or self.backend.simplex(model, 0)
        lp = self.simplex.solve(model, settings.time_limit)
        if lp.outcome != "optimal":
            return Solution(lp.outcome, bound=np.inf if lp.outcome == "infeasible" else -np.inf)
        value = float(model.cost @ lp.x)
        if relax or not model.integer.any():
            rows = model.rows
            reduced = model.cost - np.bincount(rows.columns, rows.values * lp.duals[rows.owners], len(lp.x))
            if not relax and value >= settings.cutoff:
                return Solution("infeasible", bound=settings.cutoff)
            return Solution("optimal", lp.x, value, value, duals=lp.duals, reduced_costs=reduced)
        claim = self.backend.branch_and_bound(model, settings, self.seed, self.threads)
        if claim.outcome == "infeasible":
            return Solution("infeasible", bound=settings.cutoff)
        points = [np.where(model.integer, x.round(), x) for x in claim.points]
        bound = min(max(claim.bound, value), settings.cutoff)
        if not points:
            return Solution(claim.outcome, bound=bound)
        value = float(model.cost @ points[0])
        return Solution(claim.outcome, points[0], value, min(bound, value), tuple(points[1:]))
