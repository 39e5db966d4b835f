"""The master problem: the polytope, an epigraph column per curved leaf, and its cuts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import widened
from nnoa.master.protocol import Outcome, Settings, Solution
from nnoa.model.polytope import Polytope
from nnoa.results.result import Status
from nnoa.search.context import Search
from nnoa.search.outer.cuts import Cuts
from nnoa.search.outer.leaves import Leaves
from nnoa.search.outer.oriented import Terms
from nnoa.search.outer.parts import Box, Parts
from nnoa.search.outer.scales import Scales, objective_unit
from nnoa.search.outer.switches import Switch
from nnoa.search.outer.tangents import Tangents
from nnoa.search.runaway import lacks_bounds
from nnoa.search.tracker import BoundWithdrawn, Stop

STEEPEST, HIGHEST = 1e7, 1e10  # a cut's largest slope and intercept, in the master's units
NEGLIGIBLE = 1e-9  # of a cut's largest coefficient
FARTHEST = 1e12


@dataclass(frozen=True, eq=False)
class MasterPoint:
    """A point of the master."""

    columns: np.ndarray
    x: np.ndarray
    weight: np.ndarray  # [leaves]
    copies: np.ndarray  # [slots]
    estimate: np.ndarray  # [leaves]: what the master takes weight * leaf to be
    objective: float
    boxed: bool  # found within artificial bounds, as the master was unbounded


@dataclass(frozen=True)
class Answer:
    outcome: Outcome
    points: tuple[MasterPoint, ...]  # best first
    bound: float


class Relaxation:
    def __init__(
        self,
        search: Search,
        terms: Terms,
        leaves: Leaves,
        polytope: Polytope,
        known: np.ndarray,
        scales: Scales,
        switches: dict[int, Switch],
    ) -> None:
        """`known` holds the value of each leaf that has no free variable. `switches` are by term."""
        self._switches = switches
        self.search, self.terms, self.leaves, self.polytope = search, terms, leaves, polytope
        self.curved = (leaves.dimension > 0) | ~np.isfinite(known)
        self.known = np.where(self.curved, 0.0, known)
        self.cuts = Cuts(leaves)
        self._reach = (
            np.minimum(leaves.hi - leaves.lo, 1.0) / np.maximum(leaves.dimension, 1)[leaves.slot_leaf]
        )
        self._width, epigraphs = len(polytope.lb), int(self.curved.sum())
        self._epigraph = self._width + np.cumsum(self.curved) - 1
        self._lb = np.append(polytope.lb, np.full(epigraphs, -np.inf))
        self._ub = np.append(polytope.ub, np.full(epigraphs, np.inf))
        self._integer = np.append(polytope.integer, np.zeros(epigraphs, dtype=bool))
        self._box, self.parts = (self._lb, self._ub), Parts(self._lb, self._ub)
        self._radius = 10 * max(1.0, np.abs(search.anchors[0]).max(initial=0.0))
        self._build(scales)

    def rescale(self, scales: Scales) -> None:
        self.close()
        self._build(scales)

    def close(self) -> None:
        self._master.close()

    def usable(self, tangents: Tangents) -> np.ndarray:
        """Leaves whose tangent is finite and tame enough for the master."""
        return self.curved & (self.finest_units(tangents) <= self.units)

    def finest_units(self, tangents: Tangents) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            steepness = self.leaves.total(np.abs(tangents.slope) * self._reach)
        return _finest_units(steepness, tangents.intercept)

    def add_cuts(self, tangents: Tangents, chosen: np.ndarray) -> None:
        if chosen.any():
            first = len(self.cuts)
            self.cuts.add(tangents, chosen)
            self.search.tracker.cuts += len(self.cuts) - first
            self._send_cuts(first)

    def add_fences(self, slope: np.ndarray, intercept: np.ndarray, chosen: np.ndarray) -> None:
        """Require slope . slots + intercept <= 0 of the chosen leaves, and rebuild the master."""
        if not chosen.any():
            return
        leaves, old, kept = self.leaves, self.polytope, np.flatnonzero(chosen)
        slopes = sp.csr_array(
            (slope, (leaves.slot_leaf, np.arange(len(slope)))), shape=(len(leaves), len(slope))
        )
        rows = slopes[kept] @ leaves.copy + sp.diags_array(intercept[kept]) @ leaves.weight[kept]
        matrix = sp.csr_array(sp.vstack([old.matrix, rows[:, :-1]], format="csr"))
        lo, hi = np.full(len(kept), -np.inf), -rows[:, [self._width]].toarray().ravel()
        self.polytope = replace(old, matrix=matrix, lo=np.append(old.lo, lo), hi=np.append(old.hi, hi))
        self.rescale(self.scales)

    def drop_cuts(self, dropped: np.ndarray) -> None:
        """Each leaf keeps a cut, so that it stays bounded."""
        spared = np.bincount(self.cuts.leaf[~dropped], minlength=len(self.leaves)) > 0
        dropped = dropped & spared[self.cuts.leaf]
        self._master.delete_rows(len(self.polytope.lo) + len(self.terms.limit) + np.flatnonzero(dropped))
        self.cuts.keep(~dropped)
        self.search.counts["cuts_dropped"] += int(dropped.sum())

    def slacks(self, point: MasterPoint) -> np.ndarray:
        """How far the point lies above each cut, in the master's units."""
        cuts = self.cuts
        floor = cuts.slopes() @ point.copies + cuts.intercept * point.weight[cuts.leaf]
        return (point.estimate[cuts.leaf] - floor) / self.units[cuts.leaf]

    @contextmanager
    def fixed(self, variables: np.ndarray, values: np.ndarray) -> Iterator[None]:
        """Fix some variables for a while. Bounds found meanwhile hold for that part alone."""
        before = self._box
        lb, ub = before[0].copy(), before[1].copy()
        lb[variables] = ub[variables] = values
        self._box = lb, ub
        try:
            yield
        finally:
            self._box = before

    def solve_lp(self, margins: np.ndarray | None = None) -> Answer:
        """`margins` tighten the module rows for this solve, which then proves no bound."""

        def solve() -> Solution:
            return self._master.solve_lp(self.search.tracker.remaining)

        if margins is None:
            return self._solve(solve)
        rows, open_below = len(self.polytope.lo) + np.arange(len(margins)), np.full(len(margins), -np.inf)
        self._master.set_row_bounds(rows, open_below, self._limits - margins / self.scales.rows)
        answer = self._solve(solve)
        self._master.set_row_bounds(rows, open_below, self._limits)
        return replace(answer, bound=-np.inf)

    def solve_milp(self, settings: Settings) -> Answer:
        """The cutoff and the absolute gap are in the objective's own terms."""
        unit = self.scales.objective
        cutoff = (settings.cutoff + self._allowance(settings.cutoff) - self._offset) / unit
        settings = replace(settings, cutoff=cutoff, abs_gap=settings.abs_gap / unit)

        def solve() -> Solution:
            seconds = min(settings.time_limit, self.search.tracker.remaining)
            return self._master.solve_milp(replace(settings, time_limit=seconds))

        return self._solve(solve)

    def any_point(self) -> Answer:
        """Solve the master with no objective."""
        self._master.set_cost(np.zeros(len(self._cost)))
        answer = self.solve_milp(Settings(time_limit=self.search.tracker.remaining))
        self._master.set_cost(self._cost)
        return answer if answer.outcome == "infeasible" else replace(answer, bound=-np.inf)

    def widen(self) -> None:
        """Move the artificial bounds out."""
        self._radius *= 8
        if self._radius > FARTHEST:
            if not lacks_bounds(self.search):  # Some term has no tangent, as where its domain is very thin.
                raise BoundWithdrawn
            cause = "the objective keeps improving as variables grow without limit; give them bounds"
            raise Stop(Status.FAILED, cause)

    def _solve(self, solve: Callable[[], Solution]) -> Answer:
        answers: list[Answer] = []
        for box in self.parts.within(*self._box):
            if answers:
                self.search.tracker.checkpoint()
            answers.append(self._solve_part(solve, box))
        if len(answers) == 1:
            return answers[0]
        points = sorted((point for answer in answers for point in answer.points), key=lambda p: p.objective)
        cut_short = any(answer.outcome == "limit" for answer in answers)
        outcome: Outcome = "limit" if cut_short else "optimal" if points else "infeasible"
        return Answer(outcome, tuple(points), min((answer.bound for answer in answers), default=np.inf))

    def _solve_part(self, solve: Callable[[], Solution], box: Box) -> Answer:
        self._master.set_bounds(*box)
        solution = solve()
        boxed = solution.outcome == "unbounded"
        while boxed:
            reach = np.where(np.arange(len(self._lb)) < self._width, np.round(self._radius), 10 * HIGHEST)
            lb, ub = box
            centre = np.clip(0.0, lb, ub)
            lb, ub = np.where(np.isinf(lb), centre - reach, lb), np.where(np.isinf(ub), centre + reach, ub)
            self._master.set_bounds(lb, ub)
            solution = solve()
            if solution.outcome != "infeasible":
                break
            self.widen()
        if solution.outcome in ("failed", "unbounded"):
            raise Stop(Status.FAILED, solution.message or "the master solver lost its way")
        found = () if solution.x is None else (solution.x, *solution.pool)
        bound = -np.inf if boxed else solution.bound * self.scales.objective + self._offset
        points = tuple(self._point(columns, boxed) for columns in found)
        return Answer(solution.outcome, points, bound - self._allowance(bound))

    def _allowance(self, value: float) -> float:
        """What the master's tolerances may hide while its unit is too coarse for this objective value."""
        unit = self.scales.objective
        coarse = np.isfinite(value) and unit > 8 * objective_unit(self.search, self.terms, value)
        return 1e-6 * unit if coarse else 0.0

    def _point(self, columns: np.ndarray, boxed: bool) -> MasterPoint:
        program = self.search.program
        lifted = np.append(columns[: self._width], 1.0)
        weight = self.leaves.weight @ lifted
        estimate = self.known * weight
        estimate[self.curved] = columns[self._width :] * self.units[self.curved]
        x = np.clip(columns[: len(program.lb)], program.lb, program.ub)
        objective = float(self._cost @ columns) * self.scales.objective + self._offset
        return MasterPoint(columns, x, weight, self.leaves.copy @ lifted, estimate, objective, boxed)

    def _build(self, scales: Scales) -> None:
        program, terms, leaves = self.search.program, self.terms, self.leaves
        self.scales, self.units = scales, scales.term_units(terms)[leaves.term]
        shape, each = (len(terms), len(leaves)), np.arange(len(leaves))
        flat = sp.csr_array((self.known, (leaves.term, each)), shape=shape) @ leaves.weight
        epigraphs = sp.csr_array((self.units, (leaves.term, each)), shape=shape)[
            :, np.flatnonzero(self.curved)
        ]
        term_rows = sp.hstack([flat[:, :-1], epigraphs], format="csr")
        constants = flat[:, [self._width]].toarray().ravel()

        cost = terms.cost @ term_rows
        cost[: len(program.cost)] += program.cost
        self._cost, self._offset = cost / scales.objective, program.constant + float(terms.cost @ constants)
        self._limits = (terms.limit - terms.weights @ constants) / scales.rows
        rows = widened(terms.matrix, len(self._lb)) + terms.weights @ term_rows
        self._master = self.search.session.master(self._lb, self._ub, self._cost, self._integer)
        self._master.add_rows(
            widened(self.polytope.matrix, len(self._lb)), self.polytope.lo, self.polytope.hi
        )
        rows = sp.csr_array(sp.diags_array(1 / scales.rows) @ rows)
        self._master.add_rows(rows, np.full(len(self._limits), -np.inf), self._limits)

        cuts = self.cuts
        cuts.keep(_finest_units(abs(cuts.slopes()) @ self._reach, cuts.intercept) <= self.units[cuts.leaf])
        self._send_cuts(0)

    def _send_cuts(self, first: int) -> None:
        leaf, intercept = self.cuts.leaf[first:], self.cuts.intercept[first:]
        count = len(leaf)
        cuts = np.arange(count)
        by_weight = sp.csr_array((intercept, leaf, np.arange(count + 1)), shape=(count, len(self.leaves)))
        slopes = self.cuts.slopes(first)
        lifted = slopes @ self.leaves.copy + by_weight @ self.leaves.weight
        if self._switches:
            lifted = lifted + self._lifts(leaf, slopes, intercept)
        lifted = lifted.tocoo()
        row, column, value = lifted.row, lifted.col, lifted.data / self.units[leaf][lifted.row]

        # A dropped coefficient moves to the right-hand side at its worst, so the cut stays valid.
        constant = column == self._width
        largest = np.ones(count)
        np.maximum.at(largest, row[~constant], np.abs(value[~constant]))
        lb, ub = np.append(self.polytope.lb, 1.0)[column], np.append(self.polytope.ub, 1.0)[column]
        with np.errstate(invalid="ignore"):
            least = np.where(value == 0, 0.0, value * np.where(value > 0, lb, ub))
            faint = (np.abs(value) < NEGLIGIBLE * largest[row]) & (np.abs(value) * (ub - lb) < 1e-6)
        moved = constant | faint | (value == 0)
        limit = -np.bincount(row[moved], least[moved], count)
        row = np.append(row[~moved], cuts)
        column = np.append(column[~moved], self._epigraph[leaf])
        scale = 1 / np.sqrt(np.maximum(largest / 1e2, 1.0))
        value = np.append(value[~moved], -np.ones(count)) * scale[row]
        matrix = sp.csr_array((value, (row, column)), shape=(count, len(self._lb)))
        self._master.add_rows(matrix, np.full(count, -np.inf), limit * scale)

    def _lifts(self, leaf: np.ndarray, slopes: sp.csr_array, intercept: np.ndarray) -> sp.csr_array:
        """What each cut gains while its switch is off, as a row over (columns, 1)."""
        entries: list[tuple[float, int, int]] = []
        for cut, term in enumerate(self.leaves.term[leaf].tolist()):
            if switch := self._switches.get(term):
                slope = slopes.data[slopes.indptr[cut] : slopes.indptr[cut + 1]]
                lift = min(switch.lift(slope, intercept[cut]), STEEPEST * self.units[leaf[cut]])
                entries += [(lift * (2 * switch.off - 1), cut, switch.flag)]
                entries += [(lift * (1 - switch.off), cut, self._width)]
        value, row, column = np.reshape(entries, (-1, 3)).T
        return sp.csr_array(
            (value, (row.astype(int), column.astype(int))), shape=(len(leaf), self._width + 1)
        )


def _finest_units(steepness: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    return np.maximum(steepness / STEEPEST, np.abs(intercept) / HIGHEST)
