"""The incumbent, the bound and the limits. A point becomes a plan only through `Tracker.offer`."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from nnoa.model.form import StandardForm
from nnoa.model.names import element_name
from nnoa.options import Options
from nnoa.oracle.lazy import lazy
from nnoa.oracle.pins import Pins
from nnoa.results.result import Record, Status, relative_gap
from nnoa.search.tolerances import Tolerances, output_sizes

KEPT_PLANS = 11  # the best and its alternatives
DUST = 1e-7
MATTERS = 1e-4  # of a quantity
ROUNDING = 1e-13  # of a row's size: what float64 cannot resolve, whatever the tolerance


class Stop(Exception):
    """Unwinds the search at a limit, an interrupt or a failure."""

    def __init__(self, status: Status, cause: str = "") -> None:
        super().__init__(cause)
        self.status, self.cause = status, cause


class ConvexityViolated(Exception):
    """A piece was seen to curve the wrong way, so no bound built on tangents stands."""

    def __init__(self, piece: int) -> None:
        super().__init__(piece)
        self.piece = piece


class BoundWithdrawn(Exception):
    """Values have refuted the tangents' bound, though convexity stands. Cuts would only prove it again."""


@dataclass(frozen=True)
class Plan:
    """A checked point. `value` is the minimised objective."""

    x: np.ndarray
    outputs: np.ndarray
    value: float
    violation: float

    def __post_init__(self) -> None:
        self.x.flags.writeable = False  # a search that stepped from it in place would void the check


@dataclass(frozen=True)
class HeadStart:
    """What a search among other stores has done for one."""

    points: np.ndarray  # its plans
    bound: float
    history: list[Record]
    seconds: float
    counts: Mapping[str, float]  # by the field names of `Stats`


class Tracker:
    """Everything here is in the minimised sense, except the records."""

    def __init__(
        self,
        form: StandardForm,
        options: Options,
        outputs: Callable[[np.ndarray], np.ndarray],
        clock: Callable[[], float],
        observer: Callable[[Record], None] | None = None,
        stop: threading.Event | None = None,
    ) -> None:
        self._form, self._options, self._outputs = form, options, outputs
        self._observer, self._stop, self._clock, self._started = observer, stop, clock, clock()
        self._deadline = self._started + (np.inf if options.time_limit is None else options.time_limit)
        self._linear, self.pins = form.linear_rows, Pins(form)
        self._plans: dict[bytes, Plan] = {}
        self._near_miss: Plan | None = None  # the best point that only `feasibility_tol` itself allows
        self._improved, self._shown = False, 0.0
        self._absolute_gap = 0.0  # that is allowed at any value, once the search is over
        self.tolerances = Tolerances.plain(form, options)
        self.best: Plan | None = None
        self.bound = -np.inf  # infinite when infeasibility is proved
        self.obstacle: str | None = None  # why enclosures give no tight bound, in words for the user
        self.history: list[Record] = []
        self.cuts = 0
        self.jumps = False  # some module has a threshold
        self.unbounded_if_feasible = False  # then any plan ends the search, and no bound is finite
        self.contradictions = 0  # bounds that a checked plan has refuted

    def for_subproblem(self, form: StandardForm, options: Options, seconds: float) -> "Tracker":
        """A silent tracker for the same rows and modules under other limits, with at most that much time."""
        options = replace(options, time_limit=max(min(seconds, self.remaining), 0.0))
        tracker = Tracker(form, options, self._outputs, self._clock, stop=self._stop)
        tracker.tolerances, tracker.pins = replace(self.tolerances, options=options), self.pins
        tracker.jumps = self.jumps
        return tracker

    def head_start(self, counts: Mapping[str, float]) -> HeadStart:
        points = np.reshape([plan.x for plan in self.plans], (-1, len(self._form.lb)))
        bound = self.bound if self.bound < np.inf else -np.inf  # The modules may have no value anywhere.
        return HeadStart(points, bound, self.history, self.elapsed, counts)

    def resume(self, head: HeadStart) -> None:
        """Take over its history and its time. Its plans must be offered again."""
        self.history = list(head.history)
        self._started, self._deadline = self._started - head.seconds, self._deadline - head.seconds

    def calibrate(self, anchors: np.ndarray, lb: np.ndarray, ub: np.ndarray) -> None:
        """Before the search: fit the tolerances to the sizes that the problem has at some typical points."""
        reach = np.maximum(np.abs(lb), np.abs(ub))
        outputs = self._outputs(np.vstack([anchors, np.clip(0.0, lb, ub)]))
        outputs = output_sizes(self._form, self._outputs, anchors[0], outputs)
        self.tolerances = Tolerances.fit(self._form, self._options, reach, outputs)
        self.recheck()

    def restate(self, form: StandardForm) -> None:
        """Before a search: the same problem, with other outputs or other limits on its rows."""
        self._form = form
        vars(self).pop("_sizes", None)

    def recheck(self) -> None:
        """Offer the plans again, now that they are judged otherwise."""
        plans, self._plans, self.best, self._near_miss = self.plans, {}, None, None
        if plans:
            self.offer(np.array([plan.x for plan in plans]))

    def settle(self, cut_short: bool) -> None:
        """After the search: where its finer aims were missed, make do with what the options allow.

        A search that ended by itself is not called optimal merely because its objective is tiny.
        """
        if self.closed:
            return
        self._absolute_gap = self._options.abs_gap if cut_short else self.tolerances.zero
        miss = self._near_miss
        if miss is None or self.closed:
            return
        closes = miss.value - self.bound <= self.tolerance(miss.value)
        if closes and not self.overstep(miss):
            self.bound = min(self.bound, miss.value)
            self._keep(miss)
        elif self.best is None:  # better than nothing, but the bound is not of such points
            if closes:
                self.withdraw_bound()
            self._keep(miss)

    @property
    def row_tolerance(self) -> np.ndarray:
        """The violation that `offer` allows each row of the form: `feasibility_tol`, or less if small."""
        return self.tolerances.rows

    @property
    def value(self) -> float:
        return np.inf if self.best is None else self.best.value

    @property
    def plans(self) -> list[Plan]:
        """The best plan of each integer choice met, best first."""
        return sorted(self._plans.values(), key=lambda plan: (plan is not self.best, plan.value))

    @property
    def elapsed(self) -> float:
        return self._clock() - self._started

    @property
    def remaining(self) -> float:
        return self._deadline - self._clock()

    def tolerance(self, value: float) -> float:
        """The gap to close at an objective value: what the options allow, or less on a small objective."""
        return max(self.tolerances.gap(value), self._absolute_gap)

    @property
    def cutoff(self) -> float:
        """A bound at or above this closes the gap."""
        return np.inf if self.best is None else self.value - 0.99 * self.tolerance(self.value)

    @property
    def closed(self) -> bool:
        if self.best is None:
            return self.bound == np.inf
        if self.unbounded_if_feasible:
            return True
        return self.value - self.bound <= max(self.tolerance(self.value), 100 * ROUNDING * abs(self.value))

    def raise_bound(self, bound: float) -> None:
        """Take a bound that is valid for the whole problem, unless the best plan refutes it."""
        if self._refutes(bound):
            self.contradictions += 1
        elif bound > self.bound and (bound == np.inf or not self.unbounded_if_feasible):
            self.bound = float(bound)

    def withdraw_bound(self) -> None:
        self.bound = -np.inf
        self.history = [replace(record, bound=None, gap=None) for record in self.history]

    def offer(self, points: np.ndarray) -> np.ndarray:
        """Check points [B, n] against the user's rows and modules, and keep the good ones.

        Integers are rounded first. Returns each point's value, infinite where it is infeasible.
        """
        points, passed = self.screen(np.atleast_2d(points))
        values, rows = np.full(len(points), np.inf), passed[:, 0]
        if len(points := points[rows]):
            outputs = self._outputs(points)
            values[rows] = self.admit(points, outputs, self.violations(points, outputs))
        return values

    def screen(self, points: np.ndarray, stores: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The first half of an offer: points as the modules will get them, and which [B, stores] will."""
        form, points = self._form, self.pins.snap(points)
        points = np.clip(np.where(form.integer, np.round(points), points), form.lb, form.ub) + 0.0
        whole = ((points == np.round(points)) | ~form.integer) & np.isfinite(points)
        # Modules may be undefined off the linear rows, so those are checked first.
        violations = self.violations(points, np.zeros((len(points), len(form.output_cost))))
        met = (violations <= self._options.feasibility_tol) | ~self._linear
        passed = np.logical_and(
            *(part.reshape(len(part), stores, part.shape[1] // stores).all(2) for part in (whole, met))
        )
        if self.jumps and (rows := passed.any(1)).any():
            points[rows] = self.pins.hold(points[rows])
        return points, passed

    def admit(self, points: np.ndarray, outputs: np.ndarray, violations: np.ndarray) -> np.ndarray:
        """The second half, for points that have passed the first."""
        form, values, violation = self._form, np.full(len(points), np.inf), violations.max(1, initial=0.0)
        used = form.output_cost != 0
        with np.errstate(invalid="ignore", over="ignore"):
            objective = points @ form.cost + outputs[:, used] @ form.output_cost[used] + form.constant
        allowed = np.flatnonzero((violation <= self._options.feasibility_tol) & np.isfinite(objective))
        allowed = allowed[np.argsort(objective[allowed], kind="stable")]
        within = (violations[allowed] <= self.row_tolerance).all(1)
        feasible = allowed[within]
        values[feasible] = objective[feasible]

        def plan(i: int) -> Plan:
            return Plan(points[i].copy(), outputs[i].copy(), float(objective[i]), float(violation[i]))

        for i in feasible[: 4 * KEPT_PLANS]:
            self._keep(plan(i))
        for i in allowed[~within][:1]:
            if self._near_miss is None or objective[i] < self._near_miss.value:
                self._near_miss = plan(i)
        return values

    def overstep(self, plan: Plan | None) -> tuple[str, float] | None:
        """The name of a row that a plan violates by a share that matters, and by how much."""
        if plan is None or plan.violation <= 0:
            return None
        x, outputs = plan.x, plan.outputs
        (violations,) = self.violations(x[None], outputs[None])
        terms = self._sizes[0] @ np.abs(x) + self._sizes[1] @ np.abs(outputs)
        shares = violations / np.maximum(np.maximum(terms, self.tolerances.row_levels), 1e-300)
        row = int(shares.argmax())
        return (element_name(self._form.constraints, row), violations[row]) if shares[row] > MATTERS else None

    def tidy(self) -> None:
        """Move values that are a speck from a bound onto it, if that costs the best plan next to nothing."""
        if (best := self.best) is None:
            return
        form = self._form
        nearest = np.where(best.x - form.lb < form.ub - best.x, form.lb, form.ub)
        x = np.where(np.abs(best.x - nearest) < DUST * np.minimum(form.ub - form.lb, 1.0), nearest, best.x)
        if (x != best.x).any():
            self.exchange(x, 1e-3 * self.tolerance(best.value))

    def exchange(self, x: np.ndarray, allowed: float) -> bool:
        """Put a point with the same integers in the best plan's place, if its value is about the same."""
        trial = self.for_subproblem(self._form, self._options, np.inf)
        value = trial.offer(x)[0]
        runner_up = min((plan.value for plan in self.plans[1:]), default=np.inf)
        limit = min(runner_up, self.bound + self.tolerance(value) if self.closed else np.inf)
        if trial.best is None or abs(value - self.value) > allowed or value > limit:
            return False
        self.best = self._plans[x[self._form.integer].tobytes()] = trial.best
        return True

    def checkpoint(self) -> None:
        """Raise `Stop` if the search must end now. Cheap: call it in every loop."""
        if self._stop is not None and self._stop.is_set():
            raise Stop(Status.INTERRUPTED)
        if self.remaining <= 0:
            raise Stop(Status.TIME_LIMIT)

    def record(self, phase: str) -> None:
        """End an iteration: log it, tell the callback, and raise `Stop` at a limit."""
        record = self.snapshot(phase)
        self.history.append(record)
        self._improved = False
        if self._observer is not None:
            self._observer(record)
        if self._options.callback is not None and self._options.callback(record):
            raise Stop(Status.INTERRUPTED, "the callback")
        if self._options.max_iterations is not None and len(self.history) >= self._options.max_iterations:
            raise Stop(Status.ITERATION_LIMIT)
        self.checkpoint()

    def show(self, phase: str) -> None:
        """Update the display in the middle of a long iteration."""
        if self._observer is not None and self.elapsed > self._shown + 1.0:
            self._shown = self.elapsed
            self._observer(self.snapshot(phase))

    def snapshot(self, phase: str) -> Record:
        sign = self._form.sign
        objective = None if self.best is None else sign * self.value + 0.0
        bound = sign * min(self.bound, self.value) + 0.0 if np.isfinite(self.bound) else None
        gap = (
            None
            if objective is None or bound is None
            else relative_gap(objective, bound, self._options.abs_gap)
        )
        iteration = len(self.history) + 1
        return Record(iteration, self.elapsed, phase, objective, bound, gap, self._improved, self.cuts)

    @lazy
    def _sizes(self) -> tuple[sp.csr_array, sp.csr_array]:
        return abs(self._form.matrix), abs(self._form.output_matrix)

    def violations(self, points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """[B, rows]: by how much each row is missed, beyond what float64 cannot resolve."""
        form = self._form
        with np.errstate(invalid="ignore", over="ignore"):
            activity = (form.matrix @ points.T + form.output_matrix @ outputs.T).T
            size = (self._sizes[0] @ np.abs(points.T) + self._sizes[1] @ np.abs(outputs.T)).T
            violation = np.maximum(form.row_lo - activity, activity - form.row_hi) - ROUNDING * size
        return np.where(np.isfinite(activity), violation, np.inf)

    def _keep(self, plan: Plan) -> None:
        key = plan.x[self._form.integer].tobytes()
        if key in self._plans and self._plans[key].value <= plan.value:
            return
        self._plans[key] = plan
        if len(self._plans) > KEPT_PLANS:
            del self._plans[max(self._plans, key=lambda other: self._plans[other].value)]
        if plan.value < self.value:
            self.best, self._improved = plan, True
            if self._refutes(self.bound):
                self.contradictions += 1
                self.withdraw_bound()

    def _refutes(self, bound: float) -> bool:
        return bound > self.value + max(
            self.tolerance(self.value), self.tolerances.zero, 1e-9 * abs(self.value)
        )
