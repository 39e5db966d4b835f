"""A MILP solve whose points and bound have been checked, with a second opinion where they fail."""

import time
from dataclasses import replace

import numpy as np

from nnoa.master.child import evidence
from nnoa.master.child.backend import POOL_SIZE, Backend, MilpClaim, has_big_m
from nnoa.master.child.reduction import Reduction, whole_bounds, within_cutoff
from nnoa.master.child.relaxation import Relaxation, is_plainly_infeasible
from nnoa.master.child.tree import Tree
from nnoa.master.protocol import Outcome, Settings, Solution

NODES_PER_FRACTION = 8  # of our own tree, before the solver is asked
SECOND_OPINION_NODES = 300
LAST_RESORT_NODES = 5000


class MilpSolve:
    def __init__(
        self, backend: Backend, relaxation: Relaxation, settings: Settings, seed: int, threads: int
    ) -> None:
        self._backend, self._relaxation, self._settings = backend, relaxation, settings
        self._seed, self._threads = seed, threads
        self._model = whole_bounds(relaxation.model)
        self._deadline = time.monotonic() + settings.time_limit
        self._points: dict[bytes, tuple[float, np.ndarray]] = {}  # the best for each integer choice
        self._best = np.inf
        self._tree = Tree(self._model, self._solve_node, self._is_settled)

    def run(self) -> Solution:
        model, settings = self._model, self._settings
        if is_plainly_infeasible(model):
            return self._answer("optimal", np.inf)
        if settings.start is not None:
            self._offer_or_repair(settings.start)
        root = self._solve_node(model.lb, model.ub)
        if root.outcome == "unbounded":
            return self._unbounded_if_feasible()
        if root.outcome == "limit":
            return self._answer("limit", -np.inf)
        if self._is_settled(root.bound):
            return self._answer("optimal", root.bound)
        if not (model.integer & (model.lb < model.ub)).any():
            return root if root.x is None else self._answer("optimal", root.bound)  # a plain LP
        if self._grow(self._first_nodes(root)):
            return self._answer("optimal", self._tree.bound)
        claim, fault = self._consult(root)
        if fault:
            return replace(self._answer("failed", root.bound), message=fault)
        if root.x is not None and root.bound == -np.inf:  # slopes too faint for any solver's tolerance
            return self._answer(claim.outcome, -np.inf)
        return self._answer(claim.outcome, max(claim.bound, root.bound))

    def _first_nodes(self, root: Solution) -> int:
        """Our tree pays where the root is nearly whole. A large model makes the solver's start dearer."""
        if root.x is None:
            return 0
        fractions = int((np.abs(root.x - root.x.round())[self._model.integer] > 1e-6).sum())
        rows = len(self._model.lo)
        if fractions > max(3, np.sqrt(rows) / 2):
            return 0
        return min(NODES_PER_FRACTION * (1 + fractions), 10 + rows // 10)

    def _consult(self, root: Solution) -> tuple[MilpClaim, str]:
        """The solver's claim, and what is wrong with it if no second opinion could do better."""
        claim = self._ask(self._settings, root)
        doubtful = claim.bound == np.inf or self._settings.careful or has_big_m(self._model)
        if claim.outcome != "limit" and (doubtful or self._fault(claim)) and self._grow(SECOND_OPINION_NODES):
            return MilpClaim("optimal", bound=self._tree.bound), ""
        if self._fault(claim):
            self._seed += 1  # so that a solve that was careful already takes another path
            claim = self._ask(replace(self._settings, careful=True), root)
        if self._fault(claim) and self._grow(LAST_RESORT_NODES):
            return MilpClaim("optimal", bound=self._tree.bound), ""
        if self._fault(claim) and time.monotonic() >= self._deadline:
            return MilpClaim("limit"), ""
        return claim, self._fault(claim)

    def _ask(self, settings: Settings, root: Solution) -> MilpClaim:
        """Let the solver look for points better than ours, and keep those that are feasible."""
        if (left := self._deadline - time.monotonic()) <= 0:
            return MilpClaim("limit")
        cutoff = self._cutoff()
        reduction = Reduction(within_cutoff(self._model, root, cutoff))
        if is_plainly_infeasible(reduction.model):
            return MilpClaim("optimal", bound=cutoff)
        settings = replace(settings, time_limit=left, cutoff=cutoff, start=None)
        if reduction.model.integer.any():
            claim = self._backend.branch_and_bound(reduction.model, settings, self._seed, self._threads)
        else:
            lp = Relaxation(self._backend, reduction.model).solve(self._deadline)
            claim = MilpClaim(lp.outcome, () if lp.x is None else (lp.x,), lp.bound)
        for rank, x in enumerate(claim.points):
            (self._offer if rank else self._offer_or_repair)(reduction.expand(x))
        bound = np.inf if claim.outcome == "infeasible" else claim.bound
        return MilpClaim(
            "optimal" if claim.outcome == "infeasible" else claim.outcome, bound=min(bound, cutoff)
        )

    def _grow(self, nodes: int) -> bool:
        limit = self._settings.node_limit
        return self._tree.grow(nodes if limit is None else min(nodes, limit))

    def _solve_node(self, lb: np.ndarray, ub: np.ndarray) -> Solution:
        if time.monotonic() >= self._deadline:
            return Solution("limit")
        lp = self._relaxation.solve(self._deadline, box=(lb, ub))
        if lp.x is not None:
            self._offer(lp.x)
        return lp

    def _offer(self, x: np.ndarray) -> bool:
        point = evidence.feasible_point(self._model, x, whole=True)
        if point is None:
            return False
        point += 0.0  # makes -0.0 the same choice as 0.0
        value, choice = float(self._model.cost @ point), point[self._model.integer].tobytes()
        if choice not in self._points or value < self._points[choice][0]:
            self._points[choice] = value, point
        self._best = min(self._best, value)
        return True

    def _offer_or_repair(self, x: np.ndarray) -> None:
        """If the point is not feasible, keep its integers and find the rest again."""
        model = self._model
        if not self._offer(x) and np.isfinite(x[model.integer]).all():
            whole = np.clip(x.round(), model.lb, model.ub)
            self._solve_node(
                np.where(model.integer, whole, model.lb), np.where(model.integer, whole, model.ub)
            )

    def _cutoff(self) -> float:
        """Nothing with this objective or more is of interest."""
        best, settings = self._best, self._settings
        if best >= settings.cutoff:
            return settings.cutoff
        return best - max(settings.abs_gap, max(settings.rel_gap, 1e-12) * abs(best))

    def _is_settled(self, bound: float) -> bool:
        return bound >= self._cutoff()

    def _fault(self, claim: MilpClaim) -> str:
        """Why the claim cannot stand, if it cannot."""
        noise = evidence.FEASIBILITY * (1 + abs(self._best)) if self._points else 0.0
        if claim.outcome in ("failed", "unbounded") or np.isnan(claim.bound):
            return "the solver gave up on numerical trouble"
        if claim.bound > self._best + noise:
            return "the solver ruled out a point that is feasible"
        if claim.outcome == "optimal" and not self._is_settled(claim.bound + noise):
            return "the solver's optimum violates a row once its integers are rounded"
        return ""

    def _unbounded_if_feasible(self) -> Solution:
        """With rational data, a MILP whose relaxation is unbounded is unbounded or has no point."""
        flat = Relaxation(self._backend, self._model.variant(cost=np.zeros_like(self._model.cost)))
        settings = replace(self._settings, cutoff=np.inf, time_limit=self._deadline - time.monotonic())
        found = MilpSolve(self._backend, flat, settings, self._seed, self._threads).run()
        if found.outcome == "infeasible":
            return self._answer("optimal", np.inf)
        return Solution(found.outcome if found.x is None else "unbounded", message=found.message)

    def _answer(self, outcome: Outcome, bound: float) -> Solution:
        cutoff = self._settings.cutoff
        bound = min(max(bound, self._tree.bound), self._best)
        if bound >= cutoff:
            return Solution("infeasible", bound=cutoff)
        if not self._points:  # then only a cutoff within rounding of the bound can have ended the search
            return Solution("infeasible" if outcome == "optimal" else outcome, bound=bound)
        points = [x for _, x in sorted(self._points.values(), key=lambda pair: pair[0])]
        return Solution(outcome, points[0], self._best, bound, tuple(points[1 : POOL_SIZE + 1]))
