"""Finite bounds for the variables that no module reads, such as a penalised overspend."""

import numpy as np
import scipy.sparse as sp

from nnoa.model.polytope import Polytope
from nnoa.search.context import Search
from nnoa.search.tighten import propagate


def finite_box(search: Search) -> tuple[np.ndarray, np.ndarray] | None:
    """A box that holds an optimum, if the rows, the modules' ranges and the costs show one."""
    form, lb, ub = search.form, search.program.lb, search.program.ub
    if np.isfinite(ub - lb).all():
        return lb, ub
    wiring, count = search.oracle.wiring, len(lb)
    lo, hi = wiring.ranges(wiring.tape(wiring.outputs), lb, ub)
    matrix = sp.hstack([form.matrix, form.output_matrix], format="csr")
    whole, tolerance = np.append(form.integer, np.zeros(len(lo), bool)), search.options.feasibility_tol
    polytope = Polytope(np.append(lb, lo), np.append(ub, hi), whole, matrix, form.row_lo, form.row_hi)
    lb, ub = propagate(polytope, tolerance)
    if (lb > ub).any():
        return None

    # A variable that costs something need go no further than where every row that it helps must hold.
    row, column, weight, limit = polytope.upper_limits()
    most = weight * np.where(weight > 0, ub[column], lb[column])
    endless = np.isinf(most)
    most[endless] = 0.0
    others = np.where(np.bincount(row, endless)[row] > endless, np.inf, np.bincount(row, most)[row] - most)
    enough, cost = (limit[row] - others) / weight, np.append(form.cost, np.zeros(len(lo)))
    top, bottom = lb.copy(), ub.copy()
    np.maximum.at(top, column[weight < 0], enough[weight < 0])
    np.minimum.at(bottom, column[weight > 0], enough[weight > 0])
    unread = np.bincount(np.concatenate([call.inputs.indices for call in form.calls]), minlength=len(lb)) == 0
    ub = np.where(np.isinf(ub) & unread & (cost >= 0), np.ceil(top), ub)[:count]
    lb = np.where(np.isinf(lb) & unread & (cost <= 0), np.floor(bottom), lb)[:count]
    return (lb, ub) if np.isfinite(ub - lb).all() and (lb <= ub).all() else None
