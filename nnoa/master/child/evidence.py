"""Arithmetic that tests a solver's claims, without any solver."""

import numpy as np

from nnoa.master.arrays import Model

FEASIBILITY = 1e-6  # a row may be violated by this, plus `ROUNDING` times the size of its terms
ROUNDING = 1e-10
DUAL_FEASIBILITY = 1e-7
FLAT = 1e-5  # of the objective: what doubling an unbounded column may gain, if its slope is to count as none


def feasible_point(model: Model, x: np.ndarray, *, whole: bool) -> np.ndarray | None:
    """The point moved into its box, and rounded if `whole`; or None if it then violates a row."""
    if not np.isfinite(x).all():
        return None
    x = np.minimum(np.maximum(np.where(model.integer, x.round(), x) if whole else x, model.lb), model.ub)
    violation, size = _violation(model, x)
    return x if (violation <= FEASIBILITY + ROUNDING * size).all() else None


def is_descent_ray(cone: Model, direction: np.ndarray) -> bool:
    """Only rounding is forgiven: any true violation grows without limit along a ray."""
    direction = np.clip(direction, cone.lb, cone.ub)
    direction[np.abs(direction) < 1e-14] = 0
    violation, size = _violation(cone, direction)
    falls = cone.cost @ direction < -1e-9 * (np.abs(cone.cost) @ np.abs(direction))
    return bool(falls and (violation <= 1e-9 * size).all())


def dual_bound(model: Model, duals: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The bound that any duals prove by weak duality, with the duals as used and their reduced costs.

    A reduced cost that is rounding noise, or within the solver's tolerance of zero on a column
    with no bound on that side, is charged at `x` instead of at the bound. But a slope may be that small
    only because `x` is huge, as for a tangent of log(x), and then nothing is proved.
    """
    duals, sides = _usable(model, duals)
    combined, size = _combine(model, duals)
    reduced = model.cost - combined
    corner = np.where(reduced > 0, model.lb, model.ub)
    flat = np.abs(reduced * x) <= FLAT * (1 + np.abs(model.cost) @ np.abs(x))
    noise = np.where(np.isinf(corner), flat * DUAL_FEASIBILITY, 1e-13) * (1 + size)
    corner = np.where(np.abs(reduced) <= noise, x, corner)
    return float(duals @ sides + reduced @ corner), duals, reduced


def proves_infeasible(model: Model, weights: np.ndarray | None) -> bool:
    """Whether the rows, so weighted, add up to one that no point of the box satisfies."""
    if weights is None or not np.isfinite(weights).all() or not weights.any():
        return False
    weights = np.where(np.abs(weights) > 1e-14 * np.abs(weights).max(), weights, 0)
    weights, sides = _usable(model, weights)
    combined, size = _combine(model, weights)
    corner = np.where(combined > 0, model.ub, model.lb)
    corner[(combined == 0) | (np.isinf(corner) & (np.abs(combined) <= 1e-11 * size))] = 0
    terms = np.concatenate([weights * sides, -combined * corner])
    return bool(terms.sum() > 1e-14 * np.abs(terms).sum())


def _violation(model: Model, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = model.rows
    terms = rows.values * x[rows.columns]
    activity = rows.reduce(np.add, terms)
    return np.maximum(model.lo - activity, activity - model.hi), rows.reduce(np.add, np.abs(terms))


def _usable(model: Model, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights, less those that lean on a side that their row lacks, and the sides they lean on."""
    sides = np.where(weights > 0, model.lo, model.hi)
    finite = np.isfinite(sides)
    return np.where(finite, weights, 0.0), np.where(finite, sides, 0.0)


def _combine(model: Model, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of the rows, and the size of what was summed in each column."""
    used = weights != 0
    rows, size = model.rows.select(used), len(model.cost)
    terms = rows.values * np.repeat(weights[used], rows.lengths)
    return np.bincount(rows.columns, terms, size), np.bincount(rows.columns, np.abs(terms), size)
