"""The search for problems that are not known to be convex.

Each round descends from a swarm of starts on the relaxation, makes them whole, refines the best, and then
walks their integer neighbours. Rounds go on until a few in a row bring nothing. Every decision depends
on the seed and on values alone, never on the clock.
"""

import numpy as np
import scipy.sparse as sp

from nnoa.search.context import Search
from nnoa.search.dense.functions import Functions
from nnoa.search.local import starts
from nnoa.search.local.descent import Descent, Swarm, lagrangian
from nnoa.search.local.elite import Elite, Member
from nnoa.search.local.moves import Links, Moves
from nnoa.search.local.refine import fits_dense, refine_dense, refine_sparse
from nnoa.search.local.repair import repair
from nnoa.search.local.steps import Stepper

# Step lengths of each kind of descent, as shares of a variable's range.
RELAXED = np.geomspace(0.2, 0.02, 40)
DIVING = np.full(6, 0.03)
SETTLING = np.geomspace(0.04, 0.002, 24)
POLISHING = np.geomspace(0.005, 1e-5, 120)

DIVE_STAGES = 4
MAX_ROUNDS = 12
MAX_WALK = 30


def local_search(search: Search) -> None:
    with np.errstate(all="ignore"):  # undefined points are expected, and are tested for
        _LocalSearch(search).run()


class _LocalSearch:
    def __init__(self, search: Search) -> None:
        program = search.program
        self._search, self._program, self._tracker = search, program, search.tracker
        self._functions = Functions(search)
        self._descent, self._stepper = Descent(self._functions), Stepper(self._functions)
        self._links = Links(program)
        self._moves = Moves(program, self._links, search.rng)
        self._elite = Elite(program.integer)
        self._tried: set[bytes] = set()
        self._integers = program.integer & (program.lb < program.ub)
        self._dense = fits_dense(self._functions)
        self._unpriced = np.zeros(len(self._functions.lo))

        free = int((program.lb < program.ub).sum())
        size = len(program.lb) + len(program.row_lo) + search.oracle.pieces.support.nnz
        self._width = int(np.clip(100_000 // size, 4, 64))
        self._scored = int(np.clip(4_000_000 // (len(program.lb) + len(program.row_lo)), 16, 1500))
        self._refined = 4 if self._dense else 1
        self._patience = 1 if free <= 4 or not self._dense else 2 if free <= 12 else 4

    def run(self) -> None:
        self._adopt_known_points()
        idle = 0
        for _ in range(MAX_ROUNDS):
            before = self._elite.best(1)
            self._explore()
            self._tracker.record("multistart")
            self._walk()
            idle = 0 if self._improved_on(before) else idle + 1
            if self._tracker.closed or idle >= self._patience + (self._tracker.best is None):
                break
        self._polish()
        self._tracker.record("polish")

    @property
    def _margin(self) -> float:
        """The least gain that counts as progress."""
        return (
            0.0
            if self._tracker.best is None
            else max(self._tracker.tolerance(self._tracker.value), 1e-6 * abs(self._tracker.value))
        )

    def _improved_on(self, before: list[Member]) -> bool:
        after = self._elite.best(1)
        return bool(after) and (not before or after[0].beats(before[0], self._margin))

    def _adopt_known_points(self) -> None:
        """The user's start and the plans of earlier searches are refined where they stand."""
        known = [plan.x for plan in self._tracker.plans[: self._refined]]
        if self._search.start is not None:
            known.append(self._whole(self._search.start))
        if known:
            swarm = Swarm.at(np.clip(known, self._program.lb, self._program.ub), self._unpriced)
            self._admit(swarm)
            self._refine(swarm if self._dense else swarm[np.zeros(0, dtype=int)])

    def _explore(self) -> None:
        plans = np.array([member.x for member in self._elite.best(8)])
        shaken = self._width // 2 if self._tried else 0
        points = starts.screened(self._functions, self._width - shaken, min(self._scored, 16 * self._width))
        if shaken:
            points = np.vstack([points, starts.shaken(self._search, plans, shaken)])
        lb, ub = (np.tile(side, (len(points), 1)) for side in (self._program.lb, self._program.ub))
        unmoved = Swarm.at(self._whole(points[:1]), self._unpriced)
        relaxed = self._descent.run(Swarm.at(points, self._unpriced), lb, ub, RELAXED).ranked()
        swarm = self._dive(relaxed, lb, ub)
        broken = self._links.broken(swarm.x).any(1)
        for i in np.flatnonzero(broken[: self._refined]):
            self._mend(swarm, i, relaxed.x[i])
        swarm = self._settle(swarm, SETTLING)
        self._refine(swarm)
        if self._tracker.best is None and self._integers.any():
            self._mend(swarm, 0, swarm.x[0] if np.isfinite(swarm.estimate[0]) else self._search.anchors[0])
            self._refine(swarm[np.arange(1)])
        if self._dense and not self._integers.any():
            self._refine(unmoved)

    def _dive(self, swarm: Swarm, lb: np.ndarray, ub: np.ndarray) -> Swarm:
        """Fix the integers in stages, the most decided first, and let the rest adapt."""
        for stage in range(1, DIVE_STAGES * int(self._integers.any())):
            whole = self._whole(swarm.x)
            fixed = self._integers & (np.abs(swarm.x - whole) <= 0.5 * stage / DIVE_STAGES)
            lb, ub = np.where(fixed, whole, lb), np.where(fixed, whole, ub)
            swarm = self._descent.run(swarm, lb, ub, DIVING)
        swarm.x = self._whole(swarm.x)
        return swarm

    def _mend(self, swarm: Swarm, row: int, target: np.ndarray) -> None:
        point = repair(self._search, target, insist=not self._tried)
        if point is not None:
            swarm.x[row] = point
            self._tracker.offer(point)

    def _walk(self) -> None:
        """Try the neighbours of the best members until those have all been explored."""
        for _ in range(MAX_WALK * int(self._integers.any())):
            centres = [member for member in self._elite.best(2 if self._dense else 1) if not member.explored]
            if not centres or self._tracker.closed:
                return
            centres[0].explored = True
            swarm = self._neighbours(centres[0])
            if len(swarm):
                self._refine(self._settle(swarm, SETTLING))
                self._tracker.record("neighbours")

    def _neighbours(self, centre: Member) -> Swarm:
        """The untried neighbours that look best as they stand, or once rows are paid for at their prices."""
        functions, x = self._functions, centre.x
        singles = self._moves.singles(x, self._scored)
        pairs = self._moves.pairs(x, singles, self._scored)
        points = self._moves.apply(x, sp.vstack([singles, pairs], format="csr"))
        pieces = self._search.oracle.values(np.vstack([x, points]))
        values = functions.combine(points, pieces[1:])
        defined = np.isfinite(values).all(1)
        combined = (
            self._combined(x, points[defined], pieces[1:][defined] - pieces[0])
            if not self._dense
            else points[:0]
        )

        fresh = np.array([self._elite.key(point) not in self._tried for point in points], dtype=bool)
        usable = np.flatnonzero(defined & fresh)
        points, values = points[usable], values[usable]
        broken = self._links.broken(points).sum(1)
        excess = np.where(functions.feasible(values), 0.0, functions.excess(values).sum(1))
        priced = np.lexsort((lagrangian(functions, values, centre.multipliers), broken))
        as_they_stand = np.lexsort((values[:, 0], excess, broken))
        order = np.stack([priced, as_they_stand], 1).ravel()
        order = order[np.sort(np.unique(order, return_index=True)[1])]
        order = order[broken[order] == broken.min(initial=len(functions.lo))]
        return Swarm.at(np.vstack([combined, points[order[: self._width]]]), centre.multipliers)

    def _combined(self, x: np.ndarray, points: np.ndarray, effects: np.ndarray) -> np.ndarray:
        moves = sp.csr_array(points - x)
        count = int(self._integers.sum())
        return self._stepper.combine(
            x, moves, sp.csr_array(np.nan_to_num(effects)), sorted({count, count // 10 + 3, 3})
        )

    def _settle(self, swarm: Swarm, rates: np.ndarray) -> Swarm:
        """Descend with the integers fixed, and rank."""
        rates = rates if self._links.continuous.any() else rates[:1]
        return self._descent.run(swarm, *self._links.box(swarm.x), rates).ranked()

    def _refine(self, swarm: Swarm, steps: int = 15, precision: float = 0.1) -> None:
        """Refine and admit the first few distinct points."""
        keys = [self._elite.key(x) for x in swarm.x]
        self._tried.update(keys[: self._width // 4 + 1])
        first = np.unique(
            np.round(swarm.x, 2) if not self._integers.any() else swarm.x[:, self._integers],
            axis=0,
            return_index=True,
        )[1]
        swarm = swarm[np.sort(first)[: self._refined]]
        if len(swarm) and self._links.continuous.any():
            self._search.counts["refinements"] += len(swarm)
            lb, ub = self._links.box(swarm.x)
            points, tolerance = np.clip(swarm.x, lb, ub), precision * self._margin
            if self._dense:
                swarm.x = refine_dense(self._functions, points, lb, ub, steps, tolerance)
            else:
                swarm.x = refine_sparse(self._stepper, points, lb, ub, steps, tolerance)
        self._admit(swarm)

    def _admit(self, swarm: Swarm) -> None:
        if len(swarm) == 0:
            return
        checked, values = self._tracker.offer(swarm.x), self._functions.values(swarm.x)
        violations = np.where(
            np.isfinite(checked), 0.0, np.log1p(self._functions.excess(values)).sum(1) + 1e-300
        )
        for i in np.flatnonzero(np.isfinite(values).all(1)):
            self._elite.add(
                Member(swarm.x[i], swarm.multipliers[i], violations[i], values[i, 0]), self._margin
            )

    def _polish(self) -> None:
        if (members := self._elite.best(self._refined)) and self._links.continuous.any():
            swarm = Swarm.at(np.array([m.x for m in members]), np.array([m.multipliers for m in members]))
            self._refine(swarm, 100 if self._dense else 30, 1e-6)

    def _whole(self, points: np.ndarray) -> np.ndarray:
        return np.where(self._program.integer, np.round(points), points)
