"""The problem as linear rows over more columns: its neurons, its other outputs, and its convex pieces."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from nnoa.analysis.rows.grid import Grid
from nnoa.analysis.rows.leverage import find_leverage, largest_terms
from nnoa.analysis.rows.neurons import Neurons, opaque
from nnoa.analysis.rows.pulls import find_pulls
from nnoa.analysis.rows.ranges import Ranges, Sweep
from nnoa.analysis.rows.refine import refine
from nnoa.analysis.rows.sheet import Sheet
from nnoa.analysis.rows.unfold import count_weights, unfold
from nnoa.analysis.rows.write import Switches, write_neurons
from nnoa.arrays import by_sign, scale_rows, widened
from nnoa.model.polytope import Polytope
from nnoa.search.context import Search
from nnoa.search.exact.effort import Meter
from nnoa.search.exact.master import RescaledMaster
from nnoa.search.exact.tangents import PieceCuts

LARGEST_LP = (
    1_000_000  # entries. Beyond it the neurons give only planes, which are worth it for a first bound
)
MAX_WEIGHTS = 6_000_000  # beyond it the outputs get only their ranges
MAX_LEVERAGE = 1e6  # CBC and HiGHS were seen to lose optima from about 1e10


@dataclass(frozen=True, eq=False)
class Formulation:
    master: RescaledMaster
    milp: Polytope
    switches: Switches

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.master.close()


class Lifting:
    """An output with neither an enclosure nor a proof is a free column, so its rows bind nothing."""

    def __init__(self, search: Search, slack: float) -> None:
        """Module rows may be violated by `slack`."""
        self.search, self.grid, self.meter = search, Grid(), Meter()
        form, pieces, tracker = search.form, search.oracle.pieces, search.tracker
        self.priced = priced = not (tracker.unbounded_if_feasible or search.options.convex)
        wanted = self._pull_on_outputs(1.0 * priced, 1.0 * np.isfinite([form.row_hi, form.row_lo])) > 0
        proved = wanted & np.array([pieces.mix @ ~shape == 0 for shape in (pieces.convex, pieces.concave)])
        self._wanted = wanted & ~proved
        self._targets = np.flatnonzero(self._wanted.any(0))
        self.neurons, self.ranges = self._unfold()

        size, outputs = self.neurons.size, len(form.output_cost)
        self._output_columns = size + np.cumsum(~self._wanted.any(0)) - 1
        self._output_columns[self._targets] = np.arange(size - len(self._targets), size)
        self.tangents = PieceCuts(search, proved, size + outputs - len(self._targets))
        width = self.tangents.width
        placed = sp.csr_array(
            (np.ones(outputs), self._output_columns, np.arange(outputs + 1)), (outputs, width)
        )
        self.cost = priced * (np.r_[form.cost, form.constant, np.zeros(width - self.neurons.one - 1)])
        self.cost += priced * (form.output_cost @ placed)
        factors = 1 / tracker.tolerances.row_units
        self.matrix = scale_rows(widened(form.matrix, width) + form.output_matrix @ placed, factors)
        widening = slack * ~form.linear_rows
        self.lo, self.hi = (form.row_lo - widening) * factors, (form.row_hi + widening) * factors
        self.integer = np.r_[form.integer, np.zeros(width - len(form.integer), bool)]

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        endless = np.full(len(self.cost) - self.neurons.size, np.inf)
        return np.r_[self.ranges.columns[0], -endless], np.r_[self.ranges.columns[1], endless]

    @property
    def is_exact(self) -> bool:
        """Whether the rows need no refining."""
        return not (len(self.tangents) or any(level.is_smooth for level in self.neurons.levels))

    def forget_objective(self) -> None:
        """Where it has no bound, what is left to learn is whether any point is feasible."""
        self.priced, self.cost = False, 0 * self.cost

    def variables(self, columns: np.ndarray) -> np.ndarray:
        program = self.search.program
        return np.clip(columns[: self.neurons.one], program.lb, program.ub)

    def objective(self, columns: np.ndarray) -> float:
        return float(self.cost @ columns[: len(self.cost)])

    def violations(self, x: np.ndarray) -> np.ndarray:
        """Of the [upper or lower] limit of each of the user's rows; NaN where a module is undefined."""
        form = self.search.form
        with np.errstate(invalid="ignore"):
            activity = form.matrix @ x + form.output_matrix @ self.search.oracle.outputs(x[None])[0]
            return np.maximum([activity - form.row_hi, form.row_lo - activity], 0.0)

    def is_resolved(self, bound: float) -> bool:
        """Whether a MILP's search can be believed: no big-M dwarfs a row, or the objective at that bound."""
        tracker, leverage = self.search.tracker, np.zeros(len(self.cost))
        leverage[: self.neurons.size] = find_leverage(self.neurons, self.ranges)
        tolerances, best = tracker.tolerances, tracker.best
        sizes = np.maximum(tolerances.row_levels / tolerances.row_units, 1.0)
        if best is not None:
            form = self.search.form
            terms = abs(form.matrix) @ np.abs(best.x) + abs(form.output_matrix) @ np.abs(best.outputs)
            sizes = np.fmax(sizes, terms / tolerances.row_units)
        size = max(min(abs(bound), abs(tracker.value)), tolerances.objective_unit)
        rows = sp.vstack([self.matrix, sp.csr_array(self.cost[None])], format="csr")
        return bool((largest_terms(rows, leverage) <= MAX_LEVERAGE * np.r_[sizes, size]).all())

    def refine(self, columns: np.ndarray, breaks: bool) -> bool:
        """Cut the master's point off. Neurons count by their part in the objective and the violated rows."""
        refined = self.tangents.separate(columns)
        if any(level.is_smooth for level in self.neurons.levels):
            tracker, violations = self.search.tracker, self.violations(self.variables(columns))
            matters = ~(violations <= 0.1 * tracker.row_tolerance) & np.isfinite([self.hi, self.lo])
            rows = matters / np.fmax(np.nan_to_num(violations, posinf=1.0), tracker.row_tolerance)
            claimed = self.objective(columns)
            gap = max(min(tracker.value - claimed, abs(claimed)), tracker.tolerance(claimed), 1e-100)
            pulls = self.pulls(self.priced / gap, rows)
            refined |= refine(
                self.neurons, self.ranges, self.grid, columns[: self.neurons.size], pulls, breaks
            )
        return refined

    def sweep(self) -> Sweep:
        """Carry what is known of the ranges forward through the neurons."""
        sweep = Sweep(self.neurons, self.ranges, self.search.tracker.checkpoint)
        self.ranges = sweep.ranges
        self.meter.sweep(sweep)
        return sweep

    def pulls(self, objective: float = 1.0, rows: np.ndarray | None = None) -> np.ndarray:
        """On every neuron, from the objective and the rows' [upper or lower] limits, each with a weight."""
        on_outputs = (
            1.0 * self._wanted if rows is None else self._wanted * self._pull_on_outputs(objective, rows)
        )
        return find_pulls(self.neurons, self.ranges, on_outputs[:, self._targets])

    def formulate(self, margin: float = 0.0, room: np.ndarray | float = 0.0) -> Formulation:
        """With a `margin` the master is for plans, and proves no bound: it allows for no rounding, keeps that
        far from jumps, and leaves `room` inside the limits of the user's rows. Its columns are the same.
        """
        sheet = self._sheet(room)
        ranges = replace(self.ranges, errors=np.where(np.isinf(self.ranges.errors), np.inf, 0.0))
        first_own, ranges = sheet.height, ranges if margin else self.ranges
        switches = write_neurons(sheet, self.neurons, ranges, self.grid, self.pulls(), margin)
        milp = sheet.finish()
        return Formulation(self._master(milp, first_own), milp, switches)

    def between_planes(self, below: sp.csr_array, above: sp.csr_array) -> RescaledMaster:
        """A master with no neuron but the outputs, which lie between these rows over the variables."""
        sheet = self._sheet(0.0)
        first_own, zero = sheet.height, np.zeros(len(self._targets))
        sheet.rows(-np.inf, zero, below, (self._output_columns[self._targets], -1.0))
        sheet.rows(zero, np.inf, above, (self._output_columns[self._targets], -1.0))
        return self._master(sheet.finish(), first_own)

    def _sheet(self, room: np.ndarray | float) -> Sheet:
        sheet = Sheet(*self.box)
        sheet.make_whole(np.flatnonzero(self.integer))
        room = np.minimum(room / self.search.tracker.tolerances.row_units, (self.hi - self.lo) / 2)
        sheet.rows(self.lo + room, self.hi - room, self.matrix)
        self.tangents.write(sheet, self._output_columns)
        return sheet

    def _master(self, milp: Polytope, first_own: int) -> RescaledMaster:
        rescaled = np.ones(len(milp.lb), bool)
        rescaled[: self.neurons.one] = self.neurons.read[: self.neurons.one]
        master = RescaledMaster(self.search.session, milp, rescaled, first_own)
        master.set_cost(self.cost)
        self.meter.build(master)
        return master

    def _pull_on_outputs(self, objective: float, rows: np.ndarray) -> np.ndarray:
        form = self.search.form
        positive, negative = by_sign(form.output_matrix)
        by_cost = objective * np.maximum([form.output_cost, -form.output_cost], 0.0)
        return by_cost + rows @ positive - rows[::-1] @ negative

    def _unfold(self) -> tuple[Neurons, Ranges]:
        search, lb, ub = self.search, self.search.program.lb, self.search.program.ub
        neurons = opaque(len(lb), len(self._targets))
        ranges = Ranges.of_box(neurons, lb, ub)
        if len(self._targets):
            wiring = search.oracle.wiring
            found = wiring.tape(wiring.outputs[self._targets])
            if count_weights(found.tape) <= (LARGEST_LP if search.tracker.bound > -np.inf else MAX_WEIGHTS):
                neurons = unfold(found.tape, wiring.matrix_of(found.inputs[0]), search.tracker.checkpoint)
                return neurons, Ranges.of_box(neurons, lb, ub)
            ranges.columns[:, neurons.one + 1 :] = wiring.ranges(found, lb, ub)
        return neurons, ranges
