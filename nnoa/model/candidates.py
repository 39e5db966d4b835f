"""Points at which a module is likely to be defined, for learning the shape of its output."""

import numpy as np
import scipy.sparse as sp

from nnoa.model.algebra import as_expression
from nnoa.model.compile import Compiler
from nnoa.model.registry import Registry

_RANDOM_POINTS = 6
_SECONDS = 10.0


def box_points(lb: np.ndarray, ub: np.ndarray, integer: np.ndarray) -> np.ndarray:
    """A few varied points [B, n] in the box, the centre first."""
    low = np.where(np.isfinite(lb), lb, np.where(np.isfinite(ub), ub - 2.0, -1.0))
    high = np.where(np.isfinite(ub), ub, low + 2.0)
    even = np.repeat([[0.5], [0.05], [0.95], [0.0], [1.0]], len(lb), axis=1)
    shares = np.vstack([even, np.random.default_rng(0).random((_RANDOM_POINTS, len(lb)))])
    points = (1 - shares) * low + shares * high
    return np.clip(np.where(integer, np.clip(points.round(), np.ceil(lb), np.floor(ub)), points), lb, ub)


def point_within_rows(registry: Registry) -> np.ndarray | None:
    """A point that meets the linear rows so far, with some room to spare if they allow it."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    form = Compiler(registry, as_expression(0.0), 1.0)()
    linear = form.linear_rows
    if not linear.any():
        return None
    # A continuous variable's bounds count as rows, since a module may also be undefined on them.
    rows = sp.vstack([form.matrix[linear], sp.eye_array(len(form.lb), format="csr")[~form.integer]], "csr")
    lo = np.concatenate([form.row_lo[linear], form.lb[~form.integer]])
    hi = np.concatenate([form.row_hi[linear], form.ub[~form.integer]])
    room = sp.csr_array((lo < hi).astype(float)[:, None])
    found = milp(
        np.append(np.zeros(len(form.lb)), -1.0),
        integrality=np.append(form.integer, False),
        bounds=Bounds(np.append(form.lb, 0.0), np.append(form.ub, 1.0)),
        constraints=[
            LinearConstraint(sp.hstack([rows, -room], "csr"), lo, np.inf),
            LinearConstraint(sp.hstack([rows, room], "csr"), -np.inf, hi),
        ],
        options={"time_limit": _SECONDS},
    )
    if found.x is None:
        return None
    return np.clip(np.where(form.integer, found.x[:-1].round(), found.x[:-1]), form.lb, form.ub)
