"""What multipliers prove, however roughly they were found.

For any multipliers of the right signs the Lagrangian is convex and, on feasible points, at most the
objective. So its tangent is a plane below the objective, and that plane's least value over a box is a bound.
"""

from dataclasses import dataclass

import numpy as np

from nnoa.search.dense.duality import magnified_rounding
from nnoa.search.interior.barrier import Barrier
from nnoa.search.interior.smooth import Sample, Smooth

SHRINKINGS = 5
SIGNS = np.array([-1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Minorants:
    """A feasible y costs at least value + slope . (y - x), give or take `error` in each slope."""

    x: np.ndarray  # [n]
    value: np.ndarray  # [B]
    slope: np.ndarray  # [B, n]
    error: np.ndarray  # [n]

    @classmethod
    def of(
        cls, smooth: Smooth, sample: Sample, multipliers: np.ndarray, objective: float = 1.0
    ) -> "Minorants":
        """One for each row of multipliers [B, m]. With no weight on the objective, feasible points cost 0."""
        sides = np.where(multipliers > 0, smooth.hi, smooth.lo)
        weights = np.column_stack(
            [np.full(len(sides), objective), np.where(np.isfinite(sides), multipliers, 0)]
        )
        n, first_cut = smooth.size, weights.shape[1] - len(smooth.cut_term)
        if smooth.terms:
            # A term's column has no bounds, so its cuts must weigh exactly what it costs.
            columns = sample.jacobian[:, n:]
            due, paid = (
                weights[:, :first_cut] @ columns[:first_cut],
                -weights[:, first_cut:] @ columns[first_cut:],
            )
            weights[:, first_cut:] *= np.where(due == 0, 0.0, due / paid)[:, smooth.cut_term]
        limits = (weights[:, 1:] * np.nan_to_num(sides, posinf=0.0, neginf=0.0)).sum(1)
        value = weights @ sample.values - limits - np.abs(weights) @ sample.noise
        if objective:
            sizes = abs(sample.jacobian) @ (np.abs(sample.x) + np.pad(smooth.unit, (0, smooth.terms)))
            value -= magnified_rounding(weights[:, 1:], sizes[None], smooth.search.options.feasibility_tol)
        error = smooth.precision * (np.abs(weights).max(0) @ abs(sample.jacobian))
        return cls(sample.x[:n], value, (weights @ sample.jacobian)[:, :n], error[:n])

    def falls(self, lb: np.ndarray, ub: np.ndarray) -> np.ndarray:
        """[B, n]: the most that each plane falls along each variable, within the box."""
        down, up = self.slope + self.error, self.error - self.slope
        return np.maximum(
            np.where(down > 0, down * (self.x - lb), 0), np.where(up > 0, up * (ub - self.x), 0)
        )

    def least(self, lb: np.ndarray, ub: np.ndarray) -> float:
        return float(np.nan_to_num(self.value[0] - self.falls(lb, ub).sum(), nan=-np.inf, neginf=-np.inf))


def enclose(barrier: Barrier, sample: Sample, level: float) -> tuple[np.ndarray, np.ndarray] | None:
    """A finite box for the barrier's own that holds every feasible point of cost up to `level`, or None.

    A force on one variable moves the solution to where the Lagrangian slopes along that variable alone.
    The plane from there limits it, and owes next to nothing to the others.
    """
    smooth, n = barrier.smooth, barrier.smooth.size
    box, x = np.array([barrier.lb[:n], barrier.ub[:n]]), sample.x[:n]
    side, variable = np.nonzero(np.isinf(box))
    each, sign, multipliers = np.arange(len(side)), SIGNS[side], barrier.multipliers
    forces = np.zeros((len(side), len(sample.x)))
    forces[each, variable] = sign
    steps, changes, limits = barrier.response(forces)
    steps, base = steps[:, :n], Minorants.of(smooth, sample, multipliers[None])
    room = max(level - base.value[0], 1e-4 * abs(level), smooth.search.tracker.tolerance(level), 1e-300)
    strength = np.fmin(np.sqrt(room / np.abs(steps[each, variable])), limits).clip(max=1e100)[:, None]
    weights = (np.append(1.0, multipliers[: smooth.weights.shape[0] - 1]) @ smooth.weights)[None]
    for _ in range(SHRINKINGS):
        smooth.search.tracker.checkpoint()
        # Half of each plane comes from a moved point, and half from moved multipliers.
        points = np.vstack([x, np.clip(x + 2 * strength * steps, *box)])
        pieces, gradients = smooth.search.oracle.sums(points, weights)
        pieces = np.where(weights != 0, pieces, 0.0)
        values, gradients = (weights @ pieces.T)[0], gradients[:, 0]
        values = (
            values + (gradients * (x - points)).sum(1) - smooth.precision * (abs(weights) @ abs(pieces.T))[0]
        )
        priced = Minorants.of(smooth, sample, multipliers + 2 * strength * changes)
        value = (base.value + priced.value + values[1:] - values[0]) / 2
        slope = (base.slope + priced.slope + gradients[1:] - gradients[0]) / 2
        error = priced.error + smooth.precision * np.abs(gradients).max(0)
        extents = _extents(Minorants(x, value, slope, error), box, side, variable, level + room)
        if extents is not None:
            box[side, variable] = x[variable] + sign * extents
            return box[0], box[1]
        strength = strength / 10
    return None


def _extents(
    planes: Minorants, box: np.ndarray, side: np.ndarray, variable: np.ndarray, level: float
) -> np.ndarray | None:
    """How far the variables can go on their open sides. Plane i rises along the ith of these."""
    each, sign = np.arange(len(side)), SIGNS[side]
    falls = planes.falls(*np.where(np.isinf(box), planes.x, box))
    rise = sign * planes.slope[each, variable] - planes.error[variable]
    if not (rise > 0).all():
        return None
    alone = np.maximum(level - planes.value + falls.sum(1) - falls[each, variable], 1e-300) / rise
    owed = np.maximum(planes.error[variable] - sign * planes.slope[:, variable], 0.0) / rise[:, None]
    owed[variable[:, None] == variable] = 0.0
    # The true extents are at most alone + owed @ themselves, so any that this does not exceed are safe.
    extents = 1.01 * alone
    for _ in range(30):
        if (alone + (debt := owed @ extents) <= extents).all():
            return extents if np.isfinite(extents).all() else None
        extents = 1.01 * (alone + debt)
    return None
