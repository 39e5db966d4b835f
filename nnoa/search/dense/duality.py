"""Bounds on a box that hold however badly its relaxation was solved.

For any multipliers of the right signs the Lagrangian is convex and, on feasible points, at most the
objective. So the least value of its tangent over the box is a bound.
"""

from dataclasses import dataclass

import numpy as np

from nnoa.search.dense.functions import Functions
from nnoa.search.dense.sqp import Iterates


@dataclass(frozen=True)
class Minorant:
    """On its box, the function is at least `least` + |slope| @ (distance from the cheapest corner)."""

    least: np.ndarray  # [B]
    slope: np.ndarray  # [B, n]


def minorant(functions: Functions, state: Iterates, objective_weight: float = 1.0) -> Minorant:
    sides = np.where(state.multipliers > 0, functions.hi, functions.lo)
    multipliers = np.where(np.isfinite(sides), state.multipliers, 0.0)
    weights = np.concatenate([np.full((len(state), 1), objective_weight), multipliers], 1)
    value = (weights * state.values).sum(1) - (multipliers * np.where(multipliers != 0, sides, 0.0)).sum(1)
    slope = (weights[:, None] @ state.jacobian)[:, 0]
    slope_error = ((np.abs(weights) * functions.precision)[:, None] @ np.abs(state.jacobian))[:, 0]
    # Each variable takes the worst of its two ends, with the slope's error against us.
    ends = np.stack([state.lb, state.ub]) - state.x
    drop = (slope * ends - slope_error * np.abs(ends)).min(0).sum(1)
    least = value + drop - (np.abs(weights) * state.noise).sum(1)
    sure_slope = np.sign(slope) * np.maximum(np.abs(slope) - slope_error, 0.0)
    return Minorant(np.where(state.exact & np.isfinite(least), least, -np.inf), sure_slope)


def proved_empty(functions: Functions, state: Iterates) -> np.ndarray:
    """Whose box holds no point that meets the rows, even within the tolerance."""
    allowed = functions.search.options.feasibility_tol * np.abs(state.multipliers).sum(1)
    return minorant(functions, state, objective_weight=0.0).least > allowed


def tighten_integers(state: Iterates, below: Minorant, cutoff: float, integer: np.ndarray) -> np.ndarray:
    """Drop from each box the integer values that cannot beat the cutoff, and return a bound on them."""
    steepness = np.maximum(np.abs(below.slope), 1e-100)
    reach = np.floor(np.maximum(cutoff - below.least, 0.0)[:, None] / steepness + 1e-6)
    narrows = integer & (below.slope != 0) & (reach < state.ub - state.lb)
    lb = np.where(narrows & (below.slope < 0), state.ub - reach, state.lb)
    state.ub = np.where(narrows & (below.slope > 0), state.lb + reach, state.ub)
    state.lb = lb
    return np.where(narrows, below.least[:, None] + (reach + 1) * steepness, np.inf).min(1)
