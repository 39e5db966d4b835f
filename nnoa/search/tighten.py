"""Bounds implied by linear rows."""

import numpy as np

from nnoa.model.form import StandardForm
from nnoa.model.polytope import Polytope

ROUNDS = 8
HUGE = 1e12  # a larger implied bound would only harm the master's numerics
ROUNDING = 1e-14  # of a row's size


def tighten(
    form: StandardForm, tolerance: float = 1e-6, by_rows: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The box that the form's linear rows leave. Where lb > ub, they cannot be met."""
    rows = np.flatnonzero(form.linear_rows) if by_rows else np.zeros(0, dtype=int)
    matrix, lo, hi = form.matrix[rows], form.row_lo[rows], form.row_hi[rows]
    return propagate(Polytope(form.lb, form.ub, form.integer, matrix, lo, hi), tolerance)


def propagate(polytope: Polytope, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Tighten each variable by each row, given the others' bounds, for a few rounds.

    Integers keep every value that meets a row within `tolerance`, and bounds cross only when the
    rows cannot be met within it.
    """
    row, column, weight, limit = polytope.upper_limits()
    lb, ub, integer = polytope.lb, polytope.ub, polytope.integer
    rising = weight > 0
    lb, ub = np.where(integer, np.ceil(lb), lb), np.where(integer, np.floor(ub), ub)
    for _ in range(ROUNDS):
        least = weight * np.where(rising, lb[column], ub[column])
        endless = np.isinf(least)
        least[endless] = 0.0
        others = np.bincount(row, least, len(limit))[row] - least
        bounded = np.bincount(row, endless, len(limit))[row] == endless
        noise = ROUNDING * (np.bincount(row, np.abs(least), len(limit))[row] - np.abs(least))
        noise += np.where(others != 0, ROUNDING * np.abs(least), 0.0)
        exact = (limit[row] - others + noise) / weight
        loose = exact + tolerance / weight
        implied = np.where(integer[column], np.where(rising, np.floor(loose), np.ceil(loose)), exact)
        # A row that can only just be met pins the variable at its other bound.
        far = np.where(rising, lb[column], ub[column])
        implied = np.where(((implied - far) * weight < 0) & ((loose - far) * weight >= 0), far, implied)
        usable = bounded & (np.abs(implied) < HUGE)
        new_lb, new_ub = lb.copy(), ub.copy()
        np.minimum.at(new_ub, column[usable & rising], implied[usable & rising])
        np.maximum.at(new_lb, column[usable & ~rising], implied[usable & ~rising])
        if (new_lb > new_ub).any():
            # Whether two rows clash by more than the tolerance is for the master to say.
            clash = (loose - far) * weight < 0
            return (new_lb, new_ub) if (clash & usable).any() else (lb, ub)
        with np.errstate(invalid="ignore"):
            # Slivers are not worth having: they give the master nearly equal bounds to confuse.
            step = np.where(np.isfinite(ub - lb), 1e-3 * (ub - lb), 0.0)
            raised, lowered = new_lb - lb > step, ub - new_ub > step
        if not (raised.any() or lowered.any()):
            break
        lb, ub = np.where(raised, new_lb, lb), np.where(lowered, new_ub, ub)
    return lb + 0.0, ub + 0.0
