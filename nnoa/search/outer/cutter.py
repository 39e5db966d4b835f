"""Turn points into cuts, and watch that none passes above a known value."""

from dataclasses import dataclass, replace

import numpy as np

from nnoa.arrays import greatest
from nnoa.search.outer.fences import fence_off
from nnoa.search.outer.relaxation import MasterPoint, Relaxation
from nnoa.search.outer.scales import Scales
from nnoa.search.outer.tangents import Tangents, tangents_at
from nnoa.search.watch import Watch

LIVE_WEIGHT = 1e-7
SMALLEST_VIOLATION = 3e-7  # in the master's units; it would not notice less
RETREATS = 40
PATIENCE = 4  # retreats from where a leaf has no value
RESCALES = 16


@dataclass(frozen=True, eq=False)
class Visit:
    """What the modules say of a master's point."""

    objective: float
    excess: np.ndarray  # of each module row
    added: int  # cuts; a master that was rebuilt counts as one


class Cutter:
    def __init__(self, relaxation: Relaxation, worst_only: bool, level: float) -> None:
        self.relaxation, self.search = relaxation, relaxation.search
        self._terms, self._leaves, self._worst_only = relaxation.terms, relaxation.leaves, worst_only
        self._safe = self.slots(self.search.anchors[0])  # each leaf's last point with a usable tangent
        self._finest = np.zeros(len(self._leaves))  # the finest unit in which that tangent is usable
        self._level, self._rescales = level, 0
        self._retreats = np.zeros(len(self._leaves), dtype=int)
        self._best_boxed = np.inf
        self._watch = Watch(self.search)

    def slots(self, x: np.ndarray) -> np.ndarray:
        """Each leaf's nearest point to x."""
        return np.clip(x[self._leaves.variable], self._leaves.lo, self._leaves.hi)

    def evaluate(self, at: np.ndarray, x: np.ndarray, wanted: np.ndarray) -> list[Tangents]:
        self.search.tracker.checkpoint()
        found = tangents_at(self.search.oracle, self._terms, self._leaves, at, x, wanted)
        for tangents in found:
            self._check(tangents)
        return found

    def add(self, tangents: Tangents, chosen: np.ndarray) -> int:
        """Cut with those of the chosen tangents that are usable."""
        self._check(tangents)
        chosen = chosen & self.relaxation.usable(tangents)
        self._safe = np.where(chosen[self._leaves.slot_leaf], tangents.at, self._safe)
        self._finest = np.where(chosen, 4 * self.relaxation.finest_units(tangents), self._finest)
        self.relaxation.add_cuts(tangents, chosen)
        return int(chosen.sum())

    def cut_at(self, x: np.ndarray) -> int:
        """Cut at a point of the user's space, for the objective and the rows that bind there."""
        leaves, terms = self._leaves, self._terms
        at = self.slots(x)
        here = leaves.total(np.abs(at - x[leaves.variable]) > 1e-6 * (1 + np.abs(at))) == 0
        if not (here & self.relaxation.curved).any():
            return 0
        (tangents,) = self.evaluate(at[None], x, here & self.relaxation.curved)
        values = np.where(self.relaxation.curved, tangents.value, self.relaxation.known)
        count = np.maximum(np.bincount(leaves.term, here, len(terms)), 1)
        excess = terms.excess(x, np.bincount(leaves.term[here], values[here], len(terms)) / count)
        binding = self._rows_to_cut(excess, -1e-3 * self.relaxation.scales.rows)
        return self.add(tangents, here & ((terms.cost > 0) | (terms.weights.T @ binding > 0))[leaves.term])

    def separate(self, point: MasterPoint) -> Visit:
        """Evaluate a master's point, and cut it off wherever the master underrates a leaf."""
        leaves, terms, relaxation = self._leaves, self._terms, self.relaxation
        live = point.weight > LIVE_WEIGHT
        wanted = relaxation.curved & (live | (point.estimate < -SMALLEST_VIOLATION * relaxation.units))
        if not wanted.any():
            values = np.bincount(leaves.term, point.estimate, len(terms))
            return self._visit(point, point.objective, terms.excess(point.x, values), values, 0)
        at = self._places(point)
        (tangents,) = self.evaluate(at[None], point.x, wanted)

        with np.errstate(invalid="ignore", over="ignore"):
            idle = point.estimate + np.fmax(self._violations(tangents, point), 0.0) * relaxation.curved
            true = np.where(relaxation.curved & live, tangents.value * point.weight, idle)
            values = np.bincount(leaves.term, np.where(np.isfinite(true), true, np.inf), len(terms))
            priced = terms.cost > 0
            objective = self.search.program.cost @ point.x + terms.cost[priced] @ values[priced]
        objective = float(objective) + self.search.program.constant
        excess = terms.excess(point.x, values)
        threshold = np.where(wanted, self._thresholds(point, excess), np.inf)
        added = self.add(tangents, self._violations(tangents, point) > threshold)
        wild = np.isfinite(threshold) & ~relaxation.usable(tangents)
        if wild.any():
            added = self._tame(point, wild, wild & live & ~np.isfinite(tangents.value), threshold, added)
        return self._visit(point, objective, excess, values, added)

    def fence_off(self, point: MasterPoint) -> int:
        """For a point that the modules refuse, though every leaf has a tangent there or a hair away."""
        live = self.relaxation.curved & (point.weight > LIVE_WEIGHT)
        return fence_off(self.relaxation, point, self._places(point), live, self._safe) if live.any() else 0

    def _places(self, point: MasterPoint) -> np.ndarray:
        """The slots at which the point has each leaf; a safe place for one of no weight."""
        leaves, live = self._leaves, point.weight > LIVE_WEIGHT
        at = point.copies / np.where(live, point.weight, 1.0)[leaves.slot_leaf]
        return np.clip(np.where(live[leaves.slot_leaf], at, self._safe), leaves.lo, leaves.hi)

    def _visit(
        self, point: MasterPoint, objective: float, excess: np.ndarray, values: np.ndarray, added: int
    ) -> Visit:
        """Let the master's artificial box and units follow the search."""
        relaxation, terms = self.relaxation, self._terms
        if point.boxed:
            improved = objective < self._best_boxed and (excess <= self.search.options.feasibility_tol).all()
            self._best_boxed = objective if improved else self._best_boxed
            if improved or not added:
                relaxation.widen()
                added += 1
        # Overshoots of the true values say nothing of the optimum, so they only ever lower a level.
        known = min(abs(self.search.tracker.value), abs(objective), self._level)
        level = max(abs(point.objective), known) if not point.boxed else self._level
        sizes = np.minimum(np.abs(values), 10 * relaxation.scales.term_units(terms))
        scales = Scales.fit(self.search, terms, point.x, sizes, level)
        if scales.is_far_from(relaxation.scales) and self._rescales < RESCALES:
            self._level, self._rescales = level, self._rescales + 1
            floors = greatest(self._leaves.term, self._finest, len(terms))
            relaxation.rescale(replace(scales, floors=floors))
            added += 1
        return Visit(objective, excess, added)

    def _rows_to_cut(self, excess: np.ndarray, least: np.ndarray | float) -> np.ndarray:
        if self._worst_only and (excess > 0.3 * self.search.options.feasibility_tol).any():
            return np.arange(len(excess)) == excess.argmax()
        return excess > least

    def _thresholds(self, point: MasterPoint, excess: np.ndarray) -> np.ndarray:
        """The violation of each leaf that is worth a cut."""
        terms, tracker = self._terms, self.search.tracker
        violated = self._rows_to_cut(excess, 0.3 * self.search.options.feasibility_tol)
        priced = terms.cost > 0
        threshold = np.full(len(terms), np.inf)
        level = min(abs(point.objective), abs(tracker.value))
        threshold[priced] = 0.03 * tracker.tolerance(level) / (priced.sum() * terms.cost[priced])
        threshold[terms.weights.T @ violated > 0] = 0.0
        return np.maximum(threshold[self._leaves.term], SMALLEST_VIOLATION * self.relaxation.units)

    def _violations(self, tangents: Tangents, point: MasterPoint) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            floor = self._leaves.total(tangents.slope * point.copies) + tangents.intercept * point.weight
            return floor - point.estimate

    def _tame(
        self, point: MasterPoint, wild: np.ndarray, undefined: np.ndarray, threshold: np.ndarray, added: int
    ) -> int:
        """Steep tangents guard most edges of a domain. Where they keep failing to, fences come first."""
        at, fence_first = self._places(point), (self._retreats[undefined] >= PATIENCE).any()
        if fence_first and (changes := fence_off(self.relaxation, point, at, undefined, self._safe)):
            return added + changes
        added += self._retreat(point, at, wild, threshold)
        self._retreats += undefined
        if not added and undefined.any() and not fence_first:
            self._retreats[undefined] = PATIENCE
            return fence_off(self.relaxation, point, at, undefined, self._safe)
        return added

    def _retreat(self, point: MasterPoint, at: np.ndarray, pending: np.ndarray, threshold: np.ndarray) -> int:
        """At a pole, a cliff or outside the domain: step towards safe ground until a tangent cuts."""
        leaves, added = self._leaves, 0
        best = self.search.tracker.best
        refuges = [*([] if best is None else [best.x]), *self.search.anchors]
        for refuge in [self._safe, *map(self.slots, refuges)]:
            near, far = np.zeros(leaves.layer.max() + 1), np.ones(leaves.layer.max() + 1)
            for attempt in range(RETREATS):
                step = np.where(near == 0, far / 16, (near + far) / 2) if attempt else far
                moved = at + (refuge - at) * (step[leaves.layer] * pending)[leaves.slot_leaf]
                moved = np.clip(self._agree(moved, pending), leaves.lo, leaves.hi)
                (tangents,) = self.evaluate(moved[None], point.x, pending)
                usable = self.relaxation.usable(tangents)
                if attempt == 0 and not (usable & pending).any():
                    break
                cutting = pending & usable & (self._violations(tangents, point) > threshold) & (attempt > 0)
                added += self.add(tangents, cutting)
                pending = pending & ~cutting
                if not pending.any():
                    return added
                wild = np.bincount(leaves.layer, pending & ~usable, len(near)) * attempt > 0
                near, far = np.where(wild, step, near), np.where(wild, far, step)
            if added:
                break
        return added

    def _agree(self, at: np.ndarray, leading: np.ndarray) -> np.ndarray:
        """Make the leaves of a layer follow the leading ones on the variables they share."""
        leaves = self._leaves
        cell = leaves.layer[leaves.slot_leaf], leaves.variable
        grid = np.empty((leaves.layer.max() + 1, len(self.search.program.lb)))
        grid[cell] = at
        lead = leading[leaves.slot_leaf]
        grid[cell[0][lead], cell[1][lead]] = at[lead]
        return grid[cell]

    def _check(self, tangents: Tangents) -> None:
        leaves, cuts = self._leaves, self.relaxation.cuts
        piece = self._terms.piece[leaves.term]
        relative = np.maximum(1e-8, 200 * self.search.oracle.pieces.precision[piece])
        absolute = np.maximum(1e-5, 10 * relative) * self.relaxation.units
        excess = cuts.conflicts(tangents, relative, absolute)
        while (unexplained := excess > self._watch.forgiven[piece[cuts.leaf]]).any():
            self.search.tracker.checkpoint()
            cut = int(np.where(unexplained, excess, 0.0).argmax())
            own, ends = leaves.slot_leaf == cuts.leaf[cut], np.tile(self.search.anchors[0], (2, 1))
            ends[:, leaves.variable[own]] = cuts.point(cut, tangents.at)[own], tangents.at[own]
            self._watch.report(int(piece[cuts.leaf[cut]]), ends[0], ends[1], float(excess[cut]))
